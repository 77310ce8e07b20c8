"""What a fit is asked to do, and the ways in which that can make no sense."""

import math
from dataclasses import dataclass

from mmnl_cli.errors import UsageError
from mmnl_cli.fitting.methods import METHODS
from mmnl_cli.model.attributes.table import AttributeTable

SOLVERS = ("lbfgs", "paper")
MAX_RANK = 1000

_LEAST_VALUES = {"rank": 1, "penalty": 0, "tol": 0, "max_iter": 1, "seed": 0, "threads": 1, "memory_limit": 1}


@dataclass(frozen=True)
class Settings:
    """The flags of `mmnl fit`. None stands for the method's own default. Conflicts raise UsageError."""

    method: str = "auto"
    rank: int | None = None
    penalty: float | None = None  # λ
    solver: str = "lbfgs"
    tol: float | None = None
    max_iter: int | None = None
    features: tuple[str, ...] = ()
    attributes: tuple[AttributeTable, ...] = ()  # of items, of types, or of both in that order
    history: bool = False
    by_category: bool = False
    purchases_only: bool = False
    freeze_items: bool = False
    seed: int = 0
    threads: int | None = None
    memory_limit: float | None = None  # bytes
    scratch: str | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        for name, least in _LEAST_VALUES.items():
            value = getattr(self, name)
            if value is not None and not least <= value < math.inf:
                raise UsageError(f"{name} must be a finite number of at least {least}, not {value}.")
        if fault := self._fault():
            raise UsageError(fault)

    def _fault(self) -> str | None:
        if self.method not in METHODS:
            return f"--method must be one of {', '.join(METHODS)}."
        if self.solver not in SOLVERS:
            return f"--solver must be one of {', '.join(SOLVERS)}."
        if self.rank and self.rank > MAX_RANK:
            return f"--rank can be {MAX_RANK} at most."
        if self.rank and not METHODS[self.method].first_rank:
            return f"--method {self.method} has no rank to set. Drop --rank."
        if self.penalty is not None and self.method == "auto":
            return "--method auto finds its own shrinkage. Drop --lambda, or add --method nuclear."
        if self.solver == "paper" and self.method != "nuclear":
            return "--solver paper solves the paper's problem only. Add --method nuclear."
        if self.solver == "paper" and (self.features or self.freeze_items):
            return "--solver paper has no features and no frozen items. Use --solver lbfgs."
        if self.method == "mle" and self.features:
            return (
                "--method mle shares nothing between types, so it has no population coefficient for a "
                "--feature. Use --method auto."
            )
        for table in self.attributes:
            if table.kind not in METHODS[self.method].attributes:
                return (
                    f"--method {self.method} cannot learn from --{table.kind}-attributes. Use --method auto."
                )
        for flag, is_given in ("--history", self.history), ("--by-category", self.by_category):
            if is_given and not METHODS[self.method].fits_shops:
                return f"--method {self.method} cannot fit {flag}. Use --method auto or pooled."
            if is_given and self.freeze_items:
                return f"--freeze-items cannot refit a model with {flag}. Use --init without it."
        if self.by_category and self.penalty is not None:
            return "With --by-category, the priors are learned from the log. Drop --lambda."
        if self.attributes and self.penalty is not None:
            return "With attributes, the priors are learned from the log. Drop --lambda."
        if len(set(self.features)) < len(self.features):
            return "The same --feature is given twice."
        return None
