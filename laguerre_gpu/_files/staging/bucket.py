"""Outputs at a URL, which has no rename and no lock.

A file grows as parts in `OUT.partial/result`, and is then uploaded as one object.

A store opens only while it has its `zarr.json`, so that is written last and removed first. A new
store goes straight to its place. One that replaces another is finished in `OUT.partial/result`,
and then copied over the old one. A run tells from the two `zarr.json` where an earlier one stopped:

    in OUT    in the result
    no        no              OUT is empty or unfinished, and is written in place
    yes       either          OUT is whole, and stays until there is a new result
    no        yes             the copy was under way, and is done again before anything else
"""

import uuid
from collections.abc import Callable, Iterator, Sequence, Set
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

from ..._errors import LaguerreError
from ..places import Place
from ..remote.objects import Remote
from ..remote.parts import Parts
from ..remote.requests import FileSystem, at_once
from ..remote.url import BUCKETS, GOOGLE, S3
from ..store.arrays import StoredArray
from ..store.format import MARKER, RESULT, ROOT, foreign_content, foreign_entry, read_metadata
from .base import JOB, LOGS, Staging

_REPLACING = "replacing"  # an empty object: the unfinished run was allowed to replace a store
_BATCH = 1000  # objects that are copied or removed between two looks at the claim
_FILES_AT_ONCE = 4


class BucketStaging(Staging):
    """The staging of an output at a URL."""

    _target: Remote
    folder: Remote
    _may_resume = True  # until the run is known to start anew

    def __init__(
        self,
        name: Remote,
        overwrite: bool,
        sources: Sequence[Place | None],
        names: Sequence[str] | None,
        is_store: bool,
    ) -> None:
        if name.on_web or name.url.query or name.url.is_chained or name.is_bucket_or_host:
            raise LaguerreError(
                f"{name}: an output's URL must name a place within a bucket, without a query"
            )
        self._is_store = is_store
        self._marker = name.partial / MARKER
        self._token = uuid.uuid4().hex.encode()
        claimed = name.resolved()
        claimed.claim = self._marker, self._token
        super().__init__(claimed, overwrite, sources, names)
        if not is_store:
            self.result = Parts.like(self.folder, self.folder.url / RESULT)

    def _would_replace(self) -> bool:
        target = self._target.resolved()
        looks: list[Callable[[], Any]] = [target.is_file, target.entries]
        is_file, entries = at_once(lambda look: look(), looks)
        if is_file:
            self._never_overwrite("is a file" if self._is_store else None)
            return True
        if not entries:
            return False
        self._never_overwrite(None if self._is_store else "is a folder")
        if self._leftovers and ROOT not in entries:  # an unfinished store
            self._never_overwrite(foreign_entry(entries))
            return False
        self._never_overwrite(foreign_content(target, entries))
        # A run that was allowed to replace this store needs no `overwrite` to resume.
        return not (self._may_resume and {JOB, _REPLACING} <= self._leftovers)

    @contextmanager
    def _locked(self, resumable: bool) -> Iterator[None]:
        """Lock nothing, as a bucket has no lock.

        The work there may be another run's, so a failure must spare it until `clear` removes it.
        """
        self.spares_work = True
        yield

    def take_over(self) -> None:
        """Claim the output, complete any interrupted copy, and choose where the result goes."""
        self._marker.put(self._token)
        has_new_store = RESULT in self._leftovers and (self.folder / RESULT / ROOT).is_file()
        if has_new_store and not (self._target / ROOT).exists():
            self._replace_store()
        if self._is_store:
            self._choose_result(was_staged=self._may_resume and _REPLACING in self._leftovers)

    def _choose_result(self, was_staged: bool) -> None:
        """Have a store written beside one that it replaces, and otherwise in its place."""
        if was_staged or (self._target / ROOT).exists():
            self._check_target()  # a store may have appeared since the first look
            (self.folder / _REPLACING).put()
            self.result = self.folder / RESULT
        else:
            self.result = self._target

    def clear(self) -> None:
        self._may_resume = False
        self._is_contested = bool(self._leftovers)
        if JOB in self._leftovers:
            self._check_target()
        self.take_over()
        if self._leftovers:
            self._empty_folder(spared={MARKER, _REPLACING} if self._is_staged else {MARKER})
            if self.result is self._target:
                _empty(self._target)
        self.spares_work = False

    @property
    def _is_staged(self) -> bool:
        """Whether the result is a store that will be copied over another."""
        return self._is_store and self.result is not self._target

    def has_result(self) -> bool:
        return True  # each block is checked anyway

    def log(self, job: int, index: int, line: str) -> None:
        (self.folder / f"{LOGS}{job}/{index}").put(line.encode())

    def logged(self, job: int) -> list[str]:
        folder = self.folder / f"{LOGS}{job}"
        keys = [key for key, _ in folder.listing()] if self._leftovers else []
        return at_once(lambda key: (folder / key).get().decode(errors="replace"), keys)

    def _commit(self) -> None:
        result = self.result
        if isinstance(result, Parts):
            self._check_target()
            if self._names is None:
                return result.join(self._target)
            pairs = [(result / name, self._target / name) for name in self._names]
            at_once(lambda pair: Parts.join(*pair), pairs, _FILES_AT_ONCE)
        elif self._is_staged:
            self._replace_store()

    def _replace_store(self) -> None:
        """Copy the finished store over the old one, with its `zarr.json` last."""
        old = self._target
        new = self.folder / RESULT
        self._never_overwrite(foreign_entry(old.entries()))
        arrays = list(read_metadata(new)[0]["consolidated_metadata"]["metadata"])
        _require_whole(new, arrays)
        old.check_claim()
        (old / ROOT).unlink()
        _empty(old)
        _prune(old)  # the old store's empty folder of labels would read as damage in the new one
        _for_each_object(new, lambda key: _copy(new / key, old / key), spared={ROOT})
        # Some file systems leave out, with no error, a folder that they fail to list.
        _require_whole(old, arrays)
        if _count(old) + 1 != _count(new):
            raise OSError(f"the copy of {new} is incomplete")
        old.check_claim()
        _copy(new / ROOT, old / ROOT)

    def _abandon(self) -> None:
        if self.result is self._target:
            entries = self._target.entries()
            if ROOT not in entries and not foreign_entry(entries):
                _empty(self._target)
                _prune(self._target)
        self._remove()

    def _empty_folder(self, spared: Set[str]) -> None:
        """Remove the unfinished work.

        `job.json` and the result's `zarr.json` go first, so that work which is half removed is
        never resumed or copied.
        """
        self.folder.check_claim()
        self.folder.each(Remote.unlink, [self.folder / JOB, self.folder / RESULT / ROOT])
        _empty(self.folder, spared)

    def _remove(self) -> None:
        self._empty_folder(spared={MARKER})
        self._marker.unlink()
        _prune(self.folder)


def _require_whole(store: Remote, arrays: Sequence[str]) -> None:
    try:
        for name in arrays:
            StoredArray(store, name).check_complete()
    except (LaguerreError, FileNotFoundError):
        raise OSError(f"a part of the new store is missing from {store}") from None


def _count(folder: Remote) -> int:
    return sum(1 for _ in folder.listing())


def _for_each_object(folder: Remote, work: Callable[[str], None], spared: Set[str]) -> None:
    keys = (key for key, _ in folder.listing() if key not in spared)
    while batch := list(islice(keys, _BATCH)):
        folder.check_claim()
        folder.each(work, batch)


def _empty(folder: Remote, spared: Set[str] = frozenset()) -> None:
    _for_each_object(folder, lambda key: (folder / key).unlink(), spared)


def _copy(source: Remote, target: Remote) -> None:
    if target.url.protocol in (*S3, *GOOGLE):  # whose servers copy, and reply when it is done
        target.ask(lambda system, path: system.cp_file(source.url.path(), path))
    else:
        target.put(source.get())


def _prune(folder: Remote) -> None:
    """Remove the empty folders, where a protocol has real ones."""

    def request(system: FileSystem, path: str) -> None:
        for name in sorted({path, *system.find(path, withdirs=True)}, reverse=True):
            with suppress(Exception):  # each protocol has its own error for one that is not empty
                system.rmdir(name)

    if folder.url.protocol not in BUCKETS:
        folder.ask(request)
