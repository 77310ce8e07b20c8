"""The keywords that several functions share, and their way into the library's own records."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar, get_args, get_origin, get_type_hints

from mmnl_cli.api.calling import Path
from mmnl_cli.errors import UsageError
from mmnl_cli.logs.log_columns import ReaderOptions, Suspect, WeightKind
from mmnl_cli.tables.output import Destination
from mmnl_cli.tables.table import TableOptions

if TYPE_CHECKING:
    from mmnl_cli.preparation.export import ExportOptions

Options = TypeVar("Options", bound="ReaderOptions | ExportOptions")
Pairs = Mapping[str, str | Sequence[str]] | Sequence[tuple[str, str]]


class TableKeywords(TypedDict, total=False):
    """How to read tables, where the files do not settle it."""

    encoding: str | None
    separator: str | None
    decimal: Literal[".", ","] | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    sheet: str | None


class OutputKeywords(TypedDict, total=False):
    """Where to write the result as it comes."""

    output: Path | Destination | None
    format: str | None
    spreadsheet_safe: bool


class ColumnKeywords(TableKeywords, total=False):
    """What a log's columns are called, and which of its rows to read."""

    columns: Sequence[str] | None
    where: Pairs
    type_col: str
    choice_col: str
    assortment_col: str
    weight_col: str | None
    time_col: str | None
    item_separator: str | None
    keep: Sequence[Suspect]


class LogKeywords(ColumnKeywords, OutputKeywords, total=False):
    """Those of a function that reads a log's observations."""

    offset_col: str | None
    weights: WeightKind | None
    no_purchase_id: str | None
    on_bad: Literal["error", "skip"]
    rejects: Path | None


class TableAndOutputKeywords(TableKeywords, OutputKeywords, total=False):
    """Those of a function that reads other tables."""


def check_keywords(keywords: Mapping[str, Any], expected: type) -> None:
    """Hold keywords to the typed dictionary that describes them, as Python does not.

    Raises TypeError for an unknown one, and UsageError for a word that is not among its choices.
    """
    hints = get_type_hints(expected)
    for name, value in keywords.items():
        if name not in hints:
            raise TypeError(
                f"There is no keyword '{name}'. See the function's signature, and docs/python.md."
            )
        if value is not None and (choices := _choices(hints[name])):
            for word in names(value):
                check_choice(name, word, choices)


def check_choice(name: str, value: str, choices: Sequence[str]) -> None:
    """Raise UsageError unless the value is one of the choices."""
    if value not in choices:
        raise UsageError(f"{name} is '{value}', and must be one of: {', '.join(choices)}")


def check_at_least(least: int, **values: int | None) -> None:
    """Raise UsageError if any of the values is lower."""
    for name, value in values.items():
        if value is not None and value < least:
            raise UsageError(f"{name} is {value}, and must be at least {least}.")


def table_options(keywords: Mapping[str, Any]) -> TableOptions:
    """The options that these keywords give for reading any table."""
    return TableOptions(**_among(keywords, TableKeywords.__annotations__))


def reading_options(kind: type[Options], keywords: Mapping[str, Any]) -> Options:
    """Options of this kind, from those of the keywords that it has fields for."""
    own = _among(keywords, kind.__dataclass_fields__)
    if "keep" in own:
        own["keep"] = names(own["keep"])
    if "where" in own:
        own["where"] = pairs(own["where"] or ())
    if own.get("rejects") is not None:
        own["rejects"] = os.fspath(own["rejects"])
    return kind(**own)


def destination(keywords: Mapping[str, Any]) -> Destination | None:
    """Where the keywords say to write, if anywhere."""
    output: Path | Destination | None = keywords.get("output")
    if output is None or isinstance(output, Destination):
        return output
    return Destination(output, keywords.get("format"), keywords.get("spreadsheet_safe", False))


def names(values: str | Sequence[str]) -> tuple[str, ...]:
    """Ids are text, and one string is one name rather than a sequence of letters."""
    return (values,) if isinstance(values, str) else tuple(map(str, values))


def pairs(given: Pairs) -> list[tuple[str, str]]:
    """Names with their values. In a mapping, a name may have a list of them."""
    if not isinstance(given, Mapping):
        return [(str(name), str(value)) for name, value in given]
    return [
        (str(name), value)
        for name, values in given.items()
        for value in names(values if isinstance(values, Sequence) else [values])
    ]


def _among(keywords: Mapping[str, Any], wanted: Collection[str]) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if name in wanted}


def _choices(hint: Any) -> list[str]:
    """The words of any Literal within a type."""
    if get_origin(hint) is Literal:
        return list(get_args(hint))
    return [choice for inner in get_args(hint) for choice in _choices(inner)]
