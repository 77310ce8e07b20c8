"""The profile of a log: what is in it, and whether there is enough of it to fit a model."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.decisions.cautions import FEW_OFFERS
from mmnl_cli.evaluation.summaries import Record, Totals, scalar_facts, whole
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog
from mmnl_cli.logs.log_columns import ReaderOptions
from mmnl_cli.logs.log_reader import LogReader, read_screened
from mmnl_cli.logs.screening import FEW_BLANKS, LogEvidence, Omissions, Screened
from mmnl_cli.messages import counted, listed
from mmnl_cli.report.blocks import Block, Facts, Figure, Report, TableBlock, Text
from mmnl_cli.report.plots import INK, name_axes, new_figure
from mmnl_cli.tables.sources import TableInput

if TYPE_CHECKING:
    import matplotlib.figure

_MOST_NAMED = 100  # of the items that were never chosen
_QUANTILES = {"min": 0, "p10": 0.1, "median": 0.5, "p90": 0.9, "max": 1}
_USEFUL_ERROR = 0.5  # a standard error of utilities: half the spread of ordinary tastes
_STRONG_TASTES = 3.0  # a standard deviation of utilities at which most choices are a foregone conclusion


@dataclass(frozen=True)
class _LogCounts:
    """The weighted counts of a log."""

    observations: Floats  # (types,)
    purchases: Floats  # (types,) those that had an alternative
    item_ids: pl.Series
    offered: Floats  # (items,)
    chosen: Floats  # (items,)
    by_size: Floats  # the observations with each size of assortment, from 0
    no_purchases: float
    components: Integers  # (items,) the same for items that a chain of assortments links
    weight_scale: float = 1.0  # the observations that a weight of 1 is worth

    @property
    def never_chosen(self) -> pl.Series:
        return self.item_ids.filter(self.chosen == 0)

    @property
    def seldom_offered(self) -> pl.Series:
        return self.item_ids.filter(self.offered * self.weight_scale < FEW_OFFERS)


def profile_log(sources: Sequence[TableInput], options: ReaderOptions) -> tuple[Record, Report]:
    """Read a log, and return its profile as the JSON object of docs/evaluating.md and as a report."""

    def read(omissions: Omissions) -> tuple[_LogCounts, LogEvidence]:
        reader = LogReader(sources, options, omissions=omissions)
        return _count(reader), reader.evidence

    screened: Screened[_LogCounts] = read_screened(read, sources, options)
    counts = replace(screened.result, weight_scale=screened.scale)

    supported_rank, verdict = _sufficiency(counts)
    totals = {
        "kind": "log",
        "observations": whole(counts.observations.sum()),
        "offers": whole(counts.offered.sum()),
        "types": len(counts.observations),
        "items": len(counts.item_ids),
        "no_purchase_share": float(counts.no_purchases / counts.observations.sum()),
        "never_chosen_items": len(counts.never_chosen),
        "seldom_offered_items": len(counts.seldom_offered),
        "disconnected_groups": int(counts.components.max()) + 1,
        "supported_rank": supported_rank,
    }
    sizes = np.flatnonzero(counts.by_size)
    distributions = {
        "observations_per_type": _quantiles(counts.observations),
        "offers_per_item": _quantiles(counts.offered),
        "assortment_size": _quantiles(sizes, counts.by_size[sizes]),
    }
    findings = [verdict, *_cautions(counts)]

    never_chosen = counts.never_chosen.head(_MOST_NAMED).to_list()
    record = {**totals, **distributions, "never_chosen": never_chosen, "findings": findings}
    blocks: list[Block] = [
        Facts(scalar_facts(totals)),
        TableBlock(pl.DataFrame([{"": name, **quantiles} for name, quantiles in distributions.items()])),
        *map(Text, findings),
        Figure(lambda: _draw_log(counts)),
    ]
    return record, Report(blocks)


def _count(reader: LogReader) -> _LogCounts:
    """Sum up a log, a batch at a time."""
    by_type, by_item, by_size = Totals(), Totals(), Totals()
    components = np.zeros(0, np.int64)
    for log in reader:
        bought = log.choices != NO_PURCHASE
        purchases = log.weights * bought
        by_type.add(
            log.types, observations=log.weights, purchases=purchases, lone=purchases * (log.sizes == 1)
        )
        by_item.add(log.items, offered=log.weights.repeat(log.sizes))
        by_item.add(log.choices[bought], chosen=log.weights[bought])
        by_size.add(log.sizes, observations=log.weights)
        components = _merged_components(components, log, len(reader.item_ids))
    no_purchases = reader.evidence.blanks
    return _LogCounts(
        observations=by_type["observations"],
        # The lone item of an assortment has an alternative only if the log has an outside option.
        purchases=by_type["purchases"] - (0 if no_purchases else by_type["lone"]),
        item_ids=reader.item_ids,
        offered=by_item["offered"],
        chosen=np.pad(by_item["chosen"], (0, len(components) - len(by_item["chosen"]))),
        by_size=by_size["observations"],
        no_purchases=no_purchases,
        components=components,
    )


def _merged_components(components: Integers, log: ChoiceLog, items: int) -> Integers:
    """Merge the components of items that this batch offers together. A new item starts in one of its own."""
    from scipy.sparse import coo_array, csgraph

    components = np.append(components, np.arange(len(components), items))
    # Linking each offer to the first of its assortment links them all.
    of_first_offers = components[log.items[log.offsets[:-1]]].repeat(log.sizes)
    of_offers = components[log.items]
    apart = of_first_offers != of_offers
    ends = (of_first_offers[apart], of_offers[apart])
    links = coo_array((np.ones(apart.sum(), np.bool_), ends), shape=(items, items))
    _, merged = csgraph.connected_components(links, directed=False)
    _, renumbered = np.unique(merged[components], return_inverse=True)
    return renumbered


def _quantiles(values: Floats | Integers, weights: Floats | None = None) -> dict[str, float]:
    points = np.quantile(values, list(_QUANTILES.values()), weights=weights, method="inverted_cdf")
    return dict(zip(_QUANTILES, map(whole, points), strict=True))


def _cautions(counts: _LogCounts) -> Iterator[str]:
    """Yield a sentence for each thing in the log that limits what a model of it can say."""
    if counts.components.max() > 0:
        _, first_items = np.unique(counts.components, return_index=True)
        examples = counts.item_ids.gather(first_items)
        exception = ", except by how often each loses to no purchase" if counts.no_purchases else ""
        yield (
            f"The items fall into {len(examples):,} groups that are never offered together (those of "
            f"{listed(examples)}). Utilities cannot be compared between groups{exception}."
        )
    if not counts.no_purchases:
        yield "Every observation is a purchase, so `mmnl recommend` will need --no-purchase-rate."
    if 0 < counts.no_purchases < FEW_BLANKS * counts.observations.sum():
        yield "So few choices are empty that they may be gaps, and not visits without a purchase."
    if len(counts.never_chosen):
        yield f"Nobody chose {counted(len(counts.never_chosen), 'item')}: {listed(counts.never_chosen)}."
    if len(counts.seldom_offered):
        yield f"Offered under {FEW_OFFERS} times, too seldom to judge: {listed(counts.seldom_offered)}."


def _sufficiency(counts: _LogCounts) -> tuple[int | None, str]:
    """Judge roughly how much a log can support, from its Fisher information.

    The information is Σ p (1 − p) over the offers, where p is the share of an item's offers that were
    chosen. It is divided among the types by their purchases.

    Returns:
        The highest rank at which ordinary tastes can be estimated usefully, and a verdict in words. The rank
        is 0 only if not even strong tastes could be detected, and None where only a fit can tell.
    """
    items = len(counts.item_ids)
    not_chosen = (1 - counts.chosen / counts.offered).clip(min=0)
    purchases = counts.purchases * counts.weight_scale
    information = purchases * ((counts.weight_scale * counts.chosen) @ not_chosen) / (purchases.sum() or 1)
    rank = _estimable_rank(information, items) or (
        None if _is_detectable(information, purchases, items) else 0
    )

    can_rank_items = _can_estimate(items, information.sum())
    if not information.sum():
        verdict = "Nothing can be learned: no observation has a purchase made among alternatives."
    elif not can_rank_items and rank is None:
        verdict = "There is too little data to rank the items well. Only very strong tastes would show."
    elif not can_rank_items:
        verdict = "There is too little data even to rank the items for everybody. Expect mostly guesses."
    elif len(information) == 1:
        verdict = "There is enough data to rank the items. With one type, there is nothing to personalise."
    elif rank:
        verdict = (
            f"There is enough data to personalise: by a rough rule, for up to {counted(rank, 'factor')} "
            "of taste. `mmnl fit` tells whether types differ."
        )
    elif rank is None:
        verdict = (
            "There is enough data to rank the items for everybody, and to personalise if types differ "
            "strongly. `mmnl fit` tells whether they do."
        )
    else:
        verdict = (
            "There is enough data to rank the items for everybody, but too little of each type to "
            "personalise. Collect more, or merge types into broader ones."
        )
    return rank, verdict


def _estimable_rank(information: Floats, items: int) -> int:
    """Find the highest rank r that the k busiest types can estimate, for some k above r.

    A matrix of k types and that rank has r (k + items − r) unknowns.
    """
    busiest_first = np.sort(information)[::-1]
    types = np.arange(1, len(busiest_first) + 1)  # each k
    full_rank = min(len(busiest_first), items)
    for rank in range(1, full_rank):
        # Any r types can have a factor each, so only the others show what the factors are. The r busiest
        # therefore count for no more than the next.
        of_busiest = np.minimum(busiest_first, busiest_first[rank]).cumsum()
        unknowns = rank * (types + items - rank)
        if not _can_estimate(unknowns[rank:], of_busiest[rank:]):
            return rank - 1
    return full_rank - 1


def _is_detectable(information: Floats, purchases: Floats, items: int) -> bool:
    """Tell whether one factor of strong tastes would stand out from the noise.

    This is the threshold of Baik, Ben Arous and Péché (2005) for a spiked covariance matrix.
    """
    if min(len(information), items) < 2:
        return False
    # A taste shows only in what two purchases of one type share, so a purchase is not paired with itself.
    distinct_pairs = 1 - 1 / np.maximum(purchases, 1)
    signals = information**2 * distinct_pairs
    # The busiest type is left out, since its own tastes could pass for everybody's.
    signal = np.sort(signals)[:-1].sum()
    return bool(_STRONG_TASTES**2 * math.sqrt(signal / items) > 1)


def _can_estimate(unknowns: int | Integers, information: float | Floats) -> bool:
    """Tell whether an ideal estimator's error, √(unknowns / information), is useful in any of the cases."""
    return bool(np.any(unknowns <= information * _USEFUL_ERROR**2))


def _draw_log(counts: _LogCounts) -> "matplotlib.figure.Figure":
    """Draw how unevenly the data falls on types and items."""
    figure = new_figure(10, 4)
    types, items = figure.subplots(1, 2)
    name_axes(types, "History of types", "types, busiest first", "observations")
    name_axes(items, "Exposure of items", "items, most offered first", "times offered")
    for axes, totals in (types, counts.observations), (items, counts.offered):
        values, repeats = np.unique(totals, return_counts=True)
        axes.stairs(values[::-1], np.append(0, repeats[::-1].cumsum()), fill=True, color=INK)
        axes.locator_params("x", nbins=6, integer=True)
        if values[-1] > 100 * values[0]:
            axes.set_yscale("log")
    return figure
