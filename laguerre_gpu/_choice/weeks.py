"""Weeks's method: the series of f·exp(−σt) from f's Laplace transform, with σ and η chosen.

Σ a_m·w^m = F(σ + (η/2)·(1 + w)/(1 − w))/(1 − w), so one FFT on the unit circle gives the terms.
Of 2n terms, the first n are kept, and the others estimate the error. n is doubled until that
estimate meets the tolerance. If the series misses a short early event, another series for a
shorter time takes over the start.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from .._dispatch.arrays import apply_along
from .._dispatch.operations import Evaluate
from .._errors import LaguerreError
from .._math.basis import Floats
from .._threads import cached_property
from .callables import Function, Values, golden_fractions

_SHIFTS = 0.5, 2.0, 4.0, 8.0  # of σ past the user's, times the last time
_FIRST_SHIFT = _SHIFTS[1]
_FIRST_ETA = 8  # times the last time
_FEWEST_TERMS, _MOST_TERMS = 16, 1 << 16
_LARGEST_EXPONENT = 700  # whose exponential is still finite

_EARLIER = 16  # the last time over that of the next series, which takes over a missed start
_SHORTEST = 1e-14  # of the last time asked for: no series is made for less
_PROBES = 16  # times among those asked for, and as many even ones, at which a peak is sought
_SEAM_PROBES = 24  # times at which a series must agree with the one that takes over
_LADDER_RATIO = 4.0
_LADDER = _LADDER_RATIO ** np.arange(2, 24)  # s − σ, times the last time, at which F shows f(0)
_POWER_TOLERANCE = 0.02  # within which powers of t count as equal

_NEGLIGIBLE_IMAGINARY = 1e-10  # of a series' norm, up to which it counts as real
_LEAST_PROGRESS = 1.5  # by which two doublings must lower the estimate, or it may have stalled
_ROUNDING_ERROR = 1e-11  # an estimate below this is put down to rounding
_NEAR_ROUNDING_ERROR = 1e-7  # and one below this is too, if nothing else explains it
_LOOSEST_TOL = 0.1  # from which on no tolerance is suggested


@dataclass(frozen=True)
class _Fit:
    """The series of f·exp(−σt) at one σ and η, for each function of a batch."""

    sigma: float
    eta: float
    terms: Values  # (..., 2n), whose second half should vanish
    errors: Floats  # the estimate for each function

    @property
    def norms(self) -> Floats:
        """The root of ∫ f²·exp(−2σt) dt."""
        return np.sqrt(self.eta) * np.linalg.norm(self.terms, axis=-1)

    @property
    def kept(self) -> Values:
        """The first half of the terms, which is the series."""
        return self.terms[..., : self.terms.shape[-1] // 2]

    @property
    def is_real(self) -> bool:
        imaginary = np.linalg.norm(self.terms.imag, axis=-1) * math.sqrt(self.eta)
        return bool((imaginary <= _NEGLIGIBLE_IMAGINARY * self.norms).all())

    @property
    def grows(self) -> bool:
        """Whether a singularity within the circle gives negative powers, which wrap to the end."""
        eighths = np.abs(self.terms).reshape(-1, 8, self.terms.shape[-1] // 8).max(axis=2)
        first, middle, last = eighths[:, 0], eighths[:, 4], eighths[:, -1]
        return bool(((last > 1e3 * middle) & (last > 1e-3 * first)).any())

    def at(self, t: Floats) -> Values:
        """The series' values of f at the times t."""
        values = apply_along(Evaluate(t, self.eta), self.kept, self.terms.ndim - 1)
        return values * np.exp(self.sigma * t)

    def transform(self, s: Floats) -> Values:
        """The series' own Laplace transform, for s > σ."""
        p = s - self.sigma + self.eta / 2
        with np.errstate(under="ignore"):
            powers = (1 - self.eta / p) ** np.arange(self.kept.shape[-1])[:, None]
            return self.kept @ powers * (self.eta / p)


class _UnmetError(Exception):
    """The tolerance cannot be met. `error` is the least estimate that was reached."""

    def __init__(self, message: str, error: float) -> None:
        super().__init__(message)
        self.error = error


def inverse_laplace(transform: Function, t: Floats, sigma: float, tol: float) -> Values:
    """The values at the times t of the function whose Laplace transform is `transform`."""
    last = float(t.max()) or 1.0
    weeks = _Weeks(transform, last=last, sigma=sigma, tol=tol, t=t, last_asked=last)
    try:
        fits = weeks.fits()
    except _UnmetError as unmet:
        message = str(unmet)
        reachable = weeks.reachable_tol(unmet.error)
        if reachable < _LOOSEST_TOL:
            message += f". tol={reachable:g} would be met"
        raise LaguerreError(message) from None
    values = fits[0].at(t)
    for level, fit in enumerate(fits[1:], 1):
        early = t <= last / _EARLIER**level
        if early.any():
            values[..., early] = fit.at(t[early])
    return values.real.copy() if all(fit.is_real for fit in fits) else values


@dataclass
class _Weeks:
    """The search for series that hold f up to the time `last`."""

    function: Function  # F
    last: float
    sigma: float  # F is analytic to the right of it
    tol: float
    t: Floats  # all the times that are asked for
    last_asked: float  # the last of those
    peaks: Floats | float = 0.0  # of each function, as far as later times have shown them

    def __post_init__(self) -> None:
        self._batch: tuple[int, ...] | None = None  # the shape that F first returned
        self._earlier_fits: list[_Fit] = []  # which take over the start, once they are needed
        self._tried: list[_Fit] = []  # the likeliest fit of each length

    def fits(self) -> list[_Fit]:
        """Series for ever earlier times. Each holds from where the next one ends."""
        n = _FEWEST_TERMS
        fit = self._fit(self.sigma + _FIRST_SHIFT / self.last, _FIRST_ETA / self.last, n)
        units = fit.norms + 1e-300  # never zero
        errors = [math.inf]
        best = [fit]
        while n <= _MOST_TERMS:
            fit = self._likeliest(fit, n, units)
            self._tried.append(fit)
            error, earlier_fits = self._judged(fit)
            already_met = min(errors) <= self.tol
            if error < min(errors):
                best = [fit, *earlier_fits]
            errors.append(error)
            # One doubling more than needed costs little.
            if already_met or error <= self.tol / 1000:
                break
            if error > self.tol and self._has_stalled(errors, n):
                break
            n *= 2
        if not min(errors) <= self.tol:
            raise self._failure(fit.kept.shape[-1], min(errors))
        return best

    def reachable_tol(self, error: float) -> float:
        """A round tolerance that would be met, after `fits` has failed with this error.

        A looser series may still need earlier ones, so each guess is judged again.
        """
        best = min(self._tried, key=lambda fit: fit.errors.max())
        while True:
            tol = float(f"{1.5 * error:.0e}")  # one digit, and not below the error
            if not tol < _LOOSEST_TOL:
                return tol
            try:
                error, _ = replace(self, tol=tol)._judged(best)
            except _UnmetError as unmet:
                error = 10 * unmet.error
                continue
            if error <= tol:
                return tol

    def _likeliest(self, previous: _Fit, n: int, units: Floats) -> _Fit:
        """The fit of n terms with the least estimate: first over η, and then over σ.

        η is sought near the previous fit's, and where the landing rule puts the most that n terms
        can hold.
        """

        def score(fit: _Fit) -> float:
            return float((fit.errors / units).max())

        octaves = (-1, -0.5, 0, 0.5, 1, 2) if n > _FEWEST_TERMS else range(-3, 8)
        pairs = {(previous.sigma, previous.eta * 2**octave) for octave in octaves}
        pairs |= {(self.sigma + _SHIFTS[-1] / self.last, k * n / self.last) for k in (1, 2, 16)}
        best = min((self._fit(sigma, eta, n) for sigma, eta in sorted(pairs)), key=score)
        others = {self.sigma + shift / self.last for shift in _SHIFTS} - {best.sigma}
        return min(best, *(self._fit(sigma, best.eta, n) for sigma in sorted(others)), key=score)

    def _fit(self, sigma: float, eta: float, n: int) -> _Fit:
        """Compute 2n terms by one FFT, and estimate the error of the first n."""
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
        late = math.exp(min(sigma * self.last, _LARGEST_EXPONENT)) * np.linalg.norm(tail, axis=-1)
        early = 3 * tail.sum(axis=-1)
        return _Fit(sigma, eta, terms, errors=eta * np.maximum(late, early))

    def _judged(self, fit: _Fit) -> tuple[float, list[_Fit]]:
        """The estimate over the peak, of the worst function, and the series for earlier times.

        What is quicker than the contour reaches hardly shows in the terms. But s·F(s) is a mean of
        f up to 1/s, so it shows there. It must then have died away where this series takes over.
        """
        # 1. Measure the fit's estimate against each function's peak.
        peaks = self._peaks_of(fit)
        units = np.where(peaks > 0, peaks, 1)[..., None]
        error = float((fit.errors / units[..., 0]).max())
        if error > self.tol:
            return error, []

        # 2. Compare its Laplace transform with F at large s.
        s, means = self._ladder
        missed = np.nan_to_num(np.abs(means - (s - self.sigma) * fit.transform(s)) / units).max()
        if missed <= self.tol / 2:
            return error, []
        if self.last < _SHORTEST * self.last_asked:
            return float(2 * missed), []

        # 3. Let earlier series take over the start, and compare the two just before they meet.
        earlier = self.last / _EARLIER
        if not self._earlier_fits:
            self._earlier_fits = replace(self, last=earlier, peaks=peaks).fits()
        seam = earlier * (1 - golden_fractions(_SEAM_PROBES) / 4)
        gap = np.abs(fit.at(seam) - self._earlier_fits[0].at(seam)) / units
        return max(error, float(gap.max())), self._earlier_fits

    def _peaks_of(self, fit: _Fit) -> Floats:
        """The peak of each function, as far as this fit and later times show it."""
        t = self.t[self.t <= self.last]
        probes = np.r_[t[:: len(t) // _PROBES + 1], np.linspace(0.03, 1, _PROBES) * self.last]
        # A signal that has hardly begun is measured against what follows.
        peaks = np.maximum(np.abs(fit.at(probes)).max(axis=-1), fit.norms / math.sqrt(self.last))
        return np.maximum(peaks, self.peaks)

    @cached_property
    def _ladder(self) -> tuple[Floats, Values]:
        """Real s, and (s − σ)·F(s), which tends to f(0)."""
        s = self.sigma + _LADDER / self.last
        return s, (s - self.sigma) * self.function.far_out(s.astype(complex))

    @cached_property
    def _singular(self) -> bool:
        """Whether f starts like a power of t that is no whole number, or like a logarithm.

        If f starts like t^p, each change of the means is the ladder's ratio^p times the next.
        """
        _, all_means = self._ladder
        for means in all_means.reshape(-1, len(_LADDER)):
            changes = np.abs(np.diff(means))
            above_rounding = changes > np.maximum(1e-9 * np.abs(means[1:]), 1e-250)
            powers = -np.diff(np.log(changes[above_rounding][-4:])) / math.log(_LADDER_RATIO)
            if len(powers) == 3 and np.ptp(powers) < _POWER_TOLERANCE:
                power = powers[-1]
                return bool(power < 0.5 or abs(power - round(power)) > _POWER_TOLERANCE)
        return False

    def _quickest(self, error: float) -> float:
        """The highest ω, times the last time, at which |F| bends by enough to cause this error."""
        radians = 2 ** np.arange(0, 44, 0.25)
        s = (_FIRST_SHIFT + 1j * np.r_[radians, -radians]) / self.last
        moduli = np.abs(self.function.far_out(self.sigma + s)).reshape(-1, 2, len(radians))
        with np.errstate(all="ignore"):
            bends = np.abs(np.diff(np.log(moduli), 2))
            low_peak = np.nanmax(moduli[..., :64], axis=(1, 2), keepdims=True)  # of 16 octaves
            weights = radians * moduli / low_peak
            effects = bends * np.minimum(weights[..., 1:-1], 1)
            matters = (bends > 1e-9) & (effects > 1e-3 * min(error, 1))
        return float(radians[1:-1][matters.any(axis=(0, 1))].max(initial=1))

    def _has_stalled(self, errors: list[float], n: int) -> bool:
        """Whether more terms would not help, given the estimates up to n terms.

        The estimate also stands still until the terms reach the signal's quickest part.
        """
        if len(errors) < 4 or min(errors[-2:]) < min(errors[:-2]) / _LEAST_PROGRESS:
            return False
        least = min(errors)
        return least < _ROUNDING_ERROR or self._singular or n > 8 * self._quickest(least)

    def _has_singularity_past_sigma(self, n: int) -> bool:
        sigma = self.sigma + _FIRST_SHIFT / self.last
        return any(self._fit(sigma, k / self.last, n).grows for k in (n, n / 8))

    def _failure(self, n: int, error: float) -> _UnmetError:
        """The error to raise where n terms leave this estimate, with its likeliest cause."""
        return _UnmetError(
            f"F cannot be inverted to tol={self.tol:g} up to t={self.last_asked:g}: the error "
            f"estimate is still {error:.1e} with {n:,} terms. {self._cause(n, error)}",
            error,
        )

    def _cause(self, n: int, error: float) -> str:
        contour = "a contour method, such as mpmath.invertlaplace"
        if self._singular and error > _ROUNDING_ERROR:
            return (
                "f is not smooth at time zero, and this method takes neither a jump after that nor "
                f"a singularity; use {contour}"
            )
        if self._has_singularity_past_sigma(n):
            return (
                f"Most likely F has a singularity to the right of sigma={self.sigma:g}, as for a "
                "signal that grows exponentially or starts before time zero; raise sigma"
            )
        if error > _ROUNDING_ERROR:
            radians = self._quickest(1.0)
            if n / 8 < radians < 1e12:
                return (
                    "f may be smooth, but it spans too many decades, down to "
                    f"{self.last / radians:.0e} s; ask for an earlier last time, or if f does not "
                    f"oscillate use {contour}"
                )
        if error < _NEAR_ROUNDING_ERROR:
            return "That is near the rounding of F itself"
        return (
            "Most likely f has a jump, a kink or a singularity; smooth it, say by multiplying F by "
            "a wavelet's transform"
        )
