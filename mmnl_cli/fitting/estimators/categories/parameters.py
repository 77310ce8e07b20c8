"""The parameters of `baseline`'s model as one vector, and the intercepts that they give."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.fitting.likelihood.summary import LogSummary

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LEAST_VARIATION = 1e-3  # within items, as a share of that within the category


class Parameters(NamedTuple):
    """The parts of the solver's point, or of anything that is laid out like it."""

    items: Floats  # (items,) their own parts
    levels: Floats  # (categories,) which count for nothing without no purchase
    deviations: Floats  # (categories × features,)
    coefficients: Floats  # (features,)
    trend: Floats  # (features,)
    no_purchase: Floats  # (1,), or (0,) if the log has none


@dataclass(frozen=True)
class ParameterMap:
    """The linear map from the parameters to the intercepts of the shards' rows of V."""

    summary: LogSummary
    to_rows: "csr_array"
    sizes: list[int]  # of the parts
    within_items: Floats  # (categories × features,) the share of a feature's variance

    @classmethod
    def of(cls, summary: LogSummary) -> Self:
        """The map for a log with categories."""
        from scipy.sparse import block_array, csr_array, eye_array, kron

        categories = summary.categories
        assert categories is not None
        items = len(summary.item_ids)
        features = len(summary.feature_names)
        usual = summary.usual_values[:items]
        places = np.arange(items), categories.of_items
        levels = csr_array((np.full(items, float(summary.no_purchase)), places), (items, len(categories)))
        columns = categories.of_items[:, None] * features + np.arange(features)
        places = np.arange(items).repeat(features), columns.ravel()
        own_usual = csr_array((usual.ravel(), places), (items, len(categories) * features))
        common = kron(np.ones((len(categories), 1)), eye_array(features))
        # A row of blocks each for the items, no purchase and the features; a column for each of `Parameters`.
        blocks = [
            [eye_array(items), levels, -own_usual, -csr_array(usual), csr_array(usual), None],
            [None, None, None, None, None, eye_array(int(summary.no_purchase))],
            [None, None, eye_array(own_usual.shape[1]), common, None, None],
        ]
        sizes = [items, len(categories), own_usual.shape[1], features, features, int(summary.no_purchase)]
        return cls(summary, block_array(blocks, format="csr"), sizes, _shares_within_items(summary).ravel())

    def split(self, point: Floats) -> Parameters:
        """The parts of a point, as views of it."""
        return Parameters(*np.split(point, np.cumsum(self.sizes)[:-1]))

    def curvature(self, of_rows: Floats) -> "csr_array":
        """About the Hessian of the loss, from its diagonal in the rows' intercepts."""
        from scipy.sparse import diags_array

        # A coefficient leaves an item's utility at its usual values alone, so only its own row counts.
        options = self.summary.option_count
        moves_options = np.repeat([1.0, 1, 0, 0, 1, 1], self.sizes)
        of_options = self.to_rows[:options] @ diags_array(moves_options)
        of_features = self.to_rows[options:]
        within = of_rows[options:] * self.within_items
        return (
            of_options.T @ diags_array(of_rows[:options]) @ of_options
            + of_features.T @ diags_array(within) @ of_features
        )


def _shares_within_items(summary: LogSummary) -> Floats:
    """(categories, features) of a feature's variance in the category; all of a derived one's."""
    categories = summary.categories
    assert categories is not None
    values = summary.counts.values
    offered = summary.offered[:, None]
    within = categories.totals(values.squares - values.sums**2 / offered).clip(min=0)
    usual = (summary.usual_values * summary.feature_scales)[: len(offered), : summary.column_count]
    between = categories.totals(offered * usual**2)
    shares = (within / (within + between + 1e-300)).clip(min=_LEAST_VARIATION)
    return np.pad(shares, ((0, 0), (0, len(summary.derived))), constant_values=1)
