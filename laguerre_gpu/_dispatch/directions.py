"""The forward map, the inverse and their transposes, as `Operation`s."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends import device_of, to_host
from .._backends.base import Array, Backend, Step
from .._errors import LaguerreError, warn
from .._memory import refusing_exhaustion
from .arrays import apply, untraced
from .base import Axis, Operation
from .engine import Engines
from .wrappers import map_rows

_FEW_VALUES = 1 << 17
_TRANSPOSES = {
    "forward": "adjoint",
    "adjoint": "forward",
    "inverse": "inverse_adjoint",
    "inverse_adjoint": "inverse",
}
_TO_TERMS = "forward", "inverse_adjoint"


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
        self.target = "term" if self.direction in _TO_TERMS else "time"
        self._problem = problem = self.engines.problem
        self.dt = problem.sampling.dt
        self.gain = self.dt if self.direction in ("forward", "adjoint") else problem.eta
        if self.direction == "adjoint":
            self.linear_part()

    def linear_part(self) -> Operation:
        if self.direction in ("forward", "adjoint") and self._problem.padding is not None:
            raise LaguerreError(
                "a plan with padding= has no adjoint: its energy cut is not linear; "
                "leave padding out"
            )
        return self

    def n_out(self, n_in: int) -> int:
        lengths = {"time": self._problem.sampling.n_samples, "term": self._problem.n_terms}
        if n_in != lengths[self.source]:
            unit = "samples" if self.source == "time" else "terms"
            message = (
                f"the {self.name} have {n_in} {unit} along the axis, and the plan is for "
                f"{lengths[self.source]}; check axis=, or make a plan for this length"
            )
            if self.direction == "forward":
                message += (
                    ". The plan of a series made with from_shot takes samples from the shot; for a "
                    "gather, call transform with from_shot=True and that series' eta and n_terms"
                )
            raise LaguerreError(message)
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

    def transposed_step(
        self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int
    ) -> Step:
        return self.engines.on(backend.name, dtype).step(_TRANSPOSES[self.direction])

    def coordinate(self) -> NDArray[Any] | None:
        return self._problem.sampling.times() if self.target == "time" else None

    def review(self, rows: Array, results: Array, batch: tuple[int, ...]) -> None:
        if self.direction == "forward":
            warn_if_rounded(self._problem.alpha, results.dtype)
        if device_of(rows) == "cpu" and (doubt := self.underflow_warning(rows)):
            warn(doubt)

    def underflow_warning(self, rows: Array, first: int = 0) -> str:
        """A warning, if the device would lose digits of a row. They count from `first`."""
        dtype = self.dtype(rows.real.dtype)
        least = self.backend(device_of(rows), dtype).least_peak
        if not least or dtype != np.float32 or rows.dtype.kind not in "fc":
            return ""
        # The terms are about dt times the samples.
        least *= max(1.0, 0.4 / self._problem.sampling.dt) if self.source == "time" else 0.04
        peaks = to_host(abs(rows).max(axis=1))
        if not len(faint := np.flatnonzero((peaks > 0) & (peaks < least))):
            return ""
        return (
            f"trace {first + faint[0]} peaks at {peaks[faint[0]]:.1e}, and below {least:.0e} a GPU "
            'loses digits in float32; scale the data up, or use float64 or the device "cpu"'
        )


@untraced
def run_direction(engines: Engines, direction: str, data: Any, axis: Axis, out: Any) -> Any:
    """A plan's call. For a few plain traces, the door would take longer than the kernel."""
    if type(data) is np.ndarray and axis is None and 0 < data.size <= _FEW_VALUES:
        result = _few_traces(engines, direction, data, out)
        if result is not None:
            return result
    return apply(Direction(engines, direction), data, axis, out)


def _few_traces(engines: Engines, direction: str, data: NDArray[Any], out: Any) -> Any:
    """None for anything that is not just as the kernel takes it."""
    problem, step = engines.problem, engines.built_step(direction)
    sizes = problem.sampling.n_samples, problem.n_terms
    n_in, n_out = sizes if direction in _TO_TERMS else sizes[::-1]
    plain = data.dtype == problem.dtype and data.flags.c_contiguous and data.flags.aligned
    if not (plain and data.shape[-1:] == (n_in,) and step and step.strided) or problem.alpha:
        return None
    shape, rows = (*data.shape[:-1], n_out), data.reshape(-1, n_in)
    if out is None:
        out = np.empty(shape, data.dtype)
    elif type(out) is not np.ndarray or (out.shape, out.dtype, out.flags.carray) != (
        shape,
        data.dtype,
        True,
    ):
        return None
    limit = 1e30 / max(1.0, problem.eta, problem.sampling.dt)  # below any that the door sets
    if (
        len(rows) * n_out > _FEW_VALUES
        or np.may_share_memory(out, data)
        or not abs(rows).max() < limit
    ):
        return None
    assert step.fused
    with refusing_exhaustion():
        step.fused(rows, out.reshape(-1, n_out))
    return out


def run_rows(engines: Engines, direction: str, rows: Array, across: bool = False) -> Array:
    """One of the maps, on checked rows. With `across`, the results may lie side by side."""
    operation = Direction(engines, direction)
    dtype, device = operation.result_type(rows.dtype), device_of(rows)
    backend = operation.backend(device, np.finfo(dtype).dtype)
    with backend.selected():
        empty = backend.host_empty if device == "cpu" else backend.xp.empty
        shape = len(rows), operation.n_out(rows.shape[1])
        out = empty(shape[::-1], dtype).T if across and backend.strided else empty(shape, dtype)
        map_rows(operation, backend, rows, out)
    return out
