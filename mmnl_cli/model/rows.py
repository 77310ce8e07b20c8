"""The arrays that a model is made of: rows of parameters by id, their vector form, and values by pair."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Flags, Floats, Integers

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The further columns that docs/model.md describes.
Detail = Literal[
    "observations",
    "visits",
    "purchases",
    "log_attraction",
    "log_attraction_sd",
    "log_harmonic_attraction",
    "offered",
    "chosen",
    "first_offered",
    "last_sold",
    "latest",
    "lowest",
    "usual",
    "highest",
    "pooled",
    "variance",
    "standard_error",
    "trend",
    "pooled_trend",
    "traffic",
    "store_level",
    "units",
    "slopes",
    "slope_errors",
    "recent",
    "offsets",
]
Details = dict[Detail, Floats]  # each is (rows,) or (rows, k)

# The columns of `Vectors`. An item has 1 where a type has its intercept, and the other way round.
TYPE_INTERCEPT = 0
INTERCEPT = 1
FACTORS = slice(2, -1)
POOLED = -1


@dataclass(frozen=True)
class Rows:
    """A model's types, its items or its features: ids with their parameters."""

    ids: pl.Series  # (rows,) text
    intercepts: Floats  # (rows,)
    factors: Floats  # (rows, rank)
    details: Details = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def parameters(self) -> Floats:
        """(rows, rank + 1) each row's factors, and then its intercept."""
        return np.column_stack([self.factors, self.intercepts])

    @property
    def pooled(self) -> Floats:
        """(rows,) the values in the pooled model, which are the intercepts if the model is pooled itself."""
        return self.details.get("pooled", self.intercepts)

    def parameters_of(self, ids: pl.Series) -> Floats:
        """Return the `parameters` of each id, with zeros for one that the model has not seen."""
        return with_zero_row(self.parameters)[self.find(ids)]

    def find(self, ids: pl.Series) -> Integers:
        """Return the row of each id, or `len(self)` for one that the model has not seen."""
        return positions(ids, self.ids)

    def knows(self, ids: pl.Series) -> Flags:
        """Return whether there is a row for each id."""
        return self.find(ids) < len(self)

    def detail(self, name: Detail, missing: float | None = None) -> Floats:
        """Return a (rows,) column of single numbers. One that the model lacks is `missing`, or else NaN."""
        values = self.details.get(name, np.full(len(self), np.nan))
        return values if missing is None else np.nan_to_num(values, nan=missing)

    def take(self, rows: Integers) -> "Rows":
        """Return the given rows, in that order."""
        details = {name: values[rows] for name, values in self.details.items()}
        return Rows(self.ids[rows], self.intercepts[rows], self.factors[rows], details)

    def followed_by(self, other: "Rows") -> "Rows":
        """Return these rows and then the other's, with NaN for any of these rows' details that it lacks."""

        def others(name: Detail, own: Floats) -> Floats:
            if name == "pooled":
                return other.pooled
            return other.details.get(name, np.full((len(other), *own.shape[1:]), np.nan))

        if not len(self):  # a detail that is a list has no known width here
            return other
        return Rows(
            ids=pl.concat([self.ids, other.ids]),
            intercepts=np.append(self.intercepts, other.intercepts),
            factors=np.vstack([self.factors, other.factors]),
            details={name: np.concatenate([own, others(name, own)]) for name, own in self.details.items()},
        )

    def vectors(self, *, of_items: bool) -> Floats:
        """Lay out items or features as `Vectors` has them. Only an item takes the type's intercept."""
        return np.column_stack([np.full(len(self), of_items), self.intercepts, self.factors, self.pooled])

    def trend_vectors(self) -> Floats:
        """Lay out the trend of items or features in the same way. It is 0 where there is none."""
        vectors = np.zeros((len(self), self.factors.shape[1] + 3))
        vectors[:, INTERCEPT] = self.detail("trend")
        vectors[:, POOLED] = self.detail("pooled_trend")
        return np.nan_to_num(vectors, copy=False)


class UnseenTrend(NamedTuple):
    """What the values of an unseen item's features say of its intercept: that a dear item is a good one."""

    first_unseen: int  # among the rows of `Vectors.items`
    features: Floats  # (features, rank + 3)


class Vectors(NamedTuple):
    """A model as dot products: a type's with an item's is a utility, and with a feature's a coefficient.

    Types and items each have one more row than the model, where `Rows.find` points for an unseen id. The last
    type is the population, whose utilities are the pooled model's. The last item is the average of the log's,
    less any trend, which an offer of it gets back at its own values.
    """

    types: Floats  # (types + 1, rank + 3)
    items: Floats  # (items + 1, rank + 3)
    features: Floats  # (features, rank + 3)
    bonuses: "csr_array | None" = None  # (types + 1, items + 1) to add to the utilities; indices are sorted
    trend: UnseenTrend | None = None
    slopes: Floats | None = None  # (items + 1, features) what each item adds to everybody's coefficients

    def offers(self, items: Integers, values: Floats) -> Floats:
        """Return the vectors of these rows of `items`, with their (offers, features) values folded in."""
        offers = self.items[items] + values @ self.features
        if self.slopes is not None:
            offers[:, [INTERCEPT, POOLED]] += (values * self.slopes[items]).sum(axis=1, keepdims=True)
        if self.trend:
            unseen = items >= self.trend.first_unseen
            offers[unseen] += values[unseen] @ self.trend.features
        return offers


@dataclass(frozen=True)
class PairValues:
    """A sparse table with k numbers for each pair of codes, such as a type and an item."""

    keys: Integers  # (pairs,) rising `pair_keys`
    values: Floats  # (pairs, k)

    @classmethod
    def of(cls, first: Codes | Integers, second: Codes | Integers, values: Floats) -> Self:
        """Make the table from pairs that are in any order."""
        keys = pair_keys(first, second)
        order = np.argsort(keys, kind="stable")
        return cls(keys[order], values[order])

    @property
    def codes(self) -> tuple[Codes, Codes]:
        """The first and the second code of each pair."""
        return split_keys(self.keys)

    def at(self, first: Codes | Integers, second: Codes | Integers) -> Floats:
        """Return the (pairs, k) values of these pairs, with zeros for one that is not listed."""
        values = np.zeros((len(first), self.values.shape[1]))
        if self.values.size:
            sought = pair_keys(first, second)
            places = np.searchsorted(self.keys, sought).clip(max=len(self.keys) - 1)
            found = np.flatnonzero(self.keys[places] == sought)
            values[found] = self.values.take(places[found], axis=0)
        return values

    def within(self, first: int) -> tuple[Codes, Floats]:
        """Return the second codes and the values of the pairs that have this first code."""
        start, end = np.searchsorted(self.keys, [int(first) << 32, (int(first) + 1) << 32])
        return self.keys[start:end].astype(np.int32), self.values[start:end]

    def recoded(self, first: Integers | None = None, second: Integers | None = None) -> Self:
        """Return the table with new codes, given the new one for each old first or second code."""
        firsts, seconds = self.codes
        firsts = firsts if first is None else first[firsts].astype(np.int32)
        seconds = seconds if second is None else second[seconds].astype(np.int32)
        return self.of(firsts, seconds, self.values)


def pair_keys(first: Codes | Integers, second: Codes | Integers) -> Integers:
    """Make one key of two codes, to sort and search by. If either is negative, it is no valid pair's key."""
    return (first.astype(np.int64) << 32) + second


def split_keys(keys: Integers) -> tuple[Codes, Codes]:
    """Undo `pair_keys`."""
    return (keys >> 32).astype(np.int32), keys.astype(np.int32)


def positions(ids: pl.Series, among: pl.Series) -> Integers:
    """Return the place of each id `among` distinct ones, or the number of those for one that is not there."""
    numbered = among.cast(pl.String).to_frame("id").with_row_index("row")
    found = ids.cast(pl.String).to_frame("id").join(numbered, on="id", how="left", maintain_order="left")
    return found["row"].fill_null(len(among)).to_numpy().astype(np.int64)


def with_zero_row(matrix: Floats) -> Floats:
    """Append a row of zeros, which is where `positions` points for an id that was not found."""
    return np.pad(matrix, ((0, 1), (0, 0)))


def gather_or_null(values: pl.Series, places: Integers) -> pl.Series:
    """Return the values at places that `positions` gave, with null for an id that was not found."""
    return values.extend_constant(None, 1).gather(places)
