"""Choosing `eta`, the far end and the fewest terms that keep every trace within a tolerance.

The search runs on a few hard traces. Its answer is then checked on all traces, and those that fail
join the hard ones for another search.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends import to_host
from .._backends.base import Array
from .._dispatch import checks
from .._dispatch.arrays import is_lazy
from .._dispatch.cache import cached
from .._dispatch.operations import energies
from .._dispatch.wrappers import real_rows
from .._errors import LaguerreError, warn
from .._math.landing import terms_to_hold
from .accuracy import Worst, block_height
from .candidates import Trial, far_ends
from .parameters import Settings

CheckAll = Callable[[Settings], Worst]
Found = tuple[Settings, float]

_FLOORS = {"float32": 1e-6, "float64": 1e-13}
_ETA_STEP, _STEPS = 2**0.125, 96  # down from the default η
_PATIENCE = 2  # strides without a gain before a walk stops
_NARROW = 1.5  # a miss by more than this many tolerances ends it at once
_HARD = 8
_HANDICAP = 1.01
_KEPT_TERMS = 1 << 20  # over the tables of all steps
_SAMPLE_VALUES = 1 << 21


def sample_size(n_traces: int, n_samples: int) -> int:
    """How many traces to fit first, before any pass over all of them."""
    return min(n_traces, max(4, min(1024, _SAMPLE_VALUES // n_samples)))


def checked_tolerance(tol: Any, dtype: str) -> float:
    value = checks.tolerance(tol)
    if value < _FLOORS[dtype]:
        raise _unreachable(value, dtype, f"its rounding is about {_FLOORS[dtype]:g}")
    return value


def _unreachable(tol: float, dtype: str, reason: str) -> LaguerreError:
    remedy = "use float64 or a larger tol" if dtype == "float32" else "use a larger tol"
    return LaguerreError(f"tol={tol:g} cannot be reached in {dtype}: {reason}; {remedy}")


def _handicap(far_end: str) -> float:
    """A sharper predictor amplifies noise after the record, so it must save something."""
    return 1.0 if far_end == "bounded" else _HANDICAP


def _cost(settings: Settings) -> int:
    return math.ceil(settings.n_terms * _handicap(settings.far_end))


@dataclass
class Search:
    """`settings` holds the user's `eta` or `n_terms` where those are fixed.

    `far_end` is the user's too. None keeps to what a plan of the same η and terms repeats, unless
    fixed terms meet the tolerance in no other way.
    """

    settings: Settings
    tol: float
    fixed_eta: bool
    fixed_terms: bool
    far_end: str | None

    def __post_init__(self) -> None:
        self._trials: dict[int, Trial] = {}
        self._too_few: dict[tuple[int, str], int] = {}  # terms known to fail, by step and far end
        self._closest: dict[int, float] = {}  # the least error met at each step
        self._far_ends = far_ends(self.settings)[: None if self.far_end == "auto" else 1]

    def run(self, sample: NDArray[Any], n_traces: int, check_all: CheckAll) -> Found:
        """Return the settings, with their method chosen, and the worst error of all traces."""
        try:
            return self._run(sample, n_traces, check_all)
        except LaguerreError:
            if self.far_end or not self.fixed_terms or len(far_ends(self.settings)) == 1:
                raise
        chosen, error = replace(self, far_end="auto").run(sample, n_traces, check_all)
        if chosen.far_end != "bounded":
            warn(
                f"{chosen.n_terms} terms meet tol={self.tol:g} only with the far end "
                f'{chosen.far_end!r}, which a plan must be given too; far_end="auto" asks for that'
            )
        return chosen, error

    def _run(self, sample: NDArray[Any], n_traces: int, check_all: CheckAll) -> Found:
        start = self._first_step(sample)
        hard = self._hardest(sample, start)
        least, passes = 1, 0
        for attempt in range(64):
            found = self._scan(hard, start, least)
            chosen = (found or self._last_resort()).with_method(n_traces)
            with cached(chosen.engines()) as engines:  # so that the transform itself finds them
                worst = Worst.of(engines, sample)
            allowed = self.tol * (0.995 if found else 1)  # room for another sum's rounding
            if worst.errors[0] <= allowed and len(sample) < n_traces:
                worst, passes = check_all(chosen), passes + 1
            if worst.errors[0] <= allowed:
                return chosen, float(worst.errors[0])
            if found is None:
                break
            hard = np.concatenate([hard[-56:], worst.traces[worst.errors > allowed]])
            if passes > 1 or attempt > 4:  # passes are dear: overshoot rather than creep
                least = math.ceil(found.n_terms * (1 + 0.01 * 2 ** max(0, passes - 2)))
            if passes > 3 or attempt > 8:  # some traces keep defeating the sharper predictors
                self._far_ends = self._far_ends[:1]
        raise self._failure(chosen, float(worst.errors[0]))

    def _last_resort(self) -> Settings:
        return replace(self.settings, n_terms=self._most_terms(self.settings.eta))

    def _most_terms(self, eta: float) -> int:
        if self.fixed_terms:
            return self.settings.n_terms
        if not self.settings.max_frequency:
            return self.settings.enough_terms(eta)
        sampling = self.settings.problem().sampling
        return terms_to_hold(sampling.end * sampling.dt, sampling.k_max, eta)

    def _failure(self, last: Settings, error: float) -> LaguerreError:
        if last.alpha and not self.fixed_terms:
            return LaguerreError(
                f"tol={self.tol:g} cannot be reached with alpha={last.alpha:g}: an error of "
                f"{error:.1e} is left. The traces must start from rest, so mute their first samples"
            )
        if not self.fixed_terms or (last.holds_any_data and not last.max_frequency):
            return _unreachable(self.tol, last.dtype, f"rounding alone leaves {error:.1e}")
        return LaguerreError(
            f"tol={self.tol:g} cannot be met with {last.n_terms} terms: at eta={last.eta:g} the "
            f"worst trace has an error of {error:.1e}; leave the number of terms out"
        )

    def _eta(self, step: int) -> float:
        return self.settings.eta if self.fixed_eta else self.settings.default_eta / _ETA_STEP**step

    def _first_step(self, sample: NDArray[Any]) -> int:
        """By the landing rule: twice the frequency above which no trace has more than `tol`."""
        if self.fixed_eta or self.fixed_terms:
            return 0
        rows = real_rows(sample[:: -(-len(sample) // 64)])
        rows /= np.abs(rows).max(axis=1, keepdims=True, initial=1e-300)
        power = np.abs(np.fft.rfft(rows * np.kaiser(rows.shape[1], 1 - math.log(self.tol)))) ** 2
        above = np.cumsum(power[:, ::-1], axis=1)[:, ::-1]
        bins = 1 + np.count_nonzero((above > self.tol**2 * above[:, :1]).any(axis=0))
        eta = 4 * math.pi * bins / (rows.shape[1] * self.settings.dt)
        steps = math.log(self.settings.default_eta / eta, _ETA_STEP)
        return min(_STEPS - 2, max(0, 2 * round(steps / 2)))

    def _hardest(self, sample: NDArray[Any], start: int) -> NDArray[Any]:
        """Those that lose the most energy under the fit of a few, with some of those few."""
        few = sample[:: -(-len(sample) // 8)]
        if len(sample) <= 2 * _HARD:
            return sample
        found = self._best_at(start, few, self._far_ends[:1], 1, self._most_terms(self._eta(start)))
        if found is None:
            return few
        series = self._trials[start].series(sample, found.far_end)
        with np.errstate(all="ignore"):
            lost = np.nan_to_num(energies(series[:, found.n_terms :]) / energies(series))
        return np.concatenate([few, sample[np.argsort(-lost)[:_HARD]]])

    def _scan(self, traces: NDArray[Any], start: int, least: int) -> Settings | None:
        """Walk η down and up while that saves terms, then try the steps beside the best."""
        best: Settings | None
        best, centre, names = None, start, self._far_ends[:1]

        def gains(step: int) -> bool:
            nonlocal best, centre
            if not 0 <= step < (1 if self.fixed_eta else _STEPS) or (best and self.fixed_terms):
                return False
            most = _cost(best) - 1 if best else self._most_terms(self._eta(min(step, start)))
            if found := self._best_at(step, traces, names, least, most):
                best, centre = found, step
            return found is not None

        gains(start)
        if len(self._far_ends) > 1:
            names = self._far_ends
            if not self.fixed_terms:  # with which the first η shows little
                n_terms = best.n_terms if best else self._most_terms(self._eta(start))
                names = self._trial(start, n_terms).promising(traces, names, n_terms)
            if len(names) > 1:
                gains(start)
        for stride in (2, -2):
            step, misses, may_help = start + stride, 0, stride < 0 or self.fixed_terms
            while 0 <= step < _STEPS and (misses < _PATIENCE or (best is None and may_help)):
                gained = gains(step)
                narrow = self._closest.get(step, 0) < _NARROW * self.tol
                misses = 0 if gained else misses + (1 if narrow or not best else _PATIENCE)
                step += stride
        for step in (centre - 1, centre + 1):
            gains(step)
        return best

    def _best_at(
        self, step: int, traces: NDArray[Any], names: list[str], least: int, most: int
    ) -> Settings | None:
        """The far end that needs the fewest terms at this step of η, if at most `most`."""
        best = None
        for far_end in names:
            low = max(least - 1, self._too_few.get((step, far_end), 0))
            high = most if self.fixed_terms else int(most / _handicap(far_end))
            if high > low and (n_terms := self._fewest(step, far_end, traces, low, high)):
                best = replace(self.settings, eta=self._eta(step), n_terms=n_terms, far_end=far_end)
                most = 0 if self.fixed_terms else _cost(best) - 1
        return best

    def _trial(self, step: int, high: int) -> Trial:
        trial = self._trials.get(step)
        if trial is None or trial.settings.n_terms < high:
            if len(self._trials) * high > _KEPT_TERMS:
                self._trials.clear()
            room = high if self.fixed_terms else high + high // 8  # for harder traces to come
            trial = Trial(replace(self.settings, eta=self._eta(step), n_terms=room))
            self._trials[step] = trial
        return trial

    def _fewest(self, step: int, far_end: str, traces: NDArray[Any], low: int, high: int) -> int:
        """Bisect on the true round trip, or return 0 if even `high` terms fail."""
        trial = self._trial(step, high)
        series, wanted = trial.series(traces, far_end), trial.targets(traces)

        def holds(n_terms: int) -> bool:
            error = float(trial.errors(series, n_terms, wanted).max())
            self._closest[step] = min(error, self._closest.get(step, math.inf))
            # The margin covers the rounding by which methods and devices differ.
            if error <= 0.992 * self.tol:
                return True
            self._too_few[step, far_end] = n_terms
            return False

        if not holds(high):
            return 0
        stride = max(1, high // 128)  # the answer is mostly just below `high`
        while high - low > max(1, high // 1000) and not self.fixed_terms:
            middle, stride = max((low + high) // 2, high - stride), 4 * stride
            low, high = (low, middle) if holds(middle) else (middle, high)
        return high


def fitted(search: Search, rows: Any, smooth: bool) -> Settings:
    """Run the search on rows in memory, or on a Dask array of them.

    `smooth` says that the data allow that continuation, though the user has not asked for it.
    """

    def loaded(first: int, block: Any) -> Array:
        block = np.asarray(block) if is_lazy(block) else block
        checks.require_finite(block, "sample", first)
        return block

    def check_all(settings: Settings) -> Worst:
        with cached(settings.engines()) as engines:  # which the search has just built
            height = 4 * block_height(engines)
            blocks = (loaded(i, rows[i : i + height]) for i in range(0, len(rows), height))
            return reduce(Worst.merged, (Worst.of(engines, block) for block in blocks))

    stride = len(rows) // sample_size(*rows.shape)
    sample = to_host(rows[::stride])
    if not np.isfinite(sample).all():
        loaded(0, rows)  # names the trace by its place among all of them
    if not smooth:
        return search.run(sample, len(rows), check_all)[0]
    sharper = replace(search, settings=replace(search.settings, continuation="smooth"))
    if search.far_end == "auto":
        return sharper.run(sample, len(rows), check_all)[0]
    try:  # the terms should also do for a plan, whose continuation is the bounded one
        found = replace(search, far_end=search.settings.far_end).run(sample, len(rows), check_all)[
            0
        ]
    except LaguerreError:
        found = sharper.run(sample, len(rows), check_all)[0]
        if found.far_end == search.settings.far_end:  # else the search has warned
            warn(f'tol={search.tol:g} is met only with continuation="smooth"; give a plan that too')
        return found
    both = replace(found, continuation="smooth")
    return both if check_all(both).errors[0] <= 0.995 * search.tol else found
