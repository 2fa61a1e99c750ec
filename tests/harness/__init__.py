"""Real CuPy on a machine with no GPU.

Arrays, the memory pool, dispatch, kernel generation and argument packing remain CuPy's own code.
Only the calls beneath them are replaced:

    runtime.py     memory is malloc'd, and poisoned with NaN
    streams.py     work is queued, and runs only when something waits for it, on each device
    compiler.py    g++ compiles every kernel, denormals are flushed, and shared memory is limited
    libraries.py   cuFFT and cuBLAS are SciPy and NumPy

It cannot show speed, overlap, warp behaviour, or cuFFT's and cuBLAS's own rounding.
"""

import importlib.metadata
import os
import shutil
import subprocess
import sys

from .state import machine

CUPY_VERSION = "14.2.0"

__all__ = ["has_real_gpu", "install", "machine", "unavailable"]


def has_real_gpu():
    """Asked of another process, because the harness must be in place before CuPy is imported."""
    if not shutil.which("nvidia-smi"):
        return False
    ask = "import cupy, sys; sys.exit(not cupy.cuda.is_available())"
    return subprocess.run([sys.executable, "-c", ask], capture_output=True).returncode == 0


def unavailable():
    """Why the harness cannot run here, or None."""
    if sys.platform != "linux":
        return "the CuPy harness needs Linux"
    if not shutil.which("g++"):
        return "the CuPy harness needs g++ 11 or later"
    try:
        importlib.metadata.version("nvidia-cuda-crt")
        if importlib.metadata.version("cupy-cuda13x") == CUPY_VERSION:
            return None
    except importlib.metadata.PackageNotFoundError:
        pass
    return f"the CuPy harness needs CuPy {CUPY_VERSION}: pip install '.[harness]'"


def install():
    assert "cupy" not in sys.modules, "CuPy binds its CUDA calls when it is imported"
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB is compiled for the GPU alone
    from . import compiler, runtime

    runtime.install()
    compiler.install()
    from . import libraries

    libraries.install()
    machine.installed = True
