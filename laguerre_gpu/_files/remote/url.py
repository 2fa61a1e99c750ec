"""The text of a URL, as fsspec writes them.

A URL may be a chain. `zip://a.sgy::s3://bucket/a.zip` is a file within an archive, and
`simplecache::s3://bucket/a.sgy` is read through a cache.
"""

import re
from dataclasses import dataclass, replace
from typing import Self
from urllib.parse import quote

from ..._errors import LaguerreError

WEB = "http", "https"
S3 = "s3", "s3a"
GOOGLE = "gs", "gcs"
AZURE = "az", "abfs", "abfss"
# These have no real folders, and write an object whole or not at all.
BUCKETS = *S3, *GOOGLE, *AZURE
ARCHIVES = "zip", "tar", "libarchive"

# A password with a /, ? or # in it. What follows such a mark would pass for a path, and be shown.
_BROKEN_LOGIN = re.compile(r"\b(https?|s?ftp|ssh|smb)://[^/?#@:\[]*:(?!\d*[/?#])[^@]*[/?#][^@]*@")
_CACHES = re.compile(r"(\w+::)*")
_RESERVED = "%/:?#[]@!$&'()*+,;="  # with letters, digits and -._~, all that a URL may hold


def usual_name(protocol: str) -> str:
    """The one name for a protocol that has several, such as "s3" for "s3a"."""
    return next((names[0] for names in (S3, GOOGLE, AZURE) if protocol in names), protocol)


def redacted(url: str) -> str:
    """The URL without its user, password, query and fragment, which may hold secrets."""
    end = "[?#]" if url.startswith(WEB) else "[?]"
    # On Azure, a name with no password before the "@" is the container.
    login = "://[^/]*:[^/]*@" if url.startswith(AZURE) else "://[^/]*@"
    return re.sub(login, "://", re.split(end, url)[0])


def as_sent(url: str) -> str:
    """Encode what no web address may hold, such as a space, and leave the rest as it is written."""

    def encoded(link: re.Match[str]) -> str:
        return link[1] + quote(re.sub("%(?![0-9a-fA-F]{2})", "%25", link[2]), _RESERVED)

    return re.sub(r"((?:^|::)https?://[^/?]*)(.*)", encoded, url, count=1)


@dataclass(frozen=True, repr=False)
class Url:
    """A URL in four parts, which end to end give its text. Its `str` holds no secret."""

    caches: str  # such as "simplecache::"
    base: str  # the protocol, the server and the path
    query: str  # from the "?"
    archive: str  # from the "::", where the archive lies that holds it

    @classmethod
    def parse(cls, text: str) -> Self:
        if _BROKEN_LOGIN.search(text):
            raise LaguerreError("a password in a URL must hold no /, ? or #; use storage options")
        rest = _CACHES.sub("", text, count=1)
        caches = text.removesuffix(rest)
        protocol = rest.partition(":")[0]
        archive = ""
        if protocol in WEB:
            rest = rest.partition("#")[0]
            if rest.endswith("/"):  # fsspec's caches would drop the slash, and read something else
                caches = ""
        elif link := re.search("::" if protocol in ARCHIVES else r"(::\w+)+://", rest):
            archive = rest[link.start() :]
            rest = rest[: link.start()]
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
        """The protocol of each link of the chain, from the outermost."""
        inner = re.findall(r"::(\w+)(?=::|://)", self.archive.partition("?")[0])
        return [*self.caches.split("::")[:-1], self.protocol, *inner]

    @property
    def is_chained(self) -> bool:
        return bool(self.caches or self.archive)

    @property
    def one_request_at_a_time(self) -> bool:
        """Whether threads must take turns, as the file system may have one socket or file position.

        Buckets and the web need no turns: fsspec runs them on an event loop, with many connections.
        """
        return self.is_chained or self.protocol not in (*WEB, *BUCKETS)

    def path(self) -> str:
        """The name under which fsspec's file system knows the object."""
        from fsspec.core import strip_protocol

        return str(strip_protocol(as_sent(self.base + self.query)))

    def __str__(self) -> str:
        return self.caches + redacted(self.base) + redacted(self.archive)

    def __truediv__(self, key: str) -> Self:
        """The URL of a key in this folder. It is not parsed, so no key can chain another URL."""
        key = quote(key) if self.protocol in WEB else key
        return replace(self, base=f"{self.base.rstrip('/')}/{key}")
