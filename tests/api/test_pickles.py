"""Pickles of released versions load, and new ones name only public paths."""

import pickle

import numpy as np
import pytest
from references import ROOT, error

import laguerre_gpu as lg
from laguerre_gpu._dispatch.arrays import apply

TRACES = np.cos(np.arange(24, dtype=np.float32)).reshape(2, 12)


def released(name):
    """Written by 6c6c45e, or with a 2 or a 3 by 0fd2fbe and 33c449b. Never write them again."""
    return pickle.loads((ROOT / "tests/fixtures/released_pickles" / f"{name}.pickle").read_bytes())


def test_a_released_plan():
    plan = released("plan")
    assert type(plan) is lg.Plan
    assert plan.method == "split"
    assert plan.n_samples == 12
    assert plan.dt == 0.004
    assert error(plan.forward(TRACES), released("series").coefficients) < 3e-6


def test_a_released_series():
    series = released("series")
    assert error(series.inverse(), TRACES) < 1e-5
    assert error((series + series[0]).inverse(13)[:, :12], TRACES + TRACES[0]) < 1e-5


def test_the_operations_in_the_graph_of_a_released_lazy_array():
    plain, with_alpha, shift = (apply(each, TRACES) for each in released("operations_3"))
    factor = [1, -2, 0.5]
    expected = [np.convolve(row, np.diff(factor, prepend=0, append=0))[:12] for row in TRACES]
    assert error(plain, np.array(expected)) < 1e-12
    assert error(with_alpha, lg.convolve(TRACES, factor, n_terms=20, alpha=1.5)) < 1e-12
    assert error(shift, lg.shift(TRACES, 0.01, eta=300, check=False)) < 1e-6


def test_the_reader_in_the_graph_of_a_released_lazy_array_at_a_url():
    store = ROOT / "tests/fixtures/version3.zarr"
    pytest.importorskip("fsspec").filesystem("memory").put(str(store), "/released/a.zarr", True)
    expected = lg.open_store(store)[:].coefficients
    assert np.array_equal(released("remote_reader_3").read(0, len(expected)), expected)


def test_a_released_gather(tmp_path):
    gather = released("gather")
    assert gather.headers["DelayRecordingTime"].tolist() == [100, 100]
    lg.write_gather(tmp_path / "a.sgy", gather)
    assert (tmp_path / "a.sgy").read_bytes()[3224:3226] == b"\0\1"  # still IBM floats
    assert error(lg.read_gather(tmp_path / "a.sgy").traces, TRACES) < 1e-6


def test_a_released_store(monkeypatch):
    monkeypatch.chdir(ROOT / "tests/fixtures")
    store, opened = released("store"), lg.open_store("version1.zarr")
    assert np.array_equal(store[1:].coefficients, opened[1:].coefficients)
    assert np.array_equal(store.delay(), opened.delay())


def test_pickles_of_the_second_release():
    gather, series = released("gather_2"), released("series_2")
    assert gather.delay.tolist() == [0.008, 0.014]
    assert gather.positions["source_x"].tolist() == [250, 250]
    assert series._max_frequency == 60
    assert series.delay.tolist() == [0, 0]


def test_a_pickled_gather_whose_header_had_another_delay():
    gather = released("gather_3")
    assert gather.delay.tolist() == [0.1, 0.2]
    assert gather.headers["DelayRecordingTime"].tolist() == [100, 200]


@pytest.mark.parametrize("name", ["series_3", "series_3_from_shot"])
def test_a_pickled_series_keeps_its_origin_of_time(name):
    series = released(name)
    assert series.from_shot == name.endswith("shot")
    gather = series.to_gather()
    assert error(gather.traces, TRACES) < 1e-5
    assert gather.delay.tolist() == [0.008, 0.014]
    assert gather.headers["offset"].tolist() == [0, 25]


def test_headers_and_positions_that_were_pickled_alone():
    gather = released("gather_3")
    for fields in (released("fields_3"), (gather.headers, gather.positions)):
        headers, positions = pickle.loads(pickle.dumps(fields))
        assert headers["offset"].tolist() == [0, 25]
        assert positions["source_x"].tolist() == [250, 250]


@pytest.mark.parametrize("protocol", [0, 2, 5])
def test_new_pickles_name_only_public_paths(protocol):
    store = lg.open_store(ROOT / "tests/fixtures/version1.zarr")
    for thing in (*map(released, ("plan", "series", "series_3", "gather", "report")), store):
        stored = pickle.dumps(thing, protocol)
        assert b"laguerre_gpu._" not in stored
        assert repr(pickle.loads(stored)) == repr(thing)
