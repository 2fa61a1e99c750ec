"""Nothing is lost on the way out."""

import os
import threading
from pathlib import Path

import numpy as np
import pytest
from references import error, segy_bytes, su_bytes

import laguerre_gpu as lg
from laguerre_gpu._jobs import runners

TRACES = np.random.default_rng(2).standard_normal((700, 333), np.float32)


@pytest.fixture(autouse=True)
def _a_survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("laguerre_gpu._files.store.format._BLOCK_BYTES", 1 << 20)
    Path("in.sgy").write_bytes(segy_bytes(TRACES, binary=[(3500, "B", 2), (3512, "Q", 700)]))
    lg.forward_file("in.sgy", "a.zarr")


@pytest.mark.parametrize("job", ["b.zarr", "b.npy", "b.sgy"])
def test_a_result_is_flushed_before_it_takes_its_name(monkeypatch, job):
    flushed, fsync = {}, os.fsync

    def spy(handle):
        flushed[os.fstat(handle).st_ino] = os.path.exists(job)
        fsync(handle)

    monkeypatch.setattr(os, "fsync", spy)
    lg.inverse_file("a.zarr", job) if job == "b.sgy" else lg.forward_file("in.sgy", job)
    assert not any(flushed[path.stat().st_ino] for path in (Path(job), *Path(job).rglob("*")))
    assert flushed[os.stat(".").st_ino]


class StaleClient:
    """A file on a machine that writes back whole pages, as they stood when the run began."""

    PAGE = 4096

    def __init__(self, path, pages):
        self._path, self._pages, self._place, self._dirty = path, pages, 0, set()

    def __enter__(self):
        return self

    def seek(self, offset):
        self._place = offset

    def write(self, data):
        self._pages[self._place : self._place + len(data)] = data
        self._dirty |= {
            *range(self._place // self.PAGE, (self._place + len(data) - 1) // self.PAGE + 1)
        }

    def __exit__(self, *failure):
        with open(self._path, "r+b") as file:
            for page in self._dirty:
                file.seek(page * self.PAGE)
                file.write(self._pages[page * self.PAGE : (page + 1) * self.PAGE])


@pytest.mark.parametrize("scheduler", [None, "a cluster"])
@pytest.mark.parametrize("job", ["b.sgy", "b.su", "b.npy", "term-major"])
def test_each_page_has_one_writer(monkeypatch, job, scheduler):
    """Each block runs on a machine of its own. Without a scheduler the layer must do harm."""
    real_open, coordinator, first = Path.open, {}, {}

    def stale_open(path, mode="r", *more, **options):
        if mode != "r+b":
            return real_open(path, mode, *more, **options)
        with lock:
            pages = bytearray(first.setdefault(path, path.read_bytes()))
        if threading.current_thread() is caller:
            pages = coordinator.setdefault(path, pages)
        return StaleClient(path, pages)

    lock, caller = threading.Lock(), threading.current_thread()
    monkeypatch.setattr(Path, "open", stale_open)
    monkeypatch.setattr("laguerre_gpu._files.traces.start_flush", lambda *_: None)
    monkeypatch.setattr(
        "laguerre_gpu._jobs.running.runner_for", lambda _, n: runners.runner_for(None, n)
    )
    if job == "term-major":
        lg.forward_file("in.sgy", "b.npy", term_major=True, scheduler=scheduler)
        found = lg.Plan(333, 0.004).inverse(np.load("b.npy").T)
    else:
        lg.inverse_file("a.zarr", job, scheduler=scheduler)
        rows = np.fromfile(job, ("<" if job == "b.npy" else ">") + "f4")
        found = rows[-700 * (333 if job == "b.npy" else 393) :].reshape(700, -1)[:, -333:]
    assert (error(found, TRACES) < 1e-5) == bool(scheduler)


def test_bytes_that_change_their_meaning():
    Path("in.su").write_bytes(su_bytes(TRACES[:3], trace=[(188, "f", 12.5)]))
    Path("3d.sgy").write_bytes(segy_bytes(TRACES[:3], trace=[(188, "i", 1200)]))
    for source, target in (("in.su", "b.sgy"), ("3d.sgy", "b.su")):
        lg.forward_file(source, "b.zarr", overwrite=True)
        with pytest.warns(lg.LaguerreWarning, match="181–240") as caught:
            lg.inverse_file("b.zarr", target)
            lg.write_gather(target, lg.read_gather(source), overwrite=True)
        assert len(caught) == 2
    assert lg.read_gather("b.su").headers["INLINE_3D"].tolist() == [1200] * 3
    lg.inverse_file("a.zarr", "quiet.su")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("traces", [slice(100, 400), [5, 3, 699], 17])
@pytest.mark.parametrize("how", ["as it is", "other chunks and codecs", "transposed", "version 2"])
def test_a_store_cut_by_xarray(traces, how):
    cut = pytest.importorskip("xarray").open_zarr("a.zarr").isel(trace=traces).load()
    if how != "as it is":
        cut = cut.drop_encoding().chunk(term=99)
    cut = cut.transpose() if how == "transposed" else cut
    cut.to_zarr("b.zarr", zarr_format=2 if how == "version 2" else 3)
    lg.inverse_file("b.zarr", "b.sgy")
    back, numbers = lg.read_gather("b.sgy"), np.atleast_1d(np.arange(700)[traces])
    assert error(back.traces, TRACES[numbers]) < 1e-5
    assert np.array_equal(back.headers["offset"], 25 * numbers)
    assert error(lg.open_store("b.zarr").term(3), lg.open_store("a.zarr").term(3)[numbers]) == 0


def test_labels_come_back():
    xarray = pytest.importorskip("xarray")
    times = np.datetime64("2020-01-01", "ns") + np.arange(333) * np.timedelta64(4, "ms")
    coords = {
        "twt": times,
        "shot": ["a", "bc"],
        "x": ("channel", [0.5, 1.5, 2.5], {"units": "m"}),
        "line": 7,
    }
    cube = TRACES[:6].reshape(2, 3, 333).transpose(0, 2, 1)
    labelled = xarray.DataArray(
        cube, coords, ("shot", "twt", "channel"), "p", {"gain": np.float32(2)}
    )
    for array in (labelled, labelled.stack(trace=("shot", "channel")), xarray.DataArray(cube)):
        series = lg.transform(array, 0.004, dim="twt" if array.name else "dim_1")
        series.save("b.zarr", overwrite=True)
        loaded = lg.Series.load("b.zarr")
        xarray.testing.assert_identical(loaded.coefficients, series.coefficients)
        xarray.testing.assert_allclose(loaded.inverse(), series.inverse(), atol=1e-4)
        assert loaded.inverse().dims == array.dims
