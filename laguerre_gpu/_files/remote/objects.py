"""A URL: one object, or the prefix that stands for a folder of them."""

import re
import zlib
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import suppress
from copy import copy
from itertools import chain, islice
from typing import IO, Any, Self, TypeVar
from urllib.parse import quote, unquote

from ..._errors import LaguerreError
from .ranges import Ranged, Stat, redacted
from .requests import AT_ONCE, WEB, ShortReadError, at_once, attempt, filesystem

T = TypeVar("T")

_TAGS = "ETag", "etag", "Last-Modified", "LastModified", "mtime", "created"


class DisplacedError(LaguerreError):
    """Another run has taken the output over, so this one must not even tidy up."""


class Remote(Ranged):
    """Its `str` and `repr` hold no secret."""

    def __init__(
        self, url: str, options: Mapping[str, Any], claim: "tuple[Remote, bytes] | None" = None
    ) -> None:
        self.options, self._claim = options, claim
        self.protocol = url.partition(":")[0]
        self.on_web = self.protocol in WEB
        first, self._chain = re.split("$" if self.on_web else r"(?=::\w+://)|$", url, maxsplit=1)
        base, mark, query = first.partition("?")
        self._base, self.query = base.rstrip("/"), mark + query
        self._info: dict[str, Any] | None = None
        self._system: Any = None

    @property
    def url(self) -> str:
        return self._base + self.query + self._chain

    @property
    def name(self) -> str:
        name = redacted(self._base).rpartition("/")[2]
        return unquote(name) if self.on_web else name

    def __str__(self) -> str:
        return redacted(self._base) + redacted(self._chain)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_system": None}

    def _at(self, base: str) -> Self:
        """The URL is not parsed again, so no key from a listing can chain another one to it."""
        other = copy(self)
        other._base, other._info, other._system = base, None, self._system
        return other

    def __truediv__(self, key: str) -> Self:
        return self._at(f"{self._base}/{quote(key) if self.on_web else key}")

    @property
    def partial(self) -> Self | None:
        """Where its unfinished work lies. Beside a bucket or a host would be somebody else's."""
        within = self._base.count("/") > 2 or self.protocol == "memory"
        return self._at(self._base + ".partial") if within else None

    def system(self, patient: bool = False) -> Any:
        if "::" in self.url.partition("://")[0] or self._chain:
            self._system = self._system or filesystem(self, self.url, self.options, patient)
            return self._system
        origin = re.split("(?<=[^:/])/", self._base, maxsplit=1)[0]
        return filesystem(self, origin, self.options, patient)

    def ask(self, request: Callable[[Any, str], T], patient: bool = False) -> T:
        """`request` takes the file system, and this object's path in it."""

        def once() -> T:
            system = self.system(patient)
            url = re.sub(r"^(\w+::)+", "", self._base + self.query)
            return request(system, system._strip_protocol(url))

        return attempt(self, once, 2 if patient else None)

    def _described(self) -> dict[str, Any]:
        if self._info is None:
            self._info = self.ask(lambda system, path: system.info(path))
        return self._info

    def exists(self) -> bool:
        with suppress(FileNotFoundError):
            return bool(self._described())
        return False

    def is_file(self) -> bool:
        """A web server may show a store's folder as a page."""
        info = self._described() if self.exists() else {}
        if self.on_web and info.get("mimetype") == "text/html":
            return not any((self / root).exists() for root in ("zarr.json", ".zattrs"))
        return info.get("type") == "file"

    def is_dir(self) -> bool:
        return self.exists() and not self.is_file()

    def size(self) -> int:
        return int(self._described()["size"])

    def as_opened(self) -> Stat:
        info = self._described()
        tag = next((str(info[key]) for key in _TAGS if info.get(key)), "")
        return Stat(info["size"], zlib.crc32(tag.encode()))

    def stat(self) -> Stat:
        return self._at(self._base).as_opened()

    def confirm(self) -> None:
        """Refuse an object that is no longer the one that was opened."""
        if self.as_opened() != self.stat():
            raise self.changed()

    def fetch(self, start: int, stop: int) -> bytes:
        def request(system: Any, path: str) -> bytes:
            if len(data := system.cat_file(path, start=start, end=stop)) != stop - start:
                raise ShortReadError
            return bytes(data)

        try:
            return self.ask(request)
        except OSError:
            if self._info:
                with suppress(OSError):
                    self.confirm()
            raise

    def seeks(self) -> bool:
        def request(system: Any, path: str) -> bool:
            headers = {**system.kwargs.get("headers", {}), "Range": "bytes=0-0"}
            with system.open(path, block_size=0, size=1, headers=headers) as stream:
                return bool(stream.r.status == 206)

        return bool(self._described()["size"]) and (not self.on_web or self.ask(request))

    def download(self, file: IO[bytes]) -> None:
        def request(system: Any, path: str) -> None:
            file.seek(0)
            file.truncate()
            with system.open(path, block_size=0 if self.on_web else 8 << 20) as stream:
                while data := stream.read(1 << 20):
                    file.write(data)
            if file.tell() < (self._described()["size"] or 0):
                raise ShortReadError

        self.ask(request)
        self.confirm()

    def read_bytes(self, size: int = 0) -> bytes:
        """Less than the `size` that it should have is a short read, unless the object is short."""

        def request(system: Any, path: str) -> bytes:
            data = system.cat_file(path)
            if len(data) < size and len(data) != system.size(path):
                raise ShortReadError
            return bytes(data)

        return self.ask(request)

    def write_bytes(self, data: bytes) -> None:
        def request(system: Any, path: str) -> None:
            if not system.async_impl:  # those may have real folders
                system.makedirs(system._parent(path), exist_ok=True)
            system.pipe_file(path, data)

        self.ask(request)

    def mkdir(self, parents: bool = False, exist_ok: bool = False) -> None:
        """A prefix exists by its objects."""

    def unlink(self) -> None:
        with suppress(FileNotFoundError):
            self.ask(lambda system, path: system.rm_file(path))

    def listing(self) -> dict[str, int]:
        """The size of each object under this prefix, by its key from here."""

        def request(system: Any, path: str) -> dict[str, int]:
            prefix, found = path.rstrip("/") + "/", system.find(path, detail=True)
            return {
                key.removeprefix(prefix): own["size"]
                for key, own in found.items()
                if key.startswith(prefix) and not key.endswith("/")
            }

        with suppress(FileNotFoundError):
            return self.ask(request)
        return {}

    def lacks(self, folder: str, keys: Iterator[str]) -> str | None:
        """The first of these keys, which all lie in one folder, that has no object."""
        some = list(islice(keys, 4 * AT_ONCE))
        if not self.on_web and len(some) > AT_ONCE:
            with suppress(PermissionError):  # to list is a right of its own
                listed = {f"{folder}/{key}" for key in (self / folder).listing()}
                return next((key for key in chain(some, keys) if key not in listed), None)
        while some:
            if not all(found := at_once(lambda key: (self / key).exists(), some)):
                return some[found.index(False)]
            some = list(islice(keys, 4 * AT_ONCE))
        return None

    def empty(self, first: str = "", keep: str = "") -> None:
        """Remove the objects under this prefix."""
        self.check_claim()
        keys = [key for key in self.listing() if key != keep]
        if first in keys:
            (self / first).unlink()
        at_once(lambda key: (self / key).unlink(), [key for key in keys if key != first])

    def prune(self) -> None:
        """Remove the empty folders, where a protocol has real ones."""

        def request(system: Any, path: str) -> None:
            folders = () if system.async_impl else {path, *system.find(path, withdirs=True)}
            for folder in sorted(folders, reverse=True):
                with suppress(OSError):
                    system.rmdir(folder)

        self.ask(request)

    def check_claim(self) -> None:
        """A bucket has no lock. The last run to start writes its token, and the others stop."""
        if self._claim:
            marker, token = self._claim
            with suppress(FileNotFoundError):
                if marker.read_bytes() == token:
                    return
            raise DisplacedError(f"{self}: another run has taken it over, so this one stops")


class Buffers(MutableMapping[str, Any]):
    """The objects under a prefix, for a Zarr store to read with our retries and messages."""

    def __init__(self, prefix: Remote) -> None:
        self._prefix = prefix

    def __getitem__(self, key: str) -> Any:
        from zarr.core.buffer.cpu import Buffer

        with suppress(FileNotFoundError):
            return Buffer.from_bytes((self._prefix / key).read_bytes())
        raise KeyError(key)

    def __iter__(self) -> Iterator[str]:
        return iter(self._prefix.listing())

    def __len__(self) -> int:
        return len(self._prefix.listing())

    def __setitem__(self, *item: Any) -> None:
        raise PermissionError("it is read-only")

    __delitem__ = __setitem__
