"""How well one layout fits a file. Headers are claims, and the content is the evidence."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import chain

import numpy as np

from . import headers as h
from .content import SAMPLING, Content, lined_up, repeats, resembles
from .samples import Bytes, sample_size

_PROBED_TRACES, _MOST_TRAILERS = 16, 32767
_SEARCHED_BYTES = 4 << 20


@dataclass(frozen=True)
class Layout:
    kind: str
    order: str
    sample_format: str
    n_samples: int
    start: int = 0  # of the first trace
    header_size: int = h.TRACE_HEADER
    trailer: int = 0  # bytes

    @property
    def trace_size(self) -> int:
        return self.header_size + self.n_samples * sample_size(self.sample_format)

    def __str__(self) -> str:
        return (
            f"traces of {self.header_size} header bytes and {self.n_samples} samples from byte "
            f"{self.start}" + f", with a trailer of {self.trailer} bytes" * bool(self.trailer)
        )


class Evidence(IntEnum):
    NONE = 0  # nothing speaks against it
    REPEATED = 1  # several headers share their count and interval
    COUNTED = 2  # and that count is the layout's


@dataclass(frozen=True)
class Fit:
    layout: Layout
    n_traces: int  # whole ones
    left: int  # bytes of one more, if the file is cut short
    padding: int
    evidence: Evidence
    headers: Bytes  # the first few, and some spread over the rest of the file
    strays: list[int]  # the traces of those that lack the first one's count and interval
    framed: bool  # whether what surrounds the traces looks like text

    @property
    def counted(self) -> bool:
        """Whether the first trace header gives the layout's count."""
        count = h.field(self.headers[0], h.TRACE_SAMPLES, self.layout.order)
        return bool(count == self.layout.n_samples % 2**16 and self.headers[0].any())


def fit(content: Content, layout: Layout) -> Fit | None:
    """None if the trace headers do not line up under the layout."""
    start, size = layout.start, layout.trace_size
    body, first = content.size - layout.trailer - start, content.at(start, h.TRACE_HEADER)
    if body < h.TRACE_HEADER or not layout.n_samples:
        return None
    n_traces, left = divmod(body, size)
    if layout.trailer:
        if left or not n_traces:
            return None
    elif (last := _last_before_text(content, layout, first)) is not None:
        n_traces, (trailer, left) = last + 1, text_after(content, start + (last + 1) * size)
        layout, body = replace(layout, trailer=trailer), body - trailer
    elif (needed := max(1, -(-(content.solid - start) // size))) <= n_traces:
        n_traces, left = needed if first.any() else n_traces, 0  # blank traces may be true ones

    count = n_traces + (
        left >= h.TRACE_HEADER and not content.is_text(start + n_traces * size, h.TRACE_HEADER)
    )
    chosen = {*range(min(count, 4)), *range(0, count, count // _PROBED_TRACES + 1), count - 1}
    places, su = [start + i * size for i in sorted(chosen | {0}) if i >= 0], layout.kind == "su"
    unlit = not first.any() and count <= 3 and body == n_traces * size  # nothing to go by
    for part in (places[:2], places):  # most layouts fail at once
        headers = content.headers(part)
        if not (unlit or lined_up(headers, first, layout.n_samples, layout.order, su).all()):
            return None

    counts, intervals = (
        h.field(headers, at, layout.order) for at in (h.TRACE_SAMPLES, h.TRACE_INTERVAL)
    )
    counted = (counts == layout.n_samples % 2**16) & headers[:, SAMPLING].any(axis=1)
    repeated, evidence = repeats(headers, first), Evidence.NONE
    if 2 * np.count_nonzero(counted[1:]) >= max(1, len(headers) - 1):
        evidence = Evidence.COUNTED
    elif 2 * np.count_nonzero(repeated[1:]) >= max(1, len(headers) - 1):
        evidence = Evidence.REPEATED
    odd = (
        ~(counted | repeated | ((intervals == intervals[0]) & (intervals > 0)))
        & first[SAMPLING].any()
    )
    odd[:-1] &= headers[:-1].any(axis=1)  # a dead trace among live ones may have a blank header
    strays = [(place - start) // size for place, stray in zip(places, odd, strict=True) if stray]
    end = start + n_traces * size
    blocks = (
        range(h.FILE_HEADER, start - h.TEXT + 1, h.TEXT)[-8:],
        range(end, end + layout.trailer, h.TEXT)[:8],
    )
    framed = all(map(content.is_text, chain(*blocks)))
    found = Fit(
        layout, n_traces, left, body - n_traces * size - left, evidence, headers, strays, framed
    )
    return None if _hides_traces(content, found) else found


def _last_before_text(content: Content, layout: Layout, first: Bytes) -> int | None:
    """The last trace, if text follows it: a trailer, whether or not the header counts it."""
    start, size, own = layout.start, layout.trace_size, first[SAMPLING].tobytes()

    def is_past(trace: int) -> bool:
        sampling = content.at(start + trace * size, h.TRACE_HEADER)[SAMPLING].tobytes()
        return not (sampling[:2] == own[:2] != bytes(2) or sampling[2:] == own[2:] != bytes(2))

    if layout.kind == "su" or not any(own):
        return None
    count = bisect_left(range(-(-(content.solid - start) // size)), True, lo=1, key=is_past)
    return count - 1 if content.opens_text(start + count * size) else None


def text_after(content: Content, end: int) -> tuple[int, int]:
    """The bytes of whole blocks from `end` on, and those left of a block that is cut short."""
    needed, room = -(-(content.solid - end) // h.TEXT), (content.size - end) // h.TEXT
    blocks = min(needed, room, _MOST_TRAILERS)
    return blocks * h.TEXT, (content.size - end - blocks * h.TEXT) * (blocks < needed)


def _hides_traces(content: Content, found: Fit) -> bool:
    """Whether what the layout calls text, a trailer or samples holds trace headers."""
    layout, first = found.layout, found.headers[0]
    start, size = layout.start, layout.trace_size
    end = start + found.n_traces * size

    def is_header(offset: int) -> bool:
        header = content.at(offset, h.TRACE_HEADER)
        return len(header) == len(first) and bool(repeats(header, first) & resembles(header, first))

    if (start - size >= h.FILE_HEADER and is_header(start - size)) or (
        layout.trailer and is_header(end)
    ):
        return True
    if not (found.evidence or found.framed):
        return True
    span = min(h.TEXT, content.size - start) if found.evidence else h.TRACE_HEADER
    counted = found.counted and layout.n_samples % 2**16  # blank text would count 65,536 too
    if first.any() and not counted and content.is_text(start, span):
        return True

    window = content.at(start, min(size + h.TRACE_HEADER, _SEARCHED_BYTES))
    if not first[SAMPLING].any():
        return _blank_inside(window, layout)
    # Look for the interval, as the first header's count may be the fault.
    mark, width = first[SAMPLING].tobytes(), sample_size(layout.sample_format)
    lead, mark = (SAMPLING.start + 2, mark[2:]) if any(mark[2:]) else (SAMPLING.start, mark)
    raw, place = window.tobytes(), h.TRACE_HEADER + lead
    for _ in range(64):
        if (place := raw.find(mark, place + 1)) < 0:
            break
        stride = place - lead
        inside = range(start + stride, min(start + size, content.size - len(first) + 1), stride)
        if not inside or (stride < layout.header_size and size % stride):
            continue
        other = content.at(inside[0], h.TRACE_HEADER)
        own = layout.header_size + width * int(h.field(other, h.TRACE_SAMPLES, layout.order))
        spans = own <= stride and (stride - own) % (width << 16) == 0  # its count may have wrapped
        if all(map(is_header, inside[:8])) or (spans and resembles(other, first)):
            return True
    return False


def _blank_inside(trace: Bytes, layout: Layout) -> bool:
    """The same for headers with no count: empty stretches at even steps, between live samples."""
    size = layout.trace_size
    for parts in (n for n in range(2, 65) if size % n == 0 and size <= len(trace)):
        rows = trace[:size].reshape(parts, -1)
        if rows.shape[1] > layout.header_size:
            empty = np.count_nonzero(rows[:, : h.TRACE_HEADER], axis=1) < 40
            if (empty & (np.mean(rows[:, h.TRACE_HEADER :] != 0, axis=1) > 0.45)).all():
                return True
    return False
