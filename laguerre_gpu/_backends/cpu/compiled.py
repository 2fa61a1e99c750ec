"""The CPU back end with its long passes in the compiled kernel."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ... import _compiled
from ..base import Array, Backend, Blocks, Chain, Convolution, Fused, Map, Rates, Shortcut
from .mirror import NumpyBackend
from .packing import packed, packed_convolution, packed_shortcut
from .scratch import scratch
from .shortened import redo_failures

# The most scratch memory for a group with a trace in each lane. Past it, traces go one by one.
_LARGEST_GROUP_BYTES = 96 << 20
# For the cost model: the fused chain's time with AVX-512 over that of its stages run apart, and
# each instruction set's time over that of AVX-512.
_FUSED_TIME = 0.2
_SLOWDOWNS = {"avx512": 1.0, "avx2": 1.3, "baseline": 2.2}


class _Tables(Protocol):
    """The compiled module's checked copy of the tables of a chain or of a convolution."""

    lanes: int
    nbytes: int

    def scratch_bytes(self, wide: bool, n_out: int = 0) -> int: ...


class CompiledBackend(NumpyBackend):
    """The NumPy back end, with chains, convolutions and recurrences in one instruction set."""

    strided = True
    lanes = 16
    block_bytes = 8 << 20

    def __init__(self, kernel: str, workers: int | None = None) -> None:
        super().__init__(workers)
        self.kernel = kernel
        self.rates = Rates(
            multiply_add=0.025,
            fft=0.42,
            move=0.8,
            recurrence_step=10.0,
            recurrence_value=4.0,
            fused=_FUSED_TIME * _SLOWDOWNS[kernel],
        )

    def chain_map(self, chain: Chain, stepwise: Callable[[], Map]) -> Map:
        tables = _compiled.in_precision(chain.dtype).Transform(self.kernel, packed(chain))
        return _Kernel(tables, tables.to_terms if chain.to_terms else tables.from_terms, self)

    def shortened(self, general: Map, shortcut: Shortcut, stepwise: Callable[[], Map]) -> Map:
        assert isinstance(general, _Kernel)
        module = _compiled.in_precision(shortcut.chain.dtype)
        tables = module.Transform(self.kernel, packed_shortcut(shortcut))
        return _ShortenedKernel(_Kernel(tables, tables.shortcut, self), general)

    def convolver(self, convolution: Convolution) -> Map:
        module = _compiled.in_precision(convolution.dtype)
        tables = module.Filter(self.kernel, packed_convolution(convolution))
        return _Kernel(tables, tables.run, self)

    def functions(self, x: Array, alpha: float, out: Array, differenced: bool = False) -> None:
        module = _compiled.in_precision(out.dtype)
        module.functions(self.kernel, np.require(x, float, ["C", "A"]), out, alpha, differenced)

    def function_blocks(self, n_terms: int, x: Array, size: int, alpha: float) -> Blocks:
        # The base class goes through `functions`, and so through the kernel. NumPy's does not.
        return Backend.function_blocks(self, n_terms, x, size, alpha)

    def running_sums(
        self, rows: Array, out: Array, gains: Array, starts: Array | None, alternates: bool = False
    ) -> None:
        module = _compiled.in_precision(out.dtype)
        module.running_sums(self.kernel, rows, out, alternates, gains, starts)


class _Kernel(Fused):
    """A chain or a convolution in the compiled kernel. `run` is a method of its `tables`.

    It runs either wide, with a trace in each vector lane, or narrow, with one trace at a time.
    """

    def __init__(self, tables: _Tables, run: Callable[..., None], backend: Backend) -> None:
        backend.table_bytes += tables.nbytes
        self.run = run
        self.scratch_bytes = tables.scratch_bytes
        group_bytes = tables.scratch_bytes(wide=True)
        self.row_bytes = group_bytes // tables.lanes
        self.lanes = tables.lanes if group_bytes <= _LARGEST_GROUP_BYTES else 1

    def __call__(self, rows: Array, out: Array, /, *extras: Array | None) -> None:
        wide = self.goes_wide(len(rows) * _n_parts(rows))
        with scratch:
            memory = scratch.take((self.scratch_bytes(wide, out.shape[1]),), np.uint8)
            self.run(rows, out, memory, wide, *extras)

    def goes_wide(self, count: int) -> bool:
        """Whether `count` real rows run wide. Up to a third of the lanes, narrow is quicker."""
        return self.lanes > 1 and count > max(1, self.lanes // 3)


class _ShortenedKernel(Fused):
    """The compiled inverse: the shortcut, and the general inverse for rows that fail."""

    def __init__(self, shortcut: _Kernel, general: _Kernel) -> None:
        self._shortcut = shortcut
        self._general = general
        self.row_bytes = general.row_bytes
        self.lanes = max(shortcut.lanes, general.lanes)

    def __call__(self, rows: Array, out: Array, /, *_: object) -> None:
        shortcut, general = self._shortcut, self._general
        n_parts = _n_parts(rows)
        passed = np.empty(len(rows) * n_parts, bool)
        # Wide and narrow round differently, so that choice must not follow how many rows fail.
        shortcut_wide = shortcut.goes_wide(len(passed))
        general_wide = general.goes_wide(len(passed))
        size = max(shortcut.scratch_bytes(shortcut_wide), general.scratch_bytes(general_wide))
        with scratch:
            memory = scratch.take((size,), np.uint8)
            shortcut.run(rows, out, memory, shortcut_wide, passed)
            if n_parts == 2:  # a complex row passes only if both its parts do
                passed = passed[::2] & passed[1::2]

            def run_general(series: Array, traces: Array) -> None:
                general.run(series, traces, memory, general_wide)

            redo_failures(run_general, rows, out, passed)


def _n_parts(rows: Array) -> int:
    """How many real rows the kernel sees in each row: a complex row counts as two."""
    return 2 if rows.dtype.kind == "c" else 1
