"""The limits that a container, systemd or Slurm has put on this process, through Linux's control groups.

A limit may be on the process's own group or on any above it, and in version 2 of the hierarchy or in version 1.
"""

import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

_HIERARCHY = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


@cache
def memory_bytes() -> float:
    """The most memory that the groups allow; infinite if they set no limit."""
    names = "memory.max", "memory.limit_in_bytes"
    limits = [limit for folder in _folders("memory") for name in names for limit in _numbers(folder / name)]
    return min(limits, default=math.inf)


@cache
def processors() -> float:
    """The most processor time that the groups allow in a second; infinite if they set no limit."""
    limits = [math.inf]
    for folder in _folders("cpu"):
        version_1 = [*_numbers(folder / "cpu.cfs_quota_us"), *_numbers(folder / "cpu.cfs_period_us")]
        match _numbers(folder / "cpu.max") or version_1:
            case [quota, period]:
                limits.append(quota / period)
    return min(limits)


def _folders(controller: str) -> Iterator[Path]:
    """Where a controller's files may be. Inside a container, the root of the hierarchy is often its own group."""
    groups = [PurePosixPath("/")]
    for line in _text(_OWN_GROUPS).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            groups += [PurePosixPath(name), *PurePosixPath(name).parents]
    for group in groups:
        yield _HIERARCHY / group.relative_to("/")
        yield _HIERARCHY / controller / group.relative_to("/")


def _numbers(path: Path) -> list[int]:
    """The counts in a file. No limit is written as "max" or -1, which are left out."""
    return [int(word) for word in _text(path).split() if word.isdecimal()]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
