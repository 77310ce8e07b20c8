"""What the parsers of ids, numbers, times and lists have in common."""

import polars as pl


class BadCell(Exception):
    """A value that cannot be read. The table adds its file, row and column to the cause."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index, self.cause = index, cause


def first(marks: pl.Series) -> int:
    """The index of the first true value."""
    return int(marks.arg_true()[0])


def trimmed(values: pl.Series) -> pl.Series:
    """The values as text with no space around it; null where nothing is left."""
    if values.dtype.is_nested() or values.dtype == pl.Object:
        raise BadCell(0, "holds lists or records, where single values belong. Name another column.")
    try:
        text = values.cast(pl.String)
    except pl.exceptions.PolarsError:
        raise BadCell(0, f"holds {values.dtype} values that are not text. Export it as text.") from None
    stripped = text.str.strip_chars()
    lengths = stripped.str.len_bytes()
    if lengths.min() == 0:
        return stripped.set((lengths == 0).fill_null(False), None)
    return text if lengths.equals(text.str.len_bytes()) else stripped  # no second copy of a clean column
