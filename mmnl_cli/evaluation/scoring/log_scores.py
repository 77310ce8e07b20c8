"""All the scores of a model on one log."""

import itertools
import math

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.compiled.threads import available_threads, in_parallel
from mmnl_cli.evaluation.forecast import Forecaster
from mmnl_cli.evaluation.report_types import Evaluation, HistoryBand
from mmnl_cli.evaluation.reports import whole
from mmnl_cli.evaluation.scoring.by_category import ByCategory
from mmnl_cli.evaluation.scoring.calibration import Calibration
from mmnl_cli.evaluation.scoring.comparison import Comparison
from mmnl_cli.evaluation.scoring.ranking import Ranking
from mmnl_cli.evaluation.shop_log import SeenRows
from mmnl_cli.evaluation.totals import Totals
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog
from mmnl_cli.logs.log_columns import WeightKind
from mmnl_cli.logs.log_reader import LogReader
from mmnl_cli.model.probabilities import LogProbabilities

_HISTORY_EDGES = (1, 5, 20, 100, 1000, math.inf)  # observations of a type in the model's own log


class LogScores:
    """Running scores of a model on the reader's log, and its comparison with an older one if there is one."""

    def __init__(
        self, reader: LogReader, forecaster: Forecaster, top_k: int, against: Forecaster | None = None
    ) -> None:
        self.reader = reader
        self.forecaster = forecaster
        self.no_purchases = 0.0
        self.expected_no_purchases = 0.0
        self._observations = Totals()  # by type, as are the next two
        self._loss = Totals()
        self._pooled_loss = Totals()
        self._uniform_loss = 0.0
        self._ranking = Ranking(top_k)
        self._calibration = Calibration()
        self._comparison = None if against is None else Comparison(new=forecaster, old=against)
        categories = forecaster.model.categories
        self._by_category = None if categories is None else ByCategory(categories.ids)
        self.seen_rows = SeenRows([one.model for one in (forecaster, against) if one])

    @property
    def observations(self) -> float:
        """The weighted number that were scored."""
        return float(self._observations.sums.sum())

    @property
    def unscored(self) -> float:
        """The weighted number without a purchase that were left out, since the model has no such option."""
        return 0.0 if self.forecaster.knows_no_purchase else self.no_purchases

    def add(self, log: ChoiceLog) -> None:
        """Score the reader's latest batch."""
        forecaster = self.forecaster
        forecaster.take_in(log, self.reader)
        self.seen_rows.add(log, self.reader.review.dated)
        bought = log.choices != NO_PURCHASE
        scored = bought | forecaster.knows_no_purchase
        weights = np.where(scored, log.weights, 0.0)
        chosen_offers = np.flatnonzero(log.items == log.choices.repeat(log.sizes))

        def losses(forecast: LogProbabilities) -> Floats:
            return np.where(scored, -_of_choices(forecast, bought, chosen_offers), 0)

        forecast, pooled_forecast = _own_and_pooled(forecaster)
        of_choices = _of_choices(forecast, bought, chosen_offers)
        self._ranking.add(log, weights, forecast, of_choices)
        self._calibration.add(log, weights, forecast, of_choices)

        loss = losses(forecast)
        pooled_loss = losses(pooled_forecast)
        self._observations.add(log.types, weights)
        self._loss.add(log.types, weights * loss)
        self._pooled_loss.add(log.types, weights * pooled_loss)
        options = log.sizes + 1 if forecaster.knows_no_purchase else log.sizes
        self._uniform_loss += weights @ np.log(options)
        self.no_purchases += log.weights[~bought].sum()
        self.expected_no_purchases += weights @ np.exp(forecast.no_purchase)

        by_key = {"log_loss": loss, "log_loss_pooled": pooled_loss}
        if self._comparison:
            old = self._comparison.old
            old.take_in(log, self.reader)
            by_key["log_loss_against"] = losses(old.forecast())
            self._comparison.add(log, weights, loss - by_key["log_loss_against"])
        if self._by_category and not forecaster.model.is_plain:
            self._by_category.add(forecaster.categories, weights, bought, **by_key)

    def figures(self, weight_kind: WeightKind) -> Evaluation:
        """The scores of all the batches. At least one observation must have been scored."""
        observations = self.observations
        loss = float(self._loss.sums.sum())
        ranks = self._ranking.means(observations)
        figures = Evaluation(
            observations=whole(observations),
            log_likelihood=-loss,
            log_loss=loss / observations,
            log_loss_pooled=float(self._pooled_loss.sums.sum() / observations),
            log_loss_uniform=float(self._uniform_loss / observations),
            accuracy=ranks.accuracy,
            top_k=self._ranking.top_k,
            hit_rate=ranks.hit_rate,
            reciprocal_rank=ranks.reciprocal_rank,
            unseen_types=len(self.forecaster.types.unseen),
            unseen_items=len(self.forecaster.items.unseen),
            unscored_no_purchase=whole(self.unscored),
            calibration_error=self._calibration.error(),
            calibration=self._calibration.bins(),
            by_history=self._by_history(),
        )
        if self._by_category:
            figures["by_category"] = self._by_category.figures()
        if self._comparison:
            figures["against"] = self._comparison.figures(
                figures["log_loss"], self.reader.type_ids, weight_kind
            )
        return figures

    def _by_history(self) -> list[HistoryBand]:
        bands = []
        for name, members in _history_bands(self.forecaster.history).items():
            by_type = self._observations.sums[members]
            if observations := by_type.sum():
                band = HistoryBand(
                    history=name,
                    types=int(np.count_nonzero(by_type)),
                    observations=whole(observations),
                    log_loss=float(self._loss.sums[members].sum() / observations),
                    log_loss_pooled=float(self._pooled_loss.sums[members].sum() / observations),
                )
                bands.append(band)
        return bands


def _own_and_pooled(forecaster: Forecaster) -> list[LogProbabilities]:
    """The forecast from each type's own tastes, and that from the pooled ones."""
    if available_threads() == 1:
        return [forecaster.forecast(), forecaster.forecast(pooled=True)]
    return in_parallel(lambda pooled: forecaster.forecast(pooled=pooled), [False, True])


def _of_choices(forecast: LogProbabilities, bought: Flags, chosen_offers: Integers) -> Floats:
    """The log probability of each choice, given the place among the offers of each purchase."""
    of_choices = forecast.no_purchase.copy()
    of_choices[bought] = forecast.offers[chosen_offers]
    return of_choices


def _history_bands(history: Floats) -> dict[str, Flags]:
    """The types in each band by its name, given `Forecaster.history`."""
    bands = {"unseen": history == 0}
    rounded_up = np.maximum(history, 1)  # weights can make a history of less than one observation
    for low, high in itertools.pairwise(_HISTORY_EDGES):
        name = f"{low}+" if high == math.inf else f"{low}-{high - 1}"
        bands[name] = (history > 0) & (rounded_up >= low) & (rounded_up < high)
    bands["unknown"] = np.isnan(history)
    return bands
