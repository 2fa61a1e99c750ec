"""The non-uniform FFT between samples and terms, one primitive at a time.

The fused kernels do the same in one piece, and are tested against it.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._backends.base import Array, Backend, Band, Chain, Map, Shortcut, Wrapping
from .._backends.convolution import padded
from .._math.basis import Floats
from .._math.fourier import complex_type
from .._math.octaves import Window

_TAP_OPERATIONS = 2.5  # the cost of one weight of a stencil, in the units of `operations`


def operations(fft_lengths: Iterable[int], n_taps: int) -> float:
    """A chain's cost, in units of which a real FFT of length L takes L·log₂L."""
    return sum(length * math.log2(length) for length in fft_lengths) + _TAP_OPERATIONS * n_taps


def linked(chain: Chain, backend: Backend) -> Map:
    """The chain as the back end runs it best."""
    stepwise = _STEPWISE[chain.ending, chain.to_terms]
    return backend.chain_map(chain, lambda: stepwise(chain, backend))


def shortened(general: Map, shortcut: Shortcut, backend: Backend) -> Map:
    """The general inverse, with the shortcut before it if the back end can take one."""
    return backend.shortened(general, shortcut, lambda: _Shortcut(shortcut, backend))


class _BandTables(NamedTuple):
    """A `Band` on the back end's device."""

    period: int
    n_samples: int
    stencil: Any  # as the back end's `spreader` or `gatherer` lays it out


class _Stepwise:
    """A chain's tables on the device, and the stages that all kinds of chain share."""

    def __init__(self, chain: Chain, backend: Backend) -> None:
        def uploaded(wrapping: Wrapping) -> Wrapping:
            return replace(wrapping, scales=backend.upload(wrapping.scales, chain.dtype))

        self._backend = backend
        self._length = chain.length
        self._first_gain = chain.first_gain
        self._terms = uploaded(chain.terms)
        self._samples = uploaded(chain.even.samples) if chain.even else None
        self._ends = [backend.upload(end, chain.dtype) for end in chain.ends or ()]
        self._spreads = chain.spreads
        lay_out = backend.spreader if chain.spreads else backend.gatherer
        self._bands = [
            _BandTables(band.period, band.n_samples, lay_out(band.stencil)) for band in chain.bands
        ]
        n_values = 4 * chain.length + sum(map(_scratch_values, chain.bands))
        self.row_bytes = chain.dtype.itemsize * n_values

    def _through_stencil(self, spectra: Array, band: _BandTables) -> Array:
        backend = self._backend
        if self._spreads:
            with backend.stage("spread"):
                return backend.spread(spectra, band.stencil)
        with backend.stage("gather"):
            return backend.gather(spectra, band.stencil)

    def _spectra_of(self, series: Array) -> Array:
        """Scale the terms, and take the FFT over them."""
        with self._backend.stage("scale"):
            wrapped = self._backend.wrap(series, self._terms, self._length)
        return self._backend.rfft(wrapped)

    def _terms_of(self, spectra: Array, out: Array) -> None:
        """Take the inverse FFT over the terms, and scale them into `out`."""
        wrapped = self._backend.irfft(spectra, self._length)
        with self._backend.stage("scale"):
            self._backend.unwrap(wrapped, self._terms, out)


def _scratch_values(band: Band) -> int:
    return 3 * band.period + 2 * len(band.stencil.first)


class _ToTerms(_Stepwise):
    """A chain from samples to terms: the forward pass, or the adjoint of the inverse."""

    def __call__(self, traces: Array, out: Array, *_: object) -> None:
        spectra = self._from_band(traces, self._bands[0])
        for band in self._bands[1:]:
            spectra += self._from_band(traces, band)
        self._terms_of(spectra, out)
        if self._first_gain is not None:
            out += self._first_gain * traces[:, :1]

    def _from_band(self, traces: Array, band: _BandTables) -> Array:
        backend = self._backend
        if self._ends:
            before, after = self._ends
            with backend.stage("extend"):
                samples = backend.extend(traces, before, after, band.period, self._samples)
        else:
            samples = padded(backend, traces[:, : band.n_samples], band.period)
        if self._first_gain is not None:
            samples[:, 0] = 0
        return self._through_stencil(backend.rfft(samples), band)


class _ToSamples(_Stepwise):
    """A chain from terms to samples: the inverse, or the adjoint of the forward pass."""

    def __call__(self, series: Array, out: Array, *_: object) -> None:
        self._sum_bands(self._spectra_of(series), out)
        self._sum_first(series, out)

    def _sum_bands(self, spectra: Array, out: Array) -> None:
        backend = self._backend
        if not (self._ends or self._samples):
            out[...] = 0
        for band in self._bands:
            samples = backend.irfft(self._through_stencil(spectra, band), band.period)
            if self._ends:
                before, after = self._ends
                with backend.stage("fold"):
                    backend.fold(samples, before, after, out, self._samples)
            elif self._samples:
                backend.unwrap(samples, self._samples, out)
            else:
                out[:, : band.n_samples] += samples[:, : band.n_samples]

    def _sum_first(self, series: Array, out: Array) -> None:
        """Take the first sample as the plain sum of the terms, if the chain asks for that."""
        if self._first_gain is not None:
            out[:, 0] = self._first_gain * series.sum(axis=1, dtype=np.float64)


class _Shortcut(_ToSamples):
    """The short inverse with the two checks that `Shortcut` defines, for arrays on the host."""

    def __init__(self, shortcut: Shortcut, backend: Backend) -> None:
        super().__init__(shortcut.chain, backend)
        self._head = backend.upload(shortcut.head)
        self._bins_in_band = int(shortcut.chain.bands[0].stencil.bins.max()) + 1
        self._probes = slice(None, None, shortcut.probe_step)
        self._last = slice(-shortcut.n_last, None)
        self._bound = shortcut.bound
        self._last_bound = shortcut.last_bound

    def __call__(self, series: Array, out: Array, *extra_outputs: Any) -> None:
        """Sum the series. The one extra output takes, for each row, whether it passed."""
        (passed,) = extra_outputs
        peaks = abs(series[:, self._probes]).max(axis=1)
        passed[...] = abs(series[:, self._last]).max(axis=1) < self._last_bound * peaks
        if not passed.any():
            return
        spectra = self._spectra_of(series)
        above_band = spectra[:, self._bins_in_band :].view(series.dtype)
        with np.errstate(all="ignore"):  # whatever overflows fails
            gains = 1 / peaks[:, None]
            norms = self._norms(series, gains)
            passed &= (self._norms(above_band, gains) <= self._bound * norms) & (norms < np.inf)
        self._sum_bands(spectra, out)
        n_head, n_early = self._head.shape
        out[:, :n_early] += series[:, :n_head] @ self._head
        self._sum_first(series, out)

    def _norms(self, rows: Array, gains: Array) -> Array:
        scaled = np.multiply(rows, gains, out=self._backend.empty(rows.shape, rows.dtype))
        norms: Array = np.sqrt(np.einsum("ij,ij->i", scaled, scaled))
        return norms


class _ToBins(_Stepwise):
    """A chain from terms to the series' spectrum, with each bin as a pair of reals."""

    def __call__(self, series: Array, out: Array, *_: object) -> None:
        bins = self._through_stencil(self._spectra_of(series), self._bands[0])
        out[...] = bins.view(out.dtype)


class _FromBins(_Stepwise):
    """The transpose of `_ToBins`."""

    def __call__(self, bins: Array, out: Array, *_: object) -> None:
        spectra = self._through_stencil(bins.view(complex_type(out.dtype)), self._bands[0])
        self._terms_of(spectra, out)


class _ToTimes(_Stepwise):
    """A chain from terms to the times x of each call, which are interpolated from every band."""

    def __init__(self, chain: Chain, backend: Backend) -> None:
        super().__init__(chain, backend)
        self._earliest = chain.earliest
        self._timings = [(band.rate, band.lasts) for band in chain.bands]

    def __call__(self, series: Array, out: Array, x: Array, *_: Any) -> None:
        backend = self._backend
        spectra = self._spectra_of(series)
        out[...] = 0
        for band, (rate, lasts) in zip(self._bands, self._timings, strict=True):
            values = backend.irfft(self._through_stencil(spectra, band), band.period)
            with backend.stage("interpolate"):
                backend.interpolate(values, x, rate, self._earliest, lasts, out)


class FromTimes(_Stepwise):
    """The transpose of a chain that ends at times, for times x on the host.

    Each value is spread over the period of every band that reaches its time. That takes the times
    in order, so they belong to the tables here, and not to each call.
    """

    def __init__(self, chain: Chain, backend: Backend, x: Floats) -> None:
        used = []  # each band that reaches any of the times, with their indices
        for band in chain.bands:
            points = np.flatnonzero((x > chain.earliest) & (x <= band.lasts))
            if len(points):
                used.append((band, points))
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

    def __call__(self, values: Array, out: Array, *_: object) -> None:
        if not self._bands:
            out[...] = 0
            return
        values = values.astype(complex_type(out.dtype))
        spectra = self._from_band(values, 0)
        for index in range(1, len(self._bands)):
            spectra += self._from_band(values, index)
        self._terms_of(spectra, out)

    def _from_band(self, values: Array, index: int) -> Array:
        backend = self._backend
        margin = self._margin
        band = self._bands[index]
        grid = backend.spread(values, self._spreaders[index]).real
        # The grid is the period with a margin on either side, which wraps round.
        samples = padded(backend, grid[:, margin:-margin], band.period)
        samples[:, -margin:] += grid[:, :margin]
        samples[:, :margin] += grid[:, -margin:]
        return self._through_stencil(backend.rfft(samples), band)


# The class that runs a chain, by the chain's ending and by whether it leads to the terms.
_STEPWISE: dict[tuple[str, bool], Callable[[Chain, Backend], Map]] = {
    ("samples", True): _ToTerms,
    ("samples", False): _ToSamples,
    ("bins", True): _FromBins,
    ("bins", False): _ToBins,
    ("times", False): _ToTimes,
}
