"""A synthetic marine shot gather, for the demo and the benchmarks."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._api.gather import Gather
from ._api.gather_files import write_gather


class _Reflector(NamedTuple):
    time: float  # at zero offset, in seconds
    velocity: float  # RMS, in m/s
    strength: float


_SEA_FLOOR = _Reflector(0.55, 1500, 0.35)
_REFLECTORS = (
    _Reflector(0.92, 1680, 0.16),
    _Reflector(1.28, 1850, -0.20),
    _Reflector(1.47, 1960, 0.12),
    _Reflector(1.90, 2200, 0.28),
    _Reflector(2.34, 2450, -0.18),
    _Reflector(2.75, 2750, 0.26),
    _Reflector(3.30, 3100, 0.20),
)
_N_BOUNCES = 4  # off the sea floor: its reflection, and the multiples
_BOUNCE_GAIN = 1.5  # a further bounce multiplies by this times the sea floor's strength, negated
_DIRECT_STRENGTH = 0.12

_HEAD_WAVE_INTERCEPT = 0.42  # in seconds
_HEAD_WAVE_VELOCITY = 2300  # in m/s
_HEAD_WAVE_STRENGTH = 0.05
_CRITICAL_OFFSET = 750  # in metres. Nearer the source there is no head wave

_PEAK_HERTZ = 30  # of the Ricker wavelet at time zero
_ABSORPTION = 0.2  # in 1/s: the peak frequency is divided by 1 + this times the time of arrival
_SPREADING_TIME = 0.4  # in seconds: an amplitude is divided by this plus the time of arrival
_LARGEST_EXPONENT = 80  # the wavelet's Gaussian falls no lower than exp(−80)

_NOISE_LEVEL = 0.002
_NOISE_HERTZ = 55  # where the spectrum of the noise has fallen to 1/e
_NOISE_SPREAD = 0.4  # the standard deviation, among the traces, of the logarithm of its level
_SWELL_LEVEL = 6  # against the rest of the noise
_SWELL_HERTZ = 3
_SWELL_WIDTH = 2  # in hertz


def shot(offsets: NDArray[np.float64], n_samples: int, dt: float) -> NDArray[np.float32]:
    """Direct wave, head wave, reflections and sea-floor multiples, with absorption and noise."""
    t = dt * np.arange(n_samples)
    x = offsets[:, None]

    gather = _event(t, x / _SEA_FLOOR.velocity, _DIRECT_STRENGTH)
    head_wave_strength = np.where(x > _CRITICAL_OFFSET, _HEAD_WAVE_STRENGTH, 0.0)
    gather += _event(t, _HEAD_WAVE_INTERCEPT + x / _HEAD_WAVE_VELOCITY, head_wave_strength)
    for time, velocity, strength in (*_sea_floor_bounces(), *_REFLECTORS):
        gather += _event(t, np.hypot(time, x / velocity), strength)
    gather += _noise(len(offsets), n_samples, dt)
    return gather.astype(np.float32)


def _event(
    t: NDArray[np.floating], arrival: NDArray[np.floating], strength: NDArray[np.float64] | float
) -> NDArray[np.float64]:
    """A Ricker wavelet at each trace's time of arrival. Later ones are lower and weaker."""
    exponent = (np.pi * _PEAK_HERTZ / (1 + _ABSORPTION * arrival) * (t - arrival)) ** 2
    wavelet: NDArray[np.float64] = (1 - 2 * exponent) * np.exp(
        -np.minimum(exponent, _LARGEST_EXPONENT)
    )
    return wavelet * np.asarray(strength) / (_SPREADING_TIME + arrival)


def _sea_floor_bounces() -> list[_Reflector]:
    """The reflection from the sea floor, and its multiples, whose signs alternate."""
    time, velocity, strength = _SEA_FLOOR
    return [
        _Reflector(k * time, velocity, -((-_BOUNCE_GAIN * strength) ** k) / _BOUNCE_GAIN)
        for k in range(1, _N_BOUNCES + 1)
    ]


def _noise(n_traces: int, n_samples: int, dt: float) -> NDArray[np.float64]:
    """Band-limited noise with swell, at another level in each trace. Every call gives the same."""
    rng = np.random.default_rng(7)
    hertz = np.fft.rfftfreq(n_samples, dt)
    swell = _SWELL_LEVEL * np.exp(-(((hertz - _SWELL_HERTZ) / _SWELL_WIDTH) ** 2))
    colour = np.exp(-((hertz / _NOISE_HERTZ) ** 2)) + swell
    white = rng.standard_normal((n_traces, n_samples))
    coloured = np.fft.irfft(np.fft.rfft(white) * colour, n_samples)
    return _NOISE_LEVEL * coloured * rng.lognormal(0, _NOISE_SPREAD, (n_traces, 1))


def write_shot(path: Path, overwrite: bool) -> None:
    """Write a shot of 240 channels of 4 s at 4 ms, with their geometry in the trace headers."""
    n_traces, n_samples = 240, 1000
    dt = 0.004
    offsets = 100 + 12.5 * np.arange(n_traces)
    geometry = {
        "FieldRecord": 1,
        "TraceNumber": np.arange(1, n_traces + 1),
        "offset": np.rint(offsets),
    }
    gather = Gather(shot(offsets, n_samples, dt), dt, headers=geometry)
    write_gather(path, gather, overwrite=overwrite)
