"""Work on threads: how many, BLAS's own, and locks that a fork leaves open."""

import math
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from ._cgroups import cpu_quota

Inspect = Callable[[NDArray[Any], slice], None]  # (a block on the host, its place among all rows)

_SHARE_BYTES, _LARGEST_SHARE_BYTES = 2 << 20, 8 << 20
_chosen_workers = ContextVar("workers", default=0)


class Lock:
    """The child of a fork finds it open: whichever thread held it does not exist there."""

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
        """Python 3.11's own holds one lock for all instances, which a fork can leave shut."""

        def __init__(self, compute):
            self._compute = compute

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


def default_workers() -> int:
    """The cores that this process may run on, within its quota of their time."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return _chosen_workers.get() or math.ceil(min(cores, cpu_quota()))


@contextmanager
def workers_set_to(count: int) -> Iterator[None]:
    """For timing calls that take no `workers`."""
    token = _chosen_workers.set(count)
    try:
        yield
    finally:
        _chosen_workers.reset(token)


@cache
def _pool() -> ThreadPoolExecutor:
    """Starting a thread takes as long as copying megabytes, so they are kept."""
    return ThreadPoolExecutor(4096, "laguerre")


def run_on_threads(work: Callable[[int], None], n_tasks: int, n_threads: int) -> None:
    """Call `work(0)`, `work(1)`, ..., and raise the error of the first one that fails."""
    helpers = min(n_threads, n_tasks) - 1
    if helpers < 1:
        for task in range(n_tasks):
            work(task)
        return
    team = _Team(work, n_tasks)
    try:
        # If no more threads can start, this one does their share. A `submit` that raises has still
        # queued its helper, so the team counts those at work, and the futures are of no use.
        with suppress(RuntimeError):
            for _ in range(helpers):
                _pool().submit(team.help)
        team.drain()
    finally:
        team.dismiss()
    if team.failures:
        raise team.failures[min(team.failures)]


class _Team:
    def __init__(self, work: Callable[[int], None], n_tasks: int) -> None:
        self.failures: dict[int, BaseException] = {}
        self._work: Callable[[int], None] | None = work
        self._tasks, self._helping, self._changed = iter(range(n_tasks)), 0, threading.Condition()

    def drain(self) -> None:
        while not self.failures:
            with self._changed:
                work, task = self._work, next(self._tasks, None)
            if work is None or task is None:
                return
            try:
                work(task)
            except BaseException as error:
                self.failures[task] = error

    def help(self) -> None:
        with self._changed:
            self._helping += 1
        try:
            self.drain()
        finally:
            with self._changed:
                self._helping -= 1
                self._changed.notify()

    def dismiss(self) -> None:
        """No task starts after this, and none still runs."""
        with self._changed:
            self._work = None
            self._changed.wait_for(lambda: not self._helping)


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


class _SerialBlas:
    """Holds BLAS to one thread while any of our calls runs, and then restores its setting.

    The setting belongs to the process, so overlapping calls share one count.
    """

    def __init__(self) -> None:
        self._lock = Lock()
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
