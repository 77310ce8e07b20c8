"""Cells that name several chosen items, as a form writes the boxes that were ticked: `tea, coffee`."""

from collections.abc import Collection, Iterable

_SEPARATORS = ",;|"


def split_ticks(cells: Iterable[str], ids: Collection[str]) -> dict[str, list[str]]:
    """The ids that each of the distinct cells names. A cell with anything else in it is left out."""
    ticks = {}
    for cell in cells:
        readings = (_as_ids(cell.split(separator), separator, ids) for separator in _SEPARATORS)
        if reading := next(filter(None, readings), None):
            ticks[cell] = reading
    return ticks


def _as_ids(parts: list[str], separator: str, ids: Collection[str]) -> list[str] | None:
    """Read the parts as ids. An id may itself hold the separator, so the longest is taken first."""
    found = []
    while parts:
        heads = {size: separator.join(parts[:size]).strip() for size in range(1, len(parts) + 1)}
        size = max((size for size, head in heads.items() if head in ids), default=0)
        if size:
            found.append(heads[size])
        elif heads[1]:
            return None
        parts = parts[max(size, 1) :]  # an empty part follows the last tick in some forms
    return found
