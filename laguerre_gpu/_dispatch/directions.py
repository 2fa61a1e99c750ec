"""The forward map, the inverse and their transposes, as `Operation`s."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends import device_of
from .._backends.base import Array, Backend, Step
from .._errors import LaguerreError, warn
from .base import Operation
from .engine import Engines
from .wrappers import map_rows

_TRANSPOSES = {
    "forward": "adjoint",
    "adjoint": "forward",
    "inverse": "transposed",
    "transposed": "inverse",
}


def warn_if_rounded(alpha: float, dtype: Any) -> None:
    if alpha > 4 and np.finfo(dtype).dtype == np.float32:
        warn(
            f"with alpha={alpha:g}, rounding in float32 spoils the first terms, though the traces "
            'come back; use float64 (--dtype, or dtype="float64" in Python)'
        )


@dataclass
class Direction(Operation):
    """One of the maps of `Engine.step`."""

    engines: Engines
    direction: str

    def __post_init__(self) -> None:
        self.source = "term" if self.direction in ("inverse", "adjoint") else "time"
        self.target = "term" if self.direction in ("forward", "transposed") else "time"
        self._problem = problem = self.engines.problem
        self.dt = problem.sampling.dt
        self.gain = self.dt if self.direction in ("forward", "adjoint") else problem.eta
        if self.direction == "adjoint" and problem.padding is not None:
            raise LaguerreError(
                "a plan with padding= has no adjoint: its energy cut is not linear; "
                "leave padding out"
            )

    def n_out(self, n_in: int) -> int:
        lengths = {"time": self._problem.sampling.n_samples, "term": self._problem.n_terms}
        if n_in != lengths[self.source]:
            unit = "samples" if self.source == "time" else "terms"
            raise LaguerreError(
                f"the {self.name} have {n_in} {unit} along the axis, and the plan is for "
                f"{lengths[self.source]}; check axis=, or make a plan for this length"
            )
        return lengths[self.target]

    def dtype(self, given: np.dtype[Any]) -> np.dtype[Any]:
        wider = given.kind == "f" and given.itemsize > 4
        return np.dtype(np.float64) if wider else self._problem.dtype

    def backend(self, device: str, dtype: np.dtype[Any]) -> Backend:
        asked = self.engines.asked
        if device != "cpu" and asked not in ("auto", "cuda", device):
            raise LaguerreError(
                f"the {self.name} are on {device} and the plan is for {asked}; move them, or make "
                f'the plan with device="{device}"'
            )
        return self.engines.on(self.engines.device if device == "cpu" else device, dtype).backend

    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        return self.engines.on(backend.name, dtype).step(self.direction)

    def coordinate(self) -> NDArray[Any] | None:
        return self._problem.sampling.times() if self.target == "time" else None

    def review(self, rows: Array, results: Array) -> None:
        if self.direction == "forward":
            warn_if_rounded(self._problem.alpha, results.dtype)

    def transposed(self) -> Operation:
        return Direction(self.engines, _TRANSPOSES[self.direction])


def run_rows(engines: Engines, direction: str, rows: Array) -> Array:
    """One of the maps, on rows that have been checked already."""
    operation = Direction(engines, direction)
    dtype, device = operation.result_type(rows.dtype), device_of(rows)
    backend = operation.backend(device, np.finfo(dtype).dtype)
    with backend.selected():
        empty = backend.host_empty if device == "cpu" else backend.xp.empty
        out = empty((len(rows), operation.n_out(rows.shape[1])), dtype)
        map_rows(operation, backend, rows, out)
    return out
