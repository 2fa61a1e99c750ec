"""The paper's energy cut: end each series where it has reached its trace's energy."""

import numpy as np
import scipy

from ..._backends.base import Array, Backend
from ..._math.landing import terms_before
from ..._math.nufft import fold, sides
from ..problem import Problem

_QUIET_TERMS = 8


class EnergyCut:
    """Parseval's relation, ∫f² = η·Σa², says where the first period's terms end.

    Energies resolve amplitudes only to the square root of rounding. So among the terms that match
    the energy equally well, the cut falls where the series is quietest.
    """

    def __init__(self, problem: Problem, period: int, backend: Backend) -> None:
        sampling, eta = problem.sampling, problem.eta
        self._backend = backend
        self._rounding = float(np.finfo(problem.dtype).eps)
        self._gain = (eta / sampling.dt) ** 0.5
        # No repeat reaches the terms before this one, so they are never cut.
        repeat = (period - sampling.lead) * sampling.dt
        self._exact = min(problem.n_terms, terms_before(repeat, eta, sampling.double))

        numbers, weights = sampling.harmonics(period)
        powers = sides(numbers) * period * weights**2
        by_bin = np.bincount(fold(numbers, period)[0], powers)
        self._parseval = backend.upload(np.repeat(by_bin, 2))

        # The period also holds the function before time zero. Quadrature gives that energy.
        nodes, node_weights = scipy.special.roots_legendre(3 * sampling.lead)
        times = (nodes - 1) * sampling.lead / 2
        samples = np.arange(-sampling.n_before, sampling.halo)
        angles = 2 * np.pi * numbers / period
        waves = sides(numbers) * weights * np.exp(-1j * np.outer(samples, angles))
        interpolant = (waves @ np.exp(1j * np.outer(angles, times))).real
        lead = interpolant * np.sqrt(node_weights * sampling.lead / 2)
        self._lead_samples = backend.upload(samples % period)
        self._lead = backend.upload(lead)

    def __call__(self, extended: Array, spectra: Array, series: Array) -> None:
        backend, xp, n = self._backend, self._backend.xp, series.shape[1]
        lead = backend.empty((len(series), self._lead.shape[1]), np.float64)
        backend.matmul(extended.take(self._lead_samples, axis=1).astype(float), self._lead, lead)
        whole = xp.square(spectra.view(series.dtype).astype(float)) * self._parseval
        energy = whole.sum(axis=1, keepdims=True) - xp.square(lead).sum(axis=1, keepdims=True)

        squares = xp.square(series.astype(float) * self._gain)
        terms = xp.arange(n)
        sums = backend.empty(squares.shape, np.float64)
        backend.running_sums(squares, sums, xp.ones(n), energy.ravel())
        misfit = abs(sums + squares / 2)
        misfit = xp.where(terms >= self._exact - 1, misfit, np.inf)
        matches = misfit <= misfit.min(axis=1, keepdims=True) + 64 * self._rounding * energy

        loudness = squares.copy()
        for lag in range(1, min(_QUIET_TERMS, n)):
            loudness[:, lag:] += squares[:, :-lag]
        loudness = xp.where(matches, xp.maximum(loudness, self._rounding**2 * energy), np.inf)
        last = n - 1 - loudness[:, ::-1].argmin(axis=1)
        series *= terms <= last[:, None]
