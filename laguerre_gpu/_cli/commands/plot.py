"""The command `plot`."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from typer import Argument, Option

from ..._api.gather import Gather
from ..._api.gather_files import checked_reading, open_source, read_traces
from ..._api.store import open_store
from ..._api.transform import transform
from ..._dispatch import checks
from ..._errors import LaguerreError, warn
from ..._files.places import StorageOptions, beside, holds_traces, named
from ..._files.traces import TraceFile, naming
from ..._recording import Recording
from ..._recording.fields import word_of
from ..._recording.gathers import gathers_of
from ..._steps.dead import dead_warning, zeroed_where_dead
from ..._steps.options import zeroes_dead
from .. import options as o
from ..console import say

_DRAWN_TRACES, _DRAWN_SAMPLES = 1000, 1 << 22


def plot(
    source: o.TracesOrStore,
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
    dt: o.Dt = None,
    tol: o.Tol = None,
    eta: o.Eta = None,
    terms: o.Terms = None,
    max_frequency: o.MaxFrequency = None,
    alpha: o.Alpha = 0.0,
    far_end: o.FarEnd = None,
    from_shot: o.FromShot = False,
    nan_policy: o.NanPolicy = "raise",
    sample_format: o.SampleFormat = None,
    samples: o.Samples = None,
    byte_order: o.ByteOrder = None,
    allow_truncated: o.AllowTruncated = False,
    device: o.Device = "auto",
    overwrite: o.Overwrite = False,
    storage_options: o.StorageOptions = None,
) -> None:
    """Draw a gather, its Laguerre spectrum and the residual, for up to 1000 spaced traces."""
    from ... import _plots

    options: StorageOptions = o.parsed(storage_options)
    picture = named(target or ("stdin" if source == "-" else named(source).stem) + ".png", options)
    path = named(source, options := beside(picture, options))
    reading = checked_reading(
        dt,
        samples,
        sample_format=sample_format,
        byte_order=byte_order,
        allow_truncated=allow_truncated,
        storage_options=options,
    )
    if holds_traces(path):
        if original:
            raise LaguerreError("--original goes with a store, and this is a file of traces")
        file, dtype = open_source(path, reading)
        numbers, chosen = _chosen(Recording.of_file(file), gather)
        traces = _read(file, chosen, dtype, zeroes_dead(nan_policy))
        series = transform(
            traces,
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
        store, traces = open_store(source, storage_options=options), None
        if (dt, tol, eta, terms, max_frequency, far_end) != (None,) * 6 or alpha or from_shot:
            raise LaguerreError(
                "a store holds its settings; leave out --dt, --tol, --eta, --terms, --alpha, "
                "--max-frequency, --far-end and --from-shot"
            )
        numbers, chosen = _chosen(store._recording, gather)
        series = store[chosen]
        if original:
            file, dtype = open_source(original, replace(reading, dt=store.dt))
            if (file.n_traces, file.envelope.n_samples) != (len(store), store._recording.n_samples):
                raise LaguerreError(f"{file.path} is not the source of {path}: their shapes differ")
            traces = _read(file, chosen, dtype, zeroes_dead(nan_policy))
    title = path.name + f", gather {gather}" * bool(gather)
    _plots.save(
        _plots.draw(series, None if traces is None else traces.traces, numbers, title),
        picture,
        overwrite,
        path,
    )
    say(f"Saved {picture}")


def _chosen(recording: Recording, gather: str | None) -> tuple[range, NDArray[np.intp]]:
    """Evenly spaced traces: their places in the gather, and among all."""
    members = np.arange(recording.n_traces)
    if gather is not None:
        field, _, value = gather.rpartition("=")
        word_of(field or "FieldRecord")  # which refuses all but a header field
        gathers = gathers_of(recording, field or "FieldRecord", ())
        found = {f"{key:.15g}": traces for key, traces in gathers.items()}
        if value not in found:
            known = ", ".join(list(found)[:5]) + ", ..." * (len(found) > 5)
            raise LaguerreError(f"no trace has {field or 'FieldRecord'} {value}; it has {known}")
        members = found[value]
    most = max(1, min(_DRAWN_TRACES, _DRAWN_SAMPLES // recording.n_samples))
    numbers = range(0, len(members), -(-len(members) // most))
    return numbers, members[:: numbers.step]


def _read(file: TraceFile, numbers: NDArray[np.intp], dtype: Any, zeroes: bool) -> Gather:
    gather = read_traces(file, numbers, dtype)
    traces, is_dead = zeroed_where_dead(gather.traces, 1)
    dead = np.flatnonzero(is_dead)
    if len(dead) and not zeroes:
        with naming(file.path):
            checks.require_finite(gather.traces[dead[:1]], "sample", int(numbers[dead[0]]))
    if len(dead):
        warn(dead_warning(numbers[dead].tolist()))
    return replace(gather, traces=traces)
