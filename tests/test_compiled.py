"""The Numba kernels against SciPy's FFT and the NumPy primitives."""

import numpy as np
import pytest
from references import AGREEMENT, ROUND_TRIP, error
from scipy import fft

import laguerre_gpu as lg
from laguerre_gpu._backends import compiled
from laguerre_gpu._backends.base import Step

pytest.importorskip("numba")


@pytest.fixture
def calls(monkeypatch):
    """Send even small calls to the kernels, and list those that run."""
    monkeypatch.setattr(compiled, "_WORTHWHILE_VALUES", 0)
    monkeypatch.delenv("LAGUERRE_GPU_NUMBA", raising=False)
    names, run = [], compiled.CompiledBackend._run
    monkeypatch.setattr(compiled.CompiledBackend, "_run", lambda *a: names.append(a[1]) or run(*a))
    return names


@pytest.mark.parametrize("length", [16, 18, 20, 30, 50, 64, 96, 250, 1728, 2048, 14400, 28, 21])
@pytest.mark.parametrize("n_rows", [4, 11])
def test_the_ffts_match_scipy(calls, dtype, length, n_rows, rng):
    backend, rows = compiled.CompiledBackend(1), rng.standard_normal((n_rows, length)).astype(dtype)

    def run(block, out, place):
        spectra = backend.rfft(block)
        assert error(spectra, fft.rfft(block.astype(float))) < 8 * np.finfo(dtype).eps
        out[...] = backend.irfft(spectra, length) / length

    back = np.empty_like(rows)
    backend.map_rows(Step(run, 1), rows, back)
    assert error(back, rows) < 8 * np.finfo(dtype).eps
    assert calls == ([] if length in (28, 21) else ["rfft", "irfft"])


@pytest.mark.parametrize(
    ("n_samples", "eta", "n_terms"), [(601, 1700, 2600), (257, 60, 1999), (9, 9e4, 5)]
)
def test_the_fast_method_is_the_same_map(calls, monkeypatch, dtype, n_samples, eta, n_terms, rng):
    traces, a = (rng.standard_normal((21, n)).astype(dtype) for n in (n_samples, n_terms))
    plan = lg.Plan(n_samples, 0.004, eta, n_terms, dtype, "fast", "cpu")
    found = plan.forward(traces), plan.adjoint(a), plan.inverse(a)
    assert set(calls) == {"rfft", "irfft", "spread", "gather"}

    calls.clear()
    monkeypatch.setenv("LAGUERRE_GPU_NUMBA", "0")
    plain = lg.Plan(n_samples, 0.004, eta, n_terms, "float64", "matrix", "cpu")
    assert error(found[0], plain.forward(traces)) < AGREEMENT[dtype]
    assert error(found[1], plain.adjoint(a)) < AGREEMENT[dtype]
    assert error(found[2], plain.inverse(a)) < ROUND_TRIP[dtype]
    assert not calls
