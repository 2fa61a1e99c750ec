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

from ..._math.fourier import complex_type
from .card import card_of

BLOCK = 256  # TILE in scan.cu
ROWS = 4  # as in nufft.cu
OPTIONS = ("--std=c++17",)
_SIGNATURE = r"__global__ void\s+(?:__launch_bounds__\(.*?\)\s+)?(\w+)\((.*?)\)"


@dataclass(frozen=True)
class Kernel:
    source: str
    parameters: tuple[str, ...]  # their C++ types


@cache
def kernels() -> dict[str, Kernel]:
    package = Path(__file__).parents[2]
    # A checkout keeps them beside the package, and a wheel within it.
    folder = package / "_kernels" if (package / "_kernels").is_dir() else package.parent / "kernels"
    headers = "common/complex.h", "common/butterflies.h", "cuda/common.cuh"
    common, found = "".join((folder / name).read_text("utf-8") for name in headers), {}
    for path in sorted(folder.glob("cuda/*.cu")):
        source = re.sub(r"//.*|#include.*|#pragma once", "", common + path.read_text("utf-8"))
        for name, signature in re.findall(_SIGNATURE, source, re.DOTALL):
            types = tuple(parameter.split()[-2] for parameter in signature.split(","))
            found[name] = Kernel(source, types)
    return found


@cache
def _compiled(name: str, dtype: np.dtype[Any], device: int) -> Any:
    instance = f"{name}<{'float' if dtype == np.float32 else 'double'}>"
    module = cupy.RawModule(
        code=kernels()[name].source, options=OPTIONS, name_expressions=[instance]
    )
    function = module.get_function(instance)
    if "extern __shared__" in kernels()[name].source:  # past 48 kB, a kernel must opt in
        function.max_dynamic_shared_size_bytes = card_of(device).shared_bytes
    return function


def launch(name: str, threads: int, *arguments: Any, block: int = BLOCK, shared: int = 0) -> None:
    """Run a kernel on the current stream, in the precision of its first argument."""
    real, device = np.finfo(arguments[0].dtype).dtype, cupy.cuda.runtime.getDevice()
    pointers = {"T*": real, "Complex<T>*": complex_type(real), "Index*": "int32", "double*": "f8"}
    parameters = kernels()[name].parameters
    if len(arguments) != len(parameters) or real not in (np.float32, np.float64):
        raise TypeError(f"{name} takes {len(parameters)} arguments in float32 or float64")
    for place, (kind, argument) in enumerate(zip(parameters, arguments, strict=True)):
        if kind == "Index":
            fits = type(argument) is int and abs(argument) < 2**31
        elif kind == "double":
            fits = type(argument) is float
        else:
            fits = isinstance(argument, cupy.ndarray) and argument.dtype == pointers[kind]
            fits = fits and argument.flags.c_contiguous and argument.device.id == device
        if not fits:
            raise TypeError(
                f"argument {place} of {name} must be {kind} with T = {real}; "
                f"an array must be contiguous and on cuda:{device}"
            )
    if threads > 2**32 - block and not shared:
        raise MemoryError(f"{name} cannot number {threads:,} threads")  # so the block is halved
    values = tuple(np.int32(value) if type(value) is int else value for value in arguments)
    _compiled(name, real, device)((-(-threads // block),), (block,), values, shared_mem=shared)
