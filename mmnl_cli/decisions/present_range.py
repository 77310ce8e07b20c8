"""The present range: what a plan is compared with, and what its changes are counted from.

It is what was on offer as the model's log ended, unless the user states it as a plan. Either way, it has
only what is for sale and in stock.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Integers
from mmnl_cli.decisions.catalogue import Catalogue, OfferIndex
from mmnl_cli.decisions.cautions import in_present_range, too_slow_to_tell
from mmnl_cli.decisions.id_checks import not_among
from mmnl_cli.decisions.market import Market
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.scenarios import Plan
from mmnl_cli.decisions.shop import Category, Shop
from mmnl_cli.decisions.visitors import EVERYBODY, Visitors
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.messages import listed
from mmnl_cli.model import Model
from mmnl_cli.model.rows import gather_or_null, positions


class _Ranges(NamedTuple):
    """The present ranges of audiences that may have different ones."""

    audiences: pl.Series  # their ids
    rows: Integers  # (audiences,) in the index
    offers: OfferIndex


@dataclass(frozen=True)
class PresentRange:
    """The items that each *audience* is offered now. That is a type, a group, or everybody."""

    items: Flags  # (items,) those of any audience
    for_groups: bool  # or else for single types
    best_sellers: Flags  # (items,) those that are included only for the groups that have them now
    by_audience: _Ranges | None = None

    @classmethod
    def of(cls, shop: Shop, stated: Plan | None, logged: Visitors, kept: Flags, *, for_groups: bool) -> Self:
        """Take the stated plan, or else the log's range, as far as the `logged` visitors' stores had it."""
        planned = np.zeros(len(shop.catalogue.items), np.bool_)
        planned[np.concatenate([category.items for category in shop.categories])] = True
        items = planned & _on_offer(shop.model, shop.catalogue, shop.rules, stated)
        audiences = pl.Series(list(logged.rows_by_group)) if for_groups else logged.ids

        if stated is not None and stated.made_for != "everybody":
            if len(absent := not_among(audiences, stated.audiences)):
                raise UsageError(
                    f"{stated.name} has a range for each {stated.made_for}, and none for {listed(absent)}. "
                    f"Plan for the same {stated.made_for}s, or give --plan one list of items for all."
                )
            offered = shop.catalogue.find_items(stated.items)[stated.offer_items]
            is_kept, count = items[offered], len(stated.audiences)
            offers = OfferIndex(stated.offer_audiences[is_kept], offered[is_kept], count, len(items))
            return cls(items, for_groups, kept, _Ranges(stated.audiences, np.arange(count), offers))
        if logged.stocked is None or logged.shelves is None:
            return cls(items, for_groups, kept)
        stocked, rows = logged.stocked & items, logged.shelves
        if for_groups:
            stocked = np.array(
                [stocked[np.unique(rows[one])].any(0) for one in logged.rows_by_group.values()]
            )
            rows = np.arange(len(stocked))
        shelves, on_shelves = stocked.nonzero()
        offers = OfferIndex(shelves, on_shelves, len(stocked), len(items))
        return cls(np.asarray(stocked.any(axis=0)), for_groups, kept, _Ranges(audiences, rows, offers))

    def assignments(self, visitors: Visitors) -> Integers:
        """Return which of the ranges each visitor has: that of its group, or else its own."""
        if self.by_audience is None:
            return np.zeros(len(visitors), np.int64)
        ids = visitors.groups if self.for_groups else visitors.ids
        places = positions(pl.Series([EVERYBODY]) if ids is None else ids, self.by_audience.audiences)
        return np.broadcast_to(self.by_audience.rows[places], len(visitors))

    def on_offer(self, market: Market, category: Category, assignments: Integers) -> Market:
        """Offer each of the category's visitors its range, given their `assignments`."""
        if self.by_audience is None:
            return market.offering(np.flatnonzero(self.items[category.items]))
        assortments, _ = self.by_audience.offers.find(category.items)
        return market.offering_each(assortments, assignments)

    def keeping(self, category: Category, present: Flags) -> Category:
        """Leave out of the category's included items the best sellers that are not `present` for a group."""
        included = category.limits.included & (present | ~self.best_sellers[category.items])
        return replace(category, limits=category.limits._replace(included=included))


def shared_range(group: Market) -> Flags:
    """Mark the items on offer to a group, of those that are for sale to all of it and that it can stock."""
    offered = np.zeros(len(group.catalogue.items), np.bool_)
    offered[group.assortments.gather(group.assignments[:1]).items] = True
    return offered & group.available_to_all


def best_sellers(model: Model, catalogue: Catalogue, rules: Rules, stated: Plan | None) -> pl.Series:
    """List the fewest items that sold the share `keep_best_sellers` of each category's present units."""
    if not rules.keep_best_sellers:
        return catalogue.items.clear()
    rows = model.items.find(catalogue.items)
    if model.by_category:
        names = gather_or_null(model.categories.ids, model.categories.of_rows(rows))
        catalogue = replace(catalogue, categories=names)
    purchases = np.nan_to_num(np.append(model.items.detail("chosen"), 0)[rows])
    if not purchases.any():
        raise UsageError(
            "--keep-best-sellers needs each item's sales, and the model has none. Fit it again, or name the "
            "items with --include."
        )
    items = pl.DataFrame({"item": catalogue.items, "category": catalogue.categories})
    items = items.with_columns(units=purchases * catalogue.units)
    present = items.filter(_on_offer(model, catalogue, rules, stated))
    ranked = present.sort("units", "item", descending=[True, False])
    units = pl.col("units")
    share_above = ((units.cum_sum() - units) / units.sum()).over("category")
    kept = ranked.filter(share_above < rules.keep_best_sellers, units > 0)["item"]
    if len(excluded := kept.filter(kept.is_in(list(rules.exclude)))):
        raise UsageError(
            f"--exclude names {listed(excluded)}, which --keep-best-sellers keeps. Lower that share, or take "
            f"what is to go off {catalogue.name}."
        )
    return kept


def _on_offer(model: Model, catalogue: Catalogue, rules: Rules, stated: Plan | None) -> Flags:
    """Mark the catalogue's items that anybody is offered. Where the log cannot tell, all are."""
    if stated is None:
        logged = np.append(in_present_range(model) | too_slow_to_tell(model), False)
        offered = logged[model.items.find(catalogue.items)]
    elif len(unlisted := not_among(stated.items, catalogue.items)):
        raise DataError(
            f"{stated.name} offers {listed(unlisted)}, which {catalogue.name} does not list. Give each a row "
            "there, or take it off the plan."
        )
    else:
        offered = catalogue.named(stated.items)
    return offered & catalogue.available & rules.in_categories(catalogue)
