"""The Laguerre functions at any order and argument.

    l_m(x) = √(m!/Γ(m + α + 1))·x^(α/2)·exp(−x/2)·L_m^α(x)

There are two routes to them, `by_recurrence` and `by_doubling`. Both rest on the recurrence in
difference form, which loses nothing at small x:

    d ← (m·d − x·p)/(m + α + 1),   p ← p + d,   from p = exp(−x/2), d = 0.

Its p is l_m(x) divided by x^(α/2) and by `growth`, and p is what this module returns. For α = 0
both divisors are one.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# ln 2 in two parts. The first has few enough bits that its whole multiples are exact.
_LN2_HIGH, _LN2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_RESCALE_EVERY = 16  # steps of the recurrence between two moves of the binary exponent
_LEAST_EXPONENT = -1000  # values at or below it become zero, since denormals would be slow
_ARGUMENTS_AT_ONCE = 8192  # the recurrence's few vectors stay in cache
_TERMS_AT_ONCE = 256  # that `by_recurrence` computes before it copies them to its table
_LARGEST_SEED = 1300.0  # exp(-650) is still a normal float64


def term_scales(n_terms: int, alpha: float) -> Floats:
    """√(m!/Γ(m + α + 1)): the terms for α over those of the filtered signal for α = 0."""
    if not alpha:
        return np.ones(n_terms)
    ratios = 1 + alpha / np.arange(1, n_terms, dtype=np.longdouble)
    return np.cumprod(np.r_[math.gamma(alpha + 1), ratios]).astype(float) ** -0.5


def growth(n_terms: int, alpha: float) -> Floats:
    """l_m(x)/x^(α/2) at x = 0."""
    return 1 / (math.gamma(alpha + 1) * term_scales(n_terms, alpha))


def functions(n_terms: int, x: Floats, alpha: float = 0.0) -> Floats:
    """l_m(x) for a vector x ≥ 0, shape (len(x), n_terms), by the quicker route."""
    if not alpha and _doubling_is_quicker(n_terms, x):
        return by_doubling(n_terms, x)
    return by_recurrence(n_terms, x, alpha)


def function_blocks(
    n_terms: int, x: Floats, size: int, alpha: float
) -> Iterator[tuple[slice, slice, Floats]]:
    """Yield the table of `functions` in blocks of about `size` values.

    Each block is (arguments, terms, values[term, argument]).
    """
    if not alpha and _doubling_is_quicker(n_terms, x):
        step = max(1, size // n_terms)
        for start in range(0, len(x), step):
            arguments = slice(start, start + step)
            yield arguments, slice(0, n_terms), by_doubling(n_terms, x[arguments]).T
        return
    for start in range(0, len(x), _ARGUMENTS_AT_ONCE):
        arguments = slice(start, start + _ARGUMENTS_AT_ONCE)
        terms_at_once = max(1, size // len(x[arguments]))
        for terms, values in _recur(n_terms, x[arguments], terms_at_once, alpha):
            yield arguments, terms, values


def by_recurrence(n_terms: int, x: Floats, alpha: float = 0.0) -> Floats:
    """The rescaled recurrence: a loop over the terms, for all arguments at once."""
    table = np.empty((len(x), n_terms))
    for terms, values in _recur(n_terms, x, _TERMS_AT_ONCE, alpha):
        table[:, terms] = values.T
    return table


def by_doubling(n_terms: int, x: Floats) -> Floats:
    """Doubling of shifts: {l_m(2x)} is {l_m(x)} shifted by x, one FFT convolution."""
    table = np.zeros((len(x), n_terms))
    table[np.isnan(x)] = np.nan
    length = scipy.fft.next_fast_len(2 * n_terms - 1, real=True)
    for row in np.flatnonzero(x < _underflow(n_terms)):
        doublings = int(_doublings(x[row]))
        values = _seed(n_terms, x[row] / 2**doublings)
        for _ in range(doublings):
            kernel = np.diff(values, prepend=0.0)
            product = scipy.fft.rfft(values, length) * scipy.fft.rfft(kernel, length)
            values = scipy.fft.irfft(product, length)[:n_terms]
        table[row] = values
    return table


def _underflow(n_terms: int) -> float:
    """Past this argument every one of the functions is zero in float64."""
    return 8.0 * n_terms + 3000.0


def _doublings(x: Floats) -> Floats:
    """How often each argument must be halved before `_seed` can take it."""
    return np.ceil(np.log2(np.fmax(x / _LARGEST_SEED, 1.0)))


def _doubling_is_quicker(n_terms: int, x: Floats) -> bool:
    """Compare the two routes' measured costs, in nanoseconds."""
    doublings = _doublings(x[x < _underflow(n_terms)]).sum()
    seed_cost = 15_000 + 30 * n_terms
    doubling_cost = 40_000 + 60 * n_terms
    recurrence_step_cost = 5_000 + 6 * len(x)
    return bool(len(x) * seed_cost + doublings * doubling_cost < n_terms * recurrence_step_cost)


def _seed(n_terms: int, x: float) -> Floats:
    """The recurrence for one small argument, as a banded solve for (p₀, d₁, p₁, d₂, ...)."""
    m = np.arange(n_terms, dtype=float)
    band = np.full((3, 2 * n_terms - 1), -1.0, order="F")
    band[0, 0::2] = 1.0
    band[0, 1::2] = m[1:]
    band[1, 0::2] = x
    band[2, 1::2] = -m[1:]
    start = np.zeros(2 * n_terms - 1)
    start[0] = np.exp(-x / 2)
    solution: Floats = scipy.linalg.blas.dtbsv(2, band, start, lower=1, overwrite_x=1)
    return solution[0::2]


def _recur(n_terms: int, x: Floats, block: int, alpha: float) -> Iterator[tuple[slice, Floats]]:
    """Yield (terms, values[term, argument]), carrying the binary exponent apart."""
    vanishes = x >= _underflow(n_terms)
    undefined = np.isnan(x)
    x = np.where(vanishes | undefined, 0.0, x)
    # exp(−x/2) could underflow, so it is held as p·2^exponent with p near one.
    halvings = np.rint(x / (2 * np.log(2)))
    p = np.exp((halvings * _LN2_HIGH - x / 2) + halvings * _LN2_LOW)
    p[vanishes] = 0.0
    p[undefined] = np.nan
    exponent = -halvings.astype(np.int32)
    d = np.zeros_like(x)
    scratch = np.empty_like(x)
    for first in range(0, n_terms, block):
        values = np.empty((min(block, n_terms - first), len(x)))
        for start in range(0, len(values), _RESCALE_EVERY):
            rows = values[start : start + _RESCALE_EVERY]
            for m, row in enumerate(rows, first + start):
                row[:] = p
                d *= m
                d -= np.multiply(x, p, out=scratch)
                d /= m + alpha + 1
                p += d
            with np.errstate(under="ignore"):
                rows *= np.where(exponent > _LEAST_EXPONENT, np.ldexp(1.0, exponent), 0.0)
            bits_gained = np.frexp(np.abs(p) + np.abs(d))[1]
            p = np.ldexp(p, -bits_gained)
            d = np.ldexp(d, -bits_gained)
            exponent = exponent + bits_gained
        yield slice(first, first + len(values)), values
