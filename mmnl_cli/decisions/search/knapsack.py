"""Sharing budgets among categories: the multiple-choice knapsack problem, in any number of dimensions.

Each category has a *menu* of options, of which one is to be chosen. With a price on each budget, every
category can take its best option by itself, and that gives a Lagrangian bound. An option's *regret* is what
it earns less than that best one, after paying. No plan earns more than the bound less its regrets, so few
options can be in a better plan than a good one. Dynamic programming goes through those, the least regret
first (Pisinger, 1995), and keeps the plans that no other dominates (Nemhauser and Ullmann, 1969).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats, Integers, offsets_of
from mmnl_cli.compiled.jit import kernel

_ROUNDING = 1e-12  # a share of the revenue that is no gain
_PRICE_PRECISION = 1e-9  # a share of the revenue by which better prices could still lower the bound
_MOST_PRICES = 1000  # that are tried
_MOST_PLANS = 4096  # that are kept from one category to the next
_MOST_COMPARED = 16 * _MOST_PLANS
_MOST_CUTS = 32  # categories at which plans are lost to those limits, before the search ends


class Menu(NamedTuple):
    """Options, with what each takes from the budgets and what it earns."""

    uses: Floats  # (options, budgets)
    revenues: Floats  # (options,)


class Choice(NamedTuple):
    """The outcome of a search."""

    options: Integers | None  # (categories,) places in the joined menu, if a plan was found that fits
    bound: float  # no plan earns more. It is that plan's revenue if it is proved, and −∞ if none can fit


def choose(menu: Menu, offsets: Integers, limits: Floats) -> Choice:
    """Choose an option from each of the joined menus, so as to earn most within the (budgets,) limits."""
    firsts = offsets[:-1]
    scale = np.maximum.reduceat(np.abs(menu.revenues), firsts).sum() or 1.0
    prices, best = _prices(menu, offsets, limits, scale)
    earned = -2 * scale if best is None else menu.revenues[best].sum()

    scores = menu.revenues - menu.uses @ prices
    start = np.empty(len(firsts), np.int64)
    _pick(menu, offsets, prices, start)
    bound = scores[start].sum() + prices @ limits
    unsearched = -math.inf
    if bound > earned + _ROUNDING * scale:
        regrets = scores[start].repeat(np.diff(offsets)) - scores
        better, unsearched = _search(menu, offsets, limits, start, bound, regrets, earned, _ROUNDING * scale)
        best = best if better is None else better
    return Choice(best, unsearched if best is None else max(unsearched, math.fsum(menu.revenues[best])))


def choose_from(menus: Sequence[Menu], limits: Floats) -> Choice:
    """Join the menus and `choose`. Each option is numbered within its own menu."""
    sizes = np.array([len(menu.revenues) for menu in menus])
    if not sizes.all():
        return Choice(None, -math.inf)
    uses, revenues = map(np.concatenate, zip(*menus, strict=True))
    offsets = offsets_of(sizes)
    options, bound = choose(Menu(np.ascontiguousarray(uses), revenues), offsets, limits)
    return Choice(None if options is None else options - offsets[:-1], bound)


def undominated(menu: Menu, order: Integers, most: int) -> Integers:
    """List up to `most` options that none before them in the order matches in revenue and in every use."""
    kept = np.empty(min(most, len(order)), np.int64)
    return kept[: _keep_undominated(menu, order, kept)]


def _prices(menu: Menu, offsets: Integers, limits: Floats, scale: float) -> tuple[Floats, Integers | None]:
    """Minimise the Lagrangian bound by the ellipsoid method, which for one budget is bisection.

    Returns the prices, and the best choice that fitted of those that were met on the way.
    """
    count = len(limits)
    prices = best_prices = np.zeros(count)
    least_steps = menu.uses.min(axis=0, where=menu.uses > 0, initial=1)
    axes = np.diag(4 * count * scale / least_steps)
    across = count / math.sqrt(count**2 - 1) if count > 1 else 1.0
    along = count / (count + 1)
    lowest, highest, best = math.inf, -math.inf, None
    picked = np.empty(len(offsets) - 1, np.int64)
    for _ in range(_MOST_PRICES):
        if prices.min() < 0:
            gradient = -np.eye(count)[prices.argmin()] / least_steps * scale
        else:
            revenue = _pick(menu, offsets, prices, picked)
            gradient = limits - menu.uses[picked].sum(axis=0)
            if (bound := revenue + prices @ gradient) < lowest - _ROUNDING * scale:
                lowest, best_prices = bound, prices
            if gradient.min() >= 0 and revenue > highest:
                highest, best = revenue, picked.copy()
        direction = gradient @ axes
        length = math.hypot(*direction)
        if min(length, lowest - highest) <= _PRICE_PRECISION * scale or lowest < -2 * scale:
            break
        direction /= length
        stride = axes @ direction
        prices = prices - stride / (count + 1)
        axes = across * axes + (along - across) * np.outer(stride, direction)
    return best_prices, best


def _search(
    menu: Menu,
    offsets: Integers,
    limits: Floats,
    start: Integers,
    bound: float,
    regrets: Floats,
    earned: float,
    rounding: float,
) -> tuple[Integers | None, float]:
    """Change the choice `start` one category at a time, for one that fits and earns more than `earned`.

    Returns it if there is any, and a bound on the plans that were cut for want of room.
    """
    firsts = offsets[:-1]
    others = regrets.copy()
    others[start] = np.inf
    least_regrets = np.minimum.reduceat(others, firsts)
    order = np.argsort(least_regrets, kind="stable")
    next_regrets = np.append(least_regrets[order[1:]], np.inf)
    savings = (menu.uses[start] - np.minimum.reduceat(menu.uses, firsts))[order]
    later_savings = savings[::-1].cumsum(axis=0)[::-1] - savings

    plans = Menu(menu.uses[start].sum(axis=0)[None], menu.revenues[start].sum()[None])
    bounds = np.array([bound])
    steps: list[tuple[int, Integers, Integers]] = []  # a category, and each plan's parent and option
    best = None
    cut_bounds: list[float] = []
    for category, next_regret, savable in zip(order, next_regrets, later_savings, strict=True):
        offered = slice(offsets[category], offsets[category + 1])
        parents, options = np.nonzero(bounds[:, None] - regrets[offered] > earned + rounding)
        options += offered.start
        bounds = bounds[parents] - regrets[options]
        plans = Menu(
            plans.uses[parents] + (menu.uses[options] - menu.uses[start[category]]),
            plans.revenues[parents] + (menu.revenues[options] - menu.revenues[start[category]]),
        )
        fitting = np.where((plans.uses <= limits).all(axis=1), plans.revenues, -np.inf)
        if fitting.max(initial=earned) > earned:
            earned = fitting.max()
            best = _traced(start, [*steps, (category, parents, options)], int(fitting.argmax()))

        hopeful = (bounds - next_regret > earned + rounding) & (plans.uses - savable <= limits).all(axis=1)
        ranked = np.flatnonzero(hopeful)[np.argsort(-bounds[hopeful], kind="stable")]
        kept = undominated(plans, ranked[:_MOST_COMPARED], _MOST_PLANS)
        if len(kept) == _MOST_PLANS or len(ranked) > _MOST_COMPARED:
            cut_bounds.append(bounds[kept[0 if len(cut_bounds) == _MOST_CUTS else -1]])
        if not len(kept) or len(cut_bounds) > _MOST_CUTS:
            break
        plans, bounds = Menu(plans.uses[kept], plans.revenues[kept]), bounds[kept]
        steps.append((category, parents[kept], options[kept]))
    return best, max(cut_bounds, default=-math.inf)


def _traced(start: Integers, steps: Sequence[tuple[int, Integers, Integers]], plan: int) -> Integers:
    """Return the choice that one of the last step's plans stands for."""
    choice = start.copy()
    for category, parents, options in reversed(steps):
        choice[category] = options[plan]
        plan = parents[plan]
    return choice


@kernel
def _pick(menu: Menu, offsets: Integers, prices: Floats, picked: Integers) -> float:
    """Pick each category's first option of those that earn most after paying. Returns their revenue."""
    revenue = 0.0
    for category in range(len(picked)):
        highest = -math.inf
        for option in range(offsets[category], offsets[category + 1]):
            score = menu.revenues[option]
            for budget in range(len(prices)):
                score -= prices[budget] * menu.uses[option, budget]
            if score > highest:
                highest = score
                picked[category] = option
        revenue += menu.revenues[picked[category]]
    return revenue


@kernel
def _keep_undominated(menu: Menu, order: Integers, kept: Integers) -> int:
    """Fill the start of `kept`. Returns with how many."""
    count = 0
    for option in order:
        dominated = False
        for rival in kept[:count][::-1]:
            dominated = menu.revenues[rival] >= menu.revenues[option]
            for budget in range(menu.uses.shape[1]):
                dominated &= menu.uses[rival, budget] <= menu.uses[option, budget]
            if dominated:
                break
        if not dominated:
            kept[count] = option
            count += 1
            if count == len(kept):
                break
    return count
