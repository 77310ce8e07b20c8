"""The picture of an evaluation. It needs Matplotlib."""

import os
import warnings
from pathlib import PurePath

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from mmnl_cli.evaluation.report_types import CalibrationBin, CategoryScores, Evaluation, HistoryBand
from mmnl_cli.report.plots import GREY, INK, name_axes
from mmnl_cli.tables.output_files import atomic_output


def of_evaluation(figures: Evaluation) -> Figure:
    """Draw the calibration, and the log loss by a type's history and by any categories."""
    count = 3 if "by_category" in figures else 2
    figure = Figure(figsize=(5 * count, 4.4), layout="constrained")
    panels = figure.subplots(1, count)
    _draw_calibration(panels[0], figures["calibration"])
    _draw_history(panels[1], figures["by_history"])
    if "by_category" in figures:
        _draw_categories(panels[2], figures["by_category"])
    return figure


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write the picture in the format of the path's suffix, whole or not at all."""
    with atomic_output(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format=PurePath(path).suffix[1:].lower(), dpi=120)


def _draw_calibration(axes: Axes, bins: list[CalibrationBin]) -> None:
    predicted = np.array([row["predicted"] for row in bins])
    observed = np.array([row["observed"] for row in bins])
    options = np.array([row["options"] for row in bins])
    margin = 2 * np.sqrt(predicted * (1 - predicted).clip(0) / options)  # two binomial standard errors
    axes.axline((0, 0), slope=1, color=GREY, linewidth=1, label="perfect")
    axes.vlines(predicted, predicted - margin, predicted + margin, GREY, label="range of chance")
    axes.plot(predicted, observed, "o", color=INK, label="model")
    limit = min(1.08 * max(predicted.max(), observed.max()), 1.02)
    axes.set(xlim=(0, limit), ylim=(0, limit))
    name_axes(axes, "Calibration", "predicted probability", "share chosen")
    axes.legend(frameon=False)


def _draw_history(axes: Axes, bands: list[HistoryBand]) -> None:
    names = [f"{band['history']}\n({band['observations']:,.0f} scored)" for band in bands]
    axes.plot(names, [band["log_loss_pooled"] for band in bands], "s", color=GREY, label="pooled")
    axes.plot(names, [band["log_loss"] for band in bands], "o", color=INK, label="model")
    axes.margins(y=0.2)
    axes.set_xlim(-0.5, len(bands) - 0.5)
    axes.tick_params("x", labelsize=8)
    name_axes(axes, "Log loss by history", "a type's observations in the fit", "log loss (lower is better)")
    axes.legend(frameon=False)


def _draw_categories(axes: Axes, categories: list[CategoryScores]) -> None:
    sold = [scores for scores in categories if scores["purchases"]]
    gains = [scores["log_loss_pooled"] - scores["log_loss"] for scores in sold]
    axes.axhline(0, color=GREY, linewidth=1)
    axes.semilogx([scores["purchases"] for scores in sold], gains, "o", color=INK, alpha=0.5, markersize=4)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    name_axes(axes, "Categories", "purchases scored", "gain in log loss over the pooled model")
