"""A file that grows in a bucket. An object cannot be changed, so each write makes a new one."""

from bisect import bisect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from . import s3
from .objects import Remote
from .ranges import Seeking
from .requests import FileSystem
from .url import S3


class Parts(Remote):
    """A folder of objects that are named by their offsets in the file."""

    def open(self, mode: str = "rb", buffering: int = -1) -> Any:
        return _File(self)

    def join(self, target: Remote) -> None:
        """Write the file that the parts make up."""
        edges = [0]
        for offset, size in sorted((int(key), size) for key, size in self.listing()):
            if offset != edges[-1]:
                raise OSError(f"the part of {target} at byte {edges[-1]} is missing")
            edges.append(offset + size)

        if len(edges) == 1:
            raise OSError(f"the parts of {target} are missing")

        def read(start: int, stop: int) -> bytes:
            def from_part(index: int) -> bytes:
                first, last = edges[index : index + 2]
                return (self / str(first)).fetch(max(start, first) - first, min(stop, last) - first)

            indices = range(bisect(edges, start) - 1, bisect(edges, stop - 1))
            return b"".join(self.each(from_part, indices))

        upload(target, edges[-1], read)


def upload(target: Remote, size: int, read: Callable[[int, int], bytes]) -> None:
    """Write an object of any size, given a function from a start and a stop to those bytes."""

    def through_fsspec(system: FileSystem, path: str) -> None:
        file = system.open(path, "wb", autocommit=False)
        try:
            for start in range(0, size, s3.PIECE):
                file.write(read(start, min(start + s3.PIECE, size)))
            file.close()
            target.check_claim()
            file.commit()
        except BaseException:
            with suppress(Exception):
                file.discard()
            with suppress(AttributeError):
                file.closed = True  # or it would send its buffer when it is collected
            raise

    if size <= 2 * s3.PIECE:
        whole = read(0, size)
        target.check_claim()
        target.put(whole)
    elif target.url.protocol in S3:
        s3.upload(target.ask, size, read, before_end=target.check_claim)
    else:
        target.make_parent()
        target.ask(through_fsspec)


class _File(Seeking):
    """An open `Parts`. The first read of a part must start at its offset, and none may span two."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._part = b""  # the part that was read last
        self._start = 0  # its offset in the file

    def readinto(self, buffer: Any) -> int:
        into = memoryview(buffer).cast("B")
        if len(into) and not 0 <= self._place - self._start < len(self._part):
            self._part = (self._parts / str(self._place)).get()
            self._start = self._place
        data = memoryview(self._part)[self._place - self._start :][: len(into)]
        into[: len(data)] = data
        self._place += len(data)
        return len(data)

    def write(self, data: Any) -> int:
        if data := bytes(data):
            self._parts.check_claim()
            (self._parts / str(self._place)).put(data)
        self._place += len(data)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        """Do nothing: the file is as long as its parts make it."""
        return size or 0
