"""The objects that `evaluate` reports. docs/evaluating.md says what each key means."""

from typing import Literal, NotRequired, TypedDict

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
