"""No unit is dropped."""

from datetime import timedelta

import numpy as np
import pytest
from references import WAVELET

import laguerre_gpu as lg

A = np.linspace(1, 0, 40)


@pytest.fixture(scope="module")
def libraries():
    registry = pytest.importorskip("pint").UnitRegistry()
    return pytest.importorskip("astropy.units").Quantity, registry.Quantity


@pytest.fixture
def milliseconds(libraries):
    """Each way to write so many."""
    pandas, xarray = pytest.importorskip("pandas"), pytest.importorskip("xarray")
    return lambda n: [
        np.timedelta64(1_000_000 * n, "ns"),
        np.array(n, "m8[ms]"),
        timedelta(milliseconds=n),
        pandas.Timedelta(n, "ms"),
        xarray.DataArray(n, attrs={"units": "ms"}),
        xarray.DataArray(1000 * n, attrs={"units": "\N{MICRO SIGN}s"}),
        xarray.DataArray(1000 * n, attrs={"units": "\N{GREEK SMALL LETTER MU}s"}),
        xarray.DataArray(np.timedelta64(n, "ms")),
        *(quantity(n, "ms") for quantity in libraries),
    ]


def test_times(milliseconds, tmp_path):
    np.save(tmp_path / "in.npy", WAVELET)
    for dt in milliseconds(4):
        steps = lg.Plan(9, dt), lg.transform(A, dt), lg.Series(A, 2, dt, 3), lg.Gather(A, dt)
        steps += lg.read_gather(tmp_path / "in.npy", dt), lg.transform(lg.Gather(A, 0.004), dt)
        assert [own.dt for own in steps] == [0.004] * 6
        assert lg.Gather(A, 1.0, delay=dt).delay == 0.004
        for call in (lg.shift, lg.conjugate, lg.truncate, lg.evaluate):
            assert np.array_equal(
                call([A, A], [dt, dt], eta=90, check=False),
                call([A, A], [0.004] * 2, eta=90, check=False),
            )
        assert lg.invert_laplace(lambda s: 1 / s**2, dt) == pytest.approx(0.004)
    series = lg.from_function(np.cos, timedelta(milliseconds=500))
    assert series.dt * (series.n_samples - 1) == 0.5


def test_frequencies(libraries, tmp_path):
    np.save(tmp_path / "in.npy", WAVELET)
    for quantity in libraries:
        plan = lg.Plan(9, 0.004, quantity(0.9, "1/ms"), max_frequency=quantity(0.03, "kHz"))
        assert plan.eta == pytest.approx(900)
        assert plan.max_frequency == pytest.approx(30)
        found = lg.spectrum(A, quantity([0.001, 0.002], "kHz"), eta=9)
        assert np.allclose(found, lg.spectrum(A, [1, 2], eta=9))
        options = {"dt": quantity(2, "ms"), "eta": quantity(3, "kHz"), "overwrite": True}
        assert lg.forward_file(tmp_path / "in.npy", tmp_path / "a.npy", **options).eta == 3000


@pytest.mark.parametrize(
    ("spellings", "seconds"),
    [
        ("ps picoseconds", 1e-12),
        ("ns nanoseconds", 1e-9),
        ("us microseconds", 1e-6),
        ("ms msec Milliseconds", 1e-3),
        ("s sec seconds", 1),
        ("min minutes", 60),
        ("h hours", 3600),
    ],
)
def test_each_spelling_of_a_time(spellings, seconds):
    xarray = pytest.importorskip("xarray")
    for unit in spellings.split():
        assert lg.Gather(A, xarray.DataArray(2, attrs={"units": unit})).dt == 2 * seconds, unit


def test_what_does_not_convert_is_refused(libraries):
    class Other(np.ndarray):
        units = "ms"

    wrong = [
        {"dt": np.timedelta64(4)},
        {"dt": np.timedelta64(1, "M")},
        {"dt": np.ones(()).view(Other)},
    ]
    wrong += [{"eta": np.timedelta64(4, "s")}, {"n_terms": np.timedelta64(4, "s")}]
    for quantity in libraries:
        wrong += [{"dt": quantity(4, "m")}, {"max_frequency": quantity(60, "rad/s")}]
    for options in wrong:
        with pytest.raises(lg.LaguerreError, match="its unit does not convert"):
            lg.Plan(9, **{"dt": 0.004} | options)
