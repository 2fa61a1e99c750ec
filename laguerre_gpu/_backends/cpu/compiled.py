"""The CPU back end with its long passes in the compiled kernel."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ... import _compiled
from ..base import Array, Backend, Blocks, Chain, Convolution, Fused, Map, Rates
from .mirror import NumpyBackend
from .packing import packed, packed_convolution
from .scratch import scratch

_LARGEST_GROUP_BYTES = 96 << 20  # of scratch memory, with a trace in each lane


class CompiledBackend(NumpyBackend):
    strided = True
    lanes = 16
    block_bytes = 8 << 20

    def __init__(self, kernel: str, workers: int | None = None) -> None:
        super().__init__(workers)
        self.kernel = kernel
        slower = {"avx512": 1.0, "avx2": 1.3, "baseline": 2.2}[kernel]
        self.rates = Rates(
            multiply_add=0.025,
            fft=0.42,
            move=0.8,
            recurrence_step=10.0,
            recurrence_value=4.0,
            fused=0.2 * slower,
        )

    def linked(self, chain: Chain, stepwise: Callable[[], Map]) -> Map:
        tables = _compiled.in_precision(chain.dtype).Transform(self.kernel, packed(chain))
        return _Kernel(tables, tables.to_terms if chain.to_terms else tables.from_terms, self)

    def convolver(self, convolution: Convolution) -> Map:
        kind = _compiled.in_precision(convolution.dtype).Filter
        tables = kind(self.kernel, packed_convolution(convolution))
        return _Kernel(tables, tables.run, self)

    def functions(self, x: Array, alpha: float, out: Array, differenced: bool = False) -> None:
        work = _compiled.in_precision(out.dtype).functions
        work(self.kernel, np.require(x, float, ["C", "A"]), out, alpha, differenced)

    def function_blocks(self, n_terms: int, x: Array, size: int, alpha: float) -> Blocks:
        return Backend.function_blocks(self, n_terms, x, size, alpha)

    def running_sums(
        self, rows: Array, out: Array, gains: Array, starts: Array | None, alternates: bool = False
    ) -> None:
        work = _compiled.in_precision(out.dtype).running_sums
        work(self.kernel, rows, out, alternates, gains, starts)


class _Kernel(Fused):
    def __init__(self, tables: Any, run: Callable[..., None], backend: Backend) -> None:
        backend.table_bytes += tables.nbytes
        self._run, self._scratch_bytes = run, tables.scratch_bytes
        self.row_bytes = tables.scratch_bytes(True) // tables.lanes
        self.lanes = tables.lanes if tables.scratch_bytes(True) <= _LARGEST_GROUP_BYTES else 1

    def __call__(self, rows: Array, out: Array, /, *more: Any) -> None:
        count = len(rows) * (1 + (rows.dtype.kind == "c"))
        wide = self.lanes > 1 and count > max(1, self.lanes // 3)  # else one by one is quicker
        with scratch:
            memory = scratch.take((self._scratch_bytes(wide, out.shape[1]),), np.uint8)
            self._run(rows, out, memory, wide, *more)
