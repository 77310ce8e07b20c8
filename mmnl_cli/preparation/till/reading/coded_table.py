"""A table of many millions of rows, held as four bytes for each cell and the spellings that these stand for.

Only a whole column shows its decimal mark, or which number is the day. So cells are parsed after the last row
has been read, and then once for each spelling.

`logs.compact_table` has the same aim, but codes only text that repeats, so that its result is an ordinary
`Table`. Here every column is coded, in a block of its own that is given back once the column has been parsed.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import polars as pl

from mmnl_cli.messages import counted, report_progress
from mmnl_cli.tables.batches import one_behind
from mmnl_cli.tables.cells.scalars import as_text, first
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.reading import concatenate
from mmnl_cli.tables.table import Table


@dataclass(frozen=True)
class _Spellings(Table):
    """The spellings of one column, as a table whose errors count the rows that have them."""

    codes: pl.Series = field(default_factory=pl.Series)

    def refuse(self, bad: pl.Series, cause: str, fix: str) -> None:
        if bad.any():
            count = int(bad.gather(self.codes).sum())
            others = f" ({count:,} such rows in all)" if count > 1 else ""
            Table.refuse(self, bad & (bad.cum_sum() == 1), cause + others, fix)


@dataclass(frozen=True)
class CodedTable:
    """A table whose cells are codes."""

    rows: Table  # each cell is the position of its spelling
    spellings: dict[str, pl.Series]  # by the `name_key` of the column; a spelling comes once for each batch

    @classmethod
    def read(cls, batches: Iterable[Table], name: str, paths: Iterable[str] = ()) -> Self:
        """Join the batches into one table called `name`. Any nested fields among `paths` become columns."""
        paths = [path for path in paths if "." in path]
        coders: dict[str, _Coder] = defaultdict(_Coder)
        tables: list[Table] = []

        def take_in(placed: tuple[int, Table]) -> None:
            start, batch = placed
            for key, column in {name_key(column.name): column for column in batch.frame}.items():
                is_usable = column.name not in batch.faults  # if not, the table refuses to give it
                coders[key].add(column if is_usable else _blank(column), start)
            tables.append(batch.with_frame(pl.DataFrame([_blank(column) for column in batch.frame])))

        count = 0
        with one_behind(take_in, threads=pl.thread_pool_size()) as hand_over:
            for batch in batches:
                nested = (batch.column(path) for path in paths if batch.has(path))
                hand_over((count, batch.with_frame(batch.frame.with_columns(nested))))
                count += len(batch)
                report_progress(f"Reading: {counted(count, 'line')}")
        rows = concatenate(tables, name)
        codes = [coders[name_key(column)].codes(count).alias(column) for column in rows.frame.columns]
        rows = replace(rows, frame=pl.DataFrame(codes), files=rows.files.rechunk())
        return cls(rows, {key: coder.spellings() for key, coder in coders.items()})

    def filter(self, keep: pl.Series) -> Self:
        """Keep the rows that are marked."""
        return replace(self, rows=self.rows.filter(keep))

    def select(self, *names: str | None) -> Self:
        """Keep these columns, and give back the memory of the others."""
        keys = {name_key(name) for name in names if name}
        frame = pl.DataFrame([codes for codes in self.rows.frame if name_key(codes.name) in keys])
        spellings = {key: values for key, values in self.spellings.items() if key in keys}
        return replace(self, rows=self.rows.with_frame(frame), spellings=spellings)

    def head(self, count: int) -> Self:
        """Keep the first rows, and the spellings that they have."""
        rows = replace(self.rows, frame=self.rows.frame.head(count), files=self.rows.files.head(count))
        lengths: dict[str, int] = defaultdict(int)
        for codes in rows.frame:
            key = name_key(codes.name)
            lengths[key] = max(lengths[key], int(codes.to_numpy().max(initial=0)) + 1)
        return replace(
            self, rows=rows, spellings={key: self.spellings[key][:n] for key, n in lengths.items()}
        )

    def codes(self, name: str) -> pl.Series:
        """Each row's position among the column's `distinct` cells."""
        return self.rows.column(name)

    def distinct(self, name: str) -> Table:
        """The column's spellings as a table, in which those that no row has are empty.

        Messages name a spelling by the first row that has it.
        """
        codes = self.codes(name)
        spellings = self.spellings[name_key(codes.name)].alias(codes.name)
        used = np.zeros(len(spellings), np.bool_)
        used[codes.to_numpy()] = True
        frame = spellings.to_frame() if used.all() else pl.select(pl.when(pl.Series(used)).then(spellings))
        parts: dict[str, Any] = {part.name: getattr(self.rows, part.name) for part in fields(Table)}
        parts |= {"frame": frame, "place": lambda index: self.rows.place(first(codes == index))}
        return _Spellings(**parts, codes=codes)

    def parse(self, name: str, parser: Callable[[Table], pl.Series]) -> pl.Series:
        """Return for each row what the parser makes of its spelling."""
        return parser(self.distinct(name)).gather(self.codes(name))

    def numbers(self, name: str) -> pl.Series:
        """The column as floats, with null for an empty cell."""
        return self.parse(name, lambda cells: cells.numbers(name, allow_missing=True))

    def sample(self, size: int) -> Table:
        """A table with the first spellings of each column, by which to tell what it holds."""
        columns = []
        for name in self.rows.frame.columns:
            values = self.spellings[name_key(name)].drop_nulls().head(size)
            columns.append(values.extend_constant(None, size - len(values)).alias(name))
        return self.rows.with_frame(pl.DataFrame(columns))


def _blank(column: pl.Series) -> pl.Series:
    """A column of the same name and length that takes no memory."""
    return pl.Series(column.name, dtype=pl.Null).clear(len(column))


class _Coder:
    """Gathers one column. Its codes grow in one block, whose memory goes back to the system when freed."""

    def __init__(self) -> None:
        self._codes = bytearray()
        self._spellings: list[pl.Series] = []
        self._spelling_count = 0

    def add(self, column: pl.Series, start: int) -> None:
        """Take in a batch's cells, the first of which is in row `start` of the whole table."""
        if column.dtype in (pl.Categorical, pl.Enum):
            column = column.cast(pl.String)
        row = pl.col("row")
        first_row = row if column.dtype.is_nested() else row.first().over("cell")
        cells = column.to_frame("cell").with_row_index("row").select(row, first_row=first_row)
        is_first = cells["first_row"] == cells["row"]
        codes = (is_first.cum_sum() - 1).gather(cells["first_row"]) + self._spelling_count
        self._pad(start)
        self._codes += codes.cast(pl.UInt32).to_numpy().tobytes()
        self._spellings.append(column.filter(is_first))
        self._spelling_count += len(self._spellings[-1])

    def codes(self, rows: int) -> pl.Series:
        """The codes, once all of the table's `rows` have been read."""
        self._pad(rows)
        return pl.Series(np.frombuffer(self._codes, np.uint32))

    def spellings(self) -> pl.Series:
        """What the codes stand for. Where files differ in the column's type, that is text."""
        pieces = self._spellings
        if len({piece.dtype for piece in pieces} - {pl.Null()}) > 1:
            pieces = [piece if piece.dtype.is_nested() else as_text(piece) for piece in pieces]
        frames = [piece.to_frame("cell") for piece in pieces]
        return pl.concat(frames, how="vertical_relaxed", rechunk=True).to_series()

    def _pad(self, rows: int) -> None:
        """Stand in for the files that lack the column. The table refuses to give such a column."""
        self._codes += bytes(4 * rows - len(self._codes))
