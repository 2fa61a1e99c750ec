"""Coefficients of any size back to a file of traces, block by block."""

import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from .._choice.accuracy import BOUNDS
from .._choice.parameters import Settings, resampled
from .._choice.shots import Placing
from .._errors import LaguerreError
from .._files.conversion import Conversion, in_floats, output_kind
from .._files.places import Named, Options, beside, holds_traces, is_stream, named, place
from .._files.records import in_blocks
from .._files.remote.staging import staging_for
from .._files.segy.samples import holding_precision, value_type
from .._files.sources.joined import Spans
from .._files.sources.opening import Reading, open_traces
from .._files.store.format import StoreHeader
from .._files.store.reader import StoreReader
from .._files.traces import TraceFile, naming
from .._files.transposed import TransposedFile
from .blocks import Inverse
from .journal import Journal
from .outputs import Output, Outputs, safe_names
from .runners import runner_for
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

_SUFFIXES = {"segy": ".sgy", "su": ".su", "npy": ".npy", "binary": ".bin"}


def inverse_file(
    source: Any,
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
    like: Any = None,
    storage_options: Options = None,
) -> Report:
    """Stream a store back to "segy", "su", "npy" or "binary": by default as `target`'s suffix says.

    In the source's own format, its sample format and headers are kept byte for byte. A `target`
    that is a folder gets back each file that the store was made from, and "-" or a named pipe gets
    SU by default. `dt` and `n_samples` sample the series anew.

    Bare coefficients in a .npy file need `dt`, `eta` and `n_samples`, and `alpha` and `term_major`
    if they were written so. `like` names a store that gives all of those but `term_major`, and its
    headers; or a file of traces, which gives all but η and α. The other options are those of
    `forward_file` and `write_gather`.

    Examples
    --------
    >>> lg.inverse_file("shot.zarr", "back.sgy").n_samples
    1000
    """
    started, name = time.perf_counter(), named(target, storage_options)
    reading = Reading(
        folder=folder_for_copies(name) if scheduler else None,
        shared=bool(scheduler),
        storage_options=beside(name, storage_options),
    )
    terms = _opened(source, replace(reading, scattered=term_major))
    model = terms if like is None else _opened(like, reading)
    headed = model if like is not None or isinstance(model, StoreReader) else None
    if isinstance(terms, TraceFile):
        terms, header = _bare_coefficients(terms, headed, dt, eta, n_samples, alpha, term_major)
        error, height = 0.0, header.chunks[0]
    else:
        if eta is not None or alpha is not None or term_major:
            raise LaguerreError(
                f"{terms.path}: a store holds its eta, alpha and order; leave them out"
            )
        terms.check_complete()
        header, error = terms.header, float(terms.attributes.get("round_trip_error", 0.0))
        height = header.chunks[0] if terms.saved_again else terms.chunks[0]
    if headed and headed.n_traces != header.n_traces:
        raise LaguerreError(
            f"{terms.path} has {header.n_traces} traces, and {model.path} has {headed.n_traces}; "
            "they must be the same survey. If its terms come first, add --term-major"
        )

    recorded = _sampling(model) if headed else (header.n_samples, header.dt)
    own_samples, step = resampled(*recorded, n_samples, dt)
    from_shot = any(
        isinstance(own, StoreReader) and "recorded_samples" in own.notes for own in (terms, model)
    )
    length = own_samples
    if from_shot and headed:
        length = max(Placing(own.delay, step).length(own_samples) for own in in_blocks(headed))
    asked = Settings.checked(
        length,
        step,
        eta=header.eta,
        n_terms=header.n_terms,
        dtype=header.dtype,
        alpha=header.alpha,
        method=method,
        device=device,
        workers=workers,
    )
    asked = on_this_threads_device(asked, scheduler)

    # What to write: for each file its name, the envelope that it came in, and its shape.
    names, wanted = None, [(name, headed.source if headed else None, (*header.batch, own_samples))]
    if isinstance(model, StoreReader) and _is_folder(target, name, model):
        entries = model.entries()
        names = safe_names((e.name for e in entries), format and _SUFFIXES.get(format))
        wanted = [
            (
                name / own,
                e.envelope,
                (e.n_traces, resampled(e.envelope.n_samples, recorded[1], n_samples, dt)[0]),
            )
            for own, e in zip(names, entries, strict=True)
        ]
    conversions = []
    for own, envelope, shape in wanted:
        usual = envelope.kind if names and envelope else "su" if is_stream(name) else None
        kind = output_kind(name if names else own, format or usual, envelope)
        if envelope and (like is not None or step != recorded[1]):
            envelope = in_floats(envelope)
        with naming(own):
            conversions.append(
                Conversion.to(kind, envelope, shape, step, header.dtype, sample_format)
            )
    first = conversions[0].target
    request: dict[str, Any] = {"job": "inverse 1", "method": method}
    request |= {"sampling": (own_samples, step, header.eta, header.n_terms)}
    request |= {
        "format": first.kind,
        "sample format": first.sample_format,
        "folder": bool(names) or None,
    }
    request |= {"alpha": header.alpha or None, "term-major": term_major or None}

    def job_for(settings: Settings) -> Inverse:
        outputs, start = [], 0
        for (own, _, shape), conversion in zip(wanted, conversions, strict=True):
            path = staging.result / own.name if names else staging.result
            with naming(model.path):
                outputs.append(Output.of(own, path, conversion, shape[:-1], start, headed, height))
            start += outputs[-1].n_traces
        sink = Outputs(Spans.of(outputs), max(BOUNDS[asked.dtype], 1.1 * error))
        parts = sink, terms, headed, own_samples if from_shot else None
        return Inverse(settings, header.n_traces, height, *parts, shared=bool(scheduler))

    sources = [terms] if like is None else [terms, model]
    with _destination(name, resume, scheduler) as output:
        staging = staging_for(output, overwrite, *(own.path for own in sources), names=names)
        with runner_for(scheduler, asked.workers) as runner, staging.held(resumable=True):
            journal = Journal(staging, sources, request)
            chosen = journal.earlier_choices(resume, overwrite)
            if scheduler:
                journal.share_copies()
            if chosen:
                job = job_for(resumed_settings(chosen, asked))
            else:
                local = for_choosing(asked, scheduler).with_method(header.n_traces)
                job = placed(job_for(local), asked)
                if names:
                    staging.result.mkdir()
                job.sink.create()
                journal.begin({"settings": asdict(job.settings)})
            records, n_resumed = finish(job, journal, runner, progress)
    return replace(report_of(job, records, started, n_resumed, 0, None), n_samples=own_samples)


def _opened(given: Any, reading: Reading) -> StoreReader | TraceFile:
    path = place(given, reading.storage_options)
    path = path.absolute() if reading.shared and not is_stream(path) else path
    return open_traces(path, reading) if holds_traces(path) else StoreReader(named(path))


def _sampling(model: StoreReader | TraceFile) -> tuple[int, float]:
    if isinstance(model, StoreReader):
        return model.recorded_samples, model.header.dt
    return model.envelope.n_samples, model.required_dt()


def _is_folder(target: Any, path: Named, store: StoreReader) -> bool:
    if str(target).endswith(("/", os.sep)) or (not path.suffix and path.is_dir()):
        return True
    return "n_files" in store.attributes and not path.suffix and not is_stream(path)


@contextmanager
def _destination(name: Named, resume: bool, scheduler: Any) -> Iterator[Named]:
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
    file: TraceFile, model: Any, dt: Any, eta: Any, n_samples: Any, alpha: Any, term_major: bool
) -> tuple[TraceFile, StoreHeader]:
    path = file.path
    if file.envelope.kind != "npy" or file.origin:
        raise LaguerreError(f"{path}: it holds traces, not coefficients; run forward on it first")
    if model:
        n_samples, dt = _sampling(model)
    if isinstance(model, StoreReader):
        eta, alpha = (
            model.header.eta if eta is None else eta,
            model.header.alpha if alpha is None else alpha,
        )
    if dt is None or eta is None or n_samples is None:
        raise LaguerreError(
            f"{path}: bare coefficients do not say how they were made; give --dt, --eta and "
            "--samples as forward printed them, or --like with their store; or the same in Python"
        )
    file = TransposedFile.of(file) if term_major else file
    name = file.envelope.sample_format
    dtype = value_type(name, holding_precision(name)).name
    made = Settings.checked(
        n_samples, dt, eta=eta, n_terms=file.envelope.n_samples, alpha=alpha or 0
    )
    sizes = made.n_samples, made.n_terms, file.batch, len(file.batch)
    return file, StoreHeader(made.eta, made.dt, *sizes, dtype, made.alpha)
