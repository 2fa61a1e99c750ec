"""The one place where kernels are compiled and launched.

CuPy passes whatever it is given and ignores strides, so every argument is checked here against the
kernel's own signature.
"""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import cupy
import numpy as np

from ..base import complex_type

BLOCK = 256  # TILE in scan.cu
ROWS = 4  # as in nufft.cu
OPTIONS = ("--std=c++17",)


@dataclass(frozen=True)
class Kernel:
    source: str
    parameters: tuple[str, ...]  # their C++ types


@cache
def kernels() -> dict[str, Kernel]:
    package = Path(__file__).parents[2]
    # A checkout keeps them beside the package, and a wheel within it.
    folder = package / "_kernels" if (package / "_kernels").is_dir() else package.parent / "kernels"
    folder = folder / "cuda"
    common, found = (folder / "common.cuh").read_text("utf-8"), {}
    for path in sorted(folder.glob("*.cu")):
        source = re.sub(r"//.*", "", common + path.read_text("utf-8"))
        for name, signature in re.findall(r"__global__ void (\w+)\((.*?)\)", source, re.DOTALL):
            types = tuple(parameter.split()[-2] for parameter in signature.split(","))
            found[name] = Kernel(source, types)
    return found


@cache
def _compiled(name: str, dtype: np.dtype[Any], device: int) -> Any:
    instance = f"{name}<{'float' if dtype == np.float32 else 'double'}>"
    module = cupy.RawModule(
        code=kernels()[name].source, options=OPTIONS, name_expressions=[instance]
    )
    return module.get_function(instance)


def launch(name: str, threads: int, *arguments: Any) -> None:
    """Run a kernel on the current stream, in the precision of its first argument."""
    real, device = np.finfo(arguments[0].dtype).dtype, cupy.cuda.runtime.getDevice()
    pointers = {"T*": real, "Complex<T>*": complex_type(real), "Index*": "int64", "double*": "f8"}
    parameters = kernels()[name].parameters
    if len(arguments) != len(parameters) or real not in (np.float32, np.float64):
        raise TypeError(f"{name} takes {len(parameters)} arguments in float32 or float64")
    for place, (kind, argument) in enumerate(zip(parameters, arguments, strict=True)):
        if kind == "Index":
            fits = type(argument) is int  # which CuPy passes as a long long
        else:
            fits = isinstance(argument, cupy.ndarray) and argument.dtype == pointers[kind]
            fits = fits and argument.flags.c_contiguous and argument.device.id == device
        if not fits:
            raise TypeError(
                f"argument {place} of {name} must be {kind} with T = {real}; "
                f"an array must be contiguous and on cuda:{device}"
            )
    _compiled(name, real, device)((-(-threads // BLOCK),), (BLOCK,), arguments)
