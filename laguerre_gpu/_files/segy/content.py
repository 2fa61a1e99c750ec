"""What the bytes of a SEG-Y or SU file look like: text, trace headers, or padding."""

import os
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..._threads import cached_property
from . import headers as h
from .samples import SEGY_FORMATS, Bytes

SAMPLING = slice(h.TRACE_SAMPLES[0], h.TRACE_SAMPLES[0] + 4)  # a trace header's count and interval

_END_OF_FILE = 0x1A
_PADDING_CHUNK = 1 << 16  # bytes read at a time, in the search for the start of the padding

# Bytes are text if enough of them are not zero, and more than this share of those is printable.
_LEAST_TEXT_BYTES = 12
_PRINTABLE_SHARE = 0.85
# A stanza, which is a section of an extended text header or a trailer, opens with "((".
_STANZA_OPENINGS = tuple("((".encode(codec) for codec in h.TEXT_CODECS)

# A header resembles the first one if it is zero in at least this share of the first one's zeros.
_SHARED_ZEROS = 0.75
_LEAST_TELLING_ZEROS = 16  # with fewer zeros in the first header, a resemblance shows little


def _printable_bytes(codec: str) -> NDArray[np.bool_]:
    characters = bytes(range(256)).decode(codec)
    return np.array([c.isascii() and (c.isprintable() or c.isspace()) for c in characters])


_PRINTABLE = [_printable_bytes(codec) for codec in h.TEXT_CODECS]


class Content:
    """The bytes of an open file, read at any offset."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.size = file.seek(0, os.SEEK_END)

    def at(self, offset: int, count: int) -> Bytes:
        """Read `count` bytes from `offset` on, or fewer if the file ends first."""
        self.file.seek(min(offset, self.size))
        return np.frombuffer(self.file.read(min(count, self.size)), np.uint8)

    def trace_headers(self, offsets: list[int]) -> Bytes:
        """Read the 240 bytes at each offset, as rows."""
        if prefetch := getattr(self.file, "prefetch", None):  # from a server, all at once
            prefetch(offsets, h.TRACE_HEADER)
        return np.array([self.at(offset, h.TRACE_HEADER) for offset in offsets])

    @cached_property
    def unpadded_size(self) -> int:
        """The file's size without its last zeros, and without one end-of-file byte among them."""
        end = self._start_of_zeros(self.size)
        if end and self.at(end - 1, 1)[0] == _END_OF_FILE:
            return self._start_of_zeros(end - 1)
        return end

    def _start_of_zeros(self, end: int) -> int:
        """Where the run of zeros starts that lasts until `end`."""
        while end:
            start = max(0, end - _PADDING_CHUNK)
            before_zeros = self.at(start, end - start).tobytes().rstrip(b"\0")
            if before_zeros:
                return start + len(before_zeros)
            end = start
        return 0

    def is_text(self, offset: int, count: int = h.TEXT) -> bool:
        """Whether a block is ASCII or EBCDIC, apart from its zeros.

        A whole block that opens a stanza passes too, as a stanza may hold anything.
        """
        block = self.at(offset, count)
        if len(block) == h.TEXT and _opens_stanza(block):
            return True
        if len(block) != count:
            return False
        nonzero = block[block != 0]
        if not len(nonzero):
            return True
        n_printable = max(np.count_nonzero(table[nonzero]) for table in _PRINTABLE)
        is_printable = bool(n_printable / len(nonzero) > _PRINTABLE_SHARE)
        return len(nonzero) >= _LEAST_TEXT_BYTES and is_printable

    def opens_text(self, offset: int) -> bool:
        """Whether a block of text that is not empty starts here, even one that is cut short."""
        count = min(h.TEXT, self.size - offset)
        if count < 1:
            return False
        first_line = self.at(offset, h.TEXT_LINE)
        if not first_line.any():
            return False
        starts_as_text = _opens_stanza(first_line) or self.is_text(offset, len(first_line))
        return starts_as_text and self.is_text(offset, count)

    def opens_file(self, offset: int) -> bool:
        """Whether SEG-Y starts here: text, and then a binary header with a format and a count."""
        head = self.at(offset, h.FILE_HEADER)
        if len(head) < h.FILE_HEADER or not self.is_text(offset):
            return False
        return any(
            h.field(head, h.FORMAT, order) in tuple(SEGY_FORMATS)
            and h.field(head, h.SAMPLES, order)
            for order in "<>"
        )


def _opens_stanza(block: Bytes) -> bool:
    return block[:2].tobytes() in _STANZA_OPENINGS


def resembles(headers: Bytes, first: Bytes) -> NDArray[np.bool_]:
    """Which rows are zero where the header `first` is. Samples would fill those bytes in."""
    zeros = np.flatnonzero(first == 0)
    return np.count_nonzero(headers[..., zeros] == 0, axis=-1) >= _SHARED_ZEROS * len(zeros)


def repeats(headers: Bytes, first: Bytes) -> NDArray[np.bool_]:
    """Which rows have the count and the interval of the header `first`, if it gives either."""
    return (headers[..., SAMPLING] == first[SAMPLING]).all(axis=-1) & first[SAMPLING].any()


def half_empty(headers: Bytes) -> NDArray[np.bool_]:
    """Which rows are at least half zeros. A fuller row could as well be samples."""
    return np.count_nonzero(headers, axis=1) <= h.TRACE_HEADER // 2


def lined_up(
    headers: Bytes, first: Bytes, n_samples: int, order: str, su: bool
) -> NDArray[np.bool_]:
    """Which rows look like trace headers of the same file as `first`, not like samples."""
    counts = h.field(headers, h.TRACE_SAMPLES, order)
    count_agrees: NDArray[np.bool_] = counts == n_samples % h.SHORT_RANGE
    if su:
        return count_agrees | repeats(headers, first)
    if not first.any():  # a blank header shows nothing of the others
        return count_agrees | half_empty(headers)
    has_many_zeros = np.count_nonzero(first == 0) >= _LEAST_TELLING_ZEROS
    trusts_resemblance = has_many_zeros or not first[SAMPLING].any()
    return count_agrees | repeats(headers, first) | (resembles(headers, first) & trusts_resemblance)
