"""The non-uniform FFT between a spectrum and the terms, in both directions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.base import Array, Backend
from .._math.harmonics import Complexes, Harmonics
from .._math.nufft import Grid

# What a stencil is made from: harmonics, their numbers, the period, and their weights.
Nodes = tuple[Harmonics, NDArray[np.int64], int, Complexes]


class TermGrid:
    """Moves between series and their oversampled grid of angles. `gain` scales both ways.

    Series of one term fewer than the grid's stand for the differences of its terms.
    """

    def __init__(self, grid: Grid, gain: float, backend: Backend) -> None:
        self.grid = grid
        self._length = grid.length
        self._backend = backend
        self._scales = backend.upload(gain * grid.scales(), grid.dtype)

    def spread(self, spectra: Array, table: Any) -> Array:
        with self._backend.stage("spread"):
            return self._backend.spread(spectra, table)

    def to_terms(self, grids: Array, out: Array) -> None:
        wrapped = self._backend.irfft(grids, self._length)
        with self._backend.stage("scale"):
            self._backend.unwrap(wrapped, self._scales, out)

    def from_terms(self, series: Array) -> Array:
        with self._backend.stage("scale"):
            wrapped = self._backend.wrap(series, self._scales, self._length)
        return self._backend.rfft(wrapped)

    def gather(self, grids: Array, table: Any) -> Array:
        with self._backend.stage("gather"):
            return self._backend.gather(grids, table)
