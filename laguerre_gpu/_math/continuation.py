"""Predicting the samples past either end of a trace."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .basis import Floats
from .special import erfc


@dataclass(frozen=True)
class Predictor:
    """A linear prediction of `count` samples past a trace's end, from the nearest `history`.

    The prediction has the least variance under a prior: a spectrum that ends at `band`, above a
    floor of white noise.
    """

    history: int
    count: int
    band: float  # as a share of Nyquist
    noise: float  # the floor's amplitude, over the signal's
    red: bool = False  # whether the prior's power falls as 1/k², or is flat


# Before time zero. The largest gain on noise is 2.4 for "bounded" and 1e6 for "smooth". Float32
# rounding at the first sample grows with that gain, which is why the bounded one is kept so low.
CONTINUATIONS = {
    "bounded": Predictor(16, 16, 0.5, 0.15, red=True),
    "smooth": Predictor(16, 32, 0.3, 3e-7, red=True),
}
# After the last sample. The bounded one leaves a kink there, which is broadband and so costs terms.
# A store records these names, so an entry never changes.
FAR_ENDS = {
    "bounded": CONTINUATIONS["bounded"],
    "band 0.75": Predictor(24, 32, 0.75, 1e-3),
    "band 0.5": Predictor(24, 48, 0.5, 1e-3),
    "band 0.35": Predictor(40, 96, 0.35, 1e-3),
    "band 0.25": Predictor(64, 128, 0.25, 1e-3),
    "band 0.12": Predictor(96, 192, 0.12, 1e-3),
    "band 0.05": Predictor(192, 384, 0.05, 1e-3),
    "band 0.6, sharp": Predictor(48, 96, 0.6, 1e-6),
    "band 0.4, sharp": Predictor(64, 128, 0.4, 1e-6),
    "band 0.25, sharp": Predictor(64, 128, 0.25, 1e-6),
    "band 0.1, sharp": Predictor(128, 256, 0.1, 1e-6),
}

_PRIOR_FREQUENCIES = 128  # even ones within the band, whose waves stand for the prior
_RED_CORNER = 0.02  # the share of Nyquist below which a red prior levels off


@lru_cache
def weights(predictor: Predictor, n_samples: int) -> Floats:
    """The map from x[0], x[1], ... to x[-1], x[-2], ..., faded to zero."""
    if n_samples > predictor.history:
        return weights(predictor, predictor.history)
    count = predictor.count
    k = predictor.band * (np.arange(_PRIOR_FREQUENCIES) + 0.5) / _PRIOR_FREQUENCIES
    amplitude = 1 / np.hypot(k, _RED_CORNER) if predictor.red else np.ones(len(k))
    amplitude /= np.linalg.norm(amplitude)

    def waves(times: NDArray[np.int64]) -> Floats:
        wave = amplitude[:, None] * np.exp(1j * np.pi * np.outer(k, times))
        return np.vstack([wave.real, wave.imag])

    # Least squares: the map must continue each wave of the prior, and take noise to zero.
    steps = np.arange(1, count + 1)
    known = np.vstack([waves(np.arange(n_samples)), predictor.noise * np.eye(n_samples)])
    wanted = np.vstack([waves(-steps), np.zeros((n_samples, count))])
    fade_width = 1.5 + count / 14
    fade = erfc((steps - count / 2) / fade_width) / 2
    table: Floats = np.linalg.lstsq(known, wanted, rcond=None)[0] * fade
    table.flags.writeable = False
    return table


_HISTORY = CONTINUATIONS["smooth"].history
_TESTED_SAMPLES = 8  # a trace's first ones, each predicted from those after it
HEAD_SAMPLES = _HISTORY + _TESTED_SAMPLES  # samples that `best_continuation` looks at
_LARGEST_PREDICTION = 100  # times the peak of a trace's head, past which it counts as blown up
_LARGEST_FILTERED_PREDICTION = 2  # the same with a filter, which carries it into the first samples


def best_continuation(heads: Floats, *, filtered: bool) -> str:
    """Choose the continuation from the first samples of every trace, `HEAD_SAMPLES` in a row.

    "smooth" must predict each trace's own first samples better than "bounded" does, and
    must not blow any trace up.
    """
    windows = np.lib.stride_tricks.sliding_window_view(heads[:, 1:], _HISTORY, axis=1)
    known = heads[:, :_TESTED_SAMPLES]
    maps = {name: weights(predictor, _HISTORY) for name, predictor in CONTINUATIONS.items()}
    miss = {name: np.abs(windows @ maps[name][:, 0] - known).max(axis=1) for name in maps}
    continued = np.abs(heads[:, :_HISTORY] @ maps["smooth"]).max(axis=1)
    peaks = np.abs(heads).max(axis=1)
    largest = _LARGEST_FILTERED_PREDICTION if filtered else _LARGEST_PREDICTION
    safe = (miss["smooth"] <= miss["bounded"]) & (continued <= largest * peaks)
    return "smooth" if safe.all() and heads.any() else "bounded"
