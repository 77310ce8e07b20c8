"""How the population's demand for each item moves with each item's price.

A type's chance Pⱼ moves with the logarithm of price k by Pⱼ (δⱼₖ − Pₖ) pₖ ∂u/∂pₖ (Train, 2009, section 3.6).
The elasticity is the mean of that over visits, divided by the mean of Pⱼ.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.decisions.categories import Category
from mmnl_cli.decisions.inputs.revenues import read_catalogue
from mmnl_cli.decisions.problem import AssortmentProblem
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.shop import Shop
from mmnl_cli.decisions.whatif.names import require_among
from mmnl_cli.decisions.whatif.plan import Plan
from mmnl_cli.decisions.whatif.scenario import Scenario
from mmnl_cli.decisions.whatif.visitors import Visitors
from mmnl_cli.model import Model
from mmnl_cli.model.features import latest_values
from mmnl_cli.model.model import find_category
from mmnl_cli.model.prices import PriceFeatures
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import TableOptions

logger = logging.getLogger(__name__)

_MOST_PAIRS = 2**24  # of items, in memory at once


def elasticities_of(
    model: Model,
    revenues: TableInput | None,
    *,
    items: Sequence[str],
    types: Sequence[str] | None,
    category: str | None,
    top: int,
    no_purchase_rate: float | None,
    options: TableOptions,
) -> Iterator[pl.DataFrame]:
    """Check the request now, and return the table that docs/inspecting.md describes, in batches.

    Each of `items`, or by default each item, has a row of its own, and one for each of its `top` rivals.
    """
    features = PriceFeatures.of(model, "--elasticities")
    shop = _shop(model, revenues, category, no_purchase_rate, options)
    on_offer = shop.catalogue.items.gather(np.concatenate([one.items for one in shop.categories]))
    on_offer = on_offer.filter(model.items.knows(on_offer))
    require_among(items, on_offer, "--item", "is not on offer", "Name an item that is.")
    if not shop.knows_no_purchase:
        logger.info(
            "These are elasticities of shares among buyers. For those of sales, give --no-purchase-rate."
        )
    plan = Plan.for_everybody(shop.catalogue.name, shop.catalogue.items)
    scenario = Scenario(shop, plan, Visitors.of(shop, [plan], types, None, options))
    asked = shop.catalogue.items.is_in(list(items) or on_offer.implode()).to_numpy()

    def batches() -> Iterator[pl.DataFrame]:
        for place, one in enumerate(shop.categories):
            if not asked[one.items].any():
                continue
            shop.report_progress("Working out elasticities", place)
            problem = shop.problem(one)
            priced = np.flatnonzero(asked[one.items] & problem.allowed)
            length = max(_MOST_PAIRS // len(one.items), 1)
            for start in range(0, len(priced), length):
                some = priced[start : start + length]
                table = _table(problem, some, *_responses(scenario, one, problem, features, some), top)
                yield (
                    table.select(pl.lit(one.name).alias("category"), pl.all()) if shop.by_category else table
                )

    return batches()


def _shop(
    model: Model, revenues: TableInput | None, category: str | None, rate: float | None, options: TableOptions
) -> Shop:
    """Without a table, the log's items are for sale at their latest values. Revenues do not matter."""
    catalogue = replace(read_catalogue(model, revenues, None, options), priced=False)
    if revenues is None:
        catalogue = catalogue.filled(dict(zip(model.features.ids, latest_values(model).T, strict=True)))
        catalogue = replace(catalogue, revenues=np.where(model.cold_items, np.nan, 1.0))
    if category is not None:
        find_category(model, category)
    rules = Rules(max_size=len(catalogue.items), categories=[] if category is None else [category])
    return Shop.of(model, catalogue, rules, rate)


def _responses(
    scenario: Scenario,
    category: Category,
    problem: AssortmentProblem,
    features: PriceFeatures,
    priced: Integers,
) -> tuple[Floats, Floats]:
    """The (items,) demand, and its (priced, items) derivatives in the logarithms of those prices."""
    count = len(category.items)
    vectors = problem.model.vectors()
    demand = np.zeros(count)
    responses = np.zeros((len(priced), count))
    for block in scenario.blocks(category, problem):
        sales = problem.sales(block.types, block.assortments)
        rows = block.assortments.rows
        of_price, of_log_price = features.coefficients(vectors, block.types.in_model)
        sensitivities = of_price[rows] * features.prices(sales.feature_values) + of_log_price[rows]

        probabilities = np.zeros((len(block.types), count))
        probabilities[rows, block.assortments.items] = sales.probabilities
        pulls = np.zeros_like(probabilities)
        pulls[rows, block.assortments.items] = block.weights[rows] * sales.probabilities * sensitivities
        demand += block.weights @ probabilities
        responses -= pulls[:, priced].T @ probabilities
        responses[np.arange(len(priced)), priced] += pulls[:, priced].sum(axis=0)
    return demand, responses


def _table(
    problem: AssortmentProblem, priced: Integers, demand: Floats, responses: Floats, top: int
) -> pl.DataFrame:
    """Each priced item's own row, and then those of the rivals whose sales it moves most."""
    rows = np.arange(len(priced))
    own = responses[rows, priced]
    closeness = np.where(demand > 0, np.abs(responses), -1)
    closeness[rows, priced] = np.inf
    items = np.argsort(-closeness, axis=1, kind="stable")[:, : top + 1]
    rows = rows.repeat(items.shape[1])
    items = items.ravel()
    table = pl.DataFrame(
        {
            "price_of": problem.catalogue.items.gather(priced[rows]),
            "item": problem.catalogue.items.gather(items),
            "elasticity": pl.Series(responses[rows, items]) / pl.Series(demand[items]),
            "diversion": pl.Series(responses[rows, items]) / pl.Series(-own[rows]),
        }
    )
    is_rival = pl.col("item") != pl.col("price_of")
    table = table.with_columns(diversion=pl.when(is_rival).then("diversion").fill_nan(None))
    return table.filter((demand[items] > 0) & (demand[priced[rows]] > 0))
