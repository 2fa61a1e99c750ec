"""Transforming a file of traces of any size to coefficients, block by block."""

import re
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._api.gather_files import Source, checked_reading, open_source
from .._choice.accuracy import Worst, needs_round_trip, warn_if_lossy
from .._choice.parameters import Settings
from .._choice.tolerance import sample_size
from .._dispatch.directions import warn_if_rounded
from .._errors import LaguerreError, warn
from .._files.conversion import SUFFIXES, npy_envelope
from .._files.places import Named, StorageOptions, absolute, is_stream, named, options_for_sources
from .._files.sources.opening import Reading, open_traces
from .._files.staging import staging_for
from .._files.store.files import entries_of, needs_version_4
from .._files.store.format import StoreHeader
from .._files.store.writer import Metadata, StoreWriter
from .._files.traces import TraceFile, naming
from .._files.transposed import TransposedFile
from .._recording import Recording
from .._steps import time_zero
from .._steps.dead import dead_warning
from .._steps.options import ForwardOptions
from .blocks import Forward, Input
from .runners import Runner, Scheduler
from .running import (
    Outcome,
    PathLike,
    Progress,
    Report,
    RunOptions,
    Task,
    folder_for_copies,
    header_for,
    mix_of_formats,
    with_device_and_cores,
)

_CHECKED_IN_FULL = 1 << 22  # samples: below this, every trace's round trip is measured


def forward_file(
    source: Source,
    target: PathLike,
    *,
    dt: float | None = None,
    tol: float | None = None,
    eta: float | None = None,
    n_terms: int | None = None,
    dtype: DTypeLike | None = None,
    method: str = "auto",
    device: str = "auto",
    workers: int | None = None,
    sample_format: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    scheduler: Scheduler = None,
    progress: Progress | None = None,
    max_frequency: float | None = None,
    alpha: float = 0.0,
    term_major: bool = False,
    n_samples: int | None = None,
    byte_order: str | None = None,
    allow_truncated: bool = False,
    far_end: str | None = None,
    from_shot: bool = False,
    nan_policy: str = "raise",
    storage_options: StorageOptions = None,
) -> Report:
    """Stream a file of traces to a Zarr store, or to bare coefficients in a ".npy".

    A list of files goes into one store, with one η and one `tol`.
    Memory does not grow with the file, and `target` appears only when it is whole. `resume`
    finishes a run that was cut short. `scheduler` is a Dask scheduler's address or a `Client`.
    Either end may be a URL, with `storage_options` for fsspec.
    `progress` is called with the traces done and their total. `term_major` lays a ".npy" out with
    the terms first. The other options are those of `read_gather` and `transform`.

    Returns
    -------
    Report
        The settings that were used, the time taken, and the worst round trip that was measured.

    Raises
    ------
    LaguerreError
        If an option or the source is refused, as by `read_gather` and `transform`. If `target`
        exists without `overwrite`, or looks like one more input. If an unfinished run is in the
        way, or its input or options have changed. If the scheduler cannot be reached.
    OSError
        If a file is missing or cannot be read or written, or the cluster is lost. The finished
        blocks are kept for `resume`.

    Examples
    --------
    >>> lg.forward_file("shot.sgy", "new.zarr", tol=1e-2).error < 1e-2
    True
    """
    run = RunOptions(overwrite=overwrite, resume=resume, scheduler=scheduler, progress=progress)
    options = ForwardOptions(
        tol=tol,
        eta=eta,
        n_terms=n_terms,
        method=method,
        device=device,
        workers=workers,
        max_frequency=max_frequency,
        alpha=alpha,
        far_end=far_end,
        from_shot=bool(from_shot),
        nan_policy=nan_policy,
    )
    output = _Target(named(target, storage_options), term_major)
    reading = checked_reading(
        dt,
        n_samples,
        sample_format=sample_format,
        byte_order=byte_order,
        allow_truncated=allow_truncated,
        folder=folder_for_copies(output.name),
        storage_options=options_for_sources(output.name, storage_options),
        shared=run.on_cluster,
    )
    task = _ForwardTask.opened(source, reading, dtype, output, options, run)
    outcome = task.run()
    task.warn_of_losses(outcome)
    return task.report(outcome)


@dataclass(frozen=True)
class _Target:
    """Where the terms go: to a store, or bare to a .npy file."""

    name: Named
    term_major: bool

    def __post_init__(self) -> None:
        name = self.name
        if is_stream(name):
            raise LaguerreError(f"{name}: coefficients cannot go to a pipe; name a .zarr or a .npy")
        if self.term_major and not isinstance(name, Path):
            raise LaguerreError(
                f"{name}: a term-major file is written in place; name one on a disk"
            )

    @property
    def kind(self) -> str | None:
        """The format that the name's suffix stands for. None means a store."""
        return SUFFIXES.get(self.name.suffix.lower())

    def require_fit_for_terms(self) -> None:
        """Refuse a format that cannot hold terms, or not in the order asked for."""
        name = self.name
        kind = self.kind
        if kind not in (None, "npy"):
            raise LaguerreError(
                f"{name}: coefficients are not written as {kind}; use .zarr or .npy"
            )
        if self.term_major and kind != "npy":
            raise LaguerreError(
                f"{name}: only bare coefficients are term-major; end the name in .npy"
            )

    def sink(self, path: Named, header: StoreHeader, file: TraceFile) -> StoreWriter | TraceFile:
        """The writer that puts the terms of the traces of `file` at `path`."""
        if self.kind is None:
            return StoreWriter(path, header, header.chunks, file.envelope)
        terms = (header.n_terms,)
        shape = terms + file.batch if self.term_major else file.batch + terms
        bare = TraceFile(path, npy_envelope(shape, header.dtype), shape[:-1])
        return TransposedFile.of(bare) if self.term_major else bare


@dataclass(frozen=True, kw_only=True)
class _ForwardTask(Task):
    """One call of `forward_file`, with its source open and its arguments checked."""

    options: ForwardOptions
    reading: Reading
    traces: Input
    target: _Target
    tol: float | None  # as checked; None if the settings are not searched for

    @classmethod
    def opened(
        cls,
        source: Source,
        reading: Reading,
        dtype: DTypeLike | None,
        target: _Target,
        options: ForwardOptions,
        run: RunOptions,
    ) -> "_ForwardTask":
        """Open the source, and check the target and the options against it."""
        if run.on_cluster:
            source = absolute(source, reading.storage_options)
        file, precision = open_source(source, reading, dtype)
        dt = file.required_dt()
        recording = Recording.of_file(file, options.from_shot)
        with naming(file.path):
            n_samples = time_zero.samples_from_time_zero(recording)

        if _is_another_input(target.name, file, options.n_terms):
            raise LaguerreError(
                f"{target.name}: it looks like one more input, so it is never overwritten; if OUT "
                "is missing, add it at the end, and otherwise remove this file first"
            )
        paths = (part.path for part in file.files)
        staging = staging_for(target.name, run.overwrite, *paths, store=target.kind is None)
        target.require_fit_for_terms()

        asked = run.on_device(options.settings(n_samples, dt, precision))
        warn_if_rounded(asked.alpha, asked.dtype)
        search = options.search(asked)
        return cls(
            run_options=run,
            asked=asked,
            staging=staging,
            options=options,
            reading=reading,
            traces=Input(file, recording, options.zeroes_dead),
            target=target,
            tol=search.tol if search else None,
        )

    @property
    def sources(self) -> Sequence[TraceFile]:
        return [self.traces.file]

    def request(self) -> dict[str, object]:
        asked = self.asked
        options = self.options
        return {
            "job": "forward 1",
            "dt": asked.dt,
            "tol": self.tol,
            "dtype": asked.dtype,
            "eta": None if options.eta is None else asked.eta,
            "terms": None if options.n_terms is None else asked.n_terms,
            "method": options.method,
            "far end": options.far_end,
            "sample format": self.traces.file.envelope.sample_format,
            "the mix of formats": mix_of_formats(file.envelope for file in self.traces.file.files),
            "samples": self.reading.n_samples,
            "byte order": self.reading.byte_order,
            "from_shot": options.from_shot or None,
            "nan_policy": options.nan_policy if options.zeroes_dead else None,
            "alpha": asked.alpha or None,
            "max_frequency": asked.max_frequency,
            "term-major": self.target.term_major or None,
            # Blocks that an earlier release wrote would have these headers swapped in another way.
            "store version": 4 if needs_version_4(entries_of(self.traces.file)) else None,
        }

    def choose(self, runner: Runner) -> tuple[Settings, float | None]:
        file = self.traces.file
        settings = self.run_options.for_choosing(self.asked)
        verified = None

        def worst_of_all_traces(trial: Settings) -> Worst:
            job = self.job_for(replace(trial, gpu_policy="once"))
            job = with_device_and_cores(job, self.asked)
            by_block = runner.map(job, Forward.rehearse, job.settings, range(job.n_blocks))
            return reduce(Worst.merged, by_block)

        search = self.options.search(replace(settings, gpu_policy="once"))
        if search:
            sample = _sample_traces(self.traces, settings)
            with naming(file.path) if len(file.files) == 1 else nullcontext():
                settings, verified = search.run(sample, file.n_traces, worst_of_all_traces)
        settings = settings.with_method(file.n_traces)
        return replace(settings, gpu_policy=self.asked.gpu_policy), verified

    def job_for(self, settings: Settings) -> Forward:
        file = self.traces.file
        header = header_for(settings, file)
        is_small = file.n_traces * settings.n_samples <= _CHECKED_IN_FULL
        return Forward(
            settings=settings,
            n_traces=file.n_traces,
            height=header.chunks[0],
            sink=self.target.sink(self.staging.result, header, file),
            source=self.traces,
            checks_all=is_small or (self.tol is None and needs_round_trip(settings)),
            shared=self.run_options.on_cluster,
        )

    def complete(self, outcome: Outcome) -> None:
        """Write a store's metadata. Bare coefficients have none."""
        if not isinstance(outcome.job.sink, StoreWriter):
            return
        file = self.traces.file
        measured = {"round_trip_error": _worst_error(outcome)}
        if self.tol is not None:
            measured["tol"] = self.tol
        metadata = Metadata(files=entries_of(file), padded=file.is_padded, measured=measured)
        outcome.job.sink.finish(self.traces.recording.add_times_to(metadata))

    def warn_of_losses(self, outcome: Outcome) -> None:
        """Warn of dead traces, and of live traces that the terms do not hold."""
        file = self.traces.file
        settings = outcome.job.settings
        dead = sorted(trace for record in outcome.records for trace in record.dead)
        if dead and len(file.files) == 1:
            warn(f"{file.path}: {dead_warning(dead)}")
        elif dead:
            places = map(file.where, dead)
            warn(dead_warning([f"{number} of {path}" for path, number in places]))
        if self.tol is None and (settings.alpha or not settings.holds_any_data):
            worst_block = max(outcome.records, key=lambda record: record.error)
            warn_if_lossy(settings, worst_block.error, worst_block.worst)

    def report(self, outcome: Outcome) -> Report:
        n_checked = sum(record.checked for record in outcome.records)
        if outcome.verified is not None:
            n_checked = outcome.job.n_traces
        return outcome.report(self.run_options, n_checked=n_checked, error=_worst_error(outcome))


def _worst_error(outcome: Outcome) -> float:
    return max(outcome.verified or 0.0, *(record.error for record in outcome.records))


def _is_another_input(target: Named, file: TraceFile, n_terms: int | None) -> bool:
    """Whether the target looks like a file of traces, which even `overwrite` must not replace.

    If a user forgets OUT on the command line, the last of `shots/*` stands in its place.
    """
    if target.suffix.lower() == ".zarr" or _is_blank(target):
        return False
    if any(target.is_same(part.path) for part in file.files):
        return False  # the staging refuses that, with a better message
    if target.suffix.lower() != ".npy":
        return True
    return _is_npy_of_traces(target, file, n_terms)


def _is_npy_of_traces(target: Named, file: TraceFile, n_terms: int | None) -> bool:
    """Whether an existing .npy looks more like the inputs than like an earlier result."""
    try:
        existing = open_traces(target, Reading())
    except LaguerreError:
        return False
    n_rows, row_length = existing.n_traces, existing.envelope.n_samples
    last_input = file.files[-1]

    same_name_but_for_numbers = _name_pattern(target.name) == _name_pattern(last_input.path.name)
    folders = {str(path.absolute()).removesuffix(path.name) for path in (target, last_input.path)}
    is_numbered_sibling = same_name_but_for_numbers and len(folders) == 1
    has_rows_like_the_input = (
        last_input.envelope.kind == "npy"
        and row_length == last_input.envelope.n_samples
        and row_length != n_terms
    )
    # A result has one series for each trace, in its rows or, if term-major, in its columns.
    cannot_be_a_result = len(file.files) > 1 and file.n_traces not in (n_rows, row_length)
    return is_numbered_sibling or has_rows_like_the_input or cannot_be_a_result


def _name_pattern(name: str) -> str:
    """A file's name with each number set to 0, so that "shot9.npy" matches "shot10.npy"."""
    return re.sub(r"\d+", "0", name)


def _is_blank(target: Named) -> bool:
    """Whether no file with any content lies at the target."""
    if not isinstance(target, Path) and target.on_web:
        return True  # the staging refuses a web server, with a better message
    return not target.is_file() or not target.stat().st_size


def _sample_traces(traces: Input, settings: Settings) -> NDArray[Any]:
    """Read evenly spaced traces for the search to try settings on, or all of a small file."""
    total = traces.file.n_traces
    engines = settings.engines()
    count = sample_size(total, settings.n_samples)
    if count == total:
        return traces.read(engines, 0, count).values

    def read_trace(number: int) -> NDArray[Any]:
        return traces.read(engines, number, number + 1).values

    numbers = np.linspace(0, total - 1, count).astype(int).tolist()
    return np.vstack(traces.file.data.each(read_trace, numbers))
