"""The right bytes from every file system, and a clear error from a server that gives none."""

import gzip
import os
import shutil
import tarfile
import threading
import time
import zipfile
import zlib
from email.utils import formatdate
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote

import fsspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from werkzeug.utils import redirect
from werkzeug.wrappers import Response

import laguerre_gpu as lg
from laguerre_gpu._files.remote import requests
from laguerre_gpu._files.remote.url import Url, as_sent

from .small_survey import SEGY, TERMS, TRACES, interrupted, on_disk, run, terms

pytestmark = pytest.mark.xdist_group("cloud")


def everywhere(name, web, fs, b, ftp):
    """The URLs of a file or a folder of the current folder, on each file system."""
    here = Path.cwd().as_uri()
    shutil.copytree(name, f"packed/{name}") if os.path.isdir(name) else shutil.copy(name, "packed")
    for kind in ("zip", "tar", "gztar"):
        shutil.make_archive("all", kind, "packed", name)
    fs.put(name, f"{b}/{name}", recursive=True)
    fs.put_file("all.zip", f"{b}/all.zip")
    fsspec.filesystem("memory").put(name, f"{b[4:]}/{name}", recursive=True)
    folders = here, f"memory:/{b[4:]}", web.url, ftp, b, f"simplecache::{b}"
    folders += (f"simplecache::{web.url}",)
    zips = f"{here}/all.zip", "all.zip", f"{web.url}/all.zip", f"simplecache::{b}/all.zip"
    return [
        *(f"{folder}/{name}" for folder in folders),
        *(f"zip://{name}::{archive}" for archive in zips),
        *(f"tar://{name}::{here}/{archive}" for archive in ("all.tar", "all.tar.gz")),
    ]


def test_several_workers_get_the_same_bytes_from_every_file_system(web, fs, b, ftp, monkeypatch):
    monkeypatch.setattr("laguerre_gpu._files.store.format._BLOCK_BYTES", 1 << 20)
    os.mkdir("packed")
    np.save("a.npy", np.random.default_rng(0).standard_normal((800, 500), np.float32))
    options = {"dt": 0.004, "workers": 3, "overwrite": True, "device": "cpu"}
    lg.forward_file("a.npy", "expected.npy", **options)
    for url in everywhere("a.npy", web, fs, b, ftp):
        lg.forward_file(url, "found.npy", **options)
        assert Path("found.npy").read_bytes() == Path("expected.npy").read_bytes(), url


def test_several_workers_read_a_store_on_every_file_system(web, fs, b, ftp):
    on_disk()
    for url in everywhere("disk.zarr", web, fs, b, ftp):
        lg.inverse_file(url, "found.sgy", workers=3, overwrite=True)
        assert Path("found.sgy").read_bytes() == Path("disk.sgy").read_bytes(), url


def test_an_unknown_file_system_gets_one_request_at_a_time():
    class OnePosition(fsspec.AbstractFileSystem):
        protocol, position = "single", 0

        def info(self, path):
            return {"name": path, "size": len(SEGY), "type": "file"}

        def cat_file(self, path, start, end):
            self.position = start
            time.sleep(0.002)
            return SEGY[self.position :][: end - start]

    fsspec.register_implementation("single", OnePosition, clobber=True)
    gather = lg.read_gather(["single://host/in.sgy"] * 6)
    assert np.array_equal(gather.traces, np.tile(TRACES, (6, 1)))


@pytest.mark.thorough
def test_outputs_over_ftp(ftp, monkeypatch):
    expected = on_disk()
    monkeypatch.setattr("laguerre_gpu._files.remote.s3.PIECE", 5000)
    interrupted(lg.forward_file, "in.sgy", f"{ftp}/far/a.zarr", **TERMS)
    assert lg.forward_file("in.sgy", f"{ftp}/far/a.zarr", resume=True, **TERMS).n_resumed
    lg.open_store(f"{ftp}/far/a.zarr")[:].save(f"{ftp}/far/a.zarr", overwrite=True)
    Path("far/back.sgy").write_bytes(b"old")
    lg.inverse_file(f"{ftp}/far/a.zarr", f"{ftp}/far/back.sgy", overwrite=True)
    assert np.array_equal(terms("far/a.zarr"), expected)
    assert np.allclose(lg.read_gather("far/back.sgy").traces, TRACES, atol=1e-3)
    assert sorted(os.listdir("far")) == ["a.zarr", "back.sgy"]
    assert "Access is denied" in run("info", ftp.replace("me:", "you:") + "/in.sgy", status=2)


def test_a_version_of_an_object(fs, b):
    fs.make_bucket_versioned(b.removeprefix("s3://"))
    first = fs.pipe_file(f"{b}/a.sgy", SEGY)["VersionId"]
    for traces in (TRACES[:9], -TRACES[:50]):
        lg.write_gather(f"{b}/a.sgy", lg.Gather(traces, 0.004), overwrite=True)
    with pytest.raises(lg.LaguerreError, match="versionId is empty"):
        lg.read_gather(f"{b}/a.sgy?versionId=")
    for url in (f"{b}/a.sgy?versionId={first}", f"simplecache::{b}/a.sgy?versionId={first}"):
        assert np.array_equal(lg.read_gather(url).traces, TRACES)
        assert np.array_equal(lg.read_gather(f"{b}/a.sgy").traces, -TRACES[:50])
    lg.forward_file(f"{b}/a.sgy?versionId={first}", "a.zarr", **TERMS)
    assert np.array_equal(terms("a.zarr"), on_disk())
    with pytest.raises(FileNotFoundError):
        lg.read_gather(f"{b}/a.sgy?versionId=none")


def test_a_cache_that_is_out_of_date(fs, b):
    url, kept = f"simplecache::{b}/in.sgy", {"simplecache": {"cache_storage": "cache"}}
    for options in (None, kept):
        assert np.array_equal(lg.read_gather(url, storage_options=options).traces, TRACES)
    lg.write_gather(f"{b}/in.sgy", lg.Gather(-TRACES[:50], 0.004), overwrite=True)
    assert np.array_equal(lg.read_gather(url).traces, -TRACES[:50])
    with pytest.raises(lg.LaguerreError, match="cached copy"):
        lg.read_gather(url, storage_options=kept)
    lg.forward_file("in.sgy", f"{b}/a.zarr", **TERMS)
    with pytest.raises(lg.LaguerreError, match="could mix"):
        lg.open_store(f"simplecache::{b}/a.zarr", storage_options=kept)


@pytest.mark.parametrize("kind", ["zip", "tar"])
def test_an_archive_that_is_cut_short(kind):
    with zipfile.ZipFile("a.zip", "w") as zipped, tarfile.open("a.tar", "w") as tarred:
        zipped.write("in.sgy")
        tarred.add("in.sgy")
    os.truncate(f"a.{kind}", 15_000)
    with pytest.raises(lg.LaguerreError, match="cut short"):
        lg.read_gather(f"{kind}://in.sgy::a.{kind}")


@pytest.mark.parametrize("packing", ["gz", "bz2", "xz"])
def test_a_flipped_bit_in_a_packed_tar(packing):
    np.save("a.npy", np.random.default_rng(0).standard_normal((20, 100)))
    with tarfile.open(archive := f"a.tar.{packing}", f"w:{packing}") as tarred:
        tarred.add("a.npy")
    whole = Path(archive).read_bytes()
    for place in range(1000, len(whole) - 1000, 1500):
        Path(archive).write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        with pytest.raises(lg.LaguerreError, match="archive is damaged"):
            lg.read_gather(f"tar://a.npy::{archive}", 0.004)


def test_an_archive_is_not_overwritten_by_what_is_read_from_it(web):
    on_disk()
    shutil.make_archive("a", "zip", ".", "disk.zarr")
    with pytest.raises(lg.LaguerreError, match="is the input"):
        lg.inverse_file("zip://disk.zarr::a.zip", "a.zip", overwrite=True)
    web.ranges = False
    with pytest.raises(lg.LaguerreError, match="no ranges"):
        lg.open_store(f"zip://disk.zarr::{web.url}/a.zip")
    assert lg.open_store(f"zip://disk.zarr::simplecache::{web.url}/a.zip").n_traces == 64


def encoded(body, encoding="gzip"):
    return Response(body, headers={"Content-Encoding": encoding})


@pytest.mark.parametrize("cache", ["", "simplecache::"])
def test_a_cut_gzip_with_content_encoding(web, cache):
    web.fault = lambda method, path: encoded(gzip.compress(SEGY))
    assert np.array_equal(lg.read_gather(f"{cache}{web.url}/a.sgy").traces, TRACES)

    packer = zlib.compressobj(wbits=31)  # cut between two traces, so that the rest looks whole
    cut = packer.compress(SEGY[: 3600 + 40 * 336]) + packer.flush(zlib.Z_FULL_FLUSH)
    web.fault = lambda method, path: encoded(cut)
    with pytest.raises(lg.LaguerreError, match="its gzip stream is cut short"):
        lg.read_gather(f"{cache}{web.url}/a.sgy")


@pytest.mark.parametrize(
    ("encoding", "pack", "always"),
    [
        ("gzip", gzip.compress, False),
        ("gzip", gzip.compress, True),
        ("deflate", zlib.compress, True),
    ],
)
def test_a_server_that_compresses(web, monkeypatch, encoding, pack, always):
    expected, plain = on_disk(), web.app

    def compressing(request, start):
        if always:
            request.pop("HTTP_RANGE", None)
        reply = Response.from_app(plain, request | {"REQUEST_METHOD": "GET"}, buffered=True)
        if reply.status_code < 300 and (always or encoding in request["HTTP_ACCEPT_ENCODING"]):
            reply = encoded(pack(Path(request["PATH_INFO"][1:]).read_bytes()), encoding)
        return reply(request, start)

    monkeypatch.setattr(web, "app", compressing)
    lg.forward_file(f"{web.url}/in.sgy", "a.zarr", **TERMS)
    assert np.array_equal(terms("a.zarr"), expected)
    assert np.array_equal(terms(f"{web.url}/disk.zarr"), expected)


def test_a_url_is_sent_as_it_is_written(web, monkeypatch):
    signed, plain = "/a%2Fb%7E/in%2B.sgy?Signature=x%2Fy%2Bz%3D&scope=a%2fb+c", web.app
    served = {signed, "/download/", "/download/?id=1", "/two%20words%20%C3%A9%25.sgy"}

    def checking(request, start):
        if request["RAW_URI"] == "/moved":
            return redirect(signed)(request, start)
        if request["RAW_URI"] not in served:
            return Response(status=403)(request, start)
        return plain(request | {"PATH_INFO": "/in.sgy"}, start)

    monkeypatch.setattr(web, "app", checking)
    for path in (*served, "/moved", "/two words é%.sgy", "/download/#part"):
        assert np.array_equal(lg.read_gather(web.url + path).traces, TRACES), path
    for path in served:
        assert np.array_equal(lg.read_gather(f"simplecache::{web.url}{path}").traces, TRACES), path


def test_a_store_whose_url_ends_in_a_slash(web, fs, b):
    expected = on_disk()
    lg.forward_file("in.sgy", f"{b}/a.zarr/", **TERMS)
    for url in (f"{web.url}/disk.zarr/", f"{b}/a.zarr/"):
        assert np.array_equal(terms(url), expected)
        assert run("info", url) == run("info", "disk.zarr")


@given(st.text(st.characters(exclude_categories=["Cs"], exclude_characters="%#")))
def test_encoding_keeps_the_meaning_of_a_url_and_happens_once(path):
    sent = as_sent(url := f"https://host/{path}")
    assert unquote(sent) == url
    assert sent.isascii()
    assert as_sent(sent) == sent
    assert Url.parse(url).whole == url


@pytest.fixture
def clock(monkeypatch):
    """The requests' own clock, which a pause moves at once."""
    clock = SimpleNamespace(now=1e9, time=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(requests, "time", clock)
    return clock


@pytest.mark.parametrize("asked", ["7", formatdate(1e9 + 50, usegmt=True)])
def test_a_busy_server_is_waited_for(s3, web, b, clock, asked):
    busy = Response(status=429, headers={"Retry-After": asked})
    s3.fault = web.fault = lambda method, path: busy if clock.now < 1e9 + 50 else None
    for folder in (web.url, b):
        clock.now = 1e9
        assert np.array_equal(lg.read_gather(f"{folder}/in.sgy").traces, TRACES)
        assert clock.now - 1e9 == (56 if asked == "7" else 50)


@pytest.mark.parametrize(("asked", "waited"), [("100", 300), ("3600", 0)])
def test_the_wait_has_a_limit(web, clock, asked, waited):
    web.fault = lambda method, path: Response(status=429, headers={"Retry-After": asked})
    assert "the limit is 300 s" in run("info", f"{web.url}/in.sgy", status=1)
    assert clock.now - 1e9 == waited


def test_an_expired_token_is_named(s3, web, b):
    reply = "<Error><Code>{}</Code><Message>The provided token has expired.</Message></Error>"
    expired = Response(reply.format("ExpiredToken"), 400)
    interrupted(lg.forward_file, f"{b}/in.sgy", "a.zarr", **TERMS)
    s3.fault = lambda method, path: expired
    web.fault = lambda method, path: Response(reply.format("AccessDenied"), 403)
    for command in (
        ("info", f"{b}/in.sgy"),
        ("info", f"{web.url}/in.sgy?Signature=1"),
        ("forward", "in.sgy", f"{b}/a.zarr"),
        ("forward", f"{b}/in.sgy", "a.zarr", "--resume"),
    ):
        assert "token or signature has expired" in run(*command, status=2)

    a_block_is_done = threading.Event()

    def expire_at_the_last_block(method, path):
        if "/coefficients/c/3" not in path:
            return None
        a_block_is_done.wait(30)  # blocks overlap even with one worker, so the last could be first
        return expired

    def note_progress(done, total):
        a_block_is_done.set()

    s3.fault = expire_at_the_last_block
    with pytest.raises(PermissionError, match="token"):
        lg.forward_file("in.sgy", f"{b}/a.zarr", workers=1, progress=note_progress, **TERMS)
    s3.reset()
    for source, store in (("in.sgy", f"{b}/a.zarr"), (f"{b}/in.sgy", "a.zarr")):
        assert lg.forward_file(source, store, resume=True, **TERMS).n_resumed


def test_a_variable_that_another_thread_removes_does_not_break_a_read(b, monkeypatch):
    path = f"memory://{b[5:]}/a.zarr"
    series = lg.transform(TRACES[:2], 0.004, **TERMS)
    series.save(path)
    names = [*os.environ, "ALREADY_REMOVED"]
    with monkeypatch.context() as patch:
        patch.setattr(type(os.environ), "__iter__", lambda _: iter(names))
        loaded = lg.Series.load(path)
    assert np.array_equal(loaded.coefficients, series.coefficients)
