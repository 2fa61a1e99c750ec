"""A survey of variable-length traces at two sizes, to a store and back: time and memory.

    python benchmarks/ragged.py [FOLDER]

It needs 10 GB in the folder.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from survey import SAMPLES, TRACES, command

BLOCK = 1000


def generate(path: Path, count: int) -> None:
    """SU, with 500 to 1500 samples a trace."""
    rng, block = np.random.default_rng(0), bytearray()
    for length in (SAMPLES, *rng.integers(500, SAMPLES, BLOCK - 1)):
        header = np.zeros(120, "<u2")
        header[[0, 57, 58]] = 1, length, 8000
        block += header.tobytes() + rng.standard_normal(length, np.float32).tobytes()
    with path.open("wb") as file:
        for _ in range(count // BLOCK):
            file.write(block)


def main(folder: Path) -> None:
    source, store, back = (folder / name for name in ("survey.su", "survey.zarr", "back.su"))
    for count in (TRACES, 10 * TRACES):
        generate(source, count)
        for job in (("forward", source, store), ("inverse", store, back)):
            _, seconds, peak = command(*job)
            print(
                f"{count} traces, {job[0]}: {1e6 * seconds / count:.0f} µs a trace, {peak:.0f} MB"
            )
        assert back.stat().st_size == source.stat().st_size


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if len(sys.argv) > 1 else None) as scratch:
        main(Path(scratch))
