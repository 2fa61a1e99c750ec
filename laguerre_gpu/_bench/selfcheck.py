"""Every method and operation on one device, against the CPU in float64."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._algorithms.methods import METHODS
from .._api import functions
from .._api.plan import Plan
from .._backends import cpu_backend, create_backend, device_of, resolve_device, to_host
from .._choice.accuracy import relative_errors
from .._choice.parameters import Settings
from .._compiled import runnable_kernels
from .._dispatch.engine import Engine
from .._errors import DeviceError, NoGpuError

COLUMNS = "check", "device", "dtype", "error", "bound", "result"
_BOUNDS = {"float32": 3e-6, "float64": 1e-11}
_SAMPLES, _DT = 300, 0.004


@dataclass(frozen=True)
class Check:
    name: str
    device: str
    dtype: str
    error: float
    failure: str = ""

    @property
    def passed(self) -> bool:
        return self.error <= _BOUNDS[self.dtype]

    def cells(self) -> list[str]:
        verdict = "ok" if self.passed else f"FAILED {self.failure}".strip()
        numbers = f"{self.error:.1e}", f"{_BOUNDS[self.dtype]:.0e}"
        return [self.name, self.device, self.dtype, *numbers, verdict]


def run(device: str) -> list[Check]:
    try:
        device = resolve_device("cuda" if device == "auto" else device)
    except NoGpuError:
        device = resolve_device(device)
    except DeviceError as error:
        return [Check("first use", device, "float32", np.nan, str(error))]
    backend, results = create_backend(device), []
    for dtype in _BOUNDS:
        for name, call, data, expected in _cases(device, dtype):
            try:
                with backend.selected():
                    given = data.astype(dtype)
                    found = to_host(call(given if "host" in name else backend.xp.asarray(given)))
                miss = relative_errors(*(a.view(a.real.dtype) for a in (found, expected))).max()
                results.append(Check(name, device, dtype, float(miss)))
            except Exception as error:  # a report with one broken row is worth more than none
                results.append(Check(name, device, dtype, np.nan, " ".join(repr(error).split())))
    return results


def _cases(device: str, dtype: str) -> Iterator[tuple[str, Callable[[Any], Any], Any, Any]]:
    reference = Plan(_SAMPLES, _DT, dtype="float64", method="matrix", device="cpu")
    traces = np.random.default_rng(0).standard_normal((9, _SAMPLES), np.float32).astype(float)
    exact = reference.forward(traces)
    series = exact.astype(np.float32).astype(float)

    def through(method: str, direction: str, data: Any) -> Any:
        pieces = 4 if method == "split" else None
        plan = Plan(_SAMPLES, _DT, dtype=dtype, method=method, device=device, pieces=pieces)
        return getattr(plan, direction)(data)

    for method in METHODS:
        yield f"forward, {method}", partial(through, method, "forward"), traces, exact
    if device != "cpu":
        yield "forward, from the host", partial(through, "fast", "forward"), traces, exact
    for direction in ("inverse", "adjoint"):
        expected = getattr(reference, direction)(series)
        for method in ("matrix", "fast"):
            yield f"{direction}, {method}", partial(through, method, direction), series, expected

    def on_kernel(kernel: str, direction: str, data: Any) -> Any:
        fused = kernel == "cuda-fused"
        backend = cpu_backend(kernel) if device == "cpu" else create_backend(device, fused=fused)
        engine = Engine(Settings.checked(_SAMPLES, _DT, dtype=dtype).problem(), "fast", backend)
        out = backend.xp.empty((len(data), _SAMPLES + reference.n_terms - data.shape[1]), dtype)
        backend.map_rows(engine.step(direction), data, out)
        if backend.kernel != kernel:
            raise DeviceError(f"{backend.kernel} ran in its place")
        return out

    for kernel in runnable_kernels() if device == "cpu" else ("cuda-fused", "cuda"):
        for direction, data in (("forward", traces), ("inverse", series)):
            call, expected = (
                partial(on_kernel, kernel, direction),
                getattr(reference, direction)(data),
            )
            yield f"{direction}, kernel {kernel}", call, data, expected

    eta = reference.eta
    small_eta = partial(Plan, 2000, _DT, 0.5, reference.n_terms, dtype, "fast")
    operations: dict[str, Callable[[Any], Any]] = {
        "shift": partial(functions.shift, tau=0.1, eta=eta, check=False),
        "conjugate": partial(functions.conjugate, tau=1.0, eta=eta),
        "truncate": partial(functions.truncate, tau=0.6, eta=eta),
        "evaluate": partial(functions.evaluate, t=np.linspace(0.01, 1, 50), eta=eta),
        "inverse at a small eta": lambda a: small_eta(device_of(a)).inverse(a),
        "spectrum": partial(functions.spectrum, frequencies=np.linspace(0, 100, 50), eta=eta),
        "derivative": partial(functions.derivative, eta=eta),
        "integral": partial(functions.integral, eta=eta),
        "convolve": lambda a: functions.convolve(a, a),
    }
    for name, operation in operations.items():
        yield name, operation, series, operation(series)
