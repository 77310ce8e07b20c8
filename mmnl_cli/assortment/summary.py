"""What the recommendations are predicted to earn, beside simpler policies, and where to doubt it."""

from collections.abc import Sequence
from threading import Lock

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.assortment.cautions import warn_of_doubtful_items
from mmnl_cli.assortment.groups import shared_assortment
from mmnl_cli.assortment.market import Customers, Market
from mmnl_cli.assortment.offers import Offers
from mmnl_cli.wording import counted

FAR_LARGER = 1.5  # times the largest logged assortment
_FEWEST_LOGGED = 10  # observations of these types in the model's sample


class Summary:
    """Takes note of recommendations, from any thread. Types count by `weights`, or by their logged visits."""

    def __init__(
        self, market: Market, customers: Customers, weights: Floats | None = None, gaps: Sequence[float] = ()
    ) -> None:
        self._market, self._customers, self._gaps = market, customers, gaps
        self._expected, self._sizes = np.zeros((2, len(customers)))
        self._recommended = np.zeros(len(market.allowed), np.bool_)
        self._earnings = np.zeros(len(market.allowed))
        self._lock = Lock()
        logged = market.model.types.details.get("observations", np.ones(len(market.model.types)))
        self._logged_visits = np.append(np.nan_to_num(logged, nan=1), 1)
        self._visits = self._logged_visits[customers.in_model] if weights is None else weights

    def add(self, rows: slice | Integers, offers: Offers, probabilities: Floats, expected: Floats) -> None:
        """Note the assortments of some of the customers."""
        self._expected[rows], self._sizes[rows] = expected, offers.sizes
        self._recommended[offers.items] = True
        earnings = (probabilities * offers.revenues).clip(min=0) * self._visits[rows][offers.rows]
        with self._lock:
            self._earnings += np.bincount(offers.items, earnings, len(self._earnings))

    def warn(self) -> None:
        """Say which of the recommended items are in doubt, once all have been noted."""
        warn_of_doubtful_items(self._market, self._earnings, self._recommended)

    def text(self) -> str:
        """The summary in a few lines. It takes a search for the best assortment for everybody."""
        served = np.flatnonzero((self._sizes > 0) & (self._visits > 0))
        if not len(served):
            return "Recommended nothing."
        low, high = self._sizes[served].min(), self._sizes[served].max()
        sizes = f"{low:,.0f} to " * int(low < high) + counted(high, "item")
        whom = counted(len(self._gaps), "group") if self._gaps else counted((self._sizes > 0).sum(), "type")
        opening = f"Recommended {sizes} each for {whom}."
        return "\n".join([opening, *_optimality(self._gaps), *self._comparison(served), *self._doubts()])

    def _comparison(self, served: Integers) -> list[str]:
        market, visits = self._market, self._visits[served]
        if not market.knows_no_purchase:
            return ["Give --no-purchase-rate to see the chance of a purchase."]
        recommended = float(np.average(self._expected[served], weights=visits))
        others = {}
        if len(served) > 1 and (
            single := shared_assortment(market, self._customers[served], visits, False, False)
        ):
            others["best found for everybody alike"] = single.expected_revenue
        if (ratio := self._logged_against_plan(served)) is not None:
            others["logged assortments"] = ratio * recommended
        measure, form = (
            ("revenue per visit", ",.4f") if market.catalogue.priced else ("chance of a purchase", ".2%")
        )
        lines = [f"Predicted {measure} (a forecast, not a measurement):"]
        for name, value in {"these assortments": recommended, **others}.items():
            change = f"  {value / recommended - 1:+z7.1%}" if name in others and recommended > 0 else ""
            lines.append(f"  {name:<32}{value:>12{form}}{change}")
        return lines

    def _logged_against_plan(self, served: Integers) -> float | None:
        """What the logged assortments would earn today, over what the plan earns from the same visits."""
        logged = self._market.model.logged
        if logged is None:
            return None
        # A type that is in several groups has several plans, and counts with their mean.
        ids, members = np.unique(self._customers.in_model[served], return_inverse=True)
        visits = np.bincount(members, self._visits[served])
        planned = np.bincount(members, (self._visits * self._expected)[served]) / visits
        types = self._market.model.types.find(logged.types)
        logged = logged.filter(np.isin(types, ids))
        if len(logged.types) < _FEWEST_LOGGED or (valued := self._market.logged_revenue(logged)) is None:
            return None
        earned, weights = valued
        rows = np.searchsorted(ids, self._market.model.types.find(logged.types))
        # Each type counts as it does in the plan's own figure.
        weights = weights * visits[rows] / self._logged_visits[ids[rows]]
        plan = weights @ planned[rows]
        return float(weights @ earned / plan) if plan > 0 else None

    def _doubts(self) -> list[str]:
        market, doubts = self._market, []
        largest = market.model.info.get("statistics", {}).get("max_assortment_size") or np.inf
        if (self._sizes > FAR_LARGER * largest).any():
            doubts.append(
                f"Caution: assortments hold up to {counted(self._sizes.max(), 'item')}, and no logged one "
                f"had more than {largest:,.0f}. Customers may not take in so many; see --max-size."
            )
        return doubts


def _optimality(gaps: Sequence[float]) -> list[str]:
    if not (unproved := [gap for gap in gaps if gap > 0]):
        return ["Each is proved to be the best possible."] if gaps else []
    proved = f"{len(gaps) - len(unproved):,} of {len(gaps):,}"
    return [f"Proved the best possible: {proved}. The largest gap to an upper bound is {max(unproved):.2%}."]
