"""Shift S and conjugation Q of series, as FFT convolutions."""

from typing import Any

import numpy as np

from .._backends.base import Array, Backend, complex_type, fast_length
from .._backends.cpu.mirror import NumpyBackend
from .._math import basis

_HOST = NumpyBackend(1)


def functions(backend: Backend, n_terms: int, x: Array, alpha: float = 0.0) -> Array:
    """l_m(x), of shape (len(x), n_terms), for a float64 vector on the back end's device."""
    values = backend.functions(n_terms, x, alpha, basis.functions)
    if alpha:
        values *= backend.xp.asarray(basis.growth(n_terms, alpha))
        values *= power(x, alpha / 2)[:, None]
    return values


def power(x: Array, exponent: float) -> Array:
    """Finite for an argument so large that the functions which it multiplies are zero."""
    return np.minimum(x, 1e30) ** exponent


def _kernel_spectra(
    backend: Backend, x: Array, n_terms: int, length: int, dtype: Any, leading: bool
) -> Array:
    """Spectra for `convolved` of l_j − l_{j−1} from j = 0 if `leading`, else of l_j − l_{j+1}.

    They are computed where `x` lives: a plan's on the host, to be kept as a table.
    """
    maker = _HOST if isinstance(x, np.ndarray) else backend
    values = functions(maker, n_terms + (not leading), x)
    kernels = padded(maker, values[:, :n_terms], length)
    kernels[:, leading:n_terms] -= values[:, :-1] if leading else values[:, 1:]
    spectra = maker.rfft(kernels) / length
    if maker is _HOST:
        return backend.upload(spectra, complex_type(dtype))
    return spectra.astype(complex_type(dtype), copy=False)


def padded(backend: Backend, rows: Array, length: int, dtype: Any = None) -> Array:
    result = backend.empty((len(rows), length), dtype or rows.dtype)
    result[:, : rows.shape[1]] = rows
    result[:, rows.shape[1] :] = 0
    return result


def convolved(backend: Backend, rows: Array, spectra: Array) -> Array:
    """The circular convolution of padded rows with the kernels of the given spectra."""
    product = backend.rfft(rows)
    backend.multiply_spectra(product, spectra)
    return backend.irfft(product, rows.shape[1])


class Shift:
    """S{a; τ}_m = Σ_j a_{m−j}·(l_j(ητ) − l_{j−1}(ητ)), for x = ητ: one, or one for each row."""

    def __init__(self, x: Array, n_in: int, n_out: int, dtype: Any, backend: Backend) -> None:
        self.n_in, self.n_out = min(n_in, n_out), n_out
        self.length = fast_length(self.n_in + n_out - 1)
        self._backend = backend
        self.spectra = _kernel_spectra(backend, x, n_out, self.length, dtype, leading=True)

    def __call__(self, series: Array) -> Array:
        rows = padded(self._backend, series[:, : self.n_in], self.length)
        return convolved(self._backend, rows, self.spectra)[:, : self.n_out]

    def transposed(self, series: Array) -> Array:
        rows = padded(self._backend, series, self.length)
        return convolved(self._backend, rows, self.spectra.conj())[:, : self.n_in]


class Conjugation:
    """Q{a; τ}_j = Σ_m (a_m − a_{m−1})·l_{m+j}(ητ), with the closing difference −a_{n−1}.

    Summed by parts it is Σ_m a_m·(l_{m+j} − l_{m+j+1}), so the kernel is differenced, not the data.
    """

    def __init__(self, x: Array, n_in: int, n_out: int, dtype: Any, backend: Backend) -> None:
        self.n_in, self.n_out = n_in, n_out
        self.length = fast_length(n_in + n_out - 1)
        self._backend = backend
        n_kernel = n_in + n_out - 1
        self.spectra = _kernel_spectra(backend, x, n_kernel, self.length, dtype, leading=False)

    def __call__(self, series: Array) -> Array:
        rows = padded(self._backend, series[:, ::-1], self.length)
        correlation = convolved(self._backend, rows, self.spectra)
        return correlation[:, self.n_in - 1 : self.n_in - 1 + self.n_out]


class Truncation:
    """Q²{a; τ}, the series cut to [0, τ], with no term lost between the two conjugations.

    The series is f less its part past τ. That part is f advanced by τ, the transpose of S, which
    has no more terms than f; then delayed by τ again.
    """

    def __init__(self, x: Array, n_in: int, n_out: int, dtype: Any, backend: Backend) -> None:
        self._n_terms = max(n_in, n_out)
        self._n_out = n_out
        self._backend = backend
        self._shift = Shift(x, self._n_terms, self._n_terms, dtype, backend)

    def __call__(self, series: Array) -> Array:
        whole = padded(self._backend, series, self._n_terms)
        whole -= self._shift(self._shift.transposed(whole))
        return whole[:, : self._n_out]
