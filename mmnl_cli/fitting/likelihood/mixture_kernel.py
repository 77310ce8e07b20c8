"""The likelihood of one row under hidden segments, and its gradient in what the segments have of their own.

`model/segments.py` has the rule. Both layouts' kernels work out a row's utilities as they always do, and then
call `mix_row`. An offer's attraction in a segment is exp(utility) × exp(offset), so all the segments together
cost one `exp` for each offer, and a few multiply-adds for each vector of LANES segments.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.compiled.jit import step
from mmnl_cli.compiled.simd import LANES, aligned_zeros, exp, lane_sum, load, log, maximum, splat, store

Singles = NDArray[np.float32]

_TINY = 1e-30
_NONE = np.zeros((0, 0), np.float32)
# The rows of `Mixture.scratch`. A kernel fills in the first three, for one row's offers and then no purchase.
ITEMS, UTILITIES, CHOSEN, _WEIGHTS, _TOTALS, _VALUES, _SHARES, _BUYING, _LEAVING, _JOINT, _BUYERS = range(11)


class Mixture(NamedTuple):
    """The segments, which are padded to a multiple of LANES with ones that have no share.

    A pass adds the loss's derivatives to the last four. In a `Query` without segments, all are empty.
    """

    attractions: Singles = _NONE  # (items, segments) exp(offset)
    log_shares: Singles = _NONE  # (1 + factors, segments) a constant, and slopes on a type's first factors
    levels: Singles = _NONE  # (categories, segments)
    scales: Floats = np.zeros((0, 0))  # (categories, 3) of utilities, inclusive value and outside option
    stride: int = 1  # only one in so many short runs of rows is read
    scratch: Singles = _NONE
    of_offsets: Singles = _NONE
    of_log_shares: Singles = _NONE
    of_levels: Singles = _NONE
    of_scales: Floats = np.zeros((0, 0))

    def for_thread(self, longest_row: int) -> "Mixture":
        """Return it with sums and scratch space for one thread."""
        length = max(longest_row + LANES, self.attractions.shape[1]) // LANES * LANES
        inputs = [np.array(array) for array in self[:4]]  # as a copy is writable, whatever it came from
        sums = [aligned_zeros(array.shape, array.dtype) for array in inputs]
        return Mixture._make([*inputs, self.stride, aligned_zeros((_BUYERS + 1, length), np.float32), *sums])


NO_MIXTURE = Mixture()


@step
def mix_row(
    mixture: Mixture, size: int, category: int, outside: float, offset: float, factors: Reals
) -> float:
    """Return the loss of the row that is in the scratch space, and add its derivatives to the sums.

    Args:
        mixture: A thread's own.
        size: The number of the row's items.
        category: The row's.
        outside: The utility of no purchase, less the levels of store and season; or minus infinity.
        offset: The row's sampling offset.
        factors: The type's.
    """
    scratch = mixture.scratch
    items = scratch[ITEMS].view(np.uint32)[:size]
    utilities = scratch[UTILITIES]
    chosen = scratch[CHOSEN]
    weights = scratch[_WEIGHTS]
    vectors = range(mixture.attractions.shape[1] // LANES)
    scale = np.float32(mixture.scales[category, 0])

    top = utilities[0]
    for offer in range(size):
        top = max(top, utilities[offer])
    for vector in range((size + LANES - 1) // LANES):
        store(weights, vector, exp(splat(scale) * (load(utilities, vector) - splat(top))))
    for vector in vectors:
        total = splat(np.float32(_TINY))
        for offer in range(size):
            total = total + splat(weights[offer]) * load(mixture.attractions[items[offer]], vector)
        store(scratch[_TOTALS], vector, total)
        store(scratch[_BUYERS], vector, splat(np.float32(0)))
    _share_out(mixture, factors)
    _decide_whether(mixture, category, outside, scale * top)

    loss = 0.0
    purchases = of_scale = np.float32(0)
    for offer in range(size):
        if chosen[offer]:
            chance = _credit(mixture, items[offer], chosen[offer])
            loss -= chosen[offer] * (np.float64(log(chance)) + scale * (utilities[offer] - top))
            of_scale -= chosen[offer] * utilities[offer]
            purchases += chosen[offer]
    if outside > -np.inf:
        loss += _differentiate_whether(mixture, category, float(purchases), chosen[size], outside, offset)
    else:
        for vector in vectors:
            expected = splat(purchases) * load(scratch[_SHARES], vector)
            store(scratch[_SHARES], vector, expected - load(scratch[_BUYERS], vector))

    for vector in vectors:
        pull = load(scratch[_BUYERS], vector) / load(scratch[_TOTALS], vector)
        of_scales = splat(np.float32(0))
        for offer in range(size):
            expected = splat(weights[offer]) * load(mixture.attractions[items[offer]], vector) * pull
            _add(mixture.of_offsets[items[offer]], vector, expected)
            of_scales = of_scales + expected * splat(utilities[offer])
        of_scale += lane_sum(of_scales)
        of_shares = load(scratch[_SHARES], vector)
        _add(mixture.of_log_shares[0], vector, of_shares)
        for factor in range(len(mixture.log_shares) - 1):
            _add(mixture.of_log_shares[1 + factor], vector, of_shares * splat(np.float32(factors[factor])))
    mixture.of_scales[category, 0] += of_scale
    return loss


@step
def _add(sums: Singles, vector: int, terms: object) -> None:
    store(sums, vector, load(sums, vector) + terms)


@step
def _share_out(mixture: Mixture, factors: Reals) -> None:
    """Fill in the type's mix of segments."""
    shares = mixture.scratch[_SHARES]
    vectors = range(mixture.attractions.shape[1] // LANES)
    total = np.float32(0)
    for vector in vectors:
        logits = load(mixture.log_shares[0], vector)
        for factor in range(len(mixture.log_shares) - 1):
            logits = logits + splat(np.float32(factors[factor])) * load(
                mixture.log_shares[1 + factor], vector
            )
        store(shares, vector, exp(logits))
        total += lane_sum(load(shares, vector))
    for vector in vectors:
        store(shares, vector, load(shares, vector) / splat(total))


@step
def _decide_whether(mixture: Mixture, category: int, outside: float, shift: float) -> None:
    """Fill in each segment's chances of buying and of leaving. The totals lack a factor of exp(shift)."""
    scratch = mixture.scratch
    zero = splat(np.float32(0))
    dissimilarity = splat(np.float32(mixture.scales[category, 1]))
    against = splat(np.float32(mixture.scales[category, 2] * outside))
    for vector in range(mixture.attractions.shape[1] // LANES):
        if outside == -np.inf:
            store(scratch[_BUYING], vector, splat(np.float32(1)))
            continue
        values = log(load(scratch[_TOTALS], vector)) + splat(np.float32(shift))
        log_odds = dissimilarity * values + load(mixture.levels[category], vector) - against
        buying = exp(zero - maximum(zero - log_odds, zero))  # the greater of these two is 1
        leaving = exp(zero - maximum(log_odds, zero))
        store(scratch[_VALUES], vector, values)
        store(scratch[_BUYING], vector, buying / (buying + leaving))
        store(scratch[_LEAVING], vector, leaving / (buying + leaving))


@step
def _credit(mixture: Mixture, item: int, weight: float) -> float:
    """Divide an item's buyers among the segments, by Bayes' rule. Returns its probability over its weight."""
    scratch = mixture.scratch
    vectors = range(mixture.attractions.shape[1] // LANES)
    chance = np.float32(_TINY)
    for vector in vectors:
        joint = load(scratch[_SHARES], vector) * load(scratch[_BUYING], vector)
        joint = joint * load(mixture.attractions[item], vector) / load(scratch[_TOTALS], vector)
        store(scratch[_JOINT], vector, joint)
        chance += lane_sum(joint)
    for vector in vectors:
        credited = load(scratch[_JOINT], vector) / splat(chance) * splat(np.float32(weight))
        _add(scratch[_BUYERS], vector, credited)
        _add(mixture.of_offsets[item], vector, splat(np.float32(0)) - credited)
    return chance  # type: ignore[return-value]


@step
def _differentiate_whether(
    mixture: Mixture, category: int, purchases: float, no_purchases: float, outside: float, offset: float
) -> float:
    """Return the rest of a row's loss. The buyers and shares become derivatives, in I and the log shares.

    A log that keeps one in exp(offset) of the no purchases has each probability over that of being kept.
    """
    scratch = mixture.scratch
    vectors = range(mixture.attractions.shape[1] // LANES)
    sampled = exp(np.float32(-offset))
    leaves = buys = np.float32(_TINY)
    for vector in vectors:
        leaves += lane_sum(load(scratch[_SHARES], vector) * load(scratch[_LEAVING], vector))
        buys += lane_sum(load(scratch[_SHARES], vector) * load(scratch[_BUYING], vector))
    visits = np.float32(purchases + no_purchases)
    kept = buys + sampled * leaves

    for vector in vectors:
        shares = load(scratch[_SHARES], vector)
        buying = load(scratch[_BUYING], vector)
        leaving = load(scratch[_LEAVING], vector)
        buyers = load(scratch[_BUYERS], vector)
        leavers = shares * leaving / splat(leaves) * splat(np.float32(no_purchases))
        expected = shares * splat(visits / kept)
        of_odds = (
            leavers * buying - buyers * leaving + expected * splat(np.float32(1) - sampled) * buying * leaving
        )
        store(scratch[_SHARES], vector, expected * (buying + splat(sampled) * leaving) - buyers - leavers)
        _add(scratch[_BUYERS], vector, splat(np.float32(mixture.scales[category, 1])) * of_odds)
        _add(mixture.of_levels[category], vector, of_odds)
        mixture.of_scales[category, 1] += lane_sum(of_odds * load(scratch[_VALUES], vector))
        mixture.of_scales[category, 2] -= lane_sum(of_odds) * outside
    return float(visits * np.float64(log(kept)) - no_purchases * (np.float64(log(leaves)) - offset))
