"""Requests through fsspec: tried again after a fault, and refused in our own words.

The libraries' messages quote URLs and options, which may hold secrets, so none is passed on.
"""

import errno
import os
import random
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple, TypeAlias, TypeVar

from ..._errors import LaguerreError
from ..._threads import run_on_threads

T = TypeVar("T")
FileSystem: TypeAlias = Any  # one of fsspec's, which has no types

TRIES = 5
FIRST_PAUSE = 0.25  # seconds before the second try. Each further pause is twice as long
MOST_WAIT = 300  # seconds for one request, where the server asks for the pauses
AT_ONCE = 32  # requests for one block

# Errors by the name of their class, or by S3's code, since their libraries need not be installed.
_MISUSE = {"ParamValidationError", "InvalidURL", "TypeError", "ValueError", "NotImplementedError"}
_NO_CREDENTIALS = {"NoCredentialsError", "PartialCredentialsError", "ProfileNotFound"}
_EXPIRED = {"ExpiredError", "ExpiredToken", "TokenRefreshRequired", "UnauthorizedSSOTokenError"}
_EXPIRED |= {"TokenRetrievalError"}
_DENIED = {"PermissionError", "error_perm"}


class CutShortError(ConnectionError):
    """A reply had fewer bytes than it should."""


class ExpiredError(Exception):
    """A web server said that a token or a signature is too old."""


class DeniedError(PermissionError):
    """Valid credentials lack this one right, so other requests may still succeed."""


def at_once(work: Callable[[Any], T], items: Sequence[Any], most: int = AT_ONCE) -> list[T]:
    """The results of work that waits for a server, done on up to `most` threads."""
    results: list[Any] = [None] * len(items)

    def keep_result(index: int) -> None:
        results[index] = work(items[index])

    run_on_threads(keep_result, len(items), most)
    return results


def attempt(name: object, request: Callable[[], T]) -> T:
    """Make a request until it succeeds, fails for good, or has had its tries."""
    n_failures = 0
    waited = 0.0
    while True:
        try:
            return request()
        except (LaguerreError, MemoryError):
            raise
        except Exception as error:
            fault = _fault_of(error)
        # Out here, the library's error is not chained to ours.
        if lasting := _lasting_error(str(name), fault):
            raise lasting
        pause = _asked_pause(fault.headers)
        if pause is None:
            n_failures += 1
            pause = FIRST_PAUSE * 2 ** (n_failures - 1) * random.uniform(1, 1.5)
        if n_failures == TRIES:
            raise OSError(errno.EIO, f"a request for {name} failed {TRIES} times ({fault.words})")
        waited += pause
        if waited > MOST_WAIT:
            wait = f"a wait of {waited:.0f} s in all, and the limit is {MOST_WAIT} s"
            raise OSError(errno.EIO, f"the server of {name} asks for {wait} ({fault.words})")
        time.sleep(pause)


class _Fault(NamedTuple):
    kinds: set[str]  # the names of the error's classes, and S3's code for it
    status: int  # HTTP's, or 0
    headers: Mapping[str, str]  # of the reply
    words: str  # for a message


def _fault_of(error: BaseException) -> _Fault:
    """What went wrong, from the errors of aiohttp, botocore and gcsfs."""
    while isinstance(error, FileNotFoundError) and str(error).startswith("http"):
        if error.__cause__ is None:
            break
        error = error.__cause__  # on the web, fsspec's `info` calls every fault a missing file
    kinds = {kind.__name__ for kind in type(error).__mro__}
    status = 0
    headers = {}
    for link in (error.__cause__, error):
        number = getattr(link, "status", None) or getattr(link, "code", None)
        if isinstance(reply := getattr(link, "response", None), dict):
            kinds.add(reply.get("Error", {}).get("Code"))
            status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
            headers = reply.get("ResponseMetadata", {}).get("HTTPHeaders", {})
        elif isinstance(number, int) and number >= 300:
            status = number
            headers = getattr(link, "headers", None) or {}
    code = error.errno if isinstance(error, OSError) else None
    # The codes up to EIO name no cause: s3fs gives EIO for any fault, and SSL's count from 1.
    words = os.strerror(code) if code and code > errno.EIO else type(error).__name__
    if kinds & {"CutShortError", "ClientPayloadError"}:
        words = "the reply is cut short"
    return _Fault(kinds, status, headers, f"status {status}" if status else words)


def _lasting_error(name: str, fault: _Fault) -> Exception | None:
    """The error to raise for a fault, or None if another try may succeed."""
    kinds = fault.kinds
    status = fault.status
    if status >= 500 or status in (408, 429):
        return None
    if kinds & _EXPIRED:
        return PermissionError(errno.EACCES, "The access token or signature has expired", name)
    if status == 404 or "FileNotFoundError" in kinds:
        return FileNotFoundError(errno.ENOENT, "No such object", name)
    if kinds & _NO_CREDENTIALS:
        return PermissionError(errno.EACCES, "No credentials were found", name)
    if status in (401, 403) or kinds & _DENIED:
        return DeniedError(errno.EACCES, "Access is denied", name)
    if status >= 300:
        return OSError(errno.EIO, f"a request for {name} was refused (status {status})")
    if kinds & _MISUSE and "OSError" not in kinds:
        return LaguerreError(
            f"{name}: fsspec cannot use this URL with these storage options ({fault.words}); "
            "check both"
        )
    return None


def _asked_pause(headers: Mapping[str, str]) -> float | None:
    """The seconds that Retry-After gives as a number or a date, or None if it gives neither.

    They are at least 1, so that a server which always asks for none still meets `MOST_WAIT`.
    """
    asked = headers.get("retry-after", "")
    with suppress(ValueError):
        if asked.isdigit():
            return max(1.0, float(asked))
        return max(1.0, parsedate_to_datetime(asked).timestamp() - time.time())
    return None
