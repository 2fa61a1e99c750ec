"""The non-uniform FFT between samples and terms, one primitive at a time.

The fused kernels do the same in one piece, and are tested against it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.base import Array, Backend, Band, Chain, Map
from .._backends.convolution import padded


def linked(chain: Chain, backend: Backend) -> Map:
    """The chain as the back end runs it best."""
    if chain.to_terms and chain.first_gain is not None:  # only gradients take this way
        return _ToTerms(chain, backend)
    endings = {"samples": _ToSamples, "bins": _ToBins, "times": _ToTimes}
    stepwise: Any = _ToTerms if chain.to_terms else endings[chain.ending]
    return backend.linked(chain, lambda: stepwise(chain, backend))


class _TermGrid:
    """Moves between series and their oversampled grid of angles.

    Series of one term fewer than `scales` stand for the differences of its terms.
    """

    def __init__(self, length: int, scales: NDArray[Any], dtype: Any, backend: Backend) -> None:
        self._length = length
        self._backend = backend
        self._scales = backend.upload(scales, dtype)

    def spread(self, spectra: Array, table: Any) -> Array:
        with self._backend.stage("spread"):
            return self._backend.spread(spectra, table)

    def to_terms(self, grids: Array, out: Array) -> None:
        wrapped = self._backend.irfft(grids, self._length)
        with self._backend.stage("scale"):
            self._backend.unwrap(wrapped, self._scales, out)

    def from_terms(self, series: Array) -> Array:
        with self._backend.stage("scale"):
            wrapped = self._backend.wrap(series, self._scales, self._length)
        return self._backend.rfft(wrapped)

    def gather(self, grids: Array, table: Any) -> Array:
        with self._backend.stage("gather"):
            return self._backend.gather(grids, table)


class _Stepwise:
    def __init__(self, chain: Chain, backend: Backend) -> None:
        self._backend, self._first_gain = backend, chain.first_gain
        self._terms = _TermGrid(chain.length, chain.scales, chain.dtype, backend)
        self._ends = [backend.upload(end, chain.dtype) for end in chain.ends or ()]
        table = backend.spreader if chain.to_terms else backend.gatherer
        self._bands = [(band.period, band.n_samples, table(band.stencil)) for band in chain.bands]
        self.row_bytes = chain.dtype.itemsize * (3 * chain.length + sum(map(_values, chain.bands)))


def _values(band: Band) -> int:
    return 3 * band.period + 2 * len(band.stencil.first)


class _ToTerms(_Stepwise):
    def __call__(self, traces: Array, out: Array, *_: Any) -> None:
        grids = self._spread(traces, *self._bands[0])
        for band in self._bands[1:]:
            grids += self._spread(traces, *band)
        self._terms.to_terms(grids, out)
        if self._first_gain is not None:
            out += self._first_gain * traces[:, :1]

    def _spread(self, traces: Array, period: int, n_samples: int, table: Any) -> Array:
        backend = self._backend
        if self._ends:
            with backend.stage("extend"):
                samples = backend.extend(traces, self._ends[0], self._ends[1], period)
        else:
            samples = padded(backend, traces[:, :n_samples], period)
        if self._first_gain is not None:
            samples[:, 0] = 0
        return self._terms.spread(backend.rfft(samples), table)


class _ToSamples(_Stepwise):
    def __call__(self, series: Array, out: Array, *_: Any) -> None:
        backend, grids = self._backend, self._terms.from_terms(series)
        if not self._ends:
            out[...] = 0
        for period, n_samples, table in self._bands:
            samples = backend.irfft(self._terms.gather(grids, table), period)
            if self._ends:
                with backend.stage("fold"):
                    backend.fold(samples, self._ends[0], self._ends[1], out)
            else:
                out[:, :n_samples] += samples[:, :n_samples]
        if self._first_gain is not None:
            out[:, 0] = self._first_gain * series.sum(axis=1, dtype=np.float64)


class _ToBins(_Stepwise):
    def __call__(self, series: Array, out: Array, *_: Any) -> None:
        out[...] = self._terms.gather(self._terms.from_terms(series), self._bands[0][2]).view(
            out.dtype
        )


class _ToTimes(_Stepwise):
    def __init__(self, chain: Chain, backend: Backend) -> None:
        super().__init__(chain, backend)
        self._spans = [(band.rate, chain.head, band.lasts) for band in chain.bands]

    def __call__(self, series: Array, out: Array, x: Array, *_: Any) -> None:
        backend, grids = self._backend, self._terms.from_terms(series)
        out[...] = 0
        for (period, _count, table), span in zip(self._bands, self._spans, strict=True):
            values = backend.irfft(self._terms.gather(grids, table), period)
            with backend.stage("interpolate"):
                backend.interpolate(values, x, *span, out)
