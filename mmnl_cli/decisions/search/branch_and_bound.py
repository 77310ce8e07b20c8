"""The best assortment for a mixture of types, with a proof, by depth-first branch and bound.

A node has some items in, some out and the rest free. With weights w = exp(utility) and W = Σ w, a type earns
R(S) = Σ r·w / D(W) from a set S, where D(W) = W + exp(u₀)·W^(1−λ). For any level z,

    R(S) = z + surplus(S) / D(W),   where   surplus(S) = Σ r·w − z·D(W).

D is concave, so the surplus can only rise if a line takes its place: the chord over the node's range of W, or
a tangent if z is negative. At λ = 1, both are D itself. Let z be the type's own optimum at the node with that
line for D. Then no surplus is positive, so dividing by the largest possible D(W) can only raise R. That
leaves a bound which is linear in the items, and so is its mean over the types. A greedy pick maximises it
exactly, because the limits form a matroid.

A general solver cannot do this job: its tolerances are absolute, about 1e-7, and utilities of ±10 already
give probabilities below that. Here every error is relative, and of the order of rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.compiled.jit import kernel, step
from mmnl_cli.decisions.search.local_search import Mixture
from mmnl_cli.decisions.search.optimum import Limits

_UTILITY_RANGE = 300.0  # within which neither a weight nor a ratio of two overflows
_ROUNDING = 1e-13  # more than the relative error of a sum
_PRECISION = 1e-11  # a node that can gain less than this share is not searched
_WORK_PER_CALL = 10_000_000  # between calls of the kernel, Python can answer Ctrl-C

_FREE, _IN, _OUT = 0, 1, 2
_FINISHED = -1  # as a depth


class _Instance(NamedTuple):
    shares: Floats  # (types,)
    weights: Floats  # (types, items)
    revenues: Floats  # (types, items)
    outside_weights: Floats  # (types,) exp(u₀)
    dissimilarity: float
    limits: Limits


class _Tree(NamedTuple):
    """The path from the root to the node to visit next, and the best assortment so far."""

    status: Integers  # (items,) free, in or out
    branched: Integers  # (depths,) the item that was decided at each
    pending: Flags  # (depths,) whether the other decision is still to be tried
    bounds: Floats  # (depths,) of the node that branched
    best: Flags  # (items,)


class _Scratch(NamedTuple):
    """Working space for one node. Its lists of items are as long as the `_Node` says."""

    offered: Integers  # (items,) those that are in
    free: Integers  # (items,) those that are free and have room
    spare: Integers  # (categories,) slots left under each cap
    spare_in_pick: Integers  # (categories,)
    picked: Integers  # (items,) places in `free`
    scores: Floats  # (items,) of one type, for each place in `free`
    slopes: Floats  # (items,) of the linear bound
    stakes: Floats  # (items,) how much the types have to win or lose by each
    work: Integers  # (1,) items looked at


class _Node(NamedTuple):
    offered: int  # the number of items that are in
    free: int  # the number that may join them
    least: int  # so many of the free items must be added
    most: int  # so many may be


class _Line(NamedTuple):
    """What stands for one type's denominator D(W)."""

    intercept: float
    slope: float


def branch_and_bound(mixture: Mixture, incumbent: Flags, work_limit: int) -> tuple[Flags, float]:
    """Search for a better assortment than `incumbent`, which is (items,) and meets the limits.

    Returns the best one found, and a bound on what any earns. That is its revenue if the search ended before
    it had looked at `work_limit` items, and is infinite if a utility is too high.
    """
    items = len(incumbent)
    limits = mixture.limits
    weights = np.exp(mixture.utilities.clip(-_UTILITY_RANGE, _UTILITY_RANGE)).T.copy()
    revenues = mixture.revenues.T.copy()
    outside_weights = np.exp(mixture.outside_utilities)
    problem = _Instance(mixture.shares, weights, revenues, outside_weights, mixture.dissimilarity, limits)
    tree = _Tree(
        status=np.where(limits.included, _IN, _FREE).astype(np.int64),
        branched=np.zeros(items, np.int64),
        pending=np.zeros(items, np.bool_),
        bounds=np.zeros(items),
        best=incumbent.copy(),
    )
    scratch = _Scratch(
        offered=np.empty(items, np.int64),
        free=np.empty(items, np.int64),
        spare=np.empty(len(limits.caps), np.int64),
        spare_in_pick=np.empty(len(limits.caps), np.int64),
        picked=np.empty(items, np.int64),
        scores=np.empty(items),
        slopes=np.empty(items),
        stakes=np.empty(items),
        work=np.zeros(1, np.int64),
    )

    depth = 0
    revenue = mixture.revenue(incumbent)
    while depth != _FINISHED and scratch.work[0] < work_limit:
        pause = min(scratch.work[0] + _WORK_PER_CALL, work_limit)
        depth, revenue = _search(problem, tree, scratch, depth, revenue, pause)

    best = max(incumbent, tree.best, key=mixture.revenue)
    if mixture.utilities.max() > _UTILITY_RANGE:
        return best, np.inf
    bound = max(revenue, _open_bound(tree, depth))
    if mixture.utilities.min() < -_UTILITY_RANGE:
        # Items whose utilities were raised to the range move about as many sales as they would make alone.
        odds = (items * math.exp(-_UTILITY_RANGE)) ** mixture.dissimilarity / outside_weights.min()
        bound += 3 * odds * np.abs(mixture.revenues).max()
    return best, bound


def _open_bound(tree: _Tree, depth: int) -> float:
    """Bound the nodes not yet visited: the one at `depth`, and the other branches on the way to it."""
    if depth == _FINISHED:
        return -np.inf
    if depth == 0:
        return np.inf
    return float(tree.bounds[:depth].max(where=tree.pending[:depth], initial=tree.bounds[depth - 1]))


@kernel
def _search(
    problem: _Instance, tree: _Tree, scratch: _Scratch, depth: int, revenue: float, pause: int
) -> tuple[int, float]:
    """Visit nodes until the work reaches `pause`. Returns the next node's depth, and the best revenue."""
    while depth != _FINISHED and scratch.work[0] < pause:
        node = _enter(problem.limits, tree, scratch)
        bound, count = _bound(problem, scratch, node)
        if count < node.least:
            depth = _backtrack(tree, depth)
            continue

        candidate = _revenue(problem, scratch, node, count)
        if candidate > revenue:
            revenue = candidate
            _keep(tree, scratch, count)
        if node.free == 0 or bound <= revenue + _PRECISION * abs(revenue):
            depth = _backtrack(tree, depth)
            continue

        place = _place_to_branch(scratch, node)
        item = scratch.free[place]
        tree.status[item] = _IN if scratch.slopes[place] > 0 else _OUT
        tree.branched[depth] = item
        tree.pending[depth] = True
        tree.bounds[depth] = bound
        depth += 1
    return depth, revenue


@step
def _enter(limits: Limits, tree: _Tree, scratch: _Scratch) -> _Node:
    """List the items that are in, and those that may still join them."""
    for category in range(len(limits.caps)):
        scratch.spare[category] = limits.caps[category]
    offered = 0
    for item in range(len(tree.status)):
        if tree.status[item] == _IN:
            scratch.offered[offered] = item
            scratch.spare[limits.categories[item]] -= 1
            offered += 1
    free = 0
    if offered < limits.max_size:
        for item in range(len(tree.status)):
            if tree.status[item] == _FREE and scratch.spare[limits.categories[item]] > 0:
                scratch.free[free] = item
                free += 1
    scratch.work[0] += len(tree.status)
    return _Node(offered, free, limits.min_size - offered, limits.max_size - offered)


@step
def _backtrack(tree: _Tree, depth: int) -> int:
    """Undo decisions up to the last whose other branch is pending, and take that. Returns the depth."""
    for above in range(depth - 1, -1, -1):
        item = tree.branched[above]
        if tree.pending[above]:
            tree.pending[above] = False
            tree.status[item] = _OUT if tree.status[item] == _IN else _IN
            return above + 1
        tree.status[item] = _FREE
    return _FINISHED


@step
def _bound(problem: _Instance, scratch: _Scratch, node: _Node) -> tuple[float, int]:
    """The linear bound at the node, and the length of the pick that attains it."""
    for place in range(node.free):
        scratch.slopes[place] = 0.0
        scratch.stakes[place] = 0.0
    bound = 0.0
    for member in range(len(problem.shares)):
        weights = problem.weights[member]
        revenues = problem.revenues[member]
        least = _attraction(weights, scratch, node, 0)
        for place in range(node.free):
            scratch.scores[place] = weights[scratch.free[place]]
        most = _attraction(weights, scratch, node, _pick(scratch.scores, problem.limits, scratch, node))
        line = _chord(problem, member, least, most)
        level, count = _own_optimum(weights, revenues, line, problem.limits, scratch, node)
        if level < 0 and problem.dissimilarity < 1:
            attraction = _attraction(weights, scratch, node, count)
            line = _chord(problem, member, attraction, attraction)
            level, _ = _own_optimum(weights, revenues, line, problem.limits, scratch, node)

        scale = problem.shares[member] / _denominator(problem, member, most)
        surplus = _surplus(weights, revenues, line, scratch, node, level)
        bound += problem.shares[member] * level + scale * surplus
        for place in range(node.free):
            item = scratch.free[place]
            slope = scale * (weights[item] * (revenues[item] - level * line.slope))
            scratch.slopes[place] += slope
            scratch.stakes[place] += abs(slope) + scale * weights[item] * abs(level) * (line.slope - 1)
    count = _pick(scratch.slopes, problem.limits, scratch, node)
    for place in scratch.picked[:count]:
        bound += scratch.slopes[place]
    return bound, count


@step
def _denominator(problem: _Instance, member: int, attraction: float) -> float:
    power = 1.0 if problem.dissimilarity == 1 else attraction ** (1 - problem.dissimilarity)
    return attraction + problem.outside_weights[member] * power


@step
def _chord(problem: _Instance, member: int, least: float, most: float) -> _Line:
    """The line that meets a type's denominator at these two attractions, or touches it if they are one."""
    if problem.dissimilarity == 1:
        return _Line(problem.outside_weights[member], 1.0)
    exponent = 1 - problem.dissimilarity
    outside = problem.outside_weights[member] * least**exponent
    growth = max(most / least - 1, _ROUNDING)
    elasticity = math.expm1(exponent * math.log1p(growth)) / growth
    return _Line(outside * (1 - elasticity), 1 + outside / least * elasticity)


@step
def _own_optimum(
    weights: Floats, revenues: Floats, line: _Line, limits: Limits, scratch: _Scratch, node: _Node
) -> tuple[float, int]:
    """A level just above the most that one type can earn, by Dinkelbach's method, and its pick's size."""
    level = _level_above(weights, revenues, line, scratch, node, 0)
    reached = node.least <= 0  # whether the level is that of a set within the limits
    while True:
        for place in range(node.free):
            item = scratch.free[place]
            scratch.scores[place] = weights[item] * (revenues[item] - level * line.slope)
        count = _pick(scratch.scores, limits, scratch, node)
        above = _level_above(weights, revenues, line, scratch, node, count)
        if reached and not above > level:
            return level, count
        level = above
        reached = True


@step
def _level_above(
    weights: Floats, revenues: Floats, line: _Line, scratch: _Scratch, node: _Node, count: int
) -> float:
    """Return just over what one type earns from the items that are in and the first `count` picked.

    At exactly its own revenue, an item that takes nearly every sale could hide a better set.
    """
    earned = 0.0
    total = line.intercept
    for number in range(node.offered + count):
        item = _item_of_set(scratch, node, number)
        earned += weights[item] * (revenues[item] + _ROUNDING * abs(revenues[item]))
        total += weights[item] * line.slope
    return earned / total


@step
def _item_of_set(scratch: _Scratch, node: _Node, number: int) -> int:
    """The item with this number, counting first those that are in and then those picked."""
    if number < node.offered:
        return int(scratch.offered[number])
    return int(scratch.free[scratch.picked[number - node.offered]])


@step
def _surplus(
    weights: Floats, revenues: Floats, line: _Line, scratch: _Scratch, node: _Node, level: float
) -> float:
    """One type's surplus at this level from the items that are in."""
    surplus = -level * line.intercept
    for item in scratch.offered[: node.offered]:
        surplus += weights[item] * (revenues[item] - level * line.slope)
    return surplus


@step
def _attraction(weights: Floats, scratch: _Scratch, node: _Node, count: int) -> float:
    """One type's Σ w over the items that are in and the first `count` picked, or the least weight if none."""
    total = 0.0
    for number in range(node.offered + count):
        total += weights[_item_of_set(scratch, node, number)]
    return max(total, math.exp(-_UTILITY_RANGE))


@step
def _pick(scores: Floats, limits: Limits, scratch: _Scratch, node: _Node) -> int:
    """Put in `picked` the free items with the highest total score within the limits. Returns how many.

    They are fewer than `node.least` only if the limits cannot be met.
    """
    picked = scratch.picked
    waiting = 0
    for place in range(node.free):
        picked[waiting] = place
        waiting += scores[place] > 0 or node.least > 0  # without a branch, which would be unpredictable
    scratch.work[0] += node.free + node.offered
    if node.least <= 0 and waiting <= node.most and len(limits.caps) == 1:
        return waiting

    for category in range(len(limits.caps)):
        scratch.spare_in_pick[category] = scratch.spare[category]
    count = 0
    while count < min(waiting, node.most):  # a selection sort of picked[count:waiting]
        top = count
        highest = scores[picked[top]]
        for other in range(count + 1, waiting):
            if scores[picked[other]] > highest:
                top = other
                highest = scores[picked[other]]
        scratch.work[0] += waiting - count
        if highest <= 0 and count >= node.least:
            break
        place = picked[top]
        category = limits.categories[scratch.free[place]]
        if scratch.spare_in_pick[category] > 0:
            scratch.spare_in_pick[category] -= 1
            picked[top] = picked[count]
            picked[count] = place
            count += 1
        else:
            waiting -= 1
            picked[top] = picked[waiting]
    return count


@step
def _revenue(problem: _Instance, scratch: _Scratch, node: _Node, count: int) -> float:
    """What the mixture earns from the items that are in and the first `count` picked."""
    revenue = 0.0
    for member in range(len(problem.shares)):
        weights = problem.weights[member]
        earned = 0.0
        for number in range(node.offered + count):
            item = _item_of_set(scratch, node, number)
            earned += weights[item] * problem.revenues[member, item]
        denominator = _denominator(problem, member, _attraction(weights, scratch, node, count))
        revenue += problem.shares[member] * (earned / denominator)
    return revenue


@step
def _keep(tree: _Tree, scratch: _Scratch, count: int) -> None:
    """Note as the best the items that are in and the first `count` picked."""
    for item in range(len(tree.best)):
        tree.best[item] = tree.status[item] == _IN
    for place in scratch.picked[:count]:
        tree.best[scratch.free[place]] = True


@step
def _place_to_branch(scratch: _Scratch, node: _Node) -> int:
    """The place in `free` of the item with most at stake."""
    top = 0
    for place in range(1, node.free):
        if scratch.stakes[place] > scratch.stakes[top]:
            top = place
    return top
