"""`--join` and `--feature`: the columns of other tables, and a column's value for every offer.

A table of products, orders, stores or customers has one row for a row of the export, and its columns become
the export's own. A table of promotions says what held on which days, also for the items that nobody bought.
So it becomes a `Feature`, which can be asked about any offer.
"""

import logging
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted, listed
from mmnl_cli.preparation.cases import read_feature
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import JoinOptions, check_feature_names, without_logarithm
from mmnl_cli.preparation.periods import WEEK, read_periods
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.reading import read_batches
from mmnl_cli.tables.roles import columns_called, sure_columns, sure_names, usual_names
from mmnl_cli.tables.scalar_cells import first, flags_or_null, is_among
from mmnl_cli.tables.sources import TableInput, describe

logger = logging.getLogger(__name__)

_LOG_COLUMNS = ("time", "category", "store", "units", "weight", "samplingoffset", "perioddays")
_LISTED = "promotion"  # the feature that says whether a table of promotions lists an offer
_NO_PROMOTION = ("none", "no", "0", "-", "regular", "normal")  # as a level
_FEW_MATCH = 0.95  # of the export's rows

_MONEY = ("price", "amount")
_COSTS = ("cost", "unit cost", "line cost")
# For each key, the roles that a table with that key may bring. A product's "type" is no customer.
_BROUGHT = {
    "basket": [("type",), ("time", "clock"), ("store",), ("status",)],
    "item": [("category",), _COSTS, _MONEY],
    "store": [("footfall",)],
    "type": [],
    "period": [("footfall",)],
}


def further_names(options: JoinOptions) -> list[str]:
    """Return the names of the export's columns that this module may need, for the reader to expect."""
    return [*options.features, *map(without_logarithm, options.features), *usual_names("promotion", "period")]


def join_tables(
    table: CodedTable, options: JoinOptions, *, by_period: bool = False
) -> tuple[CodedTable, "Joined"]:
    """Add the columns of the joined tables to the export, and set aside the tables of promotions.

    Where the export's rows are periods, `by_period` lets a table bring each period's price, cost or visits.
    """
    asked = (name if table.rows.has(name) else without_logarithm(name) for name in options.features)
    names = [name for name in dict.fromkeys(asked) if name_key(name) != "price"]  # which a log always has
    check_feature_names(names, _LOG_COLUMNS)
    named = [*filter(None, options.named_columns().values()), *(column for column, _ in options.where)]
    sides = [_SideTable.read(source, options) for source in options.joins]
    promotions = []
    for side in sorted(sides, key=lambda side: not side.columns("basket")):  # orders may bring other keys
        export = _SideTable(table, options)
        keys = side.keys_shared_with(export)
        if "basket" in keys or not side.is_dated(keys):
            table = side.added_to(export, keys, [*named, *names])
        elif by_period and side.has_figures_for(export, names):
            table = side.added_to(export, [*keys, "period"], named)
        else:
            promotions.append(side)
    return table, Joined(table.select(*table.rows.frame.columns).head(1), promotions, names, named)


@dataclass(frozen=True)
class _SideTable:
    """A joined table, or the export as the other side of a join."""

    table: CodedTable
    options: JoinOptions

    @classmethod
    def read(cls, source: TableInput, options: JoinOptions) -> "_SideTable":
        expect = [*usual_names(*_BROUGHT, "start", "end"), *options.features]
        batches = read_batches(source, options.for_side_tables(), expect=expect)
        return cls(CodedTable.read(batches, describe(source)), options)

    def columns(self, *roles: str) -> list[str]:
        """Return the columns that may have one of the roles. The `id` of products.csv is a product's."""
        sample = self.table.sample(distinct=True)
        named = self.options.named_columns()
        own = [named.get("time" if role == "period" else role) for role in roles]
        if PurePath(sample.name).name.split(".")[0].lower().removesuffix("s") + "id" in sure_names(*roles):
            own.append("id")
        found = [sample.column(name).name for name in own if name and sample.has(name)]
        return list(dict.fromkeys([*found, *(name for role in roles for name in sure_columns(sample, role))]))

    def keys_shared_with(self, export: "_SideTable") -> list[str]:
        """Return the roles by which to join. An order's store or customer is a key only beside no other."""
        keys = [
            key for key in ("basket", "item", "store", "type") if self.columns(key) and export.columns(key)
        ]
        if self.columns("item") and not {"basket", "item"} & {*keys}:
            export.table.rows.column("item", flag="--item-col")
        return [key for key in keys if key != "type"] or keys

    def is_dated(self, keys: list[str]) -> bool:
        """Say whether the rows hold for some days only. A list of products may have their launch dates."""
        if not self.columns("period", "start", "end"):
            return False
        ids = [self.table.ids(self.columns(key)[0]).alias(key) for key in keys]
        is_list = bool(ids) and not pl.DataFrame(ids).is_duplicated().any()
        describes = "item" not in keys or self.columns("category", *_COSTS)
        return not (is_list and describes) or bool(self.columns("promotion"))

    def has_figures_for(self, export: "_SideTable", features: Sequence[str]) -> bool:
        """Say whether this has no promotions, but a price, cost or visits that the export lacks."""
        if self.columns("promotion", "start", "end") or any(map(self.table.rows.has, features)):
            return False
        return any(
            self.columns(*roles) and not export.columns(*roles) for roles in (_MONEY, _COSTS, ["footfall"])
        )

    def matched(self, key: str, ids: pl.Series) -> pl.Series:
        """Return each row's position among the `ids`, or null, by whichever column has most of them."""
        found = []
        for name in self.columns(key):
            own = self.table.dictionary(name).ids(name, among=ids)
            found.append(_positions(own, ids).gather(self.table.codes(name)))
        return max(found, key=lambda codes: codes.drop_nulls().n_unique()).alias(key)

    def _key_codes(self, export: "_SideTable", key: str) -> tuple[pl.Series, pl.Series]:
        """Return a key of the export's rows and of these, as numbers that can be compared."""
        if key == "period":
            ours, theirs = (read_periods(side.table, side.columns(key)[0]).days() for side in (self, export))
            return theirs.alias(key), ours.alias(key)
        pairs = []
        for name in export.columns(key):
            entries = export.table.dictionary(name).ids(name)
            ids = entries.drop_nulls().unique()
            theirs = _positions(entries, ids).gather(export.table.codes(name)).alias(key)
            pairs.append((theirs, self.matched(key, ids)))
        return max(pairs, key=lambda pair: pair[0].is_in(pair[1].implode()).sum())

    def _brought(self, export: "_SideTable", keys: list[str], named: list[str]) -> dict[str, pl.Series]:
        """Return the columns that the export can use and lacks, by the names that they are to have there."""
        table = self.table
        roles = [roles for key in keys for roles in _BROUGHT[key] if not export.columns(*roles)]
        names = [name for role in [*roles, ["promotion"]] for name in self.columns(*role)]
        names += [table.codes(name).name for name in named if table.rows.has(name)]
        numbers = self.columns(*_MONEY, *_COSTS, "footfall")  # which are parsed here, to name a bad cell
        columns = {name: table.numbers(name) if name in numbers else table.cells(name) for name in names}
        if "item" in keys and self.columns("item name") and not export.columns("item name"):
            columns["name"] = table.cells(self.columns("item name")[0])
        return {name: cells for name, cells in columns.items() if not export.table.rows.has(name)}

    def added_to(self, export: "_SideTable", keys: list[str], named: list[str]) -> CodedTable:
        """Return the export with this table's columns. A row that has no match gets empty cells."""
        rows, table = self.table.rows, export.table
        if not keys:
            raise DataError(
                f"{rows.name} shares no item, basket, store or customer with {table.name}. "
                f"{rows.list_columns()} Rename the column to join by to item, basket, store or customer."
            )
        columns = self._brought(export, keys, named)
        if not columns:
            logger.warning(
                "%s adds nothing to %s. %s Name one with --feature or its flag, or drop --join.",
                *[rows.name, table.name, rows.list_columns()],
            )
            return table
        theirs, ours = map(pl.DataFrame, zip(*(self._key_codes(export, key) for key in keys), strict=True))
        values = pl.DataFrame(columns).to_struct("values")
        ours = ours.with_columns(values).with_row_index("row").drop_nulls(keys)
        ours = ours.unique([*keys, "values"], keep="first", maintain_order=True)
        repeats = ours.filter(~pl.struct(keys).is_first_distinct())["row"]
        cause = (
            f"an earlier row has the same {' and '.join(keys)} but other values, so sales would count twice"
        )
        rows.refuse(pl.int_range(len(rows), eager=True).is_in(repeats.implode()), cause, "Keep one row.")

        found = theirs.join(ours.drop("values"), on=keys, how="left", maintain_order="left")["row"]
        self._check_matches(export, keys, found.is_null() & theirs.to_series().is_not_null())
        logger.info("%s: joined %s by %s.", rows.name, listed(list(columns)), " and ".join(keys))
        codes = found.fill_null(len(rows))
        frame = table.rows.frame.with_columns(codes.alias(name) for name in columns)
        found_names = [*table.rows.columns_found, *columns]
        entries = {name: cells.extend_constant(None, 1) for name, cells in columns.items()}
        return CodedTable(
            replace(table.rows, frame=frame, columns_found=found_names), table.dictionaries | entries
        )

    def _check_matches(self, export: "_SideTable", keys: list[str], unmatched: pl.Series) -> None:
        if unmatched.sum() <= (1 - _FEW_MATCH) * len(unmatched):
            return
        index = first(unmatched)
        theirs = [export.table.ids(export.columns(key)[0])[index] for key in keys]
        ours = [self.table.ids(self.columns(key)[0])[0] for key in keys]
        message = (
            f"{self.table.name} has no {' and '.join(keys)} for {unmatched.sum():,} of the "
            f"{counted(len(unmatched), 'row')} of {export.table.name}. It lacks {listed(theirs)}, and has "
            f"such as {listed(ours)}. Spell the ids alike, or add the missing rows."
        )
        if unmatched.all():
            raise DataError(message)
        logger.warning("%s", message)


def _positions(ids: pl.Series, known: pl.Series) -> pl.Series:
    """Return each id's position among the known ones, or null.

    A known id that never occurs as it is spelled may do so in another case, or with other leading zeros.
    """

    def loosely(text: pl.Series) -> pl.Series:
        return text.str.to_lowercase().str.replace(r"^0+(.)", "$1")

    spare = pl.DataFrame({"id": known, "loose": loosely(known)}).filter(
        ~known.is_in(ids.implode()) & pl.col("loose").is_unique()
    )
    respelled = loosely(ids).replace_strict(spare["loose"], spare["id"], default=None, return_dtype=pl.String)
    return (
        ids.zip_with(respelled.is_null(), respelled)
        .cast(pl.Enum(known), strict=False)
        .to_physical()
        .cast(pl.Int64)
    )


# Features


@dataclass(frozen=True)
class _Calendar:
    """Numbers the days of each item in each store, one after another."""

    stores: int  # 1 if all stores are alike
    first_day: int
    days: int

    def places(self, offers: pl.DataFrame, day: str) -> Integers:
        store = pl.col("store").cast(pl.Int64) if self.stores > 1 else 0
        shelf = pl.col("item").cast(pl.Int64) * self.stores + store
        place = shelf * self.days + (pl.col(day) - self.first_day).clip(0, self.days - 1)
        return offers.select(place).to_series().to_numpy()


@dataclass(frozen=True)
class Feature:
    """A number or a level for each item, store and day: a step function along a `_Calendar`."""

    name: str
    calendar: _Calendar
    edges: Integers  # (steps,) where each step starts; the first is 0
    values: pl.Series  # (steps,) floats, or levels as a categorical

    @classmethod
    def of(cls, name: str, spans: pl.DataFrame, lines: pl.DataFrame, stores: int) -> "Feature":
        """Make it of spans with `item`, `store` (null for all), `day`, `last_day` and `value`.

        Where spans overlap, a promotion goes before none, and a later one before an earlier.
        """
        everywhere = spans.filter(pl.col("store").is_null())
        if len(everywhere) < len(spans):
            spans = pl.concat(
                [spans.drop_nulls("store"), _for_each(everywhere, "store", stores)], how="diagonal"
            )
        first_day, last_day = _range_of(lines)
        calendar = _Calendar(stores if spans["store"].count() else 1, first_day, last_day - first_day + 1)
        spans = spans.with_columns(filled_feature(spans["value"]))
        base = _base_of(spans["value"])
        spans = spans.sort(pl.col("value") != base, "day", maintain_order=True)
        starts, stops = calendar.places(spans, "day"), calendar.places(spans, "last_day") + 1
        edges = pl.Series(np.concatenate([[0], starts, stops])).unique().sort()
        covered = pl.int_ranges(edges.search_sorted(starts), edges.search_sorted(stops))
        steps = spans.select("value", step=covered).explode("step", empty_as_null=False)
        steps = steps.group_by("step").agg(pl.last("value"), clash=pl.col("value").n_unique() > 1)
        if clashes := steps["clash"].sum():
            logger.warning(
                "'%s' has different values for one item on one day, in %s. The one that starts later counts. "
                "Give each day one value, or each store its own rows.",
                *[name, counted(clashes, "place")],
            )
        values = pl.repeat(base, len(edges), dtype=steps["value"].dtype, eager=True)
        return cls(name, calendar, edges.to_numpy(), values.scatter(steps["step"], steps["value"]))

    def at(self, offers: pl.DataFrame) -> pl.Series:
        """Return the value for each `item`, `store` and `day`.

        If the offers have a `last_day` too, it is a number's mean over their days, or the middle day's level.
        """
        starts = self.calendar.places(offers, "day")
        stops = self.calendar.places(offers, "last_day" if "last_day" in offers else "day") + 1
        steps = np.searchsorted(self.edges, (starts + stops - 1) // 2, "right") - 1
        values = self.values.gather(steps).alias(self.name)
        if not values.dtype.is_float():
            return values
        mixed = np.flatnonzero(
            (starts < self.edges[steps]) | (stops > np.append(self.edges, np.inf)[steps + 1])
        )
        sums = np.append(0, np.cumsum(np.diff(self.edges) * self.values.to_numpy()[:-1]))
        totals = np.interp(stops[mixed], self.edges, sums) - np.interp(starts[mixed], self.edges, sums)
        return values.scatter(mixed, (totals / (stops - starts)[mixed]).round(6))

    def changes(self) -> pl.DataFrame:
        """Return each `item`, `store` (null for all) and `day` whose value differs from the day before."""
        calendar = self.calendar
        places = self.edges[(self.values != self.values.shift()).fill_null(False).to_numpy()]
        shelves, days = np.divmod(places[places % calendar.days > 0], calendar.days)
        items, stores = np.divmod(shelves, calendar.stores)
        changes = pl.DataFrame({"item": items, "store": stores, "day": days + calendar.first_day})
        changes = changes.with_columns(store=pl.when(calendar.stores > 1).then("store"))
        return changes.cast({"item": pl.UInt32, "store": pl.UInt32})


def _for_each(spans: pl.DataFrame, key: str, count: int) -> pl.DataFrame:
    return spans.drop(key).join(pl.select(pl.int_range(count).alias(key)), how="cross")


def _range_of(lines: pl.DataFrame) -> tuple[int, int]:
    return lines.select(first=pl.min("day"), last=pl.max("last_day" if "last_day" in lines else "day")).row(0)


def _base_of(values: pl.Series) -> float | str:
    """Return the value that stands for no promotion."""
    if values.dtype.is_float():
        return 0.0
    levels = values.drop_nulls().unique().cast(pl.String).sort()
    return next(iter(levels.filter(is_among(levels, _NO_PROMOTION))), _NO_PROMOTION[0])


def filled_feature(values: pl.Series) -> pl.Series:
    """Take a feature's empty cells for no promotion."""
    return values.fill_null(_base_of(values))


def _feature_values(table: CodedTable, name: str) -> pl.Series:
    """Read a column as numbers, as 1 and 0 for yes and no, or as levels. An empty cell is null."""
    text = table.dictionary(name).ids(name)
    if (flags := flags_or_null(text)).null_count() == text.null_count():
        return flags.cast(pl.Float64).gather(table.codes(name))
    return read_feature(table, name, [name], lenient=False)[0]


@dataclass(frozen=True)
class Joined:
    """The features that were asked for, and the tables of promotions."""

    export: CodedTable  # its first row
    promotions: Sequence[_SideTable]
    names: Sequence[str]  # of the features
    named: Sequence[str]  # the columns that other flags name

    @property
    def own_features(self) -> list[str]:
        """The features that are columns of the export, or of a table that was added to it."""
        return [name for name in self.names if self.export.rows.has(name)]

    @property
    def columns(self) -> list[str]:
        """The export's columns that `features` reads."""
        return [*self.own_features, *(name for side in self.promotions for name in side.columns("period"))]

    def features(
        self, table: CodedTable, lines: pl.DataFrame, items: pl.Series, stores: pl.Series, *, dated: bool
    ) -> list[Feature]:
        """Return all features. The `lines` have the `item`, `store` (codes) and `day` of the table's rows."""
        own = [
            Feature.of(name, _around_sales(lines, self.own_values(table, name)), lines, len(stores))
            for name in self.own_features
        ]
        return [*own, *self.promotion_features(table, lines, items, stores, dated=dated)]

    def own_values(self, table: CodedTable, name: str) -> pl.Series:
        """Read a column of the export. An empty cell is no promotion, if the column can be of promotions."""
        values = _feature_values(table, name)
        is_flag = values.dtype.is_float() and values.is_in([0.0, 1.0]).all()
        if values.dtype.is_float() and not is_flag and not columns_called([name], usual_names("promotion")):
            table.rows.refuse(
                values.is_null(), f"'{name}' has no value", "Fill it in, or drop its --feature."
            )
        return filled_feature(values)

    def promotion_features(
        self, table: CodedTable, lines: pl.DataFrame, items: pl.Series, stores: pl.Series, *, dated: bool
    ) -> list[Feature]:
        """Return the features that the tables of promotions give, and warn of the columns left unused."""
        wanted = [name for name in self.names if name not in self.own_features]
        in_no_table = [
            name for name in wanted if not any(side.table.rows.has(name) for side in self.promotions)
        ]
        parts: dict[str, list[pl.DataFrame]] = {}
        for side in self.promotions:
            rows = side.table.rows
            keys = side.columns("item", "item name", "category", "store", "period", "start", "end", "year")
            values = {name: _feature_values(side.table, name) for name in wanted if rows.has(name)}
            others = [name for name in rows.frame.columns if name not in keys]
            if not values and (not side.columns("promotion") or _LISTED in in_no_table):
                # Of several names for flags, the table takes its own.
                name = max(in_no_table or [_LISTED], key=lambda name: name.lower() in rows.name.lower())
                logger.info("%s: an offer that it lists has 1 for '%s'.", rows.name, name)
                values = {name: pl.ones(len(rows), eager=True)}
            self._warn_of_unused(rows.name, side.columns("promotion") or ([] if values else others))
            spans = _spans(side, table, lines, {"item": items, "store": stores}, dated=dated)
            for name, column in values.items():
                parts.setdefault(name, []).append(spans.with_columns(value=column.gather(spans["row"])))
        for name in wanted:
            if name not in parts:
                columns = [f"{side.table.name}: {side.table.rows.list_columns()}" for side in self.promotions]
                raise DataError(
                    f"{table.name} has no column '{name}'. {' '.join([table.rows.list_columns(), *columns])} "
                    "Correct --feature, or add a table that has it with --join."
                )
        self._warn_of_unused(
            table.name, columns_called(self.export.rows.frame.columns, sure_names("promotion"))
        )
        return [
            Feature.of(name, pl.concat(parts[name], how="vertical_relaxed"), lines, len(stores))
            for name in parts
        ]

    def _warn_of_unused(self, table_name: str, columns: list[str]) -> None:
        used = [*map(name_key, [*self.names, *self.named])]
        if unused := [name for name in columns if name_key(name) not in used]:
            logger.warning(
                "%s: the log lacks %s, so the price will get the credit for such promotions. Add %s.",
                *[table_name, listed(unused), " ".join(f"--feature {shlex.quote(name)}" for name in unused)],
            )


def _around_sales(lines: pl.DataFrame, values: pl.Series) -> pl.DataFrame:
    """Return spans in which an item has the value of its nearest sale: in its store, if the stores differ."""
    sales = lines.select("item", "store", pl.col("day").cast(pl.Int64), value=values).drop_nulls().unique()
    if sales.n_unique(["item", "day"]) == sales.n_unique(["item", "day", "value"]):
        sales = sales.with_columns(store=None).unique()
    day, shelf = pl.col("day"), ["item", "store"]
    halfway = ((day + day.shift(-1)) // 2).over(shelf)
    spans = sales.sort(*shelf, "day", "value").with_columns(last_day=halfway.fill_null(day.max()))
    start = (pl.col("last_day").shift() + 1).over(shelf).fill_null(day.min())
    return spans.with_columns(day=pl.min_horizontal(start, day)).cast({"item": pl.Int64, "store": pl.Int64})


def _spans(
    side: _SideTable, export: CodedTable, lines: pl.DataFrame, ids: dict[str, pl.Series], *, dated: bool
) -> pl.DataFrame:
    """Return the `row`, `item`, `store` (null for all), `day` and `last_day` of the export's promotions."""
    table = side.table
    first_day, last_day = _range_of(lines)
    spans = _days(side, export, lines, dated=dated).with_row_index("row").with_columns(item=None, store=None)
    spans = spans.with_columns(pl.col("day").fill_null(first_day), pl.col("last_day").fill_null(last_day))
    matches = pl.repeat(True, len(table), eager=True)
    for key in filter(side.columns, ids):
        given = table.ids(side.columns(key)[0]).cast(pl.String)
        if key == "store" and given.n_unique() == 1 and ids[key].to_list() == [""]:  # the export's only one
            continue
        spans = spans.with_columns(codes := side.matched(key, ids[key]))
        is_for_all = key == "store" and (
            given.is_null() | is_among(given.unique(), ["all"]).any() & (given.str.to_lowercase() == "all")
        )
        matches &= codes.is_not_null() | is_for_all
    is_then = (spans["day"] <= last_day) & (spans["last_day"] >= first_day)
    spans = spans.filter(matches & is_then).cast({"item": pl.Int64, "store": pl.Int64})
    if (
        2 * len(spans) < max(is_then.sum(), 1) and 2 * spans["item"].n_unique() < len(ids["item"])
    ) or spans.is_empty():
        cause = "the items and stores" if is_then.any() else "the days"
        message = (
            f"{table.name}: {len(spans):,} of its {counted(len(table), 'row')} are for {cause} of "
            f"{export.name}, whose items are such as {listed(ids['item'][:2])}. Write ids and dates alike."
        )
        if spans.is_empty():
            raise DataError(message)
        logger.warning("%s", message)
    return spans if side.columns("item") else _for_each(spans, "item", len(ids["item"])).select(spans.columns)


def _days(side: _SideTable, export: CodedTable, lines: pl.DataFrame, *, dated: bool) -> pl.DataFrame:
    """Return the first `day` and the `last_day` of each promotion, on the export's scale. Null is open."""
    table = side.table
    limits = {"day": side.columns("start")[:1], "last_day": side.columns("end")[:1]}
    column = next(iter(side.columns("period")), None)
    if column and not all(limits.values()):
        periods = read_periods(table, column)
        table.rows.refuse(periods.times.is_null(), f"'{column}' is empty", "Fill it in, or remove the row.")
        if not periods.dated and export.rows.has(column) and not (own := read_periods(export, column)).dated:
            ends = pl.max("last_day" if "last_day" in lines else "day").cast(pl.Int64)
            known = lines.group_by(number=own.days()).agg(pl.min("day").cast(pl.Int64), last_day=ends)
            days = (
                periods.days().to_frame("number").join(known, on="number", how="left", maintain_order="left")
            )
            return days.drop("number").fill_null(_range_of(lines)[0] - 1)
        distinct = periods.days().unique()
        is_weekly = len(distinct) > 2 and (distinct % 7).n_unique() == 1
        length = periods.length or (WEEK if is_weekly else 1.0)
        if "last_day" in lines and distinct.is_in(lines["last_day"].unique().implode()).mean() > 0.5:  # type: ignore[operator]
            periods = replace(periods, are_ends=True)  # as in the export
        are_dates, days = [periods.dated], periods.spans(length)
    else:
        read = {limit: read_periods(table, name) for limit in limits for name in limits[limit]}
        are_dates = [periods.dated for periods in read.values() if periods.times.count()]
        days = pl.select(day=pl.repeat(None, len(table), dtype=pl.Int64)).with_columns(last_day="day")
        days = days.with_columns(periods.spans(periods.length)[limit] for limit, periods in read.items())
        table.rows.refuse(
            days["last_day"] < days["day"],
            "the end is before the start",
            "Correct it, or check --date-order.",
        )
    if any(is_date != dated for is_date in are_dates):
        raise DataError(
            f"Of {table.name} and {export.name}, only one has dates, and the other numbers. Write both "
            "alike, or give numbered weeks their year, as in 2026-W05."
        )
    return days
