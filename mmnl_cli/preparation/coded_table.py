"""A dictionary-encoded table, which holds many millions of rows in four bytes for each cell.

Only a whole column shows its decimal mark, or which number is the day. So cells are parsed after the last row
has been read, and then only once for each entry of the column's dictionary.

Polars' categoricals would not do: they take only text, and keep their dictionary after the column has gone.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import polars as pl

from mmnl_cli.tables.batches import one_behind
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.reading import concatenate
from mmnl_cli.tables.scalar_cells import is_text
from mmnl_cli.tables.table import Table

_SAMPLE_SIZE = 1000  # values of each column, by which to tell its role
_MOST_DISTINCT = 0.6  # the share of a batch's cells, above which looking for repeats does not pay


@dataclass(frozen=True)
class CodedTable:
    """A table whose cells are positions in their columns' dictionaries."""

    rows: Table  # of the codes; it names rows and columns in messages
    dictionaries: dict[str, pl.Series]  # by column; a value may have several entries

    @classmethod
    def read(cls, batches: Iterable[Table], name: str, paths: Iterable[str] = ()) -> Self:
        """Join the batches into one table called `name`. Any nested fields among `paths` become columns."""
        paths = [path for path in dict.fromkeys(paths) if "." in path]
        encoders: dict[str, _Encoder] = defaultdict(_Encoder)
        first_names: dict[str, str] = {}  # files may differ in the case and spacing of a header
        outlines: list[Table] = []

        def encode(batch: Table) -> None:
            start = sum(map(len, outlines))
            keys = Counter(map(name_key, batch.frame.columns))
            blanks = []
            for column in batch.frame:
                key = name_key(column.name)
                header = first_names.setdefault(key, column.name) if keys[key] == 1 else column.name
                blanks.append(pl.Series(header, dtype=pl.Null).clear(len(column)))
                # A table refuses to give a column that has a fault, so its cells do not matter.
                encoders[header].add(blanks[-1] if column.name in batch.faults else column, start)
            outlines.append(batch.with_frame(pl.DataFrame(blanks)))

        with one_behind(encode, threads=pl.thread_pool_size()) as hand_over:
            for batch in batches:
                nested = {column.name: column for column in map(batch.column, filter(batch.has, paths))}
                hand_over(batch.with_frame(batch.frame.with_columns(nested.values())))
        rows = concatenate(outlines, name)
        codes = [encoders[header].codes(len(rows)).alias(header) for header in rows.frame.columns]
        rows = replace(rows, frame=pl.DataFrame(codes), files=rows.files.rechunk())
        return cls(rows, {header: encoders[header].dictionary(rows) for header in rows.frame.columns})

    def __len__(self) -> int:
        return len(self.rows.files)

    @property
    def name(self) -> str:
        """The table's name in messages."""
        return self.rows.name

    def filter(self, keep: pl.Series) -> Self:
        """Keep the rows that are marked."""
        return replace(self, rows=self.rows.filter(keep))

    def screened(self, *, skip: bool) -> Self:
        """Obey `--on-bad`, as `Table.screened` does."""
        return replace(self, rows=self.rows.screened(skip=skip))

    def unreadable(self) -> list[pl.Series]:
        """Give each column in which cells were skipped, with those cells as text and otherwise null."""
        return [self.parse(name, Table.skipped_cells) for name in self.rows.columns_with_strays]

    def select(self, *names: str | None) -> Self:
        """Keep these columns and those with `unreadable` cells, and give back the memory of the others."""
        keys = {name_key(name) for name in [*names, *self.rows.columns_with_strays] if name}
        frame = pl.DataFrame([codes for codes in self.rows.frame if name_key(codes.name) in keys])
        dictionaries = {header: self.dictionaries[header] for header in frame.columns}
        return replace(self, rows=self.rows.with_frame(frame), dictionaries=dictionaries)

    def head(self, count: int) -> Self:
        """Keep the first rows, and the dictionaries as far as those rows need them."""
        rows = replace(self.rows, frame=self.rows.frame.head(count), files=self.rows.files.head(count))
        dictionaries = {
            codes.name: self.dictionaries[codes.name].head(int(codes.to_numpy().max(initial=0)) + 1)
            for codes in rows.frame
        }
        return replace(self, rows=rows, dictionaries=dictionaries)

    def sample(self, *, distinct: bool) -> Table:
        """Return a table of each column's first filled cells, or of its first `distinct` ones."""
        columns = []
        for codes in self.rows.frame:
            values = self.dictionaries[codes.name]
            if not distinct:
                values = values.gather(codes.filter(values.is_not_null().gather(codes)).head(_SAMPLE_SIZE))
            values = values.drop_nulls().head(_SAMPLE_SIZE)
            columns.append(values.extend_constant(None, _SAMPLE_SIZE - len(values)).alias(codes.name))
        return self.rows.with_frame(pl.DataFrame(columns))

    def codes(self, name: str) -> pl.Series:
        """Return each row's position in the column's `dictionary`."""
        return self.rows.column(name)

    def dictionary(self, name: str) -> Table:
        """Return the column's dictionary as a table, in which the entries that no row has are empty.

        Its messages name an entry by the first row that has it.
        """
        codes = self.codes(name)
        values = self.dictionaries[codes.name].alias(codes.name)
        used = np.zeros(len(values), np.bool_)
        used[codes.to_numpy()] = True
        parts: dict[str, Any] = {part.name: getattr(self.rows, part.name) for part in fields(Table)}
        parts["frame"] = values.to_frame() if used.all() else pl.select(pl.when(pl.Series(used)).then(values))
        parts["place"] = lambda index: self.rows.place((codes == index).arg_max() or 0)
        return _DictionaryTable(**parts, codes=codes)

    def entries(self, name: str, *, among: pl.Series | None = None) -> pl.Series:
        """Return the column's `dictionary` as ids. For `among`, see `Table.as_ids`."""
        return self.dictionary(name).ids(name, among=among)

    def parse(self, name: str, parser: Callable[[Table, str], pl.Series]) -> pl.Series:
        """Return for each row what a parser of columns, such as `Table.times`, makes of its cell."""
        return parser(self.dictionary(name), name).gather(self.codes(name))

    def cells(self, name: str) -> pl.Series:
        """Return the column as it was read."""
        return self.parse(name, Table.column)

    def ids(self, name: str, *, among: pl.Series | None = None) -> pl.Series:
        """Return the column's ids as a categorical. For `among`, see `Table.as_ids`."""
        return self.entries(name, among=among).cast(pl.Categorical).gather(self.codes(name))

    def numbers(self, name: str) -> pl.Series:
        """Return the column as floats, with null for an empty cell."""
        return self.parse(name, lambda cells, name: cells.numbers(name, allow_missing=True))


@dataclass(frozen=True)
class _DictionaryTable(Table):
    """A column's dictionary, as a table whose errors count the rows that have its entries."""

    codes: pl.Series = field(default_factory=pl.Series)

    def refuse(self, bad: pl.Series, cause: str, fix: str) -> None:
        if bad.any():
            count = int(bad.gather(self.codes).sum())
            others = f" ({count:,} such rows in all)" if count > 1 else ""
            Table.refuse(self, bad & (bad.cum_sum() == 1), cause + others, fix)


class _Encoder:
    """Encodes one column. Its codes grow in one block, whose memory goes back to the system when freed."""

    def __init__(self) -> None:
        self._codes = bytearray()
        self._entries: list[pl.Series] = []
        self._repeats = True  # until a full batch shows that the values hardly do

    def add(self, column: pl.Series, start: int) -> None:
        """Take in a batch's cells, the first of which is in row `start` of the whole table."""
        if is_text(column):
            column = column.cast(pl.String)
        codes = pl.int_range(len(column), dtype=pl.UInt32, eager=True)
        entries = column
        if self._repeats and not column.dtype.is_nested():
            cells = pl.DataFrame({"cell": column, "row": codes})
            first_rows = cells.select(pl.col("row").first().over("cell")).to_series()
            is_first = first_rows == codes
            codes = (is_first.cum_sum() - 1).gather(first_rows)
            entries = column.filter(is_first)
            self._repeats = len(entries) < max(_MOST_DISTINCT * len(column), _SAMPLE_SIZE)
        self._pad(start)
        self._codes += (codes + sum(map(len, self._entries))).cast(pl.UInt32).to_numpy().tobytes()
        self._entries.append(entries)

    def codes(self, rows: int) -> pl.Series:
        """Return the codes, once all of the table's `rows` have been read."""
        self._pad(rows)
        return pl.Series(np.frombuffer(self._codes, np.uint32))

    def dictionary(self, rows: Table) -> pl.Series:
        """Return what the codes of the table's `rows` stand for. Where files differ in type, that is text."""
        pieces = [rows.with_frame(entries.to_frame("cell")) for entries in self._entries]
        self._entries = []
        entries = concatenate(pieces, rows.name).frame.to_series()
        return entries.rechunk() if self._repeats else entries  # a copy of all the cells would not pay

    def _pad(self, rows: int) -> None:
        """Give an empty cell to the rows of the batches that lack the column."""
        if missing := rows - len(self._codes) // 4:
            self._codes += np.full(missing, sum(map(len, self._entries)), np.uint32).tobytes()
            self._entries.append(pl.Series([None]))
