"""What is particular to the CUDA back end. The other files run on it too."""

import gc
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from references import AGREEMENT, METHODS, error, host
from typer.testing import CliRunner

import laguerre_gpu as lg
from laguerre_gpu._cli import app

DT = 0.004


@pytest.fixture
def cuda(cupy):
    from laguerre_gpu._backends.cuda import backend as cuda

    return cuda


@pytest.fixture
def traces(rng):
    return rng.standard_normal((37, 300), np.float32)


def on_cpu(traces, **options):
    return lg.Plan(traces.shape[-1], DT, device="cpu", **options).forward(traces)


@pytest.mark.parametrize("method", METHODS)
def test_gpu_and_cpu_agree(cupy, cuda, monkeypatch, traces, dtype, method):
    options = {"dtype": dtype, "method": method, "pieces": 4 if method == "split" else None}
    gpu, cpu = (lg.Plan(300, DT, device=device, **options) for device in ("cuda", "cpu"))
    monkeypatch.setattr(cuda, "_LARGEST_BLOCK_BYTES", 1 << 21)  # several blocks, the last ragged
    traces = traces.astype(dtype)
    for name, given in (
        ("forward", traces),
        *((n, cpu.forward(traces)) for n in ("inverse", "adjoint")),
    ):
        call, expected, resident = (
            getattr(gpu, name),
            getattr(cpu, name)(given),
            cupy.asarray(given),
        )
        assert isinstance(call(given[0]), np.ndarray)
        for found, wanted in (
            (call(given), expected),
            (call(resident), expected),
            (call(resident[5]), expected[5]),
            (call(cupy.asarray(given.repeat(2, 1))[::-3, ::2]), expected[::-3]),
            (call(cupy.asarray(given.T.copy()), axis=0).T, expected),
        ):
            assert error(found, wanted) < AGREEMENT[dtype]


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"method": "matrix"}, {"method": "fast"}, {"pieces": 2}])
def test_more_traces_than_a_grid_has_rows(cupy, cuda, monkeypatch, dtype, options, rng):
    monkeypatch.setattr(cuda, "_LARGEST_BLOCK_BYTES", 1 << 40)
    traces = rng.standard_normal((66000, 4)).astype(dtype)
    options = options | {"dtype": dtype, "eta": 3000, "n_terms": 8}
    found = lg.Plan(4, DT, device="cuda", **options).forward(cupy.asarray(traces))
    expected = on_cpu(traces, **options)
    assert error(found.reshape(-1, 80), expected.reshape(-1, 80)) < AGREEMENT[dtype]


def warm_launches(machine, call, *arguments, **options):
    call(*arguments, **options)
    machine.reset()
    call(*arguments, **options)
    assert machine.host_waits == 0
    assert machine.fft_plans == 0
    return [name.split("<")[0] for name in machine.launches]


@pytest.mark.parametrize(
    ("method", "launches"),
    [("matrix", ["extend", "fft", "gemm"]), ("fast", ["extend", "fft", "gather", "fft", "unwrap"])],
)
def test_a_warm_call_makes_no_other_launch_or_copy(cupy, machine, traces, dtype, method, launches):
    plan, block = lg.Plan(300, DT, dtype=dtype, method=method), cupy.asarray(traces, dtype)
    out = cupy.empty((37, plan.n_terms), dtype)
    assert warm_launches(machine, plan.forward, block) == launches
    assert warm_launches(machine, plan.forward, block[3:9], out=out[1:7]) == launches


def test_the_cascade_grows_with_the_log_of_the_pieces(cupy, machine, traces):
    counts = [
        len(warm_launches(machine, lg.Plan(300, DT, pieces=p).forward, cupy.asarray(traces[:n])))
        for p, n in ((2, 37), (4, 37), (64, 37), (64, 5))
    ]
    one_level, four_levels, more_traces = np.diff(counts)
    assert 0 < one_level <= 8
    assert 0 < four_levels <= 4 * one_level
    assert more_traces == 0


def test_work_stays_on_the_callers_stream_and_never_waits(cupy, machine, traces):
    plans = [lg.Plan(300, DT, method=method) for method in METHODS]
    with cupy.cuda.Stream(non_blocking=True) as stream:
        block = cupy.asarray(traces)
        for plan in plans:
            for call in (plan.inverse, plan.adjoint):
                warm_launches(machine, lambda p=plan, c=call: c(p.forward(block)))
                assert machine.streams == {stream.ptr}
        machine.reset()
        series = lg.transform(block, DT, check=False)  # cold, so its tables are uploaded now
        back = series.shift(0.0, check=False).derivative().integral().inverse()
        assert machine.host_waits == 0
        assert error(back, traces - traces[:, :1]) < 1e-4


def test_tables_outlive_their_plan_until_its_work_is_done(cupy, traces):
    with cupy.cuda.Stream(non_blocking=True):
        block = cupy.asarray(traces)
        found = lg.Plan(300, DT, 1500, 900, method="matrix").forward(block)
    other = lg.Plan(300, DT, 300, 900, method="matrix").forward(traces)  # takes the same memory
    cupy.cuda.Device().synchronize()
    assert error(found, on_cpu(traces, eta=1500, n_terms=900)) < 3e-6
    assert error(other, on_cpu(traces, eta=300, n_terms=900)) < 3e-6


@pytest.mark.parametrize("dropped", ["none", "compute", "download", "host"])
def test_every_wait_of_the_pipeline_is_needed(cupy, cuda, machine, monkeypatch, rng, dropped):
    traces = rng.standard_normal((37, 300), np.float32) * (2 + len(dropped))
    plan = lg.Plan(300, DT, method="fast")
    plan.forward(traces[::-1] + 1)
    monkeypatch.setattr(cuda, "_TRANSFER_BYTES", 1 << 16)
    import harness.streams as lazy

    if dropped == "host":
        deaf = SimpleNamespace(synchronize=lambda: None)
        monkeypatch.setattr(cuda.card_of(0).download, "record", lambda: deaf)
    elif dropped != "none":
        monkeypatch.setattr(getattr(cuda.card_of(0), dropped), "wait_event", lambda event: None)
    with np.errstate(all="ignore"):
        right = error(plan.forward(traces), on_cpu(traces)) < 3e-6
    lazy.synchronize_all()
    assert right == (dropped == "none")


def test_the_pipeline_keeps_two_blocks_in_flight(cuda, machine, monkeypatch, traces):
    from laguerre_gpu._backends.cuda import pipeline

    plan, retire, queued = lg.Plan(300, DT, method="matrix"), pipeline._Slot.retire, []
    monkeypatch.setattr(cuda, "_TRANSFER_BYTES", 1 << 16)

    def spy(slot, out):
        if slot.pending:
            queued.append(machine.launches.count("gemm"))
        return retire(slot, out)

    monkeypatch.setattr(pipeline._Slot, "retire", spy)
    machine.reset()
    plan.forward(traces)
    assert queued == [2, 3, 4, 5, 5]
    assert len(machine.streams) == 3


@pytest.fixture
def pool(cupy):
    gc.collect()
    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    yield pool
    pool.set_limit(size=0)


@pytest.mark.parametrize("resident", [False, True])
def test_exhaustion_halves_the_block(cupy, pool, resident, rng):
    traces = rng.standard_normal((500, 300), np.float32)
    plan = lg.Plan(300, DT, method="fast")
    xp = cupy if resident else np
    given, out = xp.asarray(traces), xp.empty((500, plan.n_terms), np.float32)
    pool.free_all_blocks()
    pool.set_limit(size=pool.total_bytes() + (1 << 20))  # a tenth of what one block would take
    assert error(plan.forward(given, out=out), on_cpu(traces)) < 3e-6


def test_blocks_grow_again_when_memory_returns(cupy, monkeypatch):
    from laguerre_gpu._backends.cuda.card import Card

    card, wanted = Card(0), 1 << 40
    answers = [0, wanted, 0]
    monkeypatch.setattr(cupy.cuda.runtime, "memGetInfo", lambda: (answers.pop(0), wanted))
    assert card.free_bytes(wanted) < wanted
    assert card.free_bytes(wanted) == wanted
    assert card.free_bytes(wanted) == wanted  # with enough, the driver is not asked
    card.forget_free_memory()
    assert card.free_bytes(wanted) < wanted


def test_no_memory_at_all_is_a_clear_error(cupy, pool):
    plan = lg.Plan(200_000, DT, method="fast")
    pool.set_limit(size=pool.total_bytes() + 512)
    with pytest.raises(lg.LaguerreError, match="even one trace"):
        plan.forward(np.ones(200_000, np.float32))
    with pytest.raises(lg.LaguerreError, match="does not fit on cuda:0"):
        lg.Plan(1000, DT, method="matrix")


@pytest.mark.parametrize("method", METHODS)
def test_memory_goes_with_the_plan(pool, traces, method):
    before = pool.used_bytes()
    plan = lg.Plan(300, DT, method=method)
    plan.inverse(plan.forward(traces))
    assert pool.used_bytes() >= before + plan.nbytes
    gc.disable()
    del plan
    gc.enable()
    assert pool.used_bytes() == before


def test_another_device(cupy, traces):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")
    with cupy.cuda.Device(1):
        block = cupy.asarray(traces)
    for plan in (lg.Plan(300, DT, device="cuda:1"), lg.Plan(300, DT)):
        found = plan.forward(block)
        assert found.device.id == 1
        assert cupy.cuda.runtime.getDevice() == 0
        assert error(found, on_cpu(traces)) < 3e-6
        assert error(plan.forward(traces), found) < 3e-6
    series = lg.transform(block, DT, tol=0.1)
    assert (2 * series - series[0]).derivative().energy().device.id == 1
    for device in ("cuda:0", "cpu"):
        with pytest.raises(lg.LaguerreError, match=f"are on cuda:1 and the plan is for {device}"):
            lg.Plan(300, DT, device=device).forward(block)


def test_nan_on_the_device(cupy, traces):
    expected = on_cpu(traces)
    traces[3, 9] = np.nan
    found = host(lg.Plan(300, DT).forward(cupy.asarray(traces)))
    assert np.isnan(found[3, :1400]).all()  # the last terms are zero for any trace
    assert error(np.delete(found, 3, 0), np.delete(expected, 3, 0)) < 3e-6
    with pytest.raises(lg.LaguerreError, match="trace 3, sample 9"):
        lg.transform(cupy.asarray(traces), DT)


def test_dlpack_arrays_are_not_copied(cupy, machine, traces):
    class Foreign:
        """An array of another library, as the array API describes one."""

        def __init__(self, array):
            self.array, self.shape, self.ndim = array, array.shape, array.ndim
            self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

        def __array_namespace__(self):
            return SimpleNamespace(from_dlpack=lambda other: Foreign(cupy.from_dlpack(other)))

    plan, given = lg.Plan(300, DT, method="matrix"), Foreign(cupy.asarray(traces))
    assert warm_launches(machine, plan.forward, given) == ["extend", "fft", "gemm"]
    assert error(plan.forward(given).array, on_cpu(traces)) < 3e-6


def test_a_foreign_stream_becomes_current(cupy):
    from laguerre_gpu._backends.cuda.gpus import foreign_stream

    stream = cupy.cuda.Stream(non_blocking=True)
    for pointer in (stream.ptr, 0):
        with cupy.cuda.Stream(), foreign_stream(pointer, 0):
            assert cupy.cuda.get_current_stream().ptr == pointer


@pytest.mark.thorough
def test_torch_tensors_on_a_real_gpu(cupy, traces):
    torch = pytest.importorskip("torch")
    if not torch.cuda.is_available():
        pytest.skip("needs a GPU and a CUDA build of Torch")
    with torch.cuda.stream(torch.cuda.Stream()):
        found = lg.Plan(300, DT).forward(torch.from_numpy(traces).cuda())
        assert found.is_cuda
        assert error(found.cpu(), on_cpu(traces)) < 3e-6


def test_tf32_is_reported_and_avoided(cupy, traces):
    linalg, plan = cupy._core._routines_linalg, lg.Plan(300, DT, method="matrix")
    before = linalg.get_compute_type(np.float32)
    linalg.set_compute_type(np.float32, linalg.COMPUTE_TYPE_TF32)
    try:
        with pytest.warns(lg.LaguerreWarning, match="TF32"):
            assert error(plan.forward(traces), on_cpu(traces)) < 3e-6
    finally:
        linalg.set_compute_type(np.float32, before)


def test_each_stage_has_an_nvtx_range(cupy, cuda, monkeypatch, traces):
    plan, names, annotate = lg.Plan(300, DT, method="fast"), [], cuda.nvtx.annotate
    monkeypatch.setattr(cuda.nvtx, "annotate", lambda n, **k: names.append(n) or annotate(n, **k))
    plan.forward(traces)
    assert names == ["pipeline", "fast forward", "extend", "fft", "gather", "fft", "scale"]


def test_the_launcher_checks_every_argument(cupy):
    from laguerre_gpu._backends.cuda.launch import launch

    rows, x = cupy.ones((2, 4), np.float32), cupy.empty(2)
    for wrong in (
        (rows, x),
        (rows, rows, 2, 4, 0, 0.0),
        (rows[:, ::2], x, 2, 2, 0, 0.0),
        (rows, x, 2, 4.0, 0, 0.0),
    ):
        with pytest.raises(TypeError, match="functions"):
            launch("functions", 2, *wrong)


def test_a_gpu_that_computes_wrongly_is_not_used(cupy, cuda, monkeypatch):
    from laguerre_gpu._backends.cuda import gpus

    monkeypatch.setattr(gpus, "check_device", gpus.check_device.__wrapped__)
    monkeypatch.setattr(cuda.CudaBackend, "matmul", lambda self, a, b, out: out.fill(1))
    with pytest.warns(lg.LaguerreWarning, match="self-check differs.*Using the CPU"):
        assert lg.Plan(9, DT).device == "cpu"
    with pytest.raises(RuntimeError, match="self-check differs"):
        lg.Plan(9, DT, device="cuda")
    report = CliRunner().invoke(app, ["selftest"])
    assert report.exit_code == 1
    assert "FAILED cuda:0 cannot be used" in report.stdout
    assert "driver" in report.stdout


@pytest.mark.parametrize(
    ("setup", "warns", "message"),
    [
        ("sys.modules['cupy'] = None", False, "CuPy, which is not installed"),
        ("open('cupy.py', 'w').write('raise OSError(\"no libcuda\")')", True, "no libcuda"),
    ],
)
def test_without_a_usable_cupy(tmp_path, setup, warns, message):
    script = f"""
import sys
{setup}
import laguerre_gpu as lg
assert lg.Plan(9, 1.0).device == "cpu"
lg.Plan(9, 1.0, device="cuda")
"""
    errors = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    ).stderr
    assert message in errors.splitlines()[-1]
    assert ("Using the CPU" in errors) == warns
