"""A file of any size to coefficients, block by block."""

import re
import time
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._api.gather import Source, checked_reading, open_source
from .._choice.accuracy import Worst, needs_round_trip, warn_if_lossy
from .._choice.parameters import Settings, first_far_end
from .._choice.shots import Placing, checked_policy, dead_warning
from .._choice.tolerance import Search, checked_tolerance, sample_size
from .._dispatch.directions import warn_if_rounded
from .._errors import LaguerreError, warn
from .._files.conversion import SUFFIXES, npy_envelope
from .._files.places import Named, Options, beside, each, is_list, is_stream, named, place
from .._files.records import in_blocks
from .._files.remote.staging import staging_for
from .._files.segy.samples import value_type
from .._files.sources.opening import Reading, open_traces
from .._files.store.format import StoreHeader
from .._files.store.writer import StoreWriter
from .._files.traces import TraceFile, naming
from .._files.transposed import TransposedFile
from .blocks import Forward, Input
from .journal import Journal
from .runners import Runner, runner_for
from .running import (
    PathLike,
    Progress,
    Report,
    finish,
    folder_for_copies,
    for_choosing,
    on_this_threads_device,
    placed,
    report_of,
    resumed_settings,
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
    scheduler: Any = None,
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
    storage_options: Options = None,
) -> Report:
    """Stream a file of traces to a Zarr store, or to bare coefficients in a ".npy".

    A list of files goes into one store, with one η and one `tol`.
    Memory does not grow with the file, and `target` appears only when it is whole. `resume`
    finishes a run that was cut short. `scheduler` is a Dask scheduler's address or a `Client`.
    Either end may be a URL, with `storage_options` for fsspec.
    `progress` is called with the traces done and their total. `term_major` lays a ".npy" out with
    the terms first. The other options are those of `read_gather` and `transform`.

    Examples
    --------
    >>> lg.forward_file("shot.sgy", "new.zarr", tol=1e-2).error < 1e-2
    True
    """
    started, name = time.perf_counter(), named(target, storage_options)
    if is_stream(name):
        raise LaguerreError(f"{name}: coefficients cannot go to a pipe; name a .zarr or a .npy")
    if term_major and not isinstance(name, Path):
        raise LaguerreError(f"{name}: a term-major file is written in place; name one on a disk")
    reading = checked_reading(
        dt,
        n_samples,
        sample_format=sample_format,
        byte_order=byte_order,
        allow_truncated=allow_truncated,
        folder=folder_for_copies(name),
        storage_options=(options := beside(name, storage_options)),
        shared=bool(scheduler),
    )
    zeroes = checked_policy(nan_policy)
    file, precision = open_source(
        _absolute(source, options) if scheduler else source, reading, dtype
    )
    n_samples, step = file.envelope.n_samples, file.required_dt()
    if from_shot:
        with naming(file.path):
            n_samples = max(Placing(own.delay, step).length(n_samples) for own in in_blocks(file))
    if _is_another_input(name, file, n_terms):
        raise LaguerreError(
            f"{name}: it looks like one more input, so it is never overwritten; if OUT is "
            "missing, add it at the end, and otherwise remove this file first"
        )
    kind = SUFFIXES.get(name.suffix.lower())
    staging = staging_for(name, overwrite, *(own.path for own in file.files), store=kind is None)
    if kind not in (None, "npy"):
        raise LaguerreError(f"{name}: coefficients are not written as {kind}; use .zarr or .npy")
    if term_major and kind != "npy":
        raise LaguerreError(f"{name}: only bare coefficients are term-major; end the name in .npy")
    traces = Input(file, zeroes, from_shot)
    asked = Settings.checked(
        n_samples,
        step,
        eta=eta,
        n_terms=n_terms,
        dtype=precision,
        method=method,
        device=device,
        workers=workers,
        max_frequency=max_frequency,
        alpha=alpha,
        far_end=first_far_end(far_end),
    )
    asked = on_this_threads_device(asked, scheduler)
    warn_if_rounded(asked.alpha, asked.dtype)
    tol = None if tol is None else checked_tolerance(tol, asked.dtype)
    request = {"job": "forward 1", "dt": step, "tol": tol, "dtype": asked.dtype}
    request |= {"eta": None if eta is None else asked.eta, "terms": n_terms and asked.n_terms}
    request |= {"method": method, "far end": far_end}
    request |= {"sample format": file.envelope.sample_format}
    request |= {"samples": reading.n_samples, "byte order": byte_order}
    request |= {"from_shot": from_shot or None, "nan_policy": nan_policy if zeroes else None}
    request |= {"alpha": asked.alpha or None}
    request |= {"max_frequency": asked.max_frequency, "term-major": term_major or None}

    def job_for(settings: Settings) -> Forward:
        sizes = n_samples, settings.n_terms, file.batch, len(file.batch)
        kept = value_type(file.envelope.sample_format, settings.dtype).name
        header = StoreHeader(settings.eta, step, *sizes, kept, settings.alpha)
        sink: StoreWriter | TraceFile
        sink = StoreWriter(staging.result, header, header.chunks, file.envelope)
        if kind == "npy":
            shape = (
                (settings.n_terms, *file.batch) if term_major else (*file.batch, settings.n_terms)
            )
            sink = TraceFile(staging.result, npy_envelope(shape, kept), shape[:-1])
            sink = TransposedFile.of(sink) if term_major else sink
        small = file.n_traces * n_samples <= _CHECKED_IN_FULL
        checks_all = small or (tol is None and needs_round_trip(settings))
        return Forward(
            settings,
            file.n_traces,
            header.chunks[0],
            sink,
            traces,
            checks_all,
            shared=bool(scheduler),
        )

    def choose(runner: Runner) -> tuple[Forward, float | None]:
        local, verified = for_choosing(asked, scheduler), None
        if tol is not None:

            def check_all(settings: Settings) -> Worst:
                job = placed(job_for(replace(settings, gpu_path="once")), asked)
                blocks = runner.map(job, Forward.rehearse, job.settings, range(job.n_blocks))
                return reduce(Worst.merged, blocks)

            search = Search(
                replace(local, gpu_path="once"), tol, eta is not None, n_terms is not None, far_end
            )
            sample = _sample(traces, local)
            with naming(file.path) if len(file.files) == 1 else nullcontext():
                local, verified = search.run(sample, file.n_traces, check_all)
        local = replace(local.with_method(file.n_traces), gpu_path=asked.gpu_path)
        return placed(job_for(local), asked), verified

    with runner_for(scheduler, asked.workers) as runner, staging.held(resumable=True):
        journal = Journal(staging, [file], request)
        chosen = journal.earlier_choices(resume, overwrite)
        if scheduler:
            journal.share_copies()
        if chosen:
            job, verified = job_for(resumed_settings(chosen, asked)), chosen["verified"]
        else:
            job, verified = choose(runner)
            job.sink.create()
            journal.begin({"settings": asdict(job.settings), "verified": verified})
        records, n_resumed = finish(job, journal, runner, progress)
        worst = max(records, key=lambda record: record.error)
        error = max(worst.error, verified or 0.0)
        n_checked = sum(r.checked for r in records) if verified is None else file.n_traces
        if isinstance(job.sink, StoreWriter):
            notes = job.settings.notes | ({} if tol is None else {"tol": tol})
            notes |= {"recorded_samples": file.envelope.n_samples} if from_shot else {}
            delays = file.own_delays(0, file.n_traces)
            delays = delays if delays is not None and delays.any() else None
            job.sink.finish(notes | {"round_trip_error": error}, delays, file.files)
    if dead := sorted(trace for record in records for trace in record.dead):
        several = len(file.files) > 1
        places = ["{1} of {0}".format(*file.where(trace)) for trace in dead] if several else dead
        warn(f"{file.path}: " * (not several) + dead_warning(places))
    if tol is None and (asked.alpha or not job.settings.holds_any_data):
        warn_if_lossy(job.settings, error, worst.worst)
    return report_of(job, records, started, n_resumed, n_checked, error)


def _absolute(source: Any, options: Options) -> Any:
    """A cluster's workers may be in other folders."""
    if is_list(source):
        return [_absolute(own, options) for own in source]
    return path if is_stream(path := place(source, options)) else path.absolute()


def _is_another_input(target: Named, file: TraceFile, n_terms: Any) -> bool:
    """With OUT forgotten, the last of `shots/*` stands in its place."""
    if target.suffix.lower() == ".zarr" or _is_blank(target):
        return False
    if any(_is_same(target, own.path) for own in file.files):
        return False  # which is refused in its own words
    if target.suffix.lower() != ".npy":
        return True
    try:  # it may well be an earlier result
        other = open_traces(target, Reading())
    except LaguerreError:
        return False
    shape, last = (other.n_traces, other.envelope.n_samples), file.files[-1]
    numbered = re.sub(r"\d+", "0", target.name) == re.sub(r"\d+", "0", last.path.name)
    folders = {str(path.absolute()).removesuffix(path.name) for path in (target, last.path)}
    alike = last.envelope.kind == "npy" and last.envelope.n_samples == shape[1] != n_terms
    return (
        (numbered and len(folders) == 1)
        or alike
        or (len(file.files) > 1 and file.n_traces not in shape)
    )


def _is_blank(target: Named) -> bool:
    if not isinstance(target, Path) and target.on_web:
        return True  # which is refused in its own words
    return not target.is_file() or not target.stat().st_size


def _is_same(target: Named, source: Any) -> bool:
    if isinstance(target, Path) and isinstance(source, Path):
        return source.exists() and target.samefile(source)
    return str(target) == str(source)


def _sample(traces: Input, settings: Settings) -> Any:
    """Traces from all over the file, or all of a small one."""
    total = traces.file.n_traces
    engines, count = settings.engines(), sample_size(total, settings.n_samples)
    if count == total:
        return traces.read(engines, 0, count).values
    chosen = np.linspace(0, total - 1, count).astype(int).tolist()
    return np.vstack(
        each(traces.file.data, lambda i: traces.read(engines, i, i + 1).values, chosen)
    )
