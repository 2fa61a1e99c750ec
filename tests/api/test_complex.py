"""Complex traces and coefficients."""

import numpy as np
import pytest
from references import AGREEMENT, METHODS, ROUND_TRIP, error, host

import laguerre_gpu as lg

DT = 0.004


def noise(rng, dtype, *shape):
    return rng.standard_normal((*shape, 2)).astype(dtype).view(np.result_type(dtype, "c8"))[..., 0]


@pytest.mark.parametrize("method", METHODS)
def test_a_plan_takes_both_parts(xp, dtype, method, rng):
    plan, traces = lg.Plan(250, DT, method=method), noise(rng, dtype, 250, 7)
    a = plan.forward(xp.asarray(traces), axis=0)
    assert a.dtype == traces.dtype
    expected = plan.forward(traces.real.T) + 1j * plan.forward(traces.imag.T)
    assert error(a.T, expected) < AGREEMENT[dtype]
    out = np.empty((7, 250), traces.dtype)
    assert error(plan.inverse(expected, out=out), traces.T) < ROUND_TRIP[dtype]
    other = noise(rng, dtype, 7, plan.n_terms)
    assert np.vdot(plan.adjoint(other), traces.T) == pytest.approx(np.vdot(other, expected), 1e-4)


def test_a_complex_exponential_has_its_closed_form(xp):
    s, t = -9 + 60j, DT * np.arange(1000)
    series = lg.transform(xp.asarray(np.exp(s * t)), DT, eta=150, n_terms=500)
    a = ((-75 - s) / (75 - s)) ** np.arange(500) / (75 - s)
    assert error(series.coefficients, a) < 1e-6  # as good as the continuation
    series = lg.Series(xp.asarray(a), 150, DT, 1000)
    assert error(series.evaluate(t[::99]), np.exp(s * t[::99])) < 1e-11
    assert error(series.spectrum([-3, 9]), 1 / (2j * np.pi * np.array([-3, 9]) - s)) < 1e-11
    assert float(series.energy()) == pytest.approx(1 / 18)
    assert error(series.derivative().coefficients, s * a) < 1e-11
    assert error((2j * series).derivative(2j).coefficients, 2j * s * a) < 1e-11
    assert error(series.integral().inverse(), (np.exp(s * t) - 1) / s) < 1e-9
    assert error(series.convolve(series).inverse(), t * np.exp(s * t)) < 1e-9
    real = lg.Series(xp.asarray(a.real.copy()), 150, DT, 1000)
    expected = (t * np.exp(s * t) + np.exp(-9 * t) * np.sin(60 * t) / 60) / 2
    assert error(real.convolve(series).inverse(), expected) < 1e-9
    for name in ("conjugate", "truncate"):
        parts = (getattr(lg, name)(part, 0.2, eta=150) for part in (a.real, a.imag))
        assert (
            error(getattr(series, name)(0.2).coefficients, next(parts) + 1j * next(parts)) < 1e-11
        )


def test_a_tolerance_and_bad_values(dtype, rng):
    t = DT * np.arange(600)
    traces = np.exp(-2j * np.pi * np.outer([5, 20], t)).astype(np.result_type(dtype, "c8"))
    series = lg.transform(traces, DT, tol=1e-3, far_end="auto")
    assert series.n_terms < 600
    assert error(series.inverse(), traces) <= 1e-3
    traces[1, 7] = complex(0, np.nan)
    with pytest.raises(lg.LaguerreError, match=r"trace 1, sample 7 .*NaN"):
        lg.transform(traces[:, ::1], DT)
    with pytest.raises(lg.LaguerreError, match="t must be real"):
        series.evaluate([1j])


@pytest.mark.thorough
def test_other_libraries(rng):
    torch, dask = pytest.importorskip("torch"), pytest.importorskip("dask.array")
    plan, traces = lg.Plan(6, DT, 900, 9, "float64", alpha=1), noise(rng, "f8", 2, 6)
    tensor = torch.tensor(traces, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: plan.inverse(plan.forward(x.conj())), tensor)
    lazy = plan.forward(dask.from_array(traces))
    assert lazy.dtype == complex
    assert error(lazy.compute(), host(plan.forward(traces))) == 0


@pytest.mark.parametrize("name", ["a.zarr", "a.npy"])
def test_files(dtype, name, tmp_path, rng):
    traces, back = noise(rng, dtype, 5, 80), tmp_path / "back.npy"
    lg.write_gather(tmp_path / "in.npy", lg.Gather(traces, DT))
    assert np.array_equal(lg.read_gather(tmp_path / "in.npy", DT).traces, traces)
    bare = name == "a.npy"
    report = lg.forward_file(tmp_path / "in.npy", tmp_path / name, dt=DT, term_major=bare)
    options = {"dt": DT, "eta": report.eta, "n_samples": 80, "term_major": True} if bare else {}
    lg.inverse_file(tmp_path / name, back, **options)
    assert np.load(back).dtype == traces.dtype
    assert error(np.load(back), traces) < ROUND_TRIP[dtype]
    with pytest.raises(lg.LaguerreError, match="SEG-Y cannot hold complex"):
        lg.inverse_file(tmp_path / name, tmp_path / "back.sgy", **options)
    with pytest.raises(lg.LaguerreError, match="SU cannot hold complex"):
        lg.write_gather(tmp_path / "back.su", lg.Gather(traces, DT))
