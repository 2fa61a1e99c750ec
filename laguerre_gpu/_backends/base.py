"""The primitives that every algorithm is written against."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._threads import Inspect

# An array where the back end computes. CuPy has no usable types, so NumPy's stand for both.
Array: TypeAlias = NDArray[Any]
Recurrence = Callable[[int, Array, float], Array]
WINDOW_TAPS, WINDOW_BETA = 14, 33.0  # of `interpolate`: good to 1e-13 on a grid of twice the rate

# Which path the fast method takes on a GPU. The first two yield to LAGUERRE_GPU_FUSED, and
# "unmeasured" never waits for the device.
GpuPath = Literal["measured", "unmeasured", "fused", "cufft"]


def fast_length(at_least: int) -> int:
    """A multiple of 4 with no prime factor above 5, on which every FFT library is quick."""
    quarter = -(-int(at_least) // 4)
    return 4 * min(odd << ((quarter - 1) // odd).bit_length() for odd in _odd_parts(quarter))


def _odd_parts(quarter: int) -> Iterator[int]:
    fives = 1
    while fives < 2 * quarter:
        odd = fives
        while odd < 2 * quarter:
            yield odd
            odd *= 3
        fives *= 5


def complex_type(dtype: DTypeLike) -> np.dtype[Any]:
    return np.result_type(dtype, np.complex64)


@dataclass(frozen=True)
class Stencil:
    """Nodes that each link one bin of a spectrum to a few neighbouring points of a grid."""

    first: NDArray[np.int64]  # the first grid point of each node
    weights: NDArray[Any]  # (node, point), real
    bins: NDArray[np.int64]
    mirrored: NDArray[np.bool_]  # whether the bin holds the node's complex conjugate
    factors: NDArray[Any]  # complex
    n_bins: int
    n_points: int


@dataclass(frozen=True)
class Band:
    """The first `n_samples` of a trace in a period, whose spectrum a stencil links to the grid."""

    stencil: Stencil
    period: int
    n_samples: int


@dataclass(frozen=True, kw_only=True)
class Chain:
    """All stages of the fast method, on the host: extend, FFT, spread, FFT and scale.

    Unless it leads `to_terms`, it is their transpose, with the bands' samples added up.
    """

    to_terms: bool
    dtype: np.dtype[Any]
    n_samples: int
    n_terms: int
    bands: list[Band]
    length: int  # of the grid's FFT
    scales: NDArray[np.float64]  # as for `unwrap`
    ends: tuple[NDArray[np.float64], NDArray[np.float64]] | None = None  # as for `extend`
    first_gain: float | None = None  # with it, the first sample is this times the terms' sum


class Map(Protocol):
    """Fills each row of `out` from that of `rows`."""

    row_bytes: int  # scratch memory for one row

    def __call__(self, rows: Array, out: Array, /) -> None: ...


class Fused(ABC):
    """A chain as one kernel. It calls no library, and needs no scratch memory for each row."""

    row_bytes: int
    lanes: int = 1  # rows that it works on at once

    @abstractmethod
    def __call__(self, rows: Array, out: Array, /) -> None: ...


@dataclass(frozen=True)
class Step:
    """Work on a block of rows, and what a back end must know to size the blocks."""

    run: Callable[[Array, Array, slice], None]  # (block, its output, its place among all rows)
    row_bytes: int  # scratch memory for one row
    gemm: bool = False  # a large GEMM dominates, which is quickest on tall blocks
    fused: Fused | None = None  # the one kernel that does all of it
    cached: bool = False  # many passes over its scratch memory, which should stay in cache
    inspect: Inspect | None = None  # sees each block on the host


@dataclass(frozen=True)
class Rates:
    """Float32 costs in nanoseconds on one core or one GPU, for choosing a method."""

    multiply_add: float  # in a large GEMM
    fft: float  # for each unit of L·log₂L
    move: float  # one value through a simple kernel
    double_gemm: float = 2.0  # how much slower a float64 GEMM is
    recurrence_step: float = 5000.0  # of the Laguerre functions: for each term
    recurrence_value: float = 6.0  # and for each value
    fused: float = 1.0  # the fast method's time, over that of its stages run apart


class Backend(ABC):
    """One device. Arrays are 2-D and C-contiguous, with a trace in each row.

    Arrays that a primitive returns are scratch: they last until the end of the block.
    """

    name: str
    kernel: str  # what runs the fast method
    xp: Any  # the array module, for element-wise work
    rates: Rates
    workers: int = 1
    table_bytes: int = 0

    @abstractmethod
    def map_rows(self, step: Step, rows: Array, out: Array) -> None:
        """Run `step` on blocks of `rows`, each converted to `out`'s precision."""

    @abstractmethod
    def upload(self, table: NDArray[Any], dtype: DTypeLike | None = None) -> Array:
        """Round a host table once, and keep it on the device."""

    @abstractmethod
    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Scratch memory."""

    def selected(self) -> AbstractContextManager[Any]:
        """Make this the current device."""
        return nullcontext()

    def stage(self, name: str) -> AbstractContextManager[Any]:
        """A named range for profilers."""
        return nullcontext()

    def host_empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        """Host memory for one block, of the kind that `map_rows` takes with no copy."""
        return np.empty(shape, dtype)

    def functions(self, n_terms: int, x: Array, alpha: float, on_host: Recurrence) -> Array:
        """l_m(x) in float64, of shape (len(x), n_terms): by a kernel, or else by `on_host`."""
        return on_host(n_terms, x, alpha)

    def linked(self, chain: Chain, stepwise: Callable[[], Map]) -> Map:
        """A fused kernel for the chain, or else what `stepwise` builds from the primitives."""
        return stepwise()

    @abstractmethod
    def matmul(self, left: Array, right: Array, out: Array) -> None:
        """A real GEMM. Either factor may be a transposed view."""

    @abstractmethod
    def rfft(self, rows: Array) -> Array:
        """The real FFT of each row, unnormalised."""

    @abstractmethod
    def irfft(self, spectra: Array, length: int) -> Array:
        """The inverse real FFT of each row, unnormalised. It may destroy `spectra`."""

    @abstractmethod
    def extend(self, traces: Array, before: Array, after: Array, length: int) -> Array:
        """Rows of `length`: the samples, last samples @ after, zeros, first samples @ before."""

    @abstractmethod
    def fold(self, extended: Array, before: Array, after: Array, out: Array) -> None:
        """The transpose of `extend`."""

    @abstractmethod
    def spreader(self, stencil: Stencil) -> Any:
        """The device's table for `spread`."""

    @abstractmethod
    def spread(self, spectra: Array, table: Any) -> Array:
        """grid[first + i] += weights[i]·factor·(spectrum[bin], conjugated if mirrored)."""

    @abstractmethod
    def gatherer(self, stencil: Stencil) -> Any:
        """The device's table for `gather`."""

    @abstractmethod
    def gather(self, grids: Array, table: Any) -> Array:
        """spectrum[bin] += (factor·Σ_i weights[i]·grid[first + i]), conjugated if mirrored."""

    @abstractmethod
    def unwrap(self, wrapped: Array, scales: Array, out: Array) -> None:
        """b[m] = scales[m]·wrapped[m − len(scales)//2], where negative places count from the end.

        `out` is b, or b[m] − b[m + 1] if it is one shorter. It may destroy `wrapped`.
        """

    @abstractmethod
    def wrap(self, rows: Array, scales: Array, length: int) -> Array:
        """The transpose of `unwrap`, into rows of `length`."""

    @abstractmethod
    def cut_pieces(self, rows: Array, window: Array, start: int, hop: int, count: int) -> Array:
        """`count` rows from each: window·row[start + i·hop :][: len(window)]."""

    @abstractmethod
    def multiply_spectra(self, spectra: Array, factors: Array) -> None:
        """In place. `factors` has one row for all, or one for each."""

    @abstractmethod
    def add_pairs(self, early: Array, late: Array | None, n_terms: int, *outs: Array) -> None:
        """Add the first `n_terms` of two sets of rows, and deal the sums in turn to `outs`.

        There are one or two outputs. Rows that are too short are padded with zeros.
        """

    @abstractmethod
    def interpolate(
        self, values: Array, x: Array, rate: float, low: float, high: float, out: Array
    ) -> None:
        """out[j] += Σ_i values[i]·w(i − rate·x[j]) where low < x[j] ≤ high. `values` is periodic.

        The window is w = sinh(β·r)/r, with r = √(1 − (2·distance/taps)²).
        """

    @abstractmethod
    def running_sum(self, rows: Array) -> Array:
        """The cumulative sum of each row, in float64."""
