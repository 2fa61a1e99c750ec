"""The one owner of what is known about traces apart from their values."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._errors import LaguerreError
from .._files.conversion import Conversion, byte_swapped, in_floats, new_envelope
from .._files.layout import Envelope
from .._files.segy import headers as h
from .._files.segy.samples import Bytes
from .._files.store.files import Entry
from .._files.store.reader import StoreReader
from .._files.store.writer import Metadata
from .._files.traces import TraceFile
from .._threads import cached_property
from .fields import HeaderBlock, TraceHeaders
from .positions import Positions, warn_of_odd_positions
from .selection import spans
from .tables import FileTable, Numbers, Rows, Seconds, StoreTable, Table, stated_delays

_TRACES_AT_ONCE = 1 << 15  # in a pass over a file's headers, which then takes 8 MB
_SAME_TIME = 1e-4  # of a step: traces that are out of step by less count as in step


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    """The headers of a set of traces, their delays, their length, and the origin of time.

    A trace's delay is the time from the shot to its first sample. Time zero of its series is that
    first sample, or with `from_shot` the shot. A delay that has been changed overrides the one in
    the header bytes wherever those are read or written, so the two always agree.

    The recording of a file or a store reads its table as it is needed, in bounded memory. `span`
    and `take` give recordings in memory. `combining.py` has the rules for two recordings.
    """

    table: Table
    envelope: Envelope | None  # the layout of the file that the traces came from, if any
    batch: tuple[int, ...]  # the shape of the traces, without time
    n_samples: int  # in each trace as it was recorded, from its own first sample
    dt: float
    from_shot: bool = False
    is_blank: bool = False  # whether the traces came as a bare array, with no headers or delays

    # Where a recording comes from.

    @classmethod
    def blank(cls, batch: tuple[int, ...] = (), n_samples: int = 1, dt: float = 1.0) -> "Recording":
        """The recording of a bare array: no headers, and delays of zero.

        The sampling may be left out where `with_sampling` or `for_series` will give it.
        """
        return cls(
            table=Rows(), envelope=None, batch=batch, n_samples=n_samples, dt=dt, is_blank=True
        )

    @classmethod
    def of_file(cls, survey: TraceFile, from_shot: bool = False) -> "Recording":
        """The recording of one file, or of several end to end. Its `dt` is 0 if they give none."""
        envelope = survey.envelope
        has_separate_delays = any(file.delays is not None for file in survey.files)
        return cls(
            table=FileTable(survey, has_separate_delays),
            # A count of 0 makes a writer set every header's count, which padding has made wrong.
            envelope=replace(envelope, n_samples=0) if survey.is_padded else envelope,
            batch=(survey.n_traces,),
            n_samples=envelope.n_samples,
            dt=envelope.dt or 0.0,
            from_shot=from_shot,
        )

    @classmethod
    def of_store(cls, reader: StoreReader) -> "Recording":
        return cls(
            table=StoreTable(reader),
            envelope=reader.source,
            batch=(reader.n_traces,),
            n_samples=reader.recorded_samples,
            dt=reader.header.dt,
            from_shot=reader.from_shot,
        )

    def restricted_to(self, part: TraceFile) -> "Recording":
        """Keep only the files that one worker needs. The traces keep their numbers."""
        return replace(self, table=FileTable(part, self.table.has_separate_delays))

    # Selecting traces.

    @property
    def n_traces(self) -> int:
        return math.prod(self.batch)

    def span(self, start: int, stop: int) -> "Recording":
        """The recording of the traces from `start` up to `stop`."""
        stop = min(stop, self.n_traces)
        return replace(self, table=self.table.rows(start, stop), batch=(stop - start,))

    def span_with_headers(self, header_bytes: Bytes | None, start: int, stop: int) -> "Recording":
        """Like `span`, for traces of a file whose headers have just been read with the samples."""
        assert isinstance(self.table, FileTable)
        rows = self.table.rows_from(header_bytes, start, stop)
        return replace(self, table=rows, batch=(stop - start,))

    def blocks(self) -> Iterator["Recording"]:
        """Yield the whole recording in consecutive parts, each of which is in memory."""
        if isinstance(self.table, Rows):
            yield self
            return
        for start in range(0, self.n_traces, _TRACES_AT_ONCE):
            yield self.span(start, start + _TRACES_AT_ONCE)

    def take(self, numbers: Numbers) -> "Recording":
        """The recording of the traces with these numbers, in the shape of `numbers`."""
        flat = numbers.ravel()
        if isinstance(self.table, Rows):
            return replace(self, table=self.table.take(flat), batch=numbers.shape)
        # Read the table in its own order, and then put the rows in the order asked for.
        parts = []
        places_of_parts = []
        for start, stop, places in spans(flat, self.table.rows_at_once):
            parts.append(self.table.rows(start, stop).take(flat[places] - start))
            places_of_parts.append(places)
        rows = Rows.stacked(parts).take(np.argsort(np.concatenate(places_of_parts)))
        return replace(self, table=rows, batch=numbers.shape)

    @classmethod
    def stacked(cls, parts: list["Recording"]) -> "Recording":
        """Join parts of one recording end to end."""
        rows = Rows.stacked([part._rows for part in parts])
        return replace(parts[0], table=rows, batch=(sum(part.n_traces for part in parts),))

    def shaped(self, batch: tuple[int, ...]) -> "Recording":
        """The recording of the same traces in another shape."""
        return replace(self, batch=batch)

    @property
    def _rows(self) -> Rows:
        return self.table.rows(0, self.n_traces)

    # Times.

    @property
    def delay(self) -> Seconds:
        """A new array of each trace's delay, in the traces' shape."""
        return np.concatenate([block._delays() for block in self.blocks()]).reshape(self.batch)

    def _delays(self) -> Seconds:
        """Each trace's delay, in a row that may be the table's and so must not be written to."""
        rows = self._rows
        if rows.separate_delays is not None:
            return rows.separate_delays
        return stated_delays(self.envelope, rows.header_bytes, self.n_traces)

    @property
    def duration(self) -> float:
        return self.n_samples * self.dt

    @property
    def has_delays(self) -> bool:
        """Whether any delay is not zero."""
        return any(block.delay.any() for block in self.blocks())

    def is_same_time(self, first: Seconds, second: Seconds) -> NDArray[np.bool_]:
        """Whether each pair of times is so close that traces with this `dt` stay in step."""
        return np.abs(first - second) <= _SAME_TIME * self.dt

    @property
    def time_zero(self) -> Seconds:
        """The time from the shot to time zero of each trace's series."""
        return np.zeros(self.batch) if self.from_shot else self.delay

    def with_delay(self, delay: Seconds) -> "Recording":
        """The recording with other delays, which broadcast to the traces' shape."""
        rows = Rows(self._rows.header_bytes, np.broadcast_to(delay, self.batch).flatten())
        return replace(self, table=rows, is_blank=False)

    def with_origin(self, from_shot: bool) -> "Recording":
        return replace(self, from_shot=from_shot)

    def with_sampling(self, n_samples: int, dt: float) -> "Recording":
        return replace(self, n_samples=n_samples, dt=dt)

    def for_series(self, n_samples: int, dt: float) -> "Recording":
        """The recording of the traces that a series with this sampling gives back.

        A series from the shot counts its samples from there. Its traces last as long as they did.
        """
        if self.from_shot:
            n_samples = max(1, round(self.duration / dt))
        return self.with_sampling(n_samples, dt)

    # Headers.

    @property
    def has_headers(self) -> bool:
        return self.envelope is not None and self.envelope.trace_header_size > 0

    @cached_property
    def header_bytes(self) -> Bytes | None:
        """The trace headers in rows, with each delay rounded to fit under its scalar."""
        return self._header_block().current_bytes() if self.has_headers else None

    def _header_block(self) -> HeaderBlock:
        envelope = self.envelope
        rows = self._rows
        assert envelope is not None and rows.header_bytes is not None
        is_su = envelope.kind == "su"
        return HeaderBlock(rows.header_bytes, envelope.byte_order, is_su, rows.separate_delays)

    def _header_blocks(self) -> Iterator[HeaderBlock]:
        """Yield the trace headers as users see them: with the present delays and sampling."""
        if self.envelope is None or not self.has_headers:
            return
        # New headers give no step, and those of padded traces no single count.
        same_step = self.envelope.dt in (None, self.dt)
        same_count = self.envelope.n_samples in (0, self.n_samples)
        sampling = None if same_step and same_count else (self.n_samples, self.dt)
        for block in self.blocks():
            yield replace(block._header_block(), sampling=sampling)

    @property
    def headers(self) -> TraceHeaders:
        size = self.envelope.trace_header_size if self.envelope else 0
        return TraceHeaders(self._header_blocks, size, self.batch)

    @property
    def positions(self) -> Positions:
        """The positions of sources and receivers. It warns of any reason not to trust them."""
        warn_of_odd_positions(self.headers)
        return Positions(self.headers)

    def with_fields(self, fields: Mapping[Any, object]) -> "Recording":
        """The recording with these header fields set, in new headers if it has none.

        A delay among the fields becomes the traces' delay.
        """
        if not self.has_headers:
            rows = Rows(h.new_headers(0, self.n_traces, ">"), self._delays())
            envelope = new_envelope("segy", ">", (*self.batch, 0))
            with_new_headers = replace(self, table=rows, envelope=envelope, is_blank=False)
            return with_new_headers.with_fields(fields)
        block = replace(self._header_block(), delays=self._delays())
        block = block.with_fields(fields, self.batch)
        return replace(self, table=Rows(block.raw, block.delays))

    def differing_labels(self, labels: Mapping[Any, ArrayLike]) -> dict[Any, NDArray[Any]]:
        """The recording's values for each label (an xarray coordinate) that contradicts it.

        A label counts only if it names "delay" or a header field, and has a value for each trace.
        """
        headers = self.headers
        differing = {}
        for name, values in labels.items():
            if np.shape(values) == self.batch and (name == "delay" or name in headers):
                recorded = self.delay if name == "delay" else headers[name]
                if not np.array_equal(values, recorded):
                    differing[name] = recorded
        return differing

    def with_headers_of(self, other: "Recording") -> "Recording":
        """The recording with the headers of `other`, which has as many traces. The times stay."""
        rows = Rows(other._rows.header_bytes, self._delays())
        return replace(self, table=rows, envelope=other.envelope, is_blank=False)

    def in_layout_of(self, envelope: Envelope | None) -> "Recording":
        """The recording with the layout and the byte order of one of its joined files."""
        rows = self._rows
        joined = self.envelope
        if envelope is None or joined is None:
            return self
        if rows.header_bytes is not None and envelope.byte_order != joined.byte_order:
            rows = replace(rows, header_bytes=byte_swapped(rows.header_bytes, joined.kind))
        return replace(self, table=rows, envelope=envelope)

    def as_in_file(self, file: Entry | None) -> "Recording":
        """The recording with the file headers and the byte order of one of its joined files.

        All its traces must come from that file. They keep the length and the sample format that
        the joined files were given.
        """
        joined = self.envelope
        if file is None or joined is None or not self.has_headers:
            return self
        envelope = in_floats(file.envelope, joined.sample_format)
        return self.in_layout_of(
            replace(envelope, n_samples=joined.n_samples, dt=joined.dt, ragged=False)
        )

    def for_store(self) -> "Recording":
        """The recording with SEG-Y or SU headers that give its sampling, or with no envelope."""
        source = self.envelope
        delays = self._delays()
        if source is None or not self.has_headers:
            return replace(self, table=Rows(None, delays), envelope=None)
        shape = self.n_traces, self.n_samples
        kind = "su" if source.kind == "su" else "segy"
        try:
            conversion = Conversion.to(kind, source, shape, self.dt, "float32", None)
        except LaguerreError:  # SU cannot hold that sampling
            conversion = Conversion.to("segy", source, shape, self.dt, "float32", None)
        headers = conversion.trace_headers(self.header_bytes, 0, self.n_traces)
        return replace(self, table=Rows(headers, delays), envelope=conversion.target)

    def add_times_to(self, metadata: Metadata) -> Metadata:
        """Add the origin of time to a store's metadata, and any delays that no header gives."""
        return replace(
            metadata,
            recorded_samples=self.n_samples if self.from_shot else None,
            delays=None if self._headers_give_delays() else self.delay.ravel(),
        )

    def _headers_give_delays(self) -> bool:
        """Whether the header bytes hold every delay exactly. Without headers, each must be zero."""
        if not self.table.has_separate_delays:
            return True
        for block in self.blocks():
            stated = stated_delays(block.envelope, block.header_bytes, block.n_traces)
            if not np.array_equal(block._delays(), stated):
                return False
        return True

    def with_float_samples(self) -> "Recording":
        """The recording with floats for an integer format, for traces that have changed."""
        return replace(self, envelope=in_floats(self.envelope)) if self.envelope else self
