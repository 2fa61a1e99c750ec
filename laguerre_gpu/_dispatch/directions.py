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
from .base import Axis, Kind, Nested, Operation
from .engine import DirectionName, Engines
from .wrappers import map_rows

# The most values, of input and of output, for which `run_direction` skips the general checks.
_FEW_VALUES = 1 << 17
# The largest input on that short path, before the gain. It is below any `Operation.limit`.
_FEW_TRACES_LIMIT = 1e30

_LARGEST_ALPHA_IN_FLOAT32 = 4  # above it, rounding spoils the first terms

# Input gets a warning of underflow if it peaks below the back end's `least_peak` times a factor.
# The terms are about dt times the samples, so the factor for traces is divided by dt.
_TRACE_PEAK_FACTOR = 0.4
_TERM_PEAK_FACTOR = 0.04

_TRANSPOSES: dict[DirectionName, DirectionName] = {
    "forward": "adjoint",
    "adjoint": "forward",
    "inverse": "inverse_adjoint",
    "inverse_adjoint": "inverse",
}
_TO_TERMS = "forward", "inverse_adjoint"


def warn_if_rounded(alpha: float, dtype: np.dtype[Any] | str) -> None:
    """Warn if α is too large for the terms to be accurate in the precision of `dtype`."""
    if alpha > _LARGEST_ALPHA_IN_FLOAT32 and np.finfo(dtype).dtype == np.float32:
        warn(
            f"with alpha={alpha:g}, rounding in float32 spoils the first terms, though the traces "
            'come back; use float64 (--dtype, or dtype="float64" in Python)'
        )


@dataclass
class Direction(Operation):
    """A plan's map from traces to terms or from terms to traces, run by the plan's engines."""

    engines: Engines
    direction: DirectionName

    def __post_init__(self) -> None:
        self.source = "term" if self.direction in ("inverse", "adjoint") else "time"
        self.target = "term" if self.direction in _TO_TERMS else "time"  # "filtered" stays in time
        self._problem = self.engines.problem
        self.dt = self._problem.sampling.dt
        self.gain = self.dt if self.direction in ("forward", "adjoint") else self._problem.eta
        if self.direction == "adjoint":
            self.linear_part()  # refuses a plan that has no adjoint

    def linear_part(self) -> Operation:
        if self.direction in ("forward", "adjoint") and self._problem.padding is not None:
            raise LaguerreError(
                "a plan with padding= has no adjoint, and passes no gradients; leave padding out"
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

    def dtype(self, input_type: np.dtype[Any]) -> np.dtype[Any]:
        """The plan's precision, or float64 for floats that are wider than float32."""
        is_wide = input_type.kind == "f" and input_type.itemsize > 4
        return np.dtype(np.float64) if is_wide else self._problem.dtype

    def backend(self, device: str, dtype: np.dtype[Any]) -> Backend:
        asked = self.engines.asked
        if device != "cpu" and asked not in ("auto", "cuda", device):
            raise LaguerreError(
                f"the {self.name} are on {device} and the plan is for {asked}; move them, or make "
                f'the plan with device="{device}"'
            )
        if device == "cpu":
            device = self.engines.device
        return self.engines.on(device, dtype).backend

    def step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        return self.engines.on(backend.name, dtype).step(self.direction)

    def transposed_step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        return self.engines.on(backend.name, dtype).step(_TRANSPOSES[self.direction])

    def coordinate(self) -> NDArray[Any] | None:
        return self._problem.sampling.times() if self.target == "time" else None

    def review(self, rows: Array, results: Array, batch: tuple[int, ...]) -> None:
        if self.direction == "forward":
            warn_if_rounded(self._problem.alpha, results.dtype)
        if device_of(rows) == "cpu":
            warning = self.underflow_warning(rows)
            if warning:
                warn(warning)

    def underflow_warning(self, rows: Array, first: int = 0) -> str:
        """A warning if a row is so weak that the device would lose digits, and otherwise "".

        `first` is the number of the first row among all the traces.
        """
        dtype = self.dtype(rows.real.dtype)
        least_peak = self.backend(device_of(rows), dtype).least_peak
        if not least_peak or dtype != np.float32 or rows.dtype.kind not in "fc":
            return ""
        if self.source == "time":
            least_peak *= max(1.0, _TRACE_PEAK_FACTOR / self._problem.sampling.dt)
        else:
            least_peak *= _TERM_PEAK_FACTOR
        peaks = to_host(abs(rows).max(axis=1))
        weak_rows = np.flatnonzero((peaks > 0) & (peaks < least_peak))
        if not len(weak_rows):
            return ""
        row = weak_rows[0]
        return (
            f"trace {first + row} peaks at {peaks[row]:.1e}, and below {least_peak:.0e} a GPU "
            'loses digits in float32; scale the data up, or use float64 or the device "cpu"'
        )


@untraced
def run_direction(
    engines: Engines,
    direction: DirectionName,
    data: Kind | Nested | complex,
    axis: Axis,
    out: object,
) -> Kind:
    """Run a plan one way.

    A small NumPy array skips the general checks, which would take longer than the kernel.
    """
    if type(data) is np.ndarray and axis is None and 0 < data.size <= _FEW_VALUES:
        result = _few_traces(engines, direction, data, out)
        if result is not None:
            return result  # type: ignore[return-value]  # `Kind` is NumPy's array here
    return apply(Direction(engines, direction), data, axis, out)


def _few_traces(
    engines: Engines, direction: DirectionName, data: Array, out: object
) -> Array | None:
    """Hand a small array straight to the CPU's compiled kernel, and return the result.

    Return None unless everything is just as the kernel takes it. The general path then converts
    the arguments, or refuses them. A call lasts microseconds, so the checks are written inline.
    """
    problem = engines.problem
    step = engines.built_step(direction)
    if step is None or not step.strided or problem.alpha:
        return None
    if direction in _TO_TERMS:
        n_in, n_out = problem.sampling.n_samples, problem.n_terms
    else:
        n_in, n_out = problem.n_terms, problem.sampling.n_samples

    if data.dtype != problem.dtype or data.shape[-1:] != (n_in,):
        return None
    if not (data.flags.c_contiguous and data.flags.aligned):
        return None
    rows = data.reshape(-1, n_in)
    if len(rows) * n_out > _FEW_VALUES:
        return None

    shape = (*data.shape[:-1], n_out)
    if out is None:
        out = np.empty(shape, data.dtype)
    elif not (
        type(out) is np.ndarray
        and out.shape == shape
        and out.dtype == data.dtype
        and out.flags.carray
    ):
        return None
    if np.may_share_memory(out, data):
        return None

    limit = _FEW_TRACES_LIMIT / max(1.0, problem.eta, problem.sampling.dt)
    if not abs(rows).max() < limit:  # a NaN fails this comparison too
        return None
    assert step.fused
    with refusing_exhaustion():
        step.fused(rows, out.reshape(-1, n_out))
    return out


def run_rows(
    engines: Engines, direction: DirectionName, rows: Array, across: bool = False
) -> Array:
    """Run a plan one way, on rows that have been checked already.

    With `across`, the result is in Fortran order if the back end can write that, which suits a
    file whose traces lie side by side.
    """
    operation = Direction(engines, direction)
    dtype = operation.result_type(rows.dtype)
    device = device_of(rows)
    backend = operation.backend(device, np.finfo(dtype).dtype)
    with backend.selected():
        empty = backend.host_empty if device == "cpu" else backend.xp.empty
        n_out = operation.n_out(rows.shape[1])
        if across and backend.strided:
            out = empty((n_out, len(rows)), dtype).T
        else:
            out = empty((len(rows), n_out), dtype)
        map_rows(operation, backend, rows, out)
    return out
