"""Saving a whole series as a store, and loading a store as a series."""

from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._backends import selecting, to_host
from .._dispatch import checks
from .._dispatch.arrays import as_rows, bare
from .._dispatch.base import AnyArray
from .._files.places import Named
from .._files.staging import staging_for
from .._files.store.format import StoreHeader
from .._files.store.labels import read_labels
from .._files.store.reader import StoreReader
from .._files.store.writer import Metadata, StoreWriter
from .._memory import require_memory
from .._recording import Recording

if TYPE_CHECKING:
    from .series import Series  # which imports this module

SeriesType = TypeVar("SeriesType", bound="Series[Any]")  # `Series`, or a user's subclass


def save(series: "Series[Any]", path: Named, overwrite: bool) -> None:
    """Write a series block by block, to a store that appears only when it is whole."""
    terms = bare("coefficients", series.coefficients)
    axis = series.axis % terms.ndim
    with selecting(terms):
        rows = as_rows(terms, axis)
    header = StoreHeader(
        eta=series.eta,
        dt=series.dt,
        n_samples=series.n_samples,
        n_terms=series.n_terms,
        batch=series._batch,
        axis=axis,
        dtype=checks.holding_type(terms.dtype).name,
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


def load(series_class: type[SeriesType], path: Named) -> SeriesType:
    """Read a whole store, and give its terms the shape and the labels that they were saved with."""
    store = StoreReader(path)
    header = store.header
    size = header.n_traces * header.n_terms * np.dtype(header.dtype).itemsize
    require_memory(size, f"loading {store.path}", "read parts of it with open_store")
    terms = store.read(0, header.n_traces).reshape(*header.batch, header.n_terms)
    with store.unchanged():
        labelled, times = read_labels(store.path, np.moveaxis(terms, -1, header.axis))
    recording = Recording.of_store(store).span(0, header.n_traces).shaped(header.batch)
    series = series_of(series_class, header, labelled, header.axis, recording)
    object.__setattr__(series, "_times", times)
    return series


def series_of(
    series_class: type[SeriesType],
    header: StoreHeader,
    terms: AnyArray,
    axis: int,
    recording: Recording,
) -> SeriesType:
    """Make a series of terms that were read from the store with this header."""
    return series_class(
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
