"""Removing the repeats of a periodic function from its series, by the closed form of Q²."""

from collections.abc import Callable

import numpy as np

from .._backends.base import Array, Backend
from .algebra import Shift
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
        self.row_bytes = 8 * (8 * self.period + 24 * problem.n_terms)
        self._backend = backend
        self._ends = Ends(problem.sampling, self.period, backend)
        cut, n = problem.end, problem.n_terms
        x = np.array([problem.eta * cut * problem.sampling.dt])
        self._shift = Shift(x, n, n, np.float64, backend)
        self._cut = cut

    def forward(self, traces: Array, main_sum: MainSum, out: Array) -> None:
        backend, xp, count = self._backend, self._backend.xp, len(traces)
        periods = self._ends.extend(traces.astype(np.float64, copy=False))
        series = backend.empty((2 * count, out.shape[1]), np.float64)
        main_sum(xp.concatenate([periods, xp.roll(periods, -self._cut, axis=1)]), series)
        with backend.stage("remove periodicity"):
            out[...] = series[:count] - self._shift(series[count:])

    def adjoint(self, series: Array, main_sum: MainSum, out: Array) -> None:
        """The transpose of `forward`, given the transpose of its main sum."""
        backend, xp, count = self._backend, self._backend.xp, len(series)
        series = series.astype(np.float64, copy=False)
        both = backend.empty((2 * count, self.period), np.float64)
        main_sum(xp.concatenate([series, self._shift.transposed(series)]), both)
        traces = backend.empty(out.shape, np.float64)
        self._ends.fold(both[:count] - xp.roll(both[count:], self._cut, axis=1), traces)
        out[...] = traces
