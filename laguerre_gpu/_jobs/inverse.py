"""Coefficients of any size back to a file of traces, block by block."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .._choice.accuracy import BOUNDS
from .._choice.parameters import Settings
from .._errors import LaguerreError
from .._files.conversion import Conversion, output_kind
from .._files.segy.samples import holding_precision, value_type
from .._files.staging import Staging
from .._files.store.format import StoreHeader
from .._files.store.reader import StoreReader
from .._files.traces import TraceFile, naming, open_traces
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
    """Stream a store back to "segy", "su" or "npy": by default as `target`'s suffix says.

    In the source's own format, its sample format and headers are kept byte for byte. Bare
    coefficients in a .npy file need `dt`, `eta` and `n_samples`, and `alpha` and `term_major` if
    they were written so. The other options are those of
    `forward_file` and `write_gather`.

    Examples
    --------
    >>> lg.inverse_file("shot.zarr", "back.sgy").n_samples
    1000
    """
    started = time.perf_counter()
    path, given = Path(source), (dt, eta, n_samples)
    origin: Path | TraceFile = path.absolute() if scheduler else path
    if path.is_file():
        origin, header = _bare_coefficients(
            path.absolute() if scheduler else path, *given, alpha, term_major
        )
        envelope, error, height = None, 0.0, header.chunks[0]
    else:
        store = StoreReader(path)
        if given != (None, None, None) or alpha is not None:
            raise LaguerreError(
                f"{path}: a store holds its dt, eta, alpha and samples; leave them out"
            )
        if term_major:
            raise LaguerreError(
                f"{path}: only bare coefficients are term-major, and this is a store"
            )
        store.check_complete()
        header, envelope, height = store.header, store.source, store.chunks[0]
        error = float(store.attributes.get("round_trip_error", 0.0))
    staging = Staging(target, overwrite, path)
    sizes = header.n_samples, header.dt, header.eta, header.n_terms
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
    kind = output_kind(staging.name, format, envelope)
    with naming(staging.name):
        shape = (*header.batch, header.n_samples)
        conversion = Conversion.to(kind, envelope, shape, header.dt, header.dtype, sample_format)
    request: dict[str, Any]
    request = {"job": "inverse 1", "sampling": sizes, "method": method, "format": kind}
    request |= {"alpha": header.alpha or None}
    request |= {"sample format": conversion.target.sample_format, "term-major": term_major or None}

    def job_for(settings: Settings) -> Inverse:
        sink = TraceFile(staging.result, conversion.target, header.batch)
        slack = max(BOUNDS[asked.dtype], 1.1 * error)
        return Inverse(
            settings, header.n_traces, height, sink, origin, conversion, slack, staging.name
        )

    with runner_for(scheduler, asked.workers) as runner, staging.held(resumable=True):
        journal = Journal(staging, path, request)
        if chosen := journal.earlier_choices(resume, overwrite):
            job = job_for(resumed_settings(chosen, asked))
        else:
            local = for_choosing(asked, scheduler).with_method(header.n_traces)
            job = placed(job_for(local), asked)
            job.sink.create()
            journal.begin({"settings": asdict(job.settings)})
        records, n_resumed = finish(job, journal, runner, progress)
    return report_of(job, records, started, n_resumed, 0, None)


def _bare_coefficients(
    path: Path,
    dt: float | None,
    eta: float | None,
    n_samples: int | None,
    alpha: float | None,
    term_major: bool,
) -> tuple[TraceFile, StoreHeader]:
    file = open_traces(path)
    if file.envelope.kind != "npy":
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
