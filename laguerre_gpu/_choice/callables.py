"""The series of a callable: how finely to sample it, and which η and terms hold it.

The function is tapered to zero after its duration, and split by a smooth step near time zero. The
early part is integrated by quadrature. The rest vanishes smoothly at both ends, so its samples
determine it, and the fast method takes them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from .._algorithms.evaluation import summed_blocks
from .._backends import host_backend
from .._dispatch.arrays import apply_along
from .._dispatch.directions import run_rows
from .._dispatch.operations import Evaluate
from .._errors import LaguerreError, warn
from .._math.basis import Floats, term_scales
from .._math.landing import terms_to_hold
from .._math.special import erfc
from .parameters import Settings

Values = NDArray[Any]  # float64 or complex128

_TAPER_END = 1.25  # times the duration
_RISE = 96  # samples over which the early part hands over
_RISE_WIDTH = 8.5  # in samples, with which that step is complete to rounding at either end
_ROUNDING = 2e-14  # of the peak
_ROUNDING_ERROR = 1e-11  # an error below this is put down to rounding

# The step is halved until it resolves the function.
_FEWEST_STEPS, _MOST_STEPS = 256, 1 << 20  # within the duration
_BAND = 0.85  # of Nyquist, below which the interpolation is exact
_NARROWEST_BAND = 0.05  # in cycles a sample, that any function is taken to have
_EARLY_NODES = 256  # Chebyshev nodes in the early part, whose upper half of terms must vanish
_LEAST_SAMPLED_PEAK = 0.3  # of the probes' peak: with less, an event has fallen between the samples
_ALIAS_OFFSET = 0.382  # in steps, from the samples to those that show up an alias

# The result is checked at other times, the probes.
_PROBES = 1 << 14
_POINTWISE_PROBES = 1 << 11  # for a callable that takes one number at a time
_ATTEMPTS = 4  # series that may fail that check

# η is lowered by half octaves.
_MOST_ETAS = 40
_PATIENCE = 2  # values in a row that save no terms, after which it stops

_PANEL_NODES = 32  # of the early part's quadrature
_PANEL_RADIANS = 40  # that the integrand may turn through in one panel


def golden_fractions(count: int) -> Floats:
    """Points in [0, 1), from zero on, that spread evenly and fall on no regular grid."""
    return np.arange(count) * (5**0.5 - 1) / 2 % 1


class Function:
    """A user's callable, on arrays. One that takes only a number is called point by point.

    `name` is what errors call it. With `batch`, its values may have axes before that of the points.
    """

    def __init__(self, name: str, function: Callable[[Any], ArrayLike], batch: bool) -> None:
        if not callable(function):
            raise LaguerreError(f"{name} must be a callable, not a {type(function).__name__}")
        self._name = name
        self._function = function
        self._batch = batch
        self.pointwise = False

    def __call__(self, points: Values) -> Values:
        """The function's values at the points, along the last axis. They must be finite."""
        values = self._values(points)
        finite = np.isfinite(values)
        if not finite.all():
            place = np.unravel_index(finite.argmin(), values.shape)
            kind = "NaN" if np.isnan(values[place]) else "infinity"
            raise LaguerreError(
                f"{self._name} returned {kind} at {points[place[-1]]:.6g}; write it to be finite "
                "there"
            )
        return values

    def far_out(self, points: Values) -> Values:
        """The values at points so far out that the function may overflow, which gives NaN."""
        with np.errstate(all="ignore"):
            values = self._values(points, (ArithmeticError, ValueError))
        return np.where(np.isfinite(values), values, np.nan)

    def _values(self, points: Values, tolerated: tuple[type[Exception], ...] = ()) -> Values:
        """Call the function, and check the type and the shape of what it returns."""
        name = self._name
        values = self._raw(points, tolerated)
        if values.dtype == object and all(hasattr(v, "conjugate") for v in values.flat):  # mpmath's
            values = values.astype(complex)
            values = values if values.imag.any() else values.real
        if values.dtype.kind not in "biufc":
            raise LaguerreError(f"{name} must return numbers, but returned {values.dtype}")
        shape_of_one = values.shape[-1:] if self._batch else values.shape
        if shape_of_one != points.shape or not values.size:
            wanted = f"(..., {len(points)})" if self._batch else str(points.shape)
            raise LaguerreError(
                f"{name} returned the shape {values.shape} for {len(points)} arguments; it must "
                f"return the shape {wanted}"
            )
        return values.astype(np.result_type(values, float), copy=False)

    def _raw(self, points: Values, tolerated: tuple[type[Exception], ...]) -> Values:
        """Call the function. Point by point, an exception that is `tolerated` gives NaN."""
        if not self.pointwise:
            try:
                return np.asarray(self._function(points.copy()))
            except (TypeError, ValueError):  # from math, or from an `if` on the array
                self.pointwise = True

        def at(point: complex) -> ArrayLike:
            try:
                return self._function(point)
            except tolerated:
                return np.nan

        return np.stack(np.broadcast_arrays(*map(at, points.tolist())), axis=-1)


class _Candidate(NamedTuple):
    """The series at one η, of which the first `n_needed` terms meet the tolerance."""

    terms: Values
    eta: float
    n_needed: int


@dataclass
class Expansion:
    """The expansion of a callable to `tol`. `eta` and `n_terms` are the user's, or None."""

    function: Function
    duration: float
    tol: float
    eta: float | None
    n_terms: int | None
    alpha: float

    def run(self) -> tuple[Values, float, int]:
        """The coefficients, η, and the steps within the duration that resolve the function."""
        # 1. Take the exact values at the probes.
        probes = self.duration * golden_fractions(_PROBES)
        self.function(probes[:2])  # shows whether it must be called point by point
        if self.function.pointwise:
            probes = probes[:_POINTWISE_PROBES]
        exact = self.function(probes)
        self._peak = float(np.abs(exact).max()) or 1.0
        self._silent = not exact.any()

        # 2. Halve the step until it resolves the function, and its series matches the probes.
        error = math.inf
        steps = _FEWEST_STEPS
        attempts = 0
        while steps <= _MOST_STEPS and attempts < _ATTEMPTS:
            dt = self.duration / steps
            k_max = self._band(dt)
            if k_max is not None:
                terms, eta = self._shortest_series(dt, k_max)
                summed = apply_along(Evaluate(probes, eta, self.alpha), terms, 0)
                error = _norm((summed - exact) / self._peak) / (_norm(exact / self._peak) or 1)
                if error <= self.tol:
                    return terms, eta, steps
                if self.n_terms:
                    warn(f"{self.n_terms} terms hold f only to {error:.1e}; leave n_terms out")
                    return terms, eta, steps
                attempts += 1
            steps *= 2
        raise self._failure(error, resolved=attempts > 0, last_steps=steps // 2)

    def _failure(self, error: float, resolved: bool, last_steps: int) -> LaguerreError:
        if error < _ROUNDING_ERROR:
            return LaguerreError(
                f"tol={self.tol:g} cannot be reached: rounding leaves {error:.1e}; use a larger tol"
            )
        outcome = (
            f"the error stays at {error:.1e}" if resolved else f"{last_steps:,} samples miss it"
        )
        cause = f"it has a jump, a kink or noise between 0 and {_TAPER_END}·duration"
        if self.alpha:
            cause += f", or does not start from rest as alpha={self.alpha:g} needs"
        return LaguerreError(
            f"f cannot be held to tol={self.tol:g}: {outcome}. Most likely {cause}; smooth it, or "
            "use a larger tol"
        )

    def _tapered(self, t: Floats) -> Values:
        """The function, times a step down that is complete to a hundredth of the tolerance."""
        sigmas = math.sqrt(math.log(100 / self.tol))
        # From −1 at the duration to 1 at the taper's end.
        across_taper = 2 * (t / self.duration - 1) / (_TAPER_END - 1) - 1
        values = self.function(np.minimum(t, _TAPER_END * self.duration))
        return values * erfc(sigmas * across_taper) / 2

    def _late_samples(self, dt: float, offset: float = 0.0) -> Values:
        """Samples of the tapered function less its early part, from `offset` steps on."""
        steps: Floats = np.arange(round(_TAPER_END * self.duration / dt), dtype=np.float64) + offset
        return self._tapered(dt * steps) * (1 - _early_share(steps))

    def _band(self, dt: float) -> float | None:
        """The highest angular frequency that matters, or None if this step misses the function."""
        samples = self._late_samples(dt) / self._peak
        nodes = _RISE * dt * np.cos(np.pi / 2 * (np.arange(_EARLY_NODES) + 0.5) / _EARLY_NODES) ** 2
        early = self.function(nodes) / self._peak
        norm = math.hypot(_norm(samples), _norm(early) * (_RISE / _EARLY_NODES) ** 0.5)
        allowed = max(self.tol / 10, _ROUNDING) * norm

        # The samples must show the function's peak, and the early part must be smooth.
        sampled_peak = max(np.abs(samples).max(), np.abs(early).max())
        if sampled_peak < _LEAST_SAMPLED_PEAK and not self._silent:
            return None
        if _norm(scipy.fft.dct(early, norm="ortho")[_EARLY_NODES // 2 :]) > allowed:
            return None

        # Find the frequency above which the samples hold next to nothing.
        spectrum = np.fft.fft(samples, norm="ortho")
        cycles = np.fft.fftfreq(len(samples))
        highest_first = np.argsort(-np.abs(cycles))
        norm_above = np.sqrt(np.cumsum(np.abs(spectrum[highest_first]) ** 2))
        rounding = 1e-16 * len(samples) * norm  # of the phases, in the function itself
        negligible = allowed + rounding
        top = np.abs(cycles[highest_first][norm_above > negligible]).max(initial=0)

        # An alias may hide in the band, but then other samples do not fit it.
        moved = np.fft.ifft(spectrum * np.exp(2j * np.pi * _ALIAS_OFFSET * cycles), norm="ortho")
        misfit = _norm(moved - self._late_samples(dt, _ALIAS_OFFSET) / self._peak)
        if misfit > 10 * negligible or top > _BAND / 2:
            return None
        return 2 * math.pi * max(top, _NARROWEST_BAND) / dt

    def _shortest_series(self, dt: float, k_max: float) -> tuple[Values, float]:
        """Lower η from the landing rule's for as long as that saves terms. Return terms and η."""
        samples = self._late_samples(dt)
        best: _Candidate | None = None
        misses = 0
        for step in range(1 if self.eta else _MOST_ETAS):
            eta = self.eta or 2 * k_max / 2 ** (step / 2)
            # The landing rule, for a little more than the taper's end and the band.
            n_terms = max(terms_to_hold(1.3 * self.duration, 1.05 * k_max, eta), self.n_terms or 1)
            # Such a series could not beat the best so far, and is dear to compute.
            far_too_long = best is not None and n_terms > 4 * best.n_needed + 8000
            if misses == _PATIENCE or far_too_long:
                break
            terms = self._coefficients(samples, dt, eta, n_terms)
            n_needed = self._terms_needed(terms, eta)
            if best is None or n_needed < best.n_needed:
                best = _Candidate(terms, eta, n_needed)
                misses = 0
            else:
                misses += 1
        assert best is not None
        return best.terms[: self.n_terms or best.n_needed], best.eta

    def _coefficients(self, samples: Values, dt: float, eta: float, n_terms: int) -> Values:
        """The terms of the late part, from its samples, plus those of the early part."""
        settings = Settings.checked(
            len(samples),
            dt,
            eta=eta,
            n_terms=n_terms,
            dtype="float64",
            method="fast",
            device="cpu",
            alpha=self.alpha,
        )
        series = run_rows(settings.engines(), "forward", samples[None])[0]
        t, weights = _early_quadrature(dt, eta, n_terms)
        weighted = weights * self._tapered(t) * _early_share(t / dt) / (eta * t) ** self.alpha
        series = series.astype(np.result_type(series, weighted))
        for where, terms, values in summed_blocks(host_backend(), n_terms, eta * t, self.alpha):
            series[terms] += values @ weighted[where]
        return series

    def _terms_needed(self, terms: Values, eta: float) -> int:
        """Terms after which both the energy and the value at time zero are within the tolerance."""
        last_first = (terms / term_scales(len(terms), self.alpha) / self._peak)[::-1]
        tail_norms = np.sqrt(np.cumsum(np.abs(last_first) ** 2))
        matters = tail_norms > self.tol / 4 * tail_norms[-1]
        if not self.alpha:  # with α, every series is zero at time zero
            tails_at_zero = eta * np.abs(np.cumsum(last_first))
            matters |= tails_at_zero > max(self.tol, 20 * _ROUNDING)
        return len(terms) - int(matters.argmax()) if matters.any() else 1


def _early_quadrature(dt: float, eta: float, n_terms: int) -> tuple[Floats, Floats]:
    """Times and weights of Gauss–Legendre panels in √t, where the functions oscillate evenly."""
    radians = 2 * math.sqrt(n_terms * eta * _RISE * dt) + 6 * _RISE  # of the last l_m, and of f
    panels = math.ceil(radians / _PANEL_RADIANS)
    nodes, weights = np.polynomial.legendre.leggauss(_PANEL_NODES)
    root = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels
    times = _RISE * dt * root**2
    return times, _RISE * dt * root * np.tile(weights, panels) / panels


def _early_share(steps: Floats) -> Floats:
    """The share of the function that belongs to the early part, so many steps after time zero."""
    return erfc((steps - _RISE / 2) / _RISE_WIDTH) / 2


def _norm(values: Values) -> float:
    return float(np.linalg.norm(values))
