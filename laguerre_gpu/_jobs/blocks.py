"""The work on one block of a file: read, transform, write. It runs on any thread or worker."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._choice.accuracy import Worst, needs_round_trip, round_trip_errors, start_errors
from .._choice.parameters import Settings
from .._dispatch import checks
from .._dispatch.arrays import apply_along
from .._dispatch.directions import Direction, run_rows
from .._dispatch.engine import Engines
from .._dispatch.operations import Fade
from .._errors import LaguerreError
from .._files.checksum import checksum
from .._files.segy.samples import Empty
from .._files.store.reader import StoreReader
from .._files.store.writer import StoreWriter
from .._files.traces import Piece, TraceFile, naming
from .._files.transposed import TransposedFile
from .._recording import Recording
from .._steps import time_zero
from .._steps.dead import zeroed_where_dead
from .._steps.fading import CheckedFade
from .._threads import Lock
from .outputs import Outputs

_SAMPLED_SHARE = 64  # a lossless run measures the round trip of one trace in this many


@dataclass(frozen=True)
class BlockRecord:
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
    doubts: Sequence[str] = ()  # warnings, under the name that released journals give them


@dataclass(frozen=True)
class Done:
    """What a block hands back."""

    record: BlockRecord
    edges: list[Any] | None = None  # bytes that share a page with another block, left unwritten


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
    height: int  # the traces in a block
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
class Traces:
    """One block of a file, as the plan takes it."""

    values: NDArray[Any]  # from time zero
    recording: Recording
    checksum: int  # of the bytes
    dead: list[int]
    drops_early_samples: bool


@dataclass(frozen=True)
class Input:
    """A file of traces with its recording, to be read block by block."""

    file: TraceFile
    recording: Recording
    zeroes_dead: bool

    def read(self, engines: Engines, start: int, stop: int) -> Traces:
        problem, empty = engines.problem, engines.for_host.backend.host_empty
        traces, headers, crc = self.file.read(start, stop, problem.dtype, empty)
        recording, dead = self.recording.span_with_headers(headers, start, stop), []
        if self.zeroes_dead:
            traces, is_dead = zeroed_where_dead(traces, 1)
            dead = (start + np.flatnonzero(is_dead)).tolist()
        self._require_finite(traces, start, Direction(engines, "forward").limit(problem.dtype))
        return Traces(
            values=time_zero.placed_on_grid(traces, recording, problem.sampling.n_samples),
            recording=recording,
            checksum=crc,
            dead=dead,
            drops_early_samples=time_zero.drops_early_samples(traces, recording),
        )

    def _require_finite(self, traces: NDArray[Any], start: int, limit: float) -> None:
        """Refuse a trace by its place in its own file."""
        try:
            checks.require_finite(traces, "sample", limit=limit)
        except LaguerreError:
            for row in range(len(traces)):
                path, number = self.file.where(start + row)
                with naming(path):
                    checks.require_finite(traces[row : row + 1], "sample", number, limit=limit)

    def narrowed(self, start: int, stop: int) -> "Input":
        file = self.file.narrowed(start, stop)
        return replace(self, file=file, recording=self.recording.restricted_to(file))


@dataclass(frozen=True)
class Forward(Job):
    source: Input
    checks_all: bool

    def run(self, engines: Engines, index: int) -> Done:
        start, stop = self.span(index)
        block = self.source.read(engines, start, stop)
        series = run_rows(engines, "forward", block.values, isinstance(self.sink, TransposedFile))
        checked, error, worst = self._measured(engines, block.values, series)
        series = time_zero.without_lateness(series, block.recording, engines)

        edges: list[Piece] | None = [] if self.shared else None
        if isinstance(self.sink, StoreWriter):
            written = self.sink.write(start, series, block.recording.header_bytes)
        else:
            written = self.sink.write(start, series, None, 0.0, edges)

        warnings = [Direction(engines, "forward").underflow_warning(block.values, start)]
        if block.drops_early_samples:
            warnings.append(time_zero.EARLY_SAMPLES_DROPPED)
        record = BlockRecord(
            index=index,
            read=block.checksum,
            written=written,
            device=engines.device,
            checked=checked,
            error=error,
            worst=start + worst,
            kernel=engines.for_host.backend.kernel,
            dead=block.dead,
            doubts=[warning for warning in warnings if warning],
        )
        return Done(record, edges)

    def _measured(
        self, engines: Engines, traces: NDArray[Any], series: NDArray[Any]
    ) -> tuple[int, float, int]:
        """How many round trips of a block were measured, the worst error, and its row."""
        stride = 1 if self.checks_all else _SAMPLED_SHARE
        errors = round_trip_errors(engines, traces[::stride], series[::stride])
        if self.settings.alpha and not needs_round_trip(self.settings):
            early = start_errors(self.settings, traces)  # cheap, so for every trace
            if early.max() > errors.max():
                return len(errors), float(early.max()), int(early.argmax())
        return len(errors), float(errors.max()), stride * int(errors.argmax())

    def input_checksum(self, index: int) -> int:
        return self.source.file.checksum(*self.span(index))

    def narrowed(self, index: int) -> Job:
        return replace(self, source=self.source.narrowed(*self.span(index)))

    def rehearse(self, engines: Engines, index: int) -> Worst:
        """The block's worst round trips, with nothing written."""
        return Worst.of(engines, self.source.read(engines, *self.span(index)).values)


@dataclass(frozen=True)
class Inverse(Job):
    sink: Outputs
    source: StoreReader | TraceFile  # of the coefficients
    recording: Recording  # of the traces to write
    fades: bool
    checks_fade: bool

    def _read(self, index: int, empty: Empty = np.empty) -> tuple[NDArray[Any], Recording, int]:
        """A block's terms, its recording, and the checksum of both."""
        start, stop = self.span(index)
        recording = self.recording.span(start, stop)
        headers_crc = 0 if recording.header_bytes is None else checksum(recording.header_bytes)
        if isinstance(self.source, TraceFile):
            series, _, crc = self.source.read(start, stop, self.settings.dtype, empty)
            return series, recording, crc ^ headers_crc
        series = self.source.read(start, stop, empty=empty)
        return series, recording, checksum(series, headers_crc)

    def run(self, engines: Engines, index: int) -> Done:
        start, direction = self.span(index)[0], Direction(engines, "inverse")
        series, recording, read = self._read(index, engines.for_host.backend.host_empty)
        with naming(self.source.path):
            limit = direction.limit(engines.problem.dtype)
            checks.require_finite(series, "term", start, limit=limit)
        warnings = [direction.underflow_warning(series, start)]
        if self.fades:
            unfaded, series = series, apply_along(Fade(), series, 1)
            if self.checks_fade:
                warnings.append(CheckedFade(engines).loss(unfaded, series, start))
        traces = time_zero.at_own_times(series, recording, engines)

        edges: list[Any] | None = [] if self.shared else None
        written, lost = self.sink.write(start, traces, recording, edges)
        record = BlockRecord(
            index=index,
            read=read,
            written=written,
            device=engines.device,
            kernel=engines.for_host.backend.kernel,
            doubts=[warning for warning in warnings + lost if warning],
        )
        return Done(record, edges)

    def input_checksum(self, index: int) -> int:
        return self._read(index)[2]

    def narrowed(self, index: int) -> Job:
        return replace(self, sink=self.sink.narrowed(*self.span(index)))
