"""The shop: a model, a catalogue and the rules, checked against each other and divided into categories.

Opening a shop gives every refusal and warning about what can be offered, once. It then opens a `Market` for
one category at a time, since each has a row for every type.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.compiled.threads import in_threads
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.cautions import doubtful_items, in_present_range
from mmnl_cli.decisions.id_checks import not_among, warn_of
from mmnl_cli.decisions.market import Market
from mmnl_cli.decisions.periods import Per, Period, category_weights, total_traffic
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.search.optimum import Limits
from mmnl_cli.decisions.stock import Stock
from mmnl_cli.decisions.visitors import Visitors, in_stores
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.messages import counted, listed, report_progress
from mmnl_cli.model import Model
from mmnl_cli.model.cold_start import report_unseen_types, with_categories
from mmnl_cli.model.features import feature_columns, latest_values, placement_values
from mmnl_cli.model.no_purchase import check_no_purchase_rate
from mmnl_cli.model.retention import PurchaseRule
from mmnl_cli.model.rows import gather_or_null

logger = logging.getLogger(__name__)

Result = TypeVar("Result")


@dataclass(frozen=True)
class Category:
    """Items that compete with each other and with no others, and the rules for their assortment."""

    number: int  # its place among the shop's categories
    place: int  # and among the model's
    name: str
    items: Integers  # their numbers in the shop's catalogue, rising. A market numbers them from 0
    allowed: Flags  # (items,)
    limits: Limits  # whose largest size is 0 if the rules allow no item
    skip_bought: bool  # whether a type may be offered only what it has not bought, or what is included
    weight: float = 1.0  # of a visit to the category, in the revenue of a visit to the shop


class Exploration(NamedTuple):
    """The draw from the posterior that is taken for the truth in Thompson (1933) sampling."""

    number: int
    separate: bool  # whether each type has a draw of its own


@dataclass(frozen=True)
class Shop:
    """What may be offered in each category, and on which terms."""

    model: Model
    catalogue: Catalogue  # with a value of every feature for the allowed items
    rules: Rules
    categories: list[Category]  # at least one
    purchase_rule: PurchaseRule
    period: Period | None
    total_size: int | None = None  # the slots that the categories share, if that limits them
    exploration: Exploration | None = None

    @classmethod
    def open(
        cls,
        model: Model,
        catalogue: Catalogue,
        rules: Rules,
        no_purchase_rate: float | None,
        retention: float | None = None,
        per: Per | None = None,
    ) -> Self:
        """Check that the parts fit together, and warn of what is left out or filled in."""
        _check_rules(model, catalogue, rules)
        check_no_purchase_rate(model, no_purchase_rate)
        if model.by_category:
            rules.check_categories(model.categories.ids, "the model")
            model = with_categories(model, catalogue.items, catalogue.categories)
            catalogue = _with_categories_of(model, catalogue, rules)
            allowed = _allowed_items(model, catalogue, rules) & rules.in_categories(catalogue)
            categories = _named_categories(model, catalogue, rules, allowed)
            max_size = rules.max_size
        else:  # all items compete, and the categories in the rules are those of the revenues table
            rules.check_categories(catalogue.categories, catalogue.name, ", or add it to the revenues table")
            allowed = _allowed_items(model, catalogue, rules)
            categories = [_only_category(model, catalogue, rules, allowed)]
            max_size = categories[0].limits.max_size

        total_size = _binding_total_size(categories, rules)
        purchase_rule = PurchaseRule(model, no_purchase_rate, retention)
        period = Period.of(model, per, no_purchase_rate)
        shop = cls(model, catalogue, rules, categories, purchase_rule, period, total_size)
        has_budgets = rules.max_changes is not None or (rules.total_size and model.by_category)
        if catalogue.has_revenues or per or has_budgets:
            shop.require_no_purchase()
        _report_unseen_items(model, catalogue, rules, allowed)
        return replace(shop, catalogue=_with_all_values(model, catalogue, allowed, max_size))

    @cached_property
    def item_rows(self) -> Integers:
        """The row in the model of each of the catalogue's items."""
        return self.model.items.find(self.catalogue.items)

    @property
    def knows_no_purchase(self) -> bool:
        """Whether no purchase is an option, so that the chance of a sale is known."""
        return self.model.no_purchase or self.purchase_rule.no_purchase_rate is not None

    def require_no_purchase(self) -> None:
        """Raise UsageError unless the chance of a sale is known."""
        if not self.knows_no_purchase:
            raise UsageError(
                "The model's log had no visits without a purchase, so it believes that everybody buys, "
                "however poor the offer; the dearest item alone would then earn most. Give "
                "--no-purchase-rate P, the share of visits that bought nothing under the logged "
                "assortments (such as 0.3)."
            )

    def visitors(self, table: pl.DataFrame, stock: Stock | None = None, *, divided: bool = False) -> Visitors:
        """Look up a table with the column type, and perhaps group and weight. Warns of unseen types.

        The other arguments are those of `in_stores`.
        """
        ids = table["type"]
        named = pl.concat([ids, self.catalogue.types]).unique(maintain_order=True)
        report_unseen_types(named.filter(~self.model.types.knows(named)))
        visits = table["weight"].to_numpy() if "weight" in table else None
        groups = table.get_column("group", default=None)
        visitors = Visitors.of(self.model, self.catalogue, ids, visits, groups)
        return in_stores(visitors, self.model, self.catalogue.items, stock, divided=divided)

    def market(self, category: Category, visitors: Visitors) -> Market:
        """Open the category's market, with nothing on offer."""
        rows = self.item_rows[category.items]
        market = Market.of(self.purchase_rule, category.place, self.catalogue, category.items, rows, visitors)
        if self.exploration is None:
            return market
        return market.under_draw(self.exploration.number, separate=self.exploration.separate)

    def warn_of_retention(self, categories: Iterable[Category], *, of_substitutes: bool = False) -> None:
        """Say so if a decision in these categories rests on a retention that is unknown, or out of reach."""
        self.purchase_rule.warn_if_out_of_reach()
        if self.catalogue.has_revenues:
            places = [category.place for category in categories]
            self.purchase_rule.warn_if_unknown(places, of_substitutes=of_substitutes)

    @property
    def asked_period(self) -> Period | None:
        """The period of `--per`, for which tables get columns."""
        return self.period if self.period and self.period.was_asked else None

    def horizon(self, traffic: Floats) -> tuple[str, float]:
        """Name what a summary's figures are for, and count the visits in it by types of this traffic."""
        if self.period is None or np.isnan(traffic).all():
            return "visit", 1.0
        return self.period.name, self.period.scale * total_traffic(traffic)

    def each_category(self, doing: str) -> Iterator[Category]:
        """Yield the categories, and report the progress of what is being done to them."""
        for category in self.categories:
            if self.model.by_category:
                report_progress(f"{doing}: category {category.number + 1:,} of {len(self.categories):,}")
            yield category

    def in_each_category(
        self, work: Callable[[Category], Result], doing: str, threads: int
    ) -> Iterator[Result]:
        """Do the work for several categories at a time, and yield the results in order."""
        results = in_threads(work, self.categories, threads)
        return (result for _, result in zip(self.each_category(doing), results, strict=True))

    @cached_property
    def weights(self) -> Floats:
        """The (categories,) weight of a visit to each, in the revenue of a visit to the shop."""
        return np.array([category.weight for category in self.categories])

    def of_items(self, values: NDArray[Any], unseen: Any) -> NDArray[Any]:
        """Rearrange a value for each of the model's items into one for each of the catalogue's."""
        return np.append(values, unseen)[self.item_rows]


def _check_rules(model: Model, catalogue: Catalogue, rules: Rules) -> None:
    if rules.skip_bought and model.history is None:
        raise UsageError(
            "--skip-bought needs to know who bought what, and the model has no history. "
            "Fit it with --history, or drop the flag."
        )
    is_limited = rules.max_size or rules.total_size or (rules.caps and model.by_category)
    if not (catalogue.has_revenues or is_limited or rules.max_changes is not None):
        raise UsageError(
            "Nothing to optimise. Give --revenues FILE (columns item and revenue) to earn most, "
            "or --max-size K alone for the K items that are likeliest to sell."
        )


# Categories


def _only_category(model: Model, catalogue: Catalogue, rules: Rules, allowed: Flags) -> Category:
    """Make the one category of a model that names none. Rules that it cannot meet are refused."""
    if rules.total_size is not None:
        _require_slots(max(rules.min_size, len(set(rules.include))), rules)
        rules = replace(rules, max_size=min(rules.max_size or rules.total_size, rules.total_size))
    limits = rules.limits(catalogue, allowed)
    return Category(
        0, 0, model.categories.ids[0], np.arange(len(allowed)), allowed, limits, rules.skip_bought
    )


def _with_categories_of(model: Model, catalogue: Catalogue, rules: Rules) -> Catalogue:
    """Give each item the model's category for it. Only an unseen item keeps that of the revenues table."""
    names = model.categories.ids
    in_table = model.categories.find(catalogue.categories)
    rows = model.items.find(catalogue.items)
    in_model = model.categories.of_rows(rows)
    places = np.where(in_model < len(names), in_model, in_table)
    categories = gather_or_null(names, places)
    uncategorised = catalogue.items.filter(categories.is_null() & catalogue.items.is_in(list(rules.include)))
    if len(uncategorised):
        raise UsageError(
            f"The model has not seen {listed(uncategorised)}, and needs a category to offer it in. Give the "
            f"revenues table a column 'category' with one of the model's, such as '{names[0]}'."
        )
    is_cold = np.append(model.cold_items, False)[rows]
    is_wanted = catalogue.available & ~catalogue.named(rules.exclude)
    if not rules.categories:
        warn_of(
            catalogue.items.filter(categories.is_null().to_numpy() & is_cold & is_wanted),
            "Left out {count} in none of the model's categories: {ids}. Give the revenues table a column "
            "'category' with one of them, such as '{example}'.",
            "new item",
            example=names[0],
        )
    return replace(catalogue, categories=categories)


def _named_categories(model: Model, catalogue: Catalogue, rules: Rules, allowed: Flags) -> list[Category]:
    """List the categories with something for sale. One that cannot meet the rules is left out alone."""
    names = model.categories.ids
    included = catalogue.named(rules.include)
    for_sale = catalogue.available & rules.in_categories(catalogue) & catalogue.has_category
    weights = category_weights(model)
    places = pl.DataFrame({"place": model.categories.find(catalogue.categories)}).with_row_index("item")
    by_category = places.filter(for_sale).group_by("place").agg("item").sort("place")

    categories: list[Category] = []
    too_small = []
    overfull = []
    for place, numbers in by_category.iter_rows():
        name = names[place]
        items = np.array(numbers)
        largest = rules.category_caps.get(name, rules.max_size or len(items))
        if included[items].sum() > largest:
            overfull.append(name)
            continue
        max_size = min(largest, int(allowed[items].sum()))
        if 0 < max_size < min(rules.min_size, largest):
            too_small.append(name)
        min_size = min(rules.min_size, max_size)
        uncapped = np.zeros(len(items), np.int64)
        limits = Limits(min_size, max_size, included[items], uncapped, np.array([max_size]))
        number = len(categories)
        categories.append(
            Category(number, place, name, items, allowed[items], limits, rules.skip_bought, weights[place])
        )

    if overfull and (rules.keep_best_sellers or rules.max_changes is not None):
        raise UsageError(
            f"{rules.including} names more items than --max-size or --cap allows in {listed(overfull)}. "
            "Include fewer, or allow more."
        )
    message = "Left out {count}, where --include names more items than --max-size or --cap allows: {ids}."
    warn_of(overfull, message, "category")
    message = "Offering all that is for sale in {count} with fewer items than --min-size: {ids}."
    warn_of(too_small, message, "category")
    _report_unlisted(rules.categories, catalogue)
    if not any(category.limits.max_size for category in categories):
        raise UsageError("No category has an assortment within the rules. Loosen them, or put more on sale.")
    return categories


def report_unlisted_sellers(model: Model, catalogue: Catalogue) -> None:
    """Warn of categories that were still selling and have nothing for sale, which a whole plan would drop."""
    selling = model.categories.ids.gather(np.unique(model.categories.of_items[in_present_range(model)]))
    _report_unlisted(selling, catalogue)


def _report_unlisted(expected: Sequence[str] | pl.Series, catalogue: Catalogue) -> None:
    warn_of(
        not_among(expected, catalogue.categories.filter(catalogue.available)),
        "Left out {count} with nothing for sale: {ids}. List their items in {table}, or plan others by "
        "--category.",
        "category",
        table=catalogue.name,
    )


def _binding_total_size(categories: list[Category], rules: Rules) -> int | None:
    if rules.total_size is None or rules.total_size >= sum(one.limits.max_size for one in categories):
        return None
    _require_slots(sum(category.limits.fewest for category in categories), rules)
    return rules.total_size


def _require_slots(needed: int, rules: Rules) -> None:
    if rules.total_size is not None and needed > rules.total_size:
        raise UsageError(
            f"--total-size is {rules.total_size}, and --min-size and {rules.including} call for "
            f"{counted(needed, 'item')}. Raise it, or ask for fewer."
        )


# Which items may be offered, and at what values of the features


def _allowed_items(model: Model, catalogue: Catalogue, rules: Rules) -> Flags:
    """Tell which of the catalogue's items the rules allow and the model can value."""
    items_in_model = model.items.find(catalogue.items)
    known = (items_in_model < len(model.items)) | rules.explore
    if model.by_category:
        known &= catalogue.has_category
    known &= ~_new_items_without_values(model, catalogue, items_in_model, rules)
    if rules.skip_doubtful:
        known &= ~doubtful_items(model, catalogue)
    return rules.allowed(catalogue, known)


def _new_items_without_values(
    model: Model, catalogue: Catalogue, items_in_model: Integers, rules: Rules
) -> Flags:
    """Find, and warn of, the items that have a feature's value neither from the catalogue nor from a log."""
    unvalued = np.zeros(len(items_in_model), np.bool_)
    is_new = np.append(model.cold_items, rules.explore)[items_in_model]
    if not is_new.any():
        return unvalued
    is_named = catalogue.named([*rules.include, *rules.exclude])
    held = placement_values(model)
    columns = []
    for column in feature_columns(model):
        lacking = is_new & ~is_named & catalogue.lacking(column.ids[0])
        if column.ids[0] not in held and lacking.any():
            unvalued |= lacking
            columns.append(column.column)
    if columns:
        warn_of(
            catalogue.items.filter(unvalued),
            "Left out {count} for which no log has given {columns}: {ids}. Give the revenues table a value "
            "in a column of that name.",
            "new item",
            columns=listed(columns),
        )
    return unvalued


def _report_unseen_items(model: Model, catalogue: Catalogue, rules: Rules, allowed: Flags) -> None:
    """Say which items are new to the model, and whether they are offered all the same."""
    unseen = ~model.items.knows(catalogue.items)
    offered = catalogue.items.filter(unseen & allowed)
    left_out = unseen & ~allowed & rules.in_categories(catalogue)
    if not rules.explore:
        message = "Left out {count} of {table} that the model has not seen: {ids}."
        warn_of(catalogue.items.filter(left_out), message, table=catalogue.name)
        warn_of(offered, "The model has not seen {ids}, and assumes an average item.")
        return
    if len(offered):
        logger.info(
            "Exploring %s that the model has not seen: %s.", counted(len(offered), "item"), listed(offered)
        )
    if model.by_category:
        is_wanted = catalogue.available & ~catalogue.named(rules.exclude)
        warn_of(
            catalogue.items.filter(left_out & is_wanted & ~catalogue.has_category),
            "Left out {count} that the model has not seen: {ids}. To explore them, give {table} a column "
            "'category' with one of the model's.",
            table=catalogue.name,
        )


def _with_all_values(model: Model, catalogue: Catalogue, allowed: Flags, max_size: int | None) -> Catalogue:
    """Fill the catalogue's gaps with the values last logged, and placement with that of the best places."""
    held = placement_values(model, max_size)
    of_unseen_item = [held.get(name, np.nan) for name in model.features.ids]
    latest = np.vstack([latest_values(model, max_size), of_unseen_item])[model.items.find(catalogue.items)]
    filled = catalogue.filled(dict(zip(model.features.ids, latest.T, strict=True)))

    reported = set()
    for column in feature_columns(model):
        name = column.ids[0]  # the levels of a column are given or missing together
        if column.column in reported:
            continue
        reported.add(column.column)
        if len(without_value := catalogue.items.filter(filled.lacking(name) & allowed)):
            raise DataError(
                f"The model uses the feature '{column.name}', and has no value of it for "
                f"{listed(without_value)}. Give one in a column '{column.column}' of the revenues table."
            )
        if name in held:
            value = column.decode(np.array([[held[one]] for one in column.ids]))[0]
            logger.info(
                "'%s' is held at %s wherever the revenues table does not set it.",
                column.column,
                value if column.levels else f"{value:.3g}",
            )
        else:
            warn_of(
                catalogue.items.filter(catalogue.lacking(name) & allowed),
                "Using the latest logged '{column}' for {count}. To set it, give the revenues table a value "
                "in a column of that name.",
                column=column.column,
            )
    return filled
