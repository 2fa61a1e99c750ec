"""Writing a store."""

import importlib
import threading
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checksum import checksum
from ..layout import Envelope
from ..places import Named
from ..segy.samples import Bytes
from . import format as form
from .files import Entry, described, needs_version_4, packed
from .format import StoreHeader
from .labels import Labels, label_objects

Shape = tuple[int, ...]

_LONG_RUN = 8  # blocks
_DELAYS_IN_A_CHUNK = 1 << 16


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """What a store holds beside its header and its blocks."""

    recorded_samples: int | None = None  # of each trace, if time counts from the shot
    delays: NDArray[np.float64] | None = None  # if the trace headers do not give them
    files: Sequence[Entry] = ()
    padded: bool = False  # whether the trace headers count other lengths than the traces have
    labels: Labels | None = None
    measured: dict[str, float] = field(default_factory=dict)  # the tolerance and the error


@dataclass(frozen=True)
class StoreWriter:
    """Writes whole rows of chunks, from any thread or process, and the metadata last.

    A chunk is its values and their CRC-32C. Writing that directly takes a quarter of the CPU time
    that the Zarr library does, and the write is the slowest stage of a survey.
    """

    path: Named
    header: StoreHeader
    chunks: tuple[int, int]
    source: Envelope | None = None

    def create(self) -> None:
        """Make the store's folders. A long run also starts to load Zarr, which `finish` needs."""
        if self.header.n_traces > _LONG_RUN * self.chunks[0]:
            with suppress(RuntimeError):  # at the limit on threads
                threading.Thread(target=importlib.import_module, args=["zarr"]).start()
        (self.path / form.COEFFICIENTS / "c").mkdir(parents=True, exist_ok=True)
        if self.source and self.source.trace_header_size:
            (self.path / form.TRACE_HEADERS / "c").mkdir(parents=True, exist_ok=True)

    def _chunk_paths(self, start: int) -> list[Named]:
        """The chunks of a block: those of its terms, and then that of any trace headers."""
        height, width = self.chunks
        row = start // height
        columns = range(-(-self.header.n_terms // width))
        keys = [form.chunk_key(form.COEFFICIENTS, (row, column)) for column in columns]
        if self.source and self.source.trace_header_size:
            keys.append(form.chunk_key(form.TRACE_HEADERS, (row, 0)))
        return [self.path / key for key in keys]

    def write(self, start: int, series: NDArray[Any], headers: Bytes | None = None) -> int:
        """Write one block of traces, and return a checksum of its chunks."""
        height, width = self.chunks
        paths = self._chunk_paths(start)
        dtype = np.dtype(self.header.dtype).newbyteorder("<")
        self.path.check_claim()
        for path in (paths[0], paths[-1]):  # the terms have one folder, and the headers another
            path.parent.mkdir(exist_ok=True)

        def write_chunk(column: int) -> int:
            if headers is not None and column * width >= self.header.n_terms:
                part = headers
                chunk = np.empty((height, headers.shape[1]), np.uint8)
            else:
                part = series[:, column * width : (column + 1) * width]
                chunk = np.empty((height, width), dtype)
            chunk[: len(part), : part.shape[1]] = part
            chunk[len(part) :] = 0
            chunk[:, part.shape[1] :] = 0
            crc = checksum(chunk)
            paths[column].put(chunk.data, crc.to_bytes(4, "little"))
            return crc

        return checksum(np.array(self.path.each(write_chunk, range(len(paths)))))

    def checksum(self, start: int, stop: int) -> int:
        """The checksum of a block as it is stored, which equals that from `write` if intact."""
        return checksum(np.array(self.path.each(_checksum, self._chunk_paths(start))))

    def finish(self, metadata: Metadata) -> None:
        """Write all but the blocks, with the one file that makes it a store last."""
        objects = self._objects(metadata)

        def write_object(key: str) -> None:
            path = self.path / key
            path.parent.mkdir(parents=True, exist_ok=True)
            path.put(objects[key].to_bytes())

        self.path.check_claim()
        self.path.each(write_object, [key for key in objects if key != form.ROOT])
        self.path.check_claim()
        write_object(form.ROOT)

    def _version(self, metadata: Metadata) -> int:
        """The oldest version whose readers would not misread the store. See docs/files.md."""
        if metadata.files and needs_version_4(metadata.files):
            return 4
        if metadata.padded or metadata.delays is not None or metadata.recorded_samples:
            return 3
        ragged = self.source and self.source.ragged
        return 2 if ragged or self.header.alpha or self.header.dtype.startswith("complex") else 1

    def _objects(self, metadata: Metadata) -> dict[str, Any]:
        """All that is still to be written, by its path within the store."""
        import zarr
        from zarr.codecs import Crc32cCodec

        header = self.header
        source = self.source
        files = metadata.files
        delays = metadata.delays
        attributes = header.attributes(self._version(metadata))
        attributes.update(metadata.measured)
        if metadata.recorded_samples:
            attributes["recorded_samples"] = metadata.recorded_samples
        whole: dict[str, bytes] = {}  # the arrays of bytes that are one chunk each
        if source:
            attributes["source"] = described(source)
            if metadata.padded:
                attributes["source"]["padded"] = True
            if source.kind == "segy":
                whole = {form.FILE_HEADER: source.prelude, form.FILE_TRAILER: source.trailer}
        if len(files) > 1:
            whole[form.FILE_TABLE], whole[form.FILE_BYTES] = packed(files)
            attributes["n_files"] = len(files)
        elif files:
            attributes["source"]["name"] = files[0].name
        objects: dict[str, Any] = {}
        store = zarr.storage.MemoryStore(objects)
        group = zarr.open_group(store, mode="w", zarr_format=3)

        def array(name: str, dims: tuple[str, ...], shape: Shape, chunks: Shape, dtype: str) -> Any:
            # Zarr reads a missing chunk as the fill value: NaN, so that nobody takes it for data.
            return group.create_array(
                name,
                shape=shape,
                chunks=chunks,
                dtype=dtype,
                fill_value=0 if dtype == "uint8" else np.nan,
                compressors=[Crc32cCodec()],
                dimension_names=dims,
                config={"write_empty_chunks": True},
            )

        count = header.n_traces
        array(
            form.COEFFICIENTS, ("trace", "term"), (count, header.n_terms), self.chunks, header.dtype
        )
        if source and (size := source.trace_header_size):
            chunks = self.chunks[0], size
            array(form.TRACE_HEADERS, ("trace", "header_byte"), (count, size), chunks, "uint8")
        if delays is not None:
            chunk = min(count, _DELAYS_IN_A_CHUNK)
            array(form.DELAYS, ("trace",), (count,), (chunk,), "float64")[:] = delays
            attributes["own_delays"] = True
        for name, data in whole.items():
            if data:
                stored = array(name, (f"{name}_byte",), (len(data),), (len(data),), "uint8")
                stored[:] = np.frombuffer(data, np.uint8)
        group.attrs.update(attributes)
        with warnings.catch_warnings():  # xarray looks for this, though the standard lacks it
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(store)
        return objects | (label_objects(metadata.labels) if metadata.labels else {})


def _checksum(path: Named) -> int:
    """The checksum that ends a chunk, or -1 if the chunk does not match it."""
    stored = int.from_bytes(path.last_bytes(4), "little")
    if path.writes_whole or checksum(np.frombuffer(path.get(), np.uint8)[:-4]) == stored:
        return stored
    return -1
