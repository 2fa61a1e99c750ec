"""An inverse on the CPU that tries the shortcut first, and redoes the rows that fail its check."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..base import Array, Map

_MOST_PICKED = 0.8  # of the rows. Past that, copying the failures costs more than redoing all


def redo_failures(
    general: Callable[[Array, Array], None], rows: Array, out: Array, passed: NDArray[np.bool_]
) -> None:
    """Run `general` for the rows that have not passed, and leave the output of the others."""
    n_failed = len(rows) - np.count_nonzero(passed)
    if n_failed == len(rows):
        general(rows, out)
    elif n_failed > _MOST_PICKED * len(rows):
        kept = out[passed]
        general(rows, out)
        out[passed] = kept
    elif n_failed:
        redone = np.empty((n_failed, out.shape[1]), out.dtype)
        general(rows[~passed], redone)
        out[~passed] = redone


class Shortened:
    """The NumPy back end's inverse: the shortcut, and the general inverse for rows that fail."""

    def __init__(self, shortcut: Map, general: Map) -> None:
        self._shortcut = shortcut
        self._general = general
        self.row_bytes = shortcut.row_bytes + general.row_bytes

    def __call__(self, rows: Array, out: Array, /, *_: object) -> None:
        passed = np.empty(len(rows), bool)
        self._shortcut(rows, out, passed)
        redo_failures(self._general, rows, out, passed)
