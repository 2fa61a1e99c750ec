"""Files whose traces differ in length, which only a walk from header to header can lay out."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from . import headers as h
from .content import SAMPLING, Content, resembles
from .fitting import Layout, trailer_from
from .samples import sample_size

INDEX_STRIDE = 64  # traces from one entry of an index to the next


@dataclass(frozen=True)
class Walk:
    """What a walk has found in a file whose traces differ in length."""

    layout: Layout  # with the longest trace's count
    shortest: int  # samples
    n_traces: int
    cut_bytes: int  # of one more trace, if the file is cut short
    index: NDArray[np.int64]  # the offset of every INDEX_STRIDE-th trace, and then `end`

    @property
    def proven(self) -> bool:
        """Always true, as each header's count has led to the next header."""
        return True

    @property
    def end(self) -> int:
        """The offset past the last whole trace."""
        return int(self.index[-1])


def walk(content: Content, layout: Layout) -> Walk | None:
    """Follow each header's count to the next header.

    Return None if a count leads to something else, or if all counts are the same.
    """
    first = content.at(layout.start, h.TRACE_HEADER)
    interval = first[SAMPLING].tobytes()[2:]
    width = sample_size(layout.sample_format)
    endian: Literal["big", "little"] = "big" if layout.order == ">" else "little"
    limit = content.size - layout.trailer
    # `resembles` lets a header fill a quarter of the first one's zero bytes. A header that sets no
    # more bits than that in them needs no closer look.
    zeros_mask = int.from_bytes(np.where(first == 0, 0xFF, 0).astype(np.uint8).tobytes())
    most_bits = int(np.sum(first == 0)) // 4

    offset = layout.start
    index = []
    n_traces = 0
    shortest, longest = h.SHORT_RANGE, 0
    while offset < min(content.unpadded_size, limit):
        content.file.seek(offset)
        header = content.file.read(h.TRACE_HEADER)
        if len(header) != h.TRACE_HEADER:
            break
        n_samples = int.from_bytes(header[SAMPLING][:2], endian)
        plainly_alike = (int.from_bytes(header) & zeros_mask).bit_count() <= most_bits
        alike = plainly_alike or resembles(np.frombuffer(header, np.uint8), first)
        is_header = n_samples != 0 and alike and header[SAMPLING][2:] == interval
        if not is_header:
            if content.opens_text(offset):
                break
            return None
        trace_size = layout.header_size + n_samples * width
        if offset + trace_size > limit:
            break
        if n_traces % INDEX_STRIDE == 0:
            index.append(offset)
        n_traces += 1
        shortest, longest = min(shortest, n_samples), max(longest, n_samples)
        offset += trace_size

    misses_the_trailer = layout.trailer != 0 and offset != limit
    if shortest >= longest or misses_the_trailer:
        return None
    trailer = layout.trailer
    cut_bytes = limit - offset if offset < content.unpadded_size else 0
    if cut_bytes and layout.kind == "segy" and content.opens_text(offset):
        trailer, cut_bytes = trailer_from(content, offset)
    return Walk(
        layout=replace(layout, n_samples=longest, trailer=trailer),
        shortest=shortest,
        n_traces=n_traces,
        cut_bytes=cut_bytes,
        index=np.array([*index, offset]),
    )
