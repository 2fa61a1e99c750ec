"""Shift, conjugation, truncation and calculus, against quadrature and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import AGREEMENT, error, exponential, quadrature, wavelet, wavelet_series

import laguerre_gpu as lg

ETA = 800.0


def test_shift_with_statics(xp, dtype):
    taus = np.array([[0.0, 0.013], [0.2, 0.4]])
    a = xp.asarray(np.tile(wavelet_series(), (2, 2, 1)), dtype)
    expected = [
        quadrature(lambda t, tau=tau: wavelet(t - tau), 0.3 + tau, 0.7 + tau, ETA, 800)
        for tau in taus.ravel()
    ]
    found = lg.shift(a, taus, eta=ETA, n_terms=800)
    assert found.dtype == dtype
    assert error(found.reshape(4, -1), np.array(expected)) < AGREEMENT[dtype]
    assert error(lg.shift(a[0].T, 0.2, eta=ETA, n_terms=800, axis=0)[:, 1], expected[2]) < 1e-5


def test_statics_follow_their_traces_across_blocks():
    taus, a = np.linspace(0, 0.2, 700), wavelet_series()
    found = lg.shift(np.tile(a, (700, 1)), taus, eta=ETA)
    for row in (0, 351, 699):
        assert error(found[row], lg.shift(a, taus[row], eta=ETA)) < 1e-12


def test_a_shift_past_the_last_term_warns(xp):
    a = xp.asarray(np.tile(wavelet_series(), (3, 1)))
    with pytest.warns(lg.LaguerreWarning, match="energy of trace 2 past the last of 600 terms"):
        short = lg.shift(a, [0, 0, 2.0], eta=ETA)
    assert error(short, lg.shift(a, [0, 0, 2.0], eta=ETA, n_terms=2000)[:, :600]) < 1e-11


@pytest.mark.parametrize("tau", [0.51, 0.9])
def test_conjugate_and_truncate(xp, dtype, tau):
    a = xp.asarray(wavelet_series(), dtype)
    reverse = quadrature(lambda t: wavelet(tau - t), max(0, tau - 0.7), tau - 0.3, ETA, 700)
    assert error(lg.conjugate(a, tau, eta=ETA, n_terms=700), reverse) < AGREEMENT[dtype]
    cut = quadrature(wavelet, 0.3, min(tau, 0.7), ETA, 700)
    assert error(lg.truncate(a, tau, eta=ETA, n_terms=700), cut) < AGREEMENT[dtype]
    assert error(lg.truncate(a, tau, eta=ETA, n_terms=200), cut[:200]) < AGREEMENT[dtype]


def test_truncate_is_two_conjugations():
    a = wavelet_series() + 1e-3 * exponential(-60, ETA, 600)
    twice = lg.conjugate(lg.conjugate(wavelet_series(), 0.8, eta=ETA), 0.8, eta=ETA)
    assert error(lg.truncate(wavelet_series(), 0.8, eta=ETA), twice) < 1e-11
    expected = quadrature(lambda t: 1e-3 * np.exp(-60 * t), 0, 0.02, ETA, 600)
    assert error(lg.truncate(a, 0.02, eta=ETA), expected) < 1e-10


@given(st.floats(0, 3), st.floats(0, 3), st.integers(1, 500))
def test_shifts_compose(first, second, n):
    a = np.random.default_rng(n).standard_normal(n)

    def shift(a, tau):
        return lg.shift(a, tau, eta=100, check=False)

    assert np.abs(shift(shift(a, first), second) - shift(a, first + second)).max() < 1e-11


@given(st.floats(0.68, 50))
def test_truncation_leaves_an_earlier_signal_alone(tau):
    assert error(lg.truncate(wavelet_series(), tau, eta=ETA), wavelet_series()) < 1e-11


@pytest.mark.parametrize("operator", [lg.shift, lg.conjugate, lg.truncate])
@pytest.mark.parametrize(
    ("tau", "message"), [(-np.inf, "finite"), ([0, np.nan], "finite"), ([1, 2, 3], "one for each")]
)
def test_a_bad_tau(operator, tau, message):
    with pytest.raises(lg.LaguerreError, match=f"tau.*{message}"):
        operator(np.ones((2, 9)), tau, eta=1)


RATES, WEIGHTS = np.array([-1.0, -4.0, -2.5]), np.array([[1.0, 2.0, -0.5], [1.0, -1.0, 0.0]])


def mixed(weights, rates=RATES, n=600):
    return weights @ np.array([exponential(s, 6.0, n) for s in rates])


def test_calculus_on_sums_of_exponentials(xp, dtype):
    """The first sum has f(0) ≠ 0."""
    bound = {"float32": 3e-5, "float64": 1e-10}[dtype]
    a = xp.asarray(mixed(WEIGHTS), dtype)
    assert error(lg.derivative(a, eta=6), mixed(WEIGHTS * RATES)) < bound
    constant = -(WEIGHTS / RATES).sum(axis=1, keepdims=True) * exponential(0, 6.0, 600)
    assert error(lg.integral(a, eta=6), mixed(WEIGHTS / RATES) + constant) < bound

    # exp(rt) ∗ exp(st) = (exp(rt) − exp(st))/(r − s)
    b, parts = xp.asarray(exponential(-7, 6.0, 600), dtype), WEIGHTS / (RATES + 7)
    expected = mixed(parts) - parts.sum(axis=1, keepdims=True) * exponential(-7, 6.0, 600)
    for found in (lg.convolve(a, b), lg.convolve(b[:90], a), lg.convolve(a, xp.stack([b, b]))):
        assert found.dtype == dtype
        assert error(found, expected) < bound
    assert error(lg.convolve(a.T, b, axis=0).T, expected) < bound


def test_the_derivative_of_a_short_series_with_its_true_start(xp):
    found = lg.derivative(xp.asarray(mixed(WEIGHTS, n=4)), eta=6, initial=WEIGHTS.sum(axis=1))
    assert error(found, mixed(WEIGHTS * RATES, n=4)) < 1e-13


@given(st.integers(1, 40), st.integers(1, 40))
def test_convolution_multiplies_spectra(n, m):
    rng, hertz = np.random.default_rng(n * m), [0, 0.3, 2]
    a, b = rng.standard_normal(n), rng.standard_normal(m)
    product = lg.spectrum(a, hertz, eta=3) * lg.spectrum(b, hertz, eta=3)
    assert error(lg.spectrum(lg.convolve(a, b, n_terms=n + m), hertz, eta=3), product) < 1e-10


def test_convolve_refuses_what_does_not_fit():
    with pytest.raises(lg.LaguerreError, match="one for each"):
        lg.convolve(np.ones((3, 5)), np.ones((2, 5)))
    with pytest.raises(lg.LaguerreError, match="NaN"):
        lg.convolve(np.ones(5), [1, np.nan])
