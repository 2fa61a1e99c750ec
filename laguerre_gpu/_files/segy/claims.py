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
from .samples import Bytes

MAX_EXTENDED_TEXTS = 32767
MAX_HEADER_BYTES = 256 << 20  # before the traces and after them, which are held in memory
_MOST_WRAPS = 2047
# SPECFEM2D writes −9999 as the count of a trace that has at least this many samples.
OVERFLOWED_COUNT, LEAST_OVERFLOWED = -9999 % 2**16, 2**15
_SEARCHED_BYTES = 16 << 20  # for the second header of an SU file
_END_TEXT = re.compile(r"\(\(\s*seg\s*:\s*endtext\s*\)\)", re.IGNORECASE)


class Claims:
    """Of a SEG-Y file header in one byte order."""

    def __init__(self, content: Content, head: Bytes, order: str) -> None:
        self._content, self.head, self.order = content, head, order
        self.modern = h.is_modern(head, order)
        # Revision 2.0 counts extra trace headers in four bytes. In 2.1 the last two of those are
        # the survey's type.
        short, long = (self[h.EXTRA_HEADERS, kind] for kind in ("u2", "u4"))
        minor = 1 in head[h.REVISION[0] : h.REVISION[0] + 2]
        self._extras = ([short, long] if minor or short else [long]) if self.modern else [0]

    def __getitem__(self, where: tuple[int, str]) -> int:
        return int(h.field(self.head, where, self.order))

    def declared(self, sample_format: str) -> Layout:
        """It refuses claims that the file has no room for."""
        content, start, trailer = self._content, self._text_end(), 0
        if self.modern:
            start = max(self[h.DATA_OFFSET], h.FILE_HEADER) if self[h.DATA_OFFSET] else start
            trailer = h.TEXT * max(0, self[h.TRAILERS])
        n_samples, long = self[h.SAMPLES], self[h.LONG_SAMPLES]
        if (self.modern and long) or long % 2**16 == n_samples:
            n_samples = long
        header_size = h.TRACE_HEADER * (1 + self._extras[0])
        if (
            start + trailer == content.size
            and (start == h.FILE_HEADER or content.is_text(start - h.TEXT))
            and (not trailer or content.is_text(start))
        ):
            raise LaguerreError("it holds headers only, and no traces")
        if start + trailer + header_size > content.size:
            raise LaguerreError(
                f"it is truncated or damaged, with 0 whole traces: its headers claim "
                f"{start + trailer + header_size} bytes and the file holds {content.size}"
            )
        if start + trailer > MAX_HEADER_BYTES:
            raise LaguerreError(
                f"its headers claim {start + trailer} bytes outside the traces, and the limit is "
                f"{MAX_HEADER_BYTES}; it is probably damaged"
            )
        count = extension.twin_of(content.at(start, header_size), h.TRACE_SAMPLES, self.order)
        n_samples = n_samples or int(count or own_count(content, start, self.order))
        return Layout("segy", self.order, sample_format, n_samples, start, header_size, trailer)

    def frames(self, declared: Layout) -> Iterator[Layout]:
        """With what surrounds the samples as declared, as absent, or as it looks."""
        blocks = range(h.FILE_HEADER, min(self._content.size, MAX_HEADER_BYTES), h.TEXT)
        texts = sum(1 for _ in takewhile(self._content.opens_text, blocks))
        starts = (
            declared.start,
            *(h.FILE_HEADER + h.TEXT * n for n in (0, max(0, texts - 1), texts)),
        )
        sizes = (h.TRACE_HEADER * (1 + extra) for extra in (*self._extras, 0))
        for start, size, trailer in product(
            *map(dict.fromkeys, (starts, sizes, (declared.trailer, 0)))
        ):
            yield replace(declared, start=start, header_size=size, trailer=trailer)

    def _text_end(self) -> int:
        content, count = self._content, self[h.EXTENDED_TEXTS]
        room = (content.size - h.FILE_HEADER - h.TRACE_HEADER) // h.TEXT
        if count not in (-1, MAX_EXTENDED_TEXTS) or count == room:  # which leave the count open
            stray = count > room and not content.is_text(
                h.FILE_HEADER, min(h.TEXT, content.size - h.FILE_HEADER)
            )
            return h.FILE_HEADER + h.TEXT * (0 if stray else max(count, 0))
        for end in range(h.FILE_HEADER + h.TEXT, content.size + 1, h.TEXT)[:MAX_EXTENDED_TEXTS]:
            text = content.at(end - h.TEXT, h.TEXT).tobytes()
            if any(_END_TEXT.search(text.decode(codec)) for codec in ("latin-1", "cp037")):
                return end
        raise LaguerreError(
            "it is truncated or damaged: its extended text headers never reach ((SEG: EndText))"
        )


def own_count(content: Content, start: int, order: str) -> int:
    header = content.at(start, h.TRACE_HEADER)
    return int(h.field(header, h.TRACE_SAMPLES, order)) if len(header) == h.TRACE_HEADER else 0


def wrapped(content: Content, layout: Layout) -> Iterator[Layout]:
    """With each count of which the trace header holds the low 16 bits."""
    low = own_count(content, layout.start, layout.order)
    for wraps in range(1, _MOST_WRAPS + 1):
        longer = replace(layout, n_samples=low + (wraps << 16))
        if longer.start + longer.trace_size > content.size:
            return
        yield longer


def overflowed(content: Content, layout: Layout) -> Layout | None:
    """For SU headers with `OVERFLOWED_COUNT`, the layout that the second header's place gives.

    With no second header, one trace fills the file.
    """
    if layout.n_samples != OVERFLOWED_COUNT:
        return None
    first, window = content.at(0, h.TRACE_HEADER), content.at(0, _SEARCHED_BYTES).tobytes()
    mark = first[SAMPLING].tobytes()
    place = h.TRACE_HEADER + 4 * LEAST_OVERFLOWED + SAMPLING.start
    while (place := window.find(mark, place)) >= 0:
        start = place - SAMPLING.start
        header = content.at(start, h.TRACE_HEADER)
        if start % 4 == 0 and len(header) == len(first) and resembles(header, first):
            return replace(layout, n_samples=(start - h.TRACE_HEADER) // 4)
        place += 1
    alone = (content.size - h.TRACE_HEADER) // 4
    is_alone = alone >= LEAST_OVERFLOWED and content.size <= _SEARCHED_BYTES
    return replace(layout, n_samples=alone) if is_alone else None


def su_layouts(content: Content, sample_format: str) -> list[Layout]:
    """The likelier byte order first."""
    first = content.at(0, h.TRACE_HEADER)
    orders = sorted("<>", key=lambda order: _oddness(content, first, order))
    return [Layout("su", order, sample_format, own_count(content, 0, order)) for order in orders]


def _oddness(content: Content, first: Bytes, order: str) -> float:
    """In the wrong byte order, small header values turn large and exponents turn wild."""
    fields = [first[:28].view(order + "i4"), first[28:36].view(order + "i2")]
    fields += [first[36:68].view(order + "i4"), first[88:180].view(order + "i2")]
    oddness = sum(np.log2(1 + np.abs(values.astype(float))).sum() for values in fields)
    fewest = min(int(h.field(first, h.TRACE_SAMPLES, either)) for either in "<>")
    raw = content.at(h.TRACE_HEADER, 4 * fewest)
    words = raw[: len(raw) // 4 * 4].view(order + "u4")
    exponents = (words[words << 1 != 0] >> 23 & 0xFF).astype(float)
    return float(oddness + np.abs(np.diff(exponents)).sum() + 30 * np.sum(exponents == 0))
