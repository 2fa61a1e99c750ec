"""The command `plot`."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from ..._api.gather import Gather
from ..._api.gather_files import checked_reading, open_source, read_traces
from ..._api.store import open_store
from ..._api.transform import transform
from ..._dispatch import checks
from ..._errors import LaguerreError, warn
from ..._files.places import holds_traces, named, options_for_sources
from ..._files.traces import TraceFile, naming
from ..._recording import Recording
from ..._recording.fields import word_of
from ..._recording.gathers import gathers_of
from ..._recording.tables import Numbers
from ..._steps.dead import dead_warning, zeroed_where_dead
from ..._steps.options import zeroes_dead
from .. import options
from ..console import say

# A gather with more traces than this, or more samples in all, is thinned to evenly spaced traces.
_MOST_TRACES = 1000
_MOST_SAMPLES = 1 << 22
_LISTED_GATHERS = 5  # in the message for a gather that does not exist


def plot(
    source: options.TracesOrStore,
    target: Annotated[
        str | None, Argument(metavar="[OUT]", help="The picture. Default: IN's name with .png.")
    ] = None,
    original: Annotated[
        str | None, Option(metavar="FILE", help="For a store: its source, to draw the residual.")
    ] = None,
    gather: Annotated[
        str | None,
        Option(
            metavar="[FIELD=]N", help="Draw one gather: a FieldRecord, or another field's value."
        ),
    ] = None,
    dt: options.Dt = None,
    tol: options.Tol = None,
    eta: options.Eta = None,
    terms: options.Terms = None,
    max_frequency: options.MaxFrequency = None,
    alpha: options.Alpha = 0.0,
    far_end: options.FarEnd = None,
    from_shot: options.FromShot = False,
    nan_policy: options.NanPolicy = "raise",
    sample_format: options.SampleFormat = None,
    samples: options.Samples = None,
    byte_order: options.ByteOrder = None,
    allow_truncated: options.AllowTruncated = False,
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Draw a gather, its Laguerre spectrum and the residual, for up to 1000 spaced traces."""
    from ... import _plots

    url_options = options.parse_storage_options(storage_options)
    if not target:
        stem = "stdin" if source == "-" else named(source).stem
        target = f"{stem}.png"
    picture = named(target, url_options)
    source_options = options_for_sources(picture, url_options)
    path = named(source, source_options)
    reading = checked_reading(
        dt,
        samples,
        sample_format=sample_format,
        byte_order=byte_order,
        allow_truncated=allow_truncated,
        storage_options=source_options,
    )

    recorded: Gather | None = None  # the traces that the residual is taken from
    if holds_traces(path):
        if original:
            raise LaguerreError("--original goes with a store, and this is a file of traces")
        file, dtype = open_source(path, reading)
        places, numbers = _traces_to_draw(Recording.of_file(file), gather)
        recorded = _read(file, numbers, dtype, zeroes_dead(nan_policy))
        series = transform(
            recorded,
            tol=tol,
            eta=eta,
            n_terms=terms,
            max_frequency=max_frequency,
            alpha=alpha,
            far_end=far_end,
            from_shot=from_shot,
            device=device,
        )
    else:
        store = open_store(source, storage_options=source_options)
        settings = dt, tol, eta, terms, max_frequency, far_end
        if any(setting is not None for setting in settings) or alpha or from_shot:
            raise LaguerreError(
                "a store holds its settings; leave out --dt, --tol, --eta, --terms, --alpha, "
                "--max-frequency, --far-end and --from-shot"
            )
        places, numbers = _traces_to_draw(store._recording, gather)
        series = store[numbers]
        if original:
            file, dtype = open_source(original, replace(reading, dt=store.dt))
            if (file.n_traces, file.envelope.n_samples) != (len(store), store._recording.n_samples):
                raise LaguerreError(f"{file.path} is not the source of {path}: their shapes differ")
            recorded = _read(file, numbers, dtype, zeroes_dead(nan_policy))

    title = f"{path.name}, gather {gather}" if gather else path.name
    figure = _plots.draw(series, None if recorded is None else recorded.traces, places, title)
    _plots.save(figure, picture, overwrite, path)
    say(f"Saved {picture}")


def _traces_to_draw(recording: Recording, gather: str | None) -> tuple[range, Numbers]:
    """Pick evenly spaced traces. Return their places in the gather, and their numbers among all."""
    members = np.arange(recording.n_traces) if gather is None else _members_of(recording, gather)
    most_traces = max(1, min(_MOST_TRACES, _MOST_SAMPLES // recording.n_samples))
    step = -(-len(members) // most_traces)
    return range(0, len(members), step), members[::step]


def _members_of(recording: Recording, gather: str) -> Numbers:
    """The numbers of the traces in the gather that "N" or "FIELD=N" names."""
    field, _, value = gather.rpartition("=")
    field = field or "FieldRecord"
    word_of(field)  # which refuses all but a header field
    gathers = {f"{key:.15g}": traces for key, traces in gathers_of(recording, field, ()).items()}
    if value not in gathers:
        listed = ", ".join(list(gathers)[:_LISTED_GATHERS])
        if len(gathers) > _LISTED_GATHERS:
            listed += ", ..."
        raise LaguerreError(f"no trace has {field} {value}; it has {listed}")
    return gathers[value]


def _read(file: TraceFile, numbers: Numbers, dtype: np.dtype[Any], allows_dead: bool) -> Gather:
    """Read the traces with these numbers. Any with NaN or infinity is refused, or set to zero."""
    gather = read_traces(file, numbers, dtype)
    traces, is_dead = zeroed_where_dead(gather.traces, 1)
    dead = np.flatnonzero(is_dead)
    if len(dead):
        if not allows_dead:
            with naming(file.path):
                checks.require_finite(gather.traces[dead[:1]], "sample", int(numbers[dead[0]]))
        warn(dead_warning(numbers[dead].tolist()))
    return replace(gather, traces=traces)
