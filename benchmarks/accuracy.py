"""Round trips of the default plan, and the terms that a tolerance needs.

python benchmarks/accuracy.py FOLDER

The folder holds gathers, and an expected.json that gives each one's dt.
"""

import json
import sys
from pathlib import Path

import numpy as np

import laguerre_gpu as lg


def report(name: str, traces: np.ndarray, dt: float) -> None:
    plan, cells = lg.Plan(traces.shape[1], dt, device="cpu"), []
    norms = np.linalg.norm(traces.astype(float), axis=1)
    for dtype in ("float32", "float64"):
        back = plan.inverse(plan.forward(traces.astype(dtype)))
        cells.append(f"{(np.linalg.norm(back - traces, axis=1) / norms).max():.0e}")
    cells += [plan.n_terms, *(lg.transform(traces, dt, tol=tol).n_terms for tol in (1e-3, 1e-2))]
    print(f"| {name} | {len(traces)} × {plan.n_samples} |", " | ".join(map(str, cells)), "|")


def main(folder: Path) -> None:
    print("| gather | shape | float32 | float64 | lossless terms | tol=1e-3 | tol=1e-2 |")
    for name, facts in json.loads((folder / "expected.json").read_text()).items():
        report(name, lg.read_gather(folder / name, facts["dt"]).traces, facts["dt"])
    noise = np.random.default_rng(0).standard_normal((1000, 1500), np.float32)
    report("white noise", noise, 0.004)
    report("a spike on either end", np.eye(1500, dtype=np.float32)[[0, -1]], 0.004)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__))
