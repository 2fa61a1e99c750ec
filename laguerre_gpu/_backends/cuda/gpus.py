"""The GPUs of this machine: whether one works, what it is, and other libraries' arrays on it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from types import SimpleNamespace
from typing import Any

import cupy
import numpy as np

from ..._errors import LaguerreWarning
from ..base import Array, Backend, Step
from ..cpu.mirror import NumpyBackend
from .backend import CudaBackend, tf32_is_on


def missing_hardware() -> str | None:
    try:
        return None if cupy.cuda.runtime.getDeviceCount() else "no device is visible"
    except cupy.cuda.runtime.CUDARuntimeError as error:
        return str(error)


def current_device() -> int:
    return int(cupy.cuda.runtime.getDevice())


@cache
def check_device(index: int) -> str | None:
    """Run a kernel, both FFTs and a GEMM against the CPU, and say what went wrong."""
    if index >= (count := cupy.cuda.runtime.getDeviceCount()):
        return f"there are only {count} GPUs, numbered from 0"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LaguerreWarning)  # TF32 is reported where it matters
            found = _small_job(CudaBackend(index))
    except Exception as error:
        return f"its self-check failed with {type(error).__name__}: {error}"
    expected = _small_job(NumpyBackend(1))
    miss = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    # TF32, even if the driver forces it, shows as 1e-4 or more.
    return None if miss < 1e-5 else f"its self-check differs from the CPU by {miss:.0e}"


def _small_job(backend: Backend) -> Any:
    rng = np.random.default_rng(0)
    traces, ends, matrix = (
        rng.standard_normal(s, np.float32) for s in ((64, 48), (4, 8), (64, 64))
    )
    out = np.empty((64, 64), np.float32)
    with backend.selected():
        ends, matrix = backend.upload(ends), backend.upload(matrix)

    def run(block: Array, result: Array, place: slice) -> None:
        spectra = backend.rfft(backend.extend(block, ends, ends, 64))
        backend.matmul(backend.irfft(spectra, 64), matrix, result)

    backend.map_rows(Step(run, 1024), traces, out)
    return out


def describe(index: int) -> dict[str, str]:
    runtime = cupy.cuda.runtime
    with cupy.cuda.Device(index) as device:
        free, total = runtime.memGetInfo()
        name, capability = "unnamed", device.compute_capability
        with suppress(runtime.CUDARuntimeError):
            name = runtime.getDeviceProperties(index)["name"].decode()
    return {
        "device": f"cuda:{index}, {name}, sm_{capability}",
        "GPU memory": f"{free / 1e9:.1f} of {total / 1e9:.1f} GB free",
        "driver": "CUDA {}.{}".format(*divmod(runtime.driverGetVersion() // 10, 100)),
        "CuPy": cupy.__version__,
        "TF32": "on" if tf32_is_on() else "off",
    }


def timed(call: Callable[[], Any], index: int) -> float:
    """Seconds between CUDA events on either side of the call."""
    with cupy.cuda.Device(index) as device:
        device.synchronize()
        start, stop = cupy.cuda.Event(), cupy.cuda.Event()
        start.record()
        start.synchronize()
        call()
        stop.record()
        stop.synchronize()
        return float(cupy.cuda.get_elapsed_time(start, stop)) / 1000


def peak_memory(call: Callable[[], Any], index: int) -> int:
    """The device memory that the call makes CuPy's pool take."""
    with cupy.cuda.Device(index):
        pool = cupy.get_default_memory_pool()
        pool.free_all_blocks()
        before = pool.used_bytes()
        call()
        return int(pool.total_bytes() - before)


def from_dlpack(array: Any, index: int) -> Array:
    with cupy.cuda.Device(index):
        return cupy.from_dlpack(array)


@contextmanager
def foreign_stream(pointer: int, index: int) -> Iterator[None]:
    """Make another library's stream the current one."""
    handle = SimpleNamespace(__cuda_stream__=lambda: (0, pointer))
    with cupy.cuda.Device(index):
        stream = cupy.cuda.Stream.from_external(handle) if pointer else cupy.cuda.Stream.null
        with stream:
            yield
