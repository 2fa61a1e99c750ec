"""A store of coefficients, read lazily."""

import operator
import os
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._dispatch.arrays import on_host
from .._errors import LaguerreError
from .._files.places import Options, named
from .._files.records import Records, chosen_traces, groups, headers_of
from .._files.remote.objects import Remote
from .._files.segy.headers import Positions
from .._files.store.reader import StoreReader
from .._files.traces import naming
from .._memory import require_memory
from .series import Series

_LARGEST_CACHE_BYTES = 256 << 20


class Store:
    """``store[index]`` is the `Series` of those traces, and ``store.term(m)`` one term of all.

    The index is a number, a slice, a list or a mask.

    Get one from `open_store`. A read touches only the chunks that it needs, and checks them. It has
    the attributes `n_traces`, `n_terms`, `n_samples`, `eta`, `dt`, `dtype`, `alpha` and
    `max_frequency`.

    Examples
    --------
    >>> store = lg.open_store("shot.zarr")
    >>> store[:10].inverse().shape
    (10, 1000)
    """

    def __init__(self, path: str | os.PathLike[str], storage_options: Options = None) -> None:
        self._reader = reader = StoreReader(named(path, storage_options))
        header = reader.header
        self.eta, self.dt, self.n_samples = header.eta, header.dt, header.n_samples
        self.n_traces, self.n_terms = header.n_traces, header.n_terms
        self.max_frequency: float | None = reader.attributes.get("max_frequency")
        self.dtype, self.alpha = np.dtype(header.dtype), header.alpha
        self._all: Records | None = None
        self._cache: tuple[tuple[int, range], NDArray[Any]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        path = self._reader.path
        return Store, (path.url, path.options) if isinstance(path, Remote) else (str(path),)

    def __repr__(self) -> str:
        return (
            f"Store({str(self._reader.path)!r}, n_traces={self.n_traces}, n_terms={self.n_terms}, "
            f"eta={self.eta:g}, dt={self.dt:g}, n_samples={self.n_samples})"
        )

    def __len__(self) -> int:
        return self.n_traces

    def __getitem__(self, traces: Any) -> Series[NDArray[Any]]:
        numbers = chosen_traces(on_host(traces), (self.n_traces,))
        rows = self._rows(numbers.ravel(), slice(0, self.n_terms)).reshape(*numbers.shape, -1)
        private: Any = {"_notes": self._reader.notes, "_records": self._records(numbers)}
        return Series(rows, self.eta, self.dt, self.n_samples, alpha=self.alpha, **private)

    @property
    def headers(self) -> Mapping[Any, NDArray[Any]]:
        """As on a `Gather`. No coefficient is read for them."""
        source = self._reader.source
        if (
            self._all is None
            and source
            and 0 < source.trace_header_size * self.n_traces <= _LARGEST_CACHE_BYTES
        ):
            self._all = Records.read(self._reader, 0, self.n_traces)
        return self._all.headers if self._all else headers_of(self._reader)

    @property
    def positions(self) -> Mapping[str, NDArray[np.float64]]:
        """As on a `Gather`."""
        return Positions(self.headers)

    def gathers(self, field: str = "FieldRecord") -> Iterator[tuple[int, Series[NDArray[Any]]]]:
        """Each value of a header field with its traces, in order of first appearance.

        The store need not be sorted, and one gather is in memory at a time.

        Examples
        --------
        >>> [len(series) for shot, series in lg.open_store("shot.zarr").gathers("FieldRecord")]
        [240]
        """
        with naming(self._reader.path):
            found = groups(self.headers, field)
        return ((value, self[numbers]) for value, numbers in found.items())

    def to_xarray(self) -> Any:
        """A lazy `DataArray` of (trace, term), with the header fields and positions as coordinates.

        It needs xarray and Dask.

        Examples
        --------
        >>> array = lg.open_store("shot.zarr").to_xarray()
        >>> array.sortby("offset").dims
        ('trace', 'term')
        """
        try:
            import dask.array
            import xarray
        except ImportError as error:
            raise LaguerreError(f"to_xarray needs xarray and dask; install {error.name}") from None
        reader, coords = self._reader, dict(self.positions)
        for name, values in self.headers.items():  # most are the same on all traces
            same = (values == values[0]).all()
            coords[name] = np.broadcast_to(values[0], len(values)) if same else values
        chunks = dask.array.core.normalize_chunks(
            (reader.chunks[0], -1), (self.n_traces, self.n_terms)
        )
        meta = np.empty((0, 0), self.dtype)
        lazy = dask.array.map_blocks(
            _Chunks(reader),
            chunks=chunks,
            dtype=self.dtype,
            meta=meta,
            name=f"terms-{uuid.uuid4()}",
        )
        facts = {name: getattr(self, name) for name in ("eta", "dt", "n_samples", "alpha")}
        coordinates = {name: ("trace", values) for name, values in coords.items()}
        return xarray.DataArray(lazy, coordinates, ("trace", "term"), "coefficients", facts)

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
            self._cache = cache = (first, span), self._rows(np.array(span, int), terms)
        return cache[1][:, m - first].copy()

    def delay(self, traces: slice = slice(None)) -> NDArray[np.float64]:
        """The time of each trace's first sample in seconds, from its header.

        Examples
        --------
        >>> store = lg.open_store("shot.zarr")
        >>> store.delay(slice(2))
        array([0., 0.])
        """
        numbers = np.array(range(self.n_traces)[traces], int)
        delays = np.empty(len(numbers))
        for start, stop, places in self._spans(numbers):
            delays[places] = Records.read(self._reader, start, stop).delay[numbers[places] - start]
        return delays

    def _rows(self, numbers: NDArray[np.intp], terms: slice) -> NDArray[Any]:
        shape = len(numbers), terms.stop - terms.start
        size = shape[0] * shape[1] * self.dtype.itemsize
        require_memory(size, f"reading {len(numbers):,} traces", "read fewer at a time")
        out = np.empty(shape, self.dtype)
        for start, stop, places in self._spans(numbers):
            out[places] = self._reader.read(start, stop, terms)[numbers[places] - start]
        return out

    def _records(self, numbers: NDArray[np.intp]) -> Records:
        if self._all:
            return self._all.take(numbers)
        flat, spans = numbers.ravel(), list(self._spans(numbers.ravel()))
        parts = [Records.read(self._reader, a, b).take(flat[places] - a) for a, b, places in spans]
        order = np.argsort(np.concatenate([places for *_, places in spans]))
        return Records.joined(parts).take(order.reshape(numbers.shape))

    def _spans(self, numbers: NDArray[np.intp]) -> Iterator[tuple[int, int, NDArray[np.intp]]]:
        """For each row of chunks that holds some of these traces: their span, and their places."""
        order = np.argsort(numbers, kind="stable")
        cuts = np.flatnonzero(np.diff(numbers[order] // self._reader.chunks[0])) + 1
        for places in np.split(order, cuts) if len(order) else ():
            yield int(numbers[places[0]]), int(numbers[places[-1]]) + 1, places


class _Chunks:
    """Reads each block of a Dask array."""

    def __init__(self, reader: StoreReader) -> None:
        self._reader = reader

    def __call__(self, block_info: Any = None) -> NDArray[Any]:
        return self._reader.read(*block_info[None]["array-location"][0])


def open_store(path: str | os.PathLike[str], *, storage_options: Options = None) -> Store:
    """Open a store that `forward_file` or `Series.save` wrote, without reading its coefficients.

    `path` may be a URL, with `storage_options` for fsspec.

    Examples
    --------
    >>> len(lg.open_store("shot.zarr"))
    240
    """
    return Store(path, storage_options)
