"""Derivative, integral and convolution of series."""

from typing import Any

import numpy as np

from .._backends.base import Array, Backend, Convolution
from .._backends.convolution import padded
from .._math.basis import term_scales
from .._math.fourier import fast_length
from .._math.special import erfc


class Derivative:
    """(η/2)·a_m + η·Σ_{j<m} a_j − f(0)."""

    def __init__(self, n_terms: int, eta: float, backend: Backend) -> None:
        self._backend, self._gains = backend, backend.upload(np.full(n_terms, eta))

    def __call__(self, series: Array, out: Array, initial: Array | None) -> None:
        """Without `initial`, f(0) is the series' own η·Σa_j."""
        self._backend.running_sums(series, out, self._gains, initial)


class Integral:
    """From time zero: (2/η)·(a_m + 2·Σ_{j<m} (−1)^(m−j)·a_j).

    The integral tends to a constant, whose terms alternate for ever. `extra` terms beyond those of
    the series fade that tail smoothly, so that the sum converges.
    """

    def __init__(self, n_terms: int, extra: int, eta: float, backend: Backend) -> None:
        fade = erfc(np.linspace(-5.5, 5.5, extra)) / 2
        self._gains = backend.upload(4 / eta * np.concatenate([np.ones(n_terms), fade]))
        self._backend, self._start = backend, backend.upload(np.zeros(1))

    def __call__(self, series: Array, out: Array) -> None:
        self._backend.running_sums(series, out, self._gains, self._start, alternates=True)


class Product:
    """Σ_{j≤m} (b_j − b_{j−1})·a_{m−j}, for real b: a vector on the host, or those of a call."""

    def __init__(
        self, b: Array | None, n_a: int, n_b: int, n_out: int, dtype: Any, backend: Backend
    ) -> None:
        self._backend, self._n_a, self._n_kernel = backend, min(n_a, n_out), min(n_b + 1, n_out)
        length = fast_length(max(n_out, self._n_a + self._n_kernel - 1))
        kernel = (
            None if b is None else np.diff(b.astype(float), prepend=0, append=0)[: self._n_kernel]
        )
        self._convolve = backend.convolver(
            Convolution(dtype=np.dtype(dtype), length=length, kernel=kernel)
        )
        self.row_bytes = self._convolve.row_bytes + 8 * self._n_kernel * (b is None)

    def __call__(self, a: Array, out: Array, b: Array | None = None) -> None:
        """`b` has one row, or one for each of `a`."""
        kernels, n = None, self._n_kernel
        if b is not None:
            kernels = padded(self._backend, b[:, :n], n, a.dtype)
            kernels[:, 1:] -= b[:, : n - 1]
            kernels = np.broadcast_to(kernels, (len(a), n)) if self._backend.strided else kernels
        self._convolve(a[:, : self._n_a], out, None, kernels)


class WithoutAlpha:
    """The first terms of the same signal for α = 0: unscaled, and multiplied by (1 − w)^α."""

    def __init__(self, alpha: float, n_in: int, n_out: int, backend: Backend) -> None:
        # `Product` differences its kernel, so this is (1 − w)^(α − 1).
        kernel = np.cumprod(np.r_[1.0, 1 - alpha / np.arange(1, n_out)])
        self._product = Product(kernel, n_in, n_out, n_out, np.float64, backend)
        self._backend, self._n_out = backend, n_out
        self._scales = backend.upload(term_scales(n_in, alpha))

    def __call__(self, series: Array) -> Array:
        out = self._backend.xp.empty((len(series), self._n_out))
        self._product(series / self._scales, out)
        return out
