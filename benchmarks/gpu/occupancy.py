"""Counts for the fused GPU kernels: registers by NVRTC, shared memory, and the blocks that fit.

    python benchmarks/gpu/occupancy.py

It needs CuPy, and no GPU.
"""

import io
import re
from dataclasses import replace

import cupy

from laguerre_gpu._backends.cpu.mirror import NumpyBackend
from laguerre_gpu._backends.cuda import fused, launch
from laguerre_gpu._choice.parameters import Settings
from laguerre_gpu._dispatch.engine import Engine

# A multiprocessor's KiB of shared memory, the KiB reserved for each block, and its threads.
CARDS = {75: (64, 0, 1024), 80: (164, 1, 2048), 90: (228, 1, 2048), 100: (228, 1, 2048)}
CARDS[120] = 100, 1, 1536
REGISTERS = 65536


def registers(name: str, real: str, architecture: int) -> int:
    compiler, log = cupy.cuda.compiler, io.StringIO()
    target = f"-arch=sm_{architecture}", "cubin"
    compiler._get_arch_for_options_for_nvrtc = lambda arch=None: target
    options = cupy._core.core.assemble_cupy_compiler_options(launch.OPTIONS)
    compiler.compile_using_nvrtc(
        launch.kernels()[name].source,
        (*options, "--ptxas-options=-v", "--no-cache"),
        name_expressions=[f"{name}<{real}>"],
        log_stream=log,
    )
    return int(re.search(r"Used (\d+) registers", log.getvalue())[1])


def shared_bytes(direction: str, dtype: str) -> int:
    sizes, backend = [], NumpyBackend()
    backend.linked = lambda chain, plain: sizes.append(fused.shared_bytes(chain)) or plain()
    settings = replace(Settings.checked(1500, 0.008, eta=1800, n_terms=8192), dtype=dtype)
    Engine(settings.problem(), "fast", backend).step(direction)
    return sizes[0]


def main() -> None:
    print("| Kernel | Shared KiB |", " | ".join(f"sm_{number}" for number in CARDS), "|")
    for name, direction in (("to_terms", "forward"), ("to_samples", "inverse")):
        for real, dtype in (("float", "float32"), ("double", "float64")):
            kib, cells = shared_bytes(direction, dtype) / 1024, []
            for architecture, (room, reserved, threads) in CARDS.items():
                used = registers(name, real, architecture)
                by_registers = REGISTERS // (-(-used // 8) * 8 * fused.THREADS)
                blocks = min(room // (kib + reserved), by_registers, threads // fused.THREADS)
                share = f"{blocks * fused.THREADS / threads:.0%}" if blocks else "does not fit"
                cells.append(f"{used}, {share}")
            print(f"| {direction}, {dtype} | {kib:.0f} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
