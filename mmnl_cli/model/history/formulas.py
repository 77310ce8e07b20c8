"""The features, as functions of counts. Each is 0 where there is no history."""

import numpy as np

from mmnl_cli.arrays import Floats

DENSE = ("lately",)  # of an item and a period
PERSONAL = ("times", "loyalty")  # of a type and an item that it has bought
ROW_WIDE = ("habit", "visits")  # of a type and a category, for logs with no purchase

SALES_DECAY = 0.5 ** (1 / 7)  # for each period with a sale
LOYALTY_DECAY = 0.9  # for each later time at which the type buys in the category
_PRIOR_PURCHASES = 5  # of a type's own, which weigh as much as everybody's shares
_PRIOR_SALES = 50  # of a category, so that the first few do not give an item a large share


def lately(sales: Floats, expected_sales: Floats) -> Floats:
    """Compare an item's decayed sales with those that it would have had if all offers were equal."""
    return np.log((sales + 1) / (expected_sales + 1))


def item_share(item_sales: Floats, category_sales: Floats) -> Floats:
    """An item's share of everybody's purchases in its category."""
    return (item_sales + 1) / (category_sales + _PRIOR_SALES)


def personal(purchases: Floats, decayed: Floats, share: Floats) -> Floats:
    """`times` and `loyalty`, (2, pairs), from a type's purchases of an item, and its share.

    Loyalty is what a Dirichlet-multinomial adds to the item's log share. Its counts decay from one purchase
    to the next, as in Guadagni and Little (1983).
    """
    return np.log1p([purchases, decayed / (_PRIOR_PURCHASES * share)])


def purchase_rate(category_sales: Floats, all_visits: Floats) -> Floats:
    """Everybody's purchases in a category for each visit."""
    return (category_sales + 0.5) / (all_visits + 1)


def row_wide(purchases: Floats, visits: Floats, rate: Floats) -> Floats:
    """`habit` and `visits`, (2, rows), from a type's purchases in a category and its visits."""
    return np.log([(purchases + 0.5) / (visits * rate + 0.5), 1 + visits])
