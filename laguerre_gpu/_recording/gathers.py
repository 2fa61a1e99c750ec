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
Gathers: TypeAlias = dict[Any, Numbers]

FILE = "file"
_SHOT_FIELDS = "FieldRecord", "EnergySourcePoint", "ShotPoint"
_SOURCE = "source_x", "source_y", "source_z"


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
    readers = [partial(HeaderBlock.read, key=key) for key in fields]
    readers += [partial(_scalars, key=key) for key in fields]
    readers += [partial(read_position, name=name) for name in _SOURCE if names_shots]
    read, count = _columns(recording, readers), len(fields)
    values = list(map(_under_one_scalar, read[:count], read[count : 2 * count]))
    sources = read[2 * count :]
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
    return FILE in (_keys_of(by, n_traces) or ())


def shot_sizes(recording: Recording) -> list[int]:
    """How many traces share each value of `FieldRecord`."""
    return [len(traces) for traces in _groups([recording.headers["FieldRecord"]])]


def _is_key(by: object) -> bool:
    return isinstance(by, str | numbers.Number) or is_word(by)


def _keys_of(by: Any, n_traces: int) -> list[Any] | None:
    """The fields that `by` names, or None if it holds labels."""
    keys = [by] if _is_key(by) else by
    if not isinstance(keys, list | tuple) or not (_is_key(by) or _lists_fields(keys, n_traces)):
        return None
    for key in keys:
        if key != FILE:
            word_of(key)
    return list(keys)


def _lists_fields(items: Sequence[Any], n_traces: int) -> bool:
    """Whether a list names fields. One name makes it so, and a typo beside that is then refused."""
    if any(is_word(i) or (isinstance(i, str) and (i == FILE or named_word(i))) for i in items):
        return True
    are_numbers = bool(items) and all(map(named_word, items)) and len(set(items)) == len(items)
    if are_numbers and len(items) == n_traces:
        raise LaguerreError(
            f"{items} could be segyio's numbers of fields, or a label for each trace; give the "
            "fields' names, or the labels as a NumPy array"
        )
    return are_numbers


def _scalars(block: HeaderBlock, key: Key) -> NDArray[np.int64]:
    return np.ones(len(block.raw), np.int64) if is_word(key) else block.scalars(word_of(key))


def _under_one_scalar(values: NDArray[Any], scalars: NDArray[np.int64]) -> NDArray[Any]:
    """A field's values under the finest of their scalars, so that equal ones mean the same."""
    units = h.with_scalars(np.ones(len(values)), scalars)
    if (units == units[0]).all():
        return values
    return (values * (units / units.min())).round(6)  # the ratio of two units is not exact


def _checked_labels(by: Any, n_traces: int) -> NDArray[Any]:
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
    """What each reader gives for all traces, in one pass over their headers."""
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
    """The traces that agree in all columns, in order of first appearance."""
    for column in columns:
        if (missing := column != column).any():
            raise LaguerreError(
                f"trace {missing.argmax()} has NaN to be grouped by; give it a value"
            )
    order = np.lexsort(columns)
    ordered = (column[order] for column in columns)
    changes = np.any([column[1:] != column[:-1] for column in ordered], axis=0)
    return sorted(np.split(order, np.flatnonzero(changes) + 1), key=lambda traces: traces[0])


def _plain(value: Any) -> Hashable:
    """A Python number or string for NumPy's own."""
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
        if len(file_names) > 1 and (other := _first_unlike(traces, [file_numbers])) is not None:
            first, second = (file_names[file_numbers[trace]] for trace in (traces[0], other))
            cause = f"come from different files, {first} and {second}"
        elif (other := _first_unlike(traces, sources)) is not None:
            first, second = (
                str(tuple(float(column[trace]) for column in sources))
                for trace in (traces[0], other)
            )
            cause = f"have different sources, at {first} and {second}"
        else:
            continue
        warn(
            f"the traces with {field} {shot} {cause}, and are taken for one shot; to tell shots "
            'apart, ask for gathers by "file" or by ["SourceX", "SourceY"]'
        )
        return


def _first_unlike(traces: Numbers, columns: Sequence[NDArray[Any]]) -> int | None:
    """The first of the traces that differs from the very first in some column."""
    differs = np.any([column[traces] != column[traces[0]] for column in columns], axis=0)
    return int(traces[differs.argmax()]) if differs.any() else None
