"""What the kernels of a chain have in common."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...base import Array, Chain, Fused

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
        self._shortcut, self._general = shortcut, general

    def __call__(self, rows: Array, out: Array, /, *_: Any) -> None:
        passed = cupy.empty(len(rows), np.int32)
        self._shortcut(rows, out, passed)
        self._general(rows, out, passed)


def end_sizes(chain: Chain) -> dict[str, int]:
    """The constants of the prediction: the samples that each end reads, and those that it adds."""
    before, after = chain.ends or np.empty((2, 0, 0))
    names = "BEFORE_HISTORY", "BEFORE_COUNT", "AFTER_HISTORY", "AFTER_COUNT"
    return dict(zip(names, before.shape + after.shape, strict=True))
