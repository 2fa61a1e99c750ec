"""Every method, on every device, is one linear map, and that map is right."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import (
    AGREEMENT,
    METHODS,
    ROUND_TRIP,
    WAVELET,
    WAVELET_DT,
    direct_sum,
    error,
    expected_of,
    exponential,
    function_blocks,
    host,
    quadrature,
    wavelet_series,
)
from scipy.special import erfc

import laguerre_gpu as lg
from laguerre_gpu._algorithms.algebra import shift_kernel
from laguerre_gpu._math.harmonics import Harmonics

DT = 0.004
NYQUIST = np.pi / DT
GATHERS = expected_of("gathers")


def hard_traces(rng, n, dtype):
    """White noise, a spike on either end, a Nyquist tone and a constant."""
    traces = np.zeros((5, n), dtype)
    traces[0], traces[1, 0], traces[2, -1] = rng.standard_normal(n), 1, 1
    traces[3], traces[4] = (-1) ** np.arange(n), 1
    return traces


@pytest.mark.parametrize("method", METHODS)
def test_the_papers_wavelet_matches_quadrature(xp, dtype, method):
    plan = lg.Plan(501, WAVELET_DT, 800, 600, dtype, method)
    a = plan.forward(xp.asarray(WAVELET, dtype))
    assert isinstance(a, xp.ndarray)
    assert a.dtype == dtype
    assert error(a, wavelet_series()) < AGREEMENT[dtype]


@pytest.mark.parametrize("method", METHODS)
def test_a_lone_sample_is_the_documented_kernel(method):
    def kernel(t):
        u = t / DT - 140
        return np.sinc(u) * np.exp(-((np.pi * u / 76) ** 2))

    plan = lg.Plan(300, DT, 1000, 700, "float64", method)
    assert error(plan.forward(np.eye(300)[140]), quadrature(kernel, 0, 1.12, 1000, 700)) < 1e-11


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [1, 2, 17, 257, 1000])
def test_the_default_plan_is_lossless(device, dtype, method, n, rng):
    traces, plan = hard_traces(rng, n, dtype), lg.Plan(n, DT, None, None, dtype, method, device)
    a = plan.forward(traces)
    assert error(plan.inverse(a), traces) < ROUND_TRIP[dtype]
    if device == "cpu":
        assert error(direct_sum(a, plan.eta, DT * np.arange(n)), traces) < ROUND_TRIP[dtype]


@given(st.integers(1, 400), st.floats(-1, 1.5))
def test_any_eta_alone_is_lossless(n, decades):
    traces = hard_traces(np.random.default_rng(n), n, "float64")
    plan = lg.Plan(n, DT, NYQUIST * 10**decades, dtype="float64", method="fast")
    assert error(plan.inverse(plan.forward(traces)), traces) < 1e-10


@pytest.mark.parametrize("name", GATHERS)
def test_real_gathers_in_every_method(data, name):
    gather = lg.read_gather(data / "gathers" / name, GATHERS[name]["dt"])
    exact = lg.transform(gather.traces.astype(float), gather.dt)
    assert error(exact.inverse(), gather.traces) < 1e-10
    plan = lg.Plan(gather.traces.shape[1], gather.dt)
    assert error(plan.inverse(plan.forward(gather.traces)), gather.traces) < 1e-6
    some = slice(None, None, len(gather.traces) // 24)
    for method in METHODS:
        series = lg.transform(gather.traces[some], gather.dt, method=method)
        assert error(series.coefficients, exact.coefficients[some]) < 5e-6  # so 1e-5 of each other


@pytest.mark.parametrize("n", [1900, 2345, 30000, 100000])
def test_a_dc_offset_does_not_pile_up_in_the_first_sample(n, rng):
    """The batch is large enough for the compiled kernels, where those are installed."""
    traces = rng.uniform(-200, 200, (300_000 // n + 4, 1)) + rng.standard_normal(n)
    plan = lg.Plan(n, DT, method="fast", device="cpu")
    assert error(plan.inverse(plan.forward(traces.astype(np.float32))), traces) < 1e-5


AWKWARD = [(1, 1), (2, 2), (1, 257), (257, 1), (257, 257), (331, 2003), (1001, 1201)]


@pytest.mark.thorough
@pytest.mark.parametrize("eta", [0.01, 0.1, 0.5, 2.2, 10, 100])
@pytest.mark.parametrize(("n_samples", "n_terms"), AWKWARD)
def test_fast_at_awkward_sizes(device, n_samples, n_terms, eta, rng):
    sizes = n_samples, DT, eta * NYQUIST, n_terms
    traces = rng.standard_normal((3, n_samples)).astype(np.float32)
    a = rng.standard_normal((3, n_terms)).astype(np.float32)
    matrix = lg.Plan(*sizes, "float64", "matrix", "cpu")
    summed = direct_sum(a, eta * NYQUIST, DT * np.arange(n_samples))
    assert error(matrix.inverse(a), summed) < 1e-10
    for dtype, bound in ROUND_TRIP.items():
        fast = lg.Plan(*sizes, dtype, "fast", device)
        pairs = (fast.forward(traces), matrix.forward(traces)), (fast.adjoint(a), matrix.adjoint(a))
        for found, expected in (*pairs, (fast.inverse(a), summed)):
            # A lone value can be near zero by chance, so lone values are measured together.
            shape = (-1,) if found.shape[1] == 1 else found.shape
            assert error(found.reshape(shape), expected.reshape(shape)) < bound


def test_the_fast_inverse_of_a_long_random_series(dtype, rng):
    a = rng.standard_normal((2, 20011)).astype(dtype)
    expected = direct_sum(a, 900, 0.008 * np.arange(0, 5000, 7))
    found = lg.Plan(5000, 0.008, 900, 20011, dtype, "fast").inverse(a)
    assert error(found[:, ::7], expected) < ROUND_TRIP[dtype]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("n_samples", "eta", "n_terms"), [(3, 900, 7), (130, 1700, 701), (99, 30, 90)]
)
def test_the_adjoint_passes_the_dot_test(xp, method, n_samples, eta, n_terms, rng):
    plan = lg.Plan(n_samples, DT, eta, n_terms, "float64", method)
    x, a = rng.standard_normal(n_samples), rng.standard_normal(n_terms)
    there, back = host(plan.forward(xp.asarray(x))) @ a, x @ host(plan.adjoint(xp.asarray(a)))
    assert there == pytest.approx(back, rel=1e-10)


@given(st.sampled_from(METHODS), st.integers(1, 200), st.floats(-9, 9), st.floats(-9, 9))
def test_linearity(method, n, p, q):
    x, y = np.random.default_rng(n).standard_normal((2, n))
    a, b, mixed = lg.Plan(n, DT, dtype="float64", method=method).forward([x, y, p * x + q * y])
    assert np.linalg.norm(mixed - p * a - q * b) < 1e-11 * (np.linalg.norm(a) + np.linalg.norm(b))


@given(st.floats(0.4, 0.8), st.floats(0.01, 0.04), st.floats(0, 60), st.floats(300, 5000))
def test_parseval(centre, width, hertz, eta):
    t = DT * np.arange(300) - centre
    pulse = np.exp(-((t / (width + 0.02)) ** 2)) * np.cos(2 * np.pi * hertz * t)
    assert lg.transform(pulse, DT, eta=eta).energy() == pytest.approx(DT * pulse @ pulse, rel=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("eta", "window", "past"), [(1600, (380, 650, 920), 1100), (800, (420, 440), 600)]
)
def test_algorithm_1_shows_the_papers_windows(device, eta, window, past):
    def round_trip(n, **options):
        plan = lg.Plan(501, WAVELET_DT, eta, n, "float64", "padded", device, padding=2, **options)
        return error(direct_sum(plan.forward(WAVELET), eta, WAVELET_DT * np.arange(501)), WAVELET)

    for n in window:
        assert round_trip(n) < 2e-13
        assert round_trip(n, energy_cut=False) < 2e-13
    assert round_trip(past, energy_cut=False) > 1e-3
    assert round_trip(past) < 2e-13


def test_the_energy_cut_with_a_start_that_is_not_zero(dtype):
    s = -40 + 60j
    samples = np.exp(s * WAVELET_DT * np.arange(501)).real.astype(dtype)
    exact = lg.Plan(501, WAVELET_DT, 1600, 1600, dtype, "fast").forward(samples)
    cut = lg.Plan(501, WAVELET_DT, 1600, 1600, dtype, padding=3).forward(samples)
    assert error(cut, exact) < ROUND_TRIP[dtype]
    assert not cut[1200:].any()


def test_the_closed_form_equals_q_squared_of_a_faded_matrix():
    eta, n, long = 800.0, 600, 8000  # the highest harmonic reaches t = 1 at term 3300
    hertz, m = np.arange(251.0), np.arange(long)
    k = 2 * np.pi * hertz[:, None]
    faded = ((-eta / 2 - 1j * k) / (eta / 2 - 1j * k)) ** m / (eta / 2 - 1j * k)
    faded *= erfc((m - 0.75 * long) / (long / 24)) / 2
    kernel = shift_kernel(n, eta)
    closed = Harmonics(hertz.astype(np.longdouble), eta).restricted(np.longdouble(1), kernel)
    real, imaginary = (lg.truncate(a, 1.0, eta=eta, n_terms=n) for a in (faded.real, faded.imag))
    assert error(closed, real + 1j * imaginary) < 1e-11
    for row in (0, 30, 250):
        wave = quadrature(lambda t, k=k[row]: np.exp(1j * k * t), 0, 1, eta, n)
        assert error(closed[row], wave) < 1e-11

    # The paper's own sum for Q, twice. It is finite only for a mix of columns that starts at zero.
    spectrum = np.fft.rfft(WAVELET[:500]) / 250
    functions = np.concatenate([block[:, 0] for _, block in function_blocks(2 * long, [eta])])
    a = (spectrum @ faded).real
    for _ in range(2):
        a = np.correlate(functions, np.diff(a, prepend=0, append=0), "valid")
    assert error((spectrum @ closed).real, a[:n]) < 1e-11


@pytest.mark.thorough
@pytest.mark.parametrize("pieces", [1, 2, 4, 8, 16, 32, 64, 128])
def test_algorithm_4_for_every_number_of_pieces(device, pieces, rng):
    traces = hard_traces(rng, 1500, "float32")
    plan = lg.Plan(1500, 0.008, 1800, 8192, device=device, pieces=pieces)
    whole = lg.Plan(1500, 0.008, 1800, 8192, "float64", "fast", "cpu")
    a = plan.forward(traces)
    assert plan.method == "split"
    assert error(a, whole.forward(traces)) < 1e-5
    assert error(whole.inverse(a), traces) < 1e-5


@pytest.mark.parametrize("eta", [0.05, 0.5, 30])
@pytest.mark.parametrize(
    ("n_samples", "pieces", "n_terms"), [(4, 4, 900), (700, 8, 30000), (700, 16, 90)]
)
def test_algorithm_4_sizes_its_series_for_any_eta(n_samples, pieces, n_terms, eta, rng):
    sizes, traces = (n_samples, DT, eta * NYQUIST, n_terms), rng.standard_normal((2, n_samples))
    expected = lg.Plan(*sizes, "float64", "fast").forward(traces)
    assert error(lg.Plan(*sizes, "float64", pieces=pieces).forward(traces), expected) < 1e-11


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("s", "n_samples"), [(-1.5 + 2j, 2000), (-1 + 0j, 3000)])
def test_smooth_signals_that_start_at_one(device, method, s, n_samples):
    samples = np.exp(s * 0.01 * np.arange(n_samples)).real
    series = lg.transform(samples, 0.01, eta=40, n_terms=400, method=method, device=device)
    assert error(series.coefficients, exponential(s, 40, 400)) < 1e-6


def test_noisy_starts_keep_the_bounded_continuation(rng):
    smooth = np.exp(-0.01 * np.arange(400))
    for traces in (rng.standard_normal(400), [smooth, smooth + 1e-3 * rng.standard_normal(400)]):
        series = lg.transform(traces, 0.01)
        bounded = lg.Plan(400, 0.01, dtype="float64").forward(traces)
        assert error(series.coefficients, bounded) < 1e-12
        assert error(series.inverse(), traces) < 1e-10


@pytest.mark.parametrize("method", ["matrix", "fast", "split"])
@pytest.mark.parametrize("dt", [4e-10, 0.004, 30.0])
def test_amplitudes_from_faint_to_huge(device, method, dt, rng):
    traces = rng.standard_normal((4, 300), np.float32) * np.float32([[1e-20], [1], [1e20], [0]])
    back = lg.transform(traces, dt, method=method, device=device).inverse()
    assert error(back, traces) < 1e-5
    assert not back[3].any()
