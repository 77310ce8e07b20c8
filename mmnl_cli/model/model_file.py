"""The model's Parquet file, and the checks that notice if it has been damaged.

Parquet has a checksum for each page of data, but none for its footer. The footer names the columns and holds
the model's metadata, so a checksum of those is stored beside them.
"""

import io
import itertools
import json
import re
import zlib
from collections.abc import Mapping

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from mmnl_cli.compiled.threads import refuse_broken_fork
from mmnl_cli.errors import DataError
from mmnl_cli.model.contents import AnyModel, ModelContents
from mmnl_cli.model.model_table import METADATA_KEY, metadata_of, read_model, table_parts
from mmnl_cli.tables.output import write_parquet

_MAGIC = b"PAR1"
_CHECKSUM_KEY = "mmnl.checksum"
_OF_FOOTER = "footer crc32 "  # how its value starts
_REWRITTEN_KEY = "ARROW:schema"  # which Polars and PyArrow add when they write a model anew, and we do not


def encode_model(model: ModelContents) -> bytes:
    """Return the bytes of a model's file."""
    parts = table_parts(model)
    first = next(parts)
    metadata = metadata_of(model)
    metadata[_CHECKSUM_KEY] = _footer_checksum(first.schema, metadata)
    buffer = io.BytesIO()
    write_parquet(itertools.chain([first], parts), buffer, metadata, lists_repeat=False)
    return buffer.getvalue()


def decode_model(cls: type[AnyModel], content: bytes, name: str) -> AnyModel:
    """Read a file of any released version. If it is not a sound model, a DataError calls it `name`."""
    refuse_broken_fork()
    if not content:
        raise DataError(f"{name} is empty, where a model belongs. Make one with: mmnl fit LOG -o MODEL")
    if not content.startswith(_MAGIC):
        raise _not_a_model(name)
    if not content.endswith(_MAGIC):
        raise DataError(f"{name} is a Parquet file that was cut off. Copy it again, or fit the model again.")
    try:
        _check_whole_file(content)
        file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
        metadata = {key.decode(): text.decode() for key, text in (file.metadata.metadata or {}).items()}
        if METADATA_KEY not in metadata:
            raise _not_a_model(name)
        _check_pages(file)
        # Polars checks no page, but can leave the ledger compressed until it is wanted. No checksum covers
        # the row groups' statistics, so it must not skip rows by them.
        rows = pl.scan_parquet(content, use_statistics=False)
        _check_footer(rows.collect_schema(), metadata)
    except (pa.ArrowException, pl.exceptions.PolarsError, OSError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise DataError(f"{name} is damaged ({cause}). Copy it again, or fit the model again.") from None
    return read_model(cls, rows, metadata, name)


def _not_a_model(name: str) -> DataError:
    return DataError(
        f"{name} is not a model: that is the Parquet file which `fit` writes, with its '{METADATA_KEY}' "
        "metadata. If this is a log, fit it first: mmnl fit LOG -o MODEL"
    )


def _check_pages(file: pq.ParquetFile) -> None:
    """Read every page, which raises OSError at a wrong checksum, and check the footer's counts of rows."""
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    if file.scan_contents() != sum(group.num_rows for group in groups):
        raise ValueError("its counts of rows disagree")


def _footer_checksum(schema: pl.Schema, metadata: Mapping[str, str]) -> str:
    """Return the CRC-32 of the columns' names and types, and of the other metadata."""
    entries = sorted(entry for entry in metadata.items() if entry[0] != _CHECKSUM_KEY)
    described = json.dumps([_described(pl.Struct(schema)), entries])
    return f"{_OF_FOOTER}{zlib.crc32(described.encode()):08x}"


def _described(kind: object) -> object:
    """Describe a type in words that do not depend on the version of Polars."""
    if isinstance(kind, pl.Struct):
        return {field.name: _described(field.dtype) for field in kind.fields}
    if isinstance(kind, pl.List):
        return [_described(kind.inner)]
    return "number" if kind == pl.Float64 else "text" if kind == pl.String else "other"


def _check_footer(schema: pl.Schema, metadata: Mapping[str, str]) -> None:
    """Raise ValueError if the footer fails its checksum, which does not bind a copy that was written anew."""
    recorded = metadata.get(_CHECKSUM_KEY, "")
    is_bound = recorded.startswith(_OF_FOOTER) and _REWRITTEN_KEY not in metadata
    if is_bound and recorded != _footer_checksum(schema, metadata):
        raise ValueError("it fails its checksum")


def _check_whole_file(content: bytes) -> None:
    """Raise ValueError if a file of version 1.1.0 fails its checksum. Its small files have no other.

    That is a CRC-32 of the whole file, with zeros in its own place. It names where the pages end, so that it
    does not bind a copy that was written anew.
    """
    end_of_pages = max(len(content) - 8 - int.from_bytes(content[-8:-4], "little"), 0)
    found = re.compile(rb"(?s)pages end at %d, crc32 (.{8})" % end_of_pages).search(content, end_of_pages)
    if found:
        blanked = content[: found.start(1)] + b"0" * 8 + content[found.end(1) :]
        if found[1] != b"%08x" % zlib.crc32(blanked):
            raise ValueError("it fails its checksum")
