"""Where a user's argument points: to a path, a URL, or an open file.

A path is a `Local`, a URL a `Remote`, and an open file a `Handle`. All three can be read as a file:
they have Path's `name`, `stem`, `suffix`, `absolute`, `open` and `stat`, and these.

    size()              in bytes
    as_opened()         for a URL, its `stat` when it was first read; otherwise the present one
    each(work, items)   `work(item)` for each item, on several threads if a server allows that

A path and a URL are `Named`. They also have Path's `/`, `parent`, `parts`, `exists`, `is_file`,
`is_dir` and `mkdir`, and these, with which stores and outputs need not know where they are.

    get(), put(bytes)   read or write a whole file
    last_bytes(count)   read its end
    writes_whole        whether a `put` happens completely or not at all
    revision()          a value that changes when the file is written again
    entries()           the names in a folder; none if it is missing
    first_missing()     the first of some files that a folder lacks
    partial             the folder for its unfinished work
    resolved()          the same place, without symbolic links or a remembered `stat`
    is_same(other)      whether both name one file
    check_claim()       raise if another run has taken this output over
"""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from .._errors import LaguerreError
from .local import Local
from .remote.objects import Buffers, Remote
from .remote.ranges import Handle
from .remote.requests import DeniedError
from .remote.systems import is_by_protocol

Named = Local | Remote
Place = Local | Remote | Handle
StorageOptions = Mapping[str, Any] | None

_URL = re.compile(r"(\w+::)*[a-z][a-z0-9+.-]+://", re.IGNORECASE)


def named(argument: object, options: StorageOptions = None) -> Named:
    """The place of an argument that must be a path or a URL."""
    if options is not None and not isinstance(options, Mapping):
        raise LaguerreError(f"storage_options must be a dict, not a {type(options).__name__}")
    if isinstance(argument, Remote):
        return argument
    if not isinstance(argument, str | os.PathLike):
        raise LaguerreError(f"a path or a URL is needed here, not a {type(argument).__name__}")
    if not isinstance(argument, str) or not (scheme := _URL.match(argument)):
        return Local(argument)
    if scheme[0].lower() == "file://":
        path = argument[scheme.end() :].removeprefix("localhost")
        return Local(path if os.path.lexists(path) else unquote(path))
    return Remote(scheme[0].lower() + argument[scheme.end() :], dict(options or {}))


def place(argument: object, options: StorageOptions = None) -> Place:
    """The place of a source, which may also be an open file or bytes."""
    if isinstance(argument, Handle):
        return argument
    if isinstance(argument, bytes | bytearray | memoryview) or _is_open(argument):
        return Handle(argument)
    return named(argument, options)


def absolute(argument: Any, options: StorageOptions = None) -> Any:
    """A source, or a list of them, as a cluster's workers find it from any folder."""
    if is_list(argument):
        return [absolute(part, options) for part in argument]
    path = place(argument, options)
    return path if is_stream(path) else path.absolute()


def _is_open(argument: object) -> bool:
    return hasattr(argument, "read") and not isinstance(argument, os.PathLike)


def is_list(argument: object) -> bool:
    return isinstance(argument, list | tuple | Iterator) and not _is_open(argument)


def is_stream(path: Place) -> bool:
    """Whether a place is standard input or output, or a named pipe."""
    return isinstance(path, Local) and (str(path) == "-" or path.is_fifo())


def holds_traces(path: Place) -> bool:
    """Whether a place is a file or a pipe, and so neither a store nor missing."""
    with suppress(DeniedError):  # a server may refuse a folder, and yet serve its files
        return path.is_file() or is_stream(path)
    return False


def options_for_sources(target: Named, options: StorageOptions) -> StorageOptions:
    """The storage options for the sources of a job that writes to `target`.

    If `target` is a URL, options that name no protocol hold for its protocol alone.
    """
    if options and isinstance(target, Remote) and not is_by_protocol(target, options):
        return {target.url.protocol: options}
    return options


def for_zarr(path: Named) -> Any:
    """A place as the Zarr library takes it, for reading."""
    import zarr

    if isinstance(path, Local):
        return path
    return zarr.storage.MemoryStore(Buffers(path), read_only=True)
