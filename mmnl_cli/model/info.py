"""The records in a model's metadata, which docs/model.md describes. Older models may lack any key."""

from typing import Literal, TypedDict

FitSettings = TypedDict(
    "FitSettings",
    {
        "rank": int,
        "lambda": float | None,
        "strength": float | None,  # `auto`'s shrinkage
        "solver": str,
        "tol": float | None,
        "max_iter": int | None,
        "features": list[str],
        "seed": int,
        "warm_start": bool,
    },
    total=False,
)


Sampling = Literal["no_purchases", "alternatives"]  # what a log has only a sample of
FeatureKind = Literal["number", "log", "flag", "levels"]


class FeatureColumnRecord(TypedDict):
    """How one `--feature` reads its column."""

    name: str
    column: str
    kind: FeatureKind
    levels: list[str]  # the base level first


class Convergence(TypedDict, total=False):
    """How the solver ended."""

    converged: bool
    reason: str
    iterations: int
    passes: int
    history: list[float]


class Statistics(TypedDict, total=False):
    """Of the log, and of the fit to it."""

    observations: float
    offers: int
    mean_assortment_size: float
    max_assortment_size: int
    no_purchase_share: float
    objective: float | None
    validation_gain: float | None
    validation_gain_se: float | None
    unseen_variance: float
    log_likelihood: float
    log_loss: float
    pooled_log_attraction: float
    pooled_log_attraction_sd: float


class LogFacts(TypedDict, total=False):
    """What kind of log it was."""

    weights: Literal["counts", "survey"]
    first_time: float | None
    last_time: float | None
    dated: bool
    sampled: Sampling  # if it had sampling offsets


class GivenSettings(TypedDict, total=False):
    """Those that the user gave, and that a warm start therefore keeps."""

    rank: int
    penalty: float
    weights: Literal["counts", "survey"]


class State(TypedDict, total=False):
    """What later commands need, and other programs should not rely on."""

    given: GivenSettings
    origin: list[float]  # the factors, then the intercept, from which the model's utilities are measured
    strength: float  # `auto`'s shrinkage
    category_strength: float  # that of the categories' own factors
    validated_on: float  # the number of observations on which that was chosen
    own_shares: dict[str, float]  # for items and for types: of their factors' variance, what attributes leave
    ridge: float  # `nuclear`'s, on the summed loss
    pooled_log_harmonic_attraction: float


class ModelInfo(TypedDict, total=False):
    """The whole of the metadata."""

    format_version: int
    mmnl_version: str
    method: str
    checkpoint: bool
    finding: str
    settings: FitSettings
    feature_columns: list[FeatureColumnRecord]
    convergence: Convergence
    statistics: Statistics
    log: LogFacts
    state: State
    no_purchase: bool
