"""Sharing a GPU with its caller: streams, borrowed memory, the bus, and forks."""

import os
import time
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
from references import direct_sum, error, function_blocks, host

import laguerre_gpu as lg

DT = 0.004


@pytest.fixture
def traces(rng):
    return rng.standard_normal((37, 300), np.float32)


def test_a_stream_set_by_use_stays_current(cupy, traces):
    from laguerre_gpu._backends.cuda.gpus import foreign_stream

    a, stream = lg.Plan(300, DT, device="cpu").forward(traces), cupy.cuda.Stream(non_blocking=True)
    stream.use()
    try:
        plan = lg.Plan(300, DT)
        assert error(plan.inverse(cupy.asarray(a) * 2), 2 * traces) < 1e-5
        plan.forward(traces)
        with foreign_stream(0, 0):
            pass
        assert cupy.cuda.get_current_stream().ptr == stream.ptr
    finally:
        cupy.cuda.Stream.null.use()


@pytest.mark.parametrize("role", ["traces", "second factor"])
def test_dlpack_input_is_held_until_the_work_has_passed(cupy, machine, traces, role):
    own = cupy.cuda.Stream(non_blocking=True)

    class Temporary:
        def __init__(self):
            with own:
                self.array = array = cupy.asarray(traces)
                own.synchronize()
            self.shape, self.ndim = array.shape, array.ndim
            self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

    plan, resident = lg.Plan(300, DT, method="matrix"), cupy.asarray(traces)
    pool = cupy.get_default_memory_pool()
    if role == "traces":
        found, expected = plan.forward(Temporary()), plan.forward
    else:
        found, expected = lg.convolve(resident, Temporary()), lambda a: lg.convolve(a, a)
    with own:
        cupy.full(traces.shape, np.nan, np.float32)  # takes the buffer, if that is free
        own.synchronize()
    held = pool.used_bytes()
    found = host(found)
    deadline = time.monotonic() + 30
    while pool.used_bytes() > held - traces.nbytes and time.monotonic() < deadline:
        time.sleep(0.01)
    assert pool.used_bytes() <= held - traces.nbytes
    assert error(found, expected(traces)) < 3e-6


def test_threads_share_fft_plans(machine, monkeypatch, tmp_path, rng):
    monkeypatch.setattr("laguerre_gpu._files.store.format._BLOCK_BYTES", 100_000)
    np.save(tmp_path / "in.npy", rng.standard_normal((640, 300), np.float32))
    counts = []
    for workers in (1, 15):
        machine.reset()
        lg.forward_file(tmp_path / "in.npy", tmp_path / f"{workers}.npy", dt=DT, workers=workers)
        counts.append(machine.fft_plans)
    assert counts[1] <= counts[0] < 48


@pytest.fixture
def host_copies(cupy, monkeypatch):
    from laguerre_gpu._backends.cuda import pipeline

    copies, copy = [], pipeline.copy_rows
    monkeypatch.setattr(pipeline, "copy_rows", lambda *a: copies.append(a[2]) or copy(*a))
    return copies


def test_pinned_arrays_are_not_staged(cupy, machine, host_copies, traces):
    import cupyx

    plan = lg.Plan(300, DT, workers=3)
    given, out = (cupyx.empty_pinned((37, n), np.float32) for n in (300, plan.n_terms))
    given[...], expected = traces, plan.forward(traces)
    assert host_copies[-2:] == [3, 3]
    host_copies.clear(), machine.reset()
    plan.forward(given, out=out)
    assert machine.transfers == [(a.ctypes.data, a.nbytes) for a in (given, out)]
    assert not host_copies
    assert np.array_equal(out, expected)
    assert error(plan.forward(given[::2]), expected[::2]) < 3e-6


def test_file_jobs_work_in_pinned_memory(cupy, host_copies, traces, tmp_path):
    lg.write_gather(tmp_path / "in.sgy", lg.Gather(traces, DT))
    lg.Plan(300, DT)  # the device's first-use check
    host_copies.clear()
    lg.forward_file(tmp_path / "in.sgy", tmp_path / "a.zarr", device="cuda")
    lg.inverse_file(tmp_path / "a.zarr", tmp_path / "back.sgy", device="cuda")
    assert not host_copies
    assert error(lg.read_gather(tmp_path / "back.sgy").traces, traces) < 1e-5


def test_staging_on_threads_copies_every_row(rng):
    from laguerre_gpu._threads import copy_rows

    source, target = rng.integers(0, 999, (1003, 2000))[:, ::2], np.empty((1003, 1000), np.float32)
    copy_rows(target, source, 3)
    assert np.array_equal(target, source)


def test_parameters_on_the_gpu_stay_there(cupy, machine, rng):
    a, tau = rng.standard_normal((5, 200)), np.linspace(0.01, 0.3, 5)
    resident, delays = cupy.asarray(a), cupy.asarray(tau)
    for call in (lg.shift, lg.conjugate, lg.truncate, lg.evaluate):
        for part in (slice(None), 3):
            machine.reset()
            found = call(resident, delays[part], eta=900, check=False)
            assert machine.transfers == []
            assert machine.host_waits == 0
            assert error(found, call(a, tau[part], eta=900, check=False)) < 1e-11
        wrong, cause = (delays * np.nan, "finite") if call is lg.shift else (-delays, "negative")
        with pytest.raises(lg.LaguerreError, match=f"must .*{cause}"):
            call(resident, wrong, eta=900)
        assert np.isnan(host(call(resident, wrong, eta=900, check=False))).any()
    assert error(lg.evaluate(resident, delays, eta=900), direct_sum(a, 900, tau)) < 1e-12


def test_the_functions_kernel(cupy):
    x = np.array([0, 1e-3, 7.5, 1400, 35200, 41000, 1e300])
    exact = np.vstack([block for _, block in function_blocks(10_000, x[:-1])]).T
    found = host(lg.laguerre_functions(10_000, cupy.asarray(x)))
    assert np.abs(found[:-1] - exact).max() < 1e-12
    assert not found[-1].any()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fork_is_named(cupy, traces):
    plan = lg.Plan(300, DT, device="cuda")
    if not (child := os.fork()):
        status = 1
        try:
            for call in (lambda: plan.forward(traces), lambda: lg.Plan(9, DT, device="cuda")):
                with pytest.raises(lg.LaguerreError, match="forked after CUDA started"):
                    call()
            with pytest.warns(lg.LaguerreWarning, match="forked.*Using the CPU"):
                status = int(lg.Plan(9, DT).device != "cpu")
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0


@pytest.fixture
def second_gpu(cupy):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")
    return cupy.cuda.Device(1)


def test_a_consumer_on_another_device_waits_for_the_result(cupy, second_gpu, traces):
    with second_gpu:
        own, resident = cupy.cuda.Stream(non_blocking=True), cupy.asarray(traces)

    def consumed(result):
        capsule = result.__dlpack__(stream=own.ptr)
        with second_gpu, own:
            return cupy.from_dlpack(capsule).get()

    foreign = SimpleNamespace(shape=traces.shape, ndim=2, __dlpack__=resident.__dlpack__)
    foreign.__dlpack_device__ = resident.__dlpack_device__
    foreign.__array_namespace__ = lambda: SimpleNamespace(from_dlpack=consumed)
    found = lg.Plan(300, DT, method="fast").forward(foreign)
    assert error(found, lg.Plan(300, DT, device="cpu").forward(traces)) < 3e-6


def test_file_jobs_run_on_the_callers_device(second_gpu, traces, tmp_path):
    np.save(tmp_path / "in.npy", traces)
    with second_gpu:
        forward = lg.forward_file(tmp_path / "in.npy", tmp_path / "a.zarr", dt=DT)
        inverse = lg.inverse_file(tmp_path / "a.zarr", tmp_path / "back.npy", device="cuda")
    assert forward.device == "cuda:1"
    assert inverse.device == "cuda:1"


def test_a_tensor_is_exported_from_its_own_device(cupy, second_gpu, traces, monkeypatch):
    """A stand-in for Torch's rule, which needs real GPUs."""
    from laguerre_gpu._interop import tensor_values

    with second_gpu:
        resident, current = cupy.asarray(traces), [0]

    class Tensor:
        layout, is_cuda, device = "strided", True, 1
        dtype = SimpleNamespace(is_floating_point=True, is_complex=False, itemsize=4)
        detach = resolve_conj = resolve_neg = to = lambda self, *dtype: self
        __dlpack_device__ = resident.__dlpack_device__

        def __dlpack__(self, **options):
            assert current == [0, 1]
            return resident.__dlpack__(**options)

    cuda = SimpleNamespace(device=lambda index: nullcontext(current.append(index)))
    internals = SimpleNamespace(
        _has_storage=bool,
        _DisableFuncTorch=nullcontext,
        _functorch=SimpleNamespace(is_functorch_wrapped_tensor=lambda tensor: False),
    )
    torch = SimpleNamespace(cuda=cuda, strided="strided", _C=internals)
    monkeypatch.setattr(tensor_values, "torch", lambda: torch)
    assert np.array_equal(tensor_values.array_of(Tensor()).get(), traces)


def test_faint_traces_come_back_or_are_warned_of(cupy, traces, tmp_path):
    plan, faint = lg.Plan(300, DT, method="fast"), traces * np.float32(1e-32)
    assert error(plan.inverse(plan.forward(faint * 500)), faint * 500) < 1e-5
    assert error(plan.inverse(plan.forward(cupy.asarray(faint))), faint) > 1e-5
    np.save(tmp_path / "in.npy", faint)
    for call in (
        lambda: plan.forward(faint),
        lambda: lg.transform(cupy.asarray(faint), DT),
        lambda: lg.forward_file(tmp_path / "in.npy", tmp_path / "a.npy", dt=DT),
    ):
        with pytest.warns(lg.LaguerreWarning, match="trace 0 peaks at .*float64"):
            call()
