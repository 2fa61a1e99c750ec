"""The Laguerre functions, and the special functions of the tables."""

import mpmath
import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from references import error, exponential
from scipy.special import roots_legendre

import laguerre_gpu as lg
from laguerre_gpu._math import basis, special
from laguerre_gpu._math.fourier import fast_length
from laguerre_gpu._math.landing import reach


def exact(m, x):
    with mpmath.workdps(60):
        x, before, now = mpmath.mpf(x), 0, 1
        for k in range(m):
            before, now = now, ((2 * k + 1 - x) * now - k * before) / (k + 1)
        return float(now * mpmath.exp(-x / 2))


@pytest.mark.parametrize(
    ("m", "x"), [(4096, 1423), (200, 700), (10000, 35200), (65535, 0.001), (65535, 216000)]
)
def test_both_routes_match_mpmath(m, x):
    expected, argument = exact(m, x), np.array([float(x)])
    assert abs(lg.laguerre_functions(m + 1, x)[m] - expected) < 1e-12
    assert abs(basis.by_recurrence(m + 1, argument)[0, m] - expected) < 1e-12
    assert abs(basis.by_doubling(m + 1, argument)[0, m] - expected) < 1e-12


@given(st.integers(0, 60), st.floats(0, 300))
def test_low_orders_match_mpmaths_polynomials(m, x):
    with mpmath.workdps(40):
        expected = float(mpmath.laguerre(m, 0, x, zeroprec=400) * mpmath.exp(-x / 2))
    assert lg.laguerre_functions(m + 1, x)[m] == pytest.approx(expected, abs=1e-13)


@given(st.integers(1, 3000), st.lists(st.floats(0, 30000), min_size=1, max_size=4))
def test_the_routes_agree(n, x):
    x = np.array(x)
    assert np.abs(basis.by_doubling(n, x) - basis.by_recurrence(n, x)).max() < 1e-12


@pytest.mark.parametrize("route", [basis.by_doubling, basis.by_recurrence])
@pytest.mark.parametrize("n", [1, 40])
def test_extreme_arguments(route, n):
    table = route(n, np.array([np.nan, 0, np.inf, 1e300]))
    assert np.isnan(table[0]).all()
    assert (table[1] == 1).all()
    assert (table[2:] == 0).all()


def test_shape_and_refusals(xp):
    table = lg.laguerre_functions(5, xp.ones((2, 3)))
    assert isinstance(table, xp.ndarray)
    assert table.shape == (2, 3, 5)
    assert np.isnan(lg.laguerre_functions(1, np.nan)).all()
    with pytest.raises(lg.LaguerreError, match="negative"):
        lg.laguerre_functions(3, [1, -1e-9])
    with pytest.raises(lg.LaguerreError, match="n_terms"):
        lg.laguerre_functions(0, 1.0)
    with pytest.raises(MemoryError, match="GB is free"):
        lg.laguerre_functions(10**8, np.ones(10**5))


def test_the_first_2000_functions_are_orthonormal():
    nodes, weights = roots_legendre(24)
    root = (0.2 * (np.arange(480)[:, None] + (nodes + 1) / 2)).ravel()  # x = root²
    table = (
        lg.laguerre_functions(2000, root**2) * np.sqrt(np.tile(weights, 480) * 0.2 * root)[:, None]
    )
    assert np.abs(table.T @ table - np.eye(2000)).max() < 1e-10


@pytest.mark.parametrize("n", [1, 2, 10, 1000, 30000])
def test_nothing_lives_past_the_reach(n):
    assert np.abs(basis.by_recurrence(n, np.array([reach(n, 1.0)]))).max() < 1e-16
    assert np.abs(basis.by_recurrence(n, np.array([reach(n, 1.0, False)]))).max() < 1e-8


@pytest.mark.parametrize("count", [3, 9000])
def test_an_exponential_over_ten_decades(xp, count):
    t = np.geomspace(1e-5, 1e5, count)
    found = lg.evaluate(xp.asarray(exponential(-1, 5.0, 300)), t, eta=5.0)
    assert np.abs(found - xp.asarray(np.exp(-t))).max() < 1e-12


def test_evaluate_puts_the_times_in_place_of_the_terms():
    a = np.stack([exponential(-s, 4.0, 80) for s in (1, 2, 3)], axis=1)
    t = np.array([[0.0, 0.5], [1.0, 2.0]])
    assert error(lg.evaluate(a, t, eta=4, axis=0), np.exp(-t[..., None] * [1, 2, 3])) < 1e-13
    assert lg.evaluate(a[:, 0], 1.0, eta=4) == pytest.approx(np.exp(-1))
    assert np.isnan(lg.evaluate(a[:, 0], [1.0, np.nan], eta=4)).tolist() == [False, True]
    with pytest.raises(lg.LaguerreError, match="negative"):
        lg.evaluate(a, -1.0, eta=4)


def test_the_spectrum_matches_the_laplace_transform(xp, dtype):
    s, hertz = -3 + 40j, np.array([0, 0.3, -6.4, 6.4, 250, -1e5, 1e9])
    k = 2j * np.pi * hertz
    found = lg.spectrum(xp.asarray(exponential(s, 80, 700), dtype), hertz, eta=80)
    assert found.dtype == np.result_type(dtype, np.complex64)
    expected = (1 / (k - s) + 1 / (k - np.conj(s))) / 2
    assert error(found, expected) < {"float32": 3e-6, "float64": 1e-12}[dtype]


def test_the_special_functions_agree_with_scipy():
    x, u = np.linspace(-9, 9, 1001), np.linspace(0, 1, 101)
    assert np.abs(special.erfc(x) - scipy.special.erfc(x)).max() < 1e-15
    for beta in (14.0, 39.0):
        assert special.bessel_of_root(beta, u) == pytest.approx(
            scipy.special.i0(beta * u**0.5), 1e-14
        )
    lengths = [*range(1, 3000), 10**9 + 7]
    assert [fast_length(n) for n in lengths] == [
        4 * scipy.fft.next_fast_len(-(-n // 4), real=True) for n in lengths
    ]
