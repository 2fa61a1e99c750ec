"""The convolution and the correlation of two arrays of coefficients, of any kinds and any α."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .._algorithms.calculus import SWAPPED_FORM, Form, alpha_remover
from .._backends import device_of, selecting
from .._backends.base import Array
from .._dispatch import checks
from .._dispatch.arrays import (
    accepted,
    adapter_of,
    apply_along,
    bare,
    batch_of,
    is_lazy,
    is_tracked,
    label_mismatch,
    located,
    operand_for,
    value_type,
)
from .._dispatch.base import AnyArray, ArrayInput, Axis, Kind, Nested, Operation
from .._dispatch.operations import AlphaScales, Product, warn_unless_at_rest
from .._errors import LaguerreError
from .._interop import gradients
from .._interop.tensor_values import Tensor, is_tensor

_FLOAT64 = np.dtype(np.float64)


@dataclass(frozen=True)
class _Factor:
    """A factor of a product: coefficients of any kind, and the axis of their terms."""

    terms: AnyArray
    axis: int

    @classmethod
    def of(cls, terms: ArrayInput, axis: Axis) -> "_Factor":
        """Check a user's factor. A single series has only one axis, so it ignores `axis`."""
        is_single = accepted("coefficients", terms).ndim == 1
        array, axis = located("coefficients", terms, None if is_single else axis, "term")
        return cls(array, axis)

    @property
    def n_terms(self) -> int:
        return int(self.terms.shape[self.axis])

    @property
    def n_traces(self) -> int:
        return math.prod(batch_of(self.terms, self.axis))

    def is_larger_than(self, other: "_Factor") -> bool:
        """Whether this factor has more traces, or else more axes, so `other` broadcasts to it."""
        return (self.n_traces, self.terms.ndim) > (other.n_traces, other.terms.ndim)

    def mapped(self, operation: Operation) -> "_Factor":
        return replace(self, terms=apply_along(operation, self.terms, self.axis))


class _ScalesFromRest(AlphaScales):
    """The last step of a correlation with α, which warns unless the result starts from rest."""

    def review(self, rows: Array, results: Array, batch: tuple[int, ...]) -> None:
        warn_unless_at_rest("the correlation", rows)


def product(
    form: Form,
    a: Kind | Nested | complex,
    b: ArrayInput,
    n_terms: int | None,
    axis: Axis,
    alpha: float,
) -> Kind:
    """Convolve a with b in the "plain" form, or correlate them in the "transposed" form."""
    first, second = _Factor.of(a, axis), _Factor.of(b, axis)
    n_terms = n_terms or max(first.n_terms, second.n_terms)
    if alpha:
        result = _product_with_alpha(form, first, second, n_terms, alpha)
    else:
        result = _product(form, first, second, n_terms)
    return cast(Kind, result.terms)


def _product_with_alpha(
    form: Form, first: _Factor, second: _Factor, n_terms: int, alpha: float
) -> _Factor:
    """The product for α > 0, by way of the product for α = 0.

    Unscaled, the terms for α are those for α = 0 of a filtered signal. The product must have that
    filter once, so the second factor loses it. The first factor's terms are then large beside the
    product's, so the work is done in float64.
    """
    precision = np.result_type(
        checks.precision_for(value_type(first.terms)),
        checks.precision_for(value_type(second.terms)),
    )
    if form == "plain" and second.is_larger_than(first):
        first, second = second, first
    n_reached = n_terms if form == "plain" else first.n_terms  # of the second factor's terms
    unscale = AlphaScales(alpha, -1, _FLOAT64)
    unfilter = Product("plain", alpha_remover(alpha, n_reached), n_reached)
    rescaling = AlphaScales if form == "plain" else _ScalesFromRest

    first = first.mapped(unscale)
    second = second.mapped(unscale).mapped(unfilter)
    result = _product(form, first, second, n_terms)
    return result.mapped(rescaling(alpha, 1, precision))


def _product(form: Form, rows: _Factor, other: _Factor, n_terms: int) -> _Factor:
    """The product for α = 0, in the kind and the layout of the factor with more traces."""
    if other.is_larger_than(rows):
        rows, other = other, rows
        form = SWAPPED_FORM[form]
    if mismatch := label_mismatch(other.terms, other.axis, rows.terms, rows.axis):
        raise LaguerreError(mismatch)
    if is_tracked(other.terms):
        return replace(rows, terms=_with_gradients_in_both(form, rows, other, n_terms))

    values = bare("coefficients", other.terms)
    if is_lazy(values):
        values = np.asarray(values)
    values = np.moveaxis(values, other.axis, -1)
    if device_of(values) == "cpu":
        checks.require_finite(values.reshape(-1, values.shape[-1]), "term")
    if adapter_of(rows.terms):  # a backward pass or a lazy array must not see later writes to them
        with selecting(values):
            values = values.copy()
    return rows.mapped(Product(form, values, n_terms))


def _with_gradients_in_both(form: Form, rows: _Factor, other: _Factor, n_terms: int) -> Tensor:
    """The product for α = 0 where `other` is a tracked tensor, and so cannot be a constant."""
    tracked: Tensor = other.terms
    tensor = tensor_beside(tracked, rows.terms)
    factor = tracked.movedim(other.axis, -1)
    if other.n_traces == 1:
        factor = factor.reshape(other.n_terms)
    if tensor.is_cuda:
        factor = factor.to(tensor.device)
    return gradients.product(form, tensor, rows.axis, factor, n_terms, inspects=True)


def tensor_beside(tracked: Tensor, data: AnyArray) -> Tensor:
    """Convert `data` to a tensor that can be combined with a tracked tensor.

    The result of the two must be a tensor, so an array of another adapter is refused.
    """
    if is_tensor(data):
        return data
    if adapter_of(data):
        library = type(data).__module__.partition(".")[0]
        raise LaguerreError(
            f"a gradient cannot pass through an array of {library}; give its values as a NumPy "
            "array or a tensor"
        )
    return operand_for(tracked, cast(Array, data))
