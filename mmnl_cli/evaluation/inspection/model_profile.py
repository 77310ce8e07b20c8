"""The profile of a model: how it was fitted, its factors and coefficients, and its categories."""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.evaluation.inspection.preferences import labels_of, narrowed
from mmnl_cli.evaluation.inspection.segment_profile import segment_blocks, segment_records
from mmnl_cli.evaluation.inspection.traits import Traits
from mmnl_cli.evaluation.summaries import Record, largest_categories, scalar_facts
from mmnl_cli.model import Model
from mmnl_cli.model.cold_start import without_new_ids
from mmnl_cli.model.features import column_of_each_feature, feature_columns
from mmnl_cli.model.model import find_category, require_categories
from mmnl_cli.model.retention import PurchaseRule
from mmnl_cli.report.blocks import Block, Fact, Facts, Figure, Report, TableBlock, Text
from mmnl_cli.report.plots import GREY, INK, name_axes, new_figure, shortened

if TYPE_CHECKING:
    import matplotlib.figure
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox

_FACTORS_IN_WORDS = 4  # the strongest; JSON has the words for all
_MOST_LABELS = 60  # on the map of items
_LABEL_RISES = (4, -10)  # in points: above the item, or else below it
_MOST_POINTS = 2000  # beyond which a vector format holds them as an image

# Each feature of history is a logarithm, so doubling what is inside it multiplies the odds by 2^coefficient.
_HISTORY_IN_WORDS = {
    "lately": "An item that has lately sold twice as well has {} times the odds.",
    "times": "An item that a type has bought once has {} times the odds, besides what loyalty adds.",
    "loyalty": "An item that a type favours twice as much as other buyers do has {} times the odds.",
    "habit": "A type that buys in a category twice as often as others has {} times the odds of buying.",
    "visits": "A type that has come twice as often has {} times the odds of buying on one visit.",
}

_RETENTION_COLUMNS = {
    "retention": pl.Float64,
    "retention_low": pl.Float64,
    "retention_high": pl.Float64,
    "retention_basis": pl.String,
}
_BASES_IN_WORDS = {
    "own": "That rests on its own changes of price and range.",
    "others": "That rests mostly on the other categories' changes of price and range.",
    "prior": "That is mostly the prior, since prices and range changed too little. See --retention.",
    "assumed": "That is what a plain logit assumes, and was not measured.",
    "alone": "There was no other on offer.",
    "unknown": "A log of purchases only cannot tell how many of a dropped item's buyers take another.",
}


def profile_model(model: Model, category: str | None, top: int) -> tuple[Record, Report]:
    """Return a model's profile as the JSON object of docs/evaluating.md and as a report.

    Args:
        model: The fitted model.
        category: One to describe alone. That leaves out whatever holds only for the whole fit, and the
            factors that play no part in it.
        top: How many items to name at each end of a factor, and as a category's best sellers.
    """
    is_whole = category is None
    view = narrowed(model, category)
    logged = without_new_ids(view)
    factors = [factor for factor in _factors(logged, top) if is_whole or factor["strength"]]
    of_fit = ("finding", "settings", "convergence", "statistics")
    record: Record = {
        "kind": "model",
        "method": model.info.get("method"),
        "types": len(view.types),
        "items": len(view.items),
        "rank": len(factors),
        "no_purchase": model.no_purchase,
        **{name: model.info.get(name) if is_whole else None for name in of_fit},
        "factors": factors,
        "features": _features(logged, with_errors=is_whole),
    }
    if model.type_attributes:
        record["new_types"] = len(view.types) - len(logged.types)
    if model.item_attributes:
        record["new_items"] = len(view.items) - len(logged.items)
    if model.by_category:
        categories = category_table(model, category, top)
        if is_whole:
            record["categories"] = len(categories)
            record["categories_with_own_factors"] = int(categories["own_factors"].sum())
            record["category_rank"] = model.categories.rank
        else:
            record["category"] = category
        record["by_category"] = categories.to_dicts()
    if model.history:
        record["history"] = _history(model, category)
    if not model.by_category:
        record |= _retentions(model, [0]).row(0, named=True)
    if model.segments:
        record["segment_basis"] = model.segments.basis
        record["segments"] = segment_records(model, category, _item_names(model), top)
    return record, Report([*_blocks(record), model_figure(model, category)])


def category_table(model: Model, only: str | None, top: int) -> pl.DataFrame:
    """Tabulate the categories, or `only` one, with their `top` best sellers. The most purchases are first."""
    require_categories(model)
    categories = model.categories
    chosen = model.items.detail("chosen", missing=0)
    items = pl.DataFrame({"place": categories.of_items, "name": _item_names(model), "chosen": chosen})
    best_first = pl.col("name").sort_by("chosen", descending=True, maintain_order=True)
    sold = (pl.col("chosen") > 0).sum()
    contents = items.group_by("place").agg(items=pl.len(), best_sellers=best_first.head(sold.clip(0, top)))

    places = np.arange(len(categories))
    columns = {
        "place": places,
        "category": categories.ids,
        "observations": categories.detail("observations"),
        "purchases": categories.detail("purchases"),
    }
    is_price = [column.is_price for column in column_of_each_feature(feature_columns(model))]
    if any(is_price):
        price = is_price.index(True)
        columns["price_coefficient"] = model.features.intercepts[price] + categories.deviations[:, price]
    members = categories.members
    columns["own_factors"] = np.isin(places, members.categories[members.values.any(axis=1)])

    table = pl.DataFrame(columns, nan_to_null=True).join(contents, "place", "left", maintain_order="left")
    if only is not None:
        table = table.filter(place=find_category(model, only))
    table = table.hstack(_retentions(model, table["place"]))
    table = table.select("category", pl.col("items").fill_null(0), pl.exclude("category", "items", "place"))
    return table.sort("purchases", descending=True, nulls_last=True, maintain_order=True)


def _retentions(model: Model, places: Iterable[int]) -> pl.DataFrame:
    """Make a row for each of these categories."""
    rule = PurchaseRule(model)
    return pl.DataFrame([rule.retention(place) for place in places], _RETENTION_COLUMNS, orient="row")


def model_figure(model: Model, category: str | None) -> Figure:
    """Return the picture of a model: its convergence, its factors' strengths, and a map of its items."""
    return Figure(lambda: _draw_model(without_new_ids(narrowed(model, category))))


def _factors(model: Model, top: int) -> Iterator[Record]:
    """Yield each factor's strength, the items at its two ends, and the traits that go with each end."""
    count = min(top, max(len(model.items) // 2, 1))  # so that no item is at both ends
    labels = labels_of(model.items.ids, model.item_attributes)
    names = {"": model.items.ids} if labels is None else {"": model.items.ids, "_labels": labels}
    sides = ("attributes", model.item_attributes, model.items), ("types", model.type_attributes, model.types)
    traits = {key: Traits(effects, rows) for key, effects, rows in sides if effects}
    for factor, strength in enumerate(_strengths(model)):
        record: Record = {"factor": factor + 1, "strength": float(strength)}
        highest_first = np.argsort(-model.items.factors[:, factor], kind="stable")
        for suffix, of_items in names.items():
            record[f"high{suffix}"] = of_items.gather(highest_first[:count]).to_list()
            record[f"low{suffix}"] = of_items.gather(highest_first[::-1][:count]).to_list()
        direction = np.eye(model.rank)[factor]
        for key, of_side in traits.items():
            record[f"high_{key}"] = of_side.towards(direction)
            record[f"low_{key}"] = of_side.towards(-direction)
        yield record


def _strengths(model: Model) -> Floats:
    """Return the (rank,) root mean square of each factor's part in the utilities."""
    return np.sqrt((model.types.factors**2).mean(axis=0) * (model.items.factors**2).mean(axis=0))


def _features(model: Model, *, with_errors: bool) -> list[Record]:
    """List each feature's mean coefficient, its standard error, and its standard deviation over types."""
    features = model.features
    if model.rank and model.info.get("mmnl_version") == "1.0.0":
        with_errors = False  # those that this version recorded beside factors are too small
    deviations = (model.types.factors @ features.factors.T).std(axis=0)
    return [
        {
            "feature": name,
            "coefficient": _or_none(features.intercepts[row]),
            "standard_error": _or_none(features.detail("standard_error")[row]) if with_errors else None,
            "sd_over_types": _or_none(deviations[row]),
        }
        for row, name in enumerate(features.ids)
    ]


def _history(model: Model, category: str | None) -> list[Record]:
    """List the coefficient of each feature of history, with what it means for the odds of a purchase."""
    assert model.history is not None
    features = model.history.features
    coefficients = features.intercepts
    if category is not None:
        deviations = model.categories.deviations[find_category(model, category)]
        coefficients = coefficients + deviations[len(model.features) :]
    return [
        {
            "feature": name,
            "coefficient": float(coefficients[row]),
            "standard_error": _or_none(features.detail("standard_error")[row]) if category is None else None,
            "in_words": _HISTORY_IN_WORDS[name].format(f"{2 ** coefficients[row]:.2f}"),
        }
        for row, name in enumerate(features.ids)
    ]


def _or_none(value: float) -> float | None:
    """Replace NaN, which JSON cannot hold."""
    return None if math.isnan(value) else float(value)


def _item_names(model: Model) -> pl.Series:
    labels = labels_of(model.items.ids, model.item_attributes)
    return model.items.ids if labels is None else labels


def _blocks(record: Record) -> Iterator[Block]:
    """Lay out a profile: what was found and how, the factors, the features, the history, the categories."""
    yield Text(record["finding"] or "")
    shown_in_words = ("finding", "segment_basis", *_RETENTION_COLUMNS)
    facts = [fact for fact in scalar_facts(record) if fact.name not in shown_in_words]
    facts += scalar_facts(record["convergence"] or {}) + scalar_facts(record["statistics"] or {})
    settings = [
        # The file calls the shrinkage `strength`, which here is a factor's size.
        f"{'shrinkage' if setting.name == 'strength' else setting.name}={setting.value}"
        for setting in scalar_facts(record["settings"] or {})
    ]
    yield Facts([*facts, Fact("settings", ", ".join(settings))] if settings else facts)

    factors = [
        {name: factor.get(f"{name}_labels", factor[name]) for name in ("factor", "strength", "high", "low")}
        for factor in record["factors"]
    ]
    yield TableBlock(pl.DataFrame(factors))
    yield from map(_factor_in_words, record["factors"][:_FACTORS_IN_WORDS])
    yield TableBlock(pl.DataFrame(record["features"], infer_schema_length=None))
    if "history" in record:
        history = pl.DataFrame(record["history"])
        yield TableBlock(history.drop("in_words"))
        yield Text(" ".join(["With all else equal:", *history["in_words"]]))
    if "segments" in record:
        yield from segment_blocks(record["segments"], record["segment_basis"])
    retentions = record.get("by_category", [record])
    if len(retentions) == 1 or not record["no_purchase"]:
        yield _retention_in_words(retentions[0])
    if "by_category" in record:
        yield from _category_blocks(record["by_category"], record["no_purchase"])


def _category_blocks(records: list[Record], no_purchase: bool) -> Iterator[Block]:
    """Lay out the categories. Short headings leave more of the page for the names of the best sellers."""
    table = pl.DataFrame(records, infer_schema_length=None).drop("observations", *_RETENTION_COLUMNS)
    table = table.with_columns(pl.col("own_factors").replace_strict({True: "own", False: "shared"}))
    table = table.rename({"price_coefficient": "price", "own_factors": "factors"}, strict=False)
    if len(table) > 1 and no_purchase:
        table.insert_column(table.width - 1, pl.Series("retention", map(_retention_in_brief, records)))
        yield Text(
            "Retention is the share of a dropped item's buyers who take another, with its 90% interval "
            "and what it rests on."
        )
    yield from largest_categories(table)


def _retention_in_brief(record: Record) -> str:
    share, low, high, basis = (record[name] for name in _RETENTION_COLUMNS)
    interval = "" if low is None else f" ({100 * low:.0f}-{100 * high:.0f})"
    return f"{share:.0%}{interval} {basis}"


def _retention_in_words(record: Record) -> Text:
    share, low, high, basis = (record[name] for name in _RETENTION_COLUMNS)
    if share is None:
        return Text(_BASES_IN_WORDS[basis])
    interval = "" if low is None else f" (90% interval: {low:.0%} to {high:.0%})"
    return Text(f"Of a dropped item's buyers, {share:.0%} take another{interval}. {_BASES_IN_WORDS[basis]}")


def _factor_in_words(factor: Record) -> Text:
    """Say what the items at a factor's two ends are like, and the types that prefer them, if it is known."""
    sides = []
    for subject, key in ("Items", "attributes"), ("Types", "types"):
        high = " and ".join(factor.get(f"high_{key}", ()))
        low = " and ".join(factor.get(f"low_{key}", ()))
        if high or low:
            sides.append(f"{subject}: {high or 'the rest'}, against {low or 'the rest'}.")
    return Text(f"Factor {factor['factor']}. {' '.join(sides)}" if sides else "")


def _draw_model(model: Model) -> "matplotlib.figure.Figure":
    figure = new_figure(11, 6)
    panels = figure.subplot_mosaic([["convergence", "map"], ["spectrum", "map"]], width_ratios=[2, 3])
    convergence = panels["convergence"]
    spectrum = panels["spectrum"]
    name_axes(convergence, "Convergence", "iteration", "objective")
    name_axes(spectrum, "Spectrum", "factor", "strength (utility)")
    if objectives := model.info.get("convergence", {}).get("history"):
        convergence.plot(objectives, ".-", color=INK)
        # A fit that started at its optimum should look flat, not show its rounding magnified.
        convergence.update_datalim([(0, objectives[-1] + 1e-3 * abs(objectives[-1]))])
        convergence.ticklabel_format(useOffset=False)
    else:
        _leave_empty(convergence, "no iterations were recorded")
    if model.rank:
        spectrum.bar(np.arange(1, model.rank + 1), _strengths(model), color=INK)
    else:
        _leave_empty(spectrum, "no factors: all types are alike")
    for axes in convergence, spectrum:
        axes.locator_params("x", integer=True, min_n_ticks=1)
    _draw_item_map(figure, panels["map"], model)
    return figure


def _leave_empty(axes: "Axes", reason: str) -> None:
    axes.text(0.5, 0.5, reason, color=GREY, ha="center", transform=axes.transAxes)
    axes.tick_params(left=False, bottom=False, labelleft=False, labelbottom=False)


def _draw_item_map(figure: "matplotlib.figure.Figure", axes: "Axes", model: Model) -> None:
    """Place the items by the first two factors. A model with fewer falls back on appeal and exposure."""
    items = model.items
    in_utility = items.factors * np.sqrt((model.types.factors**2).mean(axis=0))
    coordinates = [
        *((f"factor {factor} (utility)", values) for factor, values in enumerate(in_utility.T, 1)),
        ("utility for the average type", items.intercepts + items.factors @ model.types.factors.mean(axis=0)),
        ("times offered", items.detail("offered", missing=0)),
    ]
    (x_label, x), (y_label, y) = coordinates[:2]
    crowded = len(items) > _MOST_POINTS
    axes.scatter(x, y, s=4 if crowded else 18, color=INK, alpha=0.6, linewidths=0, rasterized=crowded)
    axes.margins(0.12)
    name_axes(axes, "Items: neighbours appeal to the same types" if model.rank else "Items", x_label, y_label)
    figure.draw_without_rendering()  # fixes the layout, so that labels can be measured
    _label_points(axes, _item_names(model), x, y)


def _label_points(axes: "Axes", names: pl.Series, x: Floats, y: Floats) -> None:
    """Label the outermost points first. A label that would cover another is moved or left off."""
    remoteness = np.hypot((x - x.mean()) / (x.std() or 1), (y - y.mean()) / (y.std() or 1))
    taken: list[Bbox] = []
    for row in np.argsort(-remoteness)[:_MOST_LABELS].tolist():
        for rise in _LABEL_RISES:
            label = axes.annotate(
                shortened(names[row]),
                xy=(x[row], y[row]),
                xytext=(0, rise),
                textcoords="offset points",
                ha="center",
                size=8,
                parse_math=False,
                in_layout=False,
            )
            with warnings.catch_warnings(action="ignore"):  # of glyphs that the font lacks
                box = label.get_window_extent()
            if not box.count_overlaps(taken):
                taken.append(box)
                break
            label.remove()
