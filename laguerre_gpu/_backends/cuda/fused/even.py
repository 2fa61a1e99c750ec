"""A chain at even angles as one launch, compiled for its plan: the constants and the tables.

`even.cuh` describes the layout. Places and sizes in shared memory count complex values.
"""

from abc import abstractmethod
from typing import Any, ClassVar

import cupy
import numpy as np
from numpy.typing import NDArray

from ...._math.fourier import complex_type
from ...._math.nufft import Stencil, alternating
from ...base import Array, Chain, Shortcut
from ..launch import declared, launch
from ..layout import Fft, in_pieces
from .base import ChainKernel, Upload, end_sizes

_HEAD_RUNS = 8  # as in even_back.cu
_MOST_THREADS = 512
_MOST_DEPTH = 40  # nodes on one point of the grid, all of which a thread holds at once
# Of a typical multiprocessor. They only set how many blocks the compiler should plan for.
_SHARED_BYTES, _REGISTERS = 96 << 10, 1 << 16


class _EvenKernel(ChainKernel):
    """What both directions share."""

    _THREAD_REGISTERS: ClassVar[dict[int, int]]  # that spill nothing, by the size of a float

    def __init__(self, chain: Chain) -> None:
        assert chain.even
        self._chain, self._samples = chain, chain.even.samples
        self._nodes = chain.even.staggered()
        self._term_fft = Fft.of(chain.length // 2, chain.dtype, staggered=True)
        self._sample_fft = Fft.of(chain.bands[0].period // 2, chain.dtype, staggered=True)
        self._most_threads = _REGISTERS // self._THREAD_REGISTERS[chain.dtype.itemsize] // 128 * 128
        self._threads = _threads(self._term_fft, min(self._most_threads, _MOST_THREADS))
        self._before, self._after = chain.ends or np.empty((2, 0, 0))
        # The kernels get the sign of each sum from the place of the angles.
        scales = chain.terms.scales * alternating(len(chain.terms.scales))
        self._gain = float(scales[-1])
        self._scales = scales[: np.flatnonzero(scales != self._gain).max(initial=-1) + 1]

    @abstractmethod
    def _own_constants(self) -> dict[str, Any]: ...

    @abstractmethod
    def _own_tables(self) -> list[NDArray[Any]]: ...

    def load(self, upload: Upload) -> None:
        chain, ffts = self._chain, (self._term_fft, self._sample_fft)
        twiddles = [fft.twiddles() for fft in ffts]
        blocks = min(_SHARED_BYTES // int(self.shared_bytes), self._most_threads // self._threads)
        constants: dict[str, Any] = {
            "THREADS": self._threads,
            "BLOCKS": max(1, blocks),
            "POINTS": [fft.points for fft in ffts],
            "RADICES": [fft.code for fft in ffts],
            "PADS": [fft.pad for fft in ffts],
            "SAMPLE_TWIDDLES_AT": len(twiddles[0]),
            "N_SAMPLES": chain.n_samples,
            "LEAD": self._samples.lead,
            "N_TERMS": chain.n_terms,
            "N_SUMS": len(chain.terms.scales),
            "N_SCALED": len(self._scales),
            "DIFFERENCED": chain.terms.differenced,
            "N_NODES": len(self._nodes.first),
        }
        self._constants = declared(constants | end_sizes(chain) | self._own_constants())
        maybe_empty = self._scales, self._before, self._after
        tables = [np.concatenate(twiddles), self._samples.scales]
        tables += [np.append(table, 0) for table in maybe_empty] + self._own_tables()
        kinds: dict[str, Any] = {"f": chain.dtype, "c": complex_type(chain.dtype)}
        self._tables = [upload(table, kinds[table.dtype.kind]) for table in tables]

    def _launch(self, name: str, rows: Array, *results: Any) -> None:
        how: Any = {"block": self._threads, "shared": int(self.shared_bytes)}
        threads = self._threads * len(rows)
        launch(name, threads, rows, *self._tables, *results, constants=self._constants, **how)


class EvenToTerms(_EvenKernel):
    _THREAD_REGISTERS: ClassVar = {4: 80, 8: 168}

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain)
        self._width = self._nodes.weights.shape[1]
        n_predicted = self._before.shape[1] + self._after.shape[1]
        bins = self._width + max(self._sample_fft.points, n_predicted)
        room = max(self._term_fft.room, self._sample_fft.room + bins)
        self.shared_bytes = 2 * chain.dtype.itemsize * room

    def _own_constants(self) -> dict[str, Any]:
        return {"SIDE": self._sample_fft.room, "WIDTH": self._width}

    def _own_tables(self) -> list[NDArray[Any]]:
        """The nodes, as `gathered` reads them."""
        nodes, half = self._nodes, self._width // 2
        odd_first = nodes.first % 2
        taps = 2 * np.arange(half)
        rows = np.arange(len(odd_first))[:, None]
        even_weights = nodes.weights[rows, odd_first[:, None] + taps]
        odd_weights = nodes.weights[rows, 1 - odd_first[:, None] + taps[::-1]]
        even_start = (nodes.first + 1) // 2
        odd_start = self._sample_fft.points - half - nodes.first // 2
        factors = 2 * nodes.factors  # a complex FFT gives half of each real sum
        weights = np.dstack([even_weights, odd_weights]).reshape(nodes.weights.shape)
        columns = weights, factors.real, factors.imag, even_start, odd_start
        return [in_pieces(np.column_stack(columns), self._threads, self._chain.dtype)]

    def __call__(self, rows: Array, out: Array, /, *_: Any) -> None:
        self._launch("to_terms_even", rows, out, self._gain)


class EvenToSamples(_EvenKernel):
    """The adjoint, or with a shortcut the inverse of band-limited series."""

    _THREAD_REGISTERS: ClassVar = {4: 128, 8: 255}

    def __init__(self, chain: Chain, shortcut: Shortcut | None = None) -> None:
        super().__init__(chain)
        self._shortcut, nodes = shortcut, self._nodes
        self._first_point = int(nodes.first[0]) // 2 * 2
        stop = int(nodes.first[-1]) + nodes.weights.shape[1]
        self._points = np.arange(self._first_point, stop + stop % 2)
        self._depths = _depths(nodes, self._points, self._threads)
        self._n_head = len(shortcut.head) if shortcut else _HEAD_RUNS
        reaches = shortcut.reaches(self._n_head // _HEAD_RUNS) if shortcut else [0] * _HEAD_RUNS
        self._head_tasks = np.cumsum([0, *reaches]).tolist()

        # The terms' FFT gives way to the grid, each thread's totals and the head, in that order.
        # Beside them lie the nodes, which give way to the samples' FFT.
        size, n_predicted = 2 * chain.dtype.itemsize, self._before.shape[1] + self._after.shape[1]
        self._totals_at = len(self._points)
        self._head_at = self._totals_at + self._threads * 16 // size * bool(shortcut)
        head_room = (self._n_head + self._head_tasks[-1] + 1) // 2
        self._side = max(self._term_fft.room, self._head_at + head_room, n_predicted)
        room = self._side + max(len(nodes.first), self._sample_fft.room)
        self.shared_bytes = size * room if max(self._depths) <= _MOST_DEPTH else np.inf

    def _own_constants(self) -> dict[str, Any]:
        shortcut, run = self._shortcut, 16 // self._chain.dtype.itemsize
        sizes = [-(-(1 + depth) // run) * run * self._threads for depth in self._depths]
        return {
            "SIDE": self._side,
            "TOTALS_AT": self._totals_at,
            "HEAD_AT": self._head_at,
            "FIRST_POINT": self._first_point,
            "N_POINTS": len(self._points),
            "DEPTHS": self._depths,
            "DEPTHS_AT": np.cumsum([0, *sizes]).tolist(),
            "SHORTCUT": bool(shortcut),
            "N_HEAD": self._n_head,
            "HEAD_TASKS": self._head_tasks,
            "PROBE_STEP": shortcut.probe_step if shortcut else 1,
            "N_LAST": shortcut.n_last if shortcut else 0,
        }

    def _own_tables(self) -> list[NDArray[Any]]:
        """The nodes' factors in the order of their bins, the points of the grid, and the head."""
        factors, dtype = 2 * self._nodes.factors, self._chain.dtype  # as for the forward pass
        rounds = np.split(self._points, range(self._threads, len(self._points), self._threads))
        points = [
            in_pieces(_records(self._nodes, own, depth), self._threads, dtype)
            for own, depth in zip(rounds, self._depths, strict=True)
        ]
        head = np.zeros(1)
        if self._shortcut:
            runs = np.split(self._shortcut.head, _HEAD_RUNS)
            reached = zip(runs, np.diff(self._head_tasks), strict=True)
            tasks = np.vstack([run[:, :reach].T for run, reach in reached])
            head = in_pieces(tasks, len(tasks), dtype)
        return [np.r_[factors[1::2][::-1], factors[::2]], np.concatenate(points), head]

    def __call__(self, rows: Array, out: Array, /, *more: Any) -> None:
        if shortcut := self._shortcut:
            (passed,) = more
            numbers = shortcut.chain.first_gain, shortcut.bound, shortcut.last_bound
        else:
            passed, numbers = cupy.empty(1, np.int32), (0.0, 0.0, 0.0)
        self._launch("to_samples_even", rows, out, passed, self._gain, *numbers)


def _threads(fft: Fft, most: int) -> int:
    """The threads of a block, in whole warps: one for each butterfly of a pass.

    A pass with at least 1.5 times as many butterflies as the pass at the bins takes several rounds,
    and does not count. If the threads are still more than `most`, all passes take equal rounds.
    """
    counts = (fft.points // radix for radix in fft.radices)
    butterflies = max(count for count in counts if 2 * count < 3 * fft.part)
    rounds = -(-butterflies // most)
    return max(64, -(-butterflies // (32 * rounds)) * 32)


def _depths(nodes: Stencil, points: NDArray[np.intp], threads: int) -> list[int]:
    """For each round of `threads` points, the most nodes that touch one of them."""
    width = nodes.weights.shape[1]
    begins, ends = (
        np.searchsorted(nodes.first, last, "right") for last in (points - width, points)
    )
    most = np.maximum.reduceat(ends - begins, np.arange(0, len(points), threads))
    return [max(1, int(depth)) for depth in most]


def _records(nodes: Stencil, points: NDArray[np.intp], depth: int) -> NDArray[Any]:
    """For each point, the first of `depth` nodes in a row, and the weight of each at that point."""
    n_nodes, width = nodes.weights.shape
    begins = np.minimum(np.searchsorted(nodes.first, points - width, "right"), n_nodes - depth)
    members = begins[:, None] + np.arange(depth)
    taps = points[:, None] - nodes.first[members]
    weights = nodes.weights[members, taps % width] * ((taps >= 0) & (taps < width))
    return np.column_stack([begins, weights])
