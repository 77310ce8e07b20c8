"""`--feature` for till lines and sales: a column's value for every offer, whether it was bought or not."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.preparation.cases import read_feature
from mmnl_cli.preparation.catalogue import in_every_store, to_codes
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.tables.roles import guess_column
from mmnl_cli.tables.scalar_cells import flags_or_null, is_among

logger = logging.getLogger(__name__)

_NO_PROMOTION = ("none", "no", "0", "-", "regular", "normal")  # as a level


@dataclass(frozen=True)
class _Axis:
    """Numbers the days of each item in each store, one after another."""

    stores: int  # 1 if all stores are alike
    first_day: int
    days: int

    def spans(self, offers: pl.DataFrame) -> tuple[Integers, Integers]:
        """Return the number of each offer's `day`, and of the day after its `last_day`, if it has one."""
        store = pl.col("store").cast(pl.Int64) if self.stores > 1 else 0
        origin = (pl.col("item").cast(pl.Int64) * self.stores + store) * self.days
        start, end = (
            offers.select(origin + (pl.col(day) - self.first_day).clip(0, self.days - 1)).to_series()
            for day in ("day", "last_day" if "last_day" in offers else "day")
        )
        return start.to_numpy(), end.to_numpy() + 1


@dataclass(frozen=True)
class Feature:
    """A number or a level for each item, store and day: a step function along an `_Axis`."""

    name: str
    axis: _Axis
    edges: Integers  # (steps,) where each step starts; the first is 0
    values: pl.Series  # (steps,) floats, or levels as a categorical

    @classmethod
    def of(cls, name: str, spans: pl.DataFrame, lines: pl.DataFrame, stores: int) -> Self:
        """Make it of spans with `item`, `store` (null for all), `day`, `last_day` and `value`.

        Where spans overlap, the one that starts later counts. Outside them there is no promotion.
        """
        by_store = spans["store"].count() > 0
        if by_store:
            spans = in_every_store(spans, stores)
        first_day, last_day = day_range(lines)
        axis = _Axis(stores if by_store else 1, first_day, last_day - first_day + 1)
        base = _no_promotion(spans["value"])
        spans = spans.with_columns(pl.col("value").fill_null(base))
        spans = spans.sort("day", pl.col("value") != base, maintain_order=True)
        starts, stops = axis.spans(spans)
        edges = pl.Series(np.concatenate([[0], starts, stops])).unique().sort()
        covered = pl.int_ranges(edges.search_sorted(starts), edges.search_sorted(stops))
        steps = spans.select("value", step=covered).explode("step", empty_as_null=False)
        steps = steps.group_by("step").agg(pl.last("value"), clash=pl.col("value").n_unique() > 1)
        if clashes := steps["clash"].sum():
            logger.warning(
                "'%s' has different values for one item on one day, in %s. The one that starts later counts. "
                "Give each day one value, or each store its own rows.",
                *[name, counted(clashes, "place")],
            )
        values = pl.repeat(base, len(edges), dtype=steps["value"].dtype, eager=True)
        return cls(name, axis, edges.to_numpy(), values.scatter(steps["step"], steps["value"]))

    @property
    def by_store(self) -> bool:
        """Whether the stores have values of their own."""
        return self.axis.stores > 1

    def at(self, offers: pl.DataFrame) -> pl.Series:
        """Return the value for each `item`, `store` and `day`.

        If the offers have a `last_day` too, it is a number's mean over their days, or the middle day's level.
        """
        starts, stops = self.axis.spans(offers)
        steps = np.searchsorted(self.edges, (starts + stops - 1) // 2, "right") - 1
        values = self.values.gather(steps).alias(self.name)
        if not values.dtype.is_float():
            return values
        ends = np.append(self.edges[1:], np.inf)
        mixed = np.flatnonzero((starts < self.edges[steps]) | (stops > ends[steps]))
        sums = np.append(0, np.cumsum(np.diff(self.edges) * self.values.to_numpy()[:-1]))
        totals = np.interp(stops[mixed], self.edges, sums) - np.interp(starts[mixed], self.edges, sums)
        return values.scatter(mixed, (totals / (stops - starts)[mixed]).round(6))

    def changes(self) -> pl.DataFrame:
        """Return each `item`, `store` (null for all) and `day` whose value differs from the day before."""
        axis = self.axis
        places = self.edges[(self.values != self.values.shift()).fill_null(False).to_numpy()]
        shelves, days = np.divmod(places[places % axis.days > 0], axis.days)
        items, stores = np.divmod(shelves, axis.stores)
        changes = pl.DataFrame({"item": items, "store": stores, "day": days + axis.first_day})
        changes = changes.with_columns(store=pl.when(self.by_store).then("store"))
        return changes.cast({"item": pl.UInt32, "store": pl.UInt32})


@dataclass(frozen=True)
class Features:
    """The features of till lines, which know items by the codes that they were read with."""

    features: list[Feature]
    items: pl.Series  # code -> id

    @property
    def names(self) -> list[str]:
        """The names of their columns in the log."""
        return [feature.name for feature in self.features]

    def of(self, offers: pl.DataFrame, items: pl.Series) -> list[pl.Series]:
        """Return a column for each feature, for offers with a `store`, a `day` and a code among `items`."""
        codes = to_codes(items, self.items).fill_null(len(self.items))
        offers = offers.select("store", "day", item=pl.lit(codes).gather("item"))
        return [feature.at(offers) for feature in self.features]

    def changes(self, items: pl.Series) -> Iterator[pl.DataFrame]:
        """Yield each `store` (null for all) and `day` on which a feature of one of the `items` changes."""
        is_asked = pl.col("item").is_in(to_codes(items, self.items).implode())
        for feature in self.features:
            yield feature.changes().filter(is_asked).select("store", "day").unique()

    def check_same_in_all_stores(self) -> None:
        """Raise UsageError if stores cannot share a shelf."""
        if names := [feature.name for feature in self.features if feature.by_store]:
            raise UsageError(
                f"Each store has its own {listed(names)}. Drop --pool-stores, or that --feature."
            )


def day_range(lines: pl.DataFrame) -> tuple[int, int]:
    """Return the first and the last day of an export's lines, which may have a `last_day` each."""
    return lines.select(first=pl.min("day"), last=pl.max("last_day" if "last_day" in lines else "day")).row(0)


def read_values(table: CodedTable, name: str) -> pl.Series:
    """Read a column as numbers, as 1 and 0 for yes and no, or as levels. An empty cell is null."""
    text = table.entries(name)
    if (flags := flags_or_null(text)).null_count() == text.null_count():
        return flags.cast(pl.Float64).gather(table.codes(name))
    if (text.str.len_chars() == 1).all() and text.str.contains("[A-Za-z]").any():  # codes, such as 1, 2 and A
        return table.ids(name)
    return read_feature(table, name, [name])[0]


def own_values(table: CodedTable, name: str) -> pl.Series:
    """Read a column of the export. An empty cell is no promotion, unless the column is a measurement."""
    values = read_values(table, name)
    is_measurement = values.dtype.is_float() and not values.is_in([0.0, 1.0]).all()
    if is_measurement and not is_promotion(name):
        table.rows.refuse(values.is_null(), f"'{name}' has no value", "Fill it in, if need be with 0.")
    return values.fill_null(_no_promotion(values))


def around_sales(lines: pl.DataFrame, values: pl.Series) -> pl.DataFrame:
    """Return spans in which an item has the value of its nearest sale: in its store, if the stores differ."""
    sales = lines.select("item", "store", pl.col("day").cast(pl.Int64), value=values).drop_nulls().unique()
    if sales.n_unique(["item", "day"]) == sales.n_unique(["item", "day", "value"]):
        sales = sales.with_columns(store=pl.lit(None, pl.Int64)).unique()
    day, shelf = pl.col("day"), ["item", "store"]
    halfway = ((day + day.shift(-1)) // 2).over(shelf)
    spans = sales.sort(*shelf, "day", "value").with_columns(last_day=halfway.fill_null(day.max()))
    start = (pl.col("last_day").shift() + 1).over(shelf).fill_null(day.min())
    return spans.with_columns(day=pl.min_horizontal(start, day))


def is_regular(items: pl.Series, features: Iterable[pl.Series]) -> pl.Series:
    """Mark the rows under no promotion, and all those of an item that has none such.

    A feature is a promotion if it has a usual name for one.
    """
    is_plain = pl.repeat(True, len(items), eager=True)
    for values in features:
        if is_promotion(values.name):
            is_plain &= (values == _no_promotion(values)).fill_null(True)
    return is_plain | ~items.is_in(items.filter(is_plain).unique().implode())


def is_promotion(name: str) -> bool:
    """Say whether a column has a usual name for a promotion."""
    return bool(guess_column([name], "promotion"))


def regular_values(offers: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Return each `item`'s commonest value of these features among its offers at a full `price`."""
    if not names:
        return offers.select("item").clear()
    is_full = (pl.col("price") >= pl.median("price").over("item")).fill_null(True)
    return offers.filter(is_full).group_by("item").agg(map(commonest, names))


def commonest(name: str) -> pl.Expr:
    """Return a feature's commonest value, or the middle one of several."""
    values = pl.col(name).drop_nulls().mode().sort()
    return values.slice((values.len().clip(lower_bound=1) - 1) // 2, 1).first()


def _no_promotion(values: pl.Series) -> float | str:
    if values.dtype.is_float():
        return 0.0
    levels = values.drop_nulls().unique().cast(pl.String).sort()
    return next(iter(levels.filter(is_among(levels, _NO_PROMOTION))), _NO_PROMOTION[0])
