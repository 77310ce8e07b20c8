"""How formats are recognised: a suffix picks a file from a folder, and its first bytes pick the reader.

A file that has none of these signatures is taken for text. `formats.detection` has a branch for each of
BINARY_TABLES.
"""

import re

from mmnl_cli.errors import DataError

HEAD_BYTES = 512  # enough to hold any signature

PARQUET = b"PAR1"
ARROW_FILE = b"ARROW1"
ARROW_STREAM = b"\xff\xff\xff\xff"
ZIP = b"PK\x03\x04"  # an archive, or an xlsx or ods workbook
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
BINARY_TABLES = (PARQUET, ARROW_FILE, ARROW_STREAM, ZIP, OLD_EXCEL)

GZIP = b"\x1f\x8b"
XZ = b"\xfd7zXZ\x00"
BZIP2 = re.compile(rb"BZh[1-9]1AY")
ZSTD = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")  # pzstd starts with a skippable frame

TABLE_SUFFIXES = {
    *(".parquet", ".pq", ".parq"),
    *(".arrow", ".arrows", ".ipc", ".feather"),
    *(".xlsx", ".xlsm", ".xls", ".ods"),
    *(".csv", ".tsv", ".tab", ".txt", ".json", ".jsonl", ".ndjson", ""),
    *(".gz", ".zst", ".zstd", ".bz2", ".xz", ".zip"),
}

_UNSUPPORTED = {
    re.compile(rb"\x04\x22\x4d\x18"): "compressed with LZ4",
    re.compile(rb"\xff\x06\x00\x00sNaPpY"): "compressed with Snappy",
    re.compile(rb"\x1f\x9d"): "compressed with `compress`",
    re.compile(rb"7z\xbc\xaf\x27\x1c"): "a 7z archive",
    re.compile(rb"Rar!\x1a\x07"): "a RAR archive",
    re.compile(rb"(?s).{257}ustar(\x00|  \x00)"): "a tar archive",
    re.compile(rb"(?s)PARE.*\x00"): "an encrypted Parquet file",
    re.compile(rb"(?s)FEA1.*\x00"): "a Feather file of version 1",
    re.compile(rb"(?s)ORC.*\x00"): "an ORC file",
    re.compile(rb"Obj\x01"): "an Avro file",
    re.compile(rb"SQLite format 3\x00"): "an SQLite database",
}


def check_supported(head: bytes, name: str) -> None:
    """Raise DataError if `head` is the start of a format that is known, but cannot be read."""
    for pattern, kind in _UNSUPPORTED.items():
        if pattern.match(head):
            raise DataError(f"{name} is {kind}, which is not supported. Unpack it, or export CSV or Parquet.")
