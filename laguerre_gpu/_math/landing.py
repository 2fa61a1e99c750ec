"""Where a signal lands among the terms.

Energy at time t and angular frequency k lands near term m = t·(η/4 + k²/η).
"""

import bisect
import math

import numpy as np

from .basis import Floats
from .special import erfc


def reach(n_terms: int, eta: float, double: bool = True, alpha: float = 0.0) -> float:
    """The time past which the first `n_terms` functions are below rounding."""
    turning_point = 4 * (n_terms + 2 * alpha) + 2
    airy, floor = (24, 40) if double else (14, 20)
    return float(turning_point + airy * turning_point ** (1 / 3) + floor) / eta


def terms_before(time: float, eta: float, double: bool) -> int:
    """The first terms, which hold nothing of a signal that starts at this time."""
    most = range(1, math.ceil(min(time * eta / 4, 2**40)) + 2)
    return bisect.bisect(most, time, key=lambda n: reach(n, eta, double))


def terms_to_hold(duration: float, k_max: float, eta: float) -> int:
    """Terms that hold a signal which lies within [0, duration] and below `k_max`."""
    centre = duration * (eta / 4 + k_max * (k_max / eta))
    # Where η is far above the band, the last function's Airy tail sets the margin.
    return math.ceil(centre + 6 * centre ** (1 / 3) + 8)


def fading(n_terms: int) -> Floats:
    """Gains that end a series smoothly, and so remove only what lands in its last terms."""
    count = min(n_terms, max(64, n_terms / 8))
    past = np.arange(n_terms) - (n_terms - count)
    return np.where(past < 0, 1.0, erfc(6 * past / count - 3) / 2)
