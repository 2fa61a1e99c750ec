"""xarray's `DataArray`: axes go by name, and other coordinates are kept."""

import sys
from typing import Any

import numpy as np

from .._dispatch.arrays import apply
from .._dispatch.base import Adapter, Axis, Operation
from .._errors import LaguerreError

_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
_SECONDS |= {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9, "msec": 1e-3}
_SECONDS |= {"s": 1.0, "sec": 1.0, "second": 1.0, "minute": 60.0, "hour": 3600.0}


class XarrayAdapter(Adapter):
    def owns(self, data: Any) -> bool:
        return isinstance(data, getattr(sys.modules.get("xarray"), "DataArray", ()))

    def unwrap(self, data: Any) -> Any:
        return data.data

    def axis(self, data: Any, axis: Axis, source: str) -> Axis:
        if axis is None and source in data.dims:
            axis = source
        if not isinstance(axis, str):
            return axis
        if axis not in data.dims:
            raise LaguerreError(f"there is no dimension {axis!r} among {data.dims}")
        return int(data.get_axis_num(axis))

    def times(self, data: Any, axis: int) -> tuple[float | None, Any]:
        name = data.dims[axis]
        labels = {key: c.variable for key, c in data.coords.items() if c.dims == (name,)}
        return _step(data[name]) if name in data.coords else None, (name, labels)

    def with_times(self, data: Any, axis: int, labels: Any) -> Any:
        name, coordinates = labels
        current = data.dims[axis]
        data = data.drop_vars(current) if coordinates else data
        return data.rename({current: name} if name != current else {}).assign_coords(coordinates)

    def check_operand(self, data: Any, axis: int, other: Any, other_axis: int) -> None:
        dims = data.dims[:axis] + data.dims[axis + 1 :]
        if dims and self.owns(other):
            others = other.dims[:other_axis] + other.dims[other_axis + 1 :]
            if dims != others[-len(dims) :] or not all(data[d].equals(other[d]) for d in dims):
                raise LaguerreError(
                    f"the two arrays label their traces differently ({others} and {dims}); "
                    "align and transpose them first"
                )

    def apply(self, operation: Operation, data: Any, axis: int) -> Any:
        name = data.dims[axis]
        if operation.source == "time":
            step = self.times(data, axis)[0]
            if step and operation.dt and abs(step - operation.dt) > 1e-6 * step:
                raise LaguerreError(
                    f"the coordinate {name!r} has a step of {step:g} s, and dt is {operation.dt:g}"
                )
        target = name if operation.source == operation.target else operation.target
        dims = (*data.dims[:axis], target, *data.dims[axis + 1 :])
        if dims.count(target) > 1:
            raise LaguerreError(f"the result needs the dimension {target!r}; rename the one in use")
        values = apply(operation, data.data, axis)
        coords = {key: c for key, c in data.coords.items() if name not in c.dims and key != target}
        if (labels := operation.coordinate()) is not None:
            coords[target] = labels
        return type(data)(values, coords, dims, data.name, data.attrs)


def _step(coordinate: Any) -> float | None:
    """The even step of a time coordinate, in seconds."""
    values, name = coordinate.values, coordinate.name
    if len(values) < 2:
        return None
    if values.dtype.kind in "mM":
        times = (values - values[0]) / np.timedelta64(1, "s")
        rounding = 1e-9
    elif values.dtype.kind in "iuf":
        units = str(coordinate.attrs.get("units", "s")).strip().lower()
        scale = _SECONDS.get(units, _SECONDS.get(units.removesuffix("s")))
        if scale is None:
            raise LaguerreError(f"the coordinate {name!r} is in {units!r}; convert it to seconds")
        times = scale * (values.astype(float) - float(values[0]))
        rounding = 4 * scale * float(np.spacing(abs(values).max())) * (values.dtype.kind == "f")
    else:
        raise LaguerreError(f"the coordinate {name!r} holds {values.dtype}, not times")
    step = times[-1] / (len(times) - 1)
    drift = np.abs(times - step * np.arange(len(times)))
    if not (step > 0 and drift.max() <= min(max(rounding, 1e-6 * step), 0.1 * step)):
        raise LaguerreError(
            f"the coordinate {name!r} is uneven or not rising: its steps run from "
            f"{np.diff(times).min():g} to {np.diff(times).max():g} s; resample it to an even step"
        )
    short = float(f"{step:.6g}")  # the step that was meant, where the labels only round it
    return short if abs(short - step) * (len(times) - 1) <= rounding else float(step)
