"""Every method, device and peer at one size, side by side."""

import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
from threadpoolctl import threadpool_limits

from .._algorithms.methods import METHODS
from .._algorithms.synthesis import function_table
from .._api.plan import Plan
from .._backends import create_backend, gpu_index, resolve_device, to_host
from .._backends.base import Array, Backend
from .._backends.cpu.scratch import scratch
from .._choice.accuracy import relative_errors
from .._choice.parameters import Settings
from .._demo import shot
from .._errors import LaguerreWarning, TooLargeError
from .._threads import default_workers, workers_set_to
from . import operations, peers
from .sizes import DEFAULT, DT, Size

# The two directions that every method is timed in.
_Direction: TypeAlias = Literal["forward", "inverse"]
# Where a call's input and output lie: on the GPU, in pinned host memory, or in plain host memory.
_Place: TypeAlias = Literal["resident", "pinned", "host"]

FLOOR = "rfft of the output"  # the peer that the times are divided by
_DISTINCT_TRACES = 32  # of the synthetic shot, which are repeated to fill a size
_CHECKED = 16  # traces compared with the float64 reference
_FEW_TRACES = 32  # for "direct" and "padded", which keep no matrix and are meant for few
_PEER_TRACES = 96  # for FINUFFT, which works through a batch 32 at a time
_ROUNDS = 5  # in each of which every entry is timed
_LEAST_SECONDS = 0.15  # of each entry in each round, which outlasts BLAS's spinning threads


@dataclass
class Result:
    """One row of the benchmark's table.

    `error` is the worst trace's: against float64 for "forward", the round trip's for "inverse".
    """

    size: Size
    direction: str
    name: str
    device: str
    microseconds: float | None = None  # for one trace, the best of several interleaved rounds
    setup_seconds: float | None = None
    peak_bytes: int | None = None  # tables and scratch memory, without the input and output
    error: float | None = None
    note: str = ""
    is_peer: bool = False  # whether it is another library's call, or a bare copy
    # On a GPU: the speed over that of only moving its input and output, and over the CPU kernel's.
    share_of_device_copy: float | None = None
    share_of_bus: float | None = None
    gain_over_cpu: float | None = None


@dataclass
class _Entry:
    """A call to time, and the result that takes its time. A call that cannot run is None."""

    result: Result
    call: Callable[[], object] | None
    n_traces: int = 0
    gpu: int | None = None  # the index of the GPU that the call runs on

    def seconds(self) -> float:
        """Time one call."""
        assert self.call
        if self.gpu is not None:
            from .._backends.cuda.card import timed

            return timed(self.call, self.gpu)
        start = time.perf_counter()
        self.call()
        return time.perf_counter() - start


class _Bench:
    """The data of one size, and the entries that run on them."""

    def __init__(self, size: Size, workers: int, all_methods: bool) -> None:
        self.size = size
        self.workers = workers
        self._all_methods = all_methods
        self.settings = Settings.checked(
            size.n_samples,
            DT,
            eta=size.eta,
            n_terms=size.n_terms,
            dtype=size.dtype,
            device="cpu",
            workers=workers,
        )
        offsets = np.linspace(100, 3000, min(size.n_traces, _DISTINCT_TRACES))
        distinct = shot(offsets, size.n_samples, DT).astype(size.dtype)
        traces = np.resize(distinct, (size.n_traces, size.n_samples))
        plan = self._fast_plan()
        self.inputs: dict[_Direction, Array] = {"forward": traces, "inverse": plan.forward(traces)}
        self.expected: dict[_Direction, Array] = {
            "forward": plan.forward(traces[:_CHECKED].astype(float)),
            "inverse": traces[:_CHECKED],
        }
        self._placed_arrays: dict[tuple[_Direction, _Place], tuple[Array, Array]] = {}

    def entries(self, gpu: str) -> Iterator[_Entry]:
        """All the entries of this size. `gpu` is "cuda:N", or "cpu" if no GPU is to be timed."""
        yield from self._peer_entries()
        if self._all_methods:
            yield from self._gemm_entries()
        if self._all_methods or self.size == DEFAULT[0]:
            yield from self._operation_entries()
        for direction in self.inputs:
            yield from self._method_entries(direction, gpu)
            if gpu != "cpu":
                yield from self._gpu_path_entries(direction, gpu)
        yield from self._general_inverse_entries()

    def _peer_entries(self) -> Iterator[_Entry]:
        """The FFTs of other libraries, and the transform by FINUFFT."""
        series = self.inputs["inverse"]
        for library, fft in peers.rffts(series, self.workers).items():
            result = Result(self.size, "forward", FLOOR, "cpu", note=library, is_peer=True)
            yield _Entry(result, fft, len(series))

        traces = self.inputs["forward"][:_PEER_TRACES]
        call = peers.finufft(self.settings.problem(), traces, self.workers)
        result = Result(self.size, "forward", "FINUFFT", "cpu", is_peer=True)
        if call:
            result.error = self._error("forward", call())
            yield _Entry(result, call, len(traces))
        else:
            result.note = "not installed"
            yield _Entry(result, None)

    def _gemm_entries(self) -> Iterator[_Entry]:
        """One bare matrix product each way, with the table of the direct sum."""
        traces, series = self.inputs["forward"], self.inputs["inverse"]
        problem = self.settings.problem()
        try:
            table = function_table(problem)
        except TooLargeError as refusal:
            yield _Entry(Result(self.size, "forward", "bare GEMM", "cpu", note=str(refusal)), None)
            return

        # Going forward, that product is the rectangle rule.
        error = self._error("forward", traces[:_CHECKED] @ table.T * (DT / problem.eta))
        name = "bare GEMM (rectangle rule)"
        result = Result(self.size, "forward", name, "cpu", error=error, is_peer=True)
        yield _Entry(result, peers.gemm(traces, table.T), self.size.n_traces)

        error = self._error("inverse", series[:_CHECKED] @ table)
        result = Result(self.size, "inverse", "bare GEMM", "cpu", error=error, is_peer=True)
        yield _Entry(result, peers.gemm(series, table), self.size.n_traces)

    def _operation_entries(self) -> Iterator[_Entry]:
        calls = operations.calls(self._fast_plan(), self.inputs["forward"], self.inputs["inverse"])
        for name, call in calls.items():
            yield _Entry(Result(self.size, "operation", name, "cpu"), call, self.size.n_traces)

    def _method_entries(self, direction: _Direction, gpu: str) -> Iterator[_Entry]:
        """Each method on each device."""
        if not self._all_methods:
            methods = ["fast"]
        elif direction == "forward":
            methods = [*METHODS, "auto"]
        else:
            methods = ["matrix", "fast", "auto"]
        places: list[tuple[str, _Place]] = [("cpu", "host")]
        if gpu != "cpu":
            places += [(gpu, "resident"), (gpu, "host")]
        for device, place in places:
            for method in methods:
                settings = replace(self.settings, method=method, device=device)
                yield self._plan_entry(direction, method, settings, place)

    def _gpu_path_entries(self, direction: _Direction, gpu: str) -> Iterator[_Entry]:
        """The fast method on a GPU, fused and around cuFFT, and bare copies of the same arrays."""
        from .._backends.cuda import gpus

        places: list[_Place] = ["resident", "pinned", "host"]
        for path in ("fused", "cufft"):
            settings = replace(self.settings, method="fast", device=gpu, gpu_fused=path == "fused")
            for place in places:
                name = f"fast, {path}, pinned" if place == "pinned" else f"fast, {path}"
                yield self._plan_entry(direction, name, settings, place)

        data, out = self._placed_arrays[direction, "host"]
        index = gpu_index(gpu)
        for name, call in gpus.copies(data, out, index).items():
            label = _device_label(gpu, "host" if name == "bus" else "resident")
            result = Result(self.size, direction, name, label, is_peer=True)
            yield _Entry(result, call, self.size.n_traces, index)

    def _general_inverse_entries(self) -> Iterator[_Entry]:
        """The inverse of random terms, which cannot take the short inverse, and its transpose."""
        size = self.size
        plan = self._fast_plan()
        noise = np.random.default_rng(0).standard_normal((size.n_traces, size.n_terms), np.float32)
        terms = noise.astype(size.dtype, copy=False)
        traces = self.inputs["forward"]
        calls = {
            "fast, general series": partial(plan.inverse, terms, out=np.empty_like(traces)),
            "inverse_adjoint": partial(plan.inverse_adjoint, traces, out=np.empty_like(terms)),
            "Torch's backward pass": operations.torch_backward(plan, terms, traces),
        }
        for name, call in calls.items():
            note = "" if call else "not installed"
            yield _Entry(Result(size, "inverse", name, "cpu", note=note), call, len(terms))

    def _plan_entry(
        self, direction: _Direction, name: str, settings: Settings, place: _Place
    ) -> _Entry:
        """The entry for a plan's call, with the plan's set-up time, error and memory filled in."""
        device = settings.device
        result = Result(self.size, direction, name, _device_label(device, place))
        data, out = self._arrays(direction, place, create_backend(device))
        if settings.method in ("direct", "padded") and device == "cpu":
            data, out = data[:_FEW_TRACES], out[:_FEW_TRACES]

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
        result.error = self._error(direction, call())
        gpu = None if device == "cpu" else gpu_index(device)
        result.peak_bytes = plan.nbytes + _scratch_bytes(call, gpu)
        return _Entry(result, call, len(data), gpu)

    def _arrays(
        self, direction: _Direction, place: _Place, backend: Backend
    ) -> tuple[Array, Array]:
        """The input and an output in a place. Entries of one direction and place share them."""
        if (direction, place) not in self._placed_arrays:
            values = self.inputs[direction]
            allocators = {
                "resident": backend.xp.empty,
                "pinned": backend.host_empty,
                "host": np.empty,
            }
            empty = allocators[place]
            out_shape = self.size.n_traces, self.expected[direction].shape[1]
            with backend.selected():
                data = empty(values.shape, values.dtype)
                out = empty(out_shape, values.dtype)
                data[...] = backend.xp.asarray(values) if place == "resident" else values
            self._placed_arrays[direction, place] = data, out
        return self._placed_arrays[direction, place]

    def _fast_plan(self) -> Plan:
        return Plan._of(replace(self.settings, method="fast"))

    def _error(self, direction: _Direction, values: Array) -> float:
        """The worst relative error among the first few rows of a call's output."""
        checked = to_host(values[:_CHECKED])
        return float(relative_errors(checked, self.expected[direction][: len(checked)]).max())


def _device_label(device: str, place: _Place) -> str:
    if device == "cpu":
        return device
    return f"{device} resident" if place == "resident" else f"{device} with transfers"


def _add_shares(results: list[Result]) -> None:
    """Compare each plan on a GPU with the CPU's fast method, and with a bare copy of its arrays."""
    cpu_times: dict[tuple[str, str], float] = {}
    gpu_times: dict[tuple[str, str], float] = {}
    for result in results:
        times = cpu_times if result.device == "cpu" else gpu_times
        times[result.direction, result.name] = result.microseconds or 0
    for result in results:
        if result.device == "cpu" or result.setup_seconds is None or not result.microseconds:
            continue
        direction = result.direction
        result.gain_over_cpu = cpu_times[direction, "fast"] / result.microseconds
        if result.device.endswith("resident"):
            result.share_of_device_copy = gpu_times[direction, "device copy"] / result.microseconds
        else:
            result.share_of_bus = gpu_times[direction, "bus"] / result.microseconds


def _scratch_bytes(call: Callable[[], object], gpu: int | None) -> int:
    """The most memory that a call allocates, on the GPU with that index or else on the host."""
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


def _time_all(entries: list[_Entry]) -> None:
    """Give each entry's result its best time for one trace.

    The rounds are interleaved, so that a busy moment of the machine slows all entries alike.
    """
    runnable = [entry for entry in entries if entry.call]
    for _ in range(_ROUNDS):
        for entry in runnable:
            deadline = time.perf_counter() + _LEAST_SECONDS
            while True:
                microseconds = 1e6 * entry.seconds() / entry.n_traces
                best = entry.result.microseconds or microseconds
                entry.result.microseconds = min(best, microseconds)
                if time.perf_counter() > deadline:
                    break


def run(size: Size, device: str, workers: int | None, all_methods: bool) -> list[Result]:
    """Measure everything at one size. Of the libraries' FFTs, only the quickest is reported."""
    threads = workers or default_workers()
    gpu = resolve_device(device)
    peers.mkl()  # loaded first, so that the limit holds for it too
    quietly = warnings.catch_warnings(action="ignore", category=LaguerreWarning)  # of lost energy
    with threadpool_limits(threads), workers_set_to(threads), quietly:
        entries = list(_Bench(size, threads, all_methods).entries(gpu))
        _time_all(entries)
    results = [entry.result for entry in entries]
    _add_shares(results)
    ffts = [result for result in results if result.name == FLOOR]
    quickest_fft = min(ffts, key=lambda result: result.microseconds or 0)
    reported = [result for result in results if result.name != FLOOR or result is quickest_fft]
    return sorted(reported, key=lambda result: result.direction)
