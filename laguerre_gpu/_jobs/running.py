"""What both directions of a file job share: its options, its run, and its report."""

import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from .._backends import resolve_device
from .._choice.parameters import Settings
from .._errors import warn
from .._files.remote.objects import Remote
from .._files.segy.samples import value_type
from .._files.staging.base import Staging
from .._files.store.format import StoreHeader
from .._files.traces import TraceFile
from .._threads import default_workers
from .blocks import BlockRecord, Job
from .journal import Journal, Source
from .runners import Runner, local_threads, runner_for

_MOST_WARNINGS = 5  # each block may have another
_WAITING_BLOCKS = 3  # at 30 ms a request they save a tenth of the time, and each holds a block
PathLike = str | os.PathLike[str]
Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class Report:
    """What a run did. `error` is the worst round trip among the `n_checked` traces measured.

    `n_resumed` traces were found done. The other attributes are as on a `Plan`.

    Examples
    --------
    >>> report = lg.forward_file("shot.sgy", "new.zarr")
    >>> report.n_traces, report.n_terms, report.error < 1e-5
    (240, 3981, True)
    """

    n_traces: int
    n_samples: int
    dt: float
    eta: float
    n_terms: int
    dtype: str
    method: str
    device: str
    seconds: float
    n_resumed: int
    n_checked: int
    error: float | None
    kernel: str = ""
    alpha: float = 0.0


def folder_for_copies(target: object) -> Path | None:
    """The folder for temporary copies of inputs: the output's has room, and workers see it."""
    folder = target.absolute().parent if isinstance(target, Path) else None
    return folder if folder and folder.is_dir() else None


def header_for(settings: Settings, file: TraceFile) -> StoreHeader:
    """What a store says of terms with these settings, one series for each row of a file."""
    return StoreHeader(
        eta=settings.eta,
        dt=settings.dt,
        n_samples=settings.n_samples,
        n_terms=settings.n_terms,
        batch=file.batch,
        axis=len(file.batch),
        dtype=value_type(file.envelope.sample_format, settings.dtype).name,
        alpha=settings.alpha,
        max_frequency=settings.max_frequency,
        far_end=settings.far_end,
    )


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """How a file job runs, whatever it computes. `forward_file` describes the options."""

    overwrite: bool
    resume: bool
    scheduler: Any
    progress: Progress | None
    started: float = field(default_factory=time.perf_counter)

    @property
    def on_cluster(self) -> bool:
        return bool(self.scheduler)

    def on_device(self, asked: Settings) -> Settings:
        """The settings with the device named, since the current GPU belongs to each thread."""
        return asked if self.on_cluster else replace(asked, device=resolve_device(asked.device))

    def for_choosing(self, asked: Settings) -> Settings:
        """The settings on this machine, which need not have the GPUs of a cluster's workers."""
        return replace(asked, device="cpu") if self.on_cluster else asked


@dataclass(frozen=True)
class Outcome:
    """A job whose blocks are all done."""

    job: Job
    records: list[BlockRecord]
    n_resumed: int  # traces that were found done
    verified: float | None  # the worst error of all traces, if the choice of settings measured it

    def report(self, run: RunOptions, n_checked: int, error: float | None) -> Report:
        settings = self.job.settings
        return Report(
            n_traces=self.job.n_traces,
            n_samples=settings.n_samples,
            dt=settings.dt,
            eta=settings.eta,
            n_terms=settings.n_terms,
            dtype=settings.dtype,
            method=settings.method,
            device=", ".join(sorted({record.device for record in self.records})),
            seconds=time.perf_counter() - run.started,
            n_resumed=self.n_resumed,
            n_checked=n_checked,
            error=error,
            kernel=", ".join(sorted({record.kernel for record in self.records} - {""})),
            alpha=settings.alpha,
        )


@dataclass(frozen=True, kw_only=True)
class Task(ABC):
    """A file job whose arguments are checked. Each direction fills in the steps of `run`."""

    run_options: RunOptions
    asked: Settings  # before the method is chosen, and before any search
    staging: Staging

    @property
    @abstractmethod
    def sources(self) -> Sequence[Source]:
        """The files and stores that must not change while it runs."""

    @abstractmethod
    def request(self) -> dict[str, Any]:
        """What a run that resumes this one must repeat. An option that is not given is None."""

    @abstractmethod
    def choose(self, runner: Runner) -> tuple[Settings, float | None]:
        """The final settings, and the worst error of all traces if choosing them measured it."""

    @abstractmethod
    def job_for(self, settings: Settings) -> Job: ...

    def complete(self, outcome: Outcome) -> None:  # noqa: B027
        """Write what has to wait for the last block."""

    def _n_workers(self) -> int:
        """The cores asked for, and a few more threads if blocks wait for a server."""
        places = self.staging.name, *(source.path for source in self.sources)
        waits = any(isinstance(place, Remote) for place in places)
        return (self.asked.workers or default_workers()) + (_WAITING_BLOCKS if waits else 0)

    def run(self) -> Outcome:
        """Start the job or resume it, run its blocks, and put the result in place."""
        options, asked = self.run_options, self.asked
        runners = runner_for(options.scheduler, self._n_workers())
        with runners as runner, self.staging.held(resumable=True):
            journal = Journal(self.staging, self.sources, self.request())
            earlier = journal.earlier_choices(options.resume, options.overwrite)
            if options.on_cluster:
                journal.share_copies()
            if earlier:
                job = self.job_for(_resumed_settings(earlier, asked))
                verified = earlier.get("verified")
            else:
                settings, verified = self.choose(runner)
                job = placed(self.job_for(settings), asked)
                job.sink.create()
                journal.begin({"settings": asdict(job.settings), "verified": verified})
            records, n_resumed = _run_blocks(job, journal, runner, options.progress)
            outcome = Outcome(job, records, n_resumed, verified)
            self.complete(outcome)
        return outcome


def placed(job: Any, asked: Settings) -> Any:
    """Put the job on the device asked for, and share the cores among its concurrent blocks."""
    at_once = min(job.n_blocks, local_threads(asked.workers))
    each = -(-(asked.workers or default_workers()) // at_once)
    return replace(job, settings=replace(job.settings, device=asked.device, workers=each))


def _resumed_settings(chosen: dict[str, Any], asked: Settings) -> Settings:
    known = {name: value for name, value in chosen["settings"].items() if name in vars(asked)}
    return replace(Settings(**known), device=asked.device)


def _run_blocks(
    job: Job, journal: Journal, runner: Runner, progress: Progress | None
) -> tuple[list[BlockRecord], int]:
    """Run the blocks that the journal lacks. Return all records, and the traces found done."""

    def traces_in(index: int) -> int:
        return len(range(*job.span(index)))

    records = {record.index: record for record in journal.intact(job)}
    done = n_resumed = sum(map(traces_in, records))
    missing = [index for index in range(job.n_blocks) if index not in records]
    with closing(
        runner.map(job, type(job).run, _on_the_same_path(job.settings, records.values()), missing)
    ) as finished:
        for block in finished:
            if block.edges:
                job.sink.put(block.edges)
            journal.add(record := block.record)
            records[record.index] = record
            done += traces_in(record.index)
            if progress:
                progress(done, job.n_traces)
    journal.confirm(job, records.values())
    warnings = {warning for record in records.values() for warning in record.doubts}
    for warning in sorted(warnings)[:_MOST_WARNINGS]:
        warn(warning)
    return list(records.values()), n_resumed


def _on_the_same_path(settings: Settings, done: Iterable[BlockRecord]) -> Settings:
    """The two GPU paths round differently, so a resumed run takes that of its finished blocks."""
    for record in done:
        if record.device != "cpu":
            return replace(settings, gpu_fused=record.kernel == "cuda-fused")
    return settings
