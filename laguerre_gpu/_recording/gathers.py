"""Dividing a survey into gathers: by header fields, by its files, or by labels."""

import numbers
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._errors import LaguerreError, warn
from .._files.segy import headers as h
from .._files.store.files import Entry, safe_names
from .fields import HeaderBlock, Key, is_word, named_word, word_of
from .positions import read_position
from .recording import Recording
from .tables import Numbers

# A header field or "file", a list of those, or an array with one label for each trace.
Grouping: TypeAlias = Key | Sequence[Key] | ArrayLike
Gathers: TypeAlias = dict[Any, Numbers]  # the traces of each gather, under its value or label

FILE = "file"
_SHOT_FIELDS = "FieldRecord", "EnergySourcePoint", "ShotPoint"
_SOURCE = "source_x", "source_y", "source_z"
_DECIMALS = 6  # kept of a value under another scalar, since the ratio of two units is not exact


def gathers_of(recording: Recording, by: Grouping, files: Sequence[Entry]) -> Gathers:
    """The traces of each gather under its key, in order of first appearance.

    `files` may be empty, if they are not known and `by` does not ask for them.
    """
    keys = _keys_of(by, recording.n_traces)
    if keys is None:
        labels = _checked_labels(by, recording.n_traces)
        return {_plain(labels[traces[0]]): traces for traces in _groups([labels])}

    fields = [key for key in keys if key != FILE]
    names_shots = all(key != FILE and word_of(key) in _shot_words() for key in keys)
    values, sources = _read_fields(recording, fields, with_sources=names_shots)
    file_numbers = np.repeat(np.arange(len(files)), [file.n_traces for file in files])
    file_names = safe_names(file.name for file in files)
    columns = [file_numbers if key == FILE else values[fields.index(key)] for key in keys]

    def key_of(trace: int) -> Hashable:
        parts = [
            file_names[column[trace]] if key == FILE else _plain(column[trace])
            for key, column in zip(keys, columns, strict=True)
        ]
        return parts[0] if _is_key(by) else tuple(parts)

    gathers = {key_of(traces[0]): traces for traces in _groups(columns)}
    if names_shots:
        _warn_of_merged_shots(gathers, keys[0], sources, file_numbers, file_names)
    return gathers


def files_of(gathers: Gathers, files: Sequence[Entry]) -> Iterator[Entry | None]:
    """For each gather of a survey of several files, the one file that holds it all, if any."""
    stops = np.cumsum([file.n_traces for file in files])
    for traces in gathers.values():
        first, last = np.searchsorted(stops, traces[[0, -1]], side="right")
        yield files[first] if len(files) > 1 and first == last else None


def asks_for_files(by: Grouping, n_traces: int) -> bool:
    """Whether a grouping goes by "file", alone or with header fields."""
    keys = _keys_of(by, n_traces)
    return keys is not None and FILE in keys


def shot_sizes(recording: Recording) -> list[int]:
    """How many traces share each value of `FieldRecord`."""
    return [len(traces) for traces in _groups([recording.headers["FieldRecord"]])]


def _is_key(by: object) -> bool:
    """Whether a grouping is a single key, and not a list of keys or of labels."""
    return isinstance(by, str | numbers.Number) or is_word(by)


def _keys_of(by: object, n_traces: int) -> list[Any] | None:
    """The keys that a grouping names, each "file" or a header field; or None if it holds labels."""
    if _is_key(by):
        keys = [by]
    elif isinstance(by, list | tuple) and _lists_fields(by, n_traces):
        keys = list(by)
    else:
        return None
    for key in keys:
        if key != FILE:
            word_of(key)  # to refuse a key that names no field
    return keys


def _cannot_be_a_label(item: object) -> bool:
    """Whether an item is "file", a field's name, or a byte with a type. A number may be a label."""
    if isinstance(item, str):
        return item == FILE or named_word(item) is not None
    return is_word(item)


def _lists_fields(items: Sequence[object], n_traces: int) -> bool:
    """Whether a list names fields. One name makes it so, and a typo beside that is then refused."""
    if any(map(_cannot_be_a_label, items)):
        return True
    are_numbers = bool(items) and all(map(named_word, items)) and len(set(items)) == len(items)
    if are_numbers and len(items) == n_traces:
        raise LaguerreError(
            f"{items} could be segyio's numbers of fields, or a label for each trace; give the "
            "fields' names, or the labels as a NumPy array"
        )
    return are_numbers


def _read_fields(
    recording: Recording, fields: Sequence[Key], with_sources: bool
) -> tuple[list[NDArray[Any]], list[NDArray[np.float64]]]:
    """Read each field under one scalar, and if asked the sources' x, y and z, in a single pass."""
    readers = [partial(HeaderBlock.read, key=key) for key in fields]
    readers += [partial(_scalars, key=key) for key in fields]
    if with_sources:
        readers += [partial(read_position, name=name) for name in _SOURCE]
    columns = _columns(recording, readers)
    count = len(fields)
    values = columns[:count]
    scalars = columns[count : 2 * count]
    sources = columns[2 * count :]
    return list(map(_under_one_scalar, values, scalars)), sources


def _scalars(block: HeaderBlock, key: Key) -> NDArray[np.int64]:
    """The scalar of a field in each header. A word that is given by its byte has none, so 1."""
    return np.ones(len(block.raw), np.int64) if is_word(key) else block.scalars(word_of(key))


def _under_one_scalar(values: NDArray[Any], scalars: NDArray[np.int64]) -> NDArray[Any]:
    """A field's values under the finest of their scalars, so that equal values mean the same."""
    units = h.with_scalars(np.ones(len(values)), scalars)
    if (units == units[0]).all():
        return values
    return (values * (units / units.min())).round(_DECIMALS)


def _checked_labels(by: object, n_traces: int) -> NDArray[Any]:
    labels = np.asarray(by)
    if labels.shape != (n_traces,):
        raise LaguerreError(
            f"gathers go by header fields, or by one label for each of the {n_traces} traces, and "
            f"these labels have the shape {labels.shape}"
        )
    if labels.dtype.kind == "O" and len({type(label) for label in labels}) > 1:
        raise LaguerreError("the labels are of several types, or some are missing; give one type")
    return labels


def _shot_words() -> list[h.Word]:
    return [word_of(name) for name in _SHOT_FIELDS]


def _columns(
    recording: Recording, readers: Sequence[Callable[[HeaderBlock], NDArray[Any]]]
) -> list[NDArray[Any]]:
    """Apply each reader to the headers of all traces, in one pass, and return a column for each."""
    if not readers:
        return []
    headers = recording.headers
    if not headers:
        raise LaguerreError(
            "it has no trace headers to tell its gathers by; index its traces instead, or group "
            'them by "file" or by labels'
        )

    by_block = [[read(block) for read in readers] for block in headers.blocks()]
    return [np.concatenate(parts) for parts in zip(*by_block, strict=True)]


def _groups(columns: list[NDArray[Any]]) -> list[Numbers]:
    """Divide the traces into groups that agree in all columns, in order of first appearance."""
    for column in columns:
        is_nan = column != column  # unlike `np.isnan`, this takes labels of any type
        if is_nan.any():
            raise LaguerreError(
                f"trace {is_nan.argmax()} has NaN to be grouped by; give it a value"
            )
    order = np.lexsort(columns)
    ordered = (column[order] for column in columns)
    changes = np.any([column[1:] != column[:-1] for column in ordered], axis=0)
    groups = np.split(order, np.flatnonzero(changes) + 1)
    return sorted(groups, key=lambda traces: traces[0])


def _plain(value: Hashable) -> Hashable:
    """Turn a NumPy number or string into Python's. Any other value stays as it is."""
    return value.item() if isinstance(value, np.number | np.character | np.bool_) else value


def _warn_of_merged_shots(
    shots: Gathers,
    field: Key,
    sources: list[NDArray[np.float64]],
    file_numbers: Numbers,
    file_names: list[str],
) -> None:
    """Warn of the first shot whose traces come from several files, or have several sources."""
    for shot, traces in shots.items():
        cause = _different_files(traces, file_numbers, file_names)
        if cause is None:
            cause = _different_sources(traces, sources)
        if cause is not None:
            warn(
                f"the traces with {field} {shot} {cause}, and are taken for one shot; to tell "
                'shots apart, ask for gathers by "file" or by ["SourceX", "SourceY"]'
            )
            return


def _different_files(traces: Numbers, file_numbers: Numbers, file_names: list[str]) -> str | None:
    """Name two files that the traces come from, for a message. Return None if there is just one."""
    if len(file_names) <= 1:
        return None
    other = _first_unlike(traces, [file_numbers])
    if other is None:
        return None
    first, second = (file_names[file_numbers[trace]] for trace in (traces[0], other))
    return f"come from different files, {first} and {second}"


def _different_sources(traces: Numbers, sources: list[NDArray[np.float64]]) -> str | None:
    """Name two source positions of the traces, for a message. Return None if there is just one."""
    other = _first_unlike(traces, sources)
    if other is None:
        return None
    first = tuple(float(column[traces[0]]) for column in sources)
    second = tuple(float(column[other]) for column in sources)
    return f"have different sources, at {first} and {second}"


def _first_unlike(traces: Numbers, columns: Sequence[NDArray[Any]]) -> int | None:
    """The number of the earliest trace that differs from `traces[0]` in some column, or None."""
    differs = np.any([column[traces] != column[traces[0]] for column in columns], axis=0)
    return int(traces[differs.argmax()]) if differs.any() else None
