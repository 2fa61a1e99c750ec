"""The reflection response of a layered medium, from its Laplace transform.

    python examples/layers.py

In the Laplace domain a stack of layers is a short recursion, with all its multiples. Inverting that
gives the trace. The check follows every ray through the stack, in time.
"""

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

import laguerre_gpu as lg

IMPEDANCES = np.array([1.5, 3.4, 2.4, 5.8, 4.1, 7.5])  # the first and the last are half spaces
TICK = 0.01  # seconds
TICKS = [15, 11, 7, 13, 9]  # one way, from the source to the first interface and then through each
PEAK_HERTZ, DELAY = 25.0, 0.08
REFLECTIONS = np.diff(IMPEDANCES) / (IMPEDANCES[1:] + IMPEDANCES[:-1])


def response(s: NDArray[np.complex128]) -> NDArray[np.complex128]:
    below = np.zeros_like(s)
    for r, ticks in zip(REFLECTIONS[::-1], TICKS[::-1], strict=True):
        below = (r + below) / (1 + r * below) * np.exp(-2 * s * TICK * ticks)
    u = s / (2 * np.pi * PEAK_HERTZ)
    ricker = -2 * u**2 * np.exp(u**2 - s * DELAY) / (np.sqrt(np.pi) * PEAK_HERTZ)
    return ricker * below


def by_rays(t: NDArray[np.float64]) -> NDArray[np.float64]:
    """Step an impulse through cells of one tick each, and put a wavelet on each arrival."""
    r = np.zeros(sum(TICKS) + 1)
    r[np.cumsum(TICKS)] = REFLECTIONS
    down, up, trace = np.eye(len(r))[0], np.zeros(len(r)), np.zeros(len(t))
    for tick in range(int(t.max() / TICK) + 1):
        phase = (np.pi * PEAK_HERTZ * (t - DELAY - TICK * tick)) ** 2
        trace += up[0] * (1 - 2 * phase) * np.exp(-phase)
        scattered = r * (down - up)
        down, up = np.r_[0, (down + scattered)[:-1]], np.r_[(up + scattered)[1:], 0]
    return trace


def main() -> None:
    t = np.linspace(0, 2, 2001)
    trace, rays = lg.invert_laplace(response, t), by_rays(t)
    print(f"largest difference from the sum of rays: {np.abs(trace - rays).max():.1e}")
    figure, panel = plt.subplots(figsize=(10, 3.2), layout="constrained")
    panel.plot(t, trace, label="from the Laplace transform")
    panel.plot(t[::4], rays[::4], ".", markersize=3, label="sum of rays")
    panel.set(
        xlabel="time (s)", ylabel="pressure", title="Five interfaces, with all their multiples"
    )
    panel.legend()
    figure.savefig("layers.png")


if __name__ == "__main__":
    main()
