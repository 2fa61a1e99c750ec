"""The values inside a Torch tensor, and an operation on those alone."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from .._backends import resolve_device
from .._backends.base import Array
from .._dispatch.arrays import apply
from .._dispatch.base import Operation
from .._errors import LaguerreError
from .dlpack import DlpackAdapter


def torch() -> Any:
    """The module. Whoever holds a tensor has imported it."""
    return sys.modules["torch"]


def is_tensor(data: Any) -> bool:
    return isinstance(data, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_wrapped(tensor: Any) -> bool:
    """Whether one of `torch.func`'s transforms has wrapped the tensor."""
    return bool(torch()._C._functorch.is_functorch_wrapped_tensor(tensor))


def array_of(tensor: Any) -> Array:
    """The NumPy or CuPy array inside, with the axes that `vmap` hides in front."""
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


def widened(dtype: Any) -> Any:
    """The type that a tensor's values are read in: floats of half precision become single."""
    if dtype.is_floating_point and dtype.itemsize < 4:
        return torch().float32
    return torch().complex64 if dtype.is_complex and dtype.itemsize < 8 else dtype


def applied(operation: Operation, tensor: Any, axis: int) -> Any:
    """The operation on a tensor's values, as a tensor that has no history."""
    with on_its_stream(tensor), _outside_transforms():
        return torch().from_dlpack(apply(operation, array_of(tensor), axis))


@contextmanager
def on_its_stream(tensor: Any) -> Iterator[None]:
    """Queue our work on Torch's current stream, so that neither library waits for the other."""
    if not tensor.is_cuda:
        yield
        return
    resolve_device(str(tensor.device))
    from .._backends.cuda import gpus

    stream = torch().cuda.current_stream(tensor.device)
    with (
        torch().cuda.device(tensor.device),
        gpus.foreign_stream(stream.cuda_stream, tensor.device.index),
    ):
        yield


def _refuse_graph_capture() -> None:
    """`make_fx` records only Torch's own operators, and would keep our result as a constant.

    A custom operator would be recorded. But it takes only tensors, numbers and strings, so a graph
    could name a plan and not hold it.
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


def _outside_transforms() -> AbstractContextManager[Any]:
    """Within one of `torch.func`'s transforms, even the `detach` of a plain tensor is wrapped."""
    return torch()._C._DisableFuncTorch()


def _unwrapped(tensor: Any) -> Any:
    if not is_wrapped(tensor):
        return tensor
    functorch = torch()._C._functorch
    inner = functorch.get_unwrapped(tensor)
    values = _unwrapped(inner)
    if not functorch.is_batchedtensor(tensor):
        return values
    return values.movedim(functorch.maybe_get_bdim(tensor) - inner.ndim, -inner.ndim)
