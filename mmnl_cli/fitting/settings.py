"""The options of a fit: what each may be, what `--init` passes on, and which of them conflict."""

import math
import os
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Annotated, Literal, Self

from mmnl_cli.errors import UsageError
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.likelihood.occasions import DAY
from mmnl_cli.logs.log_columns import LogOptions
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.metadata import GivenSettings
from mmnl_cli.options import Count, Duration, Names, PositiveCount, Threads, between
from mmnl_cli.tables.sources import TableInput

MAX_RANK = 1000
MAX_SEGMENTS = 256

MethodName = Literal["auto", "nuclear", "pooled", "mle"]


@dataclass(frozen=True)
class Method:
    """What a `--method` can do."""

    name: MethodName
    first_rank: int = 0  # that it starts with if --rank is not given; 0 if it has no rank to set
    warm_starts: bool = False  # whether it takes --init, and is inherited through that
    freezes: bool = False  # whether --freeze-items can fit new types against its items
    attributes: tuple[str, ...] = ()  # whose attributes it can learn from: "item", "type"
    fits_shops: bool = False  # whether it takes --history and --by-category
    # Of the features' coefficients. None is for a penalty that biases them by far more than their error.
    standard_errors: Literal["classical", "population"] | None = None


METHODS: dict[str, Method] = {
    "auto": Method(
        "auto",
        first_rank=7,  # seven factors and the intercept fill one SIMD vector
        warm_starts=True,
        freezes=True,
        attributes=("item", "type"),
        fits_shops=True,
        standard_errors="population",
    ),
    "nuclear": Method("nuclear", first_rank=16, warm_starts=True, freezes=True),
    "pooled": Method(
        "pooled", warm_starts=True, attributes=("item",), fits_shops=True, standard_errors="classical"
    ),
    "mle": Method("mle"),
}


def _as_half_life(value: str | float | timedelta) -> str:
    """Return it as text, which a model can record."""
    if not Duration.parse(value).length > 0:
        raise ValueError("a length of time above 0, such as 6h or 52w, or never")
    return f"{value.total_seconds():f}s" if isinstance(value, timedelta) else str(value)


@dataclass(frozen=True, kw_only=True)
class Settings(LogOptions):
    """The flags of `mmnl fit`. None stands for the value of `--init`, or else the method's default.

    Each value is checked at once. Conflicts depend on what is inherited, so `resolved` checks those.
    """

    method: MethodName | None = None
    rank: Annotated[int, between(1, MAX_RANK)] | None = None
    penalty: Annotated[float, between(0)] | None = field(default=None, metadata={"flag": "--lambda"})
    features: Names = ()
    item_attributes: TableInput | None = None
    type_attributes: TableInput | None = None
    attributes: Names = ()  # the columns to use of those two tables
    history: bool = False
    by_category: bool = False
    category_col: str | None = None
    purchases_only: bool = False
    plain: bool = False
    segments: Annotated[int, between(1, MAX_SEGMENTS)] | None = None
    half_life: Annotated[str | float | timedelta, _as_half_life] | None = None
    solver: Literal["lbfgs", "paper"] = "lbfgs"
    tol: Annotated[float, between(0)] | None = None
    max_iter: PositiveCount | None = None
    freeze_items: bool = False
    memory_limit: Annotated[float, between(1)] | None = None  # bytes
    scratch: str | os.PathLike[str] | None = None
    scheduler: str | None = None
    threads: Threads | None = None
    seed: Count = 0

    @property
    def method_traits(self) -> Method:
        """The method to fit with."""
        return METHODS[self.method or "auto"]

    @property
    def attribute_kinds(self) -> list[str]:
        """Which tables of attributes were given: "item", "type", both or neither."""
        tables = {"item": self.item_attributes, "type": self.type_attributes}
        return [kind for kind, table in tables.items() if table is not None]

    @property
    def may_nest(self) -> bool:
        """Whether the fit may go beyond a plain logit."""
        return self.method_traits.name == "auto" and not (self.plain or self.freeze_items)

    def half_life_in(self, summary: LogSummary) -> float | None:
        """Return `--half-life` in the units of the log's times. Raises UsageError if it does not fit them."""
        if self.half_life is None:
            return None
        length, in_seconds = Duration.parse(self.half_life)
        if length == math.inf or (summary.timed and in_seconds == summary.dated):
            return length
        if not summary.timed:
            fix = "no times. Name their column in --time-col, or give --half-life never"
        elif summary.dated:
            fix = f"dates. Add a unit, as in {length:g}d or {length:g}w"
        elif summary.period_days and summary.period_days > 0:
            return length / DAY / summary.period_days
        else:
            fix = "plain numbers for times. Give a plain number, in their units"
        raise UsageError(f"--half-life is {self.half_life}, but {summary.name} has {fix}.")

    def tol_or(self, default: float) -> float:
        """Return `--tol`, which may be 0, or the default if it was not given."""
        return default if self.tol is None else self.tol

    def resolved(self, init: Model | None) -> Self:
        """Fill in what `init` passes on, and raise UsageError if the result has a conflict."""
        settings = self._inheriting(init) if init else self
        if conflict := settings._conflict() or settings._conflict_with(init):
            raise UsageError(conflict)
        return replace(settings, seed=self.seed or 0)  # NumPy would take None for a different seed each time

    def _inheriting(self, init: Model) -> Self:
        """Inherit the settings that define the model, but not those of a run, such as when to stop."""
        given = _given_to(init)
        settings = replace(
            self,
            features=self.features or _feature_names(init),
            history=self.history or init.history is not None,
            by_category=self.by_category or init.by_category,
            weights=self.weights or given.get("weights"),
            segments=self.segments or given.get("segments"),
            half_life=self.half_life or given.get("half_life"),
            plain=self.plain or given.get("plain", False),
        )
        method = METHODS.get(init.info["method"])
        if method is None or not method.warm_starts or self.method not in (None, method.name):
            return settings
        if self.freeze_items:
            return replace(settings, method=method.name)
        penalty = given.get("penalty") if self.penalty is None else self.penalty
        return replace(settings, method=method.name, rank=self.rank or given.get("rank"), penalty=penalty)

    def _conflict(self) -> str | None:
        method = self.method_traits
        if self.rank and not method.first_rank:
            return f"--method {method.name} has no rank to set. Drop --rank."
        if self.penalty is not None and method.name == "auto":
            return "--method auto finds its own shrinkage. Drop --lambda, or add --method nuclear."
        if (self.segments or 1) > 1 and (self.plain or method.name != "auto"):
            return "--segments is for --method auto, without --plain. Drop one of them."
        if self.solver == "paper" and method.name != "nuclear":
            return "--solver paper solves the paper's problem only. Add --method nuclear."
        if self.solver == "paper" and (self.features or self.freeze_items):
            return "--solver paper has no features and no frozen items. Use --solver lbfgs."
        if method.name == "mle" and self.features:
            return (
                "--method mle shares nothing between types, so it has no population coefficient for a "
                "--feature. Use --method auto."
            )
        for kind in self.attribute_kinds:
            if kind not in method.attributes:
                return f"--method {method.name} cannot learn from --{kind}-attributes. Use --method auto."
        for flag, is_given in ("--history", self.history), ("--by-category", self.by_category):
            if is_given and not method.fits_shops:
                return f"--method {method.name} cannot fit {flag}. Use --method auto or pooled."
            if is_given and self.freeze_items:
                return f"--freeze-items cannot refit a model with {flag}. Use --init without it."
        if self.by_category and self.penalty is not None:
            return "With --by-category, the priors are learned from the log. Drop --lambda."
        if self.attribute_kinds and self.penalty is not None:
            return "With attributes, the priors are learned from the log. Drop --lambda."
        if len(set(self.features)) < len(self.features):
            return "The same --feature is given twice."
        if self.category_col and not self.by_category:
            return "--category-col is for a fit by category. Add --by-category."
        return None

    def _conflict_with(self, init: Model | None) -> str | None:
        if init is None:
            needs_one = "--freeze-items needs the model whose items to keep. Add --init MODEL."
            return needs_one if self.freeze_items else None
        if not self.method_traits.warm_starts:
            return f"--method {self.method} takes no warm start. Drop --init."
        if init.history and self.by_category and not init.by_category:
            return (
                "The history of the --init model has no categories, so --by-category cannot continue it. "
                "Fit the whole log without --init."
            )
        if not self.freeze_items:
            return None
        freezing = [name for name, method in METHODS.items() if method.freezes]
        if init.info["method"] not in freezing:
            return f"--freeze-items needs an --init model fitted with --method {' or '.join(freezing)}."
        if self.rank or self.penalty is not None or self.method != init.info["method"]:
            return "--freeze-items fits as the --init model was. Drop --method, --rank and --lambda."
        if self.features != _feature_names(init):
            return "--freeze-items keeps the features of the --init model. Drop --feature."
        return None

    def to_pass_on(self) -> GivenSettings:
        """Return the values that a model records for `--init` to inherit, unlike defaults."""
        given: GivenSettings = {}
        if self.rank is not None:
            given["rank"] = self.rank
        if self.penalty is not None:
            given["penalty"] = self.penalty
        if self.weights is not None:
            given["weights"] = self.weights
        if self.segments:
            given["segments"] = self.segments
        if self.half_life is not None:
            given["half_life"] = str(self.half_life)
        if self.plain:
            given["plain"] = True
        return given


def _feature_names(model: Model) -> tuple[str, ...]:
    return tuple(column.name for column in feature_columns(model))


def _given_to(model: Model) -> GivenSettings:
    """Return what the user set for a model. Release 1.0.0 recorded only λ, but a typed one has few digits."""
    state = model.info.get("state", {})
    if "given" in state:
        return state["given"]
    penalty = model.info["settings"].get("lambda")
    if model.info["method"] != "auto" and penalty is not None and penalty == float(f"{penalty:.9g}"):
        return {"penalty": penalty}
    return {}
