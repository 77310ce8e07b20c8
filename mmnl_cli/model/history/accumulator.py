"""From the batches of a log, in any order, to its ledger."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Flags, Floats
from mmnl_cli.model.history.item_sales import ItemPeriods
from mmnl_cli.model.history.ledger import Ledger, summed
from mmnl_cli.model.history.observations import Observations
from mmnl_cli.model.history.periods import DAY, EACH_TIME, by_period, long_enough, period_starts

# Only the whole log shows whether its weights are counts, so both sums are kept.
_SUMS = [pl.col("weight", "rows").sum()]
_OF_A_VISIT = [
    pl.col("certain").any(),
    pl.col("stands_for").sum(),
    pl.col("earlier").min(),
    pl.col("total").max(),
]


class Accumulator:
    """Gathers a log's purchases, visits and expected sales. Rows whose time is unknown are passed over.

    Args:
        dated: Whether times are seconds since 1970, as opposed to plain numbers.
    """

    def __init__(self, *, dated: bool) -> None:
        self._period = DAY if dated else EACH_TIME
        self._starts = np.zeros(0)  # of the periods with a sale
        self._purchases = _Groups(["type", "item", "time"], _SUMS)
        self._expected = _Groups(["item", "time"], _SUMS)
        self._visits = _Groups(["type", "time"], _OF_A_VISIT)
        self._openings = _Groups(["item"], [pl.col("time").min()])  # one item of a row tells its category

    def add(
        self,
        log: Observations,
        *,
        sampled_visits: bool = False,
        earlier_visits: Floats | None = None,
        total_visits: Floats | None = None,
    ) -> None:
        """Take in a batch.

        Args:
            log: The batch.
            sampled_visits: Whether its sampling offsets are a number for each row, as opposed to a list.
            earlier_visits: (observations,) the type's visits strictly before each row, or NaN.
            total_visits: (observations,) the type's visits in the whole log, or NaN.
        """
        times = log.times_or_unknown()
        first_offers = log.offsets[:-1]
        bought = log.choices >= 0
        offsets = log.sampling_offsets if sampled_visits else None
        unknown = np.full(len(times), np.nan)
        columns = {
            "type": log.types,
            "item": log.choices,
            "first_item": log.items[first_offers],
            "time": times,
            "weight": log.weights,
            "rows": np.ones(len(times)),
            # Not even an offset of 0 makes a visit certain, as it may depend on which other rows were kept.
            "certain": bought | (offsets is None),
            "stands_for": np.ones(len(times)) if offsets is None else np.exp(offsets[first_offers]),
            "earlier": np.asarray(unknown if earlier_visits is None else earlier_visits, float),
            "total": np.asarray(unknown if total_visits is None else total_visits, float),
        }
        rows = pl.DataFrame(columns, nan_to_null=True).filter(pl.col("time").is_finite())
        self._visits.add(rows)
        self._purchases.add(rows.filter(pl.col("item") >= 0))
        self._openings.add(rows.select("time", item="first_item"))

        sold = bought & np.isfinite(times)
        self._make_room(times[sold])
        self._expected.add(_expected_sales(log, sold, period_starts(times[sold], self._period)))

    def absorb(self, other: Self, types: Codes, items: Codes) -> None:
        """Take in another part of the log, given the code here of each of its types and items."""
        if not other._visits.parts:
            return
        codes = {"type": pl.Series(types, dtype=pl.Int32), "item": pl.Series(items, dtype=pl.Int32)}
        self._make_room(other._starts, at_least=other._period)
        self._purchases.add(_recoded(other._purchases.frame(), codes))
        self._expected.add(by_period(_recoded(other._expected.frame(), codes), self._period))
        self._visits.add(_recoded(other._visits.frame(), codes))
        self._openings.add(_recoded(other._openings.frame(), codes))

    def ledger(
        self,
        type_ids: pl.Series,
        item_ids: pl.Series,
        item_categories: pl.Series | None = None,
        *,
        survey_weights: bool = False,
    ) -> Ledger:
        """The ledger of the batches so far, of which there must be at least one.

        Args:
            type_ids: The id of each code.
            item_ids: Likewise.
            item_categories: The id of each item's category. Without it, there is one, whose id is empty.
            survey_weights: Whether each row counts once, whatever its weight.
        """
        ids = {"type": type_ids, "item": item_ids}
        count = pl.col("rows" if survey_weights else "weight").alias("count")
        visits = _recoded(self._visits.frame(), ids)
        items = item_ids.to_frame("item").with_columns(
            category=pl.lit("") if item_categories is None else item_categories
        )
        items = items.join(_recoded(self._openings.frame(), ids), on="item", how="left")
        sampled = visits.filter(~pl.col("certain")).select(
            type=pl.when(pl.col("earlier").is_null()).then("type"), time="time", count="stands_for"
        )
        return Ledger(
            period=self._period,
            purchases=_recoded(self._purchases.frame(), ids).select("type", "item", "time", count),
            expected_sales=_recoded(self._expected.frame(), ids).select("item", "time", count),
            visits=visits.filter("certain").select("type", "time"),
            sampled_visits=summed(sampled, "type", "time"),
            other_visits=_other_visits(visits),
            items=items.with_columns(pl.col("time").min().over("category")),
        )

    def _make_room(self, times: Floats, at_least: float = EACH_TIME) -> None:
        """Lengthen the periods, if these times would make too many."""
        times = np.append(self._starts, times)
        period = long_enough(max(self._period, at_least), times)
        self._starts = np.unique(period_starts(times, period))
        if period != self._period:
            self._expected.parts = [by_period(part, period) for part in self._expected.parts]
            self._period = period


class _Groups:
    """A grouped table that grows. It is regrouped whenever it has doubled, so the work stays linear."""

    def __init__(self, keys: Sequence[str], aggregates: Sequence[pl.Expr]) -> None:
        self.keys = keys
        self.aggregates = aggregates
        self.parts: list[pl.DataFrame] = []

    def add(self, rows: pl.DataFrame) -> None:
        self.parts.append(rows.group_by(self.keys).agg(self.aggregates))
        if sum(map(len, self.parts)) > 2 * len(self.parts[0]):
            self.frame()

    def frame(self) -> pl.DataFrame:
        self.parts = [pl.concat(self.parts).group_by(self.keys).agg(self.aggregates)]
        return self.parts[0]


def _recoded(frame: pl.DataFrame, lookups: dict[str, pl.Series]) -> pl.DataFrame:
    """Replace the codes in each column that has a lookup, by ids or by other codes."""
    columns = [column for column in lookups if column in frame.columns]
    return frame.with_columns(lookups[column].gather(frame[column]).alias(column) for column in columns)


def _other_visits(visits: pl.DataFrame) -> pl.DataFrame:
    """The visits that a log's own counts show, beyond its certain ones.

    Each is dated as late as it can be: just before the row that first counts it, or else at the log's end.
    """
    end = visits["time"].max()
    visits = visits.drop_nulls("earlier").sort("time")
    certain = pl.col("certain").cast(pl.Float64)
    before_rows = visits.select(
        "type",
        time=np.nextafter(visits["time"].to_numpy(), -np.inf),
        count=pl.col("earlier") - (certain.cum_sum() - certain).over("type"),
    )
    at_end = visits.group_by("type").agg(
        time=pl.lit(end, pl.Float64), count=pl.col("total").max() - certain.sum()
    )
    so_far = pl.concat([before_rows, at_end.drop_nulls()])
    # Counts that fall, as when two prepared logs are read together, add nothing.
    highest = pl.col("count").clip(lower_bound=0).cum_max()
    gains = so_far.with_columns((highest - highest.shift(fill_value=0)).over("type"))
    return gains.filter(pl.col("count") > 0)


def _expected_sales(log: Observations, sold: Flags, starts: Floats) -> pl.DataFrame:
    """Share each sale among its row's offers, and add the shares up by item and period.

    Args:
        log: The batch.
        sold: (observations,) the rows that count.
        starts: The start of each such row's period.
    """
    all_sizes = np.diff(log.offsets)
    offers = sold.repeat(all_sizes)
    sizes = all_sizes[sold]
    offsets = np.append(0, sizes.cumsum())
    # An offer that was sampled stands for several.
    shares = np.ones(offsets[-1]) if log.sampling_offsets is None else np.exp(log.sampling_offsets[offers])
    shares /= np.add.reduceat(shares, offsets[:-1]).repeat(sizes)
    pairs = ItemPeriods.of(starts, offsets, log.items[offers])
    columns = {
        "item": pairs.items,
        "time": pairs.starts,
        "weight": np.bincount(pairs.of_offers, shares * log.weights[sold].repeat(sizes)).astype(float),
        "rows": np.bincount(pairs.of_offers, shares).astype(float),
    }
    return pl.DataFrame(columns)
