"""Reading and writing blocks of traces of one length, in any file that holds them in order.

Nothing stays open or mapped between blocks, so memory stays flat, and threads and processes can
work on different blocks of one file.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _compiled
from .._errors import LaguerreError
from .._threads import cached_property
from .checksum import checksum
from .flushing import start_flush
from .layout import Envelope
from .places import Place, place
from .segy import extension, samples
from .segy import headers as h
from .segy.content import SAMPLING, lined_up
from .segy.samples import Bytes, Empty


@contextmanager
def naming(path: Place) -> Iterator[None]:
    """Put the file's name before the message of a refusal."""
    try:
        yield
    except LaguerreError as error:
        if str(error).startswith(f"{path}"):
            raise
        raise type(error)(f"{path}: {error}") from None


_PAGE = 1 << 16  # the largest in use
_MAPPED = 32 << 20  # bytes at once
Block = tuple[NDArray[Any], Bytes | None, int]  # samples, headers, and the checksum of their bytes
Piece = tuple[int, Bytes]  # an offset, and the bytes that go there


def read_bytes(path: Place, offset: int, shape: tuple[int, ...]) -> Bytes:
    raw = np.empty(shape, np.uint8)
    with path.open("rb") as file:
        file.seek(offset)
        if file.readinto(raw.data) != raw.size:
            raise LaguerreError("it has become shorter since it was opened")
    return raw


@dataclass(frozen=True)
class TraceFile:
    """A file of `batch` traces, in order."""

    path: Place
    envelope: Envelope
    batch: tuple[int, ...]
    dt_claims: str = "a .npy file has no header for it"
    dt_given: bool = False
    fortran: bool = False
    copy: Any = None  # holds the bytes, if `path` is compressed or a pipe, say
    origin: str | None = None  # the format that the copy was converted from
    delays: NDArray[np.float64] | None = None  # where the trace headers may not give them
    origin_length_unit: str | None = None  # of the positions, if the original format gave one
    proven: bool = (
        False  # whether several trace headers confirm its layout, and nothing is in doubt
    )

    @property
    def data(self) -> Place:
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
        return (self,)

    @property
    def is_padded(self) -> bool:
        """Whether files were joined whose trace headers do not all give the joined length."""
        lengths = {0 if file.envelope.ragged else file.envelope.n_samples for file in self.files}
        differ = len(lengths) > 1 or 0 in lengths
        return len(self.files) > 1 and self.envelope.trace_header_size > 0 and differ

    def parts(self, start: int, stop: int) -> "Iterator[tuple[TraceFile, int, int, slice]]":
        """For these traces, yield (file, start in it, stop in it, their slice of the span)."""
        yield self, start, stop, slice(0, stop - start)

    def trace_headers(self, start: int, stop: int) -> Bytes | None:
        """A mapped file spares reading the samples, though the pages around a header still come."""
        envelope, size = self.envelope, self.envelope.trace_header_size
        if not size:
            return None
        data = self.data
        headers, height = (
            np.empty((stop - start, size), np.uint8),
            1 + _MAPPED // envelope.trace_size,
        )
        for first in range(start, stop, height):
            last = min(first + height, stop)
            if envelope.ragged or not isinstance(data, Path) or data.size() < self._offset(last):
                raw = self.raw(first, last)
            else:
                raw = np.memmap(
                    data,
                    np.uint8,
                    "r",
                    self._offset(first),
                    (last - first, envelope.trace_size),
                )
            headers[first - start : last - start] = raw[:, :size]
        self._check_headers(headers, start)
        return headers

    def read(self, start: int, stop: int, dtype: Any, empty: Empty = np.empty) -> Block:
        with naming(self.path):
            raw = self.raw(start, stop)
            return *self.split(raw, start, dtype, empty), checksum(raw)

    def where(self, trace: int) -> tuple[Place, int]:
        """The file that holds a trace, and its number there."""
        return self.path, trace

    def narrowed(self, start: int, stop: int) -> "TraceFile":
        """With no more than these traces need, to be sent to a worker."""
        return self

    def _offset(self, trace: int) -> int:
        return len(self.envelope.prelude) + trace * self.envelope.trace_size

    def raw(self, start: int, stop: int) -> Bytes:
        """The bytes of each trace, header included."""
        envelope = self.envelope
        if not self.fortran:
            return read_bytes(self.data, self._offset(start), (stop - start, envelope.trace_size))
        where = np.unravel_index(np.arange(start, stop), self.batch)
        return np.ascontiguousarray(np.load(str(self.data), mmap_mode="r")[where]).view(np.uint8)

    def split(
        self, raw: Bytes, start: int, dtype: Any, empty: Empty = np.empty
    ) -> tuple[NDArray[Any], Bytes | None]:
        """The samples and the headers of the traces from `start`."""
        envelope, size = self.envelope, self.envelope.trace_header_size
        name, order = envelope.sample_format, envelope.byte_order
        if size:
            self._check_headers(raw[:, :size], start)
        values = samples.decode(raw[:, size:], name, order, dtype, empty)
        if name in ("ibm32", "float64", "complex128") and values.real.dtype == np.float32:
            self._check_range(raw[:, size:], values, start)
        return values, raw[:, :size].copy() if size else None

    @cached_property
    def _first_header(self) -> Bytes:
        return read_bytes(self.data, self._offset(0), (h.TRACE_HEADER,))

    @property
    def sampling(self) -> bytes:
        """The count and the interval in its first trace header."""
        return self._first_header[SAMPLING].tobytes()

    def _check_headers(self, whole_headers: Bytes, start: int) -> None:
        first, headers = self._first_header, whole_headers[:, : h.TRACE_HEADER]
        order, n_samples = self.envelope.byte_order, self.envelope.n_samples
        good = lined_up(headers, first, n_samples, order, self.envelope.kind == "su")
        if h.field(first, h.TRACE_SAMPLES, order) == n_samples % 2**16:
            # After a trace of another length, quiet samples could pass for a header.
            counts = h.field(headers, h.TRACE_SAMPLES, order)
            other = (counts != n_samples % 2**16) & (counts != 0)
            good[1:] &= ~other[:-1] | (counts[1:] != 0)
        good |= self.envelope.ragged | ~first.any()
        if not good.all():
            raise LaguerreError(
                f"it is damaged, or joined from several files, or its traces differ in length: the "
                f"header of trace {start + good.argmin()} is not where it should be; get an intact "
                "copy"
            )
        if self.envelope.dt is not None and not self.dt_given and first.any():
            self._check_intervals(whole_headers, start, self.envelope.dt * 1e6)

    def _check_intervals(self, headers: Bytes, start: int, microseconds: float) -> None:
        order, used = self.envelope.byte_order, round(microseconds)
        claims: NDArray[Any] = h.field(headers, h.TRACE_INTERVAL, order).astype(int)
        known = (0, used, int(h.field(self._first_header, h.TRACE_INTERVAL, order)))
        differs = ~np.isin(claims, known) & ((claims < 2**15) | (used >= 2**15))
        if (twins := extension.twin_of(headers, h.TRACE_INTERVAL, order)) is not None:
            claims = np.where(twins != 0, twins, claims)
            differs = np.where(twins != 0, ~np.isclose(twins, microseconds, 1e-7, 0), differs)
        if differs.any():
            raise LaguerreError(
                f"dt is {microseconds:.9g} µs, but the header of trace {start + differs.argmax()} "
                f"says {claims[differs.argmax()]:.9g} µs; if one dt is right for all traces, give "
                "it in seconds with --dt, or dt= in Python"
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
        """Start the file: all but its traces."""
        with self.path.open("wb") as file:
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
        paged = isinstance(self.path, Path)
        self.put(_whole_pages(pieces, edges) if paged and edges is not None else pieces)
        return checksum(raw)

    def _encoded(
        self, start: int, values: NDArray[Any], headers: Bytes | None, slack: float
    ) -> Bytes:
        envelope, size = self.envelope, self.envelope.trace_header_size
        raw = np.empty((len(values), envelope.trace_size), np.uint8)
        name, order = envelope.sample_format, envelope.byte_order
        samples.encode(values, raw[:, size:], name, order, start, slack)
        if headers is not None:
            raw[:, :size] = headers
        return raw

    def _pieces(self, start: int, raw: Bytes) -> Iterable[Piece]:
        return [(self._offset(start), raw.ravel())]

    def put(self, pieces: Iterable[Piece]) -> None:
        with self.path.open("r+b") as file:
            for offset, data in pieces:
                file.seek(offset)
                file.write(data.data)
                if len(data) > 4 * _PAGE and isinstance(self.path, Path):
                    start_flush(file, offset, len(data))

    def checksum(self, start: int, stop: int) -> int:
        return checksum(self.raw(start, stop))


def _whole_pages(pieces: Iterable[Piece], edges: list[Piece]) -> Iterator[Piece]:
    for offset, data in pieces:
        head = min(-offset % _PAGE, len(data))
        tail = head + (len(data) - head) // _PAGE * _PAGE
        edges += [
            (offset + a, data[a:b].copy()) for a, b in ((0, head), (tail, len(data))) if a < b
        ]
        if head < tail:
            yield offset + head, data[head:tail]
