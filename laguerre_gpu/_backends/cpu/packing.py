"""The tables of chains and convolutions, laid out for the compiled kernel."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._math.fourier import complex_type
from ..._math.nufft import Stencil
from ..._math.octaves import Window
from ..base import Band, Chain, Convolution, Shortcut

Indices = NDArray[np.uint32]
_MOST_TAPS, _HEAD_RUN = 16, 8  # as in tables.h


@dataclass(frozen=True)
class Fourier:
    """A real FFT of length 2·points, in place, with the signal in digit-reversed order."""

    points: int
    radices: Indices  # from the longest span to the shortest
    twiddles: NDArray[Any]
    turns: NDArray[Any]
    slots: Indices  # where each value of the signal stands


@dataclass(frozen=True)
class PackedBand:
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
    head: NDArray[Any]
    n_early: int
    reaches: Indices
    bound: float
    probe_step: int
    n_last: int
    last_bound: float


@dataclass(frozen=True)
class PackedChain:
    n_samples: int
    n_terms: int
    width: int
    scales: NDArray[Any]
    differenced: int
    series: Fourier
    sample_scales: NDArray[Any] | None
    before: NDArray[Any]
    after: NDArray[Any]
    first_gain: float | None
    bands: list[PackedBand]
    ending: int
    earliest: float
    taps: int
    window: NDArray[np.float64]
    shortcut: PackedShortcut | None = None


@dataclass(frozen=True)
class PackedConvolution:
    fft: Fourier
    twists: NDArray[Any]
    response: NDArray[Any] | None
    form: int
    offset: int
    gain: float


def radices_of(points: int) -> list[int]:
    """Few passes. Radix 8 goes first, to fit the cache soon, and last, to need no twiddles."""
    odd, twos = [], (points & -points).bit_length() - 1
    for radix in (5, 3):
        while points % radix == 0:
            odd.append(radix)
            points //= radix
    eights, rest = divmod(twos, 3)
    if rest == 1 and eights:
        eights, others = eights - 1, [*odd, 4, 4]
    else:
        others = [*odd, *[1 << rest] * (rest > 0)]
    return [*[8] * (eights - 1), *others, *[8] * (eights > 0)]


def fourier(length: int, dtype: np.dtype[Any], lead: int = 0, mixes: bool = True) -> Fourier:
    """`length` is a `fast_length`. The signal starts `lead` values before time zero.

    The FFT `mixes` its bins into those of a real signal, unless it serves a convolution.
    """
    points, radices = length // 2, radices_of(length // 2)
    if mixes and 4 in radices:  # the mixing pass holds two butterflies, and two of 8 would spill
        radices.insert(0, radices.pop(radices.index(4)))
    twiddles, span = [np.empty(0, complex)], points
    for radix in radices[:-1]:
        exponents = np.outer(np.arange(1, radix), np.arange(span // radix))
        twiddles.append(np.exp(2j * np.pi / span * exponents).ravel())
        span //= radix
    turns = 1j * np.exp(1j * np.pi / points * np.arange(points // 2 + 1))
    places = np.arange(0, length, 2, dtype=np.uint32).reshape(radices).T.reshape(-1, 1)
    return Fourier(
        points,
        np.array(radices, np.uint32),
        np.concatenate(twiddles).astype(complex_type(dtype)).view(dtype),
        turns.astype(complex_type(dtype)).view(dtype),
        np.roll((places + np.arange(2, dtype=np.uint32)).ravel(), lead),
    )


def _twists(stencil: Stencil, chain: Chain) -> NDArray[Any]:
    # The kernel's forward FFT leaves twice the spectrum. Only a chain from bins starts with none.
    from_bins = chain.to_terms and chain.ending == "bins"
    factors = stencil.factors if from_bins else stencil.factors / 2
    re, im, signs = factors.real, factors.imag, (1 - 2 * stencil.mirrored).astype(np.int8)
    if chain.spreads:
        return np.stack([re, -im * signs, im, re * signs], axis=1)
    return np.stack([re, -im, im * signs, re * signs], axis=1)


def _band(band: Band, chain: Chain) -> PackedBand:
    stencil, lead = band.stencil, chain.even.samples.lead if chain.even else 0
    return PackedBand(
        fourier(band.period, chain.dtype, lead) if band.period else None,
        band.n_samples,
        band.rate,
        band.lasts,
        stencil.first.astype(np.uint32),
        stencil.bins.astype(np.uint32),
        _twists(stencil, chain),
        np.ascontiguousarray(stencil.weights),
    )


def _ends(chain: Chain) -> list[NDArray[Any]]:
    """The kernel predicts from samples that it has already scaled."""
    before, after = chain.ends or np.empty((2, 0, 0))
    if chain.even:
        scales = chain.even.samples.scales[:, None]
        before, after = before / scales[: len(before)], after / scales[len(scales) - len(after) :]
    return [np.ascontiguousarray(end, chain.dtype) for end in (before, after)]


def packed(chain: Chain) -> PackedChain:
    dtype, window = chain.dtype, Window.of(chain.dtype)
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
        ending=("samples", "bins", "times").index(chain.ending),
        earliest=chain.earliest,
        taps=window.taps,
        window=np.pad(powers, ((0, 0), (0, _MOST_TAPS - window.taps))),
    )


def packed_shortcut(shortcut: Shortcut) -> PackedChain:
    tables = PackedShortcut(
        head=np.ascontiguousarray(shortcut.head),
        n_early=shortcut.head.shape[1],
        reaches=shortcut.reaches(_HEAD_RUN).astype(np.uint32),
        bound=2 * shortcut.bound,  # the kernel's FFT leaves twice the spectrum
        probe_step=shortcut.probe_step,
        n_last=shortcut.n_last,
        last_bound=shortcut.last_bound,
    )
    return replace(packed(shortcut.chain), shortcut=tables)


def packed_convolution(convolution: Convolution) -> PackedConvolution:
    points, dtype, response = convolution.length // 2, convolution.dtype, None
    fft = fourier(convolution.length, dtype, mixes=False)
    if convolution.kernel is not None:  # at the roots of w^points = i
        values = np.empty(points, complex_type(dtype))
        values[fft.slots[::2] // 2] = convolution.response(points, 0.25) / points
        response = values.view(dtype)
    twists = np.exp(0.5j * np.pi / points * np.arange(points)).astype(complex_type(dtype))
    form = ("plain", "transposed", "reversed", "both").index(convolution.form)
    return PackedConvolution(
        fft, twists.view(dtype), response, form, convolution.offset, convolution.gain
    )
