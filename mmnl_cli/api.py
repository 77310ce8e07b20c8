"""The Python API: the main commands as functions, with their flags as keywords."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from mmnl_cli.assortment import recommend as recommending
from mmnl_cli.assortment.rules import Rules
from mmnl_cli.evaluation import evaluate as evaluating
from mmnl_cli.evaluation import predict as predicting
from mmnl_cli.fitting import fit as fitting
from mmnl_cli.fitting.settings import Request
from mmnl_cli.logs.options import LogOptions, Suspect, WeightKind
from mmnl_cli.model import Model
from mmnl_cli.tables.sources import Source, as_list

__all__ = ["Model", "evaluate", "fit", "predict", "recommend"]


def fit(
    log: Source | Sequence[Source],
    *,
    method: str | None = None,
    rank: int | None = None,
    penalty: float | None = None,
    features: Sequence[str] = (),
    weights: WeightKind | None = None,
    keep: Sequence[Suspect] = (),
    purchases_only: bool = False,
    solver: str = "lbfgs",
    tol: float | None = None,
    max_iter: int | None = None,
    init: Model | None = None,
    freeze_items: bool = False,
    memory_limit: float | None = None,
    scheduler: str | None = None,
    threads: int | None = None,
    seed: int = 0,
) -> Model:
    """Fit a model to a log, as `mmnl fit` does. `penalty` is --lambda, and `memory_limit` is in bytes."""
    request = Request.of(
        init,
        method=method,
        rank=rank,
        penalty=penalty,
        features=_names(features),
        purchases_only=purchases_only,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
        freeze_items=freeze_items,
        memory_limit=memory_limit,
        scheduler=scheduler,
        threads=threads,
        seed=seed,
    )
    return fitting.fit(as_list(log), LogOptions(weights=weights, keep=keep), request)


def evaluate(
    model: Model,
    log: Source | Sequence[Source] = (),
    *,
    against: Model | None = None,
    truth: Model | None = None,
    weights: WeightKind | None = None,
    keep: Sequence[Suspect] = (),
) -> dict[str, Any]:
    """The object that `mmnl evaluate --format json` prints."""
    return evaluating.evaluate(
        model, log, against=against, truth=truth, options=LogOptions(weights=weights, keep=keep)
    )


def recommend(
    model: Model,
    revenues: Source | None = None,
    *,
    max_size: int | None = None,
    min_size: int = 0,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
    caps: Mapping[str, int] | None = None,
    types: Sequence[str] | None = None,
    stock: Source | None = None,
    groups: Source | None = None,
    no_purchase_rate: float | None = None,
    nested: bool = False,
) -> pl.DataFrame:
    """The table that `mmnl recommend` writes."""
    batches = recommending.recommend(
        model,
        revenues,
        Rules(min_size, max_size, _names(include), _names(exclude), caps or {}),
        no_purchase_rate=no_purchase_rate,
        types=None if types is None else _names(types),
        stock=stock,
        groups=groups,
        nested=nested,
    )
    return pl.concat(batches)


def predict(
    model: Model,
    log: Source | Sequence[Source],
    revenues: Source | None = None,
    *,
    no_purchase_rate: float | None = None,
) -> pl.DataFrame:
    """The table that `mmnl predict` writes."""
    return pl.concat(predicting.predict(model, log, revenues, no_purchase_rate=no_purchase_rate))


def _names(names: Sequence[str]) -> tuple[str, ...]:
    """Ids are text, and one string is one name rather than a sequence of letters."""
    return (names,) if isinstance(names, str) else tuple(map(str, names))
