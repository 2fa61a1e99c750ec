"""What a plan asks of a method."""

from collections.abc import Callable
from typing import Protocol

from ..._backends.base import Array

Work = Callable[[Array, Array], None]  # (a block of rows, its output)


class Method(Protocol):
    row_bytes: int  # scratch memory for one trace
    gemm: bool  # whether a large GEMM dominates

    @property
    def forward(self) -> Work: ...


class Transposable(Method, Protocol):
    def prepare_transpose(self) -> None:
        """Build the tables that only `adjoint` needs."""

    @property
    def adjoint(self) -> Work: ...
