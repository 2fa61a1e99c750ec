"""What the library is measured against. Tables are built before the clock starts."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .._algorithms.problem import Ends, Problem
from .._backends.cpu.mirror import NumpyBackend
from .._math.fourier import complex_type
from .._math.nufft import fold, sides

Call = Callable[[], NDArray[Any]]

_FINUFFT_BATCH = 32  # traces that FINUFFT works on at a time


def gemm(left: NDArray[Any], table: NDArray[Any]) -> Call:
    """A call that makes one bare matrix product, into an output that is allocated beforehand."""
    out = np.empty((len(left), table.shape[1]), left.dtype)
    return lambda: np.matmul(left, table, out=out)


def mkl() -> ModuleType | None:
    """The module `mkl_fft`, if it is installed."""
    try:
        import mkl_fft
    except ImportError:
        return None
    return mkl_fft


def rffts(series: NDArray[Any], workers: int) -> dict[str, Call]:
    """Each library's real FFT of the output, padded beforehand to the next fast length."""
    length = fft.next_fast_len(series.shape[1], real=True)
    if length > series.shape[1]:
        series = np.pad(series, ((0, 0), (0, length - series.shape[1])))
    calls: dict[str, Call] = {"SciPy": lambda: fft.rfft(series, workers=workers)}
    if library := mkl():
        out = np.empty((len(series), length // 2 + 1), complex_type(series.dtype))
        calls["MKL"] = lambda: library.rfft(series, out=out)
    return calls


def finufft(problem: Problem, traces: NDArray[Any], workers: int) -> Call | None:
    """The same transform by a SciPy FFT and FINUFFT's type 1, if that is installed.

    FINUFFT runs in double precision at a tolerance of 1e-6: single-precision nodes lose n·6e-8.
    """
    try:
        import finufft
    except ImportError:
        return None
    period = problem.long_period
    n_terms = problem.n_terms
    harmonics, numbers, weights = problem.harmonics(period)
    bins, mirrored = fold(numbers, period)
    factors = sides(numbers) * problem.sampling.dt * weights * harmonics.power(n_terms // 2)
    height = min(len(traces), _FINUFFT_BATCH)
    plan = finufft.Plan(1, (n_terms,), height, eps=1e-6, isign=1, nthreads=workers)
    plan.setpts((2 * np.pi * (harmonics.turns - 0.5)).astype(float))
    ends = Ends(problem.sampling, period, NumpyBackend())
    out = np.empty((len(traces), n_terms), traces.dtype)
    amplitudes = np.zeros((height, len(bins)), complex)
    sums = np.empty((height, n_terms), complex)
    above_nyquist = slice(len(bins) - int(mirrored.sum()), None)

    def call() -> NDArray[Any]:
        for start in range(0, len(traces), height):
            extended = ends.extend(traces[start : start + height])
            picked = fft.rfft(extended, workers=workers)[:, bins]
            np.conjugate(picked[:, above_nyquist], out=picked[:, above_nyquist])
            np.multiply(picked, factors, out=amplitudes[: len(picked)])
            plan.execute(amplitudes, out=sums)
            out[start : start + height] = sums[: len(picked)].real
        return out

    return call
