"""A report as one HTML file, which needs no network.

A table's first rows are written out. All of them are in the page as JSON too, from which `page.js` sorts and
filters. So a browser lays out only what is on show, however large the shop.
"""

import base64
import io
from collections.abc import Iterable, Iterator
from typing import IO, Any

import jinja2
import polars as pl

from mmnl_cli import __version__
from mmnl_cli.messages import printable
from mmnl_cli.report.blocks import Block, Figure, Report, Section, TableBlock

_FIRST_ROWS = 12


def write_page(report: Report, file: IO[bytes]) -> None:
    """Write the page. Jinja escapes all text, so none of a user's can act as markup."""
    sections = list(_sections(report.blocks))
    anchors = {id(section): f"section-{number}" for number, section in enumerate(sections, 1)}
    by_title = {section.title: anchors[id(section)] for section in sections}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mmnl_cli", "report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}
    environment.filters |= {
        "kind": lambda block: type(block).__name__,
        "anchor": lambda section: anchors[id(section)],
        "columns": lambda table: [_column(table, column, by_title) for column in table.rows],
        "formatted": _formatted,
        "image": _image,
    }
    page = environment.get_template("page.html").render(
        report=report, first_rows=_FIRST_ROWS, version=__version__
    )
    file.write(page.encode(errors="replace"))


def _sections(blocks: Iterable[Block]) -> Iterator[Section]:
    for block in blocks:
        if isinstance(block, Section):
            yield block
            yield from _sections(block.blocks)


def _column(table: TableBlock, column: pl.Series, anchors: dict[str, str]) -> dict[str, Any]:
    """Return a column's `title` and `cells`, with any `numbers` to sort by and `links`."""
    spec, blank = table.formats.get(column.name, ""), table.blanks.get(column.name, "")
    values = column.fill_nan(None) if column.dtype.is_float() else column
    cells = [blank if value is None else _formatted(value, spec) for value in values]
    result: dict[str, Any] = {"title": column.name, "cells": cells}
    if column.dtype.is_numeric():
        result["numbers"] = (values.round_sig_figs(6) if column.dtype.is_float() else values).to_list()
    if column.name == table.links:
        result["links"] = [anchors.get(cell) for cell in column]
    return result


def _formatted(value: Any, spec: str) -> str:
    """Write a value by a format, with a true minus sign and never as minus zero."""
    if not isinstance(value, int | float):
        return printable(str(value))
    sign, rest = ("+", spec[1:]) if spec.startswith("+") else ("", spec)
    return format(value, f"{sign}z{rest}" if rest else ",").replace("-", "−")


def _image(figure: Figure) -> str:
    """Return the picture as a data URL. As an image, it shares neither ids nor scripts with the page."""
    import matplotlib

    content = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):  # letters drawn as paths would triple its size
        figure.write(content, "svg")
    return f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"
