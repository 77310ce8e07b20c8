"""What a change does to each item's sales and to the revenue, as a table and in words."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.decisions.categories import Category, counted_categories
from mmnl_cli.decisions.whatif.comparison import Comparison
from mmnl_cli.decisions.whatif.interval import change_interval
from mmnl_cli.decisions.whatif.purchases import Purchases, Tastes
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import counted, report_progress

_NAMED = 3  # items on each side, in the summary
_WORTH_NAMING = 0.01  # of the demand that moves
_FIGURES = ("share_before", "share_after", "revenue_before", "revenue_after")


@dataclass(frozen=True)
class Interval:
    """Of the change in revenue."""

    level: float
    low: float
    high: float


@dataclass(frozen=True)
class Outcome:
    """A forecast for one visit, before and after a change."""

    rows: pl.DataFrame  # category, item, label, weight (the category's) and `_FIGURES`
    by_category: bool
    types: int
    interval: Interval | None

    @classmethod
    def of(cls, comparison: Comparison, level: float | None, threads: int) -> Self:
        """Go through the visitors. Raises UsageError if the change makes no difference to any of them."""
        shop = comparison.before.shop
        types = comparison.before.types
        tables = []
        changes = np.zeros(len(types))
        for place, category in enumerate(comparison.categories):
            report_progress(f"Comparing: {place / len(comparison.categories):.0%}")
            problem = shop.problem(category)
            tastes = Tastes(problem.model.vectors(), types.in_model, problem.items_in_model)
            before, after = (side.purchases(tastes, threads) for side in comparison.offers(category, problem))
            changes += category.weight * (after.of_visitors - before.of_visitors)
            if not all(np.allclose(*pair, rtol=1e-12, atol=0) for pair in zip(before, after, strict=True)):
                tables.append(_rows(comparison, category, before, after))
        if not tables:
            where = " within --category" if shop.rules.categories else ""
            raise UsageError(
                f"The change changes nothing{where}: every type is offered the same items on the same terms, "
                "before and after. Check the items, prices and tables that you gave."
            )
        interval = None
        if level is not None:
            interval = Interval(level, *change_interval(comparison, changes, level, threads))
        return cls(pl.concat(tables), shop.by_category, types.ids.n_unique(), interval)

    def table(self) -> pl.DataFrame:
        """The columns that docs/decisions.md describes."""
        table = self.rows.select(*(["category"] if self.by_category else []), "item", *_FIGURES)
        if self.interval is None:
            return table
        return table.with_columns(change_low=self.interval.low, change_high=self.interval.high)

    def changes(self) -> pl.DataFrame:
        """Each item's `name`, and the changes in its `share` and `revenue` for a visit to the shop.

        No purchase has one row, for all categories, whose name is null.
        """
        changes = {
            name: ((pl.col(f"{name}_after") - pl.col(f"{name}_before")) * pl.col("weight")).sum()
            for name in ("share", "revenue")
        }
        name = pl.coalesce("label", "item").first()
        return self.rows.group_by("item", maintain_order=True).agg(name=name, **changes).drop("item")

    def text(self) -> str:
        """Say where the demand goes, and what becomes of the revenue."""
        return "\n".join([*self._demand(), *self._revenue()])

    def _demand(self) -> list[str]:
        changes = self.changes()
        gains = changes.filter(pl.col("share") > 0)
        losses = changes.filter(pl.col("share") < 0).with_columns(-pl.col("share"))
        moved = float(gains["share"].sum())
        opening = f"Of 100 visits by {counted(self.types, 'type')}"
        if not (moved > 1e-12 and len(losses)):
            return [f"{opening}, all end as before."]
        return [
            f"{opening}, a net {_figure(100 * moved)} end differently.",
            f"  From: {_parts(losses, 'no purchase', moved)}.",
            f"  To: {_parts(gains, 'lost to no purchase', moved)}.",
        ]

    def _revenue(self) -> list[str]:
        before, after = (float((self.rows[name] * self.rows["weight"]).sum()) for name in _FIGURES[2:])
        where = (
            f" in the {counted_categories(self.rows['category'].n_unique())} affected"
            if self.by_category
            else ""
        )
        relative = f" ({after / before - 1:+z.1%})" if before > 0 else ""
        lines = [
            f"Predicted revenue for a visit{where}: {_figure(before, 5)} before and {_figure(after, 5)} "
            f"after, a change of {_figure(after - before, sign=True)}{relative}."
        ]
        if interval := self.interval:
            doubt = " It may be a gain or a loss." if interval.low < 0 < interval.high else ""
            lines.append(
                f"The {100 * interval.level:g}% interval of the change is {_figure(interval.low, sign=True)} "
                f"to {_figure(interval.high, sign=True)}.{doubt}"
            )
        return lines


def _rows(comparison: Comparison, category: Category, before: Purchases, after: Purchases) -> pl.DataFrame:
    """A row for each item that anybody is offered, and last one for no purchase."""
    catalogue = comparison.before.shop.catalogue
    offered = np.flatnonzero((before.shares > 0) | (after.shares > 0))

    def shares(purchases: Purchases) -> Floats:
        return np.append(purchases.shares[offered], max(1 - purchases.shares.sum(), 0))

    columns = {
        "item": catalogue.items.gather(category.items[offered]).extend_constant(None, 1),
        "label": catalogue.labels.gather(category.items[offered]).extend_constant(None, 1),
        "share_before": shares(before),
        "share_after": shares(after),
        "revenue_before": np.append(before.revenues[offered], 0),
        "revenue_after": np.append(after.revenues[offered], 0),
    }
    return pl.DataFrame(columns).with_columns(category=pl.lit(category.name), weight=category.weight)


def _parts(changes: pl.DataFrame, no_purchase: str, total: float) -> str:
    """List the main items' parts of the total, the other items', and that of no purchase."""
    items = changes.drop_nulls("name").sort("share", descending=True)
    named = min(_NAMED, int((items["share"] >= _WORTH_NAMING * total).sum()))
    parts = [(f"'{name}'", share) for name, share in items.head(named).select("name", "share").iter_rows()]
    if len(items) > named:
        parts.append(
            (counted(len(items) - named, "other item" if named else "item"), items["share"][named:].sum())
        )
    parts += [(no_purchase, share) for share in changes.filter(pl.col("name").is_null())["share"]]
    return ", ".join(f"{name} {share / total:.0%}" for name, share in parts)


def _figure(value: float, digits: int = 3, sign: bool = False) -> str:
    """Write so many significant digits, without an exponent."""
    decimals = max(digits - 1 - math.floor(math.log10(abs(value) or 1)), 0)
    return f"{value:+,.{decimals}f}" if sign else f"{value:,.{decimals}f}"
