"""Series from formulas, and signals from their Laplace transforms."""

import cmath
import math
import re

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import direct_sum, error, exponential, wavelet
from scipy import special

import laguerre_gpu as lg


@pytest.mark.parametrize("fixed", [{}, {"eta": 90.0}, {"eta": 60.0, "n_terms": 400}])
def test_a_damped_cosine_has_its_closed_form(fixed):
    asked = []

    def f(t):
        asked.append(t)
        return np.exp(-6 * t) * np.cos(10 * np.pi * t)

    series = lg.from_function(f, 6, tol=1e-11, **fixed)
    assert (
        error(series.coefficients, exponential(-6 + 10j * np.pi, series.eta, series.n_terms))
        < 1e-10
    )
    for name, value in fixed.items():
        assert getattr(series, name) == value
    assert series.n_terms < 401
    assert 0 <= np.concatenate(asked).min() <= np.concatenate(asked).max() <= 7.5


@pytest.mark.thorough
@settings(max_examples=8)
@given(st.floats(0, 400), st.floats(1e-3, 1e3), st.sampled_from([1e-3, 1e-7, 1e-11]))
def test_a_tone_that_is_cut_off(turns, duration, tol):
    def f(t):
        return np.exp(2j * np.pi * turns * t / duration)

    series, t = lg.from_function(f, duration, tol=tol), np.linspace(0, duration, 301)
    assert error(series.evaluate(t), f(t)) < 2 * tol
    assert series.n_terms < 1.3 * 2 * np.pi * turns + 800
    assert series.dt * (series.n_samples - 1) == pytest.approx(duration)


@pytest.mark.parametrize(
    "f",
    [
        wavelet,
        lambda t: np.exp(-(((t - 0.7003) / 1e-3) ** 2)),
        lambda t: np.exp(-3000 * t),
        np.zeros_like,
    ],
)
def test_awkward_functions(f):
    series, t = (
        lg.from_function(f, 1, tol=1e-8),
        np.r_[np.linspace(0, 0.002, 9), np.linspace(0.4, 0.701, 300)],
    )
    assert np.abs(direct_sum(series.coefficients, series.eta, t) - f(t)).max() < 1e-7


def test_a_function_with_alpha_or_too_few_terms():
    series, t = lg.from_function(wavelet, 1, alpha=2), np.linspace(0, 1, 99)
    assert series.alpha == 2
    assert error(series.evaluate(t), wavelet(t)) < 2e-10
    with pytest.warns(lg.LaguerreWarning, match="50 terms hold f only"):
        assert lg.from_function(wavelet, 1, n_terms=50).n_terms == 50


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: np.where(abs(x) > 0.5, np.nan, 1), "returned NaN at"),
        (lambda x: x[1:], "shape"),
        (lambda x: 1.0, "shape"),
        (lambda x: None, "must return numbers"),
        (3, "callable"),
    ],
)
def test_bad_callables(f, message):
    for call in (lg.from_function, lg.invert_laplace):
        with pytest.raises(lg.LaguerreError, match=message):
            call(f, 1.0)


def test_a_jump_is_refused():
    with pytest.raises(lg.LaguerreError, match="jump"):
        lg.from_function(lambda t: t > 0.5, 1)


@pytest.mark.parametrize(
    ("transform", "exact", "last"),
    [
        (lambda s: 1 / (s * s + 1), np.sin, 600),
        (lambda s: 1 / (np.sqrt(s + 1j) * np.sqrt(s - 1j)), special.j0, 100),
        (lambda s: np.exp(-np.sqrt(s)) / s, lambda t: special.erfc(0.5 / (t + 1e-99) ** 0.5), 10),
        (lambda s: 2 / s**3, np.square, 100),
        (lambda s: 1 / (s + 1) + 1 / (s + 1e3), lambda t: np.exp(-t) + np.exp(-1e3 * t), 10),
        (
            lambda s: 1 / (s + 0.01) - 1 / (s + 1e4),
            lambda t: np.exp(-t / 100) - np.exp(-1e4 * t),
            10,
        ),
        (lambda s: 1 / (s + 1 - 5j), lambda t: np.exp((5j - 1) * t), 4),
        (lambda s: 0 * s, np.zeros_like, 1),
    ],
)
def test_laplace_pairs(transform, exact, last):
    t = np.r_[np.linspace(0, last, 200), last * np.geomspace(1e-6, 1, 20)]
    found = lg.invert_laplace(transform, t)
    assert found.dtype == exact(t).dtype
    assert np.abs(found - exact(t)).max() < 1e-9


def test_a_batch_of_transforms_at_times_of_any_shape():
    rates, t = np.array([[0.5, 1, 2], [3, 4, 50]]), np.linspace(0, 3, 12).reshape(3, 4)
    found = lg.invert_laplace(lambda s: 1e-30 / (s + rates[..., None]), t)
    assert np.abs(1e30 * found - np.exp(-rates[..., None, None] * t)).max() < 1e-10
    assert lg.invert_laplace(lambda s: 1 / (s + 1), 0) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("tol", [1e-10, 1e-3])
@pytest.mark.parametrize("transform", [lambda s: s**-0.5, lambda s: np.exp(-s) / s])
def test_a_jump_or_a_singularity_is_refused(transform, tol):
    with pytest.raises(lg.LaguerreError, match=r"estimate is still \d.*jump.*singularity"):
        lg.invert_laplace(transform, [0.5, 3], tol=tol)


@pytest.mark.parametrize("sigma", [40, [1, 2]])
def test_a_bad_sigma_is_refused(sigma):
    """exp(40·20) is past the range of float64."""
    with pytest.raises(lg.LaguerreError, match=r"sigma must be one number.*finite up to t=20"):
        lg.invert_laplace(lambda s: 1 / (s + 1), [1, 20], sigma=sigma)


def test_growth_needs_sigma():
    with pytest.raises(lg.LaguerreError, match="raise sigma"):
        lg.invert_laplace(lambda s: 1 / (s - 2), 20)
    assert lg.invert_laplace(lambda s: 1 / (s - 2), 20, sigma=2) == pytest.approx(np.exp(40), 1e-10)


@pytest.mark.parametrize(("rate", "tol"), [(1e5, 1e-3), (1e9, 1e-5)])
def test_a_start_that_is_quicker_than_the_first_series(rate, tol):
    t = np.array([0, 0.1 / rate, 1 / rate, 30 / rate, 1])
    found = lg.invert_laplace(lambda s: rate / ((s + 1) * (s + rate)), t, tol=tol)
    assert np.abs(found - (np.exp(-t) - np.exp(-rate * t)) * rate / (rate - 1)).max() < tol


def test_a_quick_tone_that_lasts_is_followed():
    t = np.array([1e-3, 0.03, 1])
    found = lg.invert_laplace(lambda s: 1 / (s + 1) + 2e4 / ((s + 30) ** 2 + 4e8), t, tol=0.1)
    assert np.abs(found - np.exp(-t) - np.exp(-30 * t) * np.sin(2e4 * t)).max() < 0.1


@pytest.mark.parametrize(
    ("transform", "cause"),
    [
        (lambda s: s**-0.5, "time zero.*mpmath"),
        (lambda s: special.kve(0, s), "time zero.*mpmath"),
        (lambda s: np.exp(-s) / s, "Most likely f has a jump"),
    ],
)
def test_it_gives_up_when_the_estimate_stops_falling(transform, cause):
    sizes = []
    with pytest.raises(lg.LaguerreError, match=cause):
        lg.invert_laplace(lambda s: sizes.append(len(s)) or transform(s), [0.5, 3])
    assert sum(sizes) < 10_000


@pytest.mark.parametrize(
    ("transform", "cause"),
    [
        (lambda s: 1 / (s + 1e-3) + 1 / (s + 1e7), "many decades"),
        (lambda s: (1 + 1e-9 * np.sin(1e9 * s.imag)) / (s + 1e-3), "rounding"),
    ],
)
def test_a_smooth_signal_is_not_blamed_for_a_jump(transform, cause):
    with pytest.raises(lg.LaguerreError, match=cause) as refusal:
        lg.invert_laplace(transform, 1000)
    assert "jump" not in str(refusal.value)
    tol = float(re.search(r"tol=(\S+) would be met", str(refusal.value))[1])
    assert lg.invert_laplace(transform, 1000, tol=tol) == pytest.approx(np.exp(-1), abs=2 * tol)


def test_callables_of_one_number():
    t, calls = np.linspace(0, 2, 9), []
    for root in (cmath.sqrt, mpmath.sqrt):
        found = lg.invert_laplace(lambda s, root=root: calls.append(s) or 1 / root(s + 1) ** 2, t)
        assert np.abs(found - np.exp(-t)).max() < 1e-10
    for f in (math.cos, mpmath.cos, lambda t: np.cos(t) if t >= 0 else 0):
        series = lg.from_function(lambda t, f=f: calls.append(t) or f(t), 2)
        assert np.abs(series.evaluate(t) - np.cos(t)).max() < 1e-9
    assert len(calls) < 40_000
