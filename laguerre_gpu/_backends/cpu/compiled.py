"""The CPU back end with its long passes in the compiled kernel."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ... import _compiled
from ..base import Array, Backend, Blocks, Chain, Convolution, Fused, Map, Rates, Shortcut
from .mirror import NumpyBackend
from .packing import packed, packed_convolution, packed_shortcut
from .scratch import scratch
from .shortened import redo_failures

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

    def shortened(self, general: Map, shortcut: Shortcut, stepwise: Callable[[], Map]) -> Map:
        assert isinstance(general, _Kernel)
        kind = _compiled.in_precision(shortcut.chain.dtype).Transform
        tables = kind(self.kernel, packed_shortcut(shortcut))
        return _ShortenedKernel(_Kernel(tables, tables.shortcut, self), general)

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
        self.run, self.scratch_bytes = run, tables.scratch_bytes
        self.row_bytes = tables.scratch_bytes(True) // tables.lanes
        self.lanes = tables.lanes if tables.scratch_bytes(True) <= _LARGEST_GROUP_BYTES else 1

    def __call__(self, rows: Array, out: Array, /, *more: Any) -> None:
        wide = self.goes_wide(len(rows) * _parts(rows))
        with scratch:
            memory = scratch.take((self.scratch_bytes(wide, out.shape[1]),), np.uint8)
            self.run(rows, out, memory, wide, *more)

    def goes_wide(self, count: int) -> bool:
        """Whether `count` real rows go one to a lane. For a few, one by one is quicker."""
        return self.lanes > 1 and count > max(1, self.lanes // 3)


class _ShortenedKernel(Fused):
    def __init__(self, shortcut: _Kernel, general: _Kernel) -> None:
        self._shortcut, self._general = shortcut, general
        self.row_bytes, self.lanes = general.row_bytes, max(shortcut.lanes, general.lanes)

    def __call__(self, rows: Array, out: Array, /, *_: Any) -> None:
        shortcut, general, parts = self._shortcut, self._general, _parts(rows)
        passed = np.empty(len(rows) * parts, bool)
        # Wide and narrow round differently, so that choice must not follow how many rows fail.
        first_wide, wide = shortcut.goes_wide(len(passed)), general.goes_wide(len(passed))
        size = max(shortcut.scratch_bytes(first_wide), general.scratch_bytes(wide))
        with scratch:
            memory = scratch.take((size,), np.uint8)
            shortcut.run(rows, out, memory, first_wide, passed)
            if parts == 2:
                passed = passed[::2] & passed[1::2]
            redo_failures(lambda a, b: general.run(a, b, memory, wide), rows, out, passed)


def _parts(rows: Array) -> int:
    return 2 if rows.dtype.kind == "c" else 1
