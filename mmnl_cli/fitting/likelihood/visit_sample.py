"""A few of the log's observations, which the model keeps to show what was on offer."""

from dataclasses import replace
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmnl_cli.arrays import Floats
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog, concatenate
from mmnl_cli.model.metadata import LoggedOffers

_MOST_OBSERVATIONS = 3000
_MOST_OFFERS = 30_000
_FEWEST_OBSERVATIONS = 100  # however large their assortments are...
_OFFER_LIMIT = 300_000  # ...up to this


class VisitSample:
    """A priority sample (Duffield, Lund and Thorup 2007), whose weighted sums are unbiased."""

    def __init__(self) -> None:
        self._log: ChoiceLog | None = None
        self._priorities = np.zeros(0)
        self._threshold = 0.0  # the highest priority that was turned away
        self._random = np.random.default_rng(0)

    def add(self, log: ChoiceLog) -> None:
        """Take in a batch."""
        self._offer(log, log.weights / (1 - self._random.random(len(log))))

    def absorb(self, other: Self, types: NDArray[np.int32], items: NDArray[np.int32]) -> None:
        """Take in the sample of another part of the log, whose codes are `types` and `items` here."""
        self._threshold = max(self._threshold, other._threshold)
        if other._log is not None:
            self._offer(other._log.recoded(types, items), other._priorities)

    def offers(self, type_ids: pl.Series, item_ids: pl.Series, scale: float) -> LoggedOffers | None:
        """The sample under its labels, with its weights multiplied by `scale`."""
        log = self._log
        if log is None or not len(log):
            return None
        return LoggedOffers(
            types=type_ids.gather(log.types),
            weights=np.maximum(log.weights, self._threshold) * scale,
            offsets=log.offsets,
            items=item_ids.gather(log.items),
            features=log.features,
        )

    def _offer(self, log: ChoiceLog, priorities: Floats) -> None:
        if len(log) > _MOST_OBSERVATIONS:
            turned_away = np.partition(priorities, -_MOST_OBSERVATIONS - 1)[-_MOST_OBSERVATIONS - 1]
            self._threshold = max(self._threshold, turned_away)
        hopeful = priorities > self._threshold
        log = replace(log.filter(hopeful), choices=np.full(hopeful.sum(), NO_PURCHASE, np.int32), times=None)
        if self._log is not None:
            log = concatenate([self._log, log])
        priorities = np.append(self._priorities, priorities[hopeful])

        order = np.argsort(-priorities)
        offers = log.sizes[order].cumsum()
        room = max(np.searchsorted(offers, _MOST_OFFERS, "right"), _FEWEST_OBSERVATIONS)
        room = min(room, _MOST_OBSERVATIONS, np.searchsorted(offers, _OFFER_LIMIT, "right"))
        self._threshold = priorities[order[room:]].max(initial=self._threshold)
        kept = priorities > self._threshold
        self._log = log.filter(kept)
        self._priorities = priorities[kept]
