"""From samples to a function: continued ends, then compact interpolation.

The transform is defined as the coefficients of

    f(t) = Σ_j x_j·φ(t/dt − j),   φ(u) = sinc(u)·exp(−(π·u/(2·STEEPNESS))²),

where j also runs over a few predicted samples past each end. φ passes through the samples,
and its spectrum is ½·erfc(STEEPNESS·(|k|/k_N − 1)).
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .basis import Floats
from .special import erfc

STEEPNESS = 38.0
HISTORY = 16  # samples that a prediction is made from

# Samples predicted, the prior's band as a share of Nyquist, and its noise floor.
# The largest gain on noise is 2.4 for "bounded" and 1e6 for "smooth". Float32 rounding at the
# first sample grows with that gain, which is why the bounded one is kept so low.
CONTINUATIONS = {"bounded": (16, 0.5, 0.15), "smooth": (32, 0.3, 3e-7)}


@dataclass(frozen=True)
class Sampling:
    """The function that a trace stands for, to the precision of `dtype`."""

    n_samples: int
    dt: float
    dtype: np.dtype[Any]
    continuation: str = "bounded"

    @property
    def double(self) -> bool:
        return bool(self.dtype == np.float64)

    @property
    def halo(self) -> int:
        """Samples from its centre at which φ is below rounding."""
        return 128 if self.double else 80

    @property
    def band(self) -> float:
        """The multiple of Nyquist at which φ's spectrum is below rounding."""
        return 1.145 if self.double else 1.1

    @property
    def k_max(self) -> float:
        return self.band * math.pi / self.dt

    @property
    def n_before(self) -> int:
        return CONTINUATIONS[self.continuation][0]

    @property
    def n_after(self) -> int:
        return CONTINUATIONS["bounded"][0]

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
        return predictor(self.continuation, min(HISTORY, self.n_samples))[:, ::-1]

    def after(self) -> Floats:
        """The map from the last samples to those after them, in time order."""
        return predictor("bounded", min(HISTORY, self.n_samples))[::-1]

    def harmonics(self, period: int) -> tuple[NDArray[np.int64], Floats]:
        """The numbers j ≥ 0 of the function's harmonics over `period` samples, and weights.

        The weight of each multiplies bin j mod `period` of an unnormalised FFT.
        """
        numbers = np.arange(int(self.band * period / 2) + 1)
        return numbers, erfc(STEEPNESS * (2 * numbers / period - 1)) / (2 * period)


@lru_cache
def predictor(continuation: str, history: int) -> Floats:
    """Least-variance prediction of x[-1], x[-2], ... from x[:history], faded to zero."""
    count, band, noise = CONTINUATIONS[continuation]
    k = band * (np.arange(128) + 0.5) / 128
    amplitude = 1 / np.hypot(k, 0.02)  # a red prior: most of the power is at low frequency
    amplitude /= np.linalg.norm(amplitude)

    def waves(times: NDArray[np.int64]) -> Floats:
        wave = amplitude[:, None] * np.exp(1j * np.pi * np.outer(k, times))
        return np.vstack([wave.real, wave.imag])

    steps = np.arange(1, count + 1)
    known = np.vstack([waves(np.arange(history)), noise * np.eye(history)])
    wanted = np.vstack([waves(-steps), np.zeros((history, count))])
    fade = erfc((steps - count / 2) / (1.5 + count / 14)) / 2
    weights: Floats = np.linalg.lstsq(known, wanted, rcond=None)[0] * fade
    weights.flags.writeable = False
    return weights


HEAD = HISTORY + 8  # samples that `best_continuation` looks at


def best_continuation(heads: Floats) -> str:
    """Choose from the first `HEAD` samples of every trace, shape (traces, HEAD).

    "smooth" must predict each trace's own first samples better than "bounded" does, and
    must not blow any trace up.
    """
    windows = np.lib.stride_tricks.sliding_window_view(heads[:, 1:], HISTORY, axis=1)
    known = heads[:, : HEAD - HISTORY]
    miss = {
        name: np.abs(windows @ predictor(name, HISTORY)[:, 0] - known).max(axis=1)
        for name in CONTINUATIONS
    }
    continued = np.abs(heads[:, :HISTORY] @ predictor("smooth", HISTORY)).max(axis=1)
    safe = (miss["smooth"] <= miss["bounded"]) & (continued <= 100 * np.abs(heads).max(axis=1))
    return "smooth" if safe.all() and heads.any() else "bounded"


def interpolant(u: Floats) -> Floats:
    """φ, at a distance of `u` samples."""
    values: Floats = np.sinc(u) * np.exp(-((np.pi * u / (2 * STEEPNESS)) ** 2))
    return values
