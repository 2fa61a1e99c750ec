"""Draw the two origins of time, for three traces that were recorded with different delays.

python examples/origins.py
"""

import matplotlib.pyplot as plt
import numpy as np

import laguerre_gpu as lg

DT, ARRIVAL = 0.004, 0.4
delays = np.array([0.0, 0.1, 0.2])
times = delays[:, None] + DT * np.arange(125)
gather = lg.Gather(np.exp(-(((times - ARRIVAL) / 0.02) ** 2)), DT, delays)

figure, panels = plt.subplots(1, 2, figsize=(8, 2.4), layout="constrained", sharey=True)
titles = "Default: time zero is the first sample", "from_shot=True: time zero is the shot"
for panel, from_shot, title in zip(panels, (False, True), titles, strict=True):
    series = lg.transform(gather, from_shot=from_shot)
    t = DT * np.arange(series.n_samples)
    for row, (trace, delay) in enumerate(zip(series.inverse(), delays, strict=True)):
        start = delay if from_shot else 0
        panel.fill_between([start, start + 0.5], row - 0.1, row + 0.8, color="0.9")
        panel.plot(t, row + 0.7 * trace, color="C0")
    panel.set(title=title, xlabel="time of the series (s)", xlim=(0, 0.7))
panels[0].set_yticks(np.arange(3) + 0.35, [f"delay {delay:g} s" for delay in delays])
figure.savefig("origins.png")
