"""The CPU back end with the fast method's stages fused in the compiled kernel."""

from collections.abc import Callable

import numpy as np

from ... import _compiled
from ..base import Array, Chain, Fused, Map, Rates
from ..packing import packed
from .mirror import NumpyBackend

_LARGEST_GROUP_BYTES = 96 << 20  # of scratch memory, with a trace in each lane


class CompiledBackend(NumpyBackend):
    def __init__(self, kernel: str, workers: int | None = None) -> None:
        super().__init__(workers)
        self.kernel = kernel
        slower = {"avx512": 1.0, "avx2": 1.3, "baseline": 2.2}[kernel]
        self.rates = Rates(multiply_add=0.025, fft=0.42, move=0.8, fused=0.26 * slower)

    def linked(self, chain: Chain, stepwise: Callable[[], Map]) -> Map:
        return _Kernel(chain, self)


class _Kernel(Fused):
    def __init__(self, chain: Chain, backend: CompiledBackend) -> None:
        module = _compiled.module()
        kind = module.Transform32 if chain.dtype == np.float32 else module.Transform64
        tables = kind(backend.kernel, packed(chain))
        backend.table_bytes += tables.nbytes
        self._run = tables.to_terms if chain.to_terms else tables.to_samples
        self._empty = backend.empty
        self._scratch_bytes = tables.scratch_bytes(False), tables.scratch_bytes(True)
        self.row_bytes = self._scratch_bytes[True] // tables.lanes
        fits = self._scratch_bytes[True] <= _LARGEST_GROUP_BYTES
        self.lanes = tables.lanes if fits else 1

    def __call__(self, rows: Array, out: Array) -> None:
        wide = self.lanes > 1 and len(rows) > max(1, self.lanes // 5)  # else one by one is quicker
        self._run(rows, out, self._empty((self._scratch_bytes[wide],), np.uint8), wide)
