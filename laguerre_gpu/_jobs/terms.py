"""The terms that a file's inverse reads, and the recording of the traces that it writes."""

from dataclasses import dataclass, replace

import numpy as np

from .._api.gather_files import Source as UserSource
from .._choice.parameters import Settings, resampled
from .._errors import LaguerreError
from .._files.places import absolute, holds_traces, is_list, named, place
from .._files.segy.samples import holding_precision
from .._files.sources.opening import Reading, open_traces
from .._files.store.format import StoreHeader
from .._files.store.reader import StoreReader
from .._files.traces import TraceFile, naming
from .._files.transposed import TransposedFile
from .._recording import Recording, combining
from .journal import Source
from .running import header_for


@dataclass(frozen=True, kw_only=True)
class InverseOptions:
    """The options of `inverse_file`, which describes them."""

    format: str | None
    sample_format: str | None
    dt: float | None
    n_samples: int | None
    eta: float | None
    alpha: float | None
    term_major: bool
    from_shot: bool | None
    fade: bool
    method: str
    device: str
    workers: int | None

    def __post_init__(self) -> None:
        if not isinstance(self.from_shot, bool | np.bool_ | None):
            raise LaguerreError(f"from_shot must be True, False or None, not {self.from_shot!r}")
        if self.from_shot is not None:
            object.__setattr__(self, "from_shot", bool(self.from_shot))


@dataclass(frozen=True, kw_only=True)
class Terms:
    """A store or a .npy of terms, with all that is needed to sum them."""

    source: Source
    like: Source | None  # a survey whose headers and times replace those of `source`
    header: StoreHeader
    recording: Recording  # of the traces to write
    recorded_dt: float  # their step before any resampling

    @classmethod
    def opened(
        cls,
        path: UserSource,
        like_path: UserSource | None,
        reading: Reading,
        options: InverseOptions,
    ) -> "Terms":
        """Open the terms and any `like` survey, and check the options against them."""
        source = _opened(path, replace(reading, scattered=options.term_major))
        like = None if like_path is None else _opened(like_path, reading)
        if isinstance(source, TraceFile):
            source, header = _bare_terms(source, like, options)
        else:
            header = _stored_header(source, options)
        if like and like.n_traces != header.n_traces:
            raise LaguerreError(
                f"{source.path} has {header.n_traces} traces, and {like.path} has {like.n_traces}; "
                "they must be the same survey. If its terms come first, add --term-major"
            )
        recorded = _as_recorded(source, like, header, options.from_shot)
        n_samples, dt = resampled(recorded.n_samples, recorded.dt, options.n_samples, options.dt)
        return cls(
            source=source,
            like=like,
            header=header,
            recording=recorded.with_sampling(n_samples, dt),
            recorded_dt=recorded.dt,
        )

    @property
    def survey(self) -> Source:
        """The store or the files that the traces take their headers from."""
        return self.like or self.source

    @property
    def sources(self) -> list[Source]:
        return [self.source, self.like] if self.like else [self.source]

    @property
    def height(self) -> int:
        """The traces in a block: a row of the store's chunks, unless xarray chose those."""
        if isinstance(self.source, StoreReader) and not self.source.saved_again:
            return self.source.chunks[0]
        return self.header.chunks[0]

    @property
    def round_trip_error(self) -> float:
        """The worst error that was measured when the terms were made, or 0."""
        if isinstance(self.source, StoreReader):
            return float(self.source.attributes.get("round_trip_error", 0.0))
        return 0.0


def _opened(path: UserSource, reading: Reading) -> Source:
    """Open whatever a user named: a store, a file, or a list of files."""
    if reading.shared:
        path = absolute(path, reading.storage_options)
    if is_list(path):
        return open_traces(path, reading)
    location = place(path, reading.storage_options)
    if holds_traces(location):
        return open_traces(location, reading)
    return StoreReader(named(location))


def _as_recorded(
    source: Source, like: Source | None, header: StoreHeader, from_shot: bool | None
) -> Recording:
    """The recording of the traces before any resampling: that of `like`, or else of the terms."""
    stored = Recording.of_store(source) if isinstance(source, StoreReader) else None
    with naming(source.path):
        if like:
            return combining.like(stored, _recording_of(like), from_shot)
        if stored:
            combining.require_origin(stored, from_shot)
            return stored
    return Recording.blank((header.n_traces,), header.n_samples, header.dt)


def _recording_of(survey: Source) -> Recording:
    if isinstance(survey, StoreReader):
        return Recording.of_store(survey)
    survey.required_dt()  # to refuse files that give none
    return Recording.of_file(survey)


def _stored_header(store: StoreReader, options: InverseOptions) -> StoreHeader:
    """The header of a complete store. Options that are for bare terms are refused."""
    if options.eta is not None or options.alpha is not None or options.term_major:
        raise LaguerreError(f"{store.path}: a store holds its eta, alpha and order; leave them out")
    store.check_complete()
    return store.header


def _bare_terms(
    file: TraceFile, like: Source | None, options: InverseOptions
) -> tuple[TraceFile, StoreHeader]:
    """A .npy file as rows of terms, and the header that a store of those terms would have."""
    if len(file.files) > 1:
        raise LaguerreError(f"{file.path}: terms come from one store or one .npy, not from a list")
    if file.envelope.kind != "npy" or file.origin:
        raise LaguerreError(
            f"{file.path}: it holds traces, not coefficients; run forward on it first"
        )
    n_samples, dt = options.n_samples, options.dt
    eta = options.eta
    alpha = options.alpha
    max_frequency = None
    if like:
        recording = _recording_of(like)
        n_samples, dt = recording.n_samples, recording.dt
    if isinstance(like, StoreReader):
        eta = like.header.eta if eta is None else eta
        alpha = like.header.alpha if alpha is None else alpha
        max_frequency = like.header.max_frequency
    if dt is None or eta is None or n_samples is None:
        raise LaguerreError(
            f"{file.path}: bare coefficients do not say how they were made; give --dt, --eta and "
            "--samples as forward printed them, or --like with their store; or the same in Python"
        )
    if options.term_major:
        file = TransposedFile.of(file)
    settings = Settings.checked(
        n_samples,
        dt,
        eta=eta,
        n_terms=file.envelope.n_samples,
        dtype=holding_precision(file.envelope.sample_format),
        alpha=alpha or 0,
    )
    return file, header_for(replace(settings, max_frequency=max_frequency), file)
