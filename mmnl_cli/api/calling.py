"""From the keywords of a call to the record of options that the library takes."""

import functools
import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, ParamSpec, TypeVar

from mmnl_cli.compiled.threads import one_blas_thread
from mmnl_cli.model import Model
from mmnl_cli.options import Options
from mmnl_cli.tables.output import Destination
from mmnl_cli.tables.sources import TableInput

Arguments = ParamSpec("Arguments")
Request = TypeVar("Request")
Result = TypeVar("Result")

Path = str | os.PathLike[str]
ModelOrPath = Model | Path


def takes(
    record: Callable[Arguments, Request],
) -> Callable[[Callable[[Request], Result]], Callable[Arguments, Result]]:
    """Turn a function of one record into a function of the record's fields, with their types and defaults."""

    def decorate(function: Callable[[Request], Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            request = record(*arguments, **keywords)
            with one_blas_thread():
                return function(request)

        returns = inspect.signature(function).return_annotation
        call.__signature__ = inspect.signature(record).replace(return_annotation=returns)  # type: ignore[attr-defined]
        return call

    return decorate


@dataclass(frozen=True, kw_only=True)
class OutputOptions(Options):
    """Where to write the result as it comes."""

    output: Path | Destination | None = None
    format: Literal["table", "csv", "tsv", "json", "jsonl", "parquet"] | None = None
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
