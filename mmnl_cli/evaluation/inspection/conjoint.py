"""The tables of conjoint analysis: part-worths with their attributes' importance, and willingness to pay.

`part_worths` says what a vector and a type's tastes are. Both tables count a feature as an attribute.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, slices
from mmnl_cli.errors import UsageError
from mmnl_cli.evaluation.inspection.part_worths import (
    FEW_LEVELS,
    TAIL,
    PartWorth,
    as_vectors,
    attribute_part_worths,
    feature_part_worths,
    fitted_attributes,
    moment_root,
)
from mmnl_cli.evaluation.inspection.preferences import find_rows
from mmnl_cli.evaluation.inspection.traits import taste_shifts
from mmnl_cli.messages import listed
from mmnl_cli.model import Model
from mmnl_cli.model.cold_start import without_new_ids
from mmnl_cli.model.features import feature_columns, placement_values, yes_or_no
from mmnl_cli.model.prices import PriceFeatures, likeliest_prices, price_columns, refuse_logarithms
from mmnl_cli.report.blocks import Figure, Report, Text
from mmnl_cli.report.plots import GREY, INK, new_figure, shortened

if TYPE_CHECKING:
    import matplotlib.figure
    from matplotlib.axes import Axes

logger = logging.getLogger(__name__)

_SAMPLED_OFFERS = 400  # over which an attribute's range is taken
_BLOCK_TYPES = 2000
_FLAG = "--willingness-to-pay"
_QUANTILES = {"willingness_to_pay": 0.5, "lower_quartile": 0.25, "upper_quartile": 0.75}
_MUCH_UNDEFINED = 0.25  # of the visits
_ATTRIBUTES_DRAWN = 12
_LEVELS_DRAWN = 10  # of one attribute


@dataclass(frozen=True)
class _ConjointAttribute:
    """An item attribute or a feature."""

    name: str
    column: str  # of the table that it was read from
    part_worths: list[PartWorth]
    offers: Floats  # the vectors of a sample of the log's offers; none if the model does not record them


@dataclass(frozen=True)
class _Price:
    """The feature or the attribute that is the price."""

    column: str
    slope: Floats  # the vector for a rise of 1
    at: float | None = None  # the price at which that holds, if it depends on one


def part_worth_table(model: Model, types: Sequence[str] = ()) -> tuple[pl.DataFrame, Report]:
    """Tabulate each level's part-worth, and report which of the types' attributes go with which tastes.

    `utility` and `spread` are the mean and the standard deviation over the people whom the log's types
    stand for. With `types`, each of those has rows of its own instead, and the picture is of the first.
    """
    logged = without_new_ids(model)
    tastes = _tastes(logged)
    attributes = [attribute for attribute in _attributes(logged, tastes) if len(attribute.offers)]
    if not attributes:
        hint = " Without --attributes, inspect says which types like what." if model.type_attributes else ""
        raise UsageError(
            "This model knows nothing of what its items are, so it has no part-worths. "
            f"Fit it with --item-attributes FILE, or with --feature COL.{hint}"
        )
    if not types:
        table = _part_worths(attributes, tastes, _population_shares(logged))
        figure = Figure(lambda: _draw_part_worths(table))
        return table.drop("steps"), Report([*map(Text, taste_shifts(logged)), figure])
    rows = find_rows(model.types, types, "type")
    tables = [
        _part_worths(attributes, own[None], np.ones(1)).with_columns(type=pl.lit(name))
        for name, own in zip(model.types.ids.gather(rows), _tastes(model)[rows], strict=True)
    ]
    return pl.concat(tables).drop("steps", "spread"), Report([Figure(lambda: _draw_part_worths(tables[0]))])


def _part_worths(attributes: Sequence[_ConjointAttribute], tastes: Floats, shares: Floats) -> pl.DataFrame:
    """Tabulate the part-worths of a population in which the types with these `tastes` have these `shares`.

    The most important attribute is first. Those with many levels come last, best level first, so that they
    hide no others.
    """
    importances = _importances(tastes, shares, [attribute.offers for attribute in attributes])
    mean = shares @ tastes
    deviations = moment_root((tastes - mean) * np.sqrt(len(shares) * shares)[:, None])
    rows = [
        {
            "attribute": attribute.name,
            "level": worth.level,
            "utility": worth.vector @ mean,
            "spread": np.linalg.norm(worth.vector @ deviations),
            "importance": importance,
            "steps": worth.steps,
        }
        for attribute, importance in zip(attributes, importances, strict=True)
        for worth in attribute.part_worths
    ]
    is_short = pl.len().over("attribute") <= FEW_LEVELS
    return pl.DataFrame(rows, schema_overrides={"steps": pl.Float64}).sort(
        is_short,
        "importance",
        "attribute",
        pl.when(~is_short).then("utility"),
        descending=[True, True, False, True],
        maintain_order=True,
    )


def willingness_to_pay(model: Model, at_price: float | None) -> pl.DataFrame:
    """Tabulate the rise in price that would just cancel each level's part-worth.

    For one type that is the part-worth over minus the slope of utility in the price. The ratio explodes where
    the slope is near 0, and its mean over a population often does not exist (Daly, Hess and Train, 2012). So
    the table has its quartiles, by visits, among the types who dislike a higher price.
    """
    model = without_new_ids(model)
    price = _feature_price(model, at_price) if price_columns(model) else _attribute_price(model, at_price)
    tastes = _tastes(model)
    attributes = [attribute for attribute in _attributes(model, tastes) if attribute.column != price.column]
    if not attributes:
        raise UsageError(
            f"{_FLAG} values attributes and features, and the model has none but '{price.column}'. Fit it "
            "with --item-attributes FILE, or with another --feature."
        )

    visits = model.types.detail("visits")
    visits = np.where(np.isnan(visits), model.types.detail("observations", missing=1), visits)
    slopes = tastes @ price.slope
    defined = (slopes < 0) & (visits > 0)
    undefined = float(visits[~defined].sum() / visits.sum())
    _check_undefined(undefined, price)
    in_money = tastes[defined] / -slopes[defined, None]

    rows = []
    for attribute in attributes:
        base = _base_vector(attribute.part_worths)
        for worth in attribute.part_worths:
            amounts = in_money @ (worth.vector - base)
            quantiles = np.quantile(
                amounts, list(_QUANTILES.values()), weights=visits[defined], method="inverted_cdf"
            )
            rows.append((attribute.name, worth.level, *quantiles, undefined))
    table = pl.DataFrame(rows, ["attribute", "level", *_QUANTILES, "undefined"], orient="row")
    where = "" if price.at is None else f", where that is {price.at:g}"
    logger.info("The amounts are in the units of '%s'%s. Each is the median over types.", price.column, where)
    return table if price.at is None else table.with_columns(at_price=float(price.at))


def _tastes(model: Model) -> Floats:
    return np.column_stack([np.ones(len(model.types)), model.types.factors])


def _population_shares(model: Model) -> Floats:
    """Return each type's share of the population: by its survey weights if the log had any, or else alike."""
    weights = np.ones(len(model.types))
    if model.info.get("log", {}).get("weights") == "survey":
        weights = model.types.detail("observations", missing=0)
    return weights / weights.sum()


def _attributes(model: Model, tastes: Floats) -> Iterator[_ConjointAttribute]:
    """Yield the items' attributes, and then the features. Where an offer stood says nothing of what it is."""
    names = []
    for fitted in fitted_attributes(model.item_attributes, model.items):
        name = fitted.attribute.name
        names.append(name)
        offers = _sample(fitted.vectors, fitted.weights)
        yield _ConjointAttribute(name, name, attribute_part_worths(fitted, tastes), offers)

    logged = model.logged
    placement = placement_values(model)
    for column in feature_columns(model):
        if column.ids[0] in placement:
            continue
        rows = model.features.find(pl.Series(column.ids))
        vectors = as_vectors(model.features)[rows]
        values = np.zeros((len(rows), 1)) if logged is None else logged.features[rows]
        weights = np.ones(1) if logged is None else logged.weights.repeat(logged.sizes)
        yield _ConjointAttribute(
            name=f"{column.name} (feature)" if column.name in names else column.name,
            column=column.column,
            part_worths=feature_part_worths(column, vectors, values[0], weights),
            offers=vectors[:0] if logged is None else _sample(values.T @ vectors, weights),
        )


def _sample(vectors: Floats, weights: Floats) -> Floats:
    """Take a systematic sample of (values, rank + 1) vectors, in proportion to their weights."""
    in_order = np.lexsort(vectors.T[::-1])
    shares = weights[in_order].cumsum() / weights.sum()
    return vectors[in_order[shares.searchsorted((np.arange(_SAMPLED_OFFERS) + 0.5) / _SAMPLED_OFFERS)]]


def _importances(tastes: Floats, shares: Floats, samples: Sequence[Floats]) -> Floats:
    """Average over types each attribute's share of the ranges of their part-worths.

    The plain range would let one rare brand decide, and is undefined for a number or for tags. So it is taken
    over each attribute's sample of offers, without the tails. In a balanced survey that changes nothing.
    """
    tail = round(TAIL * _SAMPLED_OFFERS)
    total = np.zeros(len(samples))
    for block in slices(len(tastes), _BLOCK_TYPES):
        in_order = (np.sort(tastes[block] @ offers.T, axis=1) for offers in samples)
        ranges = np.column_stack([worths[:, -1 - tail] - worths[:, tail] for worths in in_order])
        sums = ranges.sum(axis=1, keepdims=True)
        total += shares[block] @ (ranges / np.where(sums > 0, sums, 1))
    return total / (total.sum() or 1)


def _feature_price(model: Model, at_price: float | None) -> _Price:
    """Find the price among the features. A logarithm's slope is by default at the mean usual price paid."""
    features = PriceFeatures.of(model, _FLAG)
    vectors = as_vectors(model.features)
    slope = np.zeros(model.rank + 1) if features.linear is None else vectors[features.linear]
    if features.log is None:
        return _Price(features.column, slope)
    if at_price is None:
        usual = model.items.details.get("usual", model.items.details.get("latest"))
        if usual is None:
            raise UsageError(f"{_FLAG} depends on the price, and the model records none. Give --at-price P.")
        sales = model.items.detail("chosen", missing=1)
        at_price = _rounded(np.ma.average(np.ma.masked_invalid(usual[:, features.log]), weights=sales))
    return _Price(features.column, slope + vectors[features.log] / at_price, at_price)


def _attribute_price(model: Model, at_price: float | None) -> _Price:
    """Find the price among the attributes. Its slope is that of the line through its part-worths."""
    attributes = {one.attribute.name: one for one in fitted_attributes(model.item_attributes, model.items)}
    names = likeliest_prices(list(attributes))
    if not names:
        raise UsageError(
            f"{_FLAG} needs a price, and the model has no feature or attribute of that name. Refit with "
            "--feature price, or with a column 'price' in --item-attributes."
        )
    if len(names) > 1:
        raise UsageError(
            f"{_FLAG} needs one price, and the attributes {listed(names)} could each be it. Call the right "
            "one 'price', and refit."
        )
    refuse_logarithms(names, _FLAG)
    [name] = names
    line = attributes[name].regression
    if line is None:
        raise UsageError(
            f"{_FLAG} needs amounts of money, and the attribute '{name}' has levels such as "
            f"{listed(attributes[name].cells.drop_nulls(), 2)}. Write each as one number, and refit."
        )
    if not line.slope.logarithm:
        return _Price(name, line.per_unit)
    at_price = at_price or _rounded(np.average(line.numbers, weights=line.weights))
    return _Price(name, line.per_unit / at_price, at_price)


def _rounded(price: float) -> float:
    return float(f"{price:.3g}")


def _check_undefined(share: float, price: _Price) -> None:
    """Refuse, or warn, if types with this share of the visits do not mind a higher price."""
    if share == 1:
        raise UsageError(
            f"In this model no type is put off by a higher '{price.column}', so nothing has a worth in "
            "money. That happens if prices hardly varied in the log, or followed demand. Refit on the log of "
            "a price test."
        )
    if share > _MUCH_UNDEFINED:
        logger.warning(
            "Types with %s of the visits are not put off by a higher '%s', and are left out. The figures are "
            "weak: check that prices varied in the log, and not with demand.",
            f"{share:.0%}",
            price.column,
        )


def _base_vector(worths: list[PartWorth]) -> Floats:
    """Return what levels are compared with: the first that does not say yes. Tags and numbers have zeros."""
    if not worths[0].centred:
        return np.zeros_like(worths[0].vector)
    says_yes = yes_or_no(pl.Series([worth.level for worth in worths])).eq_missing(1)
    return worths[says_yes.index_of(False) or 0].vector


def _draw_part_worths(table: pl.DataFrame) -> "matplotlib.figure.Figure":
    """Draw each level's part-worth and its spread, beside its attribute's importance."""
    table = table.sort("importance", descending=True, maintain_order=True)
    attributes = table.partition_by("attribute", maintain_order=True)[:_ATTRIBUTES_DRAWN]
    heights = [min(len(levels), _LEVELS_DRAWN) + 0.6 for levels in attributes]
    figure = new_figure(10, 1.2 + 0.27 * sum(heights))
    panels = figure.subplots(
        len(attributes), 2, sharex="col", squeeze=False, width_ratios=[1, 3], height_ratios=heights
    )
    for levels, (left, right) in zip(attributes, panels, strict=True):
        _draw_importance(left, levels["attribute"][0], levels["importance"][0])
        _draw_levels(right, levels)
    panels[0, 0].set_title("Importance", loc="left")
    panels[0, 1].set_title("Part-worths", loc="left")
    panels[-1, 1].set_xlabel("utility: mean and spread over types")
    return figure


def _draw_importance(axes: "Axes", attribute: str, importance: float) -> None:
    axes.plot([0, importance], [0, 0], color=INK, linewidth=10, solid_capstyle="butt")
    axes.annotate(f"{importance:.0%}", (importance, 0), (4, 0), textcoords="offset points", va="center")
    axes.set_yticks([0], [shortened(attribute)], parse_math=False, weight="bold")
    axes.margins(x=0.2)
    axes.tick_params(left=False, bottom=False, labelbottom=False)
    axes.spines[:].set_visible(False)


def _draw_levels(axes: "Axes", levels: pl.DataFrame) -> None:
    """Draw an attribute's levels, or the best and worst of many. A number is drawn over its whole range."""
    if len(levels) > _LEVELS_DRAWN:
        axes.set_ylabel(f"{_LEVELS_DRAWN} of {len(levels):,}", color=GREY)
        levels = levels.sort("utility", descending=True)
        levels = pl.concat([levels.head(_LEVELS_DRAWN // 2), levels.tail(_LEVELS_DRAWN // 2)])
    names = [
        shortened(level, 40) if steps is None else f"+{steps:,.4g} {level.removeprefix('per ')}s"
        for level, steps in levels.select("level", "steps").iter_rows()
    ]
    steps = levels["steps"].fill_null(1)
    rows = np.arange(len(levels))
    axes.axvline(0, color=GREY, linewidth=1)
    axes.errorbar(
        levels["utility"] * steps, rows, xerr=levels["spread"] * steps, fmt="o", color=INK, ecolor=GREY
    )
    axes.set_yticks(rows, names, parse_math=False)
    axes.set_ylim(len(levels) - 0.3, -0.7)
    axes.spines[["top", "right"]].set_visible(False)
