"""The business rules that an assortment has to meet, and the ways in which they can contradict each other.

A rule about single items changes which are allowed. A rule about the set as a whole is a field of `Limits`,
which every optimiser in search/ has to honour. One about a sum over all categories is among the `Budgets`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Integers
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.id_checks import not_among, warn_of
from mmnl_cli.decisions.search.optimum import Limits
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.options import Count, Names, Options, PositiveCount, between


@dataclass(frozen=True, kw_only=True)
class Rules(Options):
    """What every assortment has to meet. Included items count towards the sizes and the caps."""

    min_size: Count = 0
    max_size: PositiveCount | None = None
    total_size: PositiveCount | None = None  # the most items in all the categories together
    max_changes: Count | None = None  # the most additions and removals, against the present range
    space: Annotated[float, between(0)] | None = None  # the most that the items' spaces may sum to
    keep_best_sellers: Annotated[float, between(0, 1)] | None = None  # a share of each category's units
    include: Names = ()
    exclude: Names = ()
    caps: Mapping[str, int] | None = None  # the most items from each category
    categories: Names = ()  # if any, only their items are offered
    skip_bought: bool = False  # whether to leave out what a type has bought before
    skip_doubtful: bool = False  # whether to leave out items with few sales, or no recent one
    explore: bool = False  # whether the plan is to learn, so that unseen items take part

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(cap < 0 for cap in self.category_caps.values()):
            raise UsageError("--cap cannot be negative. For no item of a category, give 0.")
        if both := [item for item in dict.fromkeys(self.include) if item in self.exclude]:
            raise UsageError(f"--include and --exclude both name {listed(both)}. Drop one of the two.")
        if self.max_size is not None and self.min_size > self.max_size:
            raise UsageError(f"--min-size {self.min_size} is above --max-size {self.max_size}. Change one.")

    @property
    def category_caps(self) -> Mapping[str, int]:
        """The caps, of which there may be none."""
        return self.caps or {}

    @property
    def flags(self) -> list[str]:
        """The flags that were given, of those that put items in an assortment or keep them out."""
        values = {
            "--min-size": self.min_size,
            "--max-size": self.max_size,
            "--total-size": self.total_size,
            "--include": self.include,
            "--keep-best-sellers": self.keep_best_sellers,
            "--exclude": self.exclude,
            "--cap": self.caps,
            "--skip-bought": self.skip_bought,
            "--skip-doubtful": self.skip_doubtful,
        }
        return [flag for flag, value in values.items() if value]

    @property
    def including(self) -> str:
        """What a message calls the rules that include items."""
        return "--keep-best-sellers (with any --include)" if self.keep_best_sellers else "--include"

    def allowed(self, catalogue: Catalogue, known: Flags) -> Flags:
        """Tell which of the catalogue's items may be offered.

        An item that is not `known` to the model is offered only if it is included.
        """
        self._check_include(catalogue)
        self._check_exclude(catalogue)
        included = catalogue.named(self.include)
        excluded = catalogue.named(self.exclude)
        return ((known & self.in_categories(catalogue)) | included) & ~excluded & catalogue.available

    def in_categories(self, catalogue: Catalogue) -> Flags:
        """Tell which of the catalogue's items are in the categories to plan."""
        if not self.categories:
            return np.ones(len(catalogue.items), np.bool_)
        return _is_in(catalogue.categories, self.categories)

    def check_categories(self, known: pl.Series, source: str, fix: str = "") -> None:
        """Raise UsageError if a rule names a category that is not among those which the source has."""
        found = known.drop_nulls().unique(maintain_order=True)
        for flag, names in ("--category", self.categories), ("--cap", list(self.category_caps)):
            if len(absent := not_among(names, found)):
                instead = f"only {listed(found, 10)}" if len(found) else "no column `category` with values"
                raise UsageError(
                    f"{flag} names the category '{absent[0]}', and {source} has {instead}. "
                    f"Check the spelling{fix}."
                )

    def limits(self, catalogue: Catalogue, allowed: Flags) -> Limits:
        """Return the limits on one set of all the allowed items. Raises UsageError if no set meets them."""
        included = catalogue.named(self.include)
        if self.max_size is not None and included.sum() > self.max_size:
            names = list(dict.fromkeys(self.include))
            raise UsageError(
                f"{self.including} names {len(names)} items ({listed(names)}), and --max-size is "
                f"{self.max_size}. Include fewer, or raise --max-size."
            )
        categories = self._number_categories(catalogue, included)
        no_cap = len(catalogue.items)
        caps = np.array([no_cap, *(min(cap, no_cap) for cap in self.category_caps.values())])

        allowed_in_category = np.bincount(categories[allowed], minlength=len(caps))
        largest = int(np.minimum(allowed_in_category, caps).sum())
        self._check_size(largest)
        max_size = int(min(self.max_size or largest, largest))
        caps[0] = max_size
        return Limits(int(self.min_size), max_size, included, categories, caps)

    def _check_include(self, catalogue: Catalogue) -> None:
        if len(absent := not_among(self.include, catalogue.items.filter(catalogue.available))):
            raise UsageError(
                f"--include names {listed(absent)}, not for sale according to {catalogue.name}. "
                "Check the spelling, or list it there."
            )

    def _check_exclude(self, catalogue: Catalogue) -> None:
        absent = not_among(self.exclude, catalogue.items)
        if not len(absent):
            return
        in_lower_case = [name.strip().lower() for name in absent]
        alike = catalogue.items.filter(_is_in(catalogue.items.str.to_lowercase(), in_lower_case))
        if len(alike):
            raise UsageError(
                f"--exclude names {listed(absent)}, and {catalogue.name} has {listed(alike)}. "
                "Spell ids exactly."
            )
        message = "--exclude has no effect for {ids}, which {table} does not list. Check the spelling."
        warn_of(absent, message, table=catalogue.name)

    def _check_size(self, largest: int) -> None:
        if largest >= max(self.min_size, 1):
            return
        flags = {
            "--exclude": self.exclude,
            "--skip-doubtful": self.skip_doubtful,
            "--category": self.categories,
            "--cap": self.caps,
        }
        causes = ["what is for sale", *(flag for flag, value in flags.items() if value)]
        opening = f"--min-size is {self.min_size}, but an" if self.min_size else "An"
        raise UsageError(
            f"{opening} assortment can hold {counted(largest, 'item')} at most, given "
            f"{' and '.join(causes)}. Loosen the rules, or put more on sale."
        )

    def _number_categories(self, catalogue: Catalogue, included: Flags) -> Integers:
        """Each item's category: the capped ones count from 1, and 0 is for all other items."""
        categories = np.zeros(len(catalogue.items), np.int64)
        for number, (name, cap) in enumerate(self.category_caps.items(), 1):
            members = _is_in(catalogue.categories, [name])
            forced = catalogue.items.filter(members & included)
            if len(forced) > cap:
                raise UsageError(
                    f"{self.including} names {listed(forced)} from '{name}', which is more than "
                    f"--cap {name}={cap} allows. Include fewer, or raise the cap."
                )
            categories[members] = number
        return categories


def _is_in(ids: pl.Series, names: Sequence[str]) -> Flags:
    return ids.is_in(list(names)).fill_null(False).to_numpy(writable=True)
