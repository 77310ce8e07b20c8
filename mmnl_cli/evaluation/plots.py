"""Pictures of an evaluation, a model and a log. Only this module needs Matplotlib."""

import os
import warnings
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from mmnl_cli.arrays import Floats
from mmnl_cli.evaluation.log_profile import LogProfile
from mmnl_cli.evaluation.model_profile import strengths
from mmnl_cli.model import Model
from mmnl_cli.tables.output.atomic import atomic_output

_INK, _FAINT = "#1f5fa8", "#9aa0a6"
_LABELS, _LABEL_LENGTH = 60, 24
_LABEL_STYLE: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "size": 8}
_LABEL_STYLE |= {"parse_math": False, "in_layout": False}
_MOST_POINTS = 2000  # beyond which a vector format holds them as an image


def of_evaluation(figures: Mapping[str, Any]) -> Figure:
    """Calibration, and log loss by a type's history."""
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    calibration, history = figure.subplots(1, 2)
    predicted, observed, options = (
        np.array([row[name] for row in figures["calibration"]])
        for name in ("predicted", "observed", "options")
    )
    margin = 2 * np.sqrt(predicted * (1 - predicted).clip(0) / options)
    calibration.axline((0, 0), slope=1, color=_FAINT, linewidth=1, label="perfect")
    calibration.vlines(predicted, predicted - margin, predicted + margin, _FAINT, label="range of chance")
    calibration.plot(predicted, observed, "o", color=_INK, label="model")
    reach = min(1.08 * max(predicted.max(), observed.max()), 1.02)
    calibration.set(xlim=(0, reach), ylim=(0, reach))
    _name(calibration, "Calibration", "predicted probability", "share chosen")

    bands = figures["by_history"]
    names = [f"{band['history']}\n({band['observations']:,.0f} scored)" for band in bands]
    history.plot(names, [band["log_loss_pooled"] for band in bands], "s", color=_FAINT, label="pooled")
    history.plot(names, [band["log_loss"] for band in bands], "o", color=_INK, label="model")
    history.margins(y=0.2)
    history.set_xlim(-0.5, len(bands) - 0.5)
    history.tick_params("x", labelsize=8)
    _name(history, "Log loss by history", "a type's observations in the fit", "log loss (lower is better)")
    for axes in (calibration, history):
        axes.legend(frameon=False)
    return figure


def of_model(model: Model) -> Figure:
    """Convergence, the spectrum, and a map of items."""
    figure = Figure(figsize=(11, 6), layout="constrained")
    panels = figure.subplot_mosaic("cm;sm", width_ratios=[2, 3])
    convergence, spectrum = panels["c"], panels["s"]
    if history := model.info.get("convergence", {}).get("history"):
        convergence.plot(history, ".-", color=_INK)
        # A fit that started at its optimum should look flat, not show its rounding magnified.
        convergence.update_datalim([(0, history[-1] + 1e-3 * abs(history[-1]))])
        convergence.ticklabel_format(useOffset=False)
    else:
        _leave_empty(convergence, "no iterations were recorded")
    if model.rank:
        spectrum.bar(np.arange(1, model.rank + 1), strengths(model), color=_INK)
    else:
        _leave_empty(spectrum, "no factors: all types are alike")
    _name(convergence, "Convergence", "iteration", "objective")
    _name(spectrum, "Spectrum", "factor", "strength (utility)")
    for axes in (convergence, spectrum):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _map_items(figure, panels["m"], model)
    return figure


def of_log(profile: LogProfile) -> Figure:
    """How unevenly the data falls on types and items."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    types, items = figure.subplots(1, 2)
    _falling(types, profile.types)
    _name(types, "History of types", "types, busiest first", "observations")
    _falling(items, profile.offered)
    _name(items, "Exposure of items", "items, most offered first", "times offered")
    return figure


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write the picture in the format of the path's suffix, whole or not at all."""
    with atomic_output(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format=PurePath(path).suffix[1:].lower(), dpi=120)


def _map_items(figure: Figure, axes: Axes, model: Model) -> None:
    """Items by the first two factors; a model with fewer falls back on their appeal and their exposure."""
    items = model.items
    scales = np.sqrt((model.types.factors**2).mean(axis=0))
    columns = {
        f"factor {k + 1} (utility)": items.factors[:, k] * scales[k] for k in range(min(model.rank, 2))
    }
    columns["utility for the average type"] = items.intercepts + items.factors @ model.types.factors.mean(
        axis=0
    )
    columns["times offered"] = np.nan_to_num(items.details.get("offered", np.zeros(len(items))))
    (across, x), (up, y), *_ = columns.items()
    crowded = len(items) > _MOST_POINTS
    axes.scatter(x, y, s=4 if crowded else 18, color=_INK, alpha=0.6, linewidths=0, rasterized=crowded)
    axes.margins(0.12)
    _name(axes, "Items: neighbours appeal to the same types" if model.rank else "Items", across, up)

    # The outermost items get labels first, and a label that would cover another is moved or left off.
    figure.draw_without_rendering()
    remoteness = np.hypot(*((v - v.mean()) / (v.std() or 1) for v in (x, y)))
    taken: list[Bbox] = []
    for row in np.argsort(-remoteness)[:_LABELS].tolist():
        text = "".join(filter(str.isprintable, items.ids[row]))
        text = text if len(text) <= _LABEL_LENGTH else f"{text[: _LABEL_LENGTH - 1]}…"
        for rise in (4, -10):
            label = axes.annotate(text, (x[row], y[row]), (0, rise), **_LABEL_STYLE)
            with warnings.catch_warnings(action="ignore"):  # of glyphs that the font lacks
                box = label.get_window_extent()
            if not box.count_overlaps(taken):
                taken.append(box)
                break
            label.remove()


def _falling(axes: Axes, counts: Floats) -> None:
    values, repeats = np.unique(counts, return_counts=True)
    axes.stairs(values[::-1], np.append(0, repeats[::-1].cumsum()), fill=True, color=_INK)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if values[-1] > 100 * values[0]:
        axes.set_yscale("log")


def _name(axes: Axes, title: str, across: str, up: str) -> None:
    axes.set_title(title, loc="left")
    axes.set(xlabel=across, ylabel=up)
    axes.spines[["top", "right"]].set_visible(False)


def _leave_empty(axes: Axes, reason: str) -> None:
    axes.text(0.5, 0.5, reason, color=_FAINT, ha="center", transform=axes.transAxes)
    axes.tick_params(left=False, bottom=False, labelleft=False, labelbottom=False)
