"""A chain at even angles as one launch, compiled for its plan: the constants and the tables.

`even.cuh` describes the layout. Places and sizes in shared memory count complex values.
"""

from abc import abstractmethod
from typing import ClassVar

import cupy
import numpy as np
from numpy.typing import NDArray

from ...._math.nufft import Stencil, alternating
from ...base import Array, Chain, Shortcut
from ..launch import WARP, Constants, LaunchOptions, declared, launch
from ..layout import PIECE_BYTES, Fft, in_pieces, touching
from .base import ChainKernel, Upload, end_sizes, never_empty, upload_tables

_HEAD_RUNS = 8  # into which the head's terms are cut, as in even_back.cu
_TOTALS_BYTES = 16  # two float64 for each thread of a shortcut: its sum, and its excess of energy
_LEAST_THREADS, _MOST_THREADS = 64, 512  # in a block
_MOST_DEPTH = 40  # nodes on one point of the grid, all of which a thread holds at once
# The limits of a typical multiprocessor. From them come the threads of a block, and the number of
# blocks that the compiler should plan for.
_SHARED_BYTES = 96 << 10
_REGISTERS = 1 << 16
_THREAD_STEP = 4 * WARP  # its threads are counted in whole multiples of this


class _EvenKernel(ChainKernel):
    """The FFTs, constants and tables that both directions share."""

    # The registers with which a thread spills nothing, by the bytes of a float.
    _THREAD_REGISTERS: ClassVar[dict[int, int]]

    def __init__(self, chain: Chain) -> None:
        assert chain.even
        self._chain = chain
        self._samples = chain.even.samples
        self._nodes = chain.even.staggered()
        self._term_fft = Fft.of(chain.length // 2, chain.dtype, staggered=True)
        self._sample_fft = Fft.of(chain.bands[0].period // 2, chain.dtype, staggered=True)
        self._value_bytes = 2 * chain.dtype.itemsize

        # The threads that a multiprocessor has registers for, and those of one block.
        resident = _REGISTERS // self._THREAD_REGISTERS[chain.dtype.itemsize]
        self._resident_threads = resident // _THREAD_STEP * _THREAD_STEP
        self._threads = _threads(self._term_fft, min(self._resident_threads, _MOST_THREADS))

        self._before, self._after = chain.end_matrices()
        self._n_predicted = self._before.shape[1] + self._after.shape[1]

        # The kernels get the sign of each sum from the place of the angles. Most sums then share
        # one gain, so the table stops after the last scale that differs from it.
        scales = chain.terms.scales * alternating(len(chain.terms.scales))
        self._gain = float(scales[-1])
        n_scaled = np.flatnonzero(scales != self._gain).max(initial=-1) + 1
        self._scales = scales[:n_scaled]

    @abstractmethod
    def _direction_constants(self) -> Constants:
        """The constants that only this direction's kernel has."""

    @abstractmethod
    def _direction_tables(self) -> list[Array]:
        """The tables that this direction's kernel takes after the shared ones."""

    def load(self, upload: Upload) -> None:
        chain = self._chain
        ffts = self._term_fft, self._sample_fft
        twiddles = [fft.twiddles() for fft in ffts]
        shared_bytes = int(self.shared_bytes)
        blocks = min(_SHARED_BYTES // shared_bytes, self._resident_threads // self._threads)
        constants: Constants = {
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
            **end_sizes(chain),
            **self._direction_constants(),
        }
        self._options = LaunchOptions(
            block=self._threads, shared=shared_bytes, constants=declared(constants)
        )
        tables = [
            np.concatenate(twiddles),
            self._samples.scales,
            never_empty(self._scales),
            never_empty(self._before),
            never_empty(self._after),
            *self._direction_tables(),
        ]
        self._tables = upload_tables(tables, chain.dtype, upload)

    def _launch(self, name: str, rows: Array, *last_arguments: object) -> None:
        threads = self._threads * len(rows)
        launch(name, threads, rows, *self._tables, *last_arguments, **self._options)


class EvenToTerms(_EvenKernel):
    """The forward pass, which `even_forward.cu` runs."""

    _THREAD_REGISTERS: ClassVar = {4: 80, 8: 168}

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain)
        self._width = self._nodes.weights.shape[1]
        # Beside the samples' FFT lie the predicted samples, which give way to its bins. Some bins
        # are repeated past either end. The terms' FFT then takes the memory of all.
        bins_room = self._width + max(self._sample_fft.points, self._n_predicted)
        room = max(self._term_fft.room, self._sample_fft.room + bins_room)
        self.shared_bytes = self._value_bytes * room

    def _direction_constants(self) -> Constants:
        return {"SIDE": self._sample_fft.room, "WIDTH": self._width}

    def _direction_tables(self) -> list[Array]:
        """The table of the nodes, as `gathered` in even_forward.cu reads it.

        The staggered FFT holds the grid's even points in rising order, and the conjugates of its
        odd points in falling order. So a node has two runs of taps, whose weights alternate.
        """
        nodes = self._nodes
        half = self._width // 2
        parities = nodes.first[:, None] % 2
        taps = 2 * np.arange(half)
        each_node = np.arange(len(nodes.first))[:, None]
        even_weights = nodes.weights[each_node, parities + taps]
        odd_weights = nodes.weights[each_node, 1 - parities + taps[::-1]]
        even_start = (nodes.first + 1) // 2
        odd_start = self._sample_fft.points - half - nodes.first // 2
        factors = 2 * nodes.factors  # a complex FFT gives half of each real sum
        weights = np.dstack([even_weights, odd_weights]).reshape(nodes.weights.shape)
        records = np.column_stack([weights, factors.real, factors.imag, even_start, odd_start])
        return [in_pieces(records, self._threads, self._chain.dtype)]

    def __call__(self, rows: Array, out: Array, /, *_: object) -> None:
        self._launch("to_terms_even", rows, out, self._gain)


class EvenToSamples(_EvenKernel):
    """The adjoint, or with a shortcut the inverse of band-limited series: `even_back.cu`."""

    _THREAD_REGISTERS: ClassVar = {4: 128, 8: 255}

    def __init__(self, chain: Chain, shortcut: Shortcut | None = None) -> None:
        super().__init__(chain)
        self._shortcut = shortcut
        nodes = self._nodes

        # The grid points that the nodes touch, widened to start and to stop at even numbers.
        self._first_point = int(nodes.first[0]) // 2 * 2
        stop = int(nodes.first[-1]) + nodes.weights.shape[1]
        self._points = np.arange(self._first_point, stop + stop % 2)
        self._depths = _depths(nodes, self._points, self._threads)

        # A task sums one run of the head's terms at one sample. Each run's tasks start here.
        if shortcut:
            self._n_head = len(shortcut.head)
            reaches = shortcut.reaches(self._n_head // _HEAD_RUNS).tolist()
            totals_room = self._threads * _TOTALS_BYTES // self._value_bytes
        else:
            self._n_head = _HEAD_RUNS
            reaches = [0] * _HEAD_RUNS
            totals_room = 0
        self._head_tasks = np.cumsum([0, *reaches]).tolist()

        # The terms' FFT gives way to the grid, each thread's totals and the head, in that order.
        # Beside them lie the nodes, which give way to the samples' FFT.
        self._totals_at = len(self._points)
        self._head_at = self._totals_at + totals_room
        head_room = (self._n_head + self._head_tasks[-1] + 1) // 2  # its terms and sums are real
        self._side = max(self._term_fft.room, self._head_at + head_room, self._n_predicted)
        room = self._side + max(len(nodes.first), self._sample_fft.room)
        self.shared_bytes = self._value_bytes * room if max(self._depths) <= _MOST_DEPTH else np.inf

    def _direction_constants(self) -> Constants:
        shortcut = self._shortcut
        # A point's record is its first node and `depth` weights, in whole pieces.
        run = PIECE_BYTES // self._chain.dtype.itemsize
        record_sizes = [-(-(1 + depth) // run) * run for depth in self._depths]
        return {
            "SIDE": self._side,
            "TOTALS_AT": self._totals_at,
            "HEAD_AT": self._head_at,
            "FIRST_POINT": self._first_point,
            "N_POINTS": len(self._points),
            "DEPTHS": self._depths,
            "DEPTHS_AT": (self._threads * np.cumsum([0, *record_sizes])).tolist(),
            "SHORTCUT": bool(shortcut),
            "N_HEAD": self._n_head,
            "HEAD_TASKS": self._head_tasks,
            "PROBE_STEP": shortcut.probe_step if shortcut else 1,
            "N_LAST": shortcut.n_last if shortcut else 0,
        }

    def _direction_tables(self) -> list[Array]:
        """The nodes' factors in the order of their bins, the points of the grid, and the head."""
        factors = 2 * self._nodes.factors  # as for the forward pass
        # The odd angles stand below the middle of the terms' FFT, in falling order.
        factors_by_bin = np.concatenate([factors[1::2][::-1], factors[::2]])
        rounds = np.split(self._points, range(self._threads, len(self._points), self._threads))
        records = [
            in_pieces(_records(self._nodes, points, depth), self._threads, self._chain.dtype)
            for points, depth in zip(rounds, self._depths, strict=True)
        ]
        return [factors_by_bin, np.concatenate(records), self._head_table()]

    def _head_table(self) -> Array:
        """The weights of each task of `sum_head`, or a placeholder without a shortcut."""
        if not self._shortcut:
            return np.zeros(1)
        runs = np.split(self._shortcut.head, _HEAD_RUNS)
        reaches = np.diff(self._head_tasks)
        tasks = np.vstack([run[:, :reach].T for run, reach in zip(runs, reaches, strict=True)])
        return in_pieces(tasks, len(tasks), self._chain.dtype)

    def __call__(self, rows: Array, out: Array, /, *extras: Array) -> None:
        if shortcut := self._shortcut:
            (passed,) = extras
            first_gain = shortcut.chain.first_gain
            bound, last_bound = shortcut.bound, shortcut.last_bound
        else:  # placeholders, which the adjoint does not use
            passed = cupy.empty(1, np.int32)
            first_gain = bound = last_bound = 0.0
        self._launch(
            "to_samples_even", rows, out, passed, self._gain, first_gain, bound, last_bound
        )


def _threads(fft: Fft, most: int) -> int:
    """The threads of a block, in whole warps: one for each butterfly of a pass.

    A pass with at least 1.5 times as many butterflies as the pass at the bins takes several rounds,
    and does not count. If the threads are still more than `most`, all passes take equal rounds.
    """
    counts = (fft.points // radix for radix in fft.radices)
    butterflies = max(count for count in counts if count < 1.5 * fft.part)
    rounds = -(-butterflies // most)
    warps = -(-butterflies // (WARP * rounds))
    return max(_LEAST_THREADS, warps * WARP)


def _depths(nodes: Stencil, points: NDArray[np.intp], threads: int) -> list[int]:
    """For each round of `threads` points, the most nodes that touch any single point."""
    begins, ends = touching(nodes.first, nodes.weights.shape[1], points)
    depths = np.maximum.reduceat(ends - begins, np.arange(0, len(points), threads))
    return [max(1, int(depth)) for depth in depths]


def _records(nodes: Stencil, points: NDArray[np.intp], depth: int) -> Array:
    """For each point, the first of `depth` successive nodes, and each node's weight there."""
    n_nodes, width = nodes.weights.shape
    begins, _ = touching(nodes.first, width, points)
    begins = np.minimum(begins, n_nodes - depth)
    members = begins[:, None] + np.arange(depth)
    taps = points[:, None] - nodes.first[members]
    weights = nodes.weights[members, taps % width]
    weights[(taps < 0) | (taps >= width)] *= 0  # such a node does not touch the point
    return np.column_stack([begins, weights])
