"""`--on-bad`: noting the fault of each row that cannot be used, and telling the user of them once.

An export's rows pass a `RowScreen`, which stops at the first fault. A log's `BadRows` are all counted first.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, Protocol, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Integers
from mmnl_cli.errors import DataError
from mmnl_cli.logs.log_columns import LogOptions
from mmnl_cli.messages import counted
from mmnl_cli.tables.output import flatten, save_frames
from mmnl_cli.tables.scalar_cells import first
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)


class _OnBad(Protocol):
    @property
    def on_bad(self) -> Literal["error", "skip"]: ...


class RowScreen:
    """Refuses the rows of an export that cannot be used, or under `--on-bad skip` counts them.

    As a context, it warns at its end of the rows that were skipped.
    """

    def __init__(self, options: _OnBad) -> None:
        self.are_skipped = options.on_bad == "skip"
        self._counts: Counter[str] = Counter()  # by cause
        self._first_places: dict[str, str] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for cause, count in self._counts.items():
            place = self._first_places[cause]
            logger.warning("Skipped %s: %s. The first is %s.", counted(count, "row"), cause, place)

    def check(self, table: Table, bad: pl.Series, cause: str, fix: str = "Correct it") -> pl.Series:
        """Refuse or count the rows that are marked as `bad`, and return the marks with no nulls."""
        bad = bad.fill_null(False)
        if not self.are_skipped:
            table.refuse(bad, cause, f"{fix}, or leave such rows out with --on-bad skip.")
        elif bad.any():
            self._counts[cause] += int(bad.sum())
            self._first_places.setdefault(cause, table.place(first(bad)))
        return bad

    def check_cells(self, table: Table, unreadable: Iterable[pl.Series]) -> pl.Series:
        """Count and mark the rows that have a cell among these columns, as `Table.unreadable` gives them."""
        bad = pl.repeat(False, len(table.files), eager=True)
        for cells in unreadable:
            cause = f"'{cells.name}' cannot be read"
            if (marks := cells.is_not_null() & ~bad).any():
                row = first(marks)
                self._first_places.setdefault(cause, f"{table.place(row)}, with '{cells[row]}'")
                bad |= self.check(table, marks, cause)
        return bad


class RowFaults:
    """The faults of one batch's rows. A row with several is known by the first that is marked.

    Args:
        ignored: (rows,) those that are left out whatever they hold, and so have no fault.
    """

    def __init__(self, ignored: Flags) -> None:
        self.usable = ~ignored  # (rows,)
        self.rows_by_cause: dict[str, Integers] = {}
        self.first: tuple[int, str] | None = None  # the first bad row, and what is wrong with it

    def mark(self, bad: Flags | Integers, cause: str, explain: Callable[[int], str] | None = None) -> None:
        """Rule out some rows, given as marks or as numbers.

        `cause` is the fault in general, as in the column `rejected_because`. `explain` puts it in the terms
        of one row's values.
        """
        is_bad = np.zeros_like(self.usable)
        is_bad[bad] = True
        rows = np.flatnonzero(is_bad & self.usable)
        if not len(rows):
            return
        self.usable[rows] = False
        self.rows_by_cause[cause] = np.append(self.rows_by_cause.get(cause, rows[:0]), rows)
        row = int(rows[0])
        if self.first is None or row < self.first[0]:
            self.first = row, explain(row) if explain else cause


class ListFaults(NamedTuple):
    """The faults of lists of offers, which are those of all the rows that have them."""

    rows: RowFaults
    lists: Integers  # (rows,) the number of each one's

    def mark(self, bad: Flags | Integers, cause: str, explain: Callable[[int], str] | None = None) -> None:
        """Do as `RowFaults.mark`, with lists in the place of rows."""
        is_bad = np.zeros(len(self.lists), np.bool_)
        is_bad[np.flatnonzero(bad) if bad.dtype == np.bool_ else bad] = True
        if is_bad.any():
            self.rows.mark(is_bad[self.lists], cause, explain and (lambda row: explain(self.lists[row])))


class BadRows:
    """The bad rows of all the batches so far."""

    def __init__(self, options: LogOptions) -> None:
        self._skip = options.skips_bad_rows
        self._rejects = options.rejects
        self._rejected: list[pl.DataFrame] = []
        self._counts: Counter[str] = Counter()  # by cause
        self._first = ""

    @property
    def failed(self) -> bool:
        """Whether there is a bad row that may not be skipped."""
        return bool(self._counts) and not self._skip

    def add(self, table: Table, faults: RowFaults) -> None:
        """Take in the next batch."""
        if faults.first and not self._first:
            row, explanation = faults.first
            self._first = f"{table.place(row)}: {explanation}"
        self._counts.update({cause: len(rows) for cause, rows in faults.rows_by_cause.items()})
        # The first batch is kept even with no bad row, so that the file always has its header.
        if self._rejects and (faults.first or not self._rejected):
            causes = pl.repeat(None, len(table), dtype=pl.String, eager=True)
            for cause, rows in faults.rows_by_cause.items():
                causes.scatter(rows, cause)
            text = flatten(table.frame.filter(causes.is_not_null())).cast(pl.String)
            self._rejected.append(text.with_columns(rejected_because=causes.drop_nulls()))

    def conclude(self) -> None:
        """Raise DataError for the bad rows; or, if they are to be skipped, write them out and warn."""
        total = counted(self._counts.total(), "bad row")
        if len(self._counts) > 1:
            by_cause = "; ".join(f"{count:,} where {cause}" for cause, count in self._counts.items())
            total = f"{total} ({by_cause})"
        if self.failed:
            raise DataError(
                f"{self._first}. The log has {total}. Correct the log, or go on without bad rows: "
                "--on-bad skip counts them, and --rejects FILE keeps them."
            )
        if self._rejects and self._rejected:
            save_frames([pl.concat(self._rejected, how="diagonal")], self._rejects)
        if self._counts:
            where = f" They are in {self._rejects}." if self._rejects else ""
            logger.warning("Skipped %s. The first is %s.%s", total, self._first, where)
