"""The CuPy back end: cuFFT, cuBLAS and the kernels, on the caller's stream."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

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

_LARGEST_BLOCK_BYTES = 1 << 30
_NODES_A_THREAD = 3  # in a gathering
_TRANSFER_BYTES = 16 << 20  # large enough for the bus, and small enough to overlap
_CACHED_FFT_PLANS, _CACHED_FFT_BYTES = 48, 512 << 20
_CUFFT_OUT_OF_MEMORY = (2, 5)  # ALLOC_FAILED, and the INTERNAL_ERROR that it also shows as


@dataclass(frozen=True)
class _Nodes:
    """A stencil as `spread` or `gather` takes it: their arrays, and then their sizes."""

    arrays: tuple[Array, ...]
    sizes: tuple[int, ...]
    n_threads: int  # for one group of rows
    width: int


class CudaBackend(Backend):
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

    def __init__(self, index: int, workers: int | None = None, **choice: Any) -> None:
        """`choice` goes to the `Chooser`."""
        self.name, self.index, self.card = f"cuda:{index}", index, card_of(index)
        self._copiers = workers or default_workers()
        self._chooser, self._has_chosen = Chooser(self.card, **choice), False
        self._uploaded: Any = None
        self._fft_plans: OrderedDict[tuple[int, ...], tuple[Any, int]] = OrderedDict()
        self._lock = threading.Lock()

    def selected(self) -> AbstractContextManager[Any]:
        refuse_fork()
        return cupy.cuda.Device(self.index)

    def stage(self, name: str) -> AbstractContextManager[Any]:
        return nvtx.annotate(name, domain="laguerre_gpu") if nvtx else nullcontext()

    def map_rows(self, step: Step, rows: Array, out: Array) -> None:
        moved = out.itemsize * (rows.shape[1] + out.shape[1])
        # cuFFT's work areas are about as large again as the scratch arrays.
        most = min(self.card.room // 2, _LARGEST_BLOCK_BYTES) // (2 * step.row_bytes + 2 * moved)
        with self.selected():
            if isinstance(rows, cupy.ndarray):
                if step.fused and rows.flags.c_contiguous and rows.dtype == out.dtype:
                    most = 2 * len(rows)  # it needs no memory
                self._in_blocks(partial(_resident_blocks, step, rows, out), len(rows), most)
                return
            blocks = partial(stream_blocks, self.card, self._copiers, step, rows, out)
            with self.card.lock, using(self.card.compute), self.stage("pipeline"):
                self._in_blocks(blocks, len(rows), min(most, _TRANSFER_BYTES // moved))

    def _in_blocks(
        self, blocks: Callable[[int, int], Iterator[int]], total: int, most: int
    ) -> None:
        """Run `blocks(start, height)`, and on exhaustion go on with half the height."""
        # A power of two, so that small changes in free memory need no new FFT plans.
        height, done = min(total, 1 << max(most, 1).bit_length() - 1), 0
        with self._using_tables():
            while done < total:
                try:
                    for finished in blocks(done, height):
                        done = finished
                except (MemoryError, cufft.CuFFTError) as error:
                    if getattr(error, "result", 2) not in _CUFFT_OUT_OF_MEMORY:
                        raise
                    if height == 1:
                        raise TooLargeError(
                            f"{self.name} has too little free memory for even one trace; free "
                            'some, or use the device "cpu"'
                        ) from None
                    height //= 2
                    self.forget_fft_plans()
                    self.card.measure_room()

    def forget_fft_plans(self) -> None:
        with self._lock:
            self._fft_plans.clear()

    def linked(self, chain: Chain, stepwise: Callable[[], Map]) -> Map:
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
        launch(
            "functions", len(x), out, cupy.ascontiguousarray(x), *out.shape, int(differenced), alpha
        )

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
        stream, plans = cupy.cuda.get_current_stream().ptr, self._fft_plans
        thread = threading.get_ident() * (stream == cupy.cuda.runtime.streamPerThread)
        key, rows = (kind, length, len(rows), stream, thread), cupy.ascontiguousarray(rows)
        with self._lock, self.stage("fft"):
            if key not in plans:
                plans[key] = cufft.Plan1d(length, kind, len(rows)), out.nbytes
            plans.move_to_end(key)
            plans[key][0].fft(rows, out, direction)
            while len(plans) > _CACHED_FFT_PLANS or (
                len(plans) > 2 and sum(size for _, size in plans.values()) > _CACHED_FFT_BYTES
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

    def spreader(self, stencil: Stencil) -> Any:
        order, begins, ends = by_point(stencil)
        return self._nodes(stencil, order, (begins, ends), stencil.n_points, stencil.n_points)

    def gatherer(self, stencil: Stencil) -> Any:
        counts = np.bincount(stencil.bins)
        crowd = int(np.median(counts[counts > 0]))
        ways = min(BLOCK // 4, 1 << ((crowd - 1) // _NODES_A_THREAD).bit_length())
        count = BLOCK // ways  # bins in a block
        members = by_bin(stencil, ways, -(-stencil.n_bins // count) * count)
        members = members.reshape(len(members), ways, -1, count).swapaxes(1, 2)
        more = members[0].size, len(members), ways.bit_length() - 1
        return self._nodes(stencil, slice(None), (members,), stencil.n_bins, more[0], *more)

    def _nodes(
        self,
        stencil: Stencil,
        order: Any,
        own: tuple[Array, ...],
        n_out: int,
        n_threads: int,
        *more: int,
    ) -> _Nodes:
        links = 2 * stencil.bins + stencil.mirrored
        indices = (self.upload(a, np.int32) for a in (*own, stencil.first[order], links[order]))
        values = self.upload(stencil.factors[order]), self.upload(stencil.weights[order].T)
        n_nodes, width = stencil.weights.shape
        return _Nodes((*indices, *values), (n_out, n_nodes, *more), n_threads, width)

    def spread(self, spectra: Array, table: _Nodes) -> Array:
        return self._through_nodes("spread", spectra, table)

    def gather(self, grids: Array, table: _Nodes) -> Array:
        return self._through_nodes("gather", grids, table, declared({"WIDTH": table.width}))

    def _through_nodes(self, kernel: str, rows: Array, table: _Nodes, constants: str = "") -> Array:
        out = self.empty((len(rows), table.sizes[0]), rows.dtype)
        arguments = rows, *table.arrays, out, *rows.shape, *table.sizes
        launch(kernel, -(-len(rows) // ROWS) * table.n_threads, *arguments, constants=constants)
        return out

    def unwrap(self, wrapped: Array, wrapping: Wrapping, out: Array) -> None:
        sizes = *out.shape, wrapped.shape[1], *_sizes(wrapping)
        launch("unwrap", out.size, wrapped, wrapping.scales, out, *sizes)

    def wrap(self, rows: Array, wrapping: Wrapping, length: int) -> Array:
        out = self.empty((len(rows), length), rows.dtype)
        sizes = *rows.shape, length, *_sizes(wrapping)
        launch("wrap", -(-len(rows) // ROWS) * length, rows, wrapping.scales, out, *sizes)
        return out

    def interpolate(
        self, values: Array, x: Array, rate: float, low: float, high: float, out: Array
    ) -> None:
        window = Window.of(values.dtype)
        sizes, span = (*values.shape, len(x), window.taps), (window.beta, rate, low, high)
        launch("interpolate", -(-len(values) // ROWS) * len(x), values, x, out, *sizes, *span)

    def running_sums(
        self, rows: Array, out: Array, gains: Array, starts: Array | None, alternates: bool = False
    ) -> None:
        stride = -1 if starts is None else int(len(starts) > 1)
        sizes = rows.shape[1], out.shape[1], stride, int(alternates)
        launch(
            "running_sums",
            len(rows) * BLOCK,
            rows,
            gains,
            gains if starts is None else starts,
            out,
            *sizes,
        )


def _sizes(wrapping: Wrapping) -> tuple[int, int, int]:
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
    scales, lead = (samples.scales, samples.lead) if samples else (before, 0)
    sizes += *before.shape, *after.shape, int(samples is not None), lead
    launch(kernel, out.size, rows, before, after, scales, out, *sizes)


def _resident_blocks(step: Step, rows: Array, out: Array, start: int, height: int) -> Iterator[int]:
    dtype = np.finfo(out.dtype).dtype
    for first in range(start, len(rows), height):
        place = slice(first, min(first + height, len(rows)))
        step.run(cupy.ascontiguousarray(rows[place], dtype), out[place], place)
        yield place.stop


def tf32_is_on() -> bool:
    linalg = cupy._core._routines_linalg
    exact = linalg.COMPUTE_TYPE_DEFAULT, linalg.COMPUTE_TYPE_PEDANTIC, linalg.COMPUTE_TYPE_FP32
    return linalg.get_compute_type(np.float32) not in exact
