"""What long and wide tables share: the columns of a case, and the step from offers to observations.

A case is one choice situation. Both layouts become a frame with a row for each offer, which `to_log` takes:

- `case`, a number that orders the cases, and `type`;
- `item`, an Enum in natural order, which is null for the outside option ("none of these");
- `chosen`, or in a ranking `rank`;
- a `feature_column` for each feature;
- where the table has them, `weight` (that of choosing this offer), `time` and `sampling_offset`.
"""

import itertools
import logging
import math
import shlex
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs.bad_rows import RowScreen
from mmnl_cli.logs.layouts import feature_flags
from mmnl_cli.logs.row_filter import RowFilter
from mmnl_cli.messages import counted, listed, report_progress
from mmnl_cli.options import Names, between
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import (
    OFFSET,
    ONE_TYPE,
    ColumnFinder,
    ExportOptions,
    export_batches,
    feature_column,
    log_summary,
    report_one_type,
)
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import sure_names
from mmnl_cli.tables.scalar_cells import (
    is_among,
    is_missing,
    is_text,
    natural_order,
    parse_levels,
    warn_of_lookalikes,
)
from mmnl_cli.tables.sources import TableInput, describe
from mmnl_cli.tables.table import Table
from mmnl_cli.tables.time_cells import looks_like_times

logger = logging.getLogger(__name__)

PIECE_OFFERS = 500_000  # in each frame of the log

_MISTAKEN_SHARE = 0.1  # of the cases
_ORDINAL = r"(?i)^\s*(\d+)(?:st|nd|rd|th)(?: choice| place)?\s*$"  # as forms label the columns of a grid


@dataclass(frozen=True, kw_only=True)
class CaseOptions(ExportOptions):
    """The options of long and wide tables. In a wide one, a column of the offers is a pattern."""

    available_col: str | None = None
    weight_col: str | None = None
    rank_col: str | None = None
    offset_col: str | None = None
    no_purchase_id: str | None = None  # the item that stands for the outside option
    features: Names = ()
    fill: Annotated[float, between(-math.inf)] | None = None  # a feature's value where an item has none


class CaseReader(RowScreen):
    """Reads the columns that long and wide tables share, and marks the `bad` rows by their first fault.

    Args:
        table: The export.
        columns: The finder of its columns.
        features: The names that its features have in the log.
        options: The options that say what to do with a bad row.
    """

    def __init__(
        self, table: CodedTable, columns: ColumnFinder, features: Sequence[str], options: CaseOptions
    ) -> None:
        super().__init__(options)
        self.table = table
        self.columns = columns
        self.features = features
        self.rows = table.rows.with_frame(table.rows.files.to_frame())  # only to name rows by
        self.bad = pl.repeat(False, len(table), eager=True)

    def mark(self, fault: pl.Series, cause: str, fix: str = "Correct it") -> None:
        """Refuse or mark the rows with this fault."""
        self.bad |= self.check(self.rows, fault & ~self.bad, cause, fix)

    def mark_unreadable(self, feature_cols: Iterable[str]) -> None:
        """Mark the rows whose cells were skipped. A feature's are gaps, which matter only in an offer."""
        keys = set(map(name_key, feature_cols))
        unreadable = [cells for cells in self.table.unreadable() if name_key(cells.name) not in keys]
        self.bad |= self.check_cells(self.rows, unreadable)

    def carried_column(self, name: str) -> str | None:
        """Find the column that becomes the log's `weight`, `time` or `sampling_offset`, if any.

        There is none if a feature has taken that name. If the table's columns are spelled out, only a flag or
        that very name adds one, since scripts that read the log would not expect it.
        """
        columns = self.columns
        role = name.removeprefix("sampling_")
        named = columns.named.get(role)
        if name_key(name) in map(name_key, self.features):
            if named:
                raise UsageError(
                    f"The log would have two columns named '{name}'. Drop --{role}-col or the feature."
                )
            return None
        if named is None and (name == OFFSET or (name == "time" and columns.has_required_names)):
            return name if columns.sample.has(name) else None
        return columns.optional(role, assume=not columns.has_required_names)

    def types(self) -> pl.Series:
        """Return each row's type. With no type column, all rows are one type."""
        if name := self.columns.optional("type"):
            return self.table.ids(name)
        report_one_type()
        return pl.repeat(ONE_TYPE, len(self.table), dtype=pl.Categorical, eager=True)

    def weights(self, name: str) -> pl.Series:
        """Return the column as numbers of 0 or more, with null for a gap."""
        weights = self.table.numbers(name)
        self.mark(weights < 0, f"'{name}' is negative", "Write a weight of 0 or more")
        return weights.alias("weight")

    def times(self, cases: pl.Series | None = None) -> pl.Series | None:
        """Return the time of each row's case, if the table has it. Without `cases`, each row is a case.

        A column that merely has the usual name is ignored if it describes the offers, as a travel time does.
        """
        name = self.carried_column("time")
        is_named = "time" in self.columns.named
        if not name or not (is_named or looks_like_times(self.table.dictionary(name).column(name))):
            return None
        if cases is not None:
            differs = differs_within(self.table.cells(name), cases)
            if in_many_cases(differs, cases) and not is_named:
                return None
            fix = "For a value of the offer, use --feature. Else correct it"
            self.mark(differs, f"'{name}' differs within the case", fix)
        return self.table.parse(name, Table.times).alias("time")

    def ranks(self, name: str) -> pl.Series:
        """Parse ranks such as 2 or 2nd, of which the lowest is best. 0 or a gap is unranked, and so last."""
        ranks = self.table.parse(name, _ordinals)
        fix = "Rank the best as 1, and write 0 or nothing for an item that is not ranked"
        self.mark(ranks < 0, f"'{name}' is negative", fix)
        return ranks.fill_null(0).replace(0, math.inf)


def _ordinals(cells: Table, name: str) -> pl.Series:
    column = cells.column(name)
    if is_text(column):
        cells = cells.with_frame(column.str.replace(_ORDINAL, "$1").to_frame())
    return cells.numbers(name, allow_missing=True)


def read_cases(
    sources: list[TableInput],
    options: CaseOptions,
    names: Sequence[str],
    roles: Sequence[str],
    *,
    only: bool,
) -> CodedTable:
    """Read the rows that `--where` keeps. The arguments are those of `export_batches`."""
    row_filter = RowFilter(options.where)
    named = options.named_columns()
    names = [*named.values(), *names, *row_filter.columns]
    roles = [role for role in ("type", "time", *roles) if role not in named]
    batches = export_batches(sources, options, names, roles, only=only)
    table = CodedTable.read(row_filter.apply(batches, describe(sources)), describe(sources), names)
    return table.screened(skip=options.on_bad == "skip")


def differs_within(values: pl.Series, cases: pl.Series) -> pl.Series:
    """Mark the values that differ from the first of their case."""
    frame = pl.DataFrame({"value": values, "case": cases})
    return frame.select(pl.col("value").ne_missing(pl.col("value").first().over("case"))).to_series()


def in_many_cases(marks: pl.Series, cases: pl.Series) -> bool:
    """Say whether more cases have a marked row than mistakes would explain."""
    return cases.filter(marks).n_unique() > _MISTAKEN_SHARE * cases.n_unique()


def distinct_ids(ids: pl.Series) -> pl.Series:
    """Return the distinct ids of a categorical as text, in natural order."""
    return natural_order(ids.unique().cast(pl.String))


def read_feature(
    table: CodedTable, name: str, columns: Sequence[str], fill: float | None = None
) -> list[pl.Series]:
    """Read the columns of the feature `name`, all as floats or all as levels. A gap is `fill`, or null.

    If half of the distinct values are numbers, the others are taken for mistakes, and are never filled in.
    """

    def filled_numbers(cells: Table, column: str) -> pl.Series:
        values = cells.numbers(column, allow_missing=True)
        return values if fill is None else values.set(is_missing(cells.column(column)), fill)

    def levels(cells: Table, column: str) -> pl.Series:
        values = parse_levels(cells.ids(column))
        return (values if fill is None else values.fill_null(f"{fill:g}")).cast(pl.Categorical)

    numbers = []
    words = 0
    for column in columns:
        dictionary = table.dictionary(column)
        cells = dictionary.column(column)
        is_number = dictionary.as_numbers(cells).is_not_null()
        numbers.append(cells.filter(is_number))
        words += int((~is_missing(cells.filter(~is_number).unique())).sum())
    if not words or words <= sum(cells.n_unique() for cells in numbers):
        return [table.parse(column, filled_numbers) for column in columns]
    values = [table.parse(column, levels) for column in columns]
    logger.info("'%s' is text, with the levels %s.", name, listed(distinct_ids(pl.concat(values))))
    return values


# The outside option, which a survey lists as though it were an item


def is_no_purchase_word(word: str) -> bool:
    """Say whether the word is a usual name for the outside option."""
    return name_key(word).strip("().") in sure_names("no purchase")


def find_outside_option(
    ids: pl.Series, named: str | None, has_no_features: Callable[[str], bool], table_name: str
) -> list[str]:
    """Return those of the distinct `ids` that mean no purchase.

    They are the id that the user `named`, in any case. If none was named, it is an id that both reads as
    "none" and `has_no_features` where the items have some. A name alone only earns a warning.
    """
    if named is not None:
        return [named] if named in ids else ids.filter(is_among(ids, [named])).to_list()
    found = []
    for candidate in filter(is_no_purchase_word, ids):
        if has_no_features(candidate):
            logger.info("'%s' has no features, and is taken for no purchase.", candidate)
            found.append(candidate)
        else:
            logger.warning(
                "%s: '%s' counts as an item. If it means no purchase, add --no-purchase-id '%s'.",
                *[table_name, candidate, candidate],
            )
    return found


def warn_of_absent_id(named: str, table_name: str) -> None:
    """Warn that the id which the user gave for no purchase had no effect."""
    logger.warning("%s never has the --no-purchase-id '%s'. Check its spelling.", table_name, named)


# From offers to the log


def case_ranges(offers: Integers, choices: Integers) -> Iterator[tuple[int, int]]:
    """Yield the start and stop of ranges of cases, given how many offers and choices each case has."""
    pieces = np.cumsum(offers * np.maximum(choices, 1)) // PIECE_OFFERS
    starts = np.flatnonzero(np.diff(pieces, prepend=-1)).tolist()
    return itertools.pairwise([*starts, len(pieces)])


def to_log(
    pieces: Iterable[pl.DataFrame], name: str, features: Sequence[str], *, offset_is_list: bool
) -> Iterator[pl.DataFrame]:
    """Yield the log in frames, and report its summary after the last.

    Args:
        pieces: Offers, as the module describes them. Each piece has all the offers of its cases.
        name: The table's name, for messages.
        features: The features' names in the log.
        offset_is_list: Whether each offer has its own sampling offset, rather than each observation.
    """
    own_names = {feature_column(index): feature for index, feature in enumerate(features)}
    counts: Counter[str] = Counter()
    types = pl.Series(dtype=pl.Categorical)
    items = pl.Series(dtype=pl.String)
    for piece in pieces:
        offers = piece.sort("case", "item")
        counts["cases"] += offers["case"].n_unique()
        if "rank" in offers.columns:
            ranks = offers.group_by("case").agg(pl.col("rank").n_unique())["rank"]
            counts["unranked"] += int((ranks == 1).sum())
            offers = _exploded_rankings(offers)
        if offers.is_empty():
            continue
        log = _observations(offers, list(own_names), offset_is_list)
        counts["observations"] += len(log)
        counts["no purchase"] += log["choice"].null_count()
        counts["several"] += int((log["case"].unique_counts() > 1).sum())
        types = pl.concat([types, offers["type"].unique()]).unique()
        items = pl.concat([items, offers["item"].drop_nulls().unique().cast(pl.String)]).unique()
        report_progress(f"Wrote {counted(counts['observations'], 'observation')}")
        yield log.drop("case").rename(own_names)

    if not counts["observations"]:
        raise DataError(f"{name} has no usable row. Check the columns that were named.")
    warn_of_lookalikes(items.sort(), "item", name)
    if unranked := counts["unranked"]:
        logger.warning("Left out %s in which nothing is ranked above another.", counted(unranked, "case"))
    summary = (
        f"{counted(counts['observations'], 'observation')} from {counted(counts['cases'], 'case')}: "
        f"{counts['several']:,} with several choices, {counts['no purchase']:,} with no purchase. "
        f"{counted(len(types), 'type')}, {counted(len(items), 'item')}."
    )
    if features:
        summary += f" To use the attributes, give `fit` {shlex.join(feature_flags(features))}"
    log_summary(summary)


def _exploded_rankings(offers: pl.DataFrame) -> pl.DataFrame:
    """Turn offers with a `rank` into offers with `chosen`, in a new `case` for each step of a ranking.

    This is the exploded logit, whose likelihood is that of Plackett and Luce. A step chooses the items of one
    rank from those of that rank or worse, which is Breslow's rule for ties. The worst rank is no step, as it
    beats nothing. Nor is a rank below the outside option's: such a choice is among the items alone, and a log
    with no purchase in it cannot say that.
    """
    rank = pl.col("rank")
    outside_rank = rank.filter(pl.col("item").is_null()).min().over("case").fill_null(float("inf"))
    is_step = (rank < rank.max().over("case")) & (rank <= outside_rank)
    steps = offers.filter(is_step).select("case", step="rank").unique().sort("case", "step")
    left = steps.with_row_index("new case").join(offers, on="case", maintain_order="left_right")
    return left.filter(rank >= pl.col("step")).with_columns(case="new case", chosen=rank == pl.col("step"))


def _observations(offers: pl.DataFrame, features: list[str], offset_is_list: bool) -> pl.DataFrame:
    """Return a row for each chosen offer, and for each case that has none. The offers are in order."""
    details = [name for name in ("weight", "time", OFFSET) if name in offers.columns]
    lists = features
    if offset_is_list:
        # Only differences of utility matter, and a log keeps that of the outside option at 0.
        outside_offset = pl.col(OFFSET).filter(pl.col("item").is_null()).first().over("case")
        offers = offers.with_columns(pl.col(OFFSET) - outside_offset.fill_null(0))
        lists = [OFFSET, *features]

    categories = pl.selectors.by_dtype(pl.Categorical) | pl.selectors.enum()
    offers = offers.with_columns(categories.cast(pl.String))
    of_case = [name for name in ("type", *details) if name not in lists]
    assortments = (
        offers.drop_nulls("item")
        .group_by("case", maintain_order=True)
        .agg(pl.first(*of_case), pl.col("item").alias("assortment"), *lists)
    )
    choices = offers.filter("chosen").select("case", pl.col("^weight$"), choice="item")
    log = assortments.join(choices, on="case", how="left", suffix=" of choice", maintain_order="left_right")
    if "weight" in details:
        log = log.with_columns(weight=pl.coalesce("weight of choice", "weight"))
    return log.select("case", "type", "choice", "assortment", *details, *features)
