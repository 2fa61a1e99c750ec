"""The convolution and the correlation of two arrays of coefficients, of any kinds and any α."""

import math
from dataclasses import dataclass, replace
from typing import Any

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
from .._dispatch.base import Axis, Operation
from .._dispatch.operations import AlphaScales, Product, warn_unless_at_rest
from .._errors import LaguerreError
from .._interop import gradients
from .._interop.tensor_values import is_tensor

_FLOAT64 = np.dtype(np.float64)


@dataclass(frozen=True)
class _Factor:
    terms: Any  # an array of any kind
    axis: int

    @classmethod
    def of(cls, terms: Any, axis: Axis) -> "_Factor":
        """A single series has only one axis, whichever the other factor's terms run along."""
        single = accepted("coefficients", terms).ndim == 1
        return cls(*located("coefficients", terms, None if single else axis, "term"))

    @property
    def n_terms(self) -> int:
        return int(self.terms.shape[self.axis])

    @property
    def n_traces(self) -> int:
        return math.prod(batch_of(self.terms, self.axis))

    def gives_the_traces(self, other: "_Factor") -> bool:
        """Whether it is the larger, so that the other one must broadcast to it."""
        return (self.n_traces, self.terms.ndim) > (other.n_traces, other.terms.ndim)

    def mapped(self, operation: Operation) -> "_Factor":
        return replace(self, terms=apply_along(operation, self.terms, self.axis))


class _ScalesFromRest(AlphaScales):
    """The last step of a correlation with α, which warns if that does not start from rest."""

    def review(self, rows: Array, results: Array, batch: tuple[int, ...]) -> None:
        warn_unless_at_rest("the correlation", rows)


def product(form: Form, a: Any, b: Any, n_terms: int | None, axis: Axis, alpha: float) -> Any:
    """a convolved with b in the "plain" form, and correlated with it in the "transposed" one."""
    first, second = _Factor.of(a, axis), _Factor.of(b, axis)
    n_terms = n_terms or max(first.n_terms, second.n_terms)
    if not alpha:
        return _product(form, first, second, n_terms).terms

    # Unscaled, the terms for α are those for α = 0 of a filtered signal. The product must have that
    # filter once, so the second factor loses it. The first one's terms are then large beside the
    # product's, which takes float64.
    precision = np.result_type(
        *(checks.precision_for(value_type(x.terms)) for x in (first, second))
    )
    if form == "plain" and second.gives_the_traces(first):
        first, second = second, first
    unscale = AlphaScales(alpha, -1, _FLOAT64)
    n_reached = n_terms if form == "plain" else first.n_terms  # of the second factor's terms
    unfilter = Product("plain", alpha_remover(alpha, n_reached), n_reached)
    result = _product(form, first.mapped(unscale), second.mapped(unscale).mapped(unfilter), n_terms)
    rescale = AlphaScales if form == "plain" else _ScalesFromRest
    return result.mapped(rescale(alpha, 1, precision)).terms


def _product(form: Form, rows: _Factor, other: _Factor, n_terms: int) -> _Factor:
    """For α = 0. The result has the kind and the layout of the factor with more traces."""
    if other.gives_the_traces(rows):
        rows, other, form = other, rows, SWAPPED_FORM[form]
    if mismatch := label_mismatch(other.terms, other.axis, rows.terms, rows.axis):
        raise LaguerreError(mismatch)
    if is_tracked(other.terms):
        return replace(rows, terms=_with_gradients_in_both(form, rows, other, n_terms))

    values = bare("coefficients", other.terms)
    values = np.moveaxis(np.asarray(values) if is_lazy(values) else values, other.axis, -1)
    if device_of(values) == "cpu":
        checks.require_finite(values.reshape(-1, values.shape[-1]), "term")
    if adapter_of(rows.terms):  # a backward pass or a lazy array must not see later writes to them
        with selecting(values):
            values = values.copy()
    return rows.mapped(Product(form, values, n_terms))


def _with_gradients_in_both(form: Form, rows: _Factor, other: _Factor, n_terms: int) -> Any:
    tensor = tensor_beside(other.terms, rows.terms)
    factor = other.terms.movedim(other.axis, -1)
    if other.n_traces == 1:
        factor = factor.reshape(other.n_terms)
    if tensor.is_cuda:
        factor = factor.to(tensor.device)
    return gradients.product(form, tensor, rows.axis, factor, n_terms, inspects=True)


def tensor_beside(tracked: Any, data: Any) -> Any:
    """An operand of a tracked tensor as a tensor, which the result must be."""
    if is_tensor(data):
        return data
    if adapter_of(data):
        library = type(data).__module__.partition(".")[0]
        raise LaguerreError(
            f"a gradient cannot pass through an array of {library}; give its values as a NumPy "
            "array or a tensor"
        )
    return operand_for(tracked, data)
