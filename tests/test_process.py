"""Living in a process: limits on threads, memory and cores, forks, and the exit."""

import os
import signal
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

import laguerre_gpu as lg
from laguerre_gpu import _cgroups, _memory, _threads
from laguerre_gpu._files import flushing
from laguerre_gpu._math import nufft


def test_a_helper_whose_submit_raised_is_waited_for(monkeypatch):
    done, begun = [], threading.Event()

    def submit(helper):  # as when it is queued, and a thread that another caller frees takes it
        threading.Thread(target=helper).start()
        begun.wait(60)
        raise RuntimeError("can't start new thread")

    def work(task):
        if not begun.is_set():
            begun.set()
            time.sleep(0.2)
        done.append(task)

    monkeypatch.setattr(_threads, "_pool", lambda: SimpleNamespace(submit=submit))
    _threads.run_on_threads(work, 5, 3)
    assert sorted(done) == list(range(5))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fork_while_another_thread_builds_tables(monkeypatch):
    plan, parent, real = (
        lg.Plan(333, 0.004, method="fast", device="cpu"),
        os.getpid(),
        nufft.chebvander,
    )
    a, building, forked = (
        plan.forward(np.ones(333, np.float32)),
        threading.Event(),
        threading.Event(),
    )

    def held_up(*arguments):
        if os.getpid() == parent:
            building.set()
            forked.wait(60)
        return real(*arguments)

    monkeypatch.setattr(nufft, "chebvander", held_up)
    (builder := threading.Thread(target=plan.inverse, args=[a])).start()
    assert building.wait(60)
    if not (child := os.fork()):
        try:
            signal.alarm(30)
            os._exit(int(abs(plan.inverse(a) - 1).max() > 1e-4))
        finally:
            os._exit(1)
    forked.set()
    builder.join()
    assert os.waitpid(child, 0)[1] == 0


def test_daemon_threads_in_the_kernel_at_exit():
    script = """
import threading, time, numpy as np, laguerre_gpu as lg
plan, traces = lg.Plan(500, 0.004, device="cpu", workers=1), np.ones((256, 500), np.float32)
def work():
    while True: plan.forward(traces)
for _ in range(4): threading.Thread(target=work, daemon=True).start()
class Slow:
    def __del__(self, sleep=time.sleep): sleep(0.3)
import sys; sys.modules["slow"] = Slow()
time.sleep(0.1)
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {"job/memory.max": "9000", "job/memory.stat": "anon 1000\nfile 7000"}
            | {
                "job/step/memory.max": "max",
                "job/step/cpu.max": "max 100",
                "job/cpu.max": "50 100",
            },
        ),
        (
            "4:memory:/slurm/job\n3:cpu,cpuacct:/docker/hidden\n1:name=systemd:/",
            {"memory/slurm/memory.limit_in_bytes": "8000"}
            | {"memory/slurm/job/memory.limit_in_bytes": str(2**63)}
            | {"cpu,cpuacct/cpu.cfs_quota_us": "50", "cpu,cpuacct/cpu.cfs_period_us": "100"}
            | {"cpu,cpuacct/docker/cpu.cfs_quota_us": "-1"}
            | {"cpu,cpuacct/docker/cpu.cfs_period_us": "100"},
        ),
        (
            "0::/",
            {"memory.max": "12000", "memory.stat": "anon 1000\nfile 9000\nshmem 3000"}
            | {"cpu.max": "100 100"},
        ),
        (
            "4:memory:/\n3:cpuacct,cpu:/\n2:cpuset:/",
            {"memory/memory.limit_in_bytes": "12000"}
            | {"memory/memory.stat": "rss 1\ntotal_cache 9000\ntotal_rss 1000\ntotal_shmem 3000"}
            | {"cpu,cpuacct/cpu.cfs_quota_us": "50", "cpu,cpuacct/cpu.cfs_period_us": "100"},
        ),
    ],
)
def test_control_groups(monkeypatch, tmp_path, membership, files):
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_cgroups, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(_cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(_threads, "cpu_quota", _cgroups.cpu_quota.__wrapped__)
    assert (_memory.free_memory(), _threads.default_workers()) == (8000, 1)


def test_macos_gets_a_full_flush(monkeypatch, tmp_path):
    fcntl, calls = pytest.importorskip("fcntl"), []
    monkeypatch.setattr(flushing, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda handle, command: calls.append(command))
    flushing.flush(tmp_path)
    assert calls == [51]
