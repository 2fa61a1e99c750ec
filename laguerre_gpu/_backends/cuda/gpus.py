"""The GPUs of this machine: whether one works, what it is, and other libraries' arrays on it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from types import SimpleNamespace
from typing import Any

import cupy
import cupyx
import numpy as np
from numpy.typing import NDArray

from ..._errors import DeviceError, LaguerreWarning
from ..base import Array, Backend, Step
from ..cpu.mirror import NumpyBackend
from .backend import CudaBackend, tf32_is_on
from .card import FORKED, card_of, loans, refuse_fork, using

_INITIALISATION_FAILED = 3  # the CUDA runtime's status
_SELF_CHECK_BOUND = 1e-5  # TF32, even if the driver forces it, shows as 1e-4 or more


def missing_hardware() -> str | None:
    """Why CuPy finds no GPU, or None if it finds any. It raises if CUDA cannot start."""
    try:
        if not cupy.cuda.runtime.getDeviceCount():
            return "no device is visible"
    except cupy.cuda.runtime.CUDARuntimeError as error:
        if error.status == _INITIALISATION_FAILED:  # another library may have started CUDA
            raise DeviceError(f"CUDA cannot start ({error}): most likely {FORKED}") from None
        return str(error)
    refuse_fork()
    return None


def current_device() -> int:
    return int(cupy.cuda.runtime.getDevice())


@cache
def check_device(index: int) -> str | None:
    """Run a kernel, both FFTs and a GEMM against the CPU, and say what went wrong."""
    count = cupy.cuda.runtime.getDeviceCount()
    if index >= count:
        return f"there are only {count} GPUs, numbered from 0"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LaguerreWarning)  # TF32 is reported where it matters
            on_gpu = _small_job(CudaBackend(index))
    except Exception as error:
        return f"its self-check failed with {type(error).__name__}: {error}"
    on_cpu = _small_job(NumpyBackend(1))
    miss = np.linalg.norm(on_gpu - on_cpu) / np.linalg.norm(on_cpu)
    if miss < _SELF_CHECK_BOUND:
        return None
    return f"its self-check differs from the CPU by {miss:.0e}"


def _small_job(backend: Backend) -> NDArray[np.float32]:
    """Extend a few random traces, take them through both FFTs, and multiply them by a matrix."""
    n_traces, n_samples, length = 64, 48, 64
    rng = np.random.default_rng(0)
    traces = rng.standard_normal((n_traces, n_samples), np.float32)
    ends = rng.standard_normal((4, 8), np.float32)  # 4 samples at either end predict 8
    matrix = rng.standard_normal((length, length), np.float32)
    out = np.empty((n_traces, length), np.float32)
    with backend.selected():
        ends = backend.upload(ends)
        matrix = backend.upload(matrix)

    def run(block: Array, result: Array, place: slice) -> None:
        spectra = backend.rfft(backend.extend(block, ends, ends, length))
        backend.matmul(backend.irfft(spectra, length), matrix, result)

    backend.map_rows(Step(run, row_bytes=1024), traces, out)
    return out


def describe(index: int) -> dict[str, str]:
    """The facts about a GPU and its software, as labelled lines for a report."""
    runtime = cupy.cuda.runtime
    card = card_of(index)
    with cupy.cuda.Device(index) as device:
        free, total = runtime.memGetInfo()
        capability = device.compute_capability
        name = "unnamed"
        with suppress(runtime.CUDARuntimeError):
            name = runtime.getDeviceProperties(index)["name"].decode()
    major, minor = divmod(runtime.driverGetVersion() // 10, 100)  # it is 1000·major + 10·minor
    return {
        "device": f"cuda:{index}, {name}, sm_{capability}",
        "GPU memory": f"{free / 1e9:.1f} of {total / 1e9:.1f} GB free",
        "GPU limits": f"{card.n_multiprocessors} multiprocessors, {card.shared_bytes >> 10} KiB of "
        f"shared memory a block, {card.cache_bytes >> 20} MiB of L2",
        "driver": f"CUDA {major}.{minor}",
        "CuPy": cupy.__version__,
        "TF32": "on" if tf32_is_on() else "off",
    }


def peak_memory(call: Callable[[], object], index: int) -> int:
    """The device memory that the call makes CuPy's pool take."""
    with cupy.cuda.Device(index):
        pool = cupy.get_default_memory_pool()
        pool.free_all_blocks()
        before = pool.used_bytes()
        call()
        return int(pool.total_bytes() - before)


def copies(rows: NDArray[Any], out: NDArray[Any], index: int) -> dict[str, Callable[[], object]]:
    """Calls that only move a transform's bytes: within the device, and over the bus both ways."""
    card = card_of(index)
    with cupy.cuda.Device(index):
        source, target = cupy.empty((2, (rows.nbytes + out.nbytes) // 2), np.uint8)
        up = cupy.empty(rows.nbytes, np.uint8)
        down = cupy.empty(out.nbytes, np.uint8)
        pinned_up = cupyx.empty_pinned(rows.nbytes, np.uint8)
        pinned_down = cupyx.empty_pinned(out.nbytes, np.uint8)

    def bus() -> None:
        up.set(pinned_up, card.upload)
        down.get(card.download, out=pinned_down, blocking=False)
        card.upload.synchronize()
        card.download.synchronize()

    return {"device copy": lambda: cupy.copyto(target, source), "bus": bus}


def from_dlpack(array: object, index: int) -> Array:
    """A CuPy view of another library's array, whose memory is held until our work has passed."""
    with cupy.cuda.Device(index):
        view = cupy.from_dlpack(array)
        loans.cover(view)
        return view


@contextmanager
def foreign_stream(pointer: int, index: int) -> Iterator[None]:
    """Make another library's stream the current one."""
    handle = SimpleNamespace(__cuda_stream__=lambda: (0, pointer))
    with cupy.cuda.Device(index):
        stream = cupy.cuda.Stream.from_external(handle) if pointer else cupy.cuda.Stream.null
        with using(stream):
            yield
