"""Rows that were read twice, because two exports overlap or one file is a copy of another.

Equal rows prove nothing: a regular buys the same thing again. Two files overlap only if they agree far beyond
chance, in one of two ways.

- They have a *run* of rows in common, in the same order, that reaches the edges of the files.
- On the *occasions* that both cover, such as one customer on one day, they have the same rows equally often.

Rows are compared by their *fingerprints*: a frame with the hashes `occasion` and `row`, and a flag
`informative`, which is false for a row that would be equal anyway, as no purchase nearly always is.
"""

import functools
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Hashes
from mmnl_cli.logs.log_columns import Suspect
from mmnl_cli.messages import counted
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_SAMPLE_ROWS = 200_000
_RUN = 32  # rows in the shortest run; a power of 2
_AGREEMENT = 0.9  # of distinct rows. Independent files agree on half at most; loyal customers on more.
_EVIDENCE_BITS = 24  # so that a few equal rows in small files are not enough
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio; odd, so it loses no bits


class HashSample:
    """The distinct rows whose `key`, a 64-bit hash, is below a threshold, each with its `count`.

    Rows with the same key are in the sample together or not at all, whatever their order. The threshold
    halves as the sample fills, so that it keeps about `size` rows.
    """

    def __init__(self, size: int = _SAMPLE_ROWS) -> None:
        self._size = size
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
        if sum(map(len, self._frames)) <= 2 * self._size:
            return
        rows = self.rows()
        assert rows is not None
        while len(rows) > self._size:
            self._threshold //= 2
            rows = rows.filter(pl.col("key") < self._threshold)
        self._frames = [rows]


class OverlapSearch:
    """Finds the pairs of files that may overlap, in bounded memory, as their rows go by."""

    def __init__(self, sample_rows: int = _SAMPLE_ROWS) -> None:
        self._occasions = HashSample(sample_rows)
        self._runs = HashSample(sample_rows)

    def add(self, file: int, fingerprints: pl.DataFrame) -> None:
        """Take in consecutive rows of the file with this number."""
        number = pl.lit(file, pl.UInt32)
        self._occasions.add(fingerprints.filter("informative").select("row", key="occasion", file=number))
        self._runs.add(_runs(fingerprints["row"].to_numpy()).select("key", file=number))

    def absorb(self, other: Self) -> None:
        """Take in the search of other rows."""
        self._occasions.absorb(other._occasions)
        self._runs.absorb(other._runs)

    def suspects(self) -> list[tuple[int, int]]:
        """The pairs of an earlier and a later file that may overlap."""
        row_counts = self._occasions.rows()
        runs = self._runs.rows()
        if row_counts is None or runs is None:
            return []
        by_runs = _neighbours(runs.filter(count=1)).select("earlier", "file")
        # A sample cannot hold all the evidence, so agreement alone makes a suspect.
        by_occasions = _agreement(row_counts).filter(pl.col("share") >= _AGREEMENT).select("earlier", "file")
        return pl.concat([by_runs, by_occasions]).unique().sort("file", "earlier").rows()


def find_repeats(
    search: OverlapSearch, fingerprints_of: Callable[[int], pl.DataFrame], names: Sequence[str]
) -> dict[int, Flags]:
    """Compare a search's suspects in full, and warn of any overlap.

    Args:
        search: One that has seen all the files.
        fingerprints_of: Gives all the fingerprints of the file with a number.
        names: The files' names.

    Returns:
        For each file that repeats rows of an earlier one, a mark on those of its fingerprints.
    """
    fingerprints_of = functools.lru_cache(maxsize=2)(fingerprints_of)
    repeats: dict[int, Flags] = {}
    example = ""
    for earlier, later in search.suspects():
        repeated = _repeated(fingerprints_of(earlier), fingerprints_of(later))
        if not repeated.any():
            continue
        if not repeats:
            example = f"{names[later]} repeats {counted(repeated.sum(), 'row')} of {names[earlier]}"
        repeats[later] = repeats.get(later, False) | repeated
    if len(repeats) > 1:
        total = sum(int(repeated.sum()) for repeated in repeats.values())
        example += f", and {counted(len(repeats), 'file')} repeat {total:,} in all"
    if repeats:
        logger.warning(
            "The files overlap: %s. Those rows count once. Remove the copy or the overlap; or, if they are "
            "separate visits, add --keep overlap.",
            example,
        )
    return repeats


def repeats_among(fingerprints: Mapping[int, pl.DataFrame], names: Sequence[str]) -> dict[int, Flags]:
    """Do as `find_repeats` does, for files whose fingerprints are all in memory, by file number."""
    search = OverlapSearch()
    for file, rows in fingerprints.items():
        search.add(file, rows)
    return find_repeats(search, fingerprints.__getitem__, names)


def repeated_rows(
    table: Table,
    cells: pl.DataFrame,
    occasion: Sequence[str],
    keep: Collection[Suspect],
    informative: pl.Series | bool = True,
) -> pl.Series:
    """Mark the rows of a table, read whole, that repeat an earlier file's, and warn of any.

    Args:
        table: Says which file each row is from.
        cells: The values to compare, for each of the table's rows.
        occasion: The columns of `cells` that say who chose and when.
        keep: The value of --keep. If it has "overlap", no row is marked.
        informative: False for the rows that would be equal anyway.
    """
    repeated = np.zeros(len(table), np.bool_)
    if len(table.file_names) == 1 or "overlap" in keep:
        return pl.Series(repeated)
    occasions = cells.select(pl.selectors.by_name(occasion)).hash_rows() if occasion else 0
    rows = pl.select(occasion=pl.lit(occasions, pl.UInt64), row=cells.hash_rows(), informative=informative)
    starts = np.searchsorted(table.files.to_numpy(), np.arange(len(table.file_names) + 1)).tolist()
    by_file = {file: rows[starts[file] : starts[file + 1]] for file in range(len(table.file_names))}
    for file, marks in repeats_among(by_file, table.file_names).items():
        repeated[starts[file] : starts[file + 1]] = marks
    return pl.Series(repeated)


def _repeated(earlier: pl.DataFrame, later: pl.DataFrame) -> Flags:
    """Mark the rows of the later file that repeat the earlier one's: none, unless the two overlap."""
    repeated = np.zeros(len(later), np.bool_)
    run = _common_run(earlier["row"].to_numpy(), later["row"].to_numpy())
    if run is not None:
        repeated[run] = True
        return repeated

    both = pl.concat([earlier.with_columns(file=0), later.with_columns(file=1)])
    row_counts = both.filter("informative").group_by("file", "row", key="occasion").agg(count=pl.len())
    beyond_chance = (pl.col("share") >= _AGREEMENT) & (pl.col("bits") >= _EVIDENCE_BITS)
    if _agreement(row_counts).filter(beyond_chance).is_empty():
        return repeated
    # A row that the later file has three times and the earlier one twice was bought three times.
    counted_before = later.join(earlier["row"].value_counts(), on="row", how="left", maintain_order="left")
    is_repeat = pl.int_range(pl.len()).over("row") < pl.col("count").fill_null(0)
    return counted_before.select(is_repeat).to_series().to_numpy()


def _agreement(row_counts: pl.DataFrame) -> pl.DataFrame:
    """Measure how alike pairs of files, `earlier` and `file`, are on the occasions that both cover.

    `row_counts` has the `count` of each distinct `row` of each `file`, and its occasion as `key`. The result
    has the `share` of those rows that the two files have equally often, and how unlikely that is, in `bits`.
    """
    pairs = _neighbours(row_counts)
    later = pairs.join(row_counts, on=["key", "file"])
    earlier = pairs.join(row_counts.rename({"file": "earlier"}), on=["key", "earlier"])
    compared = later.join(earlier, on=["earlier", "file", "row"], how="full", coalesce=True)
    agrees = pl.col("count").eq_missing(pl.col("count_right"))
    # Two Poisson counts with a mean of c are equal with a chance of about 1 / √(4πc).
    surprise = (4 * np.pi * pl.col("count")).log(2) / 2
    return compared.group_by("earlier", "file").agg(share=agrees.mean(), bits=surprise.filter(agrees).sum())


def _neighbours(rows: pl.DataFrame) -> pl.DataFrame:
    """Each `key` and `file` with the last `earlier` file that has the same key, where there is one."""
    holders = rows.select("key", "file").unique().sort("key", "file")
    return holders.with_columns(earlier=pl.col("file").shift()).filter(pl.col("key") == pl.col("key").shift())


def _common_run(earlier: Hashes, later: Hashes) -> slice | None:
    """The later file's rows that the earlier one has too, if both are stretches of one sequence."""
    later_runs = _runs(later).filter(pl.col("key").is_unique())
    earlier_runs = _runs(earlier).filter(pl.col("key").is_unique())
    matches = later_runs.join(earlier_runs, on="key", suffix="_earlier")
    if matches.is_empty():
        return None
    # Line the files up as most matches do. They must then agree wherever both have rows.
    shifts = matches["start_earlier"] - matches["start"]
    shift = int(shifts.mode().sort()[0])
    start = max(-shift, 0)
    stop = min(len(earlier) - shift, len(later))
    if np.array_equal(later[start:stop], earlier[start + shift : stop + shift]):
        return slice(start, stop)
    return None


def _runs(rows: Hashes) -> pl.DataFrame:
    """A hash, `key`, of the _RUN rows from each `start`, if they are too varied to be chance."""
    keys = rows
    span = 1
    while span < _RUN:
        # The hashes of two adjacent stretches make the hash of one that is twice as long.
        first_half = keys[:-span]
        second_half = keys[span:]
        keys = (first_half ^ (first_half >> np.uint64(29))) * _HASH_MULTIPLIER + second_half
        span *= 2
    changes_so_far = np.append(0, np.cumsum(rows[1:] != rows[:-1]))
    changes_in_run = changes_so_far[_RUN - 1 :] - changes_so_far[: len(keys)]
    varied = changes_in_run >= _RUN // 2
    return pl.DataFrame({"key": keys[varied], "start": np.flatnonzero(varied)})
