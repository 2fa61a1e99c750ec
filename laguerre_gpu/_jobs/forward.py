"""Files of any size to coefficients and back, block by block."""

import os
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._api.gather import open_source
from .._api.plan import lazy_plan, settings_of
from .._backends import resolve_device
from .._backends.cpu.threads import default_workers
from .._choice.accuracy import BOUNDS, Worst, warn_if_lossy
from .._choice.parameters import Settings
from .._choice.tolerance import Search, checked_tolerance, sample_size
from .._errors import LaguerreError
from .._files.layout import SUFFIXES, Conversion, npy_envelope, output_kind
from .._files.segy.samples import holding_precision
from .._files.staging import Staging
from .._files.store.format import VERSION, StoreHeader
from .._files.store.reader import StoreReader, StoreWriter
from .._files.traces import TraceFile, naming, open_traces
from .blocks import Forward, Inverse, Job, Record, read_traces
from .journal import Journal
from .runners import Runner, local_threads, runner_for

PathLike = str | os.PathLike[str]
Progress = Callable[[int, int], None]

_CHECKED_IN_FULL = 1 << 22  # samples: below this, every trace's round trip is measured


@dataclass(frozen=True)
class Report:
    """What a run did. `error` is the worst round trip among the `n_checked` traces measured."""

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


def forward_file(
    source: PathLike,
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
) -> Report:
    """Stream a SEG-Y, SU or .npy file to a Zarr store, or to bare coefficients in a ".npy".

    Memory does not grow with the file, and `target` appears only when it is whole. `resume`
    finishes a run that was cut short. `scheduler` is a Dask scheduler's address or a `Client`.
    `progress` is called with the traces done and their total. The other options are those of
    `read_gather` and `transform`.
    """
    started = time.perf_counter()
    file, precision = open_source(source, dt, dtype, sample_format)
    n_samples, step = file.envelope.n_samples, file.required_dt()
    staging = Staging(target, overwrite, file.path)
    kind = SUFFIXES.get(staging.name.suffix.lower())
    if kind not in (None, "npy"):
        raise LaguerreError(f"{target}: coefficients are not written as {kind}; use .zarr or .npy")
    file = replace(file, path=file.path.absolute()) if scheduler else file
    asked = Settings.checked(n_samples, step, eta, n_terms, precision, method, device, workers)
    tol = None if tol is None else checked_tolerance(tol, asked.dtype)
    request = {"job": f"forward {VERSION}", "dt": step, "tol": tol, "dtype": asked.dtype}
    request |= {"eta": eta and asked.eta, "terms": n_terms and asked.n_terms, "method": method}
    request |= {"sample format": file.envelope.sample_format}

    def job_for(settings: Settings) -> Forward:
        sizes = n_samples, settings.n_terms, file.batch, len(file.batch)
        header = StoreHeader(settings.eta, step, *sizes, settings.dtype)
        sink: StoreWriter | TraceFile
        sink = StoreWriter(staging.result, header, header.chunks, file.envelope)
        if kind == "npy":
            envelope = npy_envelope((*file.batch, settings.n_terms), settings.dtype)
            sink = TraceFile(staging.result, envelope, file.batch)
        small = file.n_traces * n_samples <= _CHECKED_IN_FULL
        checks_all = small or (tol is None and not settings.lossless)
        return Forward(settings, file.n_traces, header.chunks[0], sink, file, checks_all)

    def choose(runner: Runner) -> tuple[Forward, float | None]:
        local, verified = _for_choosing(asked, scheduler), None
        if tol is not None:

            def check_all(settings: Settings) -> Worst:
                job = _placed(job_for(settings), asked)
                blocks = runner.map(job.rehearse, job.settings, range(job.n_blocks))
                return reduce(Worst.merged, blocks)

            search = Search(local, tol, eta is not None, n_terms is not None)
            with naming(file.path):
                local, verified = search.run(_sample(file, local), file.n_traces, check_all)
        return _placed(job_for(settings_of(lazy_plan(local, file.n_traces))), asked), verified

    with runner_for(scheduler, asked.workers) as runner, staging.held(resumable=True):
        journal = Journal(staging, file.path, request)
        if chosen := journal.earlier_choices(resume, overwrite):
            job, verified = job_for(_resumed(chosen, asked)), chosen["verified"]
        else:
            job, verified = choose(runner)
            job.sink.create()
            journal.begin({"settings": asdict(job.settings), "verified": verified})
        records, n_resumed = _finish(job, journal, runner, progress)
        worst = max(records, key=lambda record: record.error)
        error = max(worst.error, verified or 0.0)
        n_checked = sum(r.checked for r in records) if verified is None else file.n_traces
        if isinstance(job.sink, StoreWriter):
            job.sink.finish(round_trip_error=error, **({} if tol is None else {"tol": tol}))
    if tol is None and not job.settings.lossless:
        warn_if_lossy(job.settings, error, worst.worst)
    return _report(job, records, started, n_resumed, n_checked, error)


def inverse_file(
    source: PathLike,
    target: PathLike,
    *,
    format: str | None = None,
    sample_format: str | None = None,
    dt: float | None = None,
    eta: float | None = None,
    n_samples: int | None = None,
    method: str = "auto",
    device: str = "auto",
    workers: int | None = None,
    overwrite: bool = False,
    resume: bool = False,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Report:
    """Stream a store back to "segy", "su" or "npy": by default as `target`'s suffix says.

    In the source's own format, its sample format and headers are kept byte for byte. Bare
    coefficients in a .npy file need `dt`, `eta` and `n_samples`. The other options are those of
    `forward_file` and `write_gather`.
    """
    started = time.perf_counter()
    path, given = Path(source), (dt, eta, n_samples)
    origin: Path | TraceFile = path.absolute() if scheduler else path
    if path.is_file():
        origin, header = _bare_coefficients(path.absolute() if scheduler else path, *given)
        envelope, error, height = None, 0.0, header.chunks[0]
    else:
        store = StoreReader(path)
        if given != (None, None, None):
            raise LaguerreError(f"{path}: a store holds its dt, eta and samples; leave them out")
        store.check_complete()
        header, envelope, height = store.header, store.source, store.chunks[0]
        error = float(store.attributes.get("round_trip_error", 0.0))
    staging = Staging(target, overwrite, path)
    sizes = header.n_samples, header.dt, header.eta, header.n_terms
    asked = Settings.checked(*sizes, header.dtype, method, device, workers)
    kind = output_kind(staging.name, format, envelope)
    with naming(staging.name):
        shape = (*header.batch, header.n_samples)
        conversion = Conversion.to(kind, envelope, shape, header.dt, header.dtype, sample_format)
    request = {"job": f"inverse {VERSION}", "sampling": sizes, "method": method, "format": kind}
    request |= {"sample format": conversion.target.sample_format}

    def job_for(settings: Settings) -> Inverse:
        sink = TraceFile(staging.result, conversion.target, header.batch)
        slack = max(BOUNDS[header.dtype], 1.1 * error)
        return Inverse(
            settings, header.n_traces, height, sink, origin, conversion, slack, staging.name
        )

    with runner_for(scheduler, asked.workers) as runner, staging.held(resumable=True):
        journal = Journal(staging, path, request)
        if chosen := journal.earlier_choices(resume, overwrite):
            job = job_for(_resumed(chosen, asked))
        else:
            plan = lazy_plan(_for_choosing(asked, scheduler), header.n_traces)
            job = _placed(job_for(settings_of(plan)), asked)
            job.sink.create()
            journal.begin({"settings": asdict(job.settings)})
        records, n_resumed = _finish(job, journal, runner, progress)
    return _report(job, records, started, n_resumed, 0, None)


def _bare_coefficients(
    path: Path, dt: float | None, eta: float | None, n_samples: int | None
) -> tuple[TraceFile, StoreHeader]:
    file = open_traces(path)
    if file.envelope.kind != "npy":
        raise LaguerreError(f"{path}: it holds traces, not coefficients; run forward on it first")
    if dt is None or eta is None or n_samples is None:
        raise LaguerreError(
            f"{path}: bare coefficients do not say how they were made; give --dt, --eta and "
            "--samples as forward printed them, or dt=, eta= and n_samples= in Python"
        )
    dtype = holding_precision(file.envelope.sample_format)
    made = Settings.checked(n_samples, dt, eta, file.envelope.n_samples)
    sizes = made.n_samples, made.n_terms, file.batch, len(file.batch)
    return file, StoreHeader(made.eta, made.dt, *sizes, dtype)


def _for_choosing(asked: Settings, scheduler: Any) -> Settings:
    """The settings on this machine, which need not have the GPUs of a cluster's workers."""
    return replace(asked, device="cpu" if scheduler else resolve_device(asked.device))


def _placed(job: Any, asked: Settings) -> Any:
    """Put the job on the device asked for, and share the cores among its concurrent blocks."""
    at_once = min(job.n_blocks, local_threads(asked.workers))
    each = -(-(asked.workers or default_workers()) // at_once)
    return replace(job, settings=replace(job.settings, device=asked.device, workers=each))


def _resumed(chosen: dict[str, Any], asked: Settings) -> Settings:
    known = {name: value for name, value in chosen["settings"].items() if name in vars(asked)}
    return replace(Settings(**known), device=asked.device)


def _sample(file: TraceFile, settings: Settings) -> Any:
    """Traces from all over the file, or all of a small one."""
    plan, count = lazy_plan(settings, 1), sample_size(file.n_traces, settings.n_samples)
    if count == file.n_traces:
        return read_traces(file, plan, 0, count)[0]
    chosen = np.linspace(0, file.n_traces - 1, count).astype(int).tolist()
    return np.vstack([read_traces(file, plan, trace, trace + 1)[0] for trace in chosen])


def _finish(
    job: Job, journal: Journal, runner: Runner, progress: Progress | None
) -> tuple[list[Record], int]:
    """Run the blocks that the journal lacks. Return all records, and the traces found done."""

    def traces_in(index: int) -> int:
        return len(range(*job.span(index)))

    records = {record.index: record for record in journal.intact(job)}
    done = n_resumed = sum(map(traces_in, records))
    missing = [index for index in range(job.n_blocks) if index not in records]
    with closing(runner.map(job.run, job.settings, missing)) as finished:
        for record in finished:
            journal.add(record)
            records[record.index] = record
            done += traces_in(record.index)
            if progress:
                progress(done, job.n_traces)
    return list(records.values()), n_resumed


def _report(
    job: Job, records: list[Record], started: float, resumed: int, checked: int, error: float | None
) -> Report:
    s, devices = job.settings, ", ".join(sorted({record.device for record in records}))
    kernels = ", ".join(sorted({record.kernel for record in records} - {""}))
    sizes = job.n_traces, s.n_samples, s.dt, s.eta, s.n_terms
    seconds = time.perf_counter() - started
    return Report(*sizes, s.dtype, s.method, devices, seconds, resumed, checked, error, kernels)
