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
from ..cache import cached_tables
from ..wrappers import with_alpha
from .parameters import for_each_trace, of_block, strided_step


@dataclass
class Derivative(Operation):
    """The derivative with respect to time, which depends on the value at time zero."""

    eta: float
    initial: NDArray[Any] | None  # f(0), for all traces or each. None takes it from the terms
    alpha: float = 0.0
    keeps_unit = False

    def __post_init__(self) -> None:
        self.gain = self.eta
        self.per_trace = self.initial is not None and self.initial.size != 1

    def n_out(self, n_in: int) -> int:
        return n_in

    def step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        starts = None
        if self.initial is not None:
            if self.initial.dtype.kind == "c":
                raise LaguerreError("initial is complex, and the coefficients are real")
            starts = for_each_trace("initial", self.initial[..., None], batch)[:, 0]
        step = self._sums(backend, n_in, self.eta, starts)
        return with_alpha(step, backend, self.alpha, n_in, n_in)

    def transposed_step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        """The transpose, by integration by parts.

        The derivative from rest and the derivative from the f(0) that the terms sum to are each
        other's transposes, negated.
        """
        starts = np.zeros(1) if self.initial is None else None
        step = self._sums(backend, n_in, -self.eta, starts)
        return with_alpha(step, backend, self.alpha, n_in, n_in, transposed=True)

    @staticmethod
    def _sums(backend: Backend, n_terms: int, eta: float, starts: NDArray[Any] | None) -> Step:
        """The step for α = 0, which is a running sum. `starts` holds each trace's f(0)."""
        uploaded = None if starts is None else backend.upload(starts)
        work = cached_tables(
            ("derivative", n_terms, eta),
            backend,
            lambda: calculus.Derivative(n_terms, eta, backend),
        )

        def run(block: Array, out: Array, place: slice) -> None:
            block_starts = None if uploaded is None else of_block(uploaded, place)
            work(block, out, block_starts)

        return strided_step(run, backend, row_bytes=40 * n_terms)

    def linear_part(self) -> Operation:
        return self if self.initial is None else replace(self, initial=np.zeros(()))

    def of_part(self, imaginary: bool) -> Operation:
        if self.initial is None:
            return self
        return replace(self, initial=self.initial.imag if imaginary else self.initial.real)


@dataclass
class Integral(Operation):
    """The integral over time, from time zero."""

    eta: float
    fade: int  # how many terms are added, to fade out the integral's limit
    alpha: float = 0.0
    keeps_unit = False

    def __post_init__(self) -> None:
        self.gain = 1 / self.eta

    def n_out(self, n_in: int) -> int:
        return n_in + self.fade

    def step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        work = self._work(backend, n_in)
        n_out = self.n_out(n_in)
        step = strided_step(
            lambda block, out, place: work(block, out), backend, row_bytes=48 * n_out
        )
        return with_alpha(step, backend, self.alpha, n_in, n_out)

    def transposed_step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        work = self._work(backend, n_in)
        n_out = self.n_out(n_in)
        step = Step(lambda block, out, place: work.transposed(block, out), row_bytes=64 * n_out)
        return with_alpha(step, backend, self.alpha, n_out, n_in, transposed=True)

    def _work(self, backend: Backend, n_in: int) -> calculus.Integral:
        return cached_tables(
            ("integral", n_in, self.fade, self.eta),
            backend,
            lambda: calculus.Integral(n_in, self.fade, self.eta, backend),
        )


@dataclass
class Product(Operation):
    """The convolution or the correlation with `other`, whose terms run along its last axis.

    Both factors have α = 0.
    """

    form: Form
    other: Array
    n_terms: int
    keeps_unit = False

    def __post_init__(self) -> None:
        self.per_trace = math.prod(self.other.shape[:-1]) != 1

    def n_out(self, n_in: int) -> int:
        return self.n_terms

    def dtype(self, input_type: np.dtype[Any]) -> np.dtype[Any]:
        return np.result_type(
            checks.precision_for(input_type), checks.holding_type(self.other.dtype)
        )

    def step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        device = device_of(self.other)
        if device not in ("cpu", backend.name):
            raise LaguerreError(f"the two series are on {backend.name} and {device}; move one")
        if self.per_trace or self.other.dtype.kind == "c" or device != "cpu":
            return self._block_by_block(backend, dtype, batch, n_in)
        work = self._work(backend, dtype, n_in, table=self.other.ravel().astype(float))
        return strided_step(
            lambda block, out, place: work(block, out), backend, row_bytes=work.row_bytes
        )

    def transposed_step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        transposed = Product(TRANSPOSED_FORM[self.form], self.other.conj(), n_in)
        return transposed.step(backend, dtype, batch, self.n_terms)

    def _work(
        self, backend: Backend, dtype: np.dtype[Any], n_in: int, table: NDArray[Any] | None
    ) -> calculus.Product:
        """The algorithm, with the other factor built in as a `table`, or left to each call."""
        n_other = self.other.shape[-1]
        table_key = None if table is None else table.tobytes()
        return cached_tables(
            ("product", self.form, table_key, n_in, n_other, self.n_terms, dtype),
            backend,
            lambda: calculus.Product(self.form, table, n_in, n_other, self.n_terms, dtype, backend),
        )

    def _block_by_block(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        """The step in which the other factor comes with each block, one part at a time."""
        other = for_each_trace(
            "the other series", backend.xp.asarray(self.other), batch, backend.xp
        )
        work = self._work(backend, dtype, n_in, table=None)

        def real_product(block: Array, factor: Array, out: Array) -> None:
            if backend.strided or out.flags.c_contiguous:
                work(block, out, factor)
            else:
                contiguous = backend.empty(out.shape, out.dtype)
                work(block, contiguous, factor)
                out[...] = contiguous

        def run(block: Array, out: Array, place: slice) -> None:
            factor = of_block(other, place)
            real_product(block, factor.real, out.real)
            if factor.dtype.kind == "c":
                real_product(block, factor.imag, out.imag)

        return strided_step(run, backend, row_bytes=work.row_bytes, takes_complex=False)
