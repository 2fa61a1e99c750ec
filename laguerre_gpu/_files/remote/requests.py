"""Requests through fsspec: tried again after a fault, and refused in our own words.

The libraries' messages quote URLs and options, which may hold secrets, so none is passed on.
"""

import errno
import os
import random
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from ..._errors import LaguerreError
from ..._threads import Lock, run_on_threads

T = TypeVar("T")

TRIES, FIRST_PAUSE = 5, 0.25  # the pause doubles, in seconds
AT_ONCE = 32  # requests for one block
WEB = "http", "https"
_KEPT, _SILENCE = 16, 60  # file systems; seconds that a web server may take to go on
_MISUSE = {"ParamValidationError", "InvalidURL", "TypeError", "ValueError", "NotImplementedError"}
_NO_CREDENTIALS = {"NoCredentialsError", "PartialCredentialsError", "ProfileNotFound"}

_lock = Lock()
_systems: dict[Any, Any] = {}


class ShortReadError(ConnectionError):
    pass


def at_once(work: Callable[[Any], T], items: Sequence[Any], most: int = AT_ONCE) -> list[T]:
    results: list[Any] = [None] * len(items)

    def one(index: int) -> None:
        results[index] = work(items[index])

    run_on_threads(one, len(items), most)
    return results


def attempt(name: object, request: Callable[[], T], tries: int | None = None) -> T:
    for done in range(tries := tries or TRIES):
        time.sleep(done and FIRST_PAUSE * 2 ** (done - 1) * random.uniform(1, 1.5))
        try:
            return request()
        except (LaguerreError, MemoryError):
            raise
        except Exception as error:
            verdict = _verdict(str(name), error)
        if not isinstance(verdict, str):
            raise verdict
    raise OSError(errno.EIO, f"a request for {name} failed {tries} times ({verdict})")


def _verdict(name: str, error: BaseException) -> Exception | str:
    """What to raise, or the name of a fault that may pass."""
    while name.startswith(WEB) and error.__cause__ and isinstance(error, FileNotFoundError):
        error = error.__cause__  # on the web, `info` calls every fault a missing file
    status = _status(error) or _status(error.__cause__)
    kinds = {kind.__name__ for kind in type(error).__mro__}
    if status >= 500 or status in (408, 429):
        return f"status {status}"
    if status == 404 or isinstance(error, FileNotFoundError):
        return FileNotFoundError(errno.ENOENT, "No such object", name)
    if kinds & _NO_CREDENTIALS:
        return PermissionError(errno.EACCES, "No credentials were found", name)
    if status in (401, 403) or isinstance(error, PermissionError):
        return PermissionError(errno.EACCES, "Access is denied", name)
    if status >= 300:
        return OSError(errno.EIO, f"a request for {name} was refused (status {status})")
    if kinds & _MISUSE and not isinstance(error, OSError):
        return LaguerreError(
            f"{name}: fsspec cannot use this URL with these storage options "
            f"({type(error).__name__}); check both"
        )
    code = error.errno if isinstance(error, OSError) else None
    return os.strerror(code) if code and code > errno.EIO else type(error).__name__


def _status(error: BaseException | None) -> int:
    """As aiohttp, botocore and gcsfs give it."""
    reply = getattr(error, "response", None)
    status = getattr(error, "status", None) or getattr(error, "code", None)
    if isinstance(reply, dict):
        status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return status if isinstance(status, int) else 0


def _fsspec(name: object, protocol: str = "memory") -> Any:
    try:
        import fsspec

        fsspec.get_filesystem_class(protocol)
    except ImportError:
        ours = protocol in (*WEB, "s3", "s3a", "memory")
        remedy = "pip install 'laguerre_gpu[cloud]'" + " and fsspec's package for it" * (not ours)
        raise LaguerreError(f"{name}: such a URL needs the extra cloud: {remedy}") from None
    except ValueError:
        raise LaguerreError(f"{name}: fsspec knows no protocol {protocol!r}") from None
    return fsspec


def is_by_protocol(name: object, options: Mapping[str, Any]) -> bool:
    """Whether they are of the form ``{"s3": {...}, "https": {...}}``."""
    known = _fsspec(name).available_protocols()
    return all(key in known and isinstance(own, Mapping) for key, own in options.items())


def filesystem(name: object, origin: str, options: Mapping[str, Any], patient: bool) -> Any:
    """One for each server and set of credentials. Only a `patient` one tries again by itself."""
    protocol = origin.partition(":")[0]
    fsspec = _fsspec(name, protocol)
    if "::" not in origin and is_by_protocol(name, options):
        options = options.get(protocol, {})
    options, s3 = dict(options), protocol in ("s3", "s3a")
    if "::" not in origin:
        options |= {"skip_instance_cache": True, "use_listings_cache": False}
    if s3:
        config: Any = {"retries": {"total_max_attempts": TRIES if patient else 1}}
        config = {"max_pool_connections": 2 * AT_ONCE, **config, **options.get("config_kwargs", {})}
        # Otherwise s3fs asks for an object's size before it fetches it.
        options = {"max_concurrency": 1, **options, "config_kwargs": config}
    if protocol in WEB:
        import aiohttp

        limit = aiohttp.ClientTimeout(sock_connect=_SILENCE, sock_read=_SILENCE)
        options["client_kwargs"] = {"timeout": limit, **options.get("client_kwargs", {})}
    if "::" in origin:  # an archive or a cache, which would go stale
        return fsspec.url_to_fs(origin, **options)[0]
    credentials = [item for item in os.environ.items() if item[0].startswith(("AWS_", "FSSPEC_"))]
    key = os.getpid(), origin, repr(options), repr(credentials)
    with _lock:
        if key not in _systems:
            system = fsspec.url_to_fs(origin, **options)[0]
            if s3:
                system.retries = 1
                system.connect()  # or each of many threads would
            _systems[key] = system
            if len(_systems) > _KEPT:
                del _systems[next(iter(_systems))]
        return _systems[key]
