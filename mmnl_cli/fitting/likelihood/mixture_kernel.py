"""The likelihood of one row under hidden segments, and its gradient in what the segments have of their own.

`model/segments.py` has the rule. Both layouts' kernels work out a row's utilities as they always do, and then
call `mix_row`. An offer's attraction in a segment is exp(utility) × exp(offset), so all the segments together
cost one `exp` for each offer, and a few multiply-adds for each vector of LANES segments.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.compiled.jit import step
from mmnl_cli.compiled.simd import LANES, aligned_zeros, exp, load, log, maximum, splat, store

Singles = NDArray[np.float32]

_TINY = 1e-30
# The rows of `Mixture.scratch`. A kernel fills in the first three, for one row's offers and then no purchase.
ITEMS, UTILITIES, CHOSEN, _WEIGHTS, _TOTALS, _VALUES, _SHARES, _BUYING, _LEAVING, _BUYERS = range(10)


class Mixture(NamedTuple):
    """The segments, which are padded to a multiple of LANES with ones that have no share.

    A pass adds the loss's derivatives to the last four. In a `Query` without segments, all are empty.
    """

    attractions: Singles  # (items, segments) exp(offset)
    log_shares: Singles  # (1 + factors, segments) a constant, and the slopes on a type's first factors
    levels: Singles  # (categories, segments)
    scales: Floats  # (categories, 3) of the utilities, the inclusive value and the outside option
    stride: int  # only one in so many of the kernel's tiles is read
    scratch: Singles
    of_offsets: Singles
    of_log_shares: Singles
    of_levels: Singles
    of_scales: Floats

    @classmethod
    def of(
        cls, attractions: Singles, log_shares: Singles, levels: Singles, scales: Floats, stride: int
    ) -> Self:
        """Make the input of a pass."""
        nothing = np.zeros((0, 0), np.float32)
        return cls(attractions, log_shares, levels, scales, stride, *[nothing] * 4, np.zeros((0, 0)))

    def for_thread(self, longest_row: int) -> Self:
        """Return it with sums and scratch space for one thread."""
        length = max(longest_row + LANES, self.attractions.shape[1]) // LANES * LANES
        inputs = [np.array(array) for array in self[:4]]  # as a copy is writable, whatever it came from
        sums = [aligned_zeros(array.shape, array.dtype) for array in inputs]
        return self._make([*inputs, self.stride, aligned_zeros((_BUYERS + 1, length), np.float32), *sums])


NO_MIXTURE = Mixture.of(*[np.zeros((0, 0), np.float32)] * 3, np.zeros((0, 0)), 1)


@step
def mix_row(
    mixture: Mixture, size: int, category: int, outside: float, offset: float, factors: Reals
) -> float:
    """Return the loss of the row that is in the scratch space, and add its derivatives to the sums.

    Args:
        size: The number of its items.
        outside: The utility of no purchase, less the levels of store and season; or minus infinity.
        offset: The row's sampling offset.
        factors: The type's.
    """
    scratch = mixture.scratch
    items = scratch[ITEMS].view(np.uint32)[:size]
    utilities = scratch[UTILITIES][:size]
    chosen = scratch[CHOSEN]
    weights = scratch[_WEIGHTS][:size]
    totals = scratch[_TOTALS]  # of the attractions in each segment
    buyers = scratch[_BUYERS]
    segments = mixture.attractions.shape[1]
    vectors = segments // LANES
    scale = np.float32(mixture.scales[category, 0])

    top = utilities[0]
    for utility in utilities:
        top = max(top, utility)
    for offer in range(size):
        weights[offer] = exp(scale * (utilities[offer] - top))
    for vector in range(vectors):
        total = splat(np.float32(_TINY))
        for offer in range(size):
            total = total + splat(weights[offer]) * load(mixture.attractions[items[offer]], vector)
        store(totals, vector, total)
        store(scratch[_VALUES], vector, log(total) + splat(scale * top))
        store(buyers, vector, splat(np.float32(0)))
    _share_out(mixture, factors, scratch[_SHARES][:segments])
    _decide_whether(mixture, category, outside)

    # Each choice is divided among the segments by Bayes' rule.
    loss = 0.0
    slope = np.float32(0)  # in the scale
    for offer in range(size):
        if chosen[offer]:
            chance = _attribute(mixture, items[offer], chosen[offer])
            loss -= chosen[offer] * (np.float64(log(chance)) + scale * (utilities[offer] - top))
            slope -= chosen[offer] * utilities[offer]
    loss += _differentiate_whether(mixture, category, chosen[size], outside, offset, factors)

    for vector in range(vectors):
        pull = load(buyers, vector) / load(totals, vector)
        slopes = splat(np.float32(0))
        for offer in range(size):
            expected = splat(weights[offer]) * load(mixture.attractions[items[offer]], vector) * pull
            sums = mixture.of_offsets[items[offer]]
            store(sums, vector, load(sums, vector) + expected)
            slopes = slopes + expected * splat(utilities[offer])
        store(totals, vector, slopes)
    mixture.of_scales[category, 0] += slope + totals[:segments].sum()
    return loss


@step
def _share_out(mixture: Mixture, factors: Reals, shares: Singles) -> None:
    """Fill in the type's mix of segments."""
    for vector in range(len(shares) // LANES):
        logits = load(mixture.log_shares[0], vector)
        for factor in range(len(mixture.log_shares) - 1):
            logits = logits + splat(np.float32(factors[factor])) * load(
                mixture.log_shares[1 + factor], vector
            )
        store(shares, vector, exp(logits))
    total = splat(shares.sum())
    for vector in range(len(shares) // LANES):
        store(shares, vector, load(shares, vector) / total)


@step
def _decide_whether(mixture: Mixture, category: int, outside: float) -> None:
    """Fill in each segment's chances of buying and of leaving."""
    scratch = mixture.scratch
    zero = splat(np.float32(0))
    dissimilarity = splat(np.float32(mixture.scales[category, 1]))
    against = splat(np.float32(max(mixture.scales[category, 2] * outside, -1e3)))
    for vector in range(mixture.attractions.shape[1] // LANES):
        log_odds = (
            dissimilarity * load(scratch[_VALUES], vector) + load(mixture.levels[category], vector) - against
        )
        buying = exp(zero - maximum(zero - log_odds, zero))  # the greater of these two is 1
        leaving = exp(zero - maximum(log_odds, zero))
        store(scratch[_BUYING], vector, buying / (buying + leaving))
        store(scratch[_LEAVING], vector, leaving / (buying + leaving))


@step
def _attribute(mixture: Mixture, item: int, weight: float) -> float:
    """Credit an item's buyers to the segments. Returns its probability, over its own exp(utility)."""
    scratch = mixture.scratch
    attractions = mixture.attractions[item]
    sums = mixture.of_offsets[item]
    shares, buying, totals, buyers = scratch[_SHARES], scratch[_BUYING], scratch[_TOTALS], scratch[_BUYERS]
    chance = np.float32(_TINY)
    for segment in range(len(attractions)):
        chance += shares[segment] * buying[segment] * attractions[segment] / totals[segment]
    for vector in range(len(attractions) // LANES):
        credited = (
            load(shares, vector) * load(buying, vector) * load(attractions, vector) / load(totals, vector)
        )
        credited = credited / splat(chance) * splat(np.float32(weight))
        store(buyers, vector, load(buyers, vector) + credited)
        store(sums, vector, load(sums, vector) - credited)
    return float(chance)


@step
def _differentiate_whether(
    mixture: Mixture, category: int, no_purchases: float, outside: float, offset: float, factors: Reals
) -> float:
    """Return the rest of the row's loss, and turn the buyers into derivatives in the inclusive values.

    A log that keeps one in exp(offset) of the no purchases has each probability over that of being kept.
    """
    scratch = mixture.scratch
    segments = mixture.attractions.shape[1]
    shares, buying, leaving, buyers = scratch[_SHARES], scratch[_BUYING], scratch[_LEAVING], scratch[_BUYERS]
    values = scratch[_VALUES]
    of_log_shares = scratch[_SHARES]  # which takes the shares' place
    of_levels = mixture.of_levels[category]
    sampled = exp(np.float32(-offset))
    leaves = np.float32(_TINY)
    buys = visits = np.float32(0)
    for segment in range(segments):
        leaves += shares[segment] * leaving[segment]
        buys += shares[segment] * buying[segment]
        visits += buyers[segment]
    visits += np.float32(no_purchases)
    kept = buys + sampled * leaves
    dissimilarity = np.float32(mixture.scales[category, 1])

    of_dissimilarity = of_outside = np.float32(0)
    for segment in range(segments):
        leavers = np.float32(no_purchases) / leaves * shares[segment] * leaving[segment]
        expected = visits / kept * shares[segment]
        of_odds = leavers * buying[segment] - buyers[segment] * leaving[segment]
        of_odds += expected * (np.float32(1) - sampled) * buying[segment] * leaving[segment]
        of_log_shares[segment] = (
            expected * (buying[segment] + sampled * leaving[segment]) - buyers[segment] - leavers
        )
        of_levels[segment] += of_odds
        of_dissimilarity += of_odds * values[segment]
        of_outside -= of_odds
        buyers[segment] += dissimilarity * of_odds

    for factor in range(len(mixture.log_shares)):
        value = splat(np.float32(factors[factor - 1] if factor else 1))
        sums = mixture.of_log_shares[factor]
        for vector in range(segments // LANES):
            store(sums, vector, load(sums, vector) + value * load(of_log_shares, vector))
    if outside == -np.inf:
        return 0.0
    mixture.of_scales[category, 1] += of_dissimilarity
    mixture.of_scales[category, 2] += of_outside * outside
    return float(visits * np.float64(log(kept)) - no_purchases * (np.float64(log(leaves)) - offset))
