"""A convolution through a library's FFT, on either device. The fused kernels must agree."""

from numpy.typing import DTypeLike

from .._math.fourier import complex_type
from .base import Array, Backend, Convolution

_SCRATCH_ROWS = 6  # arrays of the FFT's length that are allowed for each row


def padded(backend: Backend, rows: Array, length: int, dtype: DTypeLike | None = None) -> Array:
    """A scratch copy of the rows, with zeros after each up to `length`."""
    result = backend.empty((len(rows), length), dtype or rows.dtype)
    result[:, : rows.shape[1]] = rows
    result[:, rows.shape[1] :] = 0
    return result


class ThroughFft:
    """A convolution as a `Map`: a real FFT, a product with the kernel's, and the inverse FFT."""

    def __init__(self, convolution: Convolution, backend: Backend) -> None:
        length = convolution.length
        self._backend = backend
        self._length = length
        self._form = convolution.form
        self._offset = convolution.offset
        self._gain = convolution.gain
        self.row_bytes = _SCRATCH_ROWS * length * convolution.dtype.itemsize
        if convolution.kernel is not None:
            response = convolution.response(length, 0.0)[None, : length // 2 + 1].conj() / length
            self._response = backend.upload(response, complex_type(convolution.dtype))

    def __call__(
        self,
        rows: Array,
        out: Array,
        base: Array | None = None,
        kernels: Array | None = None,
        *_: object,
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
        past_offset = out[:, self._offset :]
        gain = out.dtype.type(self._gain)
        self._backend.xp.multiply(product[:, : past_offset.shape[1]], gain, out=past_offset)
        if base is not None:
            out[:, : base.shape[1]] += base[:, : out.shape[1]]

    def _product(self, rows: Array, response: Array) -> Array:
        backend = self._backend
        spectra = backend.rfft(padded(backend, rows, self._length))
        if self._form == "reversed":
            backend.xp.conjugate(spectra, out=spectra)
        spectra *= response
        return backend.irfft(spectra, self._length)
