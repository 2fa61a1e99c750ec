"""The NumPy back end. Each custom primitive mirrors the CUDA kernel of the same name."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import DTypeLike, NDArray

from ..._compiled import usable_in_place
from ..._math import basis
from ..._math.fourier import complex_type
from ..._math.nufft import Stencil
from ..._math.octaves import Window
from ..._threads import default_workers, run_on_threads, serial_blas, serial_mkl
from ..base import Array, Backend, Blocks, Convolution, Fused, Map, Rates, Shortcut, Step, Wrapping
from ..convolution import ThroughFft, padded
from .scratch import scratch
from .shortened import Shortened

_GEMM_ROWS = 2048  # BLAS packs the table again for each block
_LEAST_ROWS = 16  # in a block that is sized for the cache
_LARGEST_BLOCK_BYTES = 80 << 20  # of scratch memory
_POINTS_AT_ONCE = 4096  # in one sparse product of `interpolate`
# A fused kernel's work is counted in values of its scratch memory, as if all were float32.
_VALUE_BYTES = 4
_FUSED_VALUES = 1 << 24  # in one block: some 20 ms, after which Python can take an interrupt
_THREAD_VALUES = 1 << 19  # the fewest that are worth a thread


@dataclass(frozen=True)
class _Taps:
    """A stencil as sparse matrices, with the mirrored nodes last."""

    # The types are quoted, as SciPy imports `sparse` only when it is first used.
    taps: "scipy.sparse.sparray"  # (node, point) to gather, and (point, node) to spread
    points: slice  # the part of the grid that the nodes touch
    bins: NDArray[np.int64]  # of each node
    to_bins: "scipy.sparse.sparray"  # (bin, node), with the factors. It is None in a spreader
    n_plain: int  # the nodes that are not mirrored
    factors: Array  # of each node
    n_out: int  # the length of a result's rows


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
            n_blocks = max(1, (len(rows) - 1 - step.fused.lanes // 2) // height + 1)
        else:
            height = self._block_rows(step, len(rows))
            workers = self.workers
            n_blocks = -(-len(rows) // height)
        dtype = out.dtype if rows.dtype.kind == "c" else np.finfo(out.dtype).dtype
        reads_in_place = step.strided and rows.dtype == dtype and usable_in_place(rows)
        writes_in_place = usable_in_place(out) and (step.strided or out.flags.c_contiguous)
        may_use_blas = step.gemm or not step.strided  # a strided step runs in our own kernel

        def run_block(index: int) -> None:
            stop = (index + 1) * height if index + 1 < n_blocks else len(rows)
            place = slice(index * height, stop)
            block, result = rows[place], out[place]
            if step.inspect:
                step.inspect(block, place)
            if not reads_in_place:
                block = np.require(block, dtype, ["C", "A"])
            if writes_in_place and step.fused:
                step.run(block, result, place)
                return
            with scratch, serial_mkl() if may_use_blas else nullcontext():
                if writes_in_place:
                    step.run(block, result, place)
                else:
                    contiguous = self.empty(result.shape, result.dtype)
                    step.run(block, contiguous, place)
                    result[...] = contiguous

        with nullcontext() if step.fused else serial_blas():
            run_on_threads(run_block, n_blocks, workers)

    def _fused_rows(self, fused: Fused, n_rows: int) -> tuple[int, int]:
        """The height of a fused kernel's blocks, and the number of threads that share them."""
        n_groups = -(-n_rows // fused.lanes)
        n_values = n_groups * (fused.lanes * fused.row_bytes // _VALUE_BYTES)
        workers = max(1, min(self.workers, n_values // _THREAD_VALUES))
        rounds = -(-n_values // (_FUSED_VALUES * workers))
        groups_in_block = -(-n_groups // (rounds * workers))
        return groups_in_block * fused.lanes, workers

    def _block_rows(self, step: Step, n_rows: int) -> int:
        """The height of the blocks of any other step: equal for all threads, and in whole lanes."""
        row_bytes = max(1, step.row_bytes)
        best = _GEMM_ROWS if step.gemm else max(_LEAST_ROWS, self.block_bytes // row_bytes)
        tallest = max(1, min(best, _LARGEST_BLOCK_BYTES // row_bytes))
        rounds = -(-n_rows // (tallest * self.workers))
        height = -(-n_rows // (rounds * self.workers))
        lanes = self.lanes if tallest >= self.lanes else 1
        if height < lanes:
            return height
        return min(-(-height // lanes), tallest // lanes) * lanes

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
        n = traces.shape[1]
        lead = samples.lead if samples else 0
        end = n - lead  # the place just after the last sample
        start = length - lead  # the place of the first sample, modulo the length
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
        n = out.shape[1]
        lead = samples.lead if samples else 0
        end = n - lead  # both places are as in `extend`
        start = extended.shape[1] - lead
        if samples:
            self.unwrap(extended, samples, out)
        else:
            out[:] = extended[:, :n]
        out[:, n - len(after) :] += extended[:, end : end + after.shape[1]] @ after.T
        out[:, : len(before)] += extended[:, start - before.shape[1] : start] @ before.T

    def spreader(self, stencil: Stencil) -> _Taps:
        return self._taps(stencil, gathers=False)

    def gatherer(self, stencil: Stencil) -> _Taps:
        return self._taps(stencil, gathers=True)

    def _taps(self, stencil: Stencil, gathers: bool) -> _Taps:
        order = np.argsort(stencil.mirrored, kind="stable")
        n_nodes, width = stencil.weights.shape
        points = slice(int(stencil.first.min()), int(stencil.first.max()) + width)
        fits_int32 = max(n_nodes * width, stencil.n_points) < 2**31
        index_type: DTypeLike = np.int32 if fits_int32 else np.int64

        first = (stencil.first[order] - points.start).astype(index_type)
        weights = self.upload(stencil.weights[order].ravel())
        columns = self.upload((first[:, None] + np.arange(width, dtype=index_type)).ravel())
        row_starts = np.arange(0, n_nodes * width + 1, width, dtype=index_type)
        taps = scipy.sparse.csr_array(
            (weights, columns, row_starts), shape=(n_nodes, points.stop - points.start)
        )

        bins = self.upload(stencil.bins[order])
        to_bins = None
        if gathers:
            folded = np.where(stencil.mirrored, stencil.factors.conj(), stencil.factors)
            where = (bins.astype(index_type), np.arange(n_nodes, dtype=index_type))
            to_bins = scipy.sparse.csr_array(
                (self.upload(folded[order]), where), shape=(stencil.n_bins, n_nodes)
            )
        return _Taps(
            taps=taps if gathers else taps.T,
            points=points,
            bins=bins,
            to_bins=to_bins,
            n_plain=n_nodes - int(stencil.mirrored.sum()),
            factors=self.upload(stencil.factors[order, None]),
            n_out=stencil.n_bins if gathers else stencil.n_points,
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
        scales, lead = wrapping.scales, wrapping.lead
        count = len(scales)
        sums = self.empty((len(out), count + 1), out.dtype) if wrapping.differenced else out
        np.multiply(wrapped[:, wrapped.shape[1] - lead :], scales[:lead], out=sums[:, :lead])
        np.multiply(wrapped[:, : count - lead], scales[lead:], out=sums[:, lead:count])
        sums[:, count:] = 0
        if wrapping.differenced:
            live = min(count, out.shape[1])
            np.subtract(sums[:, :live], sums[:, 1 : live + 1], out=out[:, :live])
            out[:, live:] = 0

    def wrap(self, rows: Array, wrapping: Wrapping, length: int) -> Array:
        count = len(wrapping.scales)
        lead = wrapping.lead
        terms = rows[:, :count]
        sums = terms
        if wrapping.differenced:
            live = terms.shape[1]
            sums = self.empty((len(rows), count), rows.dtype)
            sums[:, 0] = terms[:, 0]
            sums[:, live:] = -terms[:, -1:]
            np.subtract(terms[:, 1:], terms[:, :-1], out=sums[:, 1:live])
        wrapped = self.empty((len(rows), length), rows.dtype)
        _wrap_scaled(sums, wrapping, wrapped)
        wrapped[:, count - lead : length - lead] = 0
        return wrapped

    def interpolate(
        self, values: Array, x: Array, rate: float, low: float, high: float, out: Array
    ) -> None:
        chosen = np.flatnonzero((x > low) & (x <= high))
        columns = self._transposed(values)
        period = len(columns)
        window = Window.of(values.dtype)
        for start in range(0, len(chosen), _POINTS_AT_ONCE):
            points = chosen[start : start + _POINTS_AT_ONCE]
            position = rate * x[points, None]
            taps = np.ceil(position - window.taps / 2).astype(int) + np.arange(window.taps)
            weights = window.at(taps - position).astype(out.dtype)
            row_starts = window.taps * np.arange(len(points) + 1)
            matrix = scipy.sparse.csr_array(
                (weights.ravel(), taps.ravel() % period, row_starts), shape=(len(points), period)
            )
            out[:, points] += (matrix @ columns).T

    def running_sums(
        self, rows: Array, out: Array, gains: Array, starts: Array | None, alternates: bool = False
    ) -> None:
        terms = padded(self, rows, out.shape[1], np.float64)
        signs = np.ones(out.shape[1])
        if alternates:
            signs[1::2] = -1
        sums = np.cumsum(terms * signs, axis=1) * signs
        if starts is None:
            starts = gains[0] * sums[:, -1]
        out[...] = gains * (sums - terms / 2) - starts[:, None]


def _wrap_scaled(rows: Array, wrapping: Wrapping, wrapped: Array) -> None:
    """Put the scaled rows at their places in `wrapped`, and leave its other places alone."""
    scales, lead = wrapping.scales, wrapping.lead
    np.multiply(rows[:, lead:], scales[lead:], out=wrapped[:, : len(scales) - lead])
    np.multiply(rows[:, :lead], scales[:lead], out=wrapped[:, wrapped.shape[1] - lead :])


def _real_product(matrix: "scipy.sparse.sparray", columns: Array) -> Array:
    """A real sparse matrix times complex columns, at half the work of a complex product."""
    return (matrix @ columns.view(matrix.dtype)).view(complex_type(matrix.dtype))
