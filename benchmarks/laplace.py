"""`invert_laplace` at 1000 times, beside mpmath's `invertlaplace` with its defaults.

python benchmarks/laplace.py
"""

import time

import mpmath
import numpy as np
from scipy import special

import laguerre_gpu as lg

# Each transform takes the module that gives it sqrt and exp.
CASES = {
    "sin t": (lambda s, m: 1 / (s * s + 1), np.sin, 600),
    "J₀(t)": (lambda s, m: 1 / (m.sqrt(s + 1j) * m.sqrt(s - 1j)), special.j0, 100),
    "erfc(1/(2√t))": (lambda s, m: m.exp(-m.sqrt(s)) / s, lambda t: special.erfc(0.5 / t**0.5), 10),
    "t²": (lambda s, m: 2 / s**3, np.square, 10),
    "exp(−t) − exp(−1000t)": (
        lambda s, m: 999 / ((s + 1) * (s + 1000)),
        lambda t: np.exp(-t) - np.exp(-1000 * t),
        10,
    ),
}


def report(name: str, transform, exact, last: float) -> None:
    t, cells = np.linspace(0, last, 1001)[1:], []
    for invert in (
        lambda: lg.invert_laplace(lambda s: transform(s, np), t),
        lambda: [float(mpmath.invertlaplace(lambda s: transform(s, mpmath), x)) for x in t],
    ):
        start = time.perf_counter()
        values = invert()
        cells += f"{time.perf_counter() - start:.2f} s", f"{np.abs(values - exact(t)).max():.0e}"
    print(f"| {name} | {last} |", " | ".join(cells), "|")


if __name__ == "__main__":
    lg.invert_laplace(lambda s: 1 / s, 1)  # imports SciPy's FFT
    print("| f | up to | ours | error | mpmath | error |")
    for name, case in CASES.items():
        report(name, *case)
