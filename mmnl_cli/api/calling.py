"""What all the functions do around their work: take a request, check its files, and deliver the result.

A *request* is the record of one call's arguments. It extends the record of options that the library takes.
"""

import functools
import inspect
import itertools
import os
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, Literal, ParamSpec, TypeVar

import polars as pl

from mmnl_cli.compiled.threads import one_blas_thread, refuse_broken_fork
from mmnl_cli.errors import UsageError
from mmnl_cli.options import Options
from mmnl_cli.report.blocks import Report
from mmnl_cli.report.text import render_report
from mmnl_cli.tables.discovery import expand
from mmnl_cli.tables.locations import is_url
from mmnl_cli.tables.output import Destination
from mmnl_cli.tables.sources import STANDARD_INPUT, TableInput, keeping_pipes

Arguments = ParamSpec("Arguments")
Request = TypeVar("Request")
Result = TypeVar("Result")

Path = str | os.PathLike[str]

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def takes(
    record: Callable[Arguments, Request],
) -> Callable[[Callable[[Request], Result]], Callable[Arguments, Result]]:
    """Turn a function of one record into a function of the record's fields, with their types and defaults."""

    def decorate(function: Callable[[Request], Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            refuse_broken_fork()
            request = record(*arguments, **keywords)
            with one_blas_thread(), keeping_pipes():
                return function(request)

        returns = inspect.signature(function).return_annotation
        call.__signature__ = inspect.signature(record).replace(return_annotation=returns)  # type: ignore[attr-defined]
        return call

    return decorate


@dataclass(frozen=True, kw_only=True)
class OutputOptions(Options):
    """Where to write the result as it comes."""

    output: Path | Destination | None = None
    format: Literal["csv", "tsv", "json", "jsonl", "parquet"] | None = None
    spreadsheet_safe: bool = False

    @functools.cached_property
    def destination(self) -> Destination | None:
        """The place that the three options describe, or None if the result is only to be returned."""
        if self.output is None or isinstance(self.output, Destination):
            return self.output
        return Destination(self.output, self.format, self.spreadsheet_safe)


@dataclass(frozen=True, kw_only=True)
class AttributeOptions(Options):
    """The tables that describe items and types."""

    item_attributes: TableInput | None = None
    type_attributes: TableInput | None = None


def check_files(
    output: Destination | None,
    inputs: Iterable[object],
    other_outputs: Iterable[Path | Destination | None] = (),
    *,
    piped: str = "csv",
) -> None:
    """Fail now, before any work, if the files cannot all be read and written. Only paths are checked."""
    paths = [source for source in inputs if isinstance(source, str | os.PathLike)]
    if paths.count(STANDARD_INPUT) > 1:
        raise UsageError(
            "Standard input (-) is named twice, and can hold one file. Name the other by its path."
        )
    for url in [path for path in paths if is_url(path)]:
        expand(url)
    places = [destination(each) for each in (output, *other_outputs) if each]
    for one, other in itertools.combinations(places, 2):
        if one.is_same_place(other):
            name = one.path or other.path or "Standard output"
            raise UsageError(f"{name} would get two outputs. Give each a place of its own.")
    for place in places:
        place.check(paths, piped=piped)


def destination(output: Path | Destination) -> Destination:
    """Give the place that a path names."""
    return output if isinstance(output, Destination) else Destination(output)


def check_plot(path: Path | None) -> None:
    """Fail now if a plot is asked for that could not be drawn."""
    if path is None:
        return
    if PurePath(path).suffix.lower() not in _PLOT_SUFFIXES:
        raise UsageError("Give --plot a file name that ends in .png, .svg or .pdf.")


def deliver(
    batches: Iterable[pl.DataFrame], output: Destination | None, *, piped: str = "csv"
) -> pl.DataFrame:
    """Join the batches into one frame. With an `output`, write them there and return an empty frame."""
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
