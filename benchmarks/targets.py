"""The speed ratios that the project holds itself to, from one run of the benchmark.

laguerre-gpu bench --json laguerre-bench.json
python benchmarks/targets.py laguerre-bench.json
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

METHODS = "padded", "matrix", "direct", "split", "fast"
GEMM = "bare GEMM (rectangle rule)"

# (samples, terms), direction, ours, the peer, and the least speed over that peer.
TARGETS = [
    ((1500, 8192), "forward", "matrix", GEMM, 1 / 1.35),
    ((15000, 65536), "forward", "split", GEMM, 3),
    *(
        (size, direction, ours, peer, least)
        for ours in ("fast", "fast without Numba")
        for size, direction, peer, least in (
            ((1500, 8192), "forward", GEMM, 4),
            ((1500, 8192), "forward", "FINUFFT", 2.5),
            ((1500, 8192), "inverse", "bare GEMM", 2),
            ((15000, 65536), "forward", GEMM, 25),
            ((15000, 65536), "forward", "FINUFFT", 2.5),
            ((15000, 65536), "inverse", "bare GEMM", 12),
        )
    ),
    ((1500, 8192), "forward", "fast", "rfft of the output", 1 / 2),
    ((15000, 65536), "forward", "fast", "rfft of the output", 1 / 2),
]


def main(path: str) -> None:
    times: dict[tuple, dict[str, float]] = defaultdict(dict)
    for row in json.loads(Path(path).read_text())["results"]:
        if row["device"] == "cpu" and row["microseconds"]:
            size = row["size"]
            key = (size["n_samples"], size["n_terms"]), row["direction"], size["n_traces"] > 1
            times[key][row["name"]] = row["microseconds"]

    def report(what: str, speed: float, least: float) -> None:
        verdict = "met" if speed >= least else "MISSED"
        print(f"{what:80} {speed:6.2f}x  at least {least:5.2f}  {verdict}")

    for size, direction, ours, peer, least in TARGETS:
        found = times.get((size, direction, True), {})
        if ours in found and peer in found:
            report(f"{size} {direction}: {ours} over {peer}", found[peer] / found[ours], least)
    for (size, direction, many), found in times.items():
        best = min(found[name] for name in METHODS if name in found)
        what = f"{size} {direction}{'' if many else ', one trace'}: auto over the best method"
        report(what, best / found["auto"], 1 / 1.25)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))
