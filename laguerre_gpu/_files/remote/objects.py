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
from .url import ARCHIVES, BUCKETS, S3, WEB, Url, redacted, usual_name

T = TypeVar("T")

# The keys under which fsspec's file systems give a value that changes with an object's content.
_TAGS = "ETag", "etag", "Last-Modified", "LastModified", "mtime", "created", "modify"
_BATCH = 4 * AT_ONCE  # keys that are looked for at once
_STREAMED = 8 << 20  # bytes of a download that are in memory at once


class Remote(Ranged):
    """A URL as a `Named` place of `places.py`. Its `str` and `repr` hold no secret."""

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        self.url = Url.parse(url)
        self.options = options
        # For an output: the marker of its run, and the token that the marker must still hold.
        self.claim: tuple[Remote, bytes] | None = None
        self._info: dict[str, Any] | None = None  # fsspec's description, once it is asked for
        # A chained URL has a connection to itself. Any other shares that of its server.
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
        return usual_name(protocol), *path.split("/")

    @property
    def on_web(self) -> bool:
        return self.url.protocol in WEB

    @property
    def writes_whole(self) -> bool:
        return self.url.protocol in BUCKETS

    @classmethod
    def like(cls, other: "Remote", url: Url) -> Self:
        """The place at `url`, with the options, the connection and the claim of `other`."""
        place = object.__new__(cls)
        place.url = url
        place.options = other.options
        place.claim = other.claim
        place._info = None
        place._chain = other._chain
        return place

    def __truediv__(self, key: str) -> Self:
        return self.like(self, self.url / key)

    @property
    def parent(self) -> Self:
        return self.like(self, replace(self.url, base=self.url.base.rpartition("/")[0]))

    @property
    def is_bucket_or_host(self) -> bool:
        """Whether the URL has no path, so that adding ".partial" would name another server."""
        return len(self.parts) < 3 and self.url.protocol != "memory"

    @property
    def partial(self) -> Self:
        return self.like(self, replace(self.url, base=self.url.base.rstrip("/") + ".partial"))

    def resolved(self) -> Self:
        return self.like(self, self.url)

    def reconnected(self) -> "Remote":
        """The same URL with nothing remembered, not even by a cache within it."""
        return Remote(self.url.whole, self.options)

    def is_same(self, other: object) -> bool:
        return isinstance(other, Remote) and other.parts == self.parts

    def each(self, work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        if self.url.one_request_at_a_time:
            return super().each(work, items)
        return at_once(work, items)

    def ask(self, request: Callable[[FileSystem, str], T]) -> T:
        """Make a request, which takes the file system and this object's path in it."""
        connection = self._chain or shared_connection(self.url, self.options)
        return attempt(self, lambda: connection.run(request, self.url))

    # What it is

    def _described(self) -> dict[str, Any]:
        """The object's size, type and tags from fsspec. Only the first call makes a request."""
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
        """Whether the URL names a file. A page that lists a store's folder is none."""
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
        """The object's present `stat`, and its time.

        S3's ETag is a hash of the content, so only the time shows that equal bytes were written.
        """
        now = self.resolved()
        return now.as_opened(), now._described().get("LastModified")

    def confirm(self) -> None:
        """Refuse an object that is no longer the one that was opened."""
        if self.as_opened() != self.stat():
            raise changed(self)

    # Reading

    def get(self, expected_size: int = 0) -> bytes:
        """Read the whole object.

        A reply shorter than `expected_size` is asked for again, unless the object is that short.
        """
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
        """Whether ranges of the object are cheap to fetch.

        They are not in an archive, which may expand from its start for each range. Nor are they
        over FTP, which ends a range by aborting the transfer.
        """
        if not self._described()["size"] or self._chain or self.url.protocol in (*ARCHIVES, "ftp"):
            return False
        return not self.on_web or self.ask(web.reply_to_a_range).status == 206

    def download(self, file: IO[bytes]) -> None:
        """Copy the whole object into `file`.

        A reply in gzip is left packed, for `sources/streams.py`, which notices if it is cut short.
        """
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
        """Raise if another run has taken this output over.

        A bucket has no lock. So each run writes its token to the marker, and the last one wins.
        Tidying up checks the claim too, so the loser removes nothing.
        """
        if self.claim:
            marker, token = self.claim
            with suppress(FileNotFoundError):
                if marker.get() == token:
                    return
            raise LaguerreError(f"{self}: another run has taken it over, so this one stops")

    def mkdir(self, parents: bool = False, exist_ok: bool = False) -> None:
        """Do nothing: a bucket has no folders, and elsewhere `put` makes those that it needs."""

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
        """Yield the key and the size of each object in this folder and in those below it.

        Keys are relative to this folder. Unless `deep`, a subfolder is one entry.
        """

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
