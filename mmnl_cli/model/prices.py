"""Which of a model's features are the price, and how utility moves with it.

A price p adds a × p + b × log(p) to a type's utility, where the model has `price`, `log(price)` or both.
Each of a and b is the type's coefficient, plus any slope of the item's own.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import listed
from mmnl_cli.model.features import (
    FeatureColumn,
    column_of_each_feature,
    feature_columns,
    in_own_units,
    latest_values,
)
from mmnl_cli.model.model import Model
from mmnl_cli.model.rows import Vectors
from mmnl_cli.tables.roles import bare_key, sure_names

_LOGARITHM = re.compile(r"(?<![a-z])(log|ln)(?:\d*(?![a-z])|(?=price|cost|fare))", re.IGNORECASE)


class PriceCoefficients(NamedTuple):
    """Some types' coefficients, or some items' own slopes, with zeros for a feature that the model lacks."""

    of_price: Floats
    of_log_price: Floats

    def slopes(self, prices: Floats | float) -> Floats:
        """Return the derivative of each type's utility in the price, at the price beside it."""
        if not self.of_log_price.any():  # then a price may be 0
            return self.of_price
        return self.of_price + self.of_log_price / prices


class PriceRange(NamedTuple):
    """The (items + 1,) prices that the log has seen. NaN is for a cold item and, last, for an unseen one."""

    lowest: Floats
    highest: Floats

    def beyond(self, prices: Floats, factor: float) -> Flags:
        """Mark the prices that are so many times the highest beside them, or as far below the lowest."""
        is_positive = self.lowest >= 0  # a price that is measured from a mean has no multiples
        return is_positive & ((prices > self.highest * factor) | (prices < self.lowest / factor))

    def example(self, prices: Floats, place: int) -> str:
        """Set one of the prices beside its range, for a message."""
        return (
            f"{prices[place]:g}, where the model knows of {self.lowest[place]:g} to {self.highest[place]:g}"
        )


@dataclass(frozen=True)
class PriceFeatures:
    """The places of the price among a model's features. They hold for its categories' views too."""

    column: str  # as the log called it
    linear: int | None
    log: int | None

    @classmethod
    def of(cls, model: Model, asked_by: str) -> Self:
        """Find the price, or raise UsageError. `asked_by` is the command or flag that needs it."""
        columns = price_columns(model)
        attributes = model.item_attributes.encoding.attributes if model.item_attributes else ()
        if not columns and (names := likeliest_prices([attribute.name for attribute in attributes])):
            raise UsageError(
                f"{asked_by} needs the price as a feature of each offer, and in this model '{names[0]}' is "
                "an attribute, so that another price makes another item. Give whatif --revenues a table "
                "of products with their attributes, or refit with --feature price."
            )
        if not columns:
            raise UsageError(
                f"{asked_by} needs to know how demand moves with price, and the model has no price feature. "
                "Refit with --feature price, on a log in which prices vary."
            )
        if len(columns) > 1:
            raise UsageError(
                f"{asked_by} needs one price, and the model's features {listed(columns)} could each be it. "
                "Call the right one 'price' in the log, and refit."
            )
        refuse_logarithms(_price_logarithms(model), asked_by)
        features = column_of_each_feature(feature_columns(model))
        places = {one.kind: place for place, one in enumerate(features) if one.column == columns[0]}
        return cls(columns[0], places.get("number"), places.get("log"))

    @property
    def places(self) -> list[int]:
        """The places of the price and of its logarithm, as far as the model has them."""
        return [place for place in (self.linear, self.log) if place is not None]

    def prices(self, feature_values: Floats) -> Floats:
        """Return the (offers,) prices that these (features, offers) values stand for."""
        values = feature_values[self.places[0]]
        return values if self.linear is not None else np.exp(values)

    def values(self, prices: Floats) -> dict[int, Floats]:
        """Return the values that the prices give to each of these features, by its place."""
        return {place: np.log(prices) if place == self.log else prices for place in self.places}

    def coefficients(self, vectors: Vectors, types: Integers) -> PriceCoefficients:
        """Return the coefficients of these rows of `vectors.types`, which must be a plain model's."""

        def of_feature(place: int | None) -> Floats:
            return np.zeros(len(types)) if place is None else vectors.types[types] @ vectors.features[place]

        return PriceCoefficients(of_feature(self.linear), of_feature(self.log))

    def own_slopes(self, vectors: Vectors, items: Integers) -> PriceCoefficients:
        """Return what these rows of `vectors.items` add to every type's coefficients."""

        def of_feature(place: int | None) -> Floats:
            if place is None or vectors.slopes is None:
                return np.zeros(len(items))
            return vectors.slopes[items, place]

        return PriceCoefficients(of_feature(self.linear), of_feature(self.log))

    def logged_range(self, model: Model) -> PriceRange:
        """Return each item's range. A model from 1.0.0 has only its latest price, and a sample of its log."""
        place = self.places[0]
        details = model.items.details
        if "lowest" in details and "highest" in details:
            lowest = details["lowest"].reshape(len(model.items), -1)[:, place]
            highest = details["highest"].reshape(len(model.items), -1)[:, place]
            return PriceRange(np.append(lowest, np.nan), np.append(highest, np.nan))
        columns = feature_columns(model)
        lowest = np.append(in_own_units(columns, latest_values(model).T)[place], np.nan)
        highest = lowest.copy()
        if model.logged is not None:
            rows = model.items.find(model.logged.items)
            prices = in_own_units(columns, model.logged.features)[place]
            np.fmin.at(lowest, rows, prices)
            np.fmax.at(highest, rows, prices)
        return PriceRange(lowest, highest)


def price_columns(model: Model) -> list[str]:
    """Return the columns of those features that could be the price."""
    return likeliest_prices([one.column for one in feature_columns(model) if one.is_price])


def has_price_in_money(model: Model) -> bool:
    """Say whether `PriceFeatures.of` will find the price."""
    return len(price_columns(model)) == 1 and not _price_logarithms(model)


def curving_upwards(model: Model) -> pl.Series:
    """Return the items whose utility rises at their highest price, if the model has both its terms."""
    if not has_price_in_money(model) or len((price := PriceFeatures.of(model, "fit")).places) < 2:
        return model.items.ids.clear()
    average = PriceCoefficients(*model.features.intercepts[price.places, None])
    return model.items.ids.filter(average.slopes(price.logged_range(model).highest[:-1]) > 0)


def refuse_logarithms(columns: list[str], asked_by: str) -> None:
    """Raise UsageError if the name of one of these columns of prices says that it holds logarithms."""
    if logarithms := [name for name in columns if _LOGARITHM.search(name)]:
        raise UsageError(
            f"The model has a column of logarithms, '{logarithms[0]}', and {asked_by} needs the price in "
            "money. Give the log a column 'price' in its place, and refit with --feature 'log(price)'."
        )


def _price_logarithms(model: Model) -> list[str]:
    """Return the columns that hold the price's logarithm, which would not move with a price beside them."""
    prices = {bare_key(_LOGARITHM.sub("", name)) for name in price_columns(model)}
    columns = [one.column for one in feature_columns(model) if _LOGARITHM.search(one.column)]
    return [name for name in columns if bare_key(_LOGARITHM.sub("", name)) in prices]


def likeliest_prices(names: list[str]) -> list[str]:
    """Return the names that could be the price. `price` beats `unit_price`, which beats `fuel_cost`."""
    prices = [name for name in dict.fromkeys(names) if FeatureColumn(name, name).is_price]
    for usual in ["price"], sure_names("price"):
        if called := [name for name in prices if bare_key(name) in usual]:
            return called
    return prices
