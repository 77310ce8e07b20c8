"""Attributes as words, such as "organic" and "low price", and the directions of taste that they stand for."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.evaluation.attributes.effect import Effect, effects_among
from mmnl_cli.evaluation.new_ids import without_new_ids
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.attributes.attribute import GAP, NO, YES, Attribute, Level
from mmnl_cli.model.attributes.effects import AttributeEffects

_MOST_WORDS = 3  # for one end of a direction
_NOTABLE = 0.15  # of the standard deviation along a direction, which a trait has to account for
_MINOR = 0.4  # of the leading trait's size, below which another goes unsaid
_MOST_SHIFTS = 3
_SMALLEST_SHIFT = 0.05  # in utility


class Trait(NamedTuple):
    """Something that a part of the ids have in common."""

    attribute: str
    words: str
    share: float  # of the ids
    factors: Floats  # (rank,) how far it puts them from the average id
    is_mirror: bool = False  # of another trait, as "low price" is of "high price"


@dataclass(frozen=True)
class Traits:
    """Those of the log's items, or of its types."""

    traits: list[Trait]
    covariance: Floats  # (rank, rank) of the ids' factors

    @classmethod
    def of(cls, effects: AttributeEffects | None, rows: Rows) -> Self:
        """The traits among these rows. There are none without attributes."""
        found = effects_among(effects, rows) if effects else []
        centred = rows.factors - rows.factors.mean(axis=0)
        return cls([trait for effect in found for trait in _traits(effect)], centred.T @ centred / len(rows))

    def towards(self, direction: Floats) -> list[str]:
        """The words for the ids that lie far in a (rank,) direction, the most telling first.

        A trait tells more the further it moves an id, and the more ids have it.
        """
        sizes = np.array([np.sqrt(trait.share) * trait.factors @ direction for trait in self.traits])
        deviation = np.sqrt(direction @ self.covariance @ direction)
        least = max(_NOTABLE * deviation, _MINOR * sizes.max(initial=0))
        notable = [self.traits[place] for place in np.argsort(-sizes, kind="stable") if sizes[place] > least]
        return [trait.words for trait in _first_of_each_attribute(notable)[:_MOST_WORDS]]


def taste_shifts(model: Model) -> Iterator[str]:
    """Yield a sentence for each of the types' attributes that most change which items they like."""
    model = without_new_ids(model)
    items = Traits.of(model.item_attributes, model.items)

    def shift(trait: Trait) -> float:
        """The root mean square of what the trait adds to the centred utilities."""
        return float(np.sqrt(trait.share * trait.factors @ items.covariance @ trait.factors))

    types = Traits.of(model.type_attributes, model.types)
    notable = [trait for trait in types.traits if not trait.is_mirror and shift(trait) > _SMALLEST_SHIFT]
    for trait in _first_of_each_attribute(sorted(notable, key=shift, reverse=True))[:_MOST_SHIFTS]:
        if liked := items.towards(trait.factors):
            yield f"Among types, {trait.words} goes with a liking for {' and '.join(liked)}."
        elif disliked := items.towards(-trait.factors):
            yield f"Among types, {trait.words} goes with a dislike of {' and '.join(disliked)}."
    if model.type_attributes and not notable:
        yield "The types' attributes say little about which items they like."


def _traits(effect: Effect) -> Iterator[Trait]:
    attribute = effect.attribute
    unit = attribute.reading.unit
    if effect.line and unit and not unit.is_name:
        low, high = ("early", "late") if unit.dated else ("low", "high")
        one_deviation = effect.line.per_term[1:] / 2
        yield Trait(attribute.name, f"{low} {attribute.name}", 0.5, -one_deviation, is_mirror=True)
        yield Trait(attribute.name, f"{high} {attribute.name}", 0.5, one_deviation)
    for level, vector in zip(effect.levels, effect.of_levels(), strict=True):
        if attribute.reading.kind == "tags":  # which do not exclude each other, so each is an attribute here
            yield Trait(
                f"{attribute.name}={level.name}", level.name, level.share, vector[1:] * (1 - level.share)
            )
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


def _first_of_each_attribute(traits: list[Trait]) -> list[Trait]:
    first: dict[str, Trait] = {}
    for trait in traits:
        first.setdefault(trait.attribute, trait)
    return list(first.values())
