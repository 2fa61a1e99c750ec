"""Measuring round trips, and telling the user when a series cannot hold the data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends import to_host
from .._backends.base import Array
from .._dispatch.directions import Direction, run_rows
from .._dispatch.engine import Engines
from .._errors import warn
from .parameters import Settings, default_eta, lossless_terms

BOUNDS = {"float32": 1e-5, "float64": 1e-10}  # the round trip of a lossless plan
_BLOCK_VALUES = 1 << 23
_KEPT = 8


def relative_errors(approximate: Array, exact: Array) -> NDArray[np.float64]:
    """The relative L2 error of each row. A dead trace that comes back dead has none."""
    exact = exact.astype(np.float64)
    scale = abs(exact).max(axis=1, keepdims=True)
    scale += scale == 0
    miss = to_host((((approximate - exact) / scale) ** 2).sum(axis=1))
    return np.sqrt(miss / np.maximum(to_host(((exact / scale) ** 2).sum(axis=1)), 1.0))


def block_height(engines: Engines) -> int:
    problem = engines.problem
    return max(1, _BLOCK_VALUES // max(problem.n_terms, 4 * problem.sampling.n_samples))


def round_trip_errors(
    engines: Engines, rows: Array, series: Array | None = None
) -> NDArray[np.float64]:
    """The error of each row, in bounded memory. `series` are its coefficients, if at hand."""
    errors, height = [], block_height(engines)
    for start in range(0, len(rows), height):
        place = slice(start, start + height)
        terms = run_rows(engines, "forward", rows[place]) if series is None else series[place]
        errors.append(relative_errors(run_rows(engines, "inverse", terms), rows[place]))
    return np.concatenate(errors)


@dataclass(frozen=True)
class Worst:
    """The few traces that came back worst, the very worst first."""

    errors: NDArray[np.float64]
    traces: NDArray[Any]

    @classmethod
    def of(cls, engines: Engines, rows: Array) -> "Worst":
        errors = round_trip_errors(engines, rows)
        order = np.argsort(-errors)[:_KEPT]
        return cls(errors[order], np.stack([to_host(rows[int(row)]) for row in order]))

    def merged(self, other: "Worst") -> "Worst":
        errors = np.concatenate([self.errors, other.errors])
        order = np.argsort(-errors)[:_KEPT]
        return Worst(errors[order], np.concatenate([self.traces, other.traces])[order])


def warn_if_lossy(settings: Settings, error: float, trace: int) -> None:
    if error <= BOUNDS["float32"]:
        return
    n_samples, dt, eta = settings.n_samples, settings.dt, settings.eta
    remedy = (
        f"Any data is held by {lossless_terms(n_samples, dt, eta)} terms at this eta, or by "
        f"{lossless_terms(n_samples, dt, default_eta(dt))} terms at eta={default_eta(dt):.6g}; "
        "a tolerance (tol) finds the fewest terms for this data"
    )
    if settings.padding is not None:
        enough = replace(settings, padding=None).lossless
        remedy = "Leave padding out, so that the periods cannot mix" + f". {remedy}" * (not enough)
    warn(
        f"eta={eta:g} with {settings.n_terms} terms cannot hold the data: trace {trace} comes back "
        f"with a relative error of {error:.1e}. {remedy}"
    )


@dataclass
class Reviewed(Direction):
    """The forward map, with a warning if its series do not give the traces back."""

    settings: Settings

    def review(self, rows: Array, results: Array) -> None:
        errors = round_trip_errors(self.engines, rows, results)
        warn_if_lossy(self.settings, float(errors.max()), int(errors.argmax()))
