"""A model's report card: on a log, beside an older model, and against a known truth."""

import logging
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.decisions.inputs.revenues import read_catalogue
from mmnl_cli.decisions.rules import NO_RULES, Rules
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.evaluation.forecast import BATCH_OFFERS, forecaster_of
from mmnl_cli.evaluation.recovery import utility_errors
from mmnl_cli.evaluation.report_types import Evaluation
from mmnl_cli.evaluation.scoring.log_scores import LogScores
from mmnl_cli.evaluation.shop_log import options_for
from mmnl_cli.logs.log_columns import ReaderOptions
from mmnl_cli.logs.log_reader import LogReader, read_screened
from mmnl_cli.logs.screening import LogEvidence, Omissions
from mmnl_cli.messages import counted
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.no_purchase import allows_no_purchase, no_purchase_utilities
from mmnl_cli.tables.sources import TableInput, as_list

if TYPE_CHECKING:
    from mmnl_cli.model.attributes.table import IdKind

logger = logging.getLogger(__name__)

_DEFAULT_OPTIONS = ReaderOptions()
_MISSED = 5.0  # visits without a purchase that were expected, above which finding none is no accident


def evaluate(
    model: Model,
    logs: TableInput | Sequence[TableInput] = (),
    *,
    against: Model | None = None,
    truth: Model | None = None,
    revenues: TableInput | None = None,
    rules: Rules = NO_RULES,
    no_purchase_rate: float | None = None,
    purchases_only: bool = False,
    top_k: int = 3,
    described: Collection["IdKind"] = (),
    options: ReaderOptions = _DEFAULT_OPTIONS,
) -> Evaluation:
    """The figures that docs/evaluating.md lists, as a JSON object.

    `logs` give the scores, and with `against` a paired comparison. `truth` gives the error in utilities, and
    with `revenues` the share of the true optimum that the model's assortments earn within the `rules`.
    `described` are the kinds of id that a table of new ones was given for, so that one unseen is a surprise.
    """
    logs = as_list(logs)
    if not logs and against is not None:
        raise UsageError("--against compares two models on a log. Name a held-out LOG (see mmnl split).")
    if not logs and truth is None:
        raise UsageError("Nothing to evaluate on. Name a held-out LOG (see mmnl split), or give --truth.")
    if revenues is not None and truth is None:
        raise UsageError(
            "--revenues needs --truth, to tell what assortments truly earn. Else see mmnl recommend."
        )
    if revenues is None and rules != NO_RULES:
        raise UsageError(
            "--max-size and --min-size limit the assortments of --truth with --revenues. Give those."
        )
    if purchases_only and no_purchase_rate is not None and revenues is None:
        raise UsageError("--purchases-only leaves --no-purchase-rate nothing to do. Drop one of the two.")
    if truth is not None and (model.categories or not truth.is_plain):
        raise UsageError(
            "--truth compares utilities over one set of items, which a model with categories does not have, "
            "nor a truth with history. Compare the two on a held-out LOG instead, with --against."
        )

    figures = Evaluation()
    if logs:
        models = [model] if against is None else [model, against]
        figures |= _score(models, logs, options, no_purchase_rate, purchases_only, top_k, described)
    if truth is not None:
        model = model.flattened()
        figures |= utility_errors(model, truth)
    if truth is not None and revenues is not None:
        from mmnl_cli.evaluation.true_revenue import revenue_share  # only this needs the optimiser

        side_options = options.for_side_tables()
        catalogue = read_catalogue(truth, revenues, None, side_options, feature_columns(model))
        believed_rate, true_rate = _rate_for_each([model, truth], no_purchase_rate)
        figures |= revenue_share(model, truth, catalogue, rules, believed_rate, true_rate)
    return figures


def _score(
    models: list[Model],
    logs: list[TableInput],
    options: ReaderOptions,
    no_purchase_rate: float | None,
    purchases_only: bool,
    top_k: int,
    described: Collection["IdKind"],
) -> Evaluation:
    """Score the first of the models, and compare it with the second, if there is one."""
    features = list(dict.fromkeys(column for model in models for column in feature_columns(model)))
    no_purchase = _comparable_no_purchase_utilities(models, no_purchase_rate, purchases_only)

    def read(omissions: Omissions) -> tuple[LogScores, LogEvidence]:
        reader = LogReader(
            logs,
            options_for(models, options),
            features=features,
            batch_offers=BATCH_OFFERS,
            omissions=omissions,
        )
        forecaster = forecaster_of(models[0], no_purchase[0], features)
        against = forecaster_of(models[1], no_purchase[1], features) if len(models) > 1 else None
        scores = LogScores(reader, forecaster, top_k, against)
        for log in reader:
            scores.add(log)
        return scores, reader.review

    screened = read_screened(read, logs, options)
    scores = screened.result
    name = scores.reader.name
    if not scores.observations:
        raise DataError(
            f"{name} has no purchase to score. For a model fitted on purchases only, give "
            "--no-purchase-rate; otherwise check the column of choices."
        )
    if scores.unscored and not purchases_only:
        logger.warning(
            "%s has %s without a purchase, which a model fitted on purchases only cannot score. They are "
            "left out. Give --no-purchase-rate to score them, or --purchases-only to agree.",
            name,
            counted(scores.unscored, "observation"),
        )
    expected_no_purchases = scores.expected_no_purchases * screened.scale
    if not scores.no_purchases and expected_no_purchases > _MISSED:
        logger.warning(
            "%s has no observation without a purchase, where the model expects about %s. If it records "
            "purchases only, give --purchases-only.",
            name,
            f"{expected_no_purchases:,.0f}",
        )
    scores.seen_rows.warn(name)
    scores.forecaster.report_unseen(warn_of=described)
    return scores.figures(screened.weights)


def _rate_for_each(models: list[Model], no_purchase_rate: float | None) -> list[float | None]:
    """Give the rate to those models that need one. If none does, the first gets it, and warns of that."""
    rates = [None if model.no_purchase else no_purchase_rate for model in models]
    if all(model.no_purchase for model in models):
        rates[0] = no_purchase_rate
    return rates


def _comparable_no_purchase_utilities(
    models: list[Model], no_purchase_rate: float | None, purchases_only: bool
) -> list[Floats]:
    """Each model's utilities of no purchase, such that it is an option in all of them or in none."""
    rates = _rate_for_each(models, no_purchase_rate)
    utilities = [no_purchase_utilities(model, rate) for model, rate in zip(models, rates, strict=True)]
    allowed = [allows_no_purchase(of_model) for of_model in utilities]
    if not purchases_only and any(allowed) and not all(allowed):
        logger.warning(
            "Only one of the two models knows of visits without a purchase, so both are scored on purchases."
        )
        purchases_only = True
    if purchases_only:
        return [np.full_like(of_model, -np.inf) for of_model in utilities]
    return utilities
