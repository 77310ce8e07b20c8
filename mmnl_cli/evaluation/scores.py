"""How well a model predicts the choices of a log. docs/evaluating.md says what each figure means.

Each score is summed batch by batch, so the log may be of any length.
"""

import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.compiled.threads import available_threads, in_parallel
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.evaluation.comparison import PairedTest
from mmnl_cli.evaluation.forecast import Forecaster, ForecastOptions, summarise_screened
from mmnl_cli.evaluation.summaries import Record, Totals, whole
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog
from mmnl_cli.messages import counted
from mmnl_cli.model import Model
from mmnl_cli.model.attribute_table import IdKind
from mmnl_cli.model.no_purchase import check_no_purchase_rate
from mmnl_cli.model.probabilities import LogProbabilities
from mmnl_cli.model.retention import PurchaseRule
from mmnl_cli.options import Count, PositiveCount
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)

_MISSED = 5.0  # visits without a purchase that were expected, above which finding none is no accident
_HISTORY_EDGES = (1, 5, 20, 100, 1000, math.inf)  # observations of a type in the model's own log
_BIN_EDGES = np.array([0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
_ROUNDING = 1e-6  # in log loss
_BINS = len(_BIN_EDGES) - 1
_INNER_LOG_EDGES = np.log(_BIN_EDGES[1:-1])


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
) -> Record:
    """Score the first of the models on a log, and compare it with the second, if there is one.

    `described` are the kinds of id that a table of new ones was given for, so an unseen one is a surprise.
    """
    rules = _comparable_rules(models, options)
    screened = summarise_screened(partial(_LogScores, options.top_k), rules, logs, options.for_reader(models))
    scores = screened.result
    reader = scores.forecaster.reader
    scores.check(options.purchases_only, screened.scale)
    scores.forecaster.report_unseen(warn_of=described)
    figures = scores.figures()
    if scores.loses_to_equal_chances(screened.scale):
        logger.warning(
            "The model predicts %s worse than equal chances do: a log loss of %.4f against %.4f. Do not "
            "decide by it. Refit it on rows like these, or with --half-life if items' appeal has changed.",
            reader.name,
            figures["log_loss"],
            figures["log_loss_uniform"],
        )
    if scores.test:
        figures["against"] = scores.test.figures(figures["log_loss"], reader.type_ids, screened.weights)
    return figures


def rate_for_each(models: Sequence[Model], no_purchase_rate: float | None) -> list[float | None]:
    """Give the rate to those models that need one. If none does, the first gets it, and warns of that."""
    rates = [None if model.no_purchase else no_purchase_rate for model in models]
    if all(model.no_purchase for model in models):
        rates[0] = no_purchase_rate
    return rates


def _comparable_rules(models: Sequence[Model], options: EvaluationOptions) -> list[PurchaseRule]:
    """Return a rule for each model, such that no purchase is an option in all of them or in none."""
    rules = []
    for model, rate in zip(models, rate_for_each(models, options.no_purchase_rate), strict=True):
        check_no_purchase_rate(model, rate)
        rules.append(PurchaseRule(model, rate, purchases_only=options.purchases_only))
    if len({rule.allows_no_purchase for rule in rules}) == 1:
        return rules
    logger.warning(
        "Only one of the two models knows of visits without a purchase, so both are scored on purchases."
    )
    return [PurchaseRule(model, purchases_only=True) for model in models]


class _LogScores:
    """A model's scores from one pass over a log, beside those of its pooled baseline and any older model.

    `top_k` is how many ranks count as a hit.
    """

    def __init__(self, top_k: int, forecaster: Forecaster, old: Forecaster | None = None) -> None:
        self.forecaster = forecaster
        self.test = PairedTest(forecaster, old) if old else None
        self._top_k = top_k
        self._sums: dict[str, float] = defaultdict(float)  # over the whole log
        self._by_type = Totals()
        self._by_category = Totals()
        self._bins = np.zeros((3, _BINS))
        forecasters = [forecaster, old] if old else [forecaster]
        for log in forecaster.reader:
            for one in forecasters:
                one.load(log)
            self._add(log)
            self._sums["rows"] += len(log)
            self._sums["rows_in_history"] += _count_in_history(log, forecasters)

    def _add(self, log: ChoiceLog) -> None:
        forecaster = self.forecaster
        bought = log.choices != NO_PURCHASE
        scored = bought | forecaster.rule.allows_no_purchase
        weights = np.where(scored, log.weights, 0.0)
        chosen_offers = np.flatnonzero(log.items == log.choices.repeat(log.sizes))

        def losses_of(forecast: LogProbabilities) -> Floats:
            losses = np.where(scored, -forecast.no_purchase, 0)
            losses[bought] = -forecast.offers[chosen_offers]
            return losses

        forecast, pooled = _own_and_pooled(forecaster)
        losses = losses_of(forecast)
        uniform_losses = np.log(log.sizes + forecaster.rule.allows_no_purchase)
        of_choices = np.where(scored, -losses, -np.inf)
        self._bins += _calibration_bins(log, weights, forecast, of_choices)
        self._sums["no_purchases"] += log.weights[~bought].sum()
        scores = {
            "log_loss_uniform": uniform_losses,
            "squared_excess": np.square(losses - uniform_losses),
            "expected_no_purchases": np.exp(forecast.no_purchase),
            **_ranking_scores(log, forecast, of_choices, self._top_k),
        }
        for name, values in scores.items():
            self._sums[name] += weights @ values

        weighted = {"log_loss": weights * losses, "log_loss_pooled": weights * losses_of(pooled)}
        self._by_type.add(log.types, observations=weights, **weighted)
        if self.test:
            old_losses = losses_of(self.test.old.forecast())
            self.test.add(log, weights, losses - old_losses)
            weighted["log_loss_against"] = weights * old_losses
        self._by_category.add(
            forecaster.categories, observations=weights, purchases=weights * bought, **weighted
        )

    @property
    def _observations(self) -> float:
        """The weighted number that were scored."""
        return float(self._by_type["observations"].sum())

    @property
    def _unscored(self) -> float:
        """The weighted number without a purchase that were left out, since the model has no such option."""
        return 0.0 if self.forecaster.rule.allows_no_purchase else self._sums["no_purchases"]

    def check(self, purchases_only: bool, scale: float) -> None:
        """Refuse a log with nothing to score, and warn of what makes the scores misleading.

        `scale` turns a sum of the log's weights into a number of visits.
        """
        name = self.forecaster.reader.name
        sums = self._sums
        expected = sums["expected_no_purchases"] * scale
        if not self._observations:
            raise DataError(
                f"{name} has no purchase to score. For a model fitted on purchases only, give "
                "--no-purchase-rate; otherwise check the column of choices."
            )
        if self._unscored and not purchases_only:
            logger.warning(
                "%s has %s without a purchase, which a model fitted on purchases only cannot score. They are "
                "left out. Give --no-purchase-rate to score them, or --purchases-only to agree.",
                name,
                counted(self._unscored, "observation"),
            )
        if not sums["no_purchases"] and expected > _MISSED:
            logger.warning(
                "%s has no observation without a purchase, where the model expects about %s. If it records "
                "purchases only, give --purchases-only.",
                name,
                f"{expected:,.0f}",
            )
        if sums["rows_in_history"]:
            logger.warning(
                "%s has %s (of %s) from no later than the last row of the model's history. The history may "
                "hold those very purchases, or later ones, which flatters the scores. Fit on earlier rows "
                "only: mmnl split LOG --by time --train FILE --test FILE",
                name,
                counted(sums["rows_in_history"], "row"),
                f"{sums['rows']:,.0f}",
            )

    def loses_to_equal_chances(self, scale: float) -> bool:
        """Say whether the model does by over a standard error. `scale` is as for `check`."""
        excess = self._by_type["log_loss"].sum() - self._sums["log_loss_uniform"]
        squares = max(self._sums["squared_excess"] - excess**2 / self._observations, 0)
        return bool(excess > math.sqrt(squares / scale) + _ROUNDING * self._observations)

    def figures(self) -> Record:
        """Return the scores. At least one observation must have been scored."""
        means = {name: float(total / self._observations) for name, total in self._sums.items()}
        figures = {
            "observations": whole(self._observations),
            "log_likelihood": -float(self._by_type["log_loss"].sum()),
            **_mean_losses(self._by_type, slice(None)),
            "log_loss_uniform": means["log_loss_uniform"],
            "accuracy": means["accuracy"],
            "top_k": self._top_k,
            "hit_rate": means["hit_rate"],
            "reciprocal_rank": means["reciprocal_rank"],
            "unseen_types": len(self.forecaster.types.unseen),
            "unseen_items": len(self.forecaster.items.unseen),
            "unscored_no_purchase": whole(self._unscored),
            **_calibration(*self._bins),
            "by_history": list(self._history_rows()),
        }
        if self.forecaster.model.by_category:
            figures["by_category"] = list(self._category_rows())
        return figures

    def _history_rows(self) -> Iterator[Record]:
        """Yield the scores of each band of types of which the fit had a similar number of observations."""
        fitted = self.forecaster.fitted_observations
        bands = {"unseen": fitted == 0}
        rounded_up = np.maximum(fitted, 1)  # weights can make less than one observation
        for low, high in itertools.pairwise(_HISTORY_EDGES):
            name = f"{low}+" if high == math.inf else f"{low}-{high - 1}"
            bands[name] = (fitted > 0) & (rounded_up >= low) & (rounded_up < high)
        bands["unknown"] = np.isnan(fitted)
        for name, types in bands.items():
            observations = self._by_type["observations"][types]
            if observations.any():
                yield {
                    "history": name,
                    "types": int(np.count_nonzero(observations)),
                    "observations": whole(observations.sum()),
                    **_mean_losses(self._by_type, types),
                }

    def _category_rows(self) -> Iterator[Record]:
        """Yield each category's scores, the most purchases first. An unknown category's id is None."""
        ids = [*self.forecaster.model.categories.ids, None]
        purchases = self._by_category["purchases"]
        for place in np.argsort(-purchases, kind="stable"):
            if observations := self._by_category["observations"][place]:
                yield {
                    "category": ids[place],
                    "observations": whole(observations),
                    "purchases": whole(purchases[place]),
                    **_mean_losses(self._by_category, place),
                }


def _own_and_pooled(forecaster: Forecaster) -> list[LogProbabilities]:
    """Return the forecast from each type's own tastes, and that from the pooled ones."""
    if available_threads() == 1:
        return [forecaster.forecast(), forecaster.forecast(pooled=True)]
    return in_parallel(forecaster.forecast, [False, True])


def _count_in_history(log: ChoiceLog, forecasters: Sequence[Forecaster]) -> int:
    """Count the rows no later than the last in a model's history. Dates and numbers do not compare."""
    dated = forecasters[0].reader.evidence.dated
    models = [one.model for one in forecasters if one.model.info.get("log", {}).get("dated", dated) == dated]
    last = max((model.history.last_time for model in models if model.history), default=-np.inf)
    times = log.times_or_unknown()
    return int(np.count_nonzero(np.isfinite(times) & (times <= last)))


def _mean_losses(totals: Totals, codes: Flags | slice | int) -> Record:
    """Return each log loss over the observations of these types or categories."""
    observations = totals["observations"][codes].sum()
    names = [name for name in totals if name.startswith("log_loss")]
    return {name: float(totals[name][codes].sum() / observations) for name in names}


def _ranking_scores(
    log: ChoiceLog, forecast: LogProbabilities, of_choices: Floats, top_k: int
) -> dict[str, Floats]:
    """Score where each choice stands among its options, by probability. Ties are as if broken at random."""
    above, tied = np.zeros((2, len(log)), np.int64)
    _count_rivals(log.offsets, forecast.offers, of_choices, above, tied)
    above += forecast.no_purchase > of_choices
    tied += forecast.no_purchase == of_choices  # the choice is tied with itself, so this is at least 1

    # The choice has each rank from above + 1 to above + tied with chance 1 / tied. Average over those ranks.
    harmonic_numbers = np.append(0, np.cumsum(1 / np.arange(1, log.sizes.max() + 2)))
    return {
        "accuracy": (1 - above).clip(0, tied) / tied,
        "hit_rate": (top_k - above).clip(0, tied) / tied,
        "reciprocal_rank": (harmonic_numbers[above + tied] - harmonic_numbers[above]) / tied,
    }


def _calibration_bins(
    log: ChoiceLog, weights: Floats, forecast: LogProbabilities, of_choices: Floats
) -> Floats:
    """Bin a batch's options by probability. Returns (3, bins): their number, expected and actual choices."""
    options, expected = np.zeros((2, _BINS))
    _add_to_bins(_INNER_LOG_EDGES, log.offsets, forecast.offers, weights, options, expected)
    if np.isfinite(forecast.no_purchase).any():
        one_each = np.arange(len(log) + 1)
        _add_to_bins(_INNER_LOG_EDGES, one_each, forecast.no_purchase, weights, options, expected)
    chosen = np.bincount(np.searchsorted(_INNER_LOG_EDGES, of_choices, "right"), weights, _BINS)
    return np.array([options, expected, chosen])


def _calibration(options: Floats, expected: Floats, chosen: Floats) -> Record:
    """Return the expected calibration error, and the bins that hold any options."""
    bins = [
        {
            "from": low,
            "to": high,
            "options": whole(options[number]),
            "predicted": float(expected[number] / options[number]),
            "observed": float(chosen[number] / options[number]),
        }
        for number, (low, high) in enumerate(itertools.pairwise(_BIN_EDGES.tolist()))
        if options[number]
    ]
    error = float(np.abs(expected - chosen).sum() / options.sum())
    return {"calibration_error": error, "calibration": bins}


@kernel
def _count_rivals(
    offsets: Integers, of_offers: Floats, of_choices: Floats, above: Integers, tied: Integers
) -> None:
    """Count each row's offers that are likelier than its choice, and those that are just as likely."""
    for row in range(len(of_choices)):
        for value in of_offers[offsets[row] : offsets[row + 1]]:
            above[row] += value > of_choices[row]
            tied[row] += value == of_choices[row]


@kernel
def _add_to_bins(
    edges: Floats,
    offsets: Integers,
    log_probabilities: Floats,
    weights: Floats,
    options: Floats,
    expected: Floats,
) -> None:
    for row in range(len(weights)):
        for value in log_probabilities[offsets[row] : offsets[row + 1]]:
            number = 0
            for edge in range(_BINS - 1):  # without a branch, which would be mispredicted
                number += value >= edges[edge]
            options[number] += weights[row]
            expected[number] += weights[row] * math.exp(value)
