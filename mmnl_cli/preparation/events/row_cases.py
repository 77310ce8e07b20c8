"""Telling apart the rows of an impression log, each of which is an assortment with its own choice."""

import polars as pl

from mmnl_cli.logs.overlap import OverlapSearch, find_repeats
from mmnl_cli.preparation.events.items.lists import Items
from mmnl_cli.tables.table import Table


class RowCases:
    """Gives a case to each row that has none.

    Equal rows of one type and instant are one event that was logged twice, and get the same case. Where times
    are coarser or absent, equal rows are separate visits, unless whole files overlap.
    """

    def __init__(self, *, keep_overlap: bool) -> None:
        self._keep_overlap = keep_overlap
        self._rows_before = 0
        self._fingerprints: dict[int, list[pl.DataFrame]] = {}  # by file, of the rows that have no instant
        self._file_names: list[str] = []

    def completed(
        self, table: Table, keys: pl.DataFrame, exact: pl.Series, items: Items, choices: Items
    ) -> pl.DataFrame:
        """The rows' `type`, `time` and `case`. `exact` marks the times that name an instant."""
        file = int(table.files[0])
        rows = keys.with_columns(
            shown=items.digests(),
            chosen=choices.digests(),
            exact=exact,
            number=pl.int_range(pl.len(), dtype=pl.UInt64) + self._rows_before,
            file=file if self._keep_overlap else 0,
        )
        self._rows_before += len(rows)
        content = pl.struct("type", "time", "shown", "chosen", "file").hash()
        own_case = pl.when("exact").then(content).otherwise("number")
        if len(table.file_names) > 1 and not self._keep_overlap:
            self._file_names = list(table.file_names)
            fingerprints = rows.filter(pl.col("case").is_null(), ~pl.col("exact")).select(
                "number",
                occasion=pl.struct("type", "time").hash(),
                row=content,
                telling=pl.col("chosen") != 0,
            )
            self._fingerprints.setdefault(file, []).append(fingerprints)
        return rows.select("type", "time", case=pl.coalesce("case", own_case))

    def repeated(self) -> pl.Series:
        """Return the cases of the rows that repeat an earlier file's, and warn of any."""
        fingerprints = {file: pl.concat(parts) for file, parts in self._fingerprints.items()}
        search = OverlapSearch()
        for file, rows in fingerprints.items():
            search.add(file, rows)
        repeats = find_repeats(search, fingerprints.__getitem__, self._file_names)
        cases = [fingerprints[file]["number"].filter(marks) for file, marks in repeats.items()]
        return pl.concat([pl.Series("number", dtype=pl.UInt64), *cases])
