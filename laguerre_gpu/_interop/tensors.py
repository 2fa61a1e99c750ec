"""Torch tensors, on either device, with gradients through a plan's maps."""

import sys
from contextlib import AbstractContextManager, nullcontext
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
    return bool(tensor.requires_grad and _torch().is_grad_enabled())


def _on_its_stream(tensor: Any) -> AbstractContextManager[Any]:
    """Queue our work on Torch's current stream, so that neither library waits for the other."""
    if not tensor.is_cuda:
        return nullcontext()
    resolve_device(str(tensor.device))
    from .._backends.cuda import gpus

    stream = _torch().cuda.current_stream(tensor.device)
    return gpus.foreign_stream(stream.cuda_stream, tensor.device.index)


@cache
def _linear_map() -> Any:
    """The autograd function: the gradient of a linear map is its transpose."""

    def forward(context: Any, tensor: Any, operation: Operation, axis: int) -> Any:
        context.operation, context.axis, context.dtype = operation, axis, tensor.dtype
        return TorchAdapter().apply(operation, tensor.detach(), axis)

    def backward(context: Any, gradient: Any) -> tuple[Any, None, None]:
        back = TorchAdapter().apply(context.operation.transposed(), gradient, context.axis)
        return back.to(context.dtype), None, None

    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    return type("LaguerreMap", (_torch().autograd.Function,), methods)


class TorchAdapter(Adapter):
    def owns(self, data: Any) -> bool:
        return isinstance(data, getattr(sys.modules.get("torch"), "Tensor", ()))

    def unwrap(self, data: Any) -> Any:
        tensor = data.detach().resolve_conj().resolve_neg()
        if tensor.is_floating_point() and tensor.element_size() < 4:
            tensor = tensor.float()
        if tensor.is_complex() and tensor.element_size() < 8:
            tensor = tensor.cfloat()
        if tensor.is_cuda:
            return DlpackAdapter().unwrap(tensor)
        if tensor.device.type != "cpu":
            raise LaguerreError(f"a tensor must be on the CPU or on CUDA, not on {tensor.device}")
        return tensor.numpy()

    def check_operand(self, data: Any, axis: int, other: Any, other_axis: int) -> None:
        if _tracked(data):
            raise LaguerreError(_NO_GRADIENT)

    def apply(self, operation: Operation, data: Any, axis: int) -> Any:
        if _tracked(data):
            if operation.transposed() is None:
                raise LaguerreError(_NO_GRADIENT)
            return _linear_map().apply(data, operation, axis)
        with _on_its_stream(data):
            return _torch().from_dlpack(apply(operation, self.unwrap(data), axis))
