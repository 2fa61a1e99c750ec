"""Compressed files of one stream or several.

Python's own readers take a later stream that is damaged, or that follows padding, for trailing
garbage, and stop without a word.
"""

import zlib
from collections.abc import Iterator
from typing import IO, Literal, Protocol

from ..._errors import LaguerreError

Compression = Literal["gzip", "bzip2", "xz"]

GZIP_BITS = 16 + zlib.MAX_WBITS  # zlib's code for a stream with gzip's header and checksum
_CHUNK = 1 << 20  # bytes read, and expanded, at a time


class _Decompressor(Protocol):
    """What the decompressors of zlib, bz2 and lzma share. Each expands one stream."""

    @property
    def eof(self) -> bool: ...

    @property
    def unused_data(self) -> bytes: ...

    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


def _decompressor(compression: Compression) -> tuple[_Decompressor, type[Exception]]:
    """A new decompressor, and the exception that it raises on bad data."""
    if compression == "gzip":
        return zlib.decompressobj(GZIP_BITS), zlib.error
    # A Python may be built without bz2 or lzma, so each is imported only when it is needed.
    if compression == "bzip2":
        import bz2

        return bz2.BZ2Decompressor(), OSError
    import lzma

    return lzma.LZMADecompressor(lzma.FORMAT_XZ), lzma.LZMAError


def expanded(file: IO[bytes], compression: Compression) -> Iterator[bytes]:
    """Yield the content of all streams, between and after which there may be only zeros.

    A stream that is cut short raises `EOFError`.
    """
    data = file.read(_CHUNK)
    number = 0
    while data:
        number += 1
        stream, bad_data_error = _decompressor(compression)
        while not stream.eof:
            try:
                chunk = stream.decompress(data, _CHUNK)
            except bad_data_error as error:
                raise LaguerreError(
                    f"its {compression} stream number {number} is damaged ({error}); get an intact "
                    "copy"
                ) from None
            # zlib hands back the input that it has not used yet. The other two keep theirs.
            data = getattr(stream, "unconsumed_tail", b"")
            if chunk:
                yield chunk
            elif not stream.eof and not data:
                data = file.read(_CHUNK)
                if not data:
                    raise EOFError
        data = _skip_zeros(stream.unused_data, file)


def _skip_zeros(data: bytes, file: IO[bytes]) -> bytes:
    """The first bytes after any zeros, in `data` or further on in the file. Empty at its end."""
    data = data.lstrip(b"\0")
    while not data:
        chunk = file.read(_CHUNK)
        if not chunk:
            break
        data = chunk.lstrip(b"\0")
    return data
