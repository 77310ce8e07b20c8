"""The model's Parquet file: its checksums, its metadata and its version.

The metadata has a checksum of the whole file. A file that passes that is read by Polars, in less time than
PyArrow takes to import. The pages of a large model have Parquet's own too, which only PyArrow writes.
"""

import io
import json
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import cast

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.model.info import ModelInfo
from mmnl_cli.model.logged import LoggedOffers
from mmnl_cli.tables.output import CHECKSUMMED_ROWS

FORMAT_VERSION = 2  # the latest. A model that needs no more than format 1 is written in that.
METADATA_KEY = "mmnl"
_LOGGED_KEY = "mmnl.logged"
_CHECKSUM_KEY = "mmnl.checksum"
_ATTRIBUTES_KEY = "mmnl.attributes"
_SHOP_KEY = "mmnl.shop"
_KEYS = (METADATA_KEY, _LOGGED_KEY, _ATTRIBUTES_KEY, _SHOP_KEY)
_BULK_KINDS = ("member", "pair", "ledger")
_BULK_GROUP = 250_000  # rows
_MAGIC = b"PAR1"
_BLANK_CRC = "00000000"  # stands in the file while its checksum is worked out


@dataclass(frozen=True)
class Contents:
    """What a model file holds."""

    table: pl.DataFrame
    info: ModelInfo
    logged: LoggedOffers | None
    attributes: str | None = None  # their encodings, as JSON
    shop: str | None = None  # in format 2, which of categories and history it has, as JSON
    # In format 2, the rest of the table by kind. Each kind has row groups of its own, to be read apart.
    bulk: Mapping[str, pl.LazyFrame] = field(default_factory=dict)

    def parts(self) -> Iterator[pl.DataFrame]:
        """The whole table, in pieces that have all of its columns."""
        yield self.table
        for kind, rows in self.bulk.items():
            for part in rows.collect().iter_slices(_BULK_GROUP):
                yield pl.concat([self.table.clear(), part.with_columns(kind=pl.lit(kind))], how="diagonal")


def encode(contents: Contents) -> bytes:
    """The bytes of the file."""
    version = 1 if contents.shop is None else 2
    info = json.dumps({**contents.info, "format_version": version}, allow_nan=False)
    metadata = {METADATA_KEY: info}
    if contents.logged is not None:
        metadata[_LOGGED_KEY] = contents.logged.to_text()
    if contents.attributes is not None:
        metadata[_ATTRIBUTES_KEY] = contents.attributes
    if contents.shop is not None:
        metadata[_SHOP_KEY] = contents.shop
    is_small = version == 1 and len(contents.table) < CHECKSUMMED_ROWS
    content = _by_polars(contents.table, metadata) if is_small else _by_pyarrow(contents, metadata)
    place = _place_of_crc(content)
    assert place is not None
    return content[: place.start] + _crc(content, place) + content[place.stop :]


def _by_polars(table: pl.DataFrame, metadata: dict[str, str]) -> bytes:
    """The file with a blank checksum. Only a first writing shows where its pages end."""
    draft = io.BytesIO()
    table.write_parquet(draft)
    blank = _checksum_prefix(_end_of_pages(draft.getvalue())) + _BLANK_CRC
    buffer = io.BytesIO()
    table.write_parquet(buffer, metadata=metadata | {_CHECKSUM_KEY: blank})
    return buffer.getvalue()


def _by_pyarrow(contents: Contents, metadata: dict[str, str]) -> bytes:
    """The file with a blank checksum."""
    import pyarrow.parquet as pq

    oldest = pl.CompatLevel.oldest()
    buffer = io.BytesIO()
    with pq.ParquetWriter(
        buffer,
        contents.table.clear().to_arrow(compat_level=oldest).schema,
        compression="zstd",
        use_dictionary=contents.shop is not None and ["kind", "id", "type", "item", "category"],
        write_page_checksum=True,
        store_schema=False,
    ) as writer:
        for part in contents.parts():
            writer.write_table(part.to_arrow(compat_level=oldest))
        blank = _checksum_prefix(buffer.tell()) + _BLANK_CRC
        writer.add_key_value_metadata(metadata | {_CHECKSUM_KEY: blank})
    return buffer.getvalue()


def decode(content: bytes, name: str) -> Contents:
    """The contents of a file of any released version. If it is none, a DataError calls it `name`."""
    if not content:
        raise DataError(f"{name} is empty, where a model belongs. Make one with: mmnl fit LOG -o MODEL")
    if not content.startswith(_MAGIC):
        raise _not_a_model(name)
    if not content.endswith(_MAGIC):
        raise DataError(f"{name} is a Parquet file that was cut off. Copy it again, or fit the model again.")
    place = _place_of_crc(content)
    if place is None:  # it is from 1.0.0, or another program has written it anew
        return _decode_with_page_checksums(content, name)
    if content[place] != _crc(content, place):
        raise _damaged(name, "it fails its checksum")
    metadata = pl.read_parquet_metadata(io.BytesIO(content))
    return _contents(pl.scan_parquet(content), metadata, name)


def _decode_with_page_checksums(content: bytes, name: str) -> Contents:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
        entries = file.metadata.metadata or {}
        if METADATA_KEY.encode() not in entries:
            raise _not_a_model(name)
        metadata = {key: entries[key.encode()].decode() for key in _KEYS if key.encode() in entries}
        table = file.read(use_threads=False)
        # Polars panics on names or metadata that are not UTF-8. This raises ValueError, or drops them.
        table = pa.Table.from_arrays(table.columns, names=table.column_names)
        return _contents(pl.DataFrame(table).lazy(), metadata, name)
    except (pa.ArrowException, pl.exceptions.PolarsError, OSError, ValueError, zlib.error) as error:
        raise _damaged(name, str(error).partition("\n")[0]) from None


def _contents(rows: pl.LazyFrame, metadata: Mapping[str, str], name: str) -> Contents:
    info = _read_info(metadata[METADATA_KEY], name)
    logged = LoggedOffers.from_text(metadata[_LOGGED_KEY]) if _LOGGED_KEY in metadata else None
    bulk = {}
    if info["format_version"] > 1:
        bulk = {kind: rows.filter(kind=kind) for kind in _BULK_KINDS}
        rows = rows.filter(pl.col("kind") != kind for kind in _BULK_KINDS)
    return Contents(
        rows.collect(), info, logged, metadata.get(_ATTRIBUTES_KEY), metadata.get(_SHOP_KEY), bulk
    )


def _damaged(name: str, cause: str) -> DataError:
    return DataError(f"{name} is damaged ({cause}). Copy it again, or fit the model again.")


def _not_a_model(name: str) -> DataError:
    return DataError(
        f"{name} is not a model: that is the Parquet file which `fit` writes, with its '{METADATA_KEY}' "
        "metadata. If this is a log, fit it first: mmnl fit LOG -o MODEL"
    )


def _read_info(text: str, name: str) -> ModelInfo:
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
    return cast(ModelInfo, defaults | info | {"format_version": version})


def _checksum_prefix(end_of_pages: int) -> str:
    """Ties a checksum to this file's layout, since other programs copy the metadata when they rewrite it."""
    return f"pages end at {end_of_pages}, crc32 "


def _end_of_pages(content: bytes) -> int:
    footer_length = int.from_bytes(content[-8:-4], "little")
    return len(content) - 8 - footer_length


def _place_of_crc(content: bytes) -> slice | None:
    """Where the file's own checksum stands in it, if it has one."""
    end_of_pages = _end_of_pages(content)
    prefix = _checksum_prefix(end_of_pages).encode()
    start = content.rfind(prefix, max(end_of_pages, 0))
    return None if start < 0 else slice(start + len(prefix), start + len(prefix) + len(_BLANK_CRC))


def _crc(content: bytes, place: slice) -> bytes:
    """The CRC-32 of the file with a blank in that place, in hexadecimal."""
    view = memoryview(content)
    crc = 0
    for part in view[: place.start], _BLANK_CRC.encode(), view[place.stop :]:
        crc = zlib.crc32(part, crc)
    return b"%08x" % crc
