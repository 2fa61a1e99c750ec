"""The CuPy back end: cuFFT, cuBLAS and the kernels, on the caller's stream."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import cupy
import cupyx
import numpy as np
from cupy.cuda import cufft
from numpy.typing import DTypeLike, NDArray

from ..._errors import TooLargeError, warn
from ..._math.fourier import complex_type
from ..._math.nufft import Stencil
from ..._math.octaves import Window
from ..._memory import format_bytes
from ..._threads import default_workers
from ..base import Array, Backend, Chain, Convolution, Fused, Map, Rates, Shortcut, Step, Wrapping
from .card import card_of, refuse_fork, using
from .fused.choice import Chooser
from .fused.convolution import convolver
from .launch import BLOCK, ROWS, declared, launch
from .layout import by_bin, by_point
from .pipeline import stream_blocks

try:
    import nvtx
except ImportError:
    nvtx = None

_LARGEST_BLOCK_BYTES = 1 << 30  # of a block's rows, results and scratch memory together
_TRANSFER_BYTES = 16 << 20  # large enough for the bus, and small enough to overlap
# In a gathering, several threads share a bin that has many nodes.
_NODES_A_THREAD = 3
_MOST_WAYS = BLOCK // 4  # threads on one bin
# Past either of these limits, the FFT plans that were used longest ago are dropped.
_CACHED_FFT_PLANS = 48
_CACHED_FFT_BYTES = 512 << 20
_LEAST_FFT_PLANS = 2  # that stay however large they are
_CUFFT_OUT_OF_MEMORY = (2, 5)  # ALLOC_FAILED, and the INTERNAL_ERROR that it also shows as


@dataclass(frozen=True)
class _Nodes:
    """A stencil as the arguments of the kernel `spread` or `gather`, in the kernel's order."""

    arrays: tuple[Array, ...]
    n_out: int  # the length of a result's rows
    sizes: tuple[int, ...]  # the arguments after `n_out`
    n_threads: int  # for one group of rows
    width: int  # the grid points of one node


class _FftPlan(NamedTuple):
    plan: cufft.Plan1d
    n_bytes: int  # of its output, which stands for the size of its work area


class CudaBackend(Backend):
    """One GPU. `measures`, `waits` and `fused` are as for `Chooser`."""

    kernel = "cuda"
    xp = cupy
    least_peak = 1e-31  # CuPy's kernels flush denormals to zero
    # Estimates for 10 TFLOP/s and 500 GB/s, with a consumer card's float64. No GPU measured them.
    rates = Rates(
        multiply_add=2e-4,
        fft=2.5e-3,
        move=1e-2,
        double_gemm=32.0,
        recurrence_step=150.0,
        recurrence_value=0.5,
    )

    def __init__(
        self,
        index: int,
        workers: int | None = None,
        *,
        measures: bool = True,
        waits: bool = True,
        fused: bool | None = None,
    ) -> None:
        self.name = f"cuda:{index}"
        self.index = index
        self.card = card_of(index)
        self._copy_threads = workers or default_workers()
        self._chooser = Chooser(self.card, measures=measures, waits=waits, fused=fused)
        self._has_chosen = False  # the first chain's path gives `kernel` its name
        self._uploaded: cupy.cuda.Event | None = None  # follows the latest upload
        self._fft_plans: OrderedDict[tuple[int, ...], _FftPlan] = OrderedDict()
        self._lock = threading.Lock()

    def selected(self) -> AbstractContextManager[object]:
        refuse_fork()
        return cupy.cuda.Device(self.index)

    def stage(self, name: str) -> AbstractContextManager[object]:
        return nvtx.annotate(name, domain="laguerre_gpu") if nvtx else nullcontext()

    def map_rows(self, step: Step, rows: Array, out: Array) -> None:
        moved_bytes = out.itemsize * (rows.shape[1] + out.shape[1])  # for one row
        with self.selected():
            budget = self.card.free_bytes(wanted=2 * _LARGEST_BLOCK_BYTES) // 2
            # cuFFT's work areas are about as large again as the scratch arrays.
            most_rows = budget // (2 * step.row_bytes + 2 * moved_bytes)
            if isinstance(rows, cupy.ndarray):
                if step.fused and rows.flags.c_contiguous and rows.dtype == out.dtype:
                    # It needs no memory. Twice the rows, rounded down, still make one block.
                    most_rows = 2 * len(rows)
                self._in_blocks(partial(_resident_blocks, step, rows, out), len(rows), most_rows)
                return
            most_rows = min(most_rows, _TRANSFER_BYTES // moved_bytes)
            blocks = partial(stream_blocks, self.card, self._copy_threads, step, rows, out)
            with self.card.lock, using(self.card.compute), self.stage("pipeline"):
                self._in_blocks(blocks, len(rows), most_rows)

    def _in_blocks(
        self, blocks: Callable[[int, int], Iterator[int]], n_rows: int, most_rows: int
    ) -> None:
        """Run `blocks(start, height)`, and on exhaustion go on with half the height.

        `blocks` yields the number of rows that are finished, after each block.
        """
        # A power of two, so that small changes in free memory need no new FFT plans.
        power_of_two = 1 << (max(most_rows, 1).bit_length() - 1)
        height = min(n_rows, power_of_two)
        done = 0
        with self._using_tables():
            while done < n_rows:
                try:
                    for finished in blocks(done, height):
                        done = finished
                except (MemoryError, cufft.CuFFTError) as error:
                    status = getattr(error, "result", None)  # a MemoryError has none
                    if status is not None and status not in _CUFFT_OUT_OF_MEMORY:
                        raise
                    if height == 1:
                        raise TooLargeError(
                            f"{self.name} has too little free memory for even one trace; free "
                            'some, or use the device "cpu"'
                        ) from None
                    height //= 2
                    self.forget_fft_plans()
                    self.card.forget_free_memory()

    def forget_fft_plans(self) -> None:
        with self._lock:
            self._fft_plans.clear()

    def chain_map(self, chain: Chain, stepwise: Callable[[], Map]) -> Map:
        chosen = self._chooser.choose(self, chain, stepwise)
        if isinstance(chosen, Fused):
            self.forget_fft_plans()  # those of the trial
            if not self._has_chosen:
                self.kernel = "cuda-fused"
        self._has_chosen = True
        return chosen

    def shortened(self, general: Map, shortcut: Shortcut, stepwise: Callable[[], Map]) -> Map:
        return self._chooser.shortened(self, general, shortcut)

    @contextmanager
    def _using_tables(self) -> Iterator[None]:
        """Order the current stream after the uploads, and any reuse of their memory after it."""
        stream = cupy.cuda.get_current_stream()
        if self._uploaded:
            stream.wait_event(self._uploaded)
        try:
            yield
        finally:
            self.card.tables.wait_event(stream.record())

    def upload(self, table: NDArray[Any], dtype: DTypeLike | None = None) -> Array:
        table = np.ascontiguousarray(table, dtype)
        try:
            with self._lock, using(self.card.tables):
                resident = cupy.asarray(table)
                self._uploaded = self.card.tables.record()
        except cupy.cuda.memory.OutOfMemoryError:
            raise TooLargeError(
                f"a table of {format_bytes(table.nbytes)} does not fit on {self.name}; use "
                'method="fast", whose tables are small, or the device "cpu"'
            ) from None
        cupy.cuda.get_current_stream().wait_event(self._uploaded)
        self.table_bytes += table.nbytes
        return resident

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return cupy.empty(shape, dtype)

    def host_empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        try:
            with self.selected():
                return cupyx.empty_pinned(shape, dtype)
        except (MemoryError, cupy.cuda.runtime.CUDARuntimeError):  # the system limits pinning
            return np.empty(shape, dtype)

    def functions(self, x: Array, alpha: float, out: Array, differenced: bool = False) -> None:
        x = cupy.ascontiguousarray(x)
        launch("functions", len(x), out, x, *out.shape, int(differenced), alpha)

    def convolver(self, convolution: Convolution) -> Map:
        return convolver(convolution, self, self.card, self._chooser.waits)

    def matmul(self, left: Array, right: Array, out: Array) -> None:
        with self.stage("gemm"):
            if out.dtype == np.float32 and tf32_is_on():
                warn(
                    "TF32 is on (CUPY_TF32), and would leave errors of 1e-3; multiplying in "
                    "float64 instead, which is slower. Turn it off"
                )
                out[...] = cupy.matmul(left.astype(np.float64), right.astype(np.float64))
            else:
                cupy.matmul(left, right, out=out)

    # CuPy's own rfft and irfft copy views and normalise in a further kernel. Its plans do neither.

    def rfft(self, rows: Array) -> Array:
        out = self.empty((len(rows), rows.shape[1] // 2 + 1), complex_type(rows.dtype))
        kind = cufft.CUFFT_R2C if rows.dtype == np.float32 else cufft.CUFFT_D2Z
        return self._fft(kind, rows.shape[1], rows, out, cufft.CUFFT_FORWARD)

    def irfft(self, spectra: Array, length: int) -> Array:
        out = self.empty((len(spectra), length), np.finfo(spectra.dtype).dtype)
        kind = cufft.CUFFT_C2R if out.dtype == np.float32 else cufft.CUFFT_Z2D
        return self._fft(kind, length, spectra, out, cufft.CUFFT_INVERSE)

    def _fft(self, kind: int, length: int, rows: Array, out: Array, direction: int) -> Array:
        # A plan owns its work area, so streams may not share one. Threads take turns with it.
        stream = cupy.cuda.get_current_stream().ptr
        # The per-thread stream has one handle, but is another stream in each thread.
        thread = threading.get_ident() if stream == cupy.cuda.runtime.streamPerThread else 0
        key = kind, length, len(rows), stream, thread
        rows = cupy.ascontiguousarray(rows)
        plans = self._fft_plans
        with self._lock, self.stage("fft"):
            if key not in plans:
                plans[key] = _FftPlan(cufft.Plan1d(length, kind, len(rows)), out.nbytes)
            plans.move_to_end(key)
            plans[key].plan.fft(rows, out, direction)
            while len(plans) > _CACHED_FFT_PLANS or (
                len(plans) > _LEAST_FFT_PLANS
                and sum(kept.n_bytes for kept in plans.values()) > _CACHED_FFT_BYTES
            ):
                plans.popitem(last=False)
        return out

    def extend(
        self,
        traces: Array,
        before: Array,
        after: Array,
        length: int,
        samples: Wrapping | None = None,
    ) -> Array:
        out = self.empty((len(traces), length), traces.dtype)
        _launch_ends("extend", traces, before, after, samples, out, (*traces.shape, length))
        return out

    def fold(
        self,
        extended: Array,
        before: Array,
        after: Array,
        out: Array,
        samples: Wrapping | None = None,
    ) -> None:
        _launch_ends("fold", extended, before, after, samples, out, (*out.shape, extended.shape[1]))

    def spreader(self, stencil: Stencil) -> _Nodes:
        order, begins, ends = by_point(stencil)
        n_nodes, width = stencil.weights.shape
        spans = self.upload(begins, np.int32), self.upload(ends, np.int32)
        return _Nodes(
            arrays=(*spans, *self._upload_nodes(stencil, order)),
            n_out=stencil.n_points,
            sizes=(n_nodes,),
            n_threads=stencil.n_points,
            width=width,
        )

    def gatherer(self, stencil: Stencil) -> _Nodes:
        n_nodes, width = stencil.weights.shape
        counts = np.bincount(stencil.bins)
        usual_count = int(np.median(counts[counts > 0]))  # of nodes in a bin
        # The threads that share each bin are a power of two.
        ways = min(_MOST_WAYS, 1 << ((usual_count - 1) // _NODES_A_THREAD).bit_length())
        log_ways = ways.bit_length() - 1
        bins_in_block = BLOCK // ways
        n_blocks = -(-stencil.n_bins // bins_in_block)
        members = by_bin(stencil, ways, n_blocks * bins_in_block)
        depth = len(members)
        # As (depth, block, way, bin), the last three axes count the kernel's threads.
        members = members.reshape(depth, ways, n_blocks, bins_in_block).swapaxes(1, 2)
        n_threads = members[0].size
        return _Nodes(
            arrays=(self.upload(members, np.int32), *self._upload_nodes(stencil, slice(None))),
            n_out=stencil.n_bins,
            sizes=(n_nodes, n_threads, depth, log_ways),
            n_threads=n_threads,
            width=width,
        )

    def _upload_nodes(self, stencil: Stencil, order: NDArray[np.intp] | slice) -> tuple[Array, ...]:
        """Upload the nodes' first points, links, factors and weights, as `nufft.cu` has them."""
        links = 2 * stencil.bins + stencil.mirrored
        return (
            self.upload(stencil.first[order], np.int32),
            self.upload(links[order], np.int32),
            self.upload(stencil.factors[order]),
            self.upload(stencil.weights[order].T),
        )

    def spread(self, spectra: Array, table: _Nodes) -> Array:
        return self._through_nodes("spread", spectra, table)

    def gather(self, grids: Array, table: _Nodes) -> Array:
        return self._through_nodes("gather", grids, table, declared({"WIDTH": table.width}))

    def _through_nodes(self, kernel: str, rows: Array, table: _Nodes, constants: str = "") -> Array:
        out = self.empty((len(rows), table.n_out), rows.dtype)
        arguments = rows, *table.arrays, out, *rows.shape, table.n_out, *table.sizes
        launch(kernel, _n_groups(rows) * table.n_threads, *arguments, constants=constants)
        return out

    def unwrap(self, wrapped: Array, wrapping: Wrapping, out: Array) -> None:
        sizes = *out.shape, wrapped.shape[1], *_sizes(wrapping)
        launch("unwrap", out.size, wrapped, wrapping.scales, out, *sizes)

    def wrap(self, rows: Array, wrapping: Wrapping, length: int) -> Array:
        out = self.empty((len(rows), length), rows.dtype)
        sizes = *rows.shape, length, *_sizes(wrapping)
        launch("wrap", _n_groups(rows) * length, rows, wrapping.scales, out, *sizes)
        return out

    def interpolate(
        self, values: Array, x: Array, rate: float, low: float, high: float, out: Array
    ) -> None:
        window = Window.of(values.dtype)
        n_threads = _n_groups(values) * len(x)
        sizes = *values.shape, len(x), window.taps
        launch("interpolate", n_threads, values, x, out, *sizes, window.beta, rate, low, high)

    def running_sums(
        self, rows: Array, out: Array, gains: Array, starts: Array | None, alternates: bool = False
    ) -> None:
        if starts is None:
            stride = -1  # the kernel takes each row's last sum
            starts = gains  # a placeholder, which is not read
        else:
            stride = 1 if len(starts) > 1 else 0
        sizes = rows.shape[1], out.shape[1], stride, int(alternates)
        launch("running_sums", len(rows) * BLOCK, rows, gains, starts, out, *sizes)


def _n_groups(rows: Array) -> int:
    """How many groups the rows make, in a kernel whose threads each take ROWS of them."""
    return -(-len(rows) // ROWS)


def _sizes(wrapping: Wrapping) -> tuple[int, int, int]:
    """The last three arguments of the kernels `wrap` and `unwrap`."""
    return len(wrapping.scales), wrapping.lead, int(wrapping.differenced)


def _launch_ends(
    kernel: str,
    rows: Array,
    before: Array,
    after: Array,
    samples: Wrapping | None,
    out: Array,
    sizes: tuple[int, ...],
) -> None:
    """Launch `extend` or `fold`. `sizes` counts the rows, their samples, and the period."""
    scales = samples.scales if samples else before  # a placeholder, which is not read
    lead = samples.lead if samples else 0
    sizes += *before.shape, *after.shape, int(samples is not None), lead
    launch(kernel, out.size, rows, before, after, scales, out, *sizes)


def _resident_blocks(step: Step, rows: Array, out: Array, start: int, height: int) -> Iterator[int]:
    """Run a step on rows that are on the device, and yield the rows finished after each block."""
    dtype = np.finfo(out.dtype).dtype
    for first in range(start, len(rows), height):
        place = slice(first, min(first + height, len(rows)))
        step.run(cupy.ascontiguousarray(rows[place], dtype), out[place], place)
        yield place.stop


def tf32_is_on() -> bool:
    """Whether CuPy is set to multiply float32 matrices with fewer digits than float32 has."""
    linalg = cupy._core._routines_linalg
    exact = linalg.COMPUTE_TYPE_DEFAULT, linalg.COMPUTE_TYPE_PEDANTIC, linalg.COMPUTE_TYPE_FP32
    return linalg.get_compute_type(np.float32) not in exact
