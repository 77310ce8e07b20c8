"""Working through a long frame in parts, since to group or join it whole takes much more memory."""

from collections.abc import Iterator

import polars as pl

_PART_ROWS = 400_000


def in_parts(frame: pl.DataFrame, key: str) -> Iterator[pl.DataFrame]:
    """Yield the rows in order of `key`, with all that share a key in one part. There is at least one part.

    Within a part, rows keep their order. Those with no key are left out.
    """
    if len(frame) <= _PART_ROWS:
        yield frame.drop_nulls(key)
        return
    counts = frame.lazy().group_by(key).len().drop_nulls().sort(key).collect(engine="streaming")
    part = (pl.col("len").cum_sum() // _PART_ROWS).alias("part")
    bounds = counts.group_by(part, maintain_order=True).agg(low=pl.min(key), high=pl.max(key))
    if bounds.is_empty():
        yield frame.clear()
    for low, high in bounds.select("low", "high").iter_rows():
        yield frame.filter(frame[key].is_between(low, high))
