"""The paper's job as a file: 152,684 traces of 1500 samples to 8192 terms.

    python benchmarks/survey.py [FOLDER]

It needs 7 GB in the folder and 8 GB of memory. The peer is the transform in memory, plus a plain
read and write of the same bytes. Neither side waits for the disk to flush.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import laguerre_gpu as lg

TRACES, SAMPLES, TERMS, ETA, DT = 152_684, 1500, 8192, 1800, 0.008
ROUNDS = 3

# The command, which then reports its own peak. A child's ru_maxrss would include its parent's.
COMMAND = """
import atexit, re, sys
from laguerre_gpu._cli import main
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
main()
"""


def generate(path: Path, count: int) -> np.ndarray:
    """A SEG-Y file of IBM floats."""
    traces = np.random.default_rng(0).standard_normal((count, SAMPLES), np.float32)
    lg.write_gather(path, lg.Gather(traces, DT), sample_format="ibm32", overwrite=True)
    return traces


def command(source: Path) -> tuple[float, float]:
    """Seconds from start to exit, and peak resident megabytes."""
    store = source.with_suffix(".zarr")
    options = f"--eta {ETA} --terms {TERMS} --device cpu".split()
    os.sync()
    start = time.perf_counter()
    printed = subprocess.check_output(
        [sys.executable, "-c", COMMAND, "forward", source, store, *options]
    )
    seconds = time.perf_counter() - start
    shutil.rmtree(store)
    return seconds, int(printed.split()[-1]) / 1e3


def peer(source: Path, traces: np.ndarray) -> tuple[float, float, float]:
    plan, plain = lg.Plan(SAMPLES, DT, ETA, TERMS, device="cpu"), source.with_suffix(".bin")
    plan.forward(traces[:1000])
    os.sync()
    marks = [time.perf_counter()]
    buffer = bytearray(16 << 20)
    with source.open("rb") as file:
        while file.readinto(buffer):
            pass
    marks.append(time.perf_counter())
    series = plan.forward(traces)
    marks.append(time.perf_counter())
    with plain.open("wb") as file:
        for start in range(0, len(series), 512):
            file.write(series[start : start + 512].data)
    marks.append(time.perf_counter())
    plain.unlink()
    return tuple(np.diff(marks))


def main(folder: Path) -> None:
    source = folder / "survey.sgy"
    generate(source, TRACES // 10)
    command(source)  # so that Numba has compiled its kernels
    small = command(source)[1]
    traces = generate(source, TRACES)
    rounds = [(command(source), peer(source, traces)) for _ in range(ROUNDS)]
    seconds, peak = min(ours[0] for ours, _ in rounds), max(ours[1] for ours, _ in rounds)
    read, transform, write = min((parts for _, parts in rounds), key=sum)
    print(f"peer: read {read:.2f} s, transform {transform:.2f} s, write {write:.2f} s")
    print(f"command: {seconds:.2f} s, {seconds / (read + transform + write):.2f}x the peer")
    print(
        f"peak resident memory: {peak:.0f} MB, {peak / small:.2f}x that for a tenth of the traces"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if len(sys.argv) > 1 else None) as scratch:
        main(Path(scratch))
