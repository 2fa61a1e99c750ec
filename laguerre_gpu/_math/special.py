"""The two special functions of the fast method's tables.

SciPy has both, but importing `scipy.special` takes as long as transforming 20,000 traces.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from .basis import Floats

_SATURATED = 6.5  # erfc is below 4e-20 past it
_NEGLIGIBLE = 1e-17  # of a sum's largest term: below the rounding of float64


def erfc(x: ArrayLike) -> Floats:
    x = np.asarray(x, float)
    values = np.where(x < 0, 2.0, 0.0)
    sloping = np.abs(x) < _SATURATED
    values[sloping] = np.fromiter(map(math.erfc, x[sloping].tolist()), float)
    return values


def bessel_of_root(beta: float, u: Floats | float) -> Floats:
    """I₀(β·√u) for 0 ≤ u ≤ 1, by its power series in u, whose terms are all positive."""
    terms = [1.0]
    while terms[-1] > _NEGLIGIBLE * max(terms):
        terms.append(terms[-1] * (beta / (2 * len(terms))) ** 2)
    values = np.zeros(np.shape(u))
    for term in reversed(terms):
        values *= u
        values += term
    return values
