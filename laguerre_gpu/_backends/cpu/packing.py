"""The tables of chains and convolutions, laid out for the compiled kernel.

`kernels/cpu/checked.h` reads the fields of these dataclasses by name, and `tables.h` describes
them. A complex table is passed as pairs of reals.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._math.fourier import complex_type
from ..._math.nufft import Stencil
from ..._math.octaves import Window
from ..base import ENDINGS, FORMS, Array, Band, Chain, Convolution, Shortcut

Indices = NDArray[np.uint32]
# Both are as in tables.h.
_MOST_TAPS = 16  # of the window that interpolates between samples
_TERMS_IN_RUN = 8  # terms of a shortcut's head that are summed at once


@dataclass(frozen=True)
class Fourier:
    """A real FFT of length 2·points, in place, with the signal in digit-reversed order."""

    points: int
    radices: Indices  # from the longest span to the shortest
    twiddles: NDArray[Any]  # (radix − 1, butterfly) for each pass but the last
    turns: NDArray[Any]  # i·exp(iπk/points), which mix the complex FFT's bins into the real one's
    slots: Indices  # where each value of the signal stands


@dataclass(frozen=True)
class PackedBand:
    """A `Band` with its stencil."""

    period: Fourier | None
    n_samples: int
    rate: float
    lasts: float
    first: Indices
    bins: Indices
    twists: NDArray[Any]  # each node's factor and conjugation, as a real 2 × 2 matrix
    weights: NDArray[Any]


@dataclass(frozen=True)
class PackedShortcut:
    """What a `Shortcut` adds to its chain."""

    head: NDArray[Any]
    n_early: int  # the samples that the head reaches
    reaches: Indices  # the same for each run of its terms
    bound: float
    probe_step: int
    n_last: int
    last_bound: float


@dataclass(frozen=True)
class PackedChain:
    """A `Chain`, with the window for any times and perhaps a shortcut."""

    n_samples: int
    n_terms: int
    width: int  # the grid points of one node
    scales: NDArray[Any]
    differenced: int
    series: Fourier  # the FFT over the terms
    sample_scales: NDArray[Any] | None  # only at even angles
    before: NDArray[Any]
    after: NDArray[Any]
    first_gain: float | None
    bands: list[PackedBand]
    ending: int  # an index into ENDINGS
    earliest: float
    taps: int
    window: NDArray[np.float64]  # (power, tap): each tap's weight as a polynomial
    shortcut: PackedShortcut | None = None


@dataclass(frozen=True)
class PackedConvolution:
    """A `Convolution`, taken modulo w^points − i as `convolution.h` explains."""

    fft: Fourier
    twists: NDArray[Any]  # the phase that each value takes before the FFT
    response: NDArray[Any] | None  # the kernel's, in the FFT's order, unless each call brings it
    form: int  # an index into FORMS
    offset: int
    gain: float


def radices_of(points: int) -> list[int]:
    """The radices of an FFT in few passes.

    Radix 8 goes first, to fit the cache soon, and last, to need no twiddles.
    """
    middle = []
    for radix in (5, 3):
        while points % radix == 0:
            middle.append(radix)
            points //= radix
    n_twos = (points & -points).bit_length() - 1
    n_eights, spare_twos = divmod(n_twos, 3)
    if spare_twos == 1 and n_eights:  # 4·4 in place of 8·2
        n_eights -= 1
        middle += [4, 4]
    elif spare_twos:
        middle.append(2**spare_twos)
    if not n_eights:
        return middle
    return [8] * (n_eights - 1) + middle + [8]


def fourier(length: int, dtype: np.dtype[Any], lead: int = 0, mixes: bool = True) -> Fourier:
    """The tables of a real FFT whose `length` is a `fast_length`.

    The signal starts `lead` values before time zero. The FFT `mixes` its bins into those of a real
    signal, unless it serves a convolution.
    """
    points = length // 2
    radices = radices_of(points)
    if mixes and 4 in radices:  # the mixing pass holds two butterflies, and two of 8 would spill
        radices.remove(4)
        radices.insert(0, 4)
    twiddles = [np.empty(0, complex)]
    span = points
    for radix in radices[:-1]:
        exponents = np.outer(np.arange(1, radix), np.arange(span // radix))
        twiddles.append(np.exp(2j * np.pi / span * exponents).ravel())
        span //= radix
    turns = 1j * np.exp(1j * np.pi / points * np.arange(points // 2 + 1))
    # Each complex point holds two neighbouring values of the signal.
    digit_reversed = np.arange(0, length, 2, dtype=np.uint32).reshape(radices).T.reshape(-1, 1)
    slots = (digit_reversed + np.arange(2, dtype=np.uint32)).ravel()
    return Fourier(
        points=points,
        radices=np.array(radices, np.uint32),
        twiddles=_as_pairs(np.concatenate(twiddles), dtype),
        turns=_as_pairs(turns, dtype),
        slots=np.roll(slots, lead),
    )


def _as_pairs(table: Array, dtype: np.dtype[Any]) -> Array:
    """A complex table, rounded to pairs of the real `dtype`."""
    return table.astype(complex_type(dtype)).view(dtype)


def _twists(stencil: Stencil, chain: Chain) -> Array:
    """Each node's factor as a real 2 × 2 matrix, which also conjugates if the node is mirrored.

    A spreading conjugates before the product, and a gathering after it.
    """
    # The kernel's forward FFT leaves twice the spectrum. Only a chain from bins starts with none.
    from_bins = chain.to_terms and chain.ending == "bins"
    factors = stencil.factors if from_bins else stencil.factors / 2
    real, imag = factors.real, factors.imag
    signs = np.where(stencil.mirrored, np.int8(-1), np.int8(1))
    if chain.spreads:
        return np.stack([real, -imag * signs, imag, real * signs], axis=1)
    return np.stack([real, -imag, imag * signs, real * signs], axis=1)


def _band(band: Band, chain: Chain) -> PackedBand:
    stencil = band.stencil
    lead = chain.even.samples.lead if chain.even else 0
    return PackedBand(
        period=fourier(band.period, chain.dtype, lead) if band.period else None,
        n_samples=band.n_samples,
        rate=band.rate,
        lasts=band.lasts,
        first=stencil.first.astype(np.uint32),
        bins=stencil.bins.astype(np.uint32),
        twists=_twists(stencil, chain),
        weights=np.ascontiguousarray(stencil.weights),
    )


def _ends(chain: Chain) -> tuple[Array, Array]:
    """The matrices that predict samples before and after a trace, as the kernel needs them."""
    before, after = chain.end_matrices()
    if chain.even:  # the kernel predicts from samples that it has already scaled
        scales = chain.even.samples.scales[:, None]
        before = before / scales[: len(before)]
        after = after / scales[len(scales) - len(after) :]
    return np.ascontiguousarray(before, chain.dtype), np.ascontiguousarray(after, chain.dtype)


def packed(chain: Chain) -> PackedChain:
    dtype = chain.dtype
    window = Window.of(dtype)
    powers = window.polynomials() if chain.ending == "times" else np.empty((0, window.taps))
    before, after = _ends(chain)
    return PackedChain(
        n_samples=chain.n_samples,
        n_terms=chain.n_terms,
        width=chain.bands[0].stencil.weights.shape[1],
        scales=chain.terms.scales.astype(dtype),
        differenced=int(chain.terms.differenced),
        series=fourier(chain.length, dtype, chain.terms.lead),
        sample_scales=chain.even.samples.scales.astype(dtype) if chain.even else None,
        before=before,
        after=after,
        first_gain=chain.first_gain,
        bands=[_band(band, chain) for band in chain.bands],
        ending=ENDINGS.index(chain.ending),
        earliest=chain.earliest,
        taps=window.taps,
        window=np.pad(powers, ((0, 0), (0, _MOST_TAPS - window.taps))),
    )


def packed_shortcut(shortcut: Shortcut) -> PackedChain:
    tables = PackedShortcut(
        head=np.ascontiguousarray(shortcut.head),
        n_early=shortcut.head.shape[1],
        reaches=shortcut.reaches(_TERMS_IN_RUN).astype(np.uint32),
        bound=2 * shortcut.bound,  # the kernel's FFT leaves twice the spectrum
        probe_step=shortcut.probe_step,
        n_last=shortcut.n_last,
        last_bound=shortcut.last_bound,
    )
    return replace(packed(shortcut.chain), shortcut=tables)


def packed_convolution(convolution: Convolution) -> PackedConvolution:
    points = convolution.length // 2
    dtype = convolution.dtype
    response = None
    fft = fourier(convolution.length, dtype, mixes=False)
    if convolution.kernel is not None:  # at the roots of w^points = i
        values = np.empty(points, complex_type(dtype))
        values[fft.slots[::2] // 2] = convolution.response(points, 0.25) / points
        response = values.view(dtype)
    twists = np.exp(0.5j * np.pi / points * np.arange(points))
    return PackedConvolution(
        fft=fft,
        twists=_as_pairs(twists, dtype),
        response=response,
        form=FORMS.index(convolution.form),
        offset=convolution.offset,
        gain=convolution.gain,
    )
