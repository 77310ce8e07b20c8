"""The objects that `evaluate` and `inspect` report. docs/evaluating.md says what each key means."""

from typing import Any, Literal, NotRequired, TypedDict

from mmnl_cli.model.info import Convergence, FitSettings, Statistics

CalibrationBin = TypedDict(
    "CalibrationBin", {"from": float, "to": float, "options": float, "predicted": float, "observed": float}
)
Verdict = Literal["worse", "better", "undecided"]


class HistoryBand(TypedDict):
    """The scores of the types of which the fit had a similar number of observations."""

    history: str
    types: int
    observations: float
    log_loss: float
    log_loss_pooled: float


class CategoryScores(TypedDict):
    """The scores of the observations in one category."""

    category: str | None  # None for those whose category is not known
    observations: float
    purchases: float
    log_loss: float
    log_loss_pooled: float
    log_loss_against: NotRequired[float]  # of the older model


class ComparisonFigures(TypedDict):
    """How a model does against an older one."""

    log_loss: float  # of the older
    difference: float
    standard_error: float
    verdict: Verdict
    faults: list[str]


class Evaluation(TypedDict, total=False):
    """What `evaluate` reports. Which keys there are depends on what it was given."""

    # With a log.
    observations: float
    log_likelihood: float
    log_loss: float
    log_loss_pooled: float
    log_loss_uniform: float
    accuracy: float
    top_k: int
    hit_rate: float
    reciprocal_rank: float
    unseen_types: int
    unseen_items: int
    unscored_no_purchase: float
    calibration_error: float
    calibration: list[CalibrationBin]
    by_history: list[HistoryBand]
    # With a log and a model with categories.
    by_category: list[CategoryScores]
    # With a log and an older model.
    against: ComparisonFigures
    # With a truth.
    rmse: float
    rmse_pooled: float
    rmse_sensitivity: dict[str, float]  # by feature
    # With a truth and revenues.
    revenue: float
    revenue_optimal: float
    revenue_share: float | None


class Quantiles(TypedDict):
    """Five points of a distribution."""

    min: float
    p10: float
    median: float
    p90: float
    max: float


class LogFigures(TypedDict):
    """What `inspect` reports of a log."""

    kind: Literal["log"]
    observations: float
    offers: float
    types: int
    items: int
    no_purchase_share: float
    never_chosen_items: int
    seldom_offered_items: int
    disconnected_groups: int
    supported_rank: int | None
    observations_per_type: Quantiles
    offers_per_item: Quantiles
    assortment_size: Quantiles
    never_chosen: list[str]
    findings: list[str]


class FactorFigures(TypedDict):
    """One factor, and the items at its two ends."""

    factor: int  # from 1
    strength: float
    high: list[str]
    low: list[str]
    # If the items have labels.
    high_labels: NotRequired[list[str]]
    low_labels: NotRequired[list[str]]
    # If the items have attributes: what those at each end are like.
    high_attributes: NotRequired[list[str]]
    low_attributes: NotRequired[list[str]]
    # If the types have attributes: what those are like who prefer each end.
    high_types: NotRequired[list[str]]
    low_types: NotRequired[list[str]]


class FeatureFigures(TypedDict):
    """One feature's coefficient."""

    feature: str
    coefficient: float | None
    standard_error: float | None
    sd_over_types: float | None


class HistoryFigures(TypedDict):
    """The coefficient of one feature of history."""

    feature: str
    coefficient: float
    standard_error: float | None
    in_words: str


class ModelFigures(TypedDict):
    """What `inspect` reports of a model."""

    kind: Literal["model"]
    method: str | None
    types: int
    items: int
    new_types: NotRequired[int]  # how many of them only a table of attributes had
    new_items: NotRequired[int]
    rank: int
    no_purchase: bool
    finding: str | None
    settings: FitSettings | None
    convergence: Convergence | None
    statistics: Statistics | None
    factors: list[FactorFigures]
    features: list[FeatureFigures]
    history: NotRequired[list[HistoryFigures]]
    # With categories: the one that the figures are about, or else the three counts.
    category: NotRequired[str]
    categories: NotRequired[int]
    categories_with_own_factors: NotRequired[int]
    category_rank: NotRequired[int]
    by_category: NotRequired[list[dict[str, Any]]]  # the rows of `shop_profile.by_category`


def whole(count: float) -> float:
    """A weighted count as an integer if it is one, so that it prints without a decimal point."""
    return int(count) if float(count).is_integer() else float(count)
