"""What an unfinished run has done, so that another can finish it."""

import json
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from itertools import compress
from typing import Any

import numpy as np

from .._errors import LaguerreError
from .._files.checksum import checksum
from .._files.places import Place
from .._files.remote.objects import Remote
from .._files.remote.requests import at_once
from .._files.sources.copies import Copy
from .._files.staging.base import JOB, Staging
from .._files.store.reader import StoreReader
from .._files.traces import TraceFile
from .blocks import BlockRecord, Job

_PROBES, _PROBE_BYTES, _CHECKED_AT_ONCE = 64, 1 << 18, 3


Source = StoreReader | TraceFile


def _stamps(sources: Sequence[Source], opened: bool = False) -> list[tuple[Place, list[int]]]:
    """Each file that is read, with its size and its time. A copy is new in each run."""
    files: list[tuple[Place, bool]] = []
    for source in sources:
        if isinstance(source, StoreReader):
            root = source.path / "zarr.json"
            files.append((root if root.exists() else source.path / ".zattrs", True))
        else:
            files += [(file.data, file.copy is None) for file in source.files]

    def stamp(file: tuple[Place, bool]) -> tuple[Place, list[int]]:
        now = file[0].as_opened() if opened else file[0].stat()
        return file[0], [now.st_size, now.st_mtime_ns * file[1]]

    return files[0][0].each(stamp, files)


def _fingerprint(stamps: list[tuple[Place, list[int]]]) -> list[int]:
    """With a sample of a lone file's content. Finished blocks are compared in full besides."""
    if len(stamps) > 1 or isinstance(stamps[0][0], Remote):
        return [len(stamps), checksum(np.array([stamp for _, stamp in stamps]))]
    (path, stamp), crc = stamps[0], 0
    with path.open("rb") as file:
        for offset in range(0, stamp[0], max(_PROBE_BYTES, stamp[0] // _PROBES)):
            file.seek(offset)
            crc = checksum(np.frombuffer(file.read(_PROBE_BYTES), np.uint8), crc)
    return [*stamp, crc]


class Journal:
    """`job.json` says what was asked and chosen, and a log lists the finished blocks."""

    def __init__(
        self, staging: Staging, sources: Sequence[Source], request: dict[str, Any]
    ) -> None:
        self._staging = staging
        self._job, self._number = staging.folder / JOB, 0
        self._sources, self._stamps = sources, _stamps(sources, opened=True)
        mark = _fingerprint(self._stamps)
        self._asked = json.loads(json.dumps({"input": mark, **request}))

    def earlier_choices(self, resume: bool, overwrite: bool) -> dict[str, Any] | None:
        """What the run being resumed chose, or None after clearing the way for a new run."""
        staging, earlier = self._staging, None
        with suppress(FileNotFoundError, ValueError):
            earlier = json.loads(text := self._job.get())
            self._number = zlib.crc32(text)
        if earlier is None or not staging.has_result() or (overwrite and not resume):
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
        staging.take()
        return dict(earlier["chosen"])

    def _changed(self, change: str) -> LaguerreError:
        return LaguerreError(
            f"{self._staging.name}: cannot resume, because {change}; restore that, or start again "
            "with --overwrite in place of --resume"
        )

    def share_copies(self) -> None:
        """With an output in a bucket, a cluster's workers find our temporary copies there."""
        files = [own for source in self._sources for own in getattr(source, "files", ())]
        for number, file in enumerate(files):
            if isinstance(file.copy, Copy) and isinstance(self._staging.folder, Remote):
                if file.fortran:
                    raise LaguerreError(
                        f"{file.path}: workers cannot map it in a bucket; save it in C order"
                    )
                file.copy.upload(self._staging.folder / f"input-{number}")

    def confirm(self, job: Job, records: Iterable[BlockRecord]) -> None:
        """Refuse an input that has changed during the run, or an output that another run wrote."""
        self._staging.confirm(
            job.sink.checksum(*job.span(record.index)) == record.written for record in records
        )
        for (path, before), (_, now) in zip(self._stamps, _stamps(self._sources), strict=True):
            if now != before:
                self._staging.keeps = False
                raise LaguerreError(f"{path}: it changed while it was being read; run this again")

    def begin(self, chosen: dict[str, Any]) -> None:
        self._job.put(text := json.dumps({"asked": self._asked, "chosen": chosen}).encode())
        self._number = zlib.crc32(text)

    def add(self, record: BlockRecord) -> None:
        self._staging.log(self._number, record.index, json.dumps(asdict(record)))

    def intact(self, job: Job) -> Iterator[BlockRecord]:
        """The finished blocks whose output is still as it was written."""
        records = {}
        for line in self._staging.logged(self._number):
            with suppress(ValueError, TypeError):
                record = BlockRecord(**json.loads(line))
                records[record.index] = record

        def is_intact(record: BlockRecord) -> bool:
            if job.input_checksum(record.index) != record.read:
                raise self._changed("the input has changed")
            with suppress(OSError, LaguerreError):
                return bool(job.sink.checksum(*job.span(record.index)) == record.written)
            return False

        found = list(records.values())
        return compress(found, at_once(is_intact, found, _CHECKED_AT_ONCE))
