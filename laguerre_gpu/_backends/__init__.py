"""The back ends, and the choice between them."""

import importlib.util
import re
import sys
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._compiled import chosen_kernel
from .._errors import DeviceError, LaguerreError, NoGpuError, warn
from .._threads import default_workers
from .base import Backend
from .cpu.compiled import CompiledBackend
from .cpu.mirror import NumpyBackend

# How a GPU may choose between a fused kernel and cuFFT. For tables that last, both are "measured".
# A call that runs "once" is not worth a compiler, and an "unmeasured" one may not even wait.
GpuPolicy = Literal["measured", "once", "unmeasured"]


def resolve_device(device: object) -> str:
    """Turn a request into "cpu" or "cuda:N", for a device that works."""
    if not isinstance(device, str) or not re.fullmatch(r"auto|cpu|cuda(:\d+)?", device):
        raise LaguerreError(f'device must be "auto", "cpu", "cuda" or "cuda:N", not {device!r}')
    if device == "cpu":
        return device
    try:
        return _working_gpu(device)
    except DeviceError as error:
        if device != "auto":
            raise
        if not isinstance(error, NoGpuError):
            _warn_once(f"{error}. Using the CPU")
    return "cpu"


_warn_once = cache(warn)


def _working_gpu(device: str) -> str:
    if importlib.util.find_spec("cupy") is None:
        raise NoGpuError(
            "a GPU needs CuPy, which is not installed; add the extra cuda12 or cuda13 to match "
            'your driver, or use the device "cpu"'
        )
    if failure := _import_failure():
        raise DeviceError(f"CuPy is installed but cannot be imported: {failure}")
    from .cuda import gpus

    if missing := gpus.missing_hardware():
        raise NoGpuError(
            f'CuPy finds no GPU ({missing}); check the driver, or use the device "cpu"'
        )
    index = gpu_index(device) if ":" in device else gpus.current_device()
    if failure := gpus.check_device(index):
        raise DeviceError(f"cuda:{index} cannot be used: {failure}")
    return f"cuda:{index}"


@cache
def _import_failure() -> str | None:
    try:
        from .cuda import gpus  # noqa: F401
    except Exception as error:
        return " ".join(str(error).split())
    return None


def create_backend(
    device: str,
    workers: int | None = None,
    policy: GpuPolicy = "measured",
    fused: bool | None = None,
) -> Backend:
    """A new back end on a resolved device. Its tables and scratch memory go with it.

    `fused` is the outcome of a GPU's choice, if that is known. It overrides LAGUERRE_GPU_FUSED.
    """
    if device == "cpu":
        return cpu_backend(chosen_kernel(), workers)
    from .cuda.backend import CudaBackend

    measures, waits = policy == "measured", policy != "unmeasured"
    return CudaBackend(gpu_index(device), workers, measures=measures, waits=waits, fused=fused)


@cache
def _kept_backend(device: str, workers: int, kernel: object, policy: GpuPolicy) -> Backend:
    return create_backend(device, workers, policy)


def shared_backend(device: str, waits: bool = True) -> Backend:
    """One for work outside any plan. It lasts, and with it a GPU's FFT plans."""
    policy: GpuPolicy = "once" if waits or device == "cpu" else "unmeasured"
    return _kept_backend(device, default_workers(), device == "cpu" and chosen_kernel(), policy)


def host_backend() -> Backend:
    """For building tables."""
    return shared_backend("cpu")


def cpu_backend(kernel: str, workers: int | None = None) -> Backend:
    return NumpyBackend(workers) if kernel == "numpy" else CompiledBackend(kernel, workers)


def gpu_index(device: str) -> int:
    """The N of "cuda:N"."""
    return int(device.removeprefix("cuda:"))


def device_of(array: Any) -> str:
    kind: Any = getattr(sys.modules.get("cupy"), "ndarray", ())
    if isinstance(array, kind):
        return f"cuda:{array.device.id}"
    return "cpu"


def selecting(array: Any) -> AbstractContextManager[Any]:
    """Make the array's own device the current one."""
    return nullcontext() if device_of(array) == "cpu" else array.device


def to_host(array: Any) -> NDArray[Any]:
    """The array in host memory. For an array on a GPU, this waits for its stream."""
    return np.asarray(array if device_of(array) == "cpu" else array.get())
