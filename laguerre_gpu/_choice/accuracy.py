"""Measuring round trips, and telling the user when a series cannot hold the data."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends import to_host
from .._backends.base import Array
from .._dispatch.directions import Direction, run_rows
from .._dispatch.engine import Engines
from .._dispatch.operations import energies
from .._errors import warn
from .parameters import Settings

BOUNDS = {"float32": 1e-5, "float64": 1e-10}  # the round trip of a lossless plan
FILTERED_BOUND = 2e-4  # and of one with `max_frequency`
_BLOCK_VALUES = 1 << 23  # in one block of a round trip, which bounds its memory
_LARGEST_TAIL = 3  # times a trace's peak: a predicted sample past that is amplified noise
_WORST_TRACES = 8  # that a `Worst` keeps

# To see whether traces start from rest, so many of their first samples make a round trip, and the
# error is measured on the first of those.
_START_SAMPLES = 128
_MEASURED_START_SAMPLES = 32
_START_ETA_RANGE = 8  # η stays within this factor below its default, which keeps the terms few


def relative_errors(approximate: Array, exact: Array) -> NDArray[np.float64]:
    """The relative L2 error of each row. A dead trace that comes back dead has none."""
    exact = exact.astype(np.result_type(exact.dtype, approximate.dtype), copy=False)
    miss = approximate - exact
    if exact.real.itemsize > 4:  # so that squares neither overflow nor vanish
        scale = abs(exact).max(axis=1, keepdims=True)
        scale += scale == 0  # one for a dead trace
        miss, exact = miss / scale, exact / scale
    energy = to_host(energies(exact))
    return np.sqrt(to_host(energies(miss)) / np.where(energy > 0, energy, 1))


def targets(engines: Engines, rows: Array) -> Array:
    """The traces that a round trip should give back: filtered, if there is a `max_frequency`."""
    return run_rows(engines, "filtered", rows) if engines.problem.sampling.max_frequency else rows


def block_height(engines: Engines) -> int:
    """How many traces make a round trip at once."""
    problem = engines.problem
    return max(1, _BLOCK_VALUES // max(problem.n_terms, 4 * problem.sampling.n_samples))


def round_trip_errors(
    engines: Engines, rows: Array, series: Array | None = None
) -> NDArray[np.float64]:
    """The error of each row, in bounded memory. `series` are the rows' coefficients, if at hand."""
    errors = []
    height = block_height(engines)
    for start in range(0, len(rows), height):
        place = slice(start, start + height)
        terms = run_rows(engines, "forward", rows[place]) if series is None else series[place]
        restored = run_rows(engines, "inverse", terms)
        errors.append(relative_errors(restored, targets(engines, rows[place])))
    return np.concatenate(errors)


@dataclass(frozen=True)
class Worst:
    """The few traces that came back worst, the very worst first."""

    errors: NDArray[np.float64]
    traces: NDArray[Any]

    @classmethod
    def of(cls, engines: Engines, rows: Array) -> "Worst":
        errors = round_trip_errors(engines, rows)
        order = np.argsort(-errors)[:_WORST_TRACES]
        return cls(errors[order], np.stack([to_host(rows[int(row)]) for row in order]))

    def merged(self, other: "Worst") -> "Worst":
        errors = np.concatenate([self.errors, other.errors])
        order = np.argsort(-errors)[:_WORST_TRACES]
        return Worst(errors[order], np.concatenate([self.traces, other.traces])[order])


def warn_if_lossy(settings: Settings, error: float, trace: int) -> None:
    """Warn, with a remedy, if the worst trace's error is past float32's bound, or the filter's."""
    if error <= (FILTERED_BOUND if settings.max_frequency else BOUNDS["float32"]):
        return
    if settings.alpha and settings.holds_any_data:
        warn(
            f"trace {trace} does not start from rest, as alpha={settings.alpha:g} needs: it comes "
            f"back with a relative error of {error:.1e}. Mute its first samples, or use alpha=0"
        )
        return
    warn(
        f"eta={settings.eta:g} with {settings.n_terms} terms cannot hold the data: trace {trace} "
        f"comes back with a relative error of {error:.1e}. {'. '.join(_remedies(settings))}"
    )


def warn_if_tail_blows_up(settings: Settings, rows: Array) -> None:
    """Warn if the far end predicts samples that dwarf their trace.

    No round trip shows that: the samples still come back, or a filter spoils its target too.
    """
    after = settings.problem().sampling.after()
    with np.errstate(all="ignore"):
        tails = abs(to_host(rows[:, rows.shape[1] - len(after) :]) @ after).max(axis=1)
        gains = np.nan_to_num(tails / to_host(abs(rows).max(axis=1)))
    if gains.max() > _LARGEST_TAIL:
        warn(
            f"the far end {settings.far_end!r} suits only smooth data: it continues trace "
            f"{gains.argmax()} at {gains.max():.2g} times its peak. Leave it out"
        )


def end_remedy(settings: Settings) -> str:
    """A sentence on the option for the end of the traces that may spoil them, or else ""."""
    if settings.padding is not None:
        return "Leave padding out, so that the periods cannot mix"
    if settings.far_end != "bounded":
        return f"The far end {settings.far_end!r} suits only smooth data; leave it out"
    return ""


def _remedies(settings: Settings) -> list[str]:
    """Sentences that say how to change settings which cannot hold the data."""
    default_eta = settings.default_eta
    more_terms = (
        f"Any data is held by {settings.enough_terms(settings.eta)} terms at this eta, or by "
        f"{settings.enough_terms(default_eta)} terms at eta={default_eta:.6g}; "
        "a tolerance (tol) finds the fewest terms for this data"
    )
    remedy = end_remedy(settings)
    remedies = [remedy] if remedy else []
    if not remedy or settings.n_terms < settings.enough_terms(settings.eta):
        remedies.append(more_terms)
    if settings.alpha:
        remedies.append("With alpha, traces must also start from rest")
    return remedies


def needs_round_trip(settings: Settings) -> bool:
    """Whether only a whole round trip shows if the series hold the traces."""
    return not settings.holds_any_data or bool(settings.alpha and settings.max_frequency)


@lru_cache(maxsize=8)
def _start_error_map(settings: Settings) -> NDArray[np.float64]:
    """The map from the first samples to what a round trip with α misses of the very first."""
    engines = settings.engines()
    impulses = np.eye(settings.n_samples)
    restored = run_rows(engines, "inverse", run_rows(engines, "forward", impulses))
    return (restored - impulses)[:, :_MEASURED_START_SAMPLES]


def start_errors(settings: Settings, rows: Array) -> NDArray[np.float64]:
    """The part of each row's round-trip error that comes of not starting from rest."""
    head = replace(settings, n_samples=min(settings.n_samples, _START_SAMPLES), dtype="float64")
    eta = min(max(head.eta, head.default_eta / _START_ETA_RANGE), head.default_eta)
    head = replace(head, eta=eta, n_terms=head.enough_terms(eta), method="fast", pieces=None)
    table = _start_error_map(replace(head, device="cpu", workers=1))
    with np.errstate(over="ignore", invalid="ignore"):
        missed = energies(to_host(rows[:, : len(table)]) @ table)
        energy = to_host(energies(rows))
        return np.nan_to_num(np.sqrt(missed / np.where(energy > 0, energy, 1)))


@dataclass
class Reviewed(Direction):
    """The forward map, with a warning if its series do not give the traces back."""

    settings: Settings

    def review(self, rows: Array, results: Array, batch: tuple[int, ...]) -> None:
        super().review(rows, results, batch)
        if needs_round_trip(self.settings):
            errors = round_trip_errors(self.engines, rows, results)
        else:
            errors = start_errors(self.settings, rows)
        warn_if_lossy(self.settings, float(errors.max()), int(errors.argmax()))
