"""A file's rows without those that are no data: more header, totals, and what a Delta table has deleted."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from mmnl_cli.messages import counted
from mmnl_cli.tables.formats.detection import ReadSettings, read_parts
from mmnl_cli.tables.formats.faults import EmptyFile
from mmnl_cli.tables.header import import_id_rows, is_second_header
from mmnl_cli.tables.sources import File
from mmnl_cli.tables.sources.folders import is_part
from mmnl_cli.tables.table import Part
from mmnl_cli.tables.totals import find_totals

logger = logging.getLogger(__name__)

_SAMPLE_ROWS = 60
_RULE = re.compile(r"\s*-+\s*")  # with which a database's console underlines each heading


def data_parts(file: File, settings: ReadSettings) -> Iterator[Part]:
    """Yield the file's rows of data, in order. Raises DataError if it is damaged, or is no table."""
    start = file.rows.start if file.rows else 0
    try:
        for part in read_parts(file, settings):
            rows = range(start, start + len(part.frame))
            start = rows.stop
            if file.deleted is not None:
                numbers = pl.int_range(rows.start, rows.stop, dtype=pl.UInt32, eager=True)
                part = replace(part, frame=part.frame.filter(~numbers.is_in(file.deleted.implode())))
            if part.lines is not None and rows.start == 0:
                part = _without(part, _more_header(part.frame, part.lines, file))
            if part.lines is not None and len(part.frame):
                part = _without(part, _totals(part.frame, part.lines, file, continued=rows.start > 0))
            yield part
    except EmptyFile:
        if not is_part(Path(file.path)):
            raise


def _more_header(cells: pl.DataFrame, lines: pl.Series, file: File) -> list[int]:
    rows = cells.head(_SAMPLE_ROWS).rows()
    if count := import_id_rows(rows):
        return list(range(count))
    if rows and all(cell and _RULE.fullmatch(cell) for cell in rows[0]):
        return [0]
    if is_second_header(rows):
        logger.warning("%s, line %d: left out a second row of headings.", file, lines[0])
        return [0]
    return []


def _totals(cells: pl.DataFrame, lines: pl.Series, file: File, *, continued: bool) -> list[int]:
    totals = find_totals(cells, continued=continued)
    if totals:
        more = f", and {counted(len(totals) - 1, 'more line')} of totals or notes" if totals[1:] else ""
        logger.warning("%s, line %d: left out a row of totals%s.", file, lines[totals[0]], more)
    return totals


def _without(part: Part, rows: list[int]) -> Part:
    if not rows or part.lines is None:
        return part
    keep = ~pl.int_range(len(part.frame), eager=True).is_in(rows)
    return replace(part, frame=part.frame.filter(keep), lines=part.lines.filter(keep))
