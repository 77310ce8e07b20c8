"""The reasons for which a row of a log cannot be used."""

import enum

from mmnl_cli.logs.options import MAX_OFFERS


class Fault(enum.IntEnum):
    """Why a row cannot be used. A row with several faults is known by the first that is found."""

    NONE = 0
    EMPTY_TYPE = enum.auto()
    EMPTY_ASSORTMENT = enum.auto()
    TOO_MANY_OFFERS = enum.auto()
    NOT_OFFERED = enum.auto()
    WEIGHT = enum.auto()
    FEATURE_LENGTH = enum.auto()
    FEATURE_VALUE = enum.auto()
    FEATURE_CONFLICT = enum.auto()
    OFFSET = enum.auto()


# How each fault reads in a message, and in the column `rejected_because`.
CAUSES = {
    Fault.EMPTY_TYPE: "the type is empty",
    Fault.EMPTY_ASSORTMENT: "the assortment is empty",
    Fault.TOO_MANY_OFFERS: f"the assortment has more than the limit of {MAX_OFFERS:,} items",
    Fault.NOT_OFFERED: "the choice is not in the assortment",
    Fault.WEIGHT: "the weight is not a number of 0 or more",
    Fault.FEATURE_LENGTH: "a feature's list is not as long as the assortment",
    Fault.FEATURE_VALUE: "a feature's value is missing or cannot be used",
    Fault.FEATURE_CONFLICT: "an item is listed twice with different values of a feature",
    Fault.OFFSET: "the sampling offset is neither a number nor a list of one for each item",
}
