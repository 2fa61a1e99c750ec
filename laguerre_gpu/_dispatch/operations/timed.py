"""The operations that take a time τ: the shift, the conjugation and the truncation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._algorithms.algebra import Advance, Shift, SignedShift, TimeOperator
from ..._backends import device_of, shared_backend, to_host
from ..._backends.base import Array, Backend, Step
from ..._errors import warn
from ..._math.basis import term_scales
from ..arrays import apply_along
from ..base import Operation
from ..cache import cached_tables
from ..wrappers import with_alpha
from .parameters import for_each_trace, of_block, placed, strided_step
from .termwise import energies, warn_unless_at_rest

# The share of a trace's energy that rounding alone can lose, by the bytes in a float.
_ROUNDING_LOSS = {4: 3e-6, 8: 1e-10}


@dataclass
class Timed(Operation):
    """A delay, an advance, a reversal in time or a truncation, with one τ or one for each trace."""

    kind: type[TimeOperator]
    tau: Array  # only a `SignedShift` takes a negative one
    eta: float
    n_terms: int | None  # of the result. None keeps the input's length
    warns: bool = False  # whether `review` looks for lost energy
    alpha: float = 0.0

    def __post_init__(self) -> None:
        self.per_trace = self.tau.size != 1

    @classmethod
    def shift(cls, tau: Array, eta: float, n_terms: int | None, alpha: float) -> "Timed":
        """The shift by times of either sign.

        The signs of times on a GPU are not looked at, since that would wait for the GPU.
        """
        if device_of(tau) == "cpu" and (tau >= 0).all():
            return cls(Shift, tau, eta, n_terms, alpha=alpha)
        if device_of(tau) == "cpu" and (tau <= 0).all():
            return cls(Advance, -tau, eta, n_terms, alpha=alpha)
        return cls(SignedShift, tau, eta, n_terms, alpha=alpha)

    def n_out(self, n_in: int) -> int:
        return self.n_terms or n_in

    def step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        n_out = self.n_out(n_in)
        step = self._convolution(backend, dtype, batch, n_in, n_out)
        return with_alpha(step, backend, self.alpha, n_in, n_out)

    def transposed_step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        """A delay and an advance are each other's transposes.

        The conjugation Q and the truncation Q² are symmetric.
        """
        if self.kind is SignedShift:
            opposite = replace(self, tau=-placed(self.tau, backend))
        elif self.kind is Shift:
            opposite = replace(self, kind=Advance)
        elif self.kind is Advance:
            opposite = replace(self, kind=Shift)
        else:
            opposite = self
        n_out = self.n_out(n_in)
        step = opposite._convolution(backend, dtype, batch, n_out, n_in)
        return with_alpha(step, backend, self.alpha, n_out, n_in, transposed=True)

    def _convolution(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int, n_out: int
    ) -> Step:
        """The step for α = 0.

        The operator takes x = η·τ. A single x on the host is built into the operator's tables, and
        otherwise each block brings the x of its traces.
        """
        shared_x = None
        x_per_trace = None
        if self.per_trace or device_of(self.tau) != "cpu" or self.kind is SignedShift:
            tau = placed(self.tau, backend)[..., None]
            x_per_trace = self.eta * for_each_trace("tau", tau, batch, backend.xp)[:, 0]
        else:
            shared_x = self.eta * self.tau.item()
        work = cached_tables(
            (self.kind, shared_x, n_in, n_out, dtype),
            backend,
            lambda: self.kind(shared_x, n_in, n_out, dtype, backend),
        )

        def run(block: Array, out: Array, place: slice) -> None:
            block_x = None if x_per_trace is None else of_block(x_per_trace, place)
            work(block, out, block_x)

        return strided_step(run, backend, row_bytes=work.row_bytes)

    def review(self, rows: Array, results: Array, batch: tuple[int, ...]) -> None:
        """Warn of energy past the last term. What an advance drops at time zero is no loss."""
        if not self.warns:
            return
        before, after = self._energies(rows), self._energies(results)
        if self.kind is not Shift:
            tau = self._signed_tau(batch)
            is_advanced = tau < 0
            if self.alpha:
                warn_unless_at_rest("the advance", self._unscaled(results), is_advanced)
            # An advance needs no more terms than it was given, so only a shorter result loses any.
            uncut = after
            if results.shape[1] < rows.shape[1]:
                advance = Timed.shift(np.minimum(tau, 0), self.eta, None, self.alpha)
                uncut = self._energies(apply_along(advance, rows, 1))
            after = np.where(is_advanced, before - (uncut - after), after)
        lost = (before - after) / np.where(before > 0, before, 1)
        worst = int(lost.argmax())
        if lost[worst] > _ROUNDING_LOSS[results.real.itemsize]:
            warn(
                f"the shift pushes {lost[worst]:.1e} of the energy of trace {worst} past the "
                f"last of {results.shape[1]} terms; pass a larger n_terms to keep it"
            )

    def _signed_tau(self, batch: tuple[int, ...]) -> NDArray[np.float64]:
        """The τ of a shift, for all traces or for each, on the host. An advance's is negative."""
        tau = -to_host(self.tau) if self.kind is Advance else to_host(self.tau)
        return for_each_trace("tau", tau[..., None], batch)[:, 0]

    def _energies(self, series: Array) -> NDArray[np.float64]:
        """The sum of each row's squared terms, without α's scales, on the host."""
        return to_host(energies(self._unscaled(series)))

    def _unscaled(self, series: Array) -> Array:
        """The terms without α's scales."""
        if not self.alpha:
            return series
        scales = term_scales(series.shape[1], self.alpha)
        return series / shared_backend(device_of(series)).xp.asarray(scales)


class ShiftFromRest(Timed):
    """The shift that ends a convolution. With α, it warns unless the result starts from rest."""

    def review(self, rows: Array, results: Array, batch: tuple[int, ...]) -> None:
        if self.alpha:
            is_advanced = self._signed_tau(batch) < 0
            warn_unless_at_rest("the convolution", self._unscaled(results), is_advanced)
