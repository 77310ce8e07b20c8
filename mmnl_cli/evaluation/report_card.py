"""The figures of `evaluate`, laid out as text and as a plot."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from mmnl_cli.evaluation.summaries import Record, largest_categories, scalar_facts
from mmnl_cli.report.blocks import Block, Facts, Figure, TableBlock, Text
from mmnl_cli.report.plots import GREY, INK, name_axes, new_figure

if TYPE_CHECKING:
    import matplotlib.figure
    from matplotlib.axes import Axes


_VERDICTS = {
    "worse": "significantly worse than",
    "better": "significantly better than",
    "undecided": "not significantly different from",
}


def evaluation_blocks(figures: Record) -> Iterator[Block]:
    """Lay the figures out: the scores, under the names that scripts know them by, and then the breakdowns."""
    errors = {f"rmse of {name}": error for name, error in figures.get("rmse_sensitivity", {}).items()}
    yield Facts(scalar_facts(figures | errors))
    if "by_history" in figures:
        yield Text("By how many observations of a type the model was fitted on:")
        yield TableBlock(breakdown(figures, "by_history"))
        yield Text("Options by their predicted probability, and how often they were chosen:")
        yield TableBlock(breakdown(figures, "calibration"))
        yield Figure(partial(_draw, figures))
    if "by_category" in figures:
        yield from largest_categories(breakdown(figures, "by_category"))
    if old := figures.get("against"):
        yield Text(
            f"This model is {_VERDICTS[old['verdict']]} the other: "
            f"log loss {figures['log_loss']:.4f} against {old['log_loss']:.4f}, a difference of "
            f"{old['difference']:+.3g} with a standard error of {old['standard_error']:.2g}."
        )


def breakdown(figures: Record, name: str) -> pl.DataFrame:
    """Return one of the figures' lists, such as `by_category`, as a table."""
    return pl.DataFrame(figures[name], infer_schema_length=None)


def _draw(figures: Record) -> "matplotlib.figure.Figure":
    """Draw the calibration, and the log loss by a type's history and by any categories."""
    drawers = {"calibration": _draw_calibration, "by_history": _draw_history, "by_category": _draw_categories}
    names = [name for name in drawers if name in figures]
    figure = new_figure(5 * len(names), 4.4)
    for name, axes in zip(names, figure.subplots(1, len(names)), strict=True):
        drawers[name](axes, breakdown(figures, name))
    return figure


def _draw_calibration(axes: "Axes", bins: pl.DataFrame) -> None:
    predicted, observed, options = bins.select("predicted", "observed", "options").to_numpy().T
    margin = 2 * np.sqrt(predicted * (1 - predicted).clip(0) / options)  # two binomial standard errors
    axes.axline((0, 0), slope=1, color=GREY, linewidth=1, label="perfect")
    axes.vlines(predicted, predicted - margin, predicted + margin, GREY, label="range of chance")
    axes.plot(predicted, observed, "o", color=INK, label="model")
    limit = min(1.08 * max(predicted.max(), observed.max()), 1.02)
    axes.set(xlim=(0, limit), ylim=(0, limit))
    name_axes(axes, "Calibration", "predicted probability", "share chosen")
    axes.legend(frameon=False)


def _draw_history(axes: "Axes", bands: pl.DataFrame) -> None:
    names = [
        f"{name}\n({count:,.0f} scored)" for name, count in bands.select("history", "observations").rows()
    ]
    axes.plot(names, bands["log_loss_pooled"], "s", color=GREY, label="pooled")
    axes.plot(names, bands["log_loss"], "o", color=INK, label="model")
    axes.margins(y=0.2)
    axes.set_xlim(-0.5, len(bands) - 0.5)
    axes.tick_params("x", labelsize=8)
    name_axes(axes, "Log loss by history", "a type's observations in the fit", "log loss (lower is better)")
    axes.legend(frameon=False)


def _draw_categories(axes: "Axes", categories: pl.DataFrame) -> None:
    from matplotlib.ticker import LogFormatter

    sold = categories.filter(pl.col("purchases") > 0)
    gains = sold["log_loss_pooled"] - sold["log_loss"]
    axes.axhline(0, color=GREY, linewidth=1)
    axes.semilogx(sold["purchases"], gains, "o", color=INK, alpha=0.5, markersize=4)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    name_axes(axes, "Categories", "purchases scored", "gain in log loss over the pooled model")
