"""Tables of the non-uniform FFT, which sums a sequence at uneven frequencies, or its transpose.

The sequence is padded to an oversampled grid, and takes an ordinary FFT. Each uneven frequency,
a node, is a weighted sum of the few grid points near it. The weights are a Kaiser–Bessel kernel,
whose own transform is divided out of the sequence beforehand.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray

from .._threads import cached_property
from .basis import Floats
from .fourier import complex_type, fast_length, round_length
from .harmonics import Complexes, Harmonics, rotation
from .special import bessel_of_root

_NODES_AT_ONCE = 1 << 11  # whose weights come from one matrix product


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

    def folded(self, gathers: bool) -> "Stencil":
        """The same links, with no node past either end of the grid.

        Only half the grid is kept, and the points past its ends are conjugates of those within. So
        a node that crosses an end is clipped there, and its mirror image makes up the rest.
        """
        width = self.weights.shape[1]
        last = self.n_points - 1
        ends = self.first + width - 1

        # Give a mirror image to each node that touches the low or the high end.
        inside = np.flatnonzero(self.first <= last)
        low = np.flatnonzero(self.first <= 0)
        high = np.flatnonzero(ends >= last)
        images = np.concatenate([low, high])
        first = np.concatenate([self.first[inside], -ends[low], 2 * last - ends[high]])
        weights = np.concatenate([self.weights[inside], self.weights[images, ::-1]])

        # Slide each node that crosses an end into the grid, and zero the weights that lay outside.
        clipped = np.clip(first, 0, last + 1 - width)
        moved = np.flatnonzero(clipped != first)
        taps = (clipped - first)[moved, None] + np.arange(width)
        within_grid = (taps >= 0) & (taps < width)
        weights[moved] = weights[moved[:, None], taps % width] * within_grid
        if gathers:  # a node and its image both read the grid's end points
            weights[clipped == 0, 0] /= 2
            weights[clipped == last + 1 - width, -1] /= 2
        return Stencil(
            first=clipped,
            weights=weights,
            bins=np.concatenate([self.bins[inside], self.bins[images]]),
            mirrored=np.concatenate([self.mirrored[inside], ~self.mirrored[images]]),
            factors=np.concatenate([self.factors[inside], self.factors[images].conj()]),
            n_bins=self.n_bins,
            n_points=self.n_points,
        )


@dataclass(frozen=True)
class Grid:
    """The oversampled grid for `count` terms."""

    count: int
    dtype: np.dtype[Any]

    @property
    def width(self) -> int:
        """The grid points that each node touches: enough for the rounding of `dtype`."""
        return 15 if self.dtype == np.float64 else 9

    @cached_property
    def length(self) -> int:
        # Undoing the kernel amplifies rounding at the outer values: 17 times at 1.5, 200 at 1.25.
        # Just under 1.5, so that one term past a power of two needs no longer FFT.
        oversampling = 2.0 if self.dtype == np.float64 else 1.495
        return fast_length(max(math.ceil(oversampling * self.count), 4 * self.width))

    @property
    def n_points(self) -> int:
        """Points of the grid's non-negative half."""
        return self.length // 2 + 1

    @property
    def _beta(self) -> float:
        """The shape β of the kernel I₀(β·√(1 − u²)), from its width and the oversampling."""
        oversampling = min(self.length / self.count, 3.0)
        return math.pi * math.sqrt((self.width * (1 - 0.5 / oversampling)) ** 2 - 0.8)

    @cached_property
    def _peak(self) -> float:
        return float(bessel_of_root(self._beta, 1.0))

    def corrections(self) -> Floats:
        """Factors that undo the kernel, for a sequence whose middle value lies at zero."""
        angle = np.pi * self.width * (np.arange(self.count) - self.count // 2) / self.length
        root = np.sqrt(self._beta**2 - angle**2)
        corrections: Floats = self._peak * root / (self.width * np.sinh(root))
        return corrections

    def scales(self) -> Floats:
        """The factor of each term: its correction, times the sign (−1)^m of z^m."""
        return alternating(self.count) * self.corrections()

    def _exact_window(self, offsets: Floats) -> Floats:
        """The kernel at `width` points on from each offset, by the Bessel function itself."""
        inside = 1 - ((offsets[:, None] + np.arange(self.width)) / (self.width / 2)) ** 2
        return np.where(inside > 0, bessel_of_root(self._beta, inside) / self._peak, 0)

    @cached_property
    def _polynomials(self) -> Floats:
        """The Chebyshev series of each weight in the node's offset, as (degree, point)."""
        count = 19 if self.dtype == np.float64 else 12
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        values = self._exact_window((nodes + 1 - self.width) / 2)
        return np.asarray(np.linalg.solve(chebvander(nodes, count - 1), values), np.float64)

    def _window(self, offsets: Floats) -> NDArray[Any]:
        """The kernel at `width` points on from each offset.

        An offset varies by only one point, over which each weight is a short polynomial. That makes
        the table one matrix product.
        """
        polynomials = self._polynomials
        arguments = 2 * offsets + self.width - 1  # from −1 to 1
        weights = np.empty((len(offsets), self.width), self.dtype)
        for start in range(0, len(offsets), _NODES_AT_ONCE):
            part = slice(start, start + _NODES_AT_ONCE)
            weights[part] = chebvander(arguments[part], len(polynomials) - 1) @ polynomials
        return weights

    def nodes(self, positions: NDArray[np.longdouble], factors: Complexes, n_bins: int) -> Stencil:
        """One node for each of the first bins, at these positions among the grid's points.

        The stencil is not folded yet, so it may reach past the ends of the grid.
        """
        first = np.ceil(positions.astype(float) - self.width / 2)
        return Stencil(
            first=first.astype(np.int64),
            weights=self._window((first - positions).astype(float)),
            bins=np.arange(len(first)),
            mirrored=np.zeros(len(first), bool),
            factors=factors.astype(complex_type(self.dtype)),
            n_bins=n_bins,
            n_points=self.n_points,
        )

    def spreading(
        self, harmonics: Harmonics, numbers: NDArray[np.int64], period: int, weights: Complexes
    ) -> Stencil:
        """The stencil from the FFT X of a period to the grid of Σ_±j weights_j·X_j·z_j^m."""
        bins, mirrored = fold(numbers, period)
        factors = weights * sides(numbers) / 2  # mirror images are the other half
        n_bins = period // 2 + 1
        return self._stencil(harmonics.turns, bins, mirrored, factors, n_bins, gathers=False)

    def gathering(
        self, harmonics: Harmonics, numbers: NDArray[np.int64], period: int, weights: Complexes
    ) -> Stencil:
        """The transpose of `spreading`: from the grid to the spectrum of a period."""
        bins, mirrored = fold(numbers, period)
        # A bin that is its own mirror image receives both signs of its harmonics.
        twice = np.flatnonzero((bins == 0) | (2 * bins == period))
        nodes = np.concatenate([np.arange(len(bins)), twice])
        mirrored = np.concatenate([mirrored, ~mirrored[twice]])
        factors = (weights * sides(numbers) / 2)[nodes]
        turns = harmonics.turns[nodes]
        return self._stencil(turns, bins[nodes], mirrored, factors, period // 2 + 1, gathers=True)

    def probing(self, harmonics: Harmonics, weights: Complexes, gathers: bool) -> Stencil:
        """The stencil from the grid to conj(weights_j·Σ_m a_m·z_j^m), with a bin for each j.

        Unless it `gathers`, it is the transpose of that, for bins taken as pairs of reals.
        """
        turns = harmonics.turns
        count = len(weights)
        negative = turns < 0
        factors = np.where(negative, weights.conj(), weights)
        if not gathers:
            factors = factors / 2  # mirror images are the other half
        return self._stencil(abs(turns), np.arange(count), negative, factors, count, gathers)

    def _stencil(
        self,
        turns: NDArray[np.longdouble],
        bins: NDArray[np.int64],
        mirrored: NDArray[np.bool_],
        factors: Complexes,
        n_bins: int,
        gathers: bool,
    ) -> Stencil:
        """The folded stencil with a node at each angle, which is given in turns."""
        factors = factors * rotation(turns * (self.count // 2))  # centres the terms on zero
        nodes = self.nodes(turns * self.length, factors.conj() if gathers else factors, n_bins)
        return replace(nodes, bins=bins, mirrored=mirrored).folded(gathers)


class SampleGrid(Grid):
    """The oversampled grid for `count` samples.

    A trace can have all its energy in its last sample, where undoing the kernel amplifies rounding
    most. So this grid is finer than one for terms, and amplifies it only 3 times in float32.
    """

    @property
    def width(self) -> int:
        return 16 if self.dtype == np.float64 else 8

    @cached_property
    def length(self) -> int:
        return round_length(max(2 * self.count, 8 * self.width))


def alternating(count: int) -> Floats:
    """(−1)^m."""
    signs: Floats = np.where(np.arange(count) % 2, -1.0, 1.0)
    return signs


def sides(numbers: NDArray[np.int64]) -> NDArray[np.int64]:
    """How often each harmonic counts in a real signal: twice, unless it is the constant."""
    return np.where(numbers == 0, 1, 2)


def fold(numbers: NDArray[np.int64], period: int) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Each harmonic's bin in a real FFT of the period, and whether it is conjugated there."""
    alias = numbers % period
    mirrored = 2 * alias > period
    return np.where(mirrored, period - alias, alias), mirrored
