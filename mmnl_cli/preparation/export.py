"""What all layouts share: reading an export, finding its columns, and naming its features."""

import itertools
import logging
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Annotated, ClassVar, Literal

from mmnl_cli.errors import UsageError
from mmnl_cli.logs.log_columns import NOTIONAL_COLUMN
from mmnl_cli.messages import counted, report_progress
from mmnl_cli.options import Names, as_names
from mmnl_cli.report.blocks import Report, Text
from mmnl_cli.report.text import log_report
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.reading import read_batches
from mmnl_cli.tables.roles import columns_called, find_column, usual_names
from mmnl_cli.tables.sources import TableInput, as_list
from mmnl_cli.tables.table import MainTableOptions, Table, TableOptions
from mmnl_cli.tables.vendors import vendor_headers

logger = logging.getLogger(__name__)

ONE_TYPE = "all"  # the type of every row of an export that has no types
OFFSET = "sampling_offset"
# The columns that a log of till lines or sales may have after its lists of offers, in their order.
SAMPLE_COLUMNS = (OFFSET, "earlier_visits", "total_visits")
TRAILING_COLUMNS = (
    "time",
    "category",
    *SAMPLE_COLUMNS,
    "store",
    "units",
    "weight",
    "period_days",
    NOTIONAL_COLUMN,
)
BATCH_VALUES = 1_000_000

_GROUPINGS = ("type", "store", "basket", "case", "category", "time")  # the stores may well be the types too
_REFINEMENTS = ("cost", "discount", "variant")  # their flags say nothing of the log's other columns


@dataclass(frozen=True, kw_only=True)
class ExportOptions(MainTableOptions):
    """The options of all layouts. A column that is left at its default is found by its usual names."""

    type_col: str | None = None
    time_col: str | None = None
    on_bad: Literal["error", "skip"] = "error"
    keep: Annotated[Collection[Literal["overlap", "outliers"]], as_names] = ()

    def named_columns(self) -> dict[str, str]:
        """Return the column that the user named for each role. An empty name says that there is none."""
        return {
            option.name.removesuffix("_col"): getattr(self, option.name)
            for option in fields(self)
            if option.name.endswith("_col") and getattr(self, option.name) != option.default
        }


@dataclass(frozen=True, kw_only=True)
class JoinOptions(ExportOptions):
    """The options of the layouts that take other tables' columns, as `joins` reads them."""

    joins: Annotated[Sequence[TableInput], as_list] = ()
    features: Names = ()
    makes_log: ClassVar[bool] = True  # or else only totals are wanted, to which promotions do not matter


def export_batches(
    sources: Sequence[TableInput],
    options: TableOptions,
    names: Iterable[str],
    roles: Collection[str],
    *,
    only: bool = True,
    with_units: bool = False,
) -> Iterator[Table]:
    """Read an export in batches, and report the progress. `RowFilter` applies `--where` to them.

    Args:
        sources: The export's files.
        options: How to read them.
        names: The columns that flags name.
        roles: The roles whose columns are to be found by their usual names.
        only: Whether to leave out all other columns.
        with_units: Whether a usual name may have a unit. Price ($) is a till's price, but Weight (kg) is not
            the weight of a case.
    """
    usual = usual_names(*roles)
    expect = [*filter(None, names), *usual, *vendor_headers(*roles)]
    batches = read_batches(sources, options, expect=expect, only=only, values=BATCH_VALUES)
    head = next(batches)
    unread = [name for name in columns_called(head.columns_found, usual) if not head.has(name)]
    if with_units and unread:  # the reader knows a name only as it is written
        batches = read_batches(sources, options, expect=[*expect, *unread], only=only, values=BATCH_VALUES)
    else:
        batches = itertools.chain(iter([head]), batches)
    del head
    rows = 0
    for batch in batches:
        rows += len(batch)
        report_progress(f"Read {counted(rows, 'row')}")
        yield batch


class ColumnFinder:
    """Finds an export's columns one after another, so that none gets two roles.

    Where the user has picked the columns by hand, no other is added for its usual name: it gets a warning.

    Args:
        sample: Some of the export's cells.
        options: The options that name columns.
        needed: For each column that the layout cannot do without, the roles that would serve.
        taken: Columns that have other uses, such as features.
    """

    def __init__(
        self,
        sample: Table,
        options: ExportOptions,
        needed: Iterable[Sequence[str]],
        taken: Iterable[str] = (),
    ) -> None:
        self.sample = sample
        self.named = options.named_columns()
        self.taken = [*self.named.values(), *taken]
        self.has_required_names = all(
            any(role in self.named or sample.has(role) for role in roles) for roles in needed
        )
        picked = [column for role, column in self.named.items() if role not in _REFINEMENTS]
        self.by_hand = self.has_required_names and any(picked)

    def required(self, role: str) -> str:
        """Return the column with the role. Raises DataError if there is none."""
        column = find_column(self.sample, role, self.named.get(role), required=True, taken=self.taken)
        assert column is not None
        self.taken.append(column)
        return column

    def optional(self, role: str, *, assume: bool = True) -> str | None:
        """Return the column with the role, if any. For `assume`, see `find_column`."""
        named = self.named.get(role)
        claims = {other for other, column in self.named.items() if name_key(column) == role}
        is_products_type = role == "type" and "category" in claims
        if named is None and role in _GROUPINGS and claims.intersection(_GROUPINGS) and not is_products_type:
            named = role
        assume = assume and (not self.by_hand or bool(claims))
        column = find_column(self.sample, role, named, taken=self.taken, assume=assume)
        if column:
            self.taken.append(column)
        return column


def report_one_type() -> None:
    """Say in the summary that the export has no types."""
    logger.info("There is no type column, so all rows are one type. Name one with --type-col.")


def log_summary(*lines: str) -> None:
    """Report the sentences that sum up a log."""
    log_report(lambda: Report(map(Text, lines)))


def feature_column(index: int) -> str:
    """Return the working name of a feature's column. Its own name could clash with another column's."""
    return f"feature {index}"


def check_feature_names(names: Sequence[str], reserved: Collection[str] = ()) -> None:
    """Raise UsageError unless each feature can be a column of its own in the log."""
    taken = {"type", "choice", "assortment", *map(name_key, reserved)}
    for name in names:
        if name_key(name) in taken:
            raise UsageError(
                f"The log would have two columns named '{name}'. Give each --feature its own name."
            )
        taken.add(name_key(name))


def base_feature(feature: str) -> str:
    """Return `price` for `log(price)` or `levels(price)`. The log carries it, and `fit` does the rest."""
    match = re.fullmatch(r"(?:log|levels)\((.+)\)", feature.strip(), re.IGNORECASE)
    return match[1].strip() if match else feature
