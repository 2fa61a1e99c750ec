"""From series to values: at the samples, at any times, and at any frequencies."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .._backends.base import Array, Backend, Band, Chain
from .._math.basis import Floats, function_blocks
from .._math.harmonics import Harmonics
from .._math.nufft import Grid
from .._math.octaves import Octave, octaves
from .._memory import require_memory
from .algebra import functions
from .methods.base import Work
from .nonuniform import TermGrid, linked
from .problem import Problem

_BLOCK_VALUES, _DEVICE_BLOCK_VALUES = 1 << 20, 1 << 24


class Synthesis(Protocol):
    row_bytes: int
    gemm: bool

    @property
    def inverse(self) -> Work: ...

    def prepare_transpose(self) -> None: ...

    @property
    def transposed(self) -> Work: ...


def _flushed(values: Floats, gain: float, dtype: Any) -> NDArray[Any]:
    """Scale and round Laguerre functions. Far tails become zero, as denormals slow a GEMM."""
    table = np.multiply(values, gain, out=np.empty_like(values, dtype))
    if dtype == np.float32:
        table *= np.abs(table) > np.float32(1e-14 * gain)
    return table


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
    for times, terms, values in function_blocks(n, x, _BLOCK_VALUES):
        table[terms, times] = _flushed(values, eta, problem.dtype)
    return table


class DirectSum:
    """η·Σ a_m·l_m(ηt) at the samples, as a GEMM with a resident table."""

    gemm = True

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.row_bytes = problem.n_terms * problem.dtype.itemsize
        self._backend, self._eta = backend, problem.eta
        self._table = backend.upload(function_table(problem))

    def inverse(self, series: Array, out: Array) -> None:
        self._backend.matmul(series, self._table, out)
        # Every l_m is one at time zero, so rounding piles up there: sum that one in float64.
        out[:, 0] = self._eta * series.sum(axis=1, dtype=np.float64)

    def prepare_transpose(self) -> None:
        """The one table serves both ways."""

    def transposed(self, traces: Array, out: Array) -> None:
        self._backend.matmul(traces, self._table.T, out)


def bands_of(problem: Problem) -> list[Octave]:
    sampling = problem.sampling
    return octaves(sampling.n_samples, sampling.dt, problem.eta, problem.n_terms, sampling.double)


class OctaveSum:
    """The same sum in O(n log n): the series' spectrum by a non-uniform FFT, band by band."""

    gemm = False

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._problem, self._backend = problem, backend
        self.inverse = linked(self._chain(to_terms=False), backend)
        self.row_bytes = self.inverse.row_bytes

    def prepare_transpose(self) -> None:
        self.transposed = linked(self._chain(to_terms=True), self._backend)

    def _chain(self, to_terms: bool) -> Chain:
        problem, bands = self._problem, bands_of(self._problem)
        grid, size = Grid(problem.n_terms, problem.dtype), problem.dtype.itemsize
        nodes, periods = sum(len(b.span) for b in bands), sum(b.period for b in bands)
        require_memory(
            nodes * (50 + (size + 4) * (grid.width + 2)) + 3 * size * (grid.length + periods),
            f"the inverse of {grid.n_terms:,} terms",
            "use fewer terms or a larger eta",
        )
        stencil = grid.spreading if to_terms else grid.gathering

        def band(octave: Octave) -> Band:
            (numbers, window), period = octave.harmonics(), octave.period
            harmonics = Harmonics.of_period(numbers, period, octave.dt, problem.eta)
            weights = window * harmonics.first() / (period * octave.dt)
            return Band(stencil(harmonics, numbers, period, weights), period, octave.n_samples)

        return Chain(
            to_terms=to_terms,
            dtype=problem.dtype,
            n_samples=problem.sampling.n_samples,
            n_terms=problem.n_terms,
            bands=[band(octave) for octave in bands],
            length=grid.length,
            scales=problem.eta * grid.scales(),
            first_gain=problem.eta,
        )


def fast_synthesis(problem: Problem, backend: Backend) -> Synthesis:
    """The octaves, unless the traces are so short or η so small that the direct sum is cheaper."""
    n_samples = problem.sampling.n_samples
    if n_samples <= 200 and n_samples * problem.n_terms < 1 << 19:
        return DirectSum(problem, backend)
    periods = sum(band.period for band in bands_of(problem))
    if not periods or periods > problem.n_terms * max(64, n_samples / 16) + 4096:
        return DirectSum(problem, backend)
    return OctaveSum(problem, backend)


def evaluate(backend: Backend, series: Array, times: Array, eta: float, out: Array) -> None:
    """The direct sum at any times, with only one block of the functions held at once."""
    out[...] = 0
    with np.errstate(over="ignore"):
        x = eta * times
    for where, terms, values in _function_blocks(backend, series.shape[1], x):
        part = backend.xp.empty((len(out), values.shape[1]), out.dtype)
        backend.matmul(series[:, terms], _flushed(values, eta, out.dtype), part)
        out[:, where] += part


def _function_blocks(backend: Backend, n: int, x: Array) -> Iterator[tuple[slice, slice, Array]]:
    """The host's recurrence runs over blocks of terms, and a kernel's over all of them."""
    if isinstance(x, np.ndarray):
        yield from function_blocks(n, x, _BLOCK_VALUES)
        return
    step = max(1, _DEVICE_BLOCK_VALUES // n)
    for start in range(0, len(x), step):
        where = slice(start, start + step)
        yield where, slice(0, n), functions(backend, n, x[where]).T


class Spectrum:
    """The paper's M*: ∫ f(t)·exp(−2πiνt) dt = η·Σ a_m·conj(M_m), at frequencies ν in hertz."""

    def __init__(self, hertz: Floats, eta: float, grid: Grid, backend: Backend) -> None:
        harmonics = Harmonics(hertz.astype(np.longdouble), eta)
        self._terms = TermGrid(grid.length, grid.scales(), grid.dtype, backend)
        self._table = backend.gatherer(grid.probing(harmonics, eta * harmonics.first()))

    def __call__(self, series: Array, out: Array) -> None:
        out[...] = self._terms.gather(self._terms.from_terms(series), self._table)
