"""Every method, device and peer at one size, side by side."""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .._algorithms.methods import METHODS
from .._algorithms.synthesis import function_table
from .._backends import create_backend, gpu_index, numba_allowed, resolve_device, to_host
from .._backends.threads import default_workers
from .._demo import shot
from .._errors import LaguerreError, TooLargeError
from .._interface import checks
from .._interface.accuracy import relative_errors
from .._interface.parameters import Settings
from .._interface.plan import lazy_plan
from . import peers

DT = 0.008
_CHECKED = 16  # traces compared with the float64 reference
_FEW_TRACES = 32  # for "direct" and "padded", which keep no matrix and are meant for few
_ROUNDS, _LEAST_SECONDS = 5, 0.2


@dataclass(frozen=True)
class Size:
    n_samples: int
    n_terms: int
    eta: float
    n_traces: int

    @classmethod
    def parse(cls, text: str) -> "Size":
        try:
            samples, terms, eta, traces = text.split(",")
            numbers = int(samples), int(terms), float(eta), int(traces)
        except ValueError:
            raise LaguerreError(f"a size looks like 1500,8192,1800,1024, not {text!r}") from None
        return cls(*numbers[:3], checks.count("the number of traces", numbers[3]))

    def __str__(self) -> str:
        traces = f"{self.n_traces} trace" + "s" * (self.n_traces > 1)
        return f"{self.n_samples} samples, n = {self.n_terms}, η = {self.eta:g}, {traces}"


SIZES = [
    Size(1500, 4096, 900, 4096),
    Size(1500, 8192, 1800, 4096),
    Size(7500, 32768, 900, 512),
    Size(15000, 65536, 900, 512),
    Size(1500, 8192, 1800, 1),
]
QUICK = [Size(500, 2560, 900, 512)]


@dataclass
class Result:
    """`error` is the worst trace's: against float64 for "forward", the round trip for "inverse"."""

    size: Size
    direction: str
    name: str
    device: str
    microseconds: float | None = None  # for one trace, the best of several interleaved rounds
    setup_seconds: float | None = None
    peak_bytes: int | None = None  # tables and scratch memory, without the input and output
    error: float | None = None
    note: str = ""


@dataclass
class _Entry:
    result: Result
    call: Callable[[], Any] | None
    n_traces: int = 0
    gpu: int | None = None

    def seconds(self) -> float:
        assert self.call
        if self.gpu is not None:
            from .._backends import gpus

            return gpus.timed(self.call, self.gpu)
        start = time.perf_counter()
        self.call()
        return time.perf_counter() - start


class _Bench:
    def __init__(self, size: Size, workers: int) -> None:
        self.size, self.workers = size, workers
        self.settings = Settings.checked(
            size.n_samples, DT, size.eta, size.n_terms, device="cpu", workers=workers
        )
        distinct = shot(np.linspace(100, 3000, min(size.n_traces, 32)), size.n_samples, DT)
        traces = np.resize(distinct, (size.n_traces, size.n_samples))
        exact = lazy_plan(replace(self.settings, method="fast"), _CHECKED)
        series = exact.forward(traces)
        self.inputs = {"forward": traces, "inverse": series}
        self.expected = {
            "forward": exact.forward(traces[:_CHECKED].astype(float)),
            "inverse": traces[:_CHECKED],
        }
        self._outputs: dict[Any, Any] = {}

    def error(self, direction: str, values: Any) -> float:
        found = to_host(values[:_CHECKED])
        return float(relative_errors(found, self.expected[direction][: len(found)]).max())

    def peers(self) -> Iterator[_Entry]:
        def entry(direction: str, name: str, call: Any, error: float | None = None) -> _Entry:
            result = Result(self.size, direction, name, "cpu", error=error)
            return _Entry(result, call, self.size.n_traces)

        traces, series, problem = *self.inputs.values(), self.settings.problem()
        yield entry("forward", "rfft of the output", peers.rfft(series, self.workers))
        if call := peers.finufft(problem, traces, self.workers):
            yield entry("forward", "FINUFFT", call, self.error("forward", call()))
        else:
            yield _Entry(Result(self.size, "forward", "FINUFFT", "cpu", note="not installed"), None)
        try:
            table = function_table(problem)
        except TooLargeError as error:
            yield _Entry(Result(self.size, "forward", "bare GEMM", "cpu", note=str(error)), None)
            return
        # The rectangle rule is itself one bare GEMM, with the table of the direct sum.
        rectangles = self.error("forward", traces[:_CHECKED] @ table.T * (DT / problem.eta))
        yield entry(
            "forward", "bare GEMM (rectangle rule)", peers.gemm(traces, table.T), rectangles
        )
        direct = self.error("inverse", series[:_CHECKED] @ table)
        yield entry("inverse", "bare GEMM", peers.gemm(series, table), direct)

    def ours(self, direction: str, name: str, settings: Settings, resident: bool = False) -> _Entry:
        where = settings.device
        label = (
            where if where == "cpu" else f"{where} {'resident' if resident else 'with transfers'}"
        )
        result = Result(self.size, direction, name, label)
        few = settings.method in ("direct", "padded") and where == "cpu"
        data = self.inputs[direction][: _FEW_TRACES if few else None]
        backend = create_backend(where)
        xp = backend.xp if resident else np
        with backend.selected():
            key = direction, resident
            if key not in self._outputs:
                shape = self.size.n_traces, self.expected[direction].shape[1]
                self._outputs[key] = xp.asarray(self.inputs[direction]), xp.empty(shape, data.dtype)
            data, out = (array[: len(data)] for array in self._outputs[key])

        started = time.perf_counter()
        plan = lazy_plan(settings)
        try:
            plan._engine(where, plan.dtype).step(direction)
        except TooLargeError as error:
            result.note = str(error)
            return _Entry(result, None)
        result.setup_seconds = time.perf_counter() - started
        if settings.method == "auto":
            result.note = f"chose {plan.method}"
        call = partial(getattr(plan, direction), data, out=out)
        result.error = self.error(direction, call())
        gpu = None if where == "cpu" else gpu_index(where)
        result.peak_bytes = plan.nbytes + _scratch_bytes(call, plan, gpu)
        return _Entry(result, call, len(data), gpu)

    def entries(self, gpu: str) -> Iterator[_Entry]:
        yield from self.peers()
        places = [("cpu", False)] + ([] if gpu == "cpu" else [(gpu, True), (gpu, False)])
        for direction, methods in (("forward", METHODS), ("inverse", ("matrix", "fast"))):
            for device, resident in places:
                for method in (*methods, "auto"):
                    settings = replace(self.settings, method=method, device=device)
                    yield self.ours(direction, method, settings, resident)
                    if (method, device) == ("fast", "cpu") and numba_allowed():
                        plain = replace(settings, compiled=False)
                        yield self.ours(direction, "fast without Numba", plain)


def _scratch_bytes(call: Callable[[], Any], plan: Any, gpu: int | None) -> int:
    if gpu is not None:
        from .._backends import gpus

        return gpus.peak_memory(call, gpu)
    plan._engine("cpu", plan.dtype).backend.release_scratch()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def run(size: Size, device: str, workers: int | None) -> list[Result]:
    """The rounds are interleaved, so that a busy moment of the machine slows all entries alike."""
    threads, gpu = workers or default_workers(), resolve_device(device)
    with threadpool_limits(threads):
        entries = list(_Bench(size, threads).entries(gpu))
        timed = [entry for entry in entries if entry.call]
        for _ in range(_ROUNDS):
            for entry in timed:
                until = time.perf_counter() + _LEAST_SECONDS  # outlasts BLAS's spinning threads
                while True:
                    each = 1e6 * entry.seconds() / entry.n_traces
                    entry.result.microseconds = min(entry.result.microseconds or each, each)
                    if time.perf_counter() > until:
                        break
    return sorted((entry.result for entry in entries), key=lambda result: result.direction)
