"""What every method is given: the sampling and the series, and the maps that follow from them."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.base import Array, Backend
from .._math.basis import Floats, term_scales
from .._math.fourier import complex_type, fast_length
from .._math.harmonics import Complexes, Harmonics
from .._math.landing import reach
from .._math.sampling import Sampling

_LEAST_DIFFERENCED_ETA_DT = 1.5  # see `Problem.differenced`
_LONGEST_REACH = 2**50  # in samples: a cap that keeps the period a finite integer


@dataclass(frozen=True)
class Problem:
    """One transform: the function that the samples stand for, and the series that it goes to."""

    sampling: Sampling
    eta: float
    n_terms: int
    _: KW_ONLY
    pieces: int | None = None  # for the method "split"
    padding: float | None = None  # for the method "padded": its period over the trace's length
    energy_cut: bool = True  # whether that method cuts its series, if it has a `padding`
    alpha: float = 0.0

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.sampling.dtype

    def with_dtype(self, dtype: np.dtype[Any]) -> "Problem":
        return replace(self, sampling=replace(self.sampling, dtype=dtype))

    @property
    def tail(self) -> int:
        """Samples by which the filter of a fractional α lengthens the function."""
        if self.alpha % 1 == 0:
            return 0
        # The filter's response decays as exp(−ηt/2), and is below rounding from this ηt on.
        decayed = 74 if self.sampling.double else 36
        return math.ceil(decayed / (self.eta * self.sampling.dt))

    @property
    def end(self) -> int:
        """The sample by which the function has ended, with its tail."""
        return self.sampling.end + self.tail

    @property
    def differenced(self) -> bool:
        """Whether the fast method forms the terms as differences of sums.

        The first sample is η·Σa_m, in which the FFT's float32 rounding would pile up: past 1e-5 for
        a trace with a DC offset. Since M_m = (z^m − z^(m+1))/η, the terms can instead be
        differences of n + 1 sums over z^m/η, and then their rounding cancels. That would amplify
        rounding by about k/η, so it is not done for a small η, which has little to pile up.
        """
        if self.sampling.double or self.alpha:
            return False
        return self.eta * self.sampling.dt >= _LEAST_DIFFERENCED_ETA_DT

    @property
    def n_sums(self) -> int:
        """How many sums give the terms: one more than the terms, if those are `differenced`."""
        return self.n_terms + 1 if self.differenced else self.n_terms

    def term_scales(self) -> Floats:
        return term_scales(self.n_terms, self.alpha)

    def spectrum(self, period: int) -> tuple[NDArray[np.int64], NDArray[Any]]:
        """`Sampling.harmonics`, through the filter (1/2 + ik/η)^α."""
        numbers, weights = self.sampling.harmonics(period)
        if not self.alpha:
            return numbers, weights
        k = 2 * np.pi / (period * self.sampling.dt) * numbers
        return numbers, weights * (0.5 + 1j * k / self.eta) ** self.alpha

    @property
    def short_period(self) -> int:
        """The least period, in samples, in which the function does not overlap its repeats."""
        return fast_length(self.sampling.lead + self.end)

    @property
    def long_period(self) -> int:
        """The least period whose first repeat lies past the reach of the last term."""
        samples = reach(self.n_terms, self.eta, self.sampling.double) / self.sampling.dt
        n_reached = int(min(samples, _LONGEST_REACH))
        return max(self.short_period, fast_length(n_reached + self.sampling.lead))

    def harmonics(self, period: int) -> tuple[Harmonics, NDArray[np.int64], Complexes]:
        """The function's harmonics, their numbers, and the weights with a_m = dt·Σ_± w·X·z^m.

        `dt` stays out of the weights so that traces of tiny amplitude do not underflow on the way.
        """
        numbers, weights = self.spectrum(period)
        harmonics = Harmonics.of_period(numbers, period, self.sampling.dt, self.eta)
        return harmonics, numbers, weights * harmonics.first() / self.sampling.dt


class Ends:
    """The continuation of traces past both ends, laid out in one period of `length` samples."""

    def __init__(self, sampling: Sampling, length: int, backend: Backend) -> None:
        self.length = length
        self._backend = backend
        self._before = backend.upload(sampling.before(), sampling.dtype)
        self._after = backend.upload(sampling.after(), sampling.dtype)

    def extend(self, traces: Array) -> Array:
        with self._backend.stage("extend"):
            return self._backend.extend(traces, self._before, self._after, self.length)

    def fold(self, extended: Array, out: Array) -> None:
        """Apply the transpose of `extend`."""
        with self._backend.stage("fold"):
            self._backend.fold(extended, self._before, self._after, out)


class LowPass:
    """The filter of `max_frequency` on the samples. A series gives back the filtered traces."""

    gemm = False

    def __init__(self, problem: Problem, backend: Backend) -> None:
        sampling = problem.sampling
        period = problem.short_period
        self.row_bytes = 3 * period * problem.dtype.itemsize
        self._backend = backend
        self._ends = Ends(sampling, period, backend)
        gains = sampling.low_pass(np.arange(period // 2 + 1)[None] / period)
        self._gains = backend.upload(np.divide(gains, period), complex_type(problem.dtype))

    def filtered(self, traces: Array, out: Array) -> None:
        spectra = self._backend.rfft(self._ends.extend(traces))
        spectra *= self._gains
        out[...] = self._backend.irfft(spectra, self._ends.length)[:, : out.shape[1]]
