"""Files as sources: compression, formats that are not supported, and whose fault an error is."""

import errno
import gzip
import io
import shutil
import tarfile

import polars as pl
import pyarrow as pa
import pytest

from mmnl_cli.errors import DataError
from mmnl_cli.tables import text_files
from mmnl_cli.tables.reading import read_batches, read_table

CSV = b"item\nrye\n"


@pytest.fixture
def read(tmp_path):
    def items(content):
        (tmp_path / "table").write_bytes(content)
        return read_table(tmp_path / "table").ids("item").to_list()

    return items


def test_zstd_may_start_with_a_skippable_frame_as_pzstd_does(read):
    frames = [pa.compress(text, "zstd", asbytes=True) for text in (CSV, b"oat\n")]
    skippable = b"\x50\x2a\x4d\x18\x04\0\0\0"
    content = b"".join(skippable + len(frame).to_bytes(4, "little") + frame for frame in frames)
    assert read(content) == ["rye", "oat"]


@pytest.mark.parametrize("window_log", [28, 31])
def test_zstd_may_have_a_long_window(read, window_log):
    """The frame is made by hand (RFC 8878), since a compressor would need that much memory."""
    header = b"\x28\xb5\x2f\xfd\0" + bytes([(window_log - 10) << 3])
    last_raw_block = (len(CSV) << 3 | 1).to_bytes(3, "little") + CSV
    assert read(header + last_raw_block) == ["rye"]


def test_very_short_lines_come_in_batches_of_bounded_length(tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "BLOCK_LINES", 10)
    items = [*map(str, range(95)), "long" * 500]
    (tmp_path / "table").write_bytes(gzip.compress("\n".join(["item", *items]).encode()))
    batches = [table.ids("item") for table in read_batches(tmp_path / "table")]
    assert max(map(len, batches)) <= 10
    assert pl.concat(batches).to_list() == items


def tarred():
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "kind"),
    [(pa.compress(CSV, "lz4", asbytes=True), "LZ4"), (tarred(), "tar"), (b"PARE\x15\0PARE", "encrypted")],
    ids=["lz4", "tar", "encrypted"],
)
def test_a_format_that_is_not_supported_is_named(read, content, kind):
    with pytest.raises(DataError, match=f"{kind}.* not supported"):
        read(content)


def test_the_content_outranks_the_suffix(tmp_path):
    (tmp_path / "unpacked.csv.gz").write_bytes(CSV)
    (tmp_path / "packed.csv").write_bytes(gzip.compress(CSV))
    assert read_table(tmp_path).ids("item").to_list() == ["rye", "rye"]


def test_a_header_may_start_like_another_format(read):
    assert read(b"PARENT,item\nx,rye\n") == ["rye"]


def test_a_full_temporary_folder_is_not_blamed_on_the_file(read, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    parquet = io.BytesIO()
    pl.read_csv(CSV).write_parquet(parquet)
    monkeypatch.setattr(shutil, "copyfileobj", fail)
    with pytest.raises(DataError, match=r"No space left.*TMPDIR"):
        read(gzip.compress(parquet.getvalue()))
