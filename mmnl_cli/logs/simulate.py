"""Simulated logs from a known truth, by the recipe of Kallus and Udell's section 6."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmnl_cli.arrays import Floats
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.errors import UsageError
from mmnl_cli.model import Model, Rows
from mmnl_cli.tables.prefetch import one_ahead

_BATCH_OFFERS = 1_000_000
_PILOT_OBSERVATIONS = 20_000  # to set the level of utilities for a no-purchase rate
_PILOT_ASSORTMENTS = 32  # for each type, to record how attractive an assortment is
_DISCOUNTS = np.array([0, 0, 0, 0.1, 0.2, 0.3])
_PRICE_SENSITIVITY, _PRICE_SENSITIVITY_SD = -0.5, 0.15


@dataclass(frozen=True)
class Simulation:
    """A population with low-rank tastes, which meets uniformly random assortments."""

    types: int
    items: int
    rank: int
    assortment_size: int = 10
    no_purchase_rate: float = 0.0
    prices: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        if self.assortment_size > self.items:
            raise UsageError(
                f"Assortments of {self.assortment_size} cannot be drawn from {self.items} items. "
                "Lower --assortment-size or raise --items."
            )
        if self.rank > (most := min(self.types, self.items - 1)):
            raise UsageError(f"{self.types} types and {self.items} items allow a --rank of {most} at most.")

    def truth(self) -> Model:
        """The model that the log is drawn from."""
        u, v, sensitivity = self._factors
        types = {} if self.no_purchase_rate else self._attraction()
        features = int(self.prices)
        return Model(
            types=Rows(_labels("t", self.types), np.zeros(self.types), u, types),
            items=Rows(
                _labels("i", self.items),
                np.full(self.items, self._level),
                v,
                {"latest": self._list_prices[:, None][:, :features]},
            ),
            features=Rows(
                pl.Series(["price"][:features], dtype=pl.String),
                np.full(features, _PRICE_SENSITIVITY),
                sensitivity[None][:features],
            ),
            info={
                "method": "truth",
                "no_purchase": self.no_purchase_rate > 0,
                "finding": "This is the truth behind a simulated log.",
                "settings": {name: getattr(self, name) for name in self.__dataclass_fields__},
                "convergence": {},
                "statistics": {
                    "mean_assortment_size": self.assortment_size,
                    "max_assortment_size": self.assortment_size,
                },
            },
        )

    def revenues(self) -> pl.DataFrame:
        """Each item's revenue, which is its list price."""
        table = pl.DataFrame({"item": _labels("i", self.items), "revenue": self._list_prices})
        return table.with_columns(price="revenue") if self.prices else table

    def log(self, observations: int) -> Iterator[pl.DataFrame]:
        """The log, in batches."""
        return one_ahead(self._batches(observations))

    def _batches(self, observations: int) -> Iterator[pl.DataFrame]:
        random = self._random("log")
        type_ids, item_ids = _labels("t", self.types), _labels("i", self.items)
        batch = max(_BATCH_OFFERS // self.assortment_size, 1)
        for start in range(0, observations, batch):
            types = random.integers(self.types, size=min(batch, observations - start))
            items, prices, utilities = self._offers(types, random)
            # By the Gumbel-max trick, the best offer after noise is a draw from the logit.
            utilities += random.gumbel(self._level, size=utilities.shape)
            choices = item_ids.gather(items[np.arange(len(types)), utilities.argmax(axis=1)])
            if self.no_purchase_rate:
                choices.scatter(np.flatnonzero(random.gumbel(size=len(types)) > utilities.max(axis=1)), None)
            columns = {
                "type": type_ids.gather(types),
                "choice": choices,
                "assortment": item_ids.gather(items.ravel()).reshape(items.shape).arr.to_list(),
            }
            yield pl.DataFrame(columns | ({"price": pl.Series(prices).arr.to_list()} if self.prices else {}))

    def _random(self, purpose: str) -> np.random.Generator:
        """A stream for each purpose, so that asking for one output never changes another."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    @cached_property
    def _factors(self) -> tuple[Floats, Floats, Floats]:
        """The best rank-r approximation of a Gaussian matrix, centred and scaled to unit variance.

        Its singular vectors are uniformly random frames, so the matrix itself is never needed.
        """
        random = self._random("factors")
        u = np.linalg.qr(random.normal(size=(self.types, self.rank))).Q * np.sqrt(self.types)
        v = random.normal(size=(self.items, self.rank))
        v = np.linalg.qr(v - v.mean(axis=0)).Q * np.sqrt(self.items)
        values = _top_singular_values(self.types, self.items - 1, self.rank, random)
        direction = random.normal(size=self.rank)
        return u, v * _unit(values), _unit(direction) * _PRICE_SENSITIVITY_SD * self.prices

    @cached_property
    def _list_prices(self) -> Floats:
        return self._random("prices").uniform(2, 10, self.items).round(2)

    def _offers(
        self, types: NDArray[np.int64], random: np.random.Generator
    ) -> tuple[NDArray[np.int64], Floats, Floats]:
        """Random assortments for these types: items, prices and utilities, each (observations, size)."""
        u, v, sensitivity = self._factors
        shape = (len(types), self.assortment_size)
        items, utilities, prices = np.empty(shape, np.int64), np.empty(shape), np.empty((0, 0))
        _draw_offers(types, random.random(shape), u, v, np.zeros(self.items, np.int64), items, utilities)
        if self.prices:
            prices = (self._list_prices[items] * (1 - random.choice(_DISCOUNTS, shape))).round(2)
            utilities += prices * (_PRICE_SENSITIVITY + u[types] @ sensitivity)[:, None]
        return items, prices, utilities

    def _log_sums(self, types: NDArray[np.int64], random: np.random.Generator) -> Floats:
        return np.asarray(np.log(np.exp(self._offers(types, random)[2]).sum(axis=1)))

    @cached_property
    def _level(self) -> float:
        """The intercept, common to all items, that gives the no-purchase rate."""
        if not self.no_purchase_rate:
            return 0.0
        from scipy.optimize import brentq

        random = self._random("level")
        pilot = max(10 * _PILOT_OBSERVATIONS // self.assortment_size, 100)
        sums = np.exp(self._log_sums(random.integers(self.types, size=pilot), random))
        return float(brentq(lambda x: np.mean(1 / (1 + sums * np.exp(x))) - self.no_purchase_rate, -200, 200))

    def _attraction(self) -> dict[str, Floats]:
        random, batch = (
            self._random("attraction"),
            _BATCH_OFFERS // self.assortment_size // _PILOT_ASSORTMENTS + 1,
        )
        means, deviations, harmonics = [], [], []
        for start in range(0, self.types, batch):
            types = np.arange(start, min(start + batch, self.types)).repeat(_PILOT_ASSORTMENTS)
            log_sums = self._log_sums(types, random).reshape(-1, _PILOT_ASSORTMENTS)
            means.append(log_sums.mean(axis=1))
            deviations.append(log_sums.std(axis=1))
            harmonics.append(-np.log(np.exp(-log_sums).mean(axis=1)))
        return {
            "log_attraction": np.concatenate(means),
            "log_attraction_sd": np.concatenate(deviations),
            "log_harmonic_attraction": np.concatenate(harmonics),
        }


def _labels(prefix: str, count: int) -> pl.Series:
    return prefix + pl.int_range(1, count + 1, eager=True).cast(pl.String).str.zfill(len(str(count)))


def _unit(vector: Floats) -> Floats:
    return vector / np.linalg.norm(vector) if len(vector) else vector


def _top_singular_values(rows: int, columns: int, count: int, random: np.random.Generator) -> Floats:
    """Those of a Gaussian matrix, from the bidiagonal matrix of χ variables that it reduces to."""
    if not count:
        return np.zeros(0)
    from scipy.linalg import eigvalsh_tridiagonal

    size = min(rows, columns)
    diagonal = random.chisquare(max(rows, columns) - np.arange(size))
    beside = random.chisquare(np.arange(size - 1, 0, -1))
    squares = eigvalsh_tridiagonal(
        diagonal + np.append(0, beside), np.sqrt(diagonal[:-1] * beside), "i", (size - count, size - 1)
    )
    return np.asarray(np.sqrt(squares[::-1]))


@kernel
def _draw_offers(
    types: NDArray[np.int64],
    uniforms: Floats,
    u: Floats,
    v: Floats,
    last_seen: NDArray[np.int64],
    items: NDArray[np.int64],
    utilities: Floats,
) -> None:
    """Floyd's algorithm for a uniform subset, with the utility of each item drawn."""
    size = uniforms.shape[1]
    for t in range(len(types)):
        for k in range(size):
            top = len(v) - size + k
            item = int(uniforms[t, k] * (top + 1))
            item = top if last_seen[item] == t + 1 else item
            last_seen[item], items[t, k] = t + 1, item
        for k in range(size):
            tastes, item_factors, utility = u[types[t]], v[items[t, k]], 0.0
            for factor in range(len(tastes)):
                utility += tastes[factor] * item_factors[factor]
            utilities[t, k] = utility
