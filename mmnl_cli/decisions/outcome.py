"""What a change does to each item's sales and to the revenue: the table, report and picture of `whatif`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.decisions.changes import Change
from mmnl_cli.decisions.intervals import Draws, Interval, misfit_share
from mmnl_cli.decisions.market import Demand
from mmnl_cli.decisions.periods import total_traffic
from mmnl_cli.decisions.shop import Category, Shop
from mmnl_cli.decisions.visitors import Visitors
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import counted
from mmnl_cli.model import Model
from mmnl_cli.report.blocks import Figure, Report, Text
from mmnl_cli.report.plots import GREY, INK, name_axes, new_figure, shortened

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.figure

_FIGURES = ("share_before", "share_after", "revenue_before", "revenue_after")
_NAMED = 3  # items on each side, in the report
_WORTH_NAMING = 0.01  # of the demand that moves
_MOST_BARS = 18
_LOSS_COLOUR = "#c8553d"


@dataclass(frozen=True)
class Outcome:
    """A forecast for one visit, before and after a change."""

    rows: pl.DataFrame  # category, item, label, weight (the category's), `_FIGURES`, and the units in a sale
    shop: Shop
    visitors: Visitors
    draws: Draws | None
    interval: Interval | None  # of the change in revenue, from those draws

    @classmethod
    def of(cls, change: Change, draws: Draws | None, threads: int) -> Self:
        """Forecast both scenarios. Raises UsageError if the change makes no difference to any visitor."""
        shop = change.before.shop
        visitors = change.before.visitors
        tables, moved = [], []
        gains = np.zeros(len(visitors))
        for category, *markets in change.markets("Comparing"):
            before, after = (market.demand(threads) for market in markets)
            gains += category.weight * (after.expected_revenues - before.expected_revenues)
            moved.append(category.weight * np.abs(after.earnings - before.earnings).sum())
            if not all(np.allclose(*pair, rtol=1e-12, atol=0) for pair in zip(before, after, strict=True)):
                tables.append(_rows(change, category, before, after))
        if not tables:
            where = " within --category" if shop.rules.categories else ""
            raise UsageError(
                f"The change changes nothing{where}: every type is offered the same items on the same terms, "
                "before and after. Check the items, prices and tables that you gave."
            )
        has_several_rivals = any(category.allowed.sum() > 2 for category in change.categories)
        shop.warn_of_retention(change.categories, of_substitutes=has_several_rivals)
        rows = pl.concat(tables)
        interval = None
        if draws:
            misfit = _misfit(shop.model, rows)
            interval = draws.interval_of_change(change, gains, np.array(moved), misfit, threads)
        return cls(rows, shop, visitors, draws, interval)

    def table(self) -> pl.DataFrame:
        """Return the columns that docs/decisions.md describes."""
        table = self.rows.select(*(["category"] if self.shop.model.by_category else []), "item", *_FIGURES)
        ends = {} if self.interval is None else self.interval._asdict()
        table = table.with_columns(**{f"change_{name}": float(end) for name, end in ends.items()})
        if period := self.shop.asked_period:
            figures = self._totals.with_columns(
                **{f"money_change_{name}": float(end) for name, end in ends.items()}
            )
            traffic = total_traffic(self.visitors.traffic)
            table = table.hstack([period.column(traffic * one.to_numpy()).alias(one.name) for one in figures])
        return table

    def table_for_people(self) -> pl.DataFrame:
        """Return the table with names for ids, and with one row for the total, which has any interval."""
        table = self.table().with_columns(item=self.rows["label"].fill_null(self.rows["item"]))
        if "money_before" in table.columns:
            measure, weights, prefix = "money", pl.lit(1), "money_"
            table = table.drop(*_FIGURES, pl.selectors.starts_with("change_")).drop_nulls("item")
        else:
            measure, weights, prefix = "revenue", pl.lit(self.rows["weight"]), ""
        ends = pl.col(f"^{prefix}change_.*$")
        total = table.select(
            (pl.col(f"^({measure}|units)_(before|after)$") * weights).sum(),
            ends.first(),
            item=pl.lit("(total)"),
        )
        rows = table.drop(pl.selectors.contains("change_"))
        rows = rows.with_columns(pl.col("item").fill_null("(no purchase)"))
        return pl.concat([rows, total], how="diagonal")

    def report(self) -> Report:
        """Say where the demand goes and what becomes of the revenue, and picture both."""
        return Report([self._diversion(), *self._revenue(), Figure(self._draw)])

    @cached_property
    def _totals(self) -> pl.DataFrame:
        """Each row's units and money before and after, for a visit to the shop."""
        weight = pl.col("weight")
        return self.rows.select(
            units_before=weight * pl.col("share_before") * pl.col("units"),
            units_after=weight * pl.col("share_after") * pl.col("units"),
            money_before=weight * pl.col("revenue_before"),
            money_after=weight * pl.col("revenue_after"),
        )

    @cached_property
    def _changes(self) -> pl.DataFrame:
        """Each item's `name`, and the changes in its `share` and `revenue` for a visit to the shop.

        No purchase has one row, for all categories, whose name is null.
        """
        changes = {
            name: ((pl.col(f"{name}_after") - pl.col(f"{name}_before")) * pl.col("weight")).sum()
            for name in ("share", "revenue")
        }
        name = pl.coalesce("label", "item").first()
        return self.rows.group_by("item", maintain_order=True).agg(name=name, **changes).drop("item")

    def _diversion(self) -> Text:
        gains = self._changes.filter(pl.col("share") > 0)
        losses = self._changes.filter(pl.col("share") < 0).with_columns(-pl.col("share"))
        moved = float(gains["share"].sum())
        period, visits = self.shop.horizon(self.visitors.traffic)
        these, visits = ("100 visits", 100) if period == "visit" else (f"a {period}'s visits", visits)
        opening = f"Of {these} by {counted(self.visitors.ids.n_unique(), 'type')}"
        if not (moved > 1e-12 and len(losses)):
            return Text(f"{opening}, all end as before.")
        return Text(
            f"{opening}, a net {_significant(visits * moved)} end differently.",
            [
                f"From: {_parts(losses, 'no purchase', moved)}.",
                f"To: {_parts(gains, 'lost to no purchase', moved)}.",
            ],
        )

    def _revenue(self) -> Iterator[Text]:
        period, visits = self.shop.horizon(self.visitors.traffic)
        totals = visits * self._totals.sum().to_numpy()[0]
        affected = counted(self.rows["category"].n_unique(), "category")
        where = f" in the {affected} affected" if self.shop.model.by_category else ""
        if period == "visit":
            yield Text(f"Predicted revenue for a visit{where}: {_before_and_after(*totals[2:])}.")
        else:
            yield Text(f"Predicted units for a {period}{where}: {_before_and_after(*totals[:2])}.")
            yield Text(f"Predicted money for a {period}{where}: {_before_and_after(*totals[2:])}.")
        if self.draws and self.interval:
            low, high = (_significant(visits * float(end), sign="+") for end in self.interval)
            either_way = " It may be a gain or a loss." if self.interval.low < 0 < self.interval.high else ""
            yield Text(f"The {self.draws.name} of the change is {low} to {high}.{either_way}")

    def _draw(self) -> "matplotlib.figure.Figure":
        """Draw the change in purchases and in revenue, for the items that move most and for all together."""
        rows = _bars(self._changes.drop_nulls("name"))
        figure = new_figure(10, 1.4 + 0.27 * len(rows))
        purchases, revenue = figure.subplots(1, 2, sharey=True)
        period, visits = self.shop.horizon(self.visitors.traffic)
        these, scale = ("100 visits", 100) if period == "visit" else (f"a {period}", visits)
        _draw_bars(purchases, scale * rows["share"].to_numpy())
        name_axes(purchases, "Where the demand goes", f"change in purchases, for {these}", "")
        _draw_bars(revenue, visits * rows["revenue"].to_numpy())
        name_axes(revenue, "What it earns", f"change in revenue, for a {period}", "")
        if self.draws and self.interval:
            ends = visits * np.array(self.interval)
            revenue.plot(ends, [len(rows) - 1] * 2, "|-", color="black", label=self.draws.name)
            revenue.legend(frameon=False, loc="best")
        purchases.set_yticks(np.arange(len(rows)), rows["name"].to_list(), parse_math=False)
        purchases.get_yticklabels()[-1].set_fontweight("bold")
        purchases.set_ylim(len(rows) - 0.3, -0.7)
        return figure


def _rows(change: Change, category: Category, before: Demand, after: Demand) -> pl.DataFrame:
    """Make a row for each item that anybody is offered, and last one for no purchase."""
    catalogue = change.before.shop.catalogue
    offered = np.flatnonzero((before.probabilities > 0) | (after.probabilities > 0))

    def shares(demand: Demand) -> Floats:
        return np.append(demand.probabilities[offered], max(1 - demand.probabilities.sum(), 0))

    columns = {
        "item": catalogue.items.gather(category.items[offered]).extend_constant(None, 1),
        "label": catalogue.labels.gather(category.items[offered]).extend_constant(None, 1),
        "share_before": shares(before),
        "share_after": shares(after),
        "revenue_before": np.append(before.earnings[offered], 0),
        "revenue_after": np.append(after.earnings[offered], 0),
        "units": np.append(catalogue.units[category.items[offered]], 0),
    }
    by_name = pl.DataFrame(columns).group_by(pl.col("item").replace(change.own_names), maintain_order=True)
    rows = by_name.agg(pl.first("label", "units"), pl.sum(*_FIGURES))
    return rows.with_columns(category=pl.lit(category.name), weight=category.weight)


def _misfit(model: Model, rows: pl.DataFrame) -> float:
    """Return the error in the change of revenue that comes of a shop's not following the model's form."""
    of_sales = [
        (pl.col(f"revenue_{when}") / pl.col(f"share_{when}")).fill_nan(None) for when in ("before", "after")
    ]
    moved = pl.col("weight") * (pl.col("share_after") - pl.col("share_before")) * pl.coalesce(of_sales)
    return misfit_share(model) * math.sqrt(rows.select(moved.pow(2).sum()).item())


def _parts(changes: pl.DataFrame, no_purchase: str, total: float) -> str:
    """List the main items' parts of the total, the other items', and that of no purchase."""
    items = changes.drop_nulls("name").sort("share", descending=True)
    named = min(_NAMED, int((items["share"] >= _WORTH_NAMING * total).sum()))
    parts = [(f"'{name}'", share) for name, share in items.head(named).select("name", "share").iter_rows()]
    if len(items) > named:
        others = counted(len(items) - named, "other item" if named else "item")
        parts.append((others, items["share"][named:].sum()))
    parts += [(no_purchase, share) for share in changes.filter(pl.col("name").is_null())["share"]]
    return ", ".join(f"{name} {share / total:.0%}" for name, share in parts)


def _before_and_after(before: float, after: float) -> str:
    relative = f" ({after / before - 1:+z.1%})" if before > 0 else ""
    change = _significant(after - before, sign="+")
    old, new = _significant(before, 5), _significant(after, 5)
    return f"{old} before and {new} after, a change of {change}{relative}"


def _significant(value: float, digits: int = 3, sign: str = "") -> str:
    """Write so many significant digits, without an exponent."""
    decimals = max(digits - 1 - math.floor(math.log10(abs(value) or 1)), 0)
    return f"{value:{sign},.{decimals}f}"


def _bars(items: pl.DataFrame) -> pl.DataFrame:
    """Keep the items that move most, and add a row for the rest and one for all."""

    def summed(rows: pl.DataFrame, name: str) -> pl.DataFrame:
        return rows.select(pl.lit(name).alias("name"), pl.col("share", "revenue").sum())

    prominence = pl.max_horizontal(
        (pl.col(name).abs() / pl.col(name).abs().max()).fill_nan(0) for name in ("share", "revenue")
    )
    items = items.sort(prominence, descending=True, maintain_order=True)
    shown = items.head(_MOST_BARS + (len(items) == _MOST_BARS + 1)).sort("share", descending=True)
    parts = [shown.with_columns(name=pl.Series([shortened(name) for name in shown["name"]], dtype=pl.String))]
    if len(rest := items[len(shown) :]):
        parts.append(summed(rest, f"{len(rest):,} other items"))
    return pl.concat([*parts, summed(items, "all items")])


def _draw_bars(axes: "matplotlib.axes.Axes", changes: Floats) -> None:
    """Draw a bar for each change. The last is the total, which a line sets apart."""
    colours = np.where(changes < 0, _LOSS_COLOUR, INK)
    axes.barh(np.arange(len(changes)), changes, height=0.7, color=colours)
    axes.axvline(0, color=GREY, linewidth=1)
    axes.axhline(len(changes) - 1.5, color=GREY, linewidth=0.5)
    axes.locator_params("x", nbins=6)
