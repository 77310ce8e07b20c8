"""Detecting what each `--feature` is: a number, its logarithm, a yes or no, or one of several levels.

A fit must know its features before it reads the log. For numbers, the first rows show enough. A column with
words takes a reading of its own, so that its levels depend on neither the order of the rows nor the batches.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.log_columns import ReaderOptions
from mmnl_cli.logs.log_parser import LogParser, ParallelLists
from mmnl_cli.logs.log_reader import LogTable, read_log_tables
from mmnl_cli.logs.row_filter import RowFilter
from mmnl_cli.messages import listed, quietly, report_progress
from mmnl_cli.model.attribute_cells import level_keys
from mmnl_cli.model.features import FeatureColumn, as_levels, yes_or_no
from mmnl_cli.tables.scalar_cells import is_missing, parse_numbers
from mmnl_cli.tables.sources import TableInput, describe
from mmnl_cli.tables.table import Table

MAX_LEVELS = 50

_FUNCTION = re.compile(r"\s*(?P<function>log|levels)\s*\(\s*(?P<column>.+?)\s*\)\s*", re.IGNORECASE)
_BATCH_OFFERS = 200_000
_MAX_LABELS = 10 * MAX_LEVELS
_TYPOS = 0.01  # the share of other words that a column of yes and no may have, which are then bad rows


def detect_features(
    sources: Sequence[TableInput],
    options: ReaderOptions,
    names: Sequence[str],
    earlier: Sequence[FeatureColumn] = (),
) -> tuple[FeatureColumn, ...]:
    """Return the column, with its kind and levels, of each name that was given to `--feature`.

    One that is among an `earlier` model's keeps its kind, and its base level if this log has it.
    """
    if not names:
        return ()
    inherited = {column.name: column for column in earlier}
    wanted = [*names, *(match["column"] for match in map(_FUNCTION.fullmatch, names) if match)]
    with quietly():  # the reading proper gives the warnings
        batches = _tables(sources, options, wanted)
        first = next(batches)
        columns = {name: inherited.get(name) or _parse_name(name, first) for name in names}
        counts = {
            name: _ValueCounts(declared_levels=column.kind == "levels")
            for name, column in columns.items()
            if column.kind == "levels" or (column.kind == "number" and name not in inherited)
        }
        undecided = list(counts)
        for batch in itertools.chain([first], batches):
            all_cells = _cells_in_use(batch, [columns[name].column for name in undecided])
            for name, cells in zip(undecided, all_cells, strict=True):
                counts[name].add(batch.table, cells)
            undecided = [name for name in undecided if counts[name].may_have_levels]
            if not undecided:
                break
            report_progress(f"Finding the levels of {listed(undecided)}")
    for name in counts:
        columns[name] = _with_kind(columns[name], counts[name], describe(sources))
    return tuple(columns.values())


@dataclass
class _ValueCounts:
    """How many offers have each kind of value in one column."""

    declared_levels: bool
    numbers: int = 0
    words: int = 0
    only_zero_and_one: bool = True  # among the numbers
    labels: Counter[str] = field(default_factory=Counter)  # of levels, as written; up to _MAX_LABELS

    @property
    def may_have_levels(self) -> bool:
        """Whether the column may have levels, for all that has been seen."""
        return self.declared_levels or self.words > 0 or not self.numbers

    def add(self, table: Table, cells: pl.Series) -> None:
        """Take in the values of more offers."""
        counts = cells.alias("cell").value_counts()
        values = counts["cell"].alias(cells.name)
        numbers = parse_numbers(values, ".")[0]
        numbers = numbers.fill_null(parse_numbers(values, ",")[0])
        self.numbers += int(counts["count"].filter(numbers.is_not_null()).sum())
        self.only_zero_and_one &= numbers.drop_nulls().is_in([0.0, 1.0]).all()
        if not values.dtype.is_numeric():
            self.words += int(counts["count"].filter(numbers.is_null() & ~is_missing(values)).sum())
        if self.may_have_levels and len(self.labels) <= _MAX_LABELS:
            levels = counts.with_columns(cell=as_levels(table, values)).drop_nulls()
            for level, count in levels.head(_MAX_LABELS + 1).iter_rows():
                self.labels[level] += count

    def levels(self) -> pl.DataFrame:
        """Each `level` as it is most often written, with its `count`. The commonest comes first."""
        labels = pl.DataFrame(
            list(self.labels.items()), {"level": pl.String, "count": pl.Int64}, orient="row"
        )
        by_count = labels.sort("count", "level", descending=[True, False])
        merged = by_count.group_by(key=level_keys(by_count["level"])).agg(pl.first("level"), pl.sum("count"))
        return merged.sort("count", "key", descending=[True, False])


def _tables(
    sources: Sequence[TableInput], options: ReaderOptions, features: Sequence[str]
) -> Iterator[LogTable]:
    row_filter = RowFilter(options.where)
    yield from read_log_tables(sources, options, row_filter, features, batch_offers=_BATCH_OFFERS)
    row_filter.conclude(describe(sources))


def _parse_name(name: str, batch: LogTable) -> FeatureColumn:
    """Read a name such as log(price), unless the table has a column that is called just that."""
    match = _FUNCTION.fullmatch(name)
    if not match or batch.table.has(batch.columns.feature_cols[name]):
        return FeatureColumn(name, name)
    return FeatureColumn(name, match["column"], "log" if match["function"].lower() == "log" else "levels")


def _cells_in_use(batch: LogTable, names: Sequence[str]) -> Iterator[pl.Series]:
    """Yield what each column says of the offers that a fit would use."""
    rows = LogParser(batch.columns).parse(batch.table, batch.columns)
    for name in names:
        lists = ParallelLists.of_feature(batch.columns, name, rows.offers)
        yield lists.cells_of(rows.offers_in_use)


def _with_kind(column: FeatureColumn, counts: _ValueCounts, log_name: str) -> FeatureColumn:
    """Give the column the kind and the levels that its values call for."""
    if column.kind != "levels":
        if counts.only_zero_and_one and _is_yes_or_no(counts):
            return replace(column, kind="flag")
        if counts.words <= counts.numbers:  # the words are then bad rows
            return column

    levels = counts.levels()
    place = f"{log_name}, column '{column.column}'"
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"{place}: a feature can have {MAX_LEVELS} levels, and this one has more, such as "
            f"{listed(levels['level'].head(3))}. Merge the rare ones, or drop --feature {column.name}."
        )
    if len(levels) < 2:
        raise DataError(
            f"{place}: this feature has fewer than two levels, so it cannot explain a choice. Give every "
            f"offer its level by name, or drop --feature {column.name}."
        )
    earlier = dict(zip(level_keys(pl.Series(column.levels, dtype=pl.String)), column.levels, strict=True))
    label_of = {key: earlier.get(key, level) for key, level in levels.select("key", "level").iter_rows()}
    base = next(key for key in [*list(earlier)[:1], *label_of] if key in label_of)
    others = [label_of[key] for key in sorted(label_of) if key != base]
    return replace(column, kind="levels", levels=(label_of[base], *others))


def _is_yes_or_no(counts: _ValueCounts) -> bool:
    if not counts.words:
        return True
    levels = counts.levels()
    meanings = yes_or_no(levels["level"])
    others = int(levels["count"].filter(meanings.is_null()).sum())
    return meanings.drop_nulls().n_unique() == 2 and others <= _TYPOS * (counts.words + counts.numbers)
