"""The blocks that a report is made of. They hold values and words, and leave all layout to a renderer."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import IO, TYPE_CHECKING, Any, NamedTuple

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
    are_headlines: bool = False  # whether a page shows them large


@dataclass(frozen=True)
class TableBlock:
    """Rows under their columns' names. Only a page and a workbook use the other fields."""

    rows: pl.DataFrame
    title: str = ""
    formats: Mapping[str, str] = field(default_factory=dict)  # by column, such as `+,.2f` or `.0%`
    blanks: Mapping[str, str] = field(default_factory=dict)  # by column, the words for a missing number
    links: str | None = None  # the column whose cells may be the titles of sections
    of_sections: str = ""  # what each section is, such as "Category", if all have such a table


@dataclass(frozen=True)
class Code:
    """Lines to paste into a shell."""

    lines: Sequence[str]


@dataclass(frozen=True)
class Figure:
    """A picture. It is drawn only when asked for, since that needs Matplotlib."""

    draw: Callable[[], "matplotlib.figure.Figure"]
    description: str = ""  # for those who cannot see it

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the picture in the format of the path's suffix, whole or not at all."""
        with atomic_output(path) as file:
            self.write(file, PurePath(path).suffix[1:].lower())

    def write(self, file: IO[bytes], format: str) -> None:
        """Write the picture to an open file."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.draw().savefig(file, format=format, dpi=120)


@dataclass(frozen=True)
class Section:
    """Blocks under a heading."""

    title: str
    blocks: Sequence["Block"]
    folded: bool = False  # whether a page shows only the heading at first


Block = Text | Facts | TableBlock | Code | Figure | Section


class Report:
    """What a command found, in the order in which to read it."""

    def __init__(self, blocks: Iterable[Block], title: str = "") -> None:
        self.title = title
        self.blocks = list(blocks)

    @property
    def figures(self) -> list[Figure]:
        """The blocks that are pictures."""
        return [block for block in self.blocks if isinstance(block, Figure)]
