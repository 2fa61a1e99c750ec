"""The paper's energy cut: end each series where it has reached its trace's energy."""

import numpy as np
import scipy

from ..._backends.base import Array, Backend
from ..._math.landing import terms_before
from ..._math.nufft import fold, sides
from ..problem import Problem

_QUIET_TERMS = 8  # whose energy says how loud the series is where they end
_MATCHING_ROUNDINGS = 64  # of the energy: misfits this close to the least match equally well


class EnergyCut:
    """The cut that zeroes the terms of a periodic function's repeats.

    Parseval's relation, ∫f² = η·Σa², says where the first period's terms end. But energies resolve
    amplitudes only to the square root of rounding. So among the terms that match the energy equally
    well, the cut falls where the series is quietest.
    """

    def __init__(self, problem: Problem, period: int, backend: Backend) -> None:
        sampling = problem.sampling
        eta = problem.eta
        self._backend = backend
        self._rounding = float(np.finfo(problem.dtype).eps)
        self._gain = (eta / sampling.dt) ** 0.5
        # No repeat reaches the terms before this one, so they are never cut.
        repeat = (period - sampling.lead) * sampling.dt
        self._n_exact = min(problem.n_terms, terms_before(repeat, eta, sampling.double))

        # The weights that take the squares of a spectrum, as pairs of reals, to a period's energy.
        numbers, weights = sampling.harmonics(period)
        powers = sides(numbers) * period * weights**2
        bins, _ = fold(numbers, period)
        self._parseval = backend.upload(np.repeat(np.bincount(bins, powers), 2))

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
        """Cut `series` in place, given the periods that it came from and their FFTs."""
        backend, xp = self._backend, self._backend.xp
        n_terms = series.shape[1]

        # 1. Find the energy of each trace's function after time zero.
        lead = backend.empty((len(series), self._lead.shape[1]), np.float64)
        backend.matmul(extended.take(self._lead_samples, axis=1).astype(float), self._lead, lead)
        by_bin = xp.square(spectra.view(series.dtype).astype(float)) * self._parseval
        energy = by_bin.sum(axis=1, keepdims=True) - xp.square(lead).sum(axis=1, keepdims=True)

        # 2. Mark the terms at which the series' energy so far matches that best.
        squares = xp.square(series.astype(float) * self._gain)
        terms = xp.arange(n_terms)
        sums = backend.empty(squares.shape, np.float64)
        backend.running_sums(squares, sums, xp.ones(n_terms), energy.ravel())
        misfit = abs(sums + squares / 2)
        misfit = xp.where(terms >= self._n_exact - 1, misfit, np.inf)
        slack = _MATCHING_ROUNDINGS * self._rounding * energy
        matches = misfit <= misfit.min(axis=1, keepdims=True) + slack

        # 3. Cut after the quietest of those, and among equals after the last.
        loudness = squares.copy()
        for lag in range(1, min(_QUIET_TERMS, n_terms)):
            loudness[:, lag:] += squares[:, :-lag]
        loudness = xp.where(matches, xp.maximum(loudness, self._rounding**2 * energy), np.inf)
        last = n_terms - 1 - loudness[:, ::-1].argmin(axis=1)
        series *= terms <= last[:, None]
