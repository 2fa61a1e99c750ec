"""GPU arrays of any library that speaks DLPack, such as JAX. They stay on the device."""

from typing import Any

from .._backends import resolve_device, selecting
from .._dispatch.arrays import apply
from .._dispatch.base import Adapter, Operation

_CUDA, _CUDA_MANAGED = 2, 13


class DlpackAdapter(Adapter):
    def owns(self, data: Any) -> bool:
        if not hasattr(data, "__dlpack_device__"):
            return False
        try:
            return data.__dlpack_device__()[0] in (_CUDA, _CUDA_MANAGED)
        except (BufferError, ValueError):  # it is spread over devices, and NumPy can collect it
            return False

    def unwrap(self, data: Any) -> Any:
        index = data.__dlpack_device__()[1]
        resolve_device(f"cuda:{index}")
        from .._backends.cuda import gpus

        return gpus.from_dlpack(data, index)

    def apply(self, operation: Operation, data: Any, axis: int) -> Any:
        result = apply(operation, self.unwrap(data), axis)
        if hasattr(data, "__array_namespace__"):
            with selecting(result):  # CuPy orders the consumer after the current device's stream
                return data.__array_namespace__().from_dlpack(result)
        return result
