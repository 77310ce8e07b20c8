"""Tables for people to read."""

import io
import os
import shutil
from collections.abc import Iterable, Mapping
from typing import Any, BinaryIO

import polars as pl
from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from mmnl_cli.commands.console.layout import Column, panels, widths
from mmnl_cli.commands.console.terminal import printable

_PREVIEW_ITEMS = 6
_PAGE_WIDTH = 80


def show_table(frames: Iterable[pl.DataFrame], file: BinaryIO, *, limit: int | None, terminal: bool) -> None:
    """Draw the rows, or the first `limit` of them with a note on how to get the rest."""
    taken: list[pl.DataFrame] = []
    for frame in frames:
        taken.append(frame)
        if limit is not None and sum(map(len, taken)) > limit:
            break
    rows = pl.concat(taken, how="vertical_relaxed") if taken else pl.DataFrame()
    shown = rows if limit is None else rows.head(limit)
    cells = [_cells(column, shorten=limit is not None) for column in shown]
    titles = _titles(shown, cells, page_width(terminal))
    columns = list(map(Column, titles, cells, shown.dtypes))
    parts: list[RenderableType] = []
    for panel in panels(columns, page_width(terminal)):
        parts += ["", _table(panel, page_width(terminal))]
    if len(shown) < len(rows):
        note = f"The first {limit} rows. For all of them, add -o FILE or --format table."
        parts.append(Text(note, style="dim"))
    _draw(parts[1:], file, terminal)


def show_record(record: Mapping[str, Any], file: BinaryIO, *, terminal: bool) -> None:
    """Draw names beside their values."""
    table = Table(box=None, show_header=False, pad_edge=False)
    table.add_column(style="bold", overflow="fold")
    table.add_column(overflow="fold")
    for name, value in record.items():
        whole = isinstance(value, int) and not isinstance(value, bool)
        table.add_row(Text(printable(name)), Text(f"{value:,}" if whole else _cell(value)))
    _draw([table], file, terminal)


def page_width(terminal: bool) -> int:
    """The terminal's width. A file or a pipe gets 80 columns, unless `COLUMNS` says otherwise."""
    if terminal or "COLUMNS" in os.environ:
        return shutil.get_terminal_size().columns
    return _PAGE_WIDTH


def _table(columns: list[Column], page: int) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column, width in zip(columns, widths(columns, page), strict=True):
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
    if sum(map(max, longest, map(len, titles))) + 2 * (len(titles) - 1) <= width:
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


def _draw(parts: Iterable[RenderableType], file: BinaryIO, terminal: bool) -> None:
    text = io.StringIO()
    # Unless it is given a height too, Rich takes a dumb terminal to be 80 wide, and folds the numbers.
    console = Console(
        file=text, width=page_width(terminal), height=1, force_terminal=terminal, highlight=False
    )
    for part in parts:
        console.print(part)
    file.write(text.getvalue().encode())
