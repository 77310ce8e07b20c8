"""Reports and tables as text, for a terminal or a log of messages."""

import io
import logging
import os
import re
import shutil
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import Any

import polars as pl
from rich import box
from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from mmnl_cli.messages import printable
from mmnl_cli.report import blocks
from mmnl_cli.report.blocks import Fact, Report

logger = logging.getLogger("mmnl_cli.report")

_PREVIEW_ITEMS = 6
_PAGE_WIDTH = 80
_UNLIMITED_WIDTH = 10_000

_GAP = 2  # between columns
_SHORT = 20  # text up to this width stays on one line
_LONGEST_WORD = 40  # that stays whole, which is enough for a UUID


@dataclass(frozen=True)
class _Column:
    """A column as it is to be shown."""

    title: str  # of one or two lines
    cells: list[str]
    dtype: pl.DataType

    @cached_property
    def full_width(self) -> int:
        """The width in which nothing wraps."""
        return max(map(cell_len, ["", *self.title.splitlines(), *self.cells]))

    @cached_property
    def least_width(self) -> int:
        """The width in which only long text wraps, between its words."""
        if self.dtype.is_numeric() or self.full_width <= _SHORT:
            return self.full_width
        words = (word for text in [self.title, *self.cells] for word in text.split())
        return min(max([_SHORT, *map(cell_len, words)]), _LONGEST_WORD)


def log_report(make_report: Callable[[], Report]) -> None:
    """Log a command's summary at the level INFO. If nobody listens, it is not worked out at all."""
    if not logger.isEnabledFor(logging.INFO):
        return
    if parts := list(_render_blocks(make_report(), _UNLIMITED_WIDTH, terminal=False)):
        logger.info("%s", "".join(parts).rstrip())


def render_report(report: Report, *, terminal: bool) -> str:
    """Lay a report out as a page, without its pictures."""
    return "\n".join(_render_blocks(report, _page_width(terminal), terminal))


def render_table(frames: Iterable[pl.DataFrame], *, limit: int | None, terminal: bool) -> str:
    """Lay out the rows, or the first `limit` of them with a note on how to get the rest."""
    taken: list[pl.DataFrame] = []
    for frame in frames:
        taken.append(frame)
        if limit is not None and sum(map(len, taken)) > limit:
            break
    rows = pl.concat(taken, how="vertical_relaxed") if taken else pl.DataFrame()
    shown = rows if limit is None else rows.head(limit)

    width = _page_width(terminal)
    parts = _stacked_tables(shown, width, shorten=limit is not None)
    if len(shown) < len(rows):
        note = f"The first {limit} rows. For all of them, add -o FILE or --format table."
        parts.append(Text(note, style="dim"))
    return _draw(parts, width, terminal)


def _page_width(terminal: bool) -> int:
    """The terminal's width. A file or a pipe gets 80 columns, unless `COLUMNS` says otherwise."""
    if terminal or "COLUMNS" in os.environ:
        return shutil.get_terminal_size().columns
    return _PAGE_WIDTH


def _render_blocks(report: Report, width: int, terminal: bool) -> Iterator[str]:
    """Yield each block's lines. A block with nothing in it has none."""
    for block in report.blocks:
        match block:
            case blocks.Text(text, points) if text:
                yield _wrap(text, width) + "".join(_wrap(point, width, indent="  ") for point in points)
            case blocks.Facts(facts, title) if facts:
                table = _draw([_facts_table(facts)], width, terminal)
                yield _wrap(title, width) + textwrap.indent(table, "  ") if title else table
            case blocks.TableBlock(rows) if len(rows):
                yield _draw(_stacked_tables(rows, width, shorten=False), width, terminal)
            case blocks.Code(lines):
                yield "".join(f"  {printable(line)}\n" for line in lines)
            case blocks.Section(title, inner):
                yield from _render_blocks(Report([blocks.Text(title), *inner]), width, terminal)


def _wrap(text: str, width: int, indent: str = "") -> str:
    return textwrap.indent(textwrap.fill(printable(text), width, break_on_hyphens=False), indent) + "\n"


def _facts_table(facts: Sequence[Fact]) -> Table:
    table = Table(box=None, show_header=False, pad_edge=False)
    table.add_column(style="bold", overflow="fold")
    table.add_column(overflow="fold", justify="right" if all(fact.format for fact in facts) else "left")
    for fact in facts:
        is_whole = isinstance(fact.value, int) and not isinstance(fact.value, bool)
        spec = fact.format or ("," if is_whole else "")
        value = format(fact.value, spec) if spec else _cell(fact.value)
        notes = [Text(printable(fact.note))] if fact.note else []
        table.add_row(Text(printable(fact.name)), Text(value), *notes)
    return table


def _stacked_tables(rows: pl.DataFrame, width: int, *, shorten: bool) -> list[RenderableType]:
    cells = [_cells(column, shorten=shorten) for column in rows]
    columns = list(map(_Column, _titles(rows, cells, width), cells, rows.dtypes))
    parts: list[RenderableType] = []
    for panel in _panels(columns, width):
        parts += ["", _table(panel, width)]
    return parts[1:]


def _draw(parts: Iterable[RenderableType], width: int, terminal: bool) -> str:
    text = io.StringIO()
    # Unless it is given a height too, Rich takes a dumb terminal to be 80 wide, and folds the numbers.
    console = Console(file=text, width=width, height=1, force_terminal=terminal, highlight=False)
    for part in parts:
        console.print(part)
    return re.sub(r" +\n", "\n", text.getvalue())


def _table(columns: list[_Column], page: int) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column, width in zip(columns, _widths(columns, page), strict=True):
        numeric = column.dtype.is_numeric()
        table.add_column(
            Text(column.title), justify="right" if numeric else "left", overflow="fold", width=width
        )
    for row in zip(*(column.cells for column in columns), strict=True):
        table.add_row(*map(Text, row))
    return table


def _titles(table: pl.DataFrame, columns: list[list[str]], width: int) -> list[str]:
    """The columns' names. On too narrow a page, those over numbers break between their words."""
    titles = [printable(name) for name in table.columns]
    longest = [max(map(len, cells), default=0) for cells in columns]
    if sum(map(max, longest, map(len, titles))) + _GAP * (len(titles) - 1) <= width:
        return titles
    return [
        "_\n".join(title.rsplit("_", 1)) if dtype.is_numeric() and len(title) > of_cells else title
        for title, dtype, of_cells in zip(titles, table.dtypes, longest, strict=True)
    ]


def _cells(column: pl.Series, *, shorten: bool) -> list[str]:
    if not column.dtype.is_float():
        return [_cell(value, shorten) for value in column.to_list()]
    decimals = _decimals(column)
    return [_number(value, decimals) for value in column]


def _decimals(column: pl.Series) -> int:
    """One number of decimals for the whole column, so that its points line up."""
    finite = column.filter(column.is_finite()).cast(pl.Float64)
    for decimals in 0, 2:
        if ((finite - finite.round(decimals)).abs() <= 1e-7 * finite.abs()).all():
            return decimals
    return 2 if (finite.abs() >= 1000).any() else 4


def _number(value: float | None, decimals: int) -> str:
    if value is None:
        return ""
    return f"{value:.3g}" if abs(value) >= 1e12 else f"{value:.{decimals}f}"


def _cell(value: Any, shorten: bool = False) -> str:
    if isinstance(value, list):
        if shorten and len(value) > _PREVIEW_ITEMS:
            return f"{_cell(value[: _PREVIEW_ITEMS - 1])} and {len(value) - _PREVIEW_ITEMS + 1} more"
        return ", ".join(map(_cell, value))
    if isinstance(value, float):
        return f"{value:,.2f}" if 1000 <= abs(value) < 1e12 else f"{value:.5g}"
    return "" if value is None else printable(str(value)).replace("\n", "\\n")


def _panels(columns: list[_Column], page: int) -> list[list[_Column]]:
    """Divide columns that do not fit side by side into tables that do, to stand one under another.

    Each starts with the columns that tell the rows apart: the text before the first fraction. Where those
    leave no room for the others, there is one table, and its text has to fold.
    """
    if _least_width(columns) <= page:
        return [columns]
    leading = list(takewhile(lambda column: not column.dtype.is_float(), columns))
    while leading and leading[-1].dtype.is_numeric():
        leading.pop()
    keys = [column for column in leading if not column.dtype.is_numeric()]
    others = columns[len(leading) :]
    if not keys or _least_width(leading) > page or any(_least_width([*keys, one]) > page for one in others):
        return [columns]
    result = [leading]
    for column in others:
        if _least_width([*result[-1], column]) > page:
            result.append([*keys])
        result[-1].append(column)
    return result


def _widths(columns: list[_Column], page: int) -> list[int | None]:
    """Each column's width, or None for text that must make do with what the numbers leave."""
    spare = page - _least_width(columns)
    if spare < 0:
        return [column.full_width if column.dtype.is_numeric() else None for column in columns]
    result: list[int | None] = []
    for column in columns:
        extra = min(spare, column.full_width - column.least_width)
        result.append(column.least_width + extra)
        spare -= extra
    return result


def _least_width(columns: list[_Column]) -> int:
    return sum(column.least_width for column in columns) + _GAP * (len(columns) - 1)
