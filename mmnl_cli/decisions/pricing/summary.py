"""What a terminal is told of new prices."""

from dataclasses import dataclass, replace

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.decisions.categories import Category
from mmnl_cli.decisions.pricing.category_prices import PriceProblem
from mmnl_cli.decisions.problem import AssortmentProblem
from mmnl_cli.messages import counted, listed


@dataclass(frozen=True)
class Summary:
    """The forecast takes two passes over the types, and so is made only when the text is asked for."""

    problem: PriceProblem
    best: Floats  # (items,) before rounding; NaN for a price that was not set
    after: Floats  # (items,)
    threads: int

    def text(self) -> str:
        """Say what moved, what that is forecast to earn, and what held the prices back."""
        return "\n".join(
            [self._changes(), *self._forecast(), *self._kept(), *self._limits(), *self._margins()]
        )

    def _changes(self) -> str:
        changes = (self.after - self.problem.present)[~np.isnan(self.best)]
        return (
            f"Priced {counted(len(changes), 'item')}: {(changes > 0).sum():,} up, "
            f"{(changes < 0).sum():,} down and {(changes == 0).sum():,} unchanged."
        )

    def _forecast(self) -> list[str]:
        shop = self.problem.scenario.shop
        before, after = np.sum(
            list(shop.in_each_category(self._outcomes, "Forecasting", self.threads)), axis=0
        )
        lines = [f"{'Predicted per visit (a forecast, not a measurement):':<54}{'before':>10}{'after':>11}"]
        for name, old, new in zip(["revenue", "items sold"], before, after, strict=True):
            change = f"  {new / old - 1:+z7.1%}" if old > 0 else ""
            lines.append(f"  {name:<51} {old:>10,.4f} {new:>10,.4f}{change}")
        return lines

    def _outcomes(self, category: Category, problem: AssortmentProblem) -> Floats:
        """The revenue and the sales of a visit, in a row for before and one for after."""
        both = [
            self.problem.scenario.shares(category, one) for one in (problem, self._after(category, problem))
        ]
        return category.weight * np.array([[shares.revenues.sum(), shares.items.sum()] for shares in both])

    def _after(self, category: Category, problem: AssortmentProblem) -> AssortmentProblem:
        catalogue = problem.catalogue
        count = len(catalogue.items)
        of_entries = category.items[np.append(np.arange(count), catalogue.own_keys % count)]
        changes = np.nan_to_num(self.after - self.problem.present)[of_entries]
        values = dict(catalogue.feature_values)
        for place, new in self.problem.price.values(self.after[of_entries]).items():
            name = problem.model.features.ids[place]
            values[name] = np.where(changes == 0, values[name], new)
        repriced = replace(catalogue, revenues=catalogue.revenues + changes, feature_values=values)
        return replace(problem, catalogue=repriced)

    def _kept(self) -> list[str]:
        items = self.problem.scenario.shop.catalogue.items.filter(self.problem.limits.without_range)
        if not len(items):
            return []
        return [
            f"Kept the price of {counted(len(items), 'item')} with no range of prices in the log: "
            f"{listed(items)}. To let one move, give min_price and max_price."
        ]

    def _limits(self) -> list[str]:
        limits = self.problem.limits
        at_lower = int((self.best == limits.lower).sum())
        at_upper = int(((self.best == limits.upper) & (self.best > limits.lower)).sum())
        if not at_lower + at_upper:
            return []
        lines = [f"At a limit: {at_upper:,} at the upper and {at_lower:,} at the lower; see binding_limit."]
        if 2 * (at_lower + at_upper) > (~np.isnan(self.best)).sum():
            lines.append(
                "The limits set most of these prices, so the model gives a direction and not a best price. "
                "Try a step that way, and refit on what then sells."
            )
        return lines

    def _margins(self) -> list[str]:
        priced = ~np.isnan(self.best)
        revenues = self.problem.scenario.shop.catalogue.revenues[: len(priced)]
        if not (priced.any() and np.allclose(revenues[priced], self.problem.present[priced])):
            return []
        return [
            "Each revenue equals the price, so these prices bring the largest takings, whatever the goods "
            "cost. For the largest profit, give margins as revenues."
        ]
