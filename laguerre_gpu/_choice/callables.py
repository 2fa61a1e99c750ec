"""The series of a callable: how finely to sample it, and which η and terms hold it.

The function is tapered to zero after its duration, and split by a smooth step near time zero. The
early part is integrated by quadrature. The rest vanishes smoothly at both ends, so its samples
determine it, and the fast method takes them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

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

Values = NDArray[Any]

_RISE = 96  # samples over which the early part hands over
_BAND = 0.85  # of Nyquist, below which the interpolation is exact
_FEWEST_STEPS, _MOST_STEPS = 256, 1 << 20  # within the duration
_ROUNDING = 2e-14
_ATTEMPTS = 4


class Function:
    """A user's callable, on arrays. One that takes only a number is called point by point."""

    def __init__(self, name: str, function: Callable[[Any], Any], batch: bool) -> None:
        if not callable(function):
            raise LaguerreError(f"{name} must be a callable, not a {type(function).__name__}")
        self._name, self._function, self._batch = name, function, batch
        self.pointwise = False

    def __call__(self, points: Values) -> Values:
        """Its finite values at the points, along the last axis."""
        values = self._values(points)
        if not (finite := np.isfinite(values)).all():
            place = np.unravel_index(finite.argmin(), values.shape)
            kind = "NaN" if np.isnan(values[place]) else "infinity"
            raise LaguerreError(
                f"{self._name} returned {kind} at {points[place[-1]]:.6g}; write it to be finite "
                "there"
            )
        return values

    def far_out(self, points: Values) -> Values:
        """At points that we only glance at, where it may overflow. That gives NaN."""
        with np.errstate(all="ignore"):
            values = self._values(points, (ArithmeticError, ValueError))
        return np.where(np.isfinite(values), values, np.nan)

    def _values(self, points: Values, tolerated: tuple[type[Exception], ...] = ()) -> Values:
        name, values = self._name, self._raw(points, tolerated)
        if values.dtype == object and all(hasattr(v, "conjugate") for v in values.flat):  # mpmath's
            values = values.astype(complex)
            values = values if values.imag.any() else values.real
        if values.dtype.kind not in "biufc":
            raise LaguerreError(f"{name} must return numbers, but returned {values.dtype}")
        if (values.shape[-1:] if self._batch else values.shape) != points.shape or not values.size:
            wanted = f"(..., {len(points)})" if self._batch else str(points.shape)
            raise LaguerreError(
                f"{name} returned the shape {values.shape} for {len(points)} arguments; it must "
                f"return the shape {wanted}"
            )
        return values.astype(np.result_type(values, float), copy=False)

    def _raw(self, points: Values, tolerated: tuple[type[Exception], ...]) -> Values:
        if not self.pointwise:
            try:
                return np.asarray(self._function(points.copy()))
            except (TypeError, ValueError):  # from math, or from an `if` on the array
                self.pointwise = True

        def at(point: complex) -> Any:
            try:
                return self._function(point)
            except tolerated:
                return np.nan

        return np.stack(np.broadcast_arrays(*map(at, points.tolist())), axis=-1)


@dataclass
class Expansion:
    """`eta` and `n_terms` are the user's, or None."""

    function: Function
    duration: float
    tol: float
    eta: float | None
    n_terms: int | None
    alpha: float

    def run(self) -> tuple[Values, float, int]:
        """The coefficients, η, and the steps within the duration that resolve the function."""
        probes = self.duration * np.r_[0, np.arange(1, 1 << 14) * (5**0.5 - 1) / 2 % 1]
        self.function(probes[:2])
        probes = probes[: 1 << 11 if self.function.pointwise else None]
        exact = self.function(probes)
        self._peak, self._silent, error = (
            float(np.abs(exact).max()) or 1.0,
            not exact.any(),
            math.inf,
        )
        steps, attempts = _FEWEST_STEPS, 0
        while steps <= _MOST_STEPS and attempts < _ATTEMPTS:
            if k_max := self._band(self.duration / steps):
                a, eta = self._fewest(self.duration / steps, k_max)
                found = apply_along(Evaluate(probes, eta, self.alpha), a, 0)
                error = _norm((found - exact) / self._peak) / (_norm(exact / self._peak) or 1)
                if error <= self.tol:
                    return a, eta, steps
                if self.n_terms:
                    warn(f"{self.n_terms} terms hold f only to {error:.1e}; leave n_terms out")
                    return a, eta, steps
                attempts += 1
            steps *= 2
        if error < 1e-11:
            raise LaguerreError(
                f"tol={self.tol:g} cannot be reached: rounding leaves {error:.1e}; use a larger tol"
            )
        reached = (
            f"the error stays at {error:.1e}" if attempts else f"{steps // 2:,} samples miss it"
        )
        rest = f", or does not start from rest as alpha={self.alpha:g} needs" * bool(self.alpha)
        raise LaguerreError(
            f"f cannot be held to tol={self.tol:g}: {reached}. Most likely it has a jump, a kink "
            f"or noise between 0 and 1.25·duration{rest}; smooth it, or use a larger tol"
        )

    def _tapered(self, t: Floats) -> Values:
        sigmas, late = math.sqrt(math.log(100 / self.tol)), 8 * t / self.duration - 9
        return self.function(np.minimum(t, 1.25 * self.duration)) * erfc(sigmas * late) / 2

    def _later(self, dt: float, offset: float = 0.0) -> Values:
        steps: Floats = np.arange(round(1.25 * self.duration / dt), dtype=np.float64) + offset
        return self._tapered(dt * steps) * (1 - _early(steps))

    def _band(self, dt: float) -> float | None:
        """The highest angular frequency that matters, if this step resolves the function."""
        samples, allowed = self._later(dt) / self._peak, max(self.tol / 10, _ROUNDING)
        nodes = _RISE * dt * np.cos(np.pi / 2 * (np.arange(256) + 0.5) / 256) ** 2
        early = self.function(nodes) / self._peak
        size = math.hypot(_norm(samples), _norm(early) * (_RISE / 256) ** 0.5)
        if max(np.abs(samples).max(), np.abs(early).max()) < 0.3 and not self._silent:
            return None  # an event has fallen between the samples
        if _norm(scipy.fft.dct(early, norm="ortho")[128:]) > allowed * size:
            return None
        spectrum, cycles = np.fft.fft(samples, norm="ortho"), np.fft.fftfreq(len(samples))
        order = np.argsort(-np.abs(cycles))
        above = np.sqrt(np.cumsum(np.abs(spectrum[order]) ** 2))
        rounding = 1e-16 * len(samples) * size  # of the phases, in the function itself
        top = np.abs(cycles[order][above > allowed * size + rounding]).max(initial=0)
        # An alias may hide in the band, but then other samples do not fit it.
        moved = np.fft.ifft(spectrum * np.exp(2j * np.pi * 0.382 * cycles), norm="ortho")
        aliased = _norm(moved - self._later(dt, 0.382) / self._peak) > 10 * (
            allowed * size + rounding
        )
        return None if aliased or top > _BAND / 2 else 2 * math.pi * max(top, 0.05) / dt

    def _fewest(self, dt: float, k_max: float) -> tuple[Values, float]:
        """Lower η from the landing rule's for as long as that saves terms."""
        samples, best, misses = self._later(dt), None, 0
        for step in range(1 if self.eta else 40):
            eta = self.eta or 2 * k_max / 2 ** (step / 2)
            most = max(terms_to_hold(1.3 * self.duration, 1.05 * k_max, eta), self.n_terms or 1)
            if misses == 2 or (best and most > 4 * best[0] + 8000):
                break
            a = self._coefficients(samples, dt, eta, most)
            needed = self._needed(a, eta)
            misses = 0 if best is None or needed < best[0] else misses + 1
            best = best if misses else (needed, a, eta)
        assert best
        return best[1][: self.n_terms or best[0]], best[2]

    def _coefficients(self, samples: Values, dt: float, eta: float, n_terms: int) -> Values:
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
        a = run_rows(settings.engines(), "forward", samples[None])[0]
        # Gauss–Legendre panels in √t, where the functions oscillate evenly.
        panels = math.ceil((2 * math.sqrt(n_terms * eta * _RISE * dt) + 6 * _RISE) / 40)
        nodes, weights = np.polynomial.legendre.leggauss(32)
        root = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels
        t, weights = _RISE * dt * root**2, _RISE * dt * root * np.tile(weights, panels) / panels
        weighted = weights * self._tapered(t) * _early(t / dt) / (eta * t) ** self.alpha
        a = a.astype(np.result_type(a, weighted))
        for where, terms, values in summed_blocks(host_backend(), n_terms, eta * t, self.alpha):
            a[terms] += values @ weighted[where]
        return a

    def _needed(self, a: Values, eta: float) -> int:
        """Terms after which both the energy and the value at time zero are within the tolerance."""
        b = (a / term_scales(len(a), self.alpha) / self._peak)[::-1]
        energy = np.sqrt(np.cumsum(np.abs(b) ** 2))
        start = eta * np.abs(np.cumsum(b)) * (not self.alpha)
        matters = (energy > self.tol / 4 * energy[-1]) | (start > max(self.tol, 20 * _ROUNDING))
        return len(a) - int(matters.argmax()) if matters.any() else 1


def _early(steps: Floats) -> Floats:
    return erfc((steps - _RISE / 2) / 8.5) / 2


def _norm(values: Values) -> float:
    return float(np.linalg.norm(values))
