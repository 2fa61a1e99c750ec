"""A synthetic marine shot gather, for the demo and the benchmarks."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ._api.gather import Gather
from ._api.gather_files import write_gather

# Zero-offset time in seconds, RMS velocity in m/s, and reflection strength.
_SEA_FLOOR = 0.55, 1500, 0.35
_REFLECTORS = (
    (0.92, 1680, 0.16),
    (1.28, 1850, -0.20),
    (1.47, 1960, 0.12),
    (1.90, 2200, 0.28),
    (2.34, 2450, -0.18),
    (2.75, 2750, 0.26),
    (3.30, 3100, 0.20),
)


def shot(offsets: NDArray[np.float64], n_samples: int, dt: float) -> NDArray[np.float32]:
    """Direct wave, head wave, reflections and sea-floor multiples, with absorption and noise."""
    t, x = dt * np.arange(n_samples), offsets[:, None]

    def event(arrival: NDArray[np.float64], strength: object) -> NDArray[np.float64]:
        phase = (np.pi * 30 / (1 + 0.2 * arrival) * (t - arrival)) ** 2  # Ricker, lower with time
        wavelet: NDArray[np.float64] = (1 - 2 * phase) * np.exp(-np.minimum(phase, 80))
        return wavelet * np.asarray(strength) / (0.4 + arrival)

    t0, water, bounce = _SEA_FLOOR
    multiples = [(k * t0, water, -((-1.5 * bounce) ** k) / 1.5) for k in range(1, 5)]
    gather = event(x / water, 0.12) + event(0.42 + x / 2300, 0.05 * (x > 750))
    for time, velocity, strength in (*multiples, *_REFLECTORS):
        gather += event(np.hypot(time, x / velocity), strength)

    rng, hertz = np.random.default_rng(7), np.fft.rfftfreq(n_samples, dt)
    colour = np.exp(-((hertz / 55) ** 2)) + 6 * np.exp(-(((hertz - 3) / 2) ** 2))  # with swell
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(gather.shape)) * colour, n_samples)
    gather += 0.002 * noise * rng.lognormal(0, 0.4, x.shape)
    return gather.astype(np.float32)


def write_shot(path: Path, overwrite: bool) -> None:
    """240 channels of 4 s at 4 ms, with their geometry in the trace headers."""
    offsets, dt = 100 + 12.5 * np.arange(240), 0.004
    geometry = {"FieldRecord": 1, "TraceNumber": np.arange(1, 241), "offset": np.rint(offsets)}
    write_gather(path, Gather(shot(offsets, 1000, dt), dt, headers=geometry), overwrite=overwrite)
