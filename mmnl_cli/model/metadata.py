"""What a model's file holds beside its table, as docs/model.md describes. Older models may lack any key."""

import base64
import json
import zlib
from dataclasses import dataclass
from typing import Literal, Self, TypedDict

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers, offsets_of, pick_lists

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
        "half_life": float | None,  # in the units of the log's times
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
    """Figures about the log, and about the fit to it."""

    observations: float
    offers: int
    mean_assortment_size: float
    max_assortment_size: int
    no_purchase_share: float
    objective: float | None
    validation_gain: float | None
    validation_gain_se: float | None
    unseen_variance: float
    level_variance: float  # that good and bad weeks add to each item's intercept
    recency_trust: float
    unseen_item_lift: float  # of an unseen item's intercept over the average item's
    dissimilarity_error: float  # where the fit could have set λ below 1, and did not
    log_likelihood: float
    log_loss: float
    pooled_log_attraction: float
    pooled_log_attraction_sd: float


class LogFacts(TypedDict, total=False):
    """What kind of log the model was fitted on."""

    weights: Literal["counts", "survey"]
    first_time: float | None
    last_time: float | None
    dated: bool
    sampled: Sampling  # if it had sampling offsets
    period_days: float | None  # if its rows were totals over periods, of this length where that is known


class SegmentFacts(TypedDict, total=False):
    """How the hidden segments were found, or why none could be."""

    basis: Literal["choices", "attributes"]
    spread: float  # the standard deviation of their offsets' prior
    gain: float | None  # the share by which they lower the held-out loss
    is_silent: bool  # whether the log had nothing to learn substitution from


class GivenSettings(TypedDict, total=False):
    """The settings that the user gave, and that a warm start therefore keeps."""

    rank: int
    penalty: float
    plain: bool
    segments: int
    half_life: str
    weights: Literal["counts", "survey"]


class State(TypedDict, total=False):
    """What later commands need, and other programs should not rely on."""

    given: GivenSettings
    origin: list[float]  # the factors, then the intercept, from which the model's utilities are measured
    strength: float  # `auto`'s shrinkage
    category_strength: float  # the shrinkage of the category factors
    validated_on: float  # the number of observations on which the shrinkage was chosen
    own_shares: dict[str, float]  # for items and for types: the residual share of their factors' variance
    ridge: float  # `nuclear`'s penalty, on the summed loss
    pooled_log_harmonic_attraction: float
    attraction_lacks_history: bool  # whether the log attractions leave out each type's own history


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
    segments: SegmentFacts
    state: State
    no_purchase: bool


@dataclass(frozen=True)
class LoggedOffers:
    """A sample of the logged assortments, without their choices, for a plan to be set beside.

    Observation t offered `items[offsets[t]:offsets[t + 1]]` to `types[t]`.
    """

    types: pl.Series  # (observations,) ids
    weights: Floats  # (observations,) how many of the log's each stands for
    offsets: Integers  # (observations + 1,)
    items: pl.Series  # (offers,) ids
    features: Floats  # (the model's features, offers)

    @property
    def sizes(self) -> Integers:
        """The number of offers in each observation."""
        return np.diff(self.offsets)

    def filter(self, kept: Flags) -> "LoggedOffers":
        """Return the observations that are marked."""
        return self.take(np.flatnonzero(kept))

    def take(self, observations: Integers) -> "LoggedOffers":
        """Return the given observations, in that order."""
        offsets, offers = pick_lists(self.offsets, observations)
        return LoggedOffers(
            types=self.types[observations],
            weights=self.weights[observations],
            offsets=offsets,
            items=self.items[offers],
            features=self.features[:, offers],
        )

    def followed_by(self, other: Self) -> "LoggedOffers":
        """Return these observations, and then the other's."""
        return LoggedOffers(
            types=pl.concat([self.types, other.types]),
            weights=np.append(self.weights, other.weights),
            offsets=np.append(self.offsets, self.offsets[-1] + other.offsets[1:]),
            items=pl.concat([self.items, other.items]),
            features=np.hstack([self.features, other.features]),
        )

    def to_text(self) -> str:
        """Return the fields as JSON, compressed by zlib, which adds a checksum, and then in Base64."""
        fields = {
            "types": self.types.to_list(),
            "weights": self.weights.tolist(),
            "sizes": self.sizes.tolist(),
            "items": self.items.to_list(),
            "features": self.features.tolist(),
        }
        return base64.b64encode(zlib.compress(json.dumps(fields).encode(), 3)).decode()

    @classmethod
    def from_text(cls, text: str) -> Self:
        """Undo `to_text`. Raises ValueError or zlib.error if the text is damaged."""
        fields = json.loads(zlib.decompress(base64.b64decode(text, validate=True)))
        shape = len(fields["features"]), len(fields["items"])
        return cls(
            types=pl.Series(fields["types"], dtype=pl.String),
            weights=np.array(fields["weights"], float),
            offsets=offsets_of(np.array(fields["sizes"], np.int64)),
            items=pl.Series(fields["items"], dtype=pl.String),
            features=np.array(fields["features"], float).reshape(shape),
        )
