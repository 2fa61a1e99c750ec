"""How the fast method grows: set-up, time against length, and memory for one huge trace.

python benchmarks/scaling.py
"""

import resource
import timeit

import numpy as np

import laguerre_gpu as lg

DT = 0.008


def noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def best(call) -> float:
    return min(timeit.repeat(call, number=1, repeat=5))


def one_trace(n_samples: int) -> tuple[float, float]:
    """Seconds both ways with a warm plan, and the error."""
    plan, trace = lg.Plan(n_samples, DT, device="cpu"), noise(n_samples)
    error = np.linalg.norm(plan.inverse(plan.forward(trace)) - trace) / np.linalg.norm(trace)
    return best(lambda: plan.inverse(plan.forward(trace))), float(error)


def main() -> None:
    before = None
    for n_samples in (10_000, 100_000, 1_000_000):
        seconds, error = one_trace(n_samples)
        growth = f", {seconds / before:.1f}x the time of a tenth" if before else ""
        print(
            f"{n_samples:>9,} samples both ways: {1e3 * seconds:.1f} ms, error {error:.1e}{growth}"
        )
        before = seconds
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"peak resident memory so far: {peak:.0f} MB")

    def make() -> lg.Plan:
        return lg.Plan(15000, DT, 900, 65536, device="cpu")

    plan, traces, out = make(), noise(2000, 15000), np.empty((2000, 65536), np.float32)
    traces_worth = 2000 * best(make) / best(lambda: plan.forward(traces, out=out))
    print(f"making the n = 65536 plan costs as much as {traces_worth:.0f} traces")


if __name__ == "__main__":
    main()
