"""Files whose traces differ in length, which only a walk from header to header can lay out."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from . import headers as h
from .content import SAMPLING, Content, resembles
from .fitting import Layout, text_after
from .samples import sample_size

STRIDE = 64  # traces from one entry of an index to the next


@dataclass(frozen=True)
class Walk:
    layout: Layout  # with the longest trace's count
    shortest: int
    n_traces: int
    left: int  # bytes of one more, if the file is cut short
    index: NDArray[np.int64]  # where every STRIDE-th trace starts, and where the last one ends


def walk(content: Content, layout: Layout) -> Walk | None:
    """None unless each header's count leads to another header, and the counts differ."""
    first, end = content.at(layout.start, h.TRACE_HEADER), content.size - layout.trailer
    interval, size = first[SAMPLING].tobytes()[2:], sample_size(layout.sample_format)
    blank = int.from_bytes((255 * (first == 0)).astype(np.uint8).tobytes())
    most_bits = int(np.sum(first == 0)) // 4  # set in those bytes, which needs no closer look
    place, index, count, shortest, longest = layout.start, [], 0, 2**16, 0
    while place < min(content.solid, end):
        content.file.seek(place)
        header = content.file.read(h.TRACE_HEADER)
        n_samples = int.from_bytes(header[SAMPLING][:2], "big" if layout.order == ">" else "little")
        alike = (int.from_bytes(header) & blank).bit_count() <= most_bits
        whole = len(header) == h.TRACE_HEADER
        alike = whole and (alike or bool(resembles(np.frombuffer(header, np.uint8), first)))
        if not n_samples or not alike or header[SAMPLING][2:] != interval:
            if whole and not content.opens_text(place):
                return None
            break
        if place + layout.header_size + n_samples * size > end:
            break
        if count % STRIDE == 0:
            index.append(place)
        count, shortest, longest = count + 1, min(shortest, n_samples), max(longest, n_samples)
        place += layout.header_size + n_samples * size
    if shortest >= longest or (layout.trailer and place != end):
        return None
    trailer, left = layout.trailer, (end - place) * (place < content.solid)
    if left and layout.kind == "segy" and content.opens_text(place):
        trailer, left = text_after(content, place)
    found = replace(layout, n_samples=longest, trailer=trailer)
    return Walk(found, shortest, count, left, np.array([*index, place]))
