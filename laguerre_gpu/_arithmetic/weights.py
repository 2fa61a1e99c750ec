"""Series multiplied or divided by one weight for each trace."""

from typing import Any

import numpy as np

from .._backends import device_of, selecting
from .._backends.base import Array
from .._dispatch import checks
from .._dispatch.arrays import (
    accepted,
    bare,
    batch_of,
    is_lazy,
    is_tracked,
    label_mismatch,
    operand_for,
    untraced,
    value_type,
)
from .._dispatch.units import plain
from .._errors import LaguerreError
from .._interop.tensor_values import array_of, torch
from .._math.fourier import complex_type
from .products import tensor_beside


@untraced
def weighted(terms: Any, axis: int, weights: Any, divides: bool) -> Any:
    """The terms along `axis`, times or over their weights. They keep their precision."""
    if mismatch := label_mismatch(weights, None, terms, axis):
        raise LaguerreError(mismatch)
    weights = accepted("weights", plain("weights", weights))
    shape = _aligned_shape(tuple(map(int, weights.shape)), batch_of(terms, axis), axis)
    dtype = checks.precision_for(value_type(terms))
    if value_type(weights).kind == "c":
        dtype = complex_type(dtype)

    if is_tracked(weights):
        if not torch().jit.is_tracing():
            _checked(array_of(weights), dtype, divides)
        terms = tensor_beside(weights, terms)
        factors = weights.to(terms.device, getattr(torch(), dtype.name)).reshape(shape)
    else:
        factors = operand_for(terms, _checked(weights, dtype, divides).reshape(shape))
    with selecting(terms):
        return terms / factors if divides else terms * factors


def _aligned_shape(shape: tuple[int, ...], batch: tuple[int, ...], axis: int) -> tuple[int, ...]:
    """The weights' shape with an axis for the terms, so that it broadcasts to the coefficients."""
    padded = (1,) * (len(batch) - len(shape)) + shape
    if len(shape) > len(batch) or any(n not in (1, m) for n, m in zip(padded, batch, strict=True)):
        raise LaguerreError(
            f"weights must be one for all traces or one for each: their shape is {shape} and the "
            f"traces' is {batch}"
        )
    return (*padded[:axis], 1, *padded[axis:])


def _checked(weights: Any, dtype: np.dtype[Any], divides: bool) -> Array:
    """The values in `dtype`. Those on a GPU are not looked at, which would wait for it."""
    given = bare("weights", weights)
    given = np.asarray(given) if is_lazy(given) else given
    with selecting(given), np.errstate(over="ignore"):
        values: Array = given.astype(dtype)
    if device_of(values) != "cpu":
        return values
    wrong = ~np.isfinite(values) | (divides & (values == 0))
    if wrong.any():
        needed = "finite and not zero" if divides else "finite"
        raise LaguerreError(
            f"weights must be {needed} in {dtype}, and weight {wrong.argmax()} (counting from 0) "
            f"is {given.flat[wrong.argmax()]}"
        )
    return values
