"""A model's report card: its figures on a log, beside an older model or against a truth, and their report."""

import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.side_tables import read_catalogue
from mmnl_cli.decisions.type_plans import true_revenues
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.evaluation.comparison import PairedTest
from mmnl_cli.evaluation.forecast import BATCH_OFFERS, Forecaster, ForecastOptions
from mmnl_cli.evaluation.recovery import utility_errors
from mmnl_cli.evaluation.reports import largest_categories, scalar_facts
from mmnl_cli.evaluation.scores import LogScores, Scores
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.log_reader import LogReader, read_screened
from mmnl_cli.logs.screening import LogEvidence, Omissions
from mmnl_cli.messages import counted
from mmnl_cli.model import Model
from mmnl_cli.model.attribute_table import IdKind
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.no_purchase import allows_no_purchase, check_no_purchase_rate, no_purchase_utilities
from mmnl_cli.options import Count, PositiveCount
from mmnl_cli.report.blocks import Block, Facts, Figure, Report, TableBlock, Text
from mmnl_cli.report.plots import GREY, INK, name_axes, new_figure
from mmnl_cli.tables.sources import TableInput

if TYPE_CHECKING:
    import matplotlib.figure
    from matplotlib.axes import Axes

logger = logging.getLogger(__name__)

_MISSED = 5.0  # visits without a purchase that were expected, above which finding none is no accident
_VERDICTS = {
    "worse": "significantly worse than",
    "better": "significantly better than",
    "undecided": "not significantly different from",
}


@dataclass(frozen=True, kw_only=True)
class EvaluationOptions(ForecastOptions):
    """How to score a log, and which assortments to try on a truth."""

    top_k: PositiveCount = 3
    purchases_only: bool = False
    revenues: TableInput | None = None
    max_size: PositiveCount | None = None
    min_size: Count = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.revenues is None and (self.min_size or self.max_size):
            raise UsageError(
                "--max-size and --min-size limit the assortments of --truth with --revenues. Give those."
            )
        if self.revenues is None and self.purchases_only and self.no_purchase_rate is not None:
            raise UsageError("--purchases-only leaves --no-purchase-rate nothing to do. Drop one of the two.")


def score_on_log(
    models: Sequence[Model],
    logs: Sequence[TableInput],
    options: EvaluationOptions,
    described: Collection[IdKind],
) -> Scores:
    """Score the first of the models on a log, and compare it with the second, if there is one.

    `described` are the kinds of id that a table of new ones was given for, so an unseen one is a surprise.
    """
    features = list(dict.fromkeys(column for model in models for column in feature_columns(model)))
    no_purchase = _comparable_no_purchase_utilities(models, options)
    reader_options = options.for_reader(models)

    def read(omissions: Omissions) -> tuple[_Scoring, LogEvidence]:
        reader = LogReader(
            logs, reader_options, features=features, batch_offers=BATCH_OFFERS, omissions=omissions
        )
        forecasters = [Forecaster(*pair, features) for pair in zip(models, no_purchase, strict=True)]
        return _Scoring(reader, forecasters, options.top_k), reader.evidence

    screened = read_screened(read, logs, reader_options)
    scoring = screened.result
    scoring.check(options.purchases_only, screened.scale)
    scoring.scores.forecaster.report_unseen(warn_of=described)
    figures = scoring.scores.figures()
    if scoring.scores.loses_to_equal_chances(screened.scale):
        logger.warning(
            "The model predicts %s worse than equal chances do: a log loss of %.4f against %.4f. Do not "
            "decide by it. Refit it on rows like these, or with --half-life if items' appeal has changed.",
            scoring.reader.name,
            figures["log_loss"],
            figures["log_loss_uniform"],
        )
    if scoring.test:
        figures["against"] = scoring.test.figures(
            figures["log_loss"], scoring.reader.type_ids, screened.weights
        )
    return figures


def check_truth(model: Model, truth: Model) -> None:
    """Raise UsageError if the model's utilities cannot be set beside the truth's."""
    if model.by_category or truth.by_category or truth.history:
        raise UsageError(
            "--truth compares utilities over one set of items, which a model with categories does not have, "
            "nor a truth with history. Compare the two on a held-out LOG instead, with --against."
        )


def score_against_truth(model: Model, truth: Model, options: EvaluationOptions) -> Scores:
    """Return the error in utilities, and with revenues the share of the true optimum that the model earns."""
    model = model.of_category("")
    figures = utility_errors(model, truth)
    if options.revenues is not None:
        side_options = options.for_side_tables()
        catalogue = read_catalogue(truth, options.revenues, None, side_options, feature_columns(model))
        rules = Rules(min_size=options.min_size, max_size=options.max_size)
        believed_rate, true_rate = _rate_for_each([model, truth], options.no_purchase_rate)
        earned, optimal = true_revenues(model, truth, catalogue, rules, believed_rate, true_rate)
        share = earned / optimal if optimal > 0 else None
        figures |= {"revenue": earned, "revenue_optimal": optimal, "revenue_share": share}
    return figures


class _Scoring:
    """One pass of one or two models over a log."""

    def __init__(self, reader: LogReader, forecasters: Sequence[Forecaster], top_k: int) -> None:
        new = forecasters[0]
        old = forecasters[1] if len(forecasters) > 1 else None
        self.reader = reader
        self.scores = LogScores(new, top_k)
        self.test = PairedTest(new, old) if old else None
        self._rows = 0
        self._rows_in_history = 0
        for log in reader:
            for forecaster in forecasters:
                forecaster.take_in(log, reader)
            weights, losses = self.scores.add(log, old)
            if self.test:
                self.test.add(log, weights, losses["log_loss"] - losses["log_loss_against"])
            self._rows += len(log)
            self._rows_in_history += _count_in_history(log, reader.evidence.dated, forecasters)

    def check(self, purchases_only: bool, scale: float) -> None:
        """Refuse a log with nothing to score, and warn of what makes the scores misleading.

        `scale` turns a sum of the log's weights into a number of visits.
        """
        name = self.reader.name
        scores = self.scores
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
        if not scores.no_purchases and scores.expected_no_purchases * scale > _MISSED:
            logger.warning(
                "%s has no observation without a purchase, where the model expects about %s. If it records "
                "purchases only, give --purchases-only.",
                name,
                f"{scores.expected_no_purchases * scale:,.0f}",
            )
        if self._rows_in_history:
            logger.warning(
                "%s has %s (of %s) from no later than the last row of the model's history. The history may "
                "hold those very purchases, or later ones, which flatters the scores. Fit on earlier rows "
                "only: mmnl split LOG --by time --train FILE --test FILE",
                name,
                counted(self._rows_in_history, "row"),
                f"{self._rows:,}",
            )


def _count_in_history(log: ChoiceLog, dated: bool, forecasters: Sequence[Forecaster]) -> int:
    """Count the rows no later than the last in a model's history. Dates and numbers do not compare."""
    models = [forecaster.model for forecaster in forecasters]
    comparable = [model for model in models if model.info.get("log", {}).get("dated", dated) == dated]
    last = max((model.history.last_time for model in comparable if model.history), default=-np.inf)
    times = log.times_or_unknown()
    return int(np.count_nonzero(np.isfinite(times) & (times <= last)))


def _rate_for_each(models: Sequence[Model], no_purchase_rate: float | None) -> list[float | None]:
    """Give the rate to those models that need one. If none does, the first gets it, and warns of that."""
    rates = [None if model.no_purchase else no_purchase_rate for model in models]
    if all(model.no_purchase for model in models):
        rates[0] = no_purchase_rate
    return rates


def _comparable_no_purchase_utilities(models: Sequence[Model], options: EvaluationOptions) -> list[Floats]:
    """Return each model's utilities of no purchase, such that it is an option in all of them or in none."""
    utilities = []
    for model, rate in zip(models, _rate_for_each(models, options.no_purchase_rate), strict=True):
        check_no_purchase_rate(model, rate)
        utilities.append(no_purchase_utilities(model, rate))
    agree = len(set(map(allows_no_purchase, utilities))) == 1
    if not agree and not options.purchases_only:
        logger.warning(
            "Only one of the two models knows of visits without a purchase, so both are scored on purchases."
        )
    if options.purchases_only or not agree:
        return [np.full_like(of_model, -np.inf) for of_model in utilities]
    return utilities


def evaluation_report(figures: Scores) -> Report:
    """Lay the figures out: the scores, under the names that scripts know them by, and then the breakdowns."""
    return Report(_blocks(figures))


def _blocks(figures: Scores) -> Iterator[Block]:
    errors = {f"rmse of {name}": error for name, error in figures.get("rmse_sensitivity", {}).items()}
    yield Facts(scalar_facts(figures | errors))
    if "by_history" in figures:
        yield Text("By how many observations of a type the model was fitted on:")
        yield TableBlock(pl.DataFrame(figures["by_history"], infer_schema_length=None))
        yield Text("Options by their predicted probability, and how often they were chosen:")
        yield TableBlock(pl.DataFrame(figures["calibration"], infer_schema_length=None))
        yield Figure(partial(_draw, figures))
    if "by_category" in figures:
        yield from largest_categories(category_table(figures))
    if old := figures.get("against"):
        yield Text(
            f"This model is {_VERDICTS[old['verdict']]} the other: "
            f"log loss {figures['log_loss']:.4f} against {old['log_loss']:.4f}, a difference of "
            f"{old['difference']:+.3g} with a standard error of {old['standard_error']:.2g}."
        )


def category_table(figures: Scores) -> pl.DataFrame:
    """Return the scores by category as a table."""
    return pl.DataFrame(figures["by_category"], infer_schema_length=None)


def _draw(figures: Scores) -> "matplotlib.figure.Figure":
    """Draw the calibration, and the log loss by a type's history and by any categories."""
    drawers = {"calibration": _draw_calibration, "by_history": _draw_history, "by_category": _draw_categories}
    names = [name for name in drawers if name in figures]
    figure = new_figure(5 * len(names), 4.4)
    for name, axes in zip(names, figure.subplots(1, len(names)), strict=True):
        drawers[name](axes, pl.DataFrame(figures[name], infer_schema_length=None))
    return figure


def _draw_calibration(axes: "Axes", bins: pl.DataFrame) -> None:
    predicted, observed, options = bins.select("predicted", "observed", "options").to_numpy().T
    margin = 2 * np.sqrt(predicted * (1 - predicted).clip(0) / options)  # two binomial standard errors
    axes.axline((0, 0), slope=1, color=GREY, linewidth=1, label="perfect")
    axes.vlines(predicted, predicted - margin, predicted + margin, GREY, label="range of chance")
    axes.plot(predicted, observed, "o", color=INK, label="model")
    limit = min(1.08 * max(predicted.max(), observed.max()), 1.02)
    axes.set(xlim=(0, limit), ylim=(0, limit))
    name_axes(axes, "Calibration", "predicted probability", "share chosen")
    axes.legend(frameon=False)


def _draw_history(axes: "Axes", bands: pl.DataFrame) -> None:
    names = [
        f"{name}\n({count:,.0f} scored)" for name, count in bands.select("history", "observations").rows()
    ]
    axes.plot(names, bands["log_loss_pooled"], "s", color=GREY, label="pooled")
    axes.plot(names, bands["log_loss"], "o", color=INK, label="model")
    axes.margins(y=0.2)
    axes.set_xlim(-0.5, len(bands) - 0.5)
    axes.tick_params("x", labelsize=8)
    name_axes(axes, "Log loss by history", "a type's observations in the fit", "log loss (lower is better)")
    axes.legend(frameon=False)


def _draw_categories(axes: "Axes", categories: pl.DataFrame) -> None:
    from matplotlib.ticker import LogFormatter

    sold = categories.filter(pl.col("purchases") > 0)
    gains = sold["log_loss_pooled"] - sold["log_loss"]
    axes.axhline(0, color=GREY, linewidth=1)
    axes.semilogx(sold["purchases"], gains, "o", color=INK, alpha=0.5, markersize=4)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    name_axes(axes, "Categories", "purchases scored", "gain in log loss over the pooled model")
