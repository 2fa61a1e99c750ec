"""Every method, device and peer at one size, side by side."""

import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .._algorithms.methods import METHODS
from .._algorithms.synthesis import function_table
from .._api.plan import Plan
from .._backends import create_backend, gpu_index, resolve_device, to_host
from .._backends.base import Backend
from .._backends.cpu.scratch import scratch
from .._choice.accuracy import relative_errors
from .._choice.parameters import Settings
from .._demo import shot
from .._errors import LaguerreWarning, TooLargeError
from .._threads import default_workers, workers_set_to
from . import operations, peers
from .sizes import DEFAULT, DT, Size

FLOOR = "rfft of the output"
_PLAIN = "with transfers"
_CHECKED = 16  # traces compared with the float64 reference
_FEW_TRACES = 32  # for "direct" and "padded", which keep no matrix and are meant for few
_PEER_TRACES = 96  # for FINUFFT, which works through a batch 32 at a time
_ROUNDS, _LEAST_SECONDS = 5, 0.15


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
    # On a GPU: the speed over that of only moving its input and output, and over the CPU kernel's.
    share_of_device_copy: float | None = None
    share_of_bus: float | None = None
    gain_over_cpu: float | None = None


@dataclass
class _Entry:
    result: Result
    call: Callable[[], Any] | None
    n_traces: int = 0
    gpu: int | None = None

    def seconds(self) -> float:
        assert self.call
        if self.gpu is not None:
            from .._backends.cuda.card import timed

            return timed(self.call, self.gpu)
        start = time.perf_counter()
        self.call()
        return time.perf_counter() - start


class _Bench:
    def __init__(self, size: Size, workers: int, all_methods: bool) -> None:
        self.size, self.workers, self._all_methods = size, workers, all_methods
        self.settings = Settings.checked(
            size.n_samples,
            DT,
            eta=size.eta,
            n_terms=size.n_terms,
            dtype=size.dtype,
            device="cpu",
            workers=workers,
        )
        distinct = shot(np.linspace(100, 3000, min(size.n_traces, 32)), size.n_samples, DT)
        traces = np.resize(distinct.astype(size.dtype), (size.n_traces, size.n_samples))
        exact = Plan._of(replace(self.settings, method="fast"))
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
        for library, fft in peers.rffts(series, self.workers).items():
            yield _Entry(Result(self.size, "forward", FLOOR, "cpu", note=library), fft, len(series))
        some = traces[:_PEER_TRACES]
        if call := peers.finufft(problem, some, self.workers):
            peer = entry("forward", "FINUFFT", call, self.error("forward", call()))
            yield replace(peer, n_traces=len(some))
        else:
            yield _Entry(Result(self.size, "forward", "FINUFFT", "cpu", note="not installed"), None)
        if not self._all_methods:
            return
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

    def _arrays(self, direction: str, place: str, backend: Backend) -> tuple[Any, Any]:
        """The input and an output: "resident" on the device, "pinned", or plain ones."""
        if (direction, place) not in self._outputs:
            given = self.inputs[direction]
            empty = {"resident": backend.xp.empty, "pinned": backend.host_empty}.get(
                place, np.empty
            )
            shape = self.size.n_traces, self.expected[direction].shape[1]
            with backend.selected():
                data, out = empty(given.shape, given.dtype), empty(shape, given.dtype)
                data[...] = backend.xp.asarray(given) if place == "resident" else given
            self._outputs[direction, place] = data, out
        return self._outputs[direction, place]

    def ours(self, direction: str, name: str, settings: Settings, place: str) -> _Entry:
        where = settings.device
        label = where if where == "cpu" else f"{where} {place if place == 'resident' else _PLAIN}"
        result = Result(self.size, direction, name, label)
        few = settings.method in ("direct", "padded") and where == "cpu"
        arrays = self._arrays(direction, place, create_backend(where))
        data, out = (array[: _FEW_TRACES if few else None] for array in arrays)

        started = time.perf_counter()
        plan = Plan._of(settings.with_method())
        try:
            plan._engines.for_host.step(direction)
        except TooLargeError as error:
            result.note = str(error)
            return _Entry(result, None)
        result.setup_seconds = time.perf_counter() - started
        if settings.method == "auto":
            result.note = f"chose {plan.method}"
        elif settings.method == "fast":
            result.note = plan._engines.for_host.backend.kernel
        call = partial(getattr(plan, direction), data, out=out)
        result.error = self.error(direction, call())
        gpu = None if where == "cpu" else gpu_index(where)
        result.peak_bytes = plan.nbytes + _scratch_bytes(call, gpu)
        return _Entry(result, call, len(data), gpu)

    def general_inverse(self) -> Iterator[_Entry]:
        """Of random terms, which cannot take the shortcut; and the transpose of that inverse."""
        plan, size = Plan._of(replace(self.settings, method="fast")), self.size
        noise = np.random.default_rng(0).standard_normal((size.n_traces, size.n_terms), np.float32)
        terms, traces = noise.astype(size.dtype, copy=False), self.inputs["forward"]
        calls = {
            "fast, general series": partial(plan.inverse, terms, out=np.empty_like(traces)),
            "inverse_adjoint": partial(plan.inverse_adjoint, traces, out=np.empty_like(terms)),
            "Torch's backward pass": operations.torch_backward(plan, terms, traces),
        }
        for name, call in calls.items():
            note = "" if call else "not installed"
            yield _Entry(Result(size, "inverse", name, "cpu", note=note), call, len(terms))

    def entries(self, gpu: str) -> Iterator[_Entry]:
        yield from self.peers()
        if self._all_methods or self.size == DEFAULT[0]:
            plan = Plan._of(replace(self.settings, method="fast"))
            for name, call in operations.calls(plan, *self.inputs.values()).items():
                yield _Entry(Result(self.size, "operation", name, "cpu"), call, self.size.n_traces)
        places = [("cpu", _PLAIN)] + [(gpu, "resident"), (gpu, _PLAIN)] * (gpu != "cpu")
        for direction, methods in (("forward", METHODS), ("inverse", ("matrix", "fast"))):
            for device, place in places:
                for method in (*methods, "auto") if self._all_methods else ("fast",):
                    settings = replace(self.settings, method=method, device=device)
                    yield self.ours(direction, method, settings, place)
            if gpu != "cpu":
                yield from self._both_paths(direction, gpu)
        yield from self.general_inverse()

    def _both_paths(self, direction: str, gpu: str) -> Iterator[_Entry]:
        from .._backends.cuda import gpus

        for path in ("fused", "cufft"):
            settings = replace(self.settings, method="fast", device=gpu, gpu_fused=path == "fused")
            for place in ("resident", "pinned", _PLAIN):
                name = f"fast, {path}" + ", pinned" * (place == "pinned")
                yield self.ours(direction, name, settings, place)
        arrays, index = self._outputs[direction, _PLAIN], gpu_index(gpu)
        for name, call in gpus.copies(arrays[0], arrays[1], index).items():
            label = f"{gpu} {_PLAIN if name == 'bus' else 'resident'}"
            yield _Entry(Result(self.size, direction, name, label), call, self.size.n_traces, index)


def _add_shares(results: list[Result]) -> None:
    times = {(r.direction, r.name, r.device == "cpu"): r.microseconds or 0 for r in results}
    for r in results:
        if r.device != "cpu" and r.setup_seconds is not None and r.microseconds:
            r.gain_over_cpu = times[r.direction, "fast", True] / r.microseconds
            if r.device.endswith("resident"):
                r.share_of_device_copy = times[r.direction, "device copy", False] / r.microseconds
            else:
                r.share_of_bus = times[r.direction, "bus", False] / r.microseconds


def _scratch_bytes(call: Callable[[], Any], gpu: int | None) -> int:
    if gpu is not None:
        from .._backends.cuda import gpus

        return gpus.peak_memory(call, gpu)
    scratch.release()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def run(size: Size, device: str, workers: int | None, all_methods: bool) -> list[Result]:
    """The rounds are interleaved, so that a busy moment of the machine slows all entries alike."""
    threads, gpu = workers or default_workers(), resolve_device(device)
    peers.mkl()  # loaded first, so that the limit holds for it too
    quietly = warnings.catch_warnings(action="ignore", category=LaguerreWarning)  # of lost energy
    with threadpool_limits(threads), workers_set_to(threads), quietly:
        entries = list(_Bench(size, threads, all_methods).entries(gpu))
        timed = [entry for entry in entries if entry.call]
        for _ in range(_ROUNDS):
            for entry in timed:
                until = time.perf_counter() + _LEAST_SECONDS  # outlasts BLAS's spinning threads
                while True:
                    each = 1e6 * entry.seconds() / entry.n_traces
                    entry.result.microseconds = min(entry.result.microseconds or each, each)
                    if time.perf_counter() > until:
                        break
    results = [entry.result for entry in entries]
    _add_shares(results)
    floor = min((r for r in results if r.name == FLOOR), key=lambda r: r.microseconds or 0)
    kept = (result for result in results if result.name != FLOOR or result is floor)
    return sorted(kept, key=lambda result: result.direction)
