"""All that history keeps of a log, under text ids."""

from dataclasses import dataclass
from typing import Self

import polars as pl

_COLUMNS = {  # of each of a ledger's frames
    "purchases": ("type", "item", "time", "count"),
    "expected_sales": ("item", "time", "count"),
    "visits": ("type", "time"),
    "sampled_visits": ("type", "time", "count"),
    "other_visits": ("type", "time", "count"),
    "items": ("item", "category", "time"),
}


@dataclass(frozen=True)
class Ledger:
    """A log's purchases and visits. Their times are kept, since a later log may repeat some of them.

    No frame has two rows that differ in `count` alone. Only sampled logs have the last two kinds of visit.
    """

    period: float  # its length; see `periods`
    purchases: pl.DataFrame
    expected_sales: pl.DataFrame  # by period: what an item would have sold if all offers were equal
    visits: pl.DataFrame  # all of them, or in a sampled log those with a purchase
    # The rest of a sampled log's visits, with the no-purchase rows that they stand for, in all categories.
    # The type is null where `other_visits` has the true number.
    sampled_visits: pl.DataFrame
    other_visits: pl.DataFrame  # the true number of those not in `visits`, since the type's row before
    items: pl.DataFrame  # with the time of the category's first row

    @property
    def first_time(self) -> float:
        """The time of the earliest row, or infinity if there is none."""
        return float(self._times().to_numpy().min(initial=float("inf")))

    @property
    def last_time(self) -> float:
        """The time of the latest row, or minus infinity if there is none."""
        return float(self._times().to_numpy().max(initial=-float("inf")))

    def visit_counts(self) -> pl.DataFrame:
        """`type`, `time` and `count`: visits as logged, and unbiased estimates of those sampled.

        A visit that buys nothing has a no-purchase row in each category, so the rows are divided by those.
        """
        openings = self.items.group_by("category").agg(pl.col("time").min())["time"].drop_nulls().sort()
        categories = openings.search_sorted(self.sampled_visits["time"], side="right")
        estimates = self.sampled_visits.with_columns(pl.col("count") / categories)
        return pl.concat([self.visits.with_columns(count=1.0), estimates])

    def own_visit_counts(self) -> pl.DataFrame:
        """The `visit_counts` for each type's own history, with true numbers where the log gave them."""
        return pl.concat([self.visit_counts().drop_nulls("type"), self.other_visits])

    def to_table(self) -> pl.DataFrame:
        """One table, of `kind`, `type`, `item`, `category`, `time` and `count`, in a fixed order."""
        parts = [
            getattr(self, kind).sort(columns).with_columns(kind=pl.lit(kind))
            for kind, columns in _COLUMNS.items()
        ]
        parts.append(pl.DataFrame({"kind": ["period"], "time": [self.period]}))
        return pl.concat(parts, how="diagonal").select("kind", "type", "item", "category", "time", "count")

    @classmethod
    def from_table(cls, table: pl.DataFrame) -> Self:
        """Undo `to_table`."""
        frames = {kind: table.filter(kind=kind).select(columns) for kind, columns in _COLUMNS.items()}
        return cls(period=table.filter(kind="period")["time"].item(), **frames)

    def _times(self) -> pl.Series:
        return pl.concat([self.visits["time"], self.sampled_visits["time"]])


def summed(frame: pl.DataFrame, *keys: str) -> pl.DataFrame:
    """Add up `count` over the rows that agree in the keys."""
    return frame.group_by(keys).agg(pl.col("count").sum())
