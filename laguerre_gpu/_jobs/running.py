"""What both directions of a file job share: placing it, running its blocks, and its report."""

import os
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .._backends import resolve_device
from .._choice.parameters import Settings
from .._errors import warn
from .._threads import default_workers
from .blocks import Job, Record
from .journal import Journal
from .runners import Runner, local_threads

_MOST_DOUBTS = 5  # each block may have its own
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
    """Beside the output there is room, and a cluster's workers can see it."""
    folder = target.absolute().parent if isinstance(target, Path) else None
    return folder if folder and folder.is_dir() else None


def on_this_threads_device(asked: Settings, scheduler: Any) -> Settings:
    """The current GPU belongs to each thread, and the blocks run on others."""
    return asked if scheduler else replace(asked, device=resolve_device(asked.device))


def for_choosing(asked: Settings, scheduler: Any) -> Settings:
    """The settings on this machine, which need not have the GPUs of a cluster's workers."""
    return replace(asked, device="cpu") if scheduler else asked


def placed(job: Any, asked: Settings) -> Any:
    """Put the job on the device asked for, and share the cores among its concurrent blocks."""
    at_once = min(job.n_blocks, local_threads(asked.workers))
    each = -(-(asked.workers or default_workers()) // at_once)
    return replace(job, settings=replace(job.settings, device=asked.device, workers=each))


def resumed_settings(chosen: dict[str, Any], asked: Settings) -> Settings:
    known = {name: value for name, value in chosen["settings"].items() if name in vars(asked)}
    return replace(Settings(**known), device=asked.device)


def finish(
    job: Job, journal: Journal, runner: Runner, progress: Progress | None
) -> tuple[list[Record], int]:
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
    doubts = {doubt for record in records.values() for doubt in record.doubts}
    for doubt in sorted(doubts)[:_MOST_DOUBTS]:
        warn(doubt)
    return list(records.values()), n_resumed


def _on_the_same_path(settings: Settings, done: Iterable[Record]) -> Settings:
    """The two GPU paths round differently, so a resumed run takes that of its finished blocks."""
    for record in done:
        if record.device != "cpu":
            return replace(settings, gpu_path="fused" if record.kernel == "cuda-fused" else "cufft")
    return settings


def report_of(
    job: Job, records: list[Record], started: float, resumed: int, checked: int, error: float | None
) -> Report:
    s, devices = job.settings, ", ".join(sorted({record.device for record in records}))
    kernels = ", ".join(sorted({record.kernel for record in records} - {""}))
    return Report(
        n_traces=job.n_traces,
        n_samples=s.n_samples,
        dt=s.dt,
        eta=s.eta,
        n_terms=s.n_terms,
        dtype=s.dtype,
        method=s.method,
        device=devices,
        seconds=time.perf_counter() - started,
        n_resumed=resumed,
        n_checked=checked,
        error=error,
        kernel=kernels,
        alpha=s.alpha,
    )
