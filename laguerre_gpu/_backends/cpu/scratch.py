"""Scratch memory on the host, which blocks and plans share."""

import math
import os
import threading
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_KEPT_ARENA_BYTES = 160 << 20  # a larger arena is freed when its block ends
_KEPT_ARENAS = 2 * (1 + (os.cpu_count() or 1))  # a block has one, and a kernel within it another
_HUGE_PAGE = 2 << 20
_LARGE_BUFFER_BYTES = _HUGE_PAGE // 8  # a larger buffer starts on a huge page
_CACHE_LINE = 64


class _Arena:
    """Scratch memory that every block reuses, so that the loop takes no page faults."""

    def __init__(self) -> None:
        self._buffers: list[NDArray[np.uint8]] = []
        self._used = 0

    @property
    def nbytes(self) -> int:
        return sum(map(len, self._buffers))

    def reset(self) -> None:
        self._used = 0

    def take(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        """An array in the next unused buffer, which is replaced if it is too small."""
        size = np.dtype(dtype).itemsize * math.prod(shape)
        if self._used == len(self._buffers):
            self._buffers.append(_aligned(size))
        elif len(self._buffers[self._used]) < size:
            self._buffers[self._used] = _aligned(size)
        self._used += 1
        return np.ndarray(shape, dtype, self._buffers[self._used - 1])


def _aligned(size: int) -> NDArray[np.uint8]:
    """A buffer that starts on a cache line, or on a huge page if it is large.

    NumPy asks for huge pages from 4 MB on. In those, a large buffer fills the cache evenly.
    """
    alignment = _HUGE_PAGE if size > _LARGE_BUFFER_BYTES else _CACHE_LINE
    memory = np.empty(size + 2 * alignment, np.uint8)
    start = -memory.ctypes.data % alignment
    return memory[start : start + size]


class _Scratch:
    """Within `with scratch:`, a thread takes its arrays from an arena that all plans share."""

    def __init__(self) -> None:
        self._idle: list[_Arena] = []
        self._local = threading.local()

    def __enter__(self) -> None:
        try:
            arena = self._idle.pop()
        except IndexError:
            arena = _Arena()
        arena.reset()
        vars(self._local).setdefault("arenas", []).append(arena)

    def __exit__(self, *failure: object) -> None:
        arena = self._local.arenas.pop()
        if arena.nbytes <= _KEPT_ARENA_BYTES and len(self._idle) < _KEPT_ARENAS:
            self._idle.append(arena)

    def take(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        """An array from this thread's innermost arena, or an ordinary array outside any."""
        arenas = getattr(self._local, "arenas", None)
        return arenas[-1].take(shape, dtype) if arenas else np.empty(shape, dtype)

    def release(self) -> None:
        """Free the arenas that no thread is using."""
        self._idle.clear()


scratch = _Scratch()
