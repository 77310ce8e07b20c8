"""One assortment for all the types of a group, with a bound on how much better any other could do."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.assortment.branch_and_bound import branch_and_bound
from mmnl_cli.assortment.catalogue import refuse_conflicts, require_common
from mmnl_cli.assortment.local_search import Mixture, local_search
from mmnl_cli.assortment.market import Customers, Market
from mmnl_cli.assortment.offers import Offers
from mmnl_cli.errors import UsageError
from mmnl_cli.model import Model
from mmnl_cli.tables.options import TableOptions
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.sources import Source

_STARTS = 8  # members whose own optimum is a start

# A large group is searched on a sample of its types and a shortlist of items, and then valued in full.
_SAMPLE_TYPES = 128, 2048
_SHORTLIST = 512
_ROUND_WORK = 30_000_000  # the types × items × assortment size that a round of swaps should cost

# Branch and bound can take exponential time. Its work is counted in items looked at, so that runs repeat.
_SMALL_ITEMS = 32
_SMALL_PAIRS = 400
_SMALL_WORK = 300_000_000  # under a second
MAX_EXACT_PAIRS = 20_000
_EXACT_WORK = 200_000_000_000  # about five minutes

_ROUNDING = 1e-12  # a relative difference below this is none
_OVERWHELMING_UTILITY = 700.0  # beside such an item others underflow, and a type's optimum is not certain


@dataclass(frozen=True)
class Shared:
    """A group's assortment, dearest first. Figures are for one visit, averaged over the members."""

    items: Integers
    revenues: Floats  # of a sale, where members differ
    probabilities: Floats
    expected_revenue: float
    bound: float  # no assortment within the rules earns more

    @classmethod
    def nothing(cls) -> Self:
        """The empty assortment."""
        return cls(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), 0.0, 0.0)

    @property
    def gap(self) -> float:
        """How far the revenue falls short of the bound, as a share of it. At 0 it is proved the best."""
        shortfall = self.bound - self.expected_revenue
        return shortfall and shortfall / max(abs(self.bound), abs(self.expected_revenue))


def read_groups(source: Source, model: Model, options: TableOptions) -> pl.DataFrame:
    """The columns group, type and weight, a row for each member."""
    table = read_table(source, options, expect=("type", "group", "weight"))
    members = pl.DataFrame(
        {
            "group": table.ids("group", allow_missing=False),
            "type": table.ids("type", among=model.types.ids, allow_missing=False),
        }
    ).with_columns(weight=table.numbers("weight") if table.has("weight") else 1.0)
    table.refuse(
        members["weight"] < 0, "'weight' is negative", "Give the type's share of the group's visits."
    )
    weightless = members.select(pl.col("weight").sum().over("group") == 0).to_series()
    table.refuse(weightless, "all the weights of this row's group are 0", "Give one of its types a weight.")
    refuse_conflicts(table, members, ["type", "group"], ["weight"])
    require_common(members["type"], table.name, model.types.ids, "the model", "type")
    return members.unique(maintain_order=True)


def shared_assortment(
    market: Market, members: Customers, weights: Floats, exact: bool | None, bounded: bool = True
) -> Shared | None:
    """The best assortment found for the members, or None if the rules allow none.

    Branch and bound runs if `exact`, or where that is None, if the case is small.
    """
    shares = weights / weights.sum()
    candidates = market.allowed & market.catalogue.available_to_all(members.in_catalogue)
    if not candidates[market.limits.included].all() or not candidates.any():
        return None
    pairs = len(members) * candidates.sum()
    if exact and pairs > MAX_EXACT_PAIRS:
        raise UsageError(
            f"--exact takes groups of up to {MAX_EXACT_PAIRS:,} types × items, and one has "
            f"{len(members):,} × {candidates.sum():,}. Drop it: local search reports its gap to a bound."
        )
    small = exact is None and candidates.sum() <= _SMALL_ITEMS and pairs <= _SMALL_PAIRS

    mixture, items, starts = _search_space(market, members, shares, candidates, whole=bool(exact or small))
    if (chosen := local_search(mixture, starts)) is None:
        return None
    bound = _sum_of_optima(market, members, shares) if bounded else np.inf
    if (exact or small) and not np.isclose(mixture.revenue(chosen), bound, rtol=_ROUNDING, atol=0):
        chosen, proved = branch_and_bound(mixture, chosen, _EXACT_WORK if exact else _SMALL_WORK)
        bound = min(bound, proved)
    return _valued(market, members, shares, items[chosen], bound)


def _sum_of_optima(market: Market, members: Customers, shares: Floats) -> float:
    """An upper bound: what the group would earn if each member had an assortment of its own."""
    dearest = max(np.nanmax(market.catalogue.revenues), 0.0)
    bound = 0.0
    for block in market.blocks(len(members)):
        optima = market.best(members[block])[0]
        earnings = market.sales(members[block], optima)[1]
        earnings[optima.rows[optima.utilities > _OVERWHELMING_UTILITY]] = dearest
        bound += float(shares[block] @ earnings)
    return bound


def _search_space(
    market: Market, members: Customers, shares: Floats, candidates: Flags, whole: bool
) -> tuple[Mixture, Integers, list[Flags]]:
    """The mixture to search, the catalogue's number for each of its items, and where to start."""
    limits = market.limits
    rows, _ = _sample(shares, _STARTS)
    optima = market.best(members[rows])[0]
    items = np.flatnonzero(candidates)
    if not whole:
        size = max(int(optima.sizes.max()), 1)
        length = min(max(_SHORTLIST, 2 * size), len(items))
        rows, shares = _sample(shares, int(np.clip(_ROUND_WORK // (length * size), *_SAMPLE_TYPES)))
        members = members[rows]
        if length < len(items):
            items = _shortlist(market, members, shares, candidates, length, optima)

    offers = market.same_offers(members, items)
    utilities = offers.utilities.reshape(len(members), -1) - market.outside[members.in_model, None]
    revenues = offers.revenues.reshape(len(members), -1)
    limits = limits._replace(included=limits.included[items], categories=limits.categories[items])
    starts = [np.isin(items, own) | limits.included for own in np.split(optima.items, optima.offsets[1:-1])]
    return Mixture(shares, utilities.T.copy(), revenues.T.copy(), limits), items, [limits.included, *starts]


def _sample(shares: Floats, count: int) -> tuple[Integers, Floats]:
    """Up to `count` members, evenly spaced by weight, with the shares that they stand for."""
    if len(shares) <= count:
        return np.arange(len(shares)), shares
    rows, hits = np.unique(
        np.searchsorted(shares.cumsum(), (np.arange(count) + 0.5) / count), return_counts=True
    )
    return rows, hits / count


def _shortlist(
    market: Market, members: Customers, shares: Floats, candidates: Flags, length: int, starts: Offers
) -> Integers:
    """The items that earn most in the members' own optima, then the dearest; and enough to meet the rules."""
    earned = np.zeros(len(candidates))
    for block in market.blocks(len(members)):
        optima = market.best(members[block])[0]
        sales = market.sales(members[block], optima)[0] * optima.revenues * shares[block][optima.rows]
        earned += np.bincount(optima.items, sales, len(earned))
    items = np.flatnonzero(candidates)
    items = items[np.lexsort((-market.same_offers(members[:1], items).revenues, -earned[items]))]
    limits = market.limits
    fillers = [
        items[limits.categories[items] == number][: limits.min_size] for number in range(len(limits.caps))
    ]
    needed = np.concatenate(
        [np.flatnonzero(limits.included), starts.items[candidates[starts.items]], *fillers]
    )
    return np.union1d(items[:length], needed)


def _valued(market: Market, members: Customers, shares: Floats, items: Integers, bound: float) -> Shared:
    probabilities, earned = np.zeros((2, len(items)))
    lowest, highest = np.full(len(items), np.inf), np.full(len(items), -np.inf)
    for block in market.blocks(len(members)):
        offers = market.same_offers(members[block], items)
        shape = len(shares[block]), len(items)
        sold, revenues = (
            market.sales(members[block], offers)[0].reshape(shape),
            offers.revenues.reshape(shape),
        )
        probabilities += shares[block] @ sold
        earned += shares[block] @ (sold * revenues)
        lowest, highest = np.minimum(lowest, revenues.min(axis=0)), np.maximum(highest, revenues.max(axis=0))
    # Clipping keeps a revenue that all members share free of rounding.
    revenues = (earned / np.where(probabilities > 0, probabilities, 1)).clip(lowest, highest)
    order, total = np.lexsort((-probabilities, -revenues)), float(earned.sum())
    attained = bound - total <= _ROUNDING * np.abs(earned).sum()
    return Shared(items[order], revenues[order], probabilities[order], total, total if attained else bound)
