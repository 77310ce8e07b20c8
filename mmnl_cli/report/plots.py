"""The style that all plots share. Matplotlib is optional, and is imported only when a figure is made."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INK = "#1f5fa8"  # for the data
GREY = "#9aa0a6"  # for reference lines, error bars and notes


def new_figure(width: float, height: float) -> "Figure":
    """Make an empty figure of this size in inches, which lays out its own panels."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def name_axes(axes: "Axes", title: str, x_label: str, y_label: str) -> None:
    """Give a panel its title and its axes' labels."""
    axes.set_title(title, loc="left")
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)


def shortened(text: str, length: int = 24) -> str:
    """Fit a user's text into a label: drop control characters, and cut it to `length`."""
    text = "".join(filter(str.isprintable, text))
    return text if len(text) <= length else f"{text[: length - 1]}…"
