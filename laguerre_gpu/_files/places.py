"""Where a user's argument points: to a path, a URL, or an open file.

A path is a `Local`, a URL a `Remote`, and an open file a `Handle`. All three can be read as a file:
they have Path's `name`, `stem`, `suffix`, `absolute`, `open` and `stat`, and these.

    size()              in bytes
    as_opened()         its `stat` when it was first read, where that is remembered
    each(work, items)   the results of work that reads or writes there: at once, if that pays

A path and a URL are `Named`. They also have Path's `/`, `parent`, `parts`, `exists`, its `is_`
methods and `mkdir`, and these, with which stores and outputs need not know where they are.

    get(), put(bytes)   read or write a whole file
    last_bytes(count)   read its end
    writes_whole        whether a `put` happens completely or not at all
    revision()          a value that changes when the file is written again
    entries()           the names in a folder; none if it is missing
    first_missing()     the first of some files that a folder lacks
    partial             the folder for its unfinished work
    resolved()          the same place, under one name for all its aliases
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


def named(given: Any, options: StorageOptions = None) -> Named:
    """A path or a URL."""
    if options is not None and not isinstance(options, Mapping):
        raise LaguerreError(f"storage_options must be a dict, not a {type(options).__name__}")
    if isinstance(given, Remote):
        return given
    if not isinstance(given, str | os.PathLike):
        raise LaguerreError(f"a path or a URL is needed here, not a {type(given).__name__}")
    if not isinstance(given, str) or not (scheme := _URL.match(given)):
        return Local(given)
    if scheme[0].lower() == "file://":
        path = given[scheme.end() :].removeprefix("localhost")
        return Local(path if os.path.lexists(path) else unquote(path))
    return Remote(scheme[0].lower() + given[scheme.end() :], dict(options or {}))


def place(given: Any, options: StorageOptions = None) -> Place:
    """Of a source, which may also be an open file or bytes."""
    if isinstance(given, Handle):
        return given
    if isinstance(given, bytes | bytearray | memoryview) or _is_open(given):
        return Handle(given)
    return named(given, options)


def absolute(given: Any, options: StorageOptions = None) -> Any:
    """A source, or a list of them, as a cluster's workers find it from any folder."""
    if is_list(given):
        return [absolute(part, options) for part in given]
    path = place(given, options)
    return path if is_stream(path) else path.absolute()


def _is_open(given: Any) -> bool:
    return hasattr(given, "read") and not isinstance(given, os.PathLike)


def is_list(given: Any) -> bool:
    return isinstance(given, list | tuple | Iterator) and not _is_open(given)


def is_stream(path: Place) -> bool:
    return isinstance(path, Local) and (str(path) == "-" or path.is_fifo())


def holds_traces(path: Place) -> bool:
    """Otherwise it is a store, or missing."""
    with suppress(DeniedError):  # a server may refuse a folder, and yet serve its files
        return path.is_file() or is_stream(path)
    return False


def beside(target: Named, options: StorageOptions) -> StorageOptions:
    """The options for the sources of a job. Those of one bucket mean nothing to a web server."""
    if options and isinstance(target, Remote) and not is_by_protocol(target, options):
        return {target.url.protocol: options}
    return options


def for_zarr(path: Named) -> Any:
    import zarr

    if isinstance(path, Local):
        return path
    return zarr.storage.MemoryStore(Buffers(path), read_only=True)
