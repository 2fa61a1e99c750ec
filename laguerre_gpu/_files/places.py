"""Where a user's argument points: to a path, a URL, or an open file."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

from .._errors import LaguerreError
from .remote.objects import Buffers, Remote
from .remote.ranges import Handle
from .remote.requests import at_once, is_by_protocol

T = TypeVar("T")
Named = Path | Remote
Place = Path | Remote | Handle
Options = Mapping[str, Any] | None

_URL = re.compile(r"(\w+::)*[a-z][a-z0-9+.-]+://", re.IGNORECASE)


def named(given: Any, options: Options = None) -> Named:
    """A path or a URL."""
    if options is not None and not isinstance(options, Mapping):
        raise LaguerreError(f"storage_options must be a dict, not a {type(options).__name__}")
    if isinstance(given, Remote):
        return given
    if not isinstance(given, str | os.PathLike):
        raise LaguerreError(f"a path or a URL is needed here, not a {type(given).__name__}")
    if not isinstance(given, str) or not (scheme := _URL.match(given)):
        return Path(given)
    if scheme[0].lower() == "file://":
        path = given[scheme.end() :].removeprefix("localhost")
        return Path(path if os.path.lexists(path) else unquote(path))
    return Remote(scheme[0].lower() + given[scheme.end() :], dict(options or {}))


def place(given: Any, options: Options = None) -> Place:
    """Of a source, which may also be an open file or bytes."""
    if isinstance(given, Handle):
        return given
    if isinstance(given, bytes | bytearray | memoryview) or _is_open(given):
        return Handle(given)
    return named(given, options)


def absolute(given: Any, options: Options = None) -> Any:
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
    return isinstance(path, Path) and (str(path) == "-" or path.is_fifo())


def size_of(path: Place) -> int:
    return path.stat().st_size if isinstance(path, Path) else path.size()


def holds_traces(path: Place) -> bool:
    """Otherwise it is a store, or missing."""
    try:
        return path.is_file() or is_stream(path)
    except PermissionError:  # a server may refuse a folder, and yet serve its files
        if isinstance(path, Remote):
            return False
        raise


def beside(target: Named, options: Options) -> Options:
    """The options for the sources of a job. Those of one bucket mean nothing to a web server."""
    if options and isinstance(target, Remote) and not is_by_protocol(target, options):
        return {target.protocol: options}
    return options


def each(path: Place, work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Requests wait for a server, so they go out together."""
    return at_once(work, items) if isinstance(path, Remote) else [work(item) for item in items]


def for_zarr(path: Named) -> Any:
    import zarr

    if isinstance(path, Path):
        return path
    return zarr.storage.MemoryStore(Buffers(path), read_only=True)
