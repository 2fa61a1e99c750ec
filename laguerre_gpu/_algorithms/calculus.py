"""Derivative, integral, convolution and correlation of series."""

from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from .._backends.base import Array, Backend, Convolution
from .._backends.convolution import padded
from .._math.basis import Floats
from .._math.fourier import fast_length
from .._math.special import erfc

_FADE_SIGMAS = 5.5  # the integral's fade starts within 4e-15 of one, and ends as near to zero

# The forms of a product of rows x and a factor b: x convolved with b, x correlated with b, and b
# correlated with x. The names are those of `Convolution`.
Form = Literal["plain", "transposed", "reversed"]
TRANSPOSED_FORM: dict[Form, Form] = {
    "plain": "transposed",
    "transposed": "plain",
    "reversed": "reversed",
}
# The form that gives the same result once the rows and the factor have changed places.
SWAPPED_FORM: dict[Form, Form] = {
    "plain": "plain",
    "transposed": "reversed",
    "reversed": "transposed",
}


class Derivative:
    """The derivative in time, whose term m is (η/2)·a_m + η·Σ_{j<m} a_j − f(0)."""

    def __init__(self, n_terms: int, eta: float, backend: Backend) -> None:
        self._backend = backend
        self._gains = backend.upload(np.full(n_terms, eta))

    def __call__(self, series: Array, out: Array, initial: Array | None) -> None:
        """Without `initial`, f(0) is the series' own η·Σa_j."""
        self._backend.running_sums(series, out, self._gains, initial)


class Integral:
    """The integral from time zero, whose term m is (2/η)·(a_m + 2·Σ_{j<m} (−1)^(m−j)·a_j).

    The integral tends to a constant, whose terms alternate for ever. `extra` terms beyond those of
    the series fade that tail smoothly, so that the sum converges.
    """

    def __init__(self, n_terms: int, extra: int, eta: float, backend: Backend) -> None:
        self._backend = backend
        fade = erfc(np.linspace(-_FADE_SIGMAS, _FADE_SIGMAS, extra)) / 2
        self._gains = backend.upload(4 / eta * np.concatenate([np.ones(n_terms), fade]))
        self._start = backend.upload(np.zeros(1))

    def __call__(self, series: Array, out: Array) -> None:
        self._backend.running_sums(series, out, self._gains, self._start, alternates=True)

    def transposed(self, series: Array, out: Array) -> None:
        """Apply the transpose: the gains first, and then the same sums from the last term."""
        backend = self._backend
        backward = backend.empty(series.shape, series.dtype)
        sums = backend.empty(series.shape, series.dtype)
        backend.xp.multiply(series[:, ::-1], self._gains[::-1], out=backward)
        ones = backend.xp.ones(series.shape[1])
        backend.running_sums(backward, sums, ones, self._start, alternates=True)
        out[...] = sums[:, ::-1][:, : out.shape[1]]


class Product:
    """A product of rows x and a real factor b. With None for b, each call brings it.

    With k_j = b_j − b_{j−1}, term m is Σ_j k_j·x_{m−j} in the plain form, Σ_j k_j·x_{m+j} in the
    transposed one, and −Σ_j k_{m+j+1}·x_j in the reversed one.
    """

    def __init__(
        self,
        form: Form,
        b: Array | None,
        n_x: int,
        n_b: int,
        n_out: int,
        dtype: DTypeLike,
        backend: Backend,
    ) -> None:
        # The terms of x and of k that reach the result, and an FFT in which none wraps into it.
        if form == "plain":
            n_x = min(n_x, n_out)
            n_kernel = min(n_b + 1, n_out)
            length = max(n_out, n_x + n_kernel - 1)
        elif form == "transposed":
            n_kernel = min(n_b + 1, n_x)
            n_x = min(n_x, n_out + n_kernel - 1)
            length = n_out + n_kernel - 1
        else:
            n_x = min(n_x, n_b)
            n_kernel = min(n_b + 1, n_x + n_out)
            length = n_out + n_x - 1
        self._backend = backend
        self._n_x = n_x
        self._n_kernel = n_kernel
        self._skipped = 1 if form == "reversed" else 0
        kernel = None
        if b is not None:
            kernel = np.diff(b.astype(float), prepend=0, append=0)[self._skipped : n_kernel]
        convolution = Convolution(
            dtype=np.dtype(dtype),
            length=fast_length(length),
            kernel=kernel,
            form=form,
            gain=-1.0 if form == "reversed" else 1.0,
        )
        self._convolve = backend.convolver(convolution)
        self.row_bytes = self._convolve.row_bytes + (8 * n_kernel if b is None else 0)

    def __call__(self, x: Array, out: Array, b: Array | None = None) -> None:
        """Fill `out` with the product. `b` has one row, or one for each row of `x`."""
        kernels = None
        if b is not None:
            count = self._n_kernel
            kernels = padded(self._backend, b[:, :count], count, x.dtype)
            kernels[:, 1:] -= b[:, : count - 1]
            if self._backend.strided:
                kernels = np.broadcast_to(kernels, (len(x), count))
            kernels = kernels[:, self._skipped :]
        self._convolve(x[:, : self._n_x], out, None, kernels)


def alpha_remover(alpha: float, n_terms: int) -> Floats:
    """The factor whose `Product` with a series' unscaled terms gives those for α = 0.

    That multiplies Σ a_m·w^m by (1 − w)^α. A product differences its factor, so this is
    (1 − w)^(α − 1).
    """
    return np.cumprod(np.r_[1.0, 1 - alpha / np.arange(1, n_terms)], dtype=np.float64)
