"""The host's copies to and from the staging buffers of a GPU, on one thread and on all.

    python benchmarks/gpu/staging.py

It needs no GPU: the buffers are plain memory, of the size that the pipeline pins.
"""

import timeit

import numpy as np

from laguerre_gpu._threads import copy_rows, default_workers

TRACES, SAMPLES, TERMS, HEIGHT = 16384, 1500, 8192, 256


def main() -> None:
    traces, series = (np.ones((TRACES, n), np.float32) for n in (SAMPLES, TERMS))
    slots = [[np.ones((HEIGHT, n), np.float32) for n in (SAMPLES, TERMS)] for _ in range(2)]

    def stage(workers: int) -> None:
        for turn, start in enumerate(range(0, TRACES, HEIGHT)):
            copy_rows(slots[turn % 2][0], traces[start : start + HEIGHT], workers)
            copy_rows(series[start : start + HEIGHT], slots[turn % 2][1], workers)

    counts = sorted({1, 2, default_workers()})
    rounds = [[timeit.timeit(lambda n=n: stage(n), number=1) for n in counts] for _ in range(7)]
    best = np.min(rounds, axis=0)
    for workers, seconds in zip(counts, best, strict=True):
        print(
            f"{workers} threads: {1e6 * seconds / TRACES:.1f} µs a trace, {best[0] / seconds:.2f}x"
        )


if __name__ == "__main__":
    main()
