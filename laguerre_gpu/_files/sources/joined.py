"""Many files as one survey. Only the file that is being read is open."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import LaguerreError, warn
from ..checksum import checksum
from ..conversion import in_floats, with_count
from ..places import Place
from ..segy import headers as h
from ..segy.samples import COMPLEX_FORMATS, Bytes, Empty, holding_precision, value_type
from ..traces import Block, TraceFile, naming


@dataclass(frozen=True)
class Spans:
    """Files end to end, and where each starts among all traces."""

    files: tuple[Any, ...]
    starts: tuple[int, ...]

    @classmethod
    def of(cls, files: list[Any]) -> "Spans":
        return cls(tuple(files), tuple(accumulate((f.n_traces for f in files), initial=0)))

    def over(self, start: int, stop: int) -> Iterator[tuple[Any, int, int, slice]]:
        """Each file that holds some of these traces, their span in it, and their place."""
        for i in self._numbers(start, stop):
            first, last = max(start, self.starts[i]), min(stop, self.starts[i + 1])
            own = first - self.starts[i], last - self.starts[i]
            yield self.files[i], *own, slice(first - start, last - start)

    def narrowed(self, start: int, stop: int) -> "Spans":
        own = self._numbers(start, stop)
        return Spans(self.files[own.start : own.stop], self.starts[own.start : own.stop + 1])

    def _numbers(self, start: int, stop: int) -> range:
        return range(bisect_right(self.starts, start) - 1, bisect_right(self.starts, stop - 1))


@dataclass(frozen=True)
class JoinedFiles(TraceFile):
    """Traces are padded to the longest, and headers take the first file's byte order."""

    spans: Spans = field(kw_only=True)

    @property
    def files(self) -> tuple[TraceFile, ...]:
        return self.spans.files

    def own_delays(self, start: int, stop: int) -> NDArray[np.float64] | None:
        if self.envelope.trace_header_size:
            return None
        delays = np.zeros(stop - start)
        for file, first, last, place in self.spans.over(start, stop):
            delays[place] = 0 if file.delays is None else file.delays[first:last]
        return delays

    def trace_headers(self, start: int, stop: int) -> Bytes | None:
        parts = []
        for file, first, last, _ in self.spans.over(start, stop):
            with naming(file.path):
                parts.append((file, file.trace_headers(first, last)))
        return self._joined(parts)

    def read(self, start: int, stop: int, dtype: Any, empty: Empty = np.empty) -> Block:
        kind, parts, sums = value_type(self.envelope.sample_format, dtype), [], []
        values = empty((stop - start, self.envelope.n_samples), kind)
        for file, first, last, place in self.spans.over(start, stop):
            own, headers, crc = file.read(first, last, dtype)
            values[place, : own.shape[1]], values[place, own.shape[1] :] = own, 0
            parts.append((file, headers))
            sums.append(crc)
        return values, self._joined(parts), checksum(np.array(sums))

    def _joined(self, parts: list[tuple[TraceFile, Any]]) -> Bytes | None:
        if not self.envelope.trace_header_size:
            return None
        order = self.envelope.byte_order
        return np.concatenate(
            [raw if f.envelope.byte_order == order else h.swapped(raw) for f, raw in parts]
        )

    def checksum(self, start: int, stop: int) -> int:
        return checksum(np.array([f.checksum(a, b) for f, a, b, _ in self.spans.over(start, stop)]))

    def where(self, trace: int) -> tuple[Place, int]:
        file, number, _, _ = next(self.spans.over(trace, trace + 1))
        return file.path, number

    def narrowed(self, start: int, stop: int) -> TraceFile:
        return replace(self, spans=self.spans.narrowed(start, stop))


def joined(files: list[TraceFile]) -> TraceFile:
    first, dt = files[0], files[0].required_dt()
    for file in files:
        if abs(file.required_dt() - dt) > 1e-7 * dt:
            raise LaguerreError(
                f"{file.path} has a dt of {file.required_dt():.9g} s, and {first.path} of "
                f"{dt:.9g} s; one store has one dt, so resample one or keep them apart"
            )
        if _kind(file) != _kind(first):
            raise LaguerreError(
                f"{file.path} is {_kind(file)}, and {first.path} is {_kind(first)}; one store "
                "has one kind of headers, so convert one or keep them apart"
            )
    spans, lengths = Spans.of(files), {file.envelope.n_samples for file in files}
    if len(lengths) > 1:
        warn(
            f"{first.path} and the files after it differ in length, from {min(lengths)} to "
            f"{max(lengths)} samples; each trace is padded with zeros to the longest"
        )
    envelope = with_count(replace(first.envelope, trailer=b""), spans.starts[-1], joined=True)
    if len(formats := {file.envelope.sample_format for file in files}) > 1:
        name = value_type(first.envelope.sample_format, max(map(holding_precision, formats))).name
        envelope = in_floats(envelope, name)
    envelope = replace(envelope, n_samples=max(lengths), ragged=False)
    return JoinedFiles(first.path, envelope, (spans.starts[-1],), spans=spans)


def _kind(file: TraceFile) -> str:
    envelope = file.envelope
    size, name = envelope.trace_header_size, {"segy": "SEG-Y", "su": "SU"}.get(envelope.kind)
    if name is None:
        return (
            f"{'complex' if envelope.sample_format in COMPLEX_FORMATS else 'real'} without headers"
        )
    return name + f" with {size} header bytes a trace" * (size > h.TRACE_HEADER)
