"""The compiled kernel, in every instruction set, against the NumPy mirror."""

import signal
import subprocess
import sys
import threading
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pytest
from conftest import unavailable
from hypothesis import given, settings
from hypothesis import strategies as st
from references import ROUND_TRIP, WAVELET, WAVELET_DT, error, function_blocks, wavelet_series

import laguerre_gpu as lg
from laguerre_gpu import _compiled
from laguerre_gpu._algorithms.evaluation import AnyTimes
from laguerre_gpu._backends import shared_backend
from laguerre_gpu._backends.base import Convolution
from laguerre_gpu._backends.cpu import compiled
from laguerre_gpu._dispatch import cache
from laguerre_gpu._files.segy import samples

DT = 0.004
BOUNDS = {"float32": 5e-6, "float64": 1e-10}


@pytest.fixture
def module():
    return _compiled.module() or unavailable("the compiled kernel was not built")


@pytest.fixture(params=["avx512", "avx2", "baseline"])
def kernel(request, module, monkeypatch):
    if request.param not in module.INSTRUCTION_SETS:
        pytest.skip(f"this processor does not run {request.param}")
    monkeypatch.setenv("LAGUERRE_GPU_KERNEL", request.param)
    return request.param


def plan_on(kernel, n_samples, *sizes, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LAGUERRE_GPU_KERNEL", kernel)
        plan = lg.Plan(n_samples, DT, *sizes, method="fast", device="cpu", **options)
    assert plan.kernel == kernel
    return plan


def assert_mirrored(kernel, dtype, n_traces, n_samples, *sizes):
    ours, mirror = (plan_on(k, n_samples, *sizes, dtype=dtype) for k in (kernel, "numpy"))
    rng = np.random.default_rng(0)
    traces = (rng.standard_normal((n_traces, n_samples)) + 3).astype(dtype)
    a = mirror.forward(traces)
    assert error(ours.forward(traces), a) < BOUNDS[dtype]
    a[1::3] += a.std() * rng.standard_normal(a.shape[1])  # some that take the general inverse
    assert error(ours.inverse(a), mirror.inverse(a)) < BOUNDS[dtype]
    assert error(ours.adjoint(a), mirror.adjoint(a)) < BOUNDS[dtype]


@pytest.mark.parametrize(
    ("n_traces", "n_samples"), [(1, 1), (19, 1), (1, 257), (3, 257), (37, 257), (5, 40_000)]
)
def test_it_agrees_with_the_mirror(kernel, dtype, n_traces, n_samples):
    assert_mirrored(kernel, dtype, n_traces, n_samples)


@given(st.integers(1, 20), st.integers(1, 400), st.floats(20, 9000), st.integers(1, 1500))
def test_at_any_sizes(kernel, n_traces, n_samples, eta, n_terms):
    assert_mirrored(kernel, "float64", n_traces, n_samples, eta, n_terms)


def test_it_agrees_with_quadrature(kernel):
    plan = lg.Plan(501, WAVELET_DT, 800, 600, "float64", "fast", "cpu")
    assert error(plan.forward(np.tile(WAVELET, (9, 1)))[8], wavelet_series()) < 1e-12


def test_strided_input(kernel, dtype, rng):
    plan, base = plan_on(kernel, 257, dtype=dtype), rng.standard_normal((40, 514)).astype(dtype)
    for view in (base[::-2, 3:260], base[:, ::2], base[:, :257].T.copy().T):
        assert np.array_equal(plan.forward(view), plan.forward(view.copy()))
    assert (
        error(
            plan.inverse(plan.forward(np.broadcast_to(base[0, :257], (9, 257))))[8], base[0, :257]
        )
        < 1e-5
    )


def laid_out(rows, layout):
    """The same values in other memory, off the cache lines, with NaN around them."""
    count, length = rows.shape
    if layout == "time first":
        view = np.full((length, -(-count // 16) * 16 + 16), np.nan, rows.dtype)[:, 2 : count + 2].T
    elif layout == "time last":
        view = np.full((count, -(-length // 16) * 16 + 16), np.nan, rows.dtype)[:, 3 : length + 3]
    else:
        view = np.full((2 * count, 2 * length), np.nan, rows.dtype)[::-2, ::-2]
    view[...] = rows
    return view


@pytest.mark.parametrize("layout", ["time first", "time last", "scattered"])
@pytest.mark.parametrize("unit", [1, 1 - 2j])
@pytest.mark.parametrize("count", [2, 151])
def test_any_layout_in_and_out(kernel, dtype, layout, unit, count, rng):
    plan, real = plan_on(kernel, 257, dtype=dtype), rng.standard_normal((count, 257)).astype(dtype)
    a, tau = plan.forward(real), np.linspace(0, 0.1, count)
    a[1::3, 600] += a.std()  # some that take the general inverse
    for call, rows in ((plan.forward, real), (plan.inverse, a), (plan.adjoint, a)):
        expected = unit * call(rows)
        out = laid_out(0 * expected, layout)
        call(laid_out(unit * rows, layout), out=out)
        assert error(out, expected) < BOUNDS[dtype]
        assert np.isnan(out.base).sum() == out.base.size - out.size
    for call in (
        lambda a: lg.shift(a, tau, eta=900, check=False),
        lambda a: lg.truncate(a, 0.3, eta=900),
        lambda a: lg.derivative(a, eta=900),
        lambda a: (
            lg.Series(a, 900, DT, 9).energy()[:, None] ** 0.5
            * (unit / abs(unit)) ** np.iscomplexobj(a)
        ),
    ):
        assert error(call(laid_out(unit * a, layout)), unit * call(a)) < BOUNDS[dtype]


def test_a_large_result_lies_as_its_input_does(kernel, rng):
    plan, traces = plan_on(kernel, 100, 1700, 4096), rng.standard_normal((100, 2, 320), np.float32)
    a = plan.forward(traces, axis=0)
    assert a.flags.c_contiguous
    assert np.array_equal(a.T, plan.forward(traces.T.copy()))
    assert (
        error(a[:, 1, -9:].T, plan_on("numpy", 100, 1700, 4096).forward(traces[:, 1, -9:].T)) < 5e-6
    )


def operations(a, b, n_out, alpha):
    tau, options = np.linspace(0, a.shape[1] / 200, len(a)), {"eta": 900, "alpha": alpha}
    timed = (lg.shift,) if alpha else (lg.shift, lg.conjugate, lg.truncate)
    for call, delays in product(timed, (tau, tau[len(a) // 2])):
        yield call(a, delays, n_terms=n_out, check=False, **options)
    for other in (b, b[0]):
        yield lg.convolve(a, other, n_terms=n_out, alpha=alpha)
    yield lg.derivative(a, **options)
    yield lg.derivative(a, eta=900, initial=tau)
    yield lg.Series(a, 900, DT, 9, alpha=alpha).integral().coefficients
    yield lg.spectrum(a, np.linspace(-300, 900, 77), **options)
    x, sums = np.r_[0, np.linspace(0.3, 4.2 * a.shape[1], 200)], np.empty((len(a), 201), a.dtype)
    AnyTimes(shared_backend("cpu"), a.shape[1], alpha)(a, x, 1.0, sums)
    yield sums
    yield lg.laguerre_functions(n_out, 900 * tau, alpha=alpha)


@settings(max_examples=12)
@given(st.integers(1, 37), *[st.integers(1, 900)] * 3, st.sampled_from([0, 0, 1.5]))
def test_the_operations_agree_with_the_mirror(kernel, dtype, count, n_a, n_b, n_out, alpha):
    rng = np.random.default_rng(0)
    a, b = (rng.standard_normal((count, n)).astype(dtype) for n in (n_a, n_b))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LAGUERRE_GPU_KERNEL", "numpy")
        mirrored = list(operations(a.astype(float), b.astype(float), n_out, alpha))
    for found, expected in zip(operations(a, b, n_out, alpha), mirrored, strict=True):
        scale = max(
            np.linalg.norm(expected), np.linalg.norm(a)
        )  # a shift may leave next to nothing
        assert np.linalg.norm(found - expected) < BOUNDS[dtype] * scale


def test_a_nan_spoils_only_its_own_series(kernel, dtype, rng, monkeypatch):
    a = rng.standard_normal((21, 300)).astype(dtype)
    b = a[::-1].copy()
    clean, a[5, 100] = list(operations(a, b, 300, 0))[:-1], np.nan
    monkeypatch.setattr("laguerre_gpu._dispatch.checks.require_finite", lambda *_: None)
    for spoilt, expected in zip(operations(a, b, 300, 0), clean, strict=False):
        assert np.isnan(spoilt[5]).any()
        assert np.array_equal(np.delete(spoilt, 5, 0), np.delete(expected, 5, 0))


def test_the_functions_agree_with_extended_precision(kernel):
    x = np.array([0, 1e-3, 7.5, 150, 1400, 35200, 41000, 1e300, np.nan])
    exact = np.vstack([block for _, block in function_blocks(10_000, x[:-2])]).T
    found = lg.laguerre_functions(10_000, x)
    assert np.abs(found[:-2] - exact).max() < 1e-12
    assert not found[-2].any()
    assert np.isnan(found[-1]).all()


def test_loud_and_faint_neighbours(kernel, dtype, rng):
    traces = (rng.standard_normal((18, 257)) * np.resize([1e25, 1e-25], (18, 1))).astype(dtype)
    plan = plan_on(kernel, 257, dtype=dtype)
    a = plan.forward(traces)
    assert error(a, plan_on("numpy", 257, dtype=dtype).forward(traces)) < BOUNDS[dtype]
    assert error(plan.inverse(a), traces) < ROUND_TRIP[dtype]


@pytest.mark.parametrize("direction", ["forward", "adjoint", "inverse"])
def test_a_nan_spoils_only_its_own_trace(kernel, dtype, direction, rng, monkeypatch):
    plan = plan_on(kernel, 257, dtype=dtype)
    rows = rng.standard_normal((21, 257 if direction == "forward" else plan.n_terms)).astype(dtype)
    clean, rows[5, 100] = getattr(plan, direction)(rows), np.nan
    monkeypatch.setattr("laguerre_gpu._dispatch.checks.require_finite", lambda *_: None)
    spoilt = getattr(plan, direction)(rows)
    assert np.isnan(spoilt[5]).any()
    assert np.array_equal(np.delete(spoilt, 5, 0), np.delete(clean, 5, 0))


def test_the_number_of_workers_changes_no_bit(kernel, rng):
    traces = rng.standard_normal((1025, 300), np.float32)
    one, three = (plan_on(kernel, 300, workers=n).forward(traces) for n in (1, 3))
    assert np.array_equal(one, three)


def test_a_long_call_is_interrupted_between_blocks(kernel, monkeypatch):
    plan, calls, run = plan_on(kernel, 300, workers=1), [], compiled._Kernel.__call__
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")

    def interrupted(self, rows, out):
        calls.append(len(rows))
        run(self, rows, out)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(compiled._Kernel, "__call__", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    try:
        with pytest.raises(KeyboardInterrupt):
            plan.forward(np.broadcast_to(np.float32(1), (40_000, 300)))
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(calls) == 1
    assert calls[0] < 10_000


def test_a_failed_allocation_is_a_refusal(kernel, monkeypatch):
    plan = plan_on(kernel, 300)
    monkeypatch.setattr(
        "laguerre_gpu._backends.cpu.scratch._Arena.take", lambda *_: np.empty(1 << 60, "u1")
    )
    with pytest.raises(lg.LaguerreError, match="memory ran out"):
        plan.forward(np.ones(300, np.float32))


@pytest.fixture
def tables(module, monkeypatch):
    """The packed tables of a small forward map."""
    made, packed = [], compiled.packed
    monkeypatch.setattr(compiled, "packed", lambda chain: made.append(packed(chain)) or made[-1])
    plan_on("baseline", 30, 1500, 100)
    return made[0]


@pytest.fixture
def shortcut_tables(module, monkeypatch):
    made, packed = [], compiled.packed_shortcut
    monkeypatch.setattr(compiled, "packed_shortcut", lambda s: made.append(packed(s)) or made[-1])
    plan_on("baseline", 257, 2000, 1500).inverse(np.ones(1500, np.float32))
    return made[0]


def test_the_binding_refuses_wrong_arrays(module, tables):
    transform = module.float32.Transform("baseline", tables)
    given, out = np.ones((5, 30), np.float32), np.empty((5, 100), np.float32)
    scratch = np.empty(transform.scratch_bytes(True), np.uint8)
    transform.to_terms(given, out, scratch, True)
    frozen = out.copy()
    frozen.flags.writeable = False
    unaligned = np.frombuffer(bytes(601), np.float32, offset=1).reshape(5, 30)
    for arguments in (
        (given[:4], out, scratch),
        (given[:, :29], out, scratch),
        (given, out[:, :99], scratch),
        (given.astype(np.int32), out, scratch),
        (given.astype(np.complex64), out, scratch),
        (given.astype(float), out, scratch),
        (given[0], out[0], scratch),
        (given, frozen, scratch),
        (unaligned, out, scratch),
        (given, out, scratch[:-1]),
        (None, out, scratch),
    ):
        with pytest.raises((TypeError, ValueError)):
            transform.to_terms(*arguments, True)
    with pytest.raises(ValueError, match="instruction set"):
        module.float32.Transform("sse9", tables)
    with pytest.raises(ValueError, match="each row"):
        module.peaks("baseline", given, np.empty(4, np.float32))
    with pytest.raises(ValueError, match="four bytes"):
        module.decode("baseline", np.zeros((5, 119), np.uint8), given, True, True)


def test_the_binding_refuses_wrong_operands(module):
    kernels, rows, ones = module.float32, np.ones((5, 8), np.float32), np.ones(8)
    shared, own = (
        compiled.packed_convolution(Convolution(dtype=rows.dtype, length=16, kernel=kernel))
        for kernel in (ones, None)
    )
    one, each = (kernels.Filter("baseline", tables) for tables in (shared, own))
    out, long, scratch = rows.copy(), np.ones((5, 17), np.float32), np.empty(9000, np.uint8)
    each.run(rows, out, scratch, True, long, rows)
    assert np.allclose(out, 2 + np.arange(8), atol=1e-5)
    for call in (
        lambda: one.run(long, out, scratch, True),
        lambda: one.run(rows, long, scratch, True),
        lambda: one.run(rows, out, scratch[:99], True),
        lambda: one.run(rows, out, scratch, True, rows[:4]),
        lambda: one.run(rows, out, scratch, True, rows.astype(float)),
        lambda: one.run(rows, out, scratch, True, None, rows),
        lambda: each.run(rows, out, scratch, True),
        lambda: each.run(rows, out, scratch, True, None, long),
        lambda: kernels.Filter("baseline", replace(shared, twists=shared.twists[2:])),
        lambda: kernels.Filter("baseline", replace(shared, response=shared.response[2:])),
        lambda: kernels.Filter("baseline", replace(shared, form=4)),
        lambda: kernels.functions("baseline", ones, out, 0, False),
        lambda: kernels.running_sums("baseline", rows, out, False, ones[:7]),
        lambda: kernels.running_sums("baseline", rows, out, False, ones, ones[:4]),
        lambda: kernels.running_sums("baseline", long, out, False, ones),
        lambda: kernels.energies("baseline", rows, ones),
    ):
        with pytest.raises(ValueError, match="the kernel needs"):
            call()


def test_the_binding_refuses_wrong_tables(module, tables):
    band, grid = tables.bands[0], tables.series
    bands = (
        replace(band, first=band.first + grid.points),
        replace(band, bins=band.bins + 1),
        replace(band, weights=band.weights[1:]),
        replace(band, twists=band.twists.astype(float)),
        replace(band, n_samples=31),
    )
    for change in (
        *({"bands": [wrong]} for wrong in bands),
        {"bands": []},
        {"n_terms": 99},
        {"n_samples": 3},
        {"width": -1},
        {"scales": None},
        {"ending": 3},
        {"ending": 2},
        {"first_gain": 1.0},
        {"differenced": 0},
        {"sample_scales": np.ones(29, np.float32)},
        {"series": replace(grid, slots=grid.slots + 1)},
        {"series": replace(grid, radices=grid.radices[1:])},
        {"series": replace(grid, twiddles=grid.twiddles[2:])},
    ):
        with pytest.raises(ValueError, match="the kernel needs"):
            module.float32.Transform("baseline", replace(tables, **change))


def test_the_binding_refuses_a_wrong_shortcut(module, tables, shortcut_tables):
    build, shortcut = partial(module.float32.Transform, "baseline"), shortcut_tables.shortcut
    band = shortcut_tables.bands[0]
    for change in (
        {"shortcut": replace(shortcut, reaches=shortcut.reaches + shortcut.n_early)},
        {"shortcut": replace(shortcut, head=shortcut.head[1:])},
        {"shortcut": replace(shortcut, probe_step=0)},
        {"shortcut": replace(shortcut, n_last=1501)},
        {"first_gain": None},
        {"bands": [band, band]},
        {"bands": [replace(band, first=band.first + 1)]},
        {"bands": [replace(band, bins=band.bins + shortcut_tables.series.points)]},
    ):
        with pytest.raises(ValueError, match="the kernel needs"):
            build(replace(shortcut_tables, **change))
    terms, out = np.ones((5, 1500), np.float32), np.empty((5, 257), np.float32)
    scratch, passed = np.empty(1 << 20, np.uint8), np.empty(5, bool)
    for call in (
        lambda: build(tables).shortcut(terms, out, scratch, True, passed),
        lambda: build(shortcut_tables).shortcut(terms, out, scratch, True, passed[:4]),
        lambda: build(shortcut_tables).shortcut(terms[:, 1:], out, scratch, True, passed),
        lambda: build(shortcut_tables).shortcut(terms, out, scratch[:999], True, passed),
    ):
        with pytest.raises(ValueError, match="the kernel needs"):
            call()


@pytest.mark.parametrize("order", "<>")
def test_ibm_words_decode_to_their_definition(kernel, order, rng):
    words = rng.integers(0, 2**32, (7, 1001), np.uint32)
    powers = 4 * ((words >> 24 & 127).astype(int) - 64) - 24
    exact = np.ldexp((words & 0xFFFFFF).astype(float), powers) * np.where(words >> 31, -1, 1)
    raw = words.astype(order + "u4").view(np.uint8)
    with np.errstate(over="ignore"):
        assert np.array_equal(samples.decode(raw, "ibm32", order, "float32"), exact.astype("f4"))


@pytest.mark.parametrize("name", ["ibm32", "float32"])
@pytest.mark.parametrize("order", "<>")
def test_encoding_agrees_with_the_mirror(kernel, name, order, rng):
    values = rng.integers(0, 2**32, (7, 1001), np.uint32).view(np.float32)
    values = np.where(np.isfinite(values) & (values != 0), values, np.float32(0))
    ours, mirror = np.empty((2, 7, 4004), np.uint8)
    samples.encode(values, ours, name, order, 0, 0.0)
    samples.encode(values.astype(float), mirror, name, order, 0, 0.0)
    assert np.array_equal(ours, mirror)


def test_peaks(kernel, dtype, rng):
    rows = rng.standard_normal((6, 131)).astype(dtype)
    rows[1, 130], rows[2, 0], rows[3] = np.nan, -np.inf, 0
    assert np.array_equal(_compiled.peaks(rows), np.abs(rows).max(axis=1), equal_nan=True)


def test_the_environment_chooses(module, monkeypatch):
    monkeypatch.delenv("LAGUERRE_GPU_KERNEL", raising=False)
    assert lg.Plan(300, DT, device="cpu").kernel == module.INSTRUCTION_SETS[0]
    monkeypatch.setenv("LAGUERRE_GPU_NUMBA", "0")
    assert lg.Plan(300, DT, device="cpu").kernel == "numpy"
    monkeypatch.setenv("LAGUERRE_GPU_KERNEL", "neon")
    with pytest.raises(lg.LaguerreError, match=r"LAGUERRE_GPU_KERNEL is 'neon'.*avx2"):
        lg.Plan(300, DT, device="cpu")
    monkeypatch.setenv("LAGUERRE_GPU_KERNEL", "avx512")
    monkeypatch.setattr(module, "INSTRUCTION_SETS", ("baseline",))
    with pytest.raises(lg.LaguerreError, match="runs only baseline, numpy"):
        lg.Plan(300, DT, device="cpu")


def test_without_the_kernel_the_command_says_how_to_get_it(tmp_path):
    np.save(tmp_path / "in.npy", np.ones((4, 900), np.float32))
    hidden = "import sys; sys.modules['laguerre_gpu._kernel'] = None; import laguerre_gpu.__main__"
    for arguments in ("forward in.npy out.zarr --dt 0.004", "selftest"):
        command = [sys.executable, "-c", hidden, *arguments.split(), "--device", "cpu"]
        printed = subprocess.check_output(command, cwd=tmp_path, text=True)
        assert "was not built; install a C++ compiler" in printed


def test_a_repeated_transform_reuses_its_tables_within_a_bound(rng):
    traces = rng.standard_normal((2, 900), np.float32)
    first = lg.transform(traces, DT, device="cpu")._plan._engines
    assert lg.transform(traces + 1, DT, device="cpu")._plan._engines is first
    for n_samples in range(800, 820):
        lg.transform(traces[:, :n_samples], DT, device="cpu")
    assert lg.transform(traces, DT, device="cpu")._plan._engines is not first
    assert len(cache._kept) <= 8
