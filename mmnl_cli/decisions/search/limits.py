"""The rules in the form that the optimisers take."""

from typing import NamedTuple

from mmnl_cli.arrays import Flags, Integers


class Limits(NamedTuple):
    """The limits on a set of items. It is a named tuple because kernels can take those."""

    min_size: int
    max_size: int
    included: Flags  # (items,)
    categories: Integers  # (items,) places in `caps`
    caps: Integers  # (categories,) the first is max_size, for all the items under no cap

    @property
    def fewest(self) -> int:
        """The size of the smallest set that can meet them."""
        return max(self.min_size, int(self.included.sum()))

    def among(self, items: Integers) -> "Limits":
        """The limits for the given items alone, numbered in that order."""
        return self._replace(included=self.included[items], categories=self.categories[items])
