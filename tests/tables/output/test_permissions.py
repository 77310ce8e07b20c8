"""Files that cannot be replaced, and the access that a replacement keeps."""

import os
import stat
import struct
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from mmnl_cli.errors import DataError
from mmnl_cli.tables.output import check_output
from mmnl_cli.tables.output_files import atomic_output

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="sets up Linux's mounts and ACLs")

ACCESS = "system.posix_acl_access"
DEFAULT = "system.posix_acl_default"
GUEST = 54321
# Tag, rights and id: the owner and the guest may write, and the group and everybody else may do nothing.
ENTRIES = [(1, 6, -1), (2, 6, GUEST), (4, 0, -1), (16, 6, -1), (32, 0, -1)]
ACL = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in ENTRIES)


def refuse(*_, **__):
    raise PermissionError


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
def old(tmp_path):
    path = tmp_path / "out"
    path.write_text("old")
    return path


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


@pytest.mark.parametrize("links", [True, False])
def test_a_replaced_file_keeps_its_acl(old, monkeypatch, links):
    set_acl(old, ACCESS)
    if not links:
        monkeypatch.setattr(os, "link", refuse)
    replace(old)
    assert os.getxattr(old, ACCESS) == ACL


def test_a_replaced_file_does_not_gain_its_folders_acl(old):
    set_acl(old.parent, DEFAULT)
    replace(old)
    assert ACCESS not in os.listxattr(old)


def test_an_acl_that_cannot_be_kept_gives_the_group_nothing(old, monkeypatch):
    set_acl(old, ACCESS)
    monkeypatch.setattr(os, "setxattr", refuse)
    replace(old)
    assert stat.S_IMODE(old.stat().st_mode) == 0o600


def test_another_users_file_is_refused_early_in_a_sticky_folder_only(shared_file):
    shared_file.parent.chmod(0o1777)
    with as_guest(), pytest.raises(DataError, match="another user's"):
        check_output(shared_file)
    shared_file.parent.chmod(0o777)
    with as_guest():
        replace(shared_file)


def test_a_file_mounted_on_its_own_is_refused_early(old, tmp_path):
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
    fit = [sys.executable, "-m", "mmnl_cli", "fit", "absent.csv", "-o", old.name]
    done = subprocess.run([*mounted, *fit], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert "Mount its folder" in done.stderr
