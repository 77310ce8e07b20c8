"""What each `--feature` is: a number, its logarithm, a yes or no, or one of several levels.

A fit must know its features before it reads the log. The first rows settle that for numbers. A column with
words takes a reading of its own, so that its levels depend on neither the order of the rows nor the batches.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.log_tables import LogTable, read_log_tables
from mmnl_cli.logs.options import ReaderOptions
from mmnl_cli.logs.row_filter import RowFilter
from mmnl_cli.logs.validation.batch import read_batch
from mmnl_cli.logs.validation.parallel_lists import feature_lists
from mmnl_cli.logs.vocabulary import Vocabulary
from mmnl_cli.messages import listed, quietly, report_progress
from mmnl_cli.model.features import FeatureColumn, as_levels, level_keys, yes_or_no
from mmnl_cli.tables.cells.scalars import is_missing, parse_numbers
from mmnl_cli.tables.sources import TableInput, describe
from mmnl_cli.tables.table import Table

MAX_LEVELS = 50

_FUNCTION = re.compile(r"\s*(?P<function>log|levels)\s*\(\s*(?P<column>.+?)\s*\)\s*", re.IGNORECASE)
_BATCH_OFFERS = 200_000
_MOST_SPELLINGS = 10 * MAX_LEVELS
_TYPOS = 0.01  # the share of other words that a column of yes and no may have, which are then bad rows


def survey_features(
    sources: Sequence[TableInput],
    options: ReaderOptions,
    names: Sequence[str],
    earlier: Sequence[FeatureColumn] = (),
) -> tuple[FeatureColumn, ...]:
    """The column of each name that was given to `--feature`.

    One that is among an `earlier` model's keeps its kind, and its base level if this log has it.
    """
    if not names:
        return ()
    inherited = {column.name: column for column in earlier}
    wanted = [*names, *(match["column"] for match in map(_FUNCTION.fullmatch, names) if match)]
    with quietly():  # the reading proper gives the warnings
        logs = _tables(sources, options, wanted)
        first = next(logs)
        columns = {name: inherited.get(name) or _named(name, first) for name in names}
        tallies = {
            name: _Tally(known_to_be_levels=column.kind == "levels")
            for name, column in columns.items()
            if column.kind == "levels" or (column.kind == "number" and name not in inherited)
        }
        unsettled = list(tallies)
        for log in itertools.chain([first], logs):
            all_cells = _cells_in_use(log, [columns[name].column for name in unsettled])
            for name, cells in zip(unsettled, all_cells, strict=True):
                tallies[name].add(log.table, cells)
            unsettled = [name for name in unsettled if tallies[name].may_have_levels]
            if not unsettled:
                break
            report_progress(f"Finding the levels of {listed(unsettled)}")
    for name, tally in tallies.items():
        columns[name] = _settled(columns[name], tally, describe(sources))
    return tuple(columns.values())


@dataclass
class _Tally:
    """How many offers have each kind of value in one column."""

    known_to_be_levels: bool
    numbers: int = 0
    words: int = 0
    only_zero_and_one: bool = True  # among the numbers
    spellings: Counter[str] = field(default_factory=Counter)  # incomplete beyond _MOST_SPELLINGS

    @property
    def may_have_levels(self) -> bool:
        """Whether the column may have levels, for all that has been seen."""
        return self.known_to_be_levels or self.words > 0 or not self.numbers

    def add(self, table: Table, cells: pl.Series) -> None:
        """Take in the values of more offers."""
        counts = cells.alias("cell").value_counts()
        values = counts["cell"].alias(cells.name)
        numbers = parse_numbers(values, ".", in_doubt=False)[0]
        numbers = numbers.fill_null(parse_numbers(values, ",", in_doubt=False)[0])
        self.numbers += int(counts["count"].filter(numbers.is_not_null()).sum())
        self.only_zero_and_one &= numbers.drop_nulls().is_in([0.0, 1.0]).all()
        if not values.dtype.is_numeric():
            self.words += int(counts["count"].filter(numbers.is_null() & ~is_missing(values)).sum())
        if self.may_have_levels and len(self.spellings) <= _MOST_SPELLINGS:
            levels = counts.with_columns(cell=as_levels(table, values)).drop_nulls()
            for level, count in levels.head(_MOST_SPELLINGS + 1).iter_rows():
                self.spellings[level] += count

    def levels(self) -> pl.DataFrame:
        """Each `level` in its commonest spelling, with its `count`. The commonest comes first."""
        spellings = pl.DataFrame(
            list(self.spellings.items()), {"level": pl.String, "count": pl.Int64}, orient="row"
        )
        by_count = spellings.sort("count", "level", descending=[True, False])
        merged = by_count.group_by(key=level_keys(by_count["level"])).agg(pl.first("level"), pl.sum("count"))
        return merged.sort("count", "key", descending=[True, False])


def _tables(
    sources: Sequence[TableInput], options: ReaderOptions, wanted: Sequence[str]
) -> Iterator[LogTable]:
    row_filter = RowFilter(options.where)
    for log in read_log_tables(sources, options, row_filter, wanted, values=_BATCH_OFFERS):
        if len(log.table):
            yield log
    row_filter.conclude(describe(sources))


def _named(name: str, log: LogTable) -> FeatureColumn:
    """Read a name such as log(price), unless the table has a column that is called just that."""
    match = _FUNCTION.fullmatch(name)
    if not match or log.table.has(name) or name in log.options.feature_cols:
        return FeatureColumn(name, name)
    return FeatureColumn(name, match["column"], "log" if match["function"].lower() == "log" else "levels")


def _cells_in_use(log: LogTable, names: Sequence[str]) -> Iterator[pl.Series]:
    """Yield what each column says of the offers that a fit would use."""
    batch = read_batch(
        log.table, log.options, Vocabulary(), Vocabulary(), features=(), need_choice=True, taken=log.wanted
    )
    for name in names:
        written = feature_lists(log.table, log.options, name, batch.offers)
        yield written.elements_of(batch.offers_in_use)


def _settled(column: FeatureColumn, tally: _Tally, log_name: str) -> FeatureColumn:
    """Give the column the kind and the levels that its values call for."""
    if column.kind != "levels":
        if tally.only_zero_and_one and _is_yes_or_no(tally):
            return replace(column, kind="flag")
        if tally.words <= tally.numbers:  # the words are then bad rows
            return column

    levels = tally.levels()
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
    spelled = {key: earlier.get(key, level) for key, level in levels.select("key", "level").iter_rows()}
    base = next(key for key in [*list(earlier)[:1], *spelled] if key in spelled)
    others = [spelled[key] for key in sorted(spelled) if key != base]
    return replace(column, kind="levels", levels=(spelled[base], *others))


def _is_yes_or_no(tally: _Tally) -> bool:
    if not tally.words:
        return True
    levels = tally.levels()
    meanings = yes_or_no(levels["level"])
    others = int(levels["count"].filter(meanings.is_null()).sum())
    return meanings.drop_nulls().n_unique() == 2 and others <= _TYPOS * (tally.words + tally.numbers)
