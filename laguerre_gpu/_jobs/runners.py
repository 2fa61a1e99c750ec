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
from typing import Any, TypeAlias, TypeVar

from .._choice.parameters import Settings
from .._dispatch.engine import Engines
from .._errors import LaguerreError
from .._threads import default_workers
from .blocks import WORKER_SLOT, EngineSlot, Job

SomeJob = TypeVar("SomeJob", bound=Job)
Result = TypeVar("Result")
DaskClient: TypeAlias = Any  # a `distributed.Client`; Dask is optional, so its types are not used
Scheduler: TypeAlias = str | DaskClient | None  # an address or a client; None runs on threads here

_MOST_THREADS = 16  # each holds a block in memory
_POLL_SECONDS = 0.5  # between two looks at whether a cluster's scheduler is still there

# The window is the number of blocks that are submitted at once.
_WINDOW_PER_LOCAL_THREAD = 2
_WINDOW_PER_CLUSTER_THREAD = 4
_LEAST_CLUSTER_WINDOW = 16
_MOST_CLUSTER_WINDOW = 4096


def local_threads(workers: int | None) -> int:
    """How many blocks run at once on this machine.

    It is one more than the cores, so that they keep computing while a block waits for the disk.
    """
    return min(_MOST_THREADS, (workers or default_workers()) + 1)


def _run_block(
    slot: EngineSlot,
    job: SomeJob,
    work: Callable[[SomeJob, Engines, int], Result],
    settings: Settings,
    index: int,
) -> Result:
    """Do the work on one block, with the engines of the process where it has arrived."""
    return work(job, slot.get(settings), index)


@dataclass(frozen=True)
class Runner:
    """Runs the blocks of a job on an executor, with a bounded number submitted at once."""

    executor: Executor
    slot: EngineSlot
    window: int  # blocks submitted at once
    client: DaskClient | None = None  # if the blocks run on a cluster

    def map(
        self,
        job: SomeJob,
        work: Callable[[SomeJob, Engines, int], Result],
        settings: Settings,
        blocks: Iterable[int],
    ) -> Generator[Result, None, None]:
        """Yield `work(job, engines, index)` for the index of each block, as the blocks finish.

        The engines are those of `settings`. After a failure, no block is still being written.
        """
        waiting = iter(blocks)
        running: dict[Future[Result], int] = {}  # with each block's index, in order of submission
        try:
            while True:
                for index in islice(waiting, self.window - len(running)):
                    future = self._submit(job.narrowed(index), work, settings, index)
                    running[future] = index
                if not running:
                    return
                done = self._wait(running, FIRST_COMPLETED)
                for future in sorted(done, key=running.__getitem__):
                    if future.exception():
                        self._raise_first_failure(running)
                    del running[future]
                    yield future.result()
        finally:
            with suppress(CancelledError):
                self._wait(running, ALL_COMPLETED)

    def _raise_first_failure(self, futures: Iterable[Future[Result]]) -> None:
        """Raise the error of the first block at fault, even if a later block failed sooner."""
        for future in futures:
            self._wait([future], ALL_COMPLETED)
            future.result()

    def _wait(self, futures: Iterable[Future[Result]], until: str) -> set[Future[Result]]:
        """Wait until the first or all of the futures are done, and return the finished futures.

        The blocks of a lost scheduler may never finish, nor fail. So on a cluster the wait is cut
        into short spells, and raises `CancelledError` once the client has stopped.
        """
        timeout = None if self.client is None else _POLL_SECONDS
        while True:
            done, pending = wait(futures, timeout, until)
            if not pending or (done and until == FIRST_COMPLETED):
                return done
            if self.client is not None and self.client.status != "running":
                raise CancelledError

    def _submit(
        self,
        job: SomeJob,
        work: Callable[[SomeJob, Engines, int], Result],
        settings: Settings,
        index: int,
    ) -> Future[Result]:
        try:
            return self.executor.submit(_run_block, self.slot, job, work, settings, index)
        except RuntimeError as error:  # the limit on threads, or a closed client
            raise OSError(f"a block cannot be started ({error})") from None


@contextmanager
def runner_for(scheduler: Scheduler, workers: int | None) -> Iterator[Runner]:
    """Open a runner on the cluster of a Dask scheduler, or without one on threads here."""
    if not scheduler:
        threads = local_threads(workers)
        with ThreadPoolExecutor(threads, "laguerre-block") as pool:
            yield Runner(pool, EngineSlot(), _WINDOW_PER_LOCAL_THREAD * threads)
        return
    with _client(scheduler) as client:
        threads = sum(client.nthreads().values())
        window = max(_LEAST_CLUSTER_WINDOW, _WINDOW_PER_CLUSTER_THREAD * threads)
        window = min(_MOST_CLUSTER_WINDOW, window)
        yield Runner(client.get_executor(pure=False), WORKER_SLOT, window, client)


@contextmanager
def _client(scheduler: Scheduler) -> Iterator[DaskClient]:
    """Connect to a scheduler, and turn the failures of its cluster into `OSError`.

    A client that the user gave is left open.
    """
    try:
        from distributed import Client, KilledWorker
        from distributed.client import ClosedClientError
    except ImportError:
        raise LaguerreError("a scheduler needs Dask; install laguerre_gpu's extra dask") from None
    is_users_client = isinstance(scheduler, Client)
    try:
        client: DaskClient = (
            scheduler if is_users_client else Client(scheduler, set_as_default=False)
        )
    except (OSError, ValueError, TypeError) as error:
        raise LaguerreError(f"the Dask scheduler {scheduler} cannot be reached: {error}") from None
    try:
        yield client
    except KilledWorker as error:
        raise OSError(f"Dask's workers keep dying on one block: {error}") from None
    except (CancelledError, ClosedClientError) as error:
        raise OSError(f"the Dask scheduler was lost ({type(error).__name__})") from None
    finally:
        if not is_users_client:
            client.close()
