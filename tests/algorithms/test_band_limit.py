"""`max_frequency` and `fade`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import AGREEMENT, METHODS, error, host
from scipy.special import erfc

import laguerre_gpu as lg

DT = 0.004


def burst(hertz, n_samples):
    """Below 1e-5 at the record's ends, and 4.5/duration hertz from its own frequency."""
    t = DT * np.arange(n_samples)
    return np.cos(2 * np.pi * hertz * t) * np.exp(-48 * (t / t[-1] - 0.5) ** 2)


def filtered(traces, hertz):
    nu = np.fft.rfftfreq(16384, DT)
    gains = erfc(2.8 * (nu / hertz - 1.125) / 0.125) / 2
    return np.fft.irfft(np.fft.rfft(traces, 16384) * gains)[..., : traces.shape[-1]]


@given(st.floats(8, 125), st.floats(0, 1))
def test_the_band_comes_back_and_the_rest_is_gone(dtype, hertz, share):
    plan = lg.Plan(1500, DT, dtype=dtype, max_frequency=hertz, device="cpu")
    assert plan.n_terms <= 1.25 * 2 * np.pi * hertz * 1500 * DT + 150
    kept = burst(share * (hertz - 0.75), 1500).astype(dtype)
    assert error(plan.inverse(plan.forward(kept)), kept) < 2e-4
    if (lowest := 1.25 * hertz + 0.75) < 125:
        removed = burst(lowest + share * (125 - lowest), 1500).astype(dtype)
        assert np.linalg.norm(plan.inverse(plan.forward(removed))) < 2e-4 * np.linalg.norm(removed)


def test_a_band_that_overlaps_its_alias_is_passed_once():
    """Nyquist is 125 Hz, so the filter passes both 120 Hz and its alias at 130 Hz."""
    plan, kept = lg.Plan(1500, DT, max_frequency=124, device="cpu"), burst(120, 1500)
    assert error(plan.inverse(plan.forward(kept)), kept) < 2e-4


@pytest.mark.parametrize(("hertz", "n_samples"), [(3, 300), (30, 1000), (60, 9000), (90, 100)])
def test_the_default_terms_hold_filtered_noise(hertz, n_samples, rng):
    noise = np.pad(rng.standard_normal((8, n_samples - 32)), ((0, 0), (16, 16)))
    assert (
        error(lg.transform(noise, DT, max_frequency=hertz).inverse(), filtered(noise, hertz)) < 2e-4
    )


@pytest.mark.parametrize("hertz", [20, 110])
def test_every_method_and_the_adjoint(xp, dtype, hertz, rng):
    traces = rng.standard_normal((3, 200)).astype(dtype)
    exact = lg.Plan(200, DT, dtype="float64", method="matrix", max_frequency=hertz, device="cpu")
    a = exact.forward(traces)
    for options in (*({"method": method} for method in METHODS), {"pieces": 4}):
        plan = lg.Plan(200, DT, dtype=dtype, max_frequency=hertz, **options)
        assert error(plan.forward(xp.asarray(traces)), a) < AGREEMENT[dtype]
    back = host(plan.adjoint(xp.asarray(a.astype(dtype))))
    assert np.vdot(back, traces) == pytest.approx(np.vdot(a, a), rel=AGREEMENT[dtype])


def test_a_tolerance_is_against_the_filtered_traces(xp, rng):
    noise = np.pad(rng.standard_normal((5, 468)), ((0, 0), (16, 16)))
    counts = []
    for tol in (1e-2, 1e-8):
        series = lg.transform(xp.asarray(noise), DT, max_frequency=25, tol=tol)
        assert error(series.inverse(), filtered(noise, 25)) <= tol
        counts.append(series.n_terms)
    assert counts[0] < min(lg.Plan(500, DT, max_frequency=25).n_terms, counts[1])
    with pytest.warns(lg.LaguerreWarning, match="cannot hold"):
        lg.transform(xp.asarray(noise), DT, max_frequency=25, n_terms=200)


def test_the_store_records_it(tmp_path):
    np.save(tmp_path / "in.npy", burst(10, 500) + burst(50, 500))
    report = lg.forward_file(tmp_path / "in.npy", tmp_path / "a.zarr", dt=DT, max_frequency=20)
    store = lg.open_store(tmp_path / "a.zarr")
    assert store.max_frequency == 20
    assert report.error < 2e-4
    assert error(store[0].inverse(), burst(10, 500)) < 2e-4


@pytest.mark.parametrize("hertz", [0, -5, np.nan, 125.1, 1e-9, "30"])
def test_a_wrong_limit(hertz):
    with pytest.raises(lg.LaguerreError, match="max_frequency"):
        lg.Plan(100, DT, max_frequency=hertz)


@pytest.mark.parametrize(("hertz", "n_samples"), [(30, 1000), (5, 250), (100, 4000)])
def test_an_endless_sine_comes_back_once_faded(xp, hertz, n_samples):
    plan, k = lg.Plan(n_samples, DT, max_frequency=hertz), 2 * np.pi * 0.9 * hertz
    a = np.real(
        -1j
        * ((-plan.eta / 2 - 1j * k) / (plan.eta / 2 - 1j * k)) ** np.arange(plan.n_terms)
        / (plan.eta / 2 - 1j * k)
    )
    series, sine = (
        lg.Series(xp.asarray(a), plan.eta, DT, n_samples),
        np.sin(k * DT * np.arange(n_samples)),
    )
    assert np.abs(host(series.fade().inverse()) - sine).max() < 1e-3
    assert np.abs(host(series.inverse()) - sine).max() > 1e-2
    assert np.array_equal(host(lg.fade(series.coefficients))[: len(a) // 2], a[: len(a) // 2])
