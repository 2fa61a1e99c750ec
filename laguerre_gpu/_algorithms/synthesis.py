"""From series to values: at the samples, at any times, and at any frequencies."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .._backends import host_backend
from .._backends.base import Array, Backend, Band, Chain, Wrapping
from .._math.basis import Floats, term_scales
from .._math.harmonics import Harmonics
from .._math.nufft import Grid
from .._math.octaves import Octave, octaves
from .._memory import require_memory
from .evaluation import AnyTimes, flushed, octave_stencil, summed_blocks
from .even_angles import shortcut
from .methods.base import Work
from .nonuniform import linked, operations, shortened
from .problem import Problem

# Short traces are summed directly, which is cheaper, if their table has few values too.
_SHORT_TRACE = 200
_SMALL_TABLE = 1 << 19
# Where the octaves' periods are too long, a table of fewer values than this is summed directly.
_MODERATE_TABLE = 1 << 21
# They count as too long if their sum passes `_LONGEST_PERIODS` times the samples and the terms,
# plus a margin. The limit is rough. It keeps the cost in proportion to the trace at any η.
_LONGEST_PERIODS = 24
_PERIODS_MARGIN = 4096


class Synthesis(Protocol):
    """A way from series to their samples. `inverse_adjoint` needs `prepare_transpose` first."""

    row_bytes: int  # scratch memory for one trace
    gemm: bool  # whether a large GEMM dominates

    @property
    def inverse(self) -> Work: ...

    def prepare_transpose(self) -> None: ...

    @property
    def inverse_adjoint(self) -> Work: ...


def function_table(problem: Problem) -> NDArray[Any]:
    """η·l_m(ηt) at the samples, of shape (term, sample)."""
    n_samples, n_terms = problem.sampling.n_samples, problem.n_terms
    require_memory(
        n_terms * n_samples * problem.dtype.itemsize,
        f"the {n_terms:,} × {n_samples:,} table of the direct sum",
        'use method="fast", with an eta nearer the band of the data',
    )
    table = np.empty((n_terms, n_samples), problem.dtype)
    x = problem.eta * problem.sampling.times()
    for times, terms, values in summed_blocks(host_backend(), n_terms, x, problem.alpha):
        table[terms, times] = flushed(values, problem.eta, problem.dtype)
    return table


def _first_gain(problem: Problem) -> float:
    """The factor g in f(0) = g·Σa_m."""
    return 0.0 if problem.alpha else problem.eta


class DirectSum:
    """η·Σ a_m·l_m(ηt) at the samples, as a GEMM with a resident table."""

    gemm = True

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.row_bytes = problem.n_terms * problem.dtype.itemsize
        self._backend = backend
        self._first_gain = _first_gain(problem)
        self._table = backend.upload(function_table(problem))

    def inverse(self, series: Array, out: Array) -> None:
        self._backend.matmul(series, self._table, out)
        # Every l_m is one at time zero, so rounding piles up there: sum that one in float64.
        out[:, 0] = self._first_gain * series.sum(axis=1, dtype=np.float64)

    def prepare_transpose(self) -> None:
        """The one table serves both ways."""

    def inverse_adjoint(self, traces: Array, out: Array) -> None:
        self._backend.matmul(traces, self._table.T, out)


def _octaves_of(problem: Problem) -> list[Octave]:
    sampling = problem.sampling
    return octaves(
        n_samples=sampling.n_samples,
        dt=sampling.dt,
        eta=problem.eta,
        n_terms=problem.n_terms,
        double=sampling.double,
        alpha=problem.alpha,
    )


class OctaveSum:
    """The sum at the samples in O(n log n): the spectrum by a non-uniform FFT, band by band.

    A series that holds nothing above the band of its samples takes a shortcut.
    """

    gemm = False

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem = problem
        self._backend = backend
        chain = self._chain(to_terms=False)
        self.inverse = linked(chain, backend)
        lengths = [chain.length, *(band.period for band in chain.bands)]
        n_taps = sum(band.stencil.weights.size for band in chain.bands)
        short_inverse = shortcut(problem, operations(lengths, n_taps))
        if short_inverse is not None:
            self.inverse = shortened(self.inverse, short_inverse, backend)
        self.row_bytes = self.inverse.row_bytes

    def prepare_transpose(self) -> None:
        self.inverse_adjoint = linked(self._chain(to_terms=True), self._backend)

    def _chain(self, to_terms: bool) -> Chain:
        problem = self._problem
        all_octaves = _octaves_of(problem)
        grid = Grid(problem.n_terms, problem.dtype)
        itemsize = problem.dtype.itemsize
        n_nodes = sum(len(octave.span) for octave in all_octaves)
        node_bytes = 50 + (itemsize + 4) * (grid.width + 2)
        fft_values = grid.length + sum(octave.period for octave in all_octaves)
        require_memory(
            n_nodes * node_bytes + 3 * itemsize * fft_values,
            f"the inverse of {problem.n_terms:,} terms",
            "use fewer terms or a larger eta",
        )
        bands = []
        for octave in all_octaves:
            stencil = octave_stencil(grid, octave, problem.eta, problem.alpha, spreads=to_terms)
            bands.append(Band(stencil, octave.period, octave.n_samples))
        return Chain(
            to_terms=to_terms,
            dtype=problem.dtype,
            n_samples=problem.sampling.n_samples,
            n_terms=problem.n_terms,
            bands=bands,
            length=grid.length,
            terms=Wrapping.centred(problem.eta * grid.scales() / problem.term_scales()),
            first_gain=_first_gain(problem),
        )


class Interpolated:
    """The sum at the samples, taken as any times.

    It serves a small η, for which the periods of `OctaveSum` would be far longer than the trace.
    """

    gemm = False

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem = problem
        self._sums = AnyTimes(backend, problem.n_terms, problem.alpha)
        self._x = backend.upload(problem.eta * problem.sampling.times())
        self.row_bytes = self._sums.row_bytes(len(self._x))

    def inverse(self, series: Array, out: Array) -> None:
        self._sums(series, self._x, self._problem.eta, out)

    def prepare_transpose(self) -> None:
        eta = self._problem.eta
        times = self._problem.sampling.times()
        self._from_samples = self._sums.transposed(eta * times, eta, self._problem.dtype)
        self.row_bytes = max(self.row_bytes, self._from_samples.row_bytes)

    def inverse_adjoint(self, traces: Array, out: Array) -> None:
        self._from_samples.run(traces, out, slice(None))


def fast_synthesis(problem: Problem, backend: Backend) -> Synthesis:
    """Choose the way from series to samples that suits the problem's sizes."""
    n_samples, n_terms = problem.sampling.n_samples, problem.n_terms
    table_values = n_samples * n_terms
    if n_samples <= _SHORT_TRACE and table_values < _SMALL_TABLE:
        return DirectSum(problem, backend)
    total_period = sum(octave.period for octave in _octaves_of(problem))
    longest_worthwhile = _LONGEST_PERIODS * (n_samples + n_terms) + _PERIODS_MARGIN
    if 0 < total_period < longest_worthwhile:  # it is 0 if no octave reaches the second sample
        return OctaveSum(problem, backend)
    if table_values < _MODERATE_TABLE:
        return DirectSum(problem, backend)
    return Interpolated(problem, backend)


def _spectrum_chain(hertz: Floats, eta: float, alpha: float, grid: Grid, to_terms: bool) -> Chain:
    """The chain between terms and their spectrum at the frequencies `hertz`."""
    harmonics = Harmonics(hertz.astype(np.longdouble), eta)
    n_reals = 2 * len(hertz)
    stencil = grid.probing(harmonics, eta * harmonics.first(alpha), gathers=not to_terms)
    return Chain(
        to_terms=to_terms,
        dtype=grid.dtype,
        n_samples=n_reals,
        n_terms=grid.count,
        bands=[Band(stencil, period=0, n_samples=n_reals)],
        length=grid.length,
        terms=Wrapping.centred(grid.scales() / term_scales(grid.count, alpha)),
        ending="bins",
    )


class Spectrum:
    """The paper's M*: ∫ f(t)·exp(−2πiνt) dt = η·Σ a_m·conj(M_m), at frequencies ν in hertz."""

    def __init__(
        self, hertz: Floats, eta: float, alpha: float, grid: Grid, backend: Backend
    ) -> None:
        self._backend = backend
        self._map = linked(_spectrum_chain(hertz, eta, alpha, grid, to_terms=False), backend)
        self.row_bytes = self._map.row_bytes + 4 * len(hertz) * grid.dtype.itemsize

    def __call__(self, series: Array, out: Array) -> None:
        bins = out if out.flags.c_contiguous else self._backend.empty(out.shape, out.dtype)
        self._map(series, bins.view(series.dtype))
        if bins is not out:
            out[...] = bins


class TransposedSpectrum:
    """The conjugate transpose of `Spectrum`: from real values to complex terms."""

    def __init__(
        self, hertz: Floats, eta: float, alpha: float, grid: Grid, backend: Backend
    ) -> None:
        self._backend = backend
        self._map = linked(_spectrum_chain(hertz, eta, alpha, grid, to_terms=True), backend)
        stacked_bytes = (4 * len(hertz) + 2 * grid.count) * grid.dtype.itemsize
        self.row_bytes = 2 * self._map.row_bytes + stacked_bytes

    def __call__(self, values: Array, out: Array) -> None:
        """The chain gives the real part of the terms, and from −i·values their imaginary part."""
        backend = self._backend
        count = len(values)
        bins = backend.empty((2 * count, 2 * values.shape[1]), values.dtype)
        bins[...] = 0
        bins[:count, ::2] = values
        bins[count:, 1::2] = -values
        parts = backend.empty((2 * count, out.shape[1]), values.dtype)
        self._map(bins, parts)
        out.real, out.imag = parts[:count], parts[count:]
