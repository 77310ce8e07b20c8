"""Simulated logs from a known low-rank truth, by the recipe in section 6 of Kallus and Udell (2016).

Types meet uniformly random assortments, and choose by the multinomial logit. Each purpose has its own stream
of random numbers, so that asking for one output never changes another.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple, Self, cast

import numpy as np
import polars as pl
from numpy.random import Generator

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.errors import UsageError
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.metadata import FitSettings, ModelInfo
from mmnl_cli.model.probabilities import inclusive_values, logit
from mmnl_cli.model.rows import Details
from mmnl_cli.options import Count, Options, between
from mmnl_cli.tables.batches import one_ahead

_DEFAULT_ASSORTMENT_SIZE = 10
_MEAN_PRICE_SENSITIVITY = -0.5
_PRICE_SENSITIVITY_SD = 0.15  # between types
_APPEAL_SD = 0.5  # between items, if they have attributes
_DISCOUNTS = np.array([0, 0, 0, 0.1, 0.2, 0.3])  # equally likely
_REGIONS = 5
_NUMBER_RANGE = (18, 80)  # of an age or a size
_TAG_COUNT = 6
_TAGS_EACH = 2  # drawn with replacement, so some ids have only one

_BATCH_OFFERS = 1_000_000
# What has no formula is estimated from pilot draws.
_PILOT_OFFERS = 200_000  # to find the intercept
_MIN_PILOT_VISITS = 100
_PILOT_ASSORTMENTS = 32  # for each type, to find its inclusive values


def _below_one(value: float) -> float:
    if not 0 <= value < 1:
        raise ValueError("at least 0 and below 1")
    return value


IdCount = Annotated[int, between(1, 2**31 - 1)]  # ids are coded in 32 bits


@dataclass(frozen=True, kw_only=True)
class SimulationOptions(Options):
    """The population, and what it is offered."""

    types: IdCount
    items: IdCount
    rank: Annotated[int, between(0, 1000)]
    assortment_size: IdCount | None = None
    no_purchase_rate: Annotated[float, _below_one] = 0.0
    prices: bool = False
    seed: Count = 0
    # The share of the variance of factors and appeal that attributes explain. None if there are none.
    attribute_share: Annotated[float, between(0, 1)] | None = None
    brands: IdCount = 8
    new_types: Count = 0  # beyond `types`, and in no row of the log
    new_items: Count = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.assortment_size and self.assortment_size > self.items:
            raise UsageError(
                f"Assortments of {self.assortment_size} cannot be drawn from {self.items} items. "
                "Lower --assortment-size or raise --items."
            )
        highest_rank = min(self.types, self.items - 1)
        if self.rank > highest_rank:
            raise UsageError(
                f"{self.types} types and {self.items} items allow a --rank of {highest_rank} at most."
            )


class Simulation:
    """A population with low-rank tastes: its true model, its tables, and logs of its choices."""

    def __init__(self, options: SimulationOptions) -> None:
        self._options = options
        self._assortment_size = options.assortment_size or min(_DEFAULT_ASSORTMENT_SIZE, options.items)

    def truth(self) -> Model:
        """The model that the log is drawn from."""
        options = self._options
        population = self._population
        type_details: Details = {}
        if not options.no_purchase_rate:
            all_types = population.part(types=slice(None), items=slice(options.items))
            type_details = all_types.inclusive_value_details(self._random("attraction"))
        if options.prices:
            sensitivity = np.array([_MEAN_PRICE_SENSITIVITY])
            features = Rows(pl.Series(["price"]), sensitivity, population.price_factors[None])
            latest = population.list_prices[:, None]
        else:
            features = Rows(pl.Series(dtype=pl.String), np.empty(0), np.empty((0, options.rank)))
            latest = np.empty((len(population.item_ids), 0))
        type_intercepts = np.zeros(len(population.type_ids))
        item_intercepts = self._intercept + population.appeal
        return Model(
            types=Rows(population.type_ids, type_intercepts, population.type_factors, type_details),
            items=Rows(population.item_ids, item_intercepts, population.item_factors, {"latest": latest}),
            features=features,
            info=self._info(),
        )

    def revenues(self) -> pl.DataFrame:
        """Each `item` with its list price as `revenue`, and also as `price` if the log has prices."""
        table = pl.DataFrame({"item": self._population.item_ids, "revenue": self._population.list_prices})
        return table.with_columns(price="revenue") if self._options.prices else table

    def item_attributes(self) -> pl.DataFrame:
        """Each `item`, new or not, with its attributes."""
        tags = ["classic", "gift", "light", "local", "spicy", "sweet"]
        table = self._item_attributes.table("brand", "size", "organic", "tags", tags)
        return table.insert_column(0, self._population.item_ids.alias("item"))

    def type_attributes(self) -> pl.DataFrame:
        """Each `type`, new or not, with its attributes."""
        tags = ["books", "cooking", "garden", "music", "sport", "travel"]
        table = self._type_attributes.table("region", "age", "member", "interests", tags)
        return table.insert_column(0, self._population.type_ids.alias("type"))

    def log(self, observations: int) -> Iterator[pl.DataFrame]:
        """Yield the log in batches, with `type`, `choice`, `assortment` and perhaps `price`."""
        return self._log_of(self._logged_population, observations, self._random("log"))

    def new_log(self, observations: int) -> Iterator[pl.DataFrame]:
        """Yield a log of the new types among the new items. If one kind has none, the log's own stand in."""
        options = self._options
        new = self._population.part(
            types=slice(options.types if options.new_types else 0, None),
            items=slice(options.items if options.new_items else 0, None),
        )
        return self._log_of(new, observations, self._random("new log"))

    def _log_of(self, population: "_Population", visits: int, random: Generator) -> Iterator[pl.DataFrame]:
        size = max(_BATCH_OFFERS // population.assortment_size, 1)
        counts = (min(size, visits - start) for start in range(0, visits, size))
        intercept = self._intercept
        outside_option = self._options.no_purchase_rate > 0
        return one_ahead(population.draw_visits(count, intercept, outside_option, random) for count in counts)

    def _random(self, purpose: str) -> Generator:
        return np.random.default_rng([self._options.seed, *purpose.encode()])

    @cached_property
    def _type_attributes(self) -> "_RandomAttributes":
        types = self._options.types + self._options.new_types
        return _RandomAttributes.draw(types, _REGIONS, self._random("type attributes"))

    @cached_property
    def _item_attributes(self) -> "_RandomAttributes":
        items = self._options.items + self._options.new_items
        return _RandomAttributes.draw(items, self._options.brands, self._random("item attributes"))

    @cached_property
    def _population(self) -> "_Population":
        """Draw utilities as the best low-rank approximation of a Gaussian matrix, centred, with variance 1.

        Its singular vectors are uniformly random frames, so the matrix itself is never needed. With
        attributes, the frames lean towards them, and the items differ in their appeal to the average type.
        """
        options = self._options
        types = options.types + options.new_types
        items = options.items + options.new_items
        random = self._random("factors")
        tastes = random.normal(size=(types, options.rank))
        traits = random.normal(size=(items, options.rank))
        appeal = np.zeros(items)
        if (share := options.attribute_share) is not None:
            effects = self._random("effects")
            tastes = self._type_attributes.blend(tastes, share, effects)
            traits = self._item_attributes.blend(traits, share, effects)
            noise = effects.normal(size=(items, 1))
            appeal = _APPEAL_SD * self._item_attributes.blend(noise, share, effects)[:, 0]
        type_frame = np.linalg.qr(tastes).Q
        item_frame = np.linalg.qr(traits - traits.mean(axis=0)).Q
        # Centring takes one of the items' dimensions.
        singular_values = top_singular_values(types, items - 1, options.rank, random)
        return _Population(
            type_ids=_numbered_ids("t", types),
            item_ids=_numbered_ids("i", items),
            type_factors=type_frame * np.sqrt(types),
            item_factors=item_frame * np.sqrt(items) * _unit(singular_values),
            price_factors=_unit(random.normal(size=options.rank)) * _PRICE_SENSITIVITY_SD,
            list_prices=self._random("prices").uniform(2, 10, items).round(2),
            appeal=appeal - appeal.mean(),
            assortment_size=self._assortment_size,
            has_prices=options.prices,
        )

    @property
    def _logged_population(self) -> "_Population":
        return self._population.part(types=slice(self._options.types), items=slice(self._options.items))

    @cached_property
    def _intercept(self) -> float:
        """The intercept, common to all items, at which the asked share of visits buys nothing."""
        if not self._options.no_purchase_rate:
            return 0.0
        from scipy.optimize import brentq

        random = self._random("level")
        visits = max(_PILOT_OFFERS // self._assortment_size, _MIN_PILOT_VISITS)
        types = random.integers(self._options.types, size=visits)
        values = self._logged_population.draw_inclusive_values(types, random)

        def excess_rate(intercept: float) -> float:
            # Against the outside option, an assortment is one offer whose utility is its inclusive value.
            shares = logit(values + intercept, np.arange(visits + 1), np.zeros(visits))
            return float(np.exp(shares.no_purchase).mean() - self._options.no_purchase_rate)

        return float(brentq(excess_rate, -200, 200))

    def _info(self) -> ModelInfo:
        settings = asdict(self._options) | {"assortment_size": self._assortment_size}
        if self._options.attribute_share is None:
            for name in ("attribute_share", "brands", "new_types", "new_items"):
                del settings[name]
        return {
            "method": "truth",
            "no_purchase": self._options.no_purchase_rate > 0,
            "finding": "This is the truth behind a simulated log.",
            # A truth was never fitted, so its file has the simulation's fields in place of a fit's.
            "settings": cast(FitSettings, settings),
            "convergence": {},
            "statistics": {
                "mean_assortment_size": self._assortment_size,
                "max_assortment_size": self._assortment_size,
            },
        }


@dataclass(frozen=True)
class _Population:
    """Types and items with their true parameters, and the way in which they meet."""

    type_ids: pl.Series  # such as t001
    item_ids: pl.Series  # such as i001
    type_factors: Floats  # (types, rank)
    item_factors: Floats  # (items, rank)
    price_factors: Floats  # (rank,) times a type's factors, they give its deviation in price sensitivity
    list_prices: Floats  # (items,)
    appeal: Floats  # (items,) what each adds to the intercept that all items share
    assortment_size: int
    has_prices: bool

    def part(self, types: slice, items: slice) -> Self:
        """Return only these types and items."""
        return replace(
            self,
            type_ids=self.type_ids[types],
            item_ids=self.item_ids[items],
            type_factors=self.type_factors[types],
            item_factors=self.item_factors[items],
            list_prices=self.list_prices[items],
            appeal=self.appeal[items],
            assortment_size=min(self.assortment_size, len(self.item_ids[items])),
        )

    def draw_visits(
        self, count: int, intercept: float, outside_option: bool, random: Generator
    ) -> pl.DataFrame:
        """Draw so many rows of a log."""
        types = random.integers(len(self.type_ids), size=count)
        items, prices, utilities = self._draw_assortments(types, random)
        # By the Gumbel-max trick, the best offer after noise is a draw from the logit.
        utilities += random.gumbel(intercept, size=utilities.shape)
        choices = self.item_ids.gather(items[np.arange(count), utilities.argmax(axis=1)])
        if outside_option:
            buys_nothing = random.gumbel(size=count) > utilities.max(axis=1)
            choices.scatter(np.flatnonzero(buys_nothing), None)
        columns = {
            "type": self.type_ids.gather(types),
            "choice": choices,
            "assortment": self.item_ids.gather(items.ravel()).reshape(items.shape).arr.to_list(),
        }
        if prices is not None:
            columns["price"] = pl.Series(prices).arr.to_list()
        return pl.DataFrame(columns)

    def draw_inclusive_values(self, types: Integers, random: Generator) -> Floats:
        """Draw an assortment for each of `types`, and return its log Σ exp(utility)."""
        _, _, utilities = self._draw_assortments(types, random)
        return inclusive_values(utilities.ravel(), np.arange(len(types) + 1) * self.assortment_size)

    def inclusive_value_details(self, random: Generator) -> Details:
        """Each type's inclusive value of a random assortment, as a model of purchases records it."""
        size = _BATCH_OFFERS // self.assortment_size // _PILOT_ASSORTMENTS + 1
        batches = []
        for start in range(0, len(self.type_ids), size):
            types = np.arange(start, min(start + size, len(self.type_ids))).repeat(_PILOT_ASSORTMENTS)
            values = self.draw_inclusive_values(types, random).reshape(-1, _PILOT_ASSORTMENTS)
            batches.append([values.mean(axis=1), values.std(axis=1), -np.log(np.exp(-values).mean(axis=1))])
        mean, deviation, harmonic_mean = np.hstack(batches)
        return {
            "log_attraction": mean,
            "log_attraction_sd": deviation,
            "log_harmonic_attraction": harmonic_mean,
        }

    def _draw_assortments(self, types: Integers, random: Generator) -> tuple[Integers, Floats | None, Floats]:
        """Draw an assortment for each of `types`: its items, prices, and utilities less the common intercept.

        Each is (visits, assortment size).
        """
        shape = (len(types), self.assortment_size)
        items = np.empty(shape, np.int64)
        utilities = np.empty(shape)
        last_visit = np.full(len(self.item_ids), -1, np.int64)
        uniforms = random.random(shape)
        _draw_offers(
            types, uniforms, self.type_factors, self.item_factors, self.appeal, last_visit, items, utilities
        )
        if not self.has_prices:
            return items, None, utilities
        prices = (self.list_prices[items] * (1 - random.choice(_DISCOUNTS, shape))).round(2)
        sensitivities = _MEAN_PRICE_SENSITIVITY + self.type_factors[types] @ self.price_factors
        utilities += prices * sensitivities[:, None]
        return items, prices, utilities


@kernel
def _draw_offers(
    types: Integers,  # (visits,)
    uniforms: Floats,  # (visits, size), from [0, 1)
    type_factors: Floats,
    item_factors: Floats,
    appeal: Floats,
    last_visit: Integers,  # scratch, (items,), all -1: the last visit that was offered each item
    items: Integers,  # out, (visits, size)
    utilities: Floats,  # out, (visits, size)
) -> None:
    """Draw a uniform subset of the items for each visit by Floyd's algorithm, with their utilities."""
    size = uniforms.shape[1]
    for visit in range(len(types)):
        for place in range(size):
            highest = len(item_factors) - size + place
            item = int(uniforms[visit, place] * (highest + 1))
            if last_visit[item] == visit:
                item = highest
            last_visit[item] = visit
            items[visit, place] = item
        tastes = type_factors[types[visit]]
        for place in range(size):
            traits = item_factors[items[visit, place]]
            utility = appeal[items[visit, place]]
            for factor in range(len(tastes)):
                utility += tastes[factor] * traits[factor]
            utilities[visit, place] = utility


class _RandomAttributes(NamedTuple):
    """A level, a number, a flag and some tags for each id, all independent and uniform."""

    levels: Integers  # (ids,) from 0
    numbers: Integers  # (ids,)
    flags: Integers  # (ids,) 0 or 1
    tags: Integers  # (ids, _TAGS_EACH) below _TAG_COUNT

    @classmethod
    def draw(cls, ids: int, levels: int, random: Generator) -> Self:
        return cls(
            levels=random.integers(levels, size=ids),
            numbers=random.integers(*_NUMBER_RANGE, size=ids, endpoint=True),
            flags=random.integers(2, size=ids),
            tags=random.integers(_TAG_COUNT, size=(ids, _TAGS_EACH)),
        )

    def table(self, level: str, number: str, flag: str, tags: str, tag_names: list[str]) -> pl.DataFrame:
        """A row for each id, without the id itself, in columns of these names."""
        tag_lists = pl.Series(tag_names).gather(self.tags.ravel()).reshape(self.tags.shape).arr.to_list()
        return pl.DataFrame(
            {
                level: f"{level} " + pl.Series(self.levels + 1).cast(pl.String),
                number: self.numbers,
                flag: self.flags.astype(bool),
                tags: tag_lists.list.unique().list.sort(),
            }
        )

    def blend(self, noise: Floats, share: float, random: Generator) -> Floats:
        """Replace a share of the variance of (ids, columns) standard Gaussians by effects of the attributes.

        Each level, slope, flag and tag has a Gaussian effect, and the four attributes count alike on average.
        """
        columns = noise.shape[1]
        has_tag = (self.tags[:, :, None] == np.arange(_TAG_COUNT)).any(axis=1)
        effects = [
            random.normal(size=(self.levels.max() + 1, columns))[self.levels],
            np.outer(_standardised(self.numbers), random.normal(size=columns)),
            np.outer(_standardised(self.flags), random.normal(size=columns)),
            _standardised(has_tag) @ random.normal(size=(_TAG_COUNT, columns)) / np.sqrt(_TAG_COUNT),
        ]
        return np.asarray(
            np.sqrt(1 - share) * noise + np.sqrt(share) * _standardised(np.sum(effects, axis=0))
        )


def top_singular_values(rows: int, columns: int, count: int, random: Generator) -> Floats:
    """Draw the largest singular values of a Gaussian matrix, (count,), in falling order.

    Householder reflections reduce such a matrix to a bidiagonal one, B, of independent χ variables
    (Dumitriu and Edelman, 2002). The squares of the values are the eigenvalues of B Bᵀ.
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


def _numbered_ids(prefix: str, count: int) -> pl.Series:
    numbers = pl.int_range(1, count + 1, eager=True)
    return prefix + numbers.cast(pl.String).str.zfill(len(str(count)))


def _unit(vector: Floats) -> Floats:
    return vector / np.linalg.norm(vector) if len(vector) else vector


def _standardised(values: Floats | Integers) -> Floats:
    deviations = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(deviations > 0, deviations, 1)
