"""Applying an operation along one axis of any kind of array.

NumPy and CuPy arrays are handled here. Other libraries' arrays go through an `Adapter`.

What a user gives is taken in by stages, and the functions are named for them:

- An **accepted** array is an adapter's array as it came, or anything else as a NumPy or CuPy array.
- A **located** array is an accepted array that is not empty, with an axis that counts from 0.
- The **bare** array is the NumPy, CuPy or Dask array under any wrappers, such as xarray or Torch.
"""

import math
import numbers
import sys
from collections.abc import Callable
from functools import wraps
from types import ModuleType
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from .._backends import device_of, selecting, shared_backend, to_host
from .._backends.base import Array, Backend
from .._errors import LaguerreError
from .._memory import refusing_exhaustion, require_memory
from .._threads import inspect_rows
from . import checks
from .base import Adapter, AnyArray, ArrayInput, Axis, Kind, Nested, Operation
from .units import without_unit
from .wrappers import map_rows

P = ParamSpec("P")
T = TypeVar("T")
ADAPTERS: list[Adapter] = []  # `_interop` fills it when the package is imported


def adapter_of(data: object) -> Adapter | None:
    """The adapter that owns `data`. NumPy and CuPy arrays, lists and numbers have none."""
    if isinstance(data, np.ndarray) or device_of(data) != "cpu":
        return None
    return next((adapter for adapter in ADAPTERS if adapter.owns(data)), None)


def accepted(name: str, data: ArrayInput) -> AnyArray:
    """An adapter's array as it is, and anything else as a NumPy or CuPy array.

    Here and below, `name` is what an error message calls the argument.
    """
    if adapter_of(data):
        return cast(AnyArray, data)
    return _number_array(name, data)


def _number_array(name: str, data: ArrayInput) -> Array:
    if "torch" in sys.modules and _holds_tracked(data):
        raise LaguerreError(
            f"{name} is a list of tensors, which would lose their gradients; use torch.stack"
        )
    return checks.number_array(name, data)


def _holds_tracked(items: object) -> bool:
    """Whether `items` is a list or a tuple with a tracked tensor in it, at any depth."""
    if not isinstance(items, list | tuple):
        return False
    return any(
        is_tracked(item) or _holds_tracked(item)
        for item in items
        if not isinstance(item, int | float)
    )


def is_tracked(data: object) -> bool:
    """Whether Torch follows `data`, for a derivative or for `torch.jit.trace`."""
    adapter = adapter_of(data)
    return adapter is not None and adapter.tracks(cast(AnyArray, data))


def constant(name: str, data: object) -> Array:
    """The `bare` values of a parameter to which no gradient flows.

    A unit is converted to the one that `units.py` lists for `name`. The values are not copied.
    """
    values = without_unit(name, data)
    if is_tracked(values):
        raise LaguerreError(
            f"{name} must be a constant: gradients, vmap and tracing reach only the coefficients, "
            "the traces and the weights. Pass a number, a NumPy array, or a detached tensor from "
            "outside the function"
        )
    return bare(name, values)


def bare(name: str, data: ArrayInput) -> Array:
    """The NumPy, CuPy or Dask array under any wrappers. NumPy's type stands for all three."""
    adapter = adapter_of(data)
    if adapter is None:
        return _number_array(name, data)
    inner = adapter.unwrap(cast(AnyArray, data))
    if inner is not data:
        return bare(name, inner)
    checks.require_numbers(name, inner.dtype)
    return cast(Array, inner)


def is_lazy(array: object) -> bool:
    """Whether a `bare` array holds no values yet, as a Dask array does."""
    return adapter_of(array) is not None


def value_type(data: AnyArray) -> np.dtype[Any]:
    """The type of an `accepted` array's `bare` values."""
    adapter = adapter_of(data)
    dtype = adapter.value_type(data) if adapter else None
    return bare("coefficients", data).dtype if dtype is None else dtype


def operand_for(data: AnyArray, array: Array) -> AnyArray:
    """Convert a NumPy or CuPy array, so that `data` can be added to it or multiplied by it."""
    if adapter := adapter_of(data):
        return adapter.operand(data, array)
    device = device_of(data)
    with selecting(data):
        return shared_backend(device).xp.asarray(
            array if device_of(array) == device else to_host(array)
        )


def label_mismatch(operand: object, axis: int | None, data: AnyArray, data_axis: int) -> str:
    """An error message if an operand and the coefficients `data` label their traces differently.

    Otherwise the result is "". `axis` is that of the operand's terms, or None if it has no terms.
    """
    adapter = adapter_of(operand)
    if adapter is None:
        return ""
    return adapter.label_mismatch(cast(AnyArray, operand), axis, data, data_axis)


def zeroed(data: Kind, where: NDArray[np.bool_]) -> Kind:
    """A copy of `data` with zeros where a mask is true. The mask is on the host, and broadcasts."""
    if adapter := adapter_of(data):
        return adapter.zeroed(data, where)
    with selecting(data):
        mask = shared_backend(device_of(data)).xp.asarray(where)
        return cast(Kind, np.where(mask, data.dtype.type(0), cast(Array, data)))


def located(name: str, data: Kind | Nested | complex, axis: Axis, source: str) -> tuple[Kind, int]:
    """The `accepted` array, and the axis to work along, counted from 0.

    Any array whose `dims` name its axes is taken at its word. The default axis is then the one
    named `source`, "time" or "term". Without such an axis, the default is the last.
    """
    dims = getattr(data, "dims", None)
    if isinstance(dims, tuple | list):
        if axis is None and source in dims:
            axis = source
        if isinstance(axis, str):
            if axis not in dims:
                raise LaguerreError(f"there is no dimension {axis!r} among {dims}")
            axis = dims.index(axis)
    array = accepted(name, data)
    return cast(Kind, array), _axis_number(name, array, axis)


def _axis_number(name: str, data: AnyArray, axis: Axis) -> int:
    """The axis, counted from 0. Refuse a single number, an unknown shape or an empty array."""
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


def batch_of(array: AnyArray, axis: int) -> tuple[int, ...]:
    """The shape of the traces: that of the array without its axis of time or of terms."""
    shape = [int(extent) for extent in array.shape]  # under torch.jit.trace they are tensors
    del shape[axis]
    return tuple(shape)


def indexed(array: Kind, axis: int, index: object) -> tuple[Kind, int]:
    """Select traces: index the axes other than `axis`, one at a time.

    Return the selection, and the number that `axis` has in it.
    """
    parts = index if isinstance(index, tuple) else (index,)
    # From the last to the first, so that an axis that vanishes moves none that is still to come.
    for position, part in reversed(list(enumerate(parts))):
        indexed_axis = position if position < axis else position + 1
        if isinstance(part, np.ndarray) and part.dtype == bool and part.ndim == 1:
            part = np.flatnonzero(part)  # a GPU would scan the mask, and wait for its count
        ndim_before = array.ndim
        with selecting(array):
            array = array[(slice(None),) * indexed_axis + (part,)]
        if indexed_axis < axis:
            axis += array.ndim - ndim_before
    return array, axis


def index_on_host(index: Any) -> Any:
    """A user's index, with any arrays in it as NumPy arrays."""
    if isinstance(index, tuple):
        return tuple(map(index_on_host, index))
    return to_host(bare("the index", index)) if hasattr(index, "shape") else index


def as_rows(array: Array, axis: int) -> Array:
    """The array with one trace in each row. This is a view where the layout allows."""
    return _axis_last(array, axis).reshape(-1, array.shape[axis])


def _axis_last(array: Array, axis: int) -> Array:
    if axis == array.ndim - 1:
        return array
    return array.transpose(*(other for other in range(array.ndim) if other != axis), axis)


def untraced(function: Callable[P, T]) -> Callable[P, T]:
    """Keep `torch.compile` out of a function. Torch would turn our NumPy calls into its own.

    Asking whether Torch is compiling is not enough: where it gives up on a caller, it runs that
    caller plainly, and still compiles the functions below.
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
def apply(
    operation: Operation, data: Kind | Nested | complex, axis: Axis = None, out: object = None
) -> Kind:
    """Check a user's array and axis, and apply the operation along that axis."""
    array, axis = located(operation.name, data, axis, operation.source)
    return apply_along(operation, array, axis, out)


@untraced
def apply_along(operation: Operation, data: Kind, axis: int, out: object = None) -> Kind:
    """Apply the operation along an axis of an array, both of which are already `located`."""
    adapter = adapter_of(data)
    if adapter is None:
        return cast(Kind, _apply_to_array(operation, cast(Array, data), axis, out))
    if out is not None:
        raise LaguerreError(f"out= takes NumPy and CuPy arrays, not {type(data).__name__} input")
    return adapter.apply(operation, data, axis)


def _apply_to_array(operation: Operation, data: Array, axis: int, out: object) -> Array:
    """Lay a NumPy or CuPy array out as rows, map them, and give the results the array's shape."""
    batch = batch_of(data, axis)
    n_out = operation.n_out(data.shape[axis])
    shape = (*batch[:axis], n_out, *batch[axis:])
    dtype = operation.result_type(data.dtype)
    precision = np.finfo(dtype).dtype
    device = device_of(data)
    backend = operation.backend(device, precision)
    xp = np if device == "cpu" else backend.xp
    limit = operation.limit(precision)
    unit = "sample" if operation.source == "time" else "term"

    def inspect(block: Array, place: slice) -> None:
        if operation.inspects:
            checks.require_finite(block, unit, place.start, batch, limit)

    with backend.selected(), refusing_exhaustion():
        # 1. Find room for the results: in `out` itself, if the back end can write there.
        target = None if out is None else _checked_out(out, data, shape, dtype, xp)
        fills_target = target is not None and _is_fillable(target, axis, backend)
        n_rows = math.prod(batch)
        if not fills_target and device == "cpu":
            what = f"a result of shape {shape}"
            require_memory(n_rows * n_out * dtype.itemsize, what, "work on fewer traces at a time")
        rows = as_rows(data, axis)
        if target is not None and fills_target:
            results = as_rows(target, axis)
        elif backend.any_layout and axis == 0 and n_rows > 1 and data.flags.c_contiguous:
            results = np.empty((n_out, n_rows), dtype).T  # time first, as the input lies
        else:
            results = xp.empty((n_rows, n_out), dtype)

        # 2. Map the rows. A refusal must leave `out` as it was, so then all are inspected first.
        if target is not None and device == "cpu":
            inspect_rows(inspect, rows, 0, backend.workers)
            map_rows(operation, backend, rows, results, batch)
        else:
            map_rows(operation, backend, rows, results, batch, inspect)
        operation.review(rows, results, batch)

        # 3. Give the results their shape.
        if target is not None and fills_target:
            return target
        results = results.reshape(*batch, n_out)
        if axis != len(batch):
            results = xp.moveaxis(results, -1, axis)
        if target is None:
            return results
        target[...] = results
        return target


def _is_fillable(out: Array, axis: int, backend: Backend) -> bool:
    """Whether the rows of `out` are a view that the back end can write."""
    if backend.any_layout and (out.ndim < 3 or (axis == 0 and out.flags.c_contiguous)):
        return True
    return bool(_axis_last(out, axis).flags.c_contiguous and getattr(out.flags, "aligned", True))


def _checked_out(
    out: object, data: Array, shape: tuple[int, ...], dtype: np.dtype[Any], xp: ModuleType
) -> Array:
    """A user's `out`, which is refused unless it can take the result for the input `data`."""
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
    shares_memory = np.shares_memory if xp is np else xp.may_share_memory
    if shares_memory(out, data):
        raise LaguerreError("out shares memory with the input, which is never modified")
    return out
