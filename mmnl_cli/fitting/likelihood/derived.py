"""Features that are in no column, but are worked out from the log, such as what a type bought before."""

from collections.abc import Callable
from dataclasses import dataclass

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.logs.choice_log import ChoiceLog


@dataclass(frozen=True)
class DerivedFeature:
    """Its row of V is a feature's like any other. Its values are divided by `scale`, but are not centred."""

    name: str
    scale: float = 1.0


@dataclass(frozen=True)
class DerivedValues:
    """The derived features of a part of a log, in their own units. All are 0 for no purchase.

    The features are in the order of `LogSummary.derived`: the dense ones, the personal ones, and then the
    row-wide ones. There may be none of a kind.
    """

    dense: Floats  # (features, offers) part of the shelf, so best alike for all of a day's observations
    personal_offers: Integers  # (entries,) rising: the few offers at which a personal feature is not 0
    personal: Floats  # (features, entries)
    row_wide: Floats  # (features, observations) alike for all the items of an assortment


# It gets any part of the log, in any order and in the whole log's codes, perhaps on several threads at once.
# On a cluster it is pickled.
Provider = Callable[[ChoiceLog], DerivedValues]
