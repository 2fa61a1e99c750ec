"""Reading one array of a store, with each chunk checked.

Chunks as we write them are read directly, which takes a third of the CPU time that the Zarr library
does and spares its import. Any other layout goes through that library.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import LaguerreError
from ..checksum import checksum
from ..places import Named, for_zarr
from ..segy.samples import Empty
from .format import COEFFICIENTS, DTYPES, TRACE_HEADERS, chunk_key, read_metadata

Region = tuple[slice, ...]

_COLUMNS = {COEFFICIENTS: "term", TRACE_HEADERS: "header_byte"}
_PLAIN = {
    "zarr_format": 3,
    "node_type": "array",
    "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
}
_LITTLE = {"name": "bytes", "configuration": {"endian": "little"}}
_CRC = {"name": "crc32c"}
_CODECS: dict[str, list[Any]] = {
    **{name: [[_LITTLE, _CRC]] for name in DTYPES},
    "uint8": [[_LITTLE, _CRC], [{"name": "bytes"}, _CRC]],
}


def _is_plain(metadata: dict[str, Any]) -> bool:
    """Whether an array's chunks are laid out as we write them."""
    return (
        all(metadata.get(key) == value for key, value in _PLAIN.items())
        and metadata["codecs"] in _CODECS.get(str(metadata["data_type"]), ())
        and metadata["chunk_grid"]["name"] == "regular"
        and not metadata.get("storage_transformers")
    )


def _axes(name: str, dimensions: Sequence[str | None]) -> list[int] | None:
    """For each dimension of a saved array, which of ours it is: 0 for traces, and 1 for columns.

    xarray may have transposed them, dropped the traces', or renamed one. None means as we write.
    """
    if name not in _COLUMNS or not any(dimensions):
        return None
    names = list(dimensions)
    column = _COLUMNS[name]
    if len(names) <= 2 and column in names:
        return [int(dimension == column) for dimension in names]
    if len(names) == 2 and "trace" in names:
        return [int(dimension != "trace") for dimension in names]
    raise LaguerreError(
        f"its array {name} has the dimensions {tuple(names)}, and needs a {column} axis with at "
        f"most one more for the traces; keep the dimension {column!r}, and stack any others"
    )


class StoredArray:
    """One array of a store. It is `saved_again` if xarray, and not we, wrote it last."""

    def __init__(self, store: Named, name: str, saved_again: bool = False) -> None:
        self._store = store
        self._name = name
        self._library: Any = None  # Zarr's array, if its chunks cannot be read directly
        metadata, old = read_metadata(store / name)
        # xarray marks the arrays of floats that it saves.
        self.saved_again = saved_again or old or "_FillValue" in metadata.get("attributes", ())
        names = metadata.get("_ARRAY_DIMENSIONS" if old else "dimension_names") or ()
        axes = _axes(name, names)
        if _is_plain(metadata) and not self.saved_again and axes in (None, [0, 1]):
            self.shape = tuple(map(int, metadata["shape"]))
            self.dtype = np.dtype(metadata["data_type"])
            self.chunks = tuple(map(int, metadata["chunk_grid"]["configuration"]["chunk_shape"]))
        else:
            import zarr

            self._library = array = zarr.open_array(
                for_zarr(store / name), mode="r", zarr_format=2 if old else 3
            )
            self.dtype = np.dtype(array.dtype).newbyteorder("=")
            self._axes = axes or list(range(array.ndim))
            rank = max(array.ndim, 2 if name in _COLUMNS else 1)
            shape, chunks = [1] * rank, [1] * rank
            for saved_axis, axis in enumerate(self._axes):
                shape[axis] = array.shape[saved_axis]
                chunks[axis] = (array.shards or array.chunks)[saved_axis]
            self.shape, self.chunks = tuple(shape), tuple(chunks)
        if len(self.chunks) != len(self.shape) or min(self.chunks, default=0) < 1:
            raise ValueError(f"the chunks of {name}")

    def check_complete(self) -> None:
        self._require((slice(None),) * len(self.shape))

    def read(self, *region: slice, empty: Empty = np.empty) -> NDArray[Any]:
        if self._library is not None:
            return self._through_library(region)
        spans = [range(*part.indices(n)) for part, n in zip(region, self.shape, strict=True)]
        if isinstance(self._store, Path):
            self._require(region)  # before memory is taken for a shape that may be damaged
        out = empty(tuple(map(len, spans)), self.dtype)

        def fill(chunk: tuple[str, Region]) -> None:
            key, extent = chunk
            within, into = [], []  # the overlap, as slices of the chunk and of the result
            for held, span in zip(extent, spans, strict=True):
                start, stop = max(held.start, span.start), min(held.stop, span.stop)
                within.append(slice(start - held.start, stop - held.start))
                into.append(slice(start - span.start, stop - span.start))
            out[tuple(into)] = self._chunk(key)[tuple(within)]

        self._store.each(fill, list(self._within(region)))
        return out

    def _chunk(self, key: str) -> NDArray[Any]:
        size = math.prod(self.chunks) * self.dtype.itemsize + 4
        try:
            raw = np.frombuffer((self._store / key).get(size), np.uint8)
        except FileNotFoundError:
            raise self._damaged(key, "is missing") from None
        if len(raw) != size or checksum(raw[:-4]) != int.from_bytes(raw[-4:].tobytes(), "little"):
            raise self._damaged(key, "fails its checksum")
        return raw[:-4].view(self.dtype.newbyteorder("<")).reshape(self.chunks)

    def _through_library(self, region: Region) -> NDArray[Any]:
        self._require(region)
        try:
            return self._part(region)
        except (ValueError, RuntimeError):
            for key, extent in self._within(region):
                try:
                    self._part(extent)
                except (ValueError, RuntimeError):
                    raise self._damaged(key, "fails its checksum") from None
            raise

    def _part(self, region: Region) -> NDArray[Any]:
        values = np.asarray(self._library[tuple(region[axis] for axis in self._axes)], self.dtype)
        if self._axes in ([], [1]):  # xarray has dropped the axis of the traces, so put it back
            return values[None][region[0]]
        return values.transpose(self._axes)

    def _require(self, region: Region) -> None:
        """Refuse a store that lacks a chunk of the region."""
        # Zarr leaves out a chunk that holds only its fill value, as blank headers may.
        if self.saved_again and not self._library.fill_value:
            return
        keys = (key for key, _ in self._within(region))
        if missing := self._store.first_missing(self._name, keys):
            raise self._damaged(missing, "is missing")

    def _within(self, region: Region) -> Iterator[tuple[str, Region]]:
        """The key and the extent of each chunk in the region."""
        spans = []
        for part, extent, size in zip(region, self.shape, self.chunks, strict=True):
            start, stop, _ = part.indices(extent)
            spans.append(range(start // size, -(-stop // size)))
        for place in product(*spans):
            if self._library is None:
                key = chunk_key(self._name, place)
            else:
                saved_place = tuple(place[axis] for axis in self._axes)
                key = f"{self._name}/{self._library.metadata.encode_chunk_key(saved_place)}"
            sizes = zip(place, self.chunks, strict=True)
            yield key, tuple(slice(i * size, (i + 1) * size) for i, size in sizes)

    def _damaged(self, key: str, fault: str) -> LaguerreError:
        return LaguerreError(
            f"{self._store}: the store is damaged: the chunk {key} {fault}; restore it from a "
            "copy, or run forward again"
        )
