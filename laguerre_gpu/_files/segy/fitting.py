"""How well one layout fits a file. Headers are claims, and the content is the evidence."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import headers as h
from .content import SAMPLING, Content, lined_up, repeats, resembles
from .samples import Bytes, sample_size

# A fit reads the headers of the first traces, of some that are spread evenly, and of the last.
_FIRST_TRACES = 4
_SPREAD_TRACES = 16
_MOST_UNCHECKED_TRACES = 3  # so few pass unchecked, if they fill a file whose first header is blank
_CHECKED_TEXTS = 8  # blocks on each side of the traces
_MOST_TRAILERS = 32767

# The search for trace headers among what a layout takes for the first trace's samples:
_SEARCHED_BYTES = 4 << 20
_MOST_MATCHES = 64  # of the first header's interval, each of which may be another header
_CHECKED_REPEATS = 8  # headers that must follow at the same distance

# The same search where the headers give no sampling, by cutting the trace into equal parts:
_MOST_PARTS = 64
_BLANK_HEADER_BYTES = 40  # with fewer that are not zero, the start of a part is taken for a header
_LIVE_SHARE = 0.45  # with more of its bytes not zero, the rest of a part is taken for samples


@dataclass(frozen=True)
class Layout:
    """A guess at where the traces of a file lie, and how long they are."""

    kind: str  # "segy" or "su"
    order: str
    sample_format: str
    n_samples: int
    start: int = 0  # the offset of the first trace
    header_size: int = h.TRACE_HEADER
    trailer: int = 0  # bytes after the last trace

    @property
    def trace_size(self) -> int:
        return self.header_size + self.n_samples * sample_size(self.sample_format)

    @property
    def short_count(self) -> int:
        """The low 16 bits of `n_samples`, which is all that a trace header holds."""
        return self.n_samples % h.SHORT_RANGE

    def offset(self, trace: int) -> int:
        return self.start + trace * self.trace_size

    def __str__(self) -> str:
        traces = (
            f"traces of {self.header_size} header bytes and {self.n_samples} samples from byte "
            f"{self.start}"
        )
        return f"{traces}, with a trailer of {self.trailer} bytes" if self.trailer else traces


class Evidence(IntEnum):
    """How strongly the trace headers speak for a layout."""

    NONE = 0  # nothing speaks against it
    REPEATED = 1  # several headers share their count and interval
    COUNTED = 2  # and that count is the layout's


@dataclass(frozen=True)
class Fit:
    """A layout under which the trace headers line up, and what the file then holds."""

    layout: Layout
    n_traces: int  # whole ones
    cut_bytes: int  # of one more trace, if the file is cut short
    padding: int  # bytes
    evidence: Evidence
    headers: Bytes  # the first few, and some spread over the rest of the file
    strays: list[int]  # the traces among those whose sampling is unlike the first one's
    framed_by_text: bool  # whether what surrounds the traces looks like text

    @property
    def proven(self) -> bool:
        """Whether several trace headers confirm the layout."""
        return self.evidence > Evidence.NONE

    @property
    def first_count_agrees(self) -> bool:
        """Whether the first trace header gives the layout's count."""
        count = h.field(self.headers[0], h.TRACE_SAMPLES, self.layout.order)
        return bool(count == self.layout.short_count and self.headers[0].any())

    @property
    def end(self) -> int:
        """The offset past the last whole trace."""
        return self.layout.offset(self.n_traces)


class _Extent(NamedTuple):
    """How a layout divides the bytes from its start to the end of the file."""

    n_traces: int
    cut_bytes: int
    trailer: int


def fit(content: Content, layout: Layout) -> Fit | None:
    """Test a layout against the file. Return None if the trace headers do not line up under it."""
    first = content.at(layout.start, h.TRACE_HEADER)
    extent = _extent(content, layout, first)
    if extent is None:
        return None
    n_traces, cut_bytes, trailer = extent
    if trailer != layout.trailer:
        layout = replace(layout, trailer=trailer)
    end = layout.offset(n_traces)
    spare_bytes = content.size - trailer - end

    n_headers = n_traces
    if cut_bytes >= h.TRACE_HEADER and not content.is_text(end, h.TRACE_HEADER):
        n_headers += 1  # the trace that is cut short has a whole header
    traces = _traces_to_probe(n_headers)
    offsets = [layout.offset(trace) for trace in traces]
    unchecked = not first.any() and n_headers <= _MOST_UNCHECKED_TRACES and not spare_bytes
    su = layout.kind == "su"
    for some_offsets in (offsets[:2], offsets):  # most layouts fail at once
        headers = content.trace_headers(some_offsets)
        if not (unchecked or lined_up(headers, first, layout.n_samples, layout.order, su).all()):
            return None

    evidence, is_stray = _weigh(headers, first, layout)
    candidate = Fit(
        layout=layout,
        n_traces=n_traces,
        cut_bytes=cut_bytes,
        padding=spare_bytes - cut_bytes,
        evidence=evidence,
        headers=headers,
        strays=[trace for trace, stray in zip(traces, is_stray, strict=True) if stray],
        framed_by_text=_is_framed_by_text(content, layout, end),
    )
    return None if _is_coincidence(content, candidate) else candidate


def _extent(content: Content, layout: Layout, first: Bytes) -> _Extent | None:
    """Count the traces, and tell what follows them. None if the layout cannot fill the file."""
    trace_bytes = content.size - layout.trailer - layout.start
    if trace_bytes < h.TRACE_HEADER or not layout.n_samples:
        return None
    n_traces, cut_bytes = divmod(trace_bytes, layout.trace_size)
    if layout.trailer:
        if cut_bytes or not n_traces:
            return None
        return _Extent(n_traces, cut_bytes=0, trailer=layout.trailer)

    n_before_text = _traces_before_text(content, layout, first)
    if n_before_text is not None:
        trailer, cut_bytes = trailer_from(content, layout.offset(n_before_text))
        return _Extent(n_before_text, cut_bytes, trailer)

    n_before_padding = max(1, _traces_before_padding(content, layout))
    if n_before_padding > n_traces:
        return _Extent(n_traces, cut_bytes, trailer=0)
    # Where even the first header is blank, the blank traces at the end may be true ones.
    return _Extent(n_before_padding if first.any() else n_traces, cut_bytes=0, trailer=0)


def _traces_before_padding(content: Content, layout: Layout) -> int:
    """The number of traces that it takes to cover all but the file's padding."""
    return -(-(content.unpadded_size - layout.start) // layout.trace_size)


def _traces_before_text(content: Content, layout: Layout, first: Bytes) -> int | None:
    """The number of traces, if text follows them: a trailer that the layout does not have."""
    sampling = first[SAMPLING].tobytes()
    if layout.kind == "su" or not any(sampling):
        return None
    count, interval = sampling[:2], sampling[2:]

    def is_past_the_traces(trace: int) -> bool:
        other = content.at(layout.offset(trace), h.TRACE_HEADER)[SAMPLING].tobytes()
        same_count = any(count) and other[:2] == count
        same_interval = any(interval) and other[2:] == interval
        return not (same_count or same_interval)

    traces = range(_traces_before_padding(content, layout))
    n_traces = bisect_left(traces, True, lo=1, key=is_past_the_traces)
    return n_traces if content.opens_text(layout.offset(n_traces)) else None


def trailer_from(content: Content, start: int) -> tuple[int, int]:
    """Measure a trailer: the bytes of its whole blocks, and those left over if it is cut short."""
    needed = -(-(content.unpadded_size - start) // h.TEXT)
    room = (content.size - start) // h.TEXT
    n_blocks = min(needed, room, _MOST_TRAILERS)
    trailer = n_blocks * h.TEXT
    cut_bytes = content.size - start - trailer if n_blocks < needed else 0
    return trailer, cut_bytes


def _traces_to_probe(n_headers: int) -> list[int]:
    leading = range(min(n_headers, _FIRST_TRACES))
    spread = range(0, n_headers, n_headers // _SPREAD_TRACES + 1)
    return sorted({0, *leading, *spread, max(0, n_headers - 1)})


def _weigh(headers: Bytes, first: Bytes, layout: Layout) -> tuple[Evidence, NDArray[np.bool_]]:
    """The evidence that the probed headers give for a layout, and which of them are strays."""
    counts = h.field(headers, h.TRACE_SAMPLES, layout.order)
    count_agrees = (counts == layout.short_count) & headers[:, SAMPLING].any(axis=1)
    repeats_first = repeats(headers, first)
    if _holds_for_half_of_the_rest(count_agrees):
        evidence = Evidence.COUNTED
    elif _holds_for_half_of_the_rest(repeats_first):
        evidence = Evidence.REPEATED
    else:
        evidence = Evidence.NONE

    intervals = h.field(headers, h.TRACE_INTERVAL, layout.order)
    interval_agrees = (intervals == intervals[0]) & (intervals > 0)
    is_stray = ~(count_agrees | repeats_first | interval_agrees) & first[SAMPLING].any()
    # A dead trace among live ones may have a blank header.
    is_stray[:-1] &= headers[:-1].any(axis=1)
    return evidence, is_stray


def _holds_for_half_of_the_rest(holds: NDArray[np.bool_]) -> bool:
    """Whether a test holds for half of the headers after the first, and for one at least."""
    return bool(2 * np.count_nonzero(holds[1:]) >= max(1, len(holds) - 1))


def _is_framed_by_text(content: Content, layout: Layout, end: int) -> bool:
    """Whether the extended texts and the trailer, where they border on the traces, are text."""
    before = range(h.FILE_HEADER, layout.start - h.TEXT + 1, h.TEXT)[-_CHECKED_TEXTS:]
    after = range(end, end + layout.trailer, h.TEXT)[:_CHECKED_TEXTS]
    return all(content.is_text(offset) for offset in (*before, *after))


def _is_coincidence(content: Content, candidate: Fit) -> bool:
    """Whether a layout's headers line up only because it mistakes one thing for another."""
    return (
        _leaves_out_a_trace(content, candidate)
        or not (candidate.proven or candidate.framed_by_text)
        or _takes_text_for_a_header(content, candidate)
        or _takes_headers_for_samples(content, candidate)
    )


def _is_header_at(content: Content, offset: int, first: Bytes) -> bool:
    header = content.at(offset, h.TRACE_HEADER)
    return len(header) == len(first) and bool(repeats(header, first) & resembles(header, first))


def _leaves_out_a_trace(content: Content, candidate: Fit) -> bool:
    """Whether a trace header stands in what the layout calls extended text or a trailer."""
    layout, first = candidate.layout, candidate.headers[0]
    previous = layout.start - layout.trace_size
    if previous >= h.FILE_HEADER and _is_header_at(content, previous, first):
        return True
    return layout.trailer != 0 and _is_header_at(content, candidate.end, first)


def _takes_text_for_a_header(content: Content, candidate: Fit) -> bool:
    layout = candidate.layout
    # Two zero bytes in a text would agree with a count of 65,536 too.
    has_true_count = candidate.first_count_agrees and layout.short_count != 0
    if has_true_count or not candidate.headers[0].any():
        return False
    n_bytes = min(h.TEXT, content.size - layout.start) if candidate.proven else h.TRACE_HEADER
    return content.is_text(layout.start, n_bytes)


def _takes_headers_for_samples(content: Content, candidate: Fit) -> bool:
    """Whether what the layout calls the first trace holds several shorter ones."""
    layout, first = candidate.layout, candidate.headers[0]
    window = content.at(layout.start, min(layout.trace_size + h.TRACE_HEADER, _SEARCHED_BYTES))
    sampling = first[SAMPLING].tobytes()
    if not any(sampling):
        return _holds_blank_headers(window, layout)

    # Look for the interval, as the first header's count may be the fault.
    interval = sampling[2:]
    if any(interval):
        mark, mark_offset = interval, h.TRACE_INTERVAL[0]
    else:
        mark, mark_offset = sampling, SAMPLING.start
    searched = window.tobytes()
    match = h.TRACE_HEADER + mark_offset
    for _ in range(_MOST_MATCHES):
        match = searched.find(mark, match + 1)
        if match < 0:
            break
        if _has_headers_every(match - mark_offset, content, layout, first):
            return True
    return False


def _has_headers_every(stride: int, content: Content, layout: Layout, first: Bytes) -> bool:
    """Whether trace headers stand `stride` bytes apart within the layout's first trace."""
    start, trace_size = layout.start, layout.trace_size
    stop = min(start + trace_size, content.size - len(first) + 1)
    offsets = range(start + stride, stop, stride)
    is_within_extra_headers = stride < layout.header_size and trace_size % stride != 0
    if not offsets or is_within_extra_headers:
        return False
    second = content.at(offsets[0], h.TRACE_HEADER)
    if all(_is_header_at(content, offset, first) for offset in offsets[:_CHECKED_REPEATS]):
        return True

    # One header is enough if its count, which may have wrapped, gives the stride.
    width = sample_size(layout.sample_format)
    count = int(h.field(second, h.TRACE_SAMPLES, layout.order))
    uncounted_bytes = stride - (layout.header_size + width * count)
    count_gives_stride = uncounted_bytes >= 0 and uncounted_bytes % (width * h.SHORT_RANGE) == 0
    return count_gives_stride and bool(resembles(second, first))


def _holds_blank_headers(trace: Bytes, layout: Layout) -> bool:
    """Whether a trace has nearly empty stretches at even steps, between live samples."""
    size = layout.trace_size
    if size > len(trace):
        return False
    for n_parts in range(2, _MOST_PARTS + 1):
        if size % n_parts or size // n_parts <= layout.header_size:
            continue
        parts = trace[:size].reshape(n_parts, -1)
        starts_blank = np.count_nonzero(parts[:, : h.TRACE_HEADER], axis=1) < _BLANK_HEADER_BYTES
        goes_on_live = np.mean(parts[:, h.TRACE_HEADER :] != 0, axis=1) > _LIVE_SHARE
        if (starts_blank & goes_on_live).all():
            return True
    return False
