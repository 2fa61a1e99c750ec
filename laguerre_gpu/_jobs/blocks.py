"""The work on one block of a file: read, transform, write. It runs on any thread or worker."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._choice.accuracy import Worst, needs_round_trip, round_trip_errors, start_errors
from .._choice.parameters import Settings
from .._dispatch import checks
from .._dispatch.directions import Direction, run_rows
from .._dispatch.engine import Engines
from .._files.checksum import checksum
from .._files.conversion import Conversion
from .._files.ragged import dropped
from .._files.segy.samples import Bytes, Empty
from .._files.store.reader import StoreReader
from .._files.store.writer import StoreWriter
from .._files.traces import Piece, TraceFile, naming
from .._files.transposed import TransposedFile
from .._threads import Lock, cached_property

_SAMPLED_SHARE = 64  # a lossless run measures the round trip of one trace in this many


@dataclass(frozen=True)
class Record:
    """A finished block, as the journal keeps it."""

    index: int
    read: int  # the checksum of its input
    written: int  # and of its output
    device: str
    checked: int = 0  # traces whose round trip was measured
    error: float = 0.0
    worst: int = 0
    kernel: str = ""


@dataclass(frozen=True)
class Done:
    """What a block hands back."""

    record: Record
    edges: list[Piece] | None = None  # bytes that are still to be written
    doubts: tuple[str, ...] = ()


class EngineSlot:
    """The engines of the current job in this process, so that a worker builds them once."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._held: tuple[Settings, Engines] | None = None

    def get(self, settings: Settings) -> Engines:
        with self._lock:
            if self._held is None or self._held[0] != settings:
                self._held = settings, settings.engines()
            return self._held[1]

    def __reduce__(self) -> str:
        return "WORKER_SLOT"  # every copy that reaches a worker is that process's one slot


WORKER_SLOT = EngineSlot()


@dataclass(frozen=True)
class Job(ABC):
    settings: Settings
    n_traces: int
    height: int
    sink: TraceFile | StoreWriter
    shared: bool = field(default=False, kw_only=True)  # whether several machines write

    @property
    def n_blocks(self) -> int:
        return -(-self.n_traces // self.height)

    def span(self, index: int) -> tuple[int, int]:
        return index * self.height, min((index + 1) * self.height, self.n_traces)

    @abstractmethod
    def run(self, engines: Engines, index: int) -> Done: ...

    @abstractmethod
    def input_checksum(self, index: int) -> int: ...


def read_traces(
    source: TraceFile, engines: Engines, start: int, stop: int
) -> tuple[NDArray[Any], Bytes | None, int]:
    """Samples that the plan can take, their headers, and the checksum of the bytes."""
    with naming(source.path):
        raw = source.raw(start, stop)
        traces, headers = source.split(
            raw, start, engines.problem.dtype, engines.own.backend.host_empty
        )
        limit = Direction(engines, "forward").limit(engines.problem.dtype)
        checks.require_finite(traces, "sample", start, limit=limit)
    return traces, headers, checksum(raw)


@dataclass(frozen=True)
class Forward(Job):
    source: TraceFile
    checks_all: bool

    def run(self, engines: Engines, index: int) -> Done:
        start, stop = self.span(index)
        traces, headers, read = read_traces(self.source, engines, start, stop)
        series = run_rows(engines, "forward", traces, isinstance(self.sink, TransposedFile))
        stride = 1 if self.checks_all else _SAMPLED_SHARE
        errors = round_trip_errors(engines, traces[::stride], series[::stride])
        measured = len(errors), float(errors.max()), start + stride * int(errors.argmax())
        if self.settings.alpha and not needs_round_trip(self.settings):
            early = start_errors(self.settings, traces)  # cheap, so for every trace
            if early.max() > measured[1]:
                measured = len(errors), float(early.max()), start + int(early.argmax())
        edges: list[Piece] | None = [] if self.shared else None
        if isinstance(self.sink, StoreWriter):
            written = self.sink.write(start, series, headers)
        else:
            written = self.sink.write(start, series, None, 0.0, edges)
        kernel = engines.own.backend.kernel
        return Done(
            Record(index, read, written, engines.device, *measured, kernel),
            edges,
            (Direction(engines, "forward").faint(traces, start),),
        )

    def input_checksum(self, index: int) -> int:
        return self.source.checksum(*self.span(index))

    def rehearse(self, engines: Engines, index: int) -> Worst:
        """The block's worst round trips, with nothing written."""
        return Worst.of(engines, read_traces(self.source, engines, *self.span(index))[0])


@dataclass(frozen=True)
class Inverse(Job):
    sink: TraceFile
    source: Path | TraceFile  # a store, or bare coefficients
    conversion: Conversion
    slack: float
    name: Path  # of the output

    @cached_property
    def _store(self) -> StoreReader:
        assert isinstance(self.source, Path)
        return StoreReader(self.source)

    def _read(self, index: int, empty: Empty = np.empty) -> tuple[NDArray[Any], Bytes | None, int]:
        start, stop = self.span(index)
        if isinstance(self.source, TraceFile):
            raw = self.source.raw(start, stop)
            return *self.source.split(raw, start, self.settings.dtype, empty), checksum(raw)
        series = self._store.read(start, stop, empty=empty)
        headers = self._store.trace_headers(start, stop)
        return series, headers, checksum(series, 0 if headers is None else checksum(headers))

    def run(self, engines: Engines, index: int) -> Done:
        start = self.span(index)[0]
        with naming(self.source if isinstance(self.source, Path) else self.source.path):
            series, headers, read = self._read(index, engines.own.backend.host_empty)
            limit = Direction(engines, "inverse").limit(engines.problem.dtype)
            checks.require_finite(series, "term", start, limit=limit)
        traces = run_rows(engines, "inverse", series)
        edges: list[Piece] | None = [] if self.shared else None
        with naming(self.name):
            own = self.conversion.trace_headers(headers, start, len(traces))
            written = self.sink.write(start, traces, own, self.slack, edges)
            lost = dropped(traces, own, self.sink.envelope, self.slack)
        record = Record(index, read, written, engines.device, kernel=engines.own.backend.kernel)
        faint = Direction(engines, "inverse").faint(series, start)
        doubts = filter(None, (lost, faint, self.conversion.doubt(headers)))
        return Done(record, edges, tuple(f"{self.name}: {doubt}" for doubt in doubts))

    def input_checksum(self, index: int) -> int:
        return self._read(index)[2]
