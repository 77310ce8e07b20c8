"""What the rest of a fit has to know about each `--method`."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Method:
    """The traits of an estimator. None has a default, so that a new one has to settle them all."""

    first_rank: int  # that it starts with if --rank is not given; 0 if it has no rank to set
    warm_starts: bool  # whether it takes --init, and passes itself on through that
    freezes: bool  # whether --freeze-items can fit new types against its items
    attributes: tuple[str, ...]  # whose attributes it can learn from: "item", "type"
    fits_shops: bool  # whether it takes --history and --by-category
    # Of the features' coefficients. None is for a penalty that biases them by far more than their error.
    standard_errors: Literal["classical", "population"] | None


METHODS = {
    # Seven factors and the intercept make one vector of the kernel.
    "auto": Method(
        first_rank=7,
        warm_starts=True,
        freezes=True,
        attributes=("item", "type"),
        fits_shops=True,
        standard_errors="population",
    ),
    "nuclear": Method(
        first_rank=16, warm_starts=True, freezes=True, attributes=(), fits_shops=False, standard_errors=None
    ),
    "pooled": Method(
        first_rank=0,
        warm_starts=True,
        freezes=False,
        attributes=("item",),
        fits_shops=True,
        standard_errors="classical",
    ),
    "mle": Method(
        first_rank=0, warm_starts=False, freezes=False, attributes=(), fits_shops=False, standard_errors=None
    ),
}
