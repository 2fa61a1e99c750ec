"""A file that grows in a bucket. An object cannot be written in place, so each write is one."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from .objects import Remote
from .ranges import Seeking

_AHEAD = 8  # parts that are fetched while others are sent
_UPLOAD, _MOST_UPLOADS = 16 << 20, 9000  # S3 joins up to 10,000 pieces, of 5 MiB or more


class Parts(Remote):
    """A prefix of objects that are named by their offsets."""

    def open(self, mode: str = "rb", buffering: int = -1) -> Any:
        return _File(self)

    def join(self, target: Remote) -> None:
        """The object appears with the upload's last request, or not at all."""
        sizes = {int(key): size for key, size in self.listing().items()}
        offsets, end = sorted(sizes), 0
        for offset in offsets:
            if offset != end:
                raise OSError(f"the part of {target} at byte {end} is missing")
            end += sizes[offset]

        def parts() -> Iterator[bytes]:
            with ThreadPoolExecutor(_AHEAD) as pool:
                coming: deque[Future[bytes]] = deque()
                for at in offsets:
                    coming.append(pool.submit((self / str(at)).read_bytes, sizes[at]))
                    if len(coming) > _AHEAD:
                        yield coming.popleft().result()
                yield from (part.result() for part in coming)

        def upload(system: Any, path: str) -> None:
            size = max(_UPLOAD, end // _MOST_UPLOADS)
            file = system.open(path, "wb", block_size=size, autocommit=False)
            try:
                for part in parts():
                    file.write(part)
                file.close()
                self.check_claim()
                file.commit()
            except BaseException:
                with suppress(Exception):
                    file.discard()
                with suppress(AttributeError):
                    file.closed = True  # or it would send its buffer when it is collected
                raise

        if end <= _UPLOAD:
            whole = b"".join(parts())
            self.check_claim()
            target.write_bytes(whole)
        else:
            target.ask(upload, patient=True)


class _File(Seeking):
    """A read must start where a write did, and stay within it."""

    def __init__(self, parts: Parts) -> None:
        self._parts, self._start, self._part = parts, 0, b""

    def readinto(self, buffer: Any) -> int:
        into = memoryview(buffer).cast("B")
        if len(into) and not 0 <= self._place - self._start < len(self._part):
            self._start, self._part = self._place, (self._parts / str(self._place)).read_bytes()
        data = memoryview(self._part)[self._place - self._start :][: len(into)]
        into[: len(data)] = data
        self._place += len(data)
        return len(data)

    def write(self, data: Any) -> int:
        if data := bytes(data):
            self._parts.check_claim()
            (self._parts / str(self._place)).write_bytes(data)
        self._place += len(data)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        return size or 0
