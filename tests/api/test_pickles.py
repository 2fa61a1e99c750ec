"""Pickles of released versions load, and new ones name only public paths."""

import pickle

import numpy as np
import pytest
from references import ROOT, error

import laguerre_gpu as lg

TRACES = np.cos(np.arange(24, dtype=np.float32)).reshape(2, 12)


def released(name):
    """Written by the commit 6c6c45e. Never write them again."""
    return pickle.loads((ROOT / "tests/fixtures/released_pickles" / f"{name}.pickle").read_bytes())


def test_a_released_plan():
    plan = released("plan")
    assert (type(plan), plan.method, plan.n_samples, plan.dt) == (lg.Plan, "split", 12, 0.004)
    assert error(plan.forward(TRACES), released("series").coefficients) < 3e-6


def test_a_released_series():
    series = released("series")
    assert error(series.inverse(), TRACES) < 1e-5
    assert error((series + series[0]).inverse(13)[:, :12], TRACES + TRACES[0]) < 1e-5


def test_a_released_gather(tmp_path):
    gather = released("gather")
    assert gather.headers["DelayRecordingTime"].tolist() == [100, 100]
    lg.write_gather(tmp_path / "a.sgy", gather)
    assert (tmp_path / "a.sgy").read_bytes()[3224:3226] == b"\0\1"  # still IBM floats
    assert error(lg.read_gather(tmp_path / "a.sgy").traces, TRACES) < 1e-6


@pytest.mark.parametrize("protocol", [0, 2, 5])
def test_new_pickles_name_only_public_paths(protocol):
    store = lg.open_store(ROOT / "tests/fixtures/version1.zarr")
    for thing in (*map(released, ("plan", "series", "gather", "report")), store):
        stored = pickle.dumps(thing, protocol)
        assert b"laguerre_gpu._" not in stored
        assert repr(pickle.loads(stored)) == repr(thing)
