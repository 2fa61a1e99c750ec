"""`evaluate` in O(n log n), and the inverse at a small η."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import ROUND_TRIP, direct_sum, error, host

import laguerre_gpu as lg
from laguerre_gpu._algorithms import evaluation
from laguerre_gpu._backends import shared_backend


@pytest.fixture
def never_direct(monkeypatch):
    def fast(backend, n_terms, *sizes):
        return evaluation.AnyTimes(backend, n_terms, sizes[-1])

    monkeypatch.setattr("laguerre_gpu._dispatch.operations.points.evaluator", fast)


def awkward_times(n_terms, eta, rng):
    reach = (4 * n_terms + 60) / eta
    times = (
        [0, 1e-300, 3 * reach],
        rng.uniform(0, 1.2 * reach, 60),
        np.geomspace(1e-13, 1, 60) * reach,
    )
    return rng.permutation(np.concatenate(times))


def test_it_is_the_direct_sum(never_direct, xp, dtype, rng):
    a, times = rng.standard_normal((5, 6001)).astype(dtype), awkward_times(6001, 900, rng)
    found, expected = host(lg.evaluate(xp.asarray(a), times, eta=900)), direct_sum(a, 900, times)
    assert found.dtype == dtype
    for part in (times < 1e-3, times >= 1e-3):
        assert error(found[:, part], expected[:, part]) < ROUND_TRIP[dtype]
    odd = host(lg.evaluate(xp.asarray(a), [np.nan, np.inf, 1e308], eta=900))
    assert np.array_equal(odd[0], [np.nan, 0, 0], equal_nan=True)


@given(st.integers(1, 700), st.floats(1e-3, 1e6))
def test_at_any_size(never_direct, rng, n_terms, eta):
    a, times = rng.standard_normal(n_terms), awkward_times(n_terms, eta, rng)
    assert error(lg.evaluate(a, times, eta=eta), direct_sum(a, eta, times)) < 1e-11


def test_the_quicker_way_is_taken():
    def way(*sizes):
        return type(evaluation.evaluator(shared_backend("cpu"), *sizes, np.dtype("f4")))

    assert way(52_934, 15_000, 16) is evaluation.AnyTimes
    assert way(52_934, 3, 16) is way(50, 15_000, 16) is evaluation.Direct


def test_the_inverse_at_a_small_eta_keeps_small_tables(xp, dtype, rng):
    plan, a = (
        lg.Plan(4000, 0.004, 0.5, 3000, dtype, "fast"),
        rng.standard_normal((2, 3000)).astype(dtype),
    )
    found = host(plan.inverse(xp.asarray(a)))[:, ::9]
    assert error(found, direct_sum(a, 0.5, 0.036 * np.arange(445))) < ROUND_TRIP[dtype]
    assert plan.nbytes < 4000 * 3000
