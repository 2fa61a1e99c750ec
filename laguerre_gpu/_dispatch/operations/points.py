"""The values of series at points: at any times, and at any frequencies."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._algorithms import synthesis
from ..._algorithms.evaluation import evaluator
from ..._backends import to_host
from ..._backends.base import Array, Backend, Step
from ..._math.fourier import complex_type
from ..._math.nufft import Grid
from .. import checks
from ..base import Operation
from ..cache import cached_tables
from .parameters import placed, strided_step


@dataclass
class Evaluate(Operation):
    """The values of each series at any `times`, in seconds."""

    times: Array
    eta: float
    alpha: float = 0.0
    target = "time"

    def __post_init__(self) -> None:
        self.gain = self.eta

    def n_out(self, n_in: int) -> int:
        return self.times.size

    def coordinate(self) -> NDArray[Any]:
        return to_host(self.times).astype(float).ravel()

    def step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        with np.errstate(over="ignore"):
            x = self.eta * placed(self.times, backend).ravel()
        sums = evaluator(backend, n_in, len(x), math.prod(batch), dtype, self.alpha)
        return Step(
            lambda block, out, place: sums(block, x, self.eta, out),
            sums.row_bytes(len(x)),
            gemm=sums.gemm,
            strided=sums.strided,
        )

    def transposed_step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        with np.errstate(over="ignore"):
            x = self.eta * self.coordinate()
        sums = evaluator(backend, n_in, len(x), math.prod(batch), dtype, self.alpha)
        return sums.transposed(x, self.eta, dtype)


@dataclass
class Spectrum(Operation):
    """The Fourier transform of each series, at any frequencies in `hertz`."""

    hertz: NDArray[np.float64]
    eta: float
    alpha: float = 0.0
    target = "frequency"
    keeps_unit = False

    def n_out(self, n_in: int) -> int:
        return len(self.hertz)

    def dtype(self, input_type: np.dtype[Any]) -> np.dtype[Any]:
        return complex_type(checks.precision_for(input_type))

    def coordinate(self) -> NDArray[Any]:
        return self.hertz

    def step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        return self._step(synthesis.Spectrum, backend, dtype, n_in)

    def transposed_step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        return self._step(synthesis.TransposedSpectrum, backend, dtype, n_in)

    def _step(
        self,
        algorithm: type[synthesis.Spectrum | synthesis.TransposedSpectrum],
        backend: Backend,
        dtype: np.dtype[Any],
        n_terms: int,
    ) -> Step:
        work = cached_tables(
            (algorithm, self.hertz.tobytes(), self.eta, self.alpha, n_terms, dtype),
            backend,
            lambda: algorithm(self.hertz, self.eta, self.alpha, Grid(n_terms, dtype), backend),
        )
        return strided_step(
            lambda block, out, place: work(block, out),
            backend,
            row_bytes=work.row_bytes,
            takes_complex=False,
        )
