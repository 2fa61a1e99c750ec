"""Sources that are read in ranges, with as much of `Path` as our readers use."""

import io
import os
import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple, Self, TypeVar

from ..._errors import LaguerreError
from ..._threads import Lock
from ..local import Local
from .requests import at_once
from .url import redacted

T = TypeVar("T")

_PAGE = 1 << 12  # the least that is fetched: enough for a header, and no slower than less
_NEAR = 1 << 18  # a read that starts within this of the last fetch is a step through the file
_FREE_STEPS = 4  # after so many steps, what is fetched ahead doubles with each further one,
_MOST_AHEAD = 4 << 20  # up to this
_EXPANDING = "gzip", "bz2", "lzma", "zipfile"  # their files seek by reading from the start


class Stat(NamedTuple):
    st_size: int
    st_mtime_ns: int  # or another number that changes with the content; 0 if none is known


def changed(source: object) -> LaguerreError:
    """The refusal of a source that is no longer the one that was opened."""
    return LaguerreError(f"{source}: it changed while it was being read; run this again")


class Ranged(ABC):
    """A file that is not on a disk. It is opened only for reading bytes, whatever the mode."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def stat(self) -> Stat:
        """The file's size and its time, as they are now."""

    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def fetch(self, start: int, stop: int) -> bytes:
        """Exactly the bytes from `start` to `stop`, which must lie within its size."""

    @abstractmethod
    def seeks(self) -> bool:
        """Whether ranges are cheap to fetch. Otherwise the file is downloaded."""

    @abstractmethod
    def download(self, file: IO[bytes]) -> None: ...

    def open(self, mode: str = "rb", buffering: int = -1) -> Any:
        return _File(self)

    def as_opened(self) -> Stat:
        return self.stat()

    def each(self, work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        return [work(item) for item in items]

    def absolute(self) -> Self:
        return self

    def is_fifo(self) -> bool:
        return False

    def is_file(self) -> bool:
        return True

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    def __repr__(self) -> str:
        return f"<{self}>"


class Seeking(io.RawIOBase):
    """The position of an open file, which the methods that read and write move."""

    _place = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._place

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            offset += self._end()
        elif whence == os.SEEK_CUR:
            offset += self._place
        self._place = int(offset)
        return self._place

    def _end(self) -> int:
        raise io.UnsupportedOperation


class _File(Seeking):
    """A `Ranged` source, open for reading.

    A small read fetches a page. While reads walk forward through the file, each fetches more ahead.
    """

    def __init__(self, source: Ranged) -> None:
        self._source = source
        self._pages: dict[int, bytes] = {}
        self._fetched = 0  # where the last fetch ended
        self._steps = 0  # how many fetches in a row have started near the end of the one before

    def _end(self) -> int:
        return self._source.size()

    def readinto(self, buffer: Any) -> int:
        into = memoryview(buffer).cast("B")
        start = self._place
        stop = max(start, min(start + len(into), self._end()))
        if stop - start > _NEAR:
            into[: stop - start] = self._source.fetch(start, stop)
        elif stop > start:
            pages = range(start // _PAGE, -(-stop // _PAGE))
            if missing := [page for page in pages if page not in self._pages]:
                self._load(missing[0] * _PAGE, pages)
            data = b"".join(self._pages[page] for page in pages)
            into[: stop - start] = data[start % _PAGE :][: stop - start]
        self._place = stop
        return stop - start

    def prefetch(self, offsets: list[int], size: int) -> None:
        """Fetch, all at once, the pages that reads of a small size at these offsets will need."""

        def fetch_page(page: int) -> None:
            stop = min((page + 1) * _PAGE, self._end())
            self._pages[page] = self._source.fetch(page * _PAGE, stop)

        ends = (at + step for at in offsets for step in (0, size - 1) if at + step < self._end())
        at_once(fetch_page, sorted({int(end) // _PAGE for end in ends} - set(self._pages)))

    def _load(self, start: int, needed: range) -> None:
        """Fetch from `start` to the end of the `needed` pages, and further during a walk."""
        self._steps = self._steps + 1 if 0 <= start - self._fetched <= _NEAR else 0
        doublings = min(self._steps - _FREE_STEPS, _MOST_AHEAD.bit_length())
        ahead = min(_MOST_AHEAD, _PAGE << doublings) if doublings > 0 else 0
        self._fetched = min(needed.stop * _PAGE + ahead, self._end())
        if len(self._pages) * _PAGE > _MOST_AHEAD:
            self._pages = {page: self._pages[page] for page in needed if page in self._pages}
        data = self._source.fetch(start, self._fetched)
        for offset in range(0, len(data), _PAGE):
            self._pages[(start + offset) // _PAGE] = data[offset : offset + _PAGE]


class Handle(Ranged):
    """The user's open file, which is read whole and left open."""

    def __init__(self, file: Any) -> None:
        is_bytes = isinstance(file, bytes | bytearray | memoryview)
        self._file = io.BytesIO(file) if is_bytes else file
        self._lock = Lock()
        name = getattr(file, "name", None)
        name = name if isinstance(name, str) else ""
        name = re.split(r"[/\\]", redacted(name) if "://" in name else name)[-1]
        self._name = name or ("bytes" if is_bytes else "file object")
        try:
            binary = isinstance(self._file.read(0), bytes)
        except (OSError, ValueError):
            binary = False
        if not binary:
            raise LaguerreError(f'{self}: it is not open for reading bytes; open it with "rb"')

    @property
    def name(self) -> str:
        return self._name

    def __str__(self) -> str:
        return self._name

    def __reduce__(self) -> tuple[Any, ...]:
        return Local, (self.name,)  # a worker reads a copy, and needs only the name

    def _can_seek(self) -> bool:
        return bool(getattr(self._file, "seekable", lambda: hasattr(self._file, "seek"))())

    def seeks(self) -> bool:
        return self._can_seek() and type(self._file).__module__ not in _EXPANDING

    def size(self) -> int:
        with self._lock:
            self._file.seek(0, os.SEEK_END)
            return int(self._file.tell())

    def stat(self) -> Stat:
        on_disk = isinstance(getattr(self._file, "raw", self._file), io.FileIO)
        return Stat(self.size(), os.fstat(self._file.fileno()).st_mtime_ns if on_disk else 0)

    def fetch(self, start: int, stop: int) -> bytes:
        parts = []
        with self._lock:
            self._file.seek(start)
            while start < stop:
                parts.append(self._file.read(stop - start))
                if not parts[-1]:
                    raise changed(self)
                start += len(parts[-1])
        return b"".join(parts)

    def download(self, file: IO[bytes]) -> None:
        if self._can_seek():
            self._file.seek(0)
        shutil.copyfileobj(self._file, file)
