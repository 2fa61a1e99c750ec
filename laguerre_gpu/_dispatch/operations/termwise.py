"""The operations that take each term by itself: gains, padding, and the sum of squares."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import _compiled
from ..._backends import to_host
from ..._backends.base import Array, Backend, Step
from ..._errors import LaguerreError, warn
from ..._math.basis import Floats, term_scales
from ..._math.landing import fading
from ..base import Operation

_NOT_LINEAR = "the energy is not linear, so it has no transpose"
# The largest value at time zero that counts as rest, as a share of the norm of the terms. It is
# well above rounding, in float32 too.
_LARGEST_START = 1e-3


def energies(rows: Array) -> Array:
    """Σa² of each row, in float64."""
    if isinstance(rows, np.ndarray):
        return _compiled.energies(rows)
    if rows.dtype.kind == "c":
        return energies(rows.real) + energies(rows.imag)
    return (rows.astype(np.float64) ** 2).sum(axis=1)


def warn_unless_at_rest(
    what: str, unscaled: Array, selected: NDArray[np.bool_] | bool = True
) -> None:
    """Warn if a signal with α > 0 jumps at time zero, where its unscaled terms sum to its value.

    Only the `selected` rows count. `what` is what the warning calls the signal.
    """
    starts = abs(to_host(unscaled.sum(axis=1)))
    norms = np.sqrt(to_host(energies(unscaled)))
    jumping = np.flatnonzero((starts > _LARGEST_START * norms) & selected)
    if len(jumping):
        warn(
            f"{what} of trace {jumping[0]} does not start from rest, as a series with alpha above "
            "0 must, so it is wrong up to about t = 100/eta; use alpha=0"
        )


class _Gains(Operation):
    """Each term times a real gain. Such a map equals its transpose."""

    @abstractmethod
    def gains(self, n_terms: int) -> Floats: ...

    def n_out(self, n_in: int) -> int:
        return n_in

    def step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        gains = backend.upload(self.gains(n_in), dtype)
        return Step(
            lambda block, out, place: backend.xp.multiply(block, gains, out=out), row_bytes=4 * n_in
        )

    transposed_step = step


class Fade(_Gains):
    """The terms times a taper, which brings the last of them down to zero."""

    def gains(self, n_terms: int) -> Floats:
        return fading(n_terms)


@dataclass
class AlphaScales(_Gains):
    """The terms times a `power` of α's scales, in a given precision."""

    alpha: float
    power: int
    precision: np.dtype[Any]

    def gains(self, n_terms: int) -> Floats:
        return term_scales(n_terms, self.alpha) ** self.power

    def dtype(self, input_type: np.dtype[Any]) -> np.dtype[Any]:
        return self.precision


@dataclass
class Resize(Operation):
    """Zeros added after the last term, or the last terms dropped."""

    n_terms: int

    def n_out(self, n_in: int) -> int:
        return self.n_terms

    def step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        count = min(n_in, self.n_terms)

        def run(block: Array, out: Array, place: slice) -> None:
            out[:, :count] = block[:, :count]
            out[:, count:] = 0

        return Step(run, row_bytes=8 * n_in)

    def transposed_step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        return Resize(n_in).step(backend, dtype, batch, self.n_terms)


class Energy(Operation):
    """The energy ∫f² = η·Σa² of each series, as a row of one value.

    The energy is not linear, so for a tracked tensor Torch does the sum itself.
    """

    keeps_unit = False

    def __init__(self, eta: float) -> None:
        self.eta = eta

    def n_out(self, n_in: int) -> int:
        return 1

    def dtype(self, input_type: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.float64)

    result_type = dtype  # the energy of a complex series is real too

    def join(self, real: Array, imaginary: Array, out: Array) -> None:
        out[...] = real + imaginary

    def step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        def run(block: Array, out: Array, place: slice) -> None:
            out[:, 0] = self.eta * energies(block)

        return Step(run, row_bytes=24 * n_in)

    def transposed_step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        raise LaguerreError(_NOT_LINEAR)

    def linear_part(self) -> Operation:
        raise LaguerreError(_NOT_LINEAR)
