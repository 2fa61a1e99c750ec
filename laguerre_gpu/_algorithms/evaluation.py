"""Series at any times: by the direct sum, or in O(n log n) by two non-uniform FFTs.

Both take the times as x = ηt, on the back end's device.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.base import WINDOW_BETA, WINDOW_TAPS, Array, Backend, Stencil, fast_length
from .._math.basis import Floats, function_blocks, growth, term_scales
from .._math.harmonics import Harmonics
from .._math.nufft import Grid
from .._math.octaves import Octave, octaves
from .._math.special import bessel_of_root
from .._memory import require_memory
from .algebra import functions, power
from .nonuniform import TermGrid

_BLOCK_VALUES, _DEVICE_BLOCK_VALUES = 1 << 20, 1 << 24
# Up to n·x = _HEAD the power series of the polynomials loses two digits, and needs so many powers.
_HEAD, _POWERS = 16.0, 23
_POINTS_AT_ONCE = 1 << 16
_LARGEST_KEPT = 70_000  # terms: tables of about 50 MB


def flushed(values: Floats, gain: float, dtype: Any) -> NDArray[Any]:
    """Scale and round Laguerre functions. Far tails become zero, as denormals slow a GEMM."""
    table = np.multiply(values, gain, out=np.empty_like(values, dtype))
    if dtype == np.float32:
        table *= np.abs(table) > np.float32(1e-14 * gain)
    return table


def host_blocks(n_terms: int, x: Floats, alpha: float) -> Iterator[tuple[slice, slice, Floats]]:
    """What the terms multiply, x^(α/2)·l_m(x), in blocks: (arguments, terms, values[term, arg])."""
    gains = growth(n_terms, alpha)[:, None]
    for where, terms, values in function_blocks(n_terms, x, _BLOCK_VALUES, alpha):
        yield where, terms, values * gains[terms] * power(x[where], alpha) if alpha else values


class Direct:
    """With only one block of the functions held at once."""

    gemm = True  # each block of rows computes the functions again, so blocks should be tall

    def __init__(self, backend: Backend, dtype: Any, alpha: float) -> None:
        self._backend, self._itemsize, self._alpha = backend, dtype.itemsize, alpha

    def row_bytes(self, n_points: int) -> int:
        return self._itemsize * min(n_points, 8192)

    def __call__(self, series: Array, x: Array, gain: float, out: Array) -> None:
        out[...] = 0
        for where, terms, values in self._blocks(series.shape[1], x):
            part = self._backend.xp.empty((len(out), values.shape[1]), out.dtype)
            self._backend.matmul(series[:, terms], flushed(values, gain, out.dtype), part)
            out[:, where] += part

    def _blocks(self, n: int, x: Array) -> Iterator[tuple[slice, slice, Array]]:
        """The host's recurrence runs over blocks of terms, and a kernel's over all of them."""
        if isinstance(x, np.ndarray):
            yield from host_blocks(n, x, self._alpha)
            return
        step = max(1, _DEVICE_BLOCK_VALUES // n)
        for start in range(0, len(x), step):
            where = slice(start, start + step)
            values = functions(self._backend, n, x[where], self._alpha)
            if self._alpha:
                values *= power(x[where], self._alpha / 2)[:, None]
            yield where, slice(0, n), values.T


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

    The earliest times, which would need endless octaves, come from a power series. All of it is in
    float64, as rounding in the octaves would show at those times.
    """

    gemm = False

    def __init__(self, backend: Backend, n_terms: int, alpha: float = 0.0) -> None:
        require_memory(1500 * n_terms, f"summing {n_terms:,} terms", "use fewer terms")
        self._backend, self._head, self._alpha = backend, _HEAD / n_terms, alpha
        grid = Grid(n_terms, np.dtype(np.float64))
        scales = grid.scales() / term_scales(n_terms, alpha)
        self._terms = TermGrid(grid.length, scales, np.float64, backend)
        self._values, self._bands = 3 * grid.length, []
        for octave in octaves(2**62, self._head, 1.0, n_terms, True, alpha):
            length = fast_length(max(4 * octave.span.stop, WINDOW_TAPS))
            own = replace(octave, period=length, dt=octave.period * octave.dt / length)
            angles = np.pi * WINDOW_TAPS * np.array(own.span) / length
            window = bessel_of_root(WINDOW_BETA, 1 - (angles / WINDOW_BETA) ** 2)  # its transform
            stencil = octave_stencil(
                grid, own, 1.0, alpha, False, 2 / (np.pi * WINDOW_TAPS * window)
            )
            lasts = octave.n_samples * octave.dt
            self._bands.append((backend.gatherer(stencil), length, 1 / own.dt, lasts))
            self._values += 2 * length

        # L_m(head·u)/L_m(0) = Σ_k C(m, k)·(−head·u)^k/((α + 1)···(α + k))
        k = np.arange(1, _POWERS)
        ratios = (np.arange(n_terms)[:, None] + 1 - k) * (-self._head / (k * (k + alpha)))
        self._moments = backend.upload(np.cumprod(np.c_[growth(n_terms, alpha), ratios], axis=1))
        self._powers = backend.upload(np.arange(_POWERS, dtype=float)[:, None])

    def row_bytes(self, n_points: int) -> int:
        return 8 * (self._values + 2 * n_points)

    def __call__(self, series: Array, x: Array, gain: float, out: Array) -> None:
        backend, series = self._backend, series.astype(np.float64, copy=False)
        sums = self._earliest(series, x)
        grids = self._terms.from_terms(series)
        for table, length, rate, lasts in self._bands:
            values = backend.irfft(self._terms.gather(grids, table), length)
            with backend.stage("interpolate"):
                backend.interpolate(values, x, rate, self._head, lasts, sums)
        backend.xp.multiply(sums, gain, out=out)

    def _earliest(self, series: Array, x: Array) -> Array:
        """The sums up to the head, zero after it, and NaN where `x` is NaN or negative."""
        backend, xp = self._backend, self._backend.xp
        moments = backend.empty((len(series), _POWERS), np.float64)
        backend.matmul(series, self._moments, moments)
        sums = backend.empty((len(series), len(x)), np.float64)
        for start in range(0, len(x), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            late = x[part] > self._head
            early = xp.where(late, 0.0, xp.where(x[part] >= 0, x[part], np.nan))
            with np.errstate(under="ignore"):
                table = (early / self._head) ** self._powers * (
                    xp.exp(-early / 2) * ~late * early**self._alpha
                )
            backend.matmul(moments, table, sums[:, part])
        return sums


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
    fast = 2e7 + 5000 * n + rates.move * (1500 * n_points + n_rows * (250 * n + 60 * n_points))
    if direct <= fast:
        return Direct(backend, dtype, alpha)
    return (_kept if n <= _LARGEST_KEPT else AnyTimes)(backend, n, alpha)
