"""The work on one block of a file: read, transform, write. It runs on any thread or worker."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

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
from .outputs import FileEdges, Outputs

_SAMPLED_SHARE = 64  # a lossless run measures the round trip of one trace in this many


@dataclass(frozen=True)
class BlockRecord:
    """A finished block, as the journal keeps it."""

    # The names of these fields are the journal's keys.
    index: int
    read: int  # the checksum of the block's input
    written: int  # the checksum of its output
    device: str
    checked: int = 0  # how many traces had their round trip measured
    error: float = 0.0  # the worst of those round trips
    worst: int = 0  # the number of the trace with that error
    kernel: str = ""
    dead: Sequence[int] = ()  # traces that were set to zero
    doubts: Sequence[str] = ()  # warnings, under the name that released journals give them


@dataclass(frozen=True)
class Done:
    """What a finished block hands back to the process that runs the job."""

    record: BlockRecord
    # Bytes that share a page with another block, left for the job's `write_edges`. Their form is
    # that of the job's sink.
    edges: list[Any] | None = None


class EngineSlot:
    """The engines of the current job in this process, so that a worker builds them once."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._settings: Settings | None = None
        self._engines: Engines | None = None

    def get(self, settings: Settings) -> Engines:
        with self._lock:
            if self._engines is None or self._settings != settings:
                self._engines = settings.engines()
                self._settings = settings
            return self._engines

    def __reduce__(self) -> str:
        return "WORKER_SLOT"  # every copy that reaches a worker is that process's one slot


WORKER_SLOT = EngineSlot()


class Sink(Protocol):
    """The output of a job: a store, or one or more files. Each kind has a `write` of its own."""

    def create(self) -> None:
        """Start the output, or repair all of it but its blocks. Written blocks stay."""

    def checksum(self, start: int, stop: int) -> int:
        """Read a block back, and return what `write` returned if the block is still intact."""


@dataclass(frozen=True)
class Job(ABC):
    """All that a thread or a Dask worker needs to run any block of a file job."""

    settings: Settings
    n_traces: int
    height: int  # the traces in a block
    sink: Sink
    shared: bool = field(default=False, kw_only=True)  # whether several machines write

    @property
    def n_blocks(self) -> int:
        return -(-self.n_traces // self.height)

    def span(self, index: int) -> tuple[int, int]:
        """The first trace of a block, and the trace after its last."""
        return index * self.height, min((index + 1) * self.height, self.n_traces)

    def n_traces_in(self, index: int) -> int:
        return len(range(*self.span(index)))

    @abstractmethod
    def run(self, engines: Engines, index: int) -> Done:
        """Read, transform and write one block."""

    @abstractmethod
    def write_edges(self, edges: list[Any]) -> None:
        """Write the bytes that a block left in `Done.edges`. One process does so for all blocks."""

    @abstractmethod
    def input_checksum(self, index: int) -> int:
        """Read a block's input again, to compare its checksum with `BlockRecord.read`."""

    @abstractmethod
    def narrowed(self, index: int) -> Self:
        """The job with no more files than one block needs, to be sent to a worker."""


@dataclass(frozen=True)
class Traces:
    """One block of traces from a file, checked and ready for the transform."""

    values: NDArray[Any]  # from time zero
    recording: Recording
    checksum: int  # of the bytes in the file
    dead: list[int]  # the numbers of the traces that were set to zero
    drops_early_samples: bool


@dataclass(frozen=True)
class Input:
    """A file of traces with its recording, to be read block by block."""

    file: TraceFile
    recording: Recording
    zeroes_dead: bool  # whether a trace with NaN or infinity is set to zero, and not refused

    def read(self, engines: Engines, start: int, stop: int) -> Traces:
        problem = engines.problem
        empty = engines.for_host.backend.host_empty
        traces, headers, bytes_checksum = self.file.read(start, stop, problem.dtype, empty)
        recording = self.recording.span_with_headers(headers, start, stop)
        dead = []
        if self.zeroes_dead:
            traces, is_dead = zeroed_where_dead(traces, 1)
            dead = (start + np.flatnonzero(is_dead)).tolist()
        self._require_finite(traces, start, Direction(engines, "forward").limit(problem.dtype))
        return Traces(
            values=time_zero.placed_on_grid(traces, recording, problem.sampling.n_samples),
            recording=recording,
            checksum=bytes_checksum,
            dead=dead,
            drops_early_samples=time_zero.drops_early_samples(traces, recording),
        )

    def _require_finite(self, traces: NDArray[Any], start: int, limit: float) -> None:
        """Refuse a sample that is not finite or too large, naming its file and its trace there."""
        try:
            checks.require_finite(traces, "sample", limit=limit)
        except LaguerreError:
            for row in range(len(traces)):
                path, number = self.file.where(start + row)
                with naming(path):
                    checks.require_finite(traces[row : row + 1], "sample", number, limit=limit)

    def narrowed(self, start: int, stop: int) -> "Input":
        """The input with only the files that hold these traces."""
        file = self.file.narrowed(start, stop)
        return replace(self, file=file, recording=self.recording.restricted_to(file))


class _RoundTrips(NamedTuple):
    """What was measured of the round trips of one block."""

    n_checked: int
    worst_error: float
    worst_row: int


@dataclass(frozen=True)
class Forward(Job):
    """The job that takes traces to terms."""

    sink: StoreWriter | TraceFile
    source: Input
    checks_all: bool  # whether every trace's round trip is measured, and not just a sample

    def run(self, engines: Engines, index: int) -> Done:
        start, stop = self.span(index)
        block = self.source.read(engines, start, stop)
        term_major = isinstance(self.sink, TransposedFile)
        series = run_rows(engines, "forward", block.values, term_major)
        round_trips = self._measure_round_trips(engines, block.values, series)
        series = time_zero.without_lateness(series, block.recording, engines)

        edges: list[Piece] | None = [] if self.shared else None
        if isinstance(self.sink, StoreWriter):
            written = self.sink.write(start, series, block.recording.header_bytes)
        else:
            written = self.sink.write(start, series, headers=None, slack=0.0, edges=edges)

        warnings = [Direction(engines, "forward").underflow_warning(block.values, start)]
        if block.drops_early_samples:
            warnings.append(time_zero.EARLY_SAMPLES_DROPPED)
        record = BlockRecord(
            index=index,
            read=block.checksum,
            written=written,
            device=engines.device,
            checked=round_trips.n_checked,
            error=round_trips.worst_error,
            worst=start + round_trips.worst_row,
            kernel=engines.for_host.backend.kernel,
            dead=block.dead,
            doubts=[warning for warning in warnings if warning],
        )
        return Done(record, edges)

    def _measure_round_trips(
        self, engines: Engines, traces: NDArray[Any], series: NDArray[Any]
    ) -> _RoundTrips:
        stride = 1 if self.checks_all else _SAMPLED_SHARE
        errors = round_trip_errors(engines, traces[::stride], series[::stride])
        if self.settings.alpha and not needs_round_trip(self.settings):
            at_start = start_errors(self.settings, traces)  # cheap, so for every trace
            if at_start.max() > errors.max():
                return _RoundTrips(len(errors), float(at_start.max()), int(at_start.argmax()))
        return _RoundTrips(len(errors), float(errors.max()), stride * int(errors.argmax()))

    def write_edges(self, edges: list[Piece]) -> None:
        assert isinstance(self.sink, TraceFile)  # the blocks of a store share no file
        self.sink.put(edges)

    def input_checksum(self, index: int) -> int:
        return self.source.file.checksum(*self.span(index))

    def narrowed(self, index: int) -> Self:
        return replace(self, source=self.source.narrowed(*self.span(index)))

    def rehearse(self, engines: Engines, index: int) -> Worst:
        """Measure the worst round trips of a block, and write nothing."""
        start, stop = self.span(index)
        return Worst.of(engines, self.source.read(engines, start, stop).values)


class _TermsBlock(NamedTuple):
    """One block of terms, with the recording of the traces that they give."""

    series: NDArray[Any]
    recording: Recording
    checksum: int  # of the terms and the trace headers together


@dataclass(frozen=True)
class Inverse(Job):
    """The job that takes terms back to traces."""

    sink: Outputs
    source: StoreReader | TraceFile  # of the coefficients
    recording: Recording  # of the traces to write
    fades: bool  # whether each series is ended smoothly first
    checks_fade: bool  # whether to warn of what that takes from the traces

    def _read(self, index: int, empty: Empty = np.empty) -> _TermsBlock:
        start, stop = self.span(index)
        recording = self.recording.span(start, stop)
        headers_checksum = 0 if recording.header_bytes is None else checksum(recording.header_bytes)
        if isinstance(self.source, TraceFile):
            series, _, terms_checksum = self.source.read(start, stop, self.settings.dtype, empty)
            return _TermsBlock(series, recording, terms_checksum ^ headers_checksum)
        series = self.source.read(start, stop, empty=empty)
        return _TermsBlock(series, recording, checksum(series, headers_checksum))

    def run(self, engines: Engines, index: int) -> Done:
        start, _ = self.span(index)
        direction = Direction(engines, "inverse")
        series, recording, input_checksum = self._read(index, engines.for_host.backend.host_empty)
        with naming(self.source.path):
            limit = direction.limit(engines.problem.dtype)
            checks.require_finite(series, "term", start, limit=limit)
        warnings = [direction.underflow_warning(series, start)]
        if self.fades:
            unfaded = series
            series = apply_along(Fade(), unfaded, 1)
            if self.checks_fade:
                warnings.append(CheckedFade(engines).loss_warning(unfaded, series, start))
        traces = time_zero.at_recorded_times(series, recording, engines)

        edges: list[FileEdges] | None = [] if self.shared else None
        written, write_warnings = self.sink.write(start, traces, recording, edges)
        record = BlockRecord(
            index=index,
            read=input_checksum,
            written=written,
            device=engines.device,
            kernel=engines.for_host.backend.kernel,
            doubts=[warning for warning in warnings + write_warnings if warning],
        )
        return Done(record, edges)

    def write_edges(self, edges: list[FileEdges]) -> None:
        self.sink.put(edges)

    def input_checksum(self, index: int) -> int:
        return self._read(index).checksum

    def narrowed(self, index: int) -> Self:
        return replace(self, sink=self.sink.narrowed(*self.span(index)))
