"""Where a recording's header bytes and delays are kept: in memory, in files, or in a store."""

import sys
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._files.conversion import byte_swapped
from .._files.layout import Envelope
from .._files.segy import headers as h
from .._files.segy.samples import Bytes
from .._files.store.reader import StoreReader
from .._files.traces import TraceFile

Seconds: TypeAlias = NDArray[np.float64]
Numbers: TypeAlias = NDArray[np.intp]  # of traces, counted from 0 as if they lay in rows


class Table(Protocol):
    """The header bytes and the delay of each trace, in rows that are read when asked for."""

    @property
    def has_separate_delays(self) -> bool:
        """Whether delays are kept apart from the headers, which may then not give them."""

    @property
    def rows_at_once(self) -> int:
        """How many rows cost about as much to read as one."""

    def rows(self, start: int, stop: int) -> "Rows":
        """Read the rows of the traces from `start` up to `stop` into memory."""


@dataclass(frozen=True)
class Rows:
    """A table in memory. Its arrays are never written to."""

    header_bytes: Bytes | None = None  # of shape (trace, byte)
    separate_delays: Seconds | None = None  # they take the place of those in the headers

    rows_at_once = sys.maxsize

    @property
    def has_separate_delays(self) -> bool:
        return self.separate_delays is not None

    def rows(self, start: int, stop: int) -> "Rows":
        return self.take(slice(start, stop))

    def take(self, numbers: Numbers | slice) -> "Rows":
        return Rows(
            None if self.header_bytes is None else self.header_bytes[numbers],
            None if self.separate_delays is None else self.separate_delays[numbers],
        )

    @classmethod
    def stacked(cls, parts: list["Rows"]) -> "Rows":
        """Join parts of one table end to end."""
        headers = [part.header_bytes for part in parts if part.header_bytes is not None]
        delays = [part.separate_delays for part in parts if part.separate_delays is not None]
        return cls(
            np.concatenate(headers) if headers else None,
            np.concatenate(delays) if delays else None,
        )


def stated_delays(envelope: Envelope | None, header_bytes: Bytes | None, count: int) -> Seconds:
    """The delays that the headers give, or zeros if there are no headers."""
    if envelope is None or header_bytes is None:
        return np.zeros(count)
    return h.delays(header_bytes, envelope.byte_order, envelope.kind == "su")


@dataclass(frozen=True)
class FileTable:
    """The table of one file, or of several end to end. All headers take the first's byte order."""

    survey: TraceFile
    has_separate_delays: bool

    rows_at_once = 1  # a file's headers lie between its samples

    def rows(self, start: int, stop: int) -> Rows:
        return self.rows_from(self.survey.trace_headers(start, stop), start, stop)

    def rows_from(self, header_bytes: Bytes | None, start: int, stop: int) -> Rows:
        """The rows of traces whose headers have just been read.

        Headers from a file of the other byte order are swapped in place.
        """
        delays = np.zeros(stop - start) if self.has_separate_delays else None
        for file, first, last, place in self.survey.parts(start, stop):
            has_other_order = file.envelope.byte_order != self.survey.envelope.byte_order
            if header_bytes is not None and has_other_order:
                header_bytes[place] = byte_swapped(header_bytes[place], file.envelope.kind)
            if delays is not None and file.delays is not None:
                delays[place] = file.delays[first:last]
        return Rows(header_bytes, delays)


@dataclass(frozen=True)
class StoreTable:
    """The table of a store."""

    reader: StoreReader

    @property
    def has_separate_delays(self) -> bool:
        return self.reader.has_separate_delays

    @property
    def rows_at_once(self) -> int:
        return self.reader.chunks[0]

    def rows(self, start: int, stop: int) -> Rows:
        reader = self.reader
        with reader.unchanged():
            return Rows(reader.trace_headers(start, stop), reader.separate_delays(start, stop))
