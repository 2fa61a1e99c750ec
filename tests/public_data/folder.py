"""Which folder of seismic files the tests read, and what a test does when a file is absent."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import pytest

from .download import DOWNLOAD_FOLDER, read_manifest

# The maintainers' folder, which has synthetic files as well as the public ones.
FULL_FOLDER = (Path(__file__).parents[3] / "shared" / "data").resolve()


def chosen_folder() -> Path:
    named = os.environ.get("LAGUERRE_GPU_TEST_DATA")
    if named:
        return Path(named).resolve()  # since many tests change the current folder
    return FULL_FOLDER if FULL_FOLDER.is_dir() else DOWNLOAD_FOLDER


@dataclass(frozen=True)
class DataFolder:
    """A folder in which `folder / name` gives a file's path, or ends the test if it is absent.

    A name without a suffix is a subfolder, which need not exist: the reason then names a file.
    """

    root: Path
    subfolder: Path = Path()

    def __truediv__(self, name: str) -> "DataFolder | Path":
        relative = self.subfolder / name
        if not relative.suffix:
            return DataFolder(self.root, relative)
        if not (self.root / relative).exists():
            self._end_test(relative.as_posix())
        return self.root / relative

    def __fspath__(self) -> str:
        return str(self.root / self.subfolder)

    def rglob(self, pattern: str) -> Iterator[Path]:
        paths = list(Path(self).rglob(pattern))
        if not paths:
            self._end_test(pattern)
        return iter(paths)

    def _end_test(self, name: str) -> NoReturn:
        """Skip the test. In CI, fail it instead if the folder ought to have the file."""
        reason = f"{name} is not in {self.root}"
        if self.root != FULL_FOLDER:
            if not any(Path(file.name).match(name) for file in read_manifest()):
                pytest.skip(f"{reason}: it is not a public file")
            reason += ": run `make data`"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
