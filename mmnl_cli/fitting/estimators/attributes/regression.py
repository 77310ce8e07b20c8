"""The regression of one side's rows on their attributes, and how its prior variances are learned.

A row is its own part plus Z B, where Z is the centred design and B has an *effect* for each term. Both have
normal priors of mean 0. They divide a factor's prior variance between them in *shares*, which are the same
for all factors, and so survive a rotation. The intercepts have variances of their own.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.compiled.vectors import padded
from mmnl_cli.model.attribute_effects import Design, Encoding
from mmnl_cli.model.attribute_table import AttributeTable

_FIRST_OWN_SHARE = 0.5


@dataclass(frozen=True)
class Regression:
    """The attributes of a log's items, or of its types, with their effects and priors."""

    table: AttributeTable
    encoding: Encoding
    design: Design
    rows: slice  # of a matrix of factors
    effects: Reals  # (terms, width), with that matrix's columns
    variances: Reals  # of the effects
    own_share: float
    shares: Floats  # (terms,)
    intercept_taus: Floats  # (terms,) prior variances; types have no intercepts, and no use for them

    @classmethod
    def of(cls, table: AttributeTable, encoding: Encoding, ids: pl.Series, rows: slice) -> Self:
        """The regression of rank 0 before any fit, in which all terms count alike."""
        design = encoding.design(table, ids)
        zeros = np.zeros((len(encoding), padded(1)), np.float32)
        alike = np.full(len(encoding), 1 / _mean_squares(design).sum())
        shares = (1 - _FIRST_OWN_SHARE) * alike
        return cls(table, encoding, design, rows, zeros, zeros, _FIRST_OWN_SHARE, shares, alike)

    @property
    def is_of_items(self) -> bool:
        """Whether its rows are items, as opposed to types."""
        return self.table.kind == "item"

    def prior_precision(self, tau: Floats) -> Reals:
        """(terms, width) that of the effects, given the (rank,) prior variances of V's columns."""
        rank = len(tau)
        precision = np.ones_like(self.effects)
        precision[:, :rank] = 1 / np.outer(self.shares, tau if self.is_of_items else np.ones(rank))
        precision[:, rank] = 1 / self.intercept_taus
        return precision

    def with_columns(self, factors: Reals, variances: Reals, intercepts: Reals) -> Self:
        """With these (terms, rank) effects on the factors, their variances, and effects on the intercept."""
        rank = factors.shape[1]
        effects, wide = np.zeros((2, len(factors), padded(rank + 1)), np.float32)
        effects[:, :rank] = factors
        effects[:, rank] = intercepts
        wide[:, :rank] = variances
        return replace(self, effects=effects, variances=wide)

    def with_shares(self, own_share: float, shares: Floats) -> Self:
        """With these shares, scaled so that they add up to the whole of an average row's variance."""
        total = own_share + shares @ _mean_squares(self.design)
        return replace(self, own_share=float(own_share / total), shares=shares / total)

    def group_variances(self, squares: Floats, reliabilities: Floats) -> Floats:
        """(terms,) MacKay's update of each group's prior variance, from its terms' squared effects.

        A flag or a slope is a group of one. So every group also gets an imaginary term, like the average one.
        """
        groups = self.encoding.groups
        average = (squares.sum() + 0.01) / (reliabilities.sum() + 1)
        return ((np.bincount(groups, squares) + average) / (np.bincount(groups, reliabilities) + 1))[groups]


def of_items(regressions: tuple[Regression, ...]) -> Regression | None:
    """The items' regression, if there is one."""
    return next((regression for regression in regressions if regression.is_of_items), None)


def of_types(regressions: tuple[Regression, ...]) -> Regression | None:
    """The types' regression, if there is one."""
    return next((regression for regression in regressions if not regression.is_of_items), None)


def _mean_squares(design: Design) -> Floats:
    """(terms,) the mean square of each column of the design."""
    count = design.shape[0]
    return design.squared_transposed_times(np.full(count, 1 / count))
