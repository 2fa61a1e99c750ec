"""The compiled CPU kernel: whether it is there, and which instruction set of it runs."""

import importlib
import os
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._errors import LaguerreError

KERNELS = "avx512", "avx2", "baseline", "numpy"
_INTERFACE = 4  # as in binding.cpp
_REMEDY = "install a C++ compiler (g++ or Clang), then laguerre_gpu again with pip --no-cache-dir"


@cache
def _loaded() -> tuple[Any, str]:
    """The module, or None and the reason."""
    try:
        module = importlib.import_module(f"{__package__}._kernel")
    except ModuleNotFoundError:
        return None, "the compiled kernel was not built"
    except ImportError as error:
        return None, f"the compiled kernel does not load ({error})"
    if module.INTERFACE != _INTERFACE:
        return None, "the compiled kernel belongs to another release"
    return module, ""


def module() -> Any:
    return _loaded()[0]


def runnable_kernels() -> tuple[str, ...]:
    """The quickest first."""
    return (*(module().INSTRUCTION_SETS if module() else ()), "numpy")


def chosen_kernel() -> str:
    asked, runnable = os.environ.get("LAGUERRE_GPU_KERNEL"), runnable_kernels()
    if not asked:
        return "numpy" if os.environ.get("LAGUERRE_GPU_NUMBA") == "0" else runnable[0]
    if asked in runnable:
        return asked
    if asked not in KERNELS:
        cause = f"it must be one of {', '.join(KERNELS)}"
    elif module():
        cause = f"this processor runs only {', '.join(runnable)}"
    else:
        cause = f"{_loaded()[1]}; {_REMEDY}"
    raise LaguerreError(f"LAGUERRE_GPU_KERNEL is {asked!r}, but {cause}")


def described(kernel: str) -> str:
    """A kernel's name for a person, with the way to the compiled one if that is missing."""
    if kernel in KERNELS[:-1]:
        return f"{kernel} (compiled)"
    if kernel == "numpy" and not module():
        return f"numpy, which is several times slower: {_loaded()[1]}; {_REMEDY}"
    return kernel


def in_precision(dtype: np.dtype[Any]) -> Any:
    """The part of the module for float32 or float64, real or complex."""
    return module().float32 if dtype.char in "fF" else module().float64


def reaches(rows: NDArray[Any]) -> bool:
    """Whether the kernel can read or write these floats where they lie."""
    plain = rows.dtype.isnative and rows.dtype.char in "fdFD" and rows.flags.aligned
    return plain and not (rows.strides[0] % rows.itemsize or rows.strides[1] % rows.itemsize)


def takes(rows: NDArray[Any]) -> bool:
    """The same for real rows whose own values are adjacent."""
    return rows.dtype.kind == "f" and rows.strides[1] == rows.itemsize and reaches(rows)


def peaks(rows: NDArray[Any]) -> NDArray[Any]:
    """The largest magnitude in each row of floats, or NaN if it holds one."""
    if not takes(rows) or (kernel := chosen_kernel()) == "numpy":
        return np.maximum(rows.max(axis=1), -rows.min(axis=1))
    found = np.empty(len(rows), rows.dtype)
    module().peaks(kernel, rows, found)
    return found


def energies(rows: NDArray[Any]) -> NDArray[np.float64]:
    """The sum of each row's squared magnitudes, in float64."""
    if not reaches(rows) or (kernel := chosen_kernel()) == "numpy":
        parts = (rows.real, rows.imag) if rows.dtype.kind == "c" else (rows,)
        return np.sum([np.einsum("ij,ij->i", a, a, dtype=np.float64) for a in parts], axis=0)
    found = np.empty((len(rows), 1 + (rows.dtype.kind == "c")))
    in_precision(rows.dtype).energies(kernel, rows, found.ravel())
    return found.sum(axis=1)
