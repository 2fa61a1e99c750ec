"""The tables of the last few one-shot calls, so that a repeated call builds none."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from .._backends.base import Backend
from .._compiled import chosen_kernel
from .._errors import DeviceError
from .._threads import Lock
from .engine import Engines

# The guide promises both limits to users.
_MOST_KEPT = 8
_MOST_BYTES = 64 << 20

T = TypeVar("T")


@dataclass(frozen=True)
class _Tables(Generic[T]):
    """An object that holds tables on a back end, and the size of those tables."""

    owner: T
    nbytes: int


_kept: dict[object, Engines | _Tables[Any]] = {}  # the latest to be used comes last
_lock = Lock()


@contextmanager
def cached(engines: Engines) -> Iterator[Engines]:
    """Lend the equal engines of an earlier call, or else keep and lend `engines`.

    The cache is trimmed on leaving, since only use shows how large the tables are.
    """
    device = None
    with suppress(DeviceError):  # with a Dask array, the device need only exist on the workers
        device = engines.device
    key = engines.recipe, device, chosen_kernel(), os.environ.get("LAGUERRE_GPU_FUSED")
    with _lock:
        earlier = _kept.pop(key, None)
        if isinstance(earlier, Engines):
            engines = earlier
        _kept[key] = engines
    try:
        yield engines
    finally:
        _trim()


def cached_tables(key: object, backend: Backend, build: Callable[[], T]) -> T:
    """The result of `build`, reused from an earlier call with the same key and back end if any."""
    key = key, backend, os.environ.get("LAGUERRE_GPU_FUSED")
    with _lock:
        tables = _kept.pop(key, None)
    if not isinstance(tables, _Tables):
        bytes_before = backend.table_bytes
        owner = build()
        tables = _Tables(owner, backend.table_bytes - bytes_before)
    with _lock:
        _kept[key] = tables
    _trim()
    return tables.owner


def _trim() -> None:
    """Drop entries until the rest fit: first any that is too large alone, and then the oldest."""
    with _lock:
        sizes = {key: entry.nbytes for key, entry in _kept.items()}
        # The sort is stable, and False comes first.
        for key in sorted(sizes, key=lambda key: sizes[key] <= _MOST_BYTES):
            if len(sizes) > _MOST_KEPT or sum(sizes.values()) > _MOST_BYTES:
                del _kept[key], sizes[key]
