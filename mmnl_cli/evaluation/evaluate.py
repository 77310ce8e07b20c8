"""A model's report card: on a log, beside an older model, and against a known truth."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from mmnl_cli.assortment.catalogue import Catalogue
from mmnl_cli.assortment.logit import outside_utilities
from mmnl_cli.assortment.market import Market
from mmnl_cli.assortment.rules import Rules
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.evaluation import scores
from mmnl_cli.evaluation.forecast import Forecaster
from mmnl_cli.evaluation.recovery import recovery, revenue_share
from mmnl_cli.logs.choice_log import NO_PURCHASE
from mmnl_cli.logs.reading import LogOptions, LogReader
from mmnl_cli.model import Model
from mmnl_cli.tables.sources import Source, as_list
from mmnl_cli.wording import counted

logger = logging.getLogger(__name__)

_NO_RULES, _USUAL = Rules(), LogOptions()
_BATCH_OFFERS = 500_000
_MISSED = 5.0  # visits without a purchase that were expected, above which finding none is no accident


def evaluate(
    model: Model,
    logs: Source | Sequence[Source] = (),
    *,
    against: Model | None = None,
    truth: Model | None = None,
    revenues: Source | None = None,
    rules: Rules = _NO_RULES,
    no_purchase_rate: float | None = None,
    purchases_only: bool = False,
    top_k: int = 3,
    options: LogOptions = _USUAL,
) -> dict[str, Any]:
    """The figures that docs/evaluating.md lists, as a JSON object.

    `logs` give the scores, and with `against` a paired comparison. `truth` gives the error in utilities, and
    with `revenues` the share of the true optimum that the model's assortments earn within the `rules`.
    """
    logs = as_list(logs)
    if not logs and (truth is None or against is not None):
        wanted = "Nothing to evaluate on" if against is None else "--against compares two models on a log"
        raise UsageError(
            f"{wanted}. Name a held-out LOG (see mmnl split){', or give --truth' * (against is None)}."
        )
    if revenues is not None and truth is None:
        raise UsageError(
            "--revenues needs --truth, to tell what assortments truly earn. Else see mmnl recommend."
        )
    if revenues is None and rules != _NO_RULES:
        raise UsageError(
            "--max-size and --min-size limit the assortments of --truth with --revenues. Give those."
        )
    if purchases_only and no_purchase_rate is not None and revenues is None:
        raise UsageError("--purchases-only leaves --no-purchase-rate nothing to do. Drop one of the two.")

    figures: dict[str, Any] = {}
    if logs:
        models = [model] if against is None else [model, against]
        features = list(dict.fromkeys(name for each in models for name in each.features.ids))
        reader = LogReader(logs, options, features=features, batch_offers=_BATCH_OFFERS)
        figures |= _score(
            reader, _forecasters(models, features, no_purchase_rate, purchases_only), top_k, purchases_only
        )
    if truth is not None:
        figures |= recovery(model, truth)
    if truth is not None and revenues is not None:
        catalogue = Catalogue.read(truth, revenues, None, options.table, list(model.features.ids))
        rates = _rates([model, truth], no_purchase_rate)
        markets = (
            Market.of(each, catalogue, rules, rate) for each, rate in zip((model, truth), rates, strict=True)
        )
        figures |= revenue_share(*markets)
    return figures


def _rates(models: list[Model], rate: float | None) -> list[float | None]:
    """The rate for those models that need one. If none does, the first gets it, and says so."""
    unneeded = all(model.no_purchase for model in models)
    return [rate if not model.no_purchase or (unneeded and not k) else None for k, model in enumerate(models)]


def _forecasters(
    models: list[Model], features: list[str], rate: float | None, purchases_only: bool
) -> list[Forecaster]:
    outsides = [outside_utilities(*pair) for pair in zip(models, _rates(models, rate), strict=True)]
    if not purchases_only and len({np.isfinite(outside[-1]) for outside in outsides}) > 1:
        logger.warning(
            "Only one of the two models knows of visits without a purchase, so both are scored on purchases."
        )
        purchases_only = True
    return [
        Forecaster(model, np.full_like(outside, -np.inf) if purchases_only else outside, features)
        for model, outside in zip(models, outsides, strict=True)
    ]


def _score(
    reader: LogReader, forecasters: list[Forecaster], top_k: int, purchases_only: bool
) -> dict[str, Any]:
    """Score the first of the models, and compare it with the second, if there is one."""
    forecaster, *older = forecasters
    totals, ranking, calibration = scores.Totals(), scores.Ranking(top_k), scores.Calibration()
    uniform = left_empty = expected_empty = 0.0
    for log in reader:
        for each in forecasters:
            each.follow(reader.type_ids, reader.item_ids)
        scored = (log.choices != NO_PURCHASE) | forecaster.knows_no_purchase
        weights, chosen, forecast = log.weights * scored, scores.chosen_offers(log), forecaster.forecast(log)
        of_choices = forecast.of_choices(log, chosen)
        ranking.add(log, weights, forecast, of_choices)
        calibration.add(log, weights, forecast, of_choices)

        others = [forecaster.forecast(log, pooled=True), *(old.forecast(log) for old in older)]
        loss, pooled, *old_losses = (
            np.where(scored, -f.of_choices(log, chosen), 0) for f in (forecast, *others)
        )
        totals.add(log.types, observations=weights, log_loss=weights * loss, log_loss_pooled=weights * pooled)
        for old in old_losses:
            totals.add(
                log.types, difference=weights * (loss - old), squared_difference=weights * (loss - old) ** 2
            )
        uniform += weights @ np.log(log.sizes + forecaster.knows_no_purchase)
        left_empty += log.weights[log.choices == NO_PURCHASE].sum()
        expected_empty += weights @ np.exp(forecast.no_purchase)

    if not (count := float(totals["observations"].sum())):
        raise DataError(
            f"{reader.name} has no purchase to score. For a model fitted on purchases only, give "
            "--no-purchase-rate; otherwise check the column of choices."
        )
    unscored = 0.0 if forecaster.knows_no_purchase else left_empty
    _report_mismatch(reader.name, 0.0 if purchases_only else unscored, 0.0 if left_empty else expected_empty)
    forecaster.report_unseen(logging.INFO)
    known = forecaster.model.types
    history = np.append(known.details.get("observations", np.full(len(known), np.nan)), 0)[
        forecaster.types.rows
    ]
    return {
        "observations": scores.whole(count),
        "log_likelihood": -float(totals["log_loss"].sum()),
        "log_loss": float(totals["log_loss"].sum() / count),
        "log_loss_pooled": float(totals["log_loss_pooled"].sum() / count),
        "log_loss_uniform": float(uniform / count),
        **ranking.figures(count),
        "unseen_types": len(forecaster.types.unseen),
        "unseen_items": len(forecaster.items.unseen),
        "unscored_no_purchase": scores.whole(unscored),
        **calibration.figures(),
        "by_history": scores.by_history(totals, history),
        **({"against": scores.paired_comparison(totals)} if older else {}),
    }


def _report_mismatch(name: str, unscored: float, missed: float) -> None:
    """Say if only one of the log and the model has visits without a purchase."""
    if unscored:
        logger.warning(
            "%s has %s without a purchase, which a model fitted on purchases only cannot score. They are "
            "left out. Give --no-purchase-rate to score them, or --purchases-only to agree.",
            *(name, counted(unscored, "observation")),
        )
    if missed > _MISSED:
        logger.warning(
            "%s has no observation without a purchase, where the model expects about %s. If it records "
            "purchases only, give --purchases-only.",
            *(name, f"{missed:,.0f}"),
        )
