"""Files that appear whole or not at all, the access that they keep, and descriptors and pipes."""

import os
import stat
import struct
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.tables.output import check_output
from mmnl_cli.tables.output_files import atomic_output

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's /proc, mounts and ACLs")

ACCESS = "system.posix_acl_access"
DEFAULT = "system.posix_acl_default"
GUEST = 54321
# Tag, rights and id: the owner and the guest may write, and the group and everybody else may do nothing.
ENTRIES = [(1, 6, -1), (2, 6, GUEST), (4, 0, -1), (16, 6, -1), (32, 0, -1)]
ACL = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in ENTRIES)


def refuse(*_, **__):
    raise PermissionError


@pytest.fixture(params=["nameless", "named", "no links"])
def old(request, tmp_path, monkeypatch):
    """An existing output, on systems with and without nameless files."""
    if request.param == "named":
        monkeypatch.setattr(os, "O_TMPFILE", os.O_DIRECTORY, raising=False)  # as an old kernel reads it
    if request.param == "no links":
        monkeypatch.setattr(os, "link", refuse)
    path = tmp_path / "out"
    path.write_text("old")
    return path


@pytest.mark.parametrize("stop", [ValueError, KeyboardInterrupt, SystemExit])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(old, stop):
    with pytest.raises(stop), atomic_output(old) as file:
        file.write(b"new")
        file.flush()
        raise stop
    assert old.read_text() == "old"
    assert list(old.parent.iterdir()) == [old]


def test_a_replaced_file_keeps_its_links_and_permissions(old):
    old.chmod(0o640)
    link = old.with_name("link")
    link.symlink_to(old)
    with atomic_output(link) as file:
        file.write(b"new")
    assert (link.is_symlink(), old.read_text(), stat.S_IMODE(old.stat().st_mode)) == (True, "new", 0o640)


def test_a_replaced_file_has_the_time_of_its_writing(old):
    os.utime(old, (0, 0))
    with atomic_output(old) as file:
        file.write(b"new")
    assert old.stat().st_mtime > 0


def test_a_new_file_gets_the_usual_permissions(old):
    with atomic_output(old.with_name("new")) as file:
        file.write(b"new")
    assert old.with_name("new").stat().st_mode == old.stat().st_mode


def test_overlapping_writers_do_not_mix(old):
    with atomic_output(old) as slow:
        slow.write(b"slow ")
        with atomic_output(old) as quick:
            quick.write(b"quick, and longer")
        assert old.read_text() == "quick, and longer"
        slow.write(b"one")
    assert old.read_text() == "slow one"


def test_a_named_pipe_is_written_to_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    received = []
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    check_output(pipe)
    with atomic_output(pipe) as file:
        file.write(b"data")
    reader.join()
    assert received == [b"data"]
    assert pipe.is_fifo()


def test_an_input_is_never_the_output(tmp_path):
    folder = tmp_path / "logs"
    folder.mkdir()
    log = folder / "a.csv"
    log.write_text("x")
    (tmp_path / "soft").symlink_to(log)
    (tmp_path / "hard").hardlink_to(log)
    for source in (log, tmp_path / "soft", tmp_path / "hard", folder, folder / "*.csv"):
        with pytest.raises(UsageError, match="among the inputs"):
            check_output(log, [source])
    for source in (folder, folder / "*.csv"):  # tomorrow's run would read it
        with pytest.raises(UsageError, match="among the inputs"):
            check_output(folder / "new.csv", [source])
    check_output(folder / "new.csv", [log])
    assert list(folder.iterdir()) == [log]


def test_an_impossible_output_is_found_early(tmp_path):
    with pytest.raises(DataError, match="there is no folder"):
        check_output(tmp_path / "absent" / "out")
    with pytest.raises(DataError, match="it is a folder"):
        check_output(tmp_path)


def set_acl(path, name):
    try:
        os.setxattr(path, name, ACL)
    except OSError as error:
        pytest.skip(f"this file system has no ACLs: {error}")


def replace(path):
    check_output(path)
    with atomic_output(path) as file:
        file.write(b"new")
    assert path.read_text() == "new"


@pytest.fixture
def shared_file():
    """A file of root's that all may write, in a folder where all may write."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        Path(folder).chmod(0o777)
        path = Path(folder, "out")
        path.write_text("old")
        path.chmod(0o666)
        yield path


@contextmanager
def as_guest():
    try:
        os.seteuid(GUEST)
    except OSError:
        pytest.skip("only root can act as another user")
    try:
        yield
    finally:
        os.seteuid(0)


@on_linux
def test_a_replaced_file_keeps_its_acl(old):
    set_acl(old, ACCESS)
    replace(old)
    assert os.getxattr(old, ACCESS) == ACL


@on_linux
def test_a_replaced_file_does_not_gain_its_folders_acl(old):
    set_acl(old.parent, DEFAULT)
    replace(old)
    assert ACCESS not in os.listxattr(old)


@on_linux
def test_an_acl_that_cannot_be_kept_gives_the_group_nothing(old, monkeypatch):
    set_acl(old, ACCESS)
    monkeypatch.setattr(os, "setxattr", refuse)
    replace(old)
    assert stat.S_IMODE(old.stat().st_mode) == 0o600


@on_linux
def test_another_users_file_is_refused_early_in_a_sticky_folder_only(shared_file):
    shared_file.parent.chmod(0o1777)
    with as_guest(), pytest.raises(DataError, match="another user's"):
        check_output(shared_file)
    shared_file.parent.chmod(0o777)
    with as_guest():
        replace(shared_file)


@on_linux
@pytest.mark.slow
def test_a_file_mounted_on_its_own_is_refused_early(tmp_path):
    (tmp_path / "out").touch()
    (tmp_path / "outside").touch()
    mounted = [
        "unshare",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        'mount --bind outside out && exec "$@"',
        "sh",
    ]
    try:
        subprocess.run([*mounted, "true"], cwd=tmp_path, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this account cannot mount files in a namespace of its own")
    fit = [sys.executable, "-m", "mmnl_cli", "fit", "absent.csv", "-o", "out"]
    done = subprocess.run([*mounted, *fit], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert "Mount its folder" in done.stderr


def write(path, content):
    check_output(path)
    with atomic_output(path) as file:
        file.write(content)


@on_linux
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


@on_linux
def test_a_descriptor_that_cannot_be_written_is_refused_early(tmp_path):
    (tmp_path / "input").touch()
    with (tmp_path / "input").open() as file:
        for number in (file.fileno(), 987):
            with pytest.raises(DataError, match="not open for writing"):
                check_output(f"/dev/fd/{number}")


@on_linux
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
