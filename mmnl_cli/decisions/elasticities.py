"""Elasticities and diversion ratios: how each item's demand moves with another's price, or its removal."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers, slices
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.id_checks import require_among
from mmnl_cli.decisions.market import Market
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.scenarios import ScenarioOptions, read_visitors
from mmnl_cli.decisions.shop import Shop
from mmnl_cli.decisions.side_tables import read_catalogue
from mmnl_cli.decisions.visitors import Visitors
from mmnl_cli.model import Model
from mmnl_cli.model.features import latest_values
from mmnl_cli.model.model import find_category
from mmnl_cli.model.prices import PriceFeatures
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import TableOptions

logger = logging.getLogger(__name__)

MOST_PAIRS = 2**24  # of items, in memory at once


def elasticities_of(
    model: Model,
    revenues: TableInput | None,
    *,
    by_price: bool,
    items: Sequence[str],
    types: Sequence[str] | None,
    category: str | None,
    top: int,
    no_purchase_rate: float | None,
    retention: float | None,
    options: TableOptions,
) -> Iterator[pl.DataFrame]:
    """Check the request now, and return the table that docs/evaluating.md describes, in batches.

    Each of `items`, or by default each item, has a row of its own, and one for each of its `top` rivals.
    Unless it is `by_price`, the item is dropped, and the table has only where its buyers go.
    """
    price = PriceFeatures.of(model, "--elasticities") if by_price else None
    catalogue = _catalogue(model, revenues, options)
    if category is not None:
        find_category(model, category)
    rules = Rules(max_size=len(catalogue.items), categories=[] if category is None else [category])
    shop = Shop.open(model, catalogue, rules, no_purchase_rate, retention)
    on_offer = shop.catalogue.items.gather(np.concatenate([one.items for one in shop.categories]))
    on_offer = on_offer.filter(model.items.knows(on_offer))
    items = catalogue.ids_for(items)
    require_among(items, on_offer, "--item", "is not on offer", "Name an item that is.")
    if not shop.knows_no_purchase:
        these = "elasticities of shares" if by_price else "shares"
        logger.info("These are %s among buyers. For those of sales, give --no-purchase-rate.", these)
    visitors = read_visitors(shop, [], ScenarioOptions(types=types))
    return _tables(shop, visitors, price, shop.catalogue.named(items or on_offer), top)


def _catalogue(model: Model, revenues: TableInput | None, options: TableOptions) -> Catalogue:
    """Without a table, the log's items are for sale at their latest values. Revenues do not matter."""
    catalogue = replace(read_catalogue(model, revenues, None, options), has_revenues=False)
    if revenues is None:
        catalogue = catalogue.filled(dict(zip(model.features.ids, latest_values(model).T, strict=True)))
        catalogue = replace(catalogue, revenues=np.where(model.cold_items, np.nan, 1.0))
    return catalogue


def _tables(
    shop: Shop, visitors: Visitors, price: PriceFeatures | None, asked: Flags, top: int
) -> Iterator[pl.DataFrame]:
    for category in shop.each_category("Working out elasticities"):
        priced = np.flatnonzero(asked[category.items] & category.allowed)
        if not len(priced):
            continue
        market = shop.market(category, visitors).offering(np.flatnonzero(category.allowed))
        for block in slices(len(priced), MOST_PAIRS // len(category.items)):
            if price:
                demand, derivatives = market.price_derivatives(price, priced[block])
                table = _table(market.catalogue.items, priced[block], demand, derivatives, top)
            else:
                table = _substitutes(market, priced[block], top)
            if shop.model.by_category:
                table = table.select(pl.lit(category.name).alias("category"), pl.all())
            yield table
    shop.purchase_rule.warn_if_out_of_reach()


def _substitutes(market: Market, dropped: Integers, top: int) -> pl.DataFrame:
    """Make a row for each of the items that gain most from each one's removal."""
    offered = market.assortments.items
    demand = market.demand().probabilities
    after = [market.offering(offered[offered != item]).demand().probabilities for item in dropped]
    table = _table(market.catalogue.items, dropped, demand, after - demand, top).drop_nulls("diversion")
    basis = market.model.segments.basis if market.model.segments else "types"
    return table.select(item="price_of", substitute="item", diversion="diversion", basis=pl.lit(basis))


def _table(ids: pl.Series, priced: Integers, demand: Floats, derivatives: Floats, top: int) -> pl.DataFrame:
    """Make each priced item's own row, and then one for each of the rivals whose sales it moves most."""
    rows = np.arange(len(priced))
    own = derivatives[rows, priced]
    closeness = np.where(demand > 0, np.abs(derivatives), -1)
    closeness[rows, priced] = np.inf
    items = np.argsort(-closeness, axis=1, kind="stable")[:, : top + 1]
    rows = rows.repeat(items.shape[1])
    items = items.ravel()
    is_sold = (demand[items] > 0) & (demand[priced[rows]] > 0)
    rows, items = rows[is_sold], items[is_sold]
    with np.errstate(divide="ignore", invalid="ignore"):
        diversions = np.where(items != priced[rows], derivatives[rows, items] / -own[rows], np.nan)
    columns = {
        "price_of": ids[priced[rows]],
        "item": ids[items],
        "elasticity": derivatives[rows, items] / demand[items],
        "diversion": pl.Series(diversions, nan_to_null=True),
    }
    return pl.DataFrame(columns)
