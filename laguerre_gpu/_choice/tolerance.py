"""Choosing `eta`, the far end and the fewest terms that keep every trace within a tolerance.

The search runs on a few hard traces. Its answer is then checked on all traces, and those that fail
join the hard ones for another search.

The values of η that it tries lie on a ladder down from the default, and a *step* is a rung of it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeAlias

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
from .accuracy import Worst, block_height, end_remedy
from .candidates import Trial, far_ends
from .parameters import Settings

CheckAll = Callable[[Settings], Worst]  # makes a round trip of all traces
Outcome = tuple[Settings, float]  # what a search chose, and the worst error of all traces
Rows: TypeAlias = Any  # a NumPy, CuPy or Dask array; the last two have no types here

_FLOORS = {"float32": 1e-6, "float64": 1e-13}  # the least tolerance: about the rounding

# The search keeps below the tolerance by these factors.
_TRIAL_MARGIN = 0.992  # in a trial, to cover the rounding by which methods and devices differ
_CHECK_MARGIN = 0.995  # in the check of its answer, to leave room for another sum's rounding

# The ladder of η, and the walk along it.
_ETA_STEP = 2**0.125
_STEPS = 96
_STRIDE = 2  # in steps
_PATIENCE = 2  # strides without a gain before a walk stops
_NARROW = 1.5  # a miss by more than this many tolerances ends it at once

_HANDICAP = 1.01  # on the terms of any far end but the bounded one
_KEPT_TERMS = 1 << 20  # over the tables of all steps
_TERMS_RESOLUTION = 1000  # the bisection ends within one part in so many of the fewest terms

# The sample, which is fitted before any pass over all traces.
_SAMPLE_VALUES = 1 << 21
_FEWEST_SAMPLED, _MOST_SAMPLED = 4, 1024
_SPECTRUM_TRACES = 64  # of the sample, whose spectra give the first η
_HARD = 8  # the first search runs on so many evenly spaced traces, and as many hard ones
_HARD_KEPT = 56  # the latest of the hard traces, which those that fail then join

# The search is repeated until its answer holds for all traces.
_ATTEMPTS = 64
_PADDED_ATTEMPTS = 4  # at any η, with `padding`
_OVERSHOOT = 0.01  # the share by which a late attempt must add terms, which further passes double


def sample_size(n_traces: int, n_samples: int) -> int:
    """How many traces to fit first, before any pass over all of them."""
    return min(n_traces, max(_FEWEST_SAMPLED, min(_MOST_SAMPLED, _SAMPLE_VALUES // n_samples)))


def checked_tolerance(tol: object, dtype: str) -> float:
    """Check a user's `tol`, and refuse one below the rounding of the precision."""
    value = checks.tolerance(tol)
    if value < _FLOORS[dtype]:
        raise _unreachable(value, dtype, f"its rounding is about {_FLOORS[dtype]:g}")
    return value


def _unreachable(tol: float, dtype: str, reason: str) -> LaguerreError:
    remedy = "use float64 or a larger tol" if dtype == "float32" else "use a larger tol"
    return LaguerreError(f"tol={tol:g} cannot be reached in {dtype}: {reason}; {remedy}")


def _handicap(far_end: str) -> float:
    """The factor on a far end's terms, when far ends are compared.

    A sharper predictor amplifies noise after the record, so it must save something.
    """
    return 1.0 if far_end == "bounded" else _HANDICAP


def _cost(settings: Settings) -> int:
    return math.ceil(settings.n_terms * _handicap(settings.far_end))


def _evenly_spaced(traces: NDArray[Any], most: int) -> NDArray[Any]:
    return traces[:: math.ceil(len(traces) / most)]


@dataclass
class Search:
    """The search for the settings with the fewest terms that meet `tol`.

    `settings` holds the user's `eta` or `n_terms` where those are fixed. `far_end` is the user's
    too. None keeps to what a plan of the same η and terms repeats, unless fixed terms meet the
    tolerance in no other way.
    """

    settings: Settings
    tol: float
    fixed_eta: bool
    fixed_terms: bool
    far_end: str | None

    def __post_init__(self) -> None:
        self._trials: dict[int, Trial] = {}  # by step
        self._too_few: dict[tuple[int, str], int] = {}  # terms known to fail, by step and far end
        self._closest: dict[int, float] = {}  # the least error met at each step
        names = far_ends(self.settings)
        self._far_ends = names if self.far_end == "auto" else names[:1]

    def run(self, sample: NDArray[Any], n_traces: int, check_all: CheckAll) -> Outcome:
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

    def _run(self, sample: NDArray[Any], n_traces: int, check_all: CheckAll) -> Outcome:
        start = self._first_step(sample)
        hard = self._hardest(sample, start)
        least_terms = 1
        passes = 0  # over all traces
        for attempt in range(_ATTEMPTS):
            # 1. Search on the hard traces.
            candidate = self._scan(hard, start, least_terms)
            chosen = (candidate or self._last_resort()).with_method(n_traces)

            # 2. Check the answer on the sample, and then on all traces.
            allowed = self.tol * _CHECK_MARGIN if candidate else self.tol
            with cached(chosen.engines()) as engines:  # so that the transform itself finds them
                worst = Worst.of(engines, sample)
            if worst.errors[0] <= allowed and len(sample) < n_traces:
                worst = check_all(chosen)
                passes += 1
            if worst.errors[0] <= allowed:
                return chosen, float(worst.errors[0])
            if candidate is None:
                break
            # The trials leave padding out, so they cannot learn which η suits it. The highest does.
            if self.settings.padding and not self.fixed_eta and attempt == _PADDED_ATTEMPTS:
                return replace(self, fixed_eta=True)._run(sample, n_traces, check_all)

            # 3. Add the traces that failed to the hard ones.
            hard = np.concatenate([hard[-_HARD_KEPT:], worst.traces[worst.errors > allowed]])
            if passes > 1 or attempt > 4:  # passes are dear: overshoot rather than creep
                overshoot = _OVERSHOOT * 2 ** max(0, passes - 2)
                least_terms = math.ceil(candidate.n_terms * (1 + overshoot))
            if passes > 3 or attempt > 8:  # some traces keep defeating the sharper predictors
                self._far_ends = self._far_ends[:1]
        raise self._failure(chosen, float(worst.errors[0]))

    def _last_resort(self) -> Settings:
        """The settings to check if the search finds none: the first η, with the most terms."""
        return replace(self.settings, n_terms=self._most_terms(self.settings.eta))

    def _most_terms(self, eta: float) -> int:
        """The terms past which more cannot help at this η, or else the user's fixed number."""
        if self.fixed_terms:
            return self.settings.n_terms
        if not self.settings.max_frequency:
            return self.settings.enough_terms(eta)
        sampling = self.settings.problem().sampling
        return terms_to_hold(sampling.end * sampling.dt, sampling.k_max, eta)

    def _failure(self, last: Settings, error: float) -> LaguerreError:
        """The error to raise, given the last settings tried and what they left."""
        if not self.fixed_terms and (remedy := end_remedy(last)):
            return LaguerreError(
                f"tol={self.tol:g} cannot be reached: an error of {error:.1e} is left. {remedy}"
            )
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
        """The step to start from, by the landing rule.

        Its η is twice the frequency above which no trace has more than `tol`.
        """
        if self.fixed_eta or self.fixed_terms:
            return 0
        rows = real_rows(_evenly_spaced(sample, _SPECTRUM_TRACES))
        rows /= np.abs(rows).max(axis=1, keepdims=True, initial=1e-300)  # never 0/0
        window = np.kaiser(rows.shape[1], 1 - math.log(self.tol))
        power = np.abs(np.fft.rfft(rows * window)) ** 2
        power_above = np.cumsum(power[:, ::-1], axis=1)[:, ::-1]
        matters = (power_above > self.tol**2 * power_above[:, :1]).any(axis=0)
        n_bins = 1 + np.count_nonzero(matters)
        eta = 4 * math.pi * n_bins / (rows.shape[1] * self.settings.dt)
        steps = math.log(self.settings.default_eta / eta, _ETA_STEP)
        return min(_STEPS - _STRIDE, max(0, _STRIDE * round(steps / _STRIDE)))

    def _hardest(self, sample: NDArray[Any], start: int) -> NDArray[Any]:
        """A few traces of the sample, and the ones that lose the most energy under their fit."""
        if len(sample) <= 2 * _HARD:
            return sample
        few = _evenly_spaced(sample, _HARD)
        most_terms = self._most_terms(self._eta(start))
        fit = self._best_at(start, few, self._far_ends[:1], 1, most_terms)
        if fit is None:
            return few
        series = self._trials[start].series(sample, fit.far_end)
        with np.errstate(all="ignore"):
            lost = np.nan_to_num(energies(series[:, fit.n_terms :]) / energies(series))
        return np.concatenate([few, sample[np.argsort(-lost)[:_HARD]]])

    def _scan(self, traces: NDArray[Any], start: int, least_terms: int) -> Settings | None:
        """Find the best settings for these traces, or None if none meet the tolerance."""
        best: Settings | None = None
        best_step = start
        names = self._far_ends[:1]
        n_steps = 1 if self.fixed_eta else _STEPS

        def try_step(step: int) -> bool:
            """Keep the best settings at this step if they beat all so far, and say if they did."""
            nonlocal best, best_step
            if not 0 <= step < n_steps or (best and self.fixed_terms):
                return False
            most_terms = _cost(best) - 1 if best else self._most_terms(self._eta(min(step, start)))
            better = self._best_at(step, traces, names, least_terms, most_terms)
            if better is None:
                return False
            best = better
            best_step = step
            return True

        # 1. Try the first η with the first far end, and then with the others that promise a gain.
        try_step(start)
        if len(self._far_ends) > 1:
            names = self._far_ends
            if not self.fixed_terms:  # with fixed terms, the first η shows little
                n_terms = best.n_terms if best else self._most_terms(self._eta(start))
                names = self._trial(start, n_terms).promising(traces, names, n_terms)
            if len(names) > 1:
                try_step(start)

        # 2. Walk η down, and then up, while that saves terms.
        for stride in (_STRIDE, -_STRIDE):
            walks_until_met = stride < 0 or self.fixed_terms
            step = start + stride
            misses = 0
            while 0 <= step < _STEPS and (misses < _PATIENCE or (best is None and walks_until_met)):
                if try_step(step):
                    misses = 0
                elif best is None or self._closest.get(step, 0) < _NARROW * self.tol:
                    misses += 1
                else:
                    misses += _PATIENCE
                step += stride

        # 3. Try the steps beside the best, which the strides passed over.
        for step in (best_step - 1, best_step + 1):
            try_step(step)
        return best

    def _best_at(
        self, step: int, traces: NDArray[Any], names: list[str], least_terms: int, most_terms: int
    ) -> Settings | None:
        """The settings at this step of η, with that of the named far ends which needs fewest terms.

        They are None if every far end needs more than `most_terms`.
        """
        best = None
        for far_end in names:
            low = max(least_terms - 1, self._too_few.get((step, far_end), 0))
            high = most_terms if self.fixed_terms else int(most_terms / _handicap(far_end))
            if high <= low:
                continue
            n_terms = self._fewest_terms(step, far_end, traces, low, high)
            if n_terms is not None:
                best = replace(self.settings, eta=self._eta(step), n_terms=n_terms, far_end=far_end)
                most_terms = 0 if self.fixed_terms else _cost(best) - 1
        return best

    def _trial(self, step: int, n_terms: int) -> Trial:
        """A trial at this step with at least `n_terms` terms, kept from before if possible."""
        trial = self._trials.get(step)
        if trial is None or trial.settings.n_terms < n_terms:
            if len(self._trials) * n_terms > _KEPT_TERMS:
                self._trials.clear()
            spare = 0 if self.fixed_terms else n_terms // 8  # for harder traces to come
            trial = Trial(replace(self.settings, eta=self._eta(step), n_terms=n_terms + spare))
            self._trials[step] = trial
        return trial

    def _fewest_terms(
        self, step: int, far_end: str, traces: NDArray[Any], low: int, high: int
    ) -> int | None:
        """Bisect on the true round trip above `low` terms. Return None if even `high` fail."""
        trial = self._trial(step, high)
        series = trial.series(traces, far_end)
        wanted = trial.targets(traces)

        def holds(n_terms: int) -> bool:
            error = float(trial.errors(series, n_terms, wanted).max())
            self._closest[step] = min(error, self._closest.get(step, math.inf))
            if error <= _TRIAL_MARGIN * self.tol:
                return True
            self._too_few[step, far_end] = n_terms
            return False

        if not holds(high):
            return None
        if self.fixed_terms:
            return high
        # The answer is mostly just below `high`, so the first cuts stay near it.
        drop = max(1, high // 128)
        while high - low > max(1, high // _TERMS_RESOLUTION):
            middle = max((low + high) // 2, high - drop)
            drop *= 4
            if holds(middle):
                high = middle
            else:
                low = middle
        return high


def search_settings(search: Search, rows: Rows, smooth: bool) -> Settings:
    """Run the search on rows in memory, or on a Dask array of them.

    `smooth` says that the data allow that continuation, though the user has not asked for it.
    """
    sample = to_host(rows[:: len(rows) // sample_size(*rows.shape)])
    if not np.isfinite(sample).all():
        _finite_block(rows, first_trace=0)  # names the trace by its place among all of them
    check_all = partial(_worst_of_all, rows)

    def settings_from(variant: Search) -> Settings:
        settings, _ = variant.run(sample, len(rows), check_all)
        return settings

    if not smooth:
        return settings_from(search)
    smooth_search = replace(search, settings=replace(search.settings, continuation="smooth"))
    if search.far_end == "auto":
        return settings_from(smooth_search)

    # The terms should also do for a plan, whose continuation is the bounded one.
    try:
        chosen = settings_from(replace(search, far_end=search.settings.far_end))
    except LaguerreError:
        chosen = settings_from(smooth_search)
        if chosen.far_end == search.settings.far_end:  # else the search has warned
            warn(f'tol={search.tol:g} is met only with continuation="smooth"; give a plan that too')
        return chosen
    smoothed = replace(chosen, continuation="smooth")
    return smoothed if check_all(smoothed).errors[0] <= _CHECK_MARGIN * search.tol else chosen


def _worst_of_all(rows: Rows, settings: Settings) -> Worst:
    """Make a round trip of all rows, a block at a time."""
    with cached(settings.engines()) as engines:  # which the search has just built
        height = 4 * block_height(engines)
        starts = range(0, len(rows), height)
        blocks = (_finite_block(rows[start : start + height], start) for start in starts)
        return reduce(Worst.merged, (Worst.of(engines, block) for block in blocks))


def _finite_block(rows: Rows, first_trace: int) -> Array:
    """Load the rows if they are lazy, and refuse any sample that is not finite."""
    block = np.asarray(rows) if is_lazy(rows) else rows
    checks.require_finite(block, "sample", first_trace)
    return block
