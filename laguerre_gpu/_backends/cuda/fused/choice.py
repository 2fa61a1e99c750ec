"""The choice between a fused kernel and the cuFFT path, measured on the user's own card."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import cupy
import numpy as np

from ...._errors import LaguerreError, warn
from ...base import Array, Backend, Chain, Fused, Map, Shortcut, Step
from ..card import Card, timed
from .base import ChainKernel, Shortened
from .even import EvenToSamples, EvenToTerms
from .uneven import UnevenKernel

BOUNDS = {4: 1e-5, 8: 1e-10}  # by the size of a float
_COMPARED_ROWS, _WAVES, _ROUNDS = 3, 8, 3


def pinned() -> bool | None:
    asked = os.environ.get("LAGUERRE_GPU_FUSED", "")
    if asked not in ("", "0", "1"):
        raise LaguerreError(f"LAGUERRE_GPU_FUSED is {asked!r}, but it must be 0, 1 or unset")
    return asked == "1" if asked else None


def warn_of_failure(device: str, error: Exception, instead: str = "the cuFFT path") -> None:
    warn(
        f"the fused kernel fails on {device} ({type(error).__name__}: "
        f"{' '.join(str(error).split())[:300]}). Using {instead}, which gives the right "
        "values; please report this, with the output of laguerre-gpu selftest"
    )


class Chooser:
    """Picks a path for each chain of one back end.

    A chooser that `measures` times both paths, and one that does not takes cuFFT. `fused` overrides
    that. If it `waits`, it compares a fused kernel's values with cuFFT's; otherwise the kernel need
    only launch. Once a chain's kernel has failed, all further chains take cuFFT. A shortcut that
    fails only leaves the general kernel to itself.
    """

    def __init__(
        self, card: Card, *, measures: bool = True, waits: bool = True, fused: bool | None = None
    ) -> None:
        self.card, self.waits, self._measures = card, waits, measures
        self._fused = pinned() if fused is None else fused

    def choose(self, backend: Backend, chain: Chain, stepwise: Callable[[], Map]) -> Map:
        wanted = self._measures if self._fused is None else self._fused
        if not wanted or (kernel := _kernel_for(chain)).shared_bytes > self.card.shared_bytes:
            return stepwise()
        before = backend.table_bytes
        plain = stepwise() if self.waits else None
        between, wins = backend.table_bytes, False
        try:
            kernel.load(backend.upload)
            n_in = chain.n_samples if chain.to_terms else chain.n_terms
            noise = np.random.default_rng(0).standard_normal((_COMPARED_ROWS, n_in))
            _compare(backend, chain, kernel, plain, noise)
            wins = self._fused or not plain or self._is_faster(backend, chain, kernel, plain)
        except MemoryError:
            pass
        except Exception as error:
            self._fused = False
            warn_of_failure(backend.name, error)
        backend.table_bytes = backend.table_bytes - (between - before) if wins else between
        return kernel if wins else plain or stepwise()

    def shortened(self, backend: Backend, general: Map, shortcut: Shortcut) -> Map:
        """The cuFFT path takes no shortcut: it could skip rows only by waiting for their check."""
        if not isinstance(general, ChainKernel):
            return general
        kernel, before = EvenToSamples(shortcut.chain, shortcut), backend.table_bytes
        if kernel.shared_bytes > self.card.shared_bytes:
            return general
        try:
            kernel.load(backend.upload)
            both = Shortened(kernel, general)
            series = _trial_series(shortcut.chain)
            _compare(backend, shortcut.chain, both, general if self.waits else None, series)
            return both
        except MemoryError:
            pass
        except Exception as error:
            warn_of_failure(backend.name, error, "the general inverse")
        backend.table_bytes = before
        return general

    def _is_faster(self, backend: Backend, chain: Chain, kernel: Map, plain: Map) -> bool:
        # On fewer rows than fill the card, only the launches would be timed.
        count = _WAVES * self.card.n_multiprocessors
        samples, terms = (
            cupy.zeros((count, n), chain.dtype) for n in (chain.n_samples, chain.n_terms)
        )
        arrays = (samples, terms) if chain.to_terms else (terms, samples)
        ours, theirs = (
            min(
                timed(partial(_run, backend, work, *arrays), self.card.index)
                for _ in range(_ROUNDS)
            )
            for work in (kernel, plain)
        )
        return ours < theirs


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


def _run(backend: Backend, work: Map, rows: Any, out: Any) -> Any:
    fused = work if isinstance(work, Fused) else None
    backend.map_rows(Step(lambda a, b, place: work(a, b), work.row_bytes, fused=fused), rows, out)
    return out


def _compare(backend: Backend, chain: Chain, kernel: Map, trusted: Map | None, rows: Array) -> None:
    """Raise if the kernel does not launch, or if it differs from the trusted map on these rows."""
    shape = len(rows), chain.n_terms if chain.to_terms else chain.n_samples
    rows = cupy.asarray(rows.astype(chain.dtype))
    found = _run(backend, kernel, rows, cupy.empty(shape, chain.dtype))
    if trusted is None:
        return
    expected = _run(backend, trusted, rows, cupy.empty_like(found)).get().astype(float)
    misses, sizes = (np.linalg.norm(a, axis=1) for a in (found.get() - expected, expected))
    if not (misses <= BOUNDS[chain.dtype.itemsize] * sizes.mean()).all():
        raise ArithmeticError(
            f"it differs from the other path by {misses.max() / sizes.mean():.0e}"
        )
