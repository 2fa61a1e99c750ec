"""Algorithm 4: overlapping pieces, expanded by one GEMM and joined by a cascade of shifts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from ..._backends.base import Array, Backend, Convolution, Fused
from ..._math.basis import Floats
from ..._math.fourier import fast_length
from ..._math.harmonics import PI, rotation
from ..._math.landing import terms_before, terms_to_hold
from ..._memory import require_memory
from ..algebra import shift_kernel
from ..problem import Ends, Problem
from .base import Method
from .matrix import corrected_matrix, transposing_factors

_OVERLAP = 8  # samples over which one piece hands over to the next
_PIECE_SAMPLES = 150  # between this and twice this, one more level costs what it saves in the GEMM
_TERMS_AT_ONCE = 128  # of a local matrix, that go through one batch of FFTs
# Only few pieces with a large local matrix need tall blocks. Otherwise any block is tall enough.
_FEW_PIECES = 16
_LARGE_MATRIX_BYTES = 4 << 20


def default_pieces(n_samples: int) -> int:
    """The largest power of two that leaves each piece `_PIECE_SAMPLES` samples, or else one."""
    return 1 << max(0, (n_samples // _PIECE_SAMPLES).bit_length() - 1)


@dataclass(frozen=True)
class Layout:
    """Where the pieces lie in a trace, and how many terms they need.

    Piece i has its origin at sample i·hop, and its samples start one halo later. So each local
    function is zero at its own origin, and a shift puts it in place. The samples before the first
    piece are the lead-in, which has the true origin and needs no shift.
    """

    problem: Problem
    pieces: int

    @property
    def hop(self) -> int:
        """The samples from one piece's origin to the next one's."""
        sampling = self.problem.sampling
        return max(1, -(-(sampling.n_samples + sampling.n_after - sampling.halo) // self.pieces))

    @property
    def overlap(self) -> int:
        return min(_OVERLAP, self.hop)

    def terms(self, count: int) -> int:
        """The terms to compute of `count` joined pieces. Later terms cannot affect earlier ones."""
        return min(self.problem.n_terms, self._whole_terms(count))

    def _whole_terms(self, count: int) -> int:
        """All the terms that `count` joined pieces can fill, by the landing rule."""
        sampling = self.problem.sampling
        n_samples = count * self.hop + self.overlap + 2 * sampling.halo + self.problem.tail
        return terms_to_hold(n_samples * sampling.dt, sampling.k_max, self.problem.eta)

    def level(self, count: int, n_out: int) -> tuple[Convolution, int]:
        """The shift of `count` pieces past as many, and the terms of theirs that it needs.

        Shifted, they have nothing in the first terms. And if their series is whole, it has nothing
        after the landing rule's either. So the FFT need hold only the terms between, and can
        multiply by the exact spectrum of a delay, exp(−(x/2)·(1 + w)/(1 − w)).
        """
        problem = self.problem
        tau = np.longdouble(problem.sampling.dt) * count * self.hop
        empty = min(terms_before(float(tau), problem.eta, problem.sampling.double), n_out - 1)
        n_in = self.terms(count)
        n_whole = self._whole_terms(count)
        exact_length = max(n_whole, self._whole_terms(2 * count) - empty, n_out - empty)
        n_cut = min(n_in, n_out - empty)  # the terms that the kernel carries into the result

        def delay(turns: NDArray[np.longdouble]) -> NDArray[Any]:
            """The delay's spectrum without its empty terms. At w = 1 it is taken as zero."""
            slope = np.tan(PI * np.where(turns > 0, turns, 0.5))
            return rotation(-problem.eta * tau / (4 * PI * slope) - empty * turns) * (turns > 0)

        if n_in == n_whole and exact_length < n_cut + n_out - empty:
            length = fast_length(exact_length)
            return Convolution(dtype=problem.dtype, length=length, kernel=delay, offset=empty), n_in
        kernel = shift_kernel(n_out, float(problem.eta * tau))[empty:]
        length = fast_length(n_cut + len(kernel) - 1)
        return Convolution(dtype=problem.dtype, length=length, kernel=kernel, offset=empty), n_cut

    def windows(self) -> tuple[Floats, Floats]:
        """The windows of the lead-in and of a piece. Overlapping ones sum to one."""
        sampling = self.problem.sampling
        rise = np.sin(np.pi / 2 * (np.arange(self.overlap) + 0.5) / self.overlap) ** 2
        lead_in = np.concatenate([np.ones(sampling.lead), 1 - rise])
        return lead_in, np.concatenate([rise, np.ones(self.hop - self.overlap), 1 - rise])


def _local_matrix(problem: Problem, start: int, stop: int, n_terms: int) -> Floats:
    """The series of each unit sample in [start, stop): M̌ with the FFT multiplied into it."""
    sampling = replace(problem.sampling, n_samples=stop)
    cut = stop + sampling.halo + problem.tail
    period = fast_length(cut + sampling.halo + max(0, -start))
    require_memory(
        2 * period * n_terms * problem.dtype.itemsize,
        f"the {period:,} × {n_terms:,} local matrix",
        'use more pieces, or method="fast"',
    )
    matrix = corrected_matrix(replace(problem, sampling=sampling, n_terms=n_terms), period, cut)
    factors = transposing_factors(period // 2 + 1)
    samples = np.arange(start, stop)
    table = np.empty((len(samples), n_terms), problem.dtype)
    for first in range(0, n_terms, _TERMS_AT_ONCE):
        terms = slice(first, first + _TERMS_AT_ONCE)
        spectra = np.ascontiguousarray(matrix[:, terms].T, float).view(complex) * factors
        table[:, terms] = scipy.fft.irfft(spectra, period, norm="forward")[:, samples].T
    return table


def split(problem: Problem, backend: Backend) -> Method:
    pieces = problem.pieces or default_pieces(problem.sampling.n_samples)
    if pieces == 1:
        return _OnePiece(problem, backend)
    return _Cascade(Layout(problem, pieces), backend)


class _OnePiece:
    """The method "split" with one piece. Nothing is left to join, so the whole map is one GEMM."""

    gemm = True

    def __init__(self, problem: Problem, backend: Backend) -> None:
        sampling = problem.sampling
        n_samples, n_before = sampling.n_samples, sampling.n_before
        before, after = sampling.before(), sampling.after()
        table = _local_matrix(problem, -n_before, n_samples + sampling.n_after, problem.n_terms)
        # The rows of predicted samples are added to those of the samples that predict them.
        early, recorded, late = np.split(table, [n_before, n_before + n_samples])
        recorded[: len(before)] += before @ early
        recorded[n_samples - len(after) :] += after @ late
        self._backend = backend
        self._table = backend.upload(recorded)
        self.row_bytes = n_samples * problem.dtype.itemsize

    def forward(self, traces: Array, out: Array) -> None:
        self._backend.matmul(traces, self._table, out)


class _Cascade:
    """The method "split" with several pieces. Each level joins them in pairs, by a shift."""

    def __init__(self, layout: Layout, backend: Backend) -> None:
        problem, sampling = layout.problem, layout.problem.sampling
        pieces = layout.pieces
        dtype = problem.dtype
        halo = sampling.halo
        self._backend = backend
        self._pieces = pieces

        # All pieces share one matrix, with their window multiplied into it.
        lead_in, window = layout.windows()
        starts = halo + layout.hop * np.arange(pieces)[:, None]
        self._samples = backend.upload((starts + np.arange(len(window))).ravel())
        local = _local_matrix(problem, halo, halo + len(window), layout.terms(1))
        local *= window[:, None].astype(dtype)
        self._local = backend.upload(local)
        self.gemm = pieces < _FEW_PIECES and local.nbytes > _LARGE_MATRIX_BYTES

        # The lead-in acts on the first samples, with their continuation multiplied into it.
        stop = halo + layout.overlap
        before = sampling.before()
        head = _local_matrix(problem, -sampling.n_before, stop, layout.terms(0)) * lead_in[:, None]
        head[sampling.n_before :][: len(before)] += before @ head[: sampling.n_before]
        self._lead_in = backend.upload(head[sampling.n_before :], dtype)

        covered = halo + pieces * layout.hop + layout.overlap
        self._ends = Ends(sampling, covered + sampling.n_before, backend)
        self.row_bytes = dtype.itemsize * (3 * covered + pieces * local.shape[1])

        self._levels = []
        for level in range(pieces.bit_length() - 1):
            count = 1 << level  # pieces in either half of a pair
            pairs = pieces // (2 * count)
            n_out = layout.terms(2 * count) if pairs > 1 else problem.n_terms
            convolution, n_in = layout.level(count, n_out)
            shift = backend.convolver(convolution)
            self._levels.append((shift, n_in, n_out))
            if not isinstance(shift, Fused):
                self.row_bytes += pairs * shift.row_bytes
            if pairs > 1:  # the last level writes straight to the output
                self.row_bytes += pairs * dtype.itemsize * n_out

    def forward(self, traces: Array, out: Array) -> None:
        backend = self._backend
        extended = self._ends.extend(traces)
        with backend.stage("local expansions"):
            pieces = extended.take(self._samples, axis=1).reshape(-1, len(self._local))
            series = self._expand(pieces, self._local)
            lead_in = self._expand(extended[:, : len(self._lead_in)], self._lead_in)
            series[:: self._pieces, : lead_in.shape[1]] += lead_in  # which no level shifts
        with backend.stage("cascade"):
            for shift, n_in, n_out in self._levels:
                early, late = series[::2], series[1::2, :n_in]
                is_last = len(early) == len(out)
                series = out if is_last else backend.empty((len(early), n_out), out.dtype)
                shift(late, series, early)

    def _expand(self, samples: Array, matrix: Array) -> Array:
        series = self._backend.empty((len(samples), matrix.shape[1]), matrix.dtype)
        self._backend.matmul(samples, matrix, series)
        return series
