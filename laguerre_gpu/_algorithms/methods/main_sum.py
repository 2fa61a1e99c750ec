"""The paper's main sum a = M·f̃ in bounded memory."""

import numpy as np

from ..._backends.base import Array, Backend
from ..._math.fourier import complex_type
from ..._math.harmonics import Complexes
from ..._math.nufft import fold, sides
from ..._memory import require_memory
from ..problem import Problem

# A block of terms is as wide as these two limits allow.
_TABLE_BYTES = 8 << 20
_WIDEST_BLOCK = 512


def _as_real_matrix(table: Complexes) -> Array:
    """The real matrix that takes an interleaved spectrum X to Re(X @ table)."""
    return np.stack([table.real, -table.imag], axis=1).reshape(2 * len(table), -1)


class MainSum:
    """The sum over the harmonics, by one GEMM for each block of terms.

    Since z^(m+r) = z^m·z^r, one table of z^r serves all blocks if the spectrum is turned by z^m.
    """

    def __init__(self, problem: Problem, period: int, backend: Backend) -> None:
        require_memory(
            200 * period, f"a period of {period:,} samples", 'use method="fast" or a larger eta'
        )
        harmonics, numbers, weights = problem.harmonics(period)
        bins, mirrored = fold(numbers, period)
        self._backend = backend
        self._dt = problem.sampling.dt
        self._n_unmirrored = len(numbers) - int(mirrored.sum())
        self._bins = backend.upload(bins)
        self._weights = backend.upload(sides(numbers) * weights)
        terms_that_fit = _TABLE_BYTES // (2 * len(numbers) * problem.dtype.itemsize)
        self._block = min(problem.n_terms, max(2, min(_WIDEST_BLOCK, terms_that_fit)))
        self._table = backend.upload(_as_real_matrix(harmonics.powers(self._block)), problem.dtype)
        self._turn = backend.upload(harmonics.power(self._block))

    def __call__(self, spectra: Array, out: Array) -> None:
        backend, xp = self._backend, self._backend.xp
        amplitudes = spectra.take(self._bins, axis=1)
        above_nyquist = amplitudes[:, self._n_unmirrored :]
        xp.conjugate(above_nyquist, out=above_nyquist)
        turned = backend.empty(amplitudes.shape, amplitudes.dtype)
        terms = backend.empty((len(out), self._block), out.dtype)
        phases = self._weights.copy()  # float64 throughout, rounded once for each block
        with backend.stage("main sum"):
            for start in range(0, out.shape[1], self._block):
                xp.multiply(amplitudes, phases.astype(complex_type(out.dtype)), out=turned)
                backend.matmul(turned.view(out.dtype), self._table, terms)
                part = out[:, start : start + self._block]
                xp.multiply(terms[:, : part.shape[1]], out.dtype.type(self._dt), out=part)
                phases *= self._turn
