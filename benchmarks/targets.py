"""The speed ratios that the project holds itself to, from one run of the benchmark.

laguerre-gpu bench --workers 1 --json laguerre-bench.json
python benchmarks/targets.py laguerre-bench.json
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

METHODS = "padded", "matrix", "direct", "split", "fast"
GEMM, FLOOR = "bare GEMM (rectangle rule)", "rfft of the output"

# The most FFTs that each may take.
OPERATIONS = {"shift": 4.5, "conjugate": 4.5, "shift, a τ for each trace": 7, "truncate": 8}
OPERATIONS |= {"convolve": 8, "derivative": 2, "integral": 2, "spectrum": 2.5, "evaluate": 12}

# (samples, terms), direction, ours, the peer, and the least speed over that peer.
TARGETS = [
    ((1500, 8192), "forward", "matrix", GEMM, 1 / 1.35),
    ((15000, 65536), "forward", "split", GEMM, 11),
    ((1500, 8192), "forward", "split", GEMM, 2.1),
    ((1500, 8192, "one trace"), "forward", "fast", FLOOR, 1 / 7),
    *(((1500, 8192), "operation", name, FLOOR, 1 / most) for name, most in OPERATIONS.items()),
    ((1500, 8192), "operation", "shift, an advance", "shift", 1 / 1.2),
    ((1500, 8192), "operation", "correlate", "convolve", 1 / 1.2),
    *(
        (size, "inverse", name, "fast, general series", 1 / 1.5)
        for size in ((1500, 8192), (1500, 5737), (15000, 65536), (1500, 8192, "float64"))
        for name in ("inverse_adjoint", "Torch's backward pass")
    ),
    ((1500, 8192), "forward", "fast", GEMM, 4),
    ((1500, 8192), "forward", "fast", "FINUFFT", 2.5),
    ((1500, 8192), "inverse", "fast", "bare GEMM", 2),
    ((15000, 65536), "forward", "fast", GEMM, 25),
    ((15000, 65536), "forward", "fast", "FINUFFT", 2.5),
    ((15000, 65536), "inverse", "fast", "bare GEMM", 12),
    ((1500, 8192, "one trace"), "forward", "fast", "FINUFFT", 1.5),
    *(
        (size, direction, "fast", FLOOR, 1 / most)
        for size, limits in (
            ((1500, 8192), (1.2, 1.6)),
            ((1500, 5737), (1.6, 2.2)),
            ((15000, 65536), (1.5, 2.2)),
            ((1500, 8192, "float64"), (1.5, 1.8)),
        )
        for direction, most in zip(("forward", "inverse"), limits, strict=True)
    ),
]


def main(path: str) -> None:
    times: dict[tuple, dict[str, float]] = defaultdict(dict)
    for row in json.loads(Path(path).read_text())["results"]:
        if row["device"] == "cpu" and row["microseconds"]:
            size = row["size"]
            notes = ["float64"] * (size["dtype"] == "float64") + ["one trace"] * (
                size["n_traces"] == 1
            )
            for direction in (
                ("forward", "inverse", "operation") if row["name"] == FLOOR else [row["direction"]]
            ):
                key = (size["n_samples"], size["n_terms"], *notes), direction
                times[key][row["name"]] = row["microseconds"]

    def report(what: str, speed: float, least: float) -> None:
        verdict = "met" if speed >= least else "MISSED"
        print(f"{what:80} {speed:6.2f}x  at least {least:5.2f}  {verdict}")

    for size, direction, ours, peer, least in TARGETS:
        found = times.get((size, direction), {})
        if ours in found and peer in found:
            report(f"{size} {direction}: {ours} over {peer}", found[peer] / found[ours], least)
    for (size, direction), found in times.items():
        if "auto" in found:
            best = min(found[name] for name in METHODS if name in found)
            report(f"{size} {direction}: auto over the best method", best / found["auto"], 1 / 1.25)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))
