"""Choosing `eta` and the fewest terms that keep every trace within a tolerance.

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
from .._dispatch.directions import run_rows
from .._errors import LaguerreError
from .accuracy import Worst, block_height, relative_errors
from .parameters import Settings, default_eta, lossless_terms

_FLOORS = {"float32": 1e-6, "float64": 1e-13}
_ETA_STEP = 2**0.25  # the terms needed are flat near the best η: this grid costs under 1%
_PATIENCE = 5  # steps of η without a gain before the scan stops
_SAMPLE_VALUES = 1 << 21


def sample_size(n_traces: int, n_samples: int) -> int:
    """How many traces to fit first, before any pass over all of them."""
    return min(n_traces, max(4, min(1024, _SAMPLE_VALUES // n_samples)))


def checked_tolerance(tol: Any, dtype: str) -> float:
    value = checks.positive("tol", tol)
    if value >= 1:
        raise LaguerreError(f"tol is a relative error, so it must be below 1, not {value:g}")
    if value < _FLOORS[dtype]:
        raise _unreachable(value, dtype, f"its rounding is about {_FLOORS[dtype]:g}")
    return value


def _unreachable(tol: float, dtype: str, reason: str) -> LaguerreError:
    remedy = "use float64 or a larger tol" if dtype == "float32" else "use a larger tol"
    return LaguerreError(f"tol={tol:g} cannot be reached in {dtype}: {reason}; {remedy}")


@dataclass
class Search:
    """`settings` holds the user's `eta` or `n_terms` where those are fixed."""

    settings: Settings
    tol: float
    fixed_eta: bool
    fixed_terms: bool

    def run(
        self, sample: NDArray[Any], n_traces: int, check_all: Callable[[Settings], Worst]
    ) -> tuple[Settings, float]:
        """Return the settings, with their method chosen, and the worst error of all traces."""
        hard = sample[:: -(-len(sample) // 8)]
        least, passes = 1, 0
        for attempt in range(64):
            found = self._scan(hard, least)
            chosen = (found or self._last_resort()).with_method(n_traces)
            worst = Worst.of(chosen.engines(), sample)
            allowed = self.tol * (0.995 if found else 1)  # room for another sum's rounding
            if worst.errors[0] <= allowed and len(sample) < n_traces:
                worst, passes = check_all(chosen), passes + 1
            if worst.errors[0] <= allowed:
                return chosen, float(worst.errors[0])
            if found is None:
                break
            hard = np.concatenate([hard[-24:], worst.traces[worst.errors > allowed]])
            if passes > 1 or attempt > 4:  # passes are dear: overshoot rather than creep
                least = math.ceil(found.n_terms * (1 + 0.01 * 2 ** max(0, passes - 2)))
        raise self._failure(chosen, float(worst.errors[0]))

    def _last_resort(self) -> Settings:
        if self.fixed_terms:
            return self.settings
        return replace(self.settings, n_terms=self._most_terms(self.settings.eta))

    def _most_terms(self, eta: float) -> int:
        if self.fixed_terms:
            return self.settings.n_terms
        return lossless_terms(self.settings.n_samples, self.settings.dt, eta)

    def _failure(self, last: Settings, error: float) -> LaguerreError:
        if last.lossless:
            return _unreachable(self.tol, last.dtype, f"rounding alone leaves {error:.1e}")
        return LaguerreError(
            f"tol={self.tol:g} cannot be met with {last.n_terms} terms: at eta={last.eta:g} the "
            f"worst trace has an error of {error:.1e}; leave the number of terms out"
        )

    def _scan(self, traces: NDArray[Any], least: int) -> Settings | None:
        """Lower η from its default for as long as that saves terms."""
        first = self.settings.eta if self.fixed_eta else default_eta(self.settings.dt)
        most, best, misses = self._most_terms(first), None, 0
        for step in range(1 if self.fixed_eta else 48):
            if least > most or (misses > _PATIENCE and not self.fixed_terms):
                break
            trial = replace(self.settings, eta=first / _ETA_STEP**step, n_terms=most)
            n_terms = self._fewest_terms(trial, traces, least)
            misses = 0 if n_terms else misses + 1
            if n_terms:
                best, most = replace(trial, n_terms=n_terms), n_terms - 1
                if self.fixed_terms:
                    break
        return best

    def _fewest_terms(self, trial: Settings, traces: NDArray[Any], least: int) -> int | None:
        """Bisect on the true round trip. A series' first terms do not depend on its length."""
        plain = replace(trial, method="fast", device="cpu", pieces=None, padding=None)
        engines = plain.engines()
        series = run_rows(engines, "forward", traces)

        def holds(n_terms: int) -> bool:
            cut = series.copy()
            cut[:, n_terms:] = 0
            # The margin covers the rounding by which methods and devices differ.
            return bool(
                relative_errors(run_rows(engines, "inverse", cut), traces).max() <= 0.99 * self.tol
            )

        low, high = least - 1, trial.n_terms
        if not holds(high):
            return None
        while high - low > max(1, high // 400) and not self.fixed_terms:
            middle = (low + high) // 2
            low, high = (low, middle) if holds(middle) else (middle, high)
        return high


def fitted(search: Search, rows: Any) -> Settings:
    """Run the search on rows in memory, or on a Dask array of them."""

    def loaded(first: int, block: Any) -> Array:
        block = np.asarray(block) if is_lazy(block) else block
        checks.require_finite(block, "sample", first)
        return block

    def check_all(settings: Settings) -> Worst:
        engines = settings.engines()
        height = 4 * block_height(engines)
        starts = range(0, len(rows), height)
        return reduce(
            Worst.merged, (Worst.of(engines, loaded(i, rows[i : i + height])) for i in starts)
        )

    stride = len(rows) // sample_size(*rows.shape)
    sample = to_host(rows[::stride])
    if not np.isfinite(sample).all():
        loaded(0, rows)  # names the trace by its place among all of them
    return search.run(sample, len(rows), check_all)[0]
