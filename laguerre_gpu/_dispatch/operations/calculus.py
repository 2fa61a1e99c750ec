"""The derivative, the integral, and the products of two series."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._algorithms import calculus
from ..._algorithms.calculus import TRANSPOSED_FORM, Form
from ..._backends import device_of
from ..._backends.base import Array, Backend, Step
from ..._errors import LaguerreError
from .. import checks
from ..base import Operation
from ..cache import kept
from ..wrappers import with_alpha
from .parameters import for_each_trace, of_block, strided_step


@dataclass
class Derivative(Operation):
    eta: float
    initial: NDArray[Any] | None  # f(0). With None it is each series' own
    alpha: float = 0.0

    def __post_init__(self) -> None:
        self.gain = self.eta
        self.per_trace = self.initial is not None and self.initial.size != 1

    def n_out(self, n_in: int) -> int:
        return n_in

    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        starts = None
        if self.initial is not None:
            if self.initial.dtype.kind == "c":
                raise LaguerreError("initial is complex, and the coefficients are real")
            starts = for_each_trace("initial", self.initial[..., None], batch)[:, 0]
        step = self._sums(backend, n_in, self.eta, starts)
        return with_alpha(step, backend, self.alpha, n_in, n_in)

    def transposed_step(
        self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int
    ) -> Step:
        """By parts, the derivatives from rest and from the series' own f(0) are each other's
        transposes, negated.
        """
        starts = np.zeros(1) if self.initial is None else None
        step = self._sums(backend, n_in, -self.eta, starts)
        return with_alpha(step, backend, self.alpha, n_in, n_in, transposed=True)

    @staticmethod
    def _sums(backend: Backend, n_terms: int, eta: float, starts: NDArray[Any] | None) -> Step:
        uploaded = None if starts is None else backend.upload(starts)
        work = kept(
            ("derivative", n_terms, eta),
            backend,
            lambda: calculus.Derivative(n_terms, eta, backend),
        )

        def run(block: Array, out: Array, place: slice) -> None:
            work(block, out, None if uploaded is None else of_block(uploaded, place))

        return strided_step(run, 40 * n_terms, backend)

    def linear_part(self) -> Operation:
        return self if self.initial is None else replace(self, initial=np.zeros(()))

    def of_part(self, imaginary: bool) -> Operation:
        if self.initial is None:
            return self
        return replace(self, initial=self.initial.imag if imaginary else self.initial.real)


@dataclass
class Integral(Operation):
    eta: float
    fade: int  # the terms that are added, to fade out the integral's limit
    alpha: float = 0.0

    def __post_init__(self) -> None:
        self.gain = 1 / self.eta

    def n_out(self, n_in: int) -> int:
        return n_in + self.fade

    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        work, n_out = self._work(backend, n_in), self.n_out(n_in)
        step = strided_step(lambda block, out, place: work(block, out), 48 * n_out, backend)
        return with_alpha(step, backend, self.alpha, n_in, n_out)

    def transposed_step(
        self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int
    ) -> Step:
        work, n_out = self._work(backend, n_in), self.n_out(n_in)
        step = Step(lambda block, out, place: work.transposed(block, out), 64 * n_out)
        return with_alpha(step, backend, self.alpha, n_out, n_in, transposed=True)

    def _work(self, backend: Backend, n_in: int) -> calculus.Integral:
        sizes = n_in, self.fade, self.eta
        return kept(("integral", *sizes), backend, lambda: calculus.Integral(*sizes, backend))


@dataclass
class Product(Operation):
    """The convolution or the correlation with `other`, whose terms run along its last axis.

    Both factors have α = 0.
    """

    form: Form
    other: Array
    n_terms: int

    def __post_init__(self) -> None:
        self.per_trace = math.prod(self.other.shape[:-1]) != 1

    def n_out(self, n_in: int) -> int:
        return self.n_terms

    def dtype(self, given: np.dtype[Any]) -> np.dtype[Any]:
        return np.result_type(checks.precision_for(given), checks.holding_type(self.other.dtype))

    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        device = device_of(self.other)
        if device not in ("cpu", backend.name):
            raise LaguerreError(f"the two series are on {backend.name} and {device}; move one")
        sizes = n_in, self.other.shape[-1], self.n_terms, dtype
        if self.per_trace or self.other.dtype.kind == "c" or device != "cpu":
            return self._block_by_block(backend, batch, sizes)
        b = self.other.ravel().astype(float)
        work = kept(
            ("product", self.form, b.tobytes(), *sizes),
            backend,
            lambda: calculus.Product(self.form, b, *sizes, backend),
        )
        return strided_step(lambda block, out, place: work(block, out), work.row_bytes, backend)

    def transposed_step(
        self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int
    ) -> Step:
        transposed = Product(TRANSPOSED_FORM[self.form], self.other.conj(), n_in)
        return transposed.step(backend, dtype, batch, self.n_terms)

    def _block_by_block(
        self, backend: Backend, batch: tuple[int, ...], sizes: tuple[int, int, int, Any]
    ) -> Step:
        """The other factor is no table: it comes with each block, one part at a time."""
        other = for_each_trace(
            "the other series", backend.xp.asarray(self.other), batch, backend.xp
        )
        work = kept(
            ("product", self.form, *sizes),
            backend,
            lambda: calculus.Product(self.form, None, *sizes, backend),
        )

        def real_product(block: Array, second: Array, out: Array) -> None:
            direct = backend.strided or out.flags.c_contiguous
            result = out if direct else backend.empty(out.shape, out.dtype)
            work(block, result, second)
            if not direct:
                out[...] = result

        def run(block: Array, out: Array, place: slice) -> None:
            second = of_block(other, place)
            real_product(block, second.real, out.real)
            if second.dtype.kind == "c":
                real_product(block, second.imag, out.imag)

        return strided_step(run, work.row_bytes, backend, pairs=False)
