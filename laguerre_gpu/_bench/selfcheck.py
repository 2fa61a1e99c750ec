"""Every method, and an operation for each kernel, on one device, against the CPU in float64."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._algorithms.methods import METHODS
from .._api import functions
from .._api.plan import Plan
from .._backends import cpu_backend, create_backend, device_of, resolve_device, to_host
from .._backends.base import Array
from .._choice.accuracy import relative_errors
from .._choice.parameters import Settings
from .._compiled import runnable_kernels
from .._dispatch.engine import DirectionName, Engine
from .._errors import DeviceError, NoGpuError

COLUMNS = "check", "device", "dtype", "error", "bound", "result"
_BOUNDS = {"float32": 3e-6, "float64": 1e-11}  # on the relative error of the worst trace
_TRACES, _SAMPLES = 9, 300
_DT = 0.004


@dataclass(frozen=True)
class Check:
    """The outcome of one check, which is one row of the table that `selftest` prints."""

    name: str
    device: str
    dtype: str
    error: float
    failure: str = ""  # the exception, if one was raised. The error is then NaN

    @property
    def passed(self) -> bool:
        return self.error <= _BOUNDS[self.dtype]

    def cells(self) -> list[str]:
        """The texts under `COLUMNS`."""
        verdict = "ok" if self.passed else f"FAILED {self.failure}".strip()
        numbers = f"{self.error:.1e}", f"{_BOUNDS[self.dtype]:.0e}"
        return [self.name, self.device, self.dtype, *numbers, verdict]


class _Case(NamedTuple):
    """A call to check, with its input and its expected result in double precision."""

    name: str
    call: Callable[[Array], Array]
    data: Array
    expected: Array
    from_host: bool = False  # whether the input stays on the host, and is not put on the device


def run(device: str) -> list[Check]:
    """Run every check in both precisions. "auto" is the GPU if there is one, even a broken one."""
    try:
        device = resolve_device("cuda" if device == "auto" else device)
    except NoGpuError:
        device = resolve_device(device)
    except DeviceError as error:
        return [Check("first use", device, "float32", np.nan, str(error))]
    backend = create_backend(device)
    checks = []
    for dtype in _BOUNDS:
        for case in _cases(device, dtype):
            try:
                with backend.selected():
                    data = case.data.astype(dtype)
                    if not case.from_host:
                        data = backend.xp.asarray(data)
                    result = to_host(case.call(data))
                checks.append(Check(case.name, device, dtype, _worst_error(result, case.expected)))
            except Exception as error:  # a report with one broken row is worth more than none
                failure = " ".join(repr(error).split())
                checks.append(Check(case.name, device, dtype, np.nan, failure))
    return checks


def _worst_error(result: Array, expected: Array) -> float:
    """The relative error of the worst row. A complex value counts as two reals."""
    errors = relative_errors(result.view(result.real.dtype), expected.view(expected.real.dtype))
    return float(errors.max())


def _cases(device: str, dtype: str) -> Iterator[_Case]:
    reference = Plan(_SAMPLES, _DT, dtype="float64", method="matrix", device="cpu")
    # Float32 holds both inputs exactly, so that rounding them adds no error.
    rng = np.random.default_rng(0)
    traces = rng.standard_normal((_TRACES, _SAMPLES), np.float32).astype(float)
    series = reference.forward(traces).astype(np.float32).astype(float)
    yield from _method_cases(reference, traces, series, device, dtype)
    yield from _kernel_cases(reference, traces, series, device, dtype)
    yield from _operation_cases(reference, series, dtype)


def _method_cases(
    reference: Plan, traces: Array, series: Array, device: str, dtype: str
) -> Iterator[_Case]:
    """Each method, through a plan as a user calls it."""

    def through_plan(method: str, direction: DirectionName, data: Array) -> Array:
        pieces = 4 if method == "split" else None
        plan = Plan(_SAMPLES, _DT, dtype=dtype, method=method, device=device, pieces=pieces)
        return getattr(plan, direction)(data)

    exact = reference.forward(traces)
    for method in METHODS:
        yield _Case(f"forward, {method}", partial(through_plan, method, "forward"), traces, exact)
    if device != "cpu":
        call = partial(through_plan, "fast", "forward")
        yield _Case("forward, from the host", call, traces, exact, from_host=True)
    for direction in ("inverse", "adjoint"):
        expected = getattr(reference, direction)(series)
        for method in ("matrix", "fast"):
            call = partial(through_plan, method, direction)
            yield _Case(f"{direction}, {method}", call, series, expected)


def _kernel_cases(
    reference: Plan, traces: Array, series: Array, device: str, dtype: str
) -> Iterator[_Case]:
    """The fast method on each kernel that the device can run, chosen or not."""

    def on_kernel(kernel: str, direction: DirectionName, data: Array) -> Array:
        fused = kernel == "cuda-fused"
        backend = cpu_backend(kernel) if device == "cpu" else create_backend(device, fused=fused)
        engine = Engine(Settings.checked(_SAMPLES, _DT, dtype=dtype).problem(), "fast", backend)
        n_out = reference.n_terms if direction == "forward" else _SAMPLES
        out = backend.xp.empty((len(data), n_out), dtype)
        backend.map_rows(engine.step(direction), data, out)
        if backend.kernel != kernel:
            raise DeviceError(f"{backend.kernel} ran in its place")
        return out

    kernels = runnable_kernels() if device == "cpu" else ("cuda-fused", "cuda")
    inputs: dict[DirectionName, Array] = {"forward": traces, "inverse": series}
    for kernel in kernels:
        for direction, data in inputs.items():
            call = partial(on_kernel, kernel, direction)
            expected = getattr(reference, direction)(data)
            yield _Case(f"{direction}, kernel {kernel}", call, data, expected)


def _operation_cases(reference: Plan, series: Array, dtype: str) -> Iterator[_Case]:
    """Each operation on coefficients, against the same call on the CPU in float64."""
    eta = reference.eta

    def inverse_at_small_eta(terms: Array) -> Array:
        plan = Plan(
            2000,
            _DT,
            eta=0.5,
            n_terms=reference.n_terms,
            dtype=dtype,
            method="fast",
            device=device_of(terms),
        )
        return plan.inverse(terms)

    operations: dict[str, Callable[[Array], Array]] = {
        "shift": partial(functions.shift, tau=0.1, eta=eta, check=False),
        "conjugate": partial(functions.conjugate, tau=1.0, eta=eta),
        "truncate": partial(functions.truncate, tau=0.6, eta=eta),
        "evaluate": partial(functions.evaluate, t=np.linspace(0.01, 1, 50), eta=eta),
        "inverse at a small eta": inverse_at_small_eta,
        "spectrum": partial(functions.spectrum, frequencies=np.linspace(0, 100, 50), eta=eta),
        "derivative": partial(functions.derivative, eta=eta),
        "integral": partial(functions.integral, eta=eta),
        "convolve": lambda terms: functions.convolve(terms, terms),
    }
    for name, operation in operations.items():
        yield _Case(name, operation, series, operation(series))
