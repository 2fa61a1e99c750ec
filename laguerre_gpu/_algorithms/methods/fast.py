"""The fast method: the main sum as a non-uniform FFT, O(n log n) a trace.

It has two forms, which give the same terms. At even angles, the FFT over the samples is the
oversampled one, and the length of the FFT over the terms follows the trace. At even frequencies,
the FFT over the terms is oversampled, and follows the terms that are asked for. So the first is
cheaper unless the terms are far fewer than the trace could fill.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..._backends.base import Array, Backend, Band, Chain, Map, Wrapping
from ..._math.nufft import Grid
from ..._memory import require_memory
from ..even_angles import forward_angles, forward_chain
from ..nonuniform import linked, operations
from ..periodicity import OnePeriod
from ..problem import Problem
from .base import Builder, Method, scaling

_CLOSED_FORM_PASSES = 4  # the cost of `_ClosedForm`, in chains of float64


@dataclass(frozen=True)
class Form:
    """One way to run the fast method, and the sizes that its cost follows from."""

    build: Builder
    fft_lengths: tuple[int, int]
    n_nodes: int
    width: int  # taps of each node
    one_chain: bool = True  # otherwise it makes several passes, in float64

    @property
    def passes(self) -> int:
        return 1 if self.one_chain else _CLOSED_FORM_PASSES

    @property
    def operations(self) -> float:
        return self.passes * operations(self.fft_lengths, self.n_nodes * self.width)


def at_even_angles(problem: Problem) -> Form:
    angles = forward_angles(problem)
    lengths = angles.grid.length, angles.length
    return Form(partial(_OneChain, forward_chain), lengths, angles.n_nodes, angles.grid.width)


def at_even_frequencies(problem: Problem) -> Form:
    """The form that pads past the reach, unless it is cheaper to remove the periodicity."""
    # Removing it takes two sums and a shift in float64. The right side is a rough cost of those.
    pads = problem.long_period <= 3 * problem.short_period + 8 * problem.n_terms
    period = problem.long_period if pads else problem.short_period
    grid = Grid(problem.n_terms, problem.dtype)
    n_nodes = int(problem.sampling.band * period / 2)
    build = partial(_OneChain, _past_the_reach) if pads else scaling(_ClosedForm)
    return Form(build, (period, grid.length), n_nodes, grid.width, one_chain=pads)


def cheapest_form(problem: Problem) -> Form:
    forms = at_even_angles(problem), at_even_frequencies(problem)
    return min(forms, key=lambda form: form.operations)


def fast(problem: Problem, backend: Backend) -> Method:
    return cheapest_form(problem).build(problem, backend)


def _main_sum(problem: Problem, period: int, *, to_terms: bool, from_traces: bool) -> Chain:
    """The chain between traces, or whole periods, and the series of their periodic function."""
    sampling = problem.sampling
    differenced = problem.differenced
    grid = Grid(problem.n_sums, problem.dtype)
    require_memory(
        period * (100 + 2 * problem.dtype.itemsize * grid.width) + 48 * grid.length,
        f"a transform of {sampling.n_samples:,} samples to {problem.n_terms:,} terms",
        "use fewer terms or shorter traces",
    )
    harmonics, numbers, weights = problem.harmonics(period)
    if differenced:
        weights = weights / (problem.eta * harmonics.first())
    build_stencil = grid.spreading if to_terms else grid.gathering
    stencil = build_stencil(harmonics, numbers, period, weights)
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
        terms=Wrapping.centred(scales, differenced),
        ends=(sampling.before(), sampling.after()) if from_traces else None,
    )


def _past_the_reach(problem: Problem, to_terms: bool) -> Chain:
    """The chain whose next period lies past the reach of the last term, so no repeat is left."""
    return _main_sum(problem, problem.long_period, to_terms=to_terms, from_traces=True)


class _OneChain:
    """A form that is a single chain, which `chain_of(problem, to_terms)` builds."""

    gemm = False

    def __init__(
        self, chain_of: Callable[[Problem, bool], Chain], problem: Problem, backend: Backend
    ) -> None:
        self._backend = backend
        self._chain_of = partial(chain_of, problem)
        self.forward = linked(self._chain_of(True), backend)
        self.row_bytes = self.forward.row_bytes

    def prepare_transpose(self) -> None:
        self.adjoint = linked(self._chain_of(False), self._backend)


class _ClosedForm:
    """A form that sums over a short period, and then removes the repeats with `OnePeriod`.

    It serves a small η, whose reach is far longer than the trace.
    """

    gemm = False

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._backend = backend
        self._one_period = OnePeriod(problem, backend)
        self._sum = self._map(to_terms=True)
        self.row_bytes = self._one_period.row_bytes + 2 * self._sum.row_bytes

    def _map(self, to_terms: bool) -> Map:
        problem = self._one_period.problem
        period = self._one_period.period
        chain = _main_sum(problem, period, to_terms=to_terms, from_traces=False)
        return linked(chain, self._backend)

    def prepare_transpose(self) -> None:
        self._one_period.prepare_transpose()
        self._transposed_sum = self._map(to_terms=False)

    def forward(self, traces: Array, out: Array) -> None:
        self._one_period.forward(traces, self._sum, out)

    def adjoint(self, series: Array, out: Array) -> None:
        self._one_period.adjoint(series, self._transposed_sum, out)
