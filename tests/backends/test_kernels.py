"""Every kernel compiles for real GPUs without spills, and runs clean under the sanitizers."""

import io
import os
import platform
import re
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
from references import host

import laguerre_gpu as lg
from laguerre_gpu._algorithms.evaluation import AnyTimes
from laguerre_gpu._backends import shared_backend


@pytest.fixture
def launch(cupy):
    from laguerre_gpu._backends.cuda import launch

    return launch


def instances(names):
    return [f"{name}<{real}>" for name in names for real in ("float", "double")]


@pytest.mark.parametrize("architecture", [75, 80, 90, 100, 120])
def test_nvrtc_compiles_them_without_spills(cupy, launch, monkeypatch, architecture):
    compiler, kernels = cupy.cuda.compiler, launch.kernels()
    target = f"-arch=sm_{architecture}", "cubin"
    monkeypatch.setattr(compiler, "_get_arch_for_options_for_nvrtc", lambda arch=None: target)
    options = cupy._core.core.assemble_cupy_compiler_options(launch.OPTIONS)
    for source in {kernel.source for kernel in kernels.values()}:
        names, log = instances(n for n in kernels if kernels[n].source == source), io.StringIO()
        verbose = (*options, "--ptxas-options=-v", "--no-cache")
        compiler.compile_using_nvrtc(source, verbose, name_expressions=names, log_stream=log)
        usage = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores", log.getvalue())
        assert usage == [("0", "0")] * len(names), log.getvalue()
        assert f"sm_{architecture}" in log.getvalue()


@pytest.fixture
def recorded(cupy, launch, monkeypatch):
    """Real launches of every kernel at awkward sizes: (instance, shape, packed arguments)."""
    if not shutil.which("g++"):
        pytest.skip("the sanitizers need g++")
    launches = []

    def record(name, threads, *arguments, block=launch.BLOCK, shared=0):
        packed = b"".join(
            struct.pack("q" if type(a) is int else "d", a)
            if type(a) in (int, float)
            else struct.pack("q", a.nbytes) + host(a).tobytes()
            for a in arguments
        )
        real = "float" if arguments[0].real.dtype == np.float32 else "double"
        launches.append((f"{name}<{real}>", (-(-threads // block), block, shared), packed))
        launch.launch(name, threads, *arguments, block=block, shared=shared)

    for dtype in ("float32", "float64"):
        for count, n_samples, n_terms in ((1, 1, 1), (5, 211, 601)):
            plans = []
            for fused in "10":
                monkeypatch.setenv("LAGUERRE_GPU_FUSED", fused)
                plans.append(lg.Plan(n_samples, 1.0, 5.0, n_terms, dtype, "fast"))
                for call in (plans[-1].adjoint, plans[-1].inverse):
                    call(cupy.ones(n_terms, dtype))
            plans += [lg.Plan(n_samples, 1.0, 5.0, n_terms, dtype, pieces=min(4, n_samples))]
            with monkeypatch.context() as patch:
                patch.setattr("laguerre_gpu._backends.cuda.backend.launch", record)
                patch.setattr("laguerre_gpu._backends.cuda.fused.launch", record)
                for plan, rows in zip(plans, (min(count, 2), count, count), strict=True):
                    a = plan.forward(cupy.ones((rows, n_samples), dtype))
                plans[1].adjoint(a), plans[1].inverse(a), lg.derivative(a, eta=1)
                plans[0].adjoint(a[:1]), plans[0].inverse(a[:1])
                sums, x = AnyTimes(shared_backend("cuda:0"), n_terms), cupy.linspace(0, 3000, 301)
                sums(a, x, 1.0, cupy.empty((count, 301)))
                lg.laguerre_functions(n_terms, cupy.asarray([0, 9.5, 1e30, np.nan]), alpha=0.5)
                lg.shift(a, np.arange(count), eta=1, check=False)
    expected = set(instances(launch.kernels())) - {"interpolate<float>"}  # a GPU's times are unseen
    assert {instance for instance, *_ in launches} == expected
    return launches


def replay(launch, launches, sanitizer, folder, mutate=lambda source: source):
    """Each kernel's file goes in a namespace of its own, and main replays the launches."""
    from harness.compiler import for_the_host

    kernels = launch.kernels()
    sources = sorted({kernel.source for kernel in kernels.values()})
    lines = ['#include "replay.h"']
    lines += [
        f"namespace file{i} {{ {for_the_host(mutate(source))} }}"
        for i, source in enumerate(sources)
    ]
    lines.append("int main() {")
    for instance, (blocks, block, shared), _ in launches:
        source = kernels[instance.split("<")[0]].source
        shape = f"{blocks}, {block}, {int('__syncthreads' in source)}, {shared}"
        lines.append(f"harness::replay(file{sources.index(source)}::{instance}, {shape});")
    (folder / "replay.cpp").write_text("\n".join([*lines, "}"]))
    flags = (
        "-std=c++20",
        "-g1",
        "-w",
        "-pthread",
        f"-fsanitize={sanitizer}",
        "-fno-sanitize-recover=all",
    )
    include = f"-I{Path(__file__).parents[1] / 'harness'}"
    subprocess.run(["g++", *flags, include, "replay.cpp", "-o", "replay"], cwd=folder, check=True)
    # The sanitizers of older compilers cannot start under the wide ASLR of newer kernels.
    fixed = ["setarch", platform.machine(), "-R"]
    if not shutil.which("setarch") or subprocess.run([*fixed, "true"]).returncode:
        fixed = []
    return subprocess.run(
        [*fixed, folder / "replay"],
        input=b"".join(packed for *_, packed in launches),
        env=os.environ | {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"},
        capture_output=True,
    )


@pytest.mark.parametrize(
    ("sanitizer", "fault", "report"),
    [
        ("address,undefined", ("at.row >= rows", "at.row > rows"), b"heap-buffer-overflow"),
        ("thread", ("__syncthreads();\n    }", "}"), b"data race"),
    ],
)
def test_the_sanitizers_find_nothing_but_a_planted_fault(
    launch, recorded, tmp_path, sanitizer, fault, report
):
    clean = replay(launch, recorded, sanitizer, tmp_path)
    assert (clean.returncode, clean.stderr.decode()) == (0, "")
    faulty = replay(launch, recorded, sanitizer, tmp_path, lambda source: source.replace(*fault))
    assert report in faulty.stderr


def test_the_fused_kernel_races_without_its_barrier(launch, recorded, tmp_path):
    fused = [entry for entry in recorded if entry[0] == "to_terms<float>"]
    barrier = "work(i);\n  __syncthreads();"
    faulty = replay(launch, fused, "thread", tmp_path, lambda s: s.replace(barrier, "work(i);"))
    assert b"data race" in faulty.stderr
