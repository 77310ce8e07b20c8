"""The business rules that an assortment has to meet, and the ways in which they can contradict each other."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Integers
from mmnl_cli.assortment.catalogue import Catalogue
from mmnl_cli.assortment.offers import Limits
from mmnl_cli.errors import UsageError
from mmnl_cli.wording import counted, listed

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rules:
    """What every assortment has to meet. Included items count towards the sizes and the caps."""

    min_size: int = 0
    max_size: int | None = None
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    caps: Mapping[str, int] = field(default_factory=dict)  # category: the most items from it

    def __post_init__(self) -> None:
        if min(self.min_size, 0, *self.caps.values()) < 0 or (
            self.max_size is not None and self.max_size < 1
        ):
            raise UsageError("--min-size and --cap cannot be negative, and --max-size must be at least 1.")
        if both := [item for item in dict.fromkeys(self.include) if item in self.exclude]:
            raise UsageError(f"--include and --exclude both name {listed(both)}. Drop one of the two.")
        if self.max_size is None:
            return
        if self.min_size > self.max_size:
            raise UsageError(f"--min-size {self.min_size} is above --max-size {self.max_size}. Change one.")
        if len(included := list(dict.fromkeys(self.include))) > self.max_size:
            raise UsageError(
                f"--include names {len(included)} items ({listed(included)}), and --max-size is "
                f"{self.max_size}. Include fewer, or raise --max-size."
            )

    def apply(self, catalogue: Catalogue, known: Flags) -> tuple[Flags, Limits]:
        """Which of the catalogue's items may be offered, and the limits on a set of them.

        An item that is not `known` to the model is offered only if it is included.
        """
        if absent := _absent(self.include, catalogue.items.filter(catalogue.available)):
            raise UsageError(
                f"--include names {listed(absent)}, not for sale according to {catalogue.name}. "
                "Check the spelling, or list it there."
            )
        if absent := _absent(self.exclude, catalogue.items):
            folded = catalogue.items.str.to_lowercase()
            if len(
                alike := catalogue.items.filter(_flags([name.strip().lower() for name in absent], folded))
            ):
                raise UsageError(
                    f"--exclude names {listed(absent)}, and {catalogue.name} has {listed(alike)}. "
                    "Spell ids exactly."
                )
            logger.warning(
                "--exclude has no effect for %s, which %s does not list. Check the spelling.",
                *(listed(absent), catalogue.name),
            )
        included, excluded = (_flags(names, catalogue.items) for names in (self.include, self.exclude))
        allowed = (known | included) & ~excluded & catalogue.available
        categories, caps = self._categories(catalogue, included)

        most = int(np.minimum(np.bincount(categories[allowed], minlength=len(caps)), caps).sum())
        if most < max(self.min_size, 1):
            binding = [flag for flag, used in (("--exclude", self.exclude), ("--cap", self.caps)) if used]
            raise UsageError(
                f"{f'--min-size is {self.min_size}, but an' if self.min_size else 'An'} assortment can hold "
                f"{counted(most, 'item')} at most, given {' and '.join(['what is for sale', *binding])}. "
                "Loosen the rules, or put more on sale."
            )
        caps[0] = max_size = min(self.max_size or most, most)
        return allowed, Limits(int(self.min_size), int(max_size), included, categories, caps)

    def _categories(self, catalogue: Catalogue, included: Flags) -> tuple[Integers, Integers]:
        """Number the capped categories from 1, leaving 0 for all other items."""
        categories = np.zeros(len(catalogue.items), np.int64)
        for number, (name, cap) in enumerate(self.caps.items(), 1):
            members = _flags([name], catalogue.categories)
            if not members.any():
                found = catalogue.categories.drop_nulls().unique(maintain_order=True)
                raise UsageError(
                    f"--cap names the category '{name}', and {catalogue.name} has "
                    + (f"only {listed(found, 10)}." if len(found) else "no column `category` with values.")
                    + " Check the spelling, or add it to the revenues table."
                )
            if len(forced := catalogue.items.filter(members & included)) > cap:
                raise UsageError(
                    f"--include names {listed(forced)} from '{name}', which is more than --cap {name}={cap} "
                    "allows. Include fewer, or raise the cap."
                )
            categories[members] = number
        return categories, np.array(
            [len(categories), *(min(cap, len(categories)) for cap in self.caps.values())]
        )


def _flags(names: Sequence[str], labels: pl.Series) -> Flags:
    return labels.is_in(list(names)).fill_null(False).to_numpy(writable=True)


def _absent(names: Sequence[str], labels: pl.Series) -> list[str]:
    present = set(labels.filter(_flags(names, labels)))
    return [name for name in dict.fromkeys(names) if name not in present]
