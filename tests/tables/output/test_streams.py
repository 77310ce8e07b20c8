"""Descriptors and pipes as outputs."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables.output import check_output
from mmnl_cli.tables.output_files import atomic_output

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names descriptors through /proc")


def write(path, content):
    check_output(path)
    with atomic_output(path) as file:
        file.write(content)


@pytest.mark.parametrize("folder", ["/dev/fd", "/proc/self/fd", "/proc/thread-self/fd", "/dev/../dev/fd/"])
@pytest.mark.parametrize("mode", ["ab", "wb"])
def test_a_descriptor_is_written_where_it_stands(tmp_path, folder, mode):
    journal = tmp_path / "journal"
    link = tmp_path / "link"
    with journal.open(mode, buffering=0) as file:
        name = f"{folder}/{file.fileno()}"
        link.symlink_to(name)
        file.write(b"1")
        write(name, b"2")
        write(link, b"3")
        file.write(b"4")
        with pytest.raises(UsageError, match="among the inputs"):
            check_output(name, [journal])
    assert journal.read_text() == "1234"


def test_a_descriptor_that_cannot_be_written_is_refused_early(tmp_path):
    (tmp_path / "input").touch()
    with (tmp_path / "input").open() as file:
        for number in (file.fileno(), 987):
            with pytest.raises(DataError, match="not open for writing"):
                check_output(f"/dev/fd/{number}")


def test_a_non_blocking_pipe_gets_every_byte():
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    content = os.urandom(1 << 20)
    with os.fdopen(reader, "rb") as pipe, ThreadPoolExecutor(1) as pool:
        received = pool.submit(pipe.read)
        try:
            write(f"/dev/fd/{writer}", content)
        finally:
            os.close(writer)
        assert received.result() == content
