"""What is kept for each GPU: its limits, our streams on it, and arrays that it still reads."""

import atexit
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import cupy
from cupy.cuda import runtime

from ..._errors import DeviceError

FORKED = (
    "this process was forked after CUDA started, and CUDA does not survive a fork; start processes "
    'with the method "spawn", or fork before the first use of a GPU'
)


class Card:
    def __init__(self, index: int) -> None:
        def attribute(name: str) -> int:
            return int(runtime.deviceGetAttribute(getattr(runtime, f"cudaDevAttr{name}"), index))

        self.index = index
        self.shared_bytes = attribute("MaxSharedMemoryPerBlockOptin")
        self.cache_bytes = attribute("L2CacheSize")
        self.n_multiprocessors = attribute("MultiProcessorCount")
        self.tables, self.upload, self.compute, self.download = (
            cupy.cuda.Stream(non_blocking=True) for _ in range(4)
        )
        self.lock = threading.Lock()  # one pipeline at a time already fills the device
        self.verdicts: dict[object, Any] = {}  # of the fused convolutions
        self.measure_room()

    def measure_room(self) -> None:
        """The driver is slow to answer, so it is asked again only after memory has run out."""
        self.room = runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()


_started_in: set[int] = set()


def refuse_fork() -> None:
    if _started_in - {os.getpid()}:
        raise DeviceError(FORKED)


@cache
def card_of(index: int) -> Card:
    with cupy.cuda.Device(index):
        card = Card(index)
    _started_in.add(os.getpid())
    return card


@contextmanager
def using(stream: Any) -> Iterator[None]:
    """Make a stream current. CuPy's `with stream:` would forget one that was set by `use()`."""
    previous = cupy.cuda.get_current_stream()
    stream.use()
    try:
        yield
    finally:
        previous.use()


def timed(call: Callable[[], Any], index: int) -> float:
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
        self._held: list[tuple[Any, Any]] = []
        self._lock = threading.RLock()  # a view may be collected while it is held
        self._watcher: threading.Thread | None = None
        self._exiting = threading.Event()
        atexit.register(self._stop)

    def cover(self, view: Any) -> None:
        """The view's last use is queued before it dies, since its own views keep it alive."""
        where = view.device, cupy.cuda.get_current_stream()
        weakref.finalize(view, self._hold, view.data, *where).atexit = False

    def _hold(self, memory: Any, device: Any, stream: Any) -> None:
        with device:
            passed = stream.record()
        with self._lock:
            self._held.append((passed, memory))
            if self._watcher is None and not self._exiting.is_set():
                self._watcher = threading.Thread(target=self._watch, daemon=True)
                self._watcher.start()

    def _watch(self) -> None:
        while not self._exiting.wait(0.005):
            with self._lock:
                self._return_passed()
                if not self._held:
                    self._watcher = None
                    return

    def _return_passed(self) -> None:
        for loan in [loan for loan in self._held if loan[0].done]:
            self._held.remove(loan)

    def _stop(self) -> None:
        self._exiting.set()
        if watcher := self._watcher:
            watcher.join()


loans = _Loans()
