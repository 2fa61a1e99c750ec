"""Tables of the non-uniform FFT that sums c_j·z_j^m over harmonics j, for all terms m.

Each harmonic is spread by a Kaiser–Bessel kernel onto a uniform Hermitian grid of angles φ.
One inverse real FFT of the grid then gives the sums, times the kernel's own transform.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray

from .._threads import cached_property
from .basis import Floats
from .fourier import complex_type, fast_length
from .harmonics import Complexes, Harmonics, rotation
from .special import bessel_of_root

_CHUNK = 1 << 11


@dataclass(frozen=True)
class Stencil:
    """Nodes that each link one bin of a spectrum to a few neighbouring points of a grid."""

    first: NDArray[np.int64]  # the first grid point of each node
    weights: NDArray[Any]  # (node, point), real
    bins: NDArray[np.int64]
    mirrored: NDArray[np.bool_]  # whether the bin holds the node's complex conjugate
    factors: NDArray[Any]  # complex
    n_bins: int
    n_points: int


@dataclass(frozen=True)
class Grid:
    """The oversampled grid for `n_terms` terms."""

    n_terms: int
    dtype: np.dtype[Any]

    @property
    def width(self) -> int:
        return 15 if self.dtype == np.float64 else 9

    @cached_property
    def length(self) -> int:
        # Undoing the kernel amplifies rounding at the outer terms: 17 times at 1.5, 200 at 1.25.
        # Just under 1.5, so that one term past a power of two needs no longer FFT.
        oversampling = 2.0 if self.dtype == np.float64 else 1.495
        return fast_length(max(math.ceil(oversampling * self.n_terms), 4 * self.width))

    @property
    def n_points(self) -> int:
        """Points of the grid's non-negative half."""
        return self.length // 2 + 1

    @property
    def _beta(self) -> float:
        oversampling = min(self.length / self.n_terms, 3.0)
        return math.pi * math.sqrt((self.width * (1 - 0.5 / oversampling)) ** 2 - 0.8)

    @cached_property
    def _peak(self) -> float:
        return float(bessel_of_root(self._beta, 1.0))

    def scales(self) -> Floats:
        """Factors that undo the kernel, and restore the sign (−1)^m of z^m."""
        m = np.arange(self.n_terms)
        angle = np.pi * self.width * (m - self.n_terms // 2) / self.length
        root = np.sqrt(self._beta**2 - angle**2)
        scales: Floats = (1 - 2 * (m % 2)) * self._peak * root / (self.width * np.sinh(root))
        return scales

    def _exact_window(self, offsets: Floats) -> Floats:
        inside = 1 - ((offsets[:, None] + np.arange(self.width)) / (self.width / 2)) ** 2
        return np.where(inside > 0, bessel_of_root(self._beta, inside) / self._peak, 0)

    @cached_property
    def _polynomials(self) -> Floats:
        count = 19 if self.dtype == np.float64 else 12
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        values = self._exact_window((nodes + 1 - self.width) / 2)
        return np.asarray(np.linalg.solve(chebvander(nodes, count - 1), values), np.float64)

    def _window(self, offsets: Floats) -> NDArray[Any]:
        """The kernel at `width` points on from each offset.

        Away from the grid's ends an offset varies by only one point, over which each weight is a
        short polynomial. That makes the table one matrix product.
        """
        half, series = self.width / 2, self._polynomials
        weights, within = np.empty((len(offsets), self.width), self.dtype), 2 * (offsets + half) - 1
        for start in range(0, len(offsets), _CHUNK):
            part = slice(start, start + _CHUNK)
            weights[part] = chebvander(np.clip(within[part], -1, 1), len(series) - 1) @ series
        if len(clipped := np.flatnonzero(np.abs(within) >= 1)):
            weights[clipped] = self._exact_window(offsets[clipped])
        return weights

    def spreading(
        self, harmonics: Harmonics, numbers: NDArray[np.int64], period: int, weights: Complexes
    ) -> Stencil:
        """From the FFT X of a period to the grid of Σ_±j weights_j·X_j·z_j^m."""
        bins, mirrored = fold(numbers, period)
        factors = weights * sides(numbers) / 2  # mirror images are the other half
        return self._stencil(harmonics.turns, bins, mirrored, factors, period // 2 + 1, False)

    def gathering(
        self, harmonics: Harmonics, numbers: NDArray[np.int64], period: int, weights: Complexes
    ) -> Stencil:
        """The transpose: from the grid to the spectrum, for an inverse FFT of the period."""
        bins, mirrored = fold(numbers, period)
        # A bin that is its own mirror image receives both signs of its harmonics.
        twice = np.flatnonzero((bins == 0) | (2 * bins == period))
        nodes = np.concatenate([np.arange(len(bins)), twice])
        mirrored = np.concatenate([mirrored, ~mirrored[twice]])
        factors = (weights * sides(numbers) / 2)[nodes]
        turns = harmonics.turns[nodes]
        return self._stencil(turns, bins[nodes], mirrored, factors, period // 2 + 1, True)

    def probing(self, harmonics: Harmonics, weights: Complexes) -> Stencil:
        """From the grid to conj(weights_j·Σ_m a_m·z_j^m), in one bin for each harmonic."""
        turns = harmonics.turns
        negative = turns < 0
        factors = np.where(negative, weights.conj(), weights)
        return self._stencil(abs(turns), np.arange(len(turns)), negative, factors, len(turns), True)

    def _stencil(
        self,
        turns: NDArray[np.longdouble],
        bins: NDArray[np.int64],
        mirrored: NDArray[np.bool_],
        factors: Complexes,
        n_bins: int,
        gathers: bool,
    ) -> Stencil:
        half, last = self.width / 2, self.n_points - 1
        position = turns * self.length
        factors = factors * rotation(turns * (self.n_terms // 2))  # centres the terms on zero

        # Only half the grid is kept. A kernel that crosses an end of it is clipped there, and
        # the rest is made up by the harmonic of opposite sign.
        low, high = np.flatnonzero(position < half), np.flatnonzero(position > last - half)
        images = np.concatenate([low, high])
        position = np.concatenate([position, -position[low], self.length - position[high]])
        bins = np.concatenate([bins, bins[images]])
        mirrored = np.concatenate([mirrored, ~mirrored[images]])
        factors = np.concatenate([factors, factors[images].conj()])

        first = np.clip(np.ceil(position.astype(float) - half), 0, last + 1 - self.width)
        offset = (first - position).astype(float)
        weights = self._window(offset)
        if gathers:  # a harmonic and its image both read the grid's end points
            weights[first == 0, 0] /= 2
            weights[first == last + 1 - self.width, -1] /= 2
            factors = factors.conj()
        return Stencil(
            first.astype(np.int64),
            weights,
            bins,
            mirrored,
            factors.astype(complex_type(self.dtype)),
            n_bins,
            self.n_points,
        )


def sides(numbers: NDArray[np.int64]) -> NDArray[np.int64]:
    """How often each harmonic counts in a real signal: twice, unless it is the constant."""
    return np.where(numbers == 0, 1, 2)


def fold(numbers: NDArray[np.int64], period: int) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Each harmonic's bin in a real FFT of the period, and whether it is conjugated there."""
    alias = numbers % period
    mirrored = 2 * alias > period
    return np.where(mirrored, period - alias, alias), mirrored
