"""Counts for the fused GPU kernels: registers and spills by NVRTC, and its time to compile them.

    python benchmarks/gpu/occupancy.py [LIBNVRTC]

It needs the extra `harness` and no GPU. With a path, it uses that release of NVRTC.
"""

import ctypes
import os
import re
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import harness
from harness.recording import nvrtc, recording

ARCHITECTURES = 75, 80, 90, 100, 120


def row(name: str, launch, library: ctypes.CDLL | None) -> str:
    cells, started = [], time.perf_counter()
    for number in ARCHITECTURES:
        log = nvrtc(launch.source, [launch.instance], f"sm_{number}", library)[2]
        used, spilt = (re.search(p, log)[1] for p in (r"Used (\d+)", r"(\d+) bytes spill"))
        cells.append(used + f", spills {spilt} B" * (spilt != "0"))
    seconds = (time.perf_counter() - started) / len(cells)
    sizes = f"{launch.block} | {launch.shared / 1024:.0f}"
    return f"| {name} | {sizes} | {' | '.join(cells)} | {seconds:.1f} |"


def main() -> None:
    os.environ["LAGUERRE_GPU_FUSED"] = "1"
    if not harness.has_real_gpu():
        harness.install()
    import cupy

    import laguerre_gpu as lg

    library = ctypes.CDLL(sys.argv[1]) if len(sys.argv) > 1 else None
    cards = " | ".join(f"sm_{number}" for number in ARCHITECTURES)
    print(f"| Kernel | Threads | Shared KiB | {cards} | Seconds |")
    for dtype in ("float32", "float64"):
        plan, a = lg.Plan(1500, 0.008, 1800, 8192, dtype, "fast"), cupy.ones(8192, dtype)
        for call, arguments in (
            (plan.forward, [a[:1500]]),
            (plan.adjoint, [a]),
            (plan.inverse, [a]),
            (lambda a: lg.shift(a, 0.1, eta=1800, check=False), [a]),
        ):
            call(*arguments)  # the first use makes its own checks
            with recording() as launches:
                call(*arguments)
            for launch in launches:
                if launch.shared:
                    print(row(f"`{launch.name}`, {dtype}", launch, library))


if __name__ == "__main__":
    main()
