"""Many files as one survey. Only the file that is being read is open."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np

from ..._errors import LaguerreError, warn
from ..checksum import checksum
from ..conversion import in_floats, with_count, without_length_unit
from ..places import Place
from ..segy import extension
from ..segy import headers as h
from ..segy.samples import COMPLEX_FORMATS, Bytes, Empty, holding_precision, value_type
from ..traces import Block, TraceFile, naming

# Where revision 0 let vendors put words of four bytes, and later revisions have shorter fields. The
# time scalar and the header's name are left out.
_VENDORS_BYTES = [*range(200, 204), *range(208, 214), *range(216, 232)]


@dataclass(frozen=True)
class Spans:
    """Files end to end, and where each starts among all traces."""

    files: tuple[Any, ...]
    starts: tuple[int, ...]

    @classmethod
    def of(cls, files: list[Any]) -> "Spans":
        return cls(tuple(files), tuple(accumulate((f.n_traces for f in files), initial=0)))

    def over(self, start: int, stop: int) -> Iterator[tuple[Any, int, int, slice]]:
        """For these traces, yield (file, start in it, stop in it, their slice of the span)."""
        for i in self._numbers(start, stop):
            first, last = max(start, self.starts[i]), min(stop, self.starts[i + 1])
            within = first - self.starts[i], last - self.starts[i]
            yield self.files[i], *within, slice(first - start, last - start)

    def narrowed(self, start: int, stop: int) -> "Spans":
        kept = self._numbers(start, stop)
        return Spans(self.files[kept.start : kept.stop], self.starts[kept.start : kept.stop + 1])

    def _numbers(self, start: int, stop: int) -> range:
        return range(bisect_right(self.starts, start) - 1, bisect_right(self.starts, stop - 1))


@dataclass(frozen=True)
class JoinedFiles(TraceFile):
    """Traces are padded to the longest. Each header comes in the byte order of its own file."""

    spans: Spans = field(kw_only=True)

    @property
    def files(self) -> tuple[TraceFile, ...]:
        return self.spans.files

    def parts(self, start: int, stop: int) -> Iterator[tuple[TraceFile, int, int, slice]]:
        return self.spans.over(start, stop)

    def trace_headers(self, start: int, stop: int) -> Bytes | None:
        headers = []
        for file, first, last, _ in self.parts(start, stop):
            with naming(file.path):
                headers.append(file.trace_headers(first, last))
        return self._stacked(headers)

    def read(self, start: int, stop: int, dtype: Any, empty: Empty = np.empty) -> Block:
        kind, headers, sums = value_type(self.envelope.sample_format, dtype), [], []
        values = empty((stop - start, self.envelope.n_samples), kind)
        for file, first, last, place in self.parts(start, stop):
            samples, file_headers, crc = file.read(first, last, dtype)
            values[place, : samples.shape[1]] = samples
            values[place, samples.shape[1] :] = 0
            headers.append(file_headers)
            sums.append(crc)
        return values, self._stacked(headers), checksum(np.array(sums))

    def _stacked(self, headers: list[Any]) -> Bytes | None:
        return np.concatenate(headers) if self.envelope.trace_header_size else None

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
    _warn_of_mixed_headers(files)
    envelope = with_count(replace(first.envelope, trailer=b""), spans.starts[-1], joined=True)
    if len(formats := {file.envelope.sample_format for file in files}) > 1:
        name = value_type(first.envelope.sample_format, max(map(holding_precision, formats))).name
        envelope = in_floats(envelope, name)
    if len({file.length_unit for file in files} - {None}) > 1:
        envelope = without_length_unit(envelope)
    header_size = min(file.envelope.trace_header_size for file in files)
    envelope = replace(
        envelope, n_samples=max(lengths), ragged=False, trace_header_size=header_size
    )
    return JoinedFiles(first.path, envelope, (spans.starts[-1],), spans=spans)


def _warn_of_mixed_headers(files: list[TraceFile]) -> None:
    by_unit = {file.length_unit: file for file in reversed(files)}
    if "feet" in by_unit and "metres" in by_unit:
        warn(
            f"{by_unit['feet'].path} gives its positions in feet, and {by_unit['metres'].path} in "
            "metres; they are not converted, so convert one or keep them apart"
        )
    by_size = {file.envelope.trace_header_size: file for file in reversed(files)}
    if len(by_size) > 1:  # SEG-2 beside a format without positions
        warn(
            f"{by_size[0].path} has no headers, so the positions of {by_size[max(by_size)].path} "
            "are left out; keep them apart to keep those"
        )
    first = files[0]
    other = next((f for f in files if f.envelope.byte_order != first.envelope.byte_order), None)
    if other and _may_hold_vendors_words(other):
        warn(
            f"{other.path} and {first.path} differ in byte order, so a vendor's words in the trace "
            "headers, or a vendor's extra headers, may be scrambled; take such files gather by "
            "gather, and write them back into a folder"
        )


def _may_hold_vendors_words(file: TraceFile) -> bool:
    """Whether the first trace's headers fill bytes whose words a change of order cannot know."""
    headers, size = file.trace_headers(0, 1), file.envelope.trace_header_size
    if headers is None or file.envelope.kind != "segy":
        return False
    n_extra = size // h.TRACE_HEADER - 1 - int(extension.is_present(headers).all())
    return n_extra > 0 or bool(headers[:, _VENDORS_BYTES].any())


def _kind(file: TraceFile) -> str:
    envelope = file.envelope
    size, name = envelope.trace_header_size, {"segy": "SEG-Y", "su": "SU"}.get(envelope.kind)
    if name is None:
        return (
            f"{'complex' if envelope.sample_format in COMPLEX_FORMATS else 'real'} without headers"
        )
    return name + f" with {size} header bytes a trace" * (size > h.TRACE_HEADER)
