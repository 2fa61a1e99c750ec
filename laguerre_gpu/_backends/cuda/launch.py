"""The one place where kernels are compiled and launched.

CuPy passes whatever it is given and ignores strides, so every argument is checked here against the
kernel's own signature.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import cupy
import numpy as np

from ..._math.fourier import complex_type
from .card import card_of

BLOCK = 256  # threads, unless a kernel has its own number
ROWS = 4  # that a thread takes, to read its tables once for all of them
OPTIONS = "--std=c++17", "-default-device"  # the second is for generic lambdas
_SIGNATURE = r"__global__ void\s+(?:__launch_bounds__\(.*?\)\s+)?(\w+)\((.*?)\)"


@dataclass(frozen=True)
class Kernel:
    source: str
    parameters: tuple[str, ...]  # their C++ types


class Spaced(NamedTuple):
    """Contiguous rows that may lie apart, for a kernel that is told their stride."""

    rows: Any


def declared(values: Mapping[str, int | list[int]]) -> str:
    """Constants, as the lines that go before a kernel's source."""
    return "".join(
        f"constexpr long long {name}[] = {{{', '.join(map(str, value))}}};\n"
        if isinstance(value, list)
        else f"constexpr int {name} = {int(value)};\n"
        for name, value in values.items()
    )


@cache
def kernels() -> dict[str, Kernel]:
    package = Path(__file__).parents[2]
    # A checkout keeps them beside the package, and a wheel within it.
    folder = package / "_kernels" if (package / "_kernels").is_dir() else package.parent / "kernels"

    def text(name: str) -> str:
        own = re.sub(r"//.*|#pragma once", "", (folder / name).read_text("utf-8"))
        return re.sub(r'#include "(.*)"', lambda m: text(f"{Path(name).parent}/{m[1]}"), own)

    common = declared({"BLOCK": BLOCK, "ROWS": ROWS}) + text("common/butterflies.h")
    found = {}
    for path in sorted(folder.glob("cuda/*.cu")):
        source = common + text("cuda/common.cuh") + text(f"cuda/{path.name}")
        for name, signature in re.findall(_SIGNATURE, source, re.DOTALL):
            types = tuple(parameter.split()[-2] for parameter in signature.split(","))
            found[name] = Kernel(source, types)
    return found


def instance(name: str, dtype: np.dtype[Any]) -> str:
    return f"{name}<{'float' if dtype == np.float32 else 'double'}>"


@lru_cache(maxsize=512)
def _compiled(name: str, dtype: np.dtype[Any], constants: str, device: int) -> Any:
    """CuPy also keeps what it has compiled on the disk."""
    source, own = constants + kernels()[name].source, instance(name, dtype)
    function = cupy.RawModule(code=source, options=OPTIONS, name_expressions=[own]).get_function(
        own
    )
    if "extern __shared__" in source:  # past 48 kB, a kernel must opt in
        function.max_dynamic_shared_size_bytes = card_of(device).shared_bytes
    return function


def launch(
    name: str,
    threads: int,
    *arguments: Any,
    block: int = BLOCK,
    shared: int = 0,
    constants: str = "",
) -> None:
    """Run a kernel on the current stream, in the precision of its first argument."""
    values = [a.rows if isinstance(a, Spaced) else a for a in arguments]
    real, device = np.finfo(values[0].dtype).dtype, cupy.cuda.runtime.getDevice()
    pointers = {
        "T*": real,
        "Complex<T>*": complex_type(real),
        "Index*": "int32",
        "double*": "f8",
        "Slot*": "uint16",
    }
    parameters = kernels()[name].parameters
    if len(arguments) != len(parameters) or real not in (np.float32, np.float64):
        raise TypeError(f"{name} takes {len(parameters)} arguments in float32 or float64")
    for place, (kind, value) in enumerate(zip(parameters, values, strict=True)):
        if kind == "Index":
            fits = type(value) is int and abs(value) < 2**31
        elif kind == "double":
            fits = type(value) is float
        else:
            fits = isinstance(value, cupy.ndarray) and value.dtype == pointers[kind]
            whole = value[:1] if isinstance(arguments[place], Spaced) else value
            fits = fits and whole.flags.c_contiguous and value.device.id == device
        if not fits:
            raise TypeError(
                f"argument {place} of {name} must be {kind} with T = {real}; "
                f"an array must be contiguous and on cuda:{device}"
            )
    if threads > 2**32 - block and not shared:
        raise MemoryError(f"{name} cannot number {threads:,} threads")  # so the block is halved
    typed = tuple(np.int32(value) if type(value) is int else value for value in values)
    _compiled(name, real, constants, device)(
        (-(-threads // block),), (block,), typed, shared_mem=shared
    )
