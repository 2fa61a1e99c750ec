"""Outputs in a bucket, which has no rename and no lock.

A store's chunks go straight to their places, and its `zarr.json`, written last, makes it a store.
A file grows as parts in `OUT.partial`, and is then uploaded as one object.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..._errors import LaguerreError
from ..staging import JOB, Staging, exists
from ..store.format import MARKER, ROOT, foreign_content, foreign_entry
from .objects import DisplacedError, Remote
from .parts import Parts
from .requests import at_once


class BucketStaging:
    """It has the interface of `Staging`."""

    def __init__(
        self,
        target: Remote,
        overwrite: bool,
        *sources: Any,
        names: Sequence[str] | None = None,
        store: bool = False,
    ) -> None:
        if target.on_web or target.query or "::" in target.url or not target.partial:
            raise LaguerreError(
                f"{target}: an output's URL must name a place within a bucket, without a query"
            )
        self.name, self._overwrite, self._names, self._store = target, overwrite, names, store
        url = target.partial.url
        self._claim = Remote(url, target.options) / MARKER, uuid.uuid4().hex.encode()
        self.folder = Remote(url, target.options, self._claim)
        self.result: Remote = Parts(url, target.options, self._claim) / "result"
        if store:
            self.result = Remote(target.url, target.options, self._claim)
        self.keeps = False
        for source in sources:
            self._check_apart(f"{source}/")
        self._found, *there = at_once(lambda look: look(), [self.folder.listing, *self._looks()])
        if self._found and MARKER not in self._found:
            raise LaguerreError(f"{self.folder} is in the way, and is not our work; move it")
        self.contested = False  # whether a run that was displaced may still be writing
        self._check_target(there)

    def _looks(self) -> list[Callable[[], Any]]:
        name = Remote(self.name.url, self.name.options)  # which remembers nothing
        return [name.listing, name.is_file]

    def _check_apart(self, source: str) -> None:
        target = f"{self.name}/"
        inside = source.startswith((target, f"{self.folder}/")[self._names is not None :])
        same = source in (target, *(f"{target}{name}/" for name in self._names or ()))
        if same or inside or target.startswith(source):
            relation = "is the input" if same else "lies in the input, or holds it"
            raise LaguerreError(f"{self.name}: the output {relation}; choose another name")

    def _check_target(self, there: Any = None, resumable: bool = True) -> None:
        name, (keys, is_file) = self.name, there or at_once(lambda look: look(), self._looks())
        if self._names is not None and not is_file:
            clashes, reason = [name / own for own in self._names if own in keys], None
        elif not self._store and self._names is None:
            clashes, reason = [name] * is_file, "is a folder" if keys else None
        elif is_file:
            clashes, reason = [], "is a file"
        else:
            unfinished = not keys or (self._found and ROOT not in keys)
            entries = {key.partition("/")[0] for key in keys}
            reason = foreign_entry(entries) if unfinished else foreign_content(name, entries)
            clashes = [name] * (ROOT in keys and not (resumable and JOB in self._found))
        if reason:
            raise LaguerreError(
                f"{name} exists and {reason}, so it is never overwritten; choose another name"
            )
        if clashes and not self._overwrite:
            raise exists(clashes[0])

    @contextmanager
    def held(self, resumable: bool = False) -> Iterator[None]:
        if JOB in self._found and not resumable:
            self._check_target(resumable=False)
        if resumable and JOB in self._found:
            self.keeps = True  # and a refusal must not displace a run that is at work
        else:
            self.take()
        try:
            if not resumable:
                self.clear()
            yield
        except BaseException as error:
            spared = resumable and (self.keeps or not isinstance(error, LaguerreError))
            if not spared:
                with suppress(OSError, DisplacedError):
                    if self._store and not (self.result / ROOT).exists():
                        self.result.empty()
                        self.result.prune()
                    self._remove()
            raise
        if not self._store:
            self._check_target()
            parts: Any = self.result
            if self._names is None:
                parts.join(self.name)
            at_once(lambda own: (parts / own).join(self.name / own), self._names or (), 4)
        self._remove()

    def take(self) -> None:
        marker, token = self._claim
        marker.write_bytes(token)

    def has_result(self) -> bool:
        return True  # each block is checked anyway

    def clear(self) -> None:
        self.keeps, self.contested = False, bool(self._found)
        if self._found:
            self.take()
            self.folder.empty(JOB, MARKER)

    def _remove(self) -> None:
        self.folder.empty(JOB, MARKER)
        self._claim[0].unlink()
        self.folder.prune()

    def log(self, job: int, index: int, line: str) -> None:
        (self.folder / f"blocks-{job}/{index}").write_bytes(line.encode())

    def logged(self, job: int) -> list[str]:
        folder = self.folder / f"blocks-{job}"
        keys = list(folder.listing()) if self._found else []
        return at_once(lambda key: (folder / key).read_bytes().decode(errors="replace"), keys)


def staging_for(
    target: Path | Remote,
    overwrite: bool,
    *sources: Any,
    names: Sequence[str] | None = None,
    store: bool = False,
) -> Staging | BucketStaging:
    if isinstance(target, Remote):
        return BucketStaging(target, overwrite, *sources, names=names, store=store)
    local = (source for source in sources if isinstance(source, Path))
    return Staging(target, overwrite, *local, names=names)
