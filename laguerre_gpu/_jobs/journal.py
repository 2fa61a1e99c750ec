"""What an unfinished run has done, so that another can finish it."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import LaguerreError
from .._files.checksum import checksum
from .._files.staging import Staging
from .._files.store.reader import StoreReader
from .._files.traces import TraceFile
from .blocks import Job, Record

_PROBES, _PROBE_BYTES = 64, 1 << 18


Source = StoreReader | TraceFile


def _stamps(sources: Sequence[Source]) -> list[tuple[Path, list[int]]]:
    """Each file that is read, with its size and its time. A copy is new in each run."""
    stamps = []
    for source in sources:
        if isinstance(source, StoreReader):
            old = source.path / ".zattrs"
            files = [(old if old.exists() else source.path / "zarr.json", True)]
        else:
            files = [(file.data, file.copy is None) for file in source.files]
        stamps += [(p, [(s := p.stat()).st_size, s.st_mtime_ns * timed]) for p, timed in files]
    return stamps


def _fingerprint(stamps: list[tuple[Path, list[int]]]) -> list[int]:
    """With a sample of a lone file's content. Finished blocks are compared in full besides."""
    if len(stamps) > 1:
        return [len(stamps), checksum(np.array([stamp for _, stamp in stamps]))]
    (path, stamp), crc = stamps[0], 0
    with path.open("rb") as file:
        for offset in range(0, stamp[0], max(_PROBE_BYTES, stamp[0] // _PROBES)):
            file.seek(offset)
            crc = checksum(np.frombuffer(file.read(_PROBE_BYTES), np.uint8), crc)
    return [*stamp, crc]


class Journal:
    """`job.json` says what was asked and chosen, and `blocks.jsonl` lists the finished blocks."""

    def __init__(
        self, staging: Staging, sources: Sequence[Source], request: dict[str, Any]
    ) -> None:
        self._staging = staging
        self._job, self._blocks = staging.folder / "job.json", staging.folder / "blocks.jsonl"
        self._sources, self._stamps = sources, _stamps(sources)
        mark = _fingerprint(self._stamps)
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

    def confirm(self) -> None:
        """Refuse an input that has changed during the run."""
        for (path, before), (_, now) in zip(self._stamps, _stamps(self._sources), strict=True):
            if now != before:
                self._staging.keeps = False
                raise LaguerreError(f"{path}: it changed while it was being read; run this again")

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
