"""A file of IBM floats to a store and back, beside a plain copy of the same bytes.

    python benchmarks/survey.py [FOLDER]

The peer reads as many bytes as the command does, writes as many, and flushes them. The command is
timed from start to exit, and by its own summary, which leaves out Python's start.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import laguerre_gpu as lg

TRACES, SAMPLES, DT = 30_000, 1500, 0.008
ROUNDS = 5

# The command, which then reports its own peak. A child's ru_maxrss would include its parent's.
COMMAND = """
import atexit, re, sys
from laguerre_gpu._cli import main
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
main()
"""


def generate(path: Path, count: int) -> None:
    traces = np.random.default_rng(0).standard_normal((count, SAMPLES), np.float32)
    lg.write_gather(path, lg.Gather(traces, DT), sample_format="ibm32", overwrite=True)


def files(path: Path) -> list[Path]:
    return [file for file in (path, *path.rglob("*")) if file.is_file()]


def command(name: str, source: Path | list[Path], target: Path) -> tuple[float, float, float]:
    """Seconds in all, seconds of work, and peak resident megabytes."""
    shutil.rmtree(target) if target.is_dir() else target.unlink(missing_ok=True)
    os.sync()
    start, sources = time.perf_counter(), source if isinstance(source, list) else [source]
    printed = subprocess.check_output(
        [sys.executable, "-c", COMMAND, name, *sources, target, "--device", "cpu"], text=True
    )
    seconds = time.perf_counter() - start
    return seconds, float(re.search(r"\((\S+) s\)", printed)[1]), int(printed.split()[-1]) / 1e3


def read(source: Path) -> None:
    buffer = bytearray(16 << 20)
    for path in files(source):
        with path.open("rb", buffering=0) as file:
            while file.readinto(buffer):
                pass


def peer(source: Path, target: Path) -> float:
    size, plain = sum(file.stat().st_size for file in files(target)), target.with_suffix(".bin")
    buffer = memoryview(bytearray(os.urandom(16 << 20)))
    os.sync()
    start = time.perf_counter()
    read(source)
    with plain.open("wb", buffering=0) as file:
        for offset in range(0, size, len(buffer)):
            file.write(buffer[: size - offset])
        os.fsync(file.fileno())
    seconds = time.perf_counter() - start
    plain.unlink()
    return seconds


def main(folder: Path) -> None:
    source, store, back = (folder / name for name in ("survey.sgy", "survey.zarr", "back.sgy"))
    jobs = ("forward", source, store), ("inverse", store, back)
    generate(source, TRACES // 5)
    small = [command(*job)[2] for job in jobs]
    generate(source, TRACES)
    for job, small_peak in zip(jobs, small, strict=True):
        rounds = []
        for _ in range(ROUNDS):
            read(job[1])  # so that both sides read from memory
            rounds.append((*command(*job), peer(*job[1:])))
        whole, work, peak, plain = np.median(rounds, axis=0)
        print(
            f"{job[0]}: {whole:.2f} s in all and {work:.2f} s of work, over the peer's "
            f"{plain:.2f} s: {whole / plain:.2f} and {work / plain:.2f}. Peak {peak:.0f} MB, and "
            f"{small_peak:.0f} MB for a fifth of the traces"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if len(sys.argv) > 1 else None) as scratch:
        main(Path(scratch))
