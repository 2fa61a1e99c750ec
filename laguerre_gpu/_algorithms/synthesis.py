"""From series to values: at the samples, at any times, and at any frequencies."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .._backends.base import Array, Backend
from .._math.basis import Floats, function_blocks
from .._math.harmonics import Harmonics
from .._math.nufft import Grid
from .._math.octaves import Octave, direct_samples, octaves
from .._memory import require_memory
from .algebra import padded
from .nonuniform import Nodes, TermGrid
from .problem import Problem

_BLOCK_VALUES = 1 << 20


class Synthesis(Protocol):
    row_bytes: int
    gemm: bool

    def inverse(self, series: Array, out: Array) -> None: ...

    def prepare_transpose(self) -> None: ...

    def transposed(self, traces: Array, out: Array) -> None: ...


def _flushed(values: Floats, gain: float, dtype: Any) -> NDArray[Any]:
    """Scale and round Laguerre functions. Far tails become zero, as denormals slow a GEMM."""
    table = np.multiply(values, gain, out=np.empty(values.shape, dtype))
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
    x = eta * (problem.sampling.dt * np.arange(n_samples))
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
        self._bands = bands_of(problem)
        grid, size = Grid(problem.n_terms, problem.dtype), problem.dtype.itemsize
        nodes = sum(len(band.span) for band in self._bands)
        periods = sum(band.period for band in self._bands)
        self.row_bytes = size * (3 * grid.length + 2 * nodes + 3 * periods)
        require_memory(
            nodes * (50 + (size + 4) * grid.width) + self.row_bytes,
            f"the inverse of {grid.n_terms:,} terms",
            "use fewer terms or a larger eta",
        )
        self._n_direct = direct_samples(problem.sampling.n_samples, problem.n_terms)
        head = replace(problem.sampling, n_samples=self._n_direct)
        self._head = DirectSum(replace(problem, sampling=head), backend)
        self._terms = TermGrid(grid, problem.eta, backend)
        self._gatherers = [backend.gatherer(grid.gathering(*self._nodes(b))) for b in self._bands]

    def _nodes(self, band: Octave) -> Nodes:
        numbers, window = band.harmonics()
        harmonics = Harmonics.of_period(numbers, band.period, band.dt, self._problem.eta)
        return harmonics, numbers, band.period, window * harmonics.first() / (band.period * band.dt)

    def prepare_transpose(self) -> None:
        grid = self._terms.grid
        self._spreaders = [
            self._backend.spreader(grid.spreading(*self._nodes(b))) for b in self._bands
        ]

    def inverse(self, series: Array, out: Array) -> None:
        backend, first = self._backend, self._n_direct
        head = backend.empty((len(out), first), out.dtype)
        self._head.inverse(series, head)
        out[:, :first] = head
        out[:, first:] = 0
        grids = self._terms.from_terms(series)
        for band, table in zip(self._bands, self._gatherers, strict=True):
            samples = backend.irfft(self._terms.gather(grids, table), band.period)
            out[:, first : band.n_samples] += samples[:, first : band.n_samples]

    def transposed(self, traces: Array, out: Array) -> None:
        backend, first = self._backend, self._n_direct
        parts = []
        for band, table in zip(self._bands, self._spreaders, strict=True):
            samples = padded(backend, traces[:, : band.n_samples], band.period)
            samples[:, :first] = 0
            parts.append(self._terms.spread(backend.rfft(samples), table))
        grids = parts.pop()  # the highest band's grid is the longest
        for part in parts:
            grids[:, : part.shape[1]] += part
        self._terms.to_terms(grids, out)
        head = backend.empty(out.shape, out.dtype)
        self._head.transposed(traces[:, :first], head)
        out += head


def fast_synthesis(problem: Problem, backend: Backend) -> Synthesis:
    """The octaves, unless the traces are so short or η so small that the direct sum is cheaper."""
    if problem.sampling.n_samples <= 200 and problem.sampling.n_samples * problem.n_terms < 1 << 19:
        return DirectSum(problem, backend)
    periods = sum(band.period for band in bands_of(problem))
    if not periods or periods > problem.n_terms * max(64, problem.sampling.n_samples / 16) + 4096:
        return DirectSum(problem, backend)
    return OctaveSum(problem, backend)


def evaluate(backend: Backend, series: Array, times: Floats, eta: float, out: Array) -> None:
    """The direct sum at any times, with only one block of the functions held at once."""
    out[...] = 0
    with np.errstate(over="ignore"):
        x = eta * times
    for where, terms, values in function_blocks(series.shape[1], x, _BLOCK_VALUES):
        part = backend.xp.empty((len(out), values.shape[1]), out.dtype)
        table = backend.xp.asarray(_flushed(values, eta, out.dtype))
        backend.matmul(series[:, terms], table, part)
        out[:, where] += part


class Spectrum:
    """The paper's M*: ∫ f(t)·exp(−2πiνt) dt = η·Σ a_m·conj(M_m), at frequencies ν in hertz."""

    def __init__(self, hertz: Floats, eta: float, grid: Grid, backend: Backend) -> None:
        harmonics = Harmonics(hertz.astype(np.longdouble), eta)
        self._terms = TermGrid(grid, 1.0, backend)
        self._table = backend.gatherer(grid.probing(harmonics, eta * harmonics.first()))

    def __call__(self, series: Array, out: Array) -> None:
        out[...] = self._terms.gather(self._terms.from_terms(series), self._table)
