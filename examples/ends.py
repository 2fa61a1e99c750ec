"""Draw what the two ends of a trace do to its series, for a wave that is cut off at both.

python examples/ends.py
"""

import matplotlib.pyplot as plt
import numpy as np

import laguerre_gpu as lg

DT, N_SAMPLES, TOL = 0.004, 250, 1e-4


def wave(t):
    return np.cos(2 * np.pi * 8 * t + 1) * np.exp(-t / 2)


times = DT * np.arange(N_SAMPLES)
trace = wave(times)
figure, (start, end, terms) = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")

halfway = times[:40] + DT / 2
for continuation in ("bounded", "smooth"):
    series = lg.transform(trace, DT, continuation=continuation)
    miss = abs(series.evaluate(halfway) - wave(halfway))
    start.semilogy(halfway, miss, label=f'continuation="{continuation}"')
    print(f"{continuation}: off by {miss.max():.0e} between the first samples")
start.set(
    title="The error between the first samples", xlabel="time (s)", xticks=[0, 0.05, 0.1, 0.15]
)

late = np.linspace(times[-30], times[-1] + 60 * DT, 600)
for far_end in ("bounded", "auto"):
    series = lg.transform(trace, DT, tol=TOL, far_end=far_end)
    lossless = lg.transform(trace, DT, far_end=series.far_end)
    end.plot(late, lossless.evaluate(late), label=f'far_end="{far_end}"')
    terms.semilogy(abs(series.coefficients), label=f'"{far_end}": {series.n_terms} terms')
    print(f"{far_end}: {series.n_terms} terms")
end.plot(times[-30:], trace[-30:], "k.", label="samples")
end.set(title="The series after the last sample", xlabel="time (s)", ylim=(-0.7, 1.3))
terms.set(title=f"The terms that tol={TOL:g} needs", xlabel="term")

for panel in (start, end, terms):
    panel.legend(fontsize="small")
figure.savefig("ends.png")
