"""Algorithm 2: a batched FFT, then one GEMM with the resident matrix M̌."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backends.base import Array, Backend
from ..._math.fourier import complex_type
from ..._math.nufft import fold, sides
from ..._memory import require_memory
from ..algebra import shift_kernel
from ..problem import Ends, Problem

_CHUNK_VALUES = 1 << 16  # of M̌ that are held in complex float64 at once


def corrected_matrix(problem: Problem, period: int, cut: int) -> NDArray[Any]:
    """The real matrix from an interleaved spectrum to the series of its first `cut` samples.

    It holds the interpolation's weights, and harmonics above Nyquist are added to the rows of
    their aliases.
    """
    n_terms = problem.n_terms
    require_memory(
        (period + 2) * n_terms * problem.dtype.itemsize,
        f"the {period + 2:,} × {n_terms:,} matrix",
        'use method="fast", whose tables are small',
    )
    harmonics, numbers, _ = problem.harmonics(period)
    _, spectrum = problem.spectrum(period)
    weights = sides(numbers) * spectrum
    bins, mirrored = fold(numbers, period)
    tau = np.longdouble(problem.sampling.dt) * cut
    kernel = shift_kernel(n_terms, float(problem.eta * tau))
    matrix = np.zeros((period // 2 + 1, 2, n_terms), problem.dtype)  # (bin, real or imag, term)
    chunk = max(1, _CHUNK_VALUES // n_terms)
    # On one side of Nyquist, no two harmonics share a bin.
    for side in (np.flatnonzero(mirrored), np.flatnonzero(~mirrored)):
        for start in range(0, len(side), chunk):
            part = side[start : start + chunk]
            rows = harmonics[part[0] : part[-1] + 1].restricted(tau, kernel)
            rows *= weights[part, None]
            matrix[bins[part], 0] += rows.real
            matrix[bins[part], 1] += rows.imag if mirrored[part[0]] else -rows.imag
    matrix[[0, -1], 1] = 0  # these two bins are real
    return matrix.reshape(-1, n_terms)


def transposing_factors(n_bins: int) -> NDArray[np.float64]:
    """Factors that turn the unnormalised inverse real FFT into the transpose of the real FFT."""
    return np.concatenate([[1.0], np.full(n_bins - 2, 0.5), [1.0]])


class Matrix:
    """The method "matrix". M̌ is cut to one period, so it leaves no periodicity to remove."""

    gemm = True

    def __init__(self, problem: Problem, backend: Backend) -> None:
        period = problem.short_period
        dtype = problem.dtype
        self.row_bytes = 3 * period * dtype.itemsize
        self._backend = backend
        matrix = corrected_matrix(problem, period, problem.end)
        if problem.alpha:
            matrix *= problem.term_scales().astype(dtype)
        self._matrix = backend.upload(matrix)
        self._ends = Ends(problem.sampling, period, backend)

    def prepare_transpose(self) -> None:
        factors = transposing_factors(self._ends.length // 2 + 1)[None]
        self._halves = self._backend.upload(factors, complex_type(self._matrix.dtype))

    def forward(self, traces: Array, out: Array) -> None:
        spectra = self._backend.rfft(self._ends.extend(traces))
        self._backend.matmul(spectra.view(out.dtype), self._matrix, out)

    def adjoint(self, series: Array, out: Array) -> None:
        backend = self._backend
        spectra = backend.empty((len(series), self._halves.shape[1]), self._halves.dtype)
        backend.matmul(series, self._matrix.T, spectra.view(out.dtype))
        spectra *= self._halves
        self._ends.fold(backend.irfft(spectra, self._ends.length), out)
