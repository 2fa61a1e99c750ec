"""xarray's `DataArray`: axes go by name, and other coordinates are kept."""

import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._dispatch.arrays import apply, operand_for, zeroed
from .._dispatch.base import Adapter, Operation
from .._dispatch.units import plain, scale_of, stated_unit
from .._errors import LaguerreError, warn

_LONGEST_LIKELY_STEP = 0.25  # seconds


class XarrayAdapter(Adapter):
    def owns(self, data: Any) -> bool:
        return isinstance(data, getattr(sys.modules.get("xarray"), "DataArray", ()))

    def unwrap(self, data: Any) -> Any:
        return data.data

    def times(self, data: Any, axis: int, dt: float | None) -> tuple[float | None, Any]:
        name = data.dims[axis]
        labels = {key: c.variable for key, c in data.coords.items() if c.dims == (name,)}
        if dt is None and (step := _step(data, name)):
            dt = step.size
            if step.unitless and dt >= _LONGEST_LIKELY_STEP:
                warn(
                    f"the coordinate {name!r} has no units, so its step of {dt:g} is taken as "
                    "seconds; if it is in milliseconds, say, give dt or a units attribute"
                )
        return dt, (name, labels)

    def with_times(self, data: Any, axis: int, labels: Any) -> Any:
        name, coordinates = labels
        current = data.dims[axis]
        data = data.drop_vars(current) if coordinates else data
        return data.rename({current: name} if name != current else {}).assign_coords(coordinates)

    def zeroed(self, data: Any, where: Any) -> Any:
        return data.copy(data=zeroed(data.data, where))

    def operand(self, data: Any, array: Any) -> Any:
        return operand_for(data.data, array)

    def label_mismatch(self, data: Any, axis: int | None, other: Any, other_axis: int) -> str:
        dims = data.dims if axis is None else data.dims[:axis] + data.dims[axis + 1 :]
        if not dims or not self.owns(other):
            return ""
        others = other.dims[:other_axis] + other.dims[other_axis + 1 :]
        labelled = [dim for dim in dims if dim in data.coords and dim in other.coords]
        if dims != others[-len(dims) :]:
            difference = f"the dimensions {others} and {dims}"
        elif differing := [dim for dim in labelled if not data[dim].equals(other[dim])]:
            difference = f"the coordinate {differing[0]!r}"
        else:
            return ""
        return (
            f"the two arrays label their traces differently ({difference}); align, broadcast and "
            "transpose them first"
        )

    def apply(self, operation: Operation, data: Any, axis: int) -> Any:
        name = data.dims[axis]
        if operation.source == "time" and operation.dt and (step := _step(data, name)):
            _compare(name, step, operation.dt)
        target = name if operation.source == operation.target else operation.target
        dims = (*data.dims[:axis], target, *data.dims[axis + 1 :])
        if dims.count(target) > 1:
            raise LaguerreError(f"the result needs the dimension {target!r}; rename the one in use")
        values = apply(operation, data.data, axis)
        coords = {key: c for key, c in data.coords.items() if name not in c.dims and key != target}
        if (labels := operation.coordinate()) is not None:
            coords[target] = labels
        return type(data)(values, coords, dims, data.name, data.attrs)


class _Step(NamedTuple):
    size: float  # in seconds, unless it is `unitless`
    slack: float  # what the rounding of the labels leaves open
    unitless: bool


def _compare(name: str, step: _Step, dt: float) -> None:
    """Without units, `dt` wins, and the coordinate may count anything from samples to seconds."""
    units = (1, 1e-3, 1e-6, 1e-9, 1e-12, dt) if step.unitless else (1,)
    if any(abs(step.size - dt / unit) <= 1e-6 * step.size + step.slack for unit in units):
        return
    if not step.unitless:
        raise LaguerreError(
            f"the coordinate {name!r} has a step of {step.size:g} s, and dt is {dt:g}"
        )
    warn(f"dt={dt:g} is used, but the coordinate {name!r} has a step of {step.size:g}")


def _times_and_unit(coordinate: Any) -> tuple[NDArray[Any], object | None]:
    """A coordinate without an index may hold a quantity of astropy or pint, with its own unit."""
    inner = coordinate.variable.data
    if hasattr(inner, "unit") or hasattr(inner, "units"):
        return np.asarray(plain("t", inner)), "s"
    return coordinate.values, stated_unit(coordinate.attrs)


def _step(data: Any, name: str) -> _Step | None:
    """The even step of a time coordinate."""
    if name not in data.coords or (count := len(data[name]) - 1) < 1:
        return None
    values, units = _times_and_unit(data[name])
    if values.dtype.kind in "mM":
        times = (values - values[0]) / np.timedelta64(1, "s")
        coarse = not ((values - values[0]) % np.timedelta64(1, "us")).any()
        rounding = 1e-6 if coarse and np.ptp(np.diff(values)) else 1e-9
    elif values.dtype.kind in "iuf":
        if (scale := scale_of(units or "s", "s")) is None:
            raise LaguerreError(f"the coordinate {name!r} is in {units!r}; convert it to seconds")
        times = scale * (values.astype(float) - float(values[0]))
        rounding = 4 * scale * float(np.spacing(abs(values).max())) * (values.dtype.kind == "f")
    else:
        raise LaguerreError(f"the coordinate {name!r} holds {values.dtype}, not times")
    step = float(times[-1] / count)
    drift = np.abs(times - step * np.arange(len(times)))
    if not (step > 0 and drift.max() <= min(max(1.001 * rounding, 1e-6 * step), 0.1 * step)):
        raise LaguerreError(
            f"the coordinate {name!r} is uneven or not rising: its steps run from "
            f"{np.diff(times).min():g} to {np.diff(times).max():g} s; resample it to an even step"
        )
    # The step that was meant, where the labels only round it: a short one, or that of a short rate.
    short = (float(f"{step**power:.{n}g}") ** power for n in range(1, 7) for power in (1, -1))
    meant = next((size for size in short if abs(size - step) * count <= rounding), step)
    return _Step(meant, rounding / count, not units and values.dtype.kind not in "mM")
