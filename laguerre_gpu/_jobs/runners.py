"""Where blocks run: on threads here, or on a Dask cluster."""

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import (
    ALL_COMPLETED,
    FIRST_COMPLETED,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

from .._choice.parameters import Settings
from .._dispatch.engine import Engines
from .._errors import LaguerreError
from .._threads import default_workers
from .blocks import WORKER_SLOT, EngineSlot, Job

T = TypeVar("T")

_MOST_THREADS = 16  # each holds a block in memory
_CLUSTER_WINDOW, _POLL_SECONDS = 4096, 0.5


def local_threads(workers: int | None) -> int:
    """One more than the cores, so that they keep computing while a block waits for the disk."""
    return min(_MOST_THREADS, (workers or default_workers()) + 1)


def _run_block(
    slot: EngineSlot,
    job: Job,
    work: Callable[[Any, Engines, int], T],
    settings: Settings,
    index: int,
) -> T:
    return work(job, slot.get(settings), index)


@dataclass(frozen=True)
class Runner:
    executor: Executor
    slot: EngineSlot
    window: int  # blocks submitted at once
    client: Any = None  # Dask's, if they run there

    def map(
        self,
        job: Job,
        work: Callable[[Any, Engines, int], T],
        settings: Settings,
        blocks: Iterable[int],
    ) -> Generator[T, None, None]:
        """Yield the results as they finish. After a failure, no block is still being written."""
        waiting = iter(blocks)
        running: dict[Future[T], int] = {}
        try:
            while True:
                for index in islice(waiting, self.window - len(running)):
                    running[self._submit(job.narrowed(index), work, settings, index)] = index
                if not running:
                    return
                done = self._wait(running, FIRST_COMPLETED)
                for future in sorted(done, key=running.__getitem__):
                    if future.exception():
                        for earlier in running:  # raise for the first block at fault
                            self._wait([earlier], ALL_COMPLETED).pop().result()
                    del running[future]
                    yield future.result()
        finally:
            with suppress(CancelledError):
                self._wait(running, ALL_COMPLETED)

    def _wait(self, futures: Iterable[Future[T]], until: str) -> set[Future[T]]:
        """The blocks of a lost scheduler may never finish, nor fail."""
        while True:
            done, pending = wait(futures, self.client and _POLL_SECONDS, until)
            if not pending or (done and until == FIRST_COMPLETED):
                return done
            if self.client.status != "running":
                raise CancelledError

    def _submit(self, *task: Any) -> Future[Any]:
        try:
            return self.executor.submit(_run_block, self.slot, *task)
        except RuntimeError as error:  # the limit on threads, or a closed client
            raise OSError(f"a block cannot be started ({error})") from None


@contextmanager
def runner_for(scheduler: Any, workers: int | None) -> Iterator[Runner]:
    """`scheduler` is None, the address of a Dask scheduler, or a `distributed.Client`."""
    if scheduler is None:
        threads = local_threads(workers)
        with ThreadPoolExecutor(threads, "laguerre-block") as pool:
            yield Runner(pool, EngineSlot(), 2 * threads)
        return
    with _client(scheduler) as client:
        window = min(_CLUSTER_WINDOW, max(16, 4 * sum(client.nthreads().values())))
        yield Runner(client.get_executor(pure=False), WORKER_SLOT, window, client)


@contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
    try:
        from distributed import Client, KilledWorker
        from distributed.client import ClosedClientError
    except ImportError:
        raise LaguerreError("a scheduler needs Dask; install laguerre_gpu's extra dask") from None
    try:
        own = not isinstance(scheduler, Client)
        client = Client(scheduler, set_as_default=False) if own else scheduler
    except (OSError, ValueError, TypeError) as error:
        raise LaguerreError(f"the Dask scheduler {scheduler} cannot be reached: {error}") from None
    try:
        yield client
    except KilledWorker as error:
        raise OSError(f"Dask's workers keep dying on one block: {error}") from None
    except (CancelledError, ClosedClientError) as error:
        raise OSError(f"the Dask scheduler was lost ({type(error).__name__})") from None
    finally:
        if own:
            client.close()
