"""The figures of `evaluate` and `inspect`, laid out for people to read."""

import shutil
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import polars as pl

from mmnl_cli.commands.output import Output
from mmnl_cli.commands.terminal import printable

Record = Mapping[str, Any]
Block = str | Record | list[Record]  # a paragraph; names beside values; a table


def write(output: Output, record: Record, layout: Callable[[Record], Iterator[Block]]) -> None:
    """Write the record as it is for a program, and by the layout for a person."""
    if (form := output.resolve()) != "table":
        # The flat formats leave lists out, and the findings matter most.
        flat = "findings" in record and form not in ("json", "jsonl")
        output.write_record({**record, "findings": " ".join(record["findings"])} if flat else record)
        return
    from mmnl_cli.commands.display import show_record, show_table

    width = shutil.get_terminal_size().columns if output.on_terminal else 80
    with output.open() as file:
        for number, block in enumerate(filter(None, layout(record))):
            file.write(b"\n" if number else b"")
            if isinstance(block, str):
                file.write(f"{textwrap.fill(printable(block), width, break_on_hyphens=False)}\n".encode())
            elif isinstance(block, list):
                show_table(
                    [pl.DataFrame(block, infer_schema_length=None)],
                    file,
                    limit=None,
                    terminal=output.on_terminal,
                )
            else:
                show_record(block, file, terminal=output.on_terminal)


def of_evaluation(figures: Record) -> Iterator[Block]:
    """Scores first, under the names that scripts know them by; then the breakdowns."""
    yield _plain_values(figures) | {f"rmse of {k}": v for k, v in figures.get("rmse_sensitivity", {}).items()}
    if "by_history" in figures:
        yield "By how many observations of a type the model was fitted on:"
        yield figures["by_history"]
        yield "Options by their predicted probability, and how often they were chosen:"
        yield figures["calibration"]
    if old := figures.get("against"):
        verdicts = {"worse": "significantly worse than", "better": "significantly better than"}
        yield (
            f"This model is {verdicts.get(old['verdict'], 'not significantly different from')} the other: "
            f"log loss {figures['log_loss']:.4f} against {old['log_loss']:.4f}, a difference of "
            f"{old['difference']:+.3g} with a standard error of {old['standard_error']:.2g}."
        )


def of_log(figures: Record) -> Iterator[Block]:
    """Sizes, spreads, and what they mean."""
    yield _plain_values(figures)
    yield [{"": name, **spread} for name, spread in figures.items() if isinstance(spread, dict)]
    yield from figures["findings"]


def of_model(figures: Record) -> Iterator[Block]:
    """What was found and how, then the factors and the features."""
    yield figures["finding"]
    facts = {name: value for name, value in _plain_values(figures).items() if name != "finding"}
    for section in ("convergence", "statistics"):
        facts |= _plain_values(figures[section] or {})
    settings = [f"{name}={value}" for name, value in _plain_values(figures["settings"] or {}).items()]
    yield facts | ({"settings": ", ".join(settings)} if settings else {})
    yield figures["factors"]
    yield figures["features"]


def _plain_values(record: Record) -> dict[str, Any]:
    plain = {name: value for name, value in record.items() if isinstance(value, int | float | str)}
    return {name: int(v) if isinstance(v, float) and v.is_integer() else v for name, v in plain.items()}
