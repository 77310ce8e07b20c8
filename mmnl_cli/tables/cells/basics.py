"""What the parsers of ids, numbers, times and lists have in common."""

from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl


class BadCell(Exception):
    """A value that cannot be read. The table adds its file, row and column to the cause."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index
        self.cause = cause


def first(marks: pl.Series) -> int:
    """The index of the first true value. There must be one."""
    return int(marks.arg_true()[0])


def trimmed(values: pl.Series) -> pl.Series:
    """The values as text with no space around it, and null where nothing is left.

    Raises BadCell for lists, records and whatever else has no form as text.
    """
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


def distinct_spellings(text: pl.Series) -> pl.Series:
    """Each value once, in order. Cells repeat, so parsing these takes far less than parsing all."""
    return text.drop_nulls().unique(maintain_order=True)


@contextmanager
def locating_spellings(spellings: pl.Series, text: pl.Series) -> Iterator[None]:
    """Turn a BadCell about one of the `spellings` into one that quotes it, at its first row in `text`."""
    try:
        yield
    except BadCell as bad:
        value = spellings[bad.index]
        raise BadCell(first(text == value), f"is '{value}', {bad.cause}") from None
