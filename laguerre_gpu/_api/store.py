"""A store of coefficients, read lazily."""

import operator
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files.store.reader import StoreReader
from .._memory import require_memory
from .gather import delays_of
from .series import Series

_LARGEST_CACHE_BYTES = 256 << 20


class Store:
    """``store[a:b]`` is the `Series` of those traces, and ``store.term(m)`` one term of all.

    Get one from `open_store`. A read touches only the chunks that it needs, and checks them. It has
    the attributes `n_traces`, `n_terms`, `n_samples`, `eta`, `dt`, `dtype`, `alpha` and
    `max_frequency`.

    Examples
    --------
    >>> store = lg.open_store("shot.zarr")
    >>> store[:10].inverse().shape
    (10, 1000)
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._reader = reader = StoreReader(path)
        header = reader.header
        self.eta, self.dt, self.n_samples = header.eta, header.dt, header.n_samples
        self.n_traces, self.n_terms = header.n_traces, header.n_terms
        self.max_frequency: float | None = reader.attributes.get("max_frequency")
        self.dtype, self.alpha = np.dtype(header.dtype), header.alpha
        self._cache: tuple[tuple[int, range], NDArray[Any]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (str(self._reader.path),)

    def __repr__(self) -> str:
        return (
            f"Store({str(self._reader.path)!r}, n_traces={self.n_traces}, n_terms={self.n_terms}, "
            f"eta={self.eta:g}, dt={self.dt:g}, n_samples={self.n_samples})"
        )

    def __len__(self) -> int:
        return self.n_traces

    def __getitem__(self, traces: int | slice) -> Series[NDArray[Any]]:
        chosen = range(self.n_traces)[traces]
        span = chosen if isinstance(chosen, range) else range(chosen, chosen + 1)
        rows = self._rows(span, slice(0, self.n_terms))
        series = Series(
            rows if span is chosen else rows[0], self.eta, self.dt, self.n_samples, alpha=self.alpha
        )
        vars(series).update(_notes=self._reader.notes)
        return series

    def term(self, m: int, traces: slice = slice(None)) -> NDArray[Any]:
        """Term `m` of the traces. The terms stored beside it are cached, up to 256 MB.

        Examples
        --------
        >>> store = lg.open_store("shot.zarr")
        >>> store.term(0).shape
        (240,)
        """
        if not -self.n_terms <= operator.index(m) < self.n_terms:
            raise IndexError(f"term {m} is not among the store's {self.n_terms}")
        m, span, width = m % self.n_terms, range(self.n_traces)[traces], self._reader.chunks[1]
        fitting = _LARGEST_CACHE_BYTES // (max(1, len(span)) * self.dtype.itemsize)
        width = max(1, min(width, fitting))
        first, cache = m - m % width, self._cache
        if cache is None or cache[0] != (first, span):
            self._cache = None
            terms = slice(first, min(first + width, self.n_terms))
            self._cache = cache = (first, span), self._rows(span, terms)
        return cache[1][:, m - first].copy()

    def delay(self, traces: slice = slice(None)) -> NDArray[np.float64]:
        """The time of each trace's first sample in seconds, from its header.

        Examples
        --------
        >>> store = lg.open_store("shot.zarr")
        >>> store.delay(slice(2))
        array([0., 0.])
        """
        reader, span = self._reader, range(self.n_traces)[traces]

        def read(start: int, stop: int) -> NDArray[np.float64]:
            return delays_of(reader.source, reader.trace_headers(start, stop), stop - start)

        return self._gathered(span, read, np.empty(len(span)))

    def _rows(self, span: range, terms: slice) -> NDArray[Any]:
        shape = len(span), terms.stop - terms.start
        size = shape[0] * shape[1] * self.dtype.itemsize
        require_memory(size, f"reading {len(span):,} traces", "read fewer at a time")
        out = np.empty(shape, self.dtype)
        return self._gathered(span, lambda start, stop: self._reader.read(start, stop, terms), out)

    def _gathered(self, span: range, read: Any, out: NDArray[Any]) -> NDArray[Any]:
        """Fill `out` with the traces of `span`, a few rows of chunks at a time."""
        rising, filled = (span, out) if span.step > 0 else (span[::-1], out[::-1])
        height, done = 4 * self._reader.chunks[0], 0
        while done < len(rising):
            start = rising[done]
            part = range(start, min(rising.stop, start - start % height + height), rising.step)
            filled[done : done + len(part)] = read(start, part[-1] + 1)[:: rising.step]
            done += len(part)
        return out


def open_store(path: str | os.PathLike[str]) -> Store:
    """Open a store that `forward_file` or `Series.save` wrote, without reading its coefficients.

    Examples
    --------
    >>> len(lg.open_store("shot.zarr"))
    240
    """
    return Store(path)
