"""The tables of the last few one-shot calls, so that a repeated call builds none."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from .._backends.base import Backend
from .._compiled import chosen_kernel
from .._errors import DeviceError
from .._threads import Lock
from .engine import Engines

_MOST_KEPT, _MOST_BYTES = 8, 64 << 20

T = TypeVar("T")

_kept: dict[object, Any] = {}  # the latest comes last
_lock = Lock()


@contextmanager
def cached(engines: Engines) -> Iterator[Engines]:
    """An earlier call's equal engines, or these. Only use shows how large their tables are."""
    device = None
    with suppress(DeviceError):  # with a Dask array, the device need only exist on the workers
        device = engines.device
    key = engines.recipe, device, chosen_kernel(), os.environ.get("LAGUERRE_GPU_FUSED")
    with _lock:
        engines = _kept[key] = _kept.pop(key, engines)
    try:
        yield engines
    finally:
        _trim()


@dataclass(frozen=True)
class _Tables:
    owner: Any
    nbytes: int


def kept(key: object, backend: Backend, build: Callable[[], T]) -> T:
    """What `build` made on this back end for an earlier call with this key, or makes now."""
    key = key, backend, os.environ.get("LAGUERRE_GPU_FUSED")
    with _lock:
        tables = _kept.pop(key, None)
    if tables is None:
        before = backend.table_bytes
        tables = _Tables(build(), backend.table_bytes - before)
    with _lock:
        _kept[key] = tables
    _trim()
    return tables.owner


def _trim() -> None:
    """Drop any that is too large alone, and then the oldest."""
    with _lock:
        sizes = {key: engines.nbytes for key, engines in _kept.items()}
        for key in sorted(sizes, key=lambda key: sizes[key] <= _MOST_BYTES):
            if len(sizes) > _MOST_KEPT or sum(sizes.values()) > _MOST_BYTES:
                del _kept[key], sizes[key]
