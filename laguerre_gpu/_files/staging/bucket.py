"""Outputs at a URL, which has no rename and no lock.

A file grows as parts in `OUT.partial/result`, and is then uploaded as one object.

A store opens only while it has its `zarr.json`, so that is written last and removed first. A new
store goes straight to its place. One that replaces another is finished in `OUT.partial/result`,
and then copied over the old one. So at every moment, one of the two places has a whole store.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

from ..._errors import LaguerreError
from ..places import Place
from ..remote.objects import Remote
from ..remote.parts import Parts
from ..remote.requests import at_once
from ..remote.url import BUCKETS, GOOGLE, S3
from ..store.format import MARKER, RESULT, ROOT, foreign_content, foreign_entry
from .base import JOB, Staging

_REPLACING = "replacing"  # an empty object, which tells a resumed run that its store is in RESULT
_BATCH = 1000  # objects that are copied or removed between two looks at the claim
_FILES_AT_ONCE = 4


class BucketStaging(Staging):
    _target: Remote
    folder: Remote

    def __init__(
        self,
        name: Remote,
        overwrite: bool,
        sources: Sequence[Place | None],
        names: Sequence[str] | None,
        is_store: bool,
    ) -> None:
        if name.on_web or name.url.query or name.url.is_chained or name.is_server:
            raise LaguerreError(
                f"{name}: an output's URL must name a place within a bucket, without a query"
            )
        self._is_store = is_store
        self._marker, self._token = name.partial / MARKER, uuid.uuid4().hex.encode()
        claimed = name.resolved()
        claimed.claim = self._marker, self._token
        super().__init__(claimed, overwrite, sources, names)
        if not is_store:
            self.result = Parts.like(self.folder, self.folder.url / RESULT)

    def _is_taken(self) -> bool:
        target = self._target.resolved()
        looks: list[Callable[[], Any]] = [target.is_file, target.entries]
        is_file, entries = at_once(lambda look: look(), looks)
        if not self._is_store:
            self._never_overwrite("is a folder" if entries else None)
            return bool(is_file)
        self._never_overwrite("is a file" if is_file else None)
        if not entries or (self._found and ROOT not in entries):  # an unfinished store
            self._never_overwrite(foreign_entry(entries))
            return False
        self._never_overwrite(foreign_content(target, entries))
        return JOB not in self._found  # a run that may be resumed has been allowed this place

    @contextmanager
    def _locked(self, resumable: bool) -> Iterator[None]:
        if JOB in self._found and resumable:
            self.keeps = True  # and until the job is known, no run that is at work is displaced
        else:
            if JOB in self._found:
                self._check_as_new_run()
            self.take()
        yield

    def _check_as_new_run(self) -> None:
        self._found -= {JOB}
        self._check_target()

    def take(self) -> None:
        self._marker.put(self._token)
        is_staged = RESULT in self._found and (self.folder / RESULT / ROOT).is_file()
        if is_staged and not (self._target / ROOT).exists():
            self._replace_store()  # a run stopped halfway through this
        if self._is_store:
            self.result = self.folder / RESULT if _REPLACING in self._found else self._target

    def clear(self) -> None:
        self.keeps, self.contested = True, bool(self._found)
        if JOB in self._found:
            self.take()
        if self._is_store:
            self._check_as_new_run()  # a store may have appeared since the last look
        if self._found:
            self._empty_folder()
        if self._is_store:
            self._choose_result()
        self.keeps = False

    def _choose_result(self) -> None:
        entries = self._target.entries()
        if ROOT in entries:
            (self.folder / _REPLACING).put()
            self.result = self.folder / RESULT
        else:
            self.result = self._target
            if entries:
                _empty(self._target)

    def has_result(self) -> bool:
        return True  # each block is checked anyway

    def log(self, job: int, index: int, line: str) -> None:
        (self.folder / f"blocks-{job}/{index}").put(line.encode())

    def logged(self, job: int) -> list[str]:
        folder = self.folder / f"blocks-{job}"
        keys = [key for key, _ in folder.listing()] if self._found else []
        return at_once(lambda key: (folder / key).get().decode(errors="replace"), keys)

    def _commit(self) -> None:
        result = self.result
        if isinstance(result, Parts):
            self._check_target()
            if self._names is None:
                return result.join(self._target)
            join = lambda name: (result / name).join(self._target / name)  # noqa: E731
            at_once(join, self._names, _FILES_AT_ONCE)
        elif result is not self._target:
            self._replace_store()

    def _replace_store(self) -> None:
        old, new = self._target, self.folder / RESULT
        self._never_overwrite(foreign_entry(old.entries()))
        old.check_claim()
        (old / ROOT).unlink()
        _empty(old)
        _for_each_object(new, lambda key: _copy(new / key, old / key), but=ROOT)
        old.check_claim()
        _copy(new / ROOT, old / ROOT)

    def _abandon(self) -> None:
        if self.result is self._target and not (self._target / ROOT).exists():
            _empty(self._target)
            _prune(self._target)
        self._remove()

    def _empty_folder(self) -> None:
        """The two objects that vouch for the others go first."""
        self.folder.check_claim()
        at_once(Remote.unlink, [self.folder / JOB, self.folder / RESULT / ROOT])
        _empty(self.folder, but=MARKER)

    def _remove(self) -> None:
        self._empty_folder()
        self._marker.unlink()
        _prune(self.folder)


def _for_each_object(folder: Remote, work: Callable[[str], None], but: str) -> None:
    keys = (key for key, _ in folder.listing() if key != but)
    while batch := list(islice(keys, _BATCH)):
        folder.check_claim()
        at_once(work, batch)


def _empty(folder: Remote, but: str = "") -> None:
    _for_each_object(folder, lambda key: (folder / key).unlink(), but)


def _copy(source: Remote, target: Remote) -> None:
    if target.url.protocol in (*S3, *GOOGLE):  # whose servers copy, and reply when it is done
        target.ask(lambda system, path: system.cp_file(source.url.path(), path))
    else:
        target.put(source.get())


def _prune(folder: Remote) -> None:
    """Remove the empty folders, where a protocol has real ones."""

    def request(system: Any, path: str) -> None:
        for name in sorted({path, *system.find(path, withdirs=True)}, reverse=True):
            with suppress(Exception):  # each protocol has its own error for one that is not empty
                system.rmdir(name)

    if folder.url.protocol not in BUCKETS:
        folder.ask(request)
