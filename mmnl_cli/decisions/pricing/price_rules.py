"""The prices that a shop can charge, and the ratios that must hold between them.

Each item has a *ladder* of prices, whose *rungs* have the table's decimals and an allowed ending. A ratio
only ever asks that one price follow another up, or the other follow it down. So the price lists that keep all
ratios form a lattice, and propagating bounds tells exactly whether there is one (Hochbaum and Naor, 1994).
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.errors import UsageError
from mmnl_cli.options import as_names

_CENTS = 2
_MOST_DECIMALS = 4
_USUAL_SHARE = 0.75  # of the prices; the others may be averages
_LEAST_WHOLE_PRICE = 10  # for the median, below which whole prices are taken to be in a currency with cents
_ROUNDING_ERROR = 1e-10  # relative

_SAME = "same"
_STYLED_DIGITS = (0, 5, 9)  # the last ones that `same` keeps


def _endings(given: Any) -> tuple[str, ...]:
    endings = as_names([given] if isinstance(given, int | float) else given)
    if not all(re.fullmatch(rf"(0?[.,])?[0-9]{{1,6}}|{_SAME}", ending) for ending in endings):
        raise ValueError(f"the last digits of a price, such as 9 or 99, or else `{_SAME}`")
    return endings


Endings = Annotated[Sequence[str], _endings]


def usual_decimals(prices: Floats, endings: Sequence[str]) -> int:
    """Count the decimals that most prices have. An ending with a decimal mark, as in .99, asks for cents."""
    known = np.abs(prices[~np.isnan(prices)])
    typical = np.median(known[known > 0]) if known.any() else 1.0
    may_be_whole = typical >= _LEAST_WHOLE_PRICE and not re.search("[.,]", "".join(endings))
    fractions = range(_CENTS, _MOST_DECIMALS + 1)
    for decimals in (0, *fractions) if may_be_whole else fractions:
        if _has_decimals(known, decimals).sum() >= _USUAL_SHARE * len(known):
            return decimals
    return max(_CENTS, 1 - int(np.floor(np.log10(typical))))  # averages, which get two digits at least


def chargeable(prices: Floats, decimals: int) -> Floats:
    """Round the prices that are averages. One in cents is real, even if most others are whole."""
    places = max(decimals, _CENTS)
    rounded = np.where(_has_decimals(prices, places), prices.round(places), prices.round(decimals))
    return np.where(rounded == 0, pl.Series(prices).round_sig_figs(2).to_numpy(), rounded)


def _has_decimals(prices: Floats, decimals: int) -> Flags:
    return np.isclose(prices, prices.round(decimals), rtol=1e-7, atol=0)


@dataclass(frozen=True)
class Ladders:
    """The prices that each item may have. In *ticks*, the smallest coins, an ending is a remainder."""

    kept: Floats  # (items,) the present price, which is a rung whatever its ending
    lower: Floats  # (items,) the lowest rung
    upper: Floats  # (items,) the highest
    moduli: Integers  # (items, endings)
    remainders: Integers  # (items, endings)
    ticks: float  # in a unit of money

    @classmethod
    def of(cls, kept: Floats, decimals: int, endings: Sequence[str]) -> Self:
        """Make ladders without limits."""
        ticks = 10.0**decimals
        last_digits = np.nan_to_num(kept * ticks).round().astype(np.int64) % 10
        is_styled = np.isin(last_digits, _STYLED_DIGITS)
        terms = np.zeros((2, len(kept), len(endings) or 1), np.int64)
        terms[0] = 1
        for place, ending in enumerate(endings):
            if ending == _SAME:
                terms[..., place] = np.where(is_styled, [np.full(len(kept), 10), last_digits], [[1], [0]])
            else:
                digits = _digits(ending, decimals)
                terms[..., place] = [[10 ** len(digits)], [int(digits)]]
        unlimited = np.full(len(kept), np.inf)
        return cls(kept, -unlimited, unlimited, terms[0], terms[1], ticks)

    def among(self, items: Integers) -> Self:
        """Keep these items alone."""
        return replace(self, **{name: one[items] for name, one in vars(self).items() if name != "ticks"})

    def within(self, lower: Floats, upper: Floats) -> Self:
        """Set the limits. Where no rung lies between them, the lowest comes out above the highest."""
        return replace(self, lower=self.above(lower), upper=self.below(upper))

    def holding(self, held: Flags) -> Self:
        """Allow the marked items no price but the present one."""
        lower, upper = np.where(held, self.kept, [self.lower, self.upper])
        return replace(self, lower=lower, upper=upper)

    def above(self, prices: Floats, *, strictly: bool = False) -> Floats:
        """Return the lowest rungs at or above the (..., items) prices, whatever the limits."""
        return self._next(prices, 1, strictly)

    def below(self, prices: Floats, *, strictly: bool = False) -> Floats:
        """Return the highest rungs at or below the (..., items) prices, whatever the limits."""
        return self._next(prices, -1, strictly)

    def nearest(self, prices: Floats) -> Floats:
        """Return the nearest rungs within the limits."""
        above, below = self.above(prices), self.below(prices)
        return np.where(above - prices < prices - below, above, below).clip(self.lower, self.upper)

    def around(self, prices: Floats, steps: Integers) -> Floats:
        """Return the (rungs, items) that lie so many steps from the prices in each ending. Some repeat."""
        base = (prices * self.ticks).round()[:, None]
        base = base + (self.remainders - base) % self.moduli
        rungs = (base.T + steps[:, None, None] * self.moduli.T) / self.ticks
        rungs = np.vstack([rungs.reshape(-1, len(prices)), prices, self.kept, self.lower, self.upper])
        return rungs.clip(self.lower, self.upper)

    def heights(self) -> Floats:
        """Return the (items,) steps from the lowest rung to the highest, in the commonest ending."""
        return np.ceil((self.upper - self.lower) * self.ticks / self.moduli.min(axis=1))

    def _next(self, prices: Floats, way: int, strictly: bool) -> Floats:
        error = _ROUNDING_ERROR * (np.abs(prices) + 1 / self.ticks)
        least = way * prices + (error if strictly else -error)
        ticks = np.ceil(least * self.ticks)[..., None]
        rungs = (ticks + (way * self.remainders - ticks) % self.moduli).min(axis=-1) / self.ticks
        kept = way * self.kept
        return way * np.where((least <= kept) & (kept < rungs), kept, rungs) + 0.0  # which is never −0


def _digits(ending: str, decimals: int) -> str:
    """Return an ending's digits. Those after a decimal mark fill all the decimals, so .5 is 50."""
    *whole, digits = re.split("[.,]", ending)
    if whole and len(digits) > decimals:
        raise UsageError(f"--ending {ending} has more decimals than the prices, which have {decimals}.")
    return digits.ljust(decimals, "0") if whole else digits


class Ratios(NamedTuple):
    """Rules that one price be at least a multiple of another. A largest ratio is a least one in reverse."""

    items: Integers  # (rules,)
    others: Integers  # (rules,)
    factors: Floats  # (rules,)
    is_max: Flags  # (rules,) whether the table had it in reverse, as a max_ratio
    rows: Integers  # (rules,) in that table

    @classmethod
    def none(cls) -> Self:
        """Make an empty list of rules."""
        numbers = np.zeros(0, np.int64)
        return cls(numbers, numbers, np.zeros(0), np.zeros(0, np.bool_), numbers)

    def filter(self, kept: Flags) -> "Ratios":
        """Keep the (rules,) that are marked."""
        return Ratios._make(values[kept] for values in self)

    def among(self, items: Integers) -> "Ratios":
        """Keep the rules between these items, which must be in rising order, and number them from 0."""
        kept = self.filter(np.isin(self.items, items) & np.isin(self.others, items))
        return kept._replace(items=items.searchsorted(kept.items), others=items.searchsorted(kept.others))

    def in_words(self, ids: pl.Series) -> list[str]:
        """Put each rule as the table had it, for a message."""
        items, others = ids.gather(self.items), ids.gather(self.others)
        return [
            f"'{other}' at most {1 / factor:g} times '{item}' (max_ratio)"
            if is_max
            else f"'{item}' at least {factor:g} times '{other}' (min_ratio)"
            for item, other, factor, is_max in zip(items, others, self.factors, self.is_max, strict=True)
        ]

    def slack(self, prices: Floats) -> Floats:
        """Return the (..., rules) money by which the (..., items) prices keep each rule."""
        return prices[..., self.items] - self.factors * prices[..., self.others]

    def broken(self, prices: Floats, others: Floats | None = None) -> Flags:
        """Mark the (..., rules) that the prices break, by themselves or beside the `others`."""
        least = self.factors * (prices if others is None else others)[..., self.others]
        return prices[..., self.items] < least - 10 * _ROUNDING_ERROR * np.abs(least)

    def raised(self, prices: Floats, ladders: Ladders) -> Floats:
        """Raise the (..., items) prices as little as keeps the rules, or as far as the ladders go."""

        def step(prices: Floats) -> Floats:
            least = prices.copy()
            np.maximum.at(least.T, self.items, (prices[..., self.others] * self.factors).T)
            return np.minimum(ladders.above(least), ladders.upper)

        return _fixed_point(step, prices) if len(self.rows) else prices

    def lowered(self, prices: Floats, ladders: Ladders) -> Floats:
        """Lower the (..., items) prices as little as keeps the rules, or as far as the ladders go."""

        def step(prices: Floats) -> Floats:
            most = prices.copy()
            np.minimum.at(most.T, self.others, (prices[..., self.items] / self.factors).T)
            return np.maximum(ladders.below(most), ladders.lower)

        return _fixed_point(step, prices) if len(self.rows) else prices

    def narrowed(self, ladders: Ladders) -> Ladders:
        """Take off the ladders' ends the rungs that no price list within the rules has."""
        lower, upper = self.raised(ladders.lower, ladders), self.lowered(ladders.upper, ladders)
        return replace(ladders, lower=lower, upper=upper)

    def clash(self, ladders: Ladders) -> "Ratios | None":
        """Return rules that cannot all be kept, though any fewer of them can, or None if there are none."""

        def unmet(ratios: Ratios) -> Flags:
            return ratios.broken(ratios.raised(ladders.lower, ladders))

        if not (broken := unmet(self)).any():
            return None
        chains = linked(len(ladders.kept), self.items, self.others)[self.items]
        needed = chains == chains[broken.argmax()]
        for rule in np.flatnonzero(needed)[::-1]:  # the deletion filter of Chinneck and Dravnieks (1991)
            needed[rule] = False
            needed[rule] = not unmet(self.filter(needed)).any()
        return self.filter(needed)


def _fixed_point(step: Callable[[Floats], Floats], prices: Floats) -> Floats:
    while not np.array_equal(moved := step(prices), prices):
        prices = moved
    return prices


def linked(count: int, ones: Integers, others: Integers) -> Integers:
    """Label `count` things, so that those which a chain of these pairs links have the same label."""
    if not len(ones):
        return np.arange(count)
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(ones)), (ones, others)), shape=(count, count))
    return np.asarray(csgraph.connected_components(links, directed=False)[1])
