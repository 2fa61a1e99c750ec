"""The values inside a Torch tensor, and an operation on those values alone."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from types import ModuleType
from typing import Any, TypeAlias

from .._backends import resolve_device
from .._backends.base import Array
from .._dispatch.arrays import apply
from .._dispatch.base import Operation
from .._errors import LaguerreError
from .dlpack import DlpackAdapter

# Torch is never imported here, so its objects have no types.
Tensor: TypeAlias = Any
TorchDtype: TypeAlias = Any


def torch() -> ModuleType:
    """The module `torch`. Whoever holds a tensor has imported it."""
    return sys.modules["torch"]


def is_tensor(data: object) -> bool:
    return isinstance(data, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_wrapped(tensor: Tensor) -> bool:
    """Whether one of `torch.func`'s transforms has wrapped the tensor."""
    return bool(torch()._C._functorch.is_functorch_wrapped_tensor(tensor))


def array_of(tensor: Tensor) -> Array:
    """The NumPy or CuPy array inside a tensor, with the axes that `vmap` hides in front."""
    _refuse_graph_capture()
    with _outside_transforms():
        tensor = _unwrapped(tensor)
        if tensor.layout != torch().strided or not torch()._C._has_storage(tensor):
            raise LaguerreError(
                "a tensor must be dense and hold its values; use to_dense(), or torch.func's "
                "jacrev and jacfwd in place of vectorize=True"
            )
        tensor = tensor.detach().resolve_conj().resolve_neg().to(widened(tensor.dtype))
        if tensor.is_cuda:
            with torch().cuda.device(tensor.device):  # it exports only from its current device
                return DlpackAdapter().unwrap(tensor)
        if tensor.device.type != "cpu":
            raise LaguerreError(f"a tensor must be on the CPU or on CUDA, not on {tensor.device}")
        return tensor.numpy()


def widened(dtype: TorchDtype) -> TorchDtype:
    """The type that a tensor's values are read in: floats of half precision become single."""
    if dtype.is_floating_point and dtype.itemsize < 4:
        return torch().float32
    if dtype.is_complex and dtype.itemsize < 8:
        return torch().complex64
    return dtype


def applied(operation: Operation, tensor: Tensor, axis: int) -> Tensor:
    """The operation on a tensor's values, as a tensor that has no history."""
    with on_its_stream(tensor), _outside_transforms():
        return torch().from_dlpack(apply(operation, array_of(tensor), axis))


@contextmanager
def on_its_stream(tensor: Tensor) -> Iterator[None]:
    """Queue our work on Torch's current stream, so that neither library waits for the other."""
    if not tensor.is_cuda:
        yield
        return
    resolve_device(str(tensor.device))  # refuses in plain words if CuPy or the GPU is unusable
    from .._backends.cuda import gpus

    stream = torch().cuda.current_stream(tensor.device)
    with (
        torch().cuda.device(tensor.device),
        gpus.foreign_stream(stream.cuda_stream, tensor.device.index),
    ):
        yield


def _refuse_graph_capture() -> None:
    """Refuse to run under `make_fx`, which would keep our result as a constant.

    `make_fx` records only Torch's operators. A custom operator would be recorded too. But that
    takes only tensors, numbers and strings, so a graph could name a plan and not hold it.
    """
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
    if proxies is None:
        return
    # Torch before 2.5 has only the second name.
    find_mode = getattr(proxies, "get_proxy_mode", None) or proxies.get_innermost_proxy_mode
    if find_mode() is not None:
        raise LaguerreError(
            "torch.func.linearize, make_fx and torch.export cannot record this call; use "
            "torch.func.jvp, or torch.compile without fullgraph"
        )


def _outside_transforms() -> AbstractContextManager[object]:
    """Suspend `torch.func`'s transforms, which would wrap even the `detach` of a plain tensor."""
    return torch()._C._DisableFuncTorch()


def _unwrapped(tensor: Tensor) -> Tensor:
    """The plain tensor under `torch.func`'s wrappers, with the axes that `vmap` hides in front."""
    if not is_wrapped(tensor):
        return tensor
    functorch = torch()._C._functorch
    inner = functorch.get_unwrapped(tensor)
    values = _unwrapped(inner)
    if not functorch.is_batchedtensor(tensor):
        return values
    return values.movedim(functorch.maybe_get_bdim(tensor) - inner.ndim, -inner.ndim)
