"""The NumPy back end with its four heaviest primitives compiled by Numba, which is optional."""

import threading
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import warn
from ..base import Array, Rates, Step, complex_type
from ..cpu import Band, NumpyBackend

VECTOR_BYTES = 32
_WORTHWHILE_VALUES = 1 << 20  # a smaller call is over before Numba has loaded
_LONGEST_FFT = 1 << 20
_L1_POINTS = 384


@cache
def _kernels() -> Any:
    try:
        from . import kernels
    except Exception as error:
        warn(f"Numba is installed but cannot be used ({error}); using NumPy, which is slower")
        return None
    return kernels


@lru_cache(maxsize=32)
def _fft_tables(length: int, dtype: np.dtype[Any]) -> tuple[NDArray[Any], ...] | None:
    """For a real FFT as a complex one of half the length: passes, order, twiddles, half turns."""
    points, radices = length // 2, []
    rest = points
    for radix in (5, 3, 4, 2):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest > 1 or length % 2 or not 16 <= length <= _LONGEST_FFT:
        return None
    radices.sort(key=lambda radix: radix == 4)  # a last pass of radix 4 skips its twiddles

    spans = [points // int(np.prod(radices[:stage])) for stage in range(len(radices))]
    twiddles = [
        np.exp(-2j * np.pi * np.outer(np.arange(span // radix), np.arange(1, radix)) / span).ravel()
        for radix, span in zip(radices, spans, strict=True)
    ]
    offsets = np.cumsum([0] + [2 * len(table) for table in twiddles])

    def passes(stage: int, start: int, stop: int) -> list[tuple[int, ...]]:
        """Depth first, so that most passes find their points in the nearest cache."""
        if stage == len(radices):
            return []
        step = spans[stage] // radices[stage] if stop - start > _L1_POINTS else stop - start
        later = (passes(stage + 1, at, at + step) for at in range(start, stop, step))
        own = radices[stage], spans[stage], offsets[stage], start, stop
        return [own, *(one for some in later for one in some)]

    order, digits = np.zeros(points + 1, np.int64), np.arange(points + 1) % points
    for radix, span in zip(radices, spans, strict=True):
        order += digits % radix * (span // radix)
        digits //= radix
    half_turns = np.exp(-1j * np.pi * np.arange(points + 1) / points)
    reals = (table.view(float).astype(dtype) for table in (np.concatenate(twiddles), half_turns))
    return np.array(passes(0, 0, points)), order, *reals


class CompiledBackend(NumpyBackend):
    """The kernels put one trace in each SIMD lane. Small calls stay with NumPy."""

    rates = Rates(multiply_add=0.031, fft=0.1, move=0.35)
    lanes = 8
    block_bytes = 12 << 20

    def __init__(self, workers: int | None = None) -> None:
        super().__init__(workers)
        self._chosen = threading.local()

    def map_rows(self, step: Step, rows: Array, out: Array) -> None:
        large = len(rows) >= 4 and max(rows.size, out.size) >= _WORTHWHILE_VALUES

        def run(block: Array, result: Array, place: slice) -> None:
            self._chosen.large = large
            step.run(block, result, place)

        super().map_rows(replace(step, run=run), rows, out)

    def _takes(self, rows: Array, length: int) -> bool:
        fits = len(rows) > 1 and 16 <= length <= _LONGEST_FFT and rows.flags.c_contiguous
        return bool(fits and getattr(self._chosen, "large", False) and _kernels())

    def _run(self, kernel: str, rows: Array, out: Array, n_values: int, *tables: Any) -> Array:
        """`n_values` is the kernel's scratch memory for one trace."""
        real = np.finfo(rows.dtype).dtype
        scratch = self.empty(((n_values + 16) * VECTOR_BYTES // real.itemsize,), real)
        getattr(_kernels(), kernel)(rows.view(real), out.view(real), scratch, *tables)
        return out

    def rfft(self, rows: Array) -> Array:
        length = rows.shape[1]
        if not (tables := self._takes(rows, length) and _fft_tables(length, rows.dtype)):
            return super().rfft(rows)
        out = self.empty((len(rows), length // 2 + 1), complex_type(rows.dtype))
        return self._run("rfft", rows, out, length, *tables)

    def irfft(self, spectra: Array, length: int) -> Array:
        real = np.finfo(spectra.dtype).dtype
        if not (tables := self._takes(spectra, length) and _fft_tables(length, real)):
            return super().irfft(spectra, length)
        return self._run(
            "irfft", spectra, self.empty((len(spectra), length), real), length, *tables
        )

    def spread(self, spectra: Array, table: Band) -> Array:
        if not self._takes(spectra, 2 * min(spectra.shape[1], table.n_out)):
            return super().spread(spectra, table)
        return self._through_nodes("spread", spectra, table, spectra.shape[1], table.points.stop)

    def gather(self, grids: Array, table: Band) -> Array:
        if not self._takes(grids, 2 * min(grids.shape[1], table.n_out)):
            return super().gather(grids, table)
        return self._through_nodes("gather", grids, table, table.n_out, table.n_out)

    def _through_nodes(
        self, kernel: str, rows: Array, table: Band, n_bins: int, n_out: int
    ) -> Array:
        out, taps = self.empty((len(rows), n_out), rows.dtype), table.taps
        factors = table.factors.view(taps.dtype).ravel()
        nodes = taps.data, taps.indices, table.bins, factors, table.n_plain
        start, stop = table.points.start, table.points.stop
        return self._run(kernel, rows, out, 2 * (n_bins + stop - start), nodes, start, stop)
