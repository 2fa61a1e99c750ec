"""What a plan asks of a method."""

from collections.abc import Callable
from typing import Protocol, cast

from ..._backends.base import Array, Backend
from ..problem import Problem

Work = Callable[[Array, Array], None]  # (a block of rows, its output)


class Method(Protocol):
    """A way from traces to their series, with its tables built for one problem and back end."""

    row_bytes: int  # scratch memory for one trace
    gemm: bool  # whether a large GEMM dominates

    @property
    def forward(self) -> Work: ...


class _Transposable(Method, Protocol):
    """A method with an adjoint of its own. Any other borrows that of the fast method."""

    def prepare_transpose(self) -> None:
        """Build the tables of `adjoint`."""

    @property
    def adjoint(self) -> Work: ...


Builder = Callable[[Problem, Backend], Method]


class _Scaled:
    """A method whose last stage mixes terms, so that the scale of α cannot fold into its tables."""

    def __init__(self, unscaled: Method, problem: Problem, backend: Backend) -> None:
        self.row_bytes = unscaled.row_bytes
        self.gemm = unscaled.gemm
        self._unscaled = unscaled
        self._scales = backend.upload(problem.term_scales(), problem.dtype)
        if hasattr(unscaled, "prepare_transpose"):
            self.prepare_transpose = unscaled.prepare_transpose

    def forward(self, traces: Array, out: Array) -> None:
        self._unscaled.forward(traces, out)
        out *= self._scales

    def adjoint(self, series: Array, out: Array) -> None:
        cast(_Transposable, self._unscaled).adjoint(series * self._scales, out)


def scaling(build: Builder) -> Builder:
    """Wrap the builder of a method that leaves out the scale of α, so that it is applied last."""

    def scaled(problem: Problem, backend: Backend) -> Method:
        unscaled = build(problem, backend)
        return _Scaled(unscaled, problem, backend) if problem.alpha else unscaled

    return scaled
