"""Hidden segments: the kinds of visitor that one type is a mixture of (Kamakura and Russell 1989).

Each visit belongs to one segment, and chooses by the nested rule with that segment's utilities:

    utility(segment, type, item) = scale × utility(type, item) + item.offsets[segment]
    log odds of a purchase = outside_scale × (λ × inclusive value / scale − u₀) + level(segment)

Here u₀ is the outside option's utility without segments. The model's other terms stay those of its fit
without segments, and so the nearest plain logit. The scales undo the flattening that hidden tastes gave it.
"""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.model.rows import Rows

Basis = Literal["choices", "attributes"]


@dataclass(frozen=True)
class Segments:
    """What a model's segments have beside the items' `offsets`. They are shared by all categories."""

    log_shares: Rows  # laid out like items: a type's mix is the softmax of its utilities for these
    levels: Floats  # (categories, segments)
    scales: Floats  # (categories,)
    outside_scales: Floats  # (categories,) at most scale / λ, so that the rule stays a nested logit
    basis: Basis  # whether the offsets were measured from choices, or follow from the items' attributes

    def __len__(self) -> int:
        return len(self.log_shares)

    def shares(self, type_vectors: Floats) -> Floats:
        """Return the (types, segments) mix of some rows of `Vectors.types`."""
        vectors = self.log_shares.vectors(of_items=False)
        logits = type_vectors[:, : vectors.shape[1]] @ vectors.T
        shares = np.exp(logits - logits.max(axis=1, keepdims=True))
        return np.asarray(shares / shares.sum(axis=1, keepdims=True))

    def of_category(self, category: int, log_shares: Rows) -> Self:
        """Keep one category, for a view in which the shares are laid out like this."""
        kept = slice(category, category + 1)
        return replace(
            self,
            log_shares=log_shares,
            levels=self.levels[kept],
            scales=self.scales[kept],
            outside_scales=self.outside_scales[kept],
        )
