"""What is in a log, and whether it can bear a model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.decisions.cautions import FEW_OFFERS
from mmnl_cli.evaluation.profiles.sufficiency import Sufficiency
from mmnl_cli.evaluation.report_types import LogFigures, Quantiles, whole
from mmnl_cli.evaluation.totals import Totals
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog
from mmnl_cli.logs.omissions import Omissions
from mmnl_cli.logs.options import ReaderOptions
from mmnl_cli.logs.reading import LogReader
from mmnl_cli.logs.review.review import Review
from mmnl_cli.logs.screening import DOUBTFUL_BLANKS, Screened, read_screened
from mmnl_cli.messages import counted, listed
from mmnl_cli.tables.sources import TableInput, as_list

_DEFAULT_OPTIONS = ReaderOptions()
_MOST_NAMED = 100  # of the items that were never chosen


@dataclass(frozen=True)
class LogProfile:
    """The counts of a log, all weighted."""

    observations: Floats  # (types,)
    purchases: Floats  # (types,) made among alternatives
    item_ids: pl.Series
    offered: Floats  # (items,)
    chosen: Floats  # (items,)
    by_size: Floats  # observations with each size of assortment, from 0
    no_purchases: float
    components: Integers  # (items,) the same for items that a chain of assortments links
    weight_scale: float = 1.0  # the observations that a weight of 1 is worth

    @classmethod
    def of(cls, logs: TableInput | Sequence[TableInput], options: ReaderOptions = _DEFAULT_OPTIONS) -> Self:
        """Read the log, a batch at a time."""
        sources = as_list(logs)

        def read(omissions: Omissions) -> tuple[Self, Review]:
            reader = LogReader(sources, options, omissions=omissions)
            return cls._read(reader), reader.review

        screened: Screened[Self] = read_screened(read, sources, options)
        return replace(screened.result, weight_scale=screened.scale)

    @classmethod
    def _read(cls, reader: LogReader) -> Self:
        observations = Totals()
        purchases = Totals()
        lone_purchases = Totals()  # from an assortment of one item
        offered = Totals()
        chosen = Totals()
        by_size = Totals()
        components = np.zeros(0, np.int64)
        for log in reader:
            bought = log.choices != NO_PURCHASE
            observations.add(log.types, log.weights)
            purchases.add(log.types, np.where(bought, log.weights, 0.0))
            lone_purchases.add(log.types, np.where(bought & (log.sizes == 1), log.weights, 0.0))
            offered.add(log.items, log.weights.repeat(log.sizes))
            chosen.add(log.choices[bought], log.weights[bought])
            by_size.add(log.sizes, log.weights)
            components = _merged_components(components, log, len(reader.item_ids))
        no_purchases = reader.review.blanks
        return cls(
            observations=observations.sums,
            # A lone item has an alternative only if a visit can end without a purchase.
            purchases=purchases.sums if no_purchases else purchases.sums - lone_purchases.sums,
            item_ids=reader.item_ids,
            offered=offered.sums,
            chosen=np.pad(chosen.sums, (0, len(components) - len(chosen.sums))),
            by_size=by_size.sums,
            no_purchases=no_purchases,
            components=components,
        )

    def figures(self) -> LogFigures:
        """The profile as a JSON object."""
        observations = self.observations.sum()
        sizes = np.flatnonzero(self.by_size)
        never_chosen = self.item_ids.filter(self.chosen == 0)
        sufficiency = self._sufficiency()
        return LogFigures(
            kind="log",
            observations=whole(observations),
            offers=whole(self.offered.sum()),
            types=len(self.observations),
            items=len(self.item_ids),
            no_purchase_share=float(self.no_purchases / observations),
            never_chosen_items=len(never_chosen),
            seldom_offered_items=int(self._seldom_offered.sum()),
            disconnected_groups=int(self.components.max()) + 1,
            supported_rank=sufficiency.supported_rank,
            observations_per_type=_quantiles(self.observations),
            offers_per_item=_quantiles(self.offered),
            assortment_size=_quantiles(sizes, self.by_size[sizes]),
            never_chosen=never_chosen.head(_MOST_NAMED).to_list(),
            findings=[sufficiency.finding(), *self._cautions(never_chosen)],
        )

    def _sufficiency(self) -> Sufficiency:
        """Divide the information among the types by their purchases.

        It is Σ p (1 − p) over the offers, where p is the share of an item's offers that were chosen.
        """
        not_chosen = (1 - self.chosen / self.offered).clip(min=0)
        information = (self.weight_scale * self.chosen) @ not_chosen
        purchases = self.purchases * self.weight_scale
        by_type = purchases * information / (purchases.sum() or 1)
        return Sufficiency(information=by_type, purchases=purchases, items=len(self.item_ids))

    @property
    def _seldom_offered(self) -> Flags:
        return self.offered * self.weight_scale < FEW_OFFERS

    def _cautions(self, never_chosen: pl.Series) -> Iterator[str]:
        if self.components.max() > 0:
            _, first_items = np.unique(self.components, return_index=True)
            examples = self.item_ids.gather(first_items)
            exception = ", except by how often each loses to no purchase" if self.no_purchases else ""
            yield (
                f"The items fall into {len(examples):,} groups that are never offered together (those of "
                f"{listed(examples)}). Utilities cannot be compared between groups{exception}."
            )
        if not self.no_purchases:
            yield "Every observation is a purchase, so `mmnl recommend` will need --no-purchase-rate."
        if 0 < self.no_purchases < DOUBTFUL_BLANKS * self.observations.sum():
            yield "So few choices are empty that they may be gaps, and not visits without a purchase."
        if len(never_chosen):
            yield f"Nobody chose {counted(len(never_chosen), 'item')}: {listed(never_chosen)}."
        seldom_offered = self.item_ids.filter(self._seldom_offered)
        if len(seldom_offered):
            yield f"Offered under {FEW_OFFERS} times, too seldom to judge: {listed(seldom_offered)}."


def _merged_components(components: Integers, log: ChoiceLog, items: int) -> Integers:
    """Merge the components of items that this batch offers together. A new item starts in one of its own."""
    components = np.append(components, np.arange(len(components), items))
    # Linking each offer to the first of its assortment links them all.
    of_first_offers = components[log.items[log.offsets[:-1]]].repeat(log.sizes)
    of_offers = components[log.items]
    apart = of_first_offers != of_offers
    ends = (of_first_offers[apart], of_offers[apart])
    links = coo_array((np.ones(apart.sum(), np.bool_), ends), shape=(items, items))
    _, merged = connected_components(links, directed=False)
    _, renumbered = np.unique(merged[components], return_inverse=True)
    return renumbered


def _quantiles(values: Floats | Integers, weights: Floats | None = None) -> Quantiles:
    points = np.quantile(values, [0, 0.1, 0.5, 0.9, 1], weights=weights, method="inverted_cdf")
    lowest, p10, median, p90, highest = map(whole, points)
    return Quantiles(min=lowest, p10=p10, median=median, p90=p90, max=highest)
