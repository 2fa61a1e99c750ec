"""What a plan asks of a method."""

from typing import Protocol, runtime_checkable

from ..._backends.base import Array


class Method(Protocol):
    row_bytes: int  # scratch memory for one trace
    gemm: bool  # whether a large GEMM dominates

    def forward(self, traces: Array, out: Array) -> None: ...


@runtime_checkable
class Transposable(Method, Protocol):
    def prepare_transpose(self) -> None:
        """Build the tables that only `adjoint` needs."""

    def adjoint(self, series: Array, out: Array) -> None: ...
