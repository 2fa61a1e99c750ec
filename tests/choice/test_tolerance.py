"""The search for the fewest terms within a tolerance."""

import pickle

import numpy as np
import pytest
from references import WAVELET, WAVELET_DT, direct_sum, error, expected_of, wavelet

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
    assert series.eta == 1600
    assert series.n_terms < 380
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


TIMES = 0.004 * np.arange(1000)
ONSET = 1 - np.exp(-((TIMES / 0.3) ** 4))
TONES = np.sin(2 * np.pi * np.outer([7, 19, 31], TIMES) + 1) * ONSET


@pytest.mark.parametrize("method", ["auto", "matrix", "split"])
def test_a_far_end_from_the_data_saves_terms(dtype, method):
    series = lg.transform(TONES.astype(dtype), 0.004, tol=1e-4, method=method, far_end="auto")
    assert series.n_terms <= 1250
    assert error(direct_sum(series.coefficients, series.eta, TIMES), TONES) <= 1e-4
    again = pickle.loads(pickle.dumps(series.plan))
    assert np.array_equal(again.forward(TONES.astype(dtype)), series.coefficients)
    named = lg.Plan(1000, 0.004, series.eta, series.n_terms, far_end=series.far_end)
    assert error(named.inverse(named.forward(TONES.astype(dtype))), TONES) <= 1e-4


def assert_a_plan_repeats(traces, dt, tol):
    series = lg.transform(traces, dt, tol=tol)
    plan = lg.Plan(series.n_samples, dt, eta=series.eta, n_terms=series.n_terms)
    assert series.far_end == "bounded"
    assert error(series.inverse(), traces) <= tol
    assert error(plan.inverse(plan.forward(traces)), traces) <= tol


@pytest.mark.parametrize("name", expected_of("gathers"))
def test_a_plan_of_the_same_eta_and_terms_meets_the_tolerance(data, name):
    dt = 0.004 if name.endswith(".npy") else None
    gather = lg.read_gather(data / "gathers" / name, dt)
    assert_a_plan_repeats(gather.traces, gather.dt, 1e-3)


def test_and_so_it_does_on_smooth_signals(dtype):
    assert_a_plan_repeats(TONES.astype(dtype), 0.004, 1e-4)
    decay = (np.exp(-6 * TIMES) * np.cos(10 * np.pi * TIMES)).astype(dtype)
    assert_a_plan_repeats(decay, 0.004, 1e-5)


@pytest.mark.thorough
def test_too_few_terms_for_the_bounded_far_end(tmp_path):
    with pytest.warns(lg.LaguerreWarning, match="only with the far end 'band"):
        series = lg.transform(TONES, 0.004, tol=1e-4, n_terms=1400)
    assert error(series.inverse(), TONES) <= 1e-4
    series[:2].save(tmp_path / "a.zarr")
    for again in (lg.Series.load(tmp_path / "a.zarr"), lg.open_store(tmp_path / "a.zarr")[0]):
        assert again.far_end == series.far_end != "bounded"
    named = lg.transform(TONES, 0.004, tol=1e-4, far_end=series.far_end)
    assert named.far_end == series.far_end
    assert named.n_terms <= 1400
    with pytest.raises(lg.LaguerreError, match="cannot be met"):
        lg.transform(TONES, 0.004, tol=1e-4, n_terms=1400, far_end="bounded")
    with pytest.raises(lg.LaguerreError, match="far_end must be"):
        lg.Plan(9, 1.0, far_end="auto")
    with pytest.warns(lg.LaguerreWarning, match="suits only smooth data"):
        lg.transform(np.float32(TONES > 0), 0.004, far_end="band 0.1, sharp")


def test_other_signals_that_are_cut_off_gain_too(xp):
    chirp = np.sin(2 * np.pi * TIMES * (5 + 2 * TIMES)) * ONSET  # up to 21 Hz, which lands at 530
    for tol, most in ((1e-3, 850), (1e-7, 1500)):
        series = lg.transform(xp.asarray(chirp), 0.004, tol=tol, far_end="auto")
        assert series.n_terms <= most
        assert error(series.inverse(), chirp) <= tol


def test_a_resumed_run_repeats_the_far_end(tmp_path, monkeypatch):
    monkeypatch.setattr("laguerre_gpu._files.store.format._BLOCK_BYTES", 20_000)
    np.save(tmp_path / "in.npy", np.tile(TONES, (8, 1)))
    paths, options = (tmp_path / "in.npy", tmp_path / "a.zarr"), {"dt": 0.004, "tol": 1e-4}
    options["far_end"] = "auto"
    with pytest.raises(ZeroDivisionError):
        lg.forward_file(*paths, **options, progress=lambda done, total: 1 / 0)
    report = lg.forward_file(*paths, **options, resume=True)
    assert report.n_resumed > 0
    assert report.n_terms <= 1250
    assert error(lg.Series.load(paths[1]).inverse(), np.tile(TONES, (8, 1))) <= 1e-4
    assert '"far_end": "band' in (paths[1] / "zarr.json").read_text()


SINE = np.sin(2 * np.pi * 7 * 0.002 * np.arange(500) + 0.4)
SHARP = "band 0.1, sharp"


@pytest.mark.parametrize(("noise", "bound"), [(0, 0.02), (1e-5, 0.25), (1e-4, 0.25)])
def test_a_filter_does_not_carry_amplified_noise_into_the_first_samples(rng, noise, bound):
    """The bounded continuation leaves 0.06 here, and the smooth one up to 9 with noise."""
    for _ in range(20):
        trace = SINE + noise * rng.standard_normal(500)
        back = lg.transform(trace, 0.002, max_frequency=30).inverse()
        assert abs(back - SINE)[:100].max() < bound


@pytest.mark.parametrize("options", [{}, {"max_frequency": 30, "tol": 1e-3}])
def test_a_named_far_end_that_blows_up_is_warned_of(rng, options):
    lg.transform(SINE, 0.002, far_end=SHARP, **options)
    with pytest.warns(lg.LaguerreWarning, match="continues trace 1 at .* times its peak"):
        traces = np.stack([SINE, SINE + 1e-2 * rng.standard_normal(500)])
        lg.transform(traces, 0.002, far_end=SHARP, **options)


@pytest.mark.filterwarnings("ignore:the far end")
@pytest.mark.parametrize(
    ("options", "cause"),
    [({"padding": 1, "method": "padded"}, "Leave padding out"), ({"far_end": SHARP}, "far end")],
)
def test_a_tolerance_that_an_option_defeats_names_that_option(rng, options, cause):
    with pytest.raises(lg.LaguerreError, match=cause):
        lg.transform(rng.standard_normal(500, np.float32), 0.002, tol=1e-5, **options)


def test_a_search_with_padding_ends():
    series = lg.transform(SINE, 0.002, tol=1e-2, padding=1, method="padded")
    assert error(series.inverse(), SINE) <= 1e-2
