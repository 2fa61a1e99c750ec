"""Weeks's method: the series of f·exp(−σt) from f's Laplace transform, with σ and η chosen.

Σ a_m·w^m = F(σ + (η/2)·(1 + w)/(1 − w))/(1 − w), so one FFT on the unit circle gives the terms.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from .._dispatch.arrays import apply_along
from .._dispatch.operations import Evaluate
from .._errors import LaguerreError
from .._math.basis import Floats
from .callables import called

_SHIFTS = 0.5, 2.0, 4.0, 8.0  # of σ, times the last time
_FEWEST_TERMS, _MOST_TERMS = 16, 1 << 16
_WHOLE_SCAN = 1 << 12  # past so many terms, only the likeliest pairs are tried again


@dataclass(frozen=True)
class _Fit:
    sigma: float
    eta: float
    terms: NDArray[Any]  # (..., 2n), whose second half should vanish
    errors: Floats  # the estimate for each function

    @property
    def sizes(self) -> Floats:
        """∫ f²·exp(−2σt) dt, rooted."""
        return np.sqrt(self.eta) * np.linalg.norm(self.terms, axis=-1)

    def at(self, t: Floats) -> NDArray[Any]:
        a = self.terms[..., : self.terms.shape[-1] // 2]
        return apply_along(Evaluate(t, self.eta), a, a.ndim - 1) * np.exp(self.sigma * t)


@dataclass
class Weeks:
    transform: Callable[[Any], Any]
    last: float  # time
    sigma: float  # F is analytic to the right of it
    tol: float

    def __post_init__(self) -> None:
        self._batch: tuple[int, ...] | None = None

    def run(self, t: Floats) -> NDArray[Any]:
        n, pairs, best, least = _FEWEST_TERMS, [], None, math.inf
        units = self._fit(self.sigma + 2 / self.last, 8 / self.last, n).sizes + 1e-300
        while n <= _MOST_TERMS:
            if n <= _WHOLE_SCAN:
                etas = 2 ** np.arange(0, math.log2(64 * n), 0.5) / self.last
                pairs = [(self.sigma + s / self.last, eta) for s in _SHIFTS for eta in etas]
            scores = [float((self._fit(*pair, n).errors / units).max()) for pair in pairs]
            pairs = [pairs[index] for index in np.argsort(scores)]
            fit, met = self._fit(*pairs[0], n), least <= self.tol
            if (error := self._relative(fit, t)) < least:
                best, least = fit, error
            if met or least <= self.tol / 1000:  # one doubling more than needed costs little
                break
            if n >= _WHOLE_SCAN:
                shifts = {pairs[0][0], self.sigma + _SHIFTS[-1] / self.last}
                etas = pairs[0][1] * 2 ** np.arange(-1.5, 2.5, 0.5)
                pairs = [(sigma, eta) for sigma in shifts for eta in etas]
            n *= 2
        if best is None or not least <= self.tol:
            raise self._failure(fit, least)
        values = best.at(t)
        imaginary = np.linalg.norm(best.terms.imag, axis=-1) * math.sqrt(best.eta)
        return values.real.copy() if (imaginary <= 1e-10 * best.sizes).all() else values

    def _fit(self, sigma: float, eta: float, n: int) -> _Fit:
        # At the midpoints w = exp(iθ), (1 + w)/(1 − w) = i·cot(θ/2).
        half = 0.5j / np.tan(np.pi * (np.arange(n) + 0.5) / (2 * n))
        half = np.concatenate([half, half[::-1].conj()])
        values = called("F", self.transform, sigma + eta * half, batch=True)
        if self._batch not in (None, values.shape[:-1]):
            raise LaguerreError(
                f"F returned batches of the shapes {self._batch} and {values.shape[:-1]}"
            )
        self._batch = values.shape[:-1]
        terms = scipy.fft.fft(values * (0.5 + half), norm="forward")
        terms *= np.exp(-1j * np.pi / (2 * n) * np.arange(2 * n))
        tail = np.abs(terms[..., n:])
        # Late, the growth of exp(σt) counts. Early, the terms add up in phase.
        late = math.exp(min(sigma * self.last, 700)) * np.linalg.norm(tail, axis=-1)
        return _Fit(sigma, eta, terms, eta * np.maximum(late, 3 * tail.sum(axis=-1)))

    def _relative(self, fit: _Fit, t: Floats) -> float:
        """The estimate over the peak up to the last time, of the worst function."""
        probes = np.concatenate([t[:: -(-len(t) // 16)], np.linspace(0.03, 1, 16) * self.last])
        # A signal that has hardly begun is measured against what follows.
        peaks = np.maximum(np.abs(fit.at(probes)).max(axis=-1), fit.sizes / math.sqrt(self.last))
        return float((fit.errors / np.where(peaks > 0, peaks, 1)).max())

    def _failure(self, fit: _Fit, error: float) -> LaguerreError:
        sizes = np.abs(fit.terms).reshape(-1, 8, fit.terms.shape[-1] // 8).max(axis=2)
        if error < 1e-11:
            cause = "That is rounding; use a larger tol"
        elif (sizes[:, -1] > 1e3 * sizes[:, 4]).any() and (sizes[:, -1] > 1e-3 * sizes[:, 0]).any():
            cause = (
                f"Most likely F has a singularity to the right of sigma={self.sigma:g}, as for a "
                "signal that grows exponentially or starts before time zero; raise sigma"
            )
        else:
            cause = (
                "Most likely f has a jump, a kink or a singularity, at time zero or later; "
                "smooth it, say by multiplying F by a wavelet's transform"
            )
        return LaguerreError(
            f"F cannot be inverted to tol={self.tol:g} up to t={self.last:g}: the error estimate "
            f"is still {error:.1e} with {_MOST_TERMS:,} terms. {cause}"
        )
