"""Choosing `tol`, and what η does to the Laguerre spectrum.

python examples/tolerance.py laguerre-demo/shot.sgy
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import laguerre_gpu as lg


def main(path: str) -> None:
    gather = lg.read_gather(path)
    lossless = lg.transform(gather.traces, gather.dt)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")

    tolerances = [1e-1, 1e-2, 1e-3, 1e-4]
    fitted = [lg.transform(gather.traces, gather.dt, tol=tol) for tol in tolerances]
    left.semilogx(tolerances, [series.n_terms for series in fitted], "o-")
    for tol, series in zip(tolerances, fitted, strict=True):
        print(f"tol = {tol:g}: {series.n_terms} terms at η = {series.eta:.0f}")
        left.annotate(f"  η = {series.eta:.0f}", (tol, series.n_terms), va="bottom")
    left.axhline(lossless.n_terms, color="gray", linestyle="--", label="lossless")
    left.set(xlabel="tol", ylabel="terms", title="What a tolerance saves", ylim=0, xmargin=0.25)
    left.legend(loc="lower left")

    # Energy at time t and frequency k lands near term t·(η/4 + k²/η). So a small η spreads the
    # high frequencies, and a large one spreads everything.
    for eta in lossless.eta * np.array([1 / 16, 1 / 3, 1, 3]):
        squares = lg.transform(gather.traces, gather.dt, eta=eta).coefficients.astype(float) ** 2
        tail = np.cumsum(squares.sum(axis=0)[::-1])[::-1]
        right.semilogy(np.sqrt(tail / tail[0]), label=f"η = {eta:.0f}")
    right.set(xlabel="terms kept", ylabel="relative norm of the rest", title="What η does")
    right.set(xlim=(0, 2.5 * lossless.n_terms), ylim=(1e-5, 2))
    right.legend()
    figure.savefig("tolerance.png")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))
