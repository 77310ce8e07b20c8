"""The revenues table that `reprice` reads and writes back, and what that table and the rules allow."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.decisions.catalogue import DIGITS, Catalogue
from mmnl_cli.decisions.id_checks import warn_of
from mmnl_cli.decisions.pricing.price_rules import Ladders, Ratios, chargeable, usual_decimals
from mmnl_cli.decisions.side_tables import (
    PriceKind,
    feature_column,
    price_column,
    read_catalogue,
    read_revenues_table,
    revenue_column,
)
from mmnl_cli.decisions.table_checks import refuse_conflicts, warn_of_unread
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import listed, quietly
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.prices import PriceFeatures
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.roles import columns_called, item_column, usual_names
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions

_LIMITS: tuple[PriceKind, ...] = ("min_price", "max_price")
_RULE_COLUMNS = {  # and their other headers
    "other": "other otheritem otherproduct othersku reference referenceitem base baseitem versus",
    "min_ratio": "minratio minimumratio ratiomin lowestratio min minimum",
    "max_ratio": "maxratio maximumratio ratiomax highestratio max maximum",
}
_WRITTEN = ("item", "price", "price_before", "at_limit", "binding_limit")

_OUT_OF_REACH = (
    "Kept the price of {count} that --max-change does not let reach the table's limits: {ids}. Allow a "
    "larger change, or set min_price and max_price around the price."
)
_OUTSIDE_LIMITS = (
    "The present price of {count} is outside the table's limits, and is moved within them even if that earns "
    "less: {ids}. To allow it, set min_price and max_price around it."
)


@dataclass(frozen=True)
class PriceList:
    """The table's rows, and the catalogue that they make."""

    catalogue: Catalogue
    rows: pl.DataFrame  # item, revenue, price, min_price and max_price, with null where a cell is empty
    others: dict[str, pl.Series]  # the columns that go through unchanged
    price_column: str  # as the model calls it

    @classmethod
    def read(cls, model: Model, price: PriceFeatures, source: TableInput, options: TableOptions) -> Self:
        """Read the table once, since it may be a pipe. Raises DataError for limits that cannot be met."""
        features = feature_columns(model)
        table = read_revenues_table(model, source, options)
        catalogue = read_catalogue(model, table, None, options)
        with quietly():  # reading the catalogue has said which columns it took
            item_col = item_column(table, model.items.ids)
            revenue_col = revenue_column(table)
            price_col = feature_column(table, price.column)
            numeric = [feature_column(table, f.column) for f in features if f.kind in ("number", "log")]

        limit_cols = {name: price_column(table, model, name) for name in _LIMITS}
        rows = table.ids(item_col, among=model.items.ids).to_frame("item")
        rows = rows.with_columns(
            revenue=_numbers(table, revenue_col),
            price=_numbers(table, price_col),
            **{name: _numbers(table, column) for name, column in limit_cols.items()},
        )
        _check_limits(table, rows, needs_logarithm=price.log is not None)

        # Numbers are written afresh, as the output may have another decimal mark than the table.
        rewritten = {name_key(name) for name in (*numeric, *limit_cols.values()) if name}
        own = (item_col, revenue_col, price_col, price.column, *_WRITTEN)
        replaced = {name_key(name) for name in own if name}
        others = {
            column.name: _numbers(table, column.name) if name_key(column.name) in rewritten else column
            for column in table.frame
            if name_key(column.name) not in replaced
        }
        return cls(catalogue, rows, others, price.column)

    @property
    def has_costs(self) -> bool:
        """Whether the table has a column of costs, as one from `prepare` does if its revenues are margins."""
        return any(name_key(name) == "cost" for name in self.others)

    def of_items(self, column: str) -> Floats:
        """The (items,) first value that each of the catalogue's items has in a column, or NaN."""
        values = self.rows.group_by("item").agg(pl.col(column).drop_nulls().first())
        in_order = self.catalogue.items.to_frame("item").join(values, "item", "left", maintain_order="left")
        return in_order[column].to_numpy()

    def with_prices(
        self, before: Floats, after: Floats, binding_limits: pl.Series, decimals: int
    ) -> pl.DataFrame:
        """The table with these (items,) prices, and revenues that have moved by as much. NaN keeps one."""
        items = self.catalogue.find_items(self.rows["item"])
        price_before = self.rows["price"].fill_null(pl.Series(before[items], nan_to_null=True))
        kept = chargeable(price_before.to_numpy(), decimals)
        prices = pl.Series(np.where(np.isnan(after[items]), kept, after[items]), nan_to_null=True)
        changes = (prices - price_before).fill_null(0)
        moved = (pl.col("revenue") + changes).round_sig_figs(DIGITS).round(DIGITS)
        table = self.rows.select(
            "item",
            revenue=pl.when(changes == 0).then("revenue").otherwise(moved),
            price=prices,
            price_before=price_before,
            at_limit=binding_limits.gather(items).is_not_null(),
            binding_limit=binding_limits.gather(items),
        )
        if name_key(self.price_column) != "price":  # a model that calls its price `fare` looks for that name
            table = table.with_columns(pl.col("price").alias(self.price_column))
        return table.with_columns(**self.others)


def _numbers(table: Table, column: str | None) -> pl.Series:
    if column is None:
        return pl.Series(dtype=pl.Float64).extend_constant(None, len(table))
    return table.numbers(column, allow_missing=True)


def _check_limits(table: Table, rows: pl.DataFrame, needs_logarithm: bool) -> None:
    refuse_conflicts(table, rows, ["item"], _LIMITS)
    limits = rows.with_columns(pl.col(_LIMITS).max().over("item"))
    crossed = limits["min_price"] > limits["max_price"]
    if crossed.any():
        row = limits.filter(crossed).row(0, named=True)
        cause = f"'{row['item']}' has a min_price of {row['min_price']:g}, above its max_price"
        table.refuse(crossed, f"{cause} of {row['max_price']:g}", "Swap them, or correct one.")
    for name in _LIMITS:
        table.refuse(rows[name] < 0, f"'{name}' is negative", "Correct it, or leave it empty.")
        if needs_logarithm:
            cause = f"'{name}' is 0, and the model takes the logarithm of the price"
            table.refuse(rows[name] == 0, cause, "Give a price above 0, or leave it empty.")


@dataclass(frozen=True)
class PriceLimits:
    """The lowest and highest price of each item. One that is kept has its own for both."""

    ids: pl.Series
    present: Floats
    lower: Floats
    upper: Floats
    lower_names: pl.Series  # what `binding_limit` calls each; null if the item keeps its price
    upper_names: pl.Series
    without_range: Flags  # whether an item keeps its price because the log has no two for it
    endings: Sequence[str]  # of which a changed price needs one, if there are any

    @classmethod
    def of(
        cls,
        model: Model,
        price: PriceFeatures,
        price_list: PriceList,
        present: Floats,
        wanted: Flags,
        max_change: float | None,
        endings: Sequence[str],
    ) -> Self:
        """Take the table's limits, or else the log's with the present price, and narrow them."""
        ids = price_list.catalogue.items
        min_price = price_list.of_items("min_price")
        max_price = price_list.of_items("max_price")
        has_min = ~np.isnan(min_price)
        has_max = ~np.isnan(max_price)
        lacking = ids.filter(wanted & ~(has_min & has_max))
        if len(lacking) and "lowest" not in model.items.details:
            raise UsageError(
                "The model does not record the range of prices that its log has seen. Refit it, or give the "
                f"revenues table both a min_price and a max_price for {listed(lacking)}."
            )

        lowest, highest = (ends[model.items.find(ids)] for ends in price.logged_range(model))
        varied = lowest < highest
        lowest = np.where(varied, np.fmin(lowest, present), present)
        highest = np.where(varied, np.fmax(highest, present), present)
        # A limit in the table holds even where it lies beyond the other end of the logged range.
        lower = np.where(has_min, min_price, np.fmin(lowest, max_price))
        upper = np.where(has_max, max_price, np.fmax(highest, min_price))
        lower_names = np.select([has_min, lower == max_price], ["min_price", "max_price"], "logged_min")
        upper_names = np.select([has_max, upper == min_price], ["max_price", "min_price"], "logged_max")
        without_range = wanted & ~(varied | has_min | has_max)
        free = wanted & ~without_range
        outside = free & ((present < lower) | (present > upper))

        if max_change is not None:
            step = np.abs(present) * max_change
            least = pl.Series(present - step).round_sig_figs(DIGITS).to_numpy()
            most = pl.Series(present + step).round_sig_figs(DIGITS).to_numpy()
            lower_names = np.where(least > lower, "max_change", lower_names)
            upper_names = np.where(most < upper, "max_change", upper_names)
            lower = np.maximum(lower, least)
            upper = np.minimum(upper, most)
            warn_of(ids.filter(free & (lower > upper)), _OUT_OF_REACH)
            free &= lower <= upper
        warn_of(ids.filter(free & outside), _OUTSIDE_LIMITS)

        return cls(
            ids=ids,
            present=present,
            lower=np.where(free, lower, present),
            upper=np.where(free, upper, present),
            lower_names=pl.Series(lower_names).set(pl.Series(~free), None),
            upper_names=pl.Series(upper_names).set(pl.Series(~free), None),
            without_range=without_range,
            endings=endings,
        )

    @cached_property
    def free(self) -> Flags:
        """Whether each item's price is to be set."""
        return self.lower_names.is_not_null().to_numpy()

    @cached_property
    def decimals(self) -> int:
        """How many a new price has."""
        return usual_decimals(self.present, self.endings)

    @cached_property
    def ladders(self) -> Ladders:
        """The prices that can be charged within the limits. Raises UsageError if an item has none."""
        kept = chargeable(self.present, self.decimals)
        is_within = (self.lower <= self.present) & (self.present <= self.upper)
        # Only the table's own limits can forbid the present price for being rounded.
        lower = np.where(is_within & ~_are_given(self.lower_names), np.minimum(self.lower, kept), self.lower)
        upper = np.where(is_within & ~_are_given(self.upper_names), np.maximum(self.upper, kept), self.upper)
        ladders = Ladders.of(kept, self.decimals, self.endings).within(lower, upper)
        is_empty = ladders.lower > ladders.upper
        if (unmet := is_empty & ~is_within).any():
            raise UsageError(
                f"No price that can be charged is within the limits of {listed(self.ids.filter(unmet))}: "
                f"{self.describe(int(unmet.argmax()))}, with {self.decimals} decimals{self.ending_clause}. "
                "Widen the limits."
            )
        return ladders.holding(is_empty | ~self.free)

    @property
    def ending_clause(self) -> str:
        """The end of a sentence about what is allowed, which names any endings."""
        return f", and a new price needs an --ending of {' or '.join(self.endings)}" if self.endings else ""

    def describe(self, item: int) -> str:
        """Say which prices a free item may have, and why, for a message."""
        lower, upper = (
            f"{limits[item]:.8g} ({names[item].replace('max_change', '--max-change')})"
            for limits, names in [(self.lower, self.lower_names), (self.upper, self.upper_names)]
        )
        return f"'{self.ids[item]}' may cost from {lower} to {upper}"


def _are_given(names: pl.Series) -> Flags:
    return names.is_in(_LIMITS).fill_null(False).to_numpy()


@dataclass(frozen=True)
class RuleTable:
    """The table of `--rules`, and the ratios that it asks for between the catalogue's items."""

    table: Table
    ratios: Ratios

    @classmethod
    def read(
        cls,
        model: Model,
        catalogue: Catalogue,
        has_one_price: Flags,
        source: TableInput,
        options: TableOptions,
    ) -> Self:
        """Read and check each row. `refuse_clash` checks them together."""
        expect = [*usual_names("item"), *_RULE_COLUMNS]
        table = read_table(source, options.for_side_tables(), expect=expect)
        other_col, min_col, max_col = (
            next(iter(columns_called(table.frame.columns, names.split())), None)
            for names in _RULE_COLUMNS.values()
        )
        other_col = table.column(other_col or "other").name
        if not (min_col or max_col):
            table.column("min_ratio")
        item_col = item_column(table.with_frame(table.frame.drop(other_col)), catalogue.items)
        ids = [table.ids(name, among=catalogue.items, allow_missing=False) for name in (item_col, other_col)]
        for column in ids:
            _require_listed(table, column, catalogue.items, f"{catalogue.name} does not list")
            priced = catalogue.items.filter(has_one_price)
            _require_listed(table, column, priced, f"{catalogue.name} does not give all types one price for")
        least, most = _numbers(table, min_col), _numbers(table, max_col)
        table.refuse(ids[0] == ids[1], "the item is compared with itself", "Name another as 'other'.")
        table.refuse(least.is_null() & most.is_null(), "there is no ratio", "Give one, or remove the row.")
        table.refuse((least < 0) | (most <= 0), "a ratio is not above 0", "For 20% less, give 0.8.")
        table.refuse(least > most, "min_ratio is above max_ratio", "Swap them, or correct one.")
        fix = "If it matters, call it 'min_ratio' or 'max_ratio'."
        warn_of_unread(table, model, [item_col, other_col, min_col, max_col], fix)

        items, others = map(catalogue.find_items, ids)
        ratios = Ratios(
            items=np.append(items, others),
            others=np.append(others, items),
            factors=pl.concat([least, 1 / most]).to_numpy(),
            is_max=np.repeat([False, True], len(table)),
            rows=np.tile(np.arange(len(table)), 2),
        )
        return cls(table, ratios.filter(ratios.factors > 0))

    def refuse_clash(self, limits: PriceLimits, items: Integers, free: Flags) -> None:
        """Raise DataError, naming those that clash, unless the rules between these items can all be met."""
        clash = self.ratios.among(items).clash(limits.ladders.among(items).holding(~free))
        if clash is None:
            return
        places = np.union1d(clash.items, clash.others)
        ranges = [
            limits.describe(item)
            if is_free
            else f"'{limits.ids[item]}' keeps its price of {limits.ladders.kept[item]:.8g}"
            for item, is_free in zip(items[places].tolist(), free[places], strict=True)
        ]
        rules = " and ".join(clash.in_words(limits.ids.gather(items)))
        self.table.refuse(
            pl.Series(np.isin(np.arange(len(self.table)), clash.rows)),
            f"no prices can make {rules}, when {', '.join(ranges)}{limits.ending_clause}",
            "Loosen one of these. A min_price and a max_price let a price leave its logged range.",
        )


def _require_listed(table: Table, ids: pl.Series, items: pl.Series, fault: str) -> None:
    if (lacking := ~ids.is_in(items.implode())).any():
        table.refuse(lacking, f"{fault} '{ids.filter(lacking)[0]}'", "Correct the id, or remove the row.")
