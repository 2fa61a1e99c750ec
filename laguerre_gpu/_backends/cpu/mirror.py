"""The NumPy back end. Each custom primitive mirrors the CUDA kernel of the same name."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import DTypeLike, NDArray

from ..._compiled import reaches
from ..._math import basis
from ..._math.fourier import complex_type
from ..._math.nufft import Stencil
from ..._math.octaves import Window
from ..._threads import default_workers, run_on_threads, serial_blas
from ..base import Array, Backend, Blocks, Convolution, Fused, Map, Rates, Shortcut, Step, Wrapping
from ..convolution import ThroughFft, padded
from .scratch import scratch
from .shortened import Shortened

_GEMM_ROWS = 2048  # BLAS packs the table again for each block
_POINTS_AT_ONCE = 4096
_LARGEST_BLOCK_BYTES = 80 << 20
# Values that a fused kernel works through in one block: some 20 ms, after which Python can take an
# interrupt. And the fewest that are worth a thread.
_FUSED_VALUES, _THREAD_VALUES = 1 << 24, 1 << 19


@dataclass(frozen=True)
class _Taps:
    """A stencil as sparse matrices, with the mirrored nodes last."""

    taps: Any  # (node, point), over `points`
    points: slice
    bins: NDArray[np.int64]
    to_bins: Any  # (bin, node), with the factors, for gathering
    n_plain: int
    factors: NDArray[Any]
    n_out: int


class NumpyBackend(Backend):
    """Blocks of traces on a pool of threads, each with single-threaded FFT and BLAS."""

    name = "cpu"
    kernel = "numpy"
    xp = np
    any_layout = True
    rates = Rates(multiply_add=0.025, fft=0.42, move=0.8)
    lanes = 4  # rows that the FFT works on at once
    # Blocks should stay in cache, but small ones lose more by handing the GIL to and fro.
    block_bytes = 32 << 20

    def __init__(self, workers: int | None = None) -> None:
        self.workers = workers or default_workers()

    def map_rows(self, step: Step, rows: Array, out: Array) -> None:
        if step.fused:
            height, workers = self._fused_rows(step.fused, len(rows))
            # A last few rows join the block before them. Alone they would take another route
            # through the kernel, and their rounding would depend on the number of workers.
            count = max(1, (len(rows) - 1 - step.fused.lanes // 2) // height + 1)
        else:
            height, workers = self._block_rows(step, len(rows)), self.workers
            count = -(-len(rows) // height)
        dtype = out.dtype if rows.dtype.kind == "c" else np.finfo(out.dtype).dtype
        reads = step.strided and rows.dtype == dtype and reaches(rows)
        writes = reaches(out) and (step.strided or out.flags.c_contiguous)

        def work(index: int) -> None:
            place = slice(index * height, (index + 1) * height if index + 1 < count else len(rows))
            block, result = rows[place], out[place]
            if step.inspect:
                step.inspect(block, place)
            block = block if reads else np.require(block, dtype, ["C", "A"])
            if writes and step.fused:
                return step.run(block, result, place)
            with scratch:
                own = result if writes else self.empty(result.shape, result.dtype)
                step.run(block, own, place)
                if not writes:
                    result[...] = own

        with nullcontext() if step.fused else serial_blas():
            run_on_threads(work, count, workers)

    def _fused_rows(self, fused: Fused, n_rows: int) -> tuple[int, int]:
        """The height of a block, and the number of threads."""
        groups, values = -(-n_rows // fused.lanes), fused.lanes * fused.row_bytes // 4
        workers = max(1, min(self.workers, groups * values // _THREAD_VALUES))
        rounds = -(-groups * values // (_FUSED_VALUES * workers))
        return -(-groups // (rounds * workers)) * fused.lanes, workers

    def _block_rows(self, step: Step, n_rows: int) -> int:
        best = _GEMM_ROWS if step.gemm else max(16, self.block_bytes // step.row_bytes)
        most = max(1, min(best, _LARGEST_BLOCK_BYTES // step.row_bytes))
        rounds = -(-n_rows // (most * self.workers))
        even = -(-n_rows // (rounds * self.workers))
        lanes = self.lanes if most >= self.lanes else 1
        return even if even < lanes else min(-(-even // lanes), most // lanes) * lanes

    def upload(self, table: NDArray[Any], dtype: DTypeLike | None = None) -> Array:
        table = np.ascontiguousarray(table, dtype)
        self.table_bytes += table.nbytes
        return table

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return scratch.take(shape, dtype)

    def functions(self, x: Array, alpha: float, out: Array, differenced: bool = False) -> None:
        values = basis.functions(out.shape[1], x, alpha)
        out[...] = np.diff(values, axis=1, prepend=0.0) if differenced else values

    def function_blocks(self, n_terms: int, x: Array, size: int, alpha: float) -> Blocks:
        return basis.function_blocks(n_terms, x, size, alpha)

    def convolver(self, convolution: Convolution) -> Map:
        return ThroughFft(convolution, self)

    def matmul(self, left: Array, right: Array, out: Array) -> None:
        np.matmul(left, right, out=out)

    def rfft(self, rows: Array) -> Array:
        return scipy.fft.rfft(rows, workers=1)

    def irfft(self, spectra: Array, length: int) -> Array:
        return scipy.fft.irfft(spectra, length, norm="forward", workers=1)

    def shortened(self, general: Map, shortcut: Shortcut, stepwise: Callable[[], Map]) -> Map:
        return Shortened(stepwise(), general)

    def extend(
        self,
        traces: Array,
        before: Array,
        after: Array,
        length: int,
        samples: Wrapping | None = None,
    ) -> Array:
        n, lead = traces.shape[1], samples.lead if samples else 0
        end, start = n - lead, length - lead  # the places just after the samples, and of the first
        extended = self.empty((len(traces), length), traces.dtype)
        if samples:
            _wrap_scaled(traces, samples, extended)
        else:
            extended[:, :n] = traces
        np.matmul(traces[:, n - len(after) :], after, out=extended[:, end : end + after.shape[1]])
        extended[:, end + after.shape[1] : start - before.shape[1]] = 0
        np.matmul(
            traces[:, : len(before)], before, out=extended[:, start - before.shape[1] : start]
        )
        return extended

    def fold(
        self,
        extended: Array,
        before: Array,
        after: Array,
        out: Array,
        samples: Wrapping | None = None,
    ) -> None:
        n, lead = out.shape[1], samples.lead if samples else 0
        end, start = n - lead, extended.shape[1] - lead
        if samples:
            self.unwrap(extended, samples, out)
        else:
            out[:] = extended[:, :n]
        out[:, n - len(after) :] += extended[:, end : end + after.shape[1]] @ after.T
        out[:, : len(before)] += extended[:, start - before.shape[1] : start] @ before.T

    def spreader(self, stencil: Stencil) -> Any:
        return self._band(stencil, gathers=False)

    def gatherer(self, stencil: Stencil) -> Any:
        return self._band(stencil, gathers=True)

    def _band(self, stencil: Stencil, gathers: bool) -> _Taps:
        order = np.argsort(stencil.mirrored, kind="stable")
        n_nodes, width = stencil.weights.shape
        points = slice(int(stencil.first.min()), int(stencil.first.max()) + width)
        index: Any = np.int32 if max(n_nodes * width, stencil.n_points) < 2**31 else np.int64
        first = (stencil.first[order] - points.start).astype(index)
        taps = scipy.sparse.csr_array(
            (
                self.upload(stencil.weights[order].ravel()),
                self.upload((first[:, None] + np.arange(width, dtype=index)).ravel()),
                np.arange(0, n_nodes * width + 1, width, dtype=index),
            ),
            shape=(n_nodes, points.stop - points.start),
        )
        bins, to_bins = self.upload(stencil.bins[order]), None
        if gathers:
            folded = np.where(stencil.mirrored, stencil.factors.conj(), stencil.factors)
            where = (bins.astype(index), np.arange(n_nodes, dtype=index))
            to_bins = scipy.sparse.csr_array(
                (self.upload(folded[order]), where), shape=(stencil.n_bins, n_nodes)
            )
        return _Taps(
            taps if gathers else taps.T,
            points,
            bins,
            to_bins,
            n_nodes - int(stencil.mirrored.sum()),
            self.upload(stencil.factors[order, None]),
            stencil.n_bins if gathers else stencil.n_points,
        )

    # The sparse products run with the traces along the fast axis, which vectorises them.

    def spread(self, spectra: Array, table: _Taps) -> Array:
        nodes = self.empty((len(table.bins), len(spectra)), spectra.dtype)
        np.take(self._transposed(spectra), table.bins, axis=0, out=nodes, mode="clip")
        np.conjugate(nodes[table.n_plain :], out=nodes[table.n_plain :])
        nodes *= table.factors
        grids = self.empty((len(spectra), table.n_out), spectra.dtype)
        grids[:, : table.points.start] = 0
        grids[:, table.points] = _real_product(table.taps, nodes).T
        grids[:, table.points.stop :] = 0
        return grids

    def gather(self, grids: Array, table: _Taps) -> Array:
        nodes = _real_product(table.taps, self._transposed(grids[:, table.points]))
        np.conjugate(nodes[table.n_plain :], out=nodes[table.n_plain :])
        return self._transposed(table.to_bins @ nodes)

    def _transposed(self, rows: Array) -> Array:
        columns = self.empty(rows.shape[::-1], rows.dtype)
        columns[:] = rows.T
        return columns

    def unwrap(self, wrapped: Array, wrapping: Wrapping, out: Array) -> None:
        scales, lead, count = wrapping.scales, wrapping.lead, len(wrapping.scales)
        sums = self.empty((len(out), count + 1), out.dtype) if wrapping.differenced else out
        np.multiply(wrapped[:, wrapped.shape[1] - lead :], scales[:lead], out=sums[:, :lead])
        np.multiply(wrapped[:, : count - lead], scales[lead:], out=sums[:, lead:count])
        sums[:, count:] = 0
        if wrapping.differenced:
            live = min(count, out.shape[1])
            np.subtract(sums[:, :live], sums[:, 1 : live + 1], out=out[:, :live])
            out[:, live:] = 0

    def wrap(self, rows: Array, wrapping: Wrapping, length: int) -> Array:
        count, lead = len(wrapping.scales), wrapping.lead
        sums = terms = rows[:, :count]
        if wrapping.differenced:
            live, sums = terms.shape[1], self.empty((len(rows), count), rows.dtype)
            sums[:, 0], sums[:, live:] = terms[:, 0], -terms[:, -1:]
            np.subtract(terms[:, 1:], terms[:, :-1], out=sums[:, 1:live])
        wrapped = self.empty((len(rows), length), rows.dtype)
        _wrap_scaled(sums, wrapping, wrapped)
        wrapped[:, count - lead : length - lead] = 0
        return wrapped

    def interpolate(
        self, values: Array, x: Array, rate: float, low: float, high: float, out: Array
    ) -> None:
        chosen, columns = np.flatnonzero((x > low) & (x <= high)), self._transposed(values)
        window = Window.of(values.dtype)
        for start in range(0, len(chosen), _POINTS_AT_ONCE):
            points = chosen[start : start + _POINTS_AT_ONCE]
            position = rate * x[points, None]
            taps = np.ceil(position - window.taps / 2).astype(int) + np.arange(window.taps)
            weights, starts = (
                window.at(taps - position).astype(out.dtype),
                np.arange(len(points) + 1),
            )
            entries = weights.ravel(), taps.ravel() % len(columns), window.taps * starts
            out[:, points] += (
                scipy.sparse.csr_array(entries, (len(points), len(columns))) @ columns
            ).T

    def running_sums(
        self, rows: Array, out: Array, gains: Array, starts: Array | None, alternates: bool = False
    ) -> None:
        terms = padded(self, rows, out.shape[1], np.float64)
        signs = 1.0 - 2 * alternates * (np.arange(out.shape[1]) % 2)
        sums = np.cumsum(terms * signs, axis=1) * signs
        less = gains[0] * sums[:, -1] if starts is None else starts
        out[...] = gains * (sums - terms / 2) - less[:, None]


def _wrap_scaled(rows: Array, wrapping: Wrapping, wrapped: Array) -> None:
    scales, lead = wrapping.scales, wrapping.lead
    np.multiply(rows[:, lead:], scales[lead:], out=wrapped[:, : len(scales) - lead])
    np.multiply(rows[:, :lead], scales[:lead], out=wrapped[:, wrapped.shape[1] - lead :])


def _real_product(matrix: Any, columns: Array) -> Array:
    """A real sparse matrix times complex columns, at half the work of a complex product."""
    return (matrix @ columns.view(matrix.dtype)).view(complex_type(matrix.dtype))
