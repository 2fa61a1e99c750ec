"""Bare coefficients with the terms first."""

import tracemalloc

import numpy as np
import pytest
from references import error
from typer.testing import CliRunner

import laguerre_gpu as lg
from laguerre_gpu._cli import app


@pytest.fixture(autouse=True)
def _small_blocks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("laguerre_gpu._files.store.format._BLOCK_BYTES", 100_000)


@pytest.mark.parametrize("batch", [(), (101,), (7, 19)])
def test_both_ways_through_the_command(dtype, batch, rng):
    traces = rng.standard_normal((*batch, 60)).astype(dtype)
    np.save("in.npy", traces)
    printed = CliRunner().invoke(app, "forward in.npy a.npy --dt 0.004 --term-major").stdout
    a = np.load("a.npy")
    assert a.flags.c_contiguous
    assert error(np.moveaxis(a, 0, -1), lg.Plan(60, 0.004).forward(traces)) < 3e-6
    assert CliRunner().invoke(app, "inverse a.npy b.npy" + printed.split("give:")[1]).exit_code == 0
    assert error(np.load("b.npy"), traces) < 1e-5


def test_a_transposed_array_saved_by_numpy(rng):
    traces = rng.standard_normal((9, 60))
    series = lg.transform(traces, 0.004)
    np.save("a.npy", series.coefficients.T)
    lg.inverse_file("a.npy", "b.npy", dt=0.004, eta=series.eta, n_samples=60, term_major=True)
    assert error(np.load("b.npy"), traces) < 1e-10


def test_it_resumes_in_flat_memory(rng):
    traces, options = rng.standard_normal((900, 300), np.float32), {"dt": 0.004, "workers": 1}
    np.save("in.npy", traces)
    with pytest.raises(ZeroDivisionError):
        lg.forward_file("in.npy", "a.npy", **options, term_major=True, progress=lambda *_: 1 / 0)
    with pytest.raises(lg.LaguerreError, match="term-major was True"):
        lg.forward_file("in.npy", "a.npy", **options, resume=True)
    with pytest.raises(lg.LaguerreError, match="only bare coefficients"):
        lg.forward_file("in.npy", "a.zarr", **options, term_major=True)
    tracemalloc.start()
    report = lg.forward_file("in.npy", "a.npy", **options, term_major=True, resume=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert report.n_resumed > 0
    assert peak < np.load("a.npy").nbytes / 2
    assert error(lg.Plan(300, 0.004).inverse(np.load("a.npy").T), traces) < 1e-5
