"""The limits that Linux's control groups, of either version, put on this process.

A limit holds for all groups below its own, so the least on the way to the root is the one that counts.
"""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

GROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")

_MEMBERSHIP_LINE = re.compile(r"^\d+:(?P<controllers>[^:]*):(?P<group>.*)$", re.MULTILINE)


def processor_limit() -> float:
    """How many processors' worth of time the process may use, or infinity if there is no quota."""
    limits = [math.inf]
    for folder in _folders("cpu"):
        version_1 = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        match _words(folder / "cpu.max") or version_1:
            case [quota, period] if quota.isdecimal():  # no quota is "max" or -1
                limits.append(int(quota) / int(period))
    return min(limits)


def memory_limit() -> float:
    """The bytes beyond which the process is killed or throttled, or infinity if there is no limit."""
    sizes = []
    for folder in _folders("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            sizes += _words(folder / name)
        # Version 1 also tells the limit of the groups above, which a container cannot see.
        words = _words(folder / "memory.stat")
        statistics = dict(zip(words[::2], words[1::2], strict=False))
        sizes.append(statistics.get("hierarchical_memory_limit", ""))
    return min((int(size) for size in sizes if size.isdecimal()), default=math.inf)


def _folders(controller: str) -> Iterator[Path]:
    """The folders of the groups that hold this process, and may have the controller's files."""
    yield GROUPS
    yield GROUPS / controller
    for controllers, group in _MEMBERSHIP_LINE.findall(_text(MEMBERSHIP)):
        if not controllers:  # version 2
            mounts = {GROUPS, GROUPS / "unified"}
        elif controller in controllers.split(","):
            mounts = {GROUPS / controllers, GROUPS / controller}
        else:
            continue
        for mount in mounts:
            own = _visible_part(mount, PurePosixPath(group))
            yield from (mount / folder for folder in (own, *own.parents))


def _visible_part(mount: Path, group: PurePosixPath) -> Path:
    """The group's path below the mount. A container's mount starts at its own group, not at the root."""
    for start in range(1, len(group.parts)):
        ending = Path(*group.parts[start:])
        if os.path.isdir(mount / ending):  # noqa: PTH112
            return ending
    return Path()


def _words(file: Path) -> list[str]:
    return _text(file).split()


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="surrogateescape")
    except OSError:
        return ""
