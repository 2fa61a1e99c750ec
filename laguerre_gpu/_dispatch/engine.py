"""The tables of one problem on each device, built on first use."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._algorithms.methods import METHODS
from .._algorithms.problem import LowPass, Problem
from .._algorithms.synthesis import DirectSum, fast_synthesis
from .._backends import create_backend, resolve_device
from .._backends.base import Array, Backend, Fused, Step
from .._memory import refusing_exhaustion
from .._threads import Lock


class Engine:
    """On one device, in one precision."""

    def __init__(self, problem: Problem, method: str, backend: Backend) -> None:
        self.backend = backend
        self._problem, self._method = problem, method
        self._parts: dict[Callable[..., Any], Any] = {}
        self.steps: dict[str, Step] = {}
        self._lock = Lock()

    def step(self, direction: str) -> Step:
        """The work for "forward", "adjoint", "inverse", "inverse_adjoint" or "filtered"."""
        if direction not in self.steps:
            with self._lock, self.backend.selected(), refusing_exhaustion():
                if direction not in self.steps:
                    self.steps[direction] = self._build(direction)
        return self.steps[direction]

    def _build(self, direction: str) -> Step:
        if direction == "filtered":
            part = self._part(LowPass)
        elif direction in ("inverse", "inverse_adjoint"):
            part = self._part(DirectSum if self._method == "matrix" else fast_synthesis)
        else:
            part = self._part(METHODS[self._method])
            if direction == "adjoint" and not hasattr(part, "prepare_transpose"):
                part = self._part(METHODS["fast"])  # one linear map, so one transpose
        if direction in ("adjoint", "inverse_adjoint"):
            part.prepare_transpose()
        # No reference back to the engine: its tables must go at once when the plan does.
        work, stage, name = (
            getattr(part, direction),
            self.backend.stage,
            f"{self._method} {direction}",
        )

        def run(block: Array, out: Array, place: slice) -> None:
            with stage(name):
                work(block, out)

        row_bytes = getattr(work, "row_bytes", part.row_bytes)
        fused = work if isinstance(work, Fused) else None
        strided = bool(fused) and self.backend.strided
        return Step(run, row_bytes, gemm=part.gemm, fused=fused, strided=strided, pairs=strided)

    def _part(self, build: Callable[[Problem, Backend], Any]) -> Any:
        if build not in self._parts:
            self._parts[build] = build(self._problem, self.backend)
        return self._parts[build]


class Engines:
    """An `Engine` for each device and precision that arrays have come in."""

    def __init__(self, problem: Problem, method: str, asked: str, *options: Any) -> None:
        """`asked` is the device of host arrays, and `options` follow it in `create_backend`."""
        self.problem, self.method, self.asked, self._options = problem, method, asked, options
        self.recipe = problem, method, asked, *options
        self._device: str | None = None
        self._engines: dict[tuple[str, str], Engine] = {}
        self._lock = Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Engines, self.recipe

    @property
    def device(self) -> str:
        """Where host arrays go. It is found late, since only a cluster's workers may have it."""
        if self._device is None:
            self._device = resolve_device(self.asked)
        return self._device

    @property
    def for_host(self) -> Engine:
        """The one for host arrays of the problem's own precision."""
        return self.on(self.device, self.problem.dtype)

    @property
    def nbytes(self) -> int:
        return sum(engine.backend.table_bytes for engine in list(self._engines.values()))

    def built_step(self, direction: str) -> Step | None:
        """That of `for_host`, if an earlier call has built it."""
        engine = self._engines.get((self._device or "", self.problem.dtype.char))
        return engine.steps.get(direction) if engine else None

    def on(self, device: str, dtype: np.dtype[Any]) -> Engine:
        with self._lock:
            key = device, dtype.char
            if key not in self._engines:
                backend = create_backend(resolve_device(device), *self._options)
                self._engines[key] = Engine(self.problem.with_dtype(dtype), self.method, backend)
            return self._engines[key]
