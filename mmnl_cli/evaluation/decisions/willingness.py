"""Willingness to pay: the rise in price that would just cancel a level's part-worth.

For one type that is the part-worth over minus the slope of utility in the price. The ratio explodes where the
slope is near 0, and its mean over a population often does not exist (Daly, Hess and Train, 2012). So it is
summed up by quartiles, among the types who dislike a higher price.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.errors import UsageError
from mmnl_cli.evaluation.attributes.effect import Effect, as_vectors, effects_among
from mmnl_cli.evaluation.attributes.levels import LevelWorth, attribute_levels, feature_levels, root_of_tastes
from mmnl_cli.evaluation.new_ids import without_new_ids
from mmnl_cli.messages import listed
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns, yes_or_no
from mmnl_cli.model.placement import placement_values
from mmnl_cli.model.prices import PriceFeatures, likeliest_prices, price_columns, refuse_logarithms

logger = logging.getLogger(__name__)

_FLAG = "--willingness-to-pay"
_QUANTILES = {"willingness_to_pay": 0.5, "lower_quartile": 0.25, "upper_quartile": 0.75}
_MUCH_UNDEFINED = 0.25  # of the visits


@dataclass(frozen=True)
class _Price:
    """The feature or the attribute that is the price."""

    name: str
    is_feature: bool
    slope: Floats  # (rank + 1,) the vector for a rise of 1, as in `effect`
    at: float | None  # the price at which that holds, if it depends on one


def willingness_to_pay(model: Model, at_price: float | None) -> pl.DataFrame:
    """A row for each level of each attribute and feature, as docs/inspecting.md describes."""
    if at_price is not None and not 0 < at_price < np.inf:
        raise UsageError(f"--at-price is {at_price:g}, and must be above 0.")
    model = without_new_ids(model)
    effects = effects_among(model.item_attributes, model.items) if model.item_attributes else []
    price = _feature_price(model, at_price) if price_columns(model) else _attribute_price(effects, at_price)
    tastes = np.column_stack([np.ones(len(model.types)), model.types.factors])
    subjects = list(_subjects(model, effects, price, root_of_tastes(tastes)))
    if not subjects:
        raise UsageError(
            f"{_FLAG} values attributes and features, and the model has none but '{price.name}'. Fit it with "
            "--item-attributes FILE, or with another --feature."
        )

    visits = np.nan_to_num(model.types.detail("observations"), nan=1)
    visits = np.where(np.isnan(model.types.detail("visits")), visits, model.types.detail("visits"))
    slopes = tastes @ price.slope
    defined = (slopes < 0) & (visits > 0)
    undefined = float(visits[~defined].sum() / visits.sum())
    _report(price, undefined)
    in_money = tastes[defined] / -slopes[defined, None]

    rows = []
    for name, levels in subjects:
        base = _base_level(levels)
        for level in levels:
            amounts = in_money @ (level.vector if base is None else level.vector - base.vector)
            quantiles = np.quantile(
                amounts, [*_QUANTILES.values()], weights=visits[defined], method="inverted_cdf"
            )
            rows.append((name, level.name, *quantiles))
    names = dict.fromkeys(["attribute", "level"], pl.String)
    table = pl.DataFrame(rows, schema=names | dict.fromkeys(_QUANTILES, pl.Float64), orient="row")
    table = table.with_columns(undefined=undefined)
    return table if price.at is None else table.with_columns(at_price=float(price.at))


def _feature_price(model: Model, at_price: float | None) -> _Price:
    """By default, a logarithm's slope is taken at the mean of the items' usual prices, by their sales."""
    features = PriceFeatures.of(model, _FLAG)
    vectors = as_vectors(model.features)
    slope = np.zeros(model.rank + 1) if features.linear is None else vectors[features.linear]
    if features.log is None:
        return _Price(features.column, True, slope, None)
    if at_price is None:
        usual = model.items.details.get("usual", model.items.details.get("latest"))
        if usual is None:
            raise UsageError(f"{_FLAG} depends on the price, and the model records none. Give --at-price P.")
        sales = np.nan_to_num(model.items.detail("chosen"), nan=1)
        at_price = _rounded(np.ma.average(np.ma.masked_invalid(usual[:, features.log]), weights=sales))
    return _Price(features.column, True, slope + vectors[features.log] / at_price, at_price)


def _attribute_price(effects: list[Effect], at_price: float | None) -> _Price:
    """The slope is that of the straight line through the part-worths of the prices."""
    names = likeliest_prices([effect.attribute.name for effect in effects])
    if not names:
        raise UsageError(
            f"{_FLAG} needs a price, and the model has no feature or attribute of that name. Refit with "
            "--feature price, or with a column 'price' in --item-attributes."
        )
    if len(names) > 1:
        raise UsageError(
            f"{_FLAG} needs one price, and the attributes {listed(names)} could each be it. Call the right "
            "one 'price', and refit."
        )
    refuse_logarithms(names, _FLAG)
    [effect] = [effect for effect in effects if effect.attribute.name == names[0]]
    line = effect.line
    if line is None:
        raise UsageError(
            f"{_FLAG} needs amounts of money, and the attribute '{names[0]}' has levels such as "
            f"{listed(effect.cells.drop_nulls(), 2)}. Write each as one number, and refit."
        )
    slope = line.per_term / line.slope.scale
    if not line.slope.logarithm:
        return _Price(names[0], False, slope, None)
    at_price = at_price or _rounded(np.average(line.numbers, weights=line.weights))
    return _Price(names[0], False, slope / at_price, at_price)


def _subjects(
    model: Model, effects: list[Effect], price: _Price, root: Floats
) -> Iterator[tuple[str, list[LevelWorth]]]:
    """Yield the name and the levels of each attribute and feature, but for prices and placement."""
    attributes = [effect.attribute.name for effect in effects]
    for name, effect in zip(attributes, effects, strict=True):
        if name != price.name:
            yield name, attribute_levels(effect, root)
    placement = placement_values(model)
    for column in feature_columns(model):
        if (price.is_feature and column.column == price.name) or column.ids[0] in placement:
            continue
        vectors = as_vectors(model.features)[model.features.find(pl.Series(column.ids))]
        name = f"{column.name} (feature)" if column.name in attributes else column.name
        yield name, feature_levels(column, vectors, values=np.zeros(1), weights=np.ones(1))


def _base_level(levels: list[LevelWorth]) -> LevelWorth | None:
    """The level that the others are compared with: the first that does not say yes."""
    if not levels[0].centred:
        return None
    says_yes = yes_or_no(pl.Series([level.name for level in levels])).eq_missing(1)
    return levels[says_yes.index_of(False) or 0]


def _report(price: _Price, undefined: float) -> None:
    if undefined == 1:
        raise UsageError(
            f"In this model no type is put off by a higher '{price.name}', so nothing has a worth in money. "
            "That happens if prices hardly varied in the log, or followed demand. Refit on the log of a "
            "price test."
        )
    if undefined > _MUCH_UNDEFINED:
        logger.warning(
            "Types with %s of the visits are not put off by a higher '%s', and are left out. The figures are "
            "weak: check that prices varied in the log, and not with demand.",
            f"{undefined:.0%}",
            price.name,
        )
    where = "" if price.at is None else f", where that is {price.at:g}"
    logger.info("The amounts are in the units of '%s'%s. Each is the median over types.", price.name, where)


def _rounded(price: float) -> float:
    return float(f"{price:.3g}")
