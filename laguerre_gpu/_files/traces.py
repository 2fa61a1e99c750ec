"""Reading and writing blocks of traces of one length, in any file that holds them in order.

Nothing stays open or mapped between blocks, so memory stays flat, and threads and processes can
work on different blocks of one file.
"""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .. import _compiled
from .._errors import LaguerreError
from .._threads import cached_property
from .checksum import checksum
from .flushing import start_flush
from .layout import Envelope
from .places import Named, Place, place
from .segy import extension, samples
from .segy import headers as h
from .segy.content import SAMPLING, lined_up
from .segy.samples import Bytes, Empty

Block = tuple[NDArray[Any], Bytes | None, int]  # samples, headers, and the checksum of their bytes
Piece = tuple[int, Bytes]  # an offset, and the bytes that go there
# What one file holds of a range of traces: the file, the start and the stop within that file, and
# the slice of the range that they make up.
Part = tuple["TraceFile", int, int, slice]

_PAGE = 1 << 16  # the largest page of memory in use
_MAPPED_BYTES = 32 << 20  # at a time
_EARLY_FLUSH_BYTES = 4 * _PAGE  # a longer piece starts on its way to the disk at once
_WIDER_THAN_FLOAT32 = "ibm32", "float64", "complex128"  # in range


@contextmanager
def naming(path: Place) -> Iterator[None]:
    """Put the file's name before the message of a refusal."""
    try:
        yield
    except LaguerreError as error:
        if str(error).startswith(f"{path}"):
            raise
        raise type(error)(f"{path}: {error}") from None


def read_bytes(path: Place, offset: int, shape: tuple[int, ...]) -> Bytes:
    raw = np.empty(shape, np.uint8)
    with path.open("rb") as file:
        file.seek(offset)
        if file.readinto(raw.data) != raw.size:
            raise LaguerreError("it has become shorter since it was opened")
    return raw


@dataclass(frozen=True)
class TraceFile:
    """A file of traces that lie one after another, each with its header if it has one.

    `start` and `stop` count the traces from 0, as if `batch` were flat.
    """

    path: Place  # as the user named it
    envelope: Envelope
    batch: tuple[int, ...]  # the shape of the traces, without the axis of time
    dt_claims: str = "a .npy file has no header for it"  # why dt is not known, if it is not
    dt_given: bool = False  # whether the user's dt overrides that of the headers
    fortran: bool = False  # whether it is a .npy file in Fortran order
    copy: os.PathLike[str] | Named | None = None  # holds the bytes, if `path` is a pipe, say
    origin: str | None = None  # the format that the copy was converted from
    delays: NDArray[np.float64] | None = None  # in seconds, where the headers may not give them
    origin_length_unit: str | None = None  # of the positions, if the original format gave one
    proven: bool = False  # whether several trace headers confirm the layout, with no warning

    @property
    def data(self) -> Place:
        """Where the bytes are read from."""
        return place(self.copy or self.path)

    @property
    def n_traces(self) -> int:
        return math.prod(self.batch)

    def required_dt(self) -> float:
        if self.envelope.dt is None:
            raise LaguerreError(
                f"{self.path}: dt is missing or ambiguous ({self.dt_claims}); give it in seconds "
                "with --dt, or dt= in Python"
            )
        return self.envelope.dt

    @property
    def length_unit(self) -> str | None:
        return self.origin_length_unit or self.envelope.length_unit

    @property
    def files(self) -> "tuple[TraceFile, ...]":
        """The single files that make up this survey."""
        return (self,)

    @property
    def is_padded(self) -> bool:
        """Whether files were joined whose trace headers do not all give the joined length."""
        if len(self.files) < 2 or not self.envelope.trace_header_size:
            return False
        envelopes = [file.envelope for file in self.files]
        lengths = {envelope.n_samples for envelope in envelopes}
        return len(lengths) > 1 or any(envelope.ragged for envelope in envelopes)

    def parts(self, start: int, stop: int) -> Iterator[Part]:
        """Yield the part that each single file holds of these traces."""
        yield self, start, stop, slice(0, stop - start)

    def trace_headers(self, start: int, stop: int) -> Bytes | None:
        """Read and check the headers of these traces, if the format has headers.

        A mapped file spares reading the samples, though the pages around a header still come.
        """
        envelope = self.envelope
        header_size = envelope.trace_header_size
        if not header_size:
            return None
        data = self.data
        headers = np.empty((stop - start, header_size), np.uint8)
        traces_at_a_time = 1 + _MAPPED_BYTES // envelope.trace_size
        for first in range(start, stop, traces_at_a_time):
            last = min(first + traces_at_a_time, stop)
            # A file that has become too short is not mapped, so that `raw` refuses it.
            if envelope.ragged or not isinstance(data, Path) or data.size() < self._offset(last):
                raw = self.raw(first, last)
            else:
                shape = last - first, envelope.trace_size
                raw = np.memmap(data, np.uint8, "r", offset=self._offset(first), shape=shape)
            headers[first - start : last - start] = raw[:, :header_size]
        self._check_headers(headers, start)
        return headers

    def read(self, start: int, stop: int, dtype: DTypeLike, empty: Empty = np.empty) -> Block:
        """Read these traces in the precision `dtype`, into memory that `empty` gives."""
        with naming(self.path):
            raw = self.raw(start, stop)
            values, headers = self.split(raw, start, dtype, empty)
            return values, headers, checksum(raw)

    def where(self, trace: int) -> tuple[Place, int]:
        """The file that holds a trace, and its number there."""
        return self.path, trace

    def narrowed(self, start: int, stop: int) -> "TraceFile":
        """The survey without the files that these traces do not need, to be sent to a worker."""
        return self

    def _offset(self, trace: int) -> int:
        return len(self.envelope.prelude) + trace * self.envelope.trace_size

    def raw(self, start: int, stop: int) -> Bytes:
        """The bytes of each trace, header included."""
        envelope = self.envelope
        if not self.fortran:
            return read_bytes(self.data, self._offset(start), (stop - start, envelope.trace_size))
        indices = np.unravel_index(np.arange(start, stop), self.batch)
        mapped = np.load(str(self.data), mmap_mode="r")
        return np.ascontiguousarray(mapped[indices]).view(np.uint8)

    def split(
        self, raw: Bytes, start: int, dtype: DTypeLike, empty: Empty = np.empty
    ) -> tuple[NDArray[Any], Bytes | None]:
        """Check the bytes of the traces from `start` on, and return their samples and headers."""
        envelope = self.envelope
        header_size = envelope.trace_header_size
        header_bytes, sample_bytes = raw[:, :header_size], raw[:, header_size:]
        if header_size:
            self._check_headers(header_bytes, start)
        sample_format = envelope.sample_format
        values = samples.decode(sample_bytes, sample_format, envelope.byte_order, dtype, empty)
        if sample_format in _WIDER_THAN_FLOAT32 and values.real.dtype == np.float32:
            self._check_range(sample_bytes, values, start)
        headers = header_bytes.copy() if header_size else None
        return values, headers

    @cached_property
    def _first_header(self) -> Bytes:
        return read_bytes(self.data, self._offset(0), (h.TRACE_HEADER,))

    @property
    def sampling(self) -> bytes:
        """The count and the interval in the first trace header, as bytes."""
        return self._first_header[SAMPLING].tobytes()

    def _check_headers(self, headers: Bytes, start: int) -> None:
        """Refuse headers that are out of place, or give another dt. A probe reads only a few."""
        envelope = self.envelope
        first = self._first_header
        if not first.any():  # a blank header shows nothing of the others
            return
        if not envelope.ragged:
            self._check_places(headers[:, : h.TRACE_HEADER], start)
        if envelope.dt is not None and not self.dt_given:
            self._check_intervals(headers, start, envelope.dt * 1e6)

    def _check_places(self, headers: Bytes, start: int) -> None:
        first = self._first_header
        order = self.envelope.byte_order
        n_samples = self.envelope.n_samples
        short_count = n_samples % h.SHORT_RANGE
        in_place = lined_up(headers, first, n_samples, order, su=self.envelope.kind == "su")
        if h.field(first, h.TRACE_SAMPLES, order) == short_count:
            # After a trace of another length, quiet samples could pass for a header.
            counts = h.field(headers, h.TRACE_SAMPLES, order)
            has_other_length = (counts != short_count) & (counts != 0)
            in_place[1:] &= ~has_other_length[:-1] | (counts[1:] != 0)
        if not in_place.all():
            raise LaguerreError(
                f"it is damaged, or joined from several files, or its traces differ in length: the "
                f"header of trace {start + in_place.argmin()} is not where it should be; get an "
                "intact copy"
            )

    def _check_intervals(self, headers: Bytes, start: int, microseconds: float) -> None:
        """Refuse a header whose interval is neither the file's nor that of the first header."""
        order = self.envelope.byte_order
        rounded = round(microseconds)
        intervals: NDArray[Any] = h.field(headers, h.TRACE_INTERVAL, order).astype(int)
        accepted = 0, rounded, int(h.field(self._first_header, h.TRACE_INTERVAL, order))
        differs = ~np.isin(intervals, accepted)
        if rounded < h.SIGNED_SHORT_RANGE:  # a value that could be a negative one yields to it
            differs &= intervals < h.SIGNED_SHORT_RANGE
        twins = extension.twin_of(headers, h.TRACE_INTERVAL, order)
        if twins is not None:
            twin_differs = ~np.isclose(twins, microseconds, rtol=h.INTERVAL_TOLERANCE, atol=0)
            intervals = np.where(twins != 0, twins, intervals)
            differs = np.where(twins != 0, twin_differs, differs)
        if differs.any():
            row = differs.argmax()
            raise LaguerreError(
                f"dt is {microseconds:.9g} µs, but the header of trace {start + row} says "
                f"{intervals[row]:.9g} µs; if one dt is right for all traces, give it in seconds "
                "with --dt, or dt= in Python"
            )

    def _check_range(self, raw: Bytes, values: NDArray[Any], start: int) -> None:
        """Refuse traces that float32 would turn into infinity or lose altogether."""
        peaks = _compiled.peaks(values.view(np.float32))
        rows = np.flatnonzero((peaks == np.inf) | (peaks < np.finfo(np.float32).tiny))
        if len(rows):
            envelope = self.envelope
            wide = samples.decode(raw[rows], envelope.sample_format, envelope.byte_order, float)
            true_peaks = np.abs(wide).max(axis=1)
            lost = np.isfinite(true_peaks) & (true_peaks > 0)
            if lost.any():
                row = lost.argmax()
                raise LaguerreError(
                    f"trace {start + rows[row]} peaks at {true_peaks[row]:.3g}, "
                    "outside the range of float32; use float64 (--dtype, or dtype= in Python)"
                )

    def create(self) -> None:
        """Give the file its full size, its header and its trailer. Any traces in it stay."""
        would_be_emptied = isinstance(self.path, Path) and self.path.exists()
        with self.path.open("r+b" if would_be_emptied else "wb") as file:
            file.write(self.envelope.prelude)
            file.truncate(self._offset(self.n_traces))
            file.seek(self._offset(self.n_traces))
            file.write(self.envelope.trailer)

    def write(
        self,
        start: int,
        values: NDArray[Any],
        headers: Bytes | None,
        slack: float,
        edges: list[Piece] | None = None,
    ) -> int:
        """Write finite traces in their place, and return the checksum of their bytes.

        A client of a network file system writes back whole pages, stale neighbours included. So
        with `edges`, bytes that share a page with another block go there, for one process to `put`.
        """
        raw = self._encoded(start, values, headers, slack)
        pieces = self._pieces(start, raw)
        if edges is not None and isinstance(self.path, Path):
            pieces = _whole_pages(pieces, edges)
        self.put(pieces)
        return checksum(raw)

    def _encoded(
        self, start: int, values: NDArray[Any], headers: Bytes | None, slack: float
    ) -> Bytes:
        """The bytes of these traces, as `raw` would read them."""
        envelope = self.envelope
        header_size = envelope.trace_header_size
        raw = np.empty((len(values), envelope.trace_size), np.uint8)
        samples.encode(
            values,
            raw[:, header_size:],
            envelope.sample_format,
            envelope.byte_order,
            first_trace=start,
            slack=slack,
        )
        if headers is not None:
            raw[:, :header_size] = headers
        return raw

    def _pieces(self, start: int, raw: Bytes) -> Iterable[Piece]:
        """Where in the file the bytes of the traces from `start` on go."""
        return [(self._offset(start), raw.ravel())]

    def put(self, pieces: Iterable[Piece]) -> None:
        """Write each piece at its offset."""
        with self.path.open("r+b") as file:
            for offset, data in pieces:
                file.seek(offset)
                file.write(data.data)
                if len(data) > _EARLY_FLUSH_BYTES and isinstance(self.path, Path):
                    start_flush(file, offset, len(data))

    def checksum(self, start: int, stop: int) -> int:
        """The checksum that `read` and `write` give for these traces, from the file as it is."""
        return checksum(self.raw(start, stop))


def _whole_pages(pieces: Iterable[Piece], edges: list[Piece]) -> Iterator[Piece]:
    """Yield the whole pages of each piece, and add the bytes before and after them to `edges`."""
    for offset, data in pieces:
        start = min(-offset % _PAGE, len(data))
        stop = start + (len(data) - start) // _PAGE * _PAGE
        if start > 0:
            edges.append((offset, data[:start].copy()))
        if stop < len(data):
            edges.append((offset + stop, data[stop:].copy()))
        if start < stop:
            yield offset + start, data[start:stop]
