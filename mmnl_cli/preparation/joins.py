"""`--join`: adding other tables' columns to an export, by the roles that both have.

A table of products, orders, stores or customers has one row for a row of the export, and its columns become
the export's own. A table of promotions says what held on which days, also for the items that nobody bought.
So it becomes a `Feature`, which can be asked about any offer.
"""

import logging
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import PurePath

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.bad_rows import RowScreen
from mmnl_cli.messages import counted, listed
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import TRAILING_COLUMNS, JoinOptions, base_feature, check_feature_names
from mmnl_cli.preparation.offer_features import Feature, around_sales, day_range, own_values, read_values
from mmnl_cli.preparation.outliers import Outliers
from mmnl_cli.preparation.periods import END_BEFORE_START, promotion_days, read_periods
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.reading import read_batches
from mmnl_cli.tables.roles import (
    COSTS,
    columns_called,
    possible_columns,
    sure_columns,
    sure_names,
    usual_names,
)
from mmnl_cli.tables.scalar_cells import first, nearest_id
from mmnl_cli.tables.sources import TableInput, describe
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_DEFAULT_FLAG = "promotion"  # the feature that says whether a table of promotions lists an offer
_UNMATCHED = 0.05  # the share of the export's rows that may lack a match without a warning

_KEYS = ("item", "item name", "store", "period", "year", "start", "end")  # of a promotion
_MONEY = ("price", "amount")
_FIGURES = (_MONEY, COSTS, ("footfall",))
# For each key, the roles that a table with that key may bring. A product's "type" is no customer.
_ROLES_BY_KEY: dict[str, Sequence[Sequence[str]]] = {
    "basket": [["type"], ["time", "clock"], ["store"], ["status"]],
    "item": [["category"], COSTS, _MONEY],
    "period": [["footfall"]],
}


def join_column_names(options: JoinOptions) -> list[str]:
    """Return the names of the export's columns that this module may need, for the reader to expect."""
    return [*options.features, *map(base_feature, options.features), *usual_names("promotion", "period")]


def join_tables(
    table: CodedTable, options: JoinOptions, *, by_period: bool = False
) -> tuple[CodedTable, "Joined"]:
    """Add the columns of the joined tables to the export, and set aside the tables of promotions.

    Where the export's rows are periods, `by_period` lets a table bring each period's prices, costs or visits.
    """
    asked = (name if table.rows.has(name) else base_feature(name) for name in options.features)
    names = [name for name in dict.fromkeys(asked) if name_key(name) != "price"]  # which a log always has
    check_feature_names(names, TRAILING_COLUMNS)
    named = [*names, *filter(None, options.named_columns().values()), *(name for name, _ in options.where)]
    sides = [_JoinTable.read(source, options) for source in options.joins]
    export, promotions = _JoinTable(table, options), []
    for side in sorted(sides, key=lambda side: not side.columns("basket")):  # orders may bring other keys
        keys = [key for key in ("basket", "item", "store") if side.columns(key) and export.columns(key)]
        if "basket" in keys or not side.is_dated(keys, names):
            export = side.added_to(export, keys or ["type"], named)
        elif by_period and side.describes_periods(export, names):
            export = side.added_to(export, [*keys, "period"], named)
        else:
            promotions.append(side)
    joined = Joined([name for name in names if export.table.rows.has(name)], names, named, promotions)
    if options.makes_log:
        joined.warn_of_unused(table.name, export.columns("promotion"))
    return export.table, joined


@dataclass(frozen=True)
class _JoinTable:
    """One side of a join: the export, or a table that is joined to it."""

    table: CodedTable
    options: JoinOptions

    @classmethod
    def read(cls, source: TableInput, options: JoinOptions) -> "_JoinTable":
        expect = [*usual_names(*_ROLES_BY_KEY, "store", "start", "end"), *options.features]
        batches = read_batches(source, options.for_side_tables(), expect=expect)
        table = CodedTable.read(batches, describe(source))
        return cls(table.screened(skip=options.on_bad == "skip"), options)

    @cached_property
    def _sample(self) -> Table:
        return self.table.sample(distinct=True)

    def columns(self, *roles: str) -> list[str]:
        """Return the columns that have one of the roles. The `id` of products.csv is a product's."""
        sample, named = self._sample, self.options.named_columns()
        own = [named.get("time" if role == "period" else role) for role in roles]
        if PurePath(sample.name).name.split(".")[0].lower().removesuffix("s") + "id" in sure_names(*roles):
            own.append("id")
        found = [sample.column(name).name for name in own if name and sample.has(name)]
        return list(dict.fromkeys([*found, *(name for role in roles for name in sure_columns(sample, role))]))

    def is_dated(self, keys: list[str], features: Sequence[str]) -> bool:
        """Say whether the rows hold for some days only. A list of products may have their launch dates."""
        if not self.columns("period", "start", "end"):
            return False
        may_be_list = self.columns("category", *COSTS) if "item" in keys else keys
        has_spells = self.columns("end") or self.table.rows.has("week")
        has_features = any(map(self.table.rows.has, features))
        if self.columns("promotion") or not may_be_list or (has_spells and has_features):
            return True
        return pl.DataFrame({key: self.table.ids(self.columns(key)[0]) for key in keys}).is_duplicated().any()

    def describes_periods(self, export: "_JoinTable", features: Sequence[str]) -> bool:
        """Say whether a dated table has no promotions, but figures that the export lacks or no items."""
        if self.columns("promotion", "start", "end", "category") or not export.columns("period"):
            return False
        has_figures = any(self.columns(*roles) and not export.columns(*roles) for roles in _FIGURES)
        return not self.columns("item") or (has_figures and not any(map(self.table.rows.has, features)))

    def matched(self, key: str, ids: pl.Series) -> pl.Series:
        """Return each row's position among the `ids`, or null, by whichever column has most of them."""
        found = [
            _positions(self.table.entries(name, among=ids), ids).gather(self.table.codes(name))
            for name in self.columns(key)
        ]
        return max(found, key=lambda codes: codes.drop_nulls().n_unique()).alias(key)

    def added_to(self, export: "_JoinTable", keys: list[str], named: list[str]) -> "_JoinTable":
        """Return the export with this table's columns. A row that has no match gets empty cells."""
        rows, table = self.table.rows, export.table
        if not all(self.columns(key) and export.columns(key) for key in keys):
            raise DataError(
                f"{rows.name} shares no item, basket, store or customer with {table.name}. "
                f"{rows.list_columns()} Give the column to join by one of those names in both."
            )
        columns = self._new_columns(export, keys, named)
        if not columns:
            logger.warning(
                "%s adds nothing to %s. %s Name one with --feature or its flag, or drop --join.",
                *[rows.name, table.name, rows.list_columns()],
            )
            return export
        codes = self._matching_rows(export, keys, pl.DataFrame(columns)).fill_null(len(rows))
        for cells in self.table.unreadable():  # the rest of such a row is still of use
            row = first(cells.is_not_null())
            logger.warning(
                "%s: '%s' is '%s', which cannot be read. Took %s for empty.",
                *[rows.place(row), cells.name, cells[row], counted(cells.count(), "such cell")],
            )
        for name in set(self.columns("category")) & set(columns):
            rows.warn_of_misspellings(self.table.ids(name))
        logger.info("%s: joined %s by %s.", rows.name, listed(list(columns)), " and ".join(keys))
        frame = table.rows.frame.with_columns(codes.alias(name) for name in columns)
        found = dict.fromkeys([*table.rows.columns_found, *rows.columns_found])  # which a flag may name
        wider = replace(table.rows, frame=frame, columns_found=list(found))
        entries = {name: cells.extend_constant(None, 1) for name, cells in columns.items()}
        return replace(export, table=CodedTable(wider, table.dictionaries | entries))

    def _new_columns(self, export: "_JoinTable", keys: list[str], named: list[str]) -> dict[str, pl.Series]:
        """Return the columns that the export can use and lacks, by the names that they are to have there."""
        table = self.table
        lacking = [
            roles for key in keys for roles in _ROLES_BY_KEY.get(key, ()) if not export.columns(*roles)
        ]
        names = [name for roles in [*lacking, ["promotion"]] for name in self.columns(*roles)]
        names += [table.codes(name).name for name in named if table.rows.has(name)]
        if "basket" in keys and not export.columns("type"):  # for the resolver to warn of
            names += possible_columns(self._sample, "type", self.columns("basket"))
        columns = {name: self._cells(name) for name in names}
        if "item" in keys and self._item_names() and not export._item_names():
            columns["name"] = table.cells(self._item_names()[0])
        return {name: cells for name, cells in columns.items() if not export.table.rows.has(name)}

    def _item_names(self) -> list[str]:
        return [name for name in self.columns("item name") if name != self.columns("item")[0]]

    def _cells(self, name: str) -> pl.Series:
        """Return a column. Those with a role are parsed here, where a bad cell has its own place."""
        if name in self.columns("category", "type", "store"):
            return self.table.ids(name).cast(pl.String)
        if name in self.columns(*_MONEY, *COSTS, "footfall"):
            return self.table.numbers(name)
        if name in self.columns("time") and name not in self.columns("clock"):
            return self.table.parse(name, lambda cells, name: cells.times(name, local=True))
        return self.table.cells(name)

    def _matching_rows(self, export: "_JoinTable", keys: list[str], values: pl.DataFrame) -> pl.Series:
        """Return this table's row for each of the export's, or null. Rows that are alike count as one."""
        theirs, ours = map(pl.DataFrame, zip(*(self._key_codes(export, key) for key in keys), strict=True))
        ours = ours.with_columns(values=values.to_struct()).with_row_index("row")
        key_names = " and ".join(keys)
        cause = f"an earlier row has the same {key_names} with other values, so sales would count twice"
        is_in_export = ours.select(pl.all_horizontal(pl.col(keys).is_not_null())).to_series()
        is_new = is_in_export & ours.select(*keys, "values").to_struct().is_first_distinct()
        doubles = is_new & ~ours.select(keys).to_struct().is_first_distinct()
        with RowScreen(self.options) as screen:
            screen.check(self.table.rows, doubles, cause, f"Keep one row for each {key_names}")

        ours = ours.filter(is_new & ~doubles).drop("values")
        found = theirs.join(ours, on=keys, how="left", maintain_order="left")["row"]
        unmatched = found.is_null() & theirs.to_series().is_not_null()
        if unmatched.sum() > _UNMATCHED * len(found):
            lacked = [export.table.ids(export.columns(key)[0])[first(unmatched)] for key in keys]
            own = self.table.ids(self.columns(keys[0])[0]).cast(pl.String).fill_null("")
            row = own.index_of(nearest_id(lacked[0] or "", own.filter(~is_in_export).unique().sort())) or 0
            _warn_or_raise(
                f"{self.table.name} has no {key_names} for {unmatched.sum():,} of the "
                f"{counted(len(found), 'row')} of {export.table.name}. It lacks {listed(lacked)}, "
                f"and has '{own[row]}' in {self.table.rows.place(row)}. Spell the ids alike, or add the "
                "missing rows.",
                is_fatal=found.is_null().all(),
            )
        return found

    def _key_codes(self, export: "_JoinTable", key: str) -> tuple[pl.Series, pl.Series]:
        """Return a key of the export's rows and of these, as numbers that can be compared."""
        if key == "period":
            ours, theirs = (read_periods(side.table, side.columns(key)[0]).days() for side in (self, export))
            return theirs.alias(key), ours.alias(key)
        pairs = []
        for name in export.columns(key):
            entries = export.table.entries(name)
            ids = entries.drop_nulls().unique()
            theirs = _positions(entries, ids).gather(export.table.codes(name)).alias(key)
            pairs.append((theirs, self.matched(key, ids)))
        return max(pairs, key=lambda pair: pair[0].is_in(pair[1].implode()).sum())

    def spans(
        self, export: CodedTable, lines: pl.DataFrame, items: pl.Series, stores: pl.Series
    ) -> pl.DataFrame:
        """Return each promotion's `row`, `item`, `store` (null for all), `day` and `last_day`."""
        table = self.table
        if not self.columns("item") and len(items) > 1:
            table.rows.column("item")
        columns = {role: name for role in ("period", "start", "end") for name in self.columns(role)[:1]}
        spans = promotion_days(table, columns, export, lines).with_row_index("row")
        item = self.matched("item", items) if self.columns("item") else pl.lit(0, pl.Int64)
        spans = spans.with_columns(item=item, store=pl.lit(None, pl.Int64))
        matches = spans["item"].is_not_null()
        for name in self.columns("store")[:1]:
            if any(stores):  # an export with none has one, whose id is empty
                spans = spans.with_columns(self.matched("store", stores))
                for_all = table.parse(name, lambda cells, name: cells.ids(name).str.to_lowercase() == "all")
                matches &= spans["store"].is_not_null() | for_all.fill_null(True)
            elif table.ids(name).drop_nulls().n_unique() > 1:
                logger.warning("%s has no stores, so any store's row of %s counts.", export.name, table.name)

        with RowScreen(self.options) as screen:
            bad = screen.check_cells(table.rows, table.unreadable())
            if "period" in columns and not {"start", "end"} <= columns.keys():
                undated = spans["day"].is_null() & ~bad
                bad |= screen.check(table.rows, undated, f"'{columns['period']}' is empty")
            bad |= screen.check(table.rows, spans["last_day"] < spans["day"], *END_BEFORE_START)
        if "end" in columns:
            bad |= Outliers(table.rows, self.options).of_spans(spans, table.cells(columns["end"]))
        matches &= ~bad

        first_day, last_day = day_range(lines)
        spans = spans.with_columns(pl.col("day").fill_null(first_day), pl.col("last_day").fill_null(last_day))
        is_then = (spans["day"] <= last_day) & (spans["last_day"] >= first_day)
        spans = spans.filter(matches & is_then)
        # A chain's table may well have many more items than an export of one category.
        if 2 * len(spans) < max(is_then.sum(), 1) and 2 * spans["item"].n_unique() < len(items):
            _warn_or_raise(
                f"{table.name}: {len(spans):,} of its {counted(len(table), 'row')} are for the items, stores "
                f"and days of {export.name}, and {is_then.sum():,} for its days. Write the dates alike, and "
                f"the items as in {listed(items[:2])}.",
                is_fatal=spans.is_empty(),
            )
        return spans


def _warn_or_raise(message: str, *, is_fatal: bool) -> None:
    if is_fatal:
        raise DataError(message)
    logger.warning("%s", message)


def _positions(ids: pl.Series, known: pl.Series) -> pl.Series:
    """Return each id's position among the known ones, or null.

    A known id that never occurs as it is spelled may do so in another case, or with other leading zeros.
    """
    loose = pl.col("id").str.to_lowercase().str.replace(r"^0+(.)", "$1").alias("loose")
    exact = known.to_frame("id").with_row_index("position")
    spare = exact.filter(~known.is_in(ids.implode()), loose.is_unique()).select(loose, guess="position")
    found = ids.to_frame("id").with_columns(loose).join(exact, "id", "left", maintain_order="left")
    found = found.join(spare, "loose", "left", maintain_order="left")
    return found["position"].fill_null(found["guess"]).cast(pl.Int64)


@dataclass(frozen=True)
class Joined:
    """The features that were asked for, and the tables of promotions."""

    own_features: list[str]  # those that are columns of the export, or of a table that was added to it
    names: list[str]  # of all the features
    named: list[str]  # the columns that any flag names
    promotions: list[_JoinTable]

    @property
    def columns(self) -> list[str]:
        """The export's columns that `features` reads."""
        return [*self.own_features, *(name for side in self.promotions for name in side.columns("period"))]

    def features(
        self, table: CodedTable, lines: pl.DataFrame, items: pl.Series, stores: pl.Series
    ) -> list[Feature]:
        """Return all features. `lines` has each of the table's rows: `item`, `store`, `time` and `day`."""
        own = [
            Feature.of(name, around_sales(lines, own_values(table, name)), lines, len(stores))
            for name in self.own_features
        ]
        return [*own, *self.promotion_features(table, lines, items, stores)]

    def promotion_features(
        self, table: CodedTable, lines: pl.DataFrame, items: pl.Series, stores: pl.Series
    ) -> list[Feature]:
        """Return the features that the tables of promotions give. A table with no values gives a flag."""
        tables = [side.table.rows for side in self.promotions]
        wanted = [name for name in self.names if name not in self.own_features]
        flags = [name for name in wanted if not any(rows.has(name) for rows in tables)]
        parts: dict[str, list[pl.DataFrame]] = {}
        for side, rows in zip(self.promotions, tables, strict=True):
            values = {name: read_values(side.table, name) for name in wanted if rows.has(name)}
            if not values and not side.columns("promotion"):
                # Beside a column of values, any name but a promotion's is likelier to be its misspelling.
                is_bare = len(side.columns(*_KEYS)) == rows.frame.width
                fitting = flags if is_bare else columns_called(flags, sure_names("promotion"))
                name = max(fitting or [_DEFAULT_FLAG], key=lambda name: name.lower() in rows.name.lower())
                logger.info("%s: an offer that it lists has 1 for '%s'.", rows.name, name)
                values = {name: pl.ones(len(rows), eager=True)}
            self.warn_of_unused(rows.name, side.columns("promotion"))
            spans = side.spans(table, lines, items, stores)
            for name, column in values.items():
                parts.setdefault(name, []).append(spans.with_columns(value=column.gather(spans["row"])))
        if missing := [name for name in wanted if name not in parts]:
            found = [
                f"{rows.name} has no column '{missing[0]}'. {rows.list_columns()}"
                for rows in [table.rows, *tables]
            ]
            raise DataError(f"{' '.join(found)} Correct --feature, or add a table that has it with --join.")
        return [
            Feature.of(name, pl.concat(spans, how="vertical_relaxed"), lines, len(stores))
            for name, spans in parts.items()
        ]

    def warn_of_unused(self, table_name: str, promotions: list[str]) -> None:
        """Warn of those among a table's columns of promotions that no flag names."""
        if unused := [name for name in promotions if name_key(name) not in map(name_key, self.named)]:
            logger.warning(
                "%s: the log lacks %s, so the price will get the credit for such promotions. Add %s.",
                *[table_name, listed(unused), " ".join(f"--feature {shlex.quote(name)}" for name in unused)],
            )
