"""cuFFT and cuBLAS, computed by SciPy and NumPy on the queued buffers."""

import ctypes

import cupy
import numpy as np
import scipy.fft
from cupy.cuda import cublas, cufft, runtime

from . import streams
from .state import machine

_TYPES = {runtime.CUDA_R_32F: np.float32, runtime.CUDA_R_64F: np.float64}
_REAL_TYPES = {
    cufft.CUFFT_R2C: np.float32,
    cufft.CUFFT_C2R: np.float32,
    cufft.CUFFT_D2Z: np.float64,
    cufft.CUFFT_Z2D: np.float64,
}


def _at(pointer, count, dtype):
    memory = (ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(pointer)
    return np.frombuffer(memory, dtype)


def _queue(name, operation):
    stream = cupy.cuda.get_current_stream().ptr
    machine.record(name, stream)

    def quietly():
        with np.errstate(all="ignore"):
            operation()

    streams.enqueue(stream, quietly)


class Plan1d:
    """Like cuFFT, it goes by its own length, type and batch, and knows nothing of strides."""

    def __init__(self, length, kind, batch):
        machine.fft_plans += 1
        self._length, self._batch, self._real = length, batch, _REAL_TYPES[kind]
        self._forward = kind in (cufft.CUFFT_R2C, cufft.CUFFT_D2Z)
        self.work_area = cupy.empty((batch, length), self._real)

    def fft(self, source, target, direction):
        signal, spectrum = (source, target) if self._forward else (target, source)
        length, batch, bins = self._length, self._batch, self._length // 2 + 1
        complex_type = np.result_type(self._real, np.complex64)
        assert (signal.shape, signal.dtype) == ((batch, length), self._real)
        assert (spectrum.shape, spectrum.dtype) == ((batch, bins), complex_type)
        assert signal.data.ptr % spectrum.itemsize == 0, "cuFFT aligns reals as complex numbers"
        signal = _at(signal.data.ptr, batch * length, self._real).reshape(batch, length)
        spectrum = _at(spectrum.data.ptr, batch * bins, complex_type).reshape(batch, bins)

        def forward():
            spectrum[...] = scipy.fft.rfft(signal)

        def inverse():
            signal[...] = scipy.fft.irfft(spectrum, length, norm="forward")
            # cuFFT's result is undefined unless the two end bins are real, and it may destroy
            # its input.
            signal[...] += spectrum[:, :1].imag + spectrum[:, -1:].imag
            spectrum[...] = np.nan

        _queue("fft", forward if self._forward else inverse)


def _matrix(pointer, kind, leading, rows, columns, transposed=False):
    """A column-major matrix, as cuBLAS addresses it."""
    if transposed:
        return _matrix(pointer, kind, leading, columns, rows).T
    flat = _at(pointer, leading * (columns - 1) + rows, _TYPES[kind])
    strides = flat.itemsize, leading * flat.itemsize
    return np.lib.stride_tricks.as_strided(flat, (rows, columns), strides)


def _gemm(handle, flip_a, flip_b, m, n, k, alpha, *rest):
    a, b, c = rest[0:3], rest[3:6], rest[7:10]  # each a pointer, a type and a leading dimension
    left, right, out = _matrix(*a, m, k, flip_a), _matrix(*b, k, n, flip_b), _matrix(*c, m, n)
    _queue("gemm", lambda: np.copyto(out, left @ right))


def install():
    cufft.Plan1d = Plan1d
    cublas.create = streams.new_handle
    cublas.destroy = lambda handle: None
    cublas.gemmEx = _gemm
