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

# Values in one block of the Laguerre functions, on the host and on a GPU.
_HOST_BLOCK_VALUES = 1 << 20
_DEVICE_BLOCK_VALUES = 1 << 24
_WIDEST_BLOCK = 8192  # times in one such block, as far as scratch memory is reckoned
_FAR_TAIL = 1e-14  # below which a Laguerre function counts as zero in float32

# The earliest times, up to this n·x, come from the polynomials' power series. It loses two digits
# there, and needs `_POWERS` powers.
_EARLIEST = 16.0
_POWERS = 23
_POINTS_AT_ONCE = 1 << 16
_ENDLESS = 2**62  # samples, so that no octave is cut off at the end of a trace
_MOST_CACHED_TERMS = 70_000  # tables of about 50 MB

# After those, a time is early while x < n/`_EARLY_DIVISOR`, and rounding in the octaves piles up at
# it. So they are summed in float64 if more than one time in `_TIMES_PER_EARLY_TIME` is early.
_EARLY_DIVISOR = 4096
_TIMES_PER_EARLY_TIME = 100

_DIRECT_BLOCK_ROWS = 2048  # that the cost model takes to share one table of the functions
# Rough costs, which need only tell the two ways apart where one is far quicker. In nanoseconds:
_DOUBLING_COST = 450  # of one Laguerre function at one time
_FIXED_SETUP_COST = 2e7  # of the octaves' tables,
_SETUP_COST_PER_TERM = 5000  # and for each term
# In values moved by the back end, in float64:
_SETUP_MOVES_PER_TIME = 1500
_MOVES_PER_TERM = 250  # of each row
_MOVES_PER_TIME = 60  # of each row


def flushed(values: Floats, gain: float, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Scale and round Laguerre functions. Far tails become zero, as denormals slow a GEMM."""
    table = np.multiply(values, gain, out=np.empty_like(values, dtype))
    if dtype == np.float32:
        table *= np.abs(table) > np.float32(_FAR_TAIL * gain)
    return table


def summed_blocks(backend: Backend, n_terms: int, x: Array, alpha: float) -> Blocks:
    """Yield in blocks the functions that a series' terms multiply, x^(α/2)·l_m(x)."""
    size = _HOST_BLOCK_VALUES if isinstance(x, np.ndarray) else _DEVICE_BLOCK_VALUES
    gains = backend.xp.asarray(growth(n_terms, alpha)[:, None]) if alpha else None
    for where, terms, values in backend.function_blocks(n_terms, x, size, alpha):
        if gains is None:
            yield where, terms, values
        else:
            yield where, terms, values * gains[terms] * power(x[where], alpha)


class Direct:
    """The direct sum at any times, which holds only one block of the functions at once."""

    strided = False
    gemm = True  # each block of rows computes the functions again, so blocks should be tall

    def __init__(self, backend: Backend, dtype: np.dtype[Any], alpha: float) -> None:
        self._backend = backend
        self._itemsize = dtype.itemsize
        self._alpha = alpha

    def row_bytes(self, n_points: int) -> int:
        return self._itemsize * min(n_points, _WIDEST_BLOCK)

    def __call__(self, series: Array, x: Array, gain: float, out: Array) -> None:
        """Fill `out` with `gain` times the sum of each series at each x."""
        out[...] = 0
        for where, terms, values in summed_blocks(self._backend, series.shape[1], x, self._alpha):
            part = self._backend.xp.empty((len(out), values.shape[1]), out.dtype)
            self._backend.matmul(series[:, terms], flushed(values, gain, out.dtype), part)
            out[:, where] += part

    def transposed(self, x: Floats, gain: float, dtype: np.dtype[Any]) -> Step:
        """The step from values at these times to terms."""
        backend = self._backend
        times = backend.upload(_invalid_to_infinity(x))

        def run(block: Array, out: Array, place: slice) -> None:
            out[...] = 0
            for where, terms, values in summed_blocks(backend, out.shape[1], times, self._alpha):
                part = backend.xp.empty((len(out), len(values)), dtype)
                backend.matmul(block[:, where], flushed(values, gain, dtype).T, part)
                out[:, terms] += part

        return Step(run, 2 * self.row_bytes(_WIDEST_BLOCK), gemm=True)


def _invalid_to_infinity(x: Floats) -> Floats:
    """Move each time that is NaN or negative to infinity, which no term reaches."""
    return np.where(x >= 0, x, np.inf)


def octave_stencil(
    grid: Grid, octave: Octave, eta: float, alpha: float, spreads: bool, gains: Floats | float = 1.0
) -> Stencil:
    """The stencil between the grid of the terms and the spectrum of an octave of their function."""
    numbers, window = octave.harmonics()
    period = octave.period
    harmonics = Harmonics.of_period(numbers, period, octave.dt, eta)
    weights = gains * window * harmonics.first(alpha) / (period * octave.dt)
    build = grid.spreading if spreads else grid.gathering
    return build(harmonics, numbers, period, weights)


class AnyTimes:
    """The sum at any times in O(n log n).

    Each octave goes to an even grid of twice its rate, and is interpolated from there. The earliest
    times, which would need endless octaves, come from a power series in float64.
    """

    gemm = False

    def __init__(self, backend: Backend, n_terms: int, alpha: float = 0.0) -> None:
        require_memory(1500 * n_terms, f"summing {n_terms:,} terms", "use fewer terms")
        self.strided = backend.strided
        self._backend = backend
        self._n_terms = n_terms
        self._alpha = alpha
        self._earliest = _EARLIEST / n_terms  # the last x of the power series
        self._maps: dict[np.dtype[Any], Map] = {}
        self._lock = Lock()
        # L_m(earliest·u)/L_m(0) = Σ_k C(m, k)·(−earliest·u)^k/((α + 1)···(α + k))
        k = np.arange(1, _POWERS)
        ratios = (np.arange(n_terms)[:, None] + 1 - k) * (-self._earliest / (k * (k + alpha)))
        self._moments = backend.upload(np.cumprod(np.c_[growth(n_terms, alpha), ratios], axis=1).T)
        self._powers = backend.upload(np.arange(_POWERS, dtype=float)[:, None])

    def _sum_of_octaves(self, dtype: np.dtype[Any]) -> Map:
        with self._lock:
            if dtype not in self._maps:
                self._maps[dtype] = linked(self._chain(dtype, to_terms=False), self._backend)
            return self._maps[dtype]

    def _chain(self, dtype: np.dtype[Any], to_terms: bool) -> Chain:
        """The chain between terms and times. Its times are x, so its η is one."""
        n_terms = self._n_terms
        alpha = self._alpha
        grid = Grid(n_terms, dtype)
        window = Window.of(dtype)
        bands = []
        for octave in octaves(_ENDLESS, self._earliest, 1.0, n_terms, dtype == np.float64, alpha):
            # The same period, with four samples for each cycle of its highest harmonic.
            length = fast_length(max(4 * octave.span.stop, window.taps))
            resampled = replace(octave, period=length, dt=octave.period * octave.dt / length)
            gains = 1 / window.transform(np.array(resampled.span) / length)
            stencil = octave_stencil(grid, resampled, 1.0, alpha, spreads=to_terms, gains=gains)
            lasts = octave.n_samples * octave.dt
            bands.append(Band(stencil, length, n_samples=1, rate=1 / resampled.dt, lasts=lasts))
        return Chain(
            to_terms=to_terms,
            dtype=dtype,
            n_samples=1,
            n_terms=n_terms,
            bands=bands,
            length=grid.length,
            terms=Wrapping.centred(grid.scales() / term_scales(n_terms, alpha)),
            ending="times",
            earliest=self._earliest,
        )

    def row_bytes(self, n_points: int) -> int:
        values_per_term = 3 if self.strided else 30
        return 8 * (values_per_term * self._n_terms + 2 * min(n_points, _POINTS_AT_ONCE))

    def _precision(self, dtype: np.dtype[Any], x: Array) -> np.dtype[Any]:
        """The precision to sum the octaves in: float64, unless few of the times are early."""
        if self._alpha or not isinstance(x, np.ndarray):
            return np.dtype(np.float64)
        n_early = np.count_nonzero((x > self._earliest) & (x < self._n_terms / _EARLY_DIVISOR))
        return dtype if _TIMES_PER_EARLY_TIME * n_early <= len(x) else np.dtype(np.float64)

    def __call__(self, series: Array, x: Array, gain: float, out: Array) -> None:
        """Fill `out` with `gain` times the sum of each series at each x."""
        backend = self._backend
        dtype = self._precision(series.dtype, x)
        series = series.astype(dtype, copy=False)
        sum_at = self._sum_of_octaves(dtype)
        for start in range(0, len(x), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            sums = backend.xp.empty((len(series), len(x[part])), dtype)
            sum_at(series, sums, x[part])
            self._add_earliest(series, x[part], sums)
            backend.xp.multiply(sums, gain, out=out[:, part])

    def transposed(self, x: Floats, gain: float, dtype: np.dtype[Any]) -> Step:
        """The step from values at these times to terms."""
        backend, xp = self._backend, self._backend.xp
        x = _invalid_to_infinity(x)
        precision = self._precision(dtype, x)
        from_octaves = FromTimes(self._chain(precision, to_terms=True), backend, x)
        earliest = np.flatnonzero(x <= self._earliest)
        where = backend.upload(earliest)
        earliest_times = backend.upload(x[earliest])

        def run(block: Array, out: Array, place: slice) -> None:
            terms = backend.empty(out.shape, precision)
            from_octaves(block, terms)
            if len(earliest):
                moments = xp.empty((len(out), _POWERS))
                sums = xp.empty(out.shape)
                values = block[:, where].astype(np.float64, order="C")
                backend.matmul(values, self._power_table(earliest_times, _POWERS).T, moments)
                backend.matmul(moments, self._moments, sums)
                terms += sums
            xp.multiply(terms, gain, out=out)

        return Step(run, from_octaves.row_bytes + 16 * (self._n_terms + len(x)))

    def _add_earliest(self, series: Array, x: Array, sums: Array) -> None:
        """Add the power series at the earliest times, and NaN where `x` is NaN or negative."""
        backend = self._backend
        count = _POWERS
        where: slice | NDArray[np.intp] = slice(None)
        if isinstance(x, np.ndarray):  # picking them on a GPU would wait for it
            where = np.flatnonzero(~(x > self._earliest))
            if not len(where):
                return
            x = x[where]
            if not x.any():  # at time zero only the constant counts
                count = 1
        moments = backend.xp.empty((len(series), count))
        values = backend.xp.empty((len(series), len(x)))
        backend.matmul(series.astype(np.float64, copy=False), self._moments[:count].T, moments)
        backend.matmul(moments, self._power_table(x, count), values)
        sums[:, where] += values

    def _power_table(self, x: Array, count: int) -> Array:
        """What the first `count` moments multiply, as (power, time). It is zero at later times."""
        xp = self._backend.xp
        late = x > self._earliest
        early = xp.where(late, 0.0, xp.where(x >= 0, x, np.nan))
        with np.errstate(under="ignore"):
            table: Array = (early / self._earliest) ** self._powers[:count]
            table *= xp.exp(-early / 2) * ~late * early**self._alpha
        return table


@lru_cache(maxsize=1)
def _kept(backend: Backend, n_terms: int, alpha: float) -> AnyTimes:
    """An `AnyTimes` whose tables are kept for the next call."""
    return AnyTimes(backend, n_terms, alpha)


def evaluator(
    backend: Backend,
    n_terms: int,
    n_points: int,
    n_rows: int,
    dtype: np.dtype[Any],
    alpha: float = 0.0,
) -> Direct | AnyTimes:
    """The quicker way to sum `n_rows` series at `n_points` times, by costs in nanoseconds."""
    rates = backend.rates

    # Without α, the functions at a few times come by doubling, which has no loop over the terms.
    step = rates.recurrence_step if alpha else min(rates.recurrence_step, _DOUBLING_COST * n_points)
    table = n_terms * (step + rates.recurrence_value * n_points)
    slowdown = rates.double_gemm if dtype.itemsize == 8 else 1
    gemm_per_row = n_terms * n_points * rates.multiply_add * slowdown
    direct = table * math.ceil(n_rows / _DIRECT_BLOCK_ROWS) + n_rows * gemm_per_row

    fused_move = rates.move * rates.fused
    setup = _FIXED_SETUP_COST + _SETUP_COST_PER_TERM * n_terms
    setup += fused_move * _SETUP_MOVES_PER_TIME * n_points
    moves_per_row = _MOVES_PER_TERM * n_terms + _MOVES_PER_TIME * n_points
    octaves_per_row = fused_move * moves_per_row * dtype.itemsize / 8
    fast = setup + n_rows * octaves_per_row

    if direct <= fast:
        return Direct(backend, dtype, alpha)
    if n_terms <= _MOST_CACHED_TERMS:
        return _kept(backend, n_terms, alpha)
    return AnyTimes(backend, n_terms, alpha)
