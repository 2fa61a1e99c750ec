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
from .._dispatch.base import AnyArray, Kind
from .._dispatch.units import without_unit
from .._errors import LaguerreError
from .._interop.tensor_values import Tensor, array_of, torch
from .._math.fourier import complex_type
from .products import tensor_beside


@untraced
def weighted(terms: Kind, axis: int, weights: object, divides: bool) -> Kind:
    """Multiply or divide the terms along `axis` by a user's weights, in the terms' precision."""
    if mismatch := label_mismatch(weights, None, terms, axis):
        raise LaguerreError(mismatch)
    weights = accepted("weights", without_unit("weights", weights))
    shape = _aligned_shape(tuple(map(int, weights.shape)), batch_of(terms, axis), axis)
    dtype = checks.precision_for(value_type(terms))
    if value_type(weights).kind == "c":
        dtype = complex_type(dtype)

    operand: Any = terms  # every kind of array has the operators, but `AnyArray` lists none
    if is_tracked(weights):
        tracked: Tensor = weights
        if not torch().jit.is_tracing():
            _checked_weights(array_of(tracked), dtype, divides)
        operand = tensor_beside(tracked, terms)
        factors = tracked.to(operand.device, getattr(torch(), dtype.name)).reshape(shape)
    else:
        factors = operand_for(terms, _checked_weights(weights, dtype, divides).reshape(shape))
    with selecting(operand):
        return operand / factors if divides else operand * factors


def _aligned_shape(shape: tuple[int, ...], batch: tuple[int, ...], axis: int) -> tuple[int, ...]:
    """The weights' shape with an axis for the terms, so that it broadcasts to the coefficients."""
    padded = (1,) * (len(batch) - len(shape)) + shape
    if len(shape) > len(batch) or any(n not in (1, m) for n, m in zip(padded, batch, strict=True)):
        raise LaguerreError(
            f"weights must be one for all traces or one for each: their shape is {shape} and the "
            f"traces' is {batch}"
        )
    return (*padded[:axis], 1, *padded[axis:])


def _checked_weights(weights: AnyArray, dtype: np.dtype[Any], divides: bool) -> Array:
    """The weights as a NumPy or CuPy array of `dtype`. They must be finite, and divisors nonzero.

    Weights on a GPU are not looked at, since that would wait for the GPU.
    """
    original = bare("weights", weights)
    if is_lazy(original):
        original = np.asarray(original)
    with selecting(original), np.errstate(over="ignore"):
        values: Array = original.astype(dtype)
    if device_of(values) != "cpu":
        return values
    wrong = ~np.isfinite(values)
    if divides:
        wrong |= values == 0
    if wrong.any():
        needed = "finite and not zero" if divides else "finite"
        raise LaguerreError(
            f"weights must be {needed} in {dtype}, and weight {wrong.argmax()} (counting from 0) "
            f"is {original.flat[wrong.argmax()]}"
        )
    return values
