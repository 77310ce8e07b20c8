"""The figures of `evaluate` and `inspect`, laid out for people to read."""

from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from mmnl_cli.report.blocks import Fact, Facts, Report, Table, Text

Record = Mapping[str, Any]
Block = str | Record | list[Record]  # a paragraph; names beside values; a table

_VERDICTS = {
    "worse": "significantly worse than",
    "better": "significantly better than",
    "undecided": "not significantly different from",
}
_FACTORS_IN_WORDS = 4  # the strongest; JSON has the words for all
_CATEGORIES_SHOWN = 15
_BRIEF = {"price_coefficient": "price", "own_factors": "factors"}
_SETTING_NAMES = {"strength": "shrinkage"}  # the file's name for it is also that of a factor's size


def report_of(record: Record) -> Report:
    """The figures of an evaluation, a log or a model as a report."""
    layout = {"log": _of_log, "model": _of_model}.get(record.get("kind", ""), _of_evaluation)
    return Report(map(_block, layout(record)))


def _block(part: Block) -> Text | Facts | Table:
    if isinstance(part, str):
        return Text(part)
    if isinstance(part, list):
        return Table(pl.DataFrame(part, infer_schema_length=None))
    return Facts([Fact(name, value) for name, value in part.items()])


def _of_evaluation(figures: Record) -> Iterator[Block]:
    """Scores first, under the names that scripts know them by; then the breakdowns."""
    sensitivities = figures.get("rmse_sensitivity", {})
    yield _plain_values(figures) | {f"rmse of {feature}": error for feature, error in sensitivities.items()}
    if "by_history" in figures:
        yield "By how many observations of a type the model was fitted on:"
        yield figures["by_history"]
        yield "Options by their predicted probability, and how often they were chosen:"
        yield figures["calibration"]
    if "by_category" in figures:
        yield from _largest_categories(figures["by_category"])
    if old := figures.get("against"):
        yield (
            f"This model is {_VERDICTS[old['verdict']]} the other: "
            f"log loss {figures['log_loss']:.4f} against {old['log_loss']:.4f}, a difference of "
            f"{old['difference']:+.3g} with a standard error of {old['standard_error']:.2g}."
        )


def _largest_categories(categories: list[Record]) -> Iterator[Block]:
    """The first of them, under a line that says how to see the rest."""
    if len(categories) > _CATEGORIES_SHOWN:
        yield (
            f"The {_CATEGORIES_SHOWN} categories with the most purchases, of {len(categories):,}. "
            "For all of them, add --by-category."
        )
    yield categories[:_CATEGORIES_SHOWN]


def _of_log(figures: Record) -> Iterator[Block]:
    """Sizes, quantiles, and what they mean."""
    yield _plain_values(figures)
    yield [{"": name, **quantiles} for name, quantiles in figures.items() if isinstance(quantiles, dict)]
    yield from figures["findings"]


def _of_model(figures: Record) -> Iterator[Block]:
    """What was found and how, then the factors, the features, and any history and categories."""
    yield figures["finding"]
    facts = {name: value for name, value in _plain_values(figures).items() if name != "finding"}
    for section in ("convergence", "statistics"):
        facts |= _plain_values(figures[section] or {})
    settings = [
        f"{_SETTING_NAMES.get(name, name)}={value}"
        for name, value in _plain_values(figures["settings"] or {}).items()
    ]
    yield facts | ({"settings": ", ".join(settings)} if settings else {})
    yield [
        {name: factor.get(f"{name}_labels", factor[name]) for name in ("factor", "strength", "high", "low")}
        for factor in figures["factors"]
    ]
    yield from map(_factor_in_words, figures["factors"][:_FACTORS_IN_WORDS])
    yield figures["features"]
    if history := figures.get("history"):
        yield [_without("in_words", feature) for feature in history]
        yield " ".join(["With all else equal:", *(feature["in_words"] for feature in history)])
    if "by_category" in figures:
        yield from _largest_categories([_in_brief(category) for category in figures["by_category"]])


def _in_brief(category: Record) -> Record:
    """A category's row with short headings, to leave room for the names of its best sellers."""
    brief = {_BRIEF.get(name, name): value for name, value in _without("observations", category).items()}
    return brief | {"factors": "own" if category["own_factors"] else "shared"}


def _without(name: str, record: Record) -> Record:
    return {key: value for key, value in record.items() if key != name}


def _factor_in_words(factor: Record) -> str:
    """What the items at its two ends are like, and the types that prefer them. Empty if nothing is known."""
    sides = []
    for subject, key in ("Items", "attributes"), ("Types", "types"):
        high = factor.get(f"high_{key}")
        low = factor.get(f"low_{key}")
        if high or low:
            sides.append(f"{subject}: {_all_of(high)}, against {_all_of(low)}.")
    return f"Factor {factor['factor']}. {' '.join(sides)}" if sides else ""


def _all_of(traits: list[str] | None) -> str:
    return " and ".join(traits) if traits else "the rest"


def _plain_values(record: Record) -> dict[str, Any]:
    """Those that are one number or one text, with whole numbers as integers."""
    plain = {name: value for name, value in record.items() if isinstance(value, int | float | str)}
    return {name: int(v) if isinstance(v, float) and v.is_integer() else v for name, v in plain.items()}
