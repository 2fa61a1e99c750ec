"""The one place where kernels are compiled and launched.

CuPy passes whatever it is given and ignores strides, so every argument is checked here against the
kernel's own signature.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import cupy
import numpy as np

from ..._math.fourier import complex_type
from ..base import Array
from .card import card_of

WARP = 32  # threads
BLOCK = 256  # threads in a block, unless a launch gives another number
ROWS = 4  # rows that a thread takes, to read its tables once for all of them
OPTIONS = "--std=c++17", "-default-device"  # the second is for generic lambdas
_SIGNATURE = r"__global__ void\s+(?:__launch_bounds__\(.*?\)\s+)?(\w+)\((.*?)\)"
_KEPT_KERNELS = 512  # compiled ones, in memory

Constants = dict[str, int | list[int]]  # of a kernel that is compiled for its plan, by name


@dataclass(frozen=True)
class Kernel:
    """A kernel as it is read from its `.cu` file."""

    source: str  # with all its headers
    parameters: tuple[str, ...]  # their C++ types


class LaunchOptions(TypedDict):
    """The keywords of `launch`, which a fused kernel fixes once."""

    block: int
    shared: int
    constants: str


class Spaced(NamedTuple):
    """Contiguous rows that may lie apart, for a kernel that is told their stride."""

    rows: Array


def declared(values: Mapping[str, int | list[int]]) -> str:
    """Constants, as the lines that go before a kernel's source."""
    lines = []
    for name, value in values.items():
        if isinstance(value, list):
            entries = ", ".join(map(str, value))
            lines.append(f"constexpr long long {name}[] = {{{entries}}};\n")
        else:
            lines.append(f"constexpr int {name} = {int(value)};\n")
    return "".join(lines)


@cache
def kernels() -> dict[str, Kernel]:
    """Every kernel in `kernels/cuda`, by name."""
    package = Path(__file__).parents[2]
    # A checkout keeps them beside the package, and a wheel within it.
    folder = package / "_kernels" if (package / "_kernels").is_dir() else package.parent / "kernels"

    def text(name: str) -> str:
        """A file's code without comments, and with each header in the place of its #include."""
        code = re.sub(r"//.*|#pragma once", "", (folder / name).read_text("utf-8"))
        parent = Path(name).parent
        return re.sub(r'#include "(.*)"', lambda match: text(f"{parent}/{match[1]}"), code)

    common = declared({"BLOCK": BLOCK, "ROWS": ROWS}) + text("common/butterflies.h")
    by_name = {}
    for path in sorted(folder.glob("cuda/*.cu")):
        source = common + text("cuda/common.cuh") + text(f"cuda/{path.name}")
        for name, signature in re.findall(_SIGNATURE, source, re.DOTALL):
            types = tuple(parameter.split()[-2] for parameter in signature.split(","))
            by_name[name] = Kernel(source, types)
    return by_name


def instance(name: str, dtype: np.dtype[Any]) -> str:
    """The C++ name of a kernel's template in one precision, such as `spread<float>`."""
    return f"{name}<{'float' if dtype == np.float32 else 'double'}>"


@lru_cache(maxsize=_KEPT_KERNELS)
def _compiled(name: str, dtype: np.dtype[Any], constants: str, device: int) -> cupy.RawKernel:
    """Compile a kernel for the current device. CuPy also keeps the result on the disk."""
    source = constants + kernels()[name].source
    instance_name = instance(name, dtype)
    module = cupy.RawModule(code=source, options=OPTIONS, name_expressions=[instance_name])
    function = module.get_function(instance_name)
    if "extern __shared__" in source:  # past 48 kB, a kernel must opt in
        function.max_dynamic_shared_size_bytes = card_of(device).shared_bytes
    return function


def launch(
    name: str,
    threads: int,
    *arguments: object,
    block: int = BLOCK,
    shared: int = 0,
    constants: str = "",
) -> None:
    """Run a kernel on the current stream, in the precision of its first argument.

    `threads` counts the threads of the whole launch, and `block` those of one block. `shared` is a
    block's dynamic shared memory in bytes, and `constants` comes from `declared`.
    """
    values: list[Any] = [a.rows if isinstance(a, Spaced) else a for a in arguments]
    real = np.finfo(values[0].dtype).dtype
    device = cupy.cuda.runtime.getDevice()
    _check_arguments(name, arguments, real, device)
    # `place_in` numbers the threads in 32 bits. The fused kernels, which have `shared`, do not.
    if threads > 2**32 - block and not shared:
        raise MemoryError(f"{name} cannot number {threads:,} threads")  # so the block is halved
    typed = tuple(np.int32(value) if type(value) is int else value for value in values)
    n_blocks = -(-threads // block)
    function = _compiled(name, real, constants, device)
    function((n_blocks,), (block,), typed, shared_mem=shared)


def _check_arguments(
    name: str, arguments: Sequence[object], real: np.dtype[Any], device: int
) -> None:
    """Raise a TypeError unless the arguments match the kernel's signature, with T = `real`."""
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
    for place, (kind, argument) in enumerate(zip(parameters, arguments, strict=True)):
        if kind == "Index":
            fits = type(argument) is int and abs(argument) < 2**31
        elif kind == "double":
            fits = type(argument) is float
        else:
            # Of rows that lie apart, only each row need be contiguous.
            array = argument.rows[:1] if isinstance(argument, Spaced) else argument
            fits = (
                isinstance(array, cupy.ndarray)
                and array.dtype == pointers[kind]
                and array.flags.c_contiguous
                and array.device.id == device
            )
        if not fits:
            raise TypeError(
                f"argument {place} of {name} must be {kind} with T = {real}; "
                f"an array must be contiguous and on cuda:{device}"
            )
