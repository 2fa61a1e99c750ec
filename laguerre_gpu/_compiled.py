"""The compiled CPU kernel: whether it is there, and which instruction set of it runs."""

import importlib
import os
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._errors import LaguerreError

_INSTRUCTION_SETS = "avx512", "avx2", "baseline"
KERNELS = *_INSTRUCTION_SETS, "numpy"
_INTERFACE = 4  # as in binding.cpp
_REMEDY = "install a C++ compiler (g++ or Clang), then laguerre_gpu again with pip --no-cache-dir"


class _Import(NamedTuple):
    """The outcome of importing the compiled module."""

    module: ModuleType | None
    failure: str = ""  # why there is no module


@cache
def _loaded() -> _Import:
    try:
        module = importlib.import_module(f"{__package__}._kernel")
    except ModuleNotFoundError:
        return _Import(None, "the compiled kernel was not built")
    except ImportError as error:
        return _Import(None, f"the compiled kernel does not load ({error})")
    if module.INTERFACE != _INTERFACE:
        return _Import(None, "the compiled kernel belongs to another release")
    return _Import(module)


def module() -> Any:
    """The compiled module, which has no types, or None if it cannot be used."""
    return _loaded().module


def runnable_kernels() -> tuple[str, ...]:
    """The names of the kernels that this processor can run, with the quickest first."""
    instruction_sets = module().INSTRUCTION_SETS if module() else ()
    return (*instruction_sets, "numpy")


def chosen_kernel() -> str:
    """The name of the kernel that the environment asks for, or else of the quickest."""
    requested = os.environ.get("LAGUERRE_GPU_KERNEL")
    runnable = runnable_kernels()
    if not requested:
        return "numpy" if os.environ.get("LAGUERRE_GPU_NUMBA") == "0" else runnable[0]
    if requested in runnable:
        return requested
    if requested not in KERNELS:
        cause = f"it must be one of {', '.join(KERNELS)}"
    elif module():
        cause = f"this processor runs only {', '.join(runnable)}"
    else:
        cause = f"{_loaded().failure}; {_REMEDY}"
    raise LaguerreError(f"LAGUERRE_GPU_KERNEL is {requested!r}, but {cause}")


def described(kernel: str) -> str:
    """A kernel's name for a report, with how to get the compiled kernel if that is missing."""
    if kernel in _INSTRUCTION_SETS:
        return f"{kernel} (compiled)"
    if kernel == "numpy" and not module():
        return f"numpy, which is several times slower: {_loaded().failure}; {_REMEDY}"
    return kernel


def in_precision(dtype: np.dtype[Any]) -> Any:
    """The part of the module for float32 or float64, real or complex."""
    return module().float32 if dtype.char in "fF" else module().float64


def usable_in_place(rows: NDArray[Any]) -> bool:
    """Whether the kernel can read or write an array in place, with no copy.

    It must hold native, aligned floats, real or complex, whose strides are whole values.
    """
    if not (rows.dtype.isnative and rows.dtype.char in "fdFD" and rows.flags.aligned):
        return False
    return rows.strides[0] % rows.itemsize == 0 and rows.strides[1] % rows.itemsize == 0


def has_adjacent_reals(rows: NDArray[Any]) -> bool:
    """Whether the kernel's single passes over samples can use an array in place.

    They need more than `usable_in_place`: the values must be real, and adjacent within each row.
    """
    return rows.dtype.kind == "f" and rows.strides[1] == rows.itemsize and usable_in_place(rows)


def peaks(rows: NDArray[Any]) -> NDArray[Any]:
    """The largest magnitude in each row of floats, or NaN for a row that holds a NaN."""
    kernel = chosen_kernel() if has_adjacent_reals(rows) else "numpy"
    if kernel == "numpy":
        return np.maximum(rows.max(axis=1), -rows.min(axis=1))
    largest = np.empty(len(rows), rows.dtype)
    module().peaks(kernel, rows, largest)
    return largest


def energies(rows: NDArray[Any]) -> NDArray[np.float64]:
    """The sum of each row's squared magnitudes, in float64."""
    kernel = chosen_kernel() if usable_in_place(rows) else "numpy"
    is_complex = rows.dtype.kind == "c"
    if kernel == "numpy":
        parts = (rows.real, rows.imag) if is_complex else (rows,)
        squares = [np.einsum("ij,ij->i", part, part, dtype=np.float64) for part in parts]
        return np.sum(squares, axis=0)
    by_part = np.empty((len(rows), 2 if is_complex else 1))
    in_precision(rows.dtype).energies(kernel, rows, by_part.ravel())
    return by_part.sum(axis=1)
