"""Sources, stores and outputs at URLs, in open files and in bytes."""

import gzip
import io
import itertools
import json
import os
import pickle
import subprocess
import sys
import traceback
import uuid
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import ROOT, error
from servers import SECRET

import laguerre_gpu as lg
from laguerre_gpu._files.places import named
from laguerre_gpu._files.remote import s3 as s3_calls
from laguerre_gpu._files.remote.ranges import Handle

from .small_survey import BLOCK, OTHER, SEGY, TERMS, TRACES, interrupted, names, on_disk, run, terms

pytestmark = pytest.mark.xdist_group("cloud")


@pytest.mark.thorough
def test_viking_through_a_bucket(data, fs, b, monkeypatch):
    import xarray

    monkeypatch.setattr("laguerre_gpu._files.store.format._BLOCK_BYTES", 16 << 20)
    source = next(data.rglob("viking_small.segy"))
    fs.put_file(str(source), f"{b}/v.segy")
    for place, start in ((b, f"{b}/v.segy"), (".", str(source))):
        run("forward", start, f"{place}/v.zarr")
        run("inverse", f"{place}/v.zarr", f"{place}/back.sgy")
    assert fs.cat_file(f"{b}/back.sgy") == Path("back.sgy").read_bytes()
    assert np.array_equal(xarray.open_zarr(f"{b}/v.zarr").coefficients, terms("v.zarr"))
    assert run("info", f"{b}/v.zarr") == run("info", "v.zarr")
    assert names(fs, b) == ["back.sgy", "in.sgy", "v.segy", "v.zarr"]


class Pipe(io.BytesIO):
    def seekable(self):
        return False


def test_each_kind_of_source(web, fs, b):
    expected = on_disk()
    Path("in.gz").write_bytes(gzip.compress(SEGY))
    with open("in.sgy", "rb") as file, gzip.open("in.gz") as packed, fs.open(f"{b}/in.sgy") as far:
        file.read(5)
        urls = (
            f"{b}/in.sgy",
            f"{web.url}/in.sgy",
            f"{web.url}/in.gz",
            Path("in.sgy").absolute().as_uri(),
        )
        for source in (SEGY, Pipe(SEGY), file, packed, far, *urls):
            lg.forward_file(source, "a.zarr", overwrite=True, **TERMS)
            assert np.array_equal(terms("a.zarr"), expected)
        both = lg.read_gather([*urls, file, SEGY, "in.sgy"])
        assert np.array_equal(both.traces, np.tile(TRACES, (7, 1)))
        assert not file.closed
    with open("in.sgy") as text, pytest.raises(lg.LaguerreError, match='"rb"'):
        lg.read_gather(text)
    with pytest.raises(lg.LaguerreError, match="not a int"):
        lg.read_gather(3)
    with pytest.raises(lg.LaguerreError, match="0 bytes"):
        lg.read_gather(b"")


@given(st.lists(st.tuples(st.integers(0, 700_000), st.integers(0, 300_000)), max_size=12))
def test_ranges_read_as_a_file_does(reads):
    content = np.random.default_rng(0).bytes(600_001)
    with Handle(content).open() as file:
        for offset, size in [*reads, *((5000 * n, 240) for n in range(125))]:
            file.seek(offset)
            assert file.read(size) == content[offset : offset + size]


def test_layouts_that_are_not_read_in_order(web):
    np.save("f.npy", np.asfortranarray(TRACES))
    assert np.array_equal(lg.read_gather(f"{web.url}/f.npy", 0.004).traces, TRACES)
    expected = on_disk()
    np.save("t.npy", np.ascontiguousarray(expected.T))
    lg.inverse_file(f"{web.url}/t.npy", "t.sgy", term_major=True, like=f"{web.url}/disk.zarr")
    assert error(lg.read_gather("t.sgy").traces, TRACES) < 1e-5


def test_other_protocols():
    import zipfile

    import fsspec

    expected, store = on_disk(), f"memory://{uuid.uuid4().hex}#1.zarr"
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("in.sgy")
    for _ in range(2):
        lg.forward_file(f"zip://in.sgy::file://{os.getcwd()}/a.zip", store, overwrite=True, **TERMS)
    assert np.array_equal(terms(store), expected)
    lg.inverse_file(store, f"{store}.sgy")
    assert not fsspec.filesystem("memory").exists(f"{store}.partial")
    assert np.array_equal(lg.read_gather(f"{store}.sgy").traces, lg.read_gather("disk.sgy").traces)


def test_a_server_that_ignores_ranges_is_read_once(web):
    web.ranges = False
    lg.forward_file(f"{web.url}/in.sgy", "a.zarr", **TERMS)
    assert np.array_equal(terms("a.zarr"), on_disk())
    assert len(web.fetched()) == 2  # the first is closed at its status line


def test_only_what_is_needed_is_fetched(s3, fs, b):
    lg.write_gather("big.sgy", lg.Gather(np.resize(TRACES, (30_000, 100)), 0.004))
    fs.put_file("big.sgy", f"{b}/big.sgy")
    s3.reset()
    assert json.loads(run("info", f"{b}/big.sgy", "--json"))["n_traces"] == 30_000
    assert sum(size for _, size in s3.fetched()) < 0.02 * os.path.getsize("big.sgy")

    lg.forward_file("in.sgy", f"{b}/a.zarr", **TERMS)
    s3.reset()
    shot, series = next(lg.open_store(f"{b}/a.zarr").gathers())
    chunks = [path.partition("/coefficients/c/")[2] for path, _ in s3.fetched()]
    assert (shot, [chunk for chunk in chunks if chunk]) == (0, ["0/0"])
    assert np.array_equal(series.coefficients, on_disk()[:16])


def test_series_gathers_folders_and_pictures(fs, b, web):
    import xarray

    array = xarray.DataArray(TRACES[:3], {"x": [5, 6, 7]}, ("x", "time"))
    series = lg.transform(array, 0.004)
    series.save(f"{b}/x.zarr")
    assert terms(f"{b}/x.zarr").identical(series.coefficients)
    assert len(pickle.loads(pickle.dumps(lg.open_store(f"{b}/x.zarr")))[:2]) == 2

    lg.write_gather(f"{b}/copy.sgy", lg.read_gather(SEGY))
    assert fs.cat_file(f"{b}/copy.sgy") == SEGY
    lg.forward_file([f"{b}/in.sgy", f"{b}/copy.sgy"], f"{b}/a.zarr", **TERMS)
    lg.inverse_file(f"{b}/a.zarr", f"{b}/back")
    expected = on_disk()
    for name in ("in.sgy", "copy.sgy"):
        assert error(lg.read_gather(f"{b}/back/{name}").traces, TRACES) < 1e-5
    run("plot", f"{web.url}/disk.zarr", f"{b}/a.png", "--original", f"{b}/in.sgy")
    assert fs.cat_file(f"{b}/a.png").startswith(b"\x89PNG")

    xarray.open_zarr("disk.zarr").isel(trace=slice(5)).drop_encoding().to_zarr("cut.zarr")
    assert np.array_equal(terms(f"{web.url}/cut.zarr"), expected[:5])


def test_a_large_output_is_uploaded_in_pieces_and_appears_whole(s3, fs, b, monkeypatch):
    monkeypatch.setattr("laguerre_gpu._files.store.format._BLOCK_BYTES", 8 << 20)
    monkeypatch.setattr(s3_calls, "PIECE", 5 << 20)
    traces = np.resize(TRACES, (3000, 1001))
    s3.fault = lambda method, path: 403 if method == "PUT" and path.endswith(".npy") else None
    with pytest.raises(PermissionError):
        lg.write_gather(f"{b}/a.npy", lg.Gather(traces, 0.004))
    assert not fs.exists(f"{b}/a.npy")
    assert not fs.list_multipart_uploads(b.removeprefix("s3://"))
    s3.reset()
    lg.write_gather(f"{b}/a.npy", lg.Gather(traces, 0.004))
    assert np.array_equal(np.load(io.BytesIO(fs.cat_file(f"{b}/a.npy"))), traces)
    assert names(fs, b) == ["a.npy", "in.sgy"]


def test_a_store_opens_only_after_the_last_write_and_resumes_elsewhere(s3, fs, b, tmp_path):
    source, store, expected = f"{b}/in.sgy", f"{b}/a.zarr", on_disk()
    lg.forward_file(source, f"{b}/first.zarr", **OTHER)
    puts = [path for method, path, _ in s3.log if method == "PUT"]
    assert puts[-1].endswith("/first.zarr/zarr.json")
    with pytest.raises(lg.LaguerreError, match="already exists"):
        lg.forward_file(source, f"{b}/first.zarr", **TERMS)
    interrupted(lg.forward_file, source, store, **TERMS)
    for refused in (lambda: lg.open_store(store), lambda: lg.forward_file(source, store, **TERMS)):
        with pytest.raises(lg.LaguerreError, match="--resume"):
            refused()
    fs.rm_file(f"{store}/coefficients/c/0/0")
    os.chdir(tmp_path / "disk.zarr")
    assert 0 < lg.forward_file(source, store, resume=True, **TERMS).n_resumed < 64
    assert np.array_equal(terms(store), expected)

    interrupted(lg.inverse_file, store, f"{b}/back.sgy")
    assert not fs.exists(f"{b}/back.sgy")
    assert lg.inverse_file(store, f"{b}/back.sgy", resume=True).n_resumed >= 32
    assert fs.cat_file(f"{b}/back.sgy") == (tmp_path / "disk.sgy").read_bytes()
    assert names(fs, b) == ["a.zarr", "back.sgy", "first.zarr", "in.sgy"]
    fs.rm_file(f"{store}/coefficients/c/3/0")
    for read in (terms, lambda store: lg.inverse_file(store, tmp_path / "x.sgy")):
        with pytest.raises(lg.LaguerreError, match="c/3/0 is missing"):
            read(store)


def test_a_source_that_changes_is_refused(fs, b):
    source, other = f"{b}/in.sgy", SEGY[:-1] + b"\1"
    with pytest.raises(lg.LaguerreError, match="changed while"):
        lg.forward_file(
            source, f"{b}/a.zarr", progress=lambda *_: fs.pipe_file(source, other), **TERMS
        )
    assert names(fs, b) == ["in.sgy"]
    interrupted(lg.forward_file, source, f"{b}/a.zarr", **TERMS)
    gathers = lg.read_gathers(source)
    fs.pipe_file(source, SEGY)
    with pytest.raises(lg.LaguerreError, match="input has changed"):
        lg.forward_file(source, f"{b}/a.zarr", resume=True, **TERMS)
    with pytest.raises(lg.LaguerreError, match="changed while"):
        next(gathers)


def test_overwrite_spares_what_is_not_a_store(fs, b):
    series = lg.transform(TRACES[:2], 0.004)
    series.save(f"{b}/kept.zarr")
    series.save(f"{b}/noted.zarr")
    for key in ("noted.zarr/notes.txt", "mine/coefficients/x", "file.zarr", "a.zarr.partial/x"):
        fs.pipe_file(f"{b}/{key}", b"mine")
    fs.pipe_file(f"{b}/kept.zarr2/x", b"mine")
    before = fs.find(b)
    for name in ("noted.zarr", "mine", "file.zarr", "a.zarr", "in.sgy", "", f"x.zarr?{SECRET}"):
        run("forward", f"{b}/in.sgy", f"{b}/{name}", "--overwrite", status=2)
    run("inverse", f"{b}/kept.zarr", f"{b}/kept.zarr/x.sgy", "--overwrite", status=2)
    with pytest.raises(lg.LaguerreError, match="NaN"):
        lg.Series([np.nan], 9, 0.004, 3).save(f"{b}/kept.zarr", overwrite=True)
    series.save(f"{b}/kept.zarr", overwrite=True)
    assert fs.find(b) == before


def test_of_two_runs_the_later_one_wins(fs, b):
    source, store = f"{b}/in.sgy", f"{b}/a.zarr"

    def start_another(done, total):
        if done == total:
            lg.forward_file(source, store, overwrite=True, **TERMS)

    with pytest.raises(lg.LaguerreError, match="another run has taken"):
        lg.forward_file(source, store, **OTHER, progress=start_another)
    assert np.array_equal(terms(store), on_disk())
    lg.forward_file(source, store, overwrite=True, **TERMS)
    assert names(fs, b) == ["a.zarr", "in.sgy"]


def test_a_late_write_of_a_displaced_run_is_noticed(fs, b):
    source, store = f"{b}/in.sgy", f"{b}/a.zarr"
    interrupted(lg.forward_file, source, store, **OTHER)
    stale = fs.cat_file(key := f"{store}/coefficients/c/0/0")
    with pytest.raises(OSError, match="still writing"):
        lg.forward_file(
            source, store, overwrite=True, progress=lambda *_: fs.pipe_file(key, stale), **TERMS
        )
    lg.forward_file(source, store, resume=True, **TERMS)
    assert np.array_equal(terms(store), on_disk())


@pytest.mark.parametrize("fault", [503, "drop", "short"])
def test_faults_are_tried_again(s3, web, fs, b, fault):
    counts, expected = {}, on_disk()

    def now_and_then(method, path):
        turn = next(counts.setdefault((method, path), itertools.count()))
        listing = path.count("/") < 2
        return (
            fault
            if turn in (0, 3) and not (fault == "short" and (listing or method != "GET"))
            else None
        )

    s3.fault = web.fault = now_and_then
    lg.forward_file(f"{web.url}/in.sgy", f"{b}/a.zarr", **TERMS)
    assert np.array_equal(terms(f"{b}/a.zarr"), expected)


def test_a_lasting_fault_is_tried_five_times_and_names_resume(s3, fs, b):
    tries, command = [], ("forward", f"{b}/in.sgy", f"{b}/a.zarr", "--terms=250", "--eta=900")
    s3.fault = lambda method, path: (tries.append(path) or 500) if "ents/c/3/" in path else None
    assert "failed 5 times (status 500); fix that and add --resume" in run(*command, status=1)
    assert len(tries) == 5
    s3.reset()
    s3.stop()
    try:
        assert "--resume" in run(*command, "--resume", status=1)
    finally:
        s3.start()
    assert "already done" in run(*command, "--resume", "--device=cpu")
    assert np.array_equal(terms(f"{b}/a.zarr"), on_disk())


def test_clear_errors(s3, web, b, monkeypatch):
    for url in (f"{b}/none.sgy", f"{web.url}/none.sgy", "s3://no-bucket/a.zarr"):
        for command in (("info", url), ("forward", url, "a.zarr")):
            assert f"{url}: No such" in run(*command, status=2)
    assert "No such" in run("forward", "in.sgy", "s3://no-bucket/a.zarr", status=2)
    assert "within a bucket" in run("forward", "in.sgy", f"{web.url}/a.zarr", status=2)
    assert "knows no protocol" in run("info", "nothing://a/b", status=2)
    s3.fault = web.fault = lambda method, path: 403
    for url in (f"{b}/in.sgy", f"{web.url}/in.sgy"):
        assert "Access is denied" in run("info", url, status=2)
    monkeypatch.setitem(sys.modules, "fsspec", None)
    assert "laguerre_gpu[cloud]" in run("info", f"{b}/in.sgy", status=2)
    assert np.array_equal(lg.read_gather(SEGY).traces, TRACES)


def test_secrets_stay_secret(web, fs, b):
    host = web.url.replace("//", f"//me:{SECRET}@")
    source, options = f"{host}/in.sgy?sig={SECRET}", {"key": "me", "secret": SECRET}
    interrupted(lg.forward_file, source, f"{b}/a.zarr", storage_options=options, **TERMS)
    journal = fs.cat(fs.find(b))
    flags = "--storage-options", json.dumps(options)
    run("forward", source, f"{b}/a.zarr", "--resume", "--terms=250", "--eta=900", *flags)
    run("info", source, "--storage-options", "{" + SECRET, status=2)
    run("info", f"{b}/in.sgy", "--storage-options", json.dumps({SECRET: 1}), status=2)
    assert SECRET not in repr([journal, fs.cat(fs.find(b))])
    on_disk()
    store = lg.open_store(f"{host}/disk.zarr?sig={SECRET}")
    assert SECRET not in repr(
        [store, vars(store._reader), lg.open_store(f"{b}/a.zarr", storage_options=options)]
    )
    for fault in (403, 404, 418, 500, "drop"):
        web.fault = lambda method, path, fault=fault: fault
        with pytest.raises((OSError, lg.LaguerreError)) as caught:
            store[0]
        assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("mark", "/?#")
def test_a_password_that_would_pass_for_a_path_is_refused_and_not_shown(web, mark):
    host = web.url.replace("//", f"//me:{SECRET}{mark}{SECRET}@")
    assert "password" in run("info", f"{host}/in.sgy", status=2)


def test_two_containers_of_one_account_are_different_places():
    raw, results = (named(f"abfs://{name}@account/a.sgy") for name in ("raw", "results"))
    assert not raw.is_same(results)
    assert SECRET not in str(named(f"abfs://me:{SECRET}@account/a.sgy"))


def test_options_hold_for_a_protocol_under_its_other_name(s3, b, monkeypatch):
    """The environment names a folder of the same server, where there is no bucket."""
    for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.setenv(name, f"{s3.url}/elsewhere")
    options = {"s3": {"endpoint_url": s3.url}}
    gather = lg.read_gather(b.replace("s3:", "s3a:") + "/in.sgy", storage_options=options)
    assert np.array_equal(gather.traces, TRACES)


def test_a_name_in_a_store_is_never_a_url(web, fs, b):
    on_disk()
    root = json.loads(Path("disk.zarr/zarr.json").read_text())
    root["attributes"]["source"]["name"] = f"{web.url}/x.sgy"
    Path("disk.zarr/zarr.json").write_text(json.dumps(root))
    lg.inverse_file("disk.zarr", "out/")
    lg.Series.load("disk.zarr").save(f"{b}/a.zarr")
    fs.pipe_file(odd := f"{b}/a.zarr/coefficients/x::{web.url}", b"odd")
    lg.Series.load("disk.zarr").save(f"{b}/a.zarr", overwrite=True)
    assert (os.listdir("out"), web.log, fs.exists(odd)) == (["x.sgy"], [], False)


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_cluster_that_shares_no_folder(s3, fs, b):
    from distributed import Client, LocalCluster

    expected, store = on_disk(), f"{b}/a.zarr"
    script = f"""
import os, sys, laguerre_gpu as lg
lg._files.store.format._BLOCK_BYTES = {BLOCK}
assert not {{"fsspec", "s3fs", "aiohttp"}} & set(sys.modules)
die = lambda done, total: done > 20 and os.kill(os.getpid(), 9)
lg.forward_file("{b}/in.sgy", "{store}", progress=die, **{TERMS})
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == -9
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        client.run(os.chdir, "/")
        assert lg.forward_file(
            f"{b}/in.sgy", store, resume=True, scheduler=client, **TERMS
        ).n_resumed
        assert np.array_equal(terms(store), expected)

        victims = list(client.run(os.getpid).values())[:1]
        kill = lambda *_: victims and os.kill(victims.pop(), 9)  # noqa: E731
        lg.inverse_file(store, f"{b}/back.sgy", scheduler=client, progress=kill)
        assert fs.cat_file(f"{b}/back.sgy") == Path("disk.sgy").read_bytes()

        lg.forward_file(gzip.compress(SEGY), f"{b}/b.zarr", scheduler=client, **TERMS)
        assert np.array_equal(terms(f"{b}/b.zarr"), expected)
    assert any(path.endswith("/input-0") for path, _ in s3.fetched())
