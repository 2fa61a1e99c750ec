"""Torch tensors, on either device, with gradients through a plan's maps."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

from .._backends import resolve_device
from .._dispatch.arrays import apply
from .._dispatch.base import Adapter, Operation
from .._errors import LaguerreError
from .dlpack import DlpackAdapter

_NO_GRADIENT = (
    "gradients flow only through a plan's forward, inverse and adjoint; detach the tensor first"
)


def _torch() -> Any:
    return sys.modules["torch"]


def _tracked(tensor: Any) -> bool:
    """Whether a derivative flows through it, in either mode."""
    torch = _torch()
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


def _wrapped(tensor: Any) -> bool:
    """By one of `torch.func`'s transforms."""
    return bool(_torch()._C._functorch.is_functorch_wrapped_tensor(tensor))


def _outside_transforms() -> AbstractContextManager[Any]:
    """Within one, even the `detach` of a plain tensor is wrapped."""
    return _torch()._C._DisableFuncTorch()


def _values(tensor: Any) -> Any:
    """The tensor under all wrappers, with the axes that `vmap` hides in front."""
    if not _wrapped(tensor):
        return tensor
    functorch = _torch()._C._functorch
    inner = functorch.get_unwrapped(tensor)
    values = _values(inner)
    if not functorch.is_batchedtensor(tensor):
        return values
    return values.movedim(functorch.maybe_get_bdim(tensor) - inner.ndim, -inner.ndim)


@contextmanager
def _on_its_stream(tensor: Any) -> Iterator[None]:
    """Queue our work on Torch's current stream, so that neither library waits for the other."""
    if not tensor.is_cuda:
        yield
        return
    resolve_device(str(tensor.device))
    from .._backends.cuda import gpus

    stream = _torch().cuda.current_stream(tensor.device)
    with (
        _torch().cuda.device(tensor.device),
        gpus.foreign_stream(stream.cuda_stream, tensor.device.index),
    ):
        yield


@cache
def _linear_map() -> Any:
    """The autograd function: the gradient of a linear map is its transpose."""

    def forward(tensor: Any, operation: Operation, axis: int) -> Any:
        return _applied(operation, tensor, axis)

    def setup_context(context: Any, inputs: tuple[Any, Operation, int], output: Any) -> None:
        tensor, context.operation, context.axis = inputs
        context.dtype = tensor.dtype

    def backward(context: Any, gradient: Any) -> tuple[Any, None, None]:
        back = _linear_map().apply(gradient, _transposed(context.operation), context.axis)
        return back.to(context.dtype), None, None

    def jvp(context: Any, tangent: Any, *_: None) -> Any:
        _transposed(context.operation)
        return _linear_map().apply(tangent, context.operation, context.axis)

    def vmap(_: Any, dims: tuple[int, ...], tensor: Any, operation: Operation, axis: int) -> Any:
        return _linear_map().apply(tensor.movedim(dims[0], 0), operation, axis + 1), 0

    rules: list[Any] = [forward, setup_context, backward, jvp, vmap]
    methods = {rule.__name__: staticmethod(rule) for rule in rules}
    return type("LaguerreMap", (_torch().autograd.Function,), methods)


def _transposed(operation: Operation) -> Operation:
    if (transposed := operation.transposed()) is None:
        raise LaguerreError(_NO_GRADIENT)
    return transposed


def _applied(operation: Operation, tensor: Any, axis: int) -> Any:
    with _on_its_stream(tensor), _outside_transforms():
        return _torch().from_dlpack(apply(operation, TorchAdapter().unwrap(tensor), axis))


class TorchAdapter(Adapter):
    def owns(self, data: Any) -> bool:
        return isinstance(data, getattr(sys.modules.get("torch"), "Tensor", ()))

    def unwrap(self, data: Any) -> Any:
        with _outside_transforms():
            return self._array(_values(data))

    def _array(self, tensor: Any) -> Any:
        if tensor.layout != _torch().strided or not _torch()._C._has_storage(tensor):
            raise LaguerreError(
                "a tensor must be dense and hold its values; use to_dense(), or torch.func's "
                "jacrev and jacfwd in place of vectorize=True"
            )
        tensor = tensor.detach().resolve_conj().resolve_neg()
        if tensor.is_floating_point() and tensor.element_size() < 4:
            tensor = tensor.float()
        if tensor.is_complex() and tensor.element_size() < 8:
            tensor = tensor.cfloat()
        if tensor.is_cuda:
            with _torch().cuda.device(tensor.device):  # it exports only from its current device
                return DlpackAdapter().unwrap(tensor)
        if tensor.device.type != "cpu":
            raise LaguerreError(f"a tensor must be on the CPU or on CUDA, not on {tensor.device}")
        return tensor.numpy()

    def zeroed(self, data: Any, where: Any) -> Any:
        if where.ndim > data.ndim:
            raise LaguerreError("under vmap no trace can be set to zero; do that beforehand")
        return data.masked_fill(_torch().as_tensor(where, device=data.device), 0)

    def check_operand(self, data: Any, axis: int, other: Any, other_axis: int) -> None:
        if _wrapped(data):
            raise LaguerreError("torch.func reaches only the coefficients; pass this as a constant")
        if _tracked(data):
            raise LaguerreError(_NO_GRADIENT)

    def apply(self, operation: Operation, data: Any, axis: int) -> Any:
        if _wrapped(data):
            return _linear_map().apply(data, operation, axis)
        if _tracked(data):
            _transposed(operation)
            return _linear_map().apply(data, operation, axis)
        return _applied(operation, data, axis)
