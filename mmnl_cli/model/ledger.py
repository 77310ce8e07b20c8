"""The ledger: all that a model's history keeps of a log, so that a later fit can continue it.

A `LedgerBuilder` makes one from a log's batches, in any order, and `merged_ledgers` joins two.

Everybody's sales are counted by *period*, which goes by the time at which it starts. With dates, a period is
a day. Where times are plain numbers, each is a period, unless there are too many. The length is then a power
of 2, so that longer periods are made of whole shorter ones.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Flags, Floats, Integers, spans
from mmnl_cli.errors import DataError
from mmnl_cli.model.timelines import ItemPeriods

logger = logging.getLogger(__name__)

_DAY = 86_400.0  # in seconds
_EACH_TIME = 0.0
_MOST_PERIODS = 500

# The same sales under other times
_FURTHEST_SHIFT = 38 * 3600.0  # between a date and a clock time in another zone
_REPEATED_SHARE = 0.75  # of the purchases that two logs both cover, and do not have at the same time
_FEWEST_REPEATED = 5
_SHIFT_SAMPLE = 300  # purchases from which a shift of the clock is found

_PURCHASE = ["type", "item", "time"]
_COLUMNS = {  # of each of a ledger's frames
    "purchases": (*_PURCHASE, "count"),
    "expected_sales": ("item", "time", "count"),
    "values": ("type", "item", "time", "count"),
    "visits": ("type", "time"),
    "sampled_visits": ("type", "time", "count"),
    "other_visits": ("type", "time", "count"),
    "items": ("item", "category", "time"),
}


class LogBatch(Protocol):
    """Any part of a log, as a `ChoiceLog` holds it. A negative choice is no purchase."""

    @property
    def types(self) -> Codes: ...
    @property
    def choices(self) -> Codes: ...
    @property
    def weights(self) -> Floats: ...
    @property
    def offsets(self) -> Integers: ...
    @property
    def items(self) -> Codes: ...
    @property
    def features(self) -> Floats: ...
    @property
    def sampling_offsets(self) -> Floats | None: ...
    @property
    def choice_sets(self) -> Integers: ...
    def examples(self) -> Integers: ...
    def times_or_unknown(self) -> Floats: ...


def period_starts(times: Floats, period: float) -> Floats:
    """Return the start of the period that each time is in."""
    return times if period == _EACH_TIME else np.floor(times / period) * period


def by_period(frame: pl.DataFrame, period: float) -> pl.DataFrame:
    """Move each row's `time` to the start of its period."""
    return frame.with_columns(time=period_starts(frame["time"].to_numpy(), period))


def _long_enough(period: float, times: Floats) -> float:
    """Return the shortest period, from `period` up, that does not split the times into too many."""
    if period == _DAY:
        return period
    starts = np.unique(period_starts(times, period))
    while len(starts) > _MOST_PERIODS:
        finest = 2.0 ** math.floor(math.log2(np.diff(starts).min()))
        period = max(2 * period, finest)
        starts = np.unique(period_starts(starts, period))
    return period


@dataclass(frozen=True)
class Ledger:
    """A log's purchases and visits. Their times are kept, since a later log may repeat some of them.

    No frame has two rows that differ in `count` alone. Only sampled logs have the last two kinds of visit.
    """

    period: float  # its length
    purchases: pl.DataFrame
    expected_sales: pl.DataFrame  # by period: what an item would have sold if all offers were equal
    values: pl.DataFrame  # by period: an item's mean value, in `count`, of the feature that `type` names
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
        """Return `type`, `time` and `count`: visits as logged, and unbiased estimates of those sampled.

        A visit that buys nothing has a no-purchase row in each category, so the rows are divided by those.
        """
        first_rows = self.items.group_by("category").agg(pl.col("time").min())["time"].drop_nulls().sort()
        categories = first_rows.search_sorted(self.sampled_visits["time"], side="right")
        estimates = self.sampled_visits.with_columns(pl.col("count") / categories)
        return pl.concat([self.visits.with_columns(count=1.0), estimates])

    def own_visit_counts(self) -> pl.DataFrame:
        """Return the `visit_counts` for each type's own history, with any true numbers that the log gave."""
        return pl.concat([self.visit_counts().drop_nulls("type"), self.other_visits])

    def to_table(self) -> pl.DataFrame:
        """Return one table, of `kind`, `type`, `item`, `category`, `time` and `count`, in a fixed order."""
        parts = [
            _in_order(getattr(self, kind), columns).with_columns(kind=pl.lit(kind))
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


def _in_order(frame: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
    """Sort by these columns. Ids are several times quicker to compare as numbers."""
    texts = [column for column in frame if column.dtype == pl.String]
    coded = frame.with_columns(text.cast(pl.Enum(text.drop_nulls().unique().sort())) for text in texts)
    return coded.sort(columns).cast(frame.schema)


def _summed(frame: pl.DataFrame, *keys: str) -> pl.DataFrame:
    """Add up `count` over the rows that agree in the keys."""
    return frame.group_by(keys).agg(pl.col("count").sum())


class LedgerBuilder:
    """Gathers a log's purchases, visits and expected sales. Rows whose time is unknown are passed over.

    Args:
        dated: Whether times are seconds since 1970, as opposed to plain numbers.
    """

    def __init__(self, *, dated: bool) -> None:
        self._period = _DAY if dated else _EACH_TIME
        self._starts = np.zeros(0)  # of the periods with a sale
        # Both weights and rows are summed, as only the whole log shows if its weights are counts.
        self._purchases = GrowingAggregate(_PURCHASE, [pl.col("weight", "rows").sum()])
        self._expected = GrowingAggregate(["item", "time"], [pl.all().sum()])
        self._visits = GrowingAggregate(
            ["type", "time"],
            [
                pl.col("certain").any(),
                pl.col("stands_for").sum(),
                pl.col("earlier").min(),
                pl.col("total").max(),
            ],
        )
        # When each category first had a row, which one item of the row is enough to tell.
        self._first_rows = GrowingAggregate(["item"], [pl.col("time").min()])

    def add(
        self,
        log: LogBatch,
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
        first_offers = log.offsets[log.choice_sets]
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
        self._first_rows.add(rows.select("time", item="first_item"))

        sold = bought & np.isfinite(times)
        self._lengthen_periods(times[sold])
        self._expected.add(_expected_sales(log, sold, period_starts(times[sold], self._period)))

    def absorb(self, other: Self, types: Codes, items: Codes) -> None:
        """Take in another part of the log, given the code here of each of its types and items."""
        if not other._visits.parts:
            return
        codes = {"type": pl.Series(types, dtype=pl.Int32), "item": pl.Series(items, dtype=pl.Int32)}
        self._lengthen_periods(other._starts, at_least=other._period)
        self._purchases.add(_recoded(other._purchases.frame(), codes))
        self._expected.add(by_period(_recoded(other._expected.frame(), codes), self._period))
        self._visits.add(_recoded(other._visits.frame(), codes))
        self._first_rows.add(_recoded(other._first_rows.frame(), codes))

    def ledger(
        self,
        type_ids: pl.Series,
        item_ids: pl.Series,
        item_categories: pl.Series | None = None,
        *,
        feature_ids: Sequence[str] = (),
        survey_weights: bool = False,
    ) -> Ledger:
        """Return the ledger of the batches so far, of which there must be at least one.

        Args:
            type_ids: The id of each type's code.
            item_ids: The id of each item's code.
            item_categories: The id of each item's category. Without it, there is one, whose id is empty.
            feature_ids: The names of the batches' features.
            survey_weights: Whether each row counts once, whatever its weight.
        """
        ids = {"type": type_ids, "item": item_ids}
        count = pl.col("rows" if survey_weights else "weight").alias("count")
        visits = _recoded(self._visits.frame(), ids)
        items = item_ids.to_frame("item").with_columns(
            category=pl.lit("") if item_categories is None else item_categories
        )
        items = items.join(_recoded(self._first_rows.frame(), ids), on="item", how="left")
        sampled = visits.filter(~pl.col("certain")).select(
            type=pl.when(pl.col("earlier").is_null()).then("type"), time="time", count="stands_for"
        )
        expected = _recoded(self._expected.frame(), ids)
        # Rounding leaves a value that never changes as it was, so that it takes no room in a file.
        means = (pl.col(f"value {index}") / pl.col("rows") for index in range(len(feature_ids)))
        values = [
            expected.select(type=pl.lit(name), item="item", time="time", count=mean.round_sig_figs(7))
            for name, mean in zip(feature_ids, means, strict=True)
        ]
        purchases = _recoded(self._purchases.frame(), ids).select("type", "item", "time", count)
        return Ledger(
            period=self._period,
            purchases=purchases,
            expected_sales=expected.select("item", "time", count),
            values=pl.concat([purchases.clear(), *values]),
            visits=visits.filter("certain").select("type", "time"),
            sampled_visits=_summed(sampled, "type", "time"),
            other_visits=_other_visits(visits),
            items=items.with_columns(pl.col("time").min().over("category")),
        )

    def _lengthen_periods(self, times: Floats, at_least: float = _EACH_TIME) -> None:
        """Lengthen the periods, if these times would make too many."""
        times = np.append(self._starts, times)
        period = _long_enough(max(self._period, at_least), times)
        self._starts = np.unique(period_starts(times, period))
        if period != self._period:
            self._expected.parts = [by_period(part, period) for part in self._expected.parts]
            self._period = period


class GrowingAggregate:
    """A grouped table that grows. It is regrouped whenever it has doubled, so the work stays linear."""

    def __init__(self, keys: Sequence[str], aggregates: Sequence[pl.Expr]) -> None:
        self.keys = keys
        self.aggregates = aggregates
        self.parts: list[pl.DataFrame] = []

    def add(self, rows: pl.DataFrame) -> None:
        """Take in more rows."""
        self.parts.append(rows.group_by(self.keys).agg(self.aggregates))
        if sum(map(len, self.parts)) > 2 * len(self.parts[0]):
            self.frame()

    def frame(self) -> pl.DataFrame:
        """Return a row for each group. Some rows must have been added."""
        self.parts = [pl.concat(self.parts).group_by(self.keys).agg(self.aggregates)]
        return self.parts[0]


def _recoded(frame: pl.DataFrame, lookups: dict[str, pl.Series]) -> pl.DataFrame:
    """Replace the codes in each column that has a lookup, by ids or by other codes."""
    columns = [column for column in lookups if column in frame.columns]
    return frame.with_columns(lookups[column].gather(frame[column]).alias(column) for column in columns)


def _other_visits(visits: pl.DataFrame) -> pl.DataFrame:
    """Return the visits that a log's own counts show, beyond its certain ones.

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


def _expected_sales(log: LogBatch, sold: Flags, starts: Floats) -> pl.DataFrame:
    """Share each sale among its row's offers, and add the shares up by item and period.

    Each feature's values are added up in the same shares. `sold` marks the rows that count, and `starts`
    has the start of each one's period.
    """
    sales = pl.DataFrame({"set": log.choice_sets[sold], "start": starts, "weight": log.weights[sold]})
    sales = sales.group_by("set", "start", maintain_order=True).agg(pl.sum("weight"), pl.len())
    sets, starts, weights, counts = (column.to_numpy(writable=True) for column in sales)
    of_offers, offers = spans(log.offsets[sets], log.offsets[sets + 1])
    # An offer that was sampled stands for several.
    shares = np.ones(len(offers)) if log.sampling_offsets is None else np.exp(log.sampling_offsets[offers])
    shares /= np.bincount(of_offers, shares)[of_offers]
    pairs = ItemPeriods.of(starts, np.searchsorted(of_offers, np.arange(len(sets) + 1)), log.items[offers])
    columns = {
        "item": pairs.items,
        "time": pairs.starts,
        "weight": np.bincount(pairs.of_offers, shares * weights[of_offers]).astype(float),
    }
    shares *= counts[of_offers]
    columns["rows"] = np.bincount(pairs.of_offers, shares).astype(float)
    for index, values in enumerate(log.features):
        columns[f"value {index}"] = np.bincount(pairs.of_offers, shares * values[offers]).astype(float)
    return pl.DataFrame(columns)


def merged_ledgers(old: Ledger, new: Ledger) -> Ledger:
    """Return the ledger of two logs as one. They may overlap, and nothing is counted twice.

    Purchases of one item by one type at one time are taken to be the same in both. So are those at nearly one
    time, if the new log has most of them so.

    Raises:
        DataError: If one has dates and the other plain numbers.
    """
    if (old.period == _DAY) != (new.period == _DAY):
        old_kind, new_kind = ("dates", "plain numbers") if old.period == _DAY else ("plain numbers", "dates")
        raise DataError(
            f"The log's times are {new_kind}, but the history in --init has {old_kind}. "
            "Write the times as before, or fit without --init."
        )
    items = pl.concat([old.items, new.items]).group_by("item")
    categorised = items.agg(pl.col("category").last(), pl.col("time").min())
    if old.period == _DAY:
        old = _without_retimed(old, new)
    if new.last_time < old.last_time:
        old, new = new, old
    shared = old.purchases.join(new.purchases, on=_PURCHASE).select(
        *_PURCHASE, count=pl.min_horizontal("count", "count_right")
    )
    purchases = pl.concat([old.purchases, new.purchases]).group_by(_PURCHASE).agg(pl.col("count").max())
    period = _long_enough(max(old.period, new.period), purchases["time"].to_numpy())
    # Two samples of the same visits need not keep the same ones, so only one sample can be used.
    kept = pl.lit(True) if shared.is_empty() else pl.col("time") < new.first_time
    values = by_period(pl.concat([old.values, new.values]), period)
    joined = Ledger(
        period=period,
        purchases=purchases,
        expected_sales=_merged_expected_sales(old, new, shared, categorised, period),
        values=values.unique(_PURCHASE, keep="last"),
        visits=pl.concat([old.visits, new.visits]).unique(),
        sampled_visits=_added_visits(old.sampled_visits.filter(kept), new.sampled_visits),
        other_visits=_added_visits(old.other_visits.filter(kept), new.other_visits),
        items=categorised,
    )
    return replace(joined, other_visits=_added_visits(joined.other_visits, _lost_visits(old, new, joined)))


def _without_retimed(old: Ledger, new: Ledger) -> Ledger:
    """Take off what the new log has again under other times: dates for clock times, or in another zone."""
    has_dates = any((one.purchases["time"] % _DAY).n_unique() == 1 for one in (old, new))
    start, end = new.first_time, new.last_time
    if has_dates:
        start, end = start // _DAY * _DAY, end // _DAY * _DAY + _DAY - 1
    if start > old.last_time or end < old.first_time:
        return old
    old_alone = old.purchases.join(new.purchases, on=_PURCHASE, how="anti")
    new_alone = new.purchases.join(old.purchases, on=_PURCHASE, how="anti")
    covered = pl.col("time").is_between(start, end)
    candidates = old_alone.filter(covered)
    repeated = len(candidates) - len(_without_near(candidates, new_alone, ["type", "item"], covered))
    if repeated < max(_REPEATED_SHARE * len(candidates), _FEWEST_REPEATED):
        return old
    logger.info("The log has sales of the history in --init again, under other times. They count once.")

    shift = 0.0 if has_dates else _clock_shift(old.purchases, new.purchases)
    ends_later = old.last_time > end + _FURTHEST_SHIFT
    covered = pl.col("time").is_between(start - shift - 60, end - shift if ends_later else math.inf)
    purchases = _without_near(old.purchases, new.purchases, ["type", "item"], covered)
    keys = ["category", "time"]
    before, after = (
        _summed(_by_category_and_period(one, old.items, _DAY), *keys) for one in (old.purchases, purchases)
    )
    left = after.join(before, on=keys).select(*keys, share=pl.col("count") / pl.col("count_right"))
    expected = _by_category_and_period(old.expected_sales, old.items, _DAY).join(left, on=keys)
    return replace(
        old,
        purchases=purchases,
        expected_sales=expected.select("item", "time", pl.col("count") * pl.col("share")),
        visits=_without_near(old.visits, new.visits, ["type"], covered),
        sampled_visits=old.sampled_visits.filter(~covered),
        other_visits=old.other_visits.filter(~covered),
    )


def _without_near(
    rows: pl.DataFrame, others: pl.DataFrame, keys: list[str], covered: pl.Expr
) -> pl.DataFrame:
    """Drop the `covered` rows for which the others have one with the same keys, at nearly the same time."""
    nearest = rows.sort("time").join_asof(
        others.select(*keys, "time", is_near=True).sort("time"),
        on="time",
        by=keys,
        strategy="nearest",
        tolerance=_FURTHEST_SHIFT,
        check_sortedness=False,
    )
    return nearest.filter(~covered | pl.col("is_near").is_null()).drop("is_near")


def _clock_shift(old: pl.DataFrame, new: pl.DataFrame) -> float:
    """Return the seconds by which the new log's first purchases are later than the same in the old."""
    first = new.filter(pl.col("time") >= pl.lit(old["time"].min())).bottom_k(_SHIFT_SAMPLE, by="time")
    near = pl.col("time").is_between(
        pl.lit(first["time"].min()) - _FURTHEST_SHIFT, pl.lit(first["time"].max()) + _FURTHEST_SHIFT
    )
    pairs = first.join(old.filter(near), on=["type", "item"])
    minutes = pairs["time"] // 60 - pairs["time_right"] // 60
    votes = minutes.filter((minutes % 15 == 0) & (minutes.abs() < _DAY / 60))  # as zones differ
    return 60 * float(min(votes.mode(), key=abs, default=0))


def _by_category_and_period(frame: pl.DataFrame, items: pl.DataFrame, period: float) -> pl.DataFrame:
    """Put each row in its period, and in its item's category."""
    return by_period(frame, period).join(items.select("item", "category"), on="item")


def _added_visits(visits: pl.DataFrame, more: pl.DataFrame) -> pl.DataFrame:
    return _summed(pl.concat([visits, more]), "type", "time")


def _merged_expected_sales(
    old: Ledger, new: Ledger, shared: pl.DataFrame, items: pl.DataFrame, period: float
) -> pl.DataFrame:
    """Join the expected sales, which are known by period only.

    Where the new log has all of a category's old purchases in a period, its figures replace the old ones.
    Elsewhere they are added, in proportion to the purchases that are new.
    """
    keys = ["category", "time"]
    sources = {"old": old.purchases, "new": new.purchases, "shared": shared}
    sales = [
        _by_category_and_period(frame, items, period).select(*keys, pl.col("count").alias(name))
        for name, frame in sources.items()
    ]
    totals = pl.concat(sales, how="diagonal").group_by(keys).sum()
    replaced = pl.col("shared").is_close(pl.col("old"))
    old_share = pl.when(replaced).then(0.0).otherwise(1.0)
    new_share = pl.when(replaced).then(1.0).otherwise(1 - pl.col("shared") / pl.col("new"))
    parts = [
        _by_category_and_period(ledger.expected_sales, items, period)
        .join(totals, on=keys)
        .with_columns(pl.col("count") * share)
        for ledger, share in ((old, old_share), (new, new_share))
    ]
    return _summed(pl.concat(parts), "item", "time")


def _lost_visits(old: Ledger, new: Ledger, joined: Ledger) -> pl.DataFrame:
    """Return the visits from before the new log that the old one dated later, and that `joined` so lacks.

    Both logs know a type's true number of visits before one that they share. For a type with no shared
    visit, all that is known is that its total cannot have fallen.
    """
    shared = old.visits.join(new.visits, on=["type", "time"]).group_by("type").agg(until=pl.col("time").min())
    types = old.other_visits.select("type").unique().join(shared, on="type", how="left").fill_null(np.inf)
    signed = pl.concat([old.own_visit_counts(), joined.own_visit_counts().with_columns(-pl.col("count"))])
    lost = _summed(signed.join(types, on="type").filter(pl.col("time") < pl.col("until")), "type")
    just_before = np.nextafter(new.first_time, -np.inf)
    return lost.filter(pl.col("count") > 0).select("type", time=pl.lit(just_before), count="count")
