"""What a fit was asked to do."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import polars as pl

from mmnl_cli.compiled.threads import available_threads
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.fitting import warm_start
from mmnl_cli.fitting.likelihood.counts import Tally
from mmnl_cli.fitting.likelihood.folds import Folds, RandomFolds, folds_for
from mmnl_cli.fitting.likelihood.summary import Census
from mmnl_cli.logs.omissions import Omissions
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.logs.review.review import Review
from mmnl_cli.logs.screening import Screened, read_screened
from mmnl_cli.model import Model
from mmnl_cli.tables.sources import Source

logger = logging.getLogger(__name__)

Result = TypeVar("Result")

METHODS = ("auto", "nuclear", "pooled", "mle")
SOLVERS = ("lbfgs", "paper")

MAX_RANK = 1000
MLE_ITEMS, MLE_UTILITIES = 1000, 500_000
NUCLEAR_RANK = 16
AUTO_FIRST_RANK = 7  # with the intercept, one vector


@dataclass(frozen=True)
class Settings:
    """The flags of `mmnl fit`. None stands for the method's own default."""

    method: str = "auto"
    rank: int | None = None
    penalty: float | None = None  # λ
    solver: str = "lbfgs"
    tol: float | None = None
    max_iter: int | None = None
    features: tuple[str, ...] = ()
    purchases_only: bool = False
    freeze_items: bool = False
    seed: int = 0
    threads: int | None = None
    memory_limit: float | None = None  # bytes
    scratch: str | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        method = f"--method {self.method}"
        bounds = {
            "rank": 1,
            "penalty": 0,
            "tol": 0,
            "max_iter": 1,
            "seed": 0,
            "threads": 1,
            "memory_limit": 1,
        }
        for name, least in bounds.items():
            if (value := getattr(self, name)) is not None and not least <= value < math.inf:
                raise UsageError(f"{name} must be a finite number of at least {least}, not {value}.")
        faults = {
            f"--method must be one of {', '.join(METHODS)}.": self.method not in METHODS,
            f"--solver must be one of {', '.join(SOLVERS)}.": self.solver not in SOLVERS,
            f"--rank can be {MAX_RANK} at most.": (self.rank or 0) > MAX_RANK,
            f"{method} has no rank to set. Drop --rank.": self.rank and self.method in ("pooled", "mle"),
            "--method auto finds its own shrinkage. Drop --lambda, or add --method nuclear.": (
                self.penalty is not None and self.method == "auto"
            ),
            "--solver paper solves the paper's problem only. Add --method nuclear.": (
                self.solver == "paper" and self.method != "nuclear"
            ),
            "--solver paper has no features and no frozen items. Use --solver lbfgs.": (
                self.solver == "paper" and (self.features or self.freeze_items)
            ),
            "--method mle shares nothing between types, so it has no population coefficient for a --feature. "
            "Use --method auto.": self.method == "mle" and self.features,
            "The same --feature is given twice.": len(set(self.features)) < len(self.features),
        }
        for message, at_fault in faults.items():
            if at_fault:
                raise UsageError(message)


@dataclass(frozen=True)
class Request:
    """Settings, with the model to start from and where to report."""

    settings: Settings = field(default_factory=Settings)
    init: Model | None = None
    report: Callable[[str], None] = lambda _: None

    @classmethod
    def of(
        cls, init: Model | None, report: Callable[[str], None] = lambda _: None, **flags: Any
    ) -> "Request":
        """A request with the given settings. A warm start inherits those that are left unsaid."""
        given = {name: value for name, value in flags.items() if value is not None and value != ()}
        inherited = warm_start.inherited_settings(init, given) if init else {}
        return cls(Settings(**inherited | given), init, report)

    def __post_init__(self) -> None:
        settings, init = self.settings, self.init
        if init and settings.method == "mle":
            raise UsageError("--method mle takes no warm start. Drop --init.")
        if not settings.freeze_items:
            return
        if init is None:
            raise UsageError("--freeze-items needs the model whose items to keep. Add --init MODEL.")
        if init.info["method"] not in ("auto", "nuclear"):
            raise UsageError("--freeze-items needs an --init model fitted with --method auto or nuclear.")
        if settings.rank or settings.penalty is not None or settings.method != init.info["method"]:
            raise UsageError(
                "--freeze-items fits as the --init model was. Drop --method, --rank and --lambda."
            )
        if list(settings.features) != init.features.ids.to_list():
            raise UsageError("--freeze-items keeps the features of the --init model. Drop --feature.")

    @property
    def threads(self) -> int:
        return self.settings.threads or available_threads()

    def strength(self, census: Census) -> float | None:
        """The strength of shrinkage that an earlier `auto` fit chose, if this one can take it over."""
        if self.init is None or not 0 < self.init.rank <= (self.settings.rank or MAX_RANK):
            return None
        return warm_start.inherited_strength(self.init, census)

    @property
    def first_rank(self) -> int:
        """The rank that the fit starts with, unless the log is too small for it."""
        default = {"auto": AUTO_FIRST_RANK, "nuclear": NUCLEAR_RANK}.get(self.settings.method, 0)
        return self.settings.rank or (self.init.rank if self.init and default else 0) or default

    def check_size(self, name: str, types: int, items: int) -> None:
        """Refuse, as soon as the ids read so far show it, a log that is too large for the method."""
        if self.settings.method == "mle" and (items > MLE_ITEMS or types * items > MLE_UTILITIES):
            raise DataError(
                f"{name} has at least {types:,} types and {items:,} items. --method mle fits a utility for "
                f"every pair, and takes {MLE_ITEMS:,} items and {MLE_UTILITIES:,} pairs at most. "
                "Use --method auto."
            )

    def read(
        self,
        read: Callable[[Omissions], tuple[Result, Review]],
        sources: Sequence[Source],
        options: LogOptions,
    ) -> Screened[Result]:
        """`read_screened`, as a fit needs it."""
        frozen_with_blanks = self.init is not None and self.settings.freeze_items and self.init.no_purchase
        return read_screened(
            read,
            sources,
            options,
            judge_blanks=not frozen_with_blanks,
            purchases_only=self.settings.purchases_only,
        )

    def census(
        self, name: str, type_ids: pl.Series, item_ids: pl.Series, tally: Tally, screened: Screened[Any]
    ) -> Census:
        """The census of a log that has been read, once it is known to be fit for this request."""
        if not tally.rows:
            raise DataError(f"{name} has no usable row: each is bad or has weight 0. Check the export.")
        self.check_size(name, len(type_ids), len(item_ids))
        tally.rescale(screened.scale)
        if screened.review.time_fault:
            logger.warning("%s Until then, the fit does without times.", screened.review.time_fault)
        census = Census(
            name,
            type_ids,
            item_ids,
            self.settings.features,
            tally,
            no_purchase=tally.no_purchases > 0,
            weights=screened.weights,
            timed=len(tally.timeline.moments) > 0 and not screened.review.time_fault,
            dated=screened.review.dated,
        )
        if self.init:
            warm_start.check_log(
                self.init, census, frozen=self.settings.freeze_items, agreed=self.settings.purchases_only
            )
        if self.init and self.settings.freeze_items:
            return replace(census, no_purchase=warm_start.shows_no_purchase(self.init, census))
        census.check()
        return census

    def folds(self, census: Census) -> Folds:
        """Only a fit that has a strength to choose holds anything out."""
        if self.settings.method != "auto" or self.settings.freeze_items or self.strength(census) is not None:
            return RandomFolds()
        return folds_for(census, self.settings.seed)
