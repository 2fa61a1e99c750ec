"""Fading a series out, with a check that the fade spares the record."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._backends import to_host
from .._backends.base import Array
from .._choice.accuracy import block_height
from .._dispatch.arrays import apply_along
from .._dispatch.directions import run_rows
from .._dispatch.engine import Engines
from .._dispatch.operations import Fade, energies
from .._errors import warn

_TOLERATED_LOSS = 1e-3  # the relative L2 change of a trace up to which a fade gets no warning
# An abrupt end rings with about the energy of its last few terms. A loss counts only if it is
# many times that.
_LAST_TERMS = 4
_RINGING_MARGIN = 20


@dataclass
class CheckedFade(Fade):
    """A fade that warns if it changes the recorded samples, which `engines` compute.

    A fade is meant to remove what lands after the record. But a series with few terms, such as
    `tol` leaves, has part of the record itself in its last ones.
    """

    engines: Engines

    def review(self, rows: Array, results: Array, batch: tuple[int, ...]) -> None:
        warning = self.loss_warning(rows, results)
        if warning:
            warn(warning)

    def loss_warning(self, series: Array, faded: Array, first_trace: int = 0) -> str:
        """Return a warning if the fade has removed part of some trace's record, and otherwise "".

        The warning numbers the rows from `first_trace`.
        """
        height = block_height(self.engines)
        blocks = (slice(start, start + height) for start in range(0, len(series), height))
        shares = np.concatenate([self._shares_lost(series[rows], faded[rows]) for rows in blocks])
        if shares.max() <= _TOLERATED_LOSS:
            return ""
        return (
            f"fading removes about {100 * shares.max():.2g}% of trace "
            f"{first_trace + shares.argmax()}, as the last of its {series.shape[1]} terms hold "
            "part of the record. Fade only a solver's output, and give that the terms of "
            "max_frequency without tol or n_terms"
        )

    def _shares_lost(self, series: Array, faded: Array) -> NDArray[np.float64]:
        """About how much of each trace's record the fade removes, as a relative L2 error.

        What it removes ends abruptly if the terms have not decayed, and so rings through the
        record. That ringing is no loss. So the removed terms count in full only where they far
        outweigh it. Otherwise they are faded themselves, which gives a lower bound.
        """
        removed = series - faded
        last_term = np.zeros_like(faded[:1].real)
        last_term[:, -1] = 1
        energy_of_last_terms = to_host(energies(removed[:, -_LAST_TERMS:]))
        ringing = self._sample_energies(last_term) * energy_of_last_terms

        full_loss = self._sample_energies(removed)
        least_loss = self._sample_energies(apply_along(Fade(), removed, 1))
        loss = np.where(full_loss > _RINGING_MARGIN * ringing, full_loss, least_loss)
        total = np.maximum(self._sample_energies(series), loss)
        return np.sqrt(loss / np.where(total > 0, total, 1))

    def _sample_energies(self, series: Array) -> NDArray[np.float64]:
        """The sum of the squared samples of each series, on the host."""
        return to_host(energies(run_rows(self.engines, "inverse", series)))
