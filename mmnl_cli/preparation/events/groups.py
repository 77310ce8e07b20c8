"""Rows sorted into groups, on disk once they are many, so that each group fits in memory."""

import io
from collections.abc import Iterator

import polars as pl

from mmnl_cli.logs.scratch_file import Piece, ScratchFile

GROUP_ROWS = 500_000
_BUCKETS = 256


class RowGroups:
    """Takes rows in any order, and gives them back in groups that each hold all the rows of their keys.

    Frames need not have the same columns. Every group has them all, with null where a frame lacked one.
    """

    def __init__(self, *key: str) -> None:
        """`key` names the columns whose values must stay together."""
        self._key = key
        self.rows = 0
        self._all_columns = pl.DataFrame()  # with no rows
        self._pending: list[pl.DataFrame] = []
        self._file = ScratchFile()
        self._pieces: list[list[Piece]] = [[] for _ in range(_BUCKETS)]
        self._bucket_rows = [0] * _BUCKETS

    def add(self, rows: pl.DataFrame) -> None:
        """Take in some rows."""
        self.rows += len(rows)
        self._all_columns = _stacked([self._all_columns, rows.clear()])
        self._pending.append(rows)
        if sum(map(len, self._pending)) > GROUP_ROWS:
            self._spill()

    def groups(self) -> Iterator[pl.DataFrame]:
        """Yield groups of about GROUP_ROWS rows, or of more where one key has more."""
        if not any(self._pieces):
            yield _stacked(self._pending)
            return
        self._spill()
        pieces: list[pl.DataFrame] = []
        for bucket, rows in zip(self._pieces, self._bucket_rows, strict=True):
            if rows and pieces and sum(map(len, pieces)) + rows > GROUP_ROWS:
                yield _stacked([self._all_columns, _stacked(pieces)])
            pieces.extend(pl.read_ipc_stream(io.BytesIO(self._file.read(piece))) for piece in bucket)
        yield _stacked([self._all_columns, _stacked(pieces)])

    def close(self) -> None:
        """Remove the temporary file."""
        self._file.close()

    def _spill(self) -> None:
        """Move the pending rows to the temporary file, as a piece for each bucket."""
        if not self._pending:
            return
        rows = _stacked(self._pending).with_columns(bucket=pl.struct(*self._key).hash() % _BUCKETS)
        for (bucket,), piece in rows.partition_by("bucket", as_dict=True, include_key=False).items():
            buffer = io.BytesIO()
            piece.write_ipc_stream(buffer, compression="lz4")
            self._pieces[bucket].append(self._file.append(buffer.getvalue()))
            self._bucket_rows[bucket] += len(piece)


def _stacked(frames: list[pl.DataFrame]) -> pl.DataFrame:
    """The frames as one, and empty the list so that they are not held twice."""
    stacked = pl.concat(frames, how="diagonal_relaxed", rechunk=True)
    frames.clear()
    return stacked
