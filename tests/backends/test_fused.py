"""The fused GPU kernel, and the choice between it and the cuFFT path."""

from functools import partial

import numpy as np
import pytest
from conftest import REAL_GPU
from harness.recording import recording
from references import direct_sum, error, exponential, function_blocks
from scipy.special import roots_legendre
from test_cuda import warm_launches

import laguerre_gpu as lg
from laguerre_gpu._algorithms.even_angles import forward_chain, shortcut

BOUNDS = {"float32": 3e-6, "float64": 1e-10}
DIRECTIONS = "forward", "adjoint", "inverse"
INVERSE_KERNELS = {
    "table": ["gemm"],
    "general": ["to_samples"],
    "short": ["to_samples_even", "to_samples"],
}
PASSED_ARGUMENT = 10  # of to_samples_even


@pytest.fixture
def fused(cupy, monkeypatch):
    monkeypatch.setenv("LAGUERRE_GPU_FUSED", "1")


def plans(*sizes, **options):
    return (lg.Plan(*sizes, method="fast", device=d, **options) for d in ("cuda", "cpu"))


def assert_agrees(cupy, gpu, cpu):
    traces = np.random.default_rng(0).standard_normal((3, cpu.n_samples)).astype(cpu.dtype) + 1
    for name in DIRECTIONS:
        given = traces if name == "forward" else cpu.forward(traces)
        given[0, given.shape[1] // 2] += given.std()  # so that it takes the general inverse
        found = getattr(gpu, name)(cupy.asarray(given))
        assert error(found, getattr(cpu, name)(given)) < BOUNDS[cpu.dtype.name]


@pytest.mark.parametrize(
    ("sizes", "options"),
    [
        ((1500, 0.008, 1800, 8192), {}),
        pytest.param((1500, 0.008, 1800, 8192), {"dtype": "float64"}, marks=pytest.mark.thorough),
        ((257, 0.004, 1700, 1301), {"dtype": "float64", "far_end": "band 0.25"}),
        ((257, 0.004, 1700, 301), {}),  # so few terms that it takes even frequencies
        ((1, 1.0, 5, 1), {}),
        ((333, 0.004, 45, 97), {"dtype": "float64"}),
        ((9, 0.004), {"dtype": "float64", "alpha": 1.5}),
    ],
)
def test_it_agrees_with_the_cpu(cupy, fused, sizes, options):
    gpu, cpu = plans(*sizes, **options)
    if not (REAL_GPU and sizes[0] == 1500):  # which a small card does not fit
        assert gpu.kernel == "cuda-fused"
    assert_agrees(cupy, gpu, cpu)


def forward_matrix(plan):
    """The terms of each lone sample, by quadrature of the documented interpolation kernel.

    Only the weights that predict samples past the two ends come from the library.
    """
    sampling, samples = plan._settings.problem().sampling, np.eye(plan.n_samples)
    before, after = sampling.before(), sampling.after()
    continued = np.hstack(
        [samples[:, : len(before)] @ before, samples, samples[:, -len(after) :] @ after]
    )
    places = np.arange(continued.shape[1]) - before.shape[1]

    # Gauss–Legendre in √t, to where the last kernel has died out, with 25 radians to a panel.
    steps = places[-1] + 140
    radians = 2 * np.sqrt(plan.n_terms * plan.eta * steps * plan.dt) + 2 * np.pi * steps
    n_panels = int(radians / 25)
    nodes, weights = roots_legendre(20)
    width = np.sqrt(steps * plan.dt) / n_panels
    root = width * (np.arange(n_panels)[:, None] + (nodes + 1) / 2).ravel()
    u = root**2 / plan.dt - places[:, None]
    kernels = np.sinc(u) * np.exp(-((np.pi * u / 76) ** 2))
    weighted = continued @ kernels * np.tile(weights, n_panels) * width * root
    blocks = function_blocks(plan.n_terms, plan.eta * root**2)
    return np.hstack([weighted @ block.T for _, block in blocks])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("n_samples", "eta", "n_terms", "dtype", "form", "inverse"),
    [
        (2, 1700, 811, "float32", "even angles", "table"),
        (13, 1700, 7, "float64", "even frequencies", "table"),
        (223, 3000, 6007, "float32", "even angles", "short"),
        (251, 2000, 2503, "float64", "even angles", "short"),
        (331, 1700, 3083, "float32", "even angles", "short"),
        (405, 1700, 61, "float64", "even frequencies", "general"),
    ],
)
def test_each_fused_kernel_matches_its_reference(
    cupy, fused, machine, rng, n_samples, eta, n_terms, dtype, form, inverse
):
    """The inverse of a very short trace is a product with a table, and has no fused kernel."""
    plan = lg.Plan(n_samples, 0.004, eta, n_terms, dtype, "fast", "cuda")
    assert plan.kernel == "cuda-fused"

    def check(call, rows, kernels, expected):
        rows = cupy.asarray(rows, dtype)
        launches = warm_launches(machine, call, rows)
        assert [name for name in launches if not name.startswith("cupy_")] == kernels
        assert error(call(rows), expected) < BOUNDS[dtype], kernels

    matrix = forward_matrix(plan)
    traces = rng.standard_normal((3, n_samples), dtype)
    noise = rng.standard_normal((3, n_terms), dtype)
    suffix = "_even" if form == "even angles" else ""
    check(plan.forward, traces, [f"to_terms{suffix}"], traces @ matrix)
    check(plan.adjoint, noise, [f"to_samples{suffix}"], noise @ matrix.T)

    # The series of traces pass the shortcut's check. Noise is left to the general inverse.
    series = np.vstack([plan.forward(traces), noise])
    samples = direct_sum(series, eta, plan.dt * np.arange(n_samples))
    check(plan.inverse, series, INVERSE_KERNELS[inverse], samples)
    if inverse == "short":
        with recording() as launches:
            plan.inverse(cupy.asarray(series))
        assert launches[0].after[PASSED_ARGUMENT].tolist() == [1, 1, 1, 0, 0, 0]

    # exp(rt) ∗ exp(st) = (exp(rt) − exp(st))/(r − s). These rates fill all of the terms.
    r, s = -0.1 * eta / n_terms, -eta / n_terms
    a, b = exponential(r, eta, n_terms), exponential(s, eta, n_terms)
    check(partial(lg.convolve, b=b.astype(dtype)), a, ["convolve"], (a - b) / (r - s))


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.thorough)])
def test_each_direction_takes_few_launches_and_no_wait(cupy, fused, machine, dtype):
    plan = lg.Plan(1500, 0.008, 1800, 8192, dtype)
    traces, terms = cupy.ones((2, 1500), dtype), cupy.ones((2, 8192), dtype)
    assert warm_launches(machine, plan.forward, traces) == ["to_terms_even"]
    assert warm_launches(machine, plan.adjoint, terms) == ["to_samples_even"]
    assert warm_launches(machine, plan.inverse, terms) == ["to_samples_even", "to_samples"]
    assert machine.memory_queries == 0


@pytest.mark.parametrize("sizes", [(1800, 8192), (None, None)])
@pytest.mark.parametrize(("dtype", "most"), [("float32", 48 << 10), ("float64", 99 << 10)])
def test_two_blocks_fit_a_multiprocessor_and_float64_a_consumer_card(cupy, sizes, dtype, most):
    from laguerre_gpu._backends.cuda.fused.even import EvenToSamples, EvenToTerms

    problem = lg.Plan(1500, 0.008, *sizes, dtype, device="cpu")._settings.problem()
    inverse = shortcut(problem, general_operations=np.inf)
    for kernel in (
        EvenToTerms(forward_chain(problem, to_terms=True)),
        EvenToSamples(forward_chain(problem, to_terms=False)),
        EvenToSamples(inverse.chain, inverse),
    ):
        assert kernel.shared_bytes <= most


def test_what_does_not_fit_goes_in_blocks_that_fill_the_card(cupy, fused, machine):
    plan = lg.Plan(15000, 0.008, 900, 65536)
    launches = warm_launches(machine, plan.forward, cupy.ones((40, 15000), np.float32))
    assert plan.kernel == "cuda"
    assert launches.count("gather") == 1


def test_a_warm_inverse_on_the_cufft_path_makes_few_launches(cupy, machine):
    plan = lg.Plan(1500, 0.008, 1800, 8192, method="fast")
    assert len(warm_launches(machine, plan.inverse, cupy.ones((1024, 8192), np.float32))) <= 60


def test_only_a_plan_waits_for_a_compiler(cupy, machine, monkeypatch, rng):
    monkeypatch.delenv("LAGUERRE_GPU_FUSED")
    traces = cupy.asarray(rng.standard_normal((40, 700), np.float32))
    machine.reset()
    lg.transform(traces, 0.004, tol=0.01, method="fast").inverse(650)
    assert not [name for name in machine.launches if name.startswith("to_")]


def operations(a, b):
    tau = np.linspace(0.01, 0.2, len(a))
    for call in (lg.shift, lg.conjugate, lg.truncate):
        for delays, n_terms in ((0.1, 700), (tau, 500)):
            yield call(a, delays, eta=900, n_terms=n_terms, check=False)
    yield from (lg.convolve(a, b), lg.convolve(a, b[0]), lg.convolve(a * 1j, b + 1j))


def test_the_fused_convolution_agrees_with_the_cpu(cupy, fused, machine, dtype, rng):
    a, b = rng.standard_normal((2, 5, 580)).astype(dtype)
    for found, expected in zip(
        operations(cupy.asarray(a), cupy.asarray(b)), operations(a, b), strict=True
    ):
        assert error(found, expected) < BOUNDS[dtype]
    for call in (lg.shift, lg.conjugate, lg.truncate):
        assert warm_launches(machine, call, cupy.asarray(a), 0.1, eta=900, check=False) == [
            "convolve"
        ]


def test_each_level_of_the_cascade_is_one_launch(cupy, fused, machine, rng):
    traces, counts = rng.standard_normal((3, 300), np.float32), []
    for pieces in (2, 4, 16):
        gpu, cpu = (lg.Plan(300, 0.004, pieces=pieces, device=d) for d in ("cuda", "cpu"))
        counts.append(len(warm_launches(machine, gpu.forward, cupy.asarray(traces))))
        assert error(gpu.forward(traces), cpu.forward(traces)) < 3e-6
    assert np.diff(counts).tolist() == [1, 2]


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("fault", ["differs", "no compiler"])
def test_a_failed_convolution_is_never_believed(cupy, fused, machine, monkeypatch, fault, check):
    from laguerre_gpu._backends.cuda import card
    from laguerre_gpu._backends.cuda.fused import convolution

    def faulty(name, threads, *arguments, **options):
        if fault == "no compiler":
            raise RuntimeError(fault)
        launch(name, threads, *arguments, **options)
        arguments[6][:, 70] += 0.1

    launch, a = (
        convolution.launch,
        np.float32(np.exp(-(((np.arange(580) - 60) / 9) ** 2)) * (-1) ** np.arange(580)),
    )
    monkeypatch.setattr(convolution, "launch", faulty)
    monkeypatch.setattr(card.card_of(0), "verdicts", {})
    monkeypatch.setattr("laguerre_gpu._dispatch.cache._kept", {})
    with pytest.warns(lg.LaguerreWarning, match=f"{fault}.*cuFFT path") as caught:
        first, second = (lg.shift(cupy.asarray(a), 0.01, eta=900, check=check).get() for _ in "12")
    expected = lg.shift(a, 0.01, eta=900)
    assert len(caught) == 1
    assert error(second, expected) < 3e-6
    assert error(first, expected) < 3e-6 or (not check and np.isnan(first).all())


@pytest.mark.parametrize(("times", "kernel"), [((1, 2), "cuda-fused"), ((2, 1), "cuda")])
def test_the_faster_path_is_kept(cupy, machine, monkeypatch, times, kernel):
    def timed(call, index):
        call()
        return times[not machine.launches[-1].startswith("to_terms")]

    monkeypatch.delenv("LAGUERRE_GPU_FUSED", raising=False)
    monkeypatch.setattr("laguerre_gpu._backends.cuda.fused.choice.timed", timed)
    assert lg.Plan(300, 0.004, method="fast").kernel == kernel
    monkeypatch.setenv("LAGUERRE_GPU_FUSED", "0")
    assert lg.Plan(300, 0.004, method="fast").kernel == "cuda"
    monkeypatch.setenv("LAGUERRE_GPU_FUSED", "yes")
    with pytest.raises(lg.LaguerreError, match="must be 0, 1 or unset"):
        lg.Plan(300, 0.004, method="fast")


@pytest.mark.parametrize("pinned", ["", "1"])
@pytest.mark.parametrize("fault", ["differs", "shared memory", "no compiler"])
def test_a_failure_gives_one_warning_and_cufft(cupy, fused, machine, monkeypatch, fault, pinned):
    from laguerre_gpu._backends.cuda.fused import even

    launch = even.launch

    def faulty(name, threads, *arguments, shared, **options):
        if fault == "no compiler":
            raise RuntimeError(fault)
        launch(name, threads, *arguments, **options, shared=shared + (fault != "differs") * 2**18)
        arguments[-2][:, 7] *= 1.1

    monkeypatch.setattr(even, "launch", faulty)
    monkeypatch.setenv("LAGUERRE_GPU_FUSED", pinned)
    with pytest.warns(lg.LaguerreWarning, match=f"{fault}.*cuFFT path") as caught:
        gpu, cpu = plans(300, 0.004)
        assert_agrees(cupy, gpu, cpu)
    assert len(caught) == 1
    assert gpu.kernel == "cuda"


def test_a_faulty_shortcut_gives_one_warning_and_the_general_inverse(cupy, fused, monkeypatch):
    from laguerre_gpu._backends.cuda.fused import even

    def passing_all(name, threads, *arguments, **options):
        launch(name, threads, *arguments, **options)
        if name == "to_samples_even":
            arguments[10][...] = 1

    launch = even.launch
    monkeypatch.setattr(even, "launch", passing_all)
    with pytest.warns(lg.LaguerreWarning, match="differs.*the general inverse") as caught:
        assert_agrees(cupy, *plans(1500, 0.008, 1800, 8192))
    assert len(caught) == 1


def test_the_harness_refuses_what_a_card_would(cupy, machine):
    kernel = cupy.RawKernel(
        'extern "C" __global__ void last(float* out, int n) {'
        "  extern __shared__ float values[]; values[n - 1] = 7; *out = values[n - 1]; }",
        "last",
    )
    out, refused = cupy.zeros(1, np.float32), cupy.cuda.driver.CUDADriverError

    def run(size):
        kernel((1,), (1,), (out, np.int32(size // 4)), shared_mem=size)
        return float(out[0])

    with pytest.raises(refused):
        run(49 << 10)
    kernel.max_dynamic_shared_size_bytes = 64 << 10
    assert run(64 << 10) == 7
    with pytest.raises(refused):
        run(65 << 10)
    with pytest.raises(refused):
        kernel.max_dynamic_shared_size_bytes = machine.shared_bytes + 1


@pytest.mark.parametrize(("first", "kernel"), [("1", "cuda-fused"), ("0", "cuda")])
def test_a_resumed_run_repeats_the_choice(cupy, monkeypatch, tmp_path, rng, first, kernel):
    monkeypatch.setattr("laguerre_gpu._files.store.format._BLOCK_BYTES", 20_000)
    np.save(tmp_path / "in.npy", rng.standard_normal((30, 300), np.float32))
    paths, options = (tmp_path / "in.npy", tmp_path / "out.npy"), {"dt": 0.004, "method": "fast"}

    def stop(done, total):
        raise KeyboardInterrupt

    monkeypatch.setenv("LAGUERRE_GPU_FUSED", first)
    with pytest.raises(KeyboardInterrupt):
        lg.forward_file(*paths, **options, progress=stop)
    monkeypatch.setenv("LAGUERRE_GPU_FUSED", str(1 - int(first)))
    report = lg.forward_file(*paths, **options, resume=True)
    assert report.kernel == kernel
    assert 0 < report.n_resumed < 30
