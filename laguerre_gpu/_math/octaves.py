"""Frequency bands that make the inverse transform exact.

A series has content at all frequencies, since it jumps at t = 0, but content above k lives only
at t < reach/(1 + (2k/η)²). So each band gets a period just long enough for its own support.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .basis import Floats
from .fourier import complex_type, fast_length
from .landing import reach
from .nufft import Stencil
from .special import bessel_of_root, erfc


@dataclass(frozen=True)
class Edge:
    """A smooth step down at `k`, complete within `k ± spread`."""

    k: float
    spread: float
    sigmas: float

    @property
    def halo(self) -> float:
        """The time over which the step smears an event."""
        return 2 * self.sigmas**2 / self.spread

    def below(self, k: Floats) -> Floats:
        step: Floats = erfc(self.sigmas * (k - self.k) / self.spread) / 2
        return step


@dataclass(frozen=True)
class Octave:
    """The band between two edges: it reaches the first `n_samples`, and repeats at `period`."""

    low: Edge | None
    high: Edge
    n_samples: int
    period: int
    dt: float

    @property
    def span(self) -> range:
        """The numbers of the period's harmonics that lie in the band."""
        step = 2 * math.pi / (self.period * self.dt)
        lowest = self.low.k - self.low.spread if self.low else 0.0
        return range(math.floor(lowest / step), math.ceil((self.high.k + self.high.spread) / step))

    def harmonics(self) -> tuple[NDArray[np.int64], Floats]:
        """Those numbers, and the window's value at each."""
        numbers = np.arange(self.span.start, self.span.stop)
        k: Floats = numbers.astype(float) * (2 * math.pi / (self.period * self.dt))
        return numbers, self.high.below(k) - (self.low.below(k) if self.low else 0.0)


@dataclass(frozen=True)
class Window:
    """Interpolates a band to rounding, from samples at twice the rate that it needs."""

    taps: int
    beta: float

    @classmethod
    def of(cls, dtype: np.dtype[Any]) -> "Window":
        return cls(14, 33.0) if dtype == np.float64 else cls(10, 23.5)

    def at(self, distance: Floats) -> Floats:
        root = np.sqrt(np.maximum(1 - (distance * (2 / self.taps)) ** 2, 1e-30))
        return np.sinh(self.beta * root) / (root * math.sinh(self.beta))

    def transform(self, cycles: Floats) -> Floats:
        """At so many cycles a sample."""
        bessel = bessel_of_root(self.beta, 1 - (np.pi * self.taps * cycles / self.beta) ** 2)
        return np.pi * self.taps / (2 * math.sinh(self.beta)) * bessel

    def stencil(
        self, positions: Floats, chosen: NDArray[np.intp], period: int, dtype: np.dtype[Any]
    ) -> Stencil:
        """Links the values at the `chosen` positions to the samples of a period around each.

        The grid is the period with `taps` more points before and after it, which wrap round.
        """
        first = np.ceil(positions[chosen] - self.taps / 2)
        distances = (first - positions[chosen])[:, None] + np.arange(self.taps)
        return Stencil(
            first=first.astype(np.int64) + self.taps,
            weights=self.at(distances).astype(dtype),
            bins=chosen,
            mirrored=np.zeros(len(chosen), bool),
            factors=np.ones(len(chosen), complex_type(dtype)),
            n_bins=len(positions),
            n_points=period + 2 * self.taps,
        )

    def polynomials(self) -> Floats:
        """(power, tap), the highest first, in 2·u − 1 for a point that lies u past a sample."""
        nodes = np.cos(np.pi * (np.arange(self.taps + 2) + 0.5) / (self.taps + 2))
        distances = 1 - self.taps / 2 + np.arange(self.taps) - (nodes[:, None] + 1) / 2
        return np.asarray(np.linalg.solve(np.vander(nodes), self.at(distances)), np.float64)


def octaves(
    n_samples: int, dt: float, eta: float, n_terms: int, double: bool, alpha: float
) -> list[Octave]:
    """Bands whose windows sum to one wherever content reaches past the first sample."""
    sigmas = 5.2 if double else 3.6
    longest = reach(n_terms, eta, double, alpha)

    def edge(k: float, support: float) -> tuple[Edge, float]:
        """The edge at `k` of a band with this support, and the support of all above it."""
        # A wide edge costs harmonics on this period, and a narrow one lengthens the next.
        high = Edge(k, min(k / 2, sigmas * math.sqrt(2 * k / support)), sigmas)
        return high, longest / (1 + (2 * (k - high.spread) / eta) ** 2) + high.halo

    bands: list[Octave] = []
    low, support = None, longest
    while support > dt and n_samples > 1:
        # A band of few harmonics costs more in calls than in arithmetic, so it may be wider.
        for ratio in (2,) if low is None or low.k * support > 2500 else (2, 2.5, 3, 3.5, 4):
            high, above = edge(ratio * (low.k if low else eta / 4), support)
            if above <= dt:
                break
        halo = max(high.halo, low.halo if low else 0.0)
        lasts = math.ceil((support + halo - (low.halo if low else 0.0)) / dt)
        reached = min(n_samples, lasts)
        period = fast_length(max(lasts, reached + math.ceil(halo / dt)))
        bands.append(Octave(low, high, reached, period, dt))
        low, support = high, above
    return bands
