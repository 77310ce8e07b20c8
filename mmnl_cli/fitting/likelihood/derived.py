"""Features that are in no column, but are worked out from the log, such as what a type bought before."""

from collections.abc import Callable
from dataclasses import dataclass

from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.model.purchase_history import DerivedValues


@dataclass(frozen=True)
class DerivedFeature:
    """Its row of V is a feature's like any other. Its values are divided by `scale`, but are not centred."""

    name: str
    scale: float = 1.0


# It gets any part of the log, in any order and in the whole log's codes, perhaps on several threads at once.
# It gives the features of `LogSummary.derived`, in their own units. On a cluster it is pickled.
Provider = Callable[[ChoiceLog], DerivedValues]
