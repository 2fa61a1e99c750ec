"""Summing coefficients of any size back to files of traces, block by block."""

import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from tempfile import TemporaryDirectory

from .._api.gather_files import Source as UserSource
from .._choice.accuracy import BOUNDS
from .._choice.parameters import Settings, enough_terms, resampled
from .._errors import LaguerreError
from .._files.checksum import checksum
from .._files.conversion import Conversion, in_floats, output_kind
from .._files.layout import Envelope
from .._files.local import Local
from .._files.places import Named, StorageOptions, is_stream, named, options_for_sources
from .._files.sources.joined import Spans
from .._files.sources.opening import Reading
from .._files.staging import staging_for
from .._files.store.files import entries_of, safe_names
from .._files.store.reader import StoreReader
from .._files.traces import naming
from .._steps import time_zero
from .._steps.writing import Output
from .blocks import Inverse
from .journal import Source
from .outputs import Outputs
from .runners import Runner, Scheduler
from .running import PathLike, Progress, Report, RunOptions, Task, folder_for_copies, mix_of_formats
from .terms import InverseOptions, Terms

_SUFFIXES = {"segy": ".sgy", "su": ".su", "npy": ".npy", "binary": ".bin"}
# The error allowed to the written samples, as a multiple of what the forward run measured. It is a
# little more, as the inverse run rounds in its own way.
_SLACK_OVER_MEASURED = 1.1


def inverse_file(
    source: UserSource,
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
    scheduler: Scheduler = None,
    progress: Progress | None = None,
    alpha: float | None = None,
    term_major: bool = False,
    like: UserSource | None = None,
    storage_options: StorageOptions = None,
    from_shot: bool | None = None,
    fade: bool = False,
) -> Report:
    """Stream a store back to "segy", "su", "npy" or "binary": by default as `target`'s suffix says.

    In the source's own format, its sample format and headers are kept byte for byte. A `target`
    that is a folder gets back each file that the store was made from, and "-" or a named pipe gets
    SU by default. `dt` and `n_samples` sample the series anew.

    Bare coefficients in a .npy file need `dt`, `eta` and `n_samples`, and `alpha` and `term_major`
    if they were written so. `like` names a store that gives all of those but `term_major`, and its
    headers; or a file of traces or a list of files, which give all but η and α.

    `from_shot` says whether time zero of the terms is the shot. By default it is as a store says,
    and for other terms it is the first sample, with a warning if the traces have delays. `fade`
    ends a solver's series smoothly, as `Series.fade` does. The other options are those of
    `forward_file` and `write_gather`.

    Returns
    -------
    Report
        The settings that were used and the time taken, with the `n_samples` and `dt` of the written
        traces. No round trip is measured, so `error` is None.

    Raises
    ------
    LaguerreError
        If an option is refused, or missing for bare coefficients. If the store is incomplete or
        damaged, a term is not finite, or `like` has another count of traces. If the format cannot
        hold the traces, or `target` exists without `overwrite`. If an unfinished run is in the
        way, or its input or options have changed. If the scheduler cannot be reached.
    OSError
        If a file is missing or cannot be read or written, or the cluster is lost. The finished
        blocks are kept for `resume`, unless `target` is a pipe.

    Examples
    --------
    >>> lg.inverse_file("shot.zarr", "back.sgy").n_samples
    1000
    """
    run = RunOptions(overwrite=overwrite, resume=resume, scheduler=scheduler, progress=progress)
    options = InverseOptions(
        format=format,
        sample_format=sample_format,
        dt=dt,
        n_samples=n_samples,
        eta=eta,
        alpha=alpha,
        term_major=term_major,
        from_shot=from_shot,
        fade=bool(fade),
        method=method,
        device=device,
        workers=workers,
    )
    name = named(target, storage_options)
    reading = Reading(
        folder=folder_for_copies(name) if run.on_cluster else None,
        shared=run.on_cluster,
        storage_options=options_for_sources(name, storage_options),
    )
    terms = Terms.opened(source, like, reading, options)
    asked = run.on_device(_settings(terms, options))
    files = _files_to_write(terms, target, name, options)
    with _destination(name, resume, scheduler) as destination:
        in_folder = files[0].path != name
        names = [file.path.name for file in files] if in_folder else None
        input_paths = (opened.path for opened in terms.sources)
        task = _InverseTask(
            run_options=run,
            asked=asked,
            staging=staging_for(destination, overwrite, *input_paths, names=names),
            options=options,
            terms=terms,
            files=files,
            in_folder=in_folder,
        )
        outcome = task.run()
    report = outcome.report(run, n_checked=0, error=None)
    # The job's settings count the samples from time zero, which may lie before the first written.
    return replace(report, n_samples=terms.recording.n_samples)


def _settings(terms: Terms, options: InverseOptions) -> Settings:
    """The settings that sample the series from time zero to the end of the latest trace."""
    return Settings.checked(
        time_zero.samples_from_time_zero(terms.recording),
        terms.recording.dt,
        eta=terms.header.eta,
        n_terms=terms.header.n_terms,
        dtype=terms.header.dtype,
        alpha=terms.header.alpha,
        method=options.method,
        device=options.device,
        workers=options.workers,
    )


@dataclass(frozen=True)
class _File:
    """One file to write."""

    path: Named  # where it will lie once it is whole
    batch: tuple[int, ...]
    conversion: Conversion


def _files_to_write(
    terms: Terms, target: PathLike, name: Named, options: InverseOptions
) -> list[_File]:
    """The file `name`, or if that is a folder, each file that the survey was made from."""
    recording = terms.recording
    survey = terms.survey
    # Only the values that were recorded are sure to fit a source's integer format.
    values_are_new = terms.like is not None or recording.dt != terms.recorded_dt or options.fade

    def planned(path: Named, kind: str, source: Envelope | None, shape: tuple[int, ...]) -> _File:
        if source and values_are_new:
            source = in_floats(source)
        with naming(path):
            conversion = Conversion.to(
                kind, source, shape, recording.dt, terms.header.dtype, options.sample_format
            )
        return _File(path, shape[:-1], conversion)

    if not _is_folder(target, name, terms):
        default_format = "su" if is_stream(name) else None
        kind = output_kind(name, options.format or default_format, recording.envelope)
        shape = (*terms.header.batch, recording.n_samples)
        return [planned(name, kind, recording.envelope, shape)]

    entries = survey.entries() if isinstance(survey, StoreReader) else entries_of(survey)
    suffix = _SUFFIXES.get(options.format) if options.format else None
    file_names = safe_names((entry.name for entry in entries), suffix)
    files = []
    for entry, file_name in zip(entries, file_names, strict=True):
        source = entry.envelope
        n_samples, _ = resampled(source.n_samples, terms.recorded_dt, options.n_samples, options.dt)
        kind = output_kind(name, options.format or source.kind, source)
        files.append(planned(name / file_name, kind, source, (entry.n_traces, n_samples)))
    return files


@dataclass(frozen=True, kw_only=True)
class _InverseTask(Task):
    """One call of `inverse_file`, with its terms open and its arguments checked."""

    options: InverseOptions
    terms: Terms
    files: list[_File]
    in_folder: bool

    @property
    def sources(self) -> Sequence[Source]:
        return self.terms.sources

    def request(self) -> dict[str, object]:
        options = self.options
        header = self.terms.header
        recording = self.terms.recording
        first_envelope = self.files[0].conversion.target
        return {
            "job": "inverse 1",
            "method": options.method,
            "sampling": (recording.n_samples, recording.dt, header.eta, header.n_terms),
            "format": first_envelope.kind,
            "sample format": first_envelope.sample_format,
            "the mix of formats": mix_of_formats(file.conversion.target for file in self.files),
            "folder": self.in_folder or None,
            "alpha": header.alpha or None,
            "term-major": options.term_major or None,
            "from_shot": options.from_shot,
            "fade": options.fade or None,
            "the checksum of the delays": _checksums_of_delays(self.sources),
        }

    def choose(self, runner: Runner) -> tuple[Settings, None]:
        settings = self.run_options.for_choosing(self.asked)
        return settings.with_method(self.terms.header.n_traces), None

    def job_for(self, settings: Settings) -> Inverse:
        terms = self.terms
        slack = max(BOUNDS[settings.dtype], _SLACK_OVER_MEASURED * terms.round_trip_error)
        sink = self._outputs(slack)
        max_frequency = terms.header.max_frequency
        enough = enough_terms(settings.n_samples, settings.dt, settings.eta, max_frequency)
        return Inverse(
            settings=settings,
            n_traces=terms.header.n_traces,
            height=terms.height,
            sink=sink,
            source=terms.source,
            recording=terms.recording,
            fades=self.options.fade,
            checks_fade=settings.n_terms < enough,
            shared=self.run_options.on_cluster,
        )

    def _outputs(self, slack: float) -> Outputs:
        """Lay the files out in the staging area. `slack` is as for `Output`."""
        terms = self.terms
        result = self.staging.result
        outputs = []
        first_trace = 0
        for file in self.files:
            with naming(terms.survey.path):
                output = Output.laid_out(
                    file.path,
                    result / file.path.name if self.in_folder else result,
                    file.conversion,
                    terms.recording,
                    batch=file.batch,
                    height=terms.height,
                    slack=slack,
                    first=first_trace,
                    rounds_delays=True,
                )
            outputs.append(output)
            first_trace += output.n_traces
        return Outputs(Spans.of(outputs), result if self.in_folder else None)


def _checksums_of_delays(sources: Sequence[Source]) -> list[int] | None:
    """A checksum for each store that keeps delays apart, where no block's checksum covers them."""
    checksums = []
    for store in sources:
        if isinstance(store, StoreReader) and store.has_separate_delays:
            with store.unchanged():
                delays = store.separate_delays(0, store.n_traces)
            assert delays is not None
            checksums.append(checksum(delays))
    return checksums or None


def _is_folder(target: PathLike, path: Named, terms: Terms) -> bool:
    """Whether the output is a folder of files.

    `target` is as the user wrote it, since `path` has lost any final slash.
    """
    survey = terms.survey
    if terms.like is None and not isinstance(survey, StoreReader):  # bare terms know no files
        return False
    if str(target).endswith(("/", os.sep)) or (not path.suffix and path.is_dir()):
        return True
    has_several_files = isinstance(survey, StoreReader) and "n_files" in survey.attributes
    return has_several_files and not path.suffix and not is_stream(path)


@contextmanager
def _destination(name: Named, resume: bool, scheduler: Scheduler) -> Iterator[Named]:
    """Yield the place to write: `name` itself, or for a pipe a temporary file.

    The pipe gets that file only when it is whole, and so never gets half a result.
    """
    if not is_stream(name):
        yield name
        return
    if resume or scheduler:
        option = "--resume" if resume else "--scheduler"
        raise LaguerreError(f"{name}: a pipe keeps nothing, and {option} needs a file; name one")
    if str(name) == "-" and sys.stdout.isatty():
        raise LaguerreError("-: standard output is a terminal; pipe it on, or name a file")
    with TemporaryDirectory(prefix="laguerre-") as folder:
        temporary = Local(folder, "traces")
        yield temporary
        pipe = nullcontext(sys.stdout.buffer) if str(name) == "-" else name.open("wb")
        with temporary.open("rb") as file, pipe as stream:
            shutil.copyfileobj(file, stream)
            stream.flush()
