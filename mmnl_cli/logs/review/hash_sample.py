"""A sample of bounded size that is the same whatever the order of the rows."""

from typing import Self

import polars as pl

_MOST_ROWS = 200_000


class HashSample:
    """The distinct rows whose `key`, a 64-bit hash, is below a threshold, each with its `count`.

    Rows with the same key are in the sample together or not at all. The threshold halves as the sample fills.
    """

    def __init__(self) -> None:
        self._threshold = 2**64 - 1
        self._frames: list[pl.DataFrame] = []

    def add(self, rows: pl.DataFrame) -> None:
        """Take in rows that have a column `key`."""
        sampled = rows.filter(pl.col("key") <= self._threshold)
        self._frames.append(sampled.group_by(pl.all()).agg(count=pl.len().cast(pl.Int64)))
        self._trim()

    def absorb(self, other: Self) -> None:
        """Take in the sample of other rows."""
        self._threshold = min(self._threshold, other._threshold)
        self._frames += other._frames
        self._trim()

    def rows(self) -> pl.DataFrame | None:
        """The distinct rows of the sample with their `count`, or None if nothing was ever added."""
        if not self._frames:
            return None
        sampled = pl.concat(self._frames).filter(pl.col("key") <= self._threshold)
        return sampled.group_by(pl.exclude("count")).agg(pl.sum("count"))

    def _trim(self) -> None:
        """Once the sample has twice the rows that it should, halve the threshold until it fits."""
        if sum(map(len, self._frames)) <= 2 * _MOST_ROWS:
            return
        rows = self.rows()
        assert rows is not None
        while len(rows) > _MOST_ROWS:
            self._threshold //= 2
            rows = rows.filter(pl.col("key") < self._threshold)
        self._frames = [rows]
