"""The blocks that a report is made of. They hold values and words, and leave all layout to a renderer."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import TYPE_CHECKING, Any, NamedTuple

import polars as pl

from mmnl_cli.tables.output_files import atomic_output

if TYPE_CHECKING:
    import matplotlib.figure


@dataclass(frozen=True)
class Text:
    """A paragraph, perhaps with a list of points under it."""

    text: str
    points: Sequence[str] = ()


class Fact(NamedTuple):
    """A named value."""

    name: str
    value: Any
    format: str = ""  # as for `format`; if empty, the renderer chooses by the value's type
    note: str = ""  # stands after the value, such as its interval


@dataclass(frozen=True)
class Facts:
    """Names beside their values."""

    facts: Sequence[Fact]
    title: str = ""


@dataclass(frozen=True)
class TableBlock:
    """Rows under their columns' names."""

    rows: pl.DataFrame


@dataclass(frozen=True)
class Figure:
    """A picture. It is drawn only when asked for, since that needs Matplotlib."""

    draw: Callable[[], "matplotlib.figure.Figure"]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the picture in the format of the path's suffix, whole or not at all."""
        with atomic_output(path) as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.draw().savefig(file, format=PurePath(path).suffix[1:].lower(), dpi=120)


Block = Text | Facts | TableBlock | Figure


class Report:
    """What a command found, in the order in which to read it."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self.blocks = list(blocks)

    @property
    def figures(self) -> list[Figure]:
        """The blocks that are pictures."""
        return [block for block in self.blocks if isinstance(block, Figure)]
