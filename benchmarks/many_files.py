"""A survey of one file for each shot, beside one file of the same traces; and finding gathers.

    python benchmarks/many_files.py [FOLDER]

Each command is timed from start to exit, with at most 64 open files allowed.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from survey import DT, command

import laguerre_gpu as lg

TRACES, ROUNDS = 100, 3


def generate(folder: Path, n_files: int, n_samples: int) -> tuple[list[Path], Path]:
    """The files, and one that holds all their traces."""
    traces = np.random.default_rng(0).standard_normal((TRACES, n_samples), np.float32)
    whole, shots = folder / "all.sgy", [folder / f"shot{n}.sgy" for n in range(n_files)]
    lg.write_gather(whole, lg.Gather(traces, DT), overwrite=True)
    raw = np.fromfile(whole, np.uint8)
    with whole.open("wb") as file:
        file.write(raw[:3600])
        for number, shot in enumerate(shots):
            raw[3600:].view(">i4").reshape(TRACES, -1)[:, 2] = number  # FieldRecord
            raw.tofile(shot)
            file.write(raw[3600:])
    return shots, whole


def seconds(call) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def main(folder: Path) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
    store = folder / "survey.zarr"
    shots, whole = generate(folder, 1000, 1000)
    rounds = [[command("forward", own, store) for own in (shots, whole)] for _ in range(ROUNDS)]
    many, one = np.median(rounds, axis=0)
    print(f"1000 files: {many[0] / one[0]:.2f} times the {one[0]:.1f} s of one; {many[2]:.0f} MB")

    shots, whole = generate(folder, 10_000, 100)
    print(f"10,000 files of shorter traces: {command('forward', shots, store)[2]:.0f} MB")

    shots, whole = generate(folder, 3000, 1000)
    transform = command("forward", whole, store)[1]
    in_file = seconds(lambda: lg.read_gathers(whole))
    in_store = seconds(lambda: lg.open_store(store).gathers())
    print(
        f"finding the gathers of 300,000 traces, over their transform's {transform:.1f} s: "
        f"{in_file / transform:.3f} in the file, {in_store / transform:.3f} in the store"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if len(sys.argv) > 1 else None) as scratch:
        main(Path(scratch))
