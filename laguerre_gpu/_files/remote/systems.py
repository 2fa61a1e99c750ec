"""The fsspec file system for a URL, and whether threads may share it."""

import os
import re
import threading
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from ..._errors import LaguerreError
from ..._threads import Lock
from . import s3, web
from .requests import FileSystem
from .url import ARCHIVES, S3, WEB, Url, as_sent, usual_name

T = TypeVar("T")

# The errors of a damaged archive. They go by name, since a Python may lack lzma.
_DAMAGE = {"BadZipFile", "TarError", "BadGzipFile", "LZMAError", "EOFError"}
_KEPT = 16  # connections
_lock = Lock()
_connections: dict[tuple[Any, ...], "Connection"] = {}


class Connection:
    """A file system that each process opens for itself, at its first request."""

    def __init__(self, url: Url, options: Mapping[str, Any]) -> None:
        self._url = url
        self._options = options
        self._process = os.getpid()
        self._turn = threading.RLock()  # held to connect, and for a request that must run alone
        self._system: FileSystem = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Connection, (self._url, self._options)

    def run(self, request: Callable[[FileSystem, str], T], url: Url) -> T:
        """Make one request for `url`: alone, if threads may not share its file system."""
        if self._process != os.getpid():  # this is the child of a fork
            Connection.__init__(self, self._url, self._options)
        with self._turn, _archive_faults_named(url):
            if self._system is None:
                self._system = self._connect()
            system = self._system
            if url.one_request_at_a_time:
                try:
                    return request(system, url.path())
                except BaseException as error:
                    if not isinstance(error, FileNotFoundError):
                        self._system = None  # its socket may be closed, or within a reply
                    raise
        return request(system, url.path())

    def _connect(self) -> FileSystem:
        url = self._url
        options = self._options
        for protocol in url.protocols:
            fsspec = _require_fsspec(url, protocol)
        if not is_by_protocol(url, options):
            options = {url.protocols[0]: options}
        by_usual_name = {usual_name(name): options[name] for name in options}
        tuned = {
            name: _tuned(name, options.get(name, by_usual_name.get(usual_name(name), {})))
            for name in url.protocols
        }
        if url.is_chained:
            system = fsspec.url_to_fs(as_sent(url.whole), **{**options, **tuned})[0]
        elif url.protocol in WEB:
            system = fsspec.filesystem(url.protocol, **tuned[url.protocol])
        else:  # fsspec takes the server and any version from the URL, and any "::" for a chain
            system = fsspec.url_to_fs(url.whole.replace("::", ""), **tuned)[0]
        if url.protocol == "tar":
            # Its index has been read. A compressed stream is checked only at its very end.
            while system.tar.fileobj.read(1 << 20):
                pass
        if url.protocols[0] in S3:
            system.retries = 1  # one try: `attempt` makes the others
            system.connect()  # or each of many threads would
        return system


@contextmanager
def _archive_faults_named(url: Url) -> Iterator[None]:
    """Refuse a damaged archive. It would otherwise pass for a fault of the network."""
    try:
        yield
    except Exception as error:
        if url.protocol not in ARCHIVES:
            raise
        kinds = {kind.__name__ for kind in type(error).__mro__}
        is_from_bz2 = str(error) == "Invalid data stream"
        if kinds & _DAMAGE or isinstance(error, zlib.error) or is_from_bz2:
            cause = "the archive is damaged, cut short, or of another kind"
        elif isinstance(error, ValueError) and url.protocols[-1] in WEB:
            cause = "its server gives no ranges; write simplecache:: before the archive's address"
        else:
            raise
        raise LaguerreError(f"{url}: {cause}") from None


def shared_connection(url: Url, options: Mapping[str, Any]) -> Connection:
    """One connection for each server and set of credentials, for a URL that is no chain."""
    _require_fsspec(url, url.protocol)
    server = url.base.split("/")[:3]
    # fsspec makes another file system for a URL that names a version: by "?versionId=" on S3, and
    # by "#" or "?generation=" on Google's storage.
    version_marks = [] if url.protocol in WEB else re.findall(r"[?&]\w+=|#", url.whole)
    # Not `os.environ.items()`, which fails if another thread removes any variable meanwhile.
    names = [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]
    credentials = [(name, os.environ.get(name)) for name in names]
    key = *server, *version_marks, repr(options), *credentials
    with _lock:
        if key not in _connections:
            _connections[key] = Connection(url, dict(options))
            if len(_connections) > _KEPT:
                del _connections[next(iter(_connections))]
        return _connections[key]


def _tuned(protocol: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The user's options for one link of a URL, together with ours."""
    # fsspec's caches are turned off, since they would go stale.
    tuned = {**options, "skip_instance_cache": True, "use_listings_cache": False}
    if protocol in S3:
        tuned |= s3.tuned(options)
    elif protocol in WEB:
        tuned |= web.tuned(options)
    elif protocol == "ftp":
        tuned.setdefault("tempdir", ".")  # for an upload; few servers show their /tmp
    return tuned


def _require_fsspec(name: object, protocol: str = "memory") -> Any:
    """Import fsspec, or refuse the URL `name` if that or the protocol's package is missing."""
    try:
        import fsspec

        fsspec.get_filesystem_class(protocol)
    except ImportError:
        remedy = "pip install 'laguerre_gpu[cloud]'"
        if protocol not in (*WEB, *S3, "memory"):
            remedy += " and fsspec's package for it"
        raise LaguerreError(f"{name}: such a URL needs the extra cloud: {remedy}") from None
    except ValueError:
        raise LaguerreError(f"{name}: fsspec knows no protocol {protocol!r}") from None
    return fsspec


def is_by_protocol(name: object, options: Mapping[str, Any]) -> bool:
    """Whether storage options are of the form ``{"s3": {...}, "https": {...}}``."""
    known = _require_fsspec(name).available_protocols()
    return all(key in known and isinstance(value, Mapping) for key, value in options.items())
