"""A whole series to a store, and back."""

from typing import Any

import numpy as np

from .._backends import selecting, to_host
from .._dispatch import checks
from .._dispatch.arrays import as_rows, bare
from .._files.records import Records
from .._files.store.format import StoreHeader
from .._files.store.labels import read_labels
from .._files.store.reader import StoreReader
from .._files.store.writer import save_store
from .._memory import require_memory


def save(series: Any, path: Any, overwrite: bool) -> None:
    a = bare("coefficients", series.coefficients)
    axis = series.axis % a.ndim
    with selecting(a):
        rows, dtype = as_rows(a, axis), checks.holding_type(a.dtype)

    def block(start: int, stop: int) -> Any:
        values = to_host(rows[start:stop])
        checks.require_finite(values, "term", start)
        return values

    sizes = series.n_samples, series.n_terms, series._batch, axis
    header = StoreHeader(series.eta, series.dt, *sizes, dtype.name, series.alpha)
    labels = (
        (series.coefficients, series._times) if hasattr(series.coefficients, "coords") else None
    )
    notes = dict(series._made)
    if series._records is None:  # without delays, its samples are those from time zero
        notes.pop("recorded_samples", None)
    save_store(path, header, block, overwrite, notes, labels, series._records)


def load(kind: Any, path: Any) -> Any:
    store = StoreReader(path)
    header = store.header
    size = header.n_traces * header.n_terms * np.dtype(header.dtype).itemsize
    require_memory(size, f"loading {store.path}", "read parts of it with open_store")
    a = store.read(0, header.n_traces).reshape(*header.batch, header.n_terms)
    labelled, times = read_labels(store.path, np.moveaxis(a, -1, header.axis))
    records = Records.read(store, 0, header.n_traces).shaped(header.batch)
    sizes = header.eta, header.dt, header.n_samples, header.axis
    series = kind(labelled, *sizes, alpha=header.alpha, _notes=store.notes, _records=records)
    vars(series).update(_times=times)
    return series
