"""What lies at a URL: one object, or a folder of them."""

import shutil
import zlib
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import IO, Any, Self, TypeVar
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from ..._errors import LaguerreError
from . import s3, web
from .ranges import Ranged, Stat, changed
from .requests import AT_ONCE, CutShortError, DeniedError, FileSystem, at_once, attempt
from .systems import Connection, shared_connection
from .url import ARCHIVES, BUCKETS, S3, WEB, Url, redacted

T = TypeVar("T")

_TAGS = "ETag", "etag", "Last-Modified", "LastModified", "mtime", "created", "modify"
_BATCH = 4 * AT_ONCE  # keys that are looked for at once
_STREAMED = 8 << 20  # bytes at once


class DisplacedError(LaguerreError):
    """Another run has taken the output over, so this one must not even tidy up."""


class Remote(Ranged):
    """A URL as a `Named` place of `places.py`. Its `str` and `repr` hold no secret."""

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        self.url, self.options = Url.parse(url), options
        self.claim: tuple[Remote, bytes] | None = None  # an object, and the token it must hold
        self._info: dict[str, Any] | None = None
        self._chain = Connection(self.url, options) if self.url.is_chained else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_base" in state:  # as version 3 pickled it
            Remote.__init__(
                self, state["_base"] + state["query"] + state["_chain"], state["options"]
            )
            state = {"_info": state["_info"]}
        vars(self).update(state)

    def __str__(self) -> str:
        return str(self.url)

    @property
    def name(self) -> str:
        return unquote(self.parts[-1]) if self.on_web else self.parts[-1]

    @property
    def parts(self) -> tuple[str, ...]:
        protocol, _, path = redacted(self.url.base).rstrip("/").partition("://")
        return "s3" if protocol in S3 else protocol, *path.split("/")

    @property
    def on_web(self) -> bool:
        return self.url.protocol in WEB

    @property
    def writes_whole(self) -> bool:
        return self.url.protocol in BUCKETS

    @classmethod
    def like(cls, other: "Remote", url: Url) -> Self:
        """A place that shares another's options, connection and claim, and remembers nothing."""
        place = object.__new__(cls)
        vars(place).update(vars(other), url=url, _info=None)
        return place

    def __truediv__(self, key: str) -> Self:
        return self.like(self, self.url / key)

    @property
    def parent(self) -> Self:
        return self.like(self, replace(self.url, base=self.url.base.rpartition("/")[0]))

    @property
    def is_server(self) -> bool:
        """Whether it is a whole bucket or host, so that the name beside it is somebody else's."""
        return len(self.parts) < 3 and self.url.protocol != "memory"

    @property
    def partial(self) -> Self:
        return self.like(self, replace(self.url, base=self.url.base.rstrip("/") + ".partial"))

    def resolved(self) -> Self:
        return self.like(self, self.url)

    def is_same(self, other: object) -> bool:
        return isinstance(other, Remote) and other.parts == self.parts

    def each(self, work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        if self.url.takes_one_request:
            return super().each(work, items)
        return at_once(work, items)

    def ask(self, request: Callable[[FileSystem, str], T]) -> T:
        """Make a request, which takes the file system and this object's path in it."""
        connection = self._chain or shared_connection(self.url, self.options)
        return attempt(self, lambda: connection.run(request, self.url))

    # What it is

    def _described(self) -> dict[str, Any]:
        if self._info is None:
            try:
                self._info = self.ask(lambda system, path: system.info(path))
            except OSError as error:
                if self.url.protocol in S3 and "(status 400)" in str(error):
                    self.fetch(0, 1)  # unlike a HEAD, a GET is told why, as that a token expired
                raise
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

    def is_symlink(self) -> bool:
        return False

    def is_dir(self) -> bool:
        return self.exists() and not self.is_file()

    def size(self) -> int:
        return int(self._described()["size"])

    def as_opened(self) -> Stat:
        info = self._described()
        tag = next((str(info[key]) for key in _TAGS if info.get(key)), "")
        return Stat(info["size"], zlib.crc32(tag.encode()))

    def stat(self) -> Stat:
        return self.resolved().as_opened()

    def revision(self) -> tuple[object, ...]:
        """S3's ETag is a hash of the content, so only the time shows that it was written again."""
        now = self.resolved()
        return now.as_opened(), now._described().get("LastModified")

    def confirm(self) -> None:
        """Refuse an object that is no longer the one that was opened."""
        if self.as_opened() != self.stat():
            raise changed(self)

    # Reading

    def get(self, expected_size: int = 0) -> bytes:
        """Less than is expected counts as a fault of the network, unless the object is short."""
        if self.url.caches and "cache_storage" in repr(self.options):
            raise LaguerreError(
                f"{self}: a cache that is kept could mix the chunks of two stores; leave "
                "cache_storage out, or copy the store"
            )
        options = {"auto_decompress": True} if self.on_web and not self._chain else {}

        def request(system: FileSystem, path: str) -> bytes:
            data = system.cat_file(path, **options)
            if len(data) < expected_size and len(data) != system.size(path):
                raise CutShortError
            return bytes(data)

        return self.ask(request)

    def last_bytes(self, count: int) -> bytes:
        if self.url.protocol not in BUCKETS:  # others may not count from the end
            return self.get()[-count:]
        return bytes(self.ask(lambda system, path: system.cat_file(path, start=-count)))

    def fetch(self, start: int, stop: int) -> bytes:
        def request(system: FileSystem, path: str) -> bytes:
            if len(data := system.cat_file(path, start=start, end=stop)) != stop - start:
                raise CutShortError
            return bytes(data)

        try:
            return self.ask(request)
        except OSError:
            if self._info:
                with suppress(OSError):
                    self.confirm()
            raise

    def seeks(self) -> bool:
        """An archive may expand from its start for each range, and FTP aborts a transfer."""
        if not self._described()["size"] or self._chain or self.url.protocol in (*ARCHIVES, "ftp"):
            return False
        return not self.on_web or self.ask(web.reply_to_a_range).status == 206

    def download(self, file: IO[bytes]) -> None:
        """A gzip stream is left packed, for our own reader, which notices if it is cut short."""
        size = self._described()["size"]
        options = {"block_size": 0 if self.on_web else _STREAMED}  # with 0, it is one request
        if self.on_web and size is None and not self._chain:
            encoding = self.ask(web.reply_to_a_range).headers.get("Content-Encoding", "")
            options["auto_decompress"] = "gzip" not in encoding.lower()

        def request(system: FileSystem, path: str) -> None:
            file.seek(0)
            file.truncate()
            if self.url.protocols == ["ftp"]:
                system.get_file(path, file)  # in one transfer
            else:
                with system.open(path, **options) as stream:
                    shutil.copyfileobj(stream, file, _STREAMED)
            if size is not None and file.tell() != size:
                if self.url.caches:
                    raise LaguerreError(f"{self}: its cached copy has another size; remove that")
                raise CutShortError

        self.ask(request)
        self.confirm()

    # Writing

    def check_claim(self) -> None:
        """A bucket has no lock. The last run to start writes its token, and the others stop."""
        if self.claim:
            marker, token = self.claim
            with suppress(FileNotFoundError):
                if marker.get() == token:
                    return
            raise DisplacedError(f"{self}: another run has taken it over, so this one stops")

    def mkdir(self, parents: bool = False, exist_ok: bool = False) -> None:
        """A bucket has no folders, and elsewhere a write makes those that it needs."""

    def make_parent(self) -> None:
        if self.url.protocol not in BUCKETS:
            self.parent.ask(lambda system, path: system.makedirs(path, exist_ok=True))

    def put(self, *pieces: bytes | memoryview) -> None:
        data = b"".join(pieces)
        self.make_parent()
        self.ask(lambda system, path: system.pipe_file(path, data))

    def unlink(self) -> None:
        """Remove the object, if it is there. FTP would call a missing one forbidden."""
        if self.url.protocol in BUCKETS or self.resolved().exists():
            with suppress(FileNotFoundError):
                self.ask(lambda system, path: system.rm_file(path))

    # As a folder

    def listing(self, deep: bool = True) -> Iterator[tuple[str, int]]:
        """Yield each object's key, from here, and its size. If not `deep`, each entry's."""

        def request(system: FileSystem, path: str) -> list[tuple[str, int]]:
            found = (
                system.find(path, detail=True).values() if deep else system.ls(path, detail=True)
            )
            prefix = f"{path.strip('/')}/".lstrip("/")
            named = ((entry["name"].strip("/"), entry["size"]) for entry in found)
            return [(name[len(prefix) :], size) for name, size in named if name.startswith(prefix)]

        if self.url.protocol in S3:
            yield from s3.listing(self.ask, deep)
        else:
            with suppress(FileNotFoundError):
                yield from self.ask(request)

    def entries(self) -> set[str]:
        sizes = dict(self.listing(deep=False))
        # A bucket with versions may still show a folder whose objects have all been deleted.
        if self.url.protocol in S3 and sizes and not any(sizes.values()):
            return set(sizes) if any(self.listing()) else set()
        return set(sizes)

    def first_missing(self, folder: str, keys: Iterator[str]) -> str | None:
        """The first of these keys, which all lie in one folder, that has no object."""
        batch = list(islice(keys, _BATCH))
        if len(batch) > AT_ONCE and not self.on_web:
            with suppress(DeniedError):  # to list is a right of its own
                # A key's hash takes 8 bytes, and its text about 100.
                listed = (hash(f"{folder}/{key}") for key, _ in (self / folder).listing())
                hashes = np.sort(np.fromiter(listed, np.int64))
                return next((key for key in chain(batch, keys) if not _has(hashes, key)), None)
        while batch:
            if not all(found := at_once(lambda key: (self / key).exists(), batch)):
                return batch[found.index(False)]
            batch = list(islice(keys, _BATCH))
        return None


def _has(sorted_hashes: NDArray[np.int64], key: str) -> bool:
    place = sorted_hashes.searchsorted(hash(key))
    return bool(place < len(sorted_hashes) and sorted_hashes[place] == hash(key))


class Buffers(MutableMapping[str, Any]):
    """The objects under a prefix, for a Zarr store to read with our retries and messages."""

    def __init__(self, prefix: Remote) -> None:
        self._prefix = prefix

    def __getitem__(self, key: str) -> Any:
        from zarr.core.buffer.cpu import Buffer

        with suppress(FileNotFoundError):
            return Buffer.from_bytes((self._prefix / key).get())
        raise KeyError(key)

    def __iter__(self) -> Iterator[str]:
        return (key for key, _ in self._prefix.listing())

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __setitem__(self, *item: object) -> None:
        raise PermissionError("it is read-only")

    __delitem__ = __setitem__
