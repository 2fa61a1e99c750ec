"""Outputs on a disk. A lock keeps other runs out, and a rename puts the result in place."""

import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..._errors import LaguerreError
from ..flushing import flush, flush_tree
from ..local import Local
from ..store.format import MARKER, foreign_content
from .base import Staging

_BLOCKS = "blocks.jsonl"
_ASIDE = "replaced"  # the old output, between the two renames that replace a folder


class DiskStaging(Staging):
    """The staging of an output on a disk."""

    _target: Local
    folder: Local
    result: Local

    def _check_target(self) -> None:
        if not self._target.parent.is_dir():
            raise LaguerreError(
                f"{self.name}: the folder {self.name.parent} does not exist; create it"
            )
        if self.folder.exists() and not self.folder.is_dir():
            raise self._in_the_way()
        super()._check_target()

    def _would_replace(self) -> bool:
        target = self._target
        if target.exists() and not target.is_file():
            self._never_overwrite(foreign_content(target, target.entries()))
        return target.exists()

    @contextmanager
    def _locked(self, resumable: bool) -> Iterator[None]:
        self.folder.mkdir(exist_ok=True)
        with (self.folder / MARKER).open("a") as marker:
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
            if (self.folder / _ASIDE).exists() and not self._target.exists():
                (self.folder / _ASIDE).rename(self._target)
            yield

    def has_result(self) -> bool:
        return self.result.exists()

    def log(self, job: int, index: int, line: str) -> None:
        with (self.folder / _BLOCKS).open("a") as file:
            file.write("\n" + line)  # a torn line spoils only itself

    def logged(self, job: int) -> list[str]:
        path = self.folder / _BLOCKS
        return path.read_text(errors="replace").splitlines() if path.exists() else []

    def clear(self) -> None:
        for name in self.folder.entries() - {MARKER}:
            _delete(self.folder / name)

    def _remove(self) -> None:
        self.clear()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _commit(self) -> None:
        self._check_target()
        flush_tree(self.result)  # it takes its name, and an old result goes, only once it is safe
        flush(self.folder)
        if self._names is not None and self._target.exists():  # its other files stay
            for name in self._names:
                (self.result / name).replace(self._target / name)
            return flush(self._target)
        if self._target.exists() and (self._target.is_dir() or self.result.is_dir()):
            _delete(self.folder / _ASIDE)
            self._target.rename(self.folder / _ASIDE)
        self.result.replace(self._target)
        with suppress(PermissionError):  # a folder may be writable and not readable
            flush(self._target.parent)


def _delete(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
