"""Converting between the times of a trace's samples and the time of its series.

Where time zero is the first sample, the two are the same, and these steps do nothing.

Where it is the shot, all traces share one grid of samples that starts there. A trace goes to the
first place on the grid that is not before its own time. It is then late by less than one step,
which is made up by advancing its series. Unlike a delay, an advance needs no more terms.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._backends import device_of, selecting
from .._backends.base import Array
from .._dispatch import checks
from .._dispatch.arrays import apply_along, zeroed
from .._dispatch.directions import Direction, run_rows
from .._dispatch.engine import Engines
from .._dispatch.operations import Timed
from .._interop.tensor_values import Tensor
from .._memory import require_memory
from .._recording import Recording
from .._recording.tables import Seconds

EARLY_SAMPLES_DROPPED = "samples before the shot are dropped, and not all of them are zero"
_ON_THE_GRID = 1e-6  # of a step: a delay that is this near to a point of the grid lies on it
_MOST_STEPS = 2e9  # past any length that is allowed, and still within an integer


@dataclass(frozen=True)
class _Places:
    """Where the first sample of each trace goes on the shot's grid."""

    steps: NDArray[np.int64]  # from the shot to that place
    lateness: Seconds  # by how much that place is later than the sample's true time
    dt: float

    @classmethod
    def of(cls, recording: Recording) -> "_Places":
        delays = recording.delay.ravel()
        dt = recording.dt
        steps = np.ceil(np.clip(delays / dt, -_MOST_STEPS, _MOST_STEPS) - _ON_THE_GRID)
        lateness = steps * dt - delays
        lateness = np.where(lateness > _ON_THE_GRID * dt, lateness, 0.0)
        return cls(steps.astype(np.int64), lateness, dt)

    @property
    def steps_rounded_down(self) -> NDArray[np.int64]:
        """The steps from the shot to the last place that is not after each first sample."""
        return np.where(self.lateness > 0, self.steps - 1, self.steps)

    def way_back(self) -> tuple[Seconds, NDArray[np.int64]]:
        """The advance of each series, and the steps that its samples then move, to its own times.

        A delay between two places was rounded up on the way forward. Here it is rounded down, so
        that the correction is again an advance.
        """
        advance = np.where(self.lateness > 0, self.dt - self.lateness, 0.0)
        return advance, -self.steps_rounded_down


def samples_from_time_zero(recording: Recording) -> int:
    """How many samples reach from time zero to the end of the latest trace."""
    if not recording.from_shot:
        return recording.n_samples
    latest = max(int(_Places.of(block).steps.max()) for block in recording.blocks())
    length = max(1, latest + recording.n_samples)
    return checks.count("the samples from the shot to the last", length, checks.MAX_SAMPLES)


def drops_early_samples(rows: Array, recording: Recording) -> bool:
    """Whether any sample before time zero, which the transform drops, is not zero."""
    if not recording.from_shot:
        return False
    # A trace that went to a later place has one more sample that was really before the shot.
    n_early = -_Places.of(recording).steps_rounded_down
    counts = np.unique(n_early[n_early > 0]).tolist()
    return any(rows[np.flatnonzero(n_early == count), :count].any() for count in counts)


def placed_on_grid(rows: Array, recording: Recording, n_samples: int) -> Array:
    """Lay the traces on a grid from time zero. `samples_from_time_zero` gives `n_samples`."""
    if not recording.from_shot:
        return rows
    return _moved(rows, _Places.of(recording).steps, n_samples)


def without_lateness(series: Array, recording: Recording, engines: Engines) -> Array:
    """Advance the series of traces that were `placed_on_grid` to their true times."""
    if not recording.from_shot:
        return series
    return _advanced(series, _Places.of(recording).lateness, engines)


def at_recorded_times(series: Array, recording: Recording, engines: Engines) -> Array:
    """Sum each series at the times of its trace's samples. The engines sample from time zero."""
    if not recording.from_shot:
        return run_rows(engines, "inverse", series)
    advance, steps = _Places.of(recording).way_back()
    on_grid = run_rows(engines, "inverse", _advanced(series, advance, engines))
    return _moved(on_grid, steps, recording.n_samples)


def tensor_at_recorded_times(series: Tensor, recording: Recording, engines: Engines) -> Tensor:
    """`at_recorded_times` for rows of a tensor that count from the shot, with their gradients."""
    advance, steps = _Places.of(recording).way_back()
    if advance.any():
        series = apply_along(_advance_by(advance, engines), series, 1)
    on_grid = apply_along(Direction(engines, "inverse"), series, 1)

    # Pick each sample from its place on the grid. A sample whose place is off the grid is zero.
    rows = np.arange(len(steps))[:, None]
    places = np.arange(recording.n_samples) - steps[:, None]
    nearest_places = places.clip(0, engines.problem.sampling.n_samples - 1)
    return zeroed(on_grid[rows, nearest_places], places != nearest_places)


def _moved(rows: Array, steps: NDArray[np.int64], length: int) -> Array:
    """Move each row later by its number of steps, and cut it or pad it with zeros to `length`."""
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


def _advanced(series: Array, advance: Seconds, engines: Engines) -> Array:
    """Advance each row of terms by its time. A row that does not move keeps its bits."""
    moving = np.flatnonzero(advance)
    if not len(moving):
        return series
    operation = _advance_by(advance[moving], engines)
    with selecting(series):
        series = series.copy()
        series[moving] = apply_along(operation, series[moving], 1)
    return series


def _advance_by(advance: Seconds, engines: Engines) -> Timed:
    problem = engines.problem
    return Timed.shift(-advance, problem.eta, n_terms=None, alpha=problem.alpha)
