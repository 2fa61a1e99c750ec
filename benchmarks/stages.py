"""Where the fast method's time goes, on one core.

python benchmarks/stages.py
"""

import time
from collections import Counter

import numpy as np

import laguerre_gpu as lg

PRIMITIVES = "extend", "rfft", "spread", "gather", "irfft", "wrap", "unwrap", "matmul"


def profile(n_samples: int, n_terms: int, eta: float, n_traces: int) -> None:
    plan = lg.Plan(n_samples, 0.008, eta, n_terms, method="fast", device="cpu", workers=1)
    traces = np.random.default_rng(0).standard_normal((n_traces, n_samples), np.float32)
    series = plan.forward(traces)
    back = plan.inverse(series)
    backend, spent = plan._engine("cpu", plan.dtype).backend, Counter()

    def timed(name: str, primitive):
        def call(*arguments):
            start = time.perf_counter()
            result = primitive(*arguments)
            spent[name] += time.perf_counter() - start
            return result

        return call

    for name in PRIMITIVES:
        setattr(backend, name, timed(name, getattr(backend, name)))
    for call, given, out in ((plan.forward, traces, series), (plan.inverse, series, back)):
        spent.clear()
        start = time.perf_counter()
        for _ in range(10):
            call(given, out=out)
        total = time.perf_counter() - start
        spent["the rest"] = total - spent.total()
        shares = ", ".join(f"{name} {seconds / total:.0%}" for name, seconds in spent.items())
        print(f"n = {n_terms}, {call.__name__}: {shares}")


if __name__ == "__main__":
    profile(1500, 8192, 1800, 2048)
    profile(15000, 65536, 900, 256)
