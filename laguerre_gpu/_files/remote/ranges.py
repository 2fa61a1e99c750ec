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

_PAGE, _MOST_AHEAD, _NEAR = 1 << 12, 4 << 20, 1 << 18
_EXPANDING = "gzip", "bz2", "lzma", "zipfile"  # their files seek by reading from the start


class Stat(NamedTuple):
    st_size: int
    st_mtime_ns: int  # or another number that changes with the content; 0 if none is known


class Ranged(ABC):
    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def stat(self) -> Stat:
        """As it is now."""

    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def fetch(self, start: int, stop: int) -> bytes:
        """Exactly those bytes, which lie within its size."""

    @abstractmethod
    def seeks(self) -> bool: ...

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

    def changed(self) -> LaguerreError:
        return LaguerreError(f"{self}: it changed while it was being read; run this again")


class Seeking(io.RawIOBase):
    _place = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._place

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = int(offset) + (self._end() if whence == os.SEEK_END else self._place * whence)
        return self._place

    def _end(self) -> int:
        raise io.UnsupportedOperation


class _File(Seeking):
    """Small reads fetch a page, or more and more of them while they walk through the file."""

    def __init__(self, source: Ranged) -> None:
        self._source = source
        self._pages: dict[int, bytes] = {}
        self._fetched, self._steps = 0, 0  # where the last fetch ended, and the run that led there

    def _end(self) -> int:
        return self._source.size()

    def readinto(self, buffer: Any) -> int:
        into, start = memoryview(buffer).cast("B"), self._place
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
        def one(page: int) -> None:
            stop = min((page + 1) * _PAGE, self._end())
            self._pages[page] = self._source.fetch(page * _PAGE, stop)

        ends = (at + step for at in offsets for step in (0, size - 1) if at + step < self._end())
        at_once(one, sorted({int(end) // _PAGE for end in ends} - set(self._pages)))

    def _load(self, start: int, needed: range) -> None:
        self._steps = self._steps + 1 if 0 <= start - self._fetched <= _NEAR else 0
        ahead = min(_MOST_AHEAD, _PAGE << min(20, self._steps - 4)) if self._steps > 4 else 0
        self._fetched = min(needed.stop * _PAGE + ahead, self._end())
        if len(self._pages) * _PAGE > _MOST_AHEAD:
            self._pages = {page: own for page, own in self._pages.items() if page in needed}
        data = self._source.fetch(start, self._fetched)
        for offset in range(0, len(data), _PAGE):
            self._pages[(start + offset) // _PAGE] = data[offset : offset + _PAGE]


class Handle(Ranged):
    """The user's open file, which is read whole and left open."""

    def __init__(self, file: Any) -> None:
        given = isinstance(file, bytes | bytearray | memoryview)
        self._file, self._lock = io.BytesIO(file) if given else file, Lock()
        name = getattr(file, "name", None)
        name = name if isinstance(name, str) else ""
        name = re.split(r"[/\\]", redacted(name) if "://" in name else name)[-1]
        self._name = name or ("bytes" if given else "file object")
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
                    raise self.changed()
                start += len(parts[-1])
        return b"".join(parts)

    def download(self, file: IO[bytes]) -> None:
        if self._can_seek():
            self._file.seek(0)
        shutil.copyfileobj(self._file, file)
