"""What only a whole log shows: placeholders and other strays, a few empty choices, and its kind of weights.

`LogEvidence` is gathered while the log is read, and is judged at its end. `log_reader.read_screened` reads
the log again if that rules out some rows. Overlapping files are the subject of `overlap`.
"""

import heapq
import logging
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers, offsets_of
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog
from mmnl_cli.logs.log_columns import ReaderOptions, WeightKind
from mmnl_cli.logs.overlap import HashSample, OverlapSearch
from mmnl_cli.logs.row_filter import RowFilter
from mmnl_cli.messages import counted, listed
from mmnl_cli.model.features import FeatureColumn, column_of_each_feature
from mmnl_cli.model.metadata import Sampling
from mmnl_cli.tables.discovery import expand
from mmnl_cli.tables.sources import TableInput, describe

logger = logging.getLogger(__name__)

Result = TypeVar("Result")

# Shares of the observations that have an empty choice.
_ACCIDENTAL_BLANKS = 0.005  # below this, the blanks are taken for gaps in the record
FEW_BLANKS = 0.02  # below this, they may be gaps or visits with no purchase

_OUTLIER_GAP = 20  # an outlier is this many times as far from the median as any usual value
_MAX_OUTLIER_SHARE = 0.1  # as a share of the values that differ from the median
_SAMPLED_OFFERS = 100_000

ANOTHER_YEAR = 300  # days; so far from the rest, a whole day is a till whose clock was wrong

_DAY = 86_400
_LONG_GAP = 5  # a gap between days is long if it is this many times the 90th percentile of the central ones
_FEW_VISITS = 2  # a run of days is thin with so many visits, or with a quarter of the median day's
_MAX_STRAY_SHARE = 0.05  # of the visits

# How many times the second largest value the largest may be. Counts of visits have long tails of their own.
_MAX_RATIO_TO_SECOND = {"units": 20, "weight": 1000}
_MIN_VALUES_COMPARED = 50

_MANY_VISITS = 8  # so many separate visits seldom all end in the same choice
_EXPANSION = 100  # real counts vary enough for some to be below this
_ENOUGH_ROWS = 50  # to tell anything from whole numbers


class LogEvidence:
    """What has been seen of a log so far. It can be pickled, and joined with that of another part."""

    def __init__(
        self, features: Sequence[FeatureColumn], where: Sequence[tuple[str, str]], *, several_files: bool
    ) -> None:
        self.features = list(features)
        self.row_filter = RowFilter(where)
        self.overlap = OverlapSearch()
        self.outliers = OutlierSearch(features)
        self.strays = StraySearch()
        self.weights = WeightEvidence()
        self.observations = 0.0  # the sum of the weights
        self.squared_weights = 0.0
        self.blanks = 0.0  # observations with an empty choice
        self.dated = False  # whether the times are seconds since 1970, as opposed to plain numbers
        self.time_fault = ""  # why a column of times could not be read
        self.sampled: Sampling | None = None  # what the sampling offsets undo
        self._several_files = several_files

    def add(
        self, log: ChoiceLog, file: int, type_ids: pl.Series, item_ids: pl.Series, *, weighted: bool
    ) -> None:
        """Take in a batch from the file with this number, whose codes have these ids."""
        self.observations += float(log.weights.sum())
        self.squared_weights += float(log.weights @ log.weights)
        self.blanks += float(log.weights[log.choices == NO_PURCHASE].sum())
        self.outliers.add(log, item_ids)
        if not (weighted or self._several_files):
            return
        hashes = fingerprints(log, type_ids, item_ids)
        self.weights.add(log.weights, hashes)
        if self._several_files:
            self.overlap.add(file, hashes)

    def note_columns(self, dated: bool, time_fault: str, sampled: Sampling | None) -> None:
        """Take in what some rows show of the attributes with these names."""
        self.dated |= dated
        self.time_fault = self.time_fault or time_fault
        if self.sampled != "alternatives":  # whose offsets can undo both kinds of sampling
            self.sampled = sampled or self.sampled

    def absorb(self, other: Self) -> None:
        """Take in the evidence from another part of the log."""
        self.row_filter.absorb(other.row_filter)
        self.overlap.absorb(other.overlap)
        self.outliers.absorb(other.outliers)
        self.strays.absorb(other.strays)
        self.weights.absorb(other.weights)
        self.observations += other.observations
        self.squared_weights += other.squared_weights
        self.blanks += other.blanks
        self.note_columns(other.dated, other.time_fault, other.sampled)

    def blanks_are_gaps(self, name: str, options: ReaderOptions) -> bool:
        """Say whether to leave out the empty choices, and warn if they are few.

        From a few, a model would learn that nearly everyone buys.
        """
        meant = "blanks" in options.keep or options.no_purchase_id is not None
        if meant or self.sampled == "no_purchases" or not 0 < self.blanks < FEW_BLANKS * self.observations:
            return False
        total = counted(self.observations, "observation")
        finding = f"{name} has an empty choice in only {self.blanks:,.0f} of {total}"
        if self.blanks < _ACCIDENTAL_BLANKS * self.observations:
            logger.warning(
                "%s. They are taken for gaps and left out, so this is a model of purchases. Add "
                "--purchases-only to agree; or, if so few visits really buy nothing, --keep blanks.",
                finding,
            )
            return True
        logger.warning(
            "%s, so the model expects nearly every visit to end in a purchase. Add --keep blanks to agree; "
            "or, if they are gaps in a log of purchases, --purchases-only.",
            finding,
        )
        return False


def isolated_days(visits: pl.DataFrame) -> pl.Series:
    """Return the days that lie beyond long gaps, with too few `visits` to be a time of trading.

    The frame may have several rows for a `day`.
    """
    count, gap = pl.col("visits"), pl.col("gap")
    days = visits.drop_nulls("day").group_by("day").agg(count.sum().clip(lower_bound=1)).sort("day")
    days = days.with_columns(gap=pl.col("day").diff())
    share_before = count.cum_sum().shift() / count.sum()
    is_central = share_before.is_between(_MAX_STRAY_SHARE, 1 - _MAX_STRAY_SHARE, "none")
    is_long = gap > _LONG_GAP * gap.filter(is_central).quantile(0.9, "lower").fill_null(1)
    days = days.with_columns(run=is_long.fill_null(False).cum_sum(), after=gap.shift(-1))

    of_run = count.sum().over("run")
    is_thin = of_run <= (count.median() / 4).clip(lower_bound=_FEW_VISITS)
    is_far = pl.min_horizontal(gap.first(), pl.col("after").last()).over("run") > ANOTHER_YEAR
    return days.filter(is_thin | is_far, of_run <= _MAX_STRAY_SHARE * count.sum())["day"]


@dataclass(frozen=True)
class StrayRows:
    """The rows to leave out. It is false if there are none."""

    days: Sequence[int] = ()  # since 1970
    places: Sequence[tuple[int, int]] = ()  # the number of a file, and of a row in it, both from 0
    are_heavy: bool = False  # whether their weights have swamped the log's

    def __bool__(self) -> bool:
        return bool(self.days or self.places)

    def kept(self, log: ChoiceLog, file: int, rows: Integers) -> Flags:
        """Mark the other observations. `rows`, (observations,), has each one's row in that file."""
        kept = ~np.isin(rows, [row for number, row in self.places if number == file])
        if self.days:
            kept &= ~np.isin(np.floor(log.times_or_unknown() / _DAY), self.days)
        return kept


class _LargeValue(NamedTuple):
    """One of the largest units or weights, and its place in the log."""

    value: float
    file: int
    row: int


class StraySearch:
    """Keeps each day's count of rows and the largest values, to find a mistyped date, units or weight.

    A model speaks for the log's last days, and sums its units and weights, so one such row could decide it.
    """

    def __init__(self) -> None:
        self._days: list[pl.DataFrame] = []  # day, its rows as `visits`, and the file and row of the first
        # These two are by a column's role, and by whether the rows are purchases.
        self._largest: dict[tuple[str, bool], list[_LargeValue]] = defaultdict(list)
        self._counts: Counter[tuple[str, bool]] = Counter()  # of the values other than 0

    def add(self, log: ChoiceLog, units: Floats | None, file: int, rows: Integers, *, dated: bool) -> None:
        """Take in a batch, with the `units` of its observations and their `rows` in that file."""
        is_timed = np.isfinite(times := log.times_or_unknown())
        if dated and is_timed.any():
            self._add_days(times[is_timed], file, rows[is_timed])
        bought = log.choices != NO_PURCHASE
        if units is not None:
            self._add_values(("units", True), np.where(bought & np.isfinite(units), units, 0), file, rows)
        self._add_values(("weight", True), np.where(bought, log.weights, 0), file, rows)
        self._add_values(("weight", False), np.where(bought, 0, log.weights), file, rows)

    def _add_days(self, times: Floats, file: int, rows: Integers) -> None:
        days = np.floor(times / _DAY).astype(np.int64)
        starts = np.flatnonzero(np.diff(days, prepend=days[0] - 1))  # few, if the log is in order
        runs = {"day": days[starts], "row": rows[starts], "visits": np.diff(starts, append=len(days))}
        self._days.append(pl.DataFrame(runs).group_by("day").agg(pl.min("row"), pl.sum("visits"), file=file))

    def _add_values(self, kind: tuple[str, bool], values: Floats, file: int, rows: Integers) -> None:
        """Keep the two largest of the values, which are overwritten."""
        count = int(np.count_nonzero(values))
        self._counts[kind] += count
        for _ in range(min(count, 2)):
            top = values.argmax()
            self._largest[kind].append(_LargeValue(float(values[top]), file, int(rows[top])))
            values[top] = 0

    def absorb(self, other: Self) -> None:
        """Take in the search of another part of the log."""
        self._days += other._days
        self._counts += other._counts
        for kind, values in other._largest.items():
            self._largest[kind] += values

    def found(self, sources: Sequence[TableInput]) -> StrayRows:
        """Warn of the stray rows in the log that has been read from these sources, and return them."""

        def warn(file: int, row: int, finding: str, count: int = 1) -> None:
            logger.warning(
                "%s, row %s: %s all the others. Left out %s. Correct it; or, if it is right, add "
                "--keep outliers.",
                *[describe(expand(sources)[file]), f"{row + 1:,}", finding, counted(count, "row")],
            )

        days: list[int] = []
        if self._days:
            calendar = pl.concat(self._days)
            days = isolated_days(calendar).to_list()
            strays = calendar.filter(pl.col("day").is_in(days)).sort("file", "row")
            for file, row, day in strays.select("file", "row", pl.col("day").cast(pl.Date)).head(1).rows():
                warn(file, row, f"the time is on {day}, far from", int(strays["visits"].sum()))
        places = []
        are_heavy = False
        for (role, bought), values in self._largest.items():
            if self._counts[role, bought] < _MIN_VALUES_COMPARED:
                continue
            top, second = heapq.nlargest(2, values)
            if top.value > _MAX_RATIO_TO_SECOND[role] * second.value:
                warn(top.file, top.row, f"'{role}' is {top.value:.15g}, far above")
                places.append((top.file, top.row))
                are_heavy |= role == "weight"
        return StrayRows(days, places, are_heavy)


@dataclass(frozen=True)
class Omissions:
    """The observations that a reading leaves out, although they are sound. It is false if there are none."""

    # For a file's number, its rows that repeat an earlier file's, counted from 0.
    repeats: Mapping[int, Integers] = field(default_factory=dict)
    # For a feature's number, the least and the greatest value that an offer can have.
    bounds: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    strays: StrayRows = field(default_factory=StrayRows)
    blanks: bool = False  # whether observations without a purchase are left out
    second_reading: bool = False  # whether an earlier reading has already written out the bad rows

    def __bool__(self) -> bool:
        return bool(self.repeats or self.bounds or self.strays or self.blanks)

    def kept(self, log: ChoiceLog, file: int, rows: Integers) -> Flags:
        """Mark the observations that remain. `rows`, (observations,), has each one's row in that file."""
        kept = ~np.isin(rows, self.repeats.get(file, ())) & self.strays.kept(log, file, rows)
        for feature, (low, high) in self.bounds.items():
            usual = (log.features[feature] >= low) & (log.features[feature] <= high)
            kept &= log.by_observation(np.logical_and.reduceat(usual, log.offsets[:-1]))
        if self.blanks:
            kept &= log.choices != NO_PURCHASE
        return kept


@dataclass(frozen=True)
class Screened(Generic[Result]):
    """What was made of the rows that passed screening, with their evidence and the kind of their weights."""

    result: Result
    evidence: LogEvidence
    weights: WeightKind

    @property
    def scale(self) -> float:
        """The factor from weights to observations. Survey weights then sum to Kish's size, (Σ w)² / Σ w²."""
        if self.weights == "survey":
            return self.evidence.observations / self.evidence.squared_weights
        return 1.0


def fingerprints(log: ChoiceLog, type_ids: pl.Series, item_ids: pl.Series) -> pl.DataFrame:
    """Return hashes of each observation, which depend on its ids and not on its file's format.

    Beside the `type` and the `choice`, there is the choice `situation`: the type, the assortment and the
    time. The `occasion` leaves the assortment out where there is a time, since two exports of one sale may
    differ in the assortment inferred for it. `row` and `informative` are described in `overlap`.
    """
    item_hashes = item_ids.hash().to_numpy()
    offers = item_hashes[log.items]
    for values in log.features:
        # Single precision hides the last digits, in which formats differ. An odd factor loses no bits.
        odd_factor = 2 * values.astype(np.float32).view(np.uint32) + np.uint64(1)
        offers = (offers ^ (offers >> np.uint64(31))) * odd_factor
    bought = log.choices != NO_PURCHASE
    rows = pl.DataFrame(
        {
            "type": type_ids.gather(log.types).hash(),
            "choice": np.where(bought, item_hashes[log.choices], np.uint64(0)),
            "assortment": log.by_observation(np.add.reduceat(offers, log.offsets[:-1])),  # in any order
            "time": log.times_or_unknown(),
            "weight": log.weights.astype(np.float32),
            "informative": bought & (log.sizes > 1),
        }
    )
    rows = rows.with_columns(situation=pl.struct("type", "assortment", "time").hash())
    timed = pl.col("time").is_finite()
    rows = rows.with_columns(
        occasion=pl.when(timed).then(pl.struct("type", "time").hash()).otherwise("situation")
    )
    row = pl.struct("occasion", "choice", "weight").hash()
    return rows.select("type", "choice", "situation", "occasion", "informative", row=row)


class OutlierSearch:
    """Finds placeholders among a feature's values, such as a price of 99999 for "unknown".

    In a logit, one such offer can outweigh all the others. It is known by the gap between it and the rest,
    which depends on neither the feature's units nor its origin. The search keeps each item's extremes of
    each feature, and a sample of all the values.
    """

    def __init__(self, features: Sequence[FeatureColumn]) -> None:
        self._columns = column_of_each_feature(features)
        self._extremes: pl.DataFrame | None = None  # feature (its number), item, low, high
        self._sample = np.zeros((len(self._columns), 0))  # (features, sampled offers)
        self._stride = 1  # one offer in so many is sampled

    def add(self, log: ChoiceLog, item_ids: pl.Series) -> None:
        """Take in a batch, whose item codes have these ids."""
        frames = []
        for feature, values in enumerate(log.features):
            lowest = np.full(len(item_ids), np.inf)
            highest = np.full(len(item_ids), -np.inf)
            np.minimum.at(lowest, log.items, values)
            np.maximum.at(highest, log.items, values)
            frames.append(
                pl.DataFrame({"feature": feature, "item": item_ids, "low": lowest, "high": highest})
            )
        if frames:
            starts = offsets_of(log.sizes)
            sampled = _stratified(starts[-1], self._stride)
            rows = np.searchsorted(starts, sampled, "right") - 1
            offers = log.offsets[log.choice_sets[rows]] + sampled - starts[rows]
            self._merge(pl.concat(frames), log.features[:, offers])

    def absorb(self, other: Self) -> None:
        """Take in the search of another part of the log."""
        if other._extremes is not None:
            self._merge(other._extremes, other._sample)

    def bounds(self, name: str) -> dict[int, tuple[float, float]]:
        """Warn of the outliers in the log of this name, and return the `Omissions.bounds` of placeholders."""
        if self._extremes is None:
            return {}
        bounds = {}
        judged = set()
        for feature, column in enumerate(self._columns):
            if column.kind == "levels" or column.column in judged:  # as for price beside log(price)
                continue
            judged.add(column.column)
            items = self._extremes.filter(pl.col("low").is_finite(), feature=feature)
            sample = self._sample[feature]
            if column.kind == "log":  # the gap is looked for in the column's own units
                lows, highs = (column.decode(items[end].to_numpy()[None]) for end in ("low", "high"))
                items = items.with_columns(low=lows, high=highs)
                sample = column.decode(sample[None]).to_numpy()
            if usual := _range_without_placeholders(f"{name}: '{column.column}'", items, sample):
                low, high = usual
                if column.kind == "log":
                    low = math.log(low) if low > 0 else -math.inf
                    high = math.log(high)
                bounds[feature] = low, high
        return bounds

    def _merge(self, extremes: pl.DataFrame, sample: Floats) -> None:
        if self._extremes is not None:
            extremes = pl.concat([self._extremes, extremes])
        self._extremes = extremes.group_by("feature", "item").agg(pl.min("low"), pl.max("high"))
        self._sample = np.hstack([self._sample, sample])
        while self._sample.shape[1] > _SAMPLED_OFFERS:
            self._sample = self._sample[:, _stratified(self._sample.shape[1], 2)]
            self._stride *= 2


def _range_without_placeholders(
    place: str, items: pl.DataFrame, sample: Floats
) -> tuple[float, float] | None:
    """Warn of one feature's outliers. If they are placeholders, return the range of the other values.

    `items` has the `low` and `high` of each `item`, and `sample` some of all the values.
    """
    median = float(np.median(sample))
    extremes = np.concatenate([items["low"], items["high"]])
    distances = np.abs(extremes - median)
    radius = _usual_radius(np.abs(sample - median), distances)
    low = median - radius
    high = median + radius
    outlying = items.filter((pl.col("low") < low) | (pl.col("high") > high)).sort("item")
    if outlying.is_empty():
        return None
    finding = (
        f"{place} is {extremes[distances.argmax()]:.10g}, far beyond its other values, in offers of "
        f"{listed(outlying['item'])}."
    )
    if ((outlying["low"] > high) | (outlying["high"] < low)).all():  # these items have no other values
        logger.warning(
            "%s That can swamp the feature's effect. Correct it; or, if it is right, add --keep outliers.",
            finding,
        )
        return None
    logger.warning(
        "%s That is taken for a placeholder, and rows with such an offer are left out. Correct them; or, if "
        "they are right, add --keep outliers.",
        finding,
    )
    return low, high


def _stratified(length: int, stride: int) -> Integers:
    """Pick one position in each `stride`. A fixed step would meet the same place of every assortment."""
    starts = np.arange(0, length, stride)
    steps = np.random.default_rng(length).integers(stride, size=len(starts))
    return np.minimum(starts + steps, length - 1)


def _usual_radius(sampled: Floats, extremes: Floats) -> float:
    """A distance from the median that lies in the gap below the outliers, or infinity if none does.

    Both arguments are distances from the median: of the sampled values, and of the items' extremes.
    """
    sampled = np.sort(sampled[sampled > 0])
    if not len(sampled):
        return math.inf
    surely_usual = sampled[int((1 - _MAX_OUTLIER_SHARE) * (len(sampled) - 1))]
    distances = np.unique(np.concatenate([sampled, extremes]))
    distances = distances[distances >= surely_usual]
    gaps = np.flatnonzero(distances[1:] >= _OUTLIER_GAP * distances[:-1])
    return float(distances[gaps[0]] * _OUTLIER_GAP / 2) if len(gaps) else math.inf


class WeightEvidence:
    """Tells counts of visits (frequency weights) from survey weights.

    A count of 3 stands for three separate visits, and is three times the evidence. A survey weight says whom
    a row stands for: it shifts the averages, but the row is still one choice, made once.
    """

    def __init__(self) -> None:
        self.are_counts = False  # for certain, as in a log that has units
        self._fractions = False
        self._rows = HashSample()

    def add(self, weights: Floats, hashes: pl.DataFrame) -> None:
        """Take in observations, with hashes of their `type`, their `choice` and their `situation`."""
        self._fractions |= not np.allclose(weights, weights.round(), rtol=1e-9, atol=0)
        if not self._fractions:
            self._rows.add(hashes.select("type", "choice", key="situation", weight=weights))

    def absorb(self, other: Self) -> None:
        """Take in the evidence from another part of the log."""
        self.are_counts |= other.are_counts
        self._fractions |= other._fractions
        self._rows.absorb(other._rows)

    def kind(self, name: str) -> WeightKind:
        """The kind of the weights of the log with this name.

        Whole numbers are counts, unless they cannot well be. That is a guess, and so gets a warning.
        """
        if self.are_counts:
            return "counts"
        if self._fractions:
            logger.info("The weights are not whole numbers, so they are taken for survey weights.")
            return "survey"
        rows = self._rows.rows()
        sign = None if rows is None else _sign_of_survey_weights(rows)
        if sign is None:
            return "counts"
        logger.warning(
            "%s: %s, so they are taken for survey weights, and not for counts of separate visits. "
            "Say which with --weights survey or --weights counts.",
            name,
            sign,
        )
        return "survey"


def _sign_of_survey_weights(rows: pl.DataFrame) -> str | None:
    """Say what shows whole numbers to be survey weights, if anything does.

    `rows` has the `count` of each `type`, `choice`, `weight` and situation, which is its `key`.
    """
    if rows["count"].sum() < _ENOUGH_ROWS:
        return None
    if _belong_to_types(rows):
        return "the weights are the same in all of a type's rows"
    if _are_large_with_one_choice(rows):
        return "the weights are large, yet the visits that a row would stand for never differ in their choice"
    if _are_expansion_factors(rows):
        return f"the weights are all {_EXPANSION} or more, and equal rows are not added up"
    return None


def _belong_to_types(rows: pl.DataFrame) -> bool:
    types = rows.group_by("type").agg(pl.min("weight"), pl.sum("count"), weights=pl.n_unique("weight"))
    same_within_types = (types["weights"] == 1).all()
    differ_between_types = types["weight"].n_unique() > 1
    # A type's first row cannot show that its weight stays the same, and nor can a weight of 1.
    weighted = types.filter(pl.col("weight") > 1)
    confirming_rows = int(weighted["count"].sum()) - len(weighted)
    return same_within_types and differ_between_types and confirming_rows >= _ENOUGH_ROWS / 5


def _are_large_with_one_choice(rows: pl.DataFrame) -> bool:
    situations = rows.group_by("key").agg(pl.max("weight"), choices=pl.n_unique("choice"))
    if len(situations) < _ENOUGH_ROWS:
        return False
    heavy = situations.filter(pl.col("weight") > _MANY_VISITS)
    unanimous = heavy.filter(choices=1)
    return len(heavy) > len(situations) / 2 and len(unanimous) > len(heavy) / 2


def _are_expansion_factors(rows: pl.DataFrame) -> bool:
    distinct_rows = rows.select("key", "choice").n_unique()
    added_up = distinct_rows > int(rows["count"].sum()) / 2
    return (rows["weight"] >= _EXPANSION).all() and not added_up
