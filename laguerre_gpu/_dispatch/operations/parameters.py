"""The parameters of an operation, on their way to each block of rows."""

from collections.abc import Callable
from types import ModuleType

import numpy as np

from ..._backends import device_of, to_host
from ..._backends.base import Array, Backend, Step
from ..._errors import LaguerreError


def for_each_trace(name: str, values: Array, batch: tuple[int, ...], xp: ModuleType = np) -> Array:
    """Lay a parameter of shape (..., n) out as one row for all traces, or one row for each."""
    width = values.shape[-1]
    if values.size == width:
        return values.reshape(1, width)
    try:
        return xp.broadcast_to(values, (*batch, width)).reshape(-1, width)
    except ValueError:
        raise LaguerreError(
            f"{name} must be one for all traces or one for each: its shape is "
            f"{values.shape[:-1]} and the traces' is {batch}"
        ) from None


def of_block(values: Array, place: slice) -> Array:
    """The rows of `for_each_trace` that belong to the block at `place`."""
    return values if len(values) == 1 else values[place]


def placed(values: Array, backend: Backend) -> Array:
    """A parameter in float64 on the back end's device. It is not moved if it lives there."""
    if device_of(values) != backend.name:
        values = to_host(values)
    return backend.xp.asarray(values, np.float64)


def strided_step(
    run: Callable[[Array, Array, slice], None],
    backend: Backend,
    *,
    row_bytes: int,
    takes_complex: bool = True,
) -> Step:
    """The step for work that takes rows in any layout that the back end's maps and sums take.

    With `takes_complex`, the work takes complex rows too, wherever the back end does.
    """
    return Step(
        run, row_bytes, strided=backend.strided, takes_complex=backend.strided and takes_complex
    )
