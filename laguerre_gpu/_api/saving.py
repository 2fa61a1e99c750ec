"""A whole series to a store, and back."""

from typing import Any, TypeVar

import numpy as np

from .._backends import selecting, to_host
from .._dispatch import checks
from .._dispatch.arrays import as_rows, bare
from .._files.places import Named
from .._files.staging import staging_for
from .._files.store.format import StoreHeader
from .._files.store.labels import read_labels
from .._files.store.reader import StoreReader
from .._files.store.writer import Metadata, StoreWriter
from .._memory import require_memory
from .._recording import Recording

SeriesType = TypeVar("SeriesType")  # `Series`, which imports this module, or a user's subclass


def save(series: Any, path: Named, overwrite: bool) -> None:
    a = bare("coefficients", series.coefficients)
    with selecting(a):
        rows = as_rows(a, series.axis % a.ndim)
    header = StoreHeader(
        eta=series.eta,
        dt=series.dt,
        n_samples=series.n_samples,
        n_terms=series.n_terms,
        batch=series._batch,
        axis=series.axis % a.ndim,
        dtype=checks.holding_type(a.dtype).name,
        alpha=series.alpha,
        max_frequency=series._max_frequency,
        far_end=series.far_end,
    )
    is_labelled = hasattr(series.coefficients, "coords")
    labels = (series.coefficients, series._times) if is_labelled else None
    height = header.chunks[0]

    staging = staging_for(path, overwrite, store=True)
    recording = series._sampled_recording.for_store()
    with staging.held():
        writer = StoreWriter(staging.result, header, header.chunks, recording.envelope)
        writer.create()
        checksums = {}
        for start in range(0, header.n_traces, height):
            block = to_host(rows[start : start + height])
            checks.require_finite(block, "term", start)
            headers = recording.span(start, start + height).header_bytes
            checksums[start] = writer.write(start, block, headers)
        staging.confirm(writer.checksum(at, at + height) == crc for at, crc in checksums.items())
        writer.finish(recording.add_times_to(Metadata(labels=labels)))


def load(kind: type[SeriesType], path: Named) -> SeriesType:
    store = StoreReader(path)
    header = store.header
    size = header.n_traces * header.n_terms * np.dtype(header.dtype).itemsize
    require_memory(size, f"loading {store.path}", "read parts of it with open_store")
    a = store.read(0, header.n_traces).reshape(*header.batch, header.n_terms)
    labelled, times = read_labels(store.path, np.moveaxis(a, -1, header.axis))
    recording = Recording.of_store(store).span(0, header.n_traces).shaped(header.batch)
    series = series_of(kind, header, labelled, header.axis, recording)
    object.__setattr__(series, "_times", times)
    return series


def series_of(kind: Any, header: StoreHeader, terms: Any, axis: int, recording: Recording) -> Any:
    """A series of the class `kind`, for terms that were read from a store."""
    return kind(
        terms,
        header.eta,
        header.dt,
        header.n_samples,
        axis,
        alpha=header.alpha,
        _max_frequency=header.max_frequency,
        _far_end=header.far_end,
        _recording=recording,
    )
