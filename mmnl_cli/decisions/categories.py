"""The rules within each category of a model by category. One that cannot meet them is left out alone."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.cautions import in_present_range
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.search.limits import Limits
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Category:
    """Items that compete with each other, and with no others."""

    name: str
    items: Integers  # those for sale, rising, as the shop's catalogue numbers them
    limits: Limits  # whose largest size is 0 if the rules allow no item
    weight: float  # of a visit to it, in the revenue of a visit to the shop


def with_categories_of(model: Model, catalogue: Catalogue, rules: Rules) -> Catalogue:
    """Give each item the model's category for it. Only an unseen item keeps that of the revenues table."""
    assert model.categories is not None
    names = model.categories.ids
    in_table = model.categories.find(catalogue.categories)
    in_model = np.append(model.categories.of_items, len(names))[model.items.find(catalogue.items)]
    places = np.where(in_model < len(names), in_model, in_table)
    categories = names.extend_constant(None, 1).gather(places)
    homeless = catalogue.items.filter(categories.is_null() & catalogue.items.is_in(list(rules.include)))
    if len(homeless):
        raise UsageError(
            f"The model has not seen {listed(homeless)}, and needs a category to offer it in. Give the "
            f"revenues table a column 'category' with one of the model's, such as '{names[0]}'."
        )
    is_cold = np.append(model.cold_items, False)[model.items.find(catalogue.items)]
    is_excluded = catalogue.items.is_in(list(rules.exclude)).to_numpy()
    unplaced = catalogue.items.filter(
        categories.is_null().to_numpy() & is_cold & catalogue.available & ~is_excluded
    )
    if len(unplaced) and not rules.categories:
        logger.warning(
            "Left out %s in none of the model's categories: %s. Give the revenues table a column "
            "'category' with one of them, such as '%s'.",
            counted(len(unplaced), "new item"),
            listed(unplaced),
            names[0],
        )
    return replace(catalogue, categories=categories)


def categories_to_plan(model: Model, catalogue: Catalogue, rules: Rules, allowed: Flags) -> list[Category]:
    """Return the categories in which something is for sale, in the model's order, and warn of the rest."""
    assert model.categories is not None
    names = model.categories.ids
    included = catalogue.items.is_in(list(rules.include)).to_numpy()
    for_sale = catalogue.available & rules.wanted(catalogue) & catalogue.categories.is_not_null().to_numpy()
    weights = _weights(model)
    places = pl.DataFrame({"place": model.categories.find(catalogue.categories)}).with_row_index("item")
    by_category = places.filter(for_sale).group_by("place").agg("item").sort("place")

    categories = []
    too_small = []
    overfull = []
    for place, numbers in by_category.iter_rows():
        name = names[place]
        items = np.array(numbers)
        largest = rules.caps.get(name, rules.max_size or len(items))
        if included[items].sum() > largest:
            overfull.append(name)
            continue
        max_size = min(largest, int(allowed[items].sum()))
        if 0 < max_size < min(rules.min_size, largest):
            too_small.append(name)
        uncapped = np.zeros(len(items), np.int64)
        limits = Limits(
            min(rules.min_size, max_size), max_size, included[items], uncapped, np.array([max_size])
        )
        categories.append(Category(name, items, limits, float(weights[place])))

    if overfull:
        logger.warning(
            "Left out %s, where --include names more items than --max-size or --cap allows: %s.",
            counted_categories(len(overfull)),
            listed(overfull),
        )
    if too_small:
        logger.warning(
            "Offering all that is for sale in %s with fewer items than --min-size: %s.",
            counted_categories(len(too_small)),
            listed(too_small),
        )
    _report_unlisted(pl.Series(rules.categories, dtype=pl.String).unique(maintain_order=True), catalogue)
    if not any(category.limits.max_size for category in categories):
        raise UsageError("No category has an assortment within the rules. Loosen them, or put more on sale.")
    return categories


def counted_categories(count: int) -> str:
    """Write `1 category` or `2,000 categories`."""
    return "1 category" if count == 1 else f"{count:,} categories"


def _weights(model: Model) -> Floats:
    """Each category's weight.

    With no purchase in the log, every visit meets every category. Without, a visit is to one category, and
    all have the same rate of no purchase, so they are visited as often as they are bought.
    """
    assert model.categories is not None
    if model.no_purchase:
        return np.ones(len(model.categories))
    purchases = model.categories.details["purchases"]
    return purchases / purchases.sum()


def report_unlisted_sellers(model: Model, catalogue: Catalogue) -> None:
    """Warn of categories that were still selling and have nothing for sale, which a whole plan would drop."""
    assert model.categories is not None
    selling = model.categories.ids.gather(np.unique(model.categories.of_items[in_present_range(model)]))
    _report_unlisted(selling, catalogue)


def _report_unlisted(expected: pl.Series, catalogue: Catalogue) -> None:
    unlisted = expected.filter(~expected.is_in(catalogue.categories.filter(catalogue.available).implode()))
    if len(unlisted):
        logger.warning(
            "Left out %s with nothing for sale: %s. List their items in %s, or plan others by --category.",
            counted_categories(len(unlisted)),
            listed(unlisted),
            catalogue.name,
        )
