"""Torch tensors, on either device. `gradients.py` has the rules of their derivatives."""

from typing import Any

import numpy as np

from .._backends import device_of
from .._backends.base import Array
from .._dispatch.base import Adapter, Operation
from .._errors import LaguerreError
from .gradients import linear_map
from .tensor_values import applied, array_of, is_tensor, is_wrapped, torch, widened


class TorchAdapter(Adapter):
    def owns(self, data: Any) -> bool:
        return is_tensor(data)

    def unwrap(self, data: Any) -> Any:
        if torch().jit.is_tracing():  # it records an autograd function whole, but nothing else
            raise LaguerreError(
                "torch.jit.trace cannot record a call that looks at a tensor's values, as "
                "transform does; make a Plan beforehand, and trace its calls"
            )
        return array_of(data)

    def value_type(self, data: Any) -> np.dtype[Any]:
        return np.dtype(str(widened(data.dtype)).removeprefix("torch."))

    def tracks(self, data: Any) -> bool:
        if is_wrapped(data) or torch().jit.is_tracing():
            return True
        if data.requires_grad and torch().is_grad_enabled():
            return True
        return torch().autograd.forward_ad.unpack_dual(data).tangent is not None

    def operand(self, data: Any, array: Array) -> Any:
        """A copy, since a backward pass must not see what is written to the array later."""
        if device_of(array) == "cpu":
            native = np.array(array, array.dtype.newbyteorder("="), order="C")
            return torch().from_numpy(native).to(data.device)
        return torch().from_dlpack(array.copy()).to(data.device)

    def zeroed(self, data: Any, where: Any) -> Any:
        if where.ndim > data.ndim:
            raise LaguerreError("under vmap no trace can be set to zero; do that beforehand")
        return data.masked_fill(torch().as_tensor(where, device=data.device), 0)

    def apply(self, operation: Operation, data: Any, axis: int) -> Any:
        return (linear_map if self.tracks(data) else applied)(operation, data, axis)
