"""The limits that Slurm or a container sets through Linux's control groups, of either version."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")
# For each version, the file with the limit, and the kinds of memory that never give way. The kernel
# counts shared memory, such as /dev/shm, among the cached files, but it has no file to go back to.
_HELD = {"memory.max": ("anon", "shmem"), "memory.limit_in_bytes": ("total_rss", "total_shmem")}


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of all above it, since each one's limit holds.

    A container mounts its own group as the root, and the deeper folders are then missing.
    """
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers:  # version 2
                mounts = [_MOUNT]
            elif controller in controllers.split(","):
                # The kernel may list as "cpuacct,cpu" what is mounted as "cpu,cpuacct".
                mounts = [path for path in _MOUNT.iterdir() if controller in path.name.split(",")]
            else:
                continue
            group = Path(name.lstrip("/"))
            yield from (mount / path for mount in mounts for path in (group, *group.parents))


def memory_left() -> float:
    """The bytes that this process may still take. Cached files give way, and so count as free."""
    left = math.inf
    for group in _groups("memory"):
        for limit_file, held_kinds in _HELD.items():
            with suppress(OSError, ValueError):
                limit = int((group / limit_file).read_text())
                left = min(left, limit)
                sizes = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                held = sum(int(sizes.get(kind, 0)) for kind in held_kinds)
                left = min(left, max(0, limit - held))
    return left


@cache
def cpu_quota() -> float:
    """The processor time that this process may use, in cores. It is infinite without a limit."""
    cores = math.inf
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                text = " ".join((group / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    cores = min(cores, quota / period)
    return cores
