"""Applying an operation along one axis of any kind of array.

NumPy and CuPy arrays are handled here. Other libraries' arrays go through an `Adapter`.
"""

import math
import numbers
import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._backends import device_of, selecting, shared_backend, to_host
from .._backends.base import Array
from .._errors import LaguerreError
from .._memory import refusing_exhaustion, require_memory
from .._threads import inspect_rows
from . import checks
from .base import Adapter, Axis, Operation
from .units import plain
from .wrappers import map_rows

P = ParamSpec("P")
T = TypeVar("T")
ADAPTERS: list[Adapter] = []


def adapter_of(data: Any) -> Adapter | None:
    if isinstance(data, np.ndarray) or device_of(data) != "cpu":
        return None
    return next((adapter for adapter in ADAPTERS if adapter.owns(data)), None)


def accepted(name: str, data: Any) -> Any:
    """An adapter's array as it is, and anything else as a NumPy or CuPy array."""
    return data if adapter_of(data) else _number_array(name, data)


def _number_array(name: str, data: Any) -> Array:
    if "torch" in sys.modules and _holds_tracked(data):
        raise LaguerreError(
            f"{name} is a list of tensors, which would lose their gradients; use torch.stack"
        )
    return checks.number_array(name, data)


def _holds_tracked(items: Any) -> bool:
    if not isinstance(items, list | tuple):
        return False
    return any(
        is_tracked(item) or _holds_tracked(item)
        for item in items
        if not isinstance(item, int | float)
    )


def is_tracked(data: Any) -> bool:
    """Whether Torch follows `data`, for a derivative or a trace."""
    adapter = adapter_of(data)
    return adapter is not None and adapter.tracks(data)


def constant(name: str, data: Any) -> Any:
    """The `bare` values of a parameter, in seconds or in hertz, to which no gradient flows.

    They are not copied.
    """
    data = plain(name, data)
    if is_tracked(data):
        raise LaguerreError(
            f"{name} must be a constant: gradients, vmap and tracing reach only the coefficients, "
            "the traces and the weights. Pass a number, a NumPy array, or a detached tensor from "
            "outside the function"
        )
    return bare(name, data)


def bare(name: str, data: Any) -> Any:
    """The NumPy, CuPy or Dask array under any wrappers."""
    adapter = adapter_of(data)
    if adapter is None:
        return _number_array(name, data)
    inner = adapter.unwrap(data)
    if inner is not data:
        return bare(name, inner)
    checks.require_numbers(name, data.dtype)
    return data


def value_type(data: Any) -> np.dtype[Any]:
    """The type of an `accepted` array's `bare` values."""
    adapter = adapter_of(data)
    dtype = adapter.value_type(data) if adapter else None
    return bare("coefficients", data).dtype if dtype is None else dtype


def operand_for(data: Any, array: Array) -> Any:
    """A NumPy or CuPy array, as one that `data` can be added to or multiplied by."""
    if adapter := adapter_of(data):
        return adapter.operand(data, array)
    device = device_of(data)
    with selecting(data):
        return shared_backend(device).xp.asarray(
            array if device_of(array) == device else to_host(array)
        )


def label_mismatch(operand: Any, axis: int | None, data: Any, data_axis: int) -> str:
    """A message, if an operand labels its traces otherwise than the coefficients do."""
    adapter = adapter_of(operand)
    return adapter.label_mismatch(operand, axis, data, data_axis) if adapter else ""


def zeroed(data: Any, where: NDArray[np.bool_]) -> Any:
    """A copy with zeros at a mask on the host, which broadcasts to it."""
    if adapter := adapter_of(data):
        return adapter.zeroed(data, where)
    with selecting(data):
        return np.where(shared_backend(device_of(data)).xp.asarray(where), data.dtype.type(0), data)


def is_lazy(array: Any) -> bool:
    """Whether a `bare` array holds no values yet."""
    return adapter_of(array) is not None


def located(name: str, data: Any, axis: Axis, source: str) -> tuple[Any, int]:
    """The `accepted` array, and the axis to work along, from 0.

    Any array whose `dims` name its axes is taken at its word: by default, along `source`.
    """
    dims = getattr(data, "dims", None)
    if isinstance(dims, tuple | list):
        if axis is None and source in dims:
            axis = source
        if isinstance(axis, str):
            if axis not in dims:
                raise LaguerreError(f"there is no dimension {axis!r} among {dims}")
            axis = dims.index(axis)
    data = accepted(name, data)
    return data, _axis_number(name, data, axis)


def _axis_number(name: str, data: Any, axis: Axis) -> int:
    """It refuses an array with nothing along any axis."""
    shape = tuple(data.shape)
    if not shape:
        raise LaguerreError(f"{name} must have at least one axis, but is a single number")
    if any(math.isnan(extent) for extent in shape):
        raise LaguerreError(f"{name} has an unknown shape; call compute_chunk_sizes() on it first")
    if 0 in shape:
        raise LaguerreError(f"{name} is empty: its shape is {shape}")
    axis = -1 if axis is None else axis
    if not isinstance(axis, numbers.Integral) or not -len(shape) <= int(axis) < len(shape):
        raise LaguerreError(f"axis {axis!r} is not an axis of {name}, whose shape is {shape}")
    return int(axis) % len(shape)


def batch_of(array: Any, axis: int) -> tuple[int, ...]:
    """The shape of the traces: that of the array without its axis of time or of terms."""
    shape = [int(extent) for extent in array.shape]  # under torch.jit.trace they are tensors
    del shape[axis]
    return tuple(shape)


def indexed(array: Any, axis: int, index: Any) -> tuple[Any, int]:
    """Index the axes other than `axis`, one by one. Also return where that one then stands."""
    for place, part in reversed(list(enumerate(index if isinstance(index, tuple) else (index,)))):
        place += place >= axis
        before = array.ndim
        if isinstance(part, np.ndarray) and part.dtype == bool and part.ndim == 1:
            part = np.flatnonzero(part)  # a GPU would scan the mask, and wait for its count
        with selecting(array):
            array = array[(slice(None),) * place + (part,)]
        axis += (array.ndim - before) * (place < axis)
    return array, axis


def on_host(index: Any) -> Any:
    """An index with its arrays as NumPy's."""
    if isinstance(index, tuple):
        return tuple(map(on_host, index))
    return to_host(bare("the index", index)) if hasattr(index, "shape") else index


def as_rows(array: Any, axis: int) -> Any:
    """One trace in each row. This is a view where the layout allows."""
    return _axis_last(array, axis).reshape(-1, array.shape[axis])


def _axis_last(array: Any, axis: int) -> Any:
    if axis == array.ndim - 1:
        return array
    return array.transpose(*(other for other in range(array.ndim) if other != axis), axis)


def untraced(function: Callable[P, T]) -> Callable[P, T]:
    """Keep `torch.compile` out of a function. It would turn our NumPy calls into its own.

    Asking whether Torch is compiling is not enough: where it gives up on a caller, it runs that
    one plainly, and still compiles the functions below.
    """
    shielded: Callable[P, T] | None = None

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        nonlocal shielded
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **options)
        if shielded is None:
            shielded = sys.modules["torch"].compiler.disable(function)
        return shielded(*arguments, **options)

    return call


@untraced
def apply(operation: Operation, data: Any, axis: Axis = None, out: Any = None) -> Any:
    """The door: check a user's array and axis, and go on."""
    data, number = located(operation.name, data, axis, operation.source)
    return apply_along(operation, data, number, out)


@untraced
def apply_along(operation: Operation, data: Any, number: int, out: Any = None) -> Any:
    """For an array and an axis that have been `located`."""
    adapter = adapter_of(data)
    if adapter is None:
        return _apply_to_array(operation, data, number, out)
    if out is not None:
        raise LaguerreError(f"out= takes NumPy and CuPy arrays, not {type(data).__name__} input")
    return adapter.apply(operation, data, number)


def _apply_to_array(operation: Operation, data: Array, axis: int, out: Array | None) -> Array:
    n_in, batch = data.shape[axis], batch_of(data, axis)
    n_out, dtype = operation.n_out(n_in), operation.result_type(data.dtype)
    shape, n_rows = (*batch[:axis], n_out, *batch[axis:]), math.prod(batch)
    device, real = device_of(data), np.finfo(dtype).dtype
    backend = operation.backend(device, real)
    xp = np if device == "cpu" else backend.xp
    limit = operation.limit(real)
    unit = "sample" if operation.source == "time" else "term"

    def inspect(block: Array, place: slice) -> None:
        if operation.inspects:
            checks.require_finite(block, unit, place.start, batch, limit)

    with backend.selected(), refusing_exhaustion():
        if out is not None:
            _check_out(out, data, shape, dtype, xp)
        direct = out is not None and _fillable(out, axis, backend.any_layout)
        if not direct and device == "cpu":
            what = f"a result of shape {shape}"
            require_memory(n_rows * n_out * dtype.itemsize, what, "work on fewer traces at a time")
        rows = as_rows(data, axis)
        if direct:
            results = as_rows(out, axis)
        elif backend.any_layout and axis == 0 and n_rows > 1 and data.flags.c_contiguous:
            results = np.empty((n_out, n_rows), dtype).T  # as the input lies
        else:
            results = xp.empty((n_rows, n_out), dtype)
        beforehand = out is not None and device == "cpu"  # a refusal must leave `out` as it was
        if beforehand:
            inspect_rows(inspect, rows, 0, backend.workers)
        map_rows(operation, backend, rows, results, batch, None if beforehand else inspect)
        operation.review(rows, results, batch)
        if out is not None and direct:
            return out
        results = results.reshape(*batch, n_out)
        results = results if axis == len(batch) else xp.moveaxis(results, -1, axis)
        if out is None:
            return results
        out[...] = results
        return out


def _fillable(out: Array, axis: int, any_layout: bool) -> bool:
    """Whether its rows are a view that the back end can write."""
    if any_layout and (out.ndim < 3 or (axis == 0 and out.flags.c_contiguous)):
        return True
    return bool(_axis_last(out, axis).flags.c_contiguous and getattr(out.flags, "aligned", True))


def _check_out(out: Any, data: Array, shape: tuple[int, ...], dtype: Any, xp: Any) -> None:
    if not isinstance(out, xp.ndarray) or device_of(out) != device_of(data):
        raise LaguerreError(
            f"out must be a {xp.__name__} array on {device_of(data)}, like the input, "
            f"not a {type(out).__name__} on {device_of(out)}"
        )
    if out.shape != shape or out.dtype != dtype:
        raise LaguerreError(
            f"out must have shape {shape} and dtype {dtype}, not {out.shape} and {out.dtype}"
        )
    if not getattr(out.flags, "writeable", True):
        raise LaguerreError("out is read-only")
    if (np.shares_memory if xp is np else xp.may_share_memory)(out, data):
        raise LaguerreError("out shares memory with the input, which is never modified")
