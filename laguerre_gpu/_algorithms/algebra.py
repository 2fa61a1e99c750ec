"""Shift S and conjugation Q of series, as convolutions."""

from typing import Any, ClassVar

import numpy as np

from .._backends import host_backend
from .._backends.base import Array, Backend, Convolution
from .._backends.convolution import padded
from .._math import basis
from .._math.fourier import fast_length


def functions(backend: Backend, n_terms: int, x: Array, alpha: float = 0.0) -> Array:
    """l_m(x), of shape (len(x), n_terms), for a float64 vector on the back end's device."""
    values = backend.xp.empty((len(x), n_terms))
    backend.functions(x, alpha, values)
    if alpha:
        values *= backend.xp.asarray(basis.growth(n_terms, alpha))
        values *= power(x, alpha / 2)[:, None]
    return values


def power(x: Array, exponent: float) -> Array:
    """Finite for an argument so large that the functions which it multiplies are zero."""
    return np.minimum(x, 1e30) ** exponent


def shift_kernel(n_terms: int, x: float) -> basis.Floats:
    """l_j(x) − l_{j−1}(x): convolving coefficients with it delays their signal by x/η."""
    kernel = np.empty((1, n_terms))
    host_backend().functions(np.array([x]), 0.0, kernel, differenced=True)
    return kernel[0]


class TimeOperator:
    """A convolution with the shift's kernel for x = ητ. Where `x` is None, each call brings it."""

    _skipped: ClassVar[int] = 0  # the kernel's first terms

    def __init__(
        self, x: float | None, n_in: int, n_out: int, dtype: Any, backend: Backend, **how: Any
    ) -> None:
        self._backend = backend
        self._n_in, self._n_kernel, length, usual = self._sized(n_in, n_out)
        kernel = None if x is None else shift_kernel(self._n_kernel, x)[self._skipped :]
        self._convolve = backend.convolver(
            Convolution(
                dtype=np.dtype(dtype), length=fast_length(length), kernel=kernel, **usual | how
            )
        )
        self.row_bytes = self._convolve.row_bytes + 24 * self._n_kernel * (
            x is None and not backend.strided
        )

    def _sized(self, n_in: int, n_out: int) -> tuple[int, int, int, dict[str, Any]]:
        """The terms that count of the input and of the kernel, the least length, and the form."""
        raise NotImplementedError

    def __call__(
        self, series: Array, out: Array, x: Array | None = None, base: Array | None = None
    ) -> None:
        """`x` has one value, or one for each row."""
        kernels = None if x is None else self._kernels(x, series)
        self._convolve(series[:, : self._n_in], out, base, kernels)

    def _kernels(self, x: Array, series: Array) -> Array:
        backend, dtype = self._backend, series.real.dtype
        if backend.strided:  # one for each lane, and side by side as the lanes are
            x = np.broadcast_to(x, len(series)).repeat(series.itemsize // dtype.itemsize)
            kernels = backend.empty((self._n_kernel, len(x)), dtype).T
        else:
            kernels = backend.empty((len(x), self._n_kernel), dtype)
        backend.functions(x, 0.0, kernels, differenced=True)
        return kernels[:, self._skipped :]


class Shift(TimeOperator):
    """S{a; τ}_m = Σ_j a_{m−j}·(l_j(ητ) − l_{j−1}(ητ))."""

    def _sized(self, n_in: int, n_out: int) -> tuple[int, int, int, dict[str, Any]]:
        return min(n_in, n_out), n_out, min(n_in, n_out) + n_out - 1, {}


class Advance(TimeOperator):
    """The transpose of S: f(t + τ), dropping what moves before time zero."""

    def _sized(self, n_in: int, n_out: int) -> tuple[int, int, int, dict[str, Any]]:
        return n_in, n_in, n_in + n_out - 1, {"form": "transposed"}


class SignedShift(TimeOperator):
    """A delay where x is positive and an advance where it is negative, with an x for each call.

    An advance is a delay of the terms in reverse order. So rows of both signs share one
    convolution, and nothing has to wait to learn the signs.
    """

    def _sized(self, n_in: int, n_out: int) -> tuple[int, int, int, dict[str, Any]]:
        n_terms = max(n_in, n_out)
        return n_terms, n_terms, 2 * n_terms - 1, {}

    def __call__(
        self, series: Array, out: Array, x: Array | None = None, base: Array | None = None
    ) -> None:
        assert x is not None
        backend, advances = self._backend, (x < 0)[:, None]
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

    _skipped = 1

    def _sized(self, n_in: int, n_out: int) -> tuple[int, int, int, dict[str, Any]]:
        return n_in, n_in + n_out, n_in + n_out - 1, {"form": "reversed", "gain": -1.0}


class Truncation(TimeOperator):
    """Q²{a; τ}, the series cut to [0, τ], with no term lost between the two conjugations.

    The series is f less its part past τ. That part is f advanced by τ, the transpose of S, which
    has no more terms than f; then delayed by τ again.
    """

    def _sized(self, n_in: int, n_out: int) -> tuple[int, int, int, dict[str, Any]]:
        n_kernel = max(n_in, n_out)
        return n_in, n_kernel, n_in + n_kernel, {"form": "both", "gain": -1.0}

    def __call__(
        self, series: Array, out: Array, x: Array | None = None, base: Array | None = None
    ) -> None:
        super().__call__(series, out, x, series)
