"""The fast method: the main sum as a non-uniform FFT, O(n log n) a trace."""

import numpy as np

from ..._backends.base import Array, Backend
from ..._math.nufft import Grid
from ..._memory import require_memory
from ..nonuniform import Nodes, TermGrid
from ..periodicity import OnePeriod
from ..problem import Ends, Problem
from .base import Transposable


def pads(problem: Problem) -> bool:
    """Whether padding past the reach is cheaper than removing the periodicity."""
    return problem.long_period <= 3 * problem.short_period + 8 * problem.n_terms


def fast(problem: Problem, backend: Backend) -> Transposable:
    return _PastTheReach(problem, backend) if pads(problem) else _ClosedForm(problem, backend)


class _MainSum:
    """From the FFT of one period to the series of the periodic function, and the transpose.

    The first sample is η·Σa_m, in which the FFT's float32 rounding would pile up: past 1e-5 for a
    trace with a DC offset. Since M_m = (z^m − z^(m+1))/η, the terms can instead be differences of
    n + 1 sums over z^m/η, and then their rounding cancels. That would amplify rounding by about
    k/η, so it is not done for a small η, which has little to pile up.
    """

    def __init__(self, problem: Problem, period: int, backend: Backend) -> None:
        self._differenced = not problem.sampling.double and problem.eta * problem.sampling.dt >= 1.5
        grid = Grid(problem.n_terms + self._differenced, problem.dtype)
        size = problem.dtype.itemsize
        self.row_bytes = size * (4 * period + 2 * grid.length)
        require_memory(
            period * (100 + 2 * size * grid.width) + 48 * grid.length,
            f"a transform of {problem.sampling.n_samples:,} samples to {problem.n_terms:,} terms",
            "use fewer terms or shorter traces",
        )
        self._problem, self._period, self._backend = problem, period, backend
        self._terms = TermGrid(grid, problem.sampling.dt, backend)
        self._spreader = backend.spreader(grid.spreading(*self._nodes()))

    def _nodes(self) -> Nodes:
        harmonics, numbers, weights = self._problem.harmonics(self._period)
        if self._differenced:
            weights = weights / (self._problem.eta * harmonics.first())
        return harmonics, numbers, self._period, weights

    def prepare_transpose(self) -> None:
        self._gatherer = self._backend.gatherer(self._terms.grid.gathering(*self._nodes()))

    def forward(self, spectra: Array, out: Array) -> None:
        self._terms.to_terms(self._terms.spread(spectra, self._spreader), out)

    def adjoint(self, series: Array) -> Array:
        return self._terms.gather(self._terms.from_terms(series), self._gatherer)


class _PastTheReach:
    """The next period lies past the reach of the last term, so no periodicity is left."""

    gemm = False

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._backend = backend
        self._sum = _MainSum(problem, problem.long_period, backend)
        self._ends = Ends(problem.sampling, problem.long_period, backend)
        self.row_bytes = self._sum.row_bytes

    def prepare_transpose(self) -> None:
        self._sum.prepare_transpose()

    def forward(self, traces: Array, out: Array) -> None:
        self._sum.forward(self._backend.rfft(self._ends.extend(traces)), out)

    def adjoint(self, series: Array, out: Array) -> None:
        self._ends.fold(self._backend.irfft(self._sum.adjoint(series), self._ends.length), out)


class _ClosedForm:
    """For a small η, whose reach is far longer than the trace."""

    gemm = False

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._one_period = OnePeriod(problem, backend)
        double = problem.with_dtype(np.dtype(np.float64))
        self._sum = _MainSum(double, self._one_period.period, backend)
        self.row_bytes = self._one_period.row_bytes + 2 * self._sum.row_bytes

    def prepare_transpose(self) -> None:
        self._sum.prepare_transpose()

    def forward(self, traces: Array, out: Array) -> None:
        self._one_period.forward(traces, self._sum.forward, out)

    def adjoint(self, series: Array, out: Array) -> None:
        self._one_period.adjoint(series, self._sum.adjoint, out)
