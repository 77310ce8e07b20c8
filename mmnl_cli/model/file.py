"""The model's Parquet file: its checksums, its metadata and its version.

PyArrow reads and writes it, because Polars neither writes page checksums nor checks them.
"""

import io
import json
import zlib
from dataclasses import dataclass
from typing import cast

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.model.info import ModelInfo
from mmnl_cli.model.logged import LoggedOffers

FORMAT_VERSION = 1
METADATA_KEY = "mmnl"
_LOGGED_KEY = "mmnl.logged"
_CHECKSUM_KEY = "mmnl.checksum"
_MAGIC = b"PAR1"


@dataclass(frozen=True)
class Contents:
    """What a model file holds."""

    table: pl.DataFrame
    info: ModelInfo
    logged: LoggedOffers | None


def encode(contents: Contents) -> bytes:
    """The bytes of the file."""
    import pyarrow.parquet as pq

    info = json.dumps({**contents.info, "format_version": FORMAT_VERSION}, allow_nan=False)
    metadata = {METADATA_KEY: info}
    if contents.logged is not None:
        metadata[_LOGGED_KEY] = contents.logged.to_text()
    table = contents.table.to_arrow(compat_level=pl.CompatLevel.oldest())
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
        metadata[_CHECKSUM_KEY] = _footer_checksum(buffer.tell(), info, table.column_names)
        writer.add_key_value_metadata(metadata)
    return buffer.getvalue()


def decode(content: bytes, name: str) -> Contents:
    """The contents of a file of any released version. If it is none, a DataError calls it `name`."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    if not content:
        raise DataError(f"{name} is empty, where a model belongs. Make one with: mmnl fit LOG -o MODEL")
    if not content.startswith(_MAGIC):
        raise _not_a_model(name)
    if not content.endswith(_MAGIC):
        raise DataError(f"{name} is a Parquet file that was cut off. Copy it again, or fit the model again.")
    try:
        file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
        metadata = {key.decode(): value for key, value in (file.metadata.metadata or {}).items()}
        if METADATA_KEY not in metadata:
            raise _not_a_model(name)
        info = _read_info(metadata[METADATA_KEY], name)
        table = file.read(use_threads=False)
        _check_footer(content, metadata, table.column_names)
        logged = LoggedOffers.from_text(metadata[_LOGGED_KEY].decode()) if _LOGGED_KEY in metadata else None
        return Contents(pl.DataFrame(table), info, logged)
    except (pa.ArrowException, pl.exceptions.PolarsError, OSError, ValueError, zlib.error) as error:
        cause = str(error).partition("\n")[0]
        raise DataError(f"{name} is damaged ({cause}). Copy it again, or fit the model again.") from None


def _not_a_model(name: str) -> DataError:
    return DataError(
        f"{name} is not a model: that is the Parquet file which `fit` writes, with its '{METADATA_KEY}' "
        "metadata. If this is a log, fit it first: mmnl fit LOG -o MODEL"
    )


def _read_info(text: bytes, name: str) -> ModelInfo:
    try:
        info = dict(json.loads(text))
        version = int(info["format_version"])
    except (ValueError, TypeError, KeyError):
        raise DataError(f"{name} has damaged '{METADATA_KEY}' metadata. Fit the model again.") from None
    if version > FORMAT_VERSION:
        raise DataError(
            f"{name} has format version {version}, and this mmnl reads up to {FORMAT_VERSION}. Upgrade mmnl."
        )
    defaults = {
        "method": "unknown",
        "no_purchase": False,
        "settings": {},
        "convergence": {},
        "statistics": {},
    }
    return cast(ModelInfo, defaults | info)


def _footer_checksum(end_of_pages: int, info: str, columns: list[str]) -> str:
    """Parquet's own checksums cover the pages, and this covers what matters in the footer."""
    return f"{end_of_pages}:{zlib.crc32(json.dumps([info, columns]).encode())}"


def _check_footer(content: bytes, metadata: dict[str, bytes], columns: list[str]) -> None:
    """A file whose pages end elsewhere was written anew by another program, and is taken as it stands."""
    footer_length = int.from_bytes(content[-8:-4], "little")
    end_of_pages = len(content) - 8 - footer_length
    recorded = metadata.get(_CHECKSUM_KEY, b"").decode()
    is_ours = recorded.startswith(f"{end_of_pages}:")
    if is_ours and recorded != _footer_checksum(end_of_pages, metadata[METADATA_KEY].decode(), columns):
        raise ValueError("its metadata fail their checksum")
