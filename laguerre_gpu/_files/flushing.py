"""Getting written bytes onto the disk."""

import errno
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import IO

_THREADS = 16  # a disk takes many flushes in the time of one


def start_flush(file: IO[bytes], offset: int = 0, size: int = 0) -> None:
    """Have the disk write now, beside our other work, so that `flush` finds little left to do."""
    file.flush()
    if sys.platform == "linux":
        with suppress(OSError):
            os.posix_fadvise(file.fileno(), offset, size, os.POSIX_FADV_DONTNEED)


def flush(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    if sys.platform == "win32" and path.is_dir():
        return
    handle = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
            raise
    finally:
        os.close(handle)


def flush_tree(path: Path) -> None:
    """Flush a file, or a folder with all that it holds."""
    with ThreadPoolExecutor(_THREADS, "laguerre-flush") as pool:
        list(pool.map(flush, [*path.rglob("*"), path]))
