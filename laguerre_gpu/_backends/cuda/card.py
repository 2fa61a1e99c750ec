"""What is kept for each GPU: its limits, our streams on it, and arrays that it still reads."""

import atexit
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

import cupy
from cupy.cuda import runtime

from ..._errors import DeviceError

if TYPE_CHECKING:
    from .fused.convolution import Verdict

FORKED = (
    "this process was forked after CUDA started, and CUDA does not survive a fork; start processes "
    'with the method "spawn", or fork before the first use of a GPU'
)


_POLL_SECONDS = 0.005  # between looks at whether borrowed memory can be returned


class Card:
    """What all back ends on one GPU share. It is built with that GPU current."""

    def __init__(self, index: int) -> None:
        def attribute(name: str) -> int:
            return int(runtime.deviceGetAttribute(getattr(runtime, f"cudaDevAttr{name}"), index))

        self.index = index
        self.shared_bytes = attribute("MaxSharedMemoryPerBlockOptin")
        self.cache_bytes = attribute("L2CacheSize")
        self.n_multiprocessors = attribute("MultiProcessorCount")
        # One stream uploads tables, and the other three are the stages of the pipeline.
        self.tables = cupy.cuda.Stream(non_blocking=True)
        self.upload = cupy.cuda.Stream(non_blocking=True)
        self.compute = cupy.cuda.Stream(non_blocking=True)
        self.download = cupy.cuda.Stream(non_blocking=True)
        self.lock = threading.Lock()  # one pipeline at a time already fills the device
        # The check of each fused convolution, by its points and its dtype.
        self.verdicts: dict[tuple[int, object], Verdict] = {}
        self._free_bytes = 0  # at the last look

    def free_bytes(self, wanted: int) -> int:
        """The free memory, up to `wanted` bytes. This GPU must be current.

        The driver is slow to answer, so it is asked again only if there was less than that.
        """
        if self._free_bytes < wanted:
            free_in_driver, _ = runtime.memGetInfo()
            self._free_bytes = free_in_driver + cupy.get_default_memory_pool().free_bytes()
        return min(self._free_bytes, wanted)

    def forget_free_memory(self) -> None:
        """Have the driver asked again, since memory has run out."""
        self._free_bytes = 0


_started_in: set[int] = set()  # the ids of processes that started CUDA. A fork inherits them


def refuse_fork() -> None:
    """Raise if this process was forked from one that had started CUDA."""
    if _started_in - {os.getpid()}:
        raise DeviceError(FORKED)


@cache
def card_of(index: int) -> Card:
    with cupy.cuda.Device(index):
        card = Card(index)
    _started_in.add(os.getpid())
    return card


@contextmanager
def using(stream: cupy.cuda.Stream) -> Iterator[None]:
    """Make a stream current. CuPy's `with stream:` would forget one that was set by `use()`."""
    previous = cupy.cuda.get_current_stream()
    stream.use()
    try:
        yield
    finally:
        previous.use()


def timed(call: Callable[[], object], index: int) -> float:
    """Seconds between CUDA events on either side of the call."""
    with cupy.cuda.Device(index):
        start, stop = cupy.cuda.Event(), cupy.cuda.Event()
        start.record()
        start.synchronize()
        call()
        stop.record()
        stop.synchronize()
        return float(cupy.cuda.get_elapsed_time(start, stop)) / 1000


class _Loans:
    """Another library's memory, held until the work that we queued on it has passed.

    Its owner knows nothing of our stream, and would reuse it as soon as our view is dropped.
    """

    def __init__(self) -> None:
        self._held: list[tuple[cupy.cuda.Event, cupy.cuda.MemoryPointer]] = []
        self._lock = threading.RLock()  # a view may be collected while it is held
        self._watcher: threading.Thread | None = None
        self._exiting = threading.Event()
        atexit.register(self._stop)

    def cover(self, view: cupy.ndarray) -> None:
        """Hold a view's memory past the view's death, until the current stream has caught up.

        The view's last use is queued before it dies, since any views of it keep it alive.
        """
        stream = cupy.cuda.get_current_stream()
        finalizer = weakref.finalize(view, self._hold, view.data, view.device, stream)
        finalizer.atexit = False

    def _hold(
        self, memory: cupy.cuda.MemoryPointer, device: cupy.cuda.Device, stream: cupy.cuda.Stream
    ) -> None:
        with device:
            passed = stream.record()
        with self._lock:
            self._held.append((passed, memory))
            if self._watcher is None and not self._exiting.is_set():
                self._watcher = threading.Thread(target=self._watch, daemon=True)
                self._watcher.start()

    def _watch(self) -> None:
        while not self._exiting.wait(_POLL_SECONDS):
            with self._lock:
                self._return_passed()
                if not self._held:
                    self._watcher = None
                    return

    def _return_passed(self) -> None:
        """Drop the memory whose event has passed, which returns it to its owner."""
        passed = [(event, memory) for event, memory in self._held if event.done]
        for loan in passed:
            self._held.remove(loan)

    def _stop(self) -> None:
        self._exiting.set()
        if watcher := self._watcher:
            watcher.join()


loans = _Loans()
