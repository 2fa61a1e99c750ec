"""The tables of one problem on each device, built on first use."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np

from .._algorithms.methods import METHODS
from .._algorithms.problem import LowPass, Problem
from .._algorithms.synthesis import DirectSum, fast_synthesis
from .._backends import GpuPolicy, create_backend, resolve_device
from .._backends.base import Array, Backend, Fused, Step
from .._memory import refusing_exhaustion
from .._threads import Lock

# The maps of an engine. "adjoint" is the transpose of "forward", and "inverse_adjoint" that of
# "inverse". "filtered" leads from traces to traces, through the low-pass filter of `max_frequency`.
DirectionName: TypeAlias = Literal["forward", "adjoint", "inverse", "inverse_adjoint", "filtered"]


class Engine:
    """The tables of one problem on one device and in one precision, and the steps that use them."""

    def __init__(self, problem: Problem, method: str, backend: Backend) -> None:
        self.backend = backend
        self.steps: dict[DirectionName, Step] = {}
        self._problem = problem
        self._method = method
        self._algorithms: dict[Callable[[Problem, Backend], object], object] = {}
        self._lock = Lock()

    def step(self, direction: DirectionName) -> Step:
        """The work on one block of rows in a direction. The first call builds the tables."""
        if direction not in self.steps:
            with self._lock, self.backend.selected(), refusing_exhaustion():
                if direction not in self.steps:
                    self.steps[direction] = self._build(direction)
        return self.steps[direction]

    def _build(self, direction: DirectionName) -> Step:
        algorithm = self._algorithm_for(direction)
        if direction in ("adjoint", "inverse_adjoint"):
            algorithm.prepare_transpose()
        # `run` must not refer back to the engine, whose tables must go at once when the plan does.
        work = getattr(algorithm, direction)
        stage = self.backend.stage
        stage_name = f"{self._method} {direction}"

        def run(block: Array, out: Array, place: slice) -> None:
            with stage(stage_name):
                work(block, out)

        row_bytes = getattr(work, "row_bytes", algorithm.row_bytes)
        fused = work if isinstance(work, Fused) else None
        strided = fused is not None and self.backend.strided
        return Step(
            run, row_bytes, gemm=algorithm.gemm, fused=fused, strided=strided, takes_complex=strided
        )

    def _algorithm_for(self, direction: DirectionName) -> Any:
        """The `Method`, `Synthesis` or `LowPass` that has an attribute named for the direction."""
        if direction == "filtered":
            return self._built_once(LowPass)
        if direction in ("inverse", "inverse_adjoint"):
            return self._built_once(DirectSum if self._method == "matrix" else fast_synthesis)
        method = self._built_once(METHODS[self._method])
        if direction == "adjoint" and not hasattr(method, "prepare_transpose"):
            # All methods compute the same map, so the fast method's transpose serves this one too.
            return self._built_once(METHODS["fast"])
        return method

    def _built_once(self, build: Callable[[Problem, Backend], object]) -> object:
        """The algorithm that `build` makes. A map and its transpose share it, and so its tables."""
        if build not in self._algorithms:
            self._algorithms[build] = build(self._problem, self.backend)
        return self._algorithms[build]


class Engines:
    """An `Engine` for each device and precision that arrays have come in."""

    def __init__(
        self,
        problem: Problem,
        method: str,
        asked: str,
        workers: int | None = None,
        policy: GpuPolicy = "measured",
        fused: bool | None = None,
    ) -> None:
        """`asked` is the device that the user asked for, on which host arrays are computed.

        The arguments after it go to `create_backend`. Pickles give all of them by position.
        """
        self.problem = problem
        self.method = method
        self.asked = asked
        self._workers = workers
        self._policy = policy
        self._fused = fused
        # Equal recipes make equal engines, so this is both the pickle and the key in the cache.
        self.recipe = problem, method, asked, workers, policy, fused
        self._device: str | None = None
        self._engines: dict[tuple[str, str], Engine] = {}
        self._lock = Lock()

    def __reduce__(self) -> tuple[type["Engines"], tuple[object, ...]]:
        return Engines, self.recipe

    @property
    def device(self) -> str:
        """Where host arrays go. It is found late, since only a cluster's workers may have it."""
        if self._device is None:
            self._device = resolve_device(self.asked)
        return self._device

    @property
    def for_host(self) -> Engine:
        """The engine for host arrays of the problem's own precision."""
        return self.on(self.device, self.problem.dtype)

    @property
    def nbytes(self) -> int:
        return sum(engine.backend.table_bytes for engine in list(self._engines.values()))

    def built_step(self, direction: DirectionName) -> Step | None:
        """The step of `for_host`, if an earlier call has built it. This takes no lock."""
        engine = self._engines.get((self._device or "", self.problem.dtype.char))
        return engine.steps.get(direction) if engine else None

    def on(self, device: str, dtype: np.dtype[Any]) -> Engine:
        """The engine for a device and a precision, created on first use."""
        with self._lock:
            key = device, dtype.char
            if key not in self._engines:
                backend = create_backend(
                    resolve_device(device), self._workers, self._policy, self._fused
                )
                self._engines[key] = Engine(self.problem.with_dtype(dtype), self.method, backend)
            return self._engines[key]
