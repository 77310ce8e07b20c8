"""What the summaries of `evaluate` and `inspect` share."""

from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from mmnl_cli.report.blocks import Block, Fact, Facts, Report, Table, Text

_CATEGORIES_SHOWN = 15
_VERDICTS = {
    "worse": "significantly worse than",
    "better": "significantly better than",
    "undecided": "not significantly different from",
}


def whole(count: float) -> float:
    """Turn a weighted count into an integer if it is one, so that it prints without a decimal point."""
    return int(count) if float(count).is_integer() else float(count)


def scalar_facts(record: Mapping[str, Any]) -> list[Fact]:
    """Make a fact of each entry of a JSON object that is one number or one text."""
    return [
        Fact(name, whole(value) if isinstance(value, float) else value)
        for name, value in record.items()
        if isinstance(value, int | float | str)
    ]


def largest_categories(categories: pl.DataFrame) -> Iterator[Block]:
    """Yield the first rows of a table of categories, under a line that says how to see any others."""
    if len(categories) > _CATEGORIES_SHOWN:
        yield Text(
            f"The {_CATEGORIES_SHOWN} categories with the most purchases, of {len(categories):,}. "
            "For all of them, add --by-category."
        )
    yield Table(categories.head(_CATEGORIES_SHOWN))


def report_of(record: Mapping[str, Any]) -> Report:
    """The figures of an evaluation as a report."""
    return Report(_of_evaluation(record))


def _of_evaluation(figures: Mapping[str, Any]) -> Iterator[Block]:
    """Scores first, under the names that scripts know them by; then the breakdowns."""
    sensitivities = figures.get("rmse_sensitivity", {})
    yield Facts(
        scalar_facts({**figures, **{f"rmse of {name}": error for name, error in sensitivities.items()}})
    )
    if "by_history" in figures:
        yield Text("By how many observations of a type the model was fitted on:")
        yield Table(pl.DataFrame(figures["by_history"], infer_schema_length=None))
        yield Text("Options by their predicted probability, and how often they were chosen:")
        yield Table(pl.DataFrame(figures["calibration"], infer_schema_length=None))
    if "by_category" in figures:
        yield from largest_categories(pl.DataFrame(figures["by_category"], infer_schema_length=None))
    if old := figures.get("against"):
        yield Text(
            f"This model is {_VERDICTS[old['verdict']]} the other: "
            f"log loss {figures['log_loss']:.4f} against {old['log_loss']:.4f}, a difference of "
            f"{old['difference']:+.3g} with a standard error of {old['standard_error']:.2g}."
        )
