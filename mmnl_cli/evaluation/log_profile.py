"""What is in a log, and whether it can bear a model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.assortment.cautions import SELDOM
from mmnl_cli.evaluation.scores import Totals, whole
from mmnl_cli.evaluation.sufficiency import Sufficiency
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog
from mmnl_cli.logs.omissions import Omissions
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.logs.reading import LogReader
from mmnl_cli.logs.review.review import Review
from mmnl_cli.logs.screening import DOUBTFUL_BLANKS, Screened, read_screened
from mmnl_cli.tables.sources import Source, as_list
from mmnl_cli.wording import counted, listed

_USUAL = LogOptions()
_NAMED = 100  # never-chosen items, at most


@dataclass(frozen=True)
class LogProfile:
    """Counts are weighted."""

    types: Floats  # (types,) observations
    purchases: Floats  # (types,) made among alternatives
    item_ids: pl.Series
    offered: Floats  # (items,)
    chosen: Floats  # (items,)
    sizes: Floats  # observations with each size of assortment
    no_purchase: float
    components: Integers  # (items,) the same for items that a chain of assortments links
    evidence: float = 1.0  # the observations that a weight of 1 is worth

    @classmethod
    def of(cls, logs: Source | Sequence[Source], options: LogOptions = _USUAL) -> Self:
        """Read the log, a batch at a time."""
        sources = as_list(logs)

        def read(omissions: Omissions) -> tuple[Self, Review]:
            reader = LogReader(sources, options, omissions=omissions)
            return cls._read(reader), reader.review

        screened: Screened[Self] = read_screened(read, sources, options)
        return replace(screened.result, evidence=screened.scale)

    @classmethod
    def _read(cls, reader: LogReader) -> Self:
        totals = Totals()
        components = np.zeros(0, np.int64)
        for log in reader:
            bought = log.choices != NO_PURCHASE
            purchases = log.weights * bought
            totals.add(log.types, types=log.weights, purchases=purchases, alone=purchases * (log.sizes == 1))
            totals.add(log.sizes, sizes=log.weights)
            totals.add(log.items, offered=log.weights.repeat(log.sizes))
            totals.add(log.choices[bought], chosen=log.weights[bought])
            components = _link(components, log, len(reader.item_ids))
        no_purchase = reader.review.blanks
        return cls(
            types=totals["types"],
            purchases=totals["purchases"] - (0 if no_purchase else totals["alone"]),
            item_ids=reader.item_ids,
            offered=totals["offered"],
            chosen=np.pad(totals["chosen"], (0, len(components) - len(totals["chosen"]))),
            sizes=totals["sizes"],
            no_purchase=no_purchase,
            components=components,
        )

    def figures(self) -> dict[str, Any]:
        """The profile as a JSON object."""
        observations, sizes = self.types.sum(), np.flatnonzero(self.sizes)
        spreads = {
            "observations_per_type": _spread(self.types),
            "offers_per_item": _spread(self.offered),
            "assortment_size": _spread(sizes, self.sizes[sizes]),
        }
        never_chosen = self.item_ids.filter(self.chosen == 0)
        return {
            "kind": "log",
            "observations": whole(observations),
            "offers": whole(self.offered.sum()),
            "types": len(self.types),
            "items": len(self.item_ids),
            "no_purchase_share": float(self.no_purchase / observations),
            "never_chosen_items": len(never_chosen),
            "seldom_offered_items": int(self._seldom.sum()),
            "disconnected_groups": int(self.components.max()) + 1,
            "supported_rank": self.sufficiency.supported_rank,
            **spreads,
            "never_chosen": never_chosen.head(_NAMED).to_list(),
            "findings": [self.sufficiency.finding(), *self._cautions(never_chosen)],
        }

    @property
    def sufficiency(self) -> Sufficiency:
        """Σ p (1 − p), with p an item's share of its offers, is divided among types by their purchases."""
        purchases = self.purchases * self.evidence
        information = self.evidence * self.chosen @ (1 - self.chosen / self.offered).clip(min=0)
        return Sufficiency(purchases * information / (purchases.sum() or 1), purchases, len(self.item_ids))

    @property
    def _seldom(self) -> Flags:
        return self.offered * self.evidence < SELDOM

    def _cautions(self, never_chosen: pl.Series) -> Iterator[str]:
        if self.components.max() > 0:
            examples = self.item_ids.gather(np.unique(self.components, return_index=True)[1])
            yield (
                f"The items fall into {len(examples):,} groups that are never offered together (those of "
                f"{listed(examples)}). Utilities cannot be compared between groups"
                + (", except by how often each loses to no purchase." if self.no_purchase else ".")
            )
        if not self.no_purchase:
            yield "Every observation is a purchase, so `mmnl recommend` will need --no-purchase-rate."
        if 0 < self.no_purchase < DOUBTFUL_BLANKS * self.types.sum():
            yield "So few choices are empty that they may be gaps, and not visits without a purchase."
        if len(never_chosen):
            yield f"Nobody chose {counted(len(never_chosen), 'item')}: {listed(never_chosen)}."
        if len(seldom := self.item_ids.filter(self._seldom)):
            yield f"Offered under {SELDOM} times, too seldom to judge: {listed(seldom)}."


def _link(components: Integers, log: ChoiceLog, items: int) -> Integers:
    """Merge the components of items that this batch offers together."""
    components = np.append(components, np.arange(len(components), items))
    first, other = components[log.items[log.offsets[:-1]]].repeat(log.sizes), components[log.items]
    apart = first != other
    links = coo_array((np.ones(apart.sum(), np.bool_), (first[apart], other[apart])), shape=(items, items))
    merged = connected_components(links, directed=False)[1][components]
    return np.unique(merged, return_inverse=True)[1]


def _spread(values: Floats | Integers, weights: Floats | None = None) -> dict[str, float]:
    shares = {"min": 0, "p10": 0.1, "median": 0.5, "p90": 0.9, "max": 1}
    points = np.quantile(values, list(shares.values()), weights=weights, method="inverted_cdf")
    return dict(zip(shares, map(whole, points), strict=True))
