"""Series at any times: by the direct sum, or in O(n log n) by two non-uniform FFTs.

Both take the times as x = ηt, on the back end's device. Their transposes take them on the host, and
count a time that is NaN or negative as one that no term reaches.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.base import Array, Backend, Band, Blocks, Chain, Map, Step, Wrapping
from .._math.basis import Floats, growth, term_scales
from .._math.fourier import fast_length
from .._math.harmonics import Harmonics
from .._math.nufft import Grid, Stencil
from .._math.octaves import Octave, Window, octaves
from .._memory import require_memory
from .._threads import Lock
from .algebra import power
from .nonuniform import FromTimes, linked

_BLOCK_VALUES, _DEVICE_BLOCK_VALUES = 1 << 20, 1 << 24
# Up to n·x = _EARLIEST the polynomials' power series loses two digits, and needs so many powers.
_EARLIEST, _POWERS = 16.0, 23
_POINTS_AT_ONCE = 1 << 16
_LARGEST_KEPT = 70_000  # terms: tables of about 50 MB


def flushed(values: Floats, gain: float, dtype: Any) -> NDArray[Any]:
    """Scale and round Laguerre functions. Far tails become zero, as denormals slow a GEMM."""
    table = np.multiply(values, gain, out=np.empty_like(values, dtype))
    if dtype == np.float32:
        table *= np.abs(table) > np.float32(1e-14 * gain)
    return table


def summed_blocks(backend: Backend, n_terms: int, x: Array, alpha: float) -> Blocks:
    """What the terms multiply, x^(α/2)·l_m(x), in blocks."""
    size = _BLOCK_VALUES if isinstance(x, np.ndarray) else _DEVICE_BLOCK_VALUES
    gains = backend.xp.asarray(growth(n_terms, alpha)[:, None]) if alpha else None
    for where, terms, values in backend.function_blocks(n_terms, x, size, alpha):
        yield (
            where,
            terms,
            values if gains is None else values * gains[terms] * power(x[where], alpha),
        )


class Direct:
    """With only one block of the functions held at once."""

    strided = False
    gemm = True  # each block of rows computes the functions again, so blocks should be tall

    def __init__(self, backend: Backend, dtype: Any, alpha: float) -> None:
        self._backend, self._itemsize, self._alpha = backend, dtype.itemsize, alpha

    def row_bytes(self, n_points: int) -> int:
        return self._itemsize * min(n_points, 8192)

    def __call__(self, series: Array, x: Array, gain: float, out: Array) -> None:
        out[...] = 0
        for where, terms, values in summed_blocks(self._backend, series.shape[1], x, self._alpha):
            part = self._backend.xp.empty((len(out), values.shape[1]), out.dtype)
            self._backend.matmul(series[:, terms], flushed(values, gain, out.dtype), part)
            out[:, where] += part

    def transposed(self, x: Floats, gain: float, dtype: np.dtype[Any]) -> Step:
        """The step from values at these times to terms."""
        backend = self._backend
        times = backend.upload(_reached(x))

        def run(block: Array, out: Array, place: slice) -> None:
            out[...] = 0
            for where, terms, values in summed_blocks(backend, out.shape[1], times, self._alpha):
                part = backend.xp.empty((len(out), len(values)), dtype)
                backend.matmul(block[:, where], flushed(values, gain, dtype).T, part)
                out[:, terms] += part

        return Step(run, 2 * self.row_bytes(8192), gemm=True)


def _reached(x: Floats) -> Floats:
    return np.where(x >= 0, x, np.inf)


def octave_stencil(
    grid: Grid, octave: Octave, eta: float, alpha: float, spreads: bool, gains: Floats | float = 1.0
) -> Stencil:
    """Between the grid of the terms and the spectrum of one octave of their function."""
    (numbers, window), period = octave.harmonics(), octave.period
    harmonics = Harmonics.of_period(numbers, period, octave.dt, eta)
    weights = gains * window * harmonics.first(alpha) / (period * octave.dt)
    return (grid.spreading if spreads else grid.gathering)(harmonics, numbers, period, weights)


class AnyTimes:
    """Each octave goes to an even grid of twice its rate, and is interpolated from there.

    The earliest times, which would need endless octaves, come from a power series in float64.
    """

    gemm = False

    def __init__(self, backend: Backend, n_terms: int, alpha: float = 0.0) -> None:
        require_memory(1500 * n_terms, f"summing {n_terms:,} terms", "use fewer terms")
        self._backend, self._n_terms, self._alpha = backend, n_terms, alpha
        self._earliest, self.strided = _EARLIEST / n_terms, backend.strided
        self._maps: dict[np.dtype[Any], Map] = {}
        self._lock = Lock()
        # L_m(earliest·u)/L_m(0) = Σ_k C(m, k)·(−earliest·u)^k/((α + 1)···(α + k))
        k = np.arange(1, _POWERS)
        ratios = (np.arange(n_terms)[:, None] + 1 - k) * (-self._earliest / (k * (k + alpha)))
        self._moments = backend.upload(np.cumprod(np.c_[growth(n_terms, alpha), ratios], axis=1).T)
        self._powers = backend.upload(np.arange(_POWERS, dtype=float)[:, None])

    def _map(self, dtype: np.dtype[Any]) -> Map:
        with self._lock:
            if dtype not in self._maps:
                self._maps[dtype] = linked(self._chain(dtype, to_terms=False), self._backend)
            return self._maps[dtype]

    def _chain(self, dtype: np.dtype[Any], to_terms: bool) -> Chain:
        n, alpha, bands = self._n_terms, self._alpha, []
        grid, window = Grid(n, dtype), Window.of(dtype)
        for octave in octaves(2**62, self._earliest, 1.0, n, dtype == np.float64, alpha):
            length = fast_length(max(4 * octave.span.stop, window.taps))
            own = replace(octave, period=length, dt=octave.period * octave.dt / length)
            gains = 1 / window.transform(np.array(own.span) / length)
            stencil = octave_stencil(grid, own, 1.0, alpha, to_terms, gains)
            bands.append(Band(stencil, length, 1, 1 / own.dt, octave.n_samples * octave.dt))
        return Chain(
            to_terms=to_terms,
            dtype=dtype,
            n_samples=1,
            n_terms=n,
            bands=bands,
            length=grid.length,
            terms=Wrapping.centred(grid.scales() / term_scales(n, alpha)),
            ending="times",
            earliest=self._earliest,
        )

    def row_bytes(self, n_points: int) -> int:
        return 8 * (
            (3 if self.strided else 30) * self._n_terms + 2 * min(n_points, _POINTS_AT_ONCE)
        )

    def _precision(self, dtype: np.dtype[Any], x: Array) -> np.dtype[Any]:
        """Rounding in the octaves piles up at early times, so float32 does only for a few."""
        if self._alpha or not isinstance(x, np.ndarray):
            return np.dtype(np.float64)
        early = np.count_nonzero((x > self._earliest) & (x < self._n_terms / 4096))
        return dtype if 100 * early <= len(x) else np.dtype(np.float64)

    def __call__(self, series: Array, x: Array, gain: float, out: Array) -> None:
        backend, dtype = self._backend, self._precision(series.dtype, x)
        series, sum_at = series.astype(dtype, copy=False), self._map(dtype)
        for start in range(0, len(x), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            sums = backend.xp.empty((len(series), len(x[part])), dtype)
            sum_at(series, sums, x[part])
            self._add_earliest(series, x[part], sums)
            backend.xp.multiply(sums, gain, out=out[:, part])

    def transposed(self, x: Floats, gain: float, dtype: np.dtype[Any]) -> Step:
        """The step from values at these times to terms."""
        backend, xp, x = self._backend, self._backend.xp, _reached(x)
        precision = self._precision(dtype, x)
        from_octaves = FromTimes(self._chain(precision, to_terms=True), backend, x)
        earliest = np.flatnonzero(x <= self._earliest)
        where, early = backend.upload(earliest), backend.upload(x[earliest])

        def run(block: Array, out: Array, place: slice) -> None:
            terms = backend.empty(out.shape, precision)
            from_octaves(block, terms)
            if len(earliest):
                moments, sums = xp.empty((len(out), _POWERS)), xp.empty(out.shape)
                values = block[:, where].astype(np.float64, order="C")
                backend.matmul(values, self._power_table(early, _POWERS).T, moments)
                backend.matmul(moments, self._moments, sums)
                terms += sums
            xp.multiply(terms, gain, out=out)

        return Step(run, from_octaves.row_bytes + 16 * (self._n_terms + len(x)))

    def _add_earliest(self, series: Array, x: Array, sums: Array) -> None:
        """The sums up to the earliest time of the octaves, and NaN where `x` is NaN or negative."""
        backend, count = self._backend, _POWERS
        where: Any = slice(None)
        if isinstance(x, np.ndarray):  # picking them on a GPU would wait for it
            if not len(where := np.flatnonzero(~(x > self._earliest))):
                return
            x, count = x[where], _POWERS if x[where].any() else 1
        moments, values = (backend.xp.empty((len(series), n)) for n in (count, len(x)))
        backend.matmul(series.astype(np.float64, copy=False), self._moments[:count].T, moments)
        backend.matmul(moments, self._power_table(x, count), values)
        sums[:, where] += values

    def _power_table(self, x: Array, count: int) -> Array:
        """What the first `count` moments multiply, as (power, time). It is zero at later times."""
        xp, late = self._backend.xp, x > self._earliest
        early = xp.where(late, 0.0, xp.where(x >= 0, x, np.nan))
        with np.errstate(under="ignore"):
            table: Array = (early / self._earliest) ** self._powers[:count]
            table *= xp.exp(-early / 2) * ~late * early**self._alpha
        return table


@lru_cache(maxsize=1)
def _kept(backend: Backend, n_terms: int, alpha: float) -> AnyTimes:
    return AnyTimes(backend, n_terms, alpha)


def evaluator(
    backend: Backend, n_terms: int, n_points: int, n_rows: int, dtype: Any, alpha: float = 0.0
) -> Direct | AnyTimes:
    """The quicker of the two, by their costs in nanoseconds."""
    rates, n = backend.rates, n_terms
    step = rates.recurrence_step if alpha else min(rates.recurrence_step, 450 * n_points)
    table = n * (step + rates.recurrence_value * n_points)
    gemm = n * n_points * rates.multiply_add * (rates.double_gemm if dtype.itemsize == 8 else 1)
    direct = table * math.ceil(n_rows / 2048) + n_rows * gemm
    each = rates.move * rates.fused * (250 * n + 60 * n_points) * dtype.itemsize / 8
    fast = 2e7 + 5000 * n + rates.move * rates.fused * 1500 * n_points + n_rows * each
    if direct <= fast:
        return Direct(backend, dtype, alpha)
    return (_kept if n <= _LARGEST_KEPT else AnyTimes)(backend, n, alpha)
