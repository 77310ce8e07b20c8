"""Views into a model's categories and its history."""

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.evaluation.item_utilities import categories_of, find_category
from mmnl_cli.evaluation.profiles.model_profile import describe_model, find_rows, labels_of, none_for_nan
from mmnl_cli.evaluation.report_types import HistoryFigures, ModelFigures
from mmnl_cli.model import Model
from mmnl_cli.model.features import column_of_each_feature, feature_columns
from mmnl_cli.model.shop.categories import Categories

# Each feature of history is a logarithm, so doubling what is inside it multiplies the odds by 2^coefficient.
_IN_WORDS = {
    "lately": "An item that has lately sold twice as well has {} times the odds.",
    "times": "An item that a type has bought once has {} times the odds, besides what loyalty adds.",
    "loyalty": "An item that a type favours twice as much as other buyers do has {} times the odds.",
    "habit": "A type that buys in a category twice as often as others has {} times the odds of buying.",
    "visits": "A type that has come twice as often has {} times the odds of buying on one visit.",
}


def describe_shop(model: Model, top: int, category: str | None = None) -> ModelFigures:
    """What `describe_model` does, with any history and categories; or the same for one category."""
    if category is None:
        figures = describe_model(model, top)
        deviations = np.zeros(len(model.all_features))
    else:
        place = find_category(model, category)
        figures = _describe_category(model.of_category(category), top)
        figures["category"] = category
        deviations = categories_of(model).deviations[place]
    if model.categories is not None:
        table = by_category(model, top, category)
        if category is None:
            figures["categories"] = len(table)
            figures["categories_with_own_factors"] = int(table["own_factors"].sum())
            figures["category_rank"] = model.categories.rank
        figures["by_category"] = table.to_dicts()
    if model.history is not None:
        figures["history"] = _describe_history(model, deviations, with_errors=category is None)
    return figures


def by_category(model: Model, top: int, only: str | None = None) -> pl.DataFrame:
    """A row for each category, those with the most purchases first, with its `top` best sellers."""
    categories = categories_of(model)
    labels = labels_of(model.items.ids, model.item_attributes)
    items = pl.DataFrame(
        {
            "place": categories.of_items,
            "name": model.items.ids if labels is None else labels,
            "chosen": np.nan_to_num(model.items.detail("chosen")),
        }
    )
    best = pl.col("name").sort_by("chosen", descending=True, maintain_order=True)
    contents = items.group_by("place").agg(
        items=pl.len(), best_sellers=best.head((pl.col("chosen") > 0).sum().clip(upper_bound=top))
    )
    members = categories.members
    places = np.arange(len(categories))
    table = pl.DataFrame(
        {
            "place": places,
            "category": categories.ids,
            "observations": categories.detail("observations"),
            "purchases": categories.detail("purchases"),
            **_price_coefficients(model, categories),
            "own_factors": np.isin(places, members.categories[members.factors.any(axis=1)]),
        },
        nan_to_null=True,
    )
    table = table.join(contents, on="place", how="left", maintain_order="left")
    if only is not None:
        table = table.filter(place=find_category(model, only))
    table = table.select("category", pl.col("items").fill_null(0), pl.exclude("category", "items", "place"))
    return table.sort("purchases", descending=True, nulls_last=True, maintain_order=True)


def narrowed(model: Model, category: str | None, item: str | None = None) -> Model:
    """The view of the category that is named, or else of the item's, or else the model itself."""
    if category is not None:
        find_category(model, category)
        return model.of_category(category)
    if item is None or model.categories is None:
        return model
    [row] = find_rows(model.items, [item], "item")
    name = model.categories.ids.extend_constant(None, 1)[int(model.categories.of_items[row])]
    return model if name is None else model.of_category(name)


def _price_coefficients(model: Model, categories: Categories) -> dict[str, Floats]:
    """Each category's coefficient of the first feature that is a price, if there is one."""
    for feature, column in enumerate(column_of_each_feature(feature_columns(model))):
        if column.is_price:
            return {
                "price_coefficient": model.features.intercepts[feature] + categories.deviations[:, feature]
            }
    return {}


def _describe_category(view: Model, top: int) -> ModelFigures:
    """Leave out what describes the whole fit, and the factors that play no part in this category."""
    figures = describe_model(view, top)
    figures.update({"finding": None, "settings": None, "convergence": None, "statistics": None})
    figures["factors"] = [factor for factor in figures["factors"] if factor["strength"]]
    figures["rank"] = len(figures["factors"])
    for feature in figures["features"]:
        feature["standard_error"] = None
    return figures


def _describe_history(model: Model, deviations: Floats, *, with_errors: bool) -> list[HistoryFigures]:
    features = model.all_features
    coefficients = features.intercepts + deviations
    first = len(model.features)
    assert model.history is not None
    errors = model.history.features.detail("standard_error")
    return [
        HistoryFigures(
            feature=name,
            coefficient=float(coefficient),
            standard_error=none_for_nan(error) if with_errors else None,
            in_words=_IN_WORDS[name].format(f"{2**coefficient:.2f}"),
        )
        for name, coefficient, error in zip(features.ids[first:], coefficients[first:], errors, strict=True)
    ]
