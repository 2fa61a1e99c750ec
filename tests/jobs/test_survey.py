"""Streaming whole files: interruptions, resuming, overwriting, and Dask."""

import errno
import os
import signal
import subprocess
import sys
from dataclasses import asdict

import numpy as np
import pytest
from references import error, segy_bytes, wavelet

import laguerre_gpu as lg
from laguerre_gpu._algorithms import methods
from laguerre_gpu._algorithms.methods.fast import at_even_frequencies
from laguerre_gpu._files.local import Local
from laguerre_gpu._files.store import format as store_format
from laguerre_gpu._jobs import forward as survey
from laguerre_gpu._jobs import running

TRACES = np.random.default_rng(3).standard_normal((600, 250), np.float32)
SMALL_BLOCKS = 80_000


@pytest.fixture(autouse=True)
def source(tmp_path, monkeypatch):
    monkeypatch.setattr(store_format, "_BLOCK_BYTES", SMALL_BLOCKS)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.sgy").write_bytes(segy_bytes(TRACES))
    return tmp_path / "in.sgy"


def values(path):
    return np.load(path) if path.endswith(".npy") else lg.Series.load(path).coefficients


def interrupted(job, *arguments, **options):
    def stop(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        job(*arguments, progress=stop, **options)


def test_blocks_add_up_to_the_whole(device):
    seen = []
    report = lg.forward_file("in.sgy", "a.zarr", device=device, progress=lambda *a: seen.append(a))
    assert len(seen) > 20
    assert seen == sorted(seen)
    assert seen[-1] == (600, 600)
    assert report.device.startswith(device)
    assert error(values("a.zarr"), lg.transform(TRACES, 0.004).coefficients) < 3e-6
    lg.inverse_file("a.zarr", "back.npy", device=device)
    assert error(np.load("back.npy"), TRACES) == pytest.approx(report.error, rel=0.5)
    assert sorted(os.listdir()) == ["a.zarr", "back.npy", "in.sgy"]


def test_a_large_run_says_that_it_sampled_its_error(monkeypatch):
    monkeypatch.setattr(survey, "_CHECKED_IN_FULL", 0)
    assert 0 < lg.forward_file("in.sgy", "a.zarr").n_checked < 100
    with pytest.warns(lg.LaguerreWarning, match="cannot hold"):
        assert lg.forward_file("in.sgy", "b.zarr", n_terms=500).n_checked == 600


def test_the_tolerance_holds_for_one_odd_trace(rng):
    traces = np.tile(wavelet(0.35 + 0.004 * np.arange(80)).astype(np.float32), (9000, 1))
    traces[7001] = 1e-6 * rng.standard_normal(80)
    np.save("in.npy", traces)
    report = lg.forward_file("in.npy", "a.zarr", dt=0.004, tol=1e-3)
    found = error(lg.Series.load("a.zarr").inverse(), traces)
    assert found <= 1e-3
    assert report.n_checked == 9000
    assert report.error == pytest.approx(found, rel=0.01)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize("target", ["a.zarr", "a.npy"])
def test_a_killed_run_resumes_to_the_same_values(target):
    script = f"""
import os, laguerre_gpu as lg
lg._files.store.format._BLOCK_BYTES = {SMALL_BLOCKS}
def die(done, total):
    if done > 300:
        os.kill(os.getpid(), 9)
lg.forward_file("in.sgy", "{target}", device="cpu", progress=die)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert not os.path.exists(target)
    with pytest.raises(lg.LaguerreError, match="--resume"):
        lg.open_store(target)
    with pytest.raises(lg.LaguerreError, match="--resume"):
        lg.forward_file("in.sgy", target)
    report = lg.forward_file("in.sgy", target, device="cpu", resume=True, workers=1)
    assert 300 < report.n_resumed < 600
    lg.forward_file("in.sgy", "whole" + target, device="cpu")
    assert np.array_equal(values(target), values("whole" + target))


def test_a_full_disk_keeps_the_old_result_and_can_be_resumed(monkeypatch):
    lg.forward_file("in.sgy", "a.zarr", eta=1500)
    old, write, written = values("a.zarr"), Local.put, []

    def fill_up(path, *pieces):
        if "coefficients" in path.parts:
            written.append(path)
        if len(written) > 100:
            path.write_bytes(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, *pieces)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(Local, "put", fill_up)
        lg.forward_file("in.sgy", "a.zarr", overwrite=True)
    assert np.array_equal(values("a.zarr"), old)

    written[0].write_bytes(b"lost in a power cut")
    with open("a.zarr.partial/blocks.jsonl", "a") as journal:
        journal.write('\n{"index": 3')
    assert lg.forward_file("in.sgy", "a.zarr", overwrite=True, resume=True).n_resumed > 0
    lg.forward_file("in.sgy", "whole.zarr")
    assert np.array_equal(values("a.zarr"), values("whole.zarr"))


def test_inverse_resumes_too(tmp_path):
    lg.forward_file("in.sgy", "a.zarr")
    interrupted(lg.inverse_file, "a.zarr", "back.sgy")
    assert not os.path.exists("back.sgy")
    assert lg.inverse_file("a.zarr", "back.sgy", resume=True).n_resumed > 300
    lg.inverse_file("a.zarr", "whole.sgy")
    assert (tmp_path / "back.sgy").read_bytes() == (tmp_path / "whole.sgy").read_bytes()


def test_a_run_that_an_earlier_release_began_resumes(monkeypatch):
    """Release 33c449b recorded a GPU's choice under one name, and always took even frequencies."""

    def released_fields(settings):
        fields = {name: v for name, v in asdict(settings).items() if not name.startswith("gpu_")}
        return fields | {"gpu_path": "measured"}

    with monkeypatch.context() as released:
        released.setattr(running, "asdict", released_fields)
        released.setitem(methods.METHODS, "fast", lambda p, b: at_even_frequencies(p).build(p, b))
        interrupted(lg.forward_file, "in.sgy", "a.zarr", method="fast")
    assert 300 < lg.forward_file("in.sgy", "a.zarr", method="fast", resume=True).n_resumed < 600
    assert error(lg.Series.load("a.zarr").inverse(), TRACES) < 1e-6


def test_resume_refuses_changes_and_spares_the_work(source):
    interrupted(lg.forward_file, "in.sgy", "a.zarr", tol=1e-2)
    for change in ({"tol": 1e-3}, {"dt": 0.002}, {"eta": 900}, {"method": "fast"}, {"dtype": "f8"}):
        with pytest.raises(lg.LaguerreError, match=f"cannot resume, because {next(iter(change))}"):
            lg.forward_file("in.sgy", "a.zarr", resume=True, **({"tol": 1e-2} | change))

    content, status = source.read_bytes(), source.stat()

    def resume_with(content):
        source.write_bytes(content)
        os.utime(source, ns=(status.st_atime_ns, status.st_mtime_ns))
        return lg.forward_file("in.sgy", "a.zarr", tol=1e-2, resume=True)

    with pytest.raises(lg.LaguerreError, match="the input has changed"):
        resume_with(content[:-1] + b"\7")
    assert resume_with(content).n_resumed > 300


def test_an_input_that_is_rewritten_during_the_run_is_refused(source):
    """It keeps its size, so only its time tells."""
    status = source.stat()

    def touch(done, total):
        os.utime(source, ns=(status.st_atime_ns, status.st_mtime_ns + 10**10))

    with pytest.raises(lg.LaguerreError, match="changed while it was being read"):
        lg.forward_file("in.sgy", "a.zarr", progress=touch)
    assert os.listdir() == ["in.sgy"]


def test_overwrite_starts_an_unfinished_run_again():
    interrupted(lg.forward_file, "in.sgy", "a.zarr")
    assert lg.forward_file("in.sgy", "a.zarr", eta=1500, overwrite=True).n_resumed == 0
    assert error(lg.Series.load("a.zarr").inverse(), TRACES) < 1e-5


def test_two_runs_cannot_write_one_output():
    def intrude(done, total):
        with pytest.raises(lg.LaguerreError, match="another run"):
            lg.forward_file("in.sgy", "a.zarr", overwrite=True)

    lg.forward_file("in.sgy", "a.zarr", progress=intrude)
    assert error(lg.Series.load("a.zarr").inverse(), TRACES) < 1e-5


def test_nothing_of_the_users_is_ever_replaced(tmp_path, source):
    lg.forward_file("in.sgy", "a.zarr")
    for folder in ("thesis", "b.zarr.partial", "a.zarr"):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "notes.txt").write_text("keep")
    os.symlink(source, "link.npy")
    os.link(source, "twin.npy")
    before = sorted(tmp_path.rglob("*"))
    for job, given, target, message in (
        (lg.forward_file, "in.sgy", "thesis", "not one of our stores"),
        (lg.forward_file, "in.sgy", "a.zarr", "notes.txt"),
        (lg.forward_file, "in.sgy", "b.zarr", "in the way"),
        (lg.forward_file, "in.sgy", "./in.sgy", "is the input"),
        (lg.forward_file, "in.sgy", "link.npy", "is the input"),
        (lg.forward_file, "in.sgy", "twin.npy", "is the input"),
        (lg.forward_file, "in.sgy", ".", "holds it"),
        (lg.forward_file, "in.sgy", "no/such.zarr", "does not exist"),
        (lg.inverse_file, "a.zarr", "a.zarr/back.sgy", "lies in the input"),
    ):
        with pytest.raises(lg.LaguerreError, match=message):
            job(given, target, overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_bad_sample_late_in_the_file_leaves_nothing(source):
    traces = TRACES.copy()
    traces[567, 89] = traces[590, 0] = np.nan
    source.write_bytes(segy_bytes(traces))
    with pytest.raises(lg.LaguerreError, match=r"in.sgy: trace 567, sample 89 .*NaN"):
        lg.forward_file("in.sgy", "a.zarr")
    assert os.listdir() == ["in.sgy"]


def count_plans():
    """Runs on a worker: from now on, count the plans that it builds."""
    from laguerre_gpu._jobs import blocks

    build, blocks.built = blocks.Settings.engines, []
    blocks.Settings.engines = lambda settings: blocks.built.append(1) or build(settings)


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_cluster_that_loses_a_worker_gives_the_same_values(tmp_path):
    distributed = pytest.importorskip("distributed")
    pytest.importorskip("cloudpickle").register_pickle_by_value(sys.modules[__name__])
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(count_plans)
        workers = client.run(os.getpid)
        survivor, victim = workers
        killed = []

        def kill_one(done, total):
            if done > 60 and not killed:
                os.kill(workers[victim], signal.SIGKILL)
                killed.append(done)

        address = cluster.scheduler_address
        lg.forward_file("in.sgy", "a.zarr", device="cpu", scheduler=address, progress=kill_one)
        built = client.run(lambda: lg._jobs.blocks.built, workers=[survivor])
        assert killed[0] < 300
        assert built == {survivor: [1]}
        lg.inverse_file("a.zarr", "back.sgy", device="cpu", scheduler=client)
        lg.forward_file(["in.sgy"] * 2, "two.zarr", device="cpu", scheduler=client)
        lg.inverse_file("two.zarr", "two", device="cpu", scheduler=client)
        np.save("many.npy", np.tile(TRACES[:, :30], (4, 1)))
        assert (
            lg.forward_file("many.npy", "t.zarr", dt=0.004, tol=0.1, scheduler=client).error <= 0.1
        )

    lg.forward_file(["in.sgy"] * 2, "both.zarr", device="cpu")
    assert np.array_equal(values("two.zarr"), values("both.zarr"))
    assert error(lg.read_gather("two/in-2.sgy").traces, TRACES) < 1e-5
    lg.forward_file("in.sgy", "alone.zarr", device="cpu")
    lg.inverse_file("alone.zarr", "alone.sgy", device="cpu")
    assert np.array_equal(values("a.zarr"), values("alone.zarr"))
    assert (tmp_path / "back.sgy").read_bytes() == (tmp_path / "alone.sgy").read_bytes()


CLUSTER = """
import time, distributed
options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
cluster = distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **options)
print(cluster.scheduler_address, flush=True)
time.sleep(120)
"""


def test_losing_the_scheduler_is_a_failure_that_resumes():
    pytest.importorskip("distributed")
    with subprocess.Popen(
        [sys.executable, "-c", CLUSTER], stdout=subprocess.PIPE, text=True
    ) as own:
        options = {"scheduler": own.stdout.readline().strip(), "progress": lambda *_: own.kill()}
        with pytest.raises(OSError, match=r"scheduler was lost|cannot be started"):
            lg.forward_file("in.sgy", "a.zarr", device="cpu", **options)
    assert lg.forward_file("in.sgy", "a.zarr", device="cpu", resume=True).n_resumed
    assert error(lg.Series.load("a.zarr").inverse(), TRACES) < 1e-5
