"""The layouts that a SEG-Y or SU file's headers claim, and those that their usual faults hide."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import product, takewhile

import numpy as np

from ..._errors import LaguerreError
from . import extension
from . import headers as h
from .content import SAMPLING, Content, resembles
from .fitting import Layout
from .samples import Bytes, float32_exponents

SU_SAMPLE_SIZE = 4
# SPECFEM2D writes −9999 as the count of a trace that has at least `_LEAST_OVERFLOWED` samples.
OVERFLOWED_COUNT = -9999 % h.SHORT_RANGE
_LEAST_OVERFLOWED = 2**15
_SEARCHED_BYTES = 16 << 20  # for the second header of such a file

_MOST_EXTENDED_TEXTS = 32767  # all that the binary header can count
_MOST_HEADER_BYTES = 256 << 20  # before the traces and after them, which are held in memory
_MOST_WRAPS = 2047  # of a 16-bit count: up to the limit of 2²⁷ samples in a trace
_END_TEXT = re.compile(r"\(\(\s*seg\s*:\s*endtext\s*\)\)", re.IGNORECASE)

# Runs of trace header fields of one type, which SEG-Y and SU share: (start, stop, type).
_INTEGER_RUNS = (0, 28, "i4"), (28, 36, "i2"), (36, 68, "i4"), (88, 180, "i2")
_SUBNORMAL_ODDNESS = 30  # a subnormal sample counts like a jump of this many octaves


class Claims:
    """What a SEG-Y file header says, in one byte order. Index it with a field of `headers`."""

    def __init__(self, content: Content, head: Bytes, order: str) -> None:
        self._content = content
        self.head = head
        self.order = order
        self.is_revision_2 = h.is_revision_2(head, order)
        self._extra_header_counts = self._read_extra_header_counts()

    def __getitem__(self, word: h.Word) -> int:
        return int(h.field(self.head, word, self.order))

    def _read_extra_header_counts(self) -> list[int]:
        """The possible numbers of extra headers in a trace, with the likeliest first.

        Revision 2.0 counts them in four bytes. In 2.1 the last two of those are the survey's type.
        """
        if not self.is_revision_2:
            return [0]
        in_two_bytes = self[h.EXTRA_HEADERS, "u2"]
        in_four_bytes = self[h.EXTRA_HEADERS, "u4"]
        is_revision_2_1 = 1 in self.head[h.REVISION_BYTES]
        if is_revision_2_1 or in_two_bytes:
            return [in_two_bytes, in_four_bytes]
        return [in_four_bytes]

    def declared_layout(self, sample_format: str) -> Layout:
        """The layout that the headers give. Claims that the file has no room for are refused."""
        start = self._end_of_texts()
        trailer = 0
        if self.is_revision_2:
            if self[h.DATA_OFFSET]:
                start = max(self[h.DATA_OFFSET], h.FILE_HEADER)
            trailer = h.TEXT * max(0, self[h.TRAILERS])
        header_size = h.TRACE_HEADER * (1 + self._extra_header_counts[0])
        self._check_room(start, header_size, trailer)
        n_samples = self._sample_count(start, header_size)
        return Layout("segy", self.order, sample_format, n_samples, start, header_size, trailer)

    def _check_room(self, start: int, header_size: int, trailer: int) -> None:
        content = self._content
        if start + trailer == content.size:
            text_precedes = start == h.FILE_HEADER or content.is_text(start - h.TEXT)
            if text_precedes and (not trailer or content.is_text(start)):
                raise LaguerreError("it holds headers only, and no traces")
        if start + trailer + header_size > content.size:
            raise LaguerreError(
                f"it is truncated or damaged, with 0 whole traces: its headers claim "
                f"{start + trailer + header_size} bytes and the file holds {content.size}"
            )
        if start + trailer > _MOST_HEADER_BYTES:
            raise LaguerreError(
                f"its headers claim {start + trailer} bytes outside the traces, and the limit is "
                f"{_MOST_HEADER_BYTES}; it is probably damaged"
            )

    def _sample_count(self, start: int, header_size: int) -> int:
        """The binary header's count of samples, or else that of the first trace header."""
        short_count, long_count = self[h.SAMPLES], self[h.LONG_SAMPLES]
        has_long_count = self.is_revision_2 and long_count != 0
        long_extends_short = long_count % h.SHORT_RANGE == short_count
        binary_count = long_count if has_long_count or long_extends_short else short_count
        first = self._content.at(start, header_size)
        extension_count = extension.twin_of(first, h.TRACE_SAMPLES, self.order)
        return binary_count or int(extension_count or count_at(self._content, start, self.order))

    def variants(self, declared: Layout) -> Iterator[Layout]:
        """The declared layout, and then those with other bytes around the samples.

        Extended texts, extra trace headers and the trailer are each taken as declared or as absent.
        The texts are also counted by how they look.
        """
        blocks = range(h.FILE_HEADER, min(self._content.size, _MOST_HEADER_BYTES), h.TEXT)
        n_texts = sum(1 for _ in takewhile(self._content.opens_text, blocks))
        text_counts = 0, max(0, n_texts - 1), n_texts
        starts = [declared.start, *(h.FILE_HEADER + h.TEXT * count for count in text_counts)]
        header_sizes = [h.TRACE_HEADER * (1 + count) for count in (*self._extra_header_counts, 0)]
        trailers = [declared.trailer, 0]
        for start, header_size, trailer in dict.fromkeys(product(starts, header_sizes, trailers)):
            yield replace(declared, start=start, header_size=header_size, trailer=trailer)

    def _end_of_texts(self) -> int:
        """The offset past the extended text headers."""
        content = self._content
        count = self[h.EXTENDED_TEXTS]
        room = (content.size - h.FILE_HEADER - h.TRACE_HEADER) // h.TEXT
        leaves_count_open = count in (-1, _MOST_EXTENDED_TEXTS) and count != room
        if leaves_count_open:
            return self._end_of_last_stanza()
        first_block_size = min(h.TEXT, content.size - h.FILE_HEADER)
        is_stray = count > room and not content.is_text(h.FILE_HEADER, first_block_size)
        if is_stray:
            return h.FILE_HEADER
        return h.FILE_HEADER + h.TEXT * max(count, 0)

    def _end_of_last_stanza(self) -> int:
        """The offset past the block of text that holds ((SEG: EndText))."""
        ends = range(h.FILE_HEADER + h.TEXT, self._content.size + 1, h.TEXT)
        for end in ends[:_MOST_EXTENDED_TEXTS]:
            text = self._content.at(end - h.TEXT, h.TEXT).tobytes()
            if any(_END_TEXT.search(text.decode(codec)) for codec in h.TEXT_CODECS):
                return end
        raise LaguerreError(
            "it is truncated or damaged: its extended text headers never reach ((SEG: EndText))"
        )


def count_at(content: Content, start: int, order: str) -> int:
    """The count of samples in the trace header at `start`, or 0 if that header is cut short."""
    header = content.at(start, h.TRACE_HEADER)
    return int(h.field(header, h.TRACE_SAMPLES, order)) if len(header) == h.TRACE_HEADER else 0


def wrapped_layouts(content: Content, layout: Layout) -> Iterator[Layout]:
    """The layout with each longer count of which the first trace header holds the low 16 bits."""
    low_bits = count_at(content, layout.start, layout.order)
    for wraps in range(1, _MOST_WRAPS + 1):
        longer = replace(layout, n_samples=low_bits + wraps * h.SHORT_RANGE)
        if longer.start + longer.trace_size > content.size:
            return
        yield longer


def overflowed_layout(content: Content, layout: Layout) -> Layout | None:
    """For SU headers with `OVERFLOWED_COUNT`, the layout that the second header's place gives.

    With no second header, one trace fills the file.
    """
    if layout.n_samples != OVERFLOWED_COUNT:
        return None
    first = content.at(0, h.TRACE_HEADER)
    sampling = first[SAMPLING].tobytes()
    window = content.at(0, _SEARCHED_BYTES).tobytes()
    earliest_start = h.TRACE_HEADER + SU_SAMPLE_SIZE * _LEAST_OVERFLOWED
    match = window.find(sampling, earliest_start + SAMPLING.start)
    while match >= 0:
        start = match - SAMPLING.start
        header = content.at(start, h.TRACE_HEADER)
        if start % SU_SAMPLE_SIZE == 0 and len(header) == len(first) and resembles(header, first):
            return replace(layout, n_samples=(start - h.TRACE_HEADER) // SU_SAMPLE_SIZE)
        match = window.find(sampling, match + 1)

    n_samples = (content.size - h.TRACE_HEADER) // SU_SAMPLE_SIZE
    searched_all = content.size <= _SEARCHED_BYTES
    if searched_all and n_samples >= _LEAST_OVERFLOWED:
        return replace(layout, n_samples=n_samples)
    return None


def su_layouts(content: Content, sample_format: str) -> list[Layout]:
    """The file's layout as SU in each byte order, with the likelier order first."""
    first = content.at(0, h.TRACE_HEADER)
    orders = sorted("<>", key=lambda order: _oddness(content, first, order))
    return [Layout("su", order, sample_format, count_at(content, 0, order)) for order in orders]


def _oddness(content: Content, first: Bytes, order: str) -> float:
    """How unlikely the first trace is in a byte order.

    In the wrong order, small header values turn large and the samples' exponents turn wild.
    """
    fields = [first[start:stop].view(order + kind) for start, stop, kind in _INTEGER_RUNS]
    header_bits = sum(np.log2(1 + np.abs(values.astype(float))).sum() for values in fields)

    n_samples = min(int(h.field(first, h.TRACE_SAMPLES, either)) for either in "<>")
    raw = content.at(h.TRACE_HEADER, SU_SAMPLE_SIZE * n_samples)
    words = raw[: len(raw) - len(raw) % SU_SAMPLE_SIZE].view(order + "u4")
    nonzero = words[words << 1 != 0]  # the shift drops the sign
    exponents = float32_exponents(nonzero)
    jumps = np.abs(np.diff(exponents)).sum()
    n_subnormal = np.sum(exponents == 0)
    return float(header_bits + jumps + _SUBNORMAL_ODDNESS * n_subnormal)
