"""A model's report card: on a log, beside an older model, and against a known truth."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.assortment.catalogue import Catalogue
from mmnl_cli.assortment.market import Market
from mmnl_cli.assortment.rules import Rules
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.evaluation import scores
from mmnl_cli.evaluation.comparison import Comparison
from mmnl_cli.evaluation.forecast import Forecast, Forecaster
from mmnl_cli.evaluation.recovery import recovery, revenue_share
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog
from mmnl_cli.logs.omissions import Omissions
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.logs.reading import LogReader
from mmnl_cli.logs.review.review import Review
from mmnl_cli.logs.screening import read_screened
from mmnl_cli.model import Model
from mmnl_cli.model.no_purchase import no_purchase_utilities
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
        figures |= _score(models, logs, options, no_purchase_rate, purchases_only, top_k)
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


def _utilities_of_no_purchase(models: list[Model], rate: float | None, purchases_only: bool) -> list[Floats]:
    outsides = [no_purchase_utilities(*pair) for pair in zip(models, _rates(models, rate), strict=True)]
    if not purchases_only and len({np.isfinite(outside[-1]) for outside in outsides}) > 1:
        logger.warning(
            "Only one of the two models knows of visits without a purchase, so both are scored on purchases."
        )
        purchases_only = True
    return [np.full_like(outside, -np.inf) for outside in outsides] if purchases_only else outsides


class _Scoring:
    """Running scores of a model, and its comparison with an older one if there is one."""

    def __init__(self, reader: LogReader, forecasters: list[Forecaster], top_k: int) -> None:
        self.reader = reader
        self.forecasters = forecasters
        self.totals = scores.Totals()
        self.ranking = scores.Ranking(top_k)
        self.calibration = scores.Calibration()
        self.comparison = Comparison(*forecasters) if len(forecasters) > 1 else None
        self.uniform_loss = 0.0
        self.no_purchases = 0.0
        self.expected_no_purchases = 0.0

    def add(self, log: ChoiceLog) -> None:
        """Score the reader's latest batch."""
        for each in self.forecasters:
            each.follow(self.reader.type_ids, self.reader.item_ids)
        forecaster = self.forecasters[0]
        scored = (log.choices != NO_PURCHASE) | forecaster.knows_no_purchase
        weights = log.weights * scored
        chosen = scores.chosen_offers(log)

        def losses(forecast: Forecast) -> Floats:
            return np.where(scored, -forecast.of_choices(log, chosen), 0)

        forecast = forecaster.forecast(log)
        of_choices = forecast.of_choices(log, chosen)
        self.ranking.add(log, weights, forecast, of_choices)
        self.calibration.add(log, weights, forecast, of_choices)
        loss = losses(forecast)
        pooled_loss = losses(forecaster.forecast(log, pooled=True))
        self.totals.add(
            log.types, observations=weights, log_loss=weights * loss, log_loss_pooled=weights * pooled_loss
        )
        if self.comparison:
            self.comparison.add(log, weights, loss - losses(self.forecasters[1].forecast(log)))
        self.uniform_loss += weights @ np.log(log.sizes + forecaster.knows_no_purchase)
        self.no_purchases += log.weights[log.choices == NO_PURCHASE].sum()
        self.expected_no_purchases += weights @ np.exp(forecast.no_purchase)


def _score(
    models: list[Model],
    logs: list[Source],
    options: LogOptions,
    rate: float | None,
    purchases_only: bool,
    top_k: int,
) -> dict[str, Any]:
    """Score the first of the models, and compare it with the second, if there is one."""
    features = list(dict.fromkeys(name for model in models for name in model.features.ids))
    outsides = _utilities_of_no_purchase(models, rate, purchases_only)

    def read(omissions: Omissions) -> tuple[_Scoring, Review]:
        reader = LogReader(logs, options, features=features, batch_offers=_BATCH_OFFERS, omissions=omissions)
        forecasters = [Forecaster(*pair, features) for pair in zip(models, outsides, strict=True)]
        scoring = _Scoring(reader, forecasters, top_k)
        for log in reader:
            scoring.add(log)
        return scoring, reader.review

    screened = read_screened(read, logs, options)
    scoring = screened.result
    forecaster, totals, name = scoring.forecasters[0], scoring.totals, scoring.reader.name
    count = float(totals["observations"].sum())
    if not count:
        raise DataError(
            f"{name} has no purchase to score. For a model fitted on purchases only, give "
            "--no-purchase-rate; otherwise check the column of choices."
        )
    unscored = 0.0 if forecaster.knows_no_purchase else scoring.no_purchases
    missed = 0.0 if scoring.no_purchases else scoring.expected_no_purchases * screened.scale
    _report_mismatch(name, 0.0 if purchases_only else unscored, missed)
    forecaster.report_unseen(logging.INFO)
    log_loss = float(totals["log_loss"].sum() / count)
    figures = {
        "observations": scores.whole(count),
        "log_likelihood": -float(totals["log_loss"].sum()),
        "log_loss": log_loss,
        "log_loss_pooled": float(totals["log_loss_pooled"].sum() / count),
        "log_loss_uniform": float(scoring.uniform_loss / count),
        **scoring.ranking.figures(count),
        "unseen_types": len(forecaster.types.unseen),
        "unseen_items": len(forecaster.items.unseen),
        "unscored_no_purchase": scores.whole(unscored),
        **scoring.calibration.figures(),
        "by_history": scores.by_history(totals, forecaster.history),
    }
    if scoring.comparison:
        figures["against"] = scoring.comparison.figures(log_loss, scoring.reader.type_ids, screened.weights)
    return figures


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
