"""What follows each trace wherever it goes: its header and its delay."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .._errors import LaguerreError
from .conversion import Conversion, in_floats, new_envelope
from .layout import Envelope
from .segy import headers as h
from .segy.samples import Bytes

_HEADERS_AT_ONCE = 1 << 15


class Headed(Protocol):
    """A file of traces, or a store."""

    @property
    def n_traces(self) -> int: ...

    @property
    def source(self) -> Envelope | None: ...

    def trace_headers(self, start: int, stop: int) -> Bytes | None: ...

    def own_delays(self, start: int, stop: int) -> NDArray[np.float64] | None:
        """Where the headers do not give them."""


def delays_of(envelope: Envelope | None, headers: Bytes | None, count: int) -> NDArray[np.float64]:
    if envelope is None or headers is None:
        return np.zeros(count)
    return h.delays(headers, envelope.byte_order, envelope.kind == "su")


def set_delays(headers: Bytes, envelope: Envelope, delay: NDArray[np.float64]) -> None:
    if not np.array_equal(delays_of(envelope, headers, len(delay)), delay):
        order, su = envelope.byte_order, envelope.kind == "su"
        times = h.get_times(headers, order, su)
        times[h.TIMES.index(h.DELAY)] = 1000 * delay
        h.set_times(headers, times, order, su)


@dataclass(frozen=True)
class Records:
    """`delay` has the traces' shape, and `raw` that and then the bytes."""

    envelope: Envelope | None
    raw: Bytes | None
    delay: NDArray[np.float64]

    @classmethod
    def read(cls, place: Headed, start: int, stop: int, raw: Bytes | None = None) -> "Records":
        """`raw` spares reading the headers."""
        stop = min(stop, place.n_traces)
        raw = place.trace_headers(start, stop) if raw is None else raw
        own = place.own_delays(start, stop)
        return cls(
            place.source, raw, delays_of(place.source, raw, stop - start) if own is None else own
        )

    @classmethod
    def joined(cls, parts: list["Records"]) -> "Records":
        raws = [part.raw for part in parts if part.raw is not None]
        delay = np.concatenate([part.delay for part in parts])
        return cls(parts[0].envelope, np.concatenate(raws) if raws else None, delay)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Records":
        return cls(
            state["envelope"] and Envelope(**state["envelope"]), state["raw"], state["delay"]
        )

    def state(self) -> dict[str, Any]:
        """For a pickle, which names no private class."""
        return vars(self) | {"envelope": self.envelope and asdict(self.envelope)}

    @property
    def headers(self) -> Mapping[Any, NDArray[Any]]:
        if self.raw is None or self.envelope is None:
            return {}
        return h.TraceHeaders(self.raw, self.envelope.byte_order)

    def shaped(self, batch: tuple[int, ...]) -> "Records":
        raw = None if self.raw is None else self.raw.reshape(*batch, self.raw.shape[-1])
        return Records(self.envelope, raw, self.delay.reshape(batch))

    def take(self, numbers: NDArray[Any]) -> "Records":
        """The traces count as if they were in rows. The result has the shape of `numbers`."""
        flat, rows = self.shaped((-1,)), np.ravel(numbers)
        raw = None if flat.raw is None else flat.raw[rows]
        return Records(self.envelope, raw, flat.delay[rows]).shaped(np.shape(numbers))

    def floating(self) -> "Records":
        """For traces that have changed, and so may no longer be whole numbers."""
        return replace(self, envelope=self.envelope and in_floats(self.envelope))

    def with_fields(self, fields: Mapping[Any, Any]) -> "Records":
        """Over the headers that it has, or over new ones. A delay among them becomes its own."""
        batch, envelope, raw = self.delay.shape, self.envelope, self.raw
        if envelope is None or raw is None:
            envelope, raw = (
                new_envelope("segy", ">", (*batch, 0)),
                h.new_headers(0, math.prod(batch), ">"),
            )
        raw = raw.reshape(*batch, -1).copy()
        for key, values in fields.items():
            h.set_field(raw, key, values, envelope.byte_order)
        timed = any(h.place_of(key) == h.DELAY for key in fields)
        return Records(
            envelope, raw, np.asarray(delays_of(envelope, raw, 0)) if timed else self.delay
        )

    def to_store(self, n_samples: int, dt: float) -> "Records":
        """In rows, with an envelope and headers that give this sampling and these delays."""
        flat = self.shaped((-1,))
        if self.envelope is None or flat.raw is None:
            return Records(None, None, flat.delay)
        arguments = self.envelope, (len(flat.delay), n_samples), dt, "float32", None
        try:
            conversion = Conversion.to(self.envelope.kind, *arguments)
        except LaguerreError:  # SU cannot hold that sampling
            conversion = Conversion.to("segy", *arguments)
        return Records(
            conversion.target, conversion.trace_headers(flat.raw, 0, len(flat.raw)), flat.delay
        )


def in_blocks(place: Headed) -> Iterator[Records]:
    for start in range(0, place.n_traces, _HEADERS_AT_ONCE):
        yield Records.read(place, start, start + _HEADERS_AT_ONCE)


def headers_of(place: Headed) -> Mapping[Any, NDArray[Any]]:
    """Each field is read when it is asked for."""
    if place.source is None or not place.source.trace_header_size:
        return {}
    starts = range(0, place.n_traces, _HEADERS_AT_ONCE)

    def blocks() -> Iterator[Any]:
        return (place.trace_headers(i, min(i + _HEADERS_AT_ONCE, place.n_traces)) for i in starts)

    return h.StreamedHeaders(blocks, place.source.byte_order)


def groups(headers: Mapping[Any, NDArray[Any]], key: Any) -> dict[int, NDArray[np.intp]]:
    """The traces of each value of a field, in order of first appearance."""
    h.checked_place(key)
    if not headers:
        raise LaguerreError(
            "it has no trace headers to tell its gathers by; index its traces instead"
        )
    values = headers[key]
    order = np.argsort(values, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(values[order])) + 1)
    return {int(values[part[0]]): part for part in sorted(parts, key=lambda part: part[0])}


def chosen_traces(index: Any, batch: tuple[int, ...]) -> NDArray[np.intp]:
    """The numbers of those that an index selects: a number, slice, list or mask for each axis."""
    index = index if isinstance(index, tuple) else (index,)
    if len(index) > len(batch) or any(part is None or part is ... for part in index):
        raise IndexError(
            f"it takes one index for each axis of its traces {batch}, and none for time or terms; "
            "index its traces or its coefficients for those"
        )
    if len(batch) == 1 and isinstance(index[0], int | slice) and not isinstance(index[0], bool):
        own = range(batch[0])[index[0]]  # a store may be too long to number
        numbers = (
            np.arange(own.start, own.stop, own.step) if isinstance(own, range) else np.array(own)
        )
    else:
        numbers = np.arange(math.prod(batch)).reshape(batch)
        for place, part in reversed(list(enumerate(index))):
            numbers = np.asarray(numbers[(slice(None),) * place + (part,)])
    if not numbers.size:
        raise LaguerreError("the index selects no trace, and would leave it empty")
    return numbers
