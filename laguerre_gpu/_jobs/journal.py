"""What an unfinished run has done, so that another can finish it."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import LaguerreError
from .._files.checksum import checksum
from .._files.staging import Staging
from .._files.traces import TraceFile
from .blocks import Job, Record

_PROBES, _PROBE_BYTES = 64, 1 << 18


def fingerprint(path: Path, timed: bool = True) -> list[int]:
    """Size, time and a sample of the content. Finished blocks are compared in full besides."""
    if path.is_dir():
        path = path / (".zattrs" if (path / ".zattrs").exists() else "zarr.json")
    status, crc = path.stat(), 0
    with path.open("rb") as file:
        for offset in range(0, status.st_size, max(_PROBE_BYTES, status.st_size // _PROBES)):
            file.seek(offset)
            crc = checksum(np.frombuffer(file.read(_PROBE_BYTES), np.uint8), crc)
    return [status.st_size, status.st_mtime_ns * timed, crc]


class Journal:
    """`job.json` says what was asked and chosen, and `blocks.jsonl` lists the finished blocks."""

    def __init__(self, staging: Staging, source: Path | TraceFile, request: dict[str, Any]) -> None:
        self._staging = staging
        self._job, self._blocks = staging.folder / "job.json", staging.folder / "blocks.jsonl"
        if isinstance(source, Path):
            mark = fingerprint(source)
        else:  # a copy is new in each run
            mark = fingerprint(source.data, timed=source.copy is None)
        self._asked = json.loads(json.dumps({"input": mark, **request}))

    def earlier_choices(self, resume: bool, overwrite: bool) -> dict[str, Any] | None:
        """What the run being resumed chose, or None after clearing the way for a new run."""
        staging, earlier = self._staging, None
        with suppress(OSError, ValueError):
            earlier = json.loads(self._job.read_text())
        if earlier is None or not staging.result.exists() or (overwrite and not resume):
            staging.clear()
            return None
        staging.keeps = True
        if not resume:
            raise LaguerreError(
                f"{staging.name}: an unfinished run is in {staging.folder}; finish it with "
                "--resume, or start again with --overwrite"
            )
        for name, value in self._asked.items():
            if (before := earlier["asked"].get(name)) != value:
                change = f"{name} was {before} and is now {value}"
                raise self._changed("the input has changed" if name == "input" else change)
        return dict(earlier["chosen"])

    def _changed(self, change: str) -> LaguerreError:
        return LaguerreError(
            f"{self._staging.name}: cannot resume, because {change}; restore that, or start again "
            "with --overwrite in place of --resume"
        )

    def begin(self, chosen: dict[str, Any]) -> None:
        self._job.write_text(json.dumps({"asked": self._asked, "chosen": chosen}))

    def add(self, record: Record) -> None:
        with self._blocks.open("a") as file:
            file.write("\n" + json.dumps(asdict(record)))  # a torn line spoils only itself

    def intact(self, job: Job) -> Iterator[Record]:
        """The finished blocks whose output is still as it was written."""
        records = {}
        lines = (
            self._blocks.read_text(errors="replace").splitlines() if self._blocks.exists() else []
        )
        for line in lines:
            with suppress(ValueError, TypeError):
                record = Record(**json.loads(line))
                records[record.index] = record
        for index, record in records.items():
            if job.input_checksum(index) != record.read:
                raise self._changed("the input has changed")
            with suppress(OSError, LaguerreError):
                if job.sink.checksum(*job.span(index)) == record.written:
                    yield record
