"""The one owner of what is known about traces apart from their values."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from .._errors import LaguerreError
from .._files.conversion import Conversion, in_floats, new_envelope, set_sampling, swapped
from .._files.layout import Envelope
from .._files.segy import headers as h
from .._files.segy.samples import Bytes
from .._files.store.reader import StoreReader
from .._files.store.writer import Metadata
from .._files.traces import TraceFile
from .._threads import cached_property
from .fields import TraceHeaders, word_of, write_fields
from .positions import Positions, warn_of_odd_positions
from .selection import spans
from .tables import FileTable, Numbers, Rows, Seconds, StoreTable, Table, stated_delays

_TRACES_AT_ONCE = 1 << 15  # in a pass over a file's headers


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    """The headers of a set of traces, their delays, their length, and the origin of time.

    A trace's delay is the time from the shot to its first sample. Time zero of its series is that
    first sample, or with `from_shot` the shot. A delay that has been changed is written into the
    header bytes whenever those are handed out, so the two always agree.

    The recording of a file or a store reads its table as it is needed, in bounded memory. `span`
    and `take` give recordings in memory. `combining.py` has the rules for two recordings.
    """

    table: Table
    envelope: Envelope | None  # the layout of the file that the traces came from, if any
    batch: tuple[int, ...]  # the shape of the traces, without time
    n_samples: int  # in each trace as it was recorded, from its own first sample
    dt: float
    from_shot: bool = False
    is_blank: bool = False  # for a bare array, of whose traces nothing was said

    # Where a recording comes from.

    @classmethod
    def blank(cls, batch: tuple[int, ...] = (), n_samples: int = 1, dt: float = 1.0) -> "Recording":
        """The recording of a bare array: no headers, and delays of zero."""
        return cls(
            table=Rows(), envelope=None, batch=batch, n_samples=n_samples, dt=dt, is_blank=True
        )

    @classmethod
    def of_file(cls, survey: TraceFile, from_shot: bool = False) -> "Recording":
        """The recording of one file, or of several end to end. Its `dt` is 0 if they give none."""
        envelope = survey.envelope
        has_own_delays = any(file.delays is not None for file in survey.files)
        return cls(
            table=FileTable(survey, has_own_delays),
            # Padded traces have another length than their headers count, so a writer must set all.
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

    def read_from(self, part: TraceFile) -> "Recording":
        """The recording of files, to be read from only some of them, as a worker gets it."""
        return replace(self, table=FileTable(part, self.table.has_own_delays))

    # Selecting traces.

    @property
    def n_traces(self) -> int:
        return math.prod(self.batch)

    def span(self, start: int, stop: int) -> "Recording":
        """The recording of the traces from `start` up to `stop`."""
        stop = min(stop, self.n_traces)
        return replace(self, table=self.table.rows(start, stop), batch=(stop - start,))

    def span_from(self, header_bytes: Bytes | None, start: int, stop: int) -> "Recording":
        """`span` of a file, for traces whose headers have just been read with their samples."""
        assert isinstance(self.table, FileTable)
        rows = self.table.rows_from(header_bytes, start, stop)
        return replace(self, table=rows, batch=(stop - start,))

    def blocks(self) -> Iterator["Recording"]:
        """All traces, in parts that are in memory."""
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
        parts, places = [], [flat[:0]]
        for start, stop, own_places in spans(flat, self.table.rows_at_once):
            parts.append(self.table.rows(start, stop).take(flat[own_places] - start))
            places.append(own_places)
        rows = Rows.stacked(parts).take(np.argsort(np.concatenate(places)))
        return replace(self, table=rows, batch=numbers.shape)

    @classmethod
    def stacked(cls, parts: list["Recording"]) -> "Recording":
        """Parts of one recording, end to end."""
        rows = Rows.stacked([part._rows for part in parts])
        return replace(parts[0], table=rows, batch=(sum(part.n_traces for part in parts),))

    def shaped(self, batch: tuple[int, ...]) -> "Recording":
        """The same traces in another shape."""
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
        rows = self._rows
        if rows.own_delays is not None:
            return rows.own_delays
        return stated_delays(self.envelope, rows.header_bytes, self.n_traces)

    @property
    def has_delays(self) -> bool:
        """Whether any delay is not zero."""
        return any(block.delay.any() for block in self.blocks())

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
            n_samples = max(1, round(self.n_samples * self.dt / dt))
        return self.with_sampling(n_samples, dt)

    # Headers.

    @property
    def has_headers(self) -> bool:
        return self.envelope is not None and self.envelope.trace_header_size > 0

    @cached_property
    def header_bytes(self) -> Bytes | None:
        """The trace headers in rows, with the delays as nearly as they hold them."""
        envelope, rows = self.envelope, self._rows
        if envelope is None or rows.header_bytes is None or rows.own_delays is None:
            return rows.header_bytes
        stated = stated_delays(envelope, rows.header_bytes, self.n_traces)
        if np.array_equal(stated, rows.own_delays):
            return rows.header_bytes
        headers = rows.header_bytes.copy()
        h.set_delays(headers, rows.own_delays, envelope.byte_order, envelope.kind == "su")
        return headers

    def _header_blocks(self) -> Iterator[Bytes]:
        """The trace headers as users see them, which is with the present sampling too."""
        envelope = self.envelope
        assert envelope is not None
        # An envelope with no interval or no count makes no claim that could have become stale.
        same_step = envelope.dt in (None, self.dt)
        same_count = envelope.n_samples in (0, self.n_samples)
        for block in self.blocks():
            headers = block.header_bytes
            assert headers is not None
            if not (same_step and same_count):
                headers = headers.copy()
                set_sampling(headers, self.n_samples, self.dt, envelope.byte_order)
            yield headers

    @property
    def headers(self) -> TraceHeaders:
        order = self.envelope.byte_order if self.envelope else ">"
        return TraceHeaders(self._header_blocks if self.has_headers else None, order, self.batch)

    @property
    def positions(self) -> Positions:
        """The positions, after a warning of any reason not to trust them."""
        warn_of_odd_positions(self.headers)
        return Positions(self.headers)

    def with_fields(self, fields: Mapping[Any, Any]) -> "Recording":
        """The recording with these header fields set, in new headers if it has none.

        A delay among the fields becomes the traces' delay.
        """
        envelope, headers = self.envelope, self.header_bytes
        if envelope is None or headers is None:
            envelope = new_envelope("segy", ">", (*self.batch, 0))
            headers = h.new_headers(0, self.n_traces, ">")
        sets_delay = any(_overlaps_delay(word_of(key)) for key in fields)
        headers = headers.copy()
        write_fields(headers.reshape(*self.batch, -1), fields, envelope.byte_order)
        rows = Rows(headers, None if sets_delay else self._delays())
        return replace(self, table=rows, envelope=envelope, is_blank=False)

    def with_headers_of(self, other: "Recording") -> "Recording":
        """The recording with the headers of another of as many traces, and its own times."""
        rows = Rows(other._rows.header_bytes, self._delays())
        return replace(self, table=rows, envelope=other.envelope, is_blank=False)

    def in_envelope(self, envelope: Envelope | None) -> "Recording":
        """The recording as one of the files that it was joined from had it."""
        rows, joined = self._rows, self.envelope
        if envelope is None or joined is None:
            return self
        if rows.header_bytes is not None and envelope.byte_order != joined.byte_order:
            rows = replace(rows, header_bytes=swapped(rows.header_bytes, joined.kind))
        return replace(self, table=rows, envelope=envelope)

    def for_store(self) -> "Recording":
        """The recording with SEG-Y or SU headers that give its sampling, or with no envelope."""
        source, delays = self.envelope, self._delays()
        if source is None or not self.has_headers:
            return replace(self, table=Rows(None, delays), envelope=None)
        sampling = (self.n_traces, self.n_samples), self.dt
        try:
            kind = "su" if source.kind == "su" else "segy"
            conversion = Conversion.to(kind, source, *sampling, "float32", None)
        except LaguerreError:  # SU cannot hold that sampling
            conversion = Conversion.to("segy", source, *sampling, "float32", None)
        headers = conversion.trace_headers(self.header_bytes, 0, self.n_traces)
        return replace(self, table=Rows(headers, delays), envelope=conversion.target)

    def in_metadata(self, metadata: Metadata) -> Metadata:
        """A store's metadata, with what the trace headers do not tell of the recording."""
        delays_stated = not self.table.has_own_delays or all(
            np.array_equal(b._delays(), stated_delays(b.envelope, b.header_bytes, b.n_traces))
            for b in self.blocks()
        )
        return replace(
            metadata,
            recorded_samples=self.n_samples if self.from_shot else None,
            delays=None if delays_stated else self.delay.ravel(),
        )

    def of_changed_values(self) -> "Recording":
        """The recording of traces that have changed, and so may no longer be whole numbers."""
        return replace(self, envelope=in_floats(self.envelope)) if self.envelope else self

    # Pickles, which name no private class.

    def state(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        envelope = asdict(self.envelope) if self.envelope else None
        return fields | {"table": dict(vars(self._rows)), "envelope": envelope}

    @classmethod
    def _restored(cls, state: dict[str, Any]) -> "Recording":
        return replace(
            cls(**state), table=Rows(**state["table"]), envelope=_envelope(state["envelope"])
        )

    @classmethod
    def of_pickled_gather(cls, state: dict[str, Any]) -> "Recording":
        """The recording in the state of a `Gather`, from any release."""
        if "_recording" in state:
            return cls._restored(state["_recording"])
        envelope, headers = _envelope(state["_envelope"]), state["_headers"]
        if envelope is None:
            return cls.blank()
        return cls(
            table=Rows(headers),
            envelope=envelope,
            batch=() if headers is None else (len(headers),),
            n_samples=envelope.n_samples,
            dt=state["dt"],
        )

    @classmethod
    def of_pickled_series(cls, state: dict[str, Any]) -> "Recording":
        """The recording in the state of a `Series`, from any release."""
        if "_recording" in state:
            return cls._restored(state["_recording"])
        records, notes = state.get("_records"), state.get("_notes") or {}
        if not records:
            return cls.blank()
        headers, delay = records["raw"], records["delay"]
        return cls(
            table=Rows(None if headers is None else headers.reshape(delay.size, -1), delay.ravel()),
            envelope=_envelope(records["envelope"]),
            batch=delay.shape,
            n_samples=notes.get("recorded_samples", state["n_samples"]),
            dt=state["dt"],
            from_shot="recorded_samples" in notes,
        )


def _envelope(state: Envelope | dict[str, Any] | None) -> Envelope | None:
    return Envelope(**state) if isinstance(state, dict) else state


def _overlaps_delay(word: h.Word) -> bool:
    return word[0] < h.DELAY[0] + h.size_of(h.DELAY) and h.DELAY[0] < word[0] + h.size_of(word)
