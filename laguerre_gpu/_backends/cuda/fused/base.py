"""What the kernels of a chain have in common."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...._math.fourier import complex_type
from ...base import Array, Chain, Fused
from ..launch import Constants

Upload = Callable[[NDArray[Any], DTypeLike], Array]


class ChainKernel(Fused):
    """A chain as one launch, with a block of threads for each trace."""

    row_bytes = 0
    shared_bytes: float  # of a block. It is infinite for a chain that the kernel does not take

    @abstractmethod
    def load(self, upload: Upload) -> None:
        """Build the tables and put them on the device, before the first call."""


class Shortened(Fused):
    """An inverse in two launches, so that the host never waits to learn which rows have passed.

    The shortcut marks each row, and the general kernel leaves at once on a row that has passed.
    """

    row_bytes = 0

    def __init__(self, shortcut: ChainKernel, general: ChainKernel) -> None:
        self._shortcut = shortcut
        self._general = general

    def __call__(self, rows: Array, out: Array, /, *_: object) -> None:
        passed = cupy.empty(len(rows), np.int32)
        self._shortcut(rows, out, passed)
        self._general(rows, out, passed)


def end_sizes(chain: Chain) -> Constants:
    """The constants of the prediction: the samples that each end reads, and those that it adds."""
    before, after = chain.end_matrices()
    return {
        "BEFORE_HISTORY": before.shape[0],
        "BEFORE_COUNT": before.shape[1],
        "AFTER_HISTORY": after.shape[0],
        "AFTER_COUNT": after.shape[1],
    }


def never_empty(table: Array) -> Array:
    """A table that may be empty, flattened and with a zero after it."""
    return np.append(table, 0)


def upload_tables(tables: list[Array], real: np.dtype[Any], upload: Upload) -> list[Array]:
    """Upload floats in the precision `real`, and integers as the kernels' 16-bit `Slot`."""
    by_kind: dict[str, DTypeLike] = {"i": np.uint16, "f": real, "c": complex_type(real)}
    return [upload(table, by_kind[table.dtype.kind]) for table in tables]
