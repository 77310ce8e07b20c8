"""Simulated attributes of items and types, and the part of their parameters that follows from them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers

_TAGS_EACH = 2  # drawn with replacement, so some ids have only one
_LEAST_NUMBER = 18
_GREATEST_NUMBER = 80


class ColumnNames(NamedTuple):
    """What a table calls its attribute of each kind."""

    text: str
    number: str
    flag: str
    tags: str
    tag_names: tuple[str, ...]


ITEM_COLUMNS = ColumnNames(
    "brand", "size", "organic", "tags", ("classic", "gift", "light", "local", "spicy", "sweet")
)
TYPE_COLUMNS = ColumnNames(
    "region", "age", "member", "interests", ("books", "cooking", "garden", "music", "sport", "travel")
)


@dataclass(frozen=True)
class Attributes:
    """Some text, a number, a flag and tags for each id, all independent."""

    names: ColumnNames
    levels: Integers  # (ids,) from 0
    numbers: Integers  # (ids,)
    flags: Integers  # (ids,) 0 or 1
    tags: Integers  # (ids, _TAGS_EACH) places in `names.tag_names`

    def table(self) -> pl.DataFrame:
        """A row for each id, without the id itself."""
        names = self.names
        tags = pl.Series(names.tag_names).gather(self.tags.ravel()).reshape(self.tags.shape)
        return pl.DataFrame(
            {
                names.text: f"{names.text} " + pl.Series(self.levels + 1).cast(pl.String),
                names.number: self.numbers,
                names.flag: self.flags.astype(bool),
                names.tags: tags.arr.to_list().list.unique().list.sort(),
            }
        )

    def draw_effects(self, columns: int, random: np.random.Generator) -> Floats:
        """(ids, columns) sums of a Gaussian effect for each level, slope, flag and tag of an id.

        Each column has mean 0 and variance 1. The four attributes count alike on average.
        """
        tag_count = len(self.names.tag_names)
        has_tag = (self.tags[:, :, None] == np.arange(tag_count)).any(axis=1)
        parts = [
            random.normal(size=(self.levels.max() + 1, columns))[self.levels],
            np.outer(_standardised(self.numbers), random.normal(size=columns)),
            np.outer(_standardised(self.flags), random.normal(size=columns)),
            _standardised(has_tag) @ random.normal(size=(tag_count, columns)) / np.sqrt(tag_count),
        ]
        return _standardised(np.sum(parts, axis=0))


def draw_attributes(names: ColumnNames, ids: int, levels: int, random: np.random.Generator) -> Attributes:
    """Draw each attribute uniformly. The text has up to `levels` values."""
    return Attributes(
        names,
        levels=random.integers(levels, size=ids),
        numbers=random.integers(_LEAST_NUMBER, _GREATEST_NUMBER, size=ids, endpoint=True),
        flags=random.integers(2, size=ids),
        tags=random.integers(len(names.tag_names), size=(ids, _TAGS_EACH)),
    )


def _standardised(values: Floats | Integers) -> Floats:
    deviations = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(deviations > 0, deviations, 1)
