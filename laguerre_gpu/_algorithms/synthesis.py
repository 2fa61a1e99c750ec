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


class Synthesis(Protocol):
    row_bytes: int
    gemm: bool

    @property
    def inverse(self) -> Work: ...

    def prepare_transpose(self) -> None: ...

    @property
    def inverse_adjoint(self) -> Work: ...


def function_table(problem: Problem) -> NDArray[Any]:
    """η·l_m(ηt) at the samples, of shape (term, sample)."""
    n_samples, n, eta = problem.sampling.n_samples, problem.n_terms, problem.eta
    require_memory(
        n * n_samples * problem.dtype.itemsize,
        f"the {n:,} × {n_samples:,} table of the direct sum",
        'use method="fast", with an eta nearer the band of the data',
    )
    table = np.empty((n, n_samples), problem.dtype)
    x = eta * problem.sampling.times()
    for times, terms, values in summed_blocks(host_backend(), n, x, problem.alpha):
        table[terms, times] = flushed(values, eta, problem.dtype)
    return table


def _first_gain(problem: Problem) -> float:
    """The first sample over the sum of the terms."""
    return 0.0 if problem.alpha else problem.eta


class DirectSum:
    """η·Σ a_m·l_m(ηt) at the samples, as a GEMM with a resident table."""

    gemm = True

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.row_bytes = problem.n_terms * problem.dtype.itemsize
        self._backend, self._first_gain = backend, _first_gain(problem)
        self._table = backend.upload(function_table(problem))

    def inverse(self, series: Array, out: Array) -> None:
        self._backend.matmul(series, self._table, out)
        # Every l_m is one at time zero, so rounding piles up there: sum that one in float64.
        out[:, 0] = self._first_gain * series.sum(axis=1, dtype=np.float64)

    def prepare_transpose(self) -> None:
        """The one table serves both ways."""

    def inverse_adjoint(self, traces: Array, out: Array) -> None:
        self._backend.matmul(traces, self._table.T, out)


def bands_of(problem: Problem) -> list[Octave]:
    sampling = problem.sampling
    return octaves(
        sampling.n_samples,
        sampling.dt,
        problem.eta,
        problem.n_terms,
        sampling.double,
        problem.alpha,
    )


class OctaveSum:
    """The same sum in O(n log n): the series' spectrum by a non-uniform FFT, band by band.

    A series that holds nothing above the band of its samples takes a shortcut.
    """

    gemm = False

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem, self._backend = problem, backend
        chain = self._chain(to_terms=False)
        self.inverse = linked(chain, backend)
        lengths = [chain.length, *(band.period for band in chain.bands)]
        n_taps = sum(band.stencil.weights.size for band in chain.bands)
        if short := shortcut(problem, operations(lengths, n_taps)):
            self.inverse = shortened(self.inverse, short, backend)
        self.row_bytes = self.inverse.row_bytes

    def prepare_transpose(self) -> None:
        self.inverse_adjoint = linked(self._chain(to_terms=True), self._backend)

    def _chain(self, to_terms: bool) -> Chain:
        problem, bands = self._problem, bands_of(self._problem)
        grid, size = Grid(problem.n_terms, problem.dtype), problem.dtype.itemsize
        nodes, periods = sum(len(b.span) for b in bands), sum(b.period for b in bands)
        require_memory(
            nodes * (50 + (size + 4) * (grid.width + 2)) + 3 * size * (grid.length + periods),
            f"the inverse of {problem.n_terms:,} terms",
            "use fewer terms or a larger eta",
        )
        return Chain(
            to_terms=to_terms,
            dtype=problem.dtype,
            n_samples=problem.sampling.n_samples,
            n_terms=problem.n_terms,
            bands=[
                Band(
                    octave_stencil(grid, b, problem.eta, problem.alpha, to_terms),
                    b.period,
                    b.n_samples,
                )
                for b in bands
            ],
            length=grid.length,
            terms=Wrapping.centred(problem.eta * grid.scales() / problem.term_scales()),
            first_gain=_first_gain(problem),
        )


class Interpolated:
    """For a small η, whose periods would be far longer than the trace: the samples as any times."""

    gemm = False

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem, self._backend = problem, backend
        self._sums = AnyTimes(backend, problem.n_terms, problem.alpha)
        self._x = backend.upload(problem.eta * problem.sampling.times())
        self.row_bytes = self._sums.row_bytes(len(self._x))

    def inverse(self, series: Array, out: Array) -> None:
        self._sums(series, self._x, self._problem.eta, out)

    def prepare_transpose(self) -> None:
        eta, times = self._problem.eta, self._problem.sampling.times()
        self._from_samples = self._sums.transposed(eta * times, eta, self._problem.dtype)
        self.row_bytes = max(self.row_bytes, self._from_samples.row_bytes)

    def inverse_adjoint(self, traces: Array, out: Array) -> None:
        self._from_samples.run(traces, out, slice(None))


def fast_synthesis(problem: Problem, backend: Backend) -> Synthesis:
    n_samples, n_terms = problem.sampling.n_samples, problem.n_terms
    if n_samples <= 200 and n_samples * n_terms < 1 << 19:
        return DirectSum(problem, backend)
    if 0 < sum(band.period for band in bands_of(problem)) < 24 * (n_samples + n_terms) + 4096:
        return OctaveSum(problem, backend)
    return (DirectSum if n_samples * n_terms < 1 << 21 else Interpolated)(problem, backend)


def _spectrum_chain(hertz: Floats, eta: float, alpha: float, grid: Grid, to_terms: bool) -> Chain:
    harmonics, count = Harmonics(hertz.astype(np.longdouble), eta), 2 * len(hertz)
    stencil = grid.probing(harmonics, eta * harmonics.first(alpha), gathers=not to_terms)
    return Chain(
        to_terms=to_terms,
        dtype=grid.dtype,
        n_samples=count,
        n_terms=grid.count,
        bands=[Band(stencil, 0, count)],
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
        rows = (4 * len(hertz) + 2 * grid.count) * grid.dtype.itemsize
        self.row_bytes = 2 * self._map.row_bytes + rows

    def __call__(self, values: Array, out: Array) -> None:
        """The chain gives the real part of the terms, and from −i·values their imaginary part."""
        count, backend = len(values), self._backend
        bins = backend.empty((2 * count, 2 * values.shape[1]), values.dtype)
        bins[...] = 0
        bins[:count, ::2], bins[count:, 1::2] = values, -values
        parts = backend.empty((2 * count, out.shape[1]), values.dtype)
        self._map(bins, parts)
        out.real, out.imag = parts[:count], parts[count:]
