"""The NumPy back end. Each custom primitive mirrors the CUDA kernel of the same name."""

import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import fft, sparse

from .base import Array, Backend, Rates, Stencil, Step, complex_type
from .threads import Arena, default_workers, run_on_threads, serial_blas

_GEMM_ROWS = 2048  # BLAS packs the table again for each block
_LARGEST_BLOCK_BYTES = 128 << 20
_KEPT_ARENA_BYTES = 64 << 20


@dataclass(frozen=True)
class Band:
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
    xp = np
    rates = Rates(multiply_add=0.031, fft=0.24, move=0.5)
    lanes = 4  # rows that the FFT works on at once
    # Blocks should stay in cache, but small ones lose more by handing the GIL to and fro.
    block_bytes = 32 << 20

    def __init__(self, workers: int | None = None) -> None:
        self.workers = workers or default_workers()
        self._idle: list[Arena] = []
        self._local = threading.local()

    def map_rows(self, step: Step, rows: Array, out: Array) -> None:
        height = self._block_rows(step, len(rows))
        dtype = out.real.dtype

        def work(index: int) -> None:
            place = slice(index * height, (index + 1) * height)
            if step.inspect:
                step.inspect(rows[place], place)
            try:
                arena = self._idle.pop()
            except IndexError:
                arena = Arena()
            arena.reset()
            self._local.arena = arena
            try:
                step.run(np.require(rows[place], dtype, ["C", "A"]), out[place], place)
            finally:
                self._local.arena = None
                self._idle.append(arena)

        with serial_blas():
            run_on_threads(work, -(-len(rows) // height), self.workers)
        if height * step.row_bytes > _KEPT_ARENA_BYTES:
            self.release_scratch()

    def release_scratch(self) -> None:
        self._idle.clear()

    def _block_rows(self, step: Step, n_rows: int) -> int:
        best = _GEMM_ROWS if step.gemm else max(16, self.block_bytes // step.row_bytes)
        most = max(1, min(best, _LARGEST_BLOCK_BYTES // step.row_bytes))
        rounds = -(-n_rows // (most * self.workers))
        even = -(-n_rows // (rounds * self.workers))
        return even if even < self.lanes else -(-even // self.lanes) * self.lanes

    def upload(self, table: NDArray[Any], dtype: DTypeLike | None = None) -> Array:
        table = np.ascontiguousarray(table, dtype)
        self.table_bytes += table.nbytes
        return table

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        arena = getattr(self._local, "arena", None)
        return arena.take(shape, dtype) if arena else np.empty(shape, dtype)

    def matmul(self, left: Array, right: Array, out: Array) -> None:
        np.matmul(left, right, out=out)

    def rfft(self, rows: Array) -> Array:
        return fft.rfft(rows, workers=1)

    def irfft(self, spectra: Array, length: int) -> Array:
        return fft.irfft(spectra, length, norm="forward", workers=1)

    def extend(self, traces: Array, before: Array, after: Array, length: int) -> Array:
        n, history = traces.shape[1], len(before)
        tail, lead = n + after.shape[1], length - before.shape[1]
        extended = self.empty((len(traces), length), traces.dtype)
        extended[:, :n] = traces
        np.matmul(traces[:, n - history :], after, out=extended[:, n:tail])
        extended[:, tail:lead] = 0
        np.matmul(traces[:, :history], before, out=extended[:, lead:])
        return extended

    def fold(self, extended: Array, before: Array, after: Array, out: Array) -> None:
        n, history = out.shape[1], len(before)
        out[:] = extended[:, :n]
        out[:, n - history :] += extended[:, n : n + after.shape[1]] @ after.T
        out[:, :history] += extended[:, -before.shape[1] :] @ before.T

    def spreader(self, stencil: Stencil) -> Any:
        return self._band(stencil, gathers=False)

    def gatherer(self, stencil: Stencil) -> Any:
        return self._band(stencil, gathers=True)

    def _band(self, stencil: Stencil, gathers: bool) -> Band:
        order = np.argsort(stencil.mirrored, kind="stable")
        n_nodes, width = stencil.weights.shape
        points = slice(int(stencil.first.min()), int(stencil.first.max()) + width)
        index: Any = np.int32 if max(n_nodes * width, stencil.n_points) < 2**31 else np.int64
        first = (stencil.first[order] - points.start).astype(index)
        taps = sparse.csr_array(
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
            to_bins = sparse.csr_array(
                (self.upload(folded[order]), where), shape=(stencil.n_bins, n_nodes)
            )
        return Band(
            taps if gathers else taps.T,
            points,
            bins,
            to_bins,
            n_nodes - int(stencil.mirrored.sum()),
            self.upload(stencil.factors[order, None]),
            stencil.n_bins if gathers else stencil.n_points,
        )

    # The sparse products run with the traces along the fast axis, which vectorises them.

    def spread(self, spectra: Array, table: Band) -> Array:
        nodes = self.empty((len(table.bins), len(spectra)), spectra.dtype)
        np.take(self._transposed(spectra), table.bins, axis=0, out=nodes, mode="clip")
        np.conjugate(nodes[table.n_plain :], out=nodes[table.n_plain :])
        nodes *= table.factors
        grids = self.empty((len(spectra), table.n_out), spectra.dtype)
        grids[:, : table.points.start] = 0
        grids[:, table.points] = _real_product(table.taps, nodes).T
        grids[:, table.points.stop :] = 0
        return grids

    def gather(self, grids: Array, table: Band) -> Array:
        nodes = _real_product(table.taps, self._transposed(grids[:, table.points]))
        np.conjugate(nodes[table.n_plain :], out=nodes[table.n_plain :])
        return self._transposed(table.to_bins @ nodes)

    def _transposed(self, rows: Array) -> Array:
        columns = self.empty(rows.shape[::-1], rows.dtype)
        columns[:] = rows.T
        return columns

    def unwrap(self, wrapped: Array, scales: Array, out: Array) -> None:
        n, half = len(scales), len(scales) // 2
        low, high = wrapped[:, wrapped.shape[1] - half :], wrapped[:, : n - half]
        if out.shape[1] == n:
            np.multiply(low, scales[:half], out=out[:, :half])
            np.multiply(high, scales[half:], out=out[:, half:])
            return
        low *= scales[:half]
        high *= scales[half:]
        np.subtract(low[:, :-1], low[:, 1:], out=out[:, : half - 1])
        np.subtract(low[:, -1], high[:, 0], out=out[:, half - 1])
        np.subtract(high[:, :-1], high[:, 1:], out=out[:, half:])

    def wrap(self, rows: Array, scales: Array, length: int) -> Array:
        n, half = len(scales), len(scales) // 2
        if rows.shape[1] < n:
            terms, rows = rows, self.empty((len(rows), n), rows.dtype)
            rows[:, 0], rows[:, -1] = terms[:, 0], -terms[:, -1]
            np.subtract(terms[:, 1:], terms[:, :-1], out=rows[:, 1:-1])
        wrapped = self.empty((len(rows), length), rows.dtype)
        np.multiply(rows[:, half:], scales[half:], out=wrapped[:, : n - half])
        wrapped[:, n - half : length - half] = 0
        np.multiply(rows[:, :half], scales[:half], out=wrapped[:, length - half :])
        return wrapped

    def cut_pieces(self, rows: Array, window: Array, start: int, hop: int, count: int) -> Array:
        windows = np.lib.stride_tricks.sliding_window_view(rows[:, start:], len(window), axis=1)
        pieces = self.empty((len(rows), count, len(window)), rows.dtype)
        np.multiply(windows[:, ::hop][:, :count], window, out=pieces)
        return pieces.reshape(-1, len(window))

    def multiply_spectra(self, spectra: Array, factors: Array) -> None:
        spectra *= factors

    def add_pairs(self, early: Array, late: Array | None, n_terms: int, *outs: Array) -> None:
        shared = min(early.shape[1], n_terms)
        for turn, out in enumerate(outs):
            dealt = slice(turn, None, len(outs))
            if late is None:
                out[:, :shared] = early[dealt, :shared]
                out[:, shared:] = 0
            else:
                np.add(early[dealt, :shared], late[dealt, :shared], out=out[:, :shared])
                out[:, shared:n_terms] = late[dealt, shared:n_terms]
                out[:, n_terms:] = 0

    def running_sum(self, rows: Array) -> Array:
        return np.cumsum(rows, axis=1, dtype=np.float64, out=self.empty(rows.shape, np.float64))


def _real_product(matrix: Any, columns: Array) -> Array:
    """A real sparse matrix times complex columns, at half the work of a complex product."""
    return (matrix @ columns.view(matrix.dtype)).view(complex_type(matrix.dtype))
