"""Whether a file may be replaced, and giving its replacement the same access."""

import errno
import os
import re
import stat
from contextlib import suppress
from pathlib import Path

_POSIX_ACL = "system.posix_acl_access"
_OTHER_ACCESS_ATTRIBUTES = ("system.nfs4_acl", "security.selinux")
_MOUNT_ID = re.compile(r"mnt_id:\s*(\d+)")


def obstacle_to_replacing(target: Path) -> str | None:
    """Say why no file could be renamed onto this existing one, and the fix. Returns None if one could."""
    if not os.access(target, os.W_OK):
        return "it is read-only. Change its permissions, or write elsewhere."
    if _mount_of(target) != _mount_of(target.parent):
        return "it is mounted on its own, so it cannot be replaced. Mount its folder, or write elsewhere."
    if _is_anothers_in_sticky_folder(target):
        return "it is another user's, in a folder where only its owner may replace it. Write elsewhere."
    if _is_protected(target):
        return "the system forbids replacing it. Check its owner and `lsattr`, or write elsewhere."
    return None


def inherit_access(descriptor: int, target: Path) -> None:
    """Give an open file the owner, group, mode and ACL of `target`, as far as this account may."""
    if not hasattr(os, "fchown"):
        return
    try:
        old = target.stat()
    except OSError:
        return
    with suppress(OSError):
        os.fchown(descriptor, -1, old.st_gid)
    same_group = os.fstat(descriptor).st_gid == old.st_gid
    same_acl = _copy_acl(descriptor, target)
    mode = stat.S_IMODE(old.st_mode)
    if not (same_group and same_acl):
        # The group's bits now apply to other people, who get no more than everybody does.
        everybodys_as_group_bits = (mode & stat.S_IRWXO) << 3
        mode &= ~stat.S_IRWXG | everybodys_as_group_bits
    with suppress(OSError):
        os.fchmod(descriptor, mode)
    with suppress(OSError):
        os.fchown(descriptor, old.st_uid, -1)


def _copy_acl(descriptor: int, target: Path) -> bool:
    """Copy the access control list, or its absence. False if there is one that could not be copied."""
    if not hasattr(os, "getxattr"):
        return True
    for name in _OTHER_ACCESS_ATTRIBUTES:
        with suppress(OSError):
            os.setxattr(descriptor, name, os.getxattr(target, name))
    with suppress(OSError):  # a new file starts with its folder's default list
        os.removexattr(descriptor, _POSIX_ACL)
    try:
        acl = os.getxattr(target, _POSIX_ACL)
    except OSError:
        return True
    try:
        os.setxattr(descriptor, _POSIX_ACL, acl)
    except OSError:
        return False
    return True


def _mount_of(path: Path) -> str | None:
    """Linux's id for the path's mount. `os.path.ismount` misses a bind mount within one file system."""
    with suppress(OSError, AttributeError):
        descriptor = os.open(path, os.O_PATH)
        try:
            found = _MOUNT_ID.search(Path(f"/proc/self/fdinfo/{descriptor}").read_text())
        finally:
            os.close(descriptor)
        return found[1] if found else None
    return None


def _is_anothers_in_sticky_folder(target: Path) -> bool:
    folder = target.parent.stat()
    is_sticky = bool(folder.st_mode & stat.S_ISVTX)
    return is_sticky and os.geteuid() not in (0, folder.st_uid, target.stat().st_uid)


def _is_protected(file: Path) -> bool:
    """Ask the system, which also knows of append-only files, and of a root that lacks its privileges.

    `rmdir` never removes a file, but Linux checks that the name may be removed before it notices that.
    """
    try:
        file.rmdir()
    except OSError as error:
        return error.errno == errno.EPERM
    return False
