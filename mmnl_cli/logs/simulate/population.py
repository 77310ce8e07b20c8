"""The recipe for the true tastes and prices."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.logs.simulate.attributes import ITEM_COLUMNS, TYPE_COLUMNS, Attributes, draw_attributes

MEAN_PRICE_SENSITIVITY = -0.5
_PRICE_SENSITIVITY_SD = 0.15  # between types
_APPEAL_SD = 0.5  # between items, if they have attributes
_REGIONS = 5


@dataclass(frozen=True)
class Population:
    """Types and items with their true parameters."""

    type_ids: pl.Series  # such as t001
    item_ids: pl.Series  # such as i001
    type_factors: Floats  # (types, rank)
    item_factors: Floats  # (items, rank)
    price_factors: Floats  # (rank,) times a type's factors, they give its own part of the price sensitivity
    list_prices: Floats  # (items,)
    appeal: Floats  # (items,) what each adds to the intercept that all items share

    def part(self, types: slice, items: slice) -> "Population":
        """Return only these types and items."""
        return replace(
            self,
            type_ids=self.type_ids[types],
            item_ids=self.item_ids[items],
            type_factors=self.type_factors[types],
            item_factors=self.item_factors[items],
            list_prices=self.list_prices[items],
            appeal=self.appeal[items],
        )


@dataclass(frozen=True)
class PopulationAttributes:
    """What the types and items are, and how much that matters."""

    types: Attributes
    items: Attributes
    share: float  # of the variance of the factors and of the appeal

    def blend(self, own: Floats, attributes: Attributes, random: np.random.Generator) -> Floats:
        """Mix (ids, columns) standard Gaussians with effects of the attributes, keeping the variance."""
        effects = attributes.draw_effects(own.shape[1], random)
        return np.sqrt(1 - self.share) * own + np.sqrt(self.share) * effects


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """A generator for this purpose alone, so that asking for one output never changes another."""
    return np.random.default_rng([seed, *purpose.encode()])


def draw_population_attributes(
    types: int, items: int, brands: int, share: float, seed: int
) -> PopulationAttributes:
    """Draw the attributes of all types and items."""
    return PopulationAttributes(
        types=draw_attributes(TYPE_COLUMNS, types, _REGIONS, random_stream(seed, "type attributes")),
        items=draw_attributes(ITEM_COLUMNS, items, brands, random_stream(seed, "item attributes")),
        share=share,
    )


def draw_population(
    types: int, items: int, rank: int, seed: int, attributes: PopulationAttributes | None = None
) -> Population:
    """Draw utilities as the best low-rank approximation of a Gaussian matrix, centred, with unit variance.

    Its singular vectors are uniformly random frames, so the matrix itself is never needed. With `attributes`,
    the frames lean towards them, and the items differ in their appeal to the average type too.
    """
    random = random_stream(seed, "factors")
    tastes = random.normal(size=(types, rank))
    traits = random.normal(size=(items, rank))
    appeal = np.zeros(items)
    if attributes:
        effects = random_stream(seed, "effects")
        tastes = attributes.blend(tastes, attributes.types, effects)
        traits = attributes.blend(traits, attributes.items, effects)
        appeal = (
            _APPEAL_SD * attributes.blend(effects.normal(size=(items, 1)), attributes.items, effects)[:, 0]
        )
    type_frame = np.linalg.qr(tastes).Q
    item_frame = np.linalg.qr(traits - traits.mean(axis=0)).Q
    singular_values = top_singular_values(types, items - 1, rank, random)  # centring takes one dimension
    price_direction = random.normal(size=rank)
    return Population(
        type_ids=_labels("t", types),
        item_ids=_labels("i", items),
        type_factors=type_frame * np.sqrt(types),
        item_factors=item_frame * np.sqrt(items) * _unit(singular_values),
        price_factors=_unit(price_direction) * _PRICE_SENSITIVITY_SD,
        list_prices=random_stream(seed, "prices").uniform(2, 10, items).round(2),
        appeal=appeal - appeal.mean(),
    )


def top_singular_values(rows: int, columns: int, count: int, random: np.random.Generator) -> Floats:
    """Draw the largest singular values of a Gaussian matrix, (count,), in falling order.

    Householder reflections reduce such a matrix to a bidiagonal one, B, of independent χ variables
    (Dumitriu and Edelman's Laguerre model). The squares of the values are the eigenvalues of B Bᵀ.
    """
    if not count:
        return np.zeros(0)
    from scipy.linalg import eigvalsh_tridiagonal

    size = min(rows, columns)
    squared_diagonal = random.chisquare(max(rows, columns) - np.arange(size))
    squared_subdiagonal = random.chisquare(np.arange(size - 1, 0, -1))
    eigenvalues = eigvalsh_tridiagonal(
        squared_diagonal + np.append(0, squared_subdiagonal),
        np.sqrt(squared_diagonal[:-1] * squared_subdiagonal),
        select="i",
        select_range=(size - count, size - 1),
    )
    return np.asarray(np.sqrt(eigenvalues[::-1]))


def _labels(prefix: str, count: int) -> pl.Series:
    numbers = pl.int_range(1, count + 1, eager=True)
    return prefix + numbers.cast(pl.String).str.zfill(len(str(count)))


def _unit(vector: Floats) -> Floats:
    return vector / np.linalg.norm(vector) if len(vector) else vector
