"""Telling counts of visits from survey weights.

A count of 3 stands for three separate visits, and is three times the evidence. A survey weight says whom a
row stands for: it shifts the averages, but the row is still one choice, made once.
"""

import logging
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.logs.options import WeightKind
from mmnl_cli.logs.review.hash_sample import HashSample

logger = logging.getLogger(__name__)

_MANY_VISITS = 8  # so many separate visits seldom all end in the same choice
_EXPANSION = 100  # real counts vary enough for some to be below this
_ENOUGH_ROWS = 50  # to tell anything from whole numbers


class WeightEvidence:
    """Gathers what shows the kind of a log's weights."""

    def __init__(self) -> None:
        self._fractions = False
        self._rows = HashSample()

    def add(self, weights: Floats, hashes: pl.DataFrame) -> None:
        """Take in observations, with hashes of their `type`, their `choice` and their `situation`."""
        self._fractions |= not np.allclose(weights, weights.round(), rtol=1e-9, atol=0)
        if not self._fractions:
            self._rows.add(hashes.select("type", "choice", key="situation", weight=weights))

    def absorb(self, other: Self) -> None:
        """Take in the evidence from another part of the log."""
        self._fractions |= other._fractions
        self._rows.absorb(other._rows)

    def kind(self, name: str) -> WeightKind:
        """The kind of the weights of the log with this name.

        Whole numbers are counts, unless they cannot well be. That is a guess, and so gets a warning.
        """
        if self._fractions:
            logger.info("The weights are not whole numbers, so they are taken for survey weights.")
            return "survey"
        rows = self._rows.rows()
        sign = None if rows is None else _sign_of_a_survey(rows)
        if sign is None:
            return "counts"
        logger.warning(
            "%s: %s, so they are taken for survey weights, and not for counts of separate visits. "
            "Settle it with --weights survey or --weights counts.",
            name,
            sign,
        )
        return "survey"


def _sign_of_a_survey(rows: pl.DataFrame) -> str | None:
    """Word what shows whole numbers to be survey weights, if anything does.

    `rows` has the `count` of each `type`, `choice`, `weight` and situation, which is its `key`.
    """
    if rows["count"].sum() < _ENOUGH_ROWS:
        return None
    if _belong_to_types(rows):
        return "the weights are the same in all of a type's rows"
    if _are_large_with_one_choice(rows):
        return "the weights are large, yet the visits that a row would stand for never differ in their choice"
    if _are_expansion_factors(rows):
        return f"the weights are all {_EXPANSION} or more, and equal rows are not added up"
    return None


def _belong_to_types(rows: pl.DataFrame) -> bool:
    types = rows.group_by("type").agg(pl.min("weight"), pl.sum("count"), weights=pl.n_unique("weight"))
    same_within_types = (types["weights"] == 1).all()
    differ_between_types = types["weight"].n_unique() > 1
    # A type's first row cannot show that its weight stays the same, and nor can a weight of 1.
    weighted = types.filter(pl.col("weight") > 1)
    confirming_rows = int(weighted["count"].sum()) - len(weighted)
    return same_within_types and differ_between_types and confirming_rows >= _ENOUGH_ROWS / 5


def _are_large_with_one_choice(rows: pl.DataFrame) -> bool:
    situations = rows.group_by("key").agg(pl.max("weight"), choices=pl.n_unique("choice"))
    if len(situations) < _ENOUGH_ROWS:
        return False
    heavy = situations.filter(pl.col("weight") > _MANY_VISITS)
    unanimous = heavy.filter(choices=1)
    return len(heavy) > len(situations) / 2 and len(unanimous) > len(heavy) / 2


def _are_expansion_factors(rows: pl.DataFrame) -> bool:
    distinct_rows = rows.select("key", "choice").n_unique()
    added_up = distinct_rows > int(rows["count"].sum()) / 2
    return (rows["weight"] >= _EXPANSION).all() and not added_up
