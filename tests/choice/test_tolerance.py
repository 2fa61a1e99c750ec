import numpy as np
import pytest
from references import WAVELET, WAVELET_DT, direct_sum, error, wavelet

import laguerre_gpu as lg


@pytest.mark.parametrize(
    ("name", "dt", "tol", "brute_force"),
    [
        ("mobil.npy", 0.004, 1e-2, 1440),
        ("mobil.npy", 0.004, 1e-3, 2240),
        ("pluto.npy", 0.008, 1e-2, 2464),
        ("pluto.npy", 0.008, 1e-3, 3520),
    ],
)
def test_few_terms_on_real_gathers(data, name, dt, tol, brute_force):
    traces = np.load(data / "gathers" / name)
    series = lg.transform(traces, dt, tol=tol)
    assert series.n_terms <= 1.15 * brute_force
    summed = direct_sum(series.coefficients, series.eta, dt * np.arange(traces.shape[1]))
    assert error(summed, traces) <= tol


def test_one_odd_trace_among_many(rng):
    traces = np.tile(wavelet(0.35 + 0.004 * np.arange(80)).astype(np.float32), (5000, 1))
    traces[17] = 0
    easy = lg.transform(traces, 0.004, tol=1e-3).n_terms
    traces[3333] = 1e-9 * rng.standard_normal(80)
    series = lg.transform(traces, 0.004, tol=1e-3)
    assert error(series.inverse(), traces) <= 1e-3
    assert easy < 0.5 * series.n_terms


def test_with_eta_or_terms_fixed(xp):
    samples = xp.asarray(WAVELET)
    series = lg.transform(samples, WAVELET_DT, tol=1e-9, eta=1600)
    assert (series.eta, series.n_terms < 380) == (1600, True)
    assert error(series.inverse(), WAVELET) <= 1e-9
    series = lg.transform(samples, WAVELET_DT, tol=1e-3, n_terms=230)
    assert series.n_terms == 230
    assert error(series.inverse(), WAVELET) <= 1e-3
    for fixed in ({"n_terms": 60}, {"n_terms": 300, "eta": 50}):
        with pytest.raises(lg.LaguerreError, match="cannot be met"):
            lg.transform(samples, WAVELET_DT, tol=1e-3, **fixed)


@pytest.mark.parametrize(
    ("tol", "message"),
    [(1e-8, "float32.*float64"), (0, "positive"), (1, "below 1"), (np.nan, "tol")],
)
def test_an_unreachable_tolerance(tol, message):
    with pytest.raises(lg.LaguerreError, match=message):
        lg.transform(WAVELET.astype(np.float32), WAVELET_DT, tol=tol)


def test_dead_traces_need_one_term():
    assert lg.transform(np.zeros((3, 50)), 0.004, tol=1e-3).n_terms == 1


def test_a_bad_value_is_named_during_the_search():
    traces = np.ones((4000, 20))
    traces[2001, 3] = np.nan
    with pytest.raises(lg.LaguerreError, match="trace 2001, sample 3"):
        lg.transform(traces, 0.004, tol=1e-2)
