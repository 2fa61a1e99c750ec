"""Getting written bytes onto the disk."""

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO

from .._threads import run_on_threads

_THREADS = 16  # a disk takes many flushes in the time of one


def start_flush(file: IO[bytes], offset: int = 0, size: int = 0) -> None:
    """Have the disk write now, beside our other work, so that `flush` finds little left to do."""
    file.flush()
    if sys.platform == "linux":  # which starts to write the pages that it is told to drop
        with suppress(OSError):
            os.posix_fadvise(file.fileno(), offset, size, os.POSIX_FADV_DONTNEED)


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # whose fsync stops at the drive's cache
        import fcntl

        with suppress(OSError):  # not every file system can do more
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def flush(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    if sys.platform == "win32" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        _sync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot flush
            raise
    finally:
        os.close(descriptor)


def flush_tree(path: Path) -> None:
    """Flush a file, or a folder with all that it holds."""
    paths = [*path.rglob("*"), path]
    run_on_threads(lambda index: flush(paths[index]), len(paths), _THREADS)
