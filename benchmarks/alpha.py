"""The generalised functions: accuracy on the paper's wavelet, and the cost of α.

python benchmarks/alpha.py
"""

import timeit
import warnings

import numpy as np
from scipy.special import roots_legendre

import laguerre_gpu as lg

DT, ETA, TERMS = 0.002, 800, 600


def wavelet(t: np.ndarray) -> np.ndarray:
    phase = 60 * np.pi * (t - 0.5)
    return np.exp(-((phase / 4) ** 2)) * np.sin(phase)


def miss(found: np.ndarray, exact: np.ndarray) -> str:
    return f"{np.linalg.norm(found - exact) / np.linalg.norm(exact):.0e}"


def main() -> None:
    warnings.filterwarnings("ignore", "with alpha")  # of the very loss that this measures
    nodes, weights = roots_legendre(20)
    t = (0.3 + 0.004 * (np.arange(100)[:, None] + (nodes + 1) / 2)).ravel()
    samples, weighted = wavelet(DT * np.arange(501)), wavelet(t) * np.tile(weights, 100) * 0.002
    print("| α | float64: terms | round trip | float32: terms | round trip |")
    for alpha in (0, 1, 2, 2.5, 4, 6, 8):
        table = lg.laguerre_functions(TERMS, ETA * t, alpha=alpha)
        exact, cells = weighted / (ETA * t) ** (alpha / 2) @ table, []
        for dtype in ("float64", "float32"):
            plan = lg.Plan(501, DT, ETA, TERMS, dtype, "fast", "cpu", alpha=alpha)
            a = plan.forward(samples.astype(dtype))
            cells += miss(a, exact), miss(plan.inverse(a), samples)
        print(f"| {alpha} |", " | ".join(cells), "|")

    traces, out = np.ones((1024, 1500)), np.empty((1024, 8192))
    plans = [lg.Plan(1500, 0.008, 1800, 8192, "float64", workers=1, alpha=a) for a in (0, 2.5)]
    rounds = [
        [timeit.timeit(lambda p=p: p.forward(traces, out=out), number=1) for p in plans]
        for _ in range(15)
    ]
    plain, general = np.min(rounds, axis=0)
    print(f"the forward pass at α = 2.5 takes {general / plain:.2f} times as long as at α = 0")


if __name__ == "__main__":
    main()
