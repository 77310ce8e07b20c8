"""The category of an assortment, which a fit and a forecast have to find by the same rule."""

from typing import TypeVar

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Integers

Places = TypeVar("Places", Codes, Integers)


def commonest_categories(of_offers: Places, offsets: Integers, unknown: int) -> Places:
    """(assortments,) the category that most of each one's offers are in, or the first of those that tie.

    An offer's category may be `unknown`, which is above all the others. That counts only if all are.
    """
    categories = np.minimum.reduceat(of_offers, offsets[:-1])
    highest = np.maximum.reduceat(np.where(of_offers < unknown, of_offers, -1), offsets[:-1])
    mixed = highest > categories
    if mixed.any():
        sizes = np.diff(offsets)
        rows = np.flatnonzero(mixed).repeat(sizes[mixed])
        offers = pl.DataFrame({"row": rows, "category": of_offers[mixed.repeat(sizes)]})
        known = offers.filter(pl.col("category") < unknown)
        commonest = known.group_by("row", maintain_order=True).agg(pl.col("category").mode().min())
        categories[mixed] = commonest["category"]
    return categories
