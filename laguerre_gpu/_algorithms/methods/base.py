"""What a plan asks of a method."""

from collections.abc import Callable
from typing import Any, Protocol

from ..._backends.base import Array, Backend
from ..problem import Problem

Work = Callable[[Array, Array], None]  # (a block of rows, its output)


class Method(Protocol):
    """One with its own `adjoint` also has `prepare_transpose()`, which builds that one's tables."""

    row_bytes: int  # scratch memory for one trace
    gemm: bool  # whether a large GEMM dominates

    @property
    def forward(self) -> Work: ...


Builder = Callable[[Problem, Backend], Method]


class _Scaled:
    """A method whose last stage mixes terms, so that the scale of α cannot fold into its tables."""

    def __init__(self, plain: Any, problem: Problem, backend: Backend) -> None:
        self.row_bytes, self.gemm, self._plain = plain.row_bytes, plain.gemm, plain
        self._scales = backend.upload(problem.term_scales(), problem.dtype)
        if hasattr(plain, "prepare_transpose"):
            self.prepare_transpose = plain.prepare_transpose

    def forward(self, traces: Array, out: Array) -> None:
        self._plain.forward(traces, out)
        out *= self._scales

    def adjoint(self, series: Array, out: Array) -> None:
        self._plain.adjoint(series * self._scales, out)


def scaling(build: Builder) -> Builder:
    def scaled(problem: Problem, backend: Backend) -> Method:
        plain = build(problem, backend)
        return _Scaled(plain, problem, backend) if problem.alpha else plain

    return scaled
