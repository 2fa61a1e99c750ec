"""Compressed files of one stream or several.

Python's own readers take a later stream that is damaged, or that follows padding, for trailing
garbage, and stop without a word.
"""

import zlib
from collections.abc import Iterator
from typing import IO, Any

from ..._errors import LaguerreError

_CHUNK = 1 << 20


def _decompressor(name: str) -> tuple[Any, type[Exception]]:
    """And what it raises on bad data. A Python may be built without the last two."""
    if name == "gzip":
        return zlib.decompressobj(31), zlib.error
    if name == "bzip2":
        import bz2

        return bz2.BZ2Decompressor(), OSError
    import lzma

    return lzma.LZMADecompressor(lzma.FORMAT_XZ), lzma.LZMAError


def expanded(file: IO[bytes], name: str) -> Iterator[bytes]:
    """All streams, with only zeros between and after them. One that is cut raises `EOFError`."""
    data, number = file.read(_CHUNK), 0
    while data:
        (stream, fault), number = _decompressor(name), number + 1
        while not stream.eof:
            try:
                chunk = stream.decompress(data, _CHUNK)
            except fault as error:
                raise LaguerreError(
                    f"its {name} stream number {number} is damaged ({error}); get an intact copy"
                ) from None
            data = getattr(stream, "unconsumed_tail", b"")  # the other two keep theirs
            if chunk:
                yield chunk
            elif not stream.eof and not data and not (data := file.read(_CHUNK)):
                raise EOFError
        data = stream.unused_data.lstrip(b"\0")
        while not data and (more := file.read(_CHUNK)):
            data = more.lstrip(b"\0")
