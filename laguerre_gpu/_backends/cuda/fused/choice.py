"""The choice between a fused kernel and the cuFFT path, measured on the user's own card."""

import os
from collections.abc import Callable
from functools import partial

import cupy
import numpy as np

from ...._errors import LaguerreError, warn
from ...base import Array, Backend, Chain, Fused, Map, Shortcut, Step
from ..card import Card, timed
from .base import ChainKernel, Shortened
from .even import EvenToSamples, EvenToTerms
from .uneven import UnevenKernel

# The relative difference from the cuFFT path that a fused kernel may show, by the bytes of a float.
BOUNDS = {4: 1e-5, 8: 1e-10}
_COMPARED_ROWS = 3  # of noise, on which the two paths must agree
# Timed rows for each multiprocessor. With too few to fill the GPU, we would time only the launches.
_WAVES = 8
_TIMINGS = 3  # of each path, of which the shortest counts
_QUOTED_CHARACTERS = 300  # of an error's message, in a warning


def fused_by_environment() -> bool | None:
    """Whether LAGUERRE_GPU_FUSED demands the fused kernels or forbids them. None if it is unset."""
    setting = os.environ.get("LAGUERRE_GPU_FUSED", "")
    if setting not in ("", "0", "1"):
        raise LaguerreError(f"LAGUERRE_GPU_FUSED is {setting!r}, but it must be 0, 1 or unset")
    if not setting:
        return None
    return setting == "1"


def warn_of_failure(device: str, error: Exception, instead: str = "the cuFFT path") -> None:
    message = " ".join(str(error).split())[:_QUOTED_CHARACTERS]
    warn(
        f"the fused kernel fails on {device} ({type(error).__name__}: "
        f"{message}). Using {instead}, which gives the right "
        "values; please report this, with the output of laguerre-gpu selftest"
    )


class Chooser:
    """Picks a path for each chain of one back end.

    A chooser that `measures` times both paths, and otherwise it takes cuFFT. `fused` overrides
    that. If it `waits`, it compares a fused kernel's values with cuFFT's; otherwise the kernel need
    only launch. Once a chain's kernel has failed, all further chains take cuFFT. If a shortcut
    fails, the general kernel still runs, without it.
    """

    def __init__(self, card: Card, *, measures: bool, waits: bool, fused: bool | None) -> None:
        self.card = card
        self.waits = waits
        self._measures = measures
        self._fused = fused_by_environment() if fused is None else fused

    def choose(self, backend: Backend, chain: Chain, stepwise: Callable[[], Map]) -> Map:
        """The chain's fused kernel, or else the cuFFT path that `stepwise` builds."""
        tries_fused = self._measures if self._fused is None else self._fused
        if not tries_fused:
            return stepwise()
        kernel = _kernel_for(chain)
        if kernel.shared_bytes > self.card.shared_bytes:
            return stepwise()

        # Only the tables of the path that is kept count in the end.
        bytes_before = backend.table_bytes
        cufft_path = stepwise() if self.waits else None
        cufft_bytes = backend.table_bytes - bytes_before
        if self._wins(backend, chain, kernel, cufft_path):
            backend.table_bytes -= cufft_bytes
            return kernel
        backend.table_bytes = bytes_before + cufft_bytes
        return stepwise() if cufft_path is None else cufft_path

    def _wins(
        self, backend: Backend, chain: Chain, kernel: ChainKernel, cufft_path: Map | None
    ) -> bool:
        """Load and check a fused kernel, and say whether to keep it."""
        try:
            kernel.load(backend.upload)
            n_in = chain.n_samples if chain.to_terms else chain.n_terms
            noise = np.random.default_rng(0).standard_normal((_COMPARED_ROWS, n_in))
            _compare(backend, chain, kernel, cufft_path, noise)
            if self._fused or cufft_path is None:
                return True
            return self._is_faster(backend, chain, kernel, cufft_path)
        except MemoryError:
            return False
        except Exception as error:
            self._fused = False
            warn_of_failure(backend.name, error)
            return False

    def shortened(self, backend: Backend, general: Map, shortcut: Shortcut) -> Map:
        """The inverse with the shortcut's kernel before it, or else just `general`.

        The cuFFT path takes no shortcut: it could skip rows only by waiting for their check.
        """
        if not isinstance(general, ChainKernel):
            return general
        kernel = EvenToSamples(shortcut.chain, shortcut)
        if kernel.shared_bytes > self.card.shared_bytes:
            return general
        bytes_before = backend.table_bytes
        try:
            kernel.load(backend.upload)
            shortened = Shortened(kernel, general)
            trusted = general if self.waits else None
            _compare(backend, shortcut.chain, shortened, trusted, _trial_series(shortcut.chain))
            return shortened
        except MemoryError:
            pass
        except Exception as error:
            warn_of_failure(backend.name, error, "the general inverse")
        backend.table_bytes = bytes_before
        return general

    def _is_faster(self, backend: Backend, chain: Chain, kernel: Map, cufft_path: Map) -> bool:
        n_rows = _WAVES * self.card.n_multiprocessors
        samples = cupy.zeros((n_rows, chain.n_samples), chain.dtype)
        terms = cupy.zeros((n_rows, chain.n_terms), chain.dtype)
        rows, out = (samples, terms) if chain.to_terms else (terms, samples)

        def seconds(path: Map) -> float:
            call = partial(_run, backend, path, rows, out)
            return min(timed(call, self.card.index) for _ in range(_TIMINGS))

        return seconds(kernel) < seconds(cufft_path)


def _kernel_for(chain: Chain) -> ChainKernel:
    if chain.even is None:
        return UnevenKernel(chain)
    return EvenToTerms(chain) if chain.to_terms else EvenToSamples(chain)


def _trial_series(chain: Chain) -> Array:
    """A series of low frequencies, for the shortcut, and two that must take the general kernel."""
    terms = np.arange(chain.n_terms)
    low = (-1.0) ** terms * np.exp(-((7 * terms / chain.n_terms) ** 2))
    packet = np.exp(-(((terms - chain.n_terms / 2) / 30) ** 2))
    return np.stack([low, low + packet, np.random.default_rng(0).standard_normal(chain.n_terms)])


def _run(backend: Backend, path: Map, rows: Array, out: Array) -> cupy.ndarray:
    """Fill `out` by one path, in blocks as a user's call would, and return it."""

    def run_block(block: Array, result: Array, place: slice) -> None:
        path(block, result)

    fused = path if isinstance(path, Fused) else None
    backend.map_rows(Step(run_block, path.row_bytes, fused=fused), rows, out)
    return out


def _compare(backend: Backend, chain: Chain, kernel: Map, trusted: Map | None, rows: Array) -> None:
    """Raise if the kernel does not launch, or if it differs from the trusted map on these rows."""
    n_out = chain.n_terms if chain.to_terms else chain.n_samples
    rows = cupy.asarray(rows.astype(chain.dtype))
    actual = _run(backend, kernel, rows, cupy.empty((len(rows), n_out), chain.dtype))
    if trusted is None:
        return
    expected = _run(backend, trusted, rows, cupy.empty_like(actual)).get().astype(float)
    misses = np.linalg.norm(actual.get() - expected, axis=1)
    sizes = np.linalg.norm(expected, axis=1)
    if not (misses <= BOUNDS[chain.dtype.itemsize] * sizes.mean()).all():
        raise ArithmeticError(
            f"it differs from the other path by {misses.max() / sizes.mean():.0e}"
        )
