"""Algorithm 4: overlapping pieces, expanded by one GEMM and joined by a cascade of shifts."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..._backends.base import Array, Backend, fast_length
from ..._math.basis import Floats
from ..._math.landing import terms_to_hold
from ..._memory import require_memory
from ..algebra import Shift, convolved
from ..problem import Ends, Problem
from .base import Method
from .matrix import corrected_matrix, transposing_factors

_OVERLAP = 8
_PIECE_SAMPLES = 350  # between this and twice this, one more level costs what it saves in the GEMM


def default_pieces(n_samples: int) -> int:
    return 1 << max(0, (n_samples // _PIECE_SAMPLES).bit_length() - 1)


@dataclass(frozen=True)
class Layout:
    """Piece i has its origin at sample i·hop, and its samples start one halo later.

    So each local function is zero at its own origin, and a shift puts it in place. The samples
    before the first piece are the lead-in, which has the true origin and needs no shift.
    """

    problem: Problem
    pieces: int

    @property
    def hop(self) -> int:
        sampling = self.problem.sampling
        return max(1, -(-(sampling.n_samples + sampling.n_after - sampling.halo) // self.pieces))

    @property
    def overlap(self) -> int:
        return min(_OVERLAP, self.hop)

    def terms(self, count: int) -> int:
        """The landing rule for `count` pieces joined. Later terms cannot affect earlier ones."""
        sampling = self.problem.sampling
        duration = (
            count * self.hop + self.overlap + 2 * sampling.halo + self.problem.tail
        ) * sampling.dt
        return min(self.problem.n_terms, terms_to_hold(duration, sampling.k_max, self.problem.eta))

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
    what = f"the {period:,} × {n_terms:,} local matrix"
    size = 2 * period * n_terms * problem.dtype.itemsize
    require_memory(size, what, 'use more pieces, or method="fast"')
    matrix = corrected_matrix(
        replace(problem, sampling=sampling, n_terms=n_terms), period, cut, problem.dtype
    )
    factors, samples = transposing_factors(period // 2 + 1), np.arange(start, stop)
    table = np.empty((len(samples), n_terms), problem.dtype)
    for first in range(0, n_terms, 128):
        terms = slice(first, first + 128)
        spectra = np.ascontiguousarray(matrix[:, terms].T, float).view(complex) * factors
        table[:, terms] = scipy.fft.irfft(spectra, period, norm="forward")[:, samples].T
    return table


def split(problem: Problem, backend: Backend) -> Method:
    pieces = problem.pieces or default_pieces(problem.sampling.n_samples)
    return (
        _OnePiece(problem, backend) if pieces == 1 else _Cascade(Layout(problem, pieces), backend)
    )


class _OnePiece:
    """Nothing is left to join, so the whole map is one GEMM."""

    gemm = True

    def __init__(self, problem: Problem, backend: Backend) -> None:
        sampling, n = problem.sampling, problem.sampling.n_samples
        before, after = sampling.before(), sampling.after()
        table = _local_matrix(problem, -sampling.n_before, n + sampling.n_after, problem.n_terms)
        early, own, late = np.split(table, [sampling.n_before, sampling.n_before + n])
        own[: len(before)] += before @ early
        own[n - len(after) :] += after @ late
        self._backend, self._table = backend, backend.upload(own)
        self.row_bytes = n * problem.dtype.itemsize

    def forward(self, traces: Array, out: Array) -> None:
        self._backend.matmul(traces, self._table, out)


class _Cascade:
    gemm = True

    def __init__(self, layout: Layout, backend: Backend) -> None:
        problem = layout.problem
        sampling, dtype = problem.sampling, problem.dtype
        self._backend, self._pieces, self._hop = backend, layout.pieces, layout.hop
        self._halo = halo = sampling.halo
        lead_in, window = layout.windows()
        self._window = backend.upload(window, dtype)
        local = _local_matrix(problem, halo, halo + len(window), layout.terms(1))
        self._local = backend.upload(local, dtype)

        # The lead-in acts on the first samples, with their continuation multiplied into it.
        stop, before = halo + layout.overlap, sampling.before()
        head = _local_matrix(problem, -sampling.n_before, stop, layout.terms(0)) * lead_in[:, None]
        head[sampling.n_before :][: len(before)] += before @ head[: sampling.n_before]
        self._lead_in = backend.upload(head[sampling.n_before :], dtype)

        self._levels = []
        for count in (1 << level for level in range(layout.pieces.bit_length() - 1)):
            x = np.array([problem.eta * count * layout.hop * sampling.dt])
            sizes = layout.terms(count), layout.terms(2 * count)
            self._levels.append(Shift(x, *sizes, dtype, backend))

        covered = halo + layout.pieces * layout.hop + layout.overlap
        self._ends = Ends(sampling, covered + sampling.n_before, backend)
        cascade = sum(2 * s.length * (layout.pieces >> i) for i, s in enumerate(self._levels))
        self.row_bytes = dtype.itemsize * (3 * covered + layout.pieces * local.shape[1] + cascade)

    def forward(self, traces: Array, out: Array) -> None:
        backend = self._backend
        extended = self._ends.extend(traces)
        with backend.stage("local expansions"):
            pieces = backend.cut_pieces(extended, self._window, self._halo, self._hop, self._pieces)
            early = self._expand(pieces, self._local)
            lead_in = self._expand(extended[:, : len(self._lead_in)], self._lead_in)

        late, n_terms = None, early.shape[1]
        with backend.stage("cascade"):
            for shift in self._levels:
                even = backend.empty((len(early) // 2, n_terms), out.dtype)
                odd = backend.empty((len(early) // 2, shift.length), out.dtype)
                backend.add_pairs(early, late, n_terms, even, odd)
                early, late, n_terms = even, convolved(backend, odd, shift.spectra), shift.n_out
            backend.add_pairs(early, late, n_terms, out)
            out[:, : lead_in.shape[1]] += lead_in

    def _expand(self, samples: Array, matrix: Array) -> Array:
        series = self._backend.empty((len(samples), matrix.shape[1]), matrix.dtype)
        self._backend.matmul(samples, matrix, series)
        return series
