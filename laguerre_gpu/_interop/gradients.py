"""Torch's derivatives of the operations: backward, forward, of any order, and under `vmap`.

Each rule applies an autograd function again, so it can be differentiated in its turn.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

from .._algorithms.calculus import SWAPPED_FORM, TRANSPOSED_FORM, Form
from .._dispatch.base import Operation
from .._dispatch.checks import require_finite
from .._dispatch.operations import Product
from .tensor_values import Tensor, TorchDtype, applied, array_of, on_its_stream, torch

# The object on which Torch lets an autograd function keep things for its derivatives.
_Context: TypeAlias = Any


def linear_map(operation: Operation, tensor: Tensor, axis: int) -> Tensor:
    """An operation along an axis of a tensor. Its gradient is the operation's transpose."""
    operation.linear_part()  # a nonlinear operation refuses now, and not in the backward pass
    return _linear_function().apply(tensor, operation, axis)


def product(
    form: Form, rows: Tensor, axis: int, other: Tensor, n_terms: int, inspects: bool = False
) -> Tensor:
    """`Product` of two tensors, with gradients in both. The terms of `other` are its last axis.

    With `inspects`, values that are not finite are refused. A gradient may hold such values.
    """
    rows = rows.movedim(axis, -1)
    return _product_function().apply(rows, other, form, n_terms, inspects).movedim(-1, axis)


def energy(tensor: Tensor, axis: int, eta: float) -> Tensor:
    """η·Σ|a|² along an axis, in float64."""
    parts = (tensor.real, tensor.imag) if tensor.is_complex() else (tensor,)
    return eta * sum(part.double().square().sum(axis) for part in parts)


def _gradient_for(dtype: TorchDtype, gradient: Tensor) -> Tensor:
    """A gradient in the type of its tensor. A real tensor gets the real part."""
    if not dtype.is_complex:
        gradient = gradient.real
    return gradient.to(dtype)


def _autograd_function(name: str, *rules: Callable[..., object]) -> Any:
    """A subclass of `torch.autograd.Function`, whose static methods are the `rules`.

    The class is made on first use, since Torch need not be installed.
    """
    methods = {rule.__name__: staticmethod(rule) for rule in rules}
    return type(name, (torch().autograd.Function,), methods)


@cache
def _linear_function() -> Any:
    """The autograd function behind `linear_map`."""

    def forward(tensor: Tensor, operation: Operation, axis: int) -> Tensor:
        return applied(operation, tensor, axis)

    def setup_context(
        context: _Context, inputs: tuple[Tensor, Operation, int], output: Tensor
    ) -> None:
        tensor, context.operation, context.axis = inputs
        context.dtype = tensor.dtype
        context.n_in = int(tensor.shape[context.axis])

    def backward(context: _Context, gradient: Tensor) -> tuple[Tensor, None, None]:
        transposed = context.operation.transposed(context.n_in)
        input_gradient = linear_map(transposed, gradient, context.axis)
        return _gradient_for(context.dtype, input_gradient), None, None

    def jvp(context: _Context, tangent: Tensor, *_: None) -> Tensor:
        return linear_map(context.operation.linear_part(), tangent, context.axis)

    def vmap(
        _: object, dims: tuple[int, ...], tensor: Tensor, operation: Operation, axis: int
    ) -> tuple[Tensor, int]:
        return linear_map(operation, tensor.movedim(dims[0], 0), axis + 1), 0

    return _autograd_function("LaguerreMap", forward, setup_context, backward, jvp, vmap)


@cache
def _product_function() -> Any:
    """The autograd function behind `product`.

    A product is linear in each factor, so the gradient in a factor is a transposed product with its
    partner. For the gradient in `other`, the two factors swap roles.
    """

    def forward(rows: Tensor, other: Tensor, form: Form, n_terms: int, inspects: bool) -> Tensor:
        with on_its_stream(other):
            values = array_of(other)
            if inspects and not other.is_cuda:
                require_finite(values.reshape(-1, values.shape[-1]), "term")
            operation = Product(form, values, n_terms)
            operation.inspects = inspects
            return applied(operation, rows, -1)

    def setup_context(
        context: _Context, inputs: tuple[Tensor, Tensor, Form, int, bool], output: Tensor
    ) -> None:
        rows, other, context.form, context.n_terms, _ = inputs
        context.save_for_backward(rows, other)
        context.save_for_forward(rows, other)

    def backward(context: _Context, gradient: Tensor) -> tuple[Tensor | None, ...]:
        def gradient_in(factor: Tensor, partner: Tensor, form: Form) -> Tensor:
            n_terms = factor.shape[-1]
            per_trace = product(TRANSPOSED_FORM[form], gradient, -1, partner.conj(), n_terms)
            return _gradient_for(factor.dtype, per_trace.sum_to_size(factor.shape))

        rows, other = context.saved_tensors
        needs_rows, needs_other = context.needs_input_grad[:2]
        form = context.form
        rows_gradient = gradient_in(rows, other, form) if needs_rows else None
        other_gradient = gradient_in(other, rows, SWAPPED_FORM[form]) if needs_other else None
        return rows_gradient, other_gradient, None, None, None

    def jvp(context: _Context, rows_tangent: Tensor, other_tangent: Tensor, *_: None) -> Tensor:
        rows, other = context.saved_tensors
        function = _product_function()
        from_rows = function.apply(rows_tangent, other, context.form, context.n_terms, False)
        from_other = function.apply(rows, other_tangent, context.form, context.n_terms, False)
        # Torch turns forward mode off in here, so an enclosing jvp would miss a plain sum.
        with torch().autograd.forward_ad._set_fwd_grad_enabled(True):
            return from_rows + from_other

    def vmap(
        info: Any,
        dims: tuple[int | None, ...],
        rows: Tensor,
        other: Tensor,
        form: Form,
        n_terms: int,
        inspects: bool,
    ) -> tuple[Tensor, int]:
        rows_dim, other_dim = dims[:2]  # the axis of each factor that is mapped over, if any
        if rows_dim is None:
            rows = rows.expand(info.batch_size, *rows.shape)
        else:
            rows = rows.movedim(rows_dim, 0)
        if other_dim is not None:
            other = other.movedim(other_dim, 0)
            broadcast_axes = (1,) * (rows.ndim - other.ndim)
            other = other.reshape(len(other), *broadcast_axes, *other.shape[1:])
        return product(form, rows, -1, other, n_terms, inspects), 0

    return _autograd_function("LaguerreProduct", forward, setup_context, backward, jvp, vmap)
