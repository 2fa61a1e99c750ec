"""The search for `tol` beside a brute-force scan, and its time and `evaluate`'s beside an FFT.

    python benchmarks/terms.py FOLDER

The folder holds gathers, and an expected.json that gives each one's dt.
"""

import json
import sys
import timeit
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import fft

import laguerre_gpu as lg
from laguerre_gpu._algorithms import evaluation
from laguerre_gpu._choice.candidates import Trial, far_ends
from laguerre_gpu._choice.parameters import Settings
from laguerre_gpu._dispatch import cache


def scanned(traces: np.ndarray, dt: float, tol: float, most: int) -> int:
    """The fewest terms, in steps of 0.5%, over three octaves of η and every far end."""
    settings = Settings.checked(traces.shape[1], dt)
    for eta in settings.eta * 2 ** -np.arange(-0.25, 3, 0.125):
        trial = Trial(replace(settings, eta=eta, n_terms=most))
        for far_end in far_ends(settings):
            few = traces[::16]  # which spare most passes over all
            if trial.errors(trial.series(few, far_end), most, few).max() > tol:
                continue
            series = trial.series(traces, far_end)
            while trial.errors(series, int(0.995 * most), traces).max() <= tol:
                most = int(0.995 * most)
    return most


def in_ffts(call, coefficients: np.ndarray) -> str:
    """A call with no table kept, over SciPy's FFT of the coefficients: as they are, and padded."""
    padded = np.zeros((len(coefficients), fft.next_fast_len(coefficients.shape[1], True)), "f4")

    def forget() -> None:
        cache._kept.clear()
        evaluation._kept.cache_clear()

    ours = min(timeit.repeat(call, forget, number=1, repeat=5))
    own, fast = (
        min(timeit.repeat(lambda a=a: fft.rfft(a), number=1, repeat=15))
        for a in (coefficients, padded)
    )
    return f"{ours:.2f} s, or {ours / own:.0f} FFTs, and {ours / fast:.0f} at the next fast length"


def main(folder: Path) -> None:
    pluto, options = np.load(folder / "pluto.npy"), {"device": "cpu", "workers": 1}
    lossless = lg.transform(pluto, 0.008).coefficients
    print("search:", in_ffts(lambda: lg.transform(pluto, 0.008, tol=1e-3, **options), lossless))
    rng = np.random.default_rng(0)
    series = lg.transform(rng.standard_normal((16, 15000), np.float32), 0.008, **options)
    times = rng.uniform(0, 120, 15000)
    print("evaluate:", in_ffts(lambda: series.evaluate(times), series.coefficients))
    for name, facts in json.loads((folder / "expected.json").read_text()).items():
        traces, dt = lg.read_gather(folder / name, facts["dt"]).traces, facts["dt"]
        for tol in (1e-2, 1e-3):
            found = lg.transform(traces, dt, tol=tol, far_end="auto").n_terms
            fewest = scanned(traces, dt, tol, found)
            print(f"{name}, tol={tol:g}: {found} terms, and {fewest} by a scan")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__))
