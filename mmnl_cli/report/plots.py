"""The style that all plots share. Matplotlib is slow to load, and is imported only when a figure is made."""

import os
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INK = "#1f5fa8"  # for the data
GREY = "#9aa0a6"  # for reference lines, error bars and notes


def new_figure(width: float, height: float) -> "Figure":
    """Make an empty figure of this size in inches, which lays out its own panels."""
    if "matplotlib" not in sys.modules and "MPLBACKEND" in os.environ:
        _import_despite_backend()
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def _import_despite_backend() -> None:
    """Import Matplotlib, which fails if MPLBACKEND names what only a notebook has. Files need no backend."""
    backend = os.environ.pop("MPLBACKEND")
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with suppress(ValueError):
        matplotlib.rcParams["backend"] = backend  # for the caller's own plots


def name_axes(axes: "Axes", title: str, x_label: str, y_label: str) -> None:
    """Give a panel its title and its axes' labels."""
    axes.set_title(title, loc="left")
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)


def shortened(text: str, length: int = 24) -> str:
    """Fit a user's text into a label: drop control characters, and cut it to `length`."""
    text = "".join(filter(str.isprintable, text))
    return text if len(text) <= length else f"{text[: length - 1]}…"
