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
_STANZA = b"((", "((".encode("cp037")
_CHUNK = 1 << 16
_PRINTABLE = [
    np.array(
        [c.isascii() and (c.isprintable() or c.isspace()) for c in bytes(range(256)).decode(codec)]
    )
    for codec in ("latin-1", "cp037")
]


class Content:
    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.size = file.seek(0, os.SEEK_END)

    def at(self, offset: int, count: int) -> Bytes:
        self.file.seek(min(offset, self.size))
        return np.frombuffer(self.file.read(min(count, self.size)), np.uint8)

    def headers(self, offsets: list[int]) -> Bytes:
        if prefetch := getattr(self.file, "prefetch", None):  # from a server, all at once
            prefetch(offsets, h.TRACE_HEADER)
        return np.array([self.at(offset, h.TRACE_HEADER) for offset in offsets])

    @cached_property
    def solid(self) -> int:
        """The size without the zeros, and the one end-of-file byte among them, that end it."""
        end = self._before_zeros(self.size)
        return (
            self._before_zeros(end - 1) if end and self.at(end - 1, 1)[0] == _END_OF_FILE else end
        )

    def _before_zeros(self, end: int) -> int:
        while end:
            start = max(0, end - _CHUNK)
            if kept := len(self.at(start, end - start).tobytes().rstrip(b"\0")):
                return start + kept
            end = start
        return 0

    def is_text(self, offset: int, count: int = h.TEXT) -> bool:
        """Whether all but its zeros is ASCII or EBCDIC, or it opens a stanza of any content."""
        block = self.at(offset, count)
        if len(block) == h.TEXT and block[:2].tobytes() in _STANZA:
            return True
        filled = block[block != 0]
        share = max(np.count_nonzero(table[filled]) for table in _PRINTABLE) / max(1, len(filled))
        return len(block) == count and bool(not len(filled) or (len(filled) > 11 and share > 0.85))

    def opens_text(self, offset: int) -> bool:
        """Whether a block of text that is not empty starts here, even one that is cut short."""
        count = min(h.TEXT, self.size - offset)
        if count < 1 or not (opening := self.at(offset, 80)).any():
            return False
        opens = opening[:2].tobytes() in _STANZA or self.is_text(offset, len(opening))
        return opens and self.is_text(offset, count)

    def opens_file(self, offset: int) -> bool:
        """Whether SEG-Y starts here: text, and then a binary header with a format and a count."""
        head = self.at(offset, h.FILE_HEADER)
        if len(head) < h.FILE_HEADER or not self.is_text(offset):
            return False
        return any(
            h.field(head, h.FORMAT, either) in tuple(SEGY_FORMATS)
            and h.field(head, h.SAMPLES, either)
            for either in "<>"
        )


def resembles(headers: Bytes, first: Bytes) -> NDArray[np.bool_]:
    """Which rows are blank where the header `first` is. Samples would fill those bytes in."""
    blank = np.flatnonzero(first == 0)
    return np.count_nonzero(headers[..., blank] == 0, axis=-1) >= 0.75 * len(blank)


def repeats(headers: Bytes, first: Bytes) -> NDArray[np.bool_]:
    """Which rows have the count and the interval of the header `first`, if it has any."""
    return (headers[..., SAMPLING] == first[SAMPLING]).all(axis=-1) & first[SAMPLING].any()


def lined_up(
    headers: Bytes, first: Bytes, n_samples: int, order: str, su: bool
) -> NDArray[np.bool_]:
    """Which rows look like trace headers of the same file as `first`, not like samples."""
    agrees: NDArray[np.bool_] = h.field(headers, h.TRACE_SAMPLES, order) == n_samples % 2**16
    if su:
        return agrees | repeats(headers, first)
    if not first.any():  # it shows nothing of the others, which need only be rather empty
        return agrees | (np.count_nonzero(headers, axis=1) <= h.TRACE_HEADER // 2)
    telling = np.count_nonzero(first == 0) >= 16 or not first[SAMPLING].any()
    return agrees | repeats(headers, first) | (resembles(headers, first) & telling)
