"""Tables in the order that neighbouring threads read them: for `fft.cuh`, and for nodes."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._math.nufft import Stencil

_RADICES = 16, 15, 12, 10, 9, 8, 6, 5, 4, 3, 2


@cache
def _factors(points: int, largest: int) -> tuple[int, ...]:
    """The fewest, and then the most even."""
    if points == 1:
        return ()
    ways = (
        (r, *_factors(points // r, largest)) for r in _RADICES if r <= largest and points % r == 0
    )
    return tuple(sorted(min(ways, key=lambda way: (len(way), sum(way))), reverse=True))


@dataclass(frozen=True)
class Fft:
    """As `Fft` in fft.cuh."""

    points: int
    radices: tuple[int, ...]
    gap: int = 0  # the least padding between its parts, unless they are too short for any
    staggered: bool = False

    @classmethod
    def of(cls, points: int, dtype: np.dtype[Any], gap: int = 0, staggered: bool = False) -> "Fft":
        """The first radix spreads threads over the banks. A short FFT needs many small ones.

        The staggered ones share a multiprocessor with other blocks, and so are best in few passes.
        """
        largest = 16 if staggered else 8 if dtype == np.float64 else 16 if points >= 2048 else 10
        first = math.gcd(points, max(8, largest & 16))
        usual = first, *_factors(points // first, largest)
        return cls(points, usual if first >= 8 else _factors(points, largest), gap, staggered)

    @property
    def code(self) -> int:
        return sum(radix << 5 * place for place, radix in enumerate(self.radices))

    @property
    def part(self) -> int:
        """The points in each of the independent parts that the first pass leaves."""
        return self.points // self.radices[0]

    @property
    def pad(self) -> int:
        return self.gap + (self.part + self.gap + 1) % 2 if self.part >= 16 else 0

    @property
    def room(self) -> int:
        """The points that it takes in shared memory."""
        return int(self.place(self.points))

    def place(self, point: Any) -> Any:
        return point + point // self.part * self.pad

    def order(self) -> NDArray[np.intp]:
        """Where the "inverse" leaves each of its results, before any padding."""
        return np.arange(self.points).reshape(self.radices).T.ravel()

    def slots(self, lead: int = 0) -> NDArray[np.intp]:
        """Where each real value of a signal stands, if it starts `lead` values before time zero."""
        return np.roll((2 * self.place(self.order())[:, None] + np.arange(2)).ravel(), lead)

    def twiddles(self) -> NDArray[np.complex128]:
        tables, span = [np.empty(0, complex)], self.points
        for radix in self.radices[:-1]:
            phases = np.arange(span // radix) + 0.25 * self.staggered
            exponents = np.outer(2 ** np.arange((radix - 1).bit_length()), phases)
            tables.append(np.exp(2j * np.pi / span * exponents).ravel())
            span //= radix
        return np.concatenate(tables)


def in_pieces(records: NDArray[Any], threads: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """A table for `Record` in block.cuh. Its rows go to `threads` threads at a time."""
    run = 16 // dtype.itemsize
    padded = np.pad(records, ((0, -len(records) % threads), (0, -records.shape[1] % run)))
    return padded.reshape(len(padded) // threads, threads, -1, run).swapaxes(1, 2).ravel()


def by_point(stencil: Stencil) -> tuple[NDArray[np.intp], ...]:
    """The nodes in the order of the grid, and the span in that order that each point receives."""
    order, points = np.argsort(stencil.first, kind="stable"), np.arange(stencil.n_points)
    first, width = stencil.first[order], stencil.weights.shape[1]
    return order, *(np.searchsorted(first, last, "right") for last in (points - width, points))


def by_bin(stencil: Stencil, ways: int, n_bins: int) -> NDArray[np.intp]:
    """Each bin's nodes, dealt to `ways` threads: (depth, way, bin), with −1 for none."""
    order = np.argsort(stencil.bins, kind="stable")
    bins = stencil.bins[order]
    ranks = np.arange(len(bins)) - np.searchsorted(bins, bins)
    members = np.full((int(ranks.max()) // ways + 1, ways, n_bins), -1)
    members[ranks // ways, ranks % ways, bins] = order
    return members
