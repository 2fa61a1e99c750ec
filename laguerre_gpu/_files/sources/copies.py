"""Temporary files for what cannot be read at random: pipes and compressed files."""

import os
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import IO

from ..._errors import LaguerreError, warn
from ..._memory import format_bytes
from ..places import Named, Place, named
from ..remote.objects import Remote
from ..remote.parts import upload
from ..remote.ranges import Handle
from .streams import Compression, expanded

# A compressed file may expand this many times, or to this many bytes if that is more.
MOST_EXPANSION = 1000
ALWAYS_ALLOWED = 256 << 20
_MOST_OF_FREE_SPACE = 0.9  # the share that an expanded file may take
_CHUNK = 1 << 20  # bytes copied at a time


class Copy(os.PathLike[str]):
    """A temporary file that lasts as long as this object. It is pickled as its path.

    Unless it `keeps_name`, it is unlinked at once and reached through /proc, where there is one.
    It then goes even if the process is killed, but other processes cannot open it.
    """

    def __init__(self, folder: Path | None, keeps_name: bool) -> None:
        handle, self._path = tempfile.mkstemp(".input", ".laguerre-", folder)
        self.folder = Path(self._path).parent
        self.file = os.fdopen(handle, "wb")
        self._uploaded: Remote | None = None
        weakref.finalize(self, _remove, self.file, Path(self._path))
        unnamed = f"/proc/self/fd/{handle}"
        if not keeps_name and os.path.exists(unnamed):
            os.unlink(self._path)
            self._path = unnamed

    def __fspath__(self) -> str:
        return self._path

    def __reduce__(self) -> tuple[Callable[..., Named], tuple[str | Remote]]:
        return (named, (self._path,)) if self._uploaded is None else (named, (self._uploaded,))

    def upload(self, target: Remote) -> None:
        """Put the copy in a bucket, for workers that share no folder with this process."""
        with open(self, "rb") as file:
            source = Handle(file)
            upload(target, source.size(), source.fetch)
        self._uploaded = target


def _remove(file: IO[bytes], path: Path) -> None:
    file.close()
    path.unlink(missing_ok=True)


def drain(path: Place, copy: Copy) -> None:
    """Copy all bytes of a URL, an open file, a pipe, or standard input, whose name is "-"."""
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


def expand(
    packed: IO[bytes], packed_size: int, compression: Compression, copy: Copy, allow_truncated: bool
) -> None:
    """Expand a compressed file into the copy, unless it grows past the limit or the free space."""
    limit = max(ALWAYS_ALLOWED, MOST_EXPANSION * packed_size)
    room = _MOST_OF_FREE_SPACE * shutil.disk_usage(copy.folder).free
    try:
        for chunk in expanded(packed, compression):
            size = copy.file.tell() + len(chunk)
            if size > limit:
                raise LaguerreError(
                    f"it expands past {format_bytes(limit)}, the limit for a {compression} file of "
                    "its size; if you trust it, expand it yourself"
                )
            if size > room:
                raise LaguerreError(f"it expands past the free space in {copy.folder}; make room")
            copy.file.write(chunk)
    except EOFError:
        if not allow_truncated:
            raise LaguerreError(
                f"it is truncated: its {compression} stream is cut short; copy it again, or read "
                "its whole traces with --allow-truncated, or allow_truncated=True in Python"
            ) from None
        warn(f"the {compression} stream ends early, so only what comes before that is read")
    copy.file.flush()
