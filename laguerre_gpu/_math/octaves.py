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

# A band of few harmonics costs more in calls than in arithmetic, so it may be wider than an octave.
# It has few if its lower edge turns through at most so many radians within its support.
_FEW_RADIANS = 2500
_WIDER_RATIOS = (2, 2.5, 3, 3.5, 4)  # of its upper edge to its lower one


@dataclass(frozen=True)
class Edge:
    """A smooth step down at `k`, complete within `k ± spread`."""

    k: float
    spread: float
    sigmas: float  # the argument of erfc at `k + spread`

    @property
    def halo(self) -> float:
        """The time over which the step smears an event."""
        return 2 * self.sigmas**2 / self.spread

    def below(self, k: Floats) -> Floats:
        """The step's gain: one well below the edge, and zero well above."""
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
        """The numbers of the band's harmonics, and the band's gain at each."""
        numbers = np.arange(self.span.start, self.span.stop)
        k: Floats = numbers.astype(float) * (2 * math.pi / (self.period * self.dt))
        return numbers, self.high.below(k) - (self.low.below(k) if self.low else 0.0)


@dataclass(frozen=True)
class Window:
    """The kernel that interpolates a band to rounding, from samples at twice the rate it needs.

    It is sinh(β·r)/(r·sinh β) with r = √(1 − u²), where u runs from −1 to 1 over `taps` samples.
    """

    taps: int
    beta: float

    @classmethod
    def of(cls, dtype: np.dtype[Any]) -> "Window":
        return cls(taps=14, beta=33.0) if dtype == np.float64 else cls(taps=10, beta=23.5)

    def at(self, distance: Floats) -> Floats:
        """The window at so many samples from its centre."""
        root = np.sqrt(np.maximum(1 - (distance * (2 / self.taps)) ** 2, 1e-30))  # never 0/0
        return np.sinh(self.beta * root) / (root * math.sinh(self.beta))

    def transform(self, cycles: Floats) -> Floats:
        """The window's Fourier transform, at so many cycles a sample."""
        bessel = bessel_of_root(self.beta, 1 - (np.pi * self.taps * cycles / self.beta) ** 2)
        return np.pi * self.taps / (2 * math.sinh(self.beta)) * bessel

    def stencil(
        self, positions: Floats, chosen: NDArray[np.intp], period: int, dtype: np.dtype[Any]
    ) -> Stencil:
        """Link the values at the `chosen` positions to the samples of a period around each.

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
        """Each tap's weight as a polynomial in 2·u − 1, for a point that lies u past a sample.

        The shape is (power, tap), with the highest power first.
        """
        nodes = np.cos(np.pi * (np.arange(self.taps + 2) + 0.5) / (self.taps + 2))
        distances = 1 - self.taps / 2 + np.arange(self.taps) - (nodes[:, None] + 1) / 2
        return np.asarray(np.linalg.solve(np.vander(nodes), self.at(distances)), np.float64)


def octaves(
    n_samples: int, dt: float, eta: float, n_terms: int, double: bool, alpha: float
) -> list[Octave]:
    """Bands whose windows sum to one wherever content reaches past the first sample."""
    sigmas = 5.2 if double else 3.6  # an edge is then complete to 1e-13, or to 2e-7
    longest = reach(n_terms, eta, double, alpha)

    def edge(k: float, support: float) -> tuple[Edge, float]:
        """The edge at `k` of a band with this support, and the support of all above it."""
        # A wide edge costs harmonics on this period, and a narrow one lengthens the next.
        high = Edge(k, min(k / 2, sigmas * math.sqrt(2 * k / support)), sigmas)
        return high, longest / (1 + (2 * (k - high.spread) / eta) ** 2) + high.halo

    bands: list[Octave] = []
    low: Edge | None = None
    support = longest  # the time by which all content above `low` has ended
    while support > dt and n_samples > 1:
        # Widen a band of few harmonics until it is the last one, or as far as it may go.
        has_few_harmonics = low is not None and low.k * support <= _FEW_RADIANS
        for ratio in _WIDER_RATIOS if has_few_harmonics else (2,):
            high, support_above = edge(ratio * (low.k if low else eta / 4), support)
            if support_above <= dt:
                break
        low_halo = low.halo if low else 0.0
        halo = max(high.halo, low_halo)
        n_lasting = math.ceil((support + halo - low_halo) / dt)
        n_reached = min(n_samples, n_lasting)
        period = fast_length(max(n_lasting, n_reached + math.ceil(halo / dt)))
        bands.append(Octave(low, high, n_reached, period, dt))
        low = high
        support = support_above
    return bands
