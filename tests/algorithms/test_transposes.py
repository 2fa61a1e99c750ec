"""One dot test for every operation: ⟨A·x, y⟩ = ⟨x, Aᴴ·y⟩."""

import inspect
import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import direct_sum, error, host
from scipy.sparse.linalg import lsqr

import laguerre_gpu as lg
from laguerre_gpu._algorithms.algebra import Conjugation, Truncation
from laguerre_gpu._algorithms.evaluation import AnyTimes
from laguerre_gpu._algorithms.synthesis import DirectSum, Interpolated, OctaveSum, fast_synthesis
from laguerre_gpu._backends import create_backend
from laguerre_gpu._dispatch import operations
from laguerre_gpu._dispatch.arrays import apply
from laguerre_gpu._dispatch.base import Operation
from laguerre_gpu._dispatch.directions import Direction
from laguerre_gpu._dispatch.operations import points

BOUNDS = {"float32": 2e-6, "float64": 1e-12}
ETA, DT = 300.0, 0.02


@dataclass
class Case:
    """What an operation is drawn from."""

    rng: np.random.Generator
    n_in: int
    n_out: int
    batch: tuple[int, ...]
    alpha: float
    dtype: str
    is_complex: bool
    xp: object

    def normal(self, *shape):
        real, imaginary = self.rng.standard_normal((2, *shape), self.dtype)
        return real + 1j * imaginary if self.is_complex else real

    def shared_or_each(self):
        return self.batch if self.rng.integers(2) else ()

    def times(self, shape, earliest=0.0):
        """Within what the terms can hold, and sometimes on the device."""
        values = np.asarray(self.rng.uniform(earliest, 1, shape) * self.n_in / ETA)
        return self.xp.asarray(values) if self.rng.integers(2) else values

    def direction(self, name):
        sizes = self.n_in, self.n_out
        n_samples, n_terms = sizes if name in ("forward", "inverse_adjoint") else sizes[::-1]
        method = self.rng.choice(["fast", "fast", "matrix"])
        eta = ETA * self.rng.choice([0.02, 1, 1])
        plan = lg.Plan(n_samples, DT, eta, n_terms, self.dtype, method, alpha=self.alpha)
        return Direction(plan._engines, name)

    def shift(self, earliest, sign=1):
        tau = sign * self.times(self.shared_or_each(), earliest)
        return operations.Timed.shift(tau, ETA, self.n_out, self.alpha)

    def timed(self, kind):
        return operations.Timed(kind, self.times(self.shared_or_each()), ETA, self.n_out)

    def product(self, form):
        other = self.normal(*self.shared_or_each(), self.rng.integers(1, 2 * self.n_in + 1))
        return operations.Product(form, other, self.n_out)


OPERATIONS = {
    "forward": lambda c: c.direction("forward"),
    "adjoint": lambda c: c.direction("adjoint"),
    "inverse": lambda c: c.direction("inverse"),
    "inverse_adjoint": lambda c: c.direction("inverse_adjoint"),
    "delay": lambda c: c.shift(0),
    "advance": lambda c: c.shift(0, sign=-1),
    "shift either way": lambda c: c.shift(-1),
    "conjugate": lambda c: c.timed(Conjugation),
    "truncate": lambda c: c.timed(Truncation),
    "evaluate": lambda c: operations.Evaluate(c.times(c.n_out) ** 2, ETA, c.alpha),
    "spectrum": lambda c: operations.Spectrum(c.rng.normal(0, 40, c.n_out), ETA, c.alpha),
    "derivative": lambda c: operations.Derivative(ETA, None, c.alpha),
    "derivative from a start": lambda c: operations.Derivative(ETA, np.ones(c.batch), c.alpha),
    "integral": lambda c: operations.Integral(ETA, c.n_out // 2, c.alpha),
    "convolve": lambda c: c.product("plain"),
    "correlate": lambda c: c.product("transposed"),
    "correlate the other": lambda c: c.product("reversed"),
    "fade": lambda c: operations.Fade(),
    "scales": lambda c: operations.AlphaScales(c.alpha, -1, np.dtype(c.dtype)),
    "resize": lambda c: operations.Resize(c.n_out),
    "a transpose": lambda c: operations.Integral(ETA, 0, c.alpha).transposed(c.n_in),
}


def dot_mismatch(operation, x, y, axis, xp):
    """The difference of the two products, over the most that either could be."""
    forth = host(apply(operation.linear_part(), xp.asarray(x), axis)).astype(complex)
    back = apply(operation.transposed(x.shape[axis]), xp.asarray(y), axis)
    assert back.shape == x.shape
    assert back.real.dtype == x.real.dtype
    back, norm = host(back).astype(complex), np.linalg.norm
    scale = max(norm(forth) * norm(y), norm(x) * norm(back))
    if isinstance(operation, operations.Timed):  # its norm is 1, though few terms may show little
        scale = max(scale, norm(x) * norm(y))
    return abs(np.vdot(y, forth) - np.vdot(back, x)) / (scale or 1)


def check(name, case, axis=-1):
    operation = OPERATIONS[name](case)
    x, y = (
        np.moveaxis(case.normal(*case.batch, n), -1, axis)
        for n in (case.n_in, operation.n_out(case.n_in))
    )
    assert dot_mismatch(operation, x, y, axis, case.xp) < BOUNDS[case.dtype]


@pytest.fixture(params=["compiled", "numpy", "cuda"])
def xp(request, monkeypatch):
    if request.param == "cuda":
        return request.getfixturevalue("cupy")
    if request.param == "numpy":
        monkeypatch.setenv("LAGUERRE_GPU_KERNEL", "numpy")
    return np


lengths = st.integers(1, 40) | st.integers(201, 700)


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_and_its_transpose_pass_the_dot_test(name, xp):
    @settings(max_examples=12 if xp is np else 6)
    @given(
        seed=st.integers(0, 2**32),
        n_in=lengths,
        n_out=lengths,
        batch=st.sampled_from([(), (2,), (19,), (2, 3)]),
        alpha=st.sampled_from([0.0, 0.0, 1.0, 2.5]),
        dtype=st.sampled_from(list(BOUNDS)),
        is_complex=st.booleans(),
        axis=st.integers(0, 2),
    )
    def run(seed, axis, **drawn):
        case = Case(np.random.default_rng(seed), xp=xp, **drawn)
        check(name, case, axis % (len(case.batch) + 1))

    run()


def _subclasses(kind):
    for subclass in kind.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def test_no_operation_is_left_out(rng):
    """A new `Operation` needs a `transposed_step`, and then a line in `OPERATIONS`."""
    case = Case(rng, 5, 5, (), 0.0, "float64", False, np)
    tested = {type(build(case)).step for build in OPERATIONS.values()}
    defined = [k for k in _subclasses(Operation) if not k.__module__.endswith("._released")]
    assert [k.__name__ for k in defined if inspect.isabstract(k)] == ["_Gains"]
    assert [k.__name__ for k in defined if k.step not in tested] == ["Energy"]
    with pytest.raises(lg.LaguerreError, match="not linear"):
        operations.Energy(ETA).transposed(5)


@pytest.mark.parametrize("alpha", [0.0, 1.5])
def test_the_fast_evaluation_has_its_transpose(xp, dtype, alpha, rng, monkeypatch):
    """Its times are at zero, before the first octave, all through the series, and past it."""
    monkeypatch.setattr(points, "evaluator", lambda backend, n, *_: AnyTimes(backend, n, alpha))
    times = np.r_[0, 1e-9, 1e-5, rng.uniform(0, 5, 400), 50, 1e300]
    x, y = rng.standard_normal((3, 500), dtype), rng.standard_normal((3, len(times)), dtype)
    for chosen in (slice(None), slice(3), slice(3, None), slice(-2, None)):
        operation = operations.Evaluate(times[chosen], ETA, alpha)
        assert dot_mismatch(operation, x, y[:, chosen], -1, xp) < BOUNDS[dtype]


@pytest.mark.parametrize("fast", [False, True])
def test_a_time_that_is_nan_has_no_gradient(fast, rng, monkeypatch):
    if fast:
        monkeypatch.setattr(points, "evaluator", lambda backend, n, *_: AnyTimes(backend, n))
    transposed = operations.Evaluate(np.array([0.3, np.nan]), ETA).transposed(50)
    assert error(apply(transposed, np.ones(2)), direct_sum(np.eye(50), ETA, 0.3)) < 1e-12


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("sizes", "kind"),
    [
        ((100, 0.004, 900, 500), DirectSum),
        ((700, 0.004, 1800, 2900), OctaveSum),
        ((2200, 0.004, 0.5, 1000), Interpolated),
    ],
)
@pytest.mark.parametrize("n_traces", [1, 17])
def test_the_inverse_adjoint_is_the_direct_sum_transposed(xp, dtype, sizes, kind, n_traces, rng):
    plan = lg.Plan(*sizes, dtype, "fast")
    assert isinstance(fast_synthesis(plan._settings.problem(), create_backend("cpu")), kind)
    samples = np.r_[0, 1, 2, rng.choice(np.arange(3, plan.n_samples), 20, replace=False)]
    traces = np.zeros((n_traces, plan.n_samples), dtype)
    traces[:, samples] = rng.standard_normal((n_traces, len(samples)))
    table = direct_sum(np.eye(plan.n_terms), plan.eta, plan.dt * samples)
    found = plan.inverse_adjoint(xp.asarray(traces))
    assert found.dtype == dtype
    assert error(found, traces[:, samples] @ table.T) < {"float32": 3e-6, "float64": 1e-12}[dtype]


@pytest.mark.parametrize("eta", [1800, 0.5])
def test_the_inverse_adjoint_builds_no_table_of_terms_by_samples(eta):
    plan = lg.Plan(8000, 0.004, eta, 8000, "float64", "fast", "cpu")
    tracemalloc.start()
    plan.inverse_adjoint(np.ones(8000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8000 * 8000 * 8 / 10


def test_least_squares_finds_terms_through_the_inverse_operator(rng):
    plan = lg.Plan(400, 0.004, 900, 30, "float64")
    operator, terms = plan.as_linear_operator(2, inverse=True), rng.standard_normal((2, 30))
    traces = direct_sum(terms, 900, 0.004 * np.arange(400))
    assert error(operator @ terms.ravel(), traces.ravel()) < 1e-12
    misfit = rng.standard_normal(800)
    assert terms.ravel() @ (operator.H @ misfit) == pytest.approx(traces.ravel() @ misfit)
    found = lsqr(operator, traces.ravel(), atol=1e-14, btol=1e-14, iter_lim=2000)[0]
    assert error(operator @ found, traces.ravel()) < 1e-6


def test_a_padded_plan_still_has_the_transpose_of_its_inverse(rng):
    plan = lg.Plan(100, 0.004, dtype="float64", method="padded", padding=3)
    terms, traces = rng.standard_normal(plan.n_terms), rng.standard_normal(100)
    assert terms @ plan.inverse_adjoint(traces) == pytest.approx(plan.inverse(terms) @ traces)
