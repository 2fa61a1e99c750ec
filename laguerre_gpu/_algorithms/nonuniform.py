"""The non-uniform FFT between samples and terms, one primitive at a time.

The fused kernels do the same in one piece, and are tested against it.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .._backends.base import Array, Backend, Band, Chain, Map, Shortcut, Wrapping
from .._backends.convolution import padded
from .._math.basis import Floats
from .._math.fourier import complex_type
from .._math.octaves import Window

_TAP_OPERATIONS = 2.5


def operations(fft_lengths: Iterable[int], n_taps: int) -> float:
    """A chain's cost, in units of which a real FFT of length L takes L·log₂L."""
    return sum(length * math.log2(length) for length in fft_lengths) + _TAP_OPERATIONS * n_taps


def linked(chain: Chain, backend: Backend) -> Map:
    """The chain as the back end runs it best."""
    stepwise = _STEPWISE[chain.ending, chain.to_terms]
    return backend.linked(chain, lambda: stepwise(chain, backend))


def shortened(general: Map, shortcut: Shortcut, backend: Backend) -> Map:
    """The general inverse, with the shortcut before it if the back end can take one."""
    return backend.shortened(general, shortcut, lambda: _Shortcut(shortcut, backend))


class _Stepwise:
    def __init__(self, chain: Chain, backend: Backend) -> None:
        def uploaded(wrapping: Wrapping) -> Wrapping:
            return replace(wrapping, scales=backend.upload(wrapping.scales, chain.dtype))

        self._backend, self._length, self._first_gain = backend, chain.length, chain.first_gain
        self._terms = uploaded(chain.terms)
        self._samples = uploaded(chain.even.samples) if chain.even else None
        self._ends = [backend.upload(end, chain.dtype) for end in chain.ends or ()]
        self._spreads = chain.spreads
        table = backend.spreader if chain.spreads else backend.gatherer
        self._bands = [(band.period, band.n_samples, table(band.stencil)) for band in chain.bands]
        self.row_bytes = chain.dtype.itemsize * (4 * chain.length + sum(map(_values, chain.bands)))

    def _through_stencil(self, spectra: Array, table: Any) -> Array:
        backend = self._backend
        with backend.stage("spread" if self._spreads else "gather"):
            return (backend.spread if self._spreads else backend.gather)(spectra, table)

    def _spectra_of(self, series: Array) -> Array:
        with self._backend.stage("scale"):
            wrapped = self._backend.wrap(series, self._terms, self._length)
        return self._backend.rfft(wrapped)

    def _terms_of(self, spectra: Array, out: Array) -> None:
        wrapped = self._backend.irfft(spectra, self._length)
        with self._backend.stage("scale"):
            self._backend.unwrap(wrapped, self._terms, out)


def _values(band: Band) -> int:
    return 3 * band.period + 2 * len(band.stencil.first)


class _ToTerms(_Stepwise):
    def __call__(self, traces: Array, out: Array, *_: Any) -> None:
        spectra = self._from_band(traces, *self._bands[0])
        for band in self._bands[1:]:
            spectra += self._from_band(traces, *band)
        self._terms_of(spectra, out)
        if self._first_gain is not None:
            out += self._first_gain * traces[:, :1]

    def _from_band(self, traces: Array, period: int, n_samples: int, table: Any) -> Array:
        backend = self._backend
        if self._ends:
            with backend.stage("extend"):
                samples = backend.extend(
                    traces, self._ends[0], self._ends[1], period, self._samples
                )
        else:
            samples = padded(backend, traces[:, :n_samples], period)
        if self._first_gain is not None:
            samples[:, 0] = 0
        return self._through_stencil(backend.rfft(samples), table)


class _ToSamples(_Stepwise):
    def __call__(self, series: Array, out: Array, *_: Any) -> None:
        self._sum_bands(self._spectra_of(series), out)
        self._sum_first(series, out)

    def _sum_bands(self, spectra: Array, out: Array) -> None:
        backend = self._backend
        if not (self._ends or self._samples):
            out[...] = 0
        for period, n_samples, table in self._bands:
            samples = backend.irfft(self._through_stencil(spectra, table), period)
            if self._ends:
                with backend.stage("fold"):
                    backend.fold(samples, self._ends[0], self._ends[1], out, self._samples)
            elif self._samples:
                backend.unwrap(samples, self._samples, out)
            else:
                out[:, :n_samples] += samples[:, :n_samples]

    def _sum_first(self, series: Array, out: Array) -> None:
        if self._first_gain is not None:
            out[:, 0] = self._first_gain * series.sum(axis=1, dtype=np.float64)


class _Shortcut(_ToSamples):
    """As `Shortcut` defines it, for arrays on the host."""

    def __init__(self, shortcut: Shortcut, backend: Backend) -> None:
        super().__init__(shortcut.chain, backend)
        self._head = backend.upload(shortcut.head)
        self._n_band = int(shortcut.chain.bands[0].stencil.bins.max()) + 1
        self._probes = slice(None, None, shortcut.probe_step)
        self._last = slice(-shortcut.n_last, None)
        self._bound, self._last_bound = shortcut.bound, shortcut.last_bound

    def __call__(self, series: Array, out: Array, *more: Any) -> None:
        (passed,) = more
        peaks = abs(series[:, self._probes]).max(axis=1)
        passed[...] = abs(series[:, self._last]).max(axis=1) < self._last_bound * peaks
        if not passed.any():
            return
        spectra = self._spectra_of(series)
        above = spectra[:, self._n_band :].view(series.dtype)
        with np.errstate(all="ignore"):  # whatever overflows fails
            gains = 1 / peaks[:, None]
            norms = self._norms(series, gains)
            passed &= (self._norms(above, gains) <= self._bound * norms) & (norms < np.inf)
        self._sum_bands(spectra, out)
        n_head, n_early = self._head.shape
        out[:, :n_early] += series[:, :n_head] @ self._head
        self._sum_first(series, out)

    def _norms(self, rows: Array, gains: Array) -> Array:
        scaled = np.multiply(rows, gains, out=self._backend.empty(rows.shape, rows.dtype))
        norms: Array = np.sqrt(np.einsum("ij,ij->i", scaled, scaled))
        return norms


class _ToBins(_Stepwise):
    def __call__(self, series: Array, out: Array, *_: Any) -> None:
        bins = self._through_stencil(self._spectra_of(series), self._bands[0][2])
        out[...] = bins.view(out.dtype)


class _FromBins(_Stepwise):
    def __call__(self, bins: Array, out: Array, *_: Any) -> None:
        spectra = self._through_stencil(bins.view(complex_type(out.dtype)), self._bands[0][2])
        self._terms_of(spectra, out)


class _ToTimes(_Stepwise):
    def __init__(self, chain: Chain, backend: Backend) -> None:
        super().__init__(chain, backend)
        self._spans = [(band.rate, chain.earliest, band.lasts) for band in chain.bands]

    def __call__(self, series: Array, out: Array, x: Array, *_: Any) -> None:
        backend, spectra = self._backend, self._spectra_of(series)
        out[...] = 0
        for (period, _count, table), span in zip(self._bands, self._spans, strict=True):
            values = backend.irfft(self._through_stencil(spectra, table), period)
            with backend.stage("interpolate"):
                backend.interpolate(values, x, *span, out)


class FromTimes(_Stepwise):
    """The transpose of a chain that ends at times, for times x on the host.

    Each value is spread over the period of every band that reaches its time. That takes the times
    in order, so they belong to the tables here, and not to each call.
    """

    def __init__(self, chain: Chain, backend: Backend, x: Floats) -> None:
        reached = [np.flatnonzero((x > chain.earliest) & (x <= band.lasts)) for band in chain.bands]
        used = [pair for pair in zip(chain.bands, reached, strict=True) if len(pair[1])]
        super().__init__(replace(chain, bands=[band for band, _ in used]), backend)
        window = Window.of(chain.dtype)
        self._margin = window.taps
        self._spreaders = [
            backend.spreader(window.stencil(band.rate * x, points, band.period, chain.dtype))
            for band, points in used
        ]
        self.row_bytes += chain.dtype.itemsize * (
            sum(2 * len(x) + 4 * len(points) + 3 * band.period for band, points in used)
        )

    def __call__(self, values: Array, out: Array, *_: Any) -> None:
        if not self._bands:
            out[...] = 0
            return
        values = values.astype(complex_type(out.dtype))
        spectra = self._from_band(values, 0)
        for band in range(1, len(self._bands)):
            spectra += self._from_band(values, band)
        self._terms_of(spectra, out)

    def _from_band(self, values: Array, band: int) -> Array:
        backend, margin = self._backend, self._margin
        period, _, table = self._bands[band]
        grid = backend.spread(values, self._spreaders[band]).real
        samples = padded(backend, grid[:, margin:-margin], period)
        samples[:, -margin:] += grid[:, :margin]
        samples[:, :margin] += grid[:, -margin:]
        return self._through_stencil(backend.rfft(samples), table)


# By a chain's ending, and by whether it leads to the terms.
_STEPWISE: dict[tuple[str, bool], Callable[[Chain, Backend], Map]] = {
    ("samples", True): _ToTerms,
    ("samples", False): _ToSamples,
    ("bins", True): _FromBins,
    ("bins", False): _ToBins,
    ("times", False): _ToTimes,
}
