"""The experiments of Terekhov's paper, redrawn with this library.

    python examples/paper.py [pluto.npy] [--quick]

The tables of Algorithm 4 need traces at 8 ms. The paper's are Sigsbee's, and Pluto's stand in.
In full they take some minutes and 5 GB; --quick prints a part of the first.
"""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

import laguerre_gpu as lg

Floats = NDArray[np.float64]

DT = 0.002
T = DT * np.arange(501)
ETAS = 50, 100, 200, 400, 800, 1600
ALGORITHMS = {"Algorithm 1": {"padding": 2}, "Algorithm 2": {"method": "matrix"}}


def wavelet(t: Floats) -> Floats:
    phase = 2 * np.pi * 30 * (t - 0.5)
    return np.exp(-((phase / 4) ** 2)) * np.sin(phase)


def expand(samples: Floats, eta: float, n_terms: int, dtype: str = "float64", **how) -> Floats:
    return lg.Plan(len(samples), DT, eta, n_terms, dtype, **how).forward(samples.astype(dtype))


def errors(a: Floats, eta: float, samples: Floats) -> Floats:
    """The paper's ε for every number of terms."""
    sums = np.cumsum(eta * a * lg.laguerre_functions(len(a), eta * T), axis=1)
    return np.linalg.norm(sums - samples[:, None], axis=0) / np.linalg.norm(samples)


def error_against_terms() -> None:
    figure, panels = plt.subplots(2, 2, figsize=(11, 7), sharey=True, layout="constrained")
    for row, (name, how) in zip(panels, ALGORITHMS.items(), strict=True):
        for panel, dtype in zip(row, ("float64", "float32"), strict=True):
            for eta in ETAS:
                found = errors(expand(wavelet(T), eta, 1200, dtype, **how), eta, wavelet(T))
                (line,) = panel.semilogy(found, label=f"η = {eta}")
                if "padding" in how and eta >= 800:
                    uncut = expand(wavelet(T), eta, 1200, dtype, energy_cut=False, **how)
                    style = {"color": line.get_color(), "label": f"η = {eta}, no energy cut"}
                    panel.semilogy(errors(uncut, eta, wavelet(T)), ":", **style)
                if eta >= 800:
                    print(f"{name}, {dtype}, η = {eta}: ε = {found[429]:.1e} at n = 430")
            panel.set(xlabel="terms n", ylabel="ε", title=f"{name}, {dtype}", ylim=(1e-16, 3))
        row[1].legend(ncols=2, fontsize=8, loc="lower left")
    figure.savefig("paper_errors.png")


def operators() -> None:
    eta, t = 800, np.linspace(0, 1.5, 1500)
    a = expand(wavelet(T), eta, 800)
    figure, panels = plt.subplots(2, 3, figsize=(13, 6), layout="constrained")
    cases = (
        ("Shift S", lg.shift, (0.3, 0.7)),
        ("Conjugation Q", lg.conjugate, (0.7, 1.5)),
        ("Truncation Q²", lg.truncate, (0.5, 0.7)),
    )
    for (above, below), (name, operator, taus) in zip(panels.T, cases, strict=True):
        curves = {"f": a} | {f"τ = {tau}": operator(a, tau, eta=eta) for tau in taus}
        for (label, b), style in zip(curves.items(), ("k-", "C0-", "C1--"), strict=True):
            above.plot(t, lg.evaluate(b, t, eta=eta), style, label=label, linewidth=1)
            below.semilogy(np.abs(b), style, linewidth=0.7)
        above.set(xlabel="t (s)", ylabel="f(t)", title=name)
        above.set_xlim((0.44, 0.56) if operator is lg.truncate else (0, 1.5))
        below.set(xlabel="term m", ylabel="|a_m|", ylim=(1e-19, 1e-2))
        above.legend()
    figure.savefig("paper_operators.png")


def nonzero_start() -> None:
    """exp(st) has the coefficients (−η/2 − s)^m/(η/2 − s)^(m+1)."""
    eta, n, s = 400, 800, -32 + 20j * np.pi
    samples = np.exp(s * T).real
    exact = (((-eta / 2 - s) / (eta / 2 - s)) ** np.arange(n) / (eta / 2 - s)).real

    def rectangles(refinement: int) -> Floats:
        t = DT / refinement * np.arange(500 * refinement)
        return DT / refinement * np.exp(s * t).real @ lg.laguerre_functions(n, eta * t)

    found = {
        "rectangle rule": rectangles(1),
        "rectangle rule, step/40": rectangles(40),
        "ours, bounded continuation": expand(samples, eta, n),
        "ours, smooth continuation": expand(samples, eta, n, continuation="smooth"),
    }
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    t = np.linspace(0, 0.12, 400)
    left.plot(t, lg.evaluate(found["ours, smooth continuation"], t, eta=eta), label="our series")
    left.plot(T[:61], samples[:61], ".", label="samples")
    left.set(xlabel="t (s)", ylabel="f(t)", title="A signal with f(0) ≠ 0")
    left.legend()
    for name, a in found.items():
        print(f"f(0) ≠ 0, {name}: {np.linalg.norm(a - exact) / np.linalg.norm(exact):.1e}")
        middle.semilogy(np.abs(a - exact), linewidth=0.7)
        right.semilogy(errors(a, eta, samples), label=name)
    middle.set(xlabel="term m", ylabel="error of a_m", title="Against the closed form")
    right.set(xlabel="terms n", ylabel="ε", title="Against the samples")
    right.legend(fontsize=8, loc=(0.35, 0.2))
    figure.savefig("paper_start.png")


def algorithm_4(path: str, quick: bool) -> None:
    """As in the paper, longer traces are copies joined end to end, and p = 1 is Algorithm 2."""
    gather = lg.read_gather(path, dt=0.008).traces[:: 16 if quick else 3]
    sizes = (1500, 4096, 900, 16), (1500, 8192, 1800, 16), (7500, 32768, 900, 128)
    for n_samples, n, eta, most in sizes[:1] if quick else (*sizes, (15000, 65536, 900, 128)):
        traces = np.tile(gather, 14)[:, :n_samples]
        inverse = lg.Plan(n_samples, 0.008, eta, n, method="fast").inverse
        print(f"\n{n_samples} samples, n = {n}, η = {eta}, float32")
        print("   p        ε  set-up s  µs a trace  speed-up")
        for pieces in (1, 16) if quick else 2 ** np.arange(most.bit_length()):
            how = {"pieces": pieces} if pieces > 1 else {"method": "matrix"}
            start = time.perf_counter()
            plan = lg.Plan(n_samples, 0.008, eta, n, **how)
            marks = [time.perf_counter()]
            for _ in range(3):
                a = plan.forward(traces)
                marks.append(time.perf_counter())
            del plan
            each = 1e6 * np.diff(marks).min() / len(traces)
            if pieces == 1:
                whole = each
            error = np.linalg.norm(inverse(a) - traces) / np.linalg.norm(traces)
            print(
                f"{pieces:4} {error:8.1e} {marks[0] - start:9.2f} {each:11.0f} {whole / each:9.1f}"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("traces", nargs="?")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    error_against_terms()
    operators()
    nonzero_start()
    if arguments.traces:
        algorithm_4(arguments.traces, arguments.quick)
    else:
        print("No traces were given, so the tables of Algorithm 4 are left out.")
