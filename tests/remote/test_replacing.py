"""A store in a bucket is replaced without a moment at which neither it nor the new one is whole."""

import itertools
import os
import pickle
import re
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import laguerre_gpu as lg
from laguerre_gpu._api import saving
from laguerre_gpu._files.places import named
from laguerre_gpu._files.remote import requests
from laguerre_gpu._files.remote.objects import Remote
from laguerre_gpu._files.store import reader

from .small_survey import OTHER, SEGY, TERMS, TRACES, interrupted, names, on_disk, terms

pytestmark = pytest.mark.xdist_group("cloud")


def test_a_lazy_series_is_saved_over_its_own_store(fs, b):
    expected = on_disk()
    for path in (f"{b}/a.zarr", f"memory://{b[5:]}/a.zarr", "a.zarr"):
        lg.forward_file("in.sgy", path, **TERMS)
        store = lg.open_store(path)
        lazy = lg.Series(2 * store.to_xarray(), store.eta, store.dt, 24)
        lazy.save(path, overwrite=True)
        assert np.array_equal(terms(path), 2 * expected)
    assert names(fs, b) == ["a.zarr", "in.sgy"]


def test_an_interrupted_overwrite_keeps_the_old_store_and_resumes(fs, b):
    store, expected = f"{b}/a.zarr", on_disk()
    old = lg.transform(TRACES, 0.004, n_terms=600, eta=900)  # with more chunks than the new one
    old.save(store)
    interrupted(lg.forward_file, "in.sgy", store, overwrite=True, **TERMS)
    assert np.array_equal(terms(store), old.coefficients)
    with pytest.raises(lg.LaguerreError, match="--resume"):
        lg.forward_file("in.sgy", store, **TERMS)
    with pytest.raises(lg.LaguerreError, match="already exists"):
        old.save(store)
    assert lg.forward_file("in.sgy", store, resume=True, **TERMS).n_resumed >= 32
    assert np.array_equal(terms(store), expected)
    files = [path for path in Path("disk.zarr").rglob("*") if path.is_file()]
    assert len(fs.find(store)) == len(files)
    assert names(fs, b) == ["a.zarr", "in.sgy"]


def test_what_appears_in_the_old_store_during_the_run_is_spared(fs, b):
    store, expected = f"{b}/a.zarr", on_disk()
    lg.forward_file("in.sgy", store, **TERMS)
    note = lambda *_: fs.pipe_file(f"{store}/notes.txt", b"mine")  # noqa: E731
    with pytest.raises(lg.LaguerreError, match=r"holds notes\.txt"):
        lg.forward_file("in.sgy", store, overwrite=True, progress=note, **OTHER)
    assert np.array_equal(terms(store), expected)


def test_what_appears_in_a_new_store_during_a_refused_run_is_spared(fs, b):
    def meddle(done, total):
        fs.pipe_file(f"{b}/a.zarr/notes.txt", b"mine")
        os.utime("in.sgy", (0, 0))

    with pytest.raises(lg.LaguerreError, match="changed while"):
        lg.forward_file("in.sgy", f"{b}/a.zarr", progress=meddle, **TERMS)
    assert fs.cat_file(f"{b}/a.zarr/notes.txt") == b"mine"


def test_a_resumed_run_does_not_write_into_a_store_that_has_appeared(fs, b):
    store, expected = f"{b}/a.zarr", on_disk()
    interrupted(lg.forward_file, "in.sgy", store, **OTHER)
    fs.put("disk.zarr/", store, recursive=True)
    with pytest.raises(lg.LaguerreError, match="already exists"):
        lg.forward_file("in.sgy", store, resume=True, **OTHER)
    interrupted(lg.forward_file, "in.sgy", store, resume=True, overwrite=True, **OTHER)
    assert np.array_equal(terms(store), expected)


def test_a_lazy_array_refuses_the_store_that_has_replaced_its_own(b):
    series = lg.transform(TRACES[:2], 0.004)
    paths = f"{b}/a.zarr", "a.zarr"
    for path in paths:
        series.save(path)
    time.sleep(1)  # the two stores have the same metadata, and S3 counts whole seconds
    for path in paths:
        store = lg.open_store(path)
        lazy = lg.Series(2 * store.to_xarray(), store.eta, store.dt, 24)
        lazy.save(path, overwrite=True)
        with pytest.raises(lg.LaguerreError, match="changed while"):
            lazy.save(path, overwrite=True)
        assert np.array_equal(terms(path), 2 * series.coefficients)
        with pytest.warns(lg.LaguerreWarning, match="has been replaced"):
            assert np.array_equal(store.term(0), 2 * series.coefficients[:, 0])


def save_survey(path, version, n_terms=None):
    """Two traces, whose amplitudes, offsets and delays are all multiples of `version`."""
    offsets = version * np.array([100, 200])
    headers = {"offset": offsets, "GroupX": offsets}
    gather = lg.Gather(TRACES[:2], 0.004, version / 8, headers=headers)
    series = version * lg.transform(gather, n_terms=n_terms)
    series.save(path, overwrite=True)
    return series


READS = {
    "traces": (lambda store: store[:].coefficients, lambda series: series.coefficients),
    "term": (lambda store: store.term(3), lambda series: series.coefficients[:, 3]),
    "headers": (lambda store: store.headers["offset"], lambda _: [200, 400]),
    "positions": (lambda store: store.positions["receiver_x"], lambda _: [200, 400]),
    "delay": (lambda store: store.delay[:], lambda _: [0.25, 0.25]),
    "gathers": (lambda store: list(dict(store.gathers("offset"))), lambda _: [200, 400]),
    "xarray": (lambda store: store.to_xarray(), lambda series: series.coefficients),
}


@pytest.mark.parametrize("n_terms", [None, 900])
@pytest.mark.parametrize("name", READS)
def test_an_open_store_reads_the_one_that_has_replaced_it(tmp_path, name, n_terms):
    read, expected_from = READS[name]
    save_survey(tmp_path / "a.zarr", version=1)
    store = lg.open_store(tmp_path / "a.zarr")
    read(store)  # which fills the caches
    new = save_survey(tmp_path / "a.zarr", version=2, n_terms=n_terms)
    with pytest.warns(lg.LaguerreWarning, match="has been replaced"):
        values = read(store)
    assert np.array_equal(values, expected_from(new))
    assert store.n_terms == new.n_terms


def test_what_began_on_a_store_refuses_the_one_that_has_replaced_it(tmp_path):
    save_survey(tmp_path / "a.zarr", version=1)
    store = lg.open_store(tmp_path / "a.zarr")
    delays = store.delay
    gathers = store.gathers("offset")
    next(gathers)
    save_survey(tmp_path / "a.zarr", version=2)
    with pytest.warns(lg.LaguerreWarning, match="has been replaced"):
        store[0]
    with pytest.raises(lg.LaguerreError, match="changed while"):
        delays[0]
    with pytest.raises(lg.LaguerreError, match="changed while"):
        next(gathers)


def replace_before(monkeypatch, owner, name, new, path):
    """Save the series `new` over `path` just before the next call of `owner`'s function `name`."""
    function = getattr(owner, name)

    def replace_and_then_call(*arguments):
        monkeypatch.setattr(owner, name, function)
        new.save(path, overwrite=True)
        return function(*arguments)

    monkeypatch.setattr(owner, name, replace_and_then_call)


def test_a_store_that_is_replaced_while_it_opens_is_not_mixed(tmp_path, monkeypatch):
    lg.transform(TRACES[:2], 0.004, eta=800, n_terms=300).save(tmp_path / "a.zarr")
    new = lg.transform(TRACES[:2], 0.004, eta=900, n_terms=300)
    replace_before(monkeypatch, reader, "StoredArray", new, tmp_path / "a.zarr")
    store = lg.open_store(tmp_path / "a.zarr")
    with pytest.warns(lg.LaguerreWarning, match="has been replaced"):
        series = store[:]
    assert series.eta == 900
    assert np.array_equal(series.coefficients, new.coefficients)


def test_a_store_that_is_replaced_while_it_opens_is_not_called_damaged(tmp_path, monkeypatch):
    save_survey(tmp_path / "a.zarr", version=1)
    without_headers = lg.transform(TRACES[:2], 0.004, **TERMS)
    replace_before(monkeypatch, reader, "StoredArray", without_headers, tmp_path / "a.zarr")
    with pytest.raises(lg.LaguerreError, match="changed while it was being read"):
        lg.open_store(tmp_path / "a.zarr")


def test_a_replaced_table_of_files_is_not_called_damaged(tmp_path, monkeypatch):
    files = [tmp_path / "1.sgy", tmp_path / "2.sgy"]
    for file in files:
        file.write_bytes(SEGY)
    lg.forward_file(files, tmp_path / "a.zarr", **TERMS)
    store = lg.open_store(tmp_path / "a.zarr")
    replace_before(monkeypatch, reader, "StoredArray", store[:2], tmp_path / "a.zarr")
    with pytest.raises(lg.LaguerreError, match="changed while it was being read"):
        store.gathers("file")


def test_replaced_chunks_are_not_called_damaged(tmp_path, monkeypatch):
    save_survey(tmp_path / "a.zarr", version=1)
    without_headers = lg.transform(TRACES[:2], 0.004, **TERMS)
    replace_before(
        monkeypatch, reader.StoredArray, "check_complete", without_headers, tmp_path / "a.zarr"
    )
    with pytest.raises(lg.LaguerreError, match="changed while it was being read"):
        lg.inverse_file(tmp_path / "a.zarr", tmp_path / "out.npy")


def test_replaced_labels_are_not_called_damaged(tmp_path, monkeypatch):
    xarray = pytest.importorskip("xarray")
    traces = xarray.DataArray(TRACES[:3], {"shot": [1, 2, 3]}, ("shot", "time"))
    lg.transform(traces[:2], 0.004, **TERMS).save(tmp_path / "a.zarr")
    new = lg.transform(traces, 0.004, **TERMS)
    replace_before(monkeypatch, saving, "read_labels", new, tmp_path / "a.zarr")
    with pytest.raises(lg.LaguerreError, match="changed while it was being read"):
        lg.Series.load(tmp_path / "a.zarr")


def test_a_labelled_store_is_replaced_by_one_without_labels(b):
    xarray = pytest.importorskip("xarray")
    traces = xarray.DataArray(TRACES[:3], {"shot": [0, 0, 0]}, ("shot", "time"))
    plain = lg.transform(TRACES[:3], 0.004, **TERMS)
    for path in (f"{b}/a.zarr", f"memory://{b[5:]}/a.zarr", "a.zarr"):
        lg.transform(traces, 0.004, **TERMS).save(path)
        assert lg.Series.load(path).coefficients.shot.values.tolist() == [0, 0, 0]
        plain.save(path, overwrite=True)
        assert np.array_equal(lg.Series.load(path).coefficients, plain.coefficients)


def test_an_interrupt_is_not_taken_for_a_replacement(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    series = save_survey(tmp_path / "a.zarr", version=1)
    monkeypatch.setattr(saving, "read_labels", interrupt)
    replace_before(monkeypatch, saving, "read_labels", series, tmp_path / "a.zarr")
    with pytest.raises(KeyboardInterrupt):
        lg.Series.load(tmp_path / "a.zarr")


def test_a_lazy_array_that_travels_to_a_worker_refuses_a_replacement(tmp_path):
    old = save_survey(tmp_path / "a.zarr", version=1)
    sent = pickle.dumps(lg.open_store(tmp_path / "a.zarr").to_xarray())
    assert np.array_equal(pickle.loads(sent), old.coefficients)
    save_survey(tmp_path / "a.zarr", version=2)
    with pytest.raises(lg.LaguerreError, match="changed while"):
        pickle.loads(sent).compute()


def test_a_replacement_is_not_read_from_the_cache_of_the_old_store(b):
    lg.transform(TRACES[:2], 0.004, eta=800).save(f"{b}/a.zarr")
    store = lg.open_store(f"simplecache::{b}/a.zarr")
    store[:]
    new = lg.transform(TRACES[:2], 0.004, eta=900)
    new.save(f"{b}/a.zarr", overwrite=True)
    with pytest.warns(lg.LaguerreWarning, match="has been replaced"):
        series = store[:]
    assert series.eta == 900
    assert np.array_equal(series.coefficients, new.coefficients)


@pytest.mark.parametrize(("one", "other"), [("s3", "s3a"), ("gs", "gcs"), ("az", "abfs")])
def test_a_protocol_under_another_name_leads_to_the_same_object(one, other):
    assert named(f"{one}://bucket/a.sgy").is_same(named(f"{other}://bucket/a.sgy"))


def test_labels_that_may_not_be_listed_are_left_out_with_a_warning(b, s3):
    import xarray

    traces = xarray.DataArray(TRACES[:2], {"receiver": [5, 7]}, ("receiver", "time"))
    lg.transform(traces, 0.004).save(f"{b}/a.zarr")
    bucket = b.removeprefix("s3://")
    s3.fault = lambda method, path: 403 if path.rstrip("/").endswith((bucket, "labels")) else None
    with pytest.warns(lg.LaguerreWarning, match="does not list its labels"):
        assert isinstance(lg.Series.load(f"{b}/a.zarr").coefficients, np.ndarray)


def test_a_label_that_may_not_be_read_is_not_called_damaged(b, s3):
    import xarray

    traces = xarray.DataArray(TRACES[:2], {"receiver": [5, 7]}, ("receiver", "time"))
    lg.transform(traces, 0.004).save(f"{b}/a.zarr")
    s3.fault = lambda method, path: 403 if path.endswith("receiver/c/0") else None
    with pytest.raises(PermissionError, match="denied"):
        lg.Series.load(f"{b}/a.zarr")


def test_the_last_note_of_a_displaced_run_is_not_in_the_way(fs, b):
    fs.pipe_file(f"{b}/a.zarr.partial/blocks-123/0", b"{}")
    lg.forward_file("in.sgy", f"{b}/a.zarr", **TERMS)
    assert np.array_equal(terms(f"{b}/a.zarr"), on_disk())
    assert names(fs, b) == ["a.zarr", "in.sgy"]


@pytest.mark.parametrize("hidden", ["coefficients/c/", "labels/"])
def test_a_listing_that_leaves_objects_out_loses_nothing(b, monkeypatch, hidden):
    import xarray

    series = lg.transform(xarray.DataArray(TRACES[:2], {"x": [5, 6]}, ("x", "time")), 0.004)
    (2 * series).save(store := f"memory://{b[5:]}/a.zarr")
    listing, faults = Remote.listing, [hidden]

    def faulty(self, deep=True):
        left_out = faults.pop() if faults and str(self).endswith("/result") else "/"
        return (entry for entry in listing(self, deep) if not entry[0].startswith(left_out))

    monkeypatch.setattr(Remote, "listing", faulty)
    with pytest.raises(OSError, match=r"missing|incomplete"):
        series.save(store, overwrite=True)
    assert whole_store(store).coefficients.identical(series.coefficients)


def test_a_late_write_into_a_save_is_noticed(s3, fs, b):
    interrupted(lg.forward_file, "in.sgy", store := f"{b}/a.zarr", **OTHER)
    stale = fs.cat_file(key := f"{store}/coefficients/c/0/0")

    def land_late(method, path):
        if method == "PUT" and path.endswith("/coefficients/c/3/0"):
            fs.pipe_file(key, stale)

    s3.fault = land_late
    with pytest.raises(OSError, match="still writing"):
        lg.transform(TRACES, 0.004, **TERMS).save(store)


def whole_store(path):
    """The series at `path`, or at the place that the refusal names."""
    try:
        return lg.Series.load(path)
    except lg.LaguerreError as refusal:
        return lg.Series.load(re.search(r"where it lies whole, in (\S+)", str(refusal))[1])


# What the server does with a request that comes so many after the one that fails.
FAILURES = {
    "refused": lambda later: 403 if later == 0 else None,
    "killed": lambda later: 403 if later >= 0 else None,
    "unanswered": lambda later: "unanswered" if later == 0 else None,
}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("job", "failure"), [("save", "refused"), ("save", "unanswered"), ("forward_file", "killed")]
)
def test_each_request_of_an_overwrite_fails_in_turn(s3, fs, b, monkeypatch, job, failure):
    monkeypatch.setattr(requests, "TRIES", 1)
    np.save("in.npy", TRACES[: 2 if job == "save" else 32])  # one block, or two
    lg.forward_file("in.npy", "old.zarr", dt=0.004, **OTHER)
    lg.forward_file("in.npy", "new.zarr", dt=0.004, **TERMS)
    old, new = lg.Series.load("old.zarr"), lg.Series.load("new.zarr")

    def overwrite(store, **options):
        if job == "save":
            return new.save(store, overwrite=True)
        return lg.forward_file("in.npy", store, dt=0.004, overwrite=True, **TERMS, **options)

    outcomes = []
    for failing in itertools.count():
        fs.put("old.zarr", store := f"{b}/{failing}.zarr", recursive=True)
        later = itertools.count(-failing)
        s3.fault = lambda method, path, later=later: FAILURES[failure](next(later))
        with suppress(OSError, lg.LaguerreWarning):
            overwrite(store)
        s3.reset()
        if next(later) <= 0:  # the run had fewer requests
            break
        found = whole_store(store)
        expected = old if found.eta == old.eta else new
        assert np.array_equal(found.coefficients, expected.coefficients), failing
        is_between = not fs.exists(f"{store}/zarr.json")
        outcomes.append("old" if expected is old else "between" if is_between else "new")

        if is_between and job == "save":  # a second run that fails must not lose it either
            with pytest.raises(lg.LaguerreError, match="NaN"):
                lg.Series([np.nan], 9, 0.004, 3).save(store, overwrite=True)
            assert np.array_equal(terms(store), new.coefficients), failing
        if job == "forward_file":
            overwrite(store, resume=True)
            assert np.array_equal(terms(store), new.coefficients), failing
            assert not fs.exists(f"{store}.partial")
    assert [name for name, _ in itertools.groupby(outcomes)] == ["old", "between", "new"]


def test_a_listing_of_many_pages(s3, fs, b, monkeypatch):
    keys = {f"c/{row}/a b+{column}" for row in range(4) for column in range(3)}
    fs.pipe({f"{b}/many/{key}": b"12" for key in keys} | {f"{b}/many2/x": b""})
    plain = s3.app

    def short_pages(request, start):
        return plain(request | {"QUERY_STRING": request["QUERY_STRING"] + "&max-keys=5"}, start)

    monkeypatch.setattr(s3, "app", short_pages)
    s3.reset()
    assert sorted(named(f"{b}/many").listing()) == [(key, 2) for key in sorted(keys)]
    assert len(s3.log) == 3


def test_a_missing_chunk_among_many_is_found_by_one_listing(s3, fs, b, monkeypatch):
    monkeypatch.setattr("laguerre_gpu._files.store.format._BLOCK_BYTES", 1000)
    lg.forward_file("in.sgy", f"{b}/a.zarr", **TERMS)
    fs.rm_file(f"{b}/a.zarr/coefficients/c/57/0")
    s3.reset()
    with pytest.raises(lg.LaguerreError, match="c/57/0 is missing"):
        lg.inverse_file(f"{b}/a.zarr", "back.sgy")
    assert not [path for _, path, _ in s3.log if "/coefficients/c/" in path]
