"""The fitted model, and the Parquet file that holds it.

utility(type, item) = type.intercept + item.intercept + type.factors · item.factors
                      + Σ value × (feature.intercept + type.factors · feature.factors)
"""

import io
import json
import os
import zlib
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmnl_cli.arrays import Floats
from mmnl_cli.errors import DataError
from mmnl_cli.model.logged import LoggedOffers
from mmnl_cli.tables.atomic import atomic_output
from mmnl_cli.tables.sources import read_bytes

FORMAT_VERSION = 1
METADATA_KEY = "mmnl"
_LOGGED_KEY = "mmnl.logged"
_CHECKSUM_KEY = "mmnl.checksum"

# What each kind of row holds beside its id, intercept and factors. docs/model.md explains the columns.
_DETAILS = {
    "type": ("observations", "log_attraction", "log_attraction_sd", "log_harmonic_attraction"),
    "item": ("offered", "chosen", "pooled", "latest", "variance", "first_offered", "last_sold"),
    "feature": ("pooled", "standard_error", "variance"),
}
_LAST_COLUMNS = (
    "log_harmonic_attraction",
    "first_offered",
    "last_sold",
)  # so that the others keep their places
_REQUIRED = {"kind", "id", "intercept", "factors"}


@dataclass(frozen=True)
class Rows:
    """The model's rows of one kind."""

    ids: pl.Series  # (rows,) text
    intercepts: Floats  # (rows,)
    factors: Floats  # (rows, rank)
    details: dict[str, Floats] = field(default_factory=dict)  # (rows,) or (rows, k) each

    def __len__(self) -> int:
        return len(self.ids)

    def find(self, labels: pl.Series) -> NDArray[np.int64]:
        """The row of each label, or `len(self)` for one that the model has not seen."""
        return positions(labels, self.ids)


@dataclass(frozen=True)
class Model:
    """Utilities in factored form, with a record of how they were fitted."""

    types: Rows
    items: Rows
    features: Rows
    info: dict[str, Any]
    logged: LoggedOffers | None = None

    @property
    def rank(self) -> int:
        """The number of factors."""
        return int(self.types.factors.shape[1])

    @property
    def no_purchase(self) -> bool:
        """Whether utilities are relative to buying nothing. If not, only their differences mean anything."""
        return bool(self.info["no_purchase"])

    def vectors(self) -> tuple[Floats, Floats, Floats]:
        """Vectors for types, items and features, such that utilities and sensitivities are dot products.

        Types and items each get one more row, where `Rows.find` points for an unseen label. The last type
        is the population, whose utilities are the pooled model's; the last item is the average item.
        """
        types = np.zeros((len(self.types) + 1, self.rank + 3))
        types[:-1, 0], types[:-1, 1], types[:-1, 2:-1] = self.types.intercepts, 1, self.types.factors
        types[-1, -1] = 1

        def stack(rows: Rows, level: float) -> Floats:
            pooled = rows.details.get("pooled", rows.intercepts)
            return np.column_stack([np.full(len(rows), level), rows.intercepts, rows.factors, pooled])

        items = stack(self.items, 1)
        return types, np.vstack([items, items.mean(axis=0)]), stack(self.features, 0)

    def to_frame(self) -> pl.DataFrame:
        """The table that the model file holds."""
        kinds = {"type": self.types, "item": self.items, "feature": self.features}
        frame = pl.concat([_rows_to_frame(kind, rows) for kind, rows in kinds.items()], how="diagonal")
        return frame.select(sorted(frame.columns, key=lambda name: name in _LAST_COLUMNS))

    def to_bytes(self) -> bytes:
        """The contents of the model file."""
        import pyarrow.parquet as pq  # Polars writes no checksums

        metadata = {
            METADATA_KEY: json.dumps({**self.info, "format_version": FORMAT_VERSION}, allow_nan=False)
        }
        if self.logged is not None:
            metadata[_LOGGED_KEY] = self.logged.to_text()
        table = self.to_frame().to_arrow(compat_level=pl.CompatLevel.oldest())
        buffer = io.BytesIO()
        with pq.ParquetWriter(
            buffer,
            table.schema,
            compression="zstd",
            use_dictionary=False,
            write_page_checksum=True,
            store_schema=False,
        ) as writer:
            writer.write_table(table)
            metadata[_CHECKSUM_KEY] = _footer_checksum(
                buffer.tell(), metadata[METADATA_KEY], table.column_names
            )
            writer.add_key_value_metadata(metadata)
        return buffer.getvalue()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, whole or not at all."""
        with atomic_output(path) as file:
            file.write(self.to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model file; `-` is standard input."""
        content, name = read_bytes(path)
        info = _read_info(content, name)
        frame, logged = _read_rows(content, name)
        _check_frame(frame, name)
        types, items, features = (_rows_from_frame(kind, frame) for kind in _DETAILS)
        if not all(np.isfinite(x).all() for r in (types, items, features) for x in (r.intercepts, r.factors)):
            raise DataError(f"{name} has a missing or infinite intercept or factor. Fit the model again.")
        return cls(types, items, features, info, logged)


def positions(labels: pl.Series, among: pl.Series) -> NDArray[np.int64]:
    """Where each label is among distinct ids, or their number for one that is not."""
    numbered = among.cast(pl.String).to_frame("id").with_row_index("row")
    found = labels.cast(pl.String).to_frame("id").join(numbered, on="id", how="left", maintain_order="left")
    return found["row"].fill_null(len(among)).to_numpy().astype(np.int64)


def is_model(content: bytes) -> bool:
    """Whether the bytes are a Parquet file that carries a model's metadata."""
    try:
        return METADATA_KEY in pl.read_parquet_metadata(content)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        return False


def _read_rows(content: bytes, name: str) -> tuple[pl.DataFrame, LoggedOffers | None]:
    import pyarrow as pa
    import pyarrow.parquet as pq  # Polars checks no checksums

    try:
        table = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True).read()
        metadata = pl.read_parquet_metadata(content)
        _check_footer(content, metadata, table.column_names)
        logged = metadata.get(_LOGGED_KEY)
        return pl.DataFrame(table), None if logged is None else LoggedOffers.from_text(logged)
    except (
        pa.ArrowException,
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
        OSError,
        ValueError,
        zlib.error,
    ) as error:
        cause = str(error).partition("\n")[0]
        raise DataError(f"{name} is damaged ({cause}). Copy it again, or fit the model again.") from None


def _footer_checksum(start: int, info: str, columns: list[str]) -> str:
    """Parquet's checksums cover the pages, and this the footer's part. `start` is where the pages end."""
    return f"{start}:{zlib.crc32(json.dumps([info, columns]).encode())}"


def _check_footer(content: bytes, metadata: dict[str, str], columns: list[str]) -> None:
    """A file whose pages end elsewhere was written anew by another program, and is taken as it stands."""
    start = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    recorded = metadata.get(_CHECKSUM_KEY, "")
    if recorded.startswith(f"{start}:") and recorded != _footer_checksum(
        start, metadata[METADATA_KEY], columns
    ):
        raise ValueError("its metadata fail their checksum")


def _read_info(content: bytes, name: str) -> dict[str, Any]:
    if not content:
        raise DataError(f"{name} is empty, where a model belongs. Make one with: mmnl fit LOG -o MODEL")
    if content.startswith(b"PAR1") and not content.endswith(b"PAR1"):
        raise DataError(f"{name} is a Parquet file that was cut off. Copy it again, or fit the model again.")
    if not is_model(content):
        raise DataError(
            f"{name} is not a model: that is the Parquet file which `fit` writes, with its '{METADATA_KEY}' "
            "metadata. If this is a log, fit it first: mmnl fit LOG -o MODEL"
        )
    try:
        info = dict(json.loads(pl.read_parquet_metadata(content)[METADATA_KEY]))
        version = int(info["format_version"])
    except (ValueError, TypeError, KeyError):
        raise DataError(f"{name} has damaged '{METADATA_KEY}' metadata. Fit the model again.") from None
    if version > FORMAT_VERSION:
        raise DataError(
            f"{name} has format version {version}, and this mmnl reads up to {FORMAT_VERSION}. Upgrade mmnl."
        )
    return {
        "method": "unknown",
        "no_purchase": False,
        "settings": {},
        "convergence": {},
        "statistics": {},
    } | info


def _check_frame(frame: pl.DataFrame, name: str) -> None:
    if missing := _REQUIRED - set(frame.columns):
        fault = f"it has no column {', '.join(sorted(missing))}"
    elif not {"type", "item"} <= set(frame["kind"].unique()):
        fault = "it needs at least one type and one item"
    elif not isinstance(frame.schema["factors"], pl.List | pl.Array):
        fault = "its factors are not lists"
    elif frame["factors"].cast(pl.List(pl.Float64)).list.len().n_unique() > 1:
        fault = "its rows differ in their number of factors"
    elif frame["id"].has_nulls() or frame.select("kind", "id").is_duplicated().any():
        fault = "an id is missing or listed twice"
    else:
        return
    raise DataError(f"{name} is not a usable model: {fault}. Fit the model again.")


def _rows_to_frame(kind: str, rows: Rows) -> pl.DataFrame:
    details = {name: rows.details[name] for name in _DETAILS[kind] if name in rows.details}
    columns = {"intercept": rows.intercepts, "factors": rows.factors, **details}
    return pl.DataFrame(
        {
            "kind": pl.repeat(kind, len(rows), eager=True),
            "id": rows.ids.cast(pl.String),
            **{name: _to_column(values) for name, values in columns.items()},
        }
    )


def _to_column(values: Floats) -> pl.Series:
    if values.ndim == 1:
        return pl.Series(values, dtype=pl.Float64, nan_to_null=True)
    if values.size == 0:
        return pl.Series([[]], dtype=pl.List(pl.Float64)).new_from_index(0, len(values))
    return pl.Series(np.ascontiguousarray(values, dtype=np.float64)).arr.to_list()


def _rows_from_frame(kind: str, frame: pl.DataFrame) -> Rows:
    rows = frame.filter(pl.col("kind") == kind)
    rank = len(frame["factors"][0] if frame["factors"][0] is not None else [])
    return Rows(
        ids=rows["id"].cast(pl.String),
        intercepts=_from_column(rows["intercept"]),
        factors=_from_column(rows["factors"]).reshape(len(rows), rank),
        details={name: _from_column(rows[name]) for name in _DETAILS[kind] if name in rows.columns},
    )


def _from_column(column: pl.Series) -> Floats:
    if not column.dtype.is_nested():
        return column.cast(pl.Float64).to_numpy(writable=True)
    flat = column.cast(pl.List(pl.Float64)).explode(empty_as_null=False, keep_nulls=False)
    return flat.to_numpy(writable=True).reshape(len(column), len(flat) // max(len(column), 1))
