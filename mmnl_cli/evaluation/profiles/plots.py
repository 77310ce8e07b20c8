"""Pictures of an evaluation, a model, its part-worths and a log. They need Matplotlib."""

import os
import warnings
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator
from matplotlib.transforms import Bbox

from mmnl_cli.arrays import Floats
from mmnl_cli.evaluation.new_ids import without_new_ids
from mmnl_cli.evaluation.profiles.log_profile import LogProfile
from mmnl_cli.evaluation.profiles.model_profile import labels_of, strengths
from mmnl_cli.evaluation.report_types import CalibrationBin, CategoryScores, Evaluation, HistoryBand
from mmnl_cli.model import Model
from mmnl_cli.tables.output_files import atomic_output

INK = "#1f5fa8"
FAINT = "#9aa0a6"
_MOST_LABELS = 60
_LABEL_LENGTH = 24
_LABEL_RISES = (4, -10)  # in points: above the item, or else below it
_MOST_POINTS = 2000  # beyond which a vector format holds them as an image
_MOST_ATTRIBUTES = 12
_MOST_LEVELS = 10  # of one attribute
_LEVEL_LENGTH = 40


class _Coordinate(NamedTuple):
    name: str
    values: Floats  # (items,)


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


def of_model(model: Model) -> Figure:
    """Draw the convergence, the spectrum, and a map of the log's items."""
    model = without_new_ids(model)
    figure = Figure(figsize=(11, 6), layout="constrained")
    panels = figure.subplot_mosaic([["convergence", "map"], ["spectrum", "map"]], width_ratios=[2, 3])
    _draw_convergence(panels["convergence"], model)
    _draw_spectrum(panels["spectrum"], model)
    _draw_item_map(figure, panels["map"], model)
    return figure


def of_log(profile: LogProfile) -> Figure:
    """Draw how unevenly the data falls on types and items."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    types, items = figure.subplots(1, 2)
    _draw_largest_first(types, profile.observations)
    name_axes(types, "History of types", "types, busiest first", "observations")
    _draw_largest_first(items, profile.offered)
    name_axes(items, "Exposure of items", "items, most offered first", "times offered")
    return figure


def of_part_worths(table: pl.DataFrame) -> Figure:
    """Draw each level's part-worth and its spread, beside its attribute's importance."""
    table = table.sort("importance", descending=True, maintain_order=True)
    attributes = table.partition_by("attribute", maintain_order=True)[:_MOST_ATTRIBUTES]
    heights = [min(len(levels), _MOST_LEVELS) + 0.6 for levels in attributes]
    figure = Figure(figsize=(10, 1.2 + 0.27 * sum(heights)), layout="constrained")
    panels = figure.subplots(
        len(attributes), 2, sharex="col", squeeze=False, width_ratios=[1, 3], height_ratios=heights
    )
    for levels, (left, right) in zip(attributes, panels, strict=True):
        _draw_importance(left, levels["attribute"][0], levels["importance"][0])
        _draw_levels(right, levels)
    panels[0, 0].set_title("Importance", loc="left")
    panels[0, 1].set_title("Part-worths", loc="left")
    panels[-1, 1].set_xlabel("utility: mean and spread over types")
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
    axes.axline((0, 0), slope=1, color=FAINT, linewidth=1, label="perfect")
    axes.vlines(predicted, predicted - margin, predicted + margin, FAINT, label="range of chance")
    axes.plot(predicted, observed, "o", color=INK, label="model")
    limit = min(1.08 * max(predicted.max(), observed.max()), 1.02)
    axes.set(xlim=(0, limit), ylim=(0, limit))
    name_axes(axes, "Calibration", "predicted probability", "share chosen")
    axes.legend(frameon=False)


def _draw_history(axes: Axes, bands: list[HistoryBand]) -> None:
    names = [f"{band['history']}\n({band['observations']:,.0f} scored)" for band in bands]
    axes.plot(names, [band["log_loss_pooled"] for band in bands], "s", color=FAINT, label="pooled")
    axes.plot(names, [band["log_loss"] for band in bands], "o", color=INK, label="model")
    axes.margins(y=0.2)
    axes.set_xlim(-0.5, len(bands) - 0.5)
    axes.tick_params("x", labelsize=8)
    name_axes(axes, "Log loss by history", "a type's observations in the fit", "log loss (lower is better)")
    axes.legend(frameon=False)


def _draw_categories(axes: Axes, categories: list[CategoryScores]) -> None:
    sold = [scores for scores in categories if scores["purchases"]]
    gains = [scores["log_loss_pooled"] - scores["log_loss"] for scores in sold]
    axes.axhline(0, color=FAINT, linewidth=1)
    axes.semilogx([scores["purchases"] for scores in sold], gains, "o", color=INK, alpha=0.5, markersize=4)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    name_axes(axes, "Categories", "purchases scored", "gain in log loss over the pooled model")


def _draw_convergence(axes: Axes, model: Model) -> None:
    if history := model.info.get("convergence", {}).get("history"):
        axes.plot(history, ".-", color=INK)
        # A fit that started at its optimum should look flat, not show its rounding magnified.
        axes.update_datalim([(0, history[-1] + 1e-3 * abs(history[-1]))])
        axes.ticklabel_format(useOffset=False)
    else:
        _leave_empty(axes, "no iterations were recorded")
    name_axes(axes, "Convergence", "iteration", "objective")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _draw_spectrum(axes: Axes, model: Model) -> None:
    if model.rank:
        axes.bar(np.arange(1, model.rank + 1), strengths(model), color=INK)
    else:
        _leave_empty(axes, "no factors: all types are alike")
    name_axes(axes, "Spectrum", "factor", "strength (utility)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _draw_item_map(figure: Figure, axes: Axes, model: Model) -> None:
    across, up = _map_coordinates(model)
    crowded = len(model.items) > _MOST_POINTS
    area = 4 if crowded else 18
    axes.scatter(across.values, up.values, s=area, color=INK, alpha=0.6, linewidths=0, rasterized=crowded)
    axes.margins(0.12)
    title = "Items: neighbours appeal to the same types" if model.rank else "Items"
    name_axes(axes, title, across.name, up.name)
    figure.draw_without_rendering()  # settles the layout, so that labels can be measured
    labels = labels_of(model.items.ids, model.item_attributes)
    _label_points(axes, model.items.ids if labels is None else labels, across.values, up.values)


def _map_coordinates(model: Model) -> list[_Coordinate]:
    """The first two factors. A model with fewer falls back on items' appeal and their exposure."""
    items = model.items
    scales = np.sqrt((model.types.factors**2).mean(axis=0))
    candidates = [
        _Coordinate(f"factor {factor + 1} (utility)", items.factors[:, factor] * scales[factor])
        for factor in range(min(model.rank, 2))
    ]
    appeal = items.intercepts + items.factors @ model.types.factors.mean(axis=0)
    candidates.append(_Coordinate("utility for the average type", appeal))
    candidates.append(_Coordinate("times offered", np.nan_to_num(items.detail("offered"))))
    return candidates[:2]


def _label_points(axes: Axes, ids: pl.Series, x: Floats, y: Floats) -> None:
    """Label the outermost points first. A label that would cover another is moved or left off."""
    remoteness = np.hypot(_standardised(x), _standardised(y))
    taken: list[Bbox] = []
    for row in np.argsort(-remoteness)[:_MOST_LABELS].tolist():
        for rise in _LABEL_RISES:
            label = axes.annotate(
                shortened(ids[row]),
                xy=(x[row], y[row]),
                xytext=(0, rise),
                textcoords="offset points",
                ha="center",
                size=8,
                parse_math=False,
                in_layout=False,
            )
            with warnings.catch_warnings(action="ignore"):  # of glyphs that the font lacks
                box = label.get_window_extent()
            if not box.count_overlaps(taken):
                taken.append(box)
                break
            label.remove()


def shortened(text: str, length: int = _LABEL_LENGTH) -> str:
    """Make a user's text fit for a label."""
    text = "".join(filter(str.isprintable, text))
    return text if len(text) <= length else f"{text[: length - 1]}…"


def _standardised(values: Floats) -> Floats:
    return (values - values.mean()) / (values.std() or 1)


def _draw_importance(axes: Axes, attribute: str, importance: float) -> None:
    axes.plot([0, importance], [0, 0], color=INK, linewidth=10, solid_capstyle="butt")
    axes.annotate(f"{importance:.0%}", (importance, 0), (4, 0), textcoords="offset points", va="center")
    axes.set_yticks([0], [shortened(attribute)], parse_math=False, weight="bold")
    axes.margins(x=0.2)
    axes.tick_params(left=False, bottom=False, labelbottom=False)
    axes.spines[:].set_visible(False)


def _draw_levels(axes: Axes, levels: pl.DataFrame) -> None:
    """Of many levels, draw the best and the worst. Draw a slope over its usual range, to be comparable."""
    if len(levels) > _MOST_LEVELS:
        axes.set_ylabel(f"{_MOST_LEVELS} of {len(levels):,}", color=FAINT)
        levels = levels.sort("utility", descending=True)
        levels = pl.concat([levels.head(_MOST_LEVELS // 2), levels.tail(_MOST_LEVELS // 2)])
    names = [
        shortened(level, _LEVEL_LENGTH) if steps is None else f"+{steps:,.4g} {level.removeprefix('per ')}s"
        for level, steps in levels.select("level", "steps").iter_rows()
    ]
    steps = levels["steps"].fill_null(1)
    rows = np.arange(len(levels))
    axes.axvline(0, color=FAINT, linewidth=1)
    axes.errorbar(
        levels["utility"] * steps, rows, xerr=levels["spread"] * steps, fmt="o", color=INK, ecolor=FAINT
    )
    axes.set_yticks(rows, names, parse_math=False)
    axes.set_ylim(len(levels) - 0.3, -0.7)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_largest_first(axes: Axes, counts: Floats) -> None:
    values, repeats = np.unique(counts, return_counts=True)
    axes.stairs(values[::-1], np.append(0, repeats[::-1].cumsum()), fill=True, color=INK)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if values[-1] > 100 * values[0]:
        axes.set_yscale("log")


def name_axes(axes: Axes, title: str, across: str, up: str) -> None:
    """Give a panel its title and its axes' labels."""
    axes.set_title(title, loc="left")
    axes.set(xlabel=across, ylabel=up)
    axes.spines[["top", "right"]].set_visible(False)


def _leave_empty(axes: Axes, reason: str) -> None:
    axes.text(0.5, 0.5, reason, color=FAINT, ha="center", transform=axes.transAxes)
    axes.tick_params(left=False, bottom=False, labelleft=False, labelbottom=False)
