"""Between each trace's own samples and the time of its series.

Where time zero is the first sample, the two are the same, and these steps do nothing.

Where it is the shot, all traces share one grid of samples that starts there. A trace goes to the
first place on the grid that is not before its own time. It is then late by less than one step,
which is made up by advancing its series. Unlike a delay, an advance needs no more terms.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends import device_of, selecting
from .._backends.base import Array
from .._dispatch import checks
from .._dispatch.arrays import apply_along, zeroed
from .._dispatch.directions import Direction, run_rows
from .._dispatch.engine import Engines
from .._dispatch.operations import Timed
from .._memory import require_memory
from .._recording import Recording
from .._recording.tables import Seconds

EARLY_SAMPLES_DROPPED = "samples before the shot are dropped, and not all of them are zero"
_ON_THE_GRID = 1e-6  # of a step: a delay that is this near to a whole number of steps is one
_MOST_STEPS = 2e9  # past any length that is allowed, and still within an integer


@dataclass(frozen=True)
class _Places:
    """Where the first sample of each trace goes on the shot's grid."""

    steps: NDArray[np.int64]
    late: Seconds  # by how much that place is later than the sample's true time
    dt: float

    @classmethod
    def of(cls, recording: Recording) -> "_Places":
        delays, dt = recording.delay.ravel(), recording.dt
        steps = np.ceil(np.clip(delays / dt, -_MOST_STEPS, _MOST_STEPS) - _ON_THE_GRID)
        late = steps * dt - delays
        return cls(steps.astype(np.int64), np.where(late > _ON_THE_GRID * dt, late, 0.0), dt)

    def way_back(self) -> tuple[Seconds, NDArray[np.int64]]:
        """The advance of each series, and the steps that its samples then move, to its own times.

        A delay between two places was rounded up on the way forward. Here it is rounded down, so
        that the correction is again an advance.
        """
        between = self.late > 0
        return np.where(between, self.dt - self.late, 0.0), between.astype(int) - self.steps


def samples_from_time_zero(recording: Recording) -> int:
    """How many samples reach from time zero to the end of the latest trace."""
    if not recording.from_shot:
        return recording.n_samples
    latest = max(int(_Places.of(block).steps.max()) for block in recording.blocks())
    length = max(1, latest + recording.n_samples)
    return checks.count("the samples from the shot to the last", length, checks.MAX_SAMPLES)


def drops_early_samples(rows: Array, recording: Recording) -> bool:
    """Whether a sample before time zero is not zero."""
    if not recording.from_shot:
        return False
    places = _Places.of(recording)
    # A trace that went to a later place has one more sample that was really before the shot.
    n_early = (places.late > 0).astype(int) - places.steps
    counts = np.unique(n_early[n_early > 0]).tolist()
    return any(rows[np.flatnonzero(n_early == count), :count].any() for count in counts)


def placed_on_grid(rows: Array, recording: Recording, n_samples: int) -> Array:
    """The traces as `n_samples` from time zero, which `samples_from_time_zero` gives."""
    if not recording.from_shot:
        return rows
    return _moved(rows, _Places.of(recording).steps, n_samples)


def without_lateness(series: Array, recording: Recording, engines: Engines) -> Array:
    """The true series: the terms of what `placed_on_grid` gave, advanced by their lateness."""
    if not recording.from_shot:
        return series
    return _advanced(series, _Places.of(recording).late, engines)


def at_own_times(series: Array, recording: Recording, engines: Engines) -> Array:
    """Each series at the times of its trace's samples. The engines sample from time zero."""
    if not recording.from_shot:
        return run_rows(engines, "inverse", series)
    tau, steps = _Places.of(recording).way_back()
    on_grid = run_rows(engines, "inverse", _advanced(series, tau, engines))
    return _moved(on_grid, steps, recording.n_samples)


def tensor_at_own_times(series: Any, recording: Recording, engines: Engines) -> Any:
    """`at_own_times` for rows of a tensor that count from the shot, with their gradients."""
    (tau, steps), problem = _Places.of(recording).way_back(), engines.problem
    if tau.any():
        series = apply_along(Timed.shift(-tau, problem.eta, None, problem.alpha), series, 1)
    on_grid = apply_along(Direction(engines, "inverse"), series, 1)
    places = np.arange(recording.n_samples) - steps[:, None]
    inside = places.clip(0, problem.sampling.n_samples - 1)
    return zeroed(on_grid[np.arange(len(steps))[:, None], inside], places != inside)


def _moved(rows: Array, steps: NDArray[np.int64], length: int) -> Array:
    """Rows of `length` zeros, with each of `rows` put in from its number of steps on."""
    if device_of(rows) == "cpu":
        what = f"{len(rows):,} traces of {length:,} samples"
        require_memory(len(rows) * length * rows.itemsize, what, "check their delays")
    with selecting(rows):
        moved = np.zeros_like(rows, shape=(len(rows), length), order="C")
        for step in np.unique(steps).tolist():
            selected = np.flatnonzero(steps == step)
            start, stop = max(0, step), min(length, step + rows.shape[1])
            if start < stop:
                moved[selected, start:stop] = rows[selected, start - step : stop - step]
    return moved


def _advanced(series: Array, tau: Seconds, engines: Engines) -> Array:
    """Rows of terms, each advanced by its own time. One that does not move keeps its bits."""
    moving, problem = np.flatnonzero(tau), engines.problem
    if not len(moving):
        return series
    advance = Timed.shift(-tau[moving], problem.eta, None, problem.alpha)
    with selecting(series):
        series = series.copy()
        series[moving] = apply_along(advance, series[moving], 1)
    return series
