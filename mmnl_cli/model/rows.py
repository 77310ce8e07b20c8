"""A model's rows of one kind: its types, its items or its features."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers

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
]
Details = dict[Detail, Floats]  # the further columns of docs/model.md; each is (rows,) or (rows, k)


@dataclass(frozen=True)
class Rows:
    """Ids with their parameters."""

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
        """The `parameters` of each id, with zeros for one that the model has not seen."""
        return np.pad(self.parameters, ((0, 1), (0, 0)))[self.find(ids)]

    def find(self, ids: pl.Series) -> Integers:
        """The row of each id, or `len(self)` for one that the model has not seen."""
        return positions(ids, self.ids)

    def knows(self, ids: pl.Series) -> Flags:
        """Whether there is a row for each id."""
        return self.find(ids) < len(self)

    def detail(self, name: Detail) -> Floats:
        """(rows,) a column of single numbers; NaN throughout if the model lacks it."""
        return self.details.get(name, np.full(len(self), np.nan))

    def take(self, rows: Integers) -> "Rows":
        """The given rows, in that order."""
        details = {name: values[rows] for name, values in self.details.items()}
        return Rows(self.ids.gather(rows), self.intercepts[rows], self.factors[rows], details)

    def followed_by(self, other: "Rows") -> "Rows":
        """These rows and then the other's, with NaN for any of these rows' details that it lacks."""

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


def positions(ids: pl.Series, among: pl.Series) -> Integers:
    """The place of each id `among` distinct ones, or the number of those for one that is not there."""
    numbered = among.cast(pl.String).to_frame("id").with_row_index("row")
    found = ids.cast(pl.String).to_frame("id").join(numbered, on="id", how="left", maintain_order="left")
    return found["row"].fill_null(len(among)).to_numpy().astype(np.int64)
