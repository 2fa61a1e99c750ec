"""Coefficients of any size back to a file of traces, block by block."""

import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from .._choice.accuracy import BOUNDS
from .._choice.parameters import Settings
from .._errors import LaguerreError
from .._files.conversion import Conversion, output_kind
from .._files.ragged import file_to_write
from .._files.segy.samples import holding_precision, value_type
from .._files.sources.copies import is_stream
from .._files.sources.opening import Reading, open_traces
from .._files.staging import Staging
from .._files.store.format import StoreHeader
from .._files.store.reader import StoreReader
from .._files.traces import TraceFile, naming
from .._files.transposed import TransposedFile
from .blocks import Inverse
from .journal import Journal
from .runners import runner_for
from .running import (
    PathLike,
    Progress,
    Report,
    finish,
    for_choosing,
    on_this_threads_device,
    placed,
    report_of,
    resumed_settings,
)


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
    alpha: float | None = None,
    term_major: bool = False,
) -> Report:
    """Stream a store back to "segy", "su", "npy" or "binary": by default as `target`'s suffix says.

    In the source's own format, its sample format and headers are kept byte for byte. Bare
    coefficients in a .npy file need `dt`, `eta` and `n_samples`, and `alpha` and `term_major` if
    they were written so. A `target` of "-", or a named pipe, gets SU by default. The other options
    are those of `forward_file` and `write_gather`.

    Examples
    --------
    >>> lg.inverse_file("shot.zarr", "back.sgy").n_samples
    1000
    """
    started, path, name = time.perf_counter(), Path(source), Path(target)
    origin: Path | TraceFile = path.absolute() if scheduler else path
    if path.is_file() or is_stream(path):
        reading = Reading(
            folder=name.absolute().parent if scheduler else None, shared=bool(scheduler)
        )
        file = open_traces(path if is_stream(path) or not scheduler else path.absolute(), reading)
        origin, header = _bare_coefficients(file, dt, eta, n_samples, alpha, term_major)
        store, envelope, error, height = None, None, 0.0, header.chunks[0]
    else:
        store = StoreReader(path)
        if any(given is not None for given in (dt, eta, n_samples, alpha)) or term_major:
            raise LaguerreError(
                f"{path}: a store holds its dt, eta, alpha, samples and order; leave them out"
            )
        store.check_complete()
        header, envelope = store.header, store.source
        height = header.chunks[0] if store.saved_again else store.chunks[0]
        error = float(store.attributes.get("round_trip_error", 0.0))
    asked = Settings.checked(
        header.n_samples,
        header.dt,
        eta=header.eta,
        n_terms=header.n_terms,
        dtype=header.dtype,
        alpha=header.alpha,
        method=method,
        device=device,
        workers=workers,
    )
    asked = on_this_threads_device(asked, scheduler)
    kind = output_kind(name, format or ("su" if is_stream(name) else None), envelope)
    with naming(name):
        shape = (*header.batch, header.n_samples)
        conversion = Conversion.to(kind, envelope, shape, header.dt, header.dtype, sample_format)
    sizes = header.n_samples, header.dt, header.eta, header.n_terms
    request: dict[str, Any] = {"job": "inverse 1", "sampling": sizes, "method": method}
    request |= {"format": kind, "sample format": conversion.target.sample_format}
    request |= {"alpha": header.alpha or None, "term-major": term_major or None}

    def job_for(settings: Settings) -> Inverse:
        starts = range(0, header.n_traces, height)
        headers = (store.trace_headers(start, start + height) for start in starts if store)
        with naming(path):
            sink = file_to_write(staging.result, conversion.target, header.batch, height, headers)
        slack = max(BOUNDS[asked.dtype], 1.1 * error)
        return Inverse(
            settings,
            header.n_traces,
            height,
            sink,
            origin,
            conversion,
            slack,
            name,
            shared=bool(scheduler),
        )

    with _destination(name, resume, scheduler) as output:
        staging = Staging(output, overwrite, path)
        with runner_for(scheduler, asked.workers) as runner, staging.held(resumable=True):
            journal = Journal(staging, origin, request)
            if chosen := journal.earlier_choices(resume, overwrite):
                job = job_for(resumed_settings(chosen, asked))
            else:
                local = for_choosing(asked, scheduler).with_method(header.n_traces)
                job = placed(job_for(local), asked)
                job.sink.create()
                journal.begin({"settings": asdict(job.settings)})
            records, n_resumed = finish(job, journal, runner, progress)
    return report_of(job, records, started, n_resumed, 0, None)


@contextmanager
def _destination(name: Path, resume: bool, scheduler: Any) -> Iterator[Path]:
    """The file to write. A pipe gets it only when it is whole, and so never gets half a result."""
    if not is_stream(name):
        yield name
        return
    if resume or scheduler:
        option = "--resume" if resume else "--scheduler"
        raise LaguerreError(f"{name}: a pipe keeps nothing, and {option} needs a file; name one")
    if str(name) == "-" and sys.stdout.isatty():
        raise LaguerreError("-: standard output is a terminal; pipe it on, or name a file")
    with TemporaryDirectory(prefix="laguerre-") as folder:
        yield (whole := Path(folder, "traces"))
        pipe = nullcontext(sys.stdout.buffer) if str(name) == "-" else name.open("wb")
        with whole.open("rb") as file, pipe as stream:
            shutil.copyfileobj(file, stream)
            stream.flush()


def _bare_coefficients(
    file: TraceFile,
    dt: float | None,
    eta: float | None,
    n_samples: int | None,
    alpha: float | None,
    term_major: bool,
) -> tuple[TraceFile, StoreHeader]:
    path = file.path
    if file.envelope.kind != "npy" or file.origin:
        raise LaguerreError(f"{path}: it holds traces, not coefficients; run forward on it first")
    if dt is None or eta is None or n_samples is None:
        raise LaguerreError(
            f"{path}: bare coefficients do not say how they were made; give --dt, --eta and "
            "--samples as forward printed them, or dt=, eta= and n_samples= in Python"
        )
    file = TransposedFile.of(file) if term_major else file
    name = file.envelope.sample_format
    dtype = value_type(name, holding_precision(name)).name
    made = Settings.checked(
        n_samples, dt, eta=eta, n_terms=file.envelope.n_samples, alpha=alpha or 0
    )
    sizes = made.n_samples, made.n_terms, file.batch, len(file.batch)
    return file, StoreHeader(made.eta, made.dt, *sizes, dtype, made.alpha)
