"""The fast method at even angles, and the shortcut of the inverse for band-limited series."""

from functools import cache

import numpy as np
import pytest
from conftest import unavailable
from hypothesis import given, settings
from hypothesis import strategies as st
from references import (
    ROUND_TRIP,
    WAVELET,
    WAVELET_DT,
    error,
    expected_of,
    function_blocks,
    host,
    wavelet_series,
)

import laguerre_gpu as lg
from laguerre_gpu import _compiled
from laguerre_gpu._algorithms.methods.fast import at_even_angles, at_even_frequencies, cheapest_form
from laguerre_gpu._backends import create_backend
from laguerre_gpu._backends.cpu import compiled, shortened
from laguerre_gpu._choice.parameters import Settings

DT = 0.008
SIZES = 1500, DT, 1800, 8192
PASSED_ARGUMENT = 10  # of to_samples_even
GATHERS = expected_of("gathers")


@pytest.fixture(params=["compiled", "numpy", "cuda-fused"])
def xp(request, monkeypatch):
    """The array module of each back end that has the shortcut, with that back end chosen."""
    if request.param == "cuda-fused":
        cupy = request.getfixturevalue("cupy")
        monkeypatch.setenv("LAGUERRE_GPU_FUSED", "1")
        return cupy
    if request.param == "numpy":
        monkeypatch.setenv("LAGUERRE_GPU_KERNEL", "numpy")
    elif not _compiled.module():
        unavailable("the compiled kernel was not built")
    return np


def plan_for(xp, *sizes, dtype="float32"):
    device = "cpu" if xp is np else "cuda"
    return lg.Plan(*sizes, dtype=dtype, method="fast", device=device, workers=1)


def which_pass(plan, terms):
    """Whether each series takes the shortcut. One worker keeps the blocks in order."""
    if not isinstance(terms, np.ndarray):
        from harness.recording import recording

        plan.inverse(terms)  # the first use makes its own checks
        with recording() as launches:
            plan.inverse(terms)
        return launches[0].after[PASSED_ARGUMENT].astype(bool).tolist()
    verdicts, redo = [], shortened.redo_failures
    with pytest.MonkeyPatch.context() as patch:
        for module in (shortened, compiled):
            patch.setattr(module, "redo_failures", lambda *a: verdicts.extend(a[-1]) or redo(*a))
        plan.inverse(terms)
    return verdicts


def run_form(form_of, problem, direction, rows):
    backend = create_backend("cpu")
    method = form_of(problem).build(problem, backend)
    method.prepare_transpose()
    n_out = problem.n_terms if direction == "forward" else problem.sampling.n_samples
    out = np.empty((len(rows), n_out), rows.dtype)
    with compiled.scratch:
        getattr(method, direction)(rows, out)
    return out


@pytest.mark.parametrize("form_of", [at_even_angles, at_even_frequencies])
def test_each_form_matches_quadrature(form_of):
    problem = Settings.checked(501, WAVELET_DT, eta=800, n_terms=600, dtype="float64").problem()
    assert error(run_form(form_of, problem, "forward", WAVELET[None])[0], wavelet_series()) < 1e-12


@settings(max_examples=60)
@given(
    n_samples=st.integers(1, 300),
    eta_dt=st.floats(0.3, 40),
    n_terms=st.integers(2, 3000),
    options=st.sampled_from(
        [{}, {}, {"alpha": 1.5}, {"max_frequency": 20}, {"far_end": "band 0.12"}]
    ),
)
def test_the_forms_are_one_map_with_one_transpose(dtype, n_samples, eta_dt, n_terms, options):
    sizes = {"eta": eta_dt / DT, "n_terms": n_terms, **options}
    problem = Settings.checked(n_samples, DT, dtype=dtype, **sizes).problem()
    exact = problem.with_dtype(np.dtype(float))
    for direction, n_in in (("forward", n_samples), ("adjoint", n_terms)):
        rows = np.random.default_rng(0).standard_normal((7, n_in)).astype(dtype)
        found = run_form(at_even_angles, problem, direction, rows)
        expected = run_form(at_even_frequencies, exact, direction, rows.astype(float))
        assert error(found.ravel(), expected.ravel()) < ROUND_TRIP[dtype]


@pytest.mark.parametrize(
    ("eta", "n_terms", "cheaper"),
    [
        (None, None, at_even_angles),
        (1800, 8192, at_even_angles),
        (900, 65536, at_even_angles),
        (600, 1500, at_even_frequencies),
        (20, 500, at_even_frequencies),
    ],
)
def test_a_plan_takes_the_cheaper_form(eta, n_terms, cheaper):
    problem = Settings.checked(1500, DT, eta=eta, n_terms=n_terms).problem()
    assert cheapest_form(problem).fft_lengths == cheaper(problem).fft_lengths


def hard_traces(rng, n_samples):
    """Noise, a DC offset, a signal at Nyquist, and a spike at either end and at both."""
    traces = np.zeros((6, n_samples))
    traces[:2] = rng.standard_normal((2, n_samples)) + np.array([[0], [100]])
    traces[2] = (-1) ** np.arange(n_samples)
    traces[3, 0] = traces[4, -1] = traces[5, [0, -1]] = 1
    return (traces * rng.uniform(1, 2, (6, 1))).astype(np.float32)


@pytest.mark.thorough
@pytest.mark.parametrize("sizes", [SIZES, (1500, DT)])
def test_hard_traces_come_back_within_a_millionth(xp, sizes, rng):
    plan, traces = plan_for(xp, *sizes), hard_traces(rng, 1500)
    terms = plan.forward(xp.asarray(traces))
    assert error(plan.inverse(terms), traces) < 1e-6
    first = plan.eta * host(terms).sum(axis=1, dtype=float)
    assert (abs(first - traces[:, 0]) < 1e-6 * np.linalg.norm(traces, axis=1)).all()
    assert which_pass(plan, terms) == [True] * 6


@pytest.mark.parametrize("name", GATHERS)
def test_the_public_gathers_take_the_shortcut(data, dtype, name):
    gather = lg.read_gather(data / "gathers" / name, GATHERS[name]["dt"])
    live = gather.traces[gather.traces.any(axis=1)].astype(dtype)
    plan = lg.Plan(live.shape[1], gather.dt, dtype=dtype, device="cpu", workers=1)
    assert np.mean(which_pass(plan, plan.forward(live))) > 0.95


def test_a_lone_wavelet_takes_the_shortcut(xp, dtype):
    """All but a few dozen of its terms are at the level of rounding, like the last ones."""
    if xp is not np and dtype == "float64":
        pytest.skip("these kernels take g++ a minute")
    plan, arrivals = plan_for(xp, *SIZES, dtype=dtype), np.linspace(0.3, 5, 12)[:, None]
    phases = (np.pi * 8 * (DT * np.arange(1500) - arrivals)) ** 2
    terms = plan.forward(xp.asarray((1 - 2 * phases) * np.exp(-phases), dtype))
    assert which_pass(plan, terms) == [True] * 12


@cache
def summing_table():
    """The direct sum in extended precision, at every sample of the first 200 and some later."""
    samples = np.r_[:200, 200:1500:13, 1499]
    blocks = function_blocks(8192, np.longdouble(1800) * DT * samples)
    return samples, 1800 * np.vstack([block for _, block in blocks])


packets = st.tuples(
    st.floats(-0.02, 1.02),  # its place among the terms
    st.floats(0, np.pi),  # its angle
    st.floats(-0.5, 3.3),  # the logarithms of its width,
    st.floats(-1.5, 4),  # and of its norm, in the largest that the check lets through
)


@pytest.mark.thorough
def test_hidden_wave_packets_are_never_lost(xp, dtype):
    if xp is not np and dtype == "float64":
        pytest.skip("these kernels take g++ a minute, and test_fused.py compares them")
    plan, terms, verdicts = plan_for(xp, *SIZES, dtype=dtype), np.arange(8192), []
    clean = host(plan.forward(np.random.default_rng(0).standard_normal((1, 1500)).astype(dtype)))
    threshold = {"float32": 5e-7, "float64": 2e-14}[dtype] * np.linalg.norm(clean)
    samples, table = summing_table()

    @given(st.lists(packets, min_size=1, max_size=20 if xp is np else 3))
    def check(hidden):
        series = np.repeat(clean, len(hidden), axis=0)
        for row, (place, angle, width, size) in zip(series, hidden, strict=True):
            envelope = np.exp(-(((terms - 8192 * place) / 10**width) ** 2))
            packet = envelope * np.cos((np.pi + angle) * terms)
            row += threshold * 10**size * packet / max(np.linalg.norm(packet), 1e-3)
        found = host(plan.inverse(xp.asarray(series)))[:, samples]
        assert error(found, series.astype(float) @ table) < ROUND_TRIP[dtype]
        verdicts.extend(which_pass(plan, xp.asarray(series)))

    check()
    assert 0.1 < np.mean(verdicts) < 0.9


def test_the_worst_series_that_passes_stays_within_the_bound(xp, rng):
    """The Laguerre functions at one early sample, hidden in a series, all add up at that sample."""
    plan, (samples, table) = plan_for(xp, *SIZES), summing_table()
    clean = host(plan.forward(rng.standard_normal((1, 1500), np.float32)))
    shapes = table[:, 1:4].T * np.sin(np.pi * np.arange(8192) / 8192) ** 0.5
    shapes *= np.linalg.norm(clean) / np.linalg.norm(shapes, axis=1, keepdims=True)
    series = np.vstack([clean + size * shapes for size in (4e-7, 7e-7)]).astype(np.float32)
    assert which_pass(plan, xp.asarray(series)) == [True] * 3 + [False] * 3
    found = host(plan.inverse(xp.asarray(series)))
    expected = series.astype(float) @ table
    misses = np.linalg.norm(found[:, samples] - expected, axis=1)
    assert (misses < 1e-5 * np.linalg.norm(found, axis=1)).all()


def test_the_check_is_stricter_for_a_long_series(rng):
    """What slips through piles up 20 times here, so a share that passes above now fails."""
    plan = lg.Plan(8000, DT, 1800, 110_000, device="cpu")
    clean = plan.forward(rng.standard_normal((1, 8000), np.float32))
    shape = lg.laguerre_functions(110_000, 1800 * DT) * np.hanning(110_000) ** 0.25
    shape *= np.linalg.norm(clean) / np.linalg.norm(shape)
    series = np.vstack([clean + size * shape for size in (3e-7, 4.5e-7)]).astype(np.float32)
    assert which_pass(plan, series) == [True, False]
    second = 1800 * series.astype(float) @ lg.laguerre_functions(110_000, 1800 * DT)
    found = plan.inverse(series)
    assert (abs(found[:, 1] - second) < 1e-5 * np.linalg.norm(found, axis=1)).all()


@pytest.mark.parametrize(
    ("amplitude", "dt"), [(1e-24, DT), (1e24, DT), (1e-17, 1e17), (1e17, 1e-17)]
)
def test_the_check_holds_at_any_amplitude_and_in_any_unit(xp, amplitude, dt, rng):
    """Squares of such values underflow or overflow, and zero is within any bound."""
    plan = plan_for(xp, 1500, dt, 1800 * DT / dt, 8192)
    terms = host(plan.forward(amplitude * rng.standard_normal((2, 1500), np.float32)))
    terms[1, 4001] += 1e-3 * abs(terms[1]).max()
    assert which_pass(plan, xp.asarray(terms)) == [True, False]


def test_a_series_that_the_probes_miss_takes_the_general_inverse(xp):
    plan, (samples, table) = plan_for(xp, *SIZES), summing_table()
    terms = np.zeros((3, 8192), np.float32)
    terms[1:, 4001], terms[2, 0] = 1, 1e-25
    assert which_pass(plan, xp.asarray(terms)) == [False] * 3
    assert error(host(plan.inverse(xp.asarray(terms)))[:, samples], terms @ table) < 1e-5


@pytest.mark.parametrize("n_general", [1, 9, 18, 20])
def test_no_result_depends_on_its_neighbours(xp, n_general, rng):
    plan = plan_for(xp, *SIZES)
    limited = plan.forward(xp.asarray(rng.standard_normal((21, 1500), np.float32)))
    general = limited.copy()
    general[::2, 4001] += 1e-3
    general[1::2, -1] += 1e-3
    chosen = xp.asarray(rng.permutation(21)[:, None] < n_general)
    expected = xp.where(chosen, plan.inverse(general), plan.inverse(limited))
    assert np.array_equal(host(plan.inverse(xp.where(chosen, general, limited))), host(expected))


def test_a_complex_series_with_one_general_part(xp, rng):
    plan, (samples, table) = plan_for(xp, *SIZES), summing_table()
    parts = host(plan.forward(rng.standard_normal((2, 5, 1500), np.float32)))
    parts[0, 1, 4001] = parts[1, 2, 4001] = 0.1
    terms = parts[0] + 1j * parts[1]
    assert error(host(plan.inverse(xp.asarray(terms)))[:, samples], terms @ table) < 1e-5


def test_a_series_cut_by_a_tolerance_is_not_even_tried(rng):
    series = lg.transform(rng.standard_normal((20, 1500), np.float32), DT, tol=1e-3, device="cpu")
    assert which_pass(series.plan, series.coefficients) == []
