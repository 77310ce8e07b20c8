"""A plan as a table, in each of the layouts that docs/recommending.md describes."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers, spans
from mmnl_cli.decisions.cautions import item_cautions
from mmnl_cli.decisions.group_plans import Range
from mmnl_cli.decisions.intervals import Interval
from mmnl_cli.decisions.market import Market, Sales
from mmnl_cli.decisions.periods import total_traffic
from mmnl_cli.decisions.shop import Category, Shop
from mmnl_cli.model.features import as_columns, feature_columns
from mmnl_cli.model.rows import gather_or_null, positions


@dataclass(frozen=True)
class PlanLayout:
    """Which rows and columns a plan has. That depends on the request alone, so a script can rely on it."""

    shop: Shop
    nested: bool
    mark_unseen: bool
    details: pl.DataFrame | None  # a row for each of the shop's items

    def of_types(
        self, category: Category, market: Market, sales: Sales, interval: Interval | None, **further: object
    ) -> pl.DataFrame:
        """Make the rows of some types in one category. A `further` column has one value, or each type's."""
        revenues = _revenue_columns(sales.expected_revenues, interval)
        of_types = pl.DataFrame({"type": market.visitors.ids} | revenues)
        if self.mark_unseen:
            of_types = of_types.with_columns(unseen=market.visitors.in_model == len(market.model.types))
        if self.nested:
            of_types = of_types.with_columns(probability=sales.offers.assortments.sums(sales.probabilities))
            table = _nested_table(market, self._without_unknowns(of_types), sales)
        else:
            table = self._without_unknowns(_long_table(market, of_types, sales))
        if self.shop.model.by_category:
            table = table.insert_column(1, pl.repeat(category.name, len(table), eager=True).alias("category"))
        offers = sales.offers.assortments
        table = self._with_details(table, category.items[offers.items])
        if further:
            rows = np.flatnonzero(offers.sizes) if self.nested else offers.rows
            table = table.hstack(pl.DataFrame({"type": market.visitors.ids, **further}).drop("type")[rows])

        sold = category.weight * market.visitors.traffic[offers.rows] * sales.probabilities
        daily = [sold * market.catalogue.units[offers.items], sold * sales.offers.revenues]
        if self.nested:
            daily = [offers.sums(of_offers)[offers.sizes > 0] for of_offers in daily]
        return self._with_period(table, *daily)

    def of_group(self, name: str, found: Range, interval: Interval | None, traffic: Floats) -> pl.DataFrame:
        """Make a row for each offer to one group, which has an interval in each category or in none."""
        categories = self.shop.categories
        assortments = found.assortments
        sizes = np.array([len(assortment.items) for assortment in assortments])
        places, ranks = spans(np.ones_like(sizes), sizes + 1)
        items = np.concatenate(
            [one.items[chosen.items] for one, chosen in zip(categories, assortments, strict=True)]
        )
        revenues = _revenue_columns(found.expected_revenues, interval)
        of_sales = np.concatenate([assortment.revenues for assortment in assortments])
        probabilities = np.concatenate([assortment.probabilities for assortment in assortments])
        columns = {
            "group": pl.repeat(name, len(items), eager=True),
            "category": pl.Series([category.name for category in categories]).gather(places),
            "position": ranks,
            "item": self.shop.catalogue.items.gather(items),
            "revenue": self.shop.catalogue.per_unit(of_sales, items),
            "probability": probabilities,
            **{column: values[places] for column, values in revenues.items()},
            "gap": np.array(found.gaps)[places],
        }
        table = pl.DataFrame(columns).drop([] if self.shop.model.by_category else ["category"])
        table = self._with_details(self._without_unknowns(table), items)

        sold = self.shop.weights[places] * total_traffic(traffic) * probabilities
        return self._with_period(table, sold * self.shop.catalogue.units[items], sold * of_sales)

    def _without_unknowns(self, table: pl.DataFrame) -> pl.DataFrame:
        """Empty the columns that hold placeholders, for want of revenues or of a no-purchase rate."""
        unknown = []
        if not self.shop.catalogue.has_revenues:
            unknown += ["revenue", "expected_revenue"]
        if not self.shop.knows_no_purchase:
            unknown.append("probability")
        empty = pl.lit(None, pl.Float64)
        return table.with_columns(empty.alias(name) for name in unknown if name in table.columns)

    def _with_details(self, table: pl.DataFrame, items: Integers) -> pl.DataFrame:
        return table if self.details is None else table.hstack(self.details[items])

    def _with_period(self, table: pl.DataFrame, units: Floats, money: Floats) -> pl.DataFrame:
        """Add the columns of `--per`, given each row's figures for a day's logged traffic."""
        period = self.shop.asked_period
        if period is None:
            return table
        if not self.shop.catalogue.has_revenues:
            money = np.full(len(table), np.nan)
        return table.with_columns(units=period.column(units), money=period.column(money))


def _long_table(market: Market, of_types: pl.DataFrame, sales: Sales) -> pl.DataFrame:
    """Make a row for each offer to each type."""
    assortments = sales.offers.assortments
    rows = assortments.rows
    table = of_types[rows].with_columns(
        position=np.arange(len(rows)) - assortments.offsets[rows] + 1,
        item=market.catalogue.items.gather(assortments.items),
        revenue=market.catalogue.per_unit(sales.offers.revenues, assortments.items),
        probability=sales.probabilities,
    )
    leading = ["type", "position", "item", "revenue", "probability"]
    return table.select(*leading, pl.exclude(leading))


def _nested_table(market: Market, of_types: pl.DataFrame, sales: Sales) -> pl.DataFrame:
    """Make a row for each type that has an assortment. With its features, it is a log for `predict`."""
    assortments = sales.offers.assortments
    offers = {"assortment": market.catalogue.items.gather(assortments.items)}
    offers |= as_columns(feature_columns(market.model), sales.offers.feature_values)
    lists = {name: _gathered(values, assortments.rows).alias(name) for name, values in offers.items()}

    table = of_types.filter(assortments.sizes > 0)
    # Built from series, since a feature's name could pass for a pattern of names.
    others = [column for column in table if column.name not in ("type", *lists)]
    return pl.DataFrame([table["type"], *lists.values(), *others])


def _gathered(values: pl.Series, rows: Integers) -> pl.Series:
    """Make a list of the values for each of the rows that has any."""
    offers = pl.DataFrame({"row": rows, "values": values})
    return offers.group_by("row", maintain_order=True).agg("values")["values"]


def _revenue_columns(expected_revenues: Floats, interval: Interval | None) -> dict[str, Floats]:
    columns = {"expected_revenue": expected_revenues}
    if interval is not None:
        columns |= {"expected_revenue_low": interval.low, "expected_revenue_high": interval.high}
    return columns


def item_details(shop: Shop) -> pl.DataFrame:
    """Make a row for each of the catalogue's items: name, sales, last_sold and caution."""
    model = shop.model
    sales = pl.Series(shop.of_items(model.items.detail("chosen"), 0), nan_to_null=True)
    if (sales == sales.round()).all():  # weights can make them fractional
        sales = sales.cast(pl.Int64)
    last_sold = pl.Series(shop.of_items(model.items.detail("last_sold"), np.nan), nan_to_null=True)
    if model.info.get("log", {}).get("dated"):
        last_sold = pl.from_epoch(last_sold.floor().cast(pl.Int64), "s").dt.date()

    causes = [
        pl.when(pl.Series(marked)).then(pl.lit(cause))
        for cause, marked in item_cautions(model, shop.catalogue).items()
    ]
    caution = pl.concat_str(causes, separator="; ", ignore_nulls=True).replace("", None)
    columns = {"name": item_labels(shop), "sales": sales, "last_sold": last_sold}
    return pl.DataFrame(columns).with_columns(caution=caution)


def item_labels(shop: Shop) -> pl.Series:
    """Return each item's name, from the revenues table or else the model's attributes, or null."""
    labels = shop.catalogue.labels
    effects = shop.model.item_attributes
    if effects is None or effects.table.labels is None:
        return labels
    rows = positions(shop.catalogue.items, effects.table.ids)
    return labels.fill_null(gather_or_null(effects.table.labels.cast(pl.String), rows))
