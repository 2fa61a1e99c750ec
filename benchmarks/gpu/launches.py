"""Write out every launch of our own kernels that one call makes, for a simulator to run.

    python benchmarks/gpu/launches.py OUT forward --path fused --traces 15
    python benchmarks/gpu/launches.py OUT inverse --path cufft --input shot.sgy

It needs the extra `harness` and no GPU. Each launch gets a folder with `kernel.ptx`, `launch.json`,
and for each array argument i its bytes before and after the launch, as `i.in` and `i.expected`.
`launch.json` gives the entry, the grid, the block, the dynamic shared memory and the arguments.
"""

import argparse
import ctypes
import json
import os
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import harness
from harness.recording import nvrtc, recording

CALLS = {
    "forward": lambda lg, plan, x, a: plan.forward(x),
    "inverse": lambda lg, plan, x, a: plan.inverse(a),
    "general": lambda lg, plan, x, a: plan.inverse(a[:, ::-1].copy()),
    "adjoint": lambda lg, plan, x, a: plan.adjoint(a),
    "shift": lambda lg, plan, x, a: lg.shift(a, 0.1, eta=plan.eta, check=False),
    "statics": lambda lg, plan, x, a: lg.shift(
        a, np.arange(len(a)) / 99, eta=plan.eta, check=False
    ),
    "truncate": lambda lg, plan, x, a: lg.truncate(a, 1.0, eta=plan.eta),
    "derivative": lambda lg, plan, x, a: lg.derivative(a, eta=plan.eta),
    "small-eta": lambda lg, plan, x, a: lg.Plan(
        4000, plan.dt, 0.5, plan.n_terms, a.dtype, "fast"
    ).inverse(a),
}


def write(folder: Path, launch, library: ctypes.CDLL | None, architecture: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    started = time.perf_counter()
    ptx, entry, _ = nvrtc(launch.source, [launch.instance], f"compute_{architecture}", library)
    (folder / "kernel.ptx").write_bytes(ptx)
    arguments = []
    for i, (before, after) in enumerate(zip(launch.before, launch.after, strict=True)):
        if isinstance(before, np.ndarray):
            before.tofile(folder / f"{i}.in"), after.tofile(folder / f"{i}.expected")
            arguments.append({"array": before.dtype.name, "bytes": before.nbytes})
        else:
            arguments.append({"int32" if isinstance(before, int) else "float64": before})
    shape = {"grid": launch.blocks, "block": launch.block, "shared": launch.shared}
    (folder / "launch.json").write_text(
        json.dumps({"entry": entry[0], **shape, "arguments": arguments})
    )
    print(f"{folder}: {shape}, compiled in {time.perf_counter() - started:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("call", choices=CALLS)
    parser.add_argument("--path", choices=["fused", "cufft"], default="fused")
    parser.add_argument("--size", default="1500,0.008,1800,8192", help="samples, dt[, eta, terms]")
    parser.add_argument("--input", help="a file of traces, for a lossless plan in place of --size")
    parser.add_argument("--pieces", type=int, help="for Algorithm 4")
    parser.add_argument("--traces", type=int, default=15)
    parser.add_argument("--dtype", default="float32")
    parser.add_argument("--nvrtc", type=ctypes.CDLL, help="another release of that library")
    parser.add_argument("--architecture", type=int, default=75)
    given = parser.parse_args()
    os.environ["LAGUERRE_GPU_FUSED"] = str(int(given.path == "fused"))
    if not harness.has_real_gpu():
        harness.install()
    import cupy

    import laguerre_gpu as lg

    if given.input:
        gather = lg.read_gather(given.input)
        traces = gather.traces[:: -(-len(gather.traces) // given.traces)]
        sizes = traces.shape[1], gather.dt, None, None
    else:
        sizes = [*json.loads(f"[{given.size}]"), None, None][:4]
        traces = np.random.default_rng(0).standard_normal((given.traces, sizes[0]))
    how = {"pieces": given.pieces} if given.pieces else {"method": "fast"}
    plan, x = lg.Plan(*sizes, given.dtype, device="cuda", **how), traces.astype(given.dtype)
    x, a = cupy.asarray(x), cupy.asarray(lg.Plan(*sizes, device="cpu").forward(x))
    # The first use checks the kernels. It leaves other values in the memory that is used again.
    CALLS[given.call](lg, plan, 3 * x, 3 * a)
    with recording() as launches:
        CALLS[given.call](lg, plan, x, a)
    for number, launch in enumerate(launches):
        write(given.out / f"{number:02}-{launch.name}", launch, given.nvrtc, given.architecture)


if __name__ == "__main__":
    main()
