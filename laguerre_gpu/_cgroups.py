"""The limits that Slurm or a container sets through Linux's control groups, of either version."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of all above it, since each one's limit holds.

    A container mounts its own group as the root, and the deeper folders are then missing.
    """
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(name.lstrip("/"))
                yield from (_MOUNT / controllers / group for group in (own, *own.parents))


def memory_left() -> float:
    """Bytes. Cached files count as free, since they give way."""
    left = math.inf
    for group in _groups("memory"):
        for limit, held in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
            with suppress(OSError, ValueError):
                left = min(left, most := int((group / limit).read_text()))
                words = (group / "memory.stat").read_text().split()
                left = min(left, max(0, most - int(words[words.index(held) + 1])))
    return left


@cache
def cpu_quota() -> float:
    """In cores."""
    cores = math.inf
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
                cores = min(cores, quota / period) if quota > 0 else cores
    return cores
