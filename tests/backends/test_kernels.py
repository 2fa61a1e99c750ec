"""Every kernel compiles for real GPUs without spills, and runs clean under the sanitizers."""

import os
import platform
import re
import shutil
import struct
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from harness.recording import nvrtc, recording

import laguerre_gpu as lg
from laguerre_gpu._algorithms.evaluation import AnyTimes
from laguerre_gpu._backends import shared_backend

pytestmark = pytest.mark.thorough
_recorded = []


def record(calls):
    for call in calls:
        call()  # the first use makes its own checks
        with recording() as launches:
            call()
        _recorded.extend(launches)


def calls_at_even_angles(cupy, dtype):
    """The inverse gets a series that passes the shortcut's check, and one that fails each part."""
    plan = lg.Plan(211, 1.0, 9.0, 1201, dtype, "fast")
    traces = cupy.ones((3, 211), dtype)
    terms = plan.forward(traces)
    terms[1, 600] = terms[2, -1] = 1
    calls = [partial(plan.forward, traces), partial(plan.adjoint, terms[:1])]
    return [*calls, partial(plan.inverse, terms)]


@pytest.fixture
def recorded(cupy, monkeypatch):
    """Real launches of every kernel, at awkward sizes."""
    from laguerre_gpu._backends.cuda.launch import kernels

    for dtype in () if _recorded else ("float32", "float64"):
        for count, n_samples, n_terms, fused in (
            (1, 1, 1, "0"),
            (5, 211, 601, "0"),
            (2, 211, 301, "1"),  # at even frequencies
        ):
            monkeypatch.setenv("LAGUERRE_GPU_FUSED", fused)
            plan = lg.Plan(n_samples, 1.0, 5.0, n_terms, dtype, "fast")
            traces, a = (cupy.ones((count, n), dtype) for n in (n_samples, n_terms))
            calls = [lambda p=plan, x=traces: p.forward(x), lambda p=plan, a=a: p.inverse(a)]
            calls.append(lambda a=a: lg.truncate(a, np.arange(len(a)), eta=1))
            if fused == "1":
                split = lg.Plan(n_samples, 1.0, 5.0, n_terms, dtype, pieces=2)
                calls += [lambda p=split, x=traces: p.forward(x)] + [
                    lambda p=plan, a=a: p.adjoint(a)
                ] * (dtype == "float32")
            else:
                sums, x = AnyTimes(shared_backend("cuda:0"), n_terms), cupy.linspace(0, 3000, 301)
                calls += [lambda p=plan, a=a: p.adjoint(a), lambda a=a: lg.derivative(a, eta=1)]
                calls.append(lambda s=sums, a=a, x=x: s(a, x, 1.0, cupy.empty((len(a), 301))))
                calls.append(
                    lambda n=n_terms: lg.laguerre_functions(
                        n, cupy.asarray([0, 9.5, 1e30, np.nan]), alpha=0.5
                    )
                )
            record(calls)
        record(calls_at_even_angles(cupy, dtype))
    expected = {f"{name}<{real}>" for name in kernels() for real in ("float", "double")}
    # Times on a GPU are never looked at, so they are interpolated in float64.
    assert {launch.instance for launch in _recorded} == expected - {"interpolate<float>"}
    return _recorded


def assert_no_spills(launches, architecture):
    for source in dict.fromkeys(launch.source for launch in launches):
        names = sorted({launch.instance for launch in launches if launch.source == source})
        log = nvrtc(source, names, f"sm_{architecture}")[2]
        usage = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores", log)
        assert usage == [("0", "0")] * len(names), names
        assert f"sm_{architecture}" in log


@pytest.mark.parametrize("architecture", [75, 80, 90, 100, 120])
def test_nvrtc_compiles_them_without_spills(recorded, architecture):
    """One plan of each fused kernel. `benchmarks/gpu/occupancy.py` does so at full size."""
    assert_no_spills(list({launch.instance: launch for launch in recorded}.values()), architecture)


def packed(argument):
    if isinstance(argument, np.ndarray):
        return struct.pack("q", argument.nbytes) + argument.tobytes()
    return struct.pack("q" if type(argument) is int else "d", argument)


def replay(launches, sanitizer, folder, fault=("", "")):
    """Each source goes in a namespace of its own, and main replays the launches."""
    from harness.compiler import for_the_host

    if not shutil.which("g++"):
        pytest.skip("the sanitizers need g++")
    sources = list(dict.fromkeys(launch.source for launch in launches))
    lines = ['#include "replay.h"']
    lines += [
        f"namespace file{i} {{ {for_the_host(source.replace(*fault))} }}"
        for i, source in enumerate(sources)
    ]
    lines.append("int main() {")
    for launch in launches:
        barriers = int("__syncthreads" in launch.source)
        shape = f"{launch.blocks}, {launch.block}, {barriers}, {launch.shared}"
        lines.append(
            f"harness::replay(file{sources.index(launch.source)}::{launch.instance}, {shape});"
        )
    (folder / "replay.cpp").write_text("\n".join([*lines, "}"]))
    flags = "-std=c++20", "-w", "-pthread", f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all"
    include = f"-I{Path(__file__).parents[1] / 'harness'}"
    subprocess.run(["g++", *flags, include, "replay.cpp", "-o", "replay"], cwd=folder, check=True)
    # The sanitizers of older compilers cannot start under the wide ASLR of newer kernels.
    fixed = ["setarch", platform.machine(), "-R"]
    if not shutil.which("setarch") or subprocess.run([*fixed, "true"]).returncode:
        fixed = []
    return subprocess.run(
        [*fixed, folder / "replay"],
        input=b"".join(packed(argument) for launch in launches for argument in launch.before),
        env=os.environ | {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"},
        capture_output=True,
    )


@pytest.mark.parametrize(
    ("sanitizer", "reals"),
    [
        ("address,undefined", "<float>"),
        ("address,undefined", "<double>"),
        ("thread", ">"),
    ],
)
def test_the_sanitizers_find_nothing(recorded, tmp_path, sanitizer, reals):
    clean = replay(
        [launch for launch in recorded if launch.instance.endswith(reals)], sanitizer, tmp_path
    )
    assert clean.stderr.decode() == ""
    assert clean.returncode == 0


@pytest.mark.parametrize(
    ("instance", "sanitizer", "fault", "report"),
    [
        ("extend<float>", "address", ("at.row >= rows", "at.row > rows"), b"heap-buffer-overflow"),
        ("to_terms<float>", "thread", ("if (first == 0) __syncthreads();", ""), b"data race"),
    ],
)
def test_they_find_a_planted_fault(recorded, tmp_path, instance, sanitizer, fault, report):
    launches = [launch for launch in recorded if launch.instance == instance]
    assert report in replay(launches, sanitizer, tmp_path, fault).stderr
