"""Dividing many rows into parts of bounded size, each of which has all the rows of its keys.

`in_parts` divides a frame in memory by ranges of a key. `in_parts_by` and `RowGroups` take rows that do not
fit in memory, and share a hash partition on disk.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import polars as pl

from mmnl_cli.logs.scratch import ScratchStore
from mmnl_cli.messages import report_progress
from mmnl_cli.tables.reading import concatenate
from mmnl_cli.tables.scalar_cells import as_text
from mmnl_cli.tables.table import Table

FRAME_ROWS = 400_000  # in each part from `in_parts`
EXPORT_ROWS = 2_000_000  # from `in_parts_by`
GROUP_ROWS = 500_000  # from `RowGroups`

_BUCKETS = 256  # of which a part has one or more
_ROW, _BUCKET = "\0row", "\0bucket"  # names that no export has


def in_parts(frame: pl.DataFrame, key: str) -> Iterator[pl.DataFrame]:
    """Yield a long frame in parts, since to group or join it whole takes much more memory.

    The parts are in order of `key`, each has all the rows of its keys in their own order, and there is at
    least one. Rows with no key are left out.
    """
    if len(frame) <= FRAME_ROWS:
        yield frame.drop_nulls(key)
        return
    counts = frame.lazy().group_by(key).len().drop_nulls().sort(key).collect(engine="streaming")
    part = (pl.col("len").cum_sum() // FRAME_ROWS).alias("part")
    bounds = counts.group_by(part, maintain_order=True).agg(low=pl.min(key), high=pl.max(key))
    if bounds.is_empty():
        yield frame.clear()
    for low, high in bounds.select("low", "high").iter_rows():
        yield frame.filter(frame[key].is_between(low, high))


class _HashPartition:
    """Rows on disk, in buckets by the hash of a key. Each piece of a bucket has the number of its frame."""

    def __init__(self, scratch: ScratchStore) -> None:
        self.frames = 0
        self._scratch = scratch
        self._buckets: defaultdict[int, list[tuple[int, Callable[[], pl.DataFrame]]]] = defaultdict(list)
        self._sizes: Counter[int] = Counter()

    def add(self, rows: pl.DataFrame, hashes: pl.Expr | pl.Series) -> None:
        """Write a frame's rows, as a piece for each bucket."""
        rows = rows.with_columns((hashes % _BUCKETS).alias(_BUCKET))
        for (bucket,), piece in rows.partition_by(_BUCKET, as_dict=True, include_key=False).items():
            self._buckets[bucket].append((self.frames, self._scratch.keep_frame(piece)))
            self._sizes[bucket] += len(piece)
        self.frames += 1

    def parts(self, most_rows: int) -> list[list[int]]:
        """Return the buckets of each part, which has at most so many rows unless it is a single bucket."""
        parts: list[list[int]] = []
        room = 0
        for bucket, size in sorted(self._sizes.items()):
            if size > room:
                parts.append([])
                room = most_rows
            parts[-1].append(bucket)
            room -= size
        return parts

    def pieces(self, bucket: int) -> list[tuple[int, pl.DataFrame]]:
        """Read a bucket back."""
        return [(frame, load()) for frame, load in self._buckets[bucket]]


def in_parts_by(batches: Iterator[Table], column: str | None) -> Iterator[Iterable[Table]]:
    """Divide an export into parts that fit in memory, each with all the rows of some values of a column.

    An export of up to EXPORT_ROWS, or one without such a column, is one part.
    """
    first: list[Table] = []
    while column and sum(map(len, first)) <= EXPORT_ROWS and (batch := next(batches, None)):
        first.append(batch)
    is_small = sum(map(len, first)) <= EXPORT_ROWS
    batches = itertools.chain((first.pop(0) for _ in range(len(first))), batches)  # frees each once read
    if not column or is_small:
        yield batches
        return

    with ScratchStore(0) as scratch:
        partition = _HashPartition(scratch)
        outlines = []  # the batches without their cells
        for batch in batches:
            outlines.append(
                replace(batch, frame=pl.DataFrame(), files=pl.Series([batch.files[0]], dtype=pl.UInt32))
            )
            partition.add(batch.frame.with_row_index(_ROW), as_text(batch.column(column)).hash())

        def load(bucket: int) -> Table:
            tables = [_restored(outlines[number], rows) for number, rows in partition.pieces(bucket)]
            return concatenate(tables, outlines[-1].name)

        for buckets in partition.parts(EXPORT_ROWS):
            yield map(load, buckets)


def _restored(outline: Table, frame: pl.DataFrame) -> Table:
    """Make a table of some rows of a batch, which messages still name by their places in the file."""
    rows = frame[_ROW]
    files = outline.files.new_from_index(0, len(rows))
    return replace(outline, frame=frame.drop(_ROW), files=files, place=lambda row: outline.place(rows[row]))


class RowGroups:
    """Takes rows in any order, and gives them back in groups that each hold all the rows of their `key`.

    The rows go to the `scratch` store once they are many. Frames need not have the same columns. Every group
    has them all, with null where a frame lacked one.
    """

    def __init__(self, scratch: ScratchStore, *key: str) -> None:
        self._partition = _HashPartition(scratch)
        self._hash = pl.struct(*key).hash()
        self._all_columns = pl.DataFrame()  # with no rows
        self._pending: list[pl.DataFrame] = []

    def add(self, rows: pl.DataFrame) -> None:
        """Take in some rows."""
        self._all_columns = _stacked([self._all_columns, rows.clear()])
        self._pending.append(rows)
        if sum(map(len, self._pending)) > GROUP_ROWS:
            self._partition.add(_stacked(self._pending), self._hash)

    def groups(self, activity: str) -> Iterator[pl.DataFrame]:
        """Yield groups of about GROUP_ROWS rows, and report the progress of the `activity` that uses them."""
        report_progress(activity)
        if not self._partition.frames:
            yield _stacked(self._pending)
            return
        if self._pending:
            self._partition.add(_stacked(self._pending), self._hash)
        for buckets in self._partition.parts(GROUP_ROWS):
            report_progress(f"{activity}, {buckets[0] / _BUCKETS:.0%}")
            pieces = [rows for bucket in buckets for _, rows in self._partition.pieces(bucket)]
            yield _stacked([self._all_columns, _stacked(pieces)])


def _stacked(frames: list[pl.DataFrame]) -> pl.DataFrame:
    """Return the frames as one, and empty the list so that they are not held twice."""
    stacked = pl.concat(frames, how="diagonal_relaxed", rechunk=True)
    frames.clear()
    return stacked
