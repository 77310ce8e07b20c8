"""Thompson (1933) sampling: offer what would be best if one draw from the posterior were the truth."""

import zlib
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mmnl_cli.decisions.categories import Category
from mmnl_cli.decisions.groups.group import Group, GroupAssortment, valued
from mmnl_cli.decisions.groups.ranges import Range, best_ranges
from mmnl_cli.decisions.problem import AssortmentProblem, Draw, Types
from mmnl_cli.decisions.shop import Shop
from mmnl_cli.model import Model
from mmnl_cli.model.posterior import Posterior, keys_of


@dataclass(frozen=True)
class Exploration:
    """A choice of draws."""

    number: int

    @classmethod
    def of(cls, model: Model, seed: int) -> Self:
        """Combine the seed with the log's counts, so that a nightly job draws anew for each new model."""
        counts = np.concatenate([model.items.detail("offered"), model.items.detail("chosen")])
        return cls(seed * 2**32 + zlib.crc32(counts.astype("<f4").tobytes()))

    def for_types(self, shop: Shop, types: Types) -> tuple[Shop, Types]:
        """A shop in which each type has a draw of its own, and the types as it numbers them."""
        return _under_draw(shop, types, self.number, separate=True)

    def ranges(
        self, shop: Shop, names: list[str], groups: list[Group], exact: bool | None, threads: int
    ) -> list[Range]:
        """Like `best_ranges`, under a draw for each group. Gaps are the draw's, and forecasts the model's."""
        drawn_ranges = []
        for name, group in zip(names, groups, strict=True):
            number = self.number + zlib.crc32(name.encode())
            drawn, members = _under_draw(shop, group.members, number, separate=False)
            drawn_ranges += best_ranges(drawn, [replace(group, members=members)], exact, threads)
        places = {category.name: place for place, category in enumerate(shop.categories)}

        def value(category: Category, problem: AssortmentProblem) -> list[GroupAssortment]:
            chosen = [found.assortments[places[category.name]].items for found in drawn_ranges]
            return [
                valued(problem, group, items, np.inf) for group, items in zip(groups, chosen, strict=True)
            ]

        valuations = zip(*shop.in_each_category(value, "Valuing", threads), strict=True)
        return [
            replace(found, assortments=list(assortments))
            for found, assortments in zip(drawn_ranges, valuations, strict=True)
        ]


def _under_draw(shop: Shop, types: Types, number: int, *, separate: bool) -> tuple[Shop, Types]:
    """The shop has rows for these types alone, so that unseen ones differ from each other too."""
    keys = keys_of(types.ids)

    def problem(category: Category) -> AssortmentProblem:
        own = shop.problem(category)
        posterior = Posterior(own.model, own.catalogue.items)
        draw = posterior.separate_draws if separate else posterior.draw
        return replace(
            own,
            draw=Draw(draw(number, types.in_model, keys), posterior.find_items(own.catalogue.items)),
            no_purchase_utilities=own.no_purchase_utilities[np.append(types.in_model, -1)],
        )

    return replace(shop, problem=problem), replace(types, in_model=np.arange(len(types)))
