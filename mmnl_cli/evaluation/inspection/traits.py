"""Tastes in words: the levels of attributes, such as "organic" and "low price", that go with a factor."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.evaluation.inspection.part_worths import FittedAttribute, fitted_attributes
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.attribute_effects import AttributeEffects
from mmnl_cli.model.attributes import GAP, NO, YES, Attribute, Level

_MOST_TRAITS = 3  # that are named at once
_NOTABLE = 0.15  # of the standard deviation along a direction, which a trait has to account for
_MINOR = 0.4  # of the leading trait's size, below which another goes unsaid
_SMALLEST_SHIFT = 0.05  # in utility


class Trait(NamedTuple):
    """Something that some of the items, or of the types, have in common."""

    attribute: str
    words: str
    share: float  # of the ids
    factors: Floats  # (rank,) how far it puts them from the average id
    is_mirror: bool = False  # of another trait, as "low price" is of "high price"


class Traits:
    """The traits of the log's items, or of its types. There are none without attributes."""

    def __init__(self, effects: AttributeEffects | None, rows: Rows) -> None:
        self.traits = [trait for fitted in fitted_attributes(effects, rows) for trait in _traits(fitted)]
        centred = rows.factors - rows.factors.mean(axis=0)
        self._covariance = centred.T @ centred / len(rows)

    def deviation(self, direction: Floats) -> float:
        """Return the standard deviation of the ids' factors along a (rank,) direction."""
        return float(np.sqrt(direction @ self._covariance @ direction))

    def towards(self, direction: Floats) -> list[str]:
        """Name the traits of the ids that lie far in a (rank,) direction, the largest first.

        A trait is larger the further it moves an id, and the more ids have it.
        """
        sizes = np.array([np.sqrt(trait.share) * trait.factors @ direction for trait in self.traits])
        least = max(_NOTABLE * self.deviation(direction), _MINOR * sizes.max(initial=0))
        return [trait.words for trait in _largest(self.traits, sizes, least)]


def taste_shifts(model: Model) -> Iterator[str]:
    """Yield a sentence for each of the types' attributes that most change which items they like."""
    items = Traits(model.item_attributes, model.items)
    traits = [trait for trait in Traits(model.type_attributes, model.types).traits if not trait.is_mirror]
    # The root mean square of what each trait adds to the centred utilities.
    shifts = [np.sqrt(trait.share) * items.deviation(trait.factors) for trait in traits]
    notable = _largest(traits, shifts, _SMALLEST_SHIFT)
    for trait in notable:
        if liked := items.towards(trait.factors):
            yield f"Among types, {trait.words} goes with a liking for {' and '.join(liked)}."
        elif disliked := items.towards(-trait.factors):
            yield f"Among types, {trait.words} goes with a dislike of {' and '.join(disliked)}."
    if model.type_attributes and not notable:
        yield "The types' attributes say little about which items they like."


def _largest(traits: list[Trait], sizes: Iterable[float], least: float) -> list[Trait]:
    """Pick the largest few traits whose sizes exceed `least`, with at most one for an attribute."""
    largest: dict[str, Trait] = {}
    for size, trait in sorted(zip(sizes, traits, strict=True), key=lambda pair: -pair[0]):
        if size > least:
            largest.setdefault(trait.attribute, trait)
    return list(largest.values())[:_MOST_TRAITS]


def _traits(fitted: FittedAttribute) -> Iterator[Trait]:
    attribute = fitted.attribute
    unit = attribute.reading.unit
    if fitted.regression and unit and not unit.is_name:
        low, high = ("early", "late") if unit.dated else ("low", "high")
        one_deviation = fitted.regression.coefficient[1:] / 2
        yield Trait(attribute.name, f"{low} {attribute.name}", 0.5, -one_deviation, is_mirror=True)
        yield Trait(attribute.name, f"{high} {attribute.name}", 0.5, one_deviation)
    for level, vector in zip(fitted.levels, fitted.level_vectors(), strict=True):
        if attribute.reading.kind == "tags":  # which do not exclude each other, so each is an attribute here
            from_average = vector[1:] * (1 - level.share)
            yield Trait(f"{attribute.name}={level.name}", level.name, level.share, from_average)
        else:
            is_mirror = len(attribute.levels) == 2 and not level.has_term
            yield Trait(attribute.name, _words(attribute, level), level.share, vector[1:], is_mirror)


def _words(attribute: Attribute, level: Level) -> str:
    if attribute.reading.kind == "flag":
        if level.key == YES:
            return attribute.name
        if level.key == NO or all(other.key != NO for other in attribute.levels):
            return f"not {attribute.name}"
    return f"no {attribute.name} given" if level.key == GAP else f"{attribute.name}={level.name}"
