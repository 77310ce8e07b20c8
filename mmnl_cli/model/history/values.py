"""The features of some rows of a log, in the form that the kernel takes them."""

from dataclasses import dataclass

from mmnl_cli.arrays import Floats, Integers


@dataclass(frozen=True)
class DerivedValues:
    """The dense features, the personal ones and the row-wide ones, in the order of `formulas`.

    There may be none of a kind. All are 0 for no purchase.
    """

    dense: Floats  # (features, offers) part of the shelf, and alike for all of a period's offers of an item
    personal_offers: Integers  # (entries,) rising: the few offers of items that the type had bought
    personal: Floats  # (features, entries)
    row_wide: Floats  # (features, observations) alike for all the items of an assortment
