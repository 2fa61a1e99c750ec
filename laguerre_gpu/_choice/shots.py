"""Time from the shot, for traces whose first samples lie at other times.

A trace goes to the first place on the shot's grid of samples that is not before its own time. What
remains, less than one step, is made up by advancing its series. Unlike a delay, that is exact.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._algorithms.algebra import Advance
from .._backends import device_of, selecting
from .._backends.base import Array
from .._dispatch import checks
from .._dispatch.arrays import apply_along
from .._dispatch.directions import run_rows
from .._dispatch.engine import Engines
from .._dispatch.operations import Timed
from .._errors import LaguerreError
from .._memory import require_memory

DROPPED = "samples before the shot are dropped, and not all of them are zero"


@dataclass(frozen=True)
class Placing:
    """Of rows with these delays, on a grid of this step."""

    delays: NDArray[np.float64]
    dt: float

    @property
    def steps(self) -> NDArray[np.int64]:
        return np.ceil(np.clip(self.delays / self.dt, -2e9, 2e9) - 1e-6).astype(np.int64)

    @property
    def late(self) -> NDArray[np.float64]:
        """By how much each lies too late on the grid."""
        late = self.steps * self.dt - self.delays
        return np.where(late > 1e-6 * self.dt, late, 0.0)

    def length(self, n_samples: int) -> int:
        """Of a grid that holds them all."""
        length = max(1, n_samples + int(self.steps.max()))
        return checks.count("the samples from the shot to the last", length, checks.MAX_SAMPLES)

    def drops(self, rows: Array) -> bool:
        """Whether a sample before the shot is not zero."""
        before = (self.late > 0) - self.steps
        return any(
            rows[np.flatnonzero(before == n), :n].any()
            for n in np.unique(before[before > 0]).tolist()
        )

    def on_grid(self, rows: Array, length: int) -> Array:
        return _moved(rows, self.steps, length)

    def to_the_shot(self, series: Array, eta: float, alpha: float) -> Array:
        """The series from the shot, from those of the rows `on_grid`."""
        return _advanced(series, self.late, eta, alpha)

    def back(self, engines: Engines, series: Array, n_samples: int) -> Array:
        """Each row at its own times. The engines are for the grid's `length`."""
        problem, between = engines.problem, self.late > 0
        series = _advanced(series, between * (self.dt - self.late), problem.eta, problem.alpha)
        return _moved(run_rows(engines, "inverse", series), between - self.steps, n_samples)


def _moved(rows: Array, steps: NDArray[np.int64], length: int) -> Array:
    """Each by its steps to the right, among zeros."""
    if device_of(rows) == "cpu":
        what = f"{len(rows):,} traces of {length:,} samples"
        require_memory(len(rows) * length * rows.itemsize, what, "check their delays")
    with selecting(rows):
        moved = np.zeros_like(rows, shape=(len(rows), length), order="C")
        for step in np.unique(steps).tolist():
            start, stop, own = (
                max(0, step),
                min(length, step + rows.shape[1]),
                np.flatnonzero(steps == step),
            )
            if start < stop:
                moved[own, start:stop] = rows[own, start - step : stop - step]
    return moved


def _advanced(series: Array, tau: NDArray[np.float64], eta: float, alpha: float) -> Array:
    if not len(own := np.flatnonzero(tau)):
        return series
    with selecting(series):
        series = series.copy()
        series[own] = apply_along(Timed(Advance, tau[own], eta, None, alpha=alpha), series[own], 1)
    return series


def checked_policy(nan_policy: Any) -> bool:
    """Whether traces that hold NaN or infinity are set to zero."""
    if nan_policy not in ("raise", "zero"):
        raise LaguerreError(f'nan_policy must be "raise" or "zero", not {nan_policy!r}')
    return bool(nan_policy == "zero")


def dead_warning(dead: list[Any]) -> str:
    which = ", ".join(map(str, dead[:20])) + f" and {len(dead) - 20} more" * (len(dead) > 20)
    how_many = "1 trace holds" if len(dead) == 1 else f"{len(dead)} traces hold"
    return f"{how_many} NaN or infinity, and will count as zeros (numbered from 0): {which}"
