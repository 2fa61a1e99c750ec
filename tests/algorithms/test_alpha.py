"""The generalised functions."""

from functools import cache

import mpmath
import numpy as np
import pytest
from references import METHODS, WAVELET, WAVELET_DT, error, host, wavelet
from scipy import special

import laguerre_gpu as lg

ETA, TERMS = 800.0, 600
TIMES = WAVELET_DT * np.arange(501)


def polynomials(n_terms, x, alpha):
    """√(m!/Γ(m+α+1))·exp(−x/2)·L_m^α(x), by the three-term recurrence in extended precision."""
    x, rows = np.asarray(x, np.longdouble), []
    before, now, norm = 0, np.exp(-x / 2), np.longdouble(special.gamma(alpha + 1))
    for m in range(n_terms):
        rows.append(now / np.sqrt(norm))
        before, now = now, ((2 * m + 1 + alpha - x) * now - (m + alpha) * before) / (m + 1)
        norm *= (m + 1 + np.longdouble(alpha)) / (m + 1)
    return np.array(rows)


def by_quadrature(f, alpha):
    nodes, weights = special.roots_legendre(20)
    t = (0.3 + 0.004 * (np.arange(125)[:, None] + (nodes + 1) / 2)).ravel()
    return (polynomials(TERMS, ETA * t, alpha) @ (f(t) * np.tile(weights, 125) * 0.002)).astype(
        float
    )


@cache
def exact(alpha):
    return by_quadrature(wavelet, alpha)


@pytest.mark.parametrize("alpha", [1, 2, 2.5, 4])
@pytest.mark.parametrize("options", [*({"method": m} for m in METHODS), {"pieces": 4}], ids=str)
def test_the_wavelet_agrees_with_quadrature_and_comes_back(xp, alpha, options):
    plan = lg.Plan(501, WAVELET_DT, ETA, TERMS, "float64", alpha=alpha, **options)
    a = plan.forward(xp.asarray(WAVELET))
    assert error(a, exact(alpha)) < 1e-9
    assert error(plan.inverse(a), WAVELET) < 1e-9


@pytest.mark.parametrize(("eta", "n_terms"), [(None, None), (3, 40), (200, 2000)])
@pytest.mark.parametrize("alpha", [0.3, 2])
def test_the_methods_are_one_map_with_its_adjoint(xp, alpha, eta, n_terms, rng):
    traces, found = rng.standard_normal((2, 150)), []
    for options in ({"method": "matrix"}, {"method": "fast"}, {"pieces": 2}, {"method": "direct"}):
        plan = lg.Plan(150, 0.004, eta, n_terms, "float64", alpha=alpha, **options)
        found.append(host(plan.forward(xp.asarray(traces))))
        assert error(found[-1], found[0]) < 1e-8
        back = host(plan.adjoint(xp.asarray(found[0])))
        assert np.vdot(back, traces) == pytest.approx(np.vdot(found[0], found[0]), 1e-8)


@pytest.mark.parametrize("alpha", [0.5, 1, 8])
def test_the_functions_agree_with_mpmath(xp, alpha):
    x = np.array([0, 1e-4, 0.7, 333, 20_000, 39_900, 1e300])
    table = host(lg.laguerre_functions(10_001, xp.asarray(x), alpha=alpha))
    assert not table[[0, -1]].any()
    with mpmath.workdps(40):
        for row, point in enumerate(map(mpmath.mpf, x[1:-1]), 1):
            for m in (0, 1, 77, 10_000):
                norm = mpmath.sqrt(mpmath.factorial(m) / mpmath.gamma(m + alpha + 1))
                value = mpmath.laguerre(m, alpha, point, maxterms=10**6, maxprec=10**5)
                assert (
                    abs(
                        table[row, m] - norm * point ** (alpha / 2) * mpmath.exp(-point / 2) * value
                    )
                    < 1e-12
                )


@pytest.mark.parametrize("n_points", [5, 9000])
@pytest.mark.parametrize("alpha", [0.5, 3])
def test_any_coefficients_at_any_times(xp, alpha, n_points, rng):
    a = rng.standard_normal(1500) / np.arange(1, 1501) ** (alpha / 2)
    x = np.r_[0, np.geomspace(1e-4, 8000, n_points - 1)]
    some = slice(None, None, -(-n_points // 100))
    expected = (7 * x[some] ** alpha * (a @ polynomials(1500, x[some], alpha))).astype(float)
    assert error(lg.evaluate(xp.asarray(a), x / 7, eta=7, alpha=alpha)[some], expected) < 1e-11
    if n_points == 5:
        x = 5.0 * np.arange(1300)
        expected = (x**alpha * (a @ polynomials(1500, x, alpha))).astype(float)
        assert error(lg.Series(xp.asarray(a), 1, 5, 1300, alpha=alpha).inverse(), expected) < 1e-11


@pytest.mark.parametrize("alpha", [1, 2.5])
def test_operations_honour_it(xp, alpha):
    series = lg.Series(xp.asarray(exact(alpha)), ETA, WAVELET_DT, 501, alpha=alpha)
    delayed = by_quadrature(lambda t: wavelet(t - 0.05), alpha)
    assert error(series.shift(0.05).coefficients, delayed) < 1e-9
    slope = wavelet(TIMES + 1e-20j).imag * 1e20
    assert error(series.derivative().inverse(), slope) < 1e-9
    assert error(series.derivative().integral().fade().inverse(), WAVELET) < 1e-9
    hertz = np.array([-30, 11, 25.5])
    expected = np.exp(-2j * np.pi * np.outer(hertz, TIMES)) @ WAVELET * WAVELET_DT
    assert error(series.spectrum(hertz), expected) < 1e-9
    product = series.convolve(series, 1200).inverse(1001)
    assert error(product, np.convolve(WAVELET, WAVELET) * WAVELET_DT) < 1e-9


def test_what_cannot_honour_it_refuses_by_name():
    series = lg.Series(exact(2), ETA, WAVELET_DT, 501, alpha=2)
    for name, arguments in (("conjugate", [1]), ("truncate", [1]), ("energy", [])):
        with pytest.raises(lg.LaguerreError, match=f"{name} is defined only for alpha=0"):
            getattr(series, name)(*arguments)
    for call in (series.convolve, series.__sub__):
        with pytest.raises(lg.LaguerreError, match="different alpha"):
            call(lg.Series(exact(2), ETA, WAVELET_DT, 501))
    for options in ({"alpha": -1}, {"alpha": 8.1}, {"alpha": "2"}, {"alpha": 1, "padding": 2}):
        with pytest.raises(lg.LaguerreError, match="alpha"):
            lg.Plan(9, 1.0, **options)


@pytest.mark.parametrize("options", [{}, {"max_frequency": 90}, {"eta": ETA, "n_terms": TERMS}])
def test_a_signal_must_start_from_rest(xp, dtype, options, tmp_path):
    traces = np.array([WAVELET, np.exp(-9 * TIMES)], dtype)
    lg.transform(xp.asarray(traces[0]), WAVELET_DT, alpha=2, **options)
    with pytest.warns(lg.LaguerreWarning, match="trace 1 .*start from rest"):
        lg.transform(xp.asarray(traces), WAVELET_DT, alpha=2, **options)
    np.save(tmp_path / "in.npy", traces)
    with pytest.warns(lg.LaguerreWarning, match="trace 1 .*start from rest"):
        lg.forward_file(tmp_path / "in.npy", tmp_path / "a", dt=WAVELET_DT, alpha=2, **options)


def test_a_tolerance():
    series = lg.transform(WAVELET, WAVELET_DT, alpha=2, tol=1e-6)
    assert series.n_terms < 300
    assert error(series.inverse(), WAVELET) <= 1e-6
    with pytest.raises(lg.LaguerreError, match="start from rest"):
        lg.transform(np.exp(-9 * TIMES), WAVELET_DT, alpha=2, tol=1e-3)


def test_a_large_alpha_in_float32_names_float64(tmp_path):
    plan, single = lg.Plan(501, WAVELET_DT, alpha=6), WAVELET.astype(np.float32)
    plan.forward(WAVELET)
    np.save(tmp_path / "in.npy", single)
    for call in (
        lambda: plan.forward(single),
        lambda: lg.transform(single, WAVELET_DT, alpha=8),
        lambda: lg.forward_file(tmp_path / "in.npy", tmp_path / "a.npy", dt=WAVELET_DT, alpha=6),
    ):
        with pytest.warns(lg.LaguerreWarning, match="use float64"):
            call()
