"""Outputs that appear whole or not at all.

A result grows in `OUT.partial/result`, and one rename puts it in place.
"""

import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from .._errors import LaguerreError
from .flushing import flush, flush_tree
from .store.format import MARKER, foreign_content

JOB, _BLOCKS = "job.json", "blocks.jsonl"


def exists(name: object) -> LaguerreError:
    return LaguerreError(
        f"{name} already exists; replace it with --overwrite, or overwrite=True in Python"
    )


class Staging:
    contested = False  # the lock keeps other runs out

    def __init__(
        self,
        target: str | os.PathLike[str],
        overwrite: bool,
        *sources: Path | None,
        names: Sequence[str] | None = None,
    ) -> None:
        """With `names`, the result is those files, and `target` is their folder."""
        self._names = names
        self.name = Path(target)
        self._target = Path(os.path.realpath(target))
        self._overwrite = overwrite
        self.folder = self._target.parent / (self._target.name + ".partial")
        self.result = self.folder / "result"
        self._aside = self.folder / "replaced"
        self.keeps = False  # whether the folder holds earlier work that a refusal must spare
        for source in filter(None, sources):
            self._check_apart(Path(os.path.realpath(source)))
        if not self._target.parent.is_dir():
            raise LaguerreError(
                f"{self.name}: the folder {self.name.parent} does not exist; create it"
            )
        if self.folder.exists() and not self._is_ours():
            raise LaguerreError(f"{self.folder} is in the way, and is not our work; move it")
        self._check_target()

    def _is_ours(self) -> bool:
        if not self.folder.is_dir():
            return False
        return (self.folder / MARKER).exists() or not any(self.folder.iterdir())

    def _check_apart(self, source: Path) -> None:
        target = self._target
        same = target.exists() and source.exists() and target.samefile(source)
        holders = {self.folder} if self._names is not None else {target, self.folder}
        nested = source in target.parents or holders & set(source.parents)
        same = same or (source.parent == target and source.name in (self._names or ()))
        if same or nested:
            relation = "is the input" if same else "lies in the input, or holds it"
            raise LaguerreError(f"{self.name}: the output {relation}; choose another name")

    def _check_target(self) -> None:
        target = self._target
        if not target.exists():
            return
        if self._names is not None:
            return self._check_folder(self._names)
        entries = os.listdir(target) if target.is_dir() else ()
        if not target.is_file() and (reason := foreign_content(target, entries)):
            raise LaguerreError(
                f"{self.name} exists and {reason}, so it is never overwritten; choose another name"
            )
        if not self._overwrite:
            raise exists(self.name)

    def _check_folder(self, names: Sequence[str]) -> None:
        if not self._target.is_dir():
            raise LaguerreError(f"{self.name} exists and is not a folder; choose another name")
        for name in names:
            if (self._target / name).is_dir():
                raise LaguerreError(f"{self.name / name} is a folder, so it is never overwritten")
            if os.path.lexists(self._target / name) and not self._overwrite:
                raise exists(self.name / name)

    @contextmanager
    def held(self, resumable: bool = False) -> Iterator[None]:
        """Work in the folder, then put the result in place.

        Work that is not `resumable` starts in an empty folder.
        A failure removes the folder, unless the work is `resumable` and the input was not at fault.
        """
        self.folder.mkdir(exist_ok=True)
        with (self.folder / MARKER).open("a") as marker:
            self._lock(marker)
            if self._aside.exists() and not self._target.exists():
                self._aside.rename(self._target)  # an earlier run died between its two renames
            try:
                if not resumable:
                    self.clear()
                yield
            except BaseException as error:
                if not resumable or (isinstance(error, LaguerreError) and not self.keeps):
                    self._remove()
                raise
            self._commit()
            self._remove()

    def take(self) -> None:
        """Go on with an earlier run's work, which is held already."""

    def has_result(self) -> bool:
        return self.result.exists()

    def log(self, job: int, index: int, line: str) -> None:
        with (self.folder / _BLOCKS).open("a") as file:
            file.write("\n" + line)  # a torn line spoils only itself

    def logged(self, job: int) -> list[str]:
        path = self.folder / _BLOCKS
        return path.read_text(errors="replace").splitlines() if path.exists() else []

    def clear(self) -> None:
        for entry in self.folder.iterdir():
            if entry.name != MARKER:
                _delete(entry)

    def _remove(self) -> None:
        self.clear()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _lock(self, marker: IO[str]) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise LaguerreError(
                    f"{self.name}: another run is writing it; wait for it"
                ) from None
            except OSError:  # some cluster file systems have no locks
                pass

    def _commit(self) -> None:
        self._check_target()
        flush_tree(self.result)  # it takes its name, and an old result goes, only once it is safe
        flush(self.folder)
        if self._names is not None and self._target.exists():  # its other files stay
            for name in self._names:
                (self.result / name).replace(self._target / name)
            return flush(self._target)
        if self._target.exists() and (self._target.is_dir() or self.result.is_dir()):
            _delete(self._aside)
            self._target.rename(self._aside)
        self.result.replace(self._target)
        with suppress(PermissionError):  # a folder may be writable and not readable
            flush(self._target.parent)


def _delete(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
