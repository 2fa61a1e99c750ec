"""Series times or over numbers and weights, and their `sum`."""

import numpy as np
import pytest
from references import error, host

import laguerre_gpu as lg

WEIGHTS = np.array([1.0, -2, 0.5])


def series_of(a, axis=-1):
    return lg.Series(a, 300, 0.01, 7, axis)


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("shape", [(), (3,), (3, 1), (3, 3)])
def test_each_trace_takes_its_weight(xp, dtype, axis, shape, rng):
    """All axes are as long, so weights along a wrong one would pass every check of shapes."""
    a, weights = rng.standard_normal((3, 3, 3), dtype), np.asarray(rng.uniform(1, 2, shape))
    series = series_of(xp.asarray(np.moveaxis(a, -1, axis)), axis)
    for found, expected in (
        (series * weights, a * weights[..., None]),
        (xp.asarray(weights) * series, a * weights[..., None]),
        (series / weights.tolist(), a / weights[..., None]),
        (series * (1j * weights), a * 1j * weights[..., None]),
    ):
        assert isinstance(found.coefficients, xp.ndarray)
        assert found.coefficients.real.dtype == dtype
        assert error(np.moveaxis(host(found.coefficients), axis, -1), expected) < 3e-7


def test_a_weight_of_zero_mutes_its_trace():
    muted = series_of(np.ones((3, 2))) * [1, 0, 2]
    assert muted.coefficients.tolist() == [[1, 1], [0, 0], [2, 2]]


def test_headers_and_times_stay(rng):
    gather = lg.Gather(rng.standard_normal((3, 50)), 0.004, 0.1, headers={"offset": [5, 6, 7]})
    series = lg.transform(gather)
    back = (sum([series * WEIGHTS, series, series]) / 4).to_gather()
    assert error(back.traces, gather.traces * (WEIGHTS[:, None] + 2) / 4) < 1e-12
    assert back.headers["offset"].tolist() == [5, 6, 7]
    assert np.allclose(back.delay, 0.1)


def test_integers_and_halves_do_not_overflow():
    for kind in ("int16", "float16"):
        series = series_of(np.full((4, 1), 30000, kind))
        assert (
            sum(series).coefficients.tolist() == (series[0] * 4).coefficients.tolist() == [120000]
        )


def test_a_pandas_column_on_either_side():
    column = pytest.importorskip("pandas").Series(WEIGHTS)
    series = series_of(np.ones((3, 1)))
    for found in (series * column, column * series):
        assert np.array_equal(found.coefficients[:, 0], WEIGHTS)


def test_a_sum_has_the_wider_band(rng):
    noise = rng.standard_normal(200)
    low, high = (lg.transform(noise, 0.004, eta=500, max_frequency=top) for top in (20, 40))
    (low + high).save("memory://sum.zarr", overwrite=True)
    assert lg.open_store("memory://sum.zarr").max_frequency == 40
    (low + lg.transform(noise, 0.004, eta=500)).save("memory://sum.zarr", overwrite=True)
    assert lg.open_store("memory://sum.zarr").max_frequency is None
    assert (low + high).plan.max_frequency == 40
    assert (high + low).plan.max_frequency == 40


def test_a_duration_is_no_weight():
    with pytest.raises(lg.LaguerreError, match="pure number"):
        series_of(np.ones((3, 1))) * np.timedelta64(4, "ms")


def test_a_labelled_result_has_the_unit_of_its_traces_only_where_that_holds(rng):
    attributes = {"units": "m/s", "site": "north"}
    traces = pytest.importorskip("xarray").DataArray(
        rng.standard_normal((3, 50)), dims=("trace", "time"), attrs=attributes
    )
    series = lg.transform(traces, 0.004)
    assert series.fade().inverse().attrs == attributes
    for changed in (series.derivative(), series.integral(), series.convolve(series[0])):
        assert changed.inverse().attrs == {"site": "north"}
    assert series.spectrum([10.0]).attrs == {"site": "north"}
    assert np.allclose((series / np.sqrt(series.energy())).energy(), 1)


def test_lazy_and_labelled_arrays(rng):
    da, xr = pytest.importorskip("dask.array"), pytest.importorskip("xarray")
    a, labels = rng.standard_normal((3, 3), np.float32), {"x": [1, 2, 3]}
    series = series_of(xr.DataArray(da.from_array(a, 2), labels, ("term", "x")), "term")
    for weights in (WEIGHTS, da.from_array(WEIGHTS), xr.DataArray(WEIGHTS, labels)):
        found = (series * weights).coefficients
        assert isinstance(found.data, da.Array)
        assert found.dtype == np.float32
        assert np.array_equal(found, a * WEIGHTS)
    for wrong in (xr.DataArray(WEIGHTS, {"x": [3, 2, 1]}), xr.DataArray(WEIGHTS, dims="term")):
        with pytest.raises(lg.LaguerreError, match="label their traces differently"):
            series * wrong


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(5), r"shape is \(5,\) and the traces' is \(3,\)"),
        (np.ones((3, 1)), "one for each"),
        ([1, np.nan, 1], "weight 1 .* is nan"),
        ([1, 1, 1e300], "finite and not zero in float32, and weight 2"),
        ([1, 0, 1], "weight 1 .* is 0"),
        (0, "divided by zero"),
        (np.inf, "finite number"),
        (1e39, "outside the range of float32"),
        (1e-46j, "outside the range of float32"),
        (["a", "b", "c"], "numbers"),
        (np.ma.masked_equal([1, 2, 3], 2), "masked"),
        (np.array([1, 2, 3], "m8[s]"), "pure number"),
    ],
)
def test_wrong_weights_are_refused(weights, message):
    with pytest.raises(lg.LaguerreError, match=message):
        series_of(np.ones((3, 5), np.float32)) / weights


def test_other_arithmetic_is_not_defined():
    series = series_of(np.ones((3, 5)))
    for refused in (
        lambda: series * series,
        lambda: 1 / series,
        lambda: 1 + series,
        lambda: sum(series[0]),
    ):
        with pytest.raises(TypeError):
            refused()


def test_complex_weights_that_state_a_unit_stay_complex():
    weights = pytest.importorskip("xarray").DataArray([1j, 1 + 1j], attrs={"units": "1"})
    weighted = lg.Series(np.ones((2, 3)), 9, 0.004, 5) * weights
    assert np.array_equal(weighted.coefficients[:, 0], [1j, 1 + 1j])
