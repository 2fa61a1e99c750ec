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
from .._files.layout import Envelope
from .._files.remote.objects import Remote
from .._files.segy.samples import value_type
from .._files.staging.base import Staging
from .._files.store.format import StoreHeader
from .._files.traces import TraceFile
from .._threads import default_workers
from .blocks import BlockRecord, Job
from .journal import Journal, Source
from .runners import Runner, Scheduler, SomeJob, local_threads, runner_for

_MOST_WARNINGS = 5  # shown for one run, since each block may have a different warning
# Further threads for blocks that wait for a server. At 30 ms a request they save a tenth of the
# time, and each holds a block in memory.
_WAITING_BLOCKS = 3

PathLike = str | os.PathLike[str]
Progress = Callable[[int, int], None]  # called with the traces done and their total


@dataclass(frozen=True)
class Report:
    """What a run of `forward_file` or `inverse_file` did.

    `error` is the worst relative error of a round trip among the `n_checked` traces measured, and
    None for an inverse, which measures none. `n_resumed` of the `n_traces` were already done by an
    earlier run. `seconds` is the time that this run took. The other attributes are as on a `Plan`.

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
    if not isinstance(target, Path):
        return None
    folder = target.absolute().parent
    return folder if folder.is_dir() else None


def header_for(settings: Settings, file: TraceFile) -> StoreHeader:
    """The header of a store that holds one series with these settings for each row of a file."""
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


def mix_of_formats(envelopes: Iterable[Envelope]) -> list[str] | None:
    """The formats of a job's files, for its journal, or None if all files share one.

    An option that gives all files one format shows here, even if the first file has it already.
    """
    formats = sorted({f"{envelope.kind} in {envelope.sample_format}" for envelope in envelopes})
    return formats if len(formats) > 1 else None


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """How a file job runs, whatever it computes. `forward_file` describes the options."""

    overwrite: bool
    resume: bool
    scheduler: Scheduler
    progress: Progress | None
    started: float = field(default_factory=time.perf_counter)

    @property
    def on_cluster(self) -> bool:
        return bool(self.scheduler)

    def on_device(self, asked: Settings) -> Settings:
        """The settings with "cuda" resolved to "cuda:N", as each thread has its current GPU."""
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

    def report(self, run: RunOptions, *, n_checked: int, error: float | None) -> Report:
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
        """The files and stores that must not change while the task runs."""

    @abstractmethod
    def request(self) -> dict[str, object]:
        """The options that a resuming run must repeat, under their keys in the journal.

        An option that is not given is None.
        """

    @abstractmethod
    def choose(self, runner: Runner) -> tuple[Settings, float | None]:
        """The final settings, and the worst error of all traces if choosing them measured it."""

    @abstractmethod
    def job_for(self, settings: Settings) -> Job:
        """The work on the blocks with these settings. Nothing is written yet."""

    def complete(self, outcome: Outcome) -> None:  # noqa: B027
        """Write what has to wait for the last block."""

    def _n_workers(self) -> int:
        """The cores asked for, and a few more threads if blocks wait for a server."""
        places = self.staging.name, *(source.path for source in self.sources)
        n_workers = self.asked.workers or default_workers()
        if any(isinstance(place, Remote) for place in places):
            n_workers += _WAITING_BLOCKS
        return n_workers

    def run(self) -> Outcome:
        """Start the job or resume it, run its blocks, and put the result in place."""
        options = self.run_options
        with (
            runner_for(options.scheduler, self._n_workers()) as runner,
            self.staging.held(resumable=True),
        ):
            journal = Journal(self.staging, self.sources, self.request())
            earlier = journal.earlier_choices(options.resume, options.overwrite)
            if options.on_cluster:
                journal.share_copies()
            if earlier:
                job = self.job_for(_resumed_settings(earlier["settings"], self.asked))
                verified = earlier.get("verified")
                job.sink.create()  # no block's checksum covers a file's header or trailer
            else:
                settings, verified = self.choose(runner)
                job = with_device_and_cores(self.job_for(settings), self.asked)
                job.sink.create()
                journal.begin({"settings": asdict(job.settings), "verified": verified})
            records, n_resumed = _run_blocks(job, journal, runner, options.progress)
            outcome = Outcome(job, records, n_resumed, verified)
            self.complete(outcome)
        return outcome


def with_device_and_cores(job: SomeJob, asked: Settings) -> SomeJob:
    """Put the job on the device asked for, and share the cores among its concurrent blocks."""
    cores = asked.workers or default_workers()
    blocks_at_once = min(job.n_blocks, local_threads(asked.workers))
    cores_per_block = -(-cores // blocks_at_once)
    settings = replace(job.settings, device=asked.device, workers=cores_per_block)
    return replace(job, settings=settings)


def _resumed_settings(recorded: dict[str, Any], asked: Settings) -> Settings:
    """The settings in a journal, on the device now asked for.

    The journal of another release may have fields that `Settings` lacks. They are left out.
    """
    known = {name: value for name, value in recorded.items() if name in vars(asked)}
    return replace(Settings(**known), device=asked.device)


def _run_blocks(
    job: Job, journal: Journal, runner: Runner, progress: Progress | None
) -> tuple[list[BlockRecord], int]:
    """Run the blocks that the journal lacks.

    Return the records of all blocks, and how many traces an earlier run had done.
    """
    records = {record.index: record for record in journal.intact(job)}
    n_resumed = sum(job.n_traces_in(index) for index in records)
    missing = [index for index in range(job.n_blocks) if index not in records]
    settings = _on_the_same_gpu_path(job.settings, records.values())

    n_done = n_resumed
    with closing(runner.map(job, type(job).run, settings, missing)) as finished:
        for block in finished:
            if block.edges:
                job.write_edges(block.edges)
            journal.add(block.record)
            records[block.record.index] = block.record
            n_done += job.n_traces_in(block.record.index)
            if progress:
                progress(n_done, job.n_traces)

    journal.confirm(job, records.values())
    warnings = {warning for record in records.values() for warning in record.doubts}
    for warning in sorted(warnings)[:_MOST_WARNINGS]:
        warn(warning)
    return list(records.values()), n_resumed


def _on_the_same_gpu_path(settings: Settings, finished: Iterable[BlockRecord]) -> Settings:
    """The settings with the GPU path of the finished blocks: the fused kernels, or cuFFT.

    The two paths round differently, so a resumed run must not change between them.
    """
    for record in finished:
        if record.device != "cpu":
            return replace(settings, gpu_fused=record.kernel == "cuda-fused")
    return settings
