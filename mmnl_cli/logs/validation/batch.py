"""One batch of a log's rows to observations, with a verdict on each row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes, Flags, Floats, Integers
from mmnl_cli.logs.choice_log import ChoiceLog, offsets_of
from mmnl_cli.logs.options import MAX_OFFERS, ReaderOptions
from mmnl_cli.logs.validation.faults import Fault
from mmnl_cli.logs.validation.offers import Choices, Offers, read_offers_and_choices
from mmnl_cli.logs.validation.optional_columns import Times, read_times, read_weights
from mmnl_cli.logs.validation.parallel_lists import (
    Feature,
    SamplingOffsets,
    read_feature,
    read_sampling_offsets,
)
from mmnl_cli.logs.vocabulary import EMPTY, Vocabulary
from mmnl_cli.model.features import FeatureColumn
from mmnl_cli.tables.table import Table

# Given observations and the row of each, says which of them stay.
ObservationFilter = Callable[[ChoiceLog, Integers], Flags]


@dataclass(frozen=True)
class Batch:
    """The rows of one table, parsed and checked. Ids are vocabulary keys until `observations` keeps them."""

    table: Table
    type_vocabulary: Vocabulary
    item_vocabulary: Vocabulary
    types: Codes  # (rows,) vocabulary keys, or EMPTY
    offers: Offers
    choices: Choices
    weights: Floats  # (rows,)
    weighted: bool  # whether the table has a column for them
    features: Sequence[Feature]
    sampling_offsets: SamplingOffsets | None
    times: Times
    faults: NDArray[np.int8]  # (rows,) values of Fault

    @property
    def usable(self) -> Flags:
        """Whether each row gives observations."""
        return np.asarray((self.faults == Fault.NONE) & (self.weights > 0))

    @property
    def offers_in_use(self) -> Flags:
        """Whether each offer becomes part of an observation."""
        return self.offers.valid & self.usable[self.offers.rows]

    def observations(self, keep: ObservationFilter | None = None) -> tuple[ChoiceLog, Integers]:
        """An observation for each choice of a usable row, and the row that each came from.

        `keep` may rule more of them out. Only the ids of those that remain are given codes.
        """
        log, rows = self._usable_observations()
        if keep and len(log):
            kept = keep(log, rows)
            log = log.filter(kept)
            rows = rows[kept]
        self.type_vocabulary.encode(log.types)
        self.item_vocabulary.encode(log.items)
        self.item_vocabulary.encode(log.choices)
        return log, rows

    def _usable_observations(self) -> tuple[ChoiceLog, Integers]:
        usable = self.usable
        usable_choices = usable[self.choices.rows]
        rows = self.choices.rows[usable_choices]

        offers: Integers | slice
        if usable.all() and len(rows) == len(usable) and self.offers.valid.all():
            # The usual case, in which the offers need not be copied.
            offsets = self.offers.offsets
            offers = slice(None)
        else:
            offsets, offers = _valid_offers_of(rows, self.offers)

        all_values = [values for feature in self.features for values in feature.values]
        features = np.empty((len(all_values), offsets[-1]))
        for number, values in enumerate(all_values):
            features[number] = values[offers]
        log = ChoiceLog(
            types=self.types[rows],
            items=self.offers.items[offers],
            choices=self.choices.items[usable_choices],
            weights=self.weights[rows],
            offsets=offsets,
            features=features,
            times=None if self.times.values is None else self.times.values[rows],
            sampling_offsets=self.sampling_offsets.values[offers] if self.sampling_offsets else None,
        )
        return log, rows


def read_batch(
    table: Table,
    options: ReaderOptions,
    type_vocabulary: Vocabulary,
    item_vocabulary: Vocabulary,
    *,
    features: Sequence[FeatureColumn],
    taken: Sequence[str],
    need_choice: bool,
) -> Batch:
    """Parse a table that has a log's columns, and find the fault of each row.

    The columns that are `taken` for features are not the log's weights or times, whatever they are called.
    Without `need_choice`, there are no choices, times or sampling offsets.
    """
    types = type_vocabulary.keys(table.column(options.type_col), table.as_ids)
    offers, choices = read_offers_and_choices(table, options, item_vocabulary, need_choice=need_choice)
    given_weights = read_weights(table, options, taken)
    weights = np.ones(len(table)) if given_weights is None else given_weights
    parsed_features = [read_feature(table, options, column, offers) for column in features]
    sampling_offsets = read_sampling_offsets(table, options, offers, taken) if need_choice else None
    return Batch(
        table=table,
        type_vocabulary=type_vocabulary,
        item_vocabulary=item_vocabulary,
        types=types,
        offers=offers,
        choices=choices,
        weights=weights,
        weighted=given_weights is not None,
        features=parsed_features,
        sampling_offsets=sampling_offsets,
        times=read_times(table, options, taken) if need_choice else Times(),
        faults=_find_faults(types, offers, choices, weights, parsed_features, sampling_offsets),
    )


def _find_faults(
    types: Codes,
    offers: Offers,
    choices: Choices,
    weights: Floats,
    features: Sequence[Feature],
    sampling_offsets: SamplingOffsets | None,
) -> NDArray[np.int8]:
    """The first fault of each row, (rows,)."""
    faults = np.zeros(len(types), np.int8)

    def mark(rows: Flags | Integers, fault: Fault) -> None:
        earlier = faults[rows]
        faults[rows] = np.where(earlier == Fault.NONE, fault, earlier)

    mark(types == EMPTY, Fault.EMPTY_TYPE)
    mark(offers.valid_sizes == 0, Fault.EMPTY_ASSORTMENT)
    mark(offers.valid_sizes > MAX_OFFERS, Fault.TOO_MANY_OFFERS)
    mark(choices.rows[~choices.offered], Fault.NOT_OFFERED)
    mark(np.isnan(weights) | (weights < 0), Fault.WEIGHT)
    for feature in features:
        mark(feature.written.wrong_length, Fault.FEATURE_LENGTH)
        mark(offers.rows_of(feature.gaps), Fault.FEATURE_VALUE)
        mark(offers.rows_of(feature.conflicts), Fault.FEATURE_CONFLICT)
    if sampling_offsets:
        mark(sampling_offsets.unusable, Fault.OFFSET)
    faults[weights == 0] = Fault.NONE  # such a row is ignored, whatever it holds
    return faults


def _valid_offers_of(rows: Integers, offers: Offers) -> tuple[Integers, Integers]:
    """Lay the valid offers of these rows end to end. Return their offsets, and their places in `offers`."""
    sizes = offers.valid_sizes[rows]
    offsets = offsets_of(sizes)
    starts_among_valid = offsets_of(offers.valid_sizes)[rows]
    places_among_valid = np.arange(offsets[-1]) + np.repeat(starts_among_valid - offsets[:-1], sizes)
    return offsets, np.flatnonzero(offers.valid)[places_among_valid]
