"""Writing a store."""

import importlib
import os
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checksum import checksum
from ..flushing import start_flush
from ..layout import Envelope
from ..segy.samples import Bytes
from ..staging import Staging
from . import format as form
from .format import StoreHeader
from .labels import Labels, write_labels


@dataclass(frozen=True)
class StoreWriter:
    """Writes whole rows of chunks, from any thread or process, and the metadata last.

    A chunk is its values and their CRC-32C. Writing that directly takes a quarter of the CPU time
    that the Zarr library does, and the write is the slowest stage of a survey.
    """

    path: Path
    header: StoreHeader
    chunks: tuple[int, int]
    source: Envelope | None = None

    def create(self) -> None:
        if self.header.n_traces > 8 * self.chunks[0]:  # `finish` needs it, and it loads slowly
            with suppress(RuntimeError):  # at the limit on threads
                threading.Thread(target=importlib.import_module, args=["zarr"]).start()
        (self.path / form.COEFFICIENTS / "c").mkdir(parents=True)
        if self.source and self.source.trace_header_size:
            (self.path / form.TRACE_HEADERS / "c").mkdir(parents=True)

    def _chunk_paths(self, start: int) -> list[Path]:
        height, width = self.chunks
        row = Path("c", str(start // height))
        columns = range(-(-self.header.n_terms // width))
        paths = [self.path / form.COEFFICIENTS / row / str(column) for column in columns]
        if self.source and self.source.trace_header_size:
            paths.append(self.path / form.TRACE_HEADERS / row / "0")
        return paths

    def write(self, start: int, series: NDArray[Any], headers: Bytes | None = None) -> int:
        """Write one block of traces, and return a checksum of its chunks."""
        height, width = self.chunks
        chunk = np.zeros((height, width), np.dtype(self.header.dtype).newbyteorder("<"))
        sums = []
        for column, path in enumerate(self._chunk_paths(start)):
            part = series[:, column * width : (column + 1) * width]
            if headers is not None and not part.size:
                part, chunk = headers, np.zeros((height, headers.shape[1]), np.uint8)
            chunk[: len(part), : part.shape[1]] = part
            chunk[:, part.shape[1] :] = 0
            if column == 0 or part is headers:
                path.parent.mkdir(exist_ok=True)
            sums.append(_write_chunk(path, chunk))
        return checksum(np.array(sums))

    def checksum(self, start: int, stop: int) -> int:
        """What `write` returned, if the block is still intact."""
        sums = []
        for path in self._chunk_paths(start):
            raw = np.fromfile(path, np.uint8)
            stored = int.from_bytes(raw[-4:].tobytes(), "little")
            sums.append(stored if checksum(raw[:-4]) == stored else -1)
        return checksum(np.array(sums))

    def finish(self, **notes: Any) -> None:
        import zarr
        from zarr.codecs import Crc32cCodec

        header, source = self.header, self.source
        attributes = header.attributes(bool(source and source.ragged)) | notes
        if source:
            attributes["source"] = {
                "format": "npy" if source.kind == "binary" else source.kind,
                "byte_order": source.byte_order,
                "sample_format": source.sample_format,
                "trace_header_size": source.trace_header_size,
                "file_header_size": len(source.prelude) * (source.kind == "segy"),
                "file_trailer_size": len(source.trailer),
            }
            flags = {"headerless": source.kind == "binary", "variable_length": source.ragged}
            attributes["source"] |= {name: True for name, on in flags.items() if on}
        for stale in self.path.glob("**/zarr.json"):  # from a run that died while finishing
            stale.unlink()
        group = zarr.open_group(self.path, mode="a", zarr_format=3)

        def array(name: str, dims: tuple[str, ...], shape: Any, chunks: Any, dtype: str) -> Any:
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

        shape = header.n_traces, header.n_terms
        array(form.COEFFICIENTS, ("trace", "term"), shape, self.chunks, header.dtype)
        if source and (size := source.trace_header_size):
            shape, chunks = (header.n_traces, size), (self.chunks[0], size)
            array(form.TRACE_HEADERS, ("trace", "header_byte"), shape, chunks, "uint8")
        if source and source.kind == "segy":
            for name, data in (
                (form.FILE_HEADER, source.prelude),
                (form.FILE_TRAILER, source.trailer),
            ):
                if data:
                    whole = array(name, (f"{name}_byte",), (len(data),), (len(data),), "uint8")
                    whole[:] = np.frombuffer(data, np.uint8)
        group.attrs.update(attributes)
        with warnings.catch_warnings():  # xarray looks for this, though the standard lacks it
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(self.path)


def _write_chunk(path: Path, chunk: NDArray[Any]) -> int:
    crc = checksum(chunk)
    # Dask may run a finished block again, so a chunk is overwritten in place, never emptied first.
    with open(
        path, "wb", opener=lambda name, flags: os.open(name, flags & ~os.O_TRUNC, 0o666)
    ) as file:
        file.write(chunk.data)
        file.write(crc.to_bytes(4, "little"))
        if file.tell() < os.fstat(file.fileno()).st_size:
            file.truncate()
        start_flush(file)
    return crc


def save_store(
    path: str | os.PathLike[str],
    header: StoreHeader,
    block: Callable[[int, int], NDArray[Any]],
    overwrite: bool,
    notes: dict[str, Any],
    labels: Labels | None,
) -> None:
    """Write a store of the rows that `block(start, stop)` gives."""
    staging = Staging(path, overwrite)
    with staging.held():
        writer, height = StoreWriter(staging.result, header, header.chunks), header.chunks[0]
        writer.create()
        for start in range(0, header.n_traces, height):
            writer.write(start, block(start, start + height))
        writer.finish(**notes)
        if labels:
            write_labels(staging.result, labels)
