"""What an unfinished run has done, so that another can finish it."""

import json
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from .._errors import LaguerreError
from .._files.checksum import checksum
from .._files.places import Place
from .._files.remote.objects import Remote
from .._files.remote.ranges import changed
from .._files.remote.requests import at_once
from .._files.sources.copies import Copy
from .._files.staging.base import JOB, Staging
from .._files.store.format import OLD_ROOT, ROOT
from .._files.store.reader import StoreReader
from .._files.traces import TraceFile
from .blocks import BlockRecord, Job

_PROBES = 64  # the parts of a lone file that its fingerprint covers
_PROBE_BYTES = 1 << 18
_CHECKED_AT_ONCE = 3  # finished blocks, each of which is held in memory meanwhile

Source = StoreReader | TraceFile


class _Stamp(NamedTuple):
    """What shows that a file has changed, without reading it."""

    file: Place
    size: int
    time: int  # 0 for a temporary copy, which is new in each run


def _stamps(sources: Sequence[Source], as_opened: bool = False) -> list[_Stamp]:
    """The stamp of each file that is read. A store's is that of its metadata."""
    files: list[tuple[Place, bool]] = []
    for source in sources:
        if isinstance(source, StoreReader):
            root = source.path / ROOT
            files.append((root if root.exists() else source.path / OLD_ROOT, False))
        else:
            files += [(file.data, file.copy is not None) for file in source.files]

    def stamp(entry: tuple[Place, bool]) -> _Stamp:
        file, is_copy = entry
        status = file.as_opened() if as_opened else file.stat()
        return _Stamp(file, status.st_size, 0 if is_copy else status.st_mtime_ns)

    first_file = files[0][0]
    return first_file.each(stamp, files)


def _fingerprint(stamps: list[_Stamp]) -> list[int]:
    """The numbers by which a resumed run knows its input. Finished blocks are compared besides.

    They include a sample of the content, if the input is one file that needs no request.
    """
    first = stamps[0]
    if len(stamps) > 1 or isinstance(first.file, Remote):
        return [len(stamps), checksum(np.array([(stamp.size, stamp.time) for stamp in stamps]))]
    crc = 0
    with first.file.open("rb") as file:
        for offset in range(0, first.size, max(_PROBE_BYTES, first.size // _PROBES)):
            file.seek(offset)
            crc = checksum(np.frombuffer(file.read(_PROBE_BYTES), np.uint8), crc)
    return [first.size, first.time, crc]


class Journal:
    """`job.json` says what was asked and chosen, and a log lists the finished blocks."""

    def __init__(
        self, staging: Staging, sources: Sequence[Source], request: dict[str, Any]
    ) -> None:
        self._staging = staging
        self._job = staging.folder / JOB
        self._number = 0  # the checksum of job.json, under which its blocks are logged
        self._sources = sources
        self._stamps = _stamps(sources, as_opened=True)
        asked = {"input": _fingerprint(self._stamps), **request}
        self._asked = json.loads(json.dumps(asked))  # as it will be read back: tuples become lists

    def earlier_choices(self, resume: bool, overwrite: bool) -> dict[str, Any] | None:
        """What the run being resumed chose, or None after clearing the way for a new run."""
        staging = self._staging
        earlier = None
        with suppress(FileNotFoundError, ValueError):
            text = self._job.get()
            earlier = json.loads(text)
            self._number = zlib.crc32(text)
        if earlier is None or not staging.has_result() or (overwrite and not resume):
            staging.clear()
            return None
        staging.spares_work = True
        if not resume:
            raise LaguerreError(
                f"{staging.name}: an unfinished run is in {staging.folder}; finish it with "
                "--resume, or start again with --overwrite"
            )
        for name, value in self._asked.items():
            before = earlier["asked"].get(name)
            if before != value:
                change = f"{name} was {before} and is now {value}"
                raise self._changed("the input has changed" if name == "input" else change)
        staging.take_over()
        return dict(earlier["chosen"])

    def _changed(self, change: str) -> LaguerreError:
        return LaguerreError(
            f"{self._staging.name}: cannot resume, because {change}; restore that, or start again "
            "with --overwrite in place of --resume"
        )

    def share_copies(self) -> None:
        """Upload the inputs' temporary copies beside an output in a bucket, for Dask's workers."""
        files = [file for source in self._sources for file in getattr(source, "files", ())]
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
        for before, now in zip(self._stamps, _stamps(self._sources), strict=True):
            if (now.size, now.time) != (before.size, before.time):
                self._staging.spares_work = False
                raise changed(before.file)

    def begin(self, chosen: dict[str, Any]) -> None:
        """Record a new run, with the settings that it chose."""
        text = json.dumps({"asked": self._asked, "chosen": chosen}).encode()
        self._job.put(text)
        self._number = zlib.crc32(text)

    def add(self, record: BlockRecord) -> None:
        self._staging.log(self._number, record.index, json.dumps(asdict(record)))
        self._staging.has_new_blocks = True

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

        logged = list(records.values())
        return compress(logged, at_once(is_intact, logged, _CHECKED_AT_ONCE))
