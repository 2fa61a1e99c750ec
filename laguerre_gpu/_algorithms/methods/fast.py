"""The fast method: the main sum as a non-uniform FFT, O(n log n) a trace."""

from ..._backends.base import Array, Backend, Band, Chain, Map
from ..._math.nufft import Grid
from ..._memory import require_memory
from ..nonuniform import linked
from ..periodicity import OnePeriod
from ..problem import Problem
from .base import Method, scaling


def pads(problem: Problem) -> bool:
    """Whether padding past the reach is cheaper than removing the periodicity."""
    return problem.long_period <= 3 * problem.short_period + 8 * problem.n_terms


def fast(problem: Problem, backend: Backend) -> Method:
    return (_PastTheReach if pads(problem) else scaling(_ClosedForm))(problem, backend)


def _main_sum(problem: Problem, period: int, *, to_terms: bool, from_traces: bool) -> Chain:
    """Between traces, or whole periods, and the series of their periodic function.

    The first sample is η·Σa_m, in which the FFT's float32 rounding would pile up: past 1e-5 for a
    trace with a DC offset. Since M_m = (z^m − z^(m+1))/η, the terms can instead be differences of
    n + 1 sums over z^m/η, and then their rounding cancels. That would amplify rounding by about
    k/η, so it is not done for a small η, which has little to pile up.
    """
    sampling = problem.sampling
    differenced = not sampling.double and not problem.alpha and problem.eta * sampling.dt >= 1.5
    grid = Grid(problem.n_terms + differenced, problem.dtype)
    require_memory(
        period * (100 + 2 * problem.dtype.itemsize * grid.width) + 48 * grid.length,
        f"a transform of {sampling.n_samples:,} samples to {problem.n_terms:,} terms",
        "use fewer terms or shorter traces",
    )
    harmonics, numbers, weights = problem.harmonics(period)
    if differenced:
        weights = weights / (problem.eta * harmonics.first())
    stencil = (grid.spreading if to_terms else grid.gathering)(harmonics, numbers, period, weights)
    scales = sampling.dt * grid.scales()
    if problem.alpha and from_traces:
        scales *= problem.term_scales()
    n_samples = sampling.n_samples if from_traces else period
    return Chain(
        to_terms=to_terms,
        dtype=problem.dtype,
        n_samples=n_samples,
        n_terms=problem.n_terms,
        bands=[Band(stencil, period, n_samples)],
        length=grid.length,
        scales=scales,
        ends=(sampling.before(), sampling.after()) if from_traces else None,
    )


class _PastTheReach:
    """The next period lies past the reach of the last term, so no periodicity is left."""

    gemm = False

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem, self._backend = problem, backend
        self.forward = self._map(to_terms=True)
        self.row_bytes = self.forward.row_bytes

    def _map(self, to_terms: bool) -> Map:
        period = self._problem.long_period
        chain = _main_sum(self._problem, period, to_terms=to_terms, from_traces=True)
        return linked(chain, self._backend)

    def prepare_transpose(self) -> None:
        self.adjoint = self._map(to_terms=False)


class _ClosedForm:
    """For a small η, whose reach is far longer than the trace."""

    gemm = False

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._one_period, self._backend = OnePeriod(problem, backend), backend
        self._sum = self._map(to_terms=True)
        self.row_bytes = self._one_period.row_bytes + 2 * self._sum.row_bytes

    def _map(self, to_terms: bool) -> Map:
        problem, period = self._one_period.problem, self._one_period.period
        chain = _main_sum(problem, period, to_terms=to_terms, from_traces=False)
        return linked(chain, self._backend)

    def prepare_transpose(self) -> None:
        self._one_period.prepare_transpose()
        self._transposed_sum = self._map(to_terms=False)

    def forward(self, traces: Array, out: Array) -> None:
        self._one_period.forward(traces, self._sum, out)

    def adjoint(self, series: Array, out: Array) -> None:
        self._one_period.adjoint(series, self._transposed_sum, out)
