"""A store of coefficients, read lazily."""

import operator
import os
import uuid
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike, NDArray

from .._dispatch.arrays import index_on_host
from .._errors import LaguerreError, ReadOnlyError, warn
from .._files.places import Named, StorageOptions, named
from .._files.remote.objects import Remote
from .._files.store.files import Entry
from .._files.store.reader import StoreReader
from .._files.traces import naming
from .._memory import require_memory
from .._recording import Recording
from .._recording.gathers import Grouping, asks_for_files, files_of, gathers_of
from .._recording.selection import selected_traces, spans
from .saving import series_of
from .series import Series

_LARGEST_CACHE_BYTES = 256 << 20  # the most that a store keeps of its headers, and of its terms


class _CachedTerms(NamedTuple):
    """The neighbouring terms that `Store.term` read last."""

    terms: range
    traces: range
    values: NDArray[Any]  # of shape (trace, term)


class Store:
    """A store of coefficients that is read in parts. Get one from `open_store`.

    ``store[index]`` is the `Series` of the traces that a number, a slice, a list or a mask selects,
    and ``store.term(m)`` is one term of all traces. A read touches only the chunks that it needs,
    and checks them.

    A store has the attributes `n_traces`, `n_terms`, `n_samples`, `eta`, `dt`, `dtype`, `alpha` and
    `max_frequency`.

    Raises
    ------
    LaguerreError
        If a read finds a damaged chunk or does not fit in memory, or if the store is replaced
        during it.

    Warns
    -----
    LaguerreWarning
        If the store has been replaced since the last read. The new one is then opened, and the
        attributes and the length become its own. At a URL, a cached `term` gives the old values.

    Examples
    --------
    >>> store = lg.open_store("shot.zarr")
    >>> store[:10].inverse().shape
    (10, 1000)
    """

    def __init__(
        self, path: str | os.PathLike[str], storage_options: StorageOptions = None
    ) -> None:
        self._open(named(path, storage_options))

    def _open(self, path: Named) -> None:
        self._reader = StoreReader(path)
        header = self._reader.header
        self.eta = header.eta
        self.dt = header.dt
        self.n_samples = header.n_samples
        self.n_traces = header.n_traces
        self.n_terms = header.n_terms
        self.max_frequency: float | None = header.max_frequency
        self.dtype = np.dtype(header.dtype)
        self.alpha = header.alpha
        self._recording = Recording.of_store(self._reader)
        self._cache: _CachedTerms | None = None

    def _follow_replacement(self) -> None:
        """Open the store again if it has been replaced, so that no read mixes the two."""
        path = self._reader.path
        if self._reader.is_replaced():
            self._open(path.reconnected() if isinstance(path, Remote) else path)
            warn(f"{path}: it has been replaced since it was opened, and the new store is read")

    def __reduce__(self) -> tuple[type["Store"], tuple[object, ...]]:
        """Pickle only where the store is, so that loading opens it again."""
        path = self._reader.path
        if isinstance(path, Remote):
            return Store, (path.url.whole, path.options)
        return Store, (str(path),)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open the store again from a pickle of the first release, which held its attributes."""
        Store.__init__(self, state["_reader"].path)

    def __repr__(self) -> str:
        return (
            f"Store({str(self._reader.path)!r}, n_traces={self.n_traces}, n_terms={self.n_terms}, "
            f"eta={self.eta:g}, dt={self.dt:g}, n_samples={self.n_samples})"
        )

    def __len__(self) -> int:
        return self.n_traces

    def __getitem__(self, traces: Any) -> Series[NDArray[Any]]:
        """Read the traces that a number, a slice, a list or a mask selects.

        Returns
        -------
        Series
            With coefficients of shape ``(n_selected, n_terms)``, or ``(n_terms,)`` for a number.

        Raises
        ------
        LaguerreError
            If the index selects no trace, or a chunk is damaged.
        IndexError
            If it is out of range, or has more axes than the traces.
        """
        self._follow_replacement()
        numbers = selected_traces(index_on_host(traces), (self.n_traces,))
        return _read_series(self._reader, self._recording, numbers)

    def _recording_at_hand(self) -> Recording:
        """The recording. Trace headers that fit in the cache are read once, and then kept."""
        source = self._reader.source
        if source and 0 < source.trace_header_size * self.n_traces <= _LARGEST_CACHE_BYTES:
            self._recording = self._recording.span(0, self.n_traces)
        return self._recording

    @property
    def headers(self) -> Mapping[Any, NDArray[Any]]:
        """The trace header fields, as on a `Gather`. No coefficient is read for them."""
        self._follow_replacement()
        return self._recording_at_hand().headers

    @property
    def positions(self) -> Mapping[str, NDArray[np.float64]]:
        """The positions of the sources and the receivers, as on a `Gather`."""
        self._follow_replacement()
        return self._recording_at_hand().positions

    @property
    def delay(self) -> "_Delays":
        """The time from the shot to each trace's first sample, in seconds.

        It acts as a read-only array, of which a number or a slice reads only those headers.
        ``store.delay()`` gives a NumPy array of all delays, and ``store.delay(traces)`` of a slice.

        Examples
        --------
        >>> lg.open_store("shot.zarr").delay[:2]
        array([0., 0.])
        """
        self._follow_replacement()
        return _Delays(self._recording)

    @property
    def from_shot(self) -> bool:
        """Whether time zero of the series is the shot. Otherwise it is each first sample."""
        self._follow_replacement()
        return self._recording.from_shot

    def gathers(
        self, field: Grouping = "FieldRecord"
    ) -> Iterator[tuple[Any, Series[NDArray[Any]]]]:
        """Each gather with its key, in order of first appearance.

        The store need not be sorted, and one gather is in memory at a time.

        Parameters
        ----------
        field
            What the traces of a gather share. A header field's name gives its value as the key,
            and "file" the name of the input file. A list of those gives a tuple. An array with one
            label for each trace gives the label.

        Yields
        ------
        tuple
            The key, and a `Series` with coefficients of shape ``(n_traces, n_terms)`` for the
            gather's traces.

        Raises
        ------
        LaguerreError
            If `field` names no header field of the store or has a wrong number of labels, if a
            chunk is damaged, or if the store is replaced during the loop.

        Warns
        -----
        LaguerreWarning
            If the traces of one `FieldRecord` come from different sources or files, or if "file" is
            asked of a store that names none.

        Examples
        --------
        >>> [len(series) for shot, series in lg.open_store("shot.zarr").gathers("FieldRecord")]
        [240]
        """
        self._follow_replacement()
        reader = self._reader  # the loop keeps it, and so refuses a store that replaces this one
        with naming(reader.path):
            files = self._files(needed=asks_for_files(field, self.n_traces))
            recording = self._recording_at_hand()
            gathers = gathers_of(recording, field, files)
        return (
            (key, _read_series(reader, recording, gathers[key], file))
            for key, file in zip(gathers, files_of(gathers, files), strict=True)
        )

    def _files(self, needed: bool) -> list[Entry]:
        """The files that the store was made from, if it lists them or they are needed."""
        reader = self._reader
        if not (needed or reader.has_file_table):
            return []
        files = reader.entries()
        if not reader.knows_file_names:
            warn(f"{reader.path}: it does not name the files of its traces, so they count as one")
        return files

    def to_xarray(self) -> Any:
        """The coefficients as a lazy xarray `DataArray`, with coordinates for each trace.

        The coordinates are the header fields, the positions and `delay`, in seconds.

        Returns
        -------
        DataArray
            Of shape ``(n_traces, n_terms)``, with the dimensions "trace" and "term", and the
            attributes `eta`, `dt`, `n_samples` and `alpha`.

        Raises
        ------
        LaguerreError
            If xarray or Dask is not installed.

        Warns
        -----
        LaguerreWarning
            As for `Gather.positions`.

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
        self._follow_replacement()
        recording = self._recording_at_hand()
        per_trace = dict(recording.positions)
        for name, values in recording.headers.items():  # most are the same on all traces
            is_constant = (values == values[0]).all()
            per_trace[name] = np.broadcast_to(values[0], len(values)) if is_constant else values
        coords: dict[str, object] = {name: ("trace", values) for name, values in per_trace.items()}
        coords["delay"] = "trace", recording.delay, {"units": "s"}

        chunks = dask.array.core.normalize_chunks(
            (self._reader.chunks[0], -1), (self.n_traces, self.n_terms)
        )
        terms = dask.array.map_blocks(
            _Chunks(self._reader),
            chunks=chunks,
            dtype=self.dtype,
            meta=np.empty((0, 0), self.dtype),
            name=f"terms-{uuid.uuid4()}",
        )
        attrs = {"eta": self.eta, "dt": self.dt, "n_samples": self.n_samples, "alpha": self.alpha}
        return xarray.DataArray(
            terms, coords=coords, dims=("trace", "term"), name="coefficients", attrs=attrs
        )

    def term(self, m: int, traces: slice = slice(None)) -> NDArray[Any]:
        """Term `m` of the traces. The terms stored beside it are cached, up to 256 MB.

        Returns
        -------
        ndarray
            A new array of shape ``(n_traces,)``, or with one value for each trace of the slice
            `traces`.

        Raises
        ------
        LaguerreError
            If a chunk is damaged.
        IndexError
            If the store has no term `m`. A negative `m` counts from the last term.

        Examples
        --------
        >>> store = lg.open_store("shot.zarr")
        >>> store.term(0).shape
        (240,)
        """
        m = operator.index(m)
        # At a URL, a request for each term would undo the cache.
        if not (isinstance(self._reader.path, Remote) and self._cached_group(m, traces)):
            self._follow_replacement()
        if not -self.n_terms <= m < self.n_terms:
            raise IndexError(f"term {m} is not among the store's {self.n_terms}")
        m %= self.n_terms
        group = self._cached_group(m, traces) or self._read_group(m, traces)
        return group.values[:, m - group.terms.start].copy()

    def _cached_group(self, m: int, traces: slice) -> _CachedTerms | None:
        """The cache, if it holds term `m` of just these traces."""
        cache = self._cache
        if cache is None or cache.traces != range(self.n_traces)[traces]:
            return None
        return cache if m % self.n_terms in cache.terms else None

    def _read_group(self, m: int, traces: slice) -> _CachedTerms:
        """Read and cache the terms around `m`: a chunk's width, or what the cache has room for."""
        selected = range(self.n_traces)[traces]
        term_bytes = max(1, len(selected)) * self.dtype.itemsize
        width = max(1, min(self._reader.chunks[1], _LARGEST_CACHE_BYTES // term_bytes))
        start = m - m % width
        stop = min(start + width, self.n_terms)
        self._cache = None  # so that two groups are never held at once
        values = _read_rows(self._reader, np.array(selected, int), slice(start, stop))
        group = _CachedTerms(range(start, stop), selected, values)
        self._cache = group
        return group


def _read_rows(reader: StoreReader, numbers: NDArray[np.intp], terms: slice) -> NDArray[Any]:
    """Read a slice of the terms of the traces with the given numbers, one trace in each row."""
    dtype = np.dtype(reader.header.dtype)
    shape = len(numbers), terms.stop - terms.start
    size = shape[0] * shape[1] * dtype.itemsize
    require_memory(size, f"reading {len(numbers):,} traces", "read fewer at a time")
    out = np.empty(shape, dtype)
    for start, stop, places in spans(numbers, reader.chunks[0]):
        out[places] = reader.read(start, stop, terms)[numbers[places] - start]
    return out


def _read_series(
    reader: StoreReader, recording: Recording, numbers: NDArray[np.intp], file: Entry | None = None
) -> Series[NDArray[Any]]:
    """Read the traces with the given numbers. `file` is where they all came from, if known."""
    header = reader.header
    rows = _read_rows(reader, numbers.ravel(), slice(0, header.n_terms)).reshape(*numbers.shape, -1)
    return series_of(Series, header, rows, -1, recording.take(numbers).as_in_file(file))


class _Delays(NDArrayOperatorsMixin):
    """The delays of a store. They act as an array, and a call reads those of a slice."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording

    def __call__(self, traces: slice = slice(None)) -> NDArray[np.float64]:
        numbers = np.array(range(len(self))[traces], int)
        delays = np.empty(len(numbers))
        for start, stop, places in spans(numbers, self._recording.table.rows_at_once):
            delays[places] = self._recording.span(start, stop).delay[numbers[places] - start]
        return delays

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer):
            trace = range(len(self))[index]
            return self(slice(trace, trace + 1))[0]
        return self(index) if isinstance(index, slice) else self._values()[index]

    def _values(self) -> NDArray[np.float64]:
        delays = self._recording.delay
        delays.flags.writeable = False
        return delays

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self._recording.delay, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> Any:
        if any(isinstance(out, _Delays) for out in options.get("out", ())):
            raise ReadOnlyError("a store's delays are read-only")
        arrays = (np.asarray(x) if isinstance(x, _Delays) else x for x in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._values(), name)

    def __len__(self) -> int:
        return self._recording.n_traces

    def __iter__(self) -> Iterator[np.float64]:
        return iter(self._values())

    def __repr__(self) -> str:
        return repr(self._values())


class _Chunks:
    """The function that reads each block of `Store.to_xarray`. Dask graphs pickle it."""

    def __init__(self, reader: StoreReader) -> None:
        self._reader = reader

    def __call__(self, block_info: Any = None) -> NDArray[Any]:
        # Under the key None, Dask describes the block that is to be made.
        start, stop = block_info[None]["array-location"][0]
        return self._reader.read(start, stop)


def open_store(path: str | os.PathLike[str], *, storage_options: StorageOptions = None) -> Store:
    """Open a store that `forward_file` or `Series.save` wrote, without reading its coefficients.

    `path` may be a URL, with `storage_options` for fsspec.

    Returns
    -------
    Store
        It stands for coefficients of shape ``(n_traces, n_terms)``.

    Raises
    ------
    LaguerreError
        If `path` is not a store, or its metadata is damaged.
    FileNotFoundError
        If nothing is at `path`.

    Examples
    --------
    >>> len(lg.open_store("shot.zarr"))
    240
    """
    return Store(path, storage_options)
