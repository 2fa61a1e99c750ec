"""Shifts of either sign, and the correlation."""

import pickle
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import direct_sum, error, exponential, host, quadrature, wavelet, wavelet_series
from scipy.signal import chirp
from scipy.signal.windows import tukey

import laguerre_gpu as lg

ETA, DT = 800.0, 0.002
TIMES = DT * np.arange(501)


@pytest.mark.parametrize("on_device", [False, True])
@pytest.mark.parametrize("tau", [[0.1234, -0.0567, 0, -0.2], [-0.1, -0.0011, 0, -0.2], -0.03])
def test_statics_match_the_shifted_wavelet(xp, tau, on_device):
    series = xp.asarray(np.tile(wavelet_series(), (4, 1)))
    shifted = lg.shift(series, xp.asarray(tau) if on_device else tau, eta=ETA, n_terms=700)
    expected = wavelet(TIMES - np.broadcast_to(tau, 4)[:, None])
    assert error(direct_sum(shifted, ETA, TIMES), expected) < 1e-9


@given(st.lists(st.floats(-0.4, 0.4), min_size=1, max_size=20), st.integers(1, 300))
def test_an_advance_drops_what_moves_before_time_zero(tau, n_terms):
    """exp(st) advanced is exp(s·|τ|) times itself. Mixed signs give what each gives alone."""
    tau, rate = np.array(tau), -60.0
    series = np.tile(exponential(rate, ETA, 200), (len(tau), 1))
    found = lg.shift(series.T, tau, eta=ETA, n_terms=n_terms, axis=0, check=False).T
    for row, own in zip(found, tau, strict=True):
        expected = np.exp(-rate * own) * exponential(rate, ETA, n_terms)
        if own > 0:
            expected = lg.shift(series[0], own, eta=ETA, n_terms=n_terms, check=False)
        assert abs(row - expected).max() < 1e-12 * abs(series).max()


@pytest.mark.parametrize("alpha", [1.0, 2.5])
def test_statics_with_alpha(alpha):
    series = lg.transform(np.tile(wavelet(TIMES), (2, 1)), DT, alpha=alpha)
    tau = np.array([0.0567, -0.1234])
    assert error(series.shift(tau).inverse(), wavelet(TIMES - tau[:, None])) < 1e-9
    with pytest.warns(lg.LaguerreWarning, match="advance of trace 1 does not start from rest"):
        series.shift([0, -0.49])


@pytest.mark.parametrize("tau", [-0.5, [-0.5, 0.01]])
def test_only_energy_past_the_last_term_is_a_loss(tau):
    series = np.tile(wavelet_series(), (2, 1))
    halved = lg.shift(series, tau, eta=ETA)
    assert (halved[0] ** 2).sum() == pytest.approx((series[0] ** 2).sum() / 2)
    with pytest.warns(lg.LaguerreWarning, match="trace 0 past the last of 10 terms"):
        lg.shift(series * [[1], [0]], tau, eta=ETA, n_terms=10)
    with pytest.warns(lg.LaguerreWarning, match="trace 1 past"):
        lg.shift(series, [-0.5, 2], eta=ETA)


@pytest.mark.parametrize("call", [lg.conjugate, lg.truncate])
def test_only_the_shift_takes_a_negative_time(call):
    with pytest.raises(lg.LaguerreError, match="must not be negative"):
        call(np.ones(5), -0.1, eta=ETA)


def test_a_correlated_sweep_matches_numpy(xp, dtype, rng):
    times = 0.004 * np.arange(1001)
    sweep = np.pad(chirp(times, 8, 4, 60) * tukey(1001, 0.2), (0, 30))
    reflections = rng.standard_normal((3, 500)) * (rng.random((3, 500)) < 0.05)
    records = np.array([np.convolve(row, sweep) for row in reflections])
    series, pilot = (lg.transform(xp.asarray(x, dtype), 0.004) for x in (records, sweep))
    expected = [0.004 * np.correlate(record, sweep, "full")[len(sweep) - 1 :] for record in records]
    assert error(series.correlate(pilot).inverse(), np.array(expected)) < 1e-6


def test_the_correlation_of_two_exponentials(xp):
    """∫ exp(p(t + s))·exp(qs) ds = −exp(pt)/(p + q)."""
    rates = np.array([-50.0, -200, -900])
    many = xp.asarray(np.array([exponential(rate, ETA, 200) for rate in rates]))
    one = xp.asarray(exponential(-120.0, ETA, 150))
    scales = 1 / (120 - rates[:, None])
    assert error(lg.correlate(many, one), scales * host(many)) < 1e-12
    assert error(lg.correlate(one, many), scales * exponential(-120.0, ETA, 200)) < 1e-12
    assert (
        error(lg.correlate(many, many, n_terms=7), host(many)[:, :7] / -(2 * rates[:, None]))
        < 1e-12
    )
    assert error(lg.correlate(many, 1j * one), 1j * scales * host(many)) < 1e-12


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 90), st.booleans())
def test_the_correlation_is_the_transpose_of_the_convolution(n_a, n_b, n_out, each):
    rng = np.random.default_rng(n_out)
    a, y = rng.standard_normal(n_a), rng.standard_normal(n_out)
    b = rng.standard_normal((3, n_b) if each else n_b)
    forth, back = lg.convolve(a, b, n_terms=n_out), lg.correlate(y, b, n_terms=n_a)
    assert np.allclose(forth @ y, back @ a, rtol=1e-11, atol=1e-11)


def pulse(t, centre):
    return np.exp(-(((t - centre) / 0.02) ** 2))


def pulses_correlated(lags, apart):
    return 0.02 * np.sqrt(np.pi / 2) * np.exp(-(((lags - apart) / 0.02) ** 2) / 2)


@pytest.mark.parametrize("alpha", [0.0, 2.5])
def test_the_correlation_with_alpha(alpha, dtype):
    late = lg.transform(pulse(TIMES, 0.7).astype(dtype), DT, alpha=alpha)
    centres = np.array([[0.2], [0.35]])
    early = lg.transform(pulse(TIMES, centres).astype(dtype), DT, alpha=alpha)
    found, bound = late.correlate(early), {"float32": 1e-5, "float64": 1e-10}[dtype]
    assert found.coefficients.dtype == dtype
    assert error(found.inverse(), pulses_correlated(TIMES, 0.7 - centres)) < bound
    # One that does not start from rest is right once its start has died away.
    after = np.ceil(100 / late.eta / DT).astype(int)
    with pytest.warns(lg.LaguerreWarning, match="from rest") if alpha else nullcontext():
        own = late.correlate(late).inverse()
    assert error(own[after:], pulses_correlated(TIMES[after:], 0)) < 100 * bound


@pytest.mark.parametrize("first_from_shot", [False, True])
@pytest.mark.parametrize("second_from_shot", [False, True])
@pytest.mark.parametrize(
    ("first_delay", "second_delay"),
    [([0.1, 0.2503], 0.05), (0.12, [0.3001, 0.05]), ([0.1, 0.3], [0.2, 0.1]), ([0.2, 0.1], -0.1)],
)
def test_the_delays_of_a_correlation_subtract(
    first_delay, second_delay, first_from_shot, second_from_shot
):
    """By the clock of the shot, the first factor has a pulse at 0.8 s and the second at 0.45 s."""

    def recorded(delay, centre, from_shot):
        delay = np.array(delay)
        gather = lg.Gather(pulse(TIMES + delay[..., None], centre), DT, delay)
        gather.traces[gather.traces < 1e-20] = 0
        return lg.transform(gather, from_shot=from_shot, eta=2000)

    first = recorded(first_delay, 0.8, first_from_shot)
    second = recorded(second_delay, 0.45, second_from_shot)
    result = first.correlate(second).to_gather()
    lags = result.delay[:, None] + DT * np.arange(result.traces.shape[1])
    assert abs(result.traces - pulses_correlated(lags, 0.35)).max() < 1e-11
    if not (first_from_shot or second_from_shot):
        assert np.allclose(result.delay, np.subtract(first_delay, second_delay))


def test_a_zero_phase_pilot_uncovers_the_earliest_lags():
    """The pilot starts before the shot, so the record's first events need negative lags."""
    record = lg.transform(lg.Gather(pulse(TIMES, 0.15)[None], DT), from_shot=True)
    pilot = lg.transform(lg.Gather(pulse(TIMES - 0.3, 0.0), DT, -0.3))
    assert error(record.correlate(pilot).inverse()[0], pulses_correlated(TIMES, 0.15)) < 1e-10


def test_a_correlation_that_is_delayed_gets_the_terms_for_it():
    record = lg.transform(lg.Gather(wavelet(TIMES + 0.2)[None], DT), from_shot=True, tol=1e-6)
    pilot = lg.transform(lg.Gather(wavelet(TIMES + 0.3)[None], DT, -0.5), eta=record.eta, tol=1e-6)
    found = record.correlate(pilot).inverse()[0]
    assert found[300] == pytest.approx(DT * (wavelet(TIMES) ** 2).sum(), rel=1e-5)


def test_a_lazy_product_reads_its_factor_at_once():
    factor = np.array([0.5])
    lazy = lg.correlate(pytest.importorskip("dask.array").ones((1, 1)), factor)
    factor *= 2
    assert lazy.compute() == pytest.approx(0.5)


def test_labels_that_would_mislead():
    xr = pytest.importorskip("xarray")
    labels = {"x": [5, 7], "time": 1 + TIMES}
    series = lg.transform(
        xr.DataArray(pulse(TIMES, np.array([[0.4], [0.6]])), labels, ("x", "time"))
    )
    assert np.allclose(series.correlate(series).inverse().time, TIMES)
    statics = xr.DataArray([0.01, 0.02], {"x": [7, 5]})
    for call in (series.shift, series.truncate, series.conjugate, series.derivative):
        call(statics.sortby("x"))
        with pytest.warns(lg.LaguerreWarning, match="label their traces differently"):
            call(statics)
    moved = series.with_coefficients(series.coefficients.assign_coords(x=[7, 9]))
    with pytest.warns(lg.LaguerreWarning, match=r"xarray made \(1,\) of"):
        series + moved


def test_lazy_and_labelled_factors():
    da, xr = pytest.importorskip("dask.array"), pytest.importorskip("xarray")
    many = np.array([quadrature(lambda t, c=c: pulse(t, c), 0, 1, ETA, 400) for c in (0.5, 0.7)])
    lazy = xr.DataArray(da.from_array(many.T, (-1, 1)), {"x": [5, 7]}, ("term", "x"))
    found = pickle.loads(pickle.dumps(lg.correlate(many[1], lazy)))
    assert found.x.values.tolist() == [5, 7]
    expected = pulses_correlated(TIMES, np.array([[0.2], [0.0]]))
    assert error(direct_sum(found.values.T, ETA, TIMES), expected) < 1e-10


@pytest.mark.parametrize(
    ("share_of_nyquist", "gain", "tolerance"), [(0.9, 1, 1e-6), (1, 0.5, 0.05)]
)
def test_a_correlation_is_the_plain_sum_up_to_near_nyquist(share_of_nyquist, gain, tolerance):
    samples = np.arange(600)
    packet = np.exp(-(((samples - 300) / 50) ** 2)) * np.cos(np.pi * share_of_nyquist * samples)
    series = lg.transform(packet, 0.002)
    at_lag_zero = series.correlate(series).inverse()[0]
    assert at_lag_zero / (0.002 * packet @ packet) == pytest.approx(gain, abs=tolerance)


def bump(times):
    return np.exp(-((times / 0.03) ** 2))


@pytest.mark.parametrize(
    ("product", "delays"), [("convolve", [-0.1, 0]), ("correlate", [0.3, 0.4])]
)
def test_the_delays_among_an_xarrays_coordinates_follow_a_product(tmp_path, product, delays):
    pytest.importorskip("xarray")
    lg.transform(lg.Gather(np.tile(bump(TIMES - 0.6), (2, 1)), DT, [0.1, 0.2])).save(tmp_path / "a")
    store = lg.open_store(tmp_path / "a")
    series = store[:].with_coefficients(store.to_xarray())
    zero_phase = lg.transform(lg.Gather(bump(TIMES - 0.2), DT, -0.2))
    result = getattr(series, product)(zero_phase)
    traces = result.inverse().compute()
    assert traces.delay.values == pytest.approx(delays)
    assert traces.delay.attrs == {"units": "s"}
    assert (traces.delay + traces.idxmax("time")).values == pytest.approx([0.7, 0.8])
    result.with_coefficients(result.coefficients)  # which warns of any label that differs


@pytest.mark.parametrize(("delay", "crosses_the_shot"), [(-0.38, True), (-0.1, False)])
def test_a_convolution_with_alpha_must_start_from_rest_at_the_shot(delay, crosses_the_shot):
    series = lg.transform(lg.Gather(bump(TIMES - 0.2)[None], DT), from_shot=True, alpha=2)
    early = lg.transform(lg.Gather(bump(TIMES - 0.2), DT, delay), alpha=2)
    warns = pytest.warns(lg.LaguerreWarning, match="convolution of trace 0 does not start from")
    with warns if crosses_the_shot else nullcontext():
        series.convolve(early)
