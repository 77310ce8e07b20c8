"""The picture of a what-if. It needs Matplotlib."""

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mmnl_cli.arrays import Floats
from mmnl_cli.decisions.whatif.outcome import Outcome
from mmnl_cli.report.plots import GREY, INK, name_axes, shortened

_LOSS = "#c8553d"
_MOST_ITEMS = 18


def of_change(outcome: Outcome) -> Figure:
    """Draw the change in the purchases and the revenue of the items that move most, and of all together."""
    changes = outcome.changes()
    items = changes.drop_nulls("name")
    prominence = pl.max_horizontal(
        (pl.col(name).abs() / pl.col(name).abs().max()).fill_nan(0) for name in ("share", "revenue")
    )
    items = items.sort(prominence, descending=True, maintain_order=True)
    shown = items.head(_MOST_ITEMS + (len(items) == _MOST_ITEMS + 1)).sort("share", descending=True)
    parts = [shown.with_columns(name=pl.Series([shortened(name) for name in shown["name"]], dtype=pl.String))]
    if len(rest := items[len(shown) :]):
        parts.append(_summed(rest, f"{len(rest):,} other items"))
    rows = pl.concat([*parts, _summed(items, "all items")])

    figure = Figure(figsize=(10, 1.4 + 0.27 * len(rows)), layout="constrained")
    purchases, revenue = figure.subplots(1, 2, sharey=True)
    _draw_bars(purchases, 100 * rows["share"].to_numpy())
    name_axes(purchases, "Where the demand goes", "change in purchases, for 100 visits", "")
    _draw_bars(revenue, rows["revenue"].to_numpy())
    name_axes(revenue, "What it earns", "change in revenue, for a visit", "")
    if interval := outcome.interval:
        ends = [interval.low, interval.high]
        label = f"{100 * interval.level:g}% interval"
        revenue.plot(ends, [len(rows) - 1] * 2, "|-", color="black", label=label)
        revenue.legend(frameon=False, loc="best")
    purchases.set_yticks(np.arange(len(rows)), rows["name"].to_list(), parse_math=False)
    purchases.get_yticklabels()[-1].set_fontweight("bold")
    purchases.set_ylim(len(rows) - 0.3, -0.7)
    return figure


def _summed(items: pl.DataFrame, name: str) -> pl.DataFrame:
    return items.select(pl.lit(name).alias("name"), pl.col("share", "revenue").sum())


def _draw_bars(axes: Axes, changes: Floats) -> None:
    """The last is the total, which a line sets apart."""
    axes.barh(np.arange(len(changes)), changes, height=0.7, color=np.where(changes < 0, _LOSS, INK))
    axes.axvline(0, color=GREY, linewidth=1)
    axes.axhline(len(changes) - 1.5, color=GREY, linewidth=0.5)
    axes.xaxis.set_major_locator(MaxNLocator(6))
