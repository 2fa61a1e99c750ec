"""From samples to a function: continued ends, then compact interpolation.

The transform is defined as the coefficients of

    f(t) = Σ_j x_j·φ(t/dt − j),   φ(u) = sinc(u)·exp(−(π·u/(2·STEEPNESS))²),

where j also runs over a few predicted samples past each end. φ passes through the samples,
and its spectrum is ½·erfc(STEEPNESS·(|k|/k_N − 1)). With `max_frequency`, the samples are first
low-passed.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .basis import Floats
from .continuation import CONTINUATIONS, FAR_ENDS, weights
from .special import erfc

STEEPNESS = 38.0
# The low-pass is ½·erfc((ν/max_frequency − _CENTRE)/_WIDTH):
# within 4e-5 of 1 at 1, and of 0 at 1.25.
_CENTRE, _WIDTH = 1.125, 0.125 / 2.8


@dataclass(frozen=True)
class Sampling:
    """The function that a trace stands for, to the precision of `dtype`."""

    n_samples: int
    dt: float
    dtype: np.dtype[Any]
    continuation: str = "bounded"
    far_end: str = "bounded"
    max_frequency: float | None = None

    @property
    def double(self) -> bool:
        """Whether the precision is float64."""
        return bool(self.dtype == np.float64)

    @property
    def halo(self) -> int:
        """The distance from φ's centre, in samples, past which φ is below rounding."""
        unfiltered = 128 if self.double else 80
        if self.max_frequency is None:
            return unfiltered
        ringing = self._sigmas / (math.pi * _WIDTH * self.max_frequency * self.dt)
        alias_ringing = ringing if self.band > 1 else 0.0
        return math.ceil(math.hypot(unfiltered, ringing, alias_ringing))

    @property
    def _sigmas(self) -> float:
        """The argument at which erfc has fallen to rounding."""
        return 5.7 if self.double else 4.0

    @property
    def band(self) -> float:
        """The multiple of Nyquist at which φ's spectrum is below rounding."""
        unfiltered = 1.145 if self.double else 1.1
        passed = 2 * self.dt * (self.max_frequency or math.inf) * (_CENTRE + _WIDTH * self._sigmas)
        return passed if passed < 2 - unfiltered else unfiltered  # else its alias counts too

    @property
    def k_max(self) -> float:
        """The top of the band, as an angular frequency."""
        return self.band * math.pi / self.dt

    @property
    def n_before(self) -> int:
        """How many samples are predicted before time zero."""
        return CONTINUATIONS[self.continuation].count

    @property
    def n_after(self) -> int:
        """How many samples are predicted after the last one."""
        return FAR_ENDS[self.far_end].count

    @property
    def lead(self) -> int:
        """The function starts this many samples before time zero."""
        return self.n_before + self.halo

    @property
    def end(self) -> int:
        """The function has ended by this sample."""
        return self.n_samples + self.n_after + self.halo

    def times(self) -> Floats:
        return self.dt * np.arange(self.n_samples, dtype=np.float64)

    def before(self) -> Floats:
        """The map from the first samples to those before them, in time order."""
        return weights(CONTINUATIONS[self.continuation], self.n_samples)[:, ::-1]

    def after(self) -> Floats:
        """The map from the last samples to those after them, in time order."""
        return weights(FAR_ENDS[self.far_end], self.n_samples)[::-1]

    def harmonics(self, period: int) -> tuple[NDArray[np.int64], Floats]:
        """The numbers j ≥ 0 of the function's harmonics over `period` samples, and weights.

        The weight of each multiplies bin j mod `period` of an unnormalised FFT.
        """
        numbers = np.arange(int(self.band * period / 2) + 1)
        return numbers, self.spectrum(numbers / period) / period

    def spectrum(self, cycles: Floats) -> Floats:
        """The function's spectrum over that of its samples, at so many cycles a sample."""
        spectrum: Floats = erfc(STEEPNESS * (2 * cycles - 1)) / 2 * self.low_pass(cycles)
        return spectrum

    def low_pass(self, cycles: Floats) -> Floats | float:
        """The filter's gain at so many cycles a sample, from 0 to 1. It is even about Nyquist."""
        if self.max_frequency is None:
            return 1.0
        max_cycles = self.max_frequency * self.dt
        direct = erfc((cycles / max_cycles - _CENTRE) / _WIDTH) / 2
        alias = erfc(((1 - cycles) / max_cycles - _CENTRE) / _WIDTH) / 2
        return direct + alias - direct * alias
