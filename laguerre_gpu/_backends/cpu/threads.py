"""Blocks of rows on threads: their number, their scratch memory, and BLAS's own threads."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from threadpoolctl import ThreadpoolController

from ..base import Inspect

_SHARE_BYTES, _LARGEST_SHARE_BYTES = 2 << 20, 8 << 20
_KEPT_ARENA_BYTES = 160 << 20
_KEPT_ARENAS = 1 + (os.cpu_count() or 1)


def default_workers() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Starting a thread takes as long as copying megabytes, so they are kept. A fork has none."""
    return ThreadPoolExecutor(4096, "laguerre")


def run_on_threads(work: Callable[[int], None], n_tasks: int, n_threads: int) -> None:
    """Call `work(0)`, `work(1)`, ..., and raise the error of the first one that fails."""
    helpers = min(n_threads, n_tasks) - 1
    if helpers < 1:
        for task in range(n_tasks):
            work(task)
        return
    tasks = iter(range(n_tasks))
    lock = threading.Lock()
    failures: dict[int, BaseException] = {}

    def drain() -> None:
        while not failures:
            with lock:
                task = next(tasks, None)
            if task is None:
                return
            try:
                work(task)
            except BaseException as error:
                failures[task] = error

    started: list[Future[None]] = []
    try:
        with suppress(RuntimeError):  # no more threads can start, so this one does their share
            started.extend(_pool(os.getpid()).submit(drain) for _ in range(helpers))
        drain()
    except BaseException as error:  # an interrupt between two tasks must stop the others
        failures[-1] = error
    wait([helper for helper in started if not helper.cancel()])
    if failures:
        raise failures[min(failures)]


def _in_shares(work: Callable[[slice], None], rows: NDArray[Any], workers: int) -> None:
    """Call `work` on slices of the rows, each large enough to be worth a thread."""
    count = max(1, min(len(rows), workers, rows.nbytes // _SHARE_BYTES))
    count = max(count, min(len(rows), rows.nbytes // _LARGEST_SHARE_BYTES))
    bounds = [len(rows) * index // count for index in range(count + 1)]
    run_on_threads(lambda index: work(slice(*bounds[index : index + 2])), count, workers)


def copy_rows(target: NDArray[Any], source: NDArray[Any], workers: int) -> None:
    _in_shares(lambda part: np.copyto(target[part], source[part], "unsafe"), target, workers)


def inspect_rows(inspect: Inspect, rows: NDArray[Any], first: int, workers: int) -> None:
    """`first` is the place of the first of these rows among all."""

    def work(part: slice) -> None:
        inspect(rows[part], slice(first + part.start, first + part.stop))

    _in_shares(work, rows, workers)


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
        size = np.dtype(dtype).itemsize
        for extent in shape:
            size *= extent
        if self._used == len(self._buffers):
            self._buffers.append(_aligned(size))
        elif len(self._buffers[self._used]) < size:
            self._buffers[self._used] = _aligned(size)
        self._used += 1
        return np.ndarray(shape, dtype, self._buffers[self._used - 1])


def _aligned(size: int) -> NDArray[np.uint8]:
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size]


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
        arenas = getattr(self._local, "arenas", None)
        return arenas[-1].take(shape, dtype) if arenas else np.empty(shape, dtype)

    def release(self) -> None:
        self._idle.clear()


scratch = _Scratch()


class _SerialBlas:
    """Holds BLAS to one thread while any of our calls runs, and then restores its setting.

    The setting belongs to the process, so overlapping calls share one count.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit = _blas().limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


serial_blas = _SerialBlas()
