"""Cells far from a sheet's table. A sheet is loaded as a full grid, so one of them can cost gigabytes."""

import io
import re
import zipfile

import numpy as np

from mmnl_cli.arrays import Integers
from mmnl_cli.tables.formats.sheets.survey import CELL_WITH_CONTENT, FILLED_CELL, Cell

_MOST_STRAYS = 20
_FEWEST_TABLE_CELLS = 4
_FAR_ROWS = 1000
_FAR_COLUMNS = 50


def without_strays(content: bytes, path: str) -> tuple[bytes, list[Cell]]:
    """An xlsx file without the few cells that lie far from the rest of one sheet, and those cells."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    sheet = archive.read(path)
    cells = [Cell(letters.decode(), int(row)) for letters, row in FILLED_CELL.findall(sheet)]
    is_far = _beyond_gap(np.array([cell.row for cell in cells]), _FAR_ROWS)
    is_far |= _beyond_gap(np.array([cell.column for cell in cells]), _FAR_COLUMNS)
    strays = [cells[index] for index in np.flatnonzero(is_far)]
    if not 0 < len(strays) <= min(_MOST_STRAYS, len(cells) - _FEWEST_TABLE_CELLS):
        return content, []

    def kept(found: re.Match[bytes]) -> bytes:
        return b"" if Cell(found["letters"].decode(), int(found["row"])) in strays else found[0]

    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as cleaned:
        for name in archive.namelist():
            cleaned.writestr(name, CELL_WITH_CONTENT.sub(kept, sheet) if name == path else archive.read(name))
    return copy.getvalue(), strays


def _beyond_gap(places: Integers, gap: int) -> np.ndarray:
    """Mark the places that come after the first gap of this size."""
    used = np.unique(places)
    ends = used[:-1][np.diff(used) > gap]
    return places > (ends[0] if len(ends) else used[-1])
