"""Derivative, integral and convolution of series.

Sums along the terms and differences between them are formed in float64.
"""

import numpy as np

from .._backends.base import Array, Backend, fast_length
from .._math.basis import term_scales
from .._math.special import erfc
from .algebra import convolved, padded


def derivative(
    backend: Backend, series: Array, eta: float, initial: Array | None, out: Array
) -> None:
    """(η/2)·a_m + η·Σ_{j<m} a_j − f(0). Without `initial`, f(0) is the series' own η·Σa_j."""
    sums = backend.running_sum(series)
    start = eta * sums[:, -1:] if initial is None else initial
    out[...] = eta * (sums - series / 2) - start


def integral(backend: Backend, series: Array, eta: float, out: Array) -> None:
    """From time zero: (2/η)·(a_m + 2·Σ_{j<m} (−1)^(m−j)·a_j).

    The integral tends to a constant, whose terms alternate for ever. Terms of `out` beyond those
    of `series` fade that tail smoothly, so that the sum converges.
    """
    n, extra = out.shape[1], out.shape[1] - series.shape[1]
    fade = erfc(np.linspace(-5.5, 5.5, extra)) / 2
    gains = backend.xp.asarray(4 / eta * np.concatenate([np.ones(n - extra), fade]))
    signs = backend.xp.asarray((1 - 2 * (np.arange(n) % 2)).astype(series.dtype))
    series = padded(backend, series, n)
    out[...] = gains * (signs * backend.running_sum(series * signs) - series / 2)


def convolve(backend: Backend, first: Array, second: Array, out: Array) -> None:
    """Σ_{j≤m} (a_j − a_{j−1})·b_{m−j}. `second` has one row, or one for each of `first`."""
    n = out.shape[1]
    first, second = first[:, :n], second[:, :n]
    length = fast_length(n + second.shape[1])
    kernels = padded(backend, second, length, np.float64)
    kernels[:, 1 : second.shape[1] + 1] -= second
    kernels /= length
    rows = padded(backend, first, length, np.float64)
    out[...] = convolved(backend, rows, backend.rfft(kernels))[:, :n]


def without_alpha(backend: Backend, series: Array, alpha: float, n_terms: int) -> Array:
    """The first terms of the same signal for α = 0: unscaled, and multiplied by (1 − w)^α."""
    series, xp = series[:, :n_terms], backend.xp
    # `convolve` differences its kernel, so this is (1 − w)^(α − 1).
    kernel = np.cumprod(np.r_[1.0, 1 - alpha / np.arange(1, n_terms)])[None]
    out = xp.empty((len(series), n_terms), np.float64)
    convolve(
        backend, series / xp.asarray(term_scales(series.shape[1], alpha)), xp.asarray(kernel), out
    )
    return out
