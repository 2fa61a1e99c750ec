"""The reusable transform."""

import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._backends import create_backend, device_of, resolve_device
from .._backends.base import Array, Backend, Step
from .._choice.cost import quickest_method
from .._choice.parameters import Settings
from .._dispatch import checks
from .._dispatch.arrays import Axis, Operation, apply
from .._dispatch.engine import Engine
from .._errors import LaguerreError
from .._memory import format_bytes


class Plan:
    """The Laguerre transform of traces of one length, with its tables kept for reuse.

    The coefficients are ``a_m = ∫ f(t) l_m(ηt) dt``, where ``f`` interpolates the samples and
    time zero is the first sample. A plan is linear, immutable, picklable, safe to share between
    threads, and takes batches of any shape.

    Parameters
    ----------
    n_samples, dt
        Samples in a trace, and the step between them in seconds.
    eta, n_terms
        The scale η in 1/s, and the number of terms. Without either, or with `eta` alone, any
        data comes back to rounding. With `n_terms` alone, η holds the widest band that it can.
    dtype
        "float32" or "float64": the least precision that the plan works in. A float64 array
        always gives a float64 result.
    method
        "auto", "fast", "matrix", "split", "direct" or "padded". All agree to rounding.
    device
        "auto", "cpu", "cuda" or "cuda:N".
    workers
        CPU threads. The default is the cores that the process may run on.
    pieces
        For "split": a power of two.
    padding, energy_cut
        For "padded": the paper's form, on an interval `padding` times as long. Its energy cut
        is not linear, and can be turned off.
    continuation
        How traces are continued before time zero: "bounded" is safe on any data, and "smooth"
        is sharper on noise-free float64 data.

    Notes
    -----
    Calls on a GPU array never wait for the GPU, so they do not look for NaN or infinity. Such a
    value spoils only its own trace.
    """

    __slots__ = ("__weakref__", "_device", "_engines", "_lock", "_settings")
    _settings: Settings
    _device: str | None
    _engines: dict[tuple[str, str], Engine]
    _lock: Any

    def __init__(
        self,
        n_samples: int,
        dt: float,
        eta: float | None = None,
        n_terms: int | None = None,
        dtype: DTypeLike = "float32",
        method: str = "auto",
        device: str = "auto",
        *,
        workers: int | None = None,
        pieces: int | None = None,
        padding: float | None = None,
        energy_cut: bool = True,
        continuation: str = "bounded",
    ) -> None:
        options = workers, pieces, padding, energy_cut, continuation
        settings = Settings.checked(n_samples, dt, eta, n_terms, dtype, method, device, *options)
        self._start(settings, None)
        self._engine(self.device, self.dtype).step("forward")

    def _start(self, settings: Settings, n_traces: int | None) -> None:
        self._settings, self._device = settings, None
        self._engines, self._lock = {}, threading.Lock()
        if settings.method == "auto":
            backend = create_backend(self.device, settings.workers)
            method = quickest_method(settings.problem(), backend, n_traces)
            self._settings = replace(settings, method=method)

    def __reduce__(self) -> tuple[Any, ...]:
        return lazy_plan, (self._settings,)

    @property
    def n_samples(self) -> int:
        return self._settings.n_samples

    @property
    def dt(self) -> float:
        return self._settings.dt

    @property
    def eta(self) -> float:
        return self._settings.eta

    @property
    def n_terms(self) -> int:
        return self._settings.n_terms

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self._settings.dtype)

    @property
    def method(self) -> str:
        """The method in use: never "auto"."""
        return self._settings.method

    @property
    def device(self) -> str:
        """Where host arrays are transformed: "cpu" or "cuda:N"."""
        if self._device is None:
            self._device = resolve_device(self._settings.device)
        return self._device

    @property
    def kernel(self) -> str:
        """What runs the fast method on `device`.

        It is "avx512", "avx2" or "baseline" for the compiled kernel, "numpy" without it, and on a
        GPU "cuda-fused" or "cuda". The other methods spend their time in BLAS.
        """
        return self._engine(self.device, self.dtype).backend.kernel

    @property
    def nbytes(self) -> int:
        """The memory of the tables built so far."""
        return sum(engine.backend.table_bytes for engine in list(self._engines.values()))

    def __repr__(self) -> str:
        return (
            f"Plan(n_samples={self.n_samples}, dt={self.dt:g}, eta={self.eta:g}, "
            f"n_terms={self.n_terms}, dtype='{self.dtype}', method='{self.method}', "
            f"device='{self.device}', memory={format_bytes(self.nbytes)})"
        )

    def forward(self, traces: Any, axis: Axis = None, out: Any = None) -> Any:
        """Coefficients from samples along `axis`: by default the last, or a "time" dimension."""
        return apply(Direction(self, "forward"), traces, axis, out)

    def inverse(self, coefficients: Any, axis: Axis = None, out: Any = None) -> Any:
        """The series ``η Σ a_m l_m(ηt)`` at the samples' times, for any coefficients."""
        return apply(Direction(self, "inverse"), coefficients, axis, out)

    def adjoint(self, coefficients: Any, axis: Axis = None, out: Any = None) -> Any:
        """The exact transpose of `forward`."""
        return apply(Direction(self, "adjoint"), coefficients, axis, out)

    def as_linear_operator(self, n_traces: int = 1) -> Any:
        """`forward` and `adjoint` as a SciPy `LinearOperator`, on `n_traces` traces end to end."""
        from scipy.sparse.linalg import LinearOperator

        n_traces = checks.count("n_traces", n_traces)

        def on_columns(call: Any) -> Any:
            def multiply(columns: Any) -> Any:
                stacked = columns.reshape(n_traces, len(columns) // n_traces, -1)
                return call(stacked, axis=1).reshape(-1, *columns.shape[1:])

            return lambda columns: multiply(checks.real_array("the vector", columns))

        forward, adjoint = on_columns(self.forward), on_columns(self.adjoint)
        shape = n_traces * self.n_terms, n_traces * self.n_samples
        return LinearOperator(
            shape, forward, adjoint, matmat=forward, rmatmat=adjoint, dtype=self.dtype
        )

    def _engine(self, device: str, dtype: np.dtype[Any]) -> Engine:
        with self._lock:
            key = device, dtype.char
            if key not in self._engines:
                settings = self._settings
                backend = create_backend(resolve_device(device), settings.workers)
                self._engines[key] = Engine(settings.problem(dtype), self.method, backend)
            return self._engines[key]


def lazy_plan(settings: Settings, n_traces: int | None = None) -> Plan:
    """A plan that builds no table before it needs it. "auto" counts set-up for `n_traces`."""
    plan = Plan.__new__(Plan)
    plan._start(settings, n_traces)
    return plan


def settings_of(plan: Plan) -> Settings:
    return plan._settings


def run_rows(plan: Plan, direction: str, rows: Array) -> Array:
    """One of the plan's maps, on rows that have been checked already."""
    operation = Direction(plan, direction)
    dtype, device = operation.dtype(rows.dtype), device_of(rows)
    backend = operation.backend(device, dtype)
    with backend.selected():
        xp = np if device == "cpu" else backend.xp
        out = xp.empty((len(rows), operation.n_out(rows.shape[1])), dtype)
        backend.map_rows(operation.step(backend, dtype, (), 0), rows, out)
    return out


_TRANSPOSES = {
    "forward": "adjoint",
    "adjoint": "forward",
    "inverse": "transposed",
    "transposed": "inverse",
}


@dataclass
class Direction(Operation):
    """One of a plan's four maps."""

    plan: Plan
    direction: str

    def __post_init__(self) -> None:
        analyses = self.direction in ("forward", "transposed")
        self.source, self.target = ("time", "term") if analyses else ("term", "time")
        self.dt = self.plan.dt
        self.gain = self.plan.dt if self.direction in ("forward", "adjoint") else self.plan.eta
        if self.direction == "adjoint" and settings_of(self.plan).padding is not None:
            raise LaguerreError(
                "a plan with padding= has no adjoint: its energy cut is not linear; "
                "leave padding out"
            )

    def n_out(self, n_in: int) -> int:
        lengths = {"time": self.plan.n_samples, "term": self.plan.n_terms}
        if n_in != lengths[self.source]:
            unit = "samples" if self.source == "time" else "terms"
            raise LaguerreError(
                f"the {self.name} have {n_in} {unit} along the axis, and the plan is for "
                f"{lengths[self.source]}; check axis=, or make a plan for this length"
            )
        return lengths[self.target]

    def dtype(self, given: np.dtype[Any]) -> np.dtype[Any]:
        wider = given.kind == "f" and given.itemsize > 4
        return np.dtype(np.float64) if wider else self.plan.dtype

    def backend(self, device: str, dtype: np.dtype[Any]) -> Backend:
        asked = settings_of(self.plan).device
        if device != "cpu" and asked not in ("auto", "cuda", device):
            raise LaguerreError(
                f"the {self.name} are on {device} and the plan is for {asked}; move them, or make "
                f'the plan with device="{device}"'
            )
        return self.plan._engine(self.plan.device if device == "cpu" else device, dtype).backend

    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        return self.plan._engine(backend.name, dtype).step(self.direction)

    def coordinate(self) -> NDArray[Any] | None:
        return self.plan.dt * np.arange(self.plan.n_samples) if self.target == "time" else None

    def transposed(self) -> Operation:
        return Direction(self.plan, _TRANSPOSES[self.direction])
