"""The coefficients of one harmonic exp(ikt): the paper's matrices M and M̌.

M_m(k) = z^m / (η/2 − ik),   z = −exp(iφ),   φ = 2·atan(2k/η)
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._threads import cached_property
from .basis import Floats

Complexes = NDArray[np.complex128]

# m·φ needs more digits than float64 has once m reaches the tens of thousands.
PI = 4 * np.arctan(np.longdouble(1))


def rotation(turns: NDArray[np.longdouble]) -> Complexes:
    """exp(2πi·turns)."""
    result: Complexes = np.exp(2j * np.pi * (turns - np.rint(turns)).astype(float))
    return result


@dataclass(frozen=True)
class Harmonics:
    """Harmonics of the given frequencies, in hertz, at the scale `eta`."""

    frequencies: NDArray[np.longdouble]
    eta: float

    @classmethod
    def of_period(
        cls, numbers: NDArray[np.int64], period: int, dt: float, eta: float
    ) -> "Harmonics":
        """The harmonics with the given numbers, of a period of so many samples."""
        return cls(numbers / (np.longdouble(dt) * period), eta)

    def __getitem__(self, part: slice) -> "Harmonics":
        return Harmonics(self.frequencies[part], self.eta)

    @cached_property
    def turns(self) -> NDArray[np.longdouble]:
        """φ/2π, which rises from 0 to ½ with the frequency."""
        return np.arctan(4 * PI * self.frequencies / self.eta) / PI

    def first(self, alpha: float = 0.0) -> Complexes:
        """M_0, times the conjugate of the filter (1/2 + ik/η)^−α that undoes α."""
        plain: Complexes = 1 / (self.eta / 2 - 2j * np.pi * self.frequencies.astype(float))
        return plain * (self.eta * plain) ** alpha if alpha else plain

    def power(self, m: ArrayLike) -> Complexes:
        """z^m, with the shape of `m` after the harmonics' axis."""
        return rotation(np.multiply.outer(self.turns + 0.5, m))

    def powers(self, n_terms: int) -> Complexes:
        """z^m for all m < n_terms, as the product of two small tables."""
        step = math.isqrt(n_terms) + 1
        coarse = self.power(np.arange(0, n_terms, step))
        fine = self.power(np.arange(step))
        return (coarse[:, :, None] * fine[:, None, :]).reshape(len(fine), -1)[:, :n_terms]

    def restricted(self, tau: np.longdouble, kernel: Floats) -> Complexes:
        """M̌, the coefficients of each harmonic cut to [0, τ], given the shift kernel of τ.

        M̌ = M − exp(ikτ)·S{M; τ}, where S delays a series by τ. M is geometric in m, so its
        convolution with the kernel is M times a running sum.
        """
        powers = self.powers(len(kernel))
        table: Complexes = np.cumsum(powers.conj() * kernel, axis=1)
        table *= -rotation(self.frequencies * tau)[:, None]
        table += 1
        table *= powers
        table *= self.first()[:, None]
        return table
