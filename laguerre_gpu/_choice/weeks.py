"""Weeks's method: the series of f·exp(−σt) from f's Laplace transform, with σ and η chosen.

Σ a_m·w^m = F(σ + (η/2)·(1 + w)/(1 − w))/(1 − w), so one FFT on the unit circle gives the terms.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from .._dispatch.arrays import apply_along
from .._dispatch.operations import Evaluate
from .._errors import LaguerreError
from .._math.basis import Floats
from .._threads import cached_property
from .callables import Function

Values = NDArray[Any]

_SHIFTS = 0.5, 2.0, 4.0, 8.0  # of σ, times the last time
_FEWEST_TERMS, _MOST_TERMS = 16, 1 << 16
_EARLIER = 16  # the last time over that of the next series, which takes over a missed start
_LADDER = 4.0 ** np.arange(1, 23)  # s − σ, times the last time, at which F is glanced at
_SHORTEST = 1e-14  # of the last time asked for: no series is made for less


@dataclass(frozen=True)
class _Fit:
    sigma: float
    eta: float
    terms: Values  # (..., 2n), whose second half should vanish
    errors: Floats  # the estimate for each function

    @property
    def sizes(self) -> Floats:
        """∫ f²·exp(−2σt) dt, rooted."""
        return np.sqrt(self.eta) * np.linalg.norm(self.terms, axis=-1)

    @property
    def kept(self) -> Values:
        return self.terms[..., : self.terms.shape[-1] // 2]

    @property
    def grows(self) -> bool:
        """Whether a singularity within the circle gives negative powers, which wrap to the end."""
        sizes = np.abs(self.terms).reshape(-1, 8, self.terms.shape[-1] // 8).max(axis=2)
        return bool(
            ((sizes[:, -1] > 1e3 * sizes[:, 4]) & (sizes[:, -1] > 1e-3 * sizes[:, 0])).any()
        )

    def at(self, t: Floats) -> Values:
        values = apply_along(Evaluate(t, self.eta), self.kept, self.terms.ndim - 1)
        return values * np.exp(self.sigma * t)

    def transform(self, s: Floats) -> Values:
        """The series' own Laplace transform, for s > σ."""
        p = s - self.sigma + self.eta / 2
        with np.errstate(under="ignore"):
            powers = (1 - self.eta / p) ** np.arange(self.kept.shape[-1])[:, None]
            return self.kept @ powers * (self.eta / p)


class _UnmetError(Exception):
    def __init__(self, message: str, error: float) -> None:
        super().__init__(message)
        self.error = error


def inverted(transform: Function, t: Floats, sigma: float, tol: float) -> Values:
    last = float(t.max()) or 1.0
    weeks = _Weeks(transform, last, sigma, tol, t, last)
    try:
        fits = weeks.fits()
    except _UnmetError as unmet:
        met = weeks.tol_met(unmet.error)
        raise LaguerreError(f"{unmet}" + f". tol={met:g} would be met" * (met < 0.1)) from None
    values = fits[0].at(t)
    for level, fit in enumerate(fits[1:], 1):
        if (early := t <= last / _EARLIER**level).any():
            values[..., early] = fit.at(t[early])
    real = all(
        (np.linalg.norm(fit.terms.imag, axis=-1) * math.sqrt(fit.eta) <= 1e-10 * fit.sizes).all()
        for fit in fits
    )
    return values.real.copy() if real else values


@dataclass
class _Weeks:
    """Up to the time `last`."""

    function: Function
    last: float
    sigma: float  # F is analytic to the right of it
    tol: float
    t: Floats  # all that are asked for
    whole: float  # the last of those
    peaks: Floats | float = 0.0  # of each function, as far as later times have shown them

    def __post_init__(self) -> None:
        self._batch: tuple[int, ...] | None = None
        self._early: list[_Fit] = []
        self._fits: list[_Fit] = []

    def fits(self) -> list[_Fit]:
        """Series for ever earlier times. Each holds from where the next one ends."""
        fit = self._fit(self.sigma + 2 / self.last, 8 / self.last, n := _FEWEST_TERMS)
        units, history, best = fit.sizes + 1e-300, [math.inf], [fit]
        while n <= _MOST_TERMS:
            fit = self._likeliest(fit, n, units)
            self._fits.append(fit)
            error, early = self._judged(fit)
            met = min(history) <= self.tol
            best = [fit, *early] if error < min(history) else best
            history.append(error)
            if met or error <= self.tol / 1000:  # one doubling more than needed costs little
                break
            if error > self.tol and self._has_stalled(history, n):
                break
            n *= 2
        if not min(history) <= self.tol:
            raise self._failure(fit.kept.shape[-1], min(history))
        return best

    def tol_met(self, error: float) -> float:
        """After a failure with this error. A looser series may still need earlier ones."""
        best = min(self._fits, key=lambda fit: fit.errors.max())
        while (tol := float(f"{1.5 * error:.0e}")) < 0.1:
            try:
                if (error := replace(self, tol=tol)._judged(best)[0]) <= tol:
                    break
            except _UnmetError as unmet:
                error = 10 * unmet.error
        return tol

    def _likeliest(self, before: _Fit, n: int, units: Floats) -> _Fit:
        """Near the best η so far, or where the landing rule puts the most that n terms can hold."""

        def score(fit: _Fit) -> float:
            return float((fit.errors / units).max())

        steps = (-1, -0.5, 0, 0.5, 1, 2) if n > _FEWEST_TERMS else range(-3, 8)
        pairs = {(before.sigma, before.eta * 2**step) for step in steps}
        pairs |= {(self.sigma + _SHIFTS[-1] / self.last, k * n / self.last) for k in (1, 2, 16)}
        best = min((self._fit(*pair, n) for pair in sorted(pairs)), key=score)
        others = {self.sigma + shift / self.last for shift in _SHIFTS} - {best.sigma}
        return min(best, *(self._fit(sigma, best.eta, n) for sigma in sorted(others)), key=score)

    def _fit(self, sigma: float, eta: float, n: int) -> _Fit:
        # At the midpoints w = exp(iθ), (1 + w)/(1 − w) = i·cot(θ/2).
        half = 0.5j / np.tan(np.pi * (np.arange(n) + 0.5) / (2 * n))
        half = np.concatenate([half, half[::-1].conj()])
        values = self.function(sigma + eta * half)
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

    def _judged(self, fit: _Fit) -> tuple[float, list[_Fit]]:
        """The estimate over the peak, of the worst function, and the series for earlier times.

        What is quicker than the contour reaches hardly shows in the terms. But s·F(s) is a mean of
        f up to 1/s, so it shows there. It must then have died away where this series takes over.
        """
        t = self.t[self.t <= self.last]
        probes = np.r_[t[:: len(t) // 16 + 1], np.linspace(0.03, 1, 16) * self.last]
        # A signal that has hardly begun is measured against what follows.
        peaks = np.maximum(np.abs(fit.at(probes)).max(axis=-1), fit.sizes / math.sqrt(self.last))
        peaks = np.maximum(peaks, self.peaks)
        units = np.where(peaks > 0, peaks, 1)[..., None]
        error = float((fit.errors / units[..., 0]).max())
        if error > self.tol:
            return error, []
        s, means = self._ladder
        missed = np.nan_to_num(np.abs(means - (s - self.sigma) * fit.transform(s)) / units).max()
        if missed <= self.tol / 2:
            return error, []
        if self.last < _SHORTEST * self.whole:
            return float(2 * missed), []
        earlier = self.last / _EARLIER
        self._early = self._early or replace(self, last=earlier, peaks=peaks).fits()
        seam = earlier * (1 - np.arange(24) * (5**0.5 - 1) / 2 % 1 / 4)
        gap = np.abs(fit.at(seam) - self._early[0].at(seam)) / units
        return max(error, float(gap.max())), self._early

    @cached_property
    def _ladder(self) -> tuple[Floats, Values]:
        """Real s, and (s − σ)·F(s), which tends to f(0)."""
        s = self.sigma + 4 * _LADDER / self.last
        return s, (s - self.sigma) * self.function.far_out(s.astype(complex))

    @cached_property
    def _singular(self) -> bool:
        """Whether f starts like a power of t that is no whole number, or like a logarithm."""
        means = self._ladder[1].reshape(-1, len(_LADDER))
        for own in means:
            steps = np.abs(np.diff(own))
            clear = steps[steps > np.maximum(1e-9 * np.abs(own[1:]), 1e-250)][-4:]
            powers = -np.diff(np.log(clear)) / math.log(4)
            if len(powers) == 3 and np.ptp(powers) < 0.02:
                return bool(powers[-1] < 0.5 or abs(powers[-1] - round(powers[-1])) > 0.02)
        return False

    def _quickest(self, error: float) -> float:
        """The highest ω, times the last time, at which |F| bends by enough to cause this error."""
        turns = 2 ** np.arange(0, 44, 0.25)
        s = (_SHIFTS[1] + 1j * np.r_[turns, -turns]) / self.last
        sizes = np.abs(self.function.far_out(self.sigma + s)).reshape(-1, 2, len(turns))
        with np.errstate(all="ignore"):
            bends = np.abs(np.diff(np.log(sizes), 2))
            weights = turns * sizes / np.nanmax(sizes[..., :64], axis=(1, 2), keepdims=True)
            matters = (bends > 1e-9) & (
                bends * np.minimum(weights[..., 1:-1], 1) > 1e-3 * min(error, 1)
            )
        return float(turns[1:-1][matters.any(axis=(0, 1))].max(initial=1))

    def _has_stalled(self, history: list[float], n: int) -> bool:
        """The estimate also stands still until the terms reach the signal's quickest part."""
        if len(history) < 4 or min(history[-2:]) < min(history[:-2]) / 1.5:
            return False
        return min(history) < 1e-11 or self._singular or n > 8 * self._quickest(min(history))

    def _failure(self, n: int, error: float) -> _UnmetError:
        contour = "a contour method, such as mpmath.invertlaplace"
        if self._singular and error > 1e-11:
            cause = (
                "f is not smooth at time zero, and this method takes neither a jump after that nor "
                f"a singularity; use {contour}"
            )
        elif any(self._fit(self.sigma + 2 / self.last, k / self.last, n).grows for k in (n, n / 8)):
            cause = (
                f"Most likely F has a singularity to the right of sigma={self.sigma:g}, as for a "
                "signal that grows exponentially or starts before time zero; raise sigma"
            )
        elif error > 1e-11 and n / 8 < (turns := self._quickest(1.0)) < 1e12:
            cause = (
                f"f may be smooth, but it spans too many decades, down to {self.last / turns:.0e} "
                f"s; ask for an earlier last time, or if f does not oscillate use {contour}"
            )
        elif error < 1e-7:
            cause = "That is near the rounding of F itself"
        else:
            cause = (
                "Most likely f has a jump, a kink or a singularity; smooth it, say by multiplying "
                "F by a wavelet's transform"
            )
        return _UnmetError(
            f"F cannot be inverted to tol={self.tol:g} up to t={self.whole:g}: the error estimate "
            f"is still {error:.1e} with {n:,} terms. {cause}",
            error,
        )
