"""Shift S and conjugation Q of series, as convolutions."""

from typing import ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .._backends import host_backend
from .._backends.base import Array, Backend, Convolution
from .._backends.convolution import padded
from .._math import basis
from .._math.fourier import fast_length

_LARGEST_BASE = 1e30  # of `power`


def functions(backend: Backend, n_terms: int, x: Array, alpha: float = 0.0) -> Array:
    """l_m(x), of shape (len(x), n_terms), for a float64 vector on the back end's device."""
    values = backend.xp.empty((len(x), n_terms))
    backend.functions(x, alpha, values)
    if alpha:
        values *= backend.xp.asarray(basis.growth(n_terms, alpha))
        values *= power(x, alpha / 2)[:, None]
    return values


def power(x: Array, exponent: float) -> Array:
    """x^exponent, kept finite where x is so large that the functions it multiplies are zero."""
    return np.minimum(x, _LARGEST_BASE) ** exponent


def shift_kernel(n_terms: int, x: float) -> basis.Floats:
    """l_j(x) − l_{j−1}(x): convolving coefficients with it delays their signal by x/η."""
    kernel = np.empty((1, n_terms))
    host_backend().functions(np.array([x]), 0.0, kernel, differenced=True)
    return kernel[0]


class _Sizes(NamedTuple):
    """The sizes of a time operator's convolution."""

    n_in: int  # terms of the input that reach the result
    n_kernel: int  # terms of the kernel that do
    least_length: int  # of an FFT in which nothing wraps round into the result


class TimeOperator:
    """A convolution with the shift's kernel for x = ητ. Where `x` is None, each call brings it.

    Each subclass gives the form, the sign and the sizes of its `Convolution`.
    """

    _form: ClassVar[Literal["plain", "transposed", "reversed", "both"]] = "plain"
    _sign: ClassVar[float] = 1.0
    _skipped: ClassVar[int] = 0  # the kernel's first terms, which are left out

    def __init__(
        self,
        x: float | None,
        n_in: int,
        n_out: int,
        dtype: DTypeLike,
        backend: Backend,
        *,
        gain: float = 1.0,
    ) -> None:
        self._backend = backend
        self._n_in, self._n_kernel, least_length = self._sizes(n_in, n_out)
        kernel = None if x is None else shift_kernel(self._n_kernel, x)[self._skipped :]
        convolution = Convolution(
            dtype=np.dtype(dtype),
            length=fast_length(least_length),
            kernel=kernel,
            form=self._form,
            gain=self._sign * gain,
        )
        self._convolve = backend.convolver(convolution)
        self.row_bytes = self._convolve.row_bytes
        if x is None and not backend.strided:  # each row has a kernel to compute and transform
            self.row_bytes += 24 * self._n_kernel

    def _sizes(self, n_in: int, n_out: int) -> _Sizes:
        raise NotImplementedError

    def __call__(
        self, series: Array, out: Array, x: Array | None = None, base: Array | None = None
    ) -> None:
        """Fill `out` with the result, plus `base`. `x` has one value, or one for each row."""
        kernels = None if x is None else self._kernels(x, series)
        self._convolve(series[:, : self._n_in], out, base, kernels)

    def _kernels(self, x: Array, series: Array) -> Array:
        backend = self._backend
        dtype = series.real.dtype
        if backend.strided:  # one for each lane, and side by side as the lanes are
            x = np.broadcast_to(x, len(series)).repeat(series.itemsize // dtype.itemsize)
            kernels = backend.empty((self._n_kernel, len(x)), dtype).T
        else:
            kernels = backend.empty((len(x), self._n_kernel), dtype)
        backend.functions(x, 0.0, kernels, differenced=True)
        return kernels[:, self._skipped :]


class Shift(TimeOperator):
    """S{a; τ}_m = Σ_j a_{m−j}·(l_j(ητ) − l_{j−1}(ητ))."""

    def _sizes(self, n_in: int, n_out: int) -> _Sizes:
        n_in = min(n_in, n_out)  # later terms cannot affect earlier ones
        return _Sizes(n_in, n_kernel=n_out, least_length=n_in + n_out - 1)


class Advance(TimeOperator):
    """The transpose of S: f(t + τ), dropping what moves before time zero."""

    _form = "transposed"

    def _sizes(self, n_in: int, n_out: int) -> _Sizes:
        return _Sizes(n_in, n_kernel=n_in, least_length=n_in + n_out - 1)


class SignedShift(TimeOperator):
    """A delay where x is positive and an advance where it is negative, with an x for each call.

    An advance is a delay of the terms in reverse order. So rows of both signs share one
    convolution, and nothing has to wait to learn the signs.
    """

    def _sizes(self, n_in: int, n_out: int) -> _Sizes:
        n_terms = max(n_in, n_out)
        return _Sizes(n_terms, n_kernel=n_terms, least_length=2 * n_terms - 1)

    def __call__(
        self, series: Array, out: Array, x: Array | None = None, base: Array | None = None
    ) -> None:
        assert x is not None
        backend = self._backend
        advances = (x < 0)[:, None]
        rows = padded(backend, series, self._n_in)
        backend.xp.copyto(rows[:, ::-1][:, : series.shape[1]], series, where=advances)
        backend.xp.copyto(rows[:, ::-1][:, series.shape[1] :], 0, where=advances)
        delayed = backend.empty(rows.shape, rows.dtype)
        super().__call__(rows, delayed, abs(x))
        out[...] = delayed[:, : out.shape[1]]
        backend.xp.copyto(out, delayed[:, ::-1][:, : out.shape[1]], where=advances)


class Conjugation(TimeOperator):
    """Q{a; τ}_j = Σ_m (a_m − a_{m−1})·l_{m+j}(ητ), with the closing difference −a_{n−1}.

    Summed by parts it is Σ_m a_m·(l_{m+j} − l_{m+j+1}), so the kernel is differenced, not the data.
    """

    _form = "reversed"
    _sign = -1.0
    _skipped = 1

    def _sizes(self, n_in: int, n_out: int) -> _Sizes:
        return _Sizes(n_in, n_kernel=n_in + n_out, least_length=n_in + n_out - 1)


class Truncation(TimeOperator):
    """Q²{a; τ}, the series cut to [0, τ], with no term lost between the two conjugations.

    The series is f less its part past τ. That part is f advanced by τ, the transpose of S, which
    has no more terms than f; then delayed by τ again.
    """

    _form = "both"
    _sign = -1.0

    def _sizes(self, n_in: int, n_out: int) -> _Sizes:
        n_kernel = max(n_in, n_out)
        return _Sizes(n_in, n_kernel, least_length=n_in + n_kernel)

    def __call__(
        self, series: Array, out: Array, x: Array | None = None, base: Array | None = None
    ) -> None:
        super().__call__(series, out, x, base=series)
