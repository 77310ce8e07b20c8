"""What the functions do with files before and after their work."""

import os
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import PurePath
from typing import Any

import polars as pl

from mmnl_cli.api.calling import ModelOrPath, Path
from mmnl_cli.errors import UsageError
from mmnl_cli.model import Model
from mmnl_cli.report.blocks import Report
from mmnl_cli.report.text import render_report
from mmnl_cli.tables.output import Destination, check_output
from mmnl_cli.tables.sources import STANDARD_INPUT, TableInput
from mmnl_cli.tables.table import TableOptions

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def check_files(
    output: Destination | None,
    inputs: Iterable[TableInput | Model | None],
    other_outputs: Iterable[Path | None] = (),
    *,
    piped: str = "csv",
) -> None:
    """Fail now, before any work, if the files cannot all be read and written."""
    paths = [source for source in inputs if isinstance(source, str | os.PathLike)]
    if paths.count(STANDARD_INPUT) > 1:
        raise UsageError(
            "Standard input (-) is named twice, and can hold one file. Name the other by its path."
        )
    if output:
        output.check(paths, piped=piped)
    for path in other_outputs:
        if path:
            check_output(path, paths)


def check_plot(path: Path | None) -> None:
    """Fail now if a plot is asked for that could not be drawn."""
    if path is None:
        return
    if PurePath(path).suffix.lower() not in _PLOT_SUFFIXES:
        raise UsageError("Give --plot a file name that ends in .png, .svg or .pdf.")
    if find_spec("matplotlib") is None:
        raise UsageError("--plot needs Matplotlib. In mmnl's folder, run: pip install '.[plot]'")


def loaded(model: ModelOrPath) -> Model:
    """The model, read from its file if need be."""
    return model if isinstance(model, Model) else Model.load(model)


def loaded_with_new_ids(
    models: Sequence[ModelOrPath],
    item_attributes: TableInput | None,
    type_attributes: TableInput | None,
    options: TableOptions,
) -> list[Model]:
    """The models, with rows for the tables' new ids. Each table must be of use to at least one of them."""
    found = [loaded(model) for model in models]
    if item_attributes is None and type_attributes is None:
        return found
    from mmnl_cli.model.attribute_table import read_attribute_tables
    from mmnl_cli.model.cold_start import with_new_ids

    earlier = [effects.table for model in found for effects in model.attribute_effects]
    items, types = read_attribute_tables(item_attributes, type_attributes, options=options, earlier=earlier)
    takes_items = [place for place, model in enumerate(found) if model.item_attributes] or [0]
    takes_types = [place for place, model in enumerate(found) if model.type_attributes] or [0]
    for place in takes_items:
        found[place] = with_new_ids(found[place], item_table=items, warn=place == takes_items[0])
    for place in takes_types:
        found[place] = with_new_ids(found[place], type_table=types, warn=place == takes_types[0])
    return found


def deliver(
    batches: Iterable[pl.DataFrame], output: Destination | None, *, piped: str = "csv"
) -> pl.DataFrame:
    """The batches as one frame. With an `output` they are written there instead, and the frame is empty."""
    if output is None:
        return pl.concat(batches)
    output.write(batches, piped=piped)
    return pl.DataFrame()


def deliver_record(record: Mapping[str, Any], report: Report, output: Destination | None) -> dict[str, Any]:
    """Write figures for a program, or their report for a person, and return the figures."""
    if output and output.resolve() == "table":
        with output.open() as file:
            file.write(render_report(report, terminal=output.on_terminal).encode())
    elif output:
        output.write_record(record)
    return dict(record)


def deliver_to_the_end(
    batches: Iterable[pl.DataFrame], output: Destination | None, *, must_finish: bool = False
) -> pl.DataFrame:
    """`deliver`, for batches that end in warnings, which a terminal that shows ten rows must hear too.

    If the output's reader leaves, the rest are dropped, unless they `must_finish` for another output.
    """
    rest = iter(batches)
    table = deliver(rest, output)
    if must_finish or not (output and output.reader_left):
        deque(rest, maxlen=0)
    return table
