"""The primitives that every algorithm is written against.

"Words of the kernels" in docs/architecture.md defines a grid, a node, a stencil and the like.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias, get_args

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._math.nufft import Stencil
from .._threads import Inspect

# An array where the back end computes. CuPy has no usable types, so NumPy's stand for both.
Array: TypeAlias = NDArray[Any]
Blocks = Iterator[tuple[slice, slice, Array]]  # (arguments, terms, values[term, argument])

# The kernels know an ending and a form by its index here, as in tables.h and convolution.cu.
Ending = Literal["samples", "bins", "times"]
Form = Literal["plain", "transposed", "reversed", "both"]
ENDINGS: tuple[Ending, ...] = get_args(Ending)
FORMS: tuple[Form, ...] = get_args(Form)


@dataclass(frozen=True)
class Band:
    """One range of frequencies, which reaches the first `n_samples` of a trace.

    An FFT of length `period` holds it, and the stencil links that FFT to the one over the terms.
    """

    stencil: Stencil
    period: int
    n_samples: int
    # These two serve only a chain that ends at any times x.
    rate: float = 0.0  # the period's samples in a unit of x
    lasts: float = 0.0  # the last x that the band reaches


@dataclass(frozen=True)
class Wrapping:
    """How a row stands in the period of an FFT: value m, times scales[m], at the place m − lead.

    Negative places count from the period's end, and values past the scales are left out. If the row
    is `differenced`, its values are b[m] − b[m + 1], and it is b that stands there.
    """

    scales: Array
    lead: int
    differenced: bool = False

    @classmethod
    def centred(cls, scales: Array, differenced: bool = False) -> "Wrapping":
        """The wrapping that puts the middle of the row at place 0."""
        return cls(scales, len(scales) // 2, differenced)


@dataclass(frozen=True)
class EvenAngles:
    """The extra tables of a chain whose oversampled grid is over the samples, not the terms."""

    samples: Wrapping  # the chain's ends give their samples already scaled
    # Builds the chain's stencil unfolded, with each angle and each grid point half a step higher.
    staggered: Callable[[], Stencil]


@dataclass(frozen=True, kw_only=True)
class Chain:
    """All stages of the fast method, on the host: extend, FFT, stencil, FFT and scale.

    A chain that does not lead `to_terms` is the transpose of these stages. Several bands add up.

    `ending` says what stands opposite the terms: "samples", the "bins" of a single band as
    `n_samples` reals, or the values at the "times" that each call gives. Values at times up to
    `earliest` are left at zero.
    """

    to_terms: bool
    dtype: np.dtype[Any]
    n_samples: int
    n_terms: int
    bands: list[Band]
    length: int  # of the FFT over the terms
    terms: Wrapping
    ends: tuple[NDArray[np.float64], NDArray[np.float64]] | None = None  # as for `extend`
    even: EvenAngles | None = None
    first_gain: float | None = None  # with it, the first sample is this times the terms' sum
    ending: Ending = "samples"
    earliest: float = 0.0

    @property
    def spreads(self) -> bool:
        """Whether its stencils lead from bins to the oversampled grid. Otherwise they gather."""
        return self.to_terms == (self.even is None)

    def end_matrices(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The matrices that predict samples before and after a trace: `ends`, or two empty ones."""
        return self.ends or (np.empty((0, 0)), np.empty((0, 0)))


@dataclass(frozen=True, kw_only=True)
class Shortcut:
    """The inverse of band-limited series: a chain at even angles, plus first terms @ `head`.

    Each series is checked by itself, and one that fails takes the general inverse.

    1. Its peak is the largest magnitude among its terms at multiples of `probe_step`. Its `n_last`
       last terms must stay below `last_bound` times that. This spares most failures an FFT.
       A series that is zero at every probe fails too, as a dead trace does.
    2. The chain's FFT is that of the series less its head. Its norm past the last node must not
       pass `bound` times the norm of the terms. Both are divided by the peak first, or their
       squares could underflow.
    """

    chain: Chain
    head: NDArray[Any]  # (term, sample)
    bound: float
    probe_step: int
    n_last: int
    last_bound: float

    def reaches(self, run: int) -> NDArray[np.intp]:
        """How many samples each run of `run` terms of the head reaches. Past them it is zero."""
        used = self.head.reshape(-1, run, self.head.shape[1]).any(axis=1)
        reaches: NDArray[np.intp] = np.where(used, 1 + np.arange(used.shape[1]), 0).max(axis=1)
        return reaches


@dataclass(frozen=True, kw_only=True)
class Convolution:
    """out = base + gain·w^offset·(a product of the rows x and a kernel k), as polynomials in w.

    The product is x(w)·k(w) if "plain", x(w)·k(1/w) if "transposed" and x(1/w)·k(w) if "reversed".
    "both" takes the transposed product, cuts it to the length of x, and then takes the plain
    product of that. `length` must be such that nothing wraps round into the terms that are wanted.
    """

    dtype: np.dtype[Any]
    length: int
    # The kernel's terms, or a function from `turns` to its values at w = exp(2πi·turns).
    # With None, each call brings the terms.
    kernel: NDArray[np.float64] | Callable[[NDArray[np.longdouble]], NDArray[Any]] | None
    form: Form = "plain"
    offset: int = 0
    gain: float = 1.0

    def response(self, count: int, skew: float) -> NDArray[Any]:
        """The kernel at w = exp(2πi·(k + skew)/count), for each k."""
        assert self.kernel is not None
        if callable(self.kernel):
            return self.kernel((np.arange(count, dtype=np.longdouble) + skew) / count)
        turned = self.kernel * np.exp(2j * np.pi * skew / count * np.arange(len(self.kernel)))
        folded = np.pad(turned, (0, -len(turned) % count)).reshape(-1, count).sum(axis=0)
        return np.fft.ifft(folded, norm="forward")


class Map(Protocol):
    """A callable that fills each row of `out` from the same row of `rows`.

    Three kinds of map take `extras`:

    - A chain that ends at times takes the times.
    - A shortcut takes `passed`, to fill with a truth value for each row. The output of a row that
      failed means nothing.
    - A convolution takes `base`, and then `kernels`: one row for all, or one for each. Either may
      be None, and short rows count as padded with zeros.
    """

    row_bytes: int  # scratch memory for one row

    def __call__(self, rows: Array, out: Array, /, *extras: Any) -> None: ...


class Fused(ABC):
    """A map as one kernel. It calls no library, and needs no scratch memory for each row."""

    row_bytes: int
    lanes: int = 1  # rows that it works on at once

    @abstractmethod
    def __call__(self, rows: Array, out: Array, /, *extras: Any) -> None: ...


@dataclass(frozen=True)
class Step:
    """Work on a block of rows, and what a back end must know to size the blocks."""

    run: Callable[[Array, Array, slice], None]  # (block, its output, its place among all rows)
    row_bytes: int  # scratch memory for one row
    gemm: bool = False  # a large GEMM dominates, which is quickest on tall blocks
    fused: Fused | None = None  # the one kernel that does all of it
    strided: bool = False  # it takes rows and an output in any layout
    takes_complex: bool = False  # rows, as well as real ones
    inspect: Inspect | None = None  # sees each block on the host


@dataclass(frozen=True)
class Rates:
    """Float32 costs in nanoseconds on one core or one GPU, for choosing a method."""

    multiply_add: float  # in a large GEMM
    fft: float  # for each unit of L·log₂L
    move: float  # one value through a simple kernel
    double_gemm: float = 2.0  # how much slower a float64 GEMM is
    recurrence_step: float = 5000.0  # for each term of the Laguerre functions' recurrence
    recurrence_value: float = 6.0  # for each value that the recurrence gives
    fused: float = 1.0  # the fast method's time, over that of its stages run apart


class Backend(ABC):
    """The primitives on one device.

    Arrays have a trace in each row, and are C-contiguous unless the back end is `strided`.
    Arrays that a primitive returns are scratch: they last until the end of the block.
    """

    name: str
    kernel: str  # what runs the fast method
    xp: Any  # the array module, for element-wise work
    rates: Rates
    workers: int = 1
    least_peak = 0.0  # in float32, the least peak of a row that loses no digits to underflow
    any_layout = False  # whether `map_rows` takes an output in any layout, if need be by a copy
    strided = False  # whether its maps and running sums take any layout and complex rows, uncopied
    table_bytes: int = 0  # of the tables that it has put on the device

    @abstractmethod
    def map_rows(self, step: Step, rows: Array, out: Array) -> None:
        """Run `step` on blocks of `rows`, each converted to `out`'s precision."""

    @abstractmethod
    def upload(self, table: NDArray[Any], dtype: DTypeLike | None = None) -> Array:
        """Round a host table once, and keep it on the device."""

    @abstractmethod
    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """An uninitialised array in scratch memory."""

    def selected(self) -> AbstractContextManager[object]:
        """A context in which the back end's device is the current device."""
        return nullcontext()

    def stage(self, name: str) -> AbstractContextManager[object]:
        """A named range for profilers."""
        return nullcontext()

    def host_empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        """Host memory for one block, of the kind that `map_rows` takes with no copy."""
        return np.empty(shape, dtype)

    @abstractmethod
    def functions(self, x: Array, alpha: float, out: Array, differenced: bool = False) -> None:
        """Fill row i with the Laguerre functions of the float64 x[i], as in `_math.basis`.

        If `differenced`, each function has the one before it subtracted.
        """

    def function_blocks(self, n_terms: int, x: Array, size: int, alpha: float) -> Blocks:
        """Yield the Laguerre functions of x in float64, about `size` values at a time."""
        step = max(1, size // n_terms)
        for start in range(0, len(x), step):
            where = slice(start, start + step)
            values = self.xp.empty((len(x[where]), n_terms))
            self.functions(x[where], alpha, values)
            yield where, slice(0, n_terms), values.T

    @abstractmethod
    def convolver(self, convolution: Convolution) -> Map:
        """A convolution's map: a fused kernel, or else `ThroughFft`. Its rows may lie apart."""

    def chain_map(self, chain: Chain, stepwise: Callable[[], Map]) -> Map:
        """A fused kernel for the chain, or else what `stepwise` builds from the primitives."""
        return stepwise()

    @abstractmethod
    def shortened(self, general: Map, shortcut: Shortcut, stepwise: Callable[[], Map]) -> Map:
        """An inverse that takes the shortcut for each row that passes, or else just `general`.

        `stepwise` builds the shortcut from the primitives.
        """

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
    def extend(
        self,
        traces: Array,
        before: Array,
        after: Array,
        length: int,
        samples: Wrapping | None = None,
    ) -> Array:
        """Rows of `length`: the samples, last samples @ after, zeros, first samples @ before.

        With a wrapping, the samples are scaled, and the whole row is turned back by its lead.
        """

    @abstractmethod
    def fold(
        self,
        extended: Array,
        before: Array,
        after: Array,
        out: Array,
        samples: Wrapping | None = None,
    ) -> None:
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
    def unwrap(self, wrapped: Array, wrapping: Wrapping, out: Array) -> None:
        """b[m] = scales[m]·wrapped[m − lead], or zero past them. `out` is b, or its differences."""

    @abstractmethod
    def wrap(self, rows: Array, wrapping: Wrapping, length: int) -> Array:
        """The transpose of `unwrap`, into rows of `length`."""

    @abstractmethod
    def interpolate(
        self, values: Array, x: Array, rate: float, low: float, high: float, out: Array
    ) -> None:
        """out[j] += Σ_i values[i]·w(i − rate·x[j]) where low < x[j] ≤ high. `values` is periodic.

        The window w is the `_math.octaves.Window` of their precision.
        """

    @abstractmethod
    def running_sums(
        self, rows: Array, out: Array, gains: Array, starts: Array | None, alternates: bool = False
    ) -> None:
        """out[m] = gains[m]·(s[m] − row[m]/2) − start, with s[m] = row[m] ± s[m − 1] in float64.

        The sign is − if it `alternates`. `starts` holds one start for all rows, or one for each.
        None stands for gains[0] times the last s.
        """
