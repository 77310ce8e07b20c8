"""The change that `whatif` is asked about, checked and turned into a scenario before and one after."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.decisions.catalogue import Catalogue, numbered_alike
from mmnl_cli.decisions.market import Market
from mmnl_cli.decisions.scenarios import (
    Plan,
    Scenario,
    ScenarioOptions,
    has_row_per_assortment,
    open_shop_for,
    plan_in,
    read_plan,
    read_visitors,
    require_revenues,
)
from mmnl_cli.decisions.shop import Category, Shop, require_among
from mmnl_cli.decisions.side_tables import read_catalogue, read_revenues_table, refuse_conflicts
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.messages import counted, listed, report_progress
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.prices import PriceFeatures, has_price_in_money, price_columns
from mmnl_cli.options import Names
from mmnl_cli.tables.roles import item_column, sure_columns, type_column
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions

logger = logging.getLogger(__name__)

# Each is so many times an item's highest logged price, or as far below its lowest.
_FAR = 1.25
_IMPLAUSIBLE = 5.0  # more likely a slip of the unit or the point

Prices = Mapping[str, float]


def _as_prices(given: Prices) -> Prices:
    return {str(item): float(price) for item, price in given.items()}


@dataclass(frozen=True, kw_only=True)
class ChangeOptions(ScenarioOptions):
    """What is to be different. The other changes apply on top of `after`."""

    drop: Names = ()
    add: Names = ()
    prices: Annotated[Prices, _as_prices] | None = None
    after: TableInput | None = None  # a plan, a revenues table or a list of prices

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.drop or self.add or self.prices) and self.after is None:
            raise UsageError(
                "Nothing changes. Say what should, with --drop ITEM, --add ITEM, --price ITEM=VALUE or "
                "--after FILE."
            )
        for flag, items in ("--add", self.add), ("--price", self.repriced):
            if both := [item for item in items if item in self.drop]:
                raise UsageError(f"--drop and {flag} both name {listed(both)}. Leave out one of the two.")

    @property
    def repriced(self) -> list[str]:
        """The items that `prices` names."""
        return list(self.prices or {})


@dataclass(frozen=True)
class Change:
    """The same visitors in the same shop, with another plan or on other terms."""

    before: Scenario
    after: Scenario
    categories: list[Category]  # those that the change touches

    @classmethod
    def read(cls, model: Model, revenues: TableInput, options: ChangeOptions) -> Self:
        """Read the tables and apply the change. Raises UsageError for one that cannot be made."""
        current_plan = None if options.plan is None else read_plan(model, options.plan, options)
        after_input = None if options.after is None else _read_after(model, options.after, options)
        other_features = _unmodelled_prices(model) if isinstance(after_input, Catalogue) else []
        catalogue = read_catalogue(model, revenues, None, options, other_features)
        before, after = _before_and_after(model, catalogue, current_plan, after_input, options)

        # One shop with the items of both sides gives each warning once, and fills both sides' gaps alike.
        future_items = after.items.to_list() if isinstance(after_input, Plan) else []
        merged = _with_newcomers(before.catalogue, after.catalogue, after.offered & ~before.offered)
        shop = open_shop_for(model, merged, current_plan, options, future_items, options.add)
        _require_in_shop([*options.drop, *options.add, *options.repriced], shop)
        old_terms = replace(shop.catalogue, revenues=before.catalogue.revenues)
        new_terms = after.catalogue.filled_from(shop.catalogue)
        _check_prices(model, old_terms, new_terms, after.offered, options.repriced)
        if model.has_trend:
            _require_seen(model, old_terms, new_terms, before.offered & after.offered)

        on_other_terms = old_terms.differs_from(new_terms, model.features.ids.to_list(), revenues=True)
        changed = shop.catalogue.named(before.plan.differences(after.plan))
        changed |= on_other_terms & (before.offered | after.offered)
        visitors = read_visitors(shop, [before.plan, after.plan], options)
        return cls(
            before=Scenario(replace(shop, catalogue=old_terms), before.plan, visitors),
            after=Scenario(replace(shop, catalogue=new_terms), after.plan, visitors),
            categories=[category for category in shop.categories if changed[category.items].any()],
        )

    def markets(self, doing: str) -> Iterator[tuple[Category, Market, Market]]:
        """Yield each category that the change touches, with its market before and after."""
        for done, category in enumerate(self.categories):
            report_progress(f"{doing}: {done / len(self.categories):.0%}")
            before = self.before.market(category)
            yield category, before, self.after.market(category, like=before)


class _Side(NamedTuple):
    """Before or after: a plan and its terms."""

    plan: Plan
    catalogue: Catalogue

    @property
    def offered(self) -> Flags:
        """Whether the plan has each of the catalogue's items, and that is for sale."""
        return self.catalogue.named(self.plan.items) & self.catalogue.available

    @property
    def items(self) -> pl.Series:
        """The ids of the items that are offered."""
        return self.catalogue.items.filter(self.offered)


def _read_after(model: Model, source: TableInput, options: TableOptions) -> Plan | Catalogue | Prices:
    """Tell by its columns what the table of `--after` is, and read it as that."""
    table = read_revenues_table(model, source, options)
    if has_row_per_assortment(table) or table.has("expected_revenue"):  # which `recommend` wrote
        return plan_in(table, model)
    if table.has("revenue") or sure_columns(table, "revenue"):
        return read_catalogue(model, table, None, options, _unmodelled_prices(model))
    if prices := [*filter(table.has, price_columns(model)), *sure_columns(table, "price")]:
        return _prices_in(table, prices[0], model)
    if unused := [feature.column for feature in feature_columns(model) if table.has(feature.column)]:
        raise DataError(
            f"{table.name} sets '{unused[0]}', and has no column 'revenue'. Add one. If the table is a plan, "
            f"remove '{unused[0]}' instead."
        )
    return plan_in(table, model)


def _prices_in(table: Table, column: str, model: Model) -> Prices:
    item_col = item_column(table, model.items.ids)
    if type_column(table, model.types.ids, taken=[item_col, column]):
        raise DataError(
            f"{table.name} has prices for each type, and no column 'revenue'. Add one, as in --revenues."
        )
    items = table.ids(item_col, among=model.items.ids, allow_missing=False)
    rows = pl.DataFrame({"item": items, "price": table.numbers(column)})
    refuse_conflicts(table, rows, ["item"], ["price"])
    return dict(rows.iter_rows())


def _unmodelled_prices(model: Model) -> list[str]:
    """Name the column to read beside the model's features, to see whether prices change unnoticed."""
    return [] if price_columns(model) else ["price"]


def _before_and_after(
    model: Model,
    catalogue: Catalogue,
    current_plan: Plan | None,
    after_input: Plan | Catalogue | Prices | None,
    options: ChangeOptions,
) -> tuple[_Side, _Side]:
    """Work out what is on offer before and after. Without a plan, an added item is not on offer before."""
    if current_plan is not None:
        require_revenues(current_plan, catalogue)
    terms = catalogue
    if isinstance(after_input, Catalogue):
        catalogue, terms = numbered_alike(catalogue, after_input)
        _warn_of_unmodelled_prices(model, catalogue, terms)
        terms = terms.filled_from(catalogue)
    elif isinstance(after_input, Plan):
        require_revenues(after_input, catalogue)
    elif after_input:
        unlisted = f"{catalogue.name} does not list"
        require_among(after_input, catalogue.items, "--after", unlisted, "Give it a revenue there.")
        terms = _repriced(model, catalogue, after_input, "--after")

    added = pl.Series(options.add, dtype=pl.String).unique(maintain_order=True)
    for_sale = terms.items.filter(terms.available)
    require_among(added, for_sale, "--add", f"{terms.name} does not list", "Give it a revenue there.")
    before = _Side(current_plan or _everything_in(catalogue).without(added), catalogue)

    plan = after_input if isinstance(after_input, Plan) else current_plan or _everything_in(terms)
    not_offered = f"{plan.name} does not offer"
    require_among(options.drop, _Side(plan, terms).items, "--drop", not_offered, "Name an item that it does.")
    plan = plan.without(pl.Series(options.drop, dtype=pl.String)).including(added)
    on_offer = _Side(plan, terms).items
    if not (model.items.knows(on_offer).any() or len(added)):
        raise UsageError("The change leaves nothing on offer, so every sale would be lost. Keep an item.")
    if options.prices:
        require_among(options.prices, on_offer, "--price", not_offered, "Name one that it does.")
        terms = _repriced(model, terms, options.prices, "--price")
    return before, _Side(plan, terms)


def _everything_in(catalogue: Catalogue) -> Plan:
    return Plan.for_everybody(catalogue.name, catalogue.items.filter(catalogue.available))


def _repriced(model: Model, catalogue: Catalogue, prices: Prices, flag: str) -> Catalogue:
    features = PriceFeatures.of(model, flag)
    for item, price in prices.items():
        if not np.isfinite(price) or price < 0 or (price == 0 and features.log is not None):
            least = "0 or more" if features.log is None else "above 0, since the model takes its logarithm"
            raise UsageError(f"{flag} gives '{item}' the price {price:g}. A price must be {least}.")
    of_items = np.full(len(catalogue.items), np.nan)
    of_items[catalogue.find_items(pl.Series(list(prices)))] = list(prices.values())
    return catalogue.repriced(model, features, of_items)


def _with_newcomers(before: Catalogue, after: Catalogue, newcomers: Flags) -> Catalogue:
    """Return terms that can be checked as one: the old ones, and new ones for newly offered items."""
    _, items = after.entries()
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


# Refusals and warnings


def _require_in_shop(items: Sequence[str], shop: Shop) -> None:
    """Refuse a change to an item that the forecast leaves out."""
    named = shop.catalogue.named(items)
    valued = shop.model.items.knows(shop.catalogue.items) | shop.catalogue.named(shop.rules.include)
    if len(unseen := shop.catalogue.items.filter(named & ~valued)):
        raise UsageError(
            f"The change is to {listed(unseen)}, which the model has not seen. Describe it with "
            "--item-attributes, or refit on a log that has it."
        )
    no_category = shop.catalogue.categories.is_null().to_numpy()
    if shop.model.by_category and len(unplaced := shop.catalogue.items.filter(named & no_category)):
        raise UsageError(
            f"The change is to {listed(unplaced)}, in none of the model's categories. Name one in a column "
            f"'category' of {shop.catalogue.name}."
        )
    if len(outside := shop.catalogue.items.filter(named & ~shop.rules.in_categories(shop.catalogue))):
        raise UsageError(
            f"The change is to {listed(outside)}, outside --category. Add its category, or name none."
        )


def _require_seen(model: Model, before: Catalogue, after: Catalogue, kept: Flags) -> None:
    """Refuse new values for an unseen item that is kept on offer. Its values are what it is judged by."""
    changed = kept & before.differs_from(after, model.features.ids.to_list(), revenues=False)
    if len(unseen := before.items.filter(changed & ~model.items.knows(before.items))):
        raise UsageError(
            f"The change is to the price or another feature of {listed(unseen)}, which the model has not "
            "seen. Describe it with --item-attributes, or refit on a log that has it."
        )


def _check_prices(
    model: Model, before: Catalogue, after: Catalogue, offered: Flags, typed: list[str]
) -> None:
    """Warn of new prices that are far from those in the log, and refuse `typed` ones that are implausible."""
    if not has_price_in_money(model):
        return
    features = PriceFeatures.of(model, "whatif")
    names = model.features.ids.to_list()
    types, items = after.entries()
    prices = features.prices(after.terms(types, items, names).feature_values)
    is_typed = after.named(typed)
    price_names = [names[place] for place in features.places]
    is_new = offered & (is_typed | before.differs_from(after, price_names, revenues=False))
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


def _warn_of_unmodelled_prices(model: Model, before: Catalogue, after: Catalogue) -> None:
    if not all(name in one.feature_values for one in (before, after) for name in _unmodelled_prices(model)):
        return
    changed = before.differs_from(after, _unmodelled_prices(model), revenues=False)
    items = before.items.filter(changed & before.available & after.available)
    if len(items):
        logger.warning(
            "The model has no price feature, so the new prices of %s in %s neither cost nor win sales: %s. "
            "To allow for prices, fit with --feature price.",
            counted(len(items), "item"),
            after.name,
            listed(items),
        )
