"""The landing rule: where a signal lands among the terms.

Energy at time t and angular frequency k lands near term m = t·(η/4 + k²/η).
"""

import bisect
import math

import numpy as np

from .basis import Floats
from .special import erfc

# `fading` acts on this share of the terms, but on no fewer than so many.
_FADED_SHARE = 1 / 8
_FEWEST_FADED = 64


def reach(n_terms: int, eta: float, double: bool = True, alpha: float = 0.0) -> float:
    """The time past which the first `n_terms` functions are below rounding.

    The last function oscillates up to its turning point. Then it dies away in an Airy tail, whose
    width grows as the cube root of that point. `double` asks for the rounding of float64.
    """
    turning_point = 4 * (n_terms + 2 * alpha) + 2
    tail_widths = 24 if double else 14
    least_tail = 40 if double else 20  # for very few terms
    return float(turning_point + tail_widths * turning_point ** (1 / 3) + least_tail) / eta


def terms_before(time: float, eta: float, double: bool) -> int:
    """Count the first terms, which hold nothing of a signal that starts at `time`."""
    counts = range(1, math.ceil(min(time * eta / 4, 2**40)) + 2)
    return bisect.bisect(counts, time, key=lambda n: reach(n, eta, double))


def terms_to_hold(duration: float, k_max: float, eta: float) -> int:
    """Count the terms that hold a signal which lies within [0, duration] and below `k_max`."""
    centre = duration * (eta / 4 + k_max * (k_max / eta))
    # Where η is far above the band, the last function's Airy tail sets the margin.
    return math.ceil(centre + 6 * centre ** (1 / 3) + 8)


def fading(n_terms: int) -> Floats:
    """Gains that end a series smoothly, and so remove only what lands in its last terms."""
    n_faded = min(n_terms, max(_FEWEST_FADED, n_terms * _FADED_SHARE))
    into_fade = np.arange(n_terms) - (n_terms - n_faded)
    return np.where(into_fade < 0, 1.0, erfc(6 * into_fade / n_faded - 3) / 2)
