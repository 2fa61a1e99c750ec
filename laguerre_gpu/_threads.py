"""Sharing work among threads, holding BLAS to one thread, and locks that survive a fork."""

import math
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from ._cgroups import cpu_quota

Inspect = Callable[[NDArray[Any], slice], None]  # (a block on the host, its place among all rows)

# A share is the slice of an array that one thread copies or inspects at a time.
_SHARE_BYTES = 2 << 20  # the least that is worth a thread
_LARGE_SHARE_BYTES = 8 << 20  # a large array has shares of about this size, however few the threads
_MOST_THREADS = 4096  # in the pool, which starts a thread only when none is idle
_chosen_workers = ContextVar("workers", default=0)  # 0 outside `workers_set_to`


class Lock:
    """A lock that is open in the child of a fork, where the thread that held it does not exist."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        _locks.add(self)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *failure: object) -> None:
        self._lock.release()


_locks: "weakref.WeakSet[Lock]" = weakref.WeakSet()


def _after_fork() -> None:
    for lock in _locks:
        lock._lock = threading.Lock()
    _pool.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property:
        """`functools.cached_property` without a lock.

        In Python 3.11 that holds one lock for all instances, which a fork can leave shut.
        """

        def __init__(self, compute):
            self._compute = compute

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


def default_workers() -> int:
    """The cores that this process may run on, within its quota of their time."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else (os.cpu_count() or 1)
    return _chosen_workers.get() or math.ceil(min(cores, cpu_quota()))


@contextmanager
def workers_set_to(count: int) -> Iterator[None]:
    """Override `default_workers`, in order to time calls that take no `workers`."""
    token = _chosen_workers.set(count)
    try:
        yield
    finally:
        _chosen_workers.reset(token)


@cache
def _pool() -> ThreadPoolExecutor:
    """The threads that all calls share. Starting a thread takes as long as copying megabytes."""
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="laguerre")


def run_on_threads(work: Callable[[int], None], n_tasks: int, n_threads: int) -> None:
    """Call `work(0)`, `work(1)`, ..., and raise the error of the first one that fails."""
    n_helpers = min(n_threads, n_tasks) - 1  # the calling thread works too
    if n_helpers < 1:
        for task in range(n_tasks):
            work(task)
        return
    team = _Team(work, n_tasks)
    try:
        # If no more threads can start, this one does their share. A `submit` that raises has still
        # queued its helper, so the team counts those at work, and the futures are of no use.
        with suppress(RuntimeError):
            for _ in range(n_helpers):
                _pool().submit(team.help)
        team.drain()
    finally:
        team.dismiss()
    if team.failures:
        raise team.failures[min(team.failures)]


class _Team:
    """The threads that take the tasks of one `run_on_threads` from a common queue."""

    def __init__(self, work: Callable[[int], None], n_tasks: int) -> None:
        self.failures: dict[int, BaseException] = {}  # by task
        self._work: Callable[[int], None] | None = work  # None once the team is dismissed
        self._tasks = iter(range(n_tasks))
        self._helping = 0  # threads of the pool that are at work
        self._changed = threading.Condition()

    def drain(self) -> None:
        """Run tasks on this thread until none is left, or any has failed."""
        while not self.failures:
            with self._changed:
                work = self._work
                task = next(self._tasks, None)
            if work is None or task is None:
                return
            try:
                work(task)
            except BaseException as error:
                self.failures[task] = error

    def help(self) -> None:
        """Run tasks on a thread of the pool, which `dismiss` will wait for."""
        with self._changed:
            self._helping += 1
        try:
            self.drain()
        finally:
            with self._changed:
                self._helping -= 1
                self._changed.notify()

    def dismiss(self) -> None:
        """Let no further task start, and wait for the tasks that are running."""
        with self._changed:
            self._work = None
            self._changed.wait_for(lambda: not self._helping)


def _in_shares(work: Callable[[slice], None], rows: NDArray[Any], workers: int) -> None:
    """Call `work` on slices of the rows, each large enough to be worth a thread."""
    count = max(1, min(len(rows), workers, rows.nbytes // _SHARE_BYTES))
    count = max(count, min(len(rows), rows.nbytes // _LARGE_SHARE_BYTES))
    bounds = [len(rows) * index // count for index in range(count + 1)]
    run_on_threads(lambda index: work(slice(bounds[index], bounds[index + 1])), count, workers)


def copy_rows(target: NDArray[Any], source: NDArray[Any], workers: int) -> None:
    """Copy an array on several threads, converting it to the target's dtype."""
    _in_shares(lambda part: np.copyto(target[part], source[part], "unsafe"), target, workers)


def inspect_rows(inspect: Inspect, rows: NDArray[Any], first: int, workers: int) -> None:
    """Call `inspect` on slices of a block, on several threads. The block starts at row `first`."""

    def work(part: slice) -> None:
        inspect(rows[part], slice(first + part.start, first + part.stop))

    _in_shares(work, rows, workers)


class _SerialBlas:
    """Holds BLAS to one thread while any of our calls runs, and then restores its setting.

    The setting belongs to the process, so overlapping calls share one count.
    """

    def __init__(self) -> None:
        self._lock = Lock()
        self._users = 0
        self._found: list[int] = []  # each library's threads before the first call

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._found = [library.num_threads for library in _blas().lib_controllers]
                _set_blas_threads([1] * len(self._found))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    _set_blas_threads(self._found)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _set_blas_threads(counts: list[int]) -> None:
    """Set the threads of each BLAS library, from whichever thread this is.

    From 3.8 on, threadpoolctl gives OpenBLAS to the thread that sets it first, and ignores all
    others. But the last of our calls to end need not be on the thread of the first to start.
    """
    for library, count in zip(_blas().lib_controllers, counts, strict=True):
        is_owned = hasattr(library, "clear_controlling_thread")
        if is_owned:
            library.clear_controlling_thread(force=True)
        library.set_num_threads(count)
        if is_owned:
            library.clear_controlling_thread()


serial_blas = _SerialBlas()


def serial_mkl() -> AbstractContextManager[object]:
    """Hold MKL to one thread for this thread's calls, within `serial_blas`.

    Recent releases of threadpoolctl limit MKL only for the thread that asks.
    """
    return _blas().select(internal_api="mkl").limit(limits=1)
