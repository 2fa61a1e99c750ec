"""What a `Series` does beyond its functions."""

import pickle

import numpy as np
import pytest
from references import WAVELET, WAVELET_DT, error, host, wavelet

import laguerre_gpu as lg

T = WAVELET_DT * np.arange(501)


def test_a_series_carries_its_own_eta(xp):
    series = lg.transform(xp.asarray([WAVELET, 2 * WAVELET]).T, WAVELET_DT, axis=0)[1]
    assert error(series.shift(0.1).inverse(), 2 * wavelet(T - 0.1)) < 1e-10
    assert error(series.shift(1.0, 4000).inverse(1001)[500:], 2 * WAVELET) < 1e-10
    assert error(series.conjugate(0.9).inverse(), 2 * wavelet(0.9 - T)) < 1e-10
    assert error(series.truncate(0.8).inverse(), 2 * WAVELET) < 1e-10
    assert error(series.evaluate(T + 3e-4), 2 * wavelet(T + 3e-4)) < 1e-10
    slope = 2 * wavelet(T + 1e-30j).imag / 1e-30
    assert error(series.derivative().inverse(), slope) < 1e-9
    assert float(series.energy()) == pytest.approx(4 * WAVELET_DT * WAVELET @ WAVELET)
    spectrum = 2 * WAVELET_DT * np.fft.rfft(WAVELET)
    assert error(series.spectrum(np.fft.rfftfreq(501, WAVELET_DT)), spectrum) < 1e-10
    both = 4 * WAVELET_DT * np.convolve(WAVELET, WAVELET)
    assert error(series.convolve(series, 2 * series.n_terms).inverse(1001), both) < 1e-10


def test_the_integral_comes_back_without_ringing(xp):
    t = 0.01 * np.arange(3000)
    series = lg.transform(xp.asarray(np.exp(-t)), 0.01)
    assert np.abs(host(series.integral().inverse()) - (1 - np.exp(-t))).max() < 1e-7


def test_arithmetic(xp):
    traces = xp.asarray([WAVELET, -3 * WAVELET]).T
    long, short = (lg.transform(traces, WAVELET_DT, eta=800, n_terms=n, axis=0) for n in (700, 500))
    assert error((np.float64(2) * long - short).inverse().T, traces.T) < 1e-10
    assert error((short[0] + long).inverse().T, np.array([2 * WAVELET, -2 * WAVELET])) < 1e-10


def test_different_eta_do_not_combine():
    first, second = (lg.transform(WAVELET, WAVELET_DT, eta=eta) for eta in (800, 801))
    for combine in (first.__add__, first.__sub__, first.convolve):
        with pytest.raises(lg.LaguerreError, match="different eta"):
            combine(second)


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("index", [1, slice(1, 3), (0, 2), (slice(None), -1), [2, 0]])
def test_indexing_selects_traces(axis, index, rng):
    traces = rng.standard_normal((3, 4, 20))
    part = lg.transform(np.moveaxis(traces, -1, axis), 0.004, axis=axis)[index]
    assert error(np.moveaxis(part.inverse(), part.axis, -1), traces[index]) < 1e-10


def test_the_terms_cannot_be_indexed_by_accident():
    series = lg.transform(np.ones((3, 5)), 0.004)
    assert len(series) == len(list(series)) == 3
    for index in ((0, 0), (..., 0)):
        with pytest.raises(IndexError, match="coefficients"):
            series[index]


@pytest.mark.parametrize(("shape", "axis"), [((30,), 0), ((30, 2, 3), 0), ((5, 30), 1)])
def test_save_and_load(xp, dtype, tmp_path, shape, axis, rng):
    series = lg.transform(xp.asarray(rng.standard_normal(shape), dtype), 0.004, axis=axis)
    series.save(tmp_path / "a.zarr")
    for copy in (lg.Series.load(tmp_path / "a.zarr"), pickle.loads(pickle.dumps(series))):
        assert repr(copy) == repr(series)
        assert copy.eta == series.eta
        assert copy.axis == series.axis
        assert np.array_equal(host(copy.coefficients), host(series.coefficients))
    with pytest.raises(lg.LaguerreError, match="already exists"):
        series.save(tmp_path / "a.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["a.zarr"]


def test_as_an_array_it_is_its_coefficients(xp):
    values = np.arange(6.0).reshape(2, 3)
    series = lg.Series(xp.asarray(values), 2, 0.1, 5)
    assert np.array_equal(np.asarray(series), values)
    assert np.array(series, np.float32).dtype == np.float32
    with pytest.raises(lg.LaguerreError, match="is a Series"):
        lg.integral(series, eta=3)
