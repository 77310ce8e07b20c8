"""What is in a log, and whether it can bear a model."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mmnl_cli.assortment.offers import Integers
from mmnl_cli.assortment.summary import SELDOM
from mmnl_cli.evaluation.scores import Totals, whole
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog
from mmnl_cli.logs.reading import LogOptions, LogReader
from mmnl_cli.model import Floats
from mmnl_cli.tables.sources import Source
from mmnl_cli.wording import counted, listed

_USUAL = LogOptions()
_USEFUL_ERROR = 0.5  # in utility; tastes that spread by 1 are then told more than guessed
_NAMED = 100  # never-chosen items, at most


@dataclass(frozen=True)
class LogProfile:
    """Counts are weighted."""

    types: Floats  # (types,) observations
    item_ids: pl.Series
    offered: Floats  # (items,)
    chosen: Floats  # (items,)
    sizes: Floats  # observations with each size of assortment
    no_purchase: float
    components: Integers  # (items,) the same for items that a chain of assortments links

    @classmethod
    def of(cls, logs: Source | Sequence[Source], options: LogOptions = _USUAL) -> Self:
        """Read the log once, a batch at a time."""
        reader, totals, components, no_purchase = (
            LogReader(logs, options),
            Totals(),
            np.zeros(0, np.int64),
            0.0,
        )
        for log in reader:
            bought = log.choices != NO_PURCHASE
            totals.add(log.types, types=log.weights)
            totals.add(log.sizes, sizes=log.weights)
            totals.add(log.items, offered=log.weights.repeat(log.sizes))
            totals.add(log.choices[bought], chosen=log.weights[bought])
            no_purchase += log.weights[~bought].sum()
            components = _link(components, log, len(reader.item_ids))
        chosen = np.pad(totals["chosen"], (0, len(components) - len(totals["chosen"])))
        return cls(
            totals["types"],
            reader.item_ids,
            totals["offered"],
            chosen,
            totals["sizes"],
            no_purchase,
            components,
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
            "seldom_offered_items": int((self.offered < SELDOM).sum()),
            "disconnected_groups": int(self.components.max()) + 1,
            "supported_rank": self.supported_rank,
            **spreads,
            "never_chosen": never_chosen.head(_NAMED).to_list(),
            "findings": [self._sufficiency(), *self._cautions(never_chosen)],
        }

    @property
    def supported_rank(self) -> int:
        """The highest rank r whose error, at best √(r·(types + items − r) / information), is still useful."""
        total, most = len(self.types) + len(self.item_ids), min(len(self.types), len(self.item_ids)) - 1
        slack = total**2 - 4 * self._information * _USEFUL_ERROR**2
        return most if slack <= 0 else min(int((total - math.sqrt(slack)) / 2), most)

    @property
    def _information(self) -> float:
        """Σ p·(1 − p) over all offers, were the options of each assortment equally liked."""
        sizes = np.arange(1, len(self.sizes))
        options = sizes + bool(self.no_purchase)
        return float(self.sizes[1:] @ (sizes / options * (1 - 1 / options)))

    def _sufficiency(self) -> str:
        if not self._information or self.no_purchase == self.types.sum():
            return "Nothing can be learned: no observation has a purchase made among alternatives."
        if len(self.item_ids) > self._information * _USEFUL_ERROR**2:
            return "There is too little data even to rank the items for everybody. Expect mostly guesses."
        if len(self.types) == 1:
            return "There is enough data to rank the items. With one type, there is nothing to personalise."
        if self.supported_rank:
            return (
                f"There is enough data to personalise: by a rough rule, for up to "
                f"{counted(self.supported_rank, 'factor')} of taste. `mmnl fit` tells whether types differ."
            )
        return (
            "There is enough data to rank the items for everybody, but little to personalise with. "
            "Collect more, or merge types into segments."
        )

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
        if len(never_chosen):
            yield f"Nobody chose {counted(len(never_chosen), 'item')}: {listed(never_chosen)}."
        if len(seldom := self.item_ids.filter(self.offered < SELDOM)):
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
