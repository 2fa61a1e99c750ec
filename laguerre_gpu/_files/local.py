"""A path on this machine, with the methods that it shares with a URL. `places.py` lists them."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from .flushing import start_flush

T = TypeVar("T")

if TYPE_CHECKING:
    _NativePath = Path
else:
    _NativePath = type(Path())  # Path itself has no subclasses before Python 3.12


def _without_emptying(name: str, flags: int) -> int:
    """An opener for `open`, with which the mode "wb" leaves a file's content in place."""
    return os.open(name, flags & ~os.O_TRUNC, 0o666)


class Local(_NativePath):
    """A path as a `Named` place of `places.py`."""

    writes_whole = False  # a crash may leave part of a write

    @property
    def partial(self) -> Self:
        return self.parent / f"{self.name}.partial"

    def resolved(self) -> Self:
        return type(self)(os.path.realpath(self))

    def is_same(self, other: object) -> bool:
        return isinstance(other, Path) and self.exists() and other.exists() and self.samefile(other)

    def size(self) -> int:
        return self.stat().st_size

    def as_opened(self) -> os.stat_result:
        return self.stat()

    def revision(self) -> tuple[object, ...]:
        status = self.stat()
        return status.st_size, status.st_mtime_ns

    def entries(self) -> set[str]:
        return set(os.listdir(self)) if self.is_dir() else set()

    def first_missing(self, folder: str, keys: Iterator[str]) -> str | None:
        return next((key for key in keys if not (self / key).is_file()), None)

    def get(self, expected_size: int = 0) -> bytes:
        with self.open("rb", buffering=0) as file:
            return file.read()

    def last_bytes(self, count: int) -> bytes:
        with self.open("rb") as file:
            file.seek(-count, os.SEEK_END)
            return file.read()

    def put(self, *pieces: bytes | memoryview) -> None:
        """Write the whole file. It is not emptied first, as Dask may run a finished block again."""
        with open(self, "wb", opener=_without_emptying) as file:
            file.writelines(pieces)
            if file.tell() < os.fstat(file.fileno()).st_size:
                file.truncate()
            start_flush(file)

    def check_claim(self) -> None:
        """Do nothing: on a disk, a lock keeps other runs out of an output."""

    def each(self, work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        return [work(item) for item in items]
