"""The choice between the fused kernel and the cuFFT path, measured on the user's own card."""

import os
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import cupy
import numpy as np

from ..._errors import LaguerreError, warn
from ..base import Chain, GpuPath, Map, Step
from .card import timed
from .fused import FusedKernel, shared_bytes

if TYPE_CHECKING:
    from .backend import CudaBackend

BOUNDS = {4: 1e-5, 8: 1e-10}  # by the size of a float
_COMPARED_ROWS, _WAVES, _ROUNDS = 3, 4, 3


def pinned() -> bool | None:
    asked = os.environ.get("LAGUERRE_GPU_FUSED", "")
    if asked not in ("", "0", "1"):
        raise LaguerreError(f"LAGUERRE_GPU_FUSED is {asked!r}, but it must be 0, 1 or unset")
    return asked == "1" if asked else None


def warn_of_failure(device: str, error: Exception) -> None:
    warn(
        f"the fused kernel fails on {device} ({type(error).__name__}: "
        f"{' '.join(str(error).split())[:300]}). Using the cuFFT path, which gives the right "
        "values; please report this, with the output of laguerre-gpu selftest"
    )


class Chooser:
    """For the chains of one back end. After one failure, all further ones take the cuFFT path."""

    def __init__(self, path: GpuPath) -> None:
        self.waits, self._measures = path != "unmeasured", path == "measured"
        self._fused = {"fused": True, "cufft": False}.get(path, pinned())

    def choose(self, backend: "CudaBackend", chain: Chain, stepwise: Callable[[], Map]) -> Map:
        wanted = self._measures if self._fused is None else self._fused
        if not wanted or shared_bytes(chain) > backend.card.shared_bytes:
            return stepwise()
        before = backend.table_bytes
        plain = stepwise() if self.waits else None
        between, fused = backend.table_bytes, None
        try:
            fused = self._tried(backend, chain, plain)
        except MemoryError:
            pass
        except Exception as error:
            self._fused = False
            warn_of_failure(backend.name, error)
        if fused and plain:
            backend.forget_fft_plans()
        backend.table_bytes = backend.table_bytes - (between - before) if fused else between
        return fused or plain or stepwise()

    def _tried(self, backend: "CudaBackend", chain: Chain, plain: Map | None) -> Map | None:
        """The fused kernel, unless it is slower. Without `plain` it need only launch."""
        fused = FusedKernel(chain, backend.upload)
        n_in, n_out = (chain.n_samples, chain.n_terms)[:: 1 if chain.to_terms else -1]
        noise = np.random.default_rng(0).standard_normal((_COMPARED_ROWS, n_in))

        def run(work: Map, rows: Any, out: Any) -> Any:
            whole = fused if work is fused else None
            step = Step(lambda a, b, place: work(a, b), work.row_bytes, fused=whole)
            backend.map_rows(step, rows, out)
            return out

        rows = cupy.asarray(noise.astype(chain.dtype))
        found = run(fused, rows, cupy.empty((len(rows), n_out), chain.dtype))
        if plain is None:
            return fused
        expected = run(plain, rows, cupy.empty_like(found)).get().astype(float)
        miss, size = np.linalg.norm(found.get() - expected), np.linalg.norm(expected)
        if not miss <= BOUNDS[chain.dtype.itemsize] * size:
            raise ArithmeticError(f"it differs from cuFFT by {miss / size:.0e}")
        if self._fused:
            return fused

        # On fewer rows than fill the card, only the launches would be timed.
        count = _WAVES * backend.card.n_multiprocessors
        rows, out = (cupy.zeros((count, n), chain.dtype) for n in (n_in, n_out))
        ours, theirs = (
            min(timed(partial(run, work, rows, out), backend.index) for _ in range(_ROUNDS))
            for work in (fused, plain)
        )
        return fused if ours < theirs else None
