"""The back ends, and the choice between them.

`base.py` defines the primitives. `cpu/mirror.py` has them in NumPy, `cpu/compiled.py` replaces the
costly ones with the C++ kernel, and `cuda/backend.py` has them on a GPU. Work enters a back end by
`map_rows`, which cuts rows into blocks and runs a `Step` on each.
"""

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

# How a GPU may choose between a fused kernel and cuFFT.
#   "measured": it times both, which pays for tables that last.
#   "once": it times nothing, since a call that runs once is not worth a compiler.
#   "unmeasured": it times nothing, and the host may not even wait for the device.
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
    """The "cuda:N" that a request stands for. It raises a `DeviceError` if that GPU fails."""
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
    """Why the CUDA back end cannot be imported, on one line, or None if it can."""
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

    `fused` is the outcome of a GPU's choice, if that is known. For chains, but not for
    convolutions, it overrides LAGUERRE_GPU_FUSED.
    """
    if device == "cpu":
        return cpu_backend(chosen_kernel(), workers)
    from .cuda.backend import CudaBackend

    return CudaBackend(
        gpu_index(device),
        workers,
        measures=policy == "measured",
        waits=policy != "unmeasured",
        fused=fused,
    )


@cache
def _kept_backend(device: str, workers: int, kernel: str | None, policy: GpuPolicy) -> Backend:
    """`create_backend`, cached. `kernel` is only a key: another kernel gets another back end."""
    return create_backend(device, workers, policy)


def shared_backend(device: str, waits: bool = True) -> Backend:
    """The back end for work outside any plan. It lasts, and with it a GPU's FFT plans."""
    if device == "cpu":
        return _kept_backend(device, default_workers(), chosen_kernel(), "once")
    return _kept_backend(device, default_workers(), None, "once" if waits else "unmeasured")


def host_backend() -> Backend:
    """The CPU back end with which tables are built."""
    return shared_backend("cpu")


def cpu_backend(kernel: str, workers: int | None = None) -> Backend:
    """A new CPU back end that runs the named kernel."""
    return NumpyBackend(workers) if kernel == "numpy" else CompiledBackend(kernel, workers)


def gpu_index(device: str) -> int:
    """The N of "cuda:N"."""
    return int(device.removeprefix("cuda:"))


def device_of(array: Any) -> str:
    """Where an array lies: "cuda:N" for CuPy's, and otherwise "cpu". CuPy is not imported."""
    cupy_array: Any = getattr(sys.modules.get("cupy"), "ndarray", ())  # () matches nothing
    if isinstance(array, cupy_array):
        return f"cuda:{array.device.id}"
    return "cpu"


def selecting(array: Any) -> AbstractContextManager[object]:
    """A context in which the array's device is the current device."""
    return nullcontext() if device_of(array) == "cpu" else array.device


def to_host(array: Any) -> NDArray[Any]:
    """The array in host memory. For an array on a GPU, this waits for its stream."""
    return np.asarray(array if device_of(array) == "cpu" else array.get())
