"""Expected values from outside the library: closed forms, quadrature, and a file builder."""

import json
import struct
from functools import cache
from pathlib import Path

import numpy as np
from public_data.folder import chosen_folder
from scipy.special import roots_legendre

ROOT = Path(__file__).parents[1]
METHODS = "padded", "matrix", "direct", "split", "fast"
ROUND_TRIP = {"float32": 1e-5, "float64": 1e-10}
AGREEMENT = {"float32": 3e-6, "float64": 1e-11}


def expected_of(folder):
    """The entries of a folder of public files as test cases, or one that skips."""
    path = chosen_folder() / folder / "expected.json"
    return json.loads(path.read_text("utf-8")) if path.exists() else {"absent": {}}


def host(array):
    return array.get() if hasattr(array, "get") else np.asarray(array)


def error(found, expected):
    """The worst relative L2 error along the last axis."""
    found, expected = host(found), host(expected)
    assert found.shape == expected.shape
    expected = expected.astype(np.result_type(expected, float))
    norms = np.linalg.norm(expected, axis=-1)
    return (np.linalg.norm(found - expected, axis=-1) / np.where(norms > 0, norms, 1)).max()


def wavelet(t):
    """The paper's: 30 Hz, centred on 0.5 s."""
    phase = 60 * np.pi * (t - 0.5)
    return np.exp(-((phase / 4) ** 2)) * np.sin(phase)


WAVELET_DT = 0.002
WAVELET = wavelet(WAVELET_DT * np.arange(501))


def function_blocks(n_terms, x):
    """l_m(x) by the three-term recurrence in extended precision, rescaled as it goes."""
    x = np.asarray(x, np.longdouble)
    before, now, log = np.zeros_like(x), np.ones_like(x), -x / 2
    for first in range(0, n_terms, 32):
        block = []
        for m in range(first, min(first + 32, n_terms)):
            block.append(now)
            before, now = now, ((2 * m + 1 - x) * now - m * before) / (m + 1)
        yield slice(first, first + 32), (np.array(block) * np.exp(log)).astype(float)
        size = np.abs(now) + np.abs(before)
        before, now, log = before / size, now / size, log + np.log(size)


def quadrature(f, start, stop, eta, n_terms):
    """Gauss–Legendre in √t, where the functions oscillate evenly."""
    nodes, weights = roots_legendre(20)
    width = (stop**0.5 - start**0.5) / 200
    root = (start**0.5 + width * (np.arange(200)[:, None] + (nodes + 1) / 2)).ravel()
    weighted = f(root**2) * np.tile(weights, 200) * width * root
    return np.concatenate(
        [block @ weighted for _, block in function_blocks(n_terms, eta * root**2)]
    )


@cache
def wavelet_series(eta=800.0, n_terms=600):
    return quadrature(wavelet, 0.3, 0.7, eta, n_terms)


def exponential(s, eta, n_terms):
    """The series of Re exp(st), for Re s < 0."""
    return np.real(((-eta / 2 - s) / (eta / 2 - s)) ** np.arange(n_terms) / (eta / 2 - s))


def direct_sum(a, eta, t):
    a = np.asarray(host(a), float)
    blocks = function_blocks(a.shape[-1], np.longdouble(eta) * t)
    return eta * sum(a[..., terms] @ block for terms, block in blocks)


def segy_bytes(traces, dt=4000, order=">", code=5, binary=(), trace=(), extended=b""):
    """A SEG-Y file. `binary` and `trace` hold further (offset, struct code, value) fields."""
    n = traces.shape[1] % 2**16
    head = bytearray(b"C 1 a test file".ljust(3200) + bytes(400))
    for offset, kind, value in ((3216, "H", dt), (3220, "H", n), (3224, "H", code), *binary):
        struct.pack_into(order + kind, head, offset, value)
    return bytes(head) + extended + su_bytes(traces, dt, order, trace)


def su_bytes(traces, dt=4000, order="<", trace=()):
    parts = []
    for number, samples in enumerate(traces):
        header = bytearray(240)
        fields = (0, "i", number + 1), (36, "i", 25 * number), (114, "H", len(samples) % 2**16)
        for offset, kind, value in (*fields, (116, "H", dt), *trace):
            struct.pack_into(
                order + kind, header, offset, value(number) if callable(value) else value
            )
        parts += [header, samples.astype(samples.dtype.newbyteorder(order)).tobytes()]
    return b"".join(parts)
