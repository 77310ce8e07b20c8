"""The terms of sale after a change: from new prices, or from a second revenues table."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model
from mmnl_cli.model.features import latest_values
from mmnl_cli.model.prices import PriceFeatures, has_price_in_money
from mmnl_cli.model.rows import positions

logger = logging.getLogger(__name__)

# Each is so many times an item's highest logged price, or as far below its lowest.
_FAR = 1.25
_IMPLAUSIBLE = 5.0  # more likely a slip of the unit or the point


def numbered_alike(first: Catalogue, second: Catalogue) -> tuple[Catalogue, Catalogue]:
    """The two with the items and types of both. Neither sells what it did not."""
    listings = [
        pl.DataFrame({"item": one.items, "category": one.categories, "label": one.labels})
        for one in (first, second)
    ]
    listing = pl.concat(listings).group_by("item", maintain_order=True).agg(pl.all().drop_nulls().first())
    types = pl.concat([first.types, second.types]).unique(maintain_order=True)

    def renumbered(catalogue: Catalogue) -> Catalogue:
        count = len(catalogue.items)
        own_types, own_items = np.divmod(catalogue.own_keys, count)
        keys = positions(catalogue.types, types)[own_types] * len(listing)
        keys += positions(catalogue.items, listing["item"])[own_items]
        order = np.argsort(keys)
        common = catalogue.find_items(listing["item"])
        entries = np.append(np.where(common < count, common, -1), count + order)
        return replace(
            catalogue,
            items=listing["item"],
            categories=listing["category"],
            labels=listing["label"],
            types=types,
            own_keys=keys[order],
            revenues=np.append(catalogue.revenues, np.nan)[entries],
            feature_values={
                name: np.append(values, np.nan)[entries] for name, values in catalogue.feature_values.items()
            },
        )

    return renumbered(first), renumbered(second)


def filled_from(catalogue: Catalogue, earlier: Catalogue) -> Catalogue:
    """The catalogue with the earlier one's value of a feature wherever it has none."""
    names = list(earlier.feature_values)
    earlier_values = earlier.terms(*_entries(catalogue), names).feature_values
    filled = {}
    for name, values in zip(names, earlier_values, strict=True):
        given = catalogue.feature_values.get(name, np.nan)
        filled[name] = np.where(np.isnan(given), values, given)
    return replace(catalogue, feature_values=catalogue.feature_values | filled)


def with_newcomers(before: Catalogue, after: Catalogue, newcomers: Flags) -> Catalogue:
    """Return terms that can be checked as one: the earlier ones, and a later one for each newcomer."""
    _, items = _entries(after)
    entries = np.flatnonzero(newcomers[items] & ~np.isnan(after.revenues))

    def merged(earlier: Floats | None, later: Floats) -> Floats:
        values = np.full(len(before.revenues), np.nan) if earlier is None else earlier.copy()
        values[items[entries]] = later[entries]
        return values

    values = {
        name: merged(before.feature_values.get(name), later) for name, later in after.feature_values.items()
    }
    return replace(
        before,
        name=" or ".join(dict.fromkeys([before.name, after.name])),
        revenues=merged(before.revenues, after.revenues),
        feature_values=before.feature_values | values,
    )


def repriced(model: Model, catalogue: Catalogue, prices: Mapping[str, float], asked_by: str) -> Catalogue:
    """Give listed items these prices, for everybody, and move each revenue by as much as its price.

    An item that has had no price, in the table or in a log, keeps its revenue.
    """
    features = PriceFeatures.of(model, asked_by)
    for item, price in prices.items():
        if not np.isfinite(price) or price < 0 or (price == 0 and features.log is not None):
            least = "0 or more" if features.log is None else "above 0, since the model takes its logarithm"
            raise UsageError(f"{asked_by} gives '{item}' the price {price:g}. A price must be {least}.")
    of_items = np.full(len(catalogue.items), np.nan)
    of_items[catalogue.find_items(pl.Series(list(prices)))] = list(prices.values())
    types, items = _entries(catalogue)
    new = of_items[items]

    names = model.features.ids.to_list()
    given = catalogue.terms(types, items, names).feature_values
    latest = np.vstack([latest_values(model), np.full(len(names), np.nan)])[model.items.find(catalogue.items)]
    old = features.prices(np.where(np.isnan(given), latest[items].T, given))
    moved = np.where(np.isclose(new, old, rtol=1e-12, atol=0), 0, np.nan_to_num(new - old))
    values = {
        names[place]: np.where(np.isnan(new), given[place], of_price)
        for place, of_price in features.values(new).items()
    }
    return replace(
        catalogue, revenues=catalogue.revenues + moved, feature_values=catalogue.feature_values | values
    )


def on_other_terms(before: Catalogue, after: Catalogue, features: list[str], revenues: bool = True) -> Flags:
    """Whether each item has, for some type, another value of these features, or another revenue."""
    changed = np.zeros(len(before.items), np.bool_)
    for catalogue in before, after:
        types, items = _entries(catalogue)
        old, new = (np.vstack(one.terms(types, items, features)) for one in (before, after))
        differs = ~np.isclose(old, new, rtol=1e-12, atol=0, equal_nan=True)
        changed[items[differs[0 if revenues else 1 :].any(axis=0)]] = True
    return changed


def check_prices(model: Model, before: Catalogue, after: Catalogue, offered: Flags, typed: list[str]) -> None:
    """Warn of new prices that are far from those in the log, and refuse `typed` ones that are implausible."""
    if not has_price_in_money(model):
        return
    features = PriceFeatures.of(model, "whatif")
    names = model.features.ids.to_list()
    types, items = _entries(after)
    prices = features.prices(after.terms(types, items, names).feature_values)
    is_typed = after.items.is_in(typed).to_numpy()
    price_names = [names[place] for place in features.places]
    is_new = offered & (is_typed | on_other_terms(before, after, price_names, revenues=False))
    logged = features.logged_range(model)
    rows = model.items.find(after.items)[items]
    if "lowest" not in model.items.details:
        rows[:] = len(model.items)
    # An item whose own range is not known, as in an old model, has that of all the items.
    lowest = np.nan_to_num(logged.lowest[rows], nan=np.fmin.reduce(logged.lowest))
    highest = np.nan_to_num(logged.highest[rows], nan=np.fmax.reduce(logged.highest))

    def beyond(factor: float) -> Flags:
        return is_new[items] & ((prices > highest * factor) | (prices < lowest / factor))

    def example(entry: int) -> str:
        return f"{prices[entry]:g}, where the model knows of {lowest[entry]:g} to {highest[entry]:g}"

    for entry in np.flatnonzero(beyond(_IMPLAUSIBLE) & is_typed[items])[:1]:
        raise UsageError(
            f"--price sets '{after.items[int(items[entry])]}' at {example(entry)}. It cannot forecast "
            "so different a price. Check the unit and the decimal point."
        )
    if len(far := np.flatnonzero(beyond(_FAR))):
        ids = after.items.gather(items[far]).unique(maintain_order=True)
        logger.warning(
            "The new price of %s is far outside what the log saw, so the forecast is a guess: %s. That of "
            "'%s' is %s. Try it on a few customers first.",
            counted(len(ids), "item"),
            listed(ids),
            ids[0],
            example(far[0]),
        )


def _entries(catalogue: Catalogue) -> tuple[Integers, Integers]:
    """The type and the item of each entry. A common entry is that of a type without own terms."""
    count = len(catalogue.items)
    types, items = np.divmod(catalogue.own_keys, count)
    return np.append(np.full(count, len(catalogue.types)), types), np.append(np.arange(count), items)
