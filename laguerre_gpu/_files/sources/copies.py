"""Temporary files for what cannot be read at random: pipes and compressed files."""

import os
import shutil
import sys
import tempfile
import weakref
from pathlib import Path
from typing import IO, Any

from ..._errors import LaguerreError, warn
from ..._memory import format_bytes
from ..places import Place, named
from ..remote.objects import Remote
from ..remote.parts import upload
from ..remote.ranges import Handle
from .streams import expanded

MOST_EXPANSION, ALWAYS_ALLOWED = 1000, 256 << 20
_CHUNK = 1 << 20


class Copy(os.PathLike[str]):
    """It lasts as long as this object. One that is not `shared` goes even if we are killed."""

    def __init__(self, folder: Path | None, shared: bool) -> None:
        handle, self._path = tempfile.mkstemp(".input", ".laguerre-", folder)
        self.folder, self.file = Path(self._path).parent, os.fdopen(handle, "wb")
        self._uploaded: Remote | None = None
        weakref.finalize(self, _remove, self.file, Path(self._path))
        if not shared and os.path.exists(unnamed := f"/proc/self/fd/{handle}"):
            os.unlink(self._path)
            self._path = unnamed

    def __fspath__(self) -> str:
        return self._path

    def __reduce__(self) -> tuple[Any, ...]:
        return (named, (self._path,)) if self._uploaded is None else (named, (self._uploaded,))

    def upload(self, target: Remote) -> None:
        """For workers that share no folder with us."""
        with open(self, "rb") as file:
            source = Handle(file)
            upload(target, source.size(), source.fetch)
        self._uploaded = target


def _remove(file: IO[bytes], path: Path) -> None:
    file.close()
    path.unlink(missing_ok=True)


def drain(path: Place, copy: Copy) -> None:
    if not isinstance(path, Path):
        path.download(copy.file)
    elif str(path) != "-":
        with path.open("rb") as pipe:
            shutil.copyfileobj(pipe, copy.file, _CHUNK)
    elif sys.stdin is None or sys.stdin.isatty():
        raise LaguerreError("nothing is piped to standard input; pipe a file in, or name one")
    else:
        shutil.copyfileobj(sys.stdin.buffer, copy.file, _CHUNK)
    copy.file.flush()


def expand(packed: IO[bytes], size: int, name: str, copy: Copy, allow_truncated: bool) -> None:
    most = max(ALWAYS_ALLOWED, MOST_EXPANSION * size)
    room = 0.9 * shutil.disk_usage(copy.folder).free
    try:
        for chunk in expanded(packed, name):
            if (size := copy.file.tell() + len(chunk)) > most:
                raise LaguerreError(
                    f"it expands past {format_bytes(most)}, the limit for a {name} file of its "
                    "size; if you trust it, expand it yourself"
                )
            if size > room:
                raise LaguerreError(f"it expands past the free space in {copy.folder}; make room")
            copy.file.write(chunk)
    except EOFError:
        if not allow_truncated:
            raise LaguerreError(
                f"it is truncated: its {name} stream is cut short; copy it again, or read its "
                "whole traces with --allow-truncated, or allow_truncated=True in Python"
            ) from None
        warn(f"the {name} stream ends early, so only what comes before that is read")
    copy.file.flush()
