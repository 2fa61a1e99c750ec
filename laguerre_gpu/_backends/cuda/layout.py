"""Tables in the order that neighbouring threads read them: for `fft.cuh`, and for nodes."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._math.nufft import Stencil

PIECE_BYTES = 16  # that a thread reads from a table at once, as `Record` in block.cuh does
_RADICES = 16, 15, 12, 10, 9, 8, 6, 5, 4, 3, 2
_RADIX_BITS = 5  # of each radix in `Fft.code`, as in fft.cuh
_LONG_FFT = 2048  # points, from which a float32 FFT takes radices up to 16
_LEAST_PADDED_PART = 16  # points. Shorter parts get no padding

_Points = TypeVar("_Points", int, NDArray[np.int64])


@cache
def _factors(points: int, largest: int) -> tuple[int, ...]:
    """Split `points` into falling radices up to `largest`: the fewest, and then the most even."""
    if points == 1:
        return ()
    splits = (
        (radix, *_factors(points // radix, largest))
        for radix in _RADICES
        if radix <= largest and points % radix == 0
    )
    best = min(splits, key=lambda split: (len(split), sum(split)))
    return tuple(sorted(best, reverse=True))


def _largest_radix(points: int, dtype: np.dtype[Any], staggered: bool) -> int:
    if staggered:  # it shares a multiprocessor with other blocks, and so is best in few passes
        return 16
    if dtype == np.float64:
        return 8
    return 16 if points >= _LONG_FFT else 10  # a short FFT needs many small butterflies


@dataclass(frozen=True)
class Fft:
    """The sizes and tables of a complex FFT in shared memory, which `Fft` in fft.cuh runs.

    Its first pass leaves independent parts, with padding between them.
    """

    points: int
    radices: tuple[int, ...]  # from the longest span to the shortest
    gap: int = 0  # the least padding between its parts, unless they are too short for any
    staggered: bool = False  # whether bin k lies at the frequency k + ¼

    @classmethod
    def of(cls, points: int, dtype: np.dtype[Any], gap: int = 0, staggered: bool = False) -> "Fft":
        """The FFT of `points`, with its radices chosen."""
        largest = _largest_radix(points, dtype, staggered)
        # A first radix of 8 or 16 spreads the threads over the banks of shared memory.
        first = math.gcd(points, 16 if largest == 16 else 8)
        if first >= 8:
            radices = (first, *_factors(points // first, largest))
        else:
            radices = _factors(points, largest)
        return cls(points, radices, gap, staggered)

    @property
    def code(self) -> int:
        """The radices as the digits of one number, with the first lowest, for a C++ template."""
        return sum(radix << (_RADIX_BITS * digit) for digit, radix in enumerate(self.radices))

    @property
    def part(self) -> int:
        """The points in each of the independent parts that the first pass leaves."""
        return self.points // self.radices[0]

    @property
    def pad(self) -> int:
        """The padding after each part. Parts start an odd number apart, in different banks."""
        if self.part < _LEAST_PADDED_PART:
            return 0
        return self.gap if (self.part + self.gap) % 2 == 1 else self.gap + 1

    @property
    def room(self) -> int:
        """The points that it takes in shared memory."""
        return int(self.place(self.points))

    def place(self, point: _Points) -> _Points:
        """Where a point stands in shared memory, past the padding of the parts before it."""
        return point + point // self.part * self.pad

    def order(self) -> NDArray[np.intp]:
        """Where the "inverse" leaves each of its results, before any padding."""
        return np.arange(self.points).reshape(self.radices).T.ravel()

    def slots(self, lead: int = 0) -> NDArray[np.intp]:
        """Where each real value of a signal stands, if it starts `lead` values before time zero."""
        real_parts = 2 * self.place(self.order())
        return np.roll((real_parts[:, None] + np.arange(2)).ravel(), lead)

    def twiddles(self) -> NDArray[np.complex128]:
        """The twiddles of each pass but the last, as (bit, phase).

        Only the powers of two are stored, and the kernel multiplies out the others.
        """
        skew = 0.25 if self.staggered else 0.0
        tables = [np.empty(0, complex)]
        span = self.points
        for radix in self.radices[:-1]:
            phases = np.arange(span // radix) + skew
            exponents = np.outer(2 ** np.arange((radix - 1).bit_length()), phases)
            tables.append(np.exp(2j * np.pi / span * exponents).ravel())
            span //= radix
        return np.concatenate(tables)


def in_pieces(records: NDArray[Any], threads: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Lay out a table for `Record` in block.cuh, as (round, piece, thread, value).

    Each row is one thread's record, and the rows go to `threads` threads at a time.
    """
    run = PIECE_BYTES // dtype.itemsize
    padded = np.pad(records, ((0, -len(records) % threads), (0, -records.shape[1] % run)))
    return padded.reshape(len(padded) // threads, threads, -1, run).swapaxes(1, 2).ravel()


def by_point(stencil: Stencil) -> tuple[NDArray[np.intp], ...]:
    """The order that sorts the nodes along the grid, and `begins` and `ends` in that order.

    Grid point k receives the sorted nodes from begins[k] to before ends[k].
    """
    order = np.argsort(stencil.first, kind="stable")
    width = stencil.weights.shape[1]
    begins, ends = touching(stencil.first[order], width, np.arange(stencil.n_points))
    return order, begins, ends


def touching(
    first: NDArray[np.int64], width: int, points: NDArray[np.intp]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """For each grid point, where the run of nodes that touch it begins and ends.

    `first` holds each node's first point, in rising order, and a node touches `width` points.
    """
    return np.searchsorted(first, points - width, "right"), np.searchsorted(first, points, "right")


def by_bin(stencil: Stencil, ways: int, n_bins: int) -> NDArray[np.intp]:
    """Each bin's nodes, dealt to `ways` threads: (depth, way, bin), with −1 for none."""
    order = np.argsort(stencil.bins, kind="stable")
    bins = stencil.bins[order]
    ranks = np.arange(len(bins)) - np.searchsorted(bins, bins)
    members = np.full((int(ranks.max()) // ways + 1, ways, n_bins), -1)
    members[ranks // ways, ranks % ways, bins] = order
    return members
