"""Removing the repeats of a periodic function from its series, by the closed form of Q²."""

from collections.abc import Callable

import numpy as np

from .._backends.base import Array, Backend
from .algebra import Advance, Shift
from .problem import Ends, Problem

MainSum = Callable[[Array, Array], None]  # between whole periods and their series


class OnePeriod:
    """a = v − S{v_τ; τ}: the series v of the periodic function, less its part past τ.

    τ is where the trace's function ends, and v_τ is the series of the periodic function advanced
    by τ. Both series hold every repeat within the reach, and those cancel. So the work is done in
    float64, whatever the precision of the traces.
    """

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.problem = problem = problem.with_dtype(np.dtype(np.float64))
        self.period = problem.short_period
        self.row_bytes = 8 * (8 * self.period + 12 * problem.n_terms)
        self._backend = backend
        self._ends = Ends(problem.sampling, self.period, backend)
        cut, n = problem.end, problem.n_terms
        self._sizes = problem.eta * cut * problem.sampling.dt, n, n, np.float64, backend
        self._less_shifted, self._cut = Shift(*self._sizes, gain=-1.0), cut

    def prepare_transpose(self) -> None:
        self._advance = Advance(*self._sizes)

    def forward(self, traces: Array, main_sum: MainSum, out: Array) -> None:
        backend, xp, count = self._backend, self._backend.xp, len(traces)
        periods = self._ends.extend(traces.astype(np.float64, copy=False))
        series = backend.empty((2 * count, out.shape[1]), np.float64)
        main_sum(xp.concatenate([periods, xp.roll(periods, -self._cut, axis=1)]), series)
        with backend.stage("remove periodicity"):
            own = out if out.dtype == np.float64 else backend.empty(out.shape, np.float64)
            self._less_shifted(series[count:], own, base=series[:count])
            if own is not out:
                out[...] = own

    def adjoint(self, series: Array, main_sum: MainSum, out: Array) -> None:
        """The transpose of `forward`, given the transpose of its main sum."""
        backend, xp, count = self._backend, self._backend.xp, len(series)
        stacked = backend.empty((2 * count, series.shape[1]), np.float64)
        stacked[:count] = series
        self._advance(stacked[:count], stacked[count:])
        both = backend.empty((2 * count, self.period), np.float64)
        main_sum(stacked, both)
        traces = backend.empty(out.shape, np.float64)
        self._ends.fold(both[:count] - xp.roll(both[count:], self._cut, axis=1), traces)
        out[...] = traces
