"""Rows that were read twice, because two exports overlap or one file is a copy of another.

Equal rows prove nothing: a regular buys the same thing again. Two files overlap only if they agree far beyond
chance, in one of two ways.

- They have a *run* of rows in common, in the same order, that reaches the edges of the files.
- On the *occasions* that both cover, such as one customer on one day, they have the same rows equally often.

Rows are known here by their fingerprints: a frame with the hashes `occasion` and `row`, and a flag `telling`.
A row is not telling if it would be equal anyway, as no purchase nearly always is.
"""

import functools
import logging
from collections.abc import Callable, Collection, Sequence
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Hashes
from mmnl_cli.logs.options import Suspect
from mmnl_cli.logs.review.hash_sample import HashSample
from mmnl_cli.messages import counted
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_RUN = 32  # rows in the shortest run; a power of 2
_AGREEMENT = 0.9  # of distinct rows. Independent files agree on half at most; loyal customers on more.
_EVIDENCE_BITS = 24  # so that a few equal rows in small files are not enough
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio; odd, so it loses no bits


class OverlapSearch:
    """Finds the pairs of files that may overlap, in bounded memory, as their rows go by."""

    def __init__(self) -> None:
        self._occasions = HashSample()
        self._runs = HashSample()

    def add(self, file: int, fingerprints: pl.DataFrame) -> None:
        """Take in consecutive rows of the file with this number."""
        number = pl.lit(file, pl.UInt32)
        self._occasions.add(fingerprints.filter("telling").select("row", key="occasion", file=number))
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
    """Check the suspects in full, and warn of any overlap.

    `fingerprints_of` gives all the fingerprints of the file with a number, and `names` has the files' names.
    The result marks, for each file that repeats an earlier one's rows, which of its fingerprints those are.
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


def repeated_rows(
    table: Table,
    cells: pl.DataFrame,
    occasion: Sequence[str],
    keep: Collection[Suspect],
    telling: pl.Series | bool = True,
) -> pl.Series:
    """Mark the rows of a table, read whole, that repeat an earlier file's, unless the user would `keep` them.

    `cells` has the values to compare for each of the table's rows, and `occasion` names those of its columns
    that say who chose and when.
    """
    repeated = np.zeros(len(table), np.bool_)
    if len(table.file_names) == 1 or "overlap" in keep:
        return pl.Series(repeated)
    occasions = cells.select(pl.selectors.by_name(occasion)).hash_rows() if occasion else 0
    fingerprints = pl.select(occasion=pl.lit(occasions, pl.UInt64), row=cells.hash_rows(), telling=telling)
    starts = np.searchsorted(table.files.to_numpy(), np.arange(len(table.file_names) + 1)).tolist()

    def fingerprints_of(file: int) -> pl.DataFrame:
        return fingerprints[starts[file] : starts[file + 1]]

    search = OverlapSearch()
    for file in range(len(table.file_names)):
        search.add(file, fingerprints_of(file))
    for file, marks in find_repeats(search, fingerprints_of, table.file_names).items():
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
    row_counts = both.filter("telling").group_by("file", "row", key="occasion").agg(count=pl.len())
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
