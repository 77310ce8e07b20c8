"""Between a model's rows and the one table that its file holds. docs/model.md explains the columns."""

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.errors import DataError
from mmnl_cli.model.rows import Detail, Rows

_DETAILS: dict[str, tuple[Detail, ...]] = {
    "type": (
        "observations",
        "log_attraction",
        "log_attraction_sd",
        "log_harmonic_attraction",
        "visits",
        "variance",
    ),
    "item": (
        "offered",
        "chosen",
        "pooled",
        "latest",
        "variance",
        "first_offered",
        "last_sold",
        "lowest",
        "usual",
        "highest",
        "trend",
        "pooled_trend",
    ),
    "feature": ("pooled", "standard_error", "variance", "trend", "pooled_trend"),
}
_DETAILS_OF_EFFECTS: tuple[Detail, ...] = ("pooled", "standard_error", "variance")  # of any other kind
# In the order of the file. A new one goes at the end, so that the others keep their places.
_COLUMNS = [
    *("kind", "id", "intercept", "factors", "observations", "log_attraction", "log_attraction_sd"),
    *("offered", "chosen", "pooled", "latest", "variance", "standard_error", "log_harmonic_attraction"),
    *("visits", "first_offered", "last_sold", "lowest", "usual", "highest", "trend", "pooled_trend"),
]
_WITHOUT_FACTORS = ["category", "feature_deviation", "history_deviation"]  # kinds of row, in format 2
_REQUIRED = {"kind", "id", "intercept", "factors"}


def to_table(types: Rows, items: Rows, features: Rows) -> pl.DataFrame:
    """A row for each type, item and feature."""
    parts = [of_kind("type", types), of_kind("item", items), of_kind("feature", features)]
    table = pl.concat(parts, how="diagonal")
    return table.select(sorted(table.columns, key=_COLUMNS.index))


def from_table(table: pl.DataFrame, name: str) -> tuple[Rows, Rows, Rows]:
    """The types, items and features. Raises DataError, which calls the table `name`, if it makes no sense."""
    if fault := _fault(table):
        raise DataError(f"{name} is not a usable model: {fault}. Fit the model again.")
    types, items, features = (rows_of_kind(kind, table, name) for kind in _DETAILS)
    return types, items, features


def _fault(table: pl.DataFrame) -> str | None:
    if missing := _REQUIRED - set(table.columns):
        return f"it has no column {', '.join(sorted(missing))}"
    if not {"type", "item"} <= set(table["kind"].unique()):
        return "it needs at least one type and one item"
    if not isinstance(table.schema["factors"], pl.List | pl.Array):
        return "its factors are not lists"
    table = table.filter(~pl.col("kind").is_in(_WITHOUT_FACTORS))
    if table["factors"].cast(pl.List(pl.Float64)).list.len().n_unique() > 1:
        return "its rows differ in their number of factors"
    if table["id"].has_nulls() or _repeats_an_id(table):
        return "an id is missing or listed twice"
    return None


def _repeats_an_id(table: pl.DataFrame) -> bool:
    """A kind at a time, since comparing both columns at once takes more memory than the table does."""
    by_kind = (table["id"].filter(table["kind"] == kind) for kind in table["kind"].unique())
    return any(ids.n_unique() < len(ids) for ids in by_kind)


def of_kind(kind: str, rows: Rows) -> pl.DataFrame:
    """The table's rows of one kind."""
    columns = {
        "kind": pl.repeat(kind, len(rows), eager=True),
        "id": rows.ids.cast(pl.String),
        "intercept": to_column(rows.intercepts),
        "factors": to_column(rows.factors),
    }
    for name in _DETAILS.get(kind, _DETAILS_OF_EFFECTS):
        if name in rows.details:
            columns[name] = to_column(rows.details[name])
    return pl.DataFrame(columns)


def rows_of_kind(kind: str, table: pl.DataFrame, name: str) -> Rows:
    """The reverse of `of_kind`. Raises DataError, which calls the table `name`, if a number is missing."""
    part = table.filter(pl.col("kind") == kind)
    first_factors = table["factors"][table["kind"].index_of("type") or 0]
    rank = 0 if first_factors is None else len(first_factors)
    details = [detail for detail in _DETAILS.get(kind, _DETAILS_OF_EFFECTS) if detail in part.columns]
    # A column may be there for another kind's sake.
    is_optional = kind not in _DETAILS or "category" in table.columns
    empty = [
        detail for detail in details if (is_optional or detail == "variance") and not part[detail].count()
    ]
    details = [detail for detail in details if detail not in empty]
    rows = Rows(
        ids=part["id"].cast(pl.String),
        intercepts=from_column(part["intercept"]),
        factors=from_column(part["factors"]).reshape(len(part), rank),
        details={detail: from_column(part[detail]) for detail in details},
    )
    if not (np.isfinite(rows.intercepts).all() and np.isfinite(rows.factors).all()):
        raise DataError(f"{name} has a missing or infinite intercept or factor. Fit the model again.")
    return rows


def to_column(values: Floats) -> pl.Series:
    """A number in each row, null for NaN; or for a matrix, a list."""
    if values.ndim == 1:
        return pl.Series(values, dtype=pl.Float64, nan_to_null=True)
    if values.size == 0:
        return pl.Series([[]], dtype=pl.List(pl.Float64)).new_from_index(0, len(values))
    return pl.Series(np.ascontiguousarray(values, dtype=np.float64)).arr.to_list()


def from_column(column: pl.Series) -> Floats:
    """The reverse of `to_column`."""
    if not column.dtype.is_nested():
        return column.cast(pl.Float64).to_numpy(writable=True)
    flat = column.cast(pl.List(pl.Float64)).explode(empty_as_null=False, keep_nulls=False)
    width = len(flat) // max(len(column), 1)
    return flat.to_numpy(writable=True).reshape(len(column), width)
