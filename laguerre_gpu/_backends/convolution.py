"""A convolution through a library's FFT, on either device. The fused kernels must agree."""

from typing import Any

from .._math.fourier import complex_type
from .base import Array, Backend, Convolution


def padded(backend: Backend, rows: Array, length: int, dtype: Any = None) -> Array:
    result = backend.empty((len(rows), length), dtype or rows.dtype)
    result[:, : rows.shape[1]] = rows
    result[:, rows.shape[1] :] = 0
    return result


class ThroughFft:
    def __init__(self, convolution: Convolution, backend: Backend) -> None:
        self._backend, self._form, self._offset = backend, convolution.form, convolution.offset
        self._length = length = convolution.length
        self._gain = convolution.gain
        self.row_bytes = 6 * length * convolution.dtype.itemsize
        if convolution.kernel is not None:
            response = convolution.response(length, 0.0)[None, : length // 2 + 1].conj() / length
            self._response = backend.upload(response, complex_type(convolution.dtype))

    def __call__(
        self, rows: Array, out: Array, base: Any = None, kernels: Any = None, *_: Any
    ) -> None:
        if kernels is None:
            response = self._response
        else:
            response = self._backend.rfft(padded(self._backend, kernels, self._length))
            response /= self._length
        if self._form == "both":
            rows = self._product(rows, response.conj())[:, : rows.shape[1]]
        product = self._product(rows, response.conj() if self._form == "transposed" else response)
        out[:, : self._offset] = 0
        late = out[:, self._offset :]
        self._backend.xp.multiply(product[:, : late.shape[1]], out.dtype.type(self._gain), out=late)
        if base is not None:
            out[:, : base.shape[1]] += base[:, : out.shape[1]]

    def _product(self, rows: Array, response: Array) -> Array:
        backend = self._backend
        spectra = backend.rfft(padded(backend, rows, self._length))
        if self._form == "reversed":
            backend.xp.conjugate(spectra, out=spectra)
        spectra *= response
        return backend.irfft(spectra, self._length)
