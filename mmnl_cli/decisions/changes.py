"""The change that `whatif` is asked about, checked and turned into a scenario before and one after."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.decisions.catalogue import Catalogue, numbered_alike
from mmnl_cli.decisions.id_checks import require_among, warn_of
from mmnl_cli.decisions.market import Market
from mmnl_cli.decisions.profiles import Profiles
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
from mmnl_cli.decisions.shop import Category, Shop
from mmnl_cli.decisions.side_tables import feature_column, price_column, read_catalogue
from mmnl_cli.decisions.table_checks import (
    MONEY,
    STRAY_PRICE,
    known_prices,
    refuse_conflicts,
    unread_columns,
    warn_of_stray_prices,
    warn_of_unread,
)
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.messages import listed, report_progress
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.prices import PriceFeatures, has_price_in_money, likeliest_prices, price_columns
from mmnl_cli.options import Names
from mmnl_cli.tables.roles import item_column, sure_columns, type_column
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions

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

    def by_ids(self, catalogue: Catalogue) -> Self:
        """Put ids in place of any names of items."""
        prices = self.prices and dict(zip(catalogue.ids_for(self.prices), self.prices.values(), strict=True))
        return replace(
            self, drop=catalogue.ids_for(self.drop), add=catalogue.ids_for(self.add), prices=prices
        )

    def for_profiles(self, profiles: Profiles) -> Self:
        """Restate the change in the profiles' tables, and in the ids that they have after it."""
        renamed = profiles.changed
        return replace(
            self,
            after=None if profiles.after is None else profiles.after.frame,
            drop=[renamed.get(item, item) for item in self.drop],
            add=[renamed.get(item, item) for item in self.add],
            prices={renamed.get(item, item): price for item, price in profiles.prices.items()},
        )


@dataclass(frozen=True)
class Change:
    """The same visitors in the same shop, with another plan or on other terms."""

    before: Scenario
    after: Scenario
    categories: list[Category]  # those that the change touches
    own_names: Mapping[str, str]  # of the items that stand for a profile with new attributes

    @classmethod
    def read(cls, model: Model, revenues: TableInput, options: ChangeOptions) -> Self:
        """Read the tables and apply the change. Raises UsageError for one that cannot be made."""
        profiles = Profiles.read(model, revenues, options.after, options.prices or {}, options)
        model, renamed = profiles.model, profiles.changed
        options = options.for_profiles(profiles)
        current_plan = read_plan(model, options)
        after_input, new_prices = _read_after(model, profiles.after, options)
        other_features = _unmodelled_prices(model) if isinstance(after_input, Catalogue) else []
        catalogue = read_catalogue(model, profiles.before, None, options, other_features)
        options = options.by_ids(catalogue)
        before, after = _before_and_after(
            model, catalogue, current_plan, after_input, new_prices, renamed, options
        )

        # One shop with the items of both sides gives each warning once, and fills both sides' gaps alike.
        future_items = after.items.to_list() if isinstance(after_input, Plan) else [*renamed.values()]
        merged = _with_newcomers(before.catalogue, after.catalogue, after.offered & ~before.offered)
        if profiles.are_products and not model.no_purchase and options.no_purchase_rate is None:
            merged = replace(merged, has_revenues=False)  # so that the shop gives shares among buyers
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
            own_names={new: old for old, new in renamed.items()},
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


def _read_after(
    model: Model, table: Table | None, options: TableOptions
) -> tuple[Plan | Catalogue | None, Prices]:
    """Tell by its columns what the table of `--after` is. Returns any plan or terms, and any new prices."""
    if table is None:
        return None, {}
    is_plan = has_row_per_assortment(table) or table.has("expected_revenue")  # which `recommend` wrote
    has_revenues = not is_plan and bool(table.has("revenue") or sure_columns(table, "revenue"))
    name = next(iter(price_columns(model)), "price")
    price_col, new_col = feature_column(table, name), price_column(table, model, "new_price")
    if not (is_plan or has_revenues):
        _refuse_other_terms(table, model, price_col, new_col)
        if column := new_col or price_col:
            fix = "If it changes what a sale earns, give the whole revenues table, with 'revenue'."
            warn_of_unread(table, model, [price_col, new_col], fix)
            return None, _prices_in(table, column, model)

    prices: Prices = {}
    if new_col and has_revenues and not price_col:
        table = table.with_frame(table.frame.rename({new_col: name}))
    elif new_col:
        prices = _prices_in(table, new_col, model)
        table = table.with_frame(table.frame.drop(new_col))
    if has_revenues:
        return read_catalogue(model, table, None, options, _unmodelled_prices(model)), prices
    return plan_in(table, model), prices


def _refuse_other_terms(table: Table, model: Model, *prices: str | None) -> None:
    """Refuse a table without revenues if it seems to set other terms than these columns of prices."""
    features = [one.column for one in feature_columns(model) if one.column not in price_columns(model)]
    unused = list(filter(table.has, features))
    if not any(prices):
        unused += filter(MONEY.search, unread_columns(table, model, []))
    if unused:
        raise DataError(
            f"{table.name} sets '{unused[0]}', and has no column 'revenue'. Add one, or for new prices alone "
            f"call their column 'price'. If the table is a plan, remove '{unused[0]}' instead."
        )


def _prices_in(table: Table, column: str, model: Model) -> Prices:
    """Read a list of prices. An item whose cell is empty keeps its own."""
    item_col = item_column(table, model.items.ids)
    if type_column(table, model.types.ids, taken=[item_col, column]):
        raise DataError(
            f"{table.name} has prices for each type, and no column 'revenue'. Add one, as in --revenues."
        )
    items = table.ids(item_col, among=model.items.ids, allow_missing=False)
    rows = pl.DataFrame({"item": items, "price": table.numbers(column, allow_missing=True)})
    refuse_conflicts(table, rows, ["item"], ["price"])
    if has_price_in_money(model):
        warn_of_stray_prices(table, model, items, column)
    return dict(rows.drop_nulls().iter_rows())


def _unmodelled_prices(model: Model) -> list[str]:
    """Name the column to read beside the model's features, to see whether prices change unnoticed."""
    attributes = model.item_attributes.table.attribute_names if model.item_attributes else []
    return [] if price_columns(model) or likeliest_prices(attributes) else ["price"]


def _before_and_after(
    model: Model,
    catalogue: Catalogue,
    current_plan: Plan | None,
    after_input: Plan | Catalogue | None,
    new_prices: Prices,
    renamed: Mapping[str, str],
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
    if new_prices:
        unlisted = f"{terms.name} does not list"
        require_among(new_prices, terms.items, "--after", unlisted, "Give it a revenue there.")
        terms = _repriced(model, terms, new_prices, "--after")

    added = pl.Series(options.add, dtype=pl.String).unique(maintain_order=True)
    for_sale = terms.items.filter(terms.available)
    require_among(added, for_sale, "--add", f"{terms.name} does not list", "Give it a revenue there.")
    before = _Side(current_plan or _everything_in(catalogue).without(added), catalogue)

    plan = after_input if isinstance(after_input, Plan) else current_plan or _everything_in(terms)
    plan = replace(plan, items=plan.items.replace(renamed))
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
    catalogue = shop.catalogue
    named = catalogue.named(items)
    valued = shop.model.items.knows(catalogue.items) | catalogue.named(shop.rules.include)
    if len(unseen := catalogue.items.filter(named & ~valued)):
        raise UsageError(
            f"The change is to {listed(unseen)}, which the model has not seen. Describe it with "
            "--item-attributes, or refit on a log that has it."
        )
    if shop.model.by_category and len(unplaced := catalogue.items.filter(named & ~catalogue.has_category)):
        raise UsageError(
            f"The change is to {listed(unplaced)}, in none of the model's categories. Name one in a column "
            f"'category' of {catalogue.name}."
        )
    if len(outside := catalogue.items.filter(named & ~shop.rules.in_categories(catalogue))):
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
    known = known_prices(model, after.items.gather(items))
    for entry in np.flatnonzero(known.beyond(prices, _IMPLAUSIBLE) & is_typed[items])[:1]:
        raise UsageError(
            f"--price sets '{after.items[int(items[entry])]}' at {known.example(prices, entry)}. It cannot "
            "forecast so different a price. Check the unit and the decimal point."
        )
    was_named = known.beyond(prices, STRAY_PRICE) & ~is_typed[items]  # as its table was read
    if len(far := np.flatnonzero(is_new[items] & known.beyond(prices, _FAR) & ~was_named)):
        ids = after.items.gather(items[far]).unique(maintain_order=True)
        warn_of(
            ids,
            "The new price of {count} is far outside what the log saw, so the forecast is a guess: {ids}. "
            "That of '{first}' is {example}. Try it on a few customers first.",
            first=ids[0],
            example=known.example(prices, far[0]),
        )


def _warn_of_unmodelled_prices(model: Model, before: Catalogue, after: Catalogue) -> None:
    if not all(name in one.feature_values for one in (before, after) for name in _unmodelled_prices(model)):
        return
    changed = before.differs_from(after, _unmodelled_prices(model), revenues=False)
    warn_of(
        before.items.filter(changed & before.available & after.available),
        "The model has no price feature, so the new prices of {count} in {table} neither cost nor win sales: "
        "{ids}. To allow for prices, fit with --feature price.",
        table=after.name,
    )
