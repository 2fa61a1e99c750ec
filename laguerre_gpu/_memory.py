"""How much host memory is free, and the refusal of what would not fit."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ._cgroups import memory_left
from ._errors import TooLargeError

_ALWAYS_FITS = 64 << 20  # bytes. Up to this size, the system is not asked what is free


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:  # anything larger would round to 1e+03
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def free_memory() -> float:
    """Bytes that can be allocated without swapping or passing a container's limit."""
    limits = [memory_left()]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        meminfo = Path("/proc/meminfo").read_text()
        limits.append(1024 * int(meminfo.split("MemAvailable:")[1].split()[0]))
    return min(limits)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse an allocation that cannot fit. The message names `what` it is for, and a `remedy`."""
    if n_bytes <= _ALWAYS_FITS:
        return
    free = free_memory()
    if n_bytes > free:
        raise TooLargeError(
            f"{what} needs {format_bytes(n_bytes)} of memory and {format_bytes(free)} is free; "
            f"{remedy}"
        )


@contextmanager
def refusing_exhaustion() -> Iterator[None]:
    """Turn a failed allocation into a refusal."""
    try:
        yield
    except TooLargeError:
        raise
    except MemoryError as error:
        raise TooLargeError(
            f"memory ran out ({error}); use fewer traces at a time, fewer workers or fewer terms"
        ) from None
