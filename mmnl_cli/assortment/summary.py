"""What the recommendations are predicted to earn, beside simpler policies, and where to doubt it."""

from collections.abc import Sequence

import numpy as np

from mmnl_cli.assortment.groups import shared_assortment
from mmnl_cli.assortment.market import Customers, Market
from mmnl_cli.assortment.offers import Integers, Offers
from mmnl_cli.model import Floats
from mmnl_cli.wording import counted, listed

SELDOM = 30  # offers in the log, below which an item's utility is little more than a guess
FAR_LARGER = 1.5  # times the largest logged assortment
_PRICED_SHARE = 0.99  # of logged purchases, for their revenue to count as known


class Summary:
    """Takes note of recommendations, from any thread. Types count by `weights`, or by their logged visits."""

    def __init__(
        self, market: Market, customers: Customers, weights: Floats | None = None, gaps: Sequence[float] = ()
    ) -> None:
        self._market, self._customers, self._gaps = market, customers, gaps
        self._expected, self._from_seldom, self._sizes = np.zeros((3, len(customers)))
        self._recommended = np.zeros(len(market.allowed), np.bool_)
        self._seldom = self._detail("offered")[market.in_model] < SELDOM
        logged = market.model.types.details.get("observations", np.ones(len(market.model.types)))
        self._visits = (
            np.append(np.nan_to_num(logged, nan=1), 1)[customers.in_model] if weights is None else weights
        )

    def add(self, rows: slice | Integers, offers: Offers, probabilities: Floats, expected: Floats) -> None:
        """Note the assortments of some of the customers."""
        self._expected[rows], self._sizes[rows] = expected, offers.sizes
        self._recommended[offers.items] = True
        if self._seldom.any():
            doubtful = probabilities * offers.revenues * self._seldom[offers.items]
            self._from_seldom[rows] = offers.sums(doubtful)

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
        if (logged := self._logged()) is not None:
            others["logged assortments"] = logged
        measure, form = (
            ("revenue per visit", ",.4f") if market.catalogue.priced else ("chance of a purchase", ".2%")
        )
        lines = [f"Predicted {measure} (a forecast, not a measurement):"]
        for name, value in {"these assortments": recommended, **others}.items():
            change = f"  {value / recommended - 1:+z7.1%}" if name in others and recommended > 0 else ""
            lines.append(f"  {name:<32}{value:>12{form}}{change}")
        return lines

    def _logged(self) -> float | None:
        """What the log's visits brought at today's revenues, if they are these customers' and all priced."""
        market, model = self._market, self._market.model
        visits = model.types.details.get("observations", np.full(1, np.nan))
        everybody = np.array_equal(self._customers.in_model, np.arange(len(model.types)))
        if not (everybody and np.array_equal(self._visits, visits)) or len(market.catalogue.keys):
            return None
        chosen = self._detail("chosen")
        sold, revenues = chosen[market.in_model], market.catalogue.revenues
        if not sold[~np.isnan(revenues)].sum() >= _PRICED_SHARE * chosen.sum():
            return None
        return float(np.nansum(sold * revenues) / visits.sum() * (1 - market.assumed_rate))

    def _doubts(self) -> list[str]:
        market, doubts = self._market, []
        if len(seldom := market.catalogue.items.filter(self._seldom & self._recommended)):
            total = self._expected @ self._visits
            share = self._from_seldom @ self._visits / total if total > 0 else 0
            doubts.append(
                f"Caution: {share:.0%} of the prediction rests on {counted(len(seldom), 'item')} that the "
                f"log offered fewer than {SELDOM} times: {listed(seldom)}."
            )
        largest = market.model.info.get("statistics", {}).get("max_assortment_size") or np.inf
        if (self._sizes > FAR_LARGER * largest).any():
            doubts.append(
                f"Caution: assortments hold up to {counted(self._sizes.max(), 'item')}, and no logged one "
                f"had more than {largest:,.0f}. Customers may not take in so many; see --max-size."
            )
        return doubts

    def _detail(self, name: str) -> Floats:
        """A count for each of the model's items, and 0 for an unseen one."""
        items = self._market.model.items
        return np.append(items.details.get(name, np.full(len(items), np.nan)), 0)


def _optimality(gaps: Sequence[float]) -> list[str]:
    if not (unproved := [gap for gap in gaps if gap > 0]):
        return ["Each is proved to be the best possible."] if gaps else []
    proved = f"{len(gaps) - len(unproved):,} of {len(gaps):,}"
    return [f"Proved the best possible: {proved}. The largest gap to an upper bound is {max(unproved):.2%}."]
