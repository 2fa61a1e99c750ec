"""Removing the repeats of a periodic function from its series, by subtracting a shifted copy."""

from collections.abc import Callable

import numpy as np

from .._backends.base import Array, Backend
from .algebra import Advance, Shift
from .problem import Ends, Problem

PeriodMap = Callable[[Array, Array], None]  # between whole periods and their series


class OnePeriod:
    """The series of one period: that of the periodic function, v, less its part past τ.

        a = v − S{v_τ; τ}

    τ is where the trace's function ends, v_τ is the series of the periodic function advanced by τ,
    and S delays that by τ again. Both series hold every repeat within the reach, and those cancel.
    So the work is done in float64, whatever the precision of the traces.
    """

    def __init__(self, problem: Problem, backend: Backend) -> None:
        problem = problem.with_dtype(np.dtype(np.float64))
        self.problem = problem
        self.period = problem.short_period
        self.row_bytes = 8 * (8 * self.period + 12 * problem.n_terms)
        self._backend = backend
        self._ends = Ends(problem.sampling, self.period, backend)
        self._cut = problem.end  # τ in samples
        self._x = problem.eta * self._cut * problem.sampling.dt  # ητ
        n_terms = problem.n_terms
        self._subtract_shifted = Shift(self._x, n_terms, n_terms, np.float64, backend, gain=-1.0)

    def prepare_transpose(self) -> None:
        n_terms = self.problem.n_terms
        self._advance = Advance(self._x, n_terms, n_terms, np.float64, self._backend)

    def forward(self, traces: Array, main_sum: PeriodMap, out: Array) -> None:
        """Fill `out` with the series of the traces. One call of `main_sum` gives v and v_τ."""
        backend, xp = self._backend, self._backend.xp
        count = len(traces)
        periods = self._ends.extend(traces.astype(np.float64, copy=False))
        series = backend.empty((2 * count, out.shape[1]), np.float64)
        main_sum(xp.concatenate([periods, xp.roll(periods, -self._cut, axis=1)]), series)
        with backend.stage("remove periodicity"):
            unrounded = out if out.dtype == np.float64 else backend.empty(out.shape, np.float64)
            self._subtract_shifted(series[count:], unrounded, base=series[:count])
            if unrounded is not out:
                out[...] = unrounded

    def adjoint(self, series: Array, main_sum: PeriodMap, out: Array) -> None:
        """The transpose of `forward`, given the transpose of its main sum."""
        backend, xp = self._backend, self._backend.xp
        count = len(series)
        stacked = backend.empty((2 * count, series.shape[1]), np.float64)
        stacked[:count] = series
        self._advance(stacked[:count], stacked[count:])
        periods = backend.empty((2 * count, self.period), np.float64)
        main_sum(stacked, periods)
        traces = backend.empty(out.shape, np.float64)
        self._ends.fold(periods[:count] - xp.roll(periods[count:], self._cut, axis=1), traces)
        out[...] = traces
