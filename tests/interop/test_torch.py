"""Torch's tensors: gradients through every operation, `torch.func`, and the tracers."""

import numpy as np
import pytest
from references import error

import laguerre_gpu as lg

torch = pytest.importorskip("torch")
# Random terms are no signal that starts from rest.
pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*start from rest"),
    pytest.mark.thorough,
]

DT, ETA = 0.004, 300.0


def normal(*shape, dtype=torch.float64, seed=0):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def series_of(a, alpha=0.0, axis=-1):
    return lg.Series(a, ETA, 0.01, 7, axis, alpha=alpha)


@pytest.mark.parametrize("method", ["matrix", "fast"])
@pytest.mark.parametrize(("n_samples", "n_terms"), [(9, 14), (230, 500)])
def test_gradcheck(device, method, n_samples, n_terms):
    torch.manual_seed(0)
    plan = lg.Plan(n_samples, 1.0, 3.0, n_terms, "float64", method, device)
    for call, length in (
        (plan.forward, n_samples),
        (plan.inverse, n_terms),
        (plan.inverse_adjoint, n_samples),
        (plan.adjoint, n_terms),
    ):
        x = torch.randn(2, length, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(call, x, fast_mode=length > 20, atol=1e-7, rtol=1e-6)
    assert torch.autograd.gradgradcheck(plan.adjoint, x, fast_mode=True)


def test_tensors_go_in_and_come_out():
    x = torch.randn(300, 4, generator=torch.Generator().manual_seed(0), requires_grad=True)
    series = lg.transform(x, DT, axis=0)
    assert series.coefficients.dtype == torch.float32
    series.inverse().square().sum().backward()
    assert error(x.grad.T, 2 * x.detach().T) < 1e-4
    with torch.no_grad():
        assert isinstance(series.derivative().spectrum([1.0]), torch.Tensor)


def test_forward_mode_and_torch_func():
    plan, func = lg.Plan(9, 1.0, 3.0, 14, "float64", "fast"), torch.func
    x = torch.randn(3, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    matrix = torch.from_numpy(plan.forward(np.eye(9)).T)

    def once(x):
        return lg.transform(x, 1.0, eta=3.0, n_terms=14, check=False).coefficients

    for call in (plan.forward, once):
        assert torch.autograd.gradcheck(call, x.clone().requires_grad_(), check_forward_ad=True)
        assert torch.allclose(func.jacfwd(call)(x[0]), matrix)
        assert torch.allclose(func.jacrev(call)(x[0]), matrix)
        assert torch.allclose(func.jvp(call, (x,), (2 * x,))[1], 2 * x @ matrix.T)
        assert torch.allclose(func.vmap(call, 1)(x.T), x @ matrix.T)
        assert torch.allclose(func.vmap(func.vmap(call), 2)(x.T[None]), (x @ matrix.T)[:, None])
        hessian = func.hessian(lambda v, call=call: call(v).square().sum() / 2)(x[0])
        assert torch.allclose(hessian, matrix.T @ matrix)
    assert torch.allclose(func.vmap(lambda v: lg.transform(v, DT).inverse())(x), x)
    assert torch.allclose(func.vmap(lambda a: lg.integral(a, eta=2))(x), lg.integral(x, eta=2))
    for refused in (
        lambda: func.vmap(lambda tau: lg.shift(x, tau, eta=2))(x[0].abs()),
        lambda: torch.autograd.functional.jacobian(
            plan.forward, x, vectorize=True, strategy="forward-mode"
        ),
        lambda: plan.forward(x.to_sparse()),
    ):
        with pytest.raises(lg.LaguerreError):
            refused()


def test_under_torch_compile():
    plan, x = lg.Plan(30, DT), torch.linspace(0, 1, 60).reshape(2, 30).requires_grad_()

    def loss(x):
        a = plan.forward(2 * x)
        return plan.inverse(a) + lg.transform(x, DT).inverse(), lg.shift(a, 0.0, eta=9)

    found, shifted = torch.compile(loss, backend="eager")(x)
    found.sum().backward()
    assert torch.allclose(found, 3 * x, atol=1e-4)
    assert torch.allclose(x.grad, torch.tensor(3.0), atol=1e-4)
    assert torch.allclose(shifted, plan.forward(2 * x), atol=1e-6)
    series = series_of(normal(3, 9))

    @torch.compile(backend="eager")
    def weigh(weights):
        weighted = series.with_coefficients(weights[:, None] * series.coefficients)
        return (weighted + series).coefficients

    assert torch.allclose(weigh(torch.ones(3)), 2 * series.coefficients)
    with pytest.warns(lg.LaguerreWarning) as caught:
        lg.transform(np.ones(500), DT, n_terms=20)
    assert caught[0].filename == __file__


TAU = np.array([0.02, -0.01, 0.0])
METHODS = {
    "inverse": lambda s: s.inverse(),
    "inverse at another step": lambda s: s.inverse(dt=0.007),
    "to_gather": lambda s: s.to_gather().traces,
    "evaluate": lambda s: s.evaluate([[0, 0.01], [0.05, 0.02]]),
    "spectrum": lambda s: s.spectrum([0, -20, 35]),
    "delay": lambda s: s.shift(0.01, 12, check=False),
    "advance": lambda s: s.shift(-0.01),
    "statics": lambda s: s.shift(TAU, 6, check=False),
    "derivative": lambda s: s.derivative(),
    "integral": lambda s: s.integral(),
    "fade": lambda s: s.fade(check=False),
    "convolve with a constant": lambda s: s.convolve(series_of(np.arange(4.0), s.alpha)),
    "correlate with a constant": lambda s: s.correlate(series_of(np.array([1j, 2]), s.alpha)),
    "correlate a constant": lambda s: series_of(np.arange(4.0), s.alpha).correlate(s),
    "correlate with itself": lambda s: s.correlate(s),
    "sum": lambda s: sum([s, s[1], s.integral(), series_of(np.ones(3), s.alpha)]) - s / 4,
    "weights": lambda s: s * TAU / [1, 2, 3],
    "index": lambda s: s[[2, 0, 2]],
}
METHODS_WITHOUT_ALPHA = {
    "conjugate": lambda s: s.conjugate(abs(TAU), 11),
    "truncate": lambda s: s.truncate(0.03),
    "derivative from a start": lambda s: s.derivative([1, 2, 3]),
    "energy": lambda s: s.energy(),
}


def terms_of(result):
    return result.coefficients if isinstance(result, lg.Series) else result


def check_derivatives(call, *inputs):
    """Against finite differences: backward, forward, of second order, and under vmap."""
    inputs = [x.clone().requires_grad_() for x in inputs]
    how = {"atol": 1e-6, "rtol": 1e-5, "fast_mode": True}
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(call, inputs, check_forward_ad=True, **how)
    assert torch.autograd.gradgradcheck(lambda *x: call(*x) ** 2, inputs, **how)
    stacks = [torch.stack([x, x.flip(0)], 1).detach() for x in inputs]
    one_by_one = [call(*(stack[:, i] for stack in stacks)) for i in range(2)]
    assert np.allclose(torch.func.vmap(call, 1)(*stacks), np.stack(one_by_one))


@pytest.mark.parametrize(
    ("name", "alpha"),
    [(name, 0.0) for name in METHODS | METHODS_WITHOUT_ALPHA] + [(name, 1.5) for name in METHODS],
)
@pytest.mark.parametrize(("axis", "dtype"), [(-1, torch.float64), (0, torch.complex128)])
def test_gradients_pass_through_every_method_of_a_series(name, alpha, axis, dtype):
    method = (METHODS | METHODS_WITHOUT_ALPHA)[name]
    a = normal(3, 9, dtype=dtype).movedim(-1, axis) / ETA
    check_derivatives(lambda a: terms_of(method(series_of(a, alpha, axis))), a)
    tracked = terms_of(method(series_of(a.clone().requires_grad_(), alpha, axis)))
    assert np.allclose(tracked.detach(), terms_of(method(series_of(a.numpy(), alpha, axis))))


@pytest.mark.parametrize("product", [lg.convolve, lg.correlate])
@pytest.mark.parametrize("alpha", [0.0, 1.5])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ((2, 3, 6), (9,)),
        ((6,), (3, 4)),
        ((2, 3, 6), (3, 4)),
        ((2, 1, 5), (2, 3, 4)),
        ((5,), (1, 1, 4)),
    ],
)
def test_gradients_reach_both_factors(product, alpha, first, second):
    a, b = normal(*first), normal(*second, dtype=torch.complex128, seed=1)
    check_derivatives(lambda a, b: product(a, b, n_terms=7, alpha=alpha), a, b)
    check_derivatives(lambda b: product(a.numpy(), b, alpha=alpha), b.real)


@pytest.mark.parametrize("product", [lg.convolve, lg.correlate])
def test_forward_mode_within_forward_mode(product):
    def call(a):
        return lg.integral(product(a, a.sin()) ** 2, eta=ETA).sum()

    a, func = normal(4), torch.func
    assert torch.allclose(func.jacfwd(func.jacfwd(call))(a), func.jacrev(func.jacrev(call))(a))


def test_arithmetic_on_halves_and_beside_numpy():
    half = series_of(torch.tensor([40000.0]).half())
    for found in (half * 2, half / 0.5, half + half, series_of(np.array([120000.0])) - half):
        assert found.coefficients.tolist() == [80000]


def test_gradients_reach_the_weights():
    a = normal(9, 2, 3)
    check_derivatives(lambda a, w: (series_of(a, axis=0) * w).coefficients, a, normal(3))
    check_derivatives(lambda w: (w * series_of(a, axis=0)).coefficients, normal(2, 1))
    weights = torch.tensor([1.0, 2, 4], dtype=torch.float64, requires_grad=True)
    scaled = (series_of(np.ones((3, 5), np.float32)) / weights).coefficients
    assert scaled.dtype == torch.float32
    scaled.sum().backward()
    assert weights.grad.tolist() == [-5, -5 / 4, -5 / 16]


@pytest.mark.filterwarnings("ignore:samples before the shot")
def test_gradients_reach_traces_at_their_own_times(rng):
    gather = lg.Gather(rng.standard_normal((3, 12)), DT, np.array([0.0101, 0.02, -0.009]))
    data = lg.transform(gather, from_shot=True)
    a = torch.from_numpy(data.coefficients.T)

    def traces(a):
        return data.with_coefficients(a, axis=0).to_gather().traces

    assert np.allclose(traces(a.clone().requires_grad_()).detach(), data.to_gather().traces)
    assert torch.autograd.gradcheck(traces, a.clone().requires_grad_(), fast_mode=True)


def test_what_is_written_to_a_parameter_later_does_not_change_the_gradient():
    def gradient(overwrite):
        a, tau, wavelet = normal(3, 9).requires_grad_(), TAU.copy(), np.arange(4.0)
        series = series_of(lg.convolve(a, wavelet)).shift(tau, check=False) * tau
        if overwrite:
            tau[:], wavelet[:] = 1, 1
        return torch.autograd.grad(series.coefficients.sum(), a)[0]

    assert torch.equal(gradient(True), gradient(False))


TAKING_A_PARAMETER = {
    "tau": lambda a, p: lg.shift(a, p, eta=ETA),
    "tau ": lambda a, p: series_of(a).truncate([p]),
    "t": lambda a, p: lg.evaluate(a, p, eta=ETA),
    "frequencies": lambda a, p: lg.spectrum(a, p, eta=ETA),
    "initial": lambda a, p: lg.derivative(a, eta=ETA, initial=p),
    "x": lambda a, p: lg.laguerre_functions(3, p),
    "eta": lambda a, p: lg.integral(a, eta=p),
    "dt": lambda a, p: lg.transform(a, p),
    "coefficients": lambda a, p: lg.integral([p, p], eta=ETA),
}


@pytest.mark.parametrize("name", TAKING_A_PARAMETER)
def test_a_parameter_with_a_gradient_is_never_taken_as_a_constant(name):
    def call(parameter):
        return TAKING_A_PARAMETER[name](normal(9), parameter)

    value, forward_ad = torch.tensor(0.01), torch.autograd.forward_ad
    with pytest.raises(lg.LaguerreError, match=f"^{name.strip()} "):
        call(value.clone().requires_grad_())
    with forward_ad.dual_level(), pytest.raises(lg.LaguerreError, match=f"^{name.strip()} "):
        call(forward_ad.make_dual(value, value))
    with pytest.raises(lg.LaguerreError, match=f"^{name.strip()} "):
        torch.func.grad(call)(value)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_inputs_must_be_finite_and_gradients_need_not_be():
    a, b = normal(3, 9).requires_grad_(), normal(4).requires_grad_()
    with pytest.raises(lg.LaguerreError, match="NaN"):
        lg.convolve(a, b * torch.nan)
    with pytest.raises(lg.LaguerreError, match="weight 0"):
        series_of(a) / (0 * b[:3])
    series_of(lg.convolve(a, b)).derivative().inverse()[0].sum().mul(torch.inf).backward()
    assert a.grad.isfinite().all(1).tolist() == [False, True, True]


def test_a_gradient_cannot_pass_through_dask():
    lazy = pytest.importorskip("dask.array").ones((3, 9))
    with pytest.raises(lg.LaguerreError, match="cannot pass through"):
        lg.convolve(lazy, normal(4).requires_grad_())


def as_function(call):
    """The tracers count the arguments, and take no method."""
    return lambda x: call(x)


def traced_calls():
    plan = lg.Plan(9, DT, dtype="float64")

    def chain(x):
        series = lg.Series(plan.forward(x), plan.eta, DT, 9)
        return (series.shift(-DT).correlate(series[0]) * x[:, 0] + series).inverse()

    return [plan.forward, plan.inverse_adjoint, chain]


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_a_jit_trace_gives_the_values_of_new_input():
    example, other = normal(2, 9), normal(2, 9, seed=1)
    for call in traced_calls():
        traced = torch.jit.trace(as_function(call), example)
        assert torch.allclose(traced(other), call(other))
    with pytest.raises(lg.LaguerreError, match="make a Plan"):
        torch.jit.trace(lambda x: lg.transform(x, DT).coefficients, example)
    with pytest.raises(lg.LaguerreError, match="tau must be a constant"):
        torch.jit.trace(lambda x: lg.shift(x, x[:, 0], eta=ETA), example)


def test_tracers_that_record_only_torch_are_refused():
    from torch.fx.experimental.proxy_tensor import make_fx

    x = normal(2, 9)
    for call in traced_calls():
        with pytest.raises(lg.LaguerreError, match="cannot record"):
            torch.func.linearize(call, x)
        for mode in ("real", "fake"):
            with pytest.raises(lg.LaguerreError, match="cannot record"):
                make_fx(as_function(call), tracing_mode=mode)(x)
