"""Each route keeps a pulse at its true time, or says that it does not."""

from dataclasses import FrozenInstanceError, replace
from datetime import timedelta

import numpy as np
import pytest
import segyio
from references import error, exponential, host
from typer.testing import CliRunner

import laguerre_gpu as lg
from laguerre_gpu._cli import app

DT, ETA, N = 0.004, 900.0, 200
DELAYS = np.array([0.1, 0.0, 0.062, -0.02])


def pulse(t, width=0.015):
    return np.exp(-0.5 * ((t - 0.4) / width) ** 2)


def recorded(delays=DELAYS, dt=DT, n_samples=N, shape=pulse):
    """One pulse at 0.4 s from the shot, in traces that start at these delays."""
    times = np.asarray(delays)[:, None] + dt * np.arange(n_samples)
    traces = np.where(times > 0, shape(times), 0)
    return lg.Gather(traces, dt, delays, headers={"CDP": 1 + np.arange(len(times))})


def assert_on_time(gather, delays=DELAYS, dt=DT, n_samples=N, shape=pulse):
    assert np.allclose(gather.delay, delays, 0, 1e-12)
    assert error(gather.traces, recorded(delays, dt, n_samples, shape).traces) < 1e-5
    assert gather.headers["CDP"].tolist() == [1, 2, 3, 4]


def series_of(gather, from_shot=False):
    return lg.transform(gather, eta=ETA, from_shot=from_shot)


def inverted(source, **options):
    lg.inverse_file(source, "out.sgy", overwrite=True, **options)
    return lg.read_gather("out.sgy")


@pytest.fixture(autouse=True)
def _beside_a_survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lg.write_gather("in.sgy", recorded())


@pytest.mark.parametrize("from_shot", [False, True])
def test_bare_terms_like_their_source(from_shot):
    lg.forward_file("in.sgy", "a.npy", eta=ETA, from_shot=from_shot)
    assert_on_time(inverted("a.npy", like="in.sgy", eta=ETA, from_shot=from_shot))
    with pytest.warns(lg.LaguerreWarning, match="have delays.*from_shot=True"):
        guessed = inverted("a.npy", like="in.sgy", eta=ETA)
    if not from_shot:
        assert_on_time(guessed)


def test_bare_terms_on_the_command_line():
    lg.write_gather("a.sgy", recorded()[:1])
    lg.write_gather("b.sgy", recorded()[1:])
    run = CliRunner().invoke
    printed = run(app, f"forward a.sgy b.sgy terms.npy --eta {ETA} --from-shot").output
    assert "add --from-shot, and --like" in printed
    inverse = f"inverse terms.npy out.sgy --eta {ETA} --like a.sgy --like b.sgy --overwrite"
    assert "warning" in run(app, inverse).output
    assert "warning" not in run(app, f"{inverse} --no-from-shot").output
    assert "warning" not in run(app, f"{inverse} --from-shot --fade").output
    assert_on_time(lg.read_gather("out.sgy"))
    run(app, inverse.replace("out.sgy", "back/") + " --from-shot")
    assert_on_time(lg.read_gather(["back/a.sgy", "back/b.sgy"]))


def test_bare_terms_without_delays_need_no_word():
    lg.write_gather("zero.sgy", recorded(np.zeros(4)))
    lg.forward_file("zero.sgy", "a.npy", eta=ETA)
    assert_on_time(inverted("a.npy", like="zero.sgy", eta=ETA), np.zeros(4))


@pytest.mark.parametrize("like_from_shot", [False, True])
@pytest.mark.parametrize("from_shot", [False, True])
def test_a_store_like_a_store_of_either_origin(from_shot, like_from_shot):
    lg.forward_file("in.sgy", "a.zarr", from_shot=from_shot)
    lg.forward_file("in.sgy", "like.zarr", from_shot=like_from_shot)
    assert_on_time(inverted("a.zarr", like="like.zarr"))
    assert_on_time(inverted("a.zarr", like="in.sgy", from_shot=from_shot))
    with pytest.raises(lg.LaguerreError, match="from_shot says otherwise"):
        inverted("a.zarr", from_shot=not from_shot)


def test_a_store_like_a_survey_with_other_delays():
    others = DELAYS[::-1]
    series_of(recorded(others), from_shot=True).save("shot.zarr")
    series_of(recorded(others)).save("own.zarr")
    series_of(recorded(np.zeros(4))).save("zero.zarr")
    lg.forward_file("in.sgy", "like.zarr", from_shot=True)
    assert_on_time(inverted("shot.zarr", like="in.sgy"))
    assert_on_time(inverted("zero.zarr", like="like.zarr"))
    assert_on_time(inverted("zero.zarr", like="in.sgy", from_shot=True))
    for name in ("own.zarr", "zero.zarr"):
        with pytest.warns(lg.LaguerreWarning, match="from_shot"):
            inverted(name, like="in.sgy")
    with pytest.raises(lg.LaguerreError, match=r"different delays: trace 0 by 0\.12 s"):
        inverted("own.zarr", like="like.zarr")


@pytest.mark.parametrize("change", [{"from_shot": False}, {"fade": True}])
def test_a_resumed_inverse_keeps_its_options(change):
    lg.forward_file("in.sgy", "a.npy", eta=ETA, from_shot=True)
    options = {"like": "in.sgy", "eta": ETA, "from_shot": True}
    with pytest.raises(ZeroDivisionError):
        lg.inverse_file("a.npy", "out.sgy", progress=lambda *_: 1 / 0, **options)
    with pytest.raises(lg.LaguerreError, match=f"cannot resume, because {next(iter(change))}"):
        lg.inverse_file("a.npy", "out.sgy", resume=True, **options | change)


def test_a_residual_of_traces_that_are_out_of_step():
    data, modelled = recorded(), recorded(np.zeros(4))
    others = (
        series_of(modelled),
        series_of(modelled, True),
        lg.transform(modelled.traces, DT, eta=ETA),
    )
    for other in (*others, series_of(data)[0]):
        for first, second in ((series_of(data), other), (other, series_of(data))):
            with pytest.warns(lg.LaguerreWarning, match="out of step.*from_shot"):
                first - second
    for other in others:
        assert_on_time((2 * series_of(data, True) - other).to_gather())


def test_a_residual_keeps_the_recorded_headers():
    modelled = lg.Gather(recorded(np.zeros(4)).traces, DT)
    residual = 2 * series_of(modelled) - series_of(recorded(), True)
    assert_on_time(residual.to_gather(), np.zeros(4))
    assert not residual.headers["DelayRecordingTime"].any()


def test_one_trace_gives_its_delay_to_many():
    zeros = lg.Series(np.zeros((3, 5)), ETA, DT, N)
    with pytest.warns(lg.LaguerreWarning, match="out of step"):
        total = series_of(recorded())[0] + zeros
    assert total.delay.tolist() == [0.1] * 3
    assert not total.headers


def test_one_short_trace_from_the_shot_does_not_cut_many():
    many = lg.transform(recorded(np.zeros(4)).traces, DT, eta=ETA)
    short = series_of(lg.Gather(np.zeros(26), DT, 0.02), from_shot=True)
    assert error((many + short).to_gather().traces, recorded(np.zeros(4)).traces) < 1e-9
    assert many.convolve(short).to_gather().traces.shape == (4, N)


def smoothed(t):
    return 0.015 / 0.017 * pulse(t, 0.017)  # 15² + 8² = 17²


def zero_phase(delays):
    """A Gaussian of unit area, at time 0 plus what each delay is past −0.1 s."""
    samples = pulse(0.3 + DT * np.arange(80), 0.008) / (0.008 * np.sqrt(2 * np.pi))
    return np.broadcast_to(samples, (*np.shape(delays), 80)), DT, delays


@pytest.mark.parametrize("wavelet_first", [False, True])
@pytest.mark.parametrize("from_shot", [False, True])
def test_a_zero_phase_wavelet_moves_nothing(xp, from_shot, wavelet_first):
    samples, dt, delay = zero_phase(-0.1)
    wavelet = series_of(lg.Gather(xp.asarray(samples), dt, delay))
    data = series_of(replace(recorded(), traces=xp.asarray(recorded().traces)), from_shot)
    if wavelet_first:
        result = replace(wavelet.convolve(data), n_samples=data.n_samples)
    else:
        result = data.convolve(wavelet)
    assert result.from_shot == from_shot
    delays = DELAYS if from_shot else DELAYS - 0.1
    assert_on_time(result.to_gather(), delays, shape=smoothed)
    assert np.allclose(result.headers["DelayRecordingTime"], 1000 * delays)


@pytest.mark.parametrize("wavelet_first", [False, True])
def test_a_single_trace_outlasts_its_wavelet(wavelet_first):
    data, wavelet = series_of(recorded(), True)[0], series_of(lg.Gather(*zero_phase(-0.1)))
    result = wavelet.convolve(data) if wavelet_first else data.convolve(wavelet)
    assert error(result.to_gather().traces, recorded(shape=smoothed).traces[0]) < 1e-5


def test_a_wavelet_for_each_trace_with_delays_of_both_signs():
    delays = np.array([-0.1, 0.03, 0, -0.0515])
    result = series_of(recorded(), True).convolve(series_of(lg.Gather(*zero_phase(delays))))
    times = (DELAYS - delays - 0.1)[:, None] + DT * np.arange(N)
    assert error(result.to_gather().traces, smoothed(times)) < 1e-5


@pytest.mark.parametrize("from_shot", [False, True])
@pytest.mark.parametrize("factor", [2, 0.5])
def test_another_step_covers_the_whole_record(from_shot, factor):
    series = series_of(lg.read_gather("in.sgy"), from_shot)
    series = replace(series, dt=DT / factor, n_samples=round(factor * series.n_samples))
    series.save("a.zarr")
    for gather in (series.to_gather(), lg.Series.load("a.zarr").to_gather(), inverted("a.zarr")):
        assert_on_time(gather, dt=DT / factor, n_samples=round(factor * N))
        assert set(gather.headers["TRACE_SAMPLE_INTERVAL"]) == {4000 / factor}


def test_the_header_agrees_with_the_delay():
    gather = lg.read_gather("in.sgy")
    assert recorded().headers["DelayRecordingTime"].tolist() == [100, 0, 62, -20]
    later = replace(gather, delay=0.25)
    series_of(later).save("a.zarr")
    for own in (later, later[::-1], series_of(later), lg.open_store("a.zarr")):
        assert own.headers["DelayRecordingTime"].tolist() == [250] * 4
    assert gather.headers["DelayRecordingTime"].tolist() == [100, 0, 62, -20]
    gather.delay[1] = 0.007
    assert gather.headers["DelayRecordingTime"][1] == 7


@pytest.mark.parametrize("suffix", ["sgy", "su"])
@pytest.mark.parametrize("delay", [0.1015, 1 / 3, 50.0])
def test_the_header_gives_any_delay_without_changing_its_scalar(suffix, delay):
    lg.write_gather(f"a.{suffix}", replace(recorded(), headers={"MuteTimeEND": 30}))
    gather = replace(lg.read_gather(f"a.{suffix}"), delay=delay)
    series_of(gather).save("a.zarr")
    copied = lg.Gather(gather.traces, DT, gather.delay, headers=gather.headers)
    for own in (gather, lg.open_store("a.zarr"), copied):
        assert own.headers["DelayRecordingTime"] == pytest.approx([1000 * delay] * 4)
        assert own.headers["MuteTimeEND"].tolist() == [30] * 4
    assert replace(gather, headers={"DelayRecordingTime": 100}).delay.tolist() == [0.1] * 4


def test_a_delay_that_needs_a_scalar_spares_the_other_times():
    gather = replace(replace(recorded(), delay=0.1015), headers={"MuteTimeEND": 30})
    lg.write_gather("a.sgy", gather)
    with segyio.open("a.sgy", ignore_geometry=True) as file:
        assert [file.header[1][byte] for byte in (109, 113, 215)] == [1015, 300, -10]
    series_of(replace(gather, delay=0.10153217)).save("a.zarr")
    with pytest.warns(lg.LaguerreWarning, match="get the nearest"):
        assert inverted("a.zarr").delay == pytest.approx([0.10153] * 4)


def test_a_delay_that_is_given_twice():
    with pytest.raises(lg.LaguerreError, match="differ; give one"):
        lg.Gather(np.ones((4, 9)), DT, 0.1, headers={"DelayRecordingTime": 8})
    later = replace(recorded(), delay=0.2)
    with pytest.warns(lg.LaguerreWarning, match="the field is used"):
        replace(later, delay=0.1, headers={"DelayRecordingTime": 8})
    for key in ("DelayRecordingTime", segyio.TraceField.DelayRecordingTime, (109, "i2")):
        assert replace(later, headers={key: 8}).delay.tolist() == [0.008] * 4


def test_a_solvers_terms(xp):
    data = series_of(recorded(), from_shot=True)
    solved = xp.asarray(data.coefficients.T)
    with pytest.warns(lg.LaguerreWarning, match="loses their headers.*with_coefficients"):
        assert not replace(data, coefficients=solved).headers
    assert_on_time(data.with_coefficients(solved, axis=0).to_gather())
    assert_on_time(data.with_coefficients(solved.T[:, :-9]).to_gather())
    assert data[:1].with_coefficients(solved[:, 0]).headers["CDP"] == 1
    assert data.with_coefficients(solved.reshape(-1, 2, 2), axis=0).delay.shape == (2, 2)
    for wrong in (solved, solved.T[:3]):
        with pytest.raises(lg.LaguerreError, match=r"has the traces \(4,\)"):
            data.with_coefficients(wrong)


def test_the_times_of_a_series_and_a_store_are_read_only():
    series = series_of(recorded(), from_shot=True)
    series.save("a.zarr")
    store = lg.open_store("a.zarr")
    for own in (series, store):
        assert own.from_shot is True
        assert np.array_equal(own.delay, DELAYS)
        assert (1000 * own.delay).tolist() == [100, 0, 62, -20]
        assert own.delay[[2, 0]].tolist() == [0.062, 0.1]
        assert own.delay[-2] == 0.062
        assert own.delay.max() == 0.1
        with pytest.raises((ValueError, TypeError)):
            own.delay[0] = 1
        with pytest.raises((AttributeError, FrozenInstanceError)):
            own.from_shot = False
    assert store.delay(slice(None, None, -2)).tolist() == [-0.02, 0]
    assert store.delay(slice(0)).shape == (0,)
    assert lg.transform(np.ones((2, 9)), DT).delay.tolist() == [0, 0]


def burst(t, start=3.3):
    return np.sin(2 * np.pi * 40 * t) * np.exp(-(((t - start) / 0.1) ** 2))


@pytest.mark.parametrize("early", [0, 30])
def test_fading_says_when_it_removes_part_of_the_record(xp, dtype, early):
    t = DT * np.arange(1000)
    traces = xp.asarray([0 * t, burst(t) + early * burst(t, 0.5)], dtype)
    series = lg.transform(traces, DT, tol=1e-3)
    with pytest.warns(lg.LaguerreWarning, match="fading removes .* of trace 1"):
        faded = series.fade()
    assert np.array_equal(host(faded.coefficients), host(series.fade(check=False).coefficients))
    for options in ({}, {"max_frequency": 60}):
        assert error(lg.transform(traces, DT, **options).fade().inverse(), traces) < 2e-4


def test_a_files_terms_are_faded():
    """A tone that never ends, as a solver gives it."""
    like = lg.transform(lg.Gather(np.zeros((1, 1000)), DT), max_frequency=30)
    np.save("tone.npy", exponential(2j * np.pi * 28, like.eta, like.n_terms)[None])
    options = {"dt": DT, "eta": like.eta, "n_samples": 1000}
    expected = np.cos(2 * np.pi * 28 * DT * np.arange(1000))[None]
    assert error(inverted("tone.npy", **options).traces, expected) > 1e-2
    assert error(inverted("tone.npy", fade=True, **options).traces, expected) < 2e-5
    np.save("short.npy", np.load("tone.npy")[:, :760])
    with pytest.warns(lg.LaguerreWarning, match="fading removes"):
        inverted("short.npy", fade=True, **options)


def test_the_lazy_array_has_the_delays():
    pytest.importorskip("xarray"), pytest.importorskip("dask")
    lg.forward_file("in.sgy", "a.zarr", from_shot=True)
    store = lg.open_store("a.zarr")
    array = store.to_xarray()
    assert array["delay"].values.tolist() == DELAYS.tolist()
    assert array["delay"].units == "s"
    assert_on_time(store[:].with_coefficients(array.T).to_gather())
    with pytest.warns(lg.LaguerreWarning, match="other traces, or in another order"):
        store[:].with_coefficients(array.sortby("delay"))


def test_the_plan_of_a_series_from_the_shot_says_what_it_takes():
    with pytest.raises(lg.LaguerreError, match="call transform with from_shot=True"):
        series_of(recorded(), True).plan.forward(recorded().traces)


@pytest.fixture(params=["astropy.units", "pint"])
def quantity(request):
    module = pytest.importorskip(request.param)
    return module.UnitRegistry().Quantity if request.param == "pint" else module.Quantity


def test_a_time_coordinate_with_a_unit(quantity):
    xarray = pytest.importorskip("xarray")

    def step_of(times, **attributes):
        time = xarray.Variable("time", times, attributes)
        coords = xarray.Coordinates({"time": time}, indexes={})
        return lg.transform(xarray.DataArray(np.ones(9), coords, "time")).dt

    tenths = 0.1 * np.arange(9)
    assert step_of(quantity(tenths, "ms")) == pytest.approx(1e-4)
    assert step_of(tenths, unit="ms") == pytest.approx(1e-4)
    assert step_of(tenths, Units="ms") == pytest.approx(1e-4)
    with pytest.raises(lg.LaguerreError, match="unit does not convert"):
        step_of(quantity(tenths, "m"))


def test_a_header_value_with_a_unit(quantity):
    traces = np.ones((2, 9))
    for delay in (
        quantity([0.1, 0.1], "s"),
        timedelta(milliseconds=100),
        np.timedelta64(100, "ms"),
    ):
        gather = lg.Gather(traces, DT, headers={"DelayRecordingTime": delay})
        assert gather.delay.tolist() == [0.1, 0.1]
        assert gather.headers["DelayRecordingTime"].tolist() == [100, 100]
    for wrong in ({"offset": quantity(2, "km")}, {"MuteTimeEND": [quantity(1, "s")] * 2}):
        with pytest.raises(lg.LaguerreError, match="these have a unit"):
            lg.Gather(traces, DT, headers=wrong)
