"""What a plan and `transform` accept, refuse and promise."""

import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from references import METHODS, ROUND_TRIP, error, host
from threadpoolctl import threadpool_info, threadpool_limits

import laguerre_gpu as lg
from laguerre_gpu import _threads as threads
from laguerre_gpu._backends.cpu.mirror import NumpyBackend

DT = 0.004


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_any_batch_shape_and_axis(xp, method, axis, rng):
    rows = rng.standard_normal((2, 3, 40), np.float32)
    plan = lg.Plan(40, DT, method=method)
    expected = lg.Plan(40, DT, method="matrix", device="cpu").forward(rows.reshape(6, 40))
    a = plan.forward(xp.asarray(np.moveaxis(rows, -1, axis).copy()), axis)
    assert error(np.moveaxis(host(a), axis, -1).reshape(6, -1), expected) < 3e-6
    assert error(np.moveaxis(host(plan.inverse(a, axis)), axis, -1), rows) < 1e-5


def test_unusual_arrays_just_work(device, rng):
    base = rng.integers(-999, 999, (6, 80))
    frozen = base.astype(np.float32)
    frozen.flags.writeable = False
    unaligned = np.frombuffer(b"\0" + frozen.tobytes(), np.float32, offset=1).reshape(6, 80)
    views = frozen[::-2, ::2], frozen.T.copy().T, frozen.astype(">f4"), frozen.astype(np.float16)
    for traces in (frozen, unaligned, *views, base.astype(np.int16), base, base.tolist()):
        before = np.array(traces)
        assert error(lg.transform(traces, DT, device=device).inverse(), before) < 1e-5
        assert np.array_equal(traces, before)


def test_precision_is_never_lost(rng):
    traces = rng.standard_normal(50)
    single, double = lg.Plan(50, DT), lg.Plan(50, DT, dtype="float64")
    assert single.forward(traces.astype(np.float32)).dtype == np.float32
    assert single.forward(traces.astype(np.int64)).dtype == np.float32
    assert double.forward(traces.astype(np.float32)).dtype == np.float64
    assert error(single.inverse(single.forward(traces)), traces) < 1e-10
    kinds = {"int16": "float32", "int32": "float64", "float32": "float32", "float64": "float64"}
    for given, result in kinds.items():
        assert lg.transform(np.ones(5, given), DT).coefficients.dtype == result


@pytest.mark.parametrize("order", "CF")
def test_out_is_filled_and_returned(xp, order, rng):
    plan, traces = lg.Plan(30, DT), xp.asarray(rng.standard_normal((4, 30), np.float32))
    out = xp.empty((4, plan.n_terms), np.float32, order)
    assert plan.forward(traces, out=out) is out
    assert error(plan.inverse(out), traces) < 1e-5


def test_a_wrong_out_is_refused_and_left_alone():
    plan, traces = lg.Plan(8, DT, 900, 8), np.ones((3, 8), np.float32)
    frozen = np.zeros((3, 8), np.float32)
    frozen.flags.writeable = False
    wrong = {"shape": np.zeros((8, 3), np.float32), "dtype": np.zeros((3, 8)), "read-only": frozen}
    for message, out in (wrong | {"shares memory": traces, "not a list": [0]}).items():
        with pytest.raises(lg.LaguerreError, match=message):
            plan.forward(traces, out=out)
    out, traces[2, 1] = np.zeros((3, 8), np.float32), np.nan
    with pytest.raises(lg.LaguerreError, match="NaN"):
        plan.forward(traces, out=out)
    assert not out.any()


@pytest.mark.parametrize(
    ("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinite"), (3e38, "overflow")]
)
def test_bad_values_are_named(device, value, word):
    traces = np.zeros((5000, 20), np.float32)
    traces[4321, 7] = traces[4900, 0] = value
    with pytest.raises(lg.LaguerreError, match=rf"trace 4321, sample 7 .*{word}"):
        lg.transform(traces, DT, device=device)
    with pytest.raises(lg.LaguerreError, match=r"trace \(43, 21\), sample 7"):
        lg.Plan(20, DT, device=device).forward(traces.reshape(50, 100, 20))


@pytest.mark.parametrize(
    ("traces", "message"),
    [
        (np.ones((0, 10)), "empty"),
        (np.ones(11), "11 samples.* 10"),
        (1.0, "single number"),
        (["a"] * 10, "real numbers"),
        ([[1], [1, 2]], "cannot be read"),
        (np.ma.masked_less(np.arange(10.0), 3), "masked"),
    ],
)
def test_bad_arrays(traces, message):
    with pytest.raises(lg.LaguerreError, match=message):
        lg.Plan(10, DT).forward(traces)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({name: bad}, name) for name in ("dt", "eta") for bad in (0, -1, np.nan, np.inf, "1")),
        *(({name: bad}, name) for name in ("n_samples", "n_terms", "workers") for bad in (0, 2.5)),
        *(({"pieces": bad}, "pieces") for bad in (0, 3, 128)),
        ({"pieces": 2, "method": "fast"}, "belongs to"),
        ({"padding": 0.5}, "at least 1"),
        ({"n_terms": 10**12}, "limit"),
        ({"eta": 1e-300}, "units"),
        ({"dtype": "int16"}, "dtype"),
        ({"method": "quick"}, "method"),
        ({"device": "gpu"}, "device"),
        ({"continuation": "smooth"}, "float64"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(lg.LaguerreError, match=message):
        lg.Plan(**({"n_samples": 100, "dt": DT} | options))


def test_other_refusals():
    with pytest.raises(lg.LaguerreError, match="dt is missing"):
        lg.transform(np.ones(4))
    with pytest.raises(lg.LaguerreError, match="axis 2"):
        lg.transform(np.ones((4, 4)), DT, axis=2)
    with pytest.raises(lg.LaguerreError, match="no adjoint"):
        lg.Plan(9, DT, 900, 9, padding=2).adjoint(np.ones(9))


@pytest.mark.parametrize("options", [{"method": "matrix"}, {"pieces": 2}])
def test_a_table_too_large_is_refused(options):
    with pytest.raises(lg.LaguerreError, match=r'TB of memory.*method="fast"') as raised:
        lg.Plan(2_000_000, DT, **options)
    assert isinstance(raised.value, MemoryError)


def test_too_few_terms_warn_with_a_remedy_that_works(xp, rng):
    traces = xp.asarray(rng.standard_normal((3, 200), np.float32))
    with pytest.warns(lg.LaguerreWarning, match="cannot hold the data") as caught:
        lg.transform(traces, DT, eta=900, n_terms=300)
    assert caught[0].filename == __file__
    needed = int(str(caught[0].message).split("held by ")[1].split()[0])
    assert error(lg.transform(traces, DT, eta=900, n_terms=needed).inverse(), traces) < 1e-5


def test_terms_alone_hold_the_widest_band():
    t = DT * np.arange(1000)
    tone = np.sin(2 * np.pi * 25 * t) * np.exp(-(((t - 2) / 0.5) ** 2))  # needs 2π·25·4 terms
    assert error(lg.transform(tone, DT, n_terms=700).inverse(), tone) < 1e-5


def test_a_plan_is_immutable_and_picklable(device, dtype, rng):
    plan = lg.Plan(300, DT, dtype=dtype, device=device, pieces=4)
    for name in ("eta", "anything"):
        with pytest.raises(AttributeError):
            setattr(plan, name, 1)
    traces, stored = rng.standard_normal((3, 300)).astype(dtype), pickle.dumps(plan)
    assert len(stored) < 1000
    assert np.array_equal(pickle.loads(stored).forward(traces), plan.forward(traces))


def test_auto_says_what_it_chose():
    assert lg.Plan(1500, 0.008, 1800, 8192, device="cpu").method == "fast"
    assert lg.Plan(20, 0.008, device="cpu").method in ("matrix", "split")
    assert "method='fast'" in repr(lg.Plan(15000, 0.008, 900, 65536, device="cpu"))
    plan = lg.Plan(100, DT, 900, 1000, method="matrix", device="cpu")
    assert 1000 * 100 * 4 < plan.nbytes < 1000 * 400 * 4
    assert "memory=1.2" in repr(plan)
    # For one trace, building a matrix cannot pay.
    assert lg.transform(np.ones(60, np.float32), DT, device="cpu")._plan.method == "fast"


def test_threads_share_a_plan_and_blas_is_left_as_found(device, rng):
    plans = [lg.Plan(300, DT, method=m, device=device, workers=2) for m in ("matrix", "fast")]
    batches = [rng.standard_normal((5 + 9 * i, 300), np.float32) for i in range(8)]
    with threadpool_limits(3, "blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            backs = pool.map(
                lambda i: plans[i % 2].inverse(plans[i % 2].forward(batches[i])), range(8)
            )
        assert threadpool_info() == before
    assert max(map(error, backs, batches)) < ROUND_TRIP["float32"]


def test_blas_is_held_and_restored_by_calls_that_overlap_on_two_threads():
    """The first call starts on one thread, and the last ends on another."""

    def openblas_threads():
        return {
            pool["num_threads"] for pool in threads._blas().select(internal_api="openblas").info()
        }

    if not openblas_threads():
        pytest.skip("NumPy has another BLAS")
    first, last = threads.serial_blas(), threads.serial_blas()
    with threadpool_limits(3, "blas"), ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(last.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert openblas_threads() == {1}
        other.submit(last.__exit__, None, None, None).result()
        assert openblas_threads() == {3}


@pytest.mark.parametrize("workers", [1, 3])
def test_workers_bounds_the_threads(monkeypatch, workers):
    monkeypatch.setenv("LAGUERRE_GPU_KERNEL", "numpy")
    seen, extend = set(), NumpyBackend.extend
    meeting = threading.Barrier(workers)

    def spy(*arguments):
        seen.add(threading.get_ident())
        assert {pool["num_threads"] for pool in threads._blas().info()} <= {1}
        meeting.wait(60)
        return extend(*arguments)

    monkeypatch.setattr(NumpyBackend, "extend", spy)
    lg.Plan(50, DT, method="fast", device="cpu", workers=workers).forward(np.ones((48, 50)))
    assert len(seen) == workers


def test_the_default_workers_respect_affinity(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: {0, 5, 9}, raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: 8)
    assert threads.default_workers() == 3


def test_importing_loads_nothing_heavy():
    heavy = ["matplotlib", "zarr", "dask", "torch", "cupy", "numba", "xarray", "segyio", "typer"]
    heavy += ["scipy.fft", "scipy.special", "scipy.linalg"]
    code = f"import sys, laguerre_gpu; sys.exit(', '.join(set({heavy}) & set(sys.modules)) or 0)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_an_unaligned_output(rng):
    plan, traces = lg.Plan(300, DT, device="cpu"), rng.standard_normal((20, 300), np.float32)
    out = np.frombuffer(bytearray(80 * plan.n_terms + 1), np.float32, offset=1).reshape(20, -1)
    assert plan.forward(traces, out=out) is out
    assert np.array_equal(out, plan.forward(traces))
