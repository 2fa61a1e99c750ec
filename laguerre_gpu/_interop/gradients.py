"""Torch's derivatives of the operations: backward, forward, of any order, and under `vmap`.

Each rule applies an autograd function again, so it can be differentiated in its turn.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from .._algorithms.calculus import SWAPPED_FORM, TRANSPOSED_FORM, Form
from .._dispatch.base import Operation
from .._dispatch.checks import require_finite
from .._dispatch.operations import Product
from .tensor_values import applied, array_of, on_its_stream, torch


def linear_map(operation: Operation, tensor: Any, axis: int) -> Any:
    """An operation along an axis of a tensor. Its gradient is the operation's transpose."""
    operation.linear_part()  # one that is not linear refuses now, and not in the backward pass
    return _linear_function().apply(tensor, operation, axis)


def product(
    form: Form, rows: Any, axis: int, other: Any, n_terms: int, inspects: bool = False
) -> Any:
    """`Product` of two tensors, with gradients in both. The terms of `other` are its last axis.

    If it `inspects` them, it refuses values that are not finite. A gradient may hold such.
    """
    rows = rows.movedim(axis, -1)
    return _product_function().apply(rows, other, form, n_terms, inspects).movedim(-1, axis)


def energy(tensor: Any, axis: int, eta: float) -> Any:
    """η·Σ|a|² along an axis, in float64."""
    parts = (tensor.real, tensor.imag) if tensor.is_complex() else (tensor,)
    return eta * sum(part.double().square().sum(axis) for part in parts)


def _gradient_for(dtype: Any, gradient: Any) -> Any:
    """A real tensor gets the real part of a complex gradient."""
    return (gradient if dtype.is_complex else gradient.real).to(dtype)


def _function(name: str, *rules: Callable[..., Any]) -> Any:
    """An autograd function. It is made late, since Torch need not be installed."""
    methods = {rule.__name__: staticmethod(rule) for rule in rules}
    return type(name, (torch().autograd.Function,), methods)


@cache
def _linear_function() -> Any:
    def forward(tensor: Any, operation: Operation, axis: int) -> Any:
        return applied(operation, tensor, axis)

    def setup_context(context: Any, inputs: tuple[Any, Operation, int], output: Any) -> None:
        tensor, context.operation, context.axis = inputs
        context.dtype = tensor.dtype
        context.n_in = int(tensor.shape[context.axis])

    def backward(context: Any, gradient: Any) -> tuple[Any, None, None]:
        transposed = context.operation.transposed(context.n_in)
        back = linear_map(transposed, gradient, context.axis)
        return _gradient_for(context.dtype, back), None, None

    def jvp(context: Any, tangent: Any, *_: None) -> Any:
        return linear_map(context.operation.linear_part(), tangent, context.axis)

    def vmap(_: Any, dims: tuple[int, ...], tensor: Any, operation: Operation, axis: int) -> Any:
        return linear_map(operation, tensor.movedim(dims[0], 0), axis + 1), 0

    return _function("LaguerreMap", forward, setup_context, backward, jvp, vmap)


@cache
def _product_function() -> Any:
    """A product is linear in each factor. With the two swapped, the other one is the rows."""

    def forward(rows: Any, other: Any, form: Form, n_terms: int, inspects: bool) -> Any:
        with on_its_stream(other):
            values = array_of(other)
            if inspects and not other.is_cuda:
                require_finite(values.reshape(-1, values.shape[-1]), "term")
            operation = Product(form, values, n_terms)
            operation.inspects = inspects
            return applied(operation, rows, -1)

    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        rows, other, context.form, context.n_terms, _ = inputs
        context.save_for_backward(rows, other)
        context.save_for_forward(rows, other)

    def backward(context: Any, gradient: Any) -> tuple[Any, ...]:
        def to_factor(factor: Any, partner: Any, form: Form) -> Any:
            back = product(TRANSPOSED_FORM[form], gradient, -1, partner.conj(), factor.shape[-1])
            return _gradient_for(factor.dtype, back.sum_to_size(factor.shape))

        rows, other = context.saved_tensors
        needs_rows, needs_other = context.needs_input_grad[:2]
        return (
            to_factor(rows, other, context.form) if needs_rows else None,
            to_factor(other, rows, SWAPPED_FORM[context.form]) if needs_other else None,
            None,
            None,
            None,
        )

    def jvp(context: Any, rows_tangent: Any, other_tangent: Any, *_: None) -> Any:
        rows, other = context.saved_tensors
        first, second = (
            _product_function().apply(x, b, context.form, context.n_terms, False)
            for x, b in ((rows_tangent, other), (rows, other_tangent))
        )
        # Torch turns forward mode off in here, so an enclosing jvp would miss a plain sum.
        with torch().autograd.forward_ad._set_fwd_grad_enabled(True):
            return first + second

    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> Any:
        rows, other, form, n_terms, inspects = inputs
        if dims[0] is None:
            rows = rows.expand(info.batch_size, *rows.shape)
        else:
            rows = rows.movedim(dims[0], 0)
        if dims[1] is not None:
            other = other.movedim(dims[1], 0)
            other = other.reshape(len(other), *[1] * (rows.ndim - other.ndim), *other.shape[1:])
        return product(form, rows, -1, other, n_terms, inspects), 0

    return _function("LaguerreProduct", forward, setup_context, backward, jvp, vmap)
