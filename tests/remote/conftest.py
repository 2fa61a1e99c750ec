"""Servers, a bucket and a folder that hold the small survey."""

import uuid
from pathlib import Path

import pytest
import servers

from laguerre_gpu._files.remote import requests

from .small_survey import BLOCK, SEGY


@pytest.fixture(scope="module")
def running():
    both = servers.s3(), servers.web()
    with pytest.MonkeyPatch.context() as patch:
        for name, value in servers.environment(both[0].url).items():
            patch.setenv(name, value)
        patch.delenv("AWS_PROFILE", raising=False)
        yield both
    for server in both:
        server.stop()


@pytest.fixture(autouse=True)
def _in_a_folder(running, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("laguerre_gpu._files.store.format._BLOCK_BYTES", BLOCK)
    monkeypatch.setattr(requests, "FIRST_PAUSE", 0)
    Path("in.sgy").write_bytes(SEGY)
    for server in running:
        server.reset()


@pytest.fixture
def s3(running):
    return running[0]


@pytest.fixture
def web(running):
    return running[1]


@pytest.fixture
def fs(running):
    import s3fs

    return s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True)


@pytest.fixture
def b(fs):
    """A new bucket that holds in.sgy."""
    fs.mkdir(name := f"s3://b{uuid.uuid4().hex}")
    fs.pipe_file(f"{name}/in.sgy", SEGY)
    return name


@pytest.fixture
def ftp():
    """The URL of an FTP server for the current folder."""
    with servers.ftp() as url:
        yield url
