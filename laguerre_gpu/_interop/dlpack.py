"""GPU arrays of any library that speaks DLPack, such as JAX. They stay on the device."""

from typing import Any, TypeAlias

from .._backends import resolve_device, selecting
from .._backends.base import Array
from .._dispatch.arrays import apply
from .._dispatch.base import Adapter, Operation

DlpackArray: TypeAlias = Any  # of a library that is not known here

# DLPack's codes for the types of device.
_CUDA = 2
_CUDA_MANAGED = 13


class DlpackAdapter(Adapter):
    """Views a GPU array as a CuPy array, and hands the result back to the array's library."""

    def owns(self, data: object) -> bool:
        if not hasattr(data, "__dlpack_device__"):
            return False
        try:
            return data.__dlpack_device__()[0] in (_CUDA, _CUDA_MANAGED)
        except (BufferError, ValueError):  # it is spread over devices, and NumPy can collect it
            return False

    def unwrap(self, data: DlpackArray) -> Array:
        index = data.__dlpack_device__()[1]
        resolve_device(f"cuda:{index}")  # refuses in plain words if CuPy or the GPU is unusable
        from .._backends.cuda import gpus

        return gpus.from_dlpack(data, index)

    def apply(self, operation: Operation, data: DlpackArray, axis: int) -> DlpackArray:
        result = apply(operation, self.unwrap(data), axis)
        if hasattr(data, "__array_namespace__"):
            with selecting(result):  # CuPy orders the consumer after the current device's stream
                return data.__array_namespace__().from_dlpack(result)
        return result
