"""xarray's `DataArray`: axes go by name, and other coordinates are kept."""

import sys
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._backends.base import Array
from .._dispatch.arrays import apply, operand_for, zeroed
from .._dispatch.base import Adapter, AnyArray, Operation, TimeLabels
from .._dispatch.units import other_than_unit, scale_of, stated_unit, without_unit
from .._errors import LaguerreError, warn

DataArray: TypeAlias = Any  # xarray has no types here

# In seconds. A step this long in a coordinate without units gets a warning: it may be milliseconds.
_LONGEST_LIKELY_STEP = 0.25
# The units, in seconds, that a coordinate without units may count in.
_LIKELY_UNITS = 1, 1e-3, 1e-6, 1e-9, 1e-12
# The share of a step by which two steps may differ, or a label may stray, whatever the rounding.
_STEP_TOLERANCE = 1e-6
# The share of a step by which a label may stray at most, however coarse the rounding.
_LARGEST_DRIFT = 0.1
# A label may stray by this many times the rounding, so that exactly the rounding still passes.
_ROUNDING_MARGIN = 1.001
# Labels that are floats count as rounded by this many units in the last place of the largest.
_ROUNDING_ULPS = 4
# A step, or a rate, counts as a round number with up to this many significant digits.
_MOST_DIGITS = 6


class XarrayAdapter(Adapter):
    """Applies an operation to the array in a `DataArray`, and relabels the axis that changes."""

    def owns(self, data: object) -> bool:
        return isinstance(data, getattr(sys.modules.get("xarray"), "DataArray", ()))

    def unwrap(self, data: DataArray) -> AnyArray:
        return data.data

    def times(
        self, data: DataArray, axis: int, dt: float | None
    ) -> tuple[float | None, TimeLabels]:
        name = data.dims[axis]
        coordinates = {
            key: coordinate.variable
            for key, coordinate in data.coords.items()
            if coordinate.dims == (name,)
        }
        step = _time_step(data, name) if dt is None else None
        if step:
            dt = step.size
            if step.unitless and dt >= _LONGEST_LIKELY_STEP:
                warn(
                    f"the coordinate {name!r} has no units, so its step of {dt:g} is taken as "
                    "seconds; if it is in milliseconds, say, give dt or a units attribute"
                )
        return dt, (name, coordinates)

    def with_times(self, data: DataArray, axis: int, labels: TimeLabels) -> DataArray:
        name, coordinates = labels
        current_name = data.dims[axis]
        if coordinates:
            data = data.drop_vars(current_name)
        renaming = {current_name: name} if name != current_name else {}
        return data.rename(renaming).assign_coords(coordinates)

    def zeroed(self, data: DataArray, where: NDArray[np.bool_]) -> DataArray:
        return data.copy(data=zeroed(data.data, where))

    def operand(self, data: DataArray, array: Array) -> AnyArray:
        return operand_for(data.data, array)

    def label_mismatch(
        self, data: DataArray, axis: int | None, other: DataArray, other_axis: int
    ) -> str:
        dims = data.dims if axis is None else data.dims[:axis] + data.dims[axis + 1 :]
        if not dims or not self.owns(other):
            return ""
        other_dims = other.dims[:other_axis] + other.dims[other_axis + 1 :]
        if dims != other_dims[-len(dims) :]:
            difference = f"the dimensions {other_dims} and {dims}"
        else:
            labelled = [dim for dim in dims if dim in data.coords and dim in other.coords]
            differing = [dim for dim in labelled if not data[dim].equals(other[dim])]
            if not differing:
                return ""
            difference = f"the coordinate {differing[0]!r}"
        return (
            f"the two arrays label their traces differently ({difference}); align, broadcast and "
            "transpose them first"
        )

    def apply(self, operation: Operation, data: DataArray, axis: int) -> DataArray:
        name = data.dims[axis]
        if operation.source == "time" and operation.dt:
            step = _time_step(data, name)
            if step:
                _compare_with_dt(name, step, operation.dt)
        target = name if operation.source == operation.target else operation.target
        dims = (*data.dims[:axis], target, *data.dims[axis + 1 :])
        if dims.count(target) > 1:
            raise LaguerreError(f"the result needs the dimension {target!r}; rename the one in use")
        values = apply(operation, data.data, axis)
        coordinates = {
            key: coordinate
            for key, coordinate in data.coords.items()
            if name not in coordinate.dims and key != target
        }
        labels = operation.coordinate()
        if labels is not None:
            coordinates[target] = labels
        attributes = data.attrs if operation.keeps_unit else other_than_unit(data.attrs)
        return type(data)(values, coordinates, dims, data.name, attributes)


class _TimeStep(NamedTuple):
    """The even step of a time coordinate."""

    size: float  # in seconds, unless it is `unitless`
    slack: float  # what the rounding of the labels leaves open
    unitless: bool


def _compare_with_dt(name: Hashable, step: _TimeStep, dt: float) -> None:
    """Refuse a coordinate whose step is not `dt`, or only warn if the coordinate has no units.

    Without units, `dt` wins, and the coordinate may count anything from samples to seconds.
    """
    units = (*_LIKELY_UNITS, dt) if step.unitless else (1,)
    tolerance = _STEP_TOLERANCE * step.size + step.slack
    if any(abs(step.size - dt / unit) <= tolerance for unit in units):
        return
    if not step.unitless:
        raise LaguerreError(
            f"the coordinate {name!r} has a step of {step.size:g} s, and dt is {dt:g}"
        )
    warn(f"dt={dt:g} is used, but the coordinate {name!r} has a step of {step.size:g}")


def _labels_and_unit(coordinate: DataArray) -> tuple[NDArray[Any], object | None]:
    """The values of a coordinate, and their unit if it is stated.

    A coordinate without an index may hold a quantity of astropy or pint, which carries a unit.
    """
    inner = coordinate.variable.data
    if hasattr(inner, "unit") or hasattr(inner, "units"):
        return np.asarray(without_unit("t", inner)), "s"
    return coordinate.values, stated_unit(coordinate.attrs)


def _time_step(data: DataArray, name: Hashable) -> _TimeStep | None:
    """The step of a time coordinate, or None without two labels. An uneven step is refused."""
    if name not in data.coords:
        return None
    n_steps = len(data[name]) - 1
    if n_steps < 1:
        return None
    labels, unit = _labels_and_unit(data[name])
    times, rounding = _elapsed_seconds(name, labels, unit)

    step = float(times[-1] / n_steps)
    drift = np.abs(times - step * np.arange(len(times))).max()
    allowed_drift = max(_ROUNDING_MARGIN * rounding, _STEP_TOLERANCE * step)
    allowed_drift = min(allowed_drift, _LARGEST_DRIFT * step)
    if not (step > 0 and drift <= allowed_drift):
        raise LaguerreError(
            f"the coordinate {name!r} is uneven or not rising: its steps run from "
            f"{np.diff(times).min():g} to {np.diff(times).max():g} s; resample it to an even step"
        )
    return _TimeStep(
        size=_intended_step(step, n_steps, rounding),
        slack=rounding / n_steps,
        unitless=not unit and labels.dtype.kind not in "mM",
    )


def _elapsed_seconds(
    name: Hashable, labels: NDArray[Any], unit: object | None
) -> tuple[NDArray[np.float64], float]:
    """The seconds from the first label to each, and how far rounding may have moved a label."""
    if labels.dtype.kind in "mM":
        elapsed = labels - labels[0]
        # Whole microseconds at steps that differ have been rounded to the microsecond.
        in_microseconds = not (elapsed % np.timedelta64(1, "us")).any()
        rounding = 1e-6 if in_microseconds and np.ptp(np.diff(labels)) else 1e-9
        return elapsed / np.timedelta64(1, "s"), rounding
    if labels.dtype.kind not in "iuf":
        raise LaguerreError(f"the coordinate {name!r} holds {labels.dtype}, not times")
    scale = scale_of(unit or "s", "s")
    if scale is None:
        raise LaguerreError(f"the coordinate {name!r} is in {unit!r}; convert it to seconds")
    times = scale * (labels.astype(float) - float(labels[0]))
    if labels.dtype.kind != "f":
        return times, 0.0
    return times, _ROUNDING_ULPS * scale * float(np.spacing(abs(labels).max()))


def _intended_step(step: float, n_steps: int, rounding: float) -> float:
    """The step that was meant, where the labels only round it.

    That is the step with the fewest digits, in itself or in its rate, that reaches the last label
    to within the rounding.
    """
    for digits in range(1, _MOST_DIGITS + 1):
        for power in (1, -1):  # the step, and then the rate
            candidate = float(f"{step**power:.{digits}g}") ** power
            if abs(candidate - step) * n_steps <= rounding:
                return candidate
    return step
