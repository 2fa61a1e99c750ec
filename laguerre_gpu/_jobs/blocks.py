"""The work on one block of a file: read, transform, write. It runs on any thread or worker."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._choice.accuracy import Worst, needs_round_trip, round_trip_errors, start_errors
from .._choice.parameters import Settings
from .._choice.shots import DROPPED, Placing
from .._dispatch import checks
from .._dispatch.directions import Direction, run_rows
from .._dispatch.engine import Engines
from .._errors import LaguerreError
from .._files.checksum import checksum
from .._files.records import Headed, Records
from .._files.segy.samples import Bytes, Empty
from .._files.store.reader import StoreReader
from .._files.store.writer import StoreWriter
from .._files.traces import Piece, TraceFile, naming
from .._files.transposed import TransposedFile
from .._threads import Lock
from .outputs import Outputs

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
    dead: Sequence[int] = ()  # traces that were set to zero
    doubts: Sequence[str] = ()


@dataclass(frozen=True)
class Done:
    """What a block hands back."""

    record: Record
    edges: list[Any] | None = None  # bytes that are still to be written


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
    sink: Any  # it can `create` itself, and `write` and `checksum` a block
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

    @abstractmethod
    def narrowed(self, index: int) -> "Job":
        """With no more files than the block needs, to be sent to a worker."""


@dataclass(frozen=True)
class Input:
    """A file's traces as the plan takes them."""

    file: TraceFile
    zeroes: bool  # those that hold NaN or infinity
    from_shot: bool

    def read(self, engines: Engines, start: int, stop: int) -> "Traces":
        problem, file = engines.problem, self.file
        traces, headers, crc = file.read(start, stop, problem.dtype, engines.own.backend.host_empty)
        dead = np.flatnonzero(~np.isfinite(traces).all(axis=1)) if self.zeroes else np.empty(0, int)
        traces[dead] = 0
        limit = Direction(engines, "forward").limit(problem.dtype)
        try:
            checks.require_finite(traces, "sample", limit=limit)
        except LaguerreError:
            for row in range(len(traces)):  # so that it is named by its place in its own file
                path, number = file.where(start + row)
                with naming(path):
                    checks.require_finite(traces[row : row + 1], "sample", number, limit=limit)
        block = Traces(traces, headers, crc, (start + dead).tolist())
        if not self.from_shot:
            return block
        placing = Placing(Records.read(file, start, stop, headers).delay, problem.sampling.dt)
        values = placing.on_grid(traces, problem.sampling.n_samples)
        return replace(block, values=values, placing=placing, drops=placing.drops(traces))


@dataclass(frozen=True)
class Traces:
    values: NDArray[Any]
    headers: Bytes | None
    checksum: int  # of the bytes
    dead: list[int]
    placing: Placing | None = None
    drops: bool = False  # whether samples before the shot were not zero


@dataclass(frozen=True)
class Forward(Job):
    source: Input
    checks_all: bool

    def run(self, engines: Engines, index: int) -> Done:
        start, stop = self.span(index)
        block, settings = self.source.read(engines, start, stop), self.settings
        traces = block.values
        series = run_rows(engines, "forward", traces, isinstance(self.sink, TransposedFile))
        stride = 1 if self.checks_all else _SAMPLED_SHARE
        errors = round_trip_errors(engines, traces[::stride], series[::stride])
        measured = len(errors), float(errors.max()), start + stride * int(errors.argmax())
        if settings.alpha and not needs_round_trip(settings):
            early = start_errors(settings, traces)  # cheap, so for every trace
            if early.max() > measured[1]:
                measured = len(errors), float(early.max()), start + int(early.argmax())
        if block.placing:
            series = block.placing.to_the_shot(series, settings.eta, settings.alpha)
        edges: list[Piece] | None = [] if self.shared else None
        if isinstance(self.sink, StoreWriter):
            written = self.sink.write(start, series, block.headers)
        else:
            written = self.sink.write(start, series, None, 0.0, edges)
        doubts = Direction(engines, "forward").faint(traces, start), DROPPED * block.drops
        more = engines.own.backend.kernel, block.dead, list(filter(None, doubts))
        return Done(Record(index, block.checksum, written, engines.device, *measured, *more), edges)

    def input_checksum(self, index: int) -> int:
        return self.source.file.checksum(*self.span(index))

    def narrowed(self, index: int) -> Job:
        return replace(
            self, source=replace(self.source, file=self.source.file.narrowed(*self.span(index)))
        )

    def rehearse(self, engines: Engines, index: int) -> Worst:
        """The block's worst round trips, with nothing written."""
        return Worst.of(engines, self.source.read(engines, *self.span(index)).values)


@dataclass(frozen=True)
class Inverse(Job):
    sink: Outputs
    source: StoreReader | TraceFile  # of the coefficients
    headed: Headed | None  # whose headers and delays the traces take
    own_samples: int | None  # of each trace, if time counts from the shot

    def _read(self, index: int, empty: Empty = np.empty) -> tuple[NDArray[Any], Records, int]:
        start, stop = self.span(index)
        if isinstance(self.source, TraceFile):
            series, _, crc = self.source.read(start, stop, self.settings.dtype, empty)
            sums = [crc]
        else:
            series, sums = self.source.read(start, stop, empty=empty), []
        records = (
            Records.read(self.headed, start, stop)
            if self.headed
            else Records(None, None, np.zeros(len(series)))
        )
        crc = 0 if records.raw is None else checksum(records.raw)
        return series, records, sums[0] ^ crc if sums else checksum(series, crc)

    def run(self, engines: Engines, index: int) -> Done:
        start, direction = self.span(index)[0], Direction(engines, "inverse")
        series, records, read = self._read(index, engines.own.backend.host_empty)
        with naming(self.source.path):
            checks.require_finite(
                series, "term", start, limit=direction.limit(engines.problem.dtype)
            )
        if self.own_samples:
            traces = Placing(records.delay, self.settings.dt).back(
                engines, series, self.own_samples
            )
        else:
            traces = run_rows(engines, "inverse", series)
        edges: list[Any] | None = [] if self.shared else None
        written, doubts = self.sink.write(start, traces, records, edges)
        doubts += filter(None, [direction.faint(series, start)])
        kernel = engines.own.backend.kernel
        return Done(
            Record(index, read, written, engines.device, kernel=kernel, doubts=doubts), edges
        )

    def input_checksum(self, index: int) -> int:
        return self._read(index)[2]

    def narrowed(self, index: int) -> Job:
        return replace(self, sink=self.sink.narrowed(*self.span(index)))
