"""Torch tensors, on either device. `gradients.py` has the rules of their derivatives."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends import device_of
from .._backends.base import Array
from .._dispatch.base import Adapter, Operation
from .._errors import LaguerreError
from .gradients import linear_map
from .tensor_values import Tensor, applied, array_of, is_tensor, is_wrapped, torch, widened


class TorchAdapter(Adapter):
    """Applies an operation to a tensor's values, through autograd if Torch tracks the tensor."""

    def owns(self, data: object) -> bool:
        return is_tensor(data)

    def unwrap(self, data: Tensor) -> Array:
        if torch().jit.is_tracing():  # it records an autograd function whole, but nothing else
            raise LaguerreError(
                "torch.jit.trace cannot record a call that looks at a tensor's values, as "
                "transform does; make a Plan beforehand, and trace its calls"
            )
        return array_of(data)

    def value_type(self, data: Tensor) -> np.dtype[Any]:
        return np.dtype(str(widened(data.dtype)).removeprefix("torch."))

    def tracks(self, data: Tensor) -> bool:
        if is_wrapped(data) or torch().jit.is_tracing():
            return True
        if data.requires_grad and torch().is_grad_enabled():
            return True
        return torch().autograd.forward_ad.unpack_dual(data).tangent is not None

    def operand(self, data: Tensor, array: Array) -> Tensor:
        """Copy the array into a tensor, since a backward pass must not see later writes to it."""
        if device_of(array) == "cpu":
            native = np.array(array, array.dtype.newbyteorder("="), order="C")
            return torch().from_numpy(native).to(data.device)
        return torch().from_dlpack(array.copy()).to(data.device)

    def zeroed(self, data: Tensor, where: NDArray[np.bool_]) -> Tensor:
        if where.ndim > data.ndim:
            raise LaguerreError("under vmap no trace can be set to zero; do that beforehand")
        return data.masked_fill(torch().as_tensor(where, device=data.device), 0)

    def apply(self, operation: Operation, data: Tensor, axis: int) -> Tensor:
        if self.tracks(data):
            return linear_map(operation, data, axis)
        return applied(operation, data, axis)
