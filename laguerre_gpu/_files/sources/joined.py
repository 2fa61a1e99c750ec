"""Many files as one survey. Only the file that is being read is open."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..._errors import LaguerreError, warn
from ..checksum import checksum
from ..conversion import in_floats, with_count, without_length_unit
from ..layout import SEISMIC_NAMES, Envelope
from ..places import Place
from ..segy import extension
from ..segy import headers as h
from ..segy.samples import COMPLEX_FORMATS, Bytes, Empty, holding_precision, value_type
from ..traces import Block, Part, TraceFile, naming

# Where revision 0 let vendors put words of four bytes, and later revisions have shorter fields. The
# time scalar and the header's name are left out.
_VENDORS_BYTES = [*range(200, 204), *range(208, 214), *range(216, 232)]


@dataclass(frozen=True)
class Spans:
    """Files end to end, and where each starts among all traces.

    A file is anything with `n_traces`: one that is read, or an output of a job.
    """

    files: tuple[Any, ...]
    starts: tuple[int, ...]  # the number of each file's first trace, and then the end of the last

    @classmethod
    def of(cls, files: list[Any]) -> "Spans":
        starts = accumulate((file.n_traces for file in files), initial=0)
        return cls(tuple(files), tuple(starts))

    def over(self, start: int, stop: int) -> Iterator[tuple[Any, int, int, slice]]:
        """Yield the `Part` that each file holds of the traces from `start` to `stop`."""
        for number in self._file_numbers(start, stop):
            file_start, file_stop = self.starts[number], self.starts[number + 1]
            first, last = max(start, file_start), min(stop, file_stop)
            rows = slice(first - start, last - start)
            yield self.files[number], first - file_start, last - file_start, rows

    def narrowed(self, start: int, stop: int) -> "Spans":
        """Keep only the files that hold these traces. All traces keep their numbers."""
        kept = self._file_numbers(start, stop)
        return Spans(self.files[kept.start : kept.stop], self.starts[kept.start : kept.stop + 1])

    def _file_numbers(self, start: int, stop: int) -> range:
        return range(bisect_right(self.starts, start) - 1, bisect_right(self.starts, stop - 1))


@dataclass(frozen=True)
class JoinedFiles(TraceFile):
    """Several files that are read as one.

    Traces are padded to the longest. Each header comes in the byte order of its own file.
    """

    spans: Spans = field(kw_only=True)

    @property
    def files(self) -> tuple[TraceFile, ...]:
        return self.spans.files

    def parts(self, start: int, stop: int) -> Iterator[Part]:
        return self.spans.over(start, stop)

    def trace_headers(self, start: int, stop: int) -> Bytes | None:
        headers = []
        for file, first, last, _ in self.parts(start, stop):
            with naming(file.path):
                headers.append(file.trace_headers(first, last))
        return self._stacked(headers)

    def read(self, start: int, stop: int, dtype: DTypeLike, empty: Empty = np.empty) -> Block:
        shape = stop - start, self.envelope.n_samples
        values = empty(shape, value_type(self.envelope.sample_format, dtype))
        headers = []
        checksums = []
        for file, first, last, rows in self.parts(start, stop):
            samples, file_headers, file_checksum = file.read(first, last, dtype)
            values[rows, : samples.shape[1]] = samples
            values[rows, samples.shape[1] :] = 0
            headers.append(file_headers)
            checksums.append(file_checksum)
        return values, self._stacked(headers), checksum(np.array(checksums))

    def _stacked(self, headers: list[Bytes | None]) -> Bytes | None:
        """The files' headers as one array. The survey has headers only if all its files do."""
        if not self.envelope.trace_header_size:
            return None
        return np.concatenate([rows for rows in headers if rows is not None])

    def checksum(self, start: int, stop: int) -> int:
        checksums = [file.checksum(first, last) for file, first, last, _ in self.parts(start, stop)]
        return checksum(np.array(checksums))

    def where(self, trace: int) -> tuple[Place, int]:
        file, number, _, _ = next(self.parts(trace, trace + 1))
        return file.path, number

    def narrowed(self, start: int, stop: int) -> TraceFile:
        return replace(self, spans=self.spans.narrowed(start, stop))


def joined(files: list[TraceFile]) -> TraceFile:
    """Make one survey of files that share a dt and a kind of headers."""
    first = files[0]
    _refuse_unlike_files(files)
    lengths = {file.envelope.n_samples for file in files}
    if len(lengths) > 1:
        warn(
            f"{first.path} and the files after it differ in length, from {min(lengths)} to "
            f"{max(lengths)} samples; each trace is padded with zeros to the longest"
        )
    _warn_of_mixed_headers(files)
    spans = Spans.of(files)
    n_traces = spans.starts[-1]
    envelope = _joined_envelope(files, n_traces, max(lengths))
    return JoinedFiles(first.path, envelope, (n_traces,), spans=spans)


def _refuse_unlike_files(files: list[TraceFile]) -> None:
    first = files[0]
    dt = first.required_dt()
    for file in files:
        if abs(file.required_dt() - dt) > h.INTERVAL_TOLERANCE * dt:
            raise LaguerreError(
                f"{file.path} has a dt of {file.required_dt():.9g} s, and {first.path} of "
                f"{dt:.9g} s; one store has one dt, so resample one or keep them apart"
            )
        if _kind(file) != _kind(first):
            raise LaguerreError(
                f"{file.path} is {_kind(file)}, and {first.path} is {_kind(first)}; one store "
                "has one kind of headers, so convert one or keep them apart"
            )


def _joined_envelope(files: list[TraceFile], n_traces: int, n_samples: int) -> Envelope:
    """The first file's envelope, changed so that it holds for all files."""
    envelope = with_count(replace(files[0].envelope, trailer=b""), n_traces, joined=True)
    formats = {file.envelope.sample_format for file in files}
    if len(formats) > 1:
        precision = "float64" if "float64" in map(holding_precision, formats) else "float32"
        envelope = in_floats(envelope, value_type(envelope.sample_format, precision).name)
    length_units = {file.length_unit for file in files} - {None}
    if len(length_units) > 1:
        envelope = without_length_unit(envelope)
    header_size = min(file.envelope.trace_header_size for file in files)
    return replace(envelope, n_samples=n_samples, ragged=False, trace_header_size=header_size)


def _warn_of_mixed_headers(files: list[TraceFile]) -> None:
    # Going backwards leaves the first file of each sort in these tables.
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
    order = first.envelope.byte_order
    other = next((file for file in files if file.envelope.byte_order != order), None)
    if other and _may_hold_vendors_words(other):
        warn(
            f"{other.path} and {first.path} differ in byte order, so a vendor's words in the trace "
            "headers, or a vendor's extra headers, may be scrambled; take such files gather by "
            "gather, and write them back into a folder"
        )


def _may_hold_vendors_words(file: TraceFile) -> bool:
    """Whether the first trace's headers fill bytes whose words a change of order cannot know."""
    headers = file.trace_headers(0, 1)
    if headers is None or file.envelope.kind != "segy":
        return False
    n_standard_bytes = extension.END if extension.is_present(headers).all() else h.TRACE_HEADER
    has_vendors_headers = file.envelope.trace_header_size > n_standard_bytes
    return has_vendors_headers or bool(headers[:, _VENDORS_BYTES].any())


def _kind(file: TraceFile) -> str:
    """What files must share to be joined, in the words of a message."""
    envelope = file.envelope
    name = SEISMIC_NAMES.get(envelope.kind)
    if name is None:
        is_complex = envelope.sample_format in COMPLEX_FORMATS
        return "complex without headers" if is_complex else "real without headers"
    if envelope.trace_header_size > h.TRACE_HEADER:
        return f"{name} with {envelope.trace_header_size} header bytes a trace"
    return name
