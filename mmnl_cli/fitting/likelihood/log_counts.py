"""What is counted while a log is read, a batch at a time. On a cluster, the parts' counts are combined.

Counts are weighted, and their arrays grow with the vocabularies. An unknown time is minus infinity.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Floats, Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.fitting.likelihood.occasions import store_keys
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog, concatenate
from mmnl_cli.logs.log_reader import LogReader
from mmnl_cli.messages import report_progress
from mmnl_cli.model.ledger import GrowingAggregate, LedgerBuilder
from mmnl_cli.model.metadata import LoggedOffers
from mmnl_cli.model.rows import gather_or_null, positions
from mmnl_cli.model.timelines import ItemPeriods
from mmnl_cli.tables.batches import one_behind

_MOST_MOMENTS = 20_000

_MOST_SAMPLED = 3000  # observations
_MOST_SAMPLED_OFFERS = 30_000
_FEWEST_SAMPLED = 100  # however large their assortments are...
_SAMPLED_OFFER_LIMIT = 300_000  # ...up to this


class TypeCounts(NamedTuple):
    """Counts for each type. Each array is (types,)."""

    observations: Floats  # Σ weight
    squared_weights: Floats
    first_seen: Floats  # a time
    unlogged: Floats  # visits without a purchase that the sampling of such rows left out
    no_purchase_rows: Floats
    last_seen: Floats


class ItemCounts(NamedTuple):
    """Counts for each item. Each array is (items,)."""

    offered: Floats
    chosen: Floats
    expected: Floats  # how often it would be chosen if every visit bought something, and all were liked alike
    first_offered: Floats  # a time
    last_sold: Floats  # a time
    unlogged: Floats  # as for types, of the rows that offered the item first


class ItemValues(NamedTuple):
    """The features' values in each item's offers. Each array is (items, features)."""

    lowest: Floats
    highest: Floats
    latest: Floats
    latest_time: Floats
    sums: Floats  # Σ weight × value
    squares: Floats


class FeatureCounts(NamedTuple):
    """How the features vary within assortments. Each array is (features,)."""

    within: Floats  # Σ weight × squared distance from the assortment's mean
    purchases_below_highest: Floats  # in which another offer had a higher value
    purchases_above_lowest: Floats


Columns = TypeVar("Columns", TypeCounts, ItemCounts, ItemValues)

# Each column's value for an id that has not been counted yet.
_NEW_TYPE = (0.0, 0.0, np.inf, 0.0, 0.0, -np.inf)
_NEW_ITEM = (0.0, 0.0, 0.0, np.inf, -np.inf, 0.0)
_NEW_VALUE = (np.inf, -np.inf, np.nan, -np.inf, 0.0, 0.0)


class Timeline:
    """The weight observed at each moment. Many moments are rounded down, to a step of a power of 2."""

    def __init__(self) -> None:
        self.moments = np.zeros(0)  # rising
        self.weights = np.zeros(0)
        self.first = math.inf
        self.last = -math.inf
        self._step = 0.0

    def add(self, times: Floats, weights: Floats) -> None:
        """Take in observations. Those whose time is unknown are passed over."""
        known = np.isfinite(times)
        self.first = min(self.first, times[known].min(initial=math.inf))
        self.last = max(self.last, times[known].max(initial=-math.inf))
        self._regroup(np.append(self.moments, times[known]), np.append(self.weights, weights[known]))
        while len(self.moments) > _MOST_MOMENTS:
            finest = 2.0 ** math.floor(math.log2((self.last - self.first) / _MOST_MOMENTS))
            self._step = max(2 * self._step, finest)
            self._regroup(self.moments, self.weights)

    def absorb(self, other: Self) -> None:
        """Take in the timeline of another part of the log."""
        self._step = max(self._step, other._step)
        extent = min(self.first, other.first), max(self.last, other.last)  # which the moments have rounded
        self.add(other.moments, other.weights)
        self.first, self.last = extent

    def _regroup(self, times: Floats, weights: Floats) -> None:
        rounded = np.floor(times / self._step) * self._step if self._step else times
        self.moments, groups = np.unique(rounded, return_inverse=True)
        self.weights = np.bincount(groups, weights, len(self.moments)).astype(float)


class VisitSample:
    """A few observations, which the model keeps to show what was on offer.

    It is a priority sample (Duffield, Lund and Thorup 2007), whose weighted sums are unbiased.
    """

    def __init__(self) -> None:
        self._log: ChoiceLog | None = None
        self._priorities = np.zeros(0)
        self._threshold = 0.0  # the highest priority that was left out
        self._random = np.random.default_rng(0)

    def add(self, log: ChoiceLog) -> None:
        """Take in a batch."""
        self._keep_highest(log, log.weights / (1 - self._random.random(len(log))))

    def absorb(self, other: Self, types: Codes, items: Codes) -> None:
        """Take in the sample of another part of the log, whose codes are `types` and `items` here."""
        self._threshold = max(self._threshold, other._threshold)
        if other._log is not None:
            self._keep_highest(other._log.recoded(types, items), other._priorities)

    def offers(self, type_ids: pl.Series, item_ids: pl.Series, scale: float) -> LoggedOffers | None:
        """Return the sample under its ids, with its weights multiplied by `scale`."""
        log = self._log
        if log is None or not len(log):
            return None
        return LoggedOffers(
            types=type_ids.gather(log.types),
            weights=np.maximum(log.weights, self._threshold) * scale,
            offsets=log.offsets,
            items=item_ids.gather(log.items),
            features=log.features,
        )

    def _keep_highest(self, log: ChoiceLog, priorities: Floats) -> None:
        if len(log) > _MOST_SAMPLED:
            left_out = np.partition(priorities, -_MOST_SAMPLED - 1)[-_MOST_SAMPLED - 1]
            self._threshold = max(self._threshold, left_out)
        high = priorities > self._threshold
        log = replace(
            log.filter(high).unshared(), choices=np.full(high.sum(), NO_PURCHASE, np.int32), times=None
        )
        if self._log is not None:
            log = concatenate([self._log, log])
        priorities = np.append(self._priorities, priorities[high])

        order = np.argsort(-priorities)
        offers = log.sizes[order].cumsum()
        size = max(np.searchsorted(offers, _MOST_SAMPLED_OFFERS, "right"), _FEWEST_SAMPLED)
        size = min(size, _MOST_SAMPLED, np.searchsorted(offers, _SAMPLED_OFFER_LIMIT, "right"))
        self._threshold = priorities[order[size:]].max(initial=self._threshold)
        kept = priorities > self._threshold
        self._log = log.filter(kept)
        self._priorities = priorities[kept]


class Counts:
    """The counts that every fit needs."""

    def __init__(self, features: int) -> None:
        self.types = TypeCounts(*(np.zeros(0) for _ in TypeCounts._fields))
        self.items = ItemCounts(*(np.zeros(0) for _ in ItemCounts._fields))
        self.values = ItemValues(*(np.zeros((0, features)) for _ in ItemValues._fields))
        self.features = FeatureCounts(*(np.zeros(features) for _ in FeatureCounts._fields))
        self.timeline = Timeline()
        self.sample = VisitSample()
        self.rows = 0
        self.offers = 0
        self.largest = 0  # assortment
        self.no_purchases = 0.0
        self.sampling_offsets = 0.0  # Σ weight × log of the mean of exp(offset) over the assortment
        self.offset_purchases = 0  # rows with a purchase and a sampling offset other than 0
        self.scale = 1.0  # by which the log's own weights have been multiplied

    def add(self, log: ChoiceLog) -> None:
        """Take in a batch."""
        self._grow(int(log.types.max()) + 1, int(log.items.max()) + 1)
        times = log.times_or_unknown()
        _count_choices(log.types, log.choices, log.weights, times, self.types, self.items)
        _count_offers(log.set_weights, _of_sets(log, np.minimum, times), log.offsets, log.items, self.items)
        if len(log.features):
            self._add_values(log)
        if log.times is not None:
            self.timeline.add(log.times, log.weights)
        self.sample.add(log if log.sampling_offsets is None else self._add_sampling(log))
        self.rows += len(log)
        self.offers += int(log.sizes.sum())
        self.largest = max(self.largest, int(log.sizes.max()))
        self.no_purchases += float(log.weights[log.choices == NO_PURCHASE].sum())

    def absorb(self, later: Self, types: Codes, items: Codes) -> None:
        """Take in the counts of a later part of the log, whose codes are `types` and `items` here."""
        self._grow(int(types.max()) + 1, int(items.max()) + 1)
        self.types.observations[types] += later.types.observations
        self.types.squared_weights[types] += later.types.squared_weights
        self.types.unlogged[types] += later.types.unlogged
        self.types.no_purchase_rows[types] += later.types.no_purchase_rows
        for ours, theirs in zip(self._item_sums(), later._item_sums(), strict=True):
            ours[items] += theirs
        for ours, theirs in zip(self.features, later.features, strict=True):
            ours += theirs
        np.minimum.at(self.types.first_seen, types, later.types.first_seen)
        np.maximum.at(self.types.last_seen, types, later.types.last_seen)
        np.minimum.at(self.items.first_offered, items, later.items.first_offered)
        np.maximum.at(self.items.last_sold, items, later.items.last_sold)
        np.minimum.at(self.values.lowest, items, later.values.lowest)
        np.maximum.at(self.values.highest, items, later.values.highest)
        newer = later.values.latest_time >= self.values.latest_time[items]
        self.values.latest[items] = np.where(newer, later.values.latest, self.values.latest[items])
        np.maximum.at(self.values.latest_time, items, later.values.latest_time)
        self.timeline.absorb(later.timeline)
        self.sample.absorb(later.sample, types, items)
        self.rows += later.rows
        self.offers += later.offers
        self.largest = max(self.largest, later.largest)
        self.no_purchases += later.no_purchases
        self.sampling_offsets += later.sampling_offsets
        self.offset_purchases += later.offset_purchases

    def rescale(self, factor: float) -> None:
        """Count as if every weight had been that many times as large."""
        for sums in self.types.observations, self.types.unlogged, *self._item_sums(), *self.features:
            sums *= factor
        self.types.squared_weights[:] *= factor**2
        self.timeline.weights *= factor
        self.no_purchases *= factor
        self.sampling_offsets *= factor
        self.scale *= factor

    def _add_values(self, log: ChoiceLog) -> None:
        sets = np.argsort(log.examples())  # so that among equal times, the last row's values are the latest
        times = _of_sets(log, np.maximum, log.times_or_unknown())
        extremes = np.empty((2, len(log.features), len(sets)))
        offers = log.offsets, log.items, log.features
        _count_values(sets, log.set_weights, times, *offers, self.values, self.features.within, *extremes)

        bought = np.flatnonzero(log.choices != NO_PURCHASE)
        sets = log.choice_sets[bought]
        chosen = log.features[:, log.offsets[sets] + log.find(sets, log.choices[bought])]
        self.features.purchases_above_lowest[:] += (chosen > extremes[0][:, sets]) @ log.weights[bought]
        self.features.purchases_below_highest[:] += (chosen < extremes[1][:, sets]) @ log.weights[bought]

    def _add_sampling(self, log: ChoiceLog) -> ChoiceLog:
        """Allow for a batch's sampling offsets, and return it weighted as it was before it was sampled."""
        sizes = np.diff(log.offsets)
        boosts = np.exp(log.sampling_offsets_or_zero())
        mean_boosts = np.add.reduceat(boosts, log.offsets[:-1]) / sizes
        even_shares = (log.set_weights / sizes).repeat(sizes)
        np.add.at(self.items.expected, log.items, even_shares * (boosts / mean_boosts.repeat(sizes) - 1))
        mean_boosts = log.by_observation(mean_boosts)
        self.sampling_offsets += float(log.weights @ np.log(mean_boosts))
        self.offset_purchases += int(((log.choices != NO_PURCHASE) & (mean_boosts != 1)).sum())
        visits = np.where(log.choices == NO_PURCHASE, log.weights * mean_boosts, log.weights)
        np.add.at(self.types.unlogged, log.types, visits - log.weights)
        np.add.at(self.items.unlogged, log.items[log.offsets[log.choice_sets]], visits - log.weights)
        return replace(log, weights=visits, sampling_offsets=None)

    def _item_sums(self) -> list[Floats]:
        items = self.items
        return [
            items.offered,
            items.chosen,
            items.expected,
            items.unlogged,
            self.values.sums,
            self.values.squares,
        ]

    def _grow(self, types: int, items: int) -> None:
        self.types = _extended(self.types, types, _NEW_TYPE)
        self.items = _extended(self.items, items, _NEW_ITEM)
        self.values = _extended(self.values, items, _NEW_VALUE)


def _of_sets(log: ChoiceLog, extreme: np.ufunc, values: Floats) -> Floats:
    """Return the least or the greatest of the observations' values, for each choice set."""
    if log.shared is None:
        return values
    extremes = values[log.examples()]
    extreme.at(extremes, log.shared, values)
    return extremes


def _extended(counts: Columns, length: int, new_row: tuple[float, ...]) -> Columns:
    added = length - len(counts[0])
    if added <= 0:
        return counts
    grown = []
    for index, new in enumerate(new_row):
        old: Floats = counts[index]
        grown.append(np.concatenate([old, np.full((added, *old.shape[1:]), new)]))
    return type(counts)(*grown)


@dataclass
class CountedLog:
    """A log that has been read: the id of each code, the counts, and what its optional columns hold."""

    type_ids: pl.Series
    item_ids: pl.Series
    counts: Counts
    history: LedgerBuilder | None = None  # from the first row that has a time
    dated: bool = False  # whether the history's times are seconds since 1970
    category_offers: list[pl.DataFrame] = field(default_factory=list)  # `item` code, `category`, `weight`
    store_visits: list[pl.DataFrame] = field(default_factory=list)  # `type` code, `store`, `weight`
    store_offers: GrowingAggregate = field(  # `store`, `item` code, and the last `time` of such an offer
        default_factory=lambda: GrowingAggregate(["store", "item"], [pl.max("time")])
    )
    units_sold: list[pl.DataFrame] = field(default_factory=list)  # `item` code, `units`, `weight`
    period_days: float | None = None  # if its rows are totals over periods: their length, or NaN

    @classmethod
    def read(
        cls,
        reader: LogReader,
        features: int,
        keep: Callable[[ChoiceLog, pl.Series | None], None],
        *,
        threads: int = 1,
        check_size: Callable[[int, int], object] | None = None,
    ) -> Self:
        """Count the reader's batches, and hand each to `keep` with its categories, on any second thread.

        `check_size` gets the numbers of types and items after each batch, and may raise to give up early.
        """
        counted = cls(reader.type_ids, reader.item_ids, Counts(features))

        def take_in(batch: tuple[ChoiceLog, pl.Series | None]) -> None:
            counted.counts.add(batch[0])
            keep(*batch)

        with one_behind(take_in, threads=threads) as hand_over:
            for log in reader.shared():
                if check_size:
                    check_size(len(reader.type_ids), len(reader.item_ids))
                counted._add_optional_columns(log, reader)
                if (stores := reader.shop_columns.stores) is not None:
                    log = replace(log, stores=store_keys(stores))
                hand_over((log, reader.shop_columns.categories))
                report_progress(f"Reading: {counted.counts.rows:,} observations")
        return replace(counted, type_ids=reader.type_ids, item_ids=reader.item_ids)

    @classmethod
    def combine(cls, parts: Sequence[Self]) -> Self:
        """Join the parts of a log, in order, each of which was read with codes of its own."""
        whole = cls(
            pl.concat([part.type_ids for part in parts]).unique(maintain_order=True),
            pl.concat([part.item_ids for part in parts]).unique(maintain_order=True),
            Counts(len(parts[0].counts.features.within)),
        )
        for part in parts:
            if not part.counts.rows:
                continue
            types, items = whole.codes_of(part)
            whole.counts.absorb(part.counts, types, items)
            whole.category_offers += _recoded(part.category_offers, "item", items)
            whole.store_visits += _recoded(part.store_visits, "type", types)
            whole.store_offers.parts += _recoded(part.store_offers.parts, "item", items)
            whole.units_sold += _recoded(part.units_sold, "item", items)
            whole.period_days = whole.period_days or part.period_days
            if part.history:
                whole.history = whole.history or LedgerBuilder(dated=part.dated)
                whole.history.absorb(part.history, types, items)
        return whole

    def codes_of(self, part: Self) -> tuple[Codes, Codes]:
        """Return this log's code for each type and item of one of its parts."""
        types = positions(part.type_ids, self.type_ids)
        items = positions(part.item_ids, self.item_ids)
        return types.astype(np.int32), items.astype(np.int32)

    def _add_optional_columns(self, log: ChoiceLog, reader: LogReader) -> None:
        """Take in the optional columns of the batch that the reader has just given."""
        columns = reader.shop_columns
        if columns.categories is not None:
            self.category_offers.append(_offers_by_category(log, columns.categories))
        if columns.stores is not None:
            visits = pl.DataFrame({"type": log.types, "store": columns.stores, "weight": log.weights})
            self.store_visits.append(visits.group_by("type", "store").sum())
            self.store_offers.add(_last_offers(log, columns.stores))
        if columns.units is not None:
            sold = pl.DataFrame({"item": log.choices, "units": columns.units, "weight": log.weights})
            is_usable = (log.choices != NO_PURCHASE) & np.isfinite(columns.units) & (columns.units > 0)
            self.units_sold.append(sold.filter(is_usable).group_by("item").sum())
        if columns.period_days is not None:
            self.period_days = float(np.fmax.reduce(columns.period_days))
        if reader.options.with_visits and np.isfinite(log.times_or_unknown()).any():
            if self.history is None:
                self.dated = reader.evidence.dated
                self.history = LedgerBuilder(dated=self.dated)
            self.history.add(
                log,
                sampled_visits=reader.evidence.sampled == "no_purchases",
                earlier_visits=columns.earlier_visits,
                total_visits=columns.total_visits,
            )


def _recoded(frames: list[pl.DataFrame], column: str, codes: Codes) -> list[pl.DataFrame]:
    return [frame.with_columns(pl.Series(column, codes[frame[column].to_numpy()])) for frame in frames]


def _last_offers(log: ChoiceLog, stores: pl.Series) -> pl.DataFrame:
    """Return the last `time` at which each `store` offered each `item`."""
    ids = stores.unique()
    codes = positions(stores, ids).astype(float)
    log = log.split_by(codes)
    pairs = ItemPeriods.of(codes[log.examples()], log.offsets, log.items)  # a store as a period
    times = np.full(len(pairs.items), -np.inf)
    of_sets = _of_sets(log, np.maximum, log.times_or_unknown())
    np.maximum.at(times, pairs.of_offers, of_sets.repeat(np.diff(log.offsets)))
    of_pairs = gather_or_null(ids, pairs.starts.astype(np.int64))
    return pl.DataFrame({"store": of_pairs, "item": pairs.items, "time": times}).drop_nulls()


def _offers_by_category(log: ChoiceLog, categories: pl.Series) -> pl.DataFrame:
    """Count each item's offers in each category. Only those outside one category of the item are grouped."""
    log = log.split_by(categories.rank("dense").fill_null(0).to_numpy())
    categories = categories.gather(log.examples())
    codes = categories.rank("dense").fill_null(0).to_numpy()
    sets = np.arange(len(codes), dtype=np.int32).repeat(np.diff(log.offsets))
    examples = np.zeros(log.items.max() + 1, np.int32)  # a choice set that has each item
    examples[log.items] = sets
    agrees = codes[examples][log.items] == codes[sets]
    weights = np.bincount(log.items, log.set_weights[sets] * agrees)
    offered = np.flatnonzero(weights)
    others = np.flatnonzero(~agrees)
    columns = {
        "item": np.append(offered, log.items[others]).astype(np.int32),
        "category": categories.gather(np.append(examples[offered], sets[others])),
        "weight": np.append(weights[offered], log.set_weights[sets[others]]),
    }
    return pl.DataFrame(columns).group_by("item", "category").sum()


@kernel
def _count_choices(
    types: Codes, choices: Codes, weights: Floats, times: Floats, by_type: TypeCounts, by_item: ItemCounts
) -> None:
    for row in range(len(types)):
        weight = weights[row]
        time = times[row]
        by_type.observations[types[row]] += weight
        by_type.squared_weights[types[row]] += weight * weight
        by_type.first_seen[types[row]] = min(by_type.first_seen[types[row]], time)
        by_type.last_seen[types[row]] = max(by_type.last_seen[types[row]], time)
        choice = choices[row]
        if choice == NO_PURCHASE:
            by_type.no_purchase_rows[types[row]] += 1
        else:
            by_item.chosen[choice] += weight
            by_item.last_sold[choice] = max(by_item.last_sold[choice], time)


@kernel
def _count_offers(
    weights: Floats, times: Floats, offsets: Integers, items: Codes, by_item: ItemCounts
) -> None:
    """Count choice sets, given the total weight and the first time of each."""
    for choice_set, weight in enumerate(weights):
        time = times[choice_set]
        assortment = items[offsets[choice_set] : offsets[choice_set + 1]]
        share = weight / len(assortment)
        for code in assortment:
            item = np.uint32(code)  # an unsigned index needs no check for counting from the end
            by_item.offered[item] += weight
            by_item.expected[item] += share
            if time < by_item.first_offered[item]:
                by_item.first_offered[item] = time


@kernel
def _count_values(
    sets: Integers,
    weights: Floats,
    times: Floats,
    offsets: Integers,
    items: Codes,
    features: Floats,
    by_item: ItemValues,
    within: Floats,
    lowest: Floats,  # out, (features, choice sets)
    highest: Floats,
) -> None:
    """Count choice sets in this order, given the total weight and the last time of each."""
    for feature in range(len(features)):
        for row in sets:
            weight = weights[row]
            # Deviations from the first offer are exactly 0 where the feature does not vary.
            first = low = high = features[feature, offsets[row]]
            total = square = 0.0
            for offer in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
                value = features[feature, offer]
                item = np.uint32(items[offer])
                total += value - first
                square += (value - first) ** 2
                low = min(low, value)
                high = max(high, value)
                if value < by_item.lowest[item, feature]:
                    by_item.lowest[item, feature] = value
                if value > by_item.highest[item, feature]:
                    by_item.highest[item, feature] = value
                by_item.sums[item, feature] += weight * value
                by_item.squares[item, feature] += weight * value * value
                if times[row] >= by_item.latest_time[item, feature]:
                    by_item.latest[item, feature] = value
                    by_item.latest_time[item, feature] = times[row]
            within[feature] += weight * (square - total * total / (offsets[row + 1] - offsets[row]))
            lowest[feature, row] = low
            highest[feature, row] = high
