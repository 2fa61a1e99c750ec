"""SciPy, PyLops, xarray, Dask and Torch."""

import numpy as np
import pytest
from references import WAVELET, WAVELET_DT, error
from scipy.sparse.linalg import lsqr

import laguerre_gpu as lg

DT = 0.004


def test_lsqr_recovers_a_trace(rng):
    plan, trace = lg.Plan(200, DT, dtype="float64"), rng.standard_normal(200)
    found = lsqr(plan.as_linear_operator(), plan.forward(trace), atol=1e-14, btol=1e-14)[0]
    assert error(found, trace) < 1e-10


@pytest.mark.parametrize("method", ["matrix", "fast"])
def test_pylops_takes_the_operator(method, rng):
    pylops = pytest.importorskip("pylops")
    plan = lg.Plan(90, DT, dtype="float64", method=method)
    operator, columns = plan.as_linear_operator(3), rng.standard_normal((270, 2))
    assert pylops.utils.dottest(pylops.aslinearoperator(operator), rtol=1e-10, atol=0)
    assert (
        error((operator @ columns).T, plan.forward(columns.T.reshape(2, 3, 90)).reshape(2, -1))
        < 1e-13
    )


@pytest.fixture
def labelled(rng):
    xarray = pytest.importorskip("xarray")
    coords = {"time": 1.5 + DT * np.arange(60), "offset": ("channel", [10, 20, 30]), "shot": 7}
    return xarray.DataArray(
        rng.standard_normal((60, 3)), coords, ("time", "channel"), "p", {"a": 1}
    )


@pytest.mark.parametrize("how", [{}, {"dim": "time"}, {"axis": "time"}])
def test_a_data_array_keeps_its_labels(labelled, how):
    import xarray

    series = lg.transform(labelled, **how)
    assert series.dt == DT
    assert series.coefficients.dims == ("term", "channel")
    assert series.coefficients.offset.values.tolist() == [10, 20, 30]
    back = series.inverse()
    xarray.testing.assert_allclose(back, labelled, atol=1e-10)
    assert (back.name, back.attrs) == ("p", {"a": 1})
    assert series[1].inverse().offset == 20
    assert (series + series[0]).energy().dims == ("channel",)
    assert series.spectrum([1, 2]).frequency.values.tolist() == [1, 2]
    assert series.derivative().evaluate([0.1]).dims == ("time", "channel")
    assert series.convolve(series[0]).coefficients.dims == ("term", "channel")


def test_other_time_coordinates(labelled):
    steps = np.arange(60)
    stamps = np.datetime64("2020-01-01") + steps * np.timedelta64(4, "ms")
    for times in (stamps, ("time", 4 * steps, {"units": "ms"}), np.float32(DT * steps)):
        array = labelled.assign_coords(time=times).rename(time="twt")
        series = lg.transform(array, dim="twt")
        assert series.dt == DT
        assert series.inverse().twt.equals(array.twt)


def test_bad_time_coordinates(labelled):
    uneven = labelled.assign_coords(time=labelled.time + 1e-4 * (np.arange(60) == 9))
    furlongs = labelled.assign_coords(time=labelled.time.assign_attrs(units="m"))
    seconds = labelled.assign_coords(time=labelled.time.assign_attrs(units="s"))
    for array, options, message in (
        (uneven, {}, "uneven"),
        (uneven, {"dt": DT}, "uneven"),
        (labelled[::-1], {}, "not rising"),
        (furlongs, {}, "convert it to seconds"),
        (seconds, {"dt": 0.002}, "step of 0.004"),
        (labelled, {"dim": "depth"}, "no dimension"),
        (labelled.drop_vars("time"), {}, "dt is missing"),
    ):
        with pytest.raises(lg.LaguerreError, match=message):
            lg.transform(array, **options)
    series = lg.transform(labelled.assign_coords(channel=[1, 2, 3]))
    with pytest.raises(lg.LaguerreError, match="label their traces differently"):
        series.convolve(series[::-1])


def test_a_coordinate_without_units(labelled):
    milliseconds = labelled.assign_coords(time=4.0 * np.arange(60))
    expected = lg.transform(labelled).coefficients.values
    assert np.array_equal(lg.transform(milliseconds, DT).coefficients, expected)
    assert error(lg.Plan(60, DT).forward(milliseconds).values.T, expected.T) < 1e-12
    with pytest.warns(lg.LaguerreWarning, match="no units.*4 is taken as seconds"):
        assert lg.transform(milliseconds).dt == 4
    with pytest.warns(lg.LaguerreWarning, match=r"dt=0\.002 is used.*0\.004"):
        assert lg.transform(labelled, 0.002).dt == 0.002


@pytest.mark.parametrize("resolution", ["us", "ns"])
@pytest.mark.parametrize("rate", [1024, 3000, 44100])
def test_stamps_rounded_to_microseconds(labelled, rate, resolution):
    steps = np.rint(1e6 * np.arange(60) / rate + 0.3).astype("m8[us]")
    array = labelled.assign_coords(time=np.datetime64("2020-01-01", resolution) + steps)
    assert lg.transform(array).dt == pytest.approx(1 / rate, rel=1e-3 if rate > 1e4 else 1e-15)
    assert lg.transform(array, 1 / rate).dt == 1 / rate


def test_any_array_that_names_its_axes(rng, tmp_path):
    values = rng.standard_normal((60, 3))

    class Patch:
        dims = "time", "distance"

        def __array__(self, dtype=None, copy=None):
            return values

    expected = lg.transform(values, DT, axis=0).coefficients
    assert np.array_equal(lg.transform(Patch(), DT).coefficients, expected)
    assert lg.Plan(60, DT).forward(Patch()).shape == expected.shape
    assert lg.transform(Patch(), DT, dim="distance").n_samples == 3
    lg.write_gather(tmp_path / "a.npy", lg.Gather(Patch(), DT))
    assert np.array_equal(np.load(tmp_path / "a.npy"), values.T)


def test_an_array_that_is_spread_over_devices():
    class Sharded:
        def __dlpack_device__(self):
            raise BufferError("__dlpack__ only supported for unsharded arrays.")

        def __array__(self, dtype=None, copy=None):
            return WAVELET

    assert error(lg.transform(Sharded(), DT).inverse(), WAVELET) < 1e-10


def test_dask_arrays_stay_lazy(labelled):
    da = pytest.importorskip("dask.array")
    reads = []
    lazy = da.from_array(labelled.values, (25, 2)).map_blocks(
        lambda block: reads.append(1) or block, meta=np.empty((0, 0))
    )
    series = lg.transform(lazy, DT, axis=0)
    results = (
        series.inverse(),
        lg.Plan(60, DT).forward(lazy, 0),
        lg.transform(labelled.copy(data=lazy)),
    )
    assert isinstance(results[0], da.Array)
    assert not reads
    assert error(results[0].compute().T, labelled.values.T) < 1e-10
    eager = lg.transform(labelled.values, DT, axis=0).coefficients
    assert error(results[1].compute().T, eager.T) < 1e-12
    assert error(results[2].coefficients.values.T, eager.T) < 1e-12


def test_dask_with_a_tolerance_and_with_bad_input():
    da = pytest.importorskip("dask.array")
    traces = np.tile(WAVELET, (6, 1))
    series = lg.transform(da.from_array(traces, (4, -1)), WAVELET_DT, tol=1e-4)
    assert series.n_terms < 300
    assert error(series.inverse().compute(), traces) <= 1e-4
    with pytest.raises(lg.LaguerreError, match="one parameter for all"):
        series.shift(np.arange(6))
    traces[5, 3] = np.nan
    with pytest.raises(lg.LaguerreError, match=r"starts at \(4, 0\): trace 1, sample 3"):
        lg.transform(da.from_array(traces, (4, -1)), WAVELET_DT).coefficients.compute()
