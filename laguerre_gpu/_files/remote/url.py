"""The text of a URL, as fsspec writes them.

A URL may be a chain. `zip://a.sgy::s3://bucket/a.zip` is a file within an archive, and
`simplecache::s3://bucket/a.sgy` is read through a cache.
"""

import re
from dataclasses import dataclass, replace
from typing import Self
from urllib.parse import quote

from ..._errors import LaguerreError

WEB, S3, GOOGLE = ("http", "https"), ("s3", "s3a"), ("gs", "gcs")
# These have no real folders, and write an object whole or not at all.
BUCKETS = *S3, *GOOGLE, "az", "abfs", "abfss"
ARCHIVES = "zip", "tar", "libarchive"

_CACHES = re.compile(r"(\w+::)*")
_RESERVED = "%/:?#[]@!$&'()*+,;="  # with letters, digits and -._~, all that a URL may hold


def redacted(url: str) -> str:
    """Without a user, a password, a query or a fragment."""
    end = "[?#]" if url.startswith(WEB) else "[?]"
    return re.sub("://[^/]*@", "://", re.split(end, url)[0])


def as_sent(url: str) -> str:
    """Encode what no web address may hold, such as a space, and leave the rest as it is written."""

    def encoded(link: re.Match[str]) -> str:
        return link[1] + quote(re.sub("%(?![0-9a-fA-F]{2})", "%25", link[2]), _RESERVED)

    return re.sub(r"((?:^|::)https?://[^/?]*)(.*)", encoded, url, count=1)


@dataclass(frozen=True, repr=False)
class Url:
    """Its four parts, end to end, are the URL. Its `str` holds no secret."""

    caches: str  # such as "simplecache::"
    base: str  # the protocol, the server and the path
    query: str  # from the "?"
    archive: str  # from the "::", where the archive lies that holds it

    @classmethod
    def parse(cls, text: str) -> Self:
        rest = _CACHES.sub("", text, count=1)
        caches, protocol, archive = text.removesuffix(rest), rest.partition(":")[0], ""
        if protocol in WEB:
            rest = rest.partition("#")[0]
            if rest.endswith("/"):  # fsspec's caches would drop the slash, and read something else
                caches = ""
        elif link := re.search("::" if protocol in ARCHIVES else r"(::\w+)+://", rest):
            rest, archive = rest[: link.start()], rest[link.start() :]
        base, mark, query = rest.partition("?")
        if query == "versionId=":
            raise LaguerreError(f"{redacted(base)}: its versionId is empty; give one, or none")
        return cls(caches, base if protocol in WEB else base.rstrip("/"), mark + query, archive)

    @property
    def whole(self) -> str:
        return self.caches + self.base + self.query + self.archive

    @property
    def protocol(self) -> str:
        return self.base.partition(":")[0]

    @property
    def protocols(self) -> list[str]:
        """That of each link of the chain, from the outermost."""
        inner = re.findall(r"::(\w+)(?=::|://)", self.archive.partition("?")[0])
        return [*self.caches.split("::")[:-1], self.protocol, *inner]

    @property
    def is_chained(self) -> bool:
        return bool(self.caches or self.archive)

    @property
    def takes_one_request(self) -> bool:
        """Whether its file system may have one socket, or one file position, for all threads.

        Those of buckets and the web do not: they run on an event loop, with a pool of connections.
        """
        return self.is_chained or self.protocol not in (*WEB, *BUCKETS)

    def path(self) -> str:
        """Its name within its file system."""
        from fsspec.core import strip_protocol

        return str(strip_protocol(as_sent(self.base + self.query)))

    def __str__(self) -> str:
        return self.caches + redacted(self.base) + redacted(self.archive)

    def __truediv__(self, key: str) -> Self:
        """The text is not parsed again, so no key from a listing can chain another URL to it."""
        key = quote(key) if self.protocol in WEB else key
        return replace(self, base=f"{self.base.rstrip('/')}/{key}")
