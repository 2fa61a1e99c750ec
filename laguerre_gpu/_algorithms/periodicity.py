"""Removing the repeats of a periodic function from its series, by the closed form of Q²."""

from collections.abc import Callable

import numpy as np

from .._backends.base import Array, Backend
from .._math.harmonics import Complexes, rotation
from .algebra import Shift
from .problem import Ends, Problem


class OnePeriod:
    """a = v − S{v_τ; τ}: the series v of the periodic function, less its part past τ.

    τ is where the trace's function ends, and v_τ is the series of the periodic function advanced
    by τ. Both series hold every repeat within the reach, and those cancel. So the work is done in
    float64, whatever the precision of the traces.
    """

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.problem = problem = problem.with_dtype(np.dtype(np.float64))
        self.period = problem.short_period
        self.row_bytes = 8 * (8 * self.period + 24 * problem.n_terms)
        self._backend = backend
        self._ends = Ends(problem.sampling, self.period, backend)
        cut, n = problem.sampling.end, problem.n_terms
        x = np.array([problem.eta * cut * problem.sampling.dt])
        self._shift = Shift(x, n, n, np.float64, backend)
        bins = np.arange(self.period // 2 + 1)
        advance: Complexes = rotation((bins * cut % self.period) / np.longdouble(self.period))
        self._advance = backend.upload(advance)

    def forward(self, traces: Array, main_sum: Callable[[Array, Array], None], out: Array) -> None:
        backend, count = self._backend, len(traces)
        spectra = backend.rfft(self._ends.extend(traces.astype(np.float64, copy=False)))
        both = backend.xp.concatenate([spectra, spectra * self._advance])
        series = backend.empty((2 * count, out.shape[1]), np.float64)
        main_sum(both, series)
        with backend.stage("remove periodicity"):
            out[...] = series[:count] - self._shift(series[count:])

    def adjoint(self, series: Array, main_sum: Callable[[Array], Array], out: Array) -> None:
        """The transpose of `forward`, given the transpose of its main sum."""
        backend, count = self._backend, len(series)
        series = series.astype(np.float64, copy=False)
        both = main_sum(backend.xp.concatenate([series, self._shift.transposed(series)]))
        spectra = both[:count] - both[count:] * self._advance.conj()
        traces = backend.empty(out.shape, np.float64)
        self._ends.fold(backend.irfft(spectra, self.period), traces)
        out[...] = traces
