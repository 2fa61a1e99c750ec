"""Trace header fields as users name, read and set them.

Two things may override a field's own bytes: a delay that was given apart from the headers, and the
field's wider twin in SEG-Y's Trace Header Extension 1. Users then see the value that the field
would need under its scalar, which may be a fraction. No scalar changes before a file is written.

A word is a place in a header: the offset of its first byte, counted from 0, and its NumPy type.
"""

import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NoReturn, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._errors import LaguerreError, ReadOnlyError, UnknownFieldError, warn
from .._files.conversion import set_sampling
from .._files.segy import extension
from .._files.segy import headers as h
from .._files.segy.samples import Bytes
from .tables import Seconds

# How a user names a field: by segyio's name, by its `TraceField` number, or for any word by the
# first byte, counted from 1, and the NumPy type.
Key: TypeAlias = str | int | tuple[int, DTypeLike]

_MILLISECONDS_PER_SECOND = 1000  # a header gives its delay in milliseconds
# The words that a `HeaderBlock` may override, apart from those of the extension.
_CHANGEABLE_WORDS = h.DELAY, h.TRACE_SAMPLES, h.TRACE_INTERVAL


def is_word(key: object) -> TypeGuard[tuple[int, DTypeLike]]:
    """Whether a key gives a byte and a type, and not a named field."""
    if not (isinstance(key, tuple) and len(key) == 2 and isinstance(key[0], numbers.Integral)):
        return False
    return not isinstance(key[1], numbers.Number) and named_word(key[1]) is None


def named_word(key: object) -> h.Word | None:
    """The word of the field that segyio knows by this name or number, if there is such a field."""
    fields = h.trace_fields()
    if isinstance(key, str):
        return fields.get(key)
    if isinstance(key, numbers.Real):
        return next((word for word in fields.values() if word[0] + 1 == key), None)
    return None


def word_of(key: object, header_size: int | None = None) -> h.Word:
    """The word that a key names. A key that names none within a header of this size is refused."""
    if is_word(key):
        return _word_at(key[0], key[1], header_size)
    if word := named_word(key):
        return word
    from difflib import get_close_matches

    names = {name.lower(): name for name in h.trace_fields()}
    matches = get_close_matches(str(key).lower(), names, 1)
    example = names[matches[0]] if matches else "FieldRecord"
    raise UnknownFieldError(
        f"there is no header field {key!r}; the names are segyio's, such as {example}"
    )


def _word_at(byte: int, kind: DTypeLike | None, header_size: int | None) -> h.Word:
    """Check a user's first byte, counted from 1, and type, and return their word."""
    dtype = None
    with suppress(TypeError):
        dtype = None if kind is None else np.dtype(kind)
    if dtype is None or dtype.kind not in "iuf" or dtype.itemsize > 8:
        raise UnknownFieldError(
            f'a header word has an integer or float type, such as "i2" or "f4", not {kind!r}'
        )
    if not dtype.isnative or (isinstance(kind, str) and kind[0] in "<>"):
        raise UnknownFieldError(
            f"a header word is read in its file's byte order; give {dtype.str[1:]!r}, not {kind!r}"
        )
    if header_size is not None and not 1 <= byte <= header_size - dtype.itemsize + 1:
        raise UnknownFieldError(
            f"a word of {dtype.itemsize} bytes at byte {byte} is not within the trace header, "
            f"whose bytes count from 1 to {header_size}"
        )
    return int(byte) - 1, dtype.str[1:]


def _overlap(first: h.Word, second: h.Word) -> bool:
    """Whether two words share a byte."""
    return first[0] < second[0] + h.size_of(second) and second[0] < first[0] + h.size_of(first)


@dataclass(frozen=True)
class HeaderBlock:
    """The headers of some traces, with what has changed since their bytes were read."""

    raw: Bytes  # of shape (trace, byte)
    order: str  # the byte order: "<" or ">"
    su: bool = False  # whether the headers are Seismic Unix's
    delays: Seconds | None = None  # if they override the delays in the bytes
    sampling: tuple[int, float] | None = None  # `n_samples` and `dt`, if they override the bytes

    def current_bytes(self) -> Bytes:
        """The bytes with the changes written in, and a delay rounded to fit under its scalar."""
        if self.delays is None and self.sampling is None:
            return self.raw
        headers = self.raw.copy()
        limits = np.iinfo(h.DELAY[1])
        delay_field = np.rint(self._delay_field()).clip(limits.min, limits.max)
        h.field(headers, h.DELAY, self.order)[:] = delay_field
        if self.sampling:
            n_samples, dt = self.sampling
            set_sampling(headers, n_samples, dt, self.order)
        return headers

    def scalars(self, word: h.Word) -> NDArray[np.int64]:
        """The scalar that applies to a named field in each header, or 1."""
        if word in h.TIMES.words:
            return h.time_scalars(self.raw, self.order, self.su)
        return extension.scalars_of(self.raw, word, self.order)

    def read(self, key: Key) -> NDArray[Any]:
        """A copy of one field of each header."""
        word = word_of(key, self.raw.shape[-1])
        if word == h.DELAY and not is_word(key):
            return self._delay_field()
        in_extension = word[0] >= h.TRACE_HEADER
        may_be_stale = in_extension or any(_overlap(word, other) for other in _CHANGEABLE_WORDS)
        headers = self.current_bytes() if may_be_stale else self.raw
        if is_word(key):
            return h.field(headers, word, self.order).astype(word[1])
        values = h.field(headers, word, self.order).astype(np.int64)
        twin = extension.twin_of(headers, word, self.order)
        if twin is None:
            return values
        if twin.dtype.kind == "f":
            twin = h.with_scalars(twin, -self.scalars(word))
        return np.where(twin != 0, twin, values)

    def _delay_field(self) -> NDArray[Any]:
        """Each delay as its field would hold it under the scalar: in integers if all are whole."""
        if self.delays is None:
            return h.field(self.raw, h.DELAY, self.order).astype(np.int64)
        values = h.with_scalars(_MILLISECONDS_PER_SECOND * self.delays, -self.scalars(h.DELAY))
        whole = h.TIMES.is_whole(values)
        return np.rint(values).astype(np.int64) if whole.all() else values

    def with_fields(self, fields: Mapping[Any, object], batch: tuple[int, ...]) -> "HeaderBlock":
        """The block with these fields set, each to one value or to an array of shape `batch`."""
        if isinstance(fields, TraceHeaders) and not extension.is_present(self.raw).all():
            fields = fields.without_extension()
        block = replace(self, raw=self.current_bytes().copy())
        delay_field = None
        scalars = h.ELEVATIONS.scalar, h.COORDINATES.scalar  # first, as a twin depends on them
        for key in sorted(fields, key=lambda key: word_of(key) not in scalars):
            word = word_of(key, self.raw.shape[-1])
            values = _for_each_trace(key, fields[key], batch)
            if word == h.DELAY and not is_word(key):
                _require_fit(key, values, "f8")
                delay_field = values
            elif is_word(key):
                _require_fit(key, values, word[1])
                h.field(block.raw, word, self.order)[:] = values
                if _overlap(word, h.DELAY):  # the new bytes now give the delays
                    block = replace(block, delays=None)
            else:
                block._write(key, word, values)
        if delay_field is None:
            return block
        milliseconds = h.with_scalars(delay_field, block.scalars(h.DELAY))
        return replace(block, delays=milliseconds / _MILLISECONDS_PER_SECOND)

    def _write(self, key: Key, word: h.Word, values: NDArray[Any]) -> None:
        """Write a named field in place.

        A value that the standard field cannot hold goes to its twin, if there is one. The standard
        field then gets the rounded value, or 0 if that overflows.
        """
        twin_type = extension.twin_type(self.raw, word)
        _require_fit(key, values, twin_type or word[1])
        fits = _holds(word[1], values)
        nearest = np.rint(values.astype(float))
        h.field(self.raw, word, self.order)[:] = np.where(_holds(word[1], nearest), nearest, 0)
        if twin_type == "f8":
            values = h.with_scalars(values, self.scalars(word))
        extension.set_twin(self.raw, word, np.where(fits, 0, values), self.order)


def _for_each_trace(key: Key, user_values: object, batch: tuple[int, ...]) -> NDArray[Any]:
    """Check the values that a user gave for a field, and return one for each trace, in a row."""
    values = np.asarray(user_values)
    if values.dtype.kind not in "biuf" or values.shape not in ((), batch):
        raise LaguerreError(
            f"the header field {key} takes one number, or one for each trace {batch}, not "
            f"{values.dtype} of shape {values.shape}"
        )
    return np.broadcast_to(values, batch).ravel()


def _holds(kind: str, values: NDArray[Any]) -> NDArray[np.bool_]:
    """Which values a word of this type can hold: those in its range, and whole for an integer."""
    floats = values.astype(float)
    if kind[0] == "f":
        return np.abs(floats) <= np.finfo(kind).max
    limits = np.iinfo(kind)
    return (floats >= limits.min) & (floats < limits.max + 1) & (floats == np.rint(floats))


def _require_fit(key: Key, values: NDArray[Any], kind: str) -> None:
    """Refuse the first value that a field of this type cannot hold."""
    fits = _holds(kind, values)
    if fits.all():
        return
    if kind[0] == "f":
        holds = f"finite numbers up to {np.finfo(kind).max:.3g}"
    else:
        holds = f"whole numbers from {np.iinfo(kind).min} to {np.iinfo(kind).max}"
    raise LaguerreError(
        f"the header field {key} holds {holds}, and trace {fits.argmin()} has "
        f"{values[fits.argmin()]}; round it, or use a scalar"
    )


class ReadOnlyFields(Mapping[Any, NDArray[Any]]):
    """A mapping that says how to change a header when it is assigned to."""

    def __setitem__(self, key: object, values: object) -> NoReturn:
        raise ReadOnlyError(
            "headers and positions cannot be changed in place; make a new gather with "
            'dataclasses.replace(gather, headers={"offset": values}), and so for any field'
        )


class TraceHeaders(ReadOnlyFields):
    """A mapping from each header field to its values for all traces, read when it is asked for.

    It is empty for traces without headers.
    """

    def __init__(
        self, blocks: Callable[[], Iterable[HeaderBlock]], size: int, batch: tuple[int, ...]
    ) -> None:
        """`blocks` gives the headers, some at a time. Each has `size` bytes, which may be 0."""
        self.blocks = blocks
        self._size = size
        self._batch = batch

    def column(self, read: Callable[[HeaderBlock], NDArray[Any]]) -> NDArray[Any]:
        """Apply `read` to each block, and join the values in the traces' shape."""
        return np.concatenate([read(block) for block in self.blocks()]).reshape(self._batch)

    def without_extension(self) -> "TraceHeaders":
        """The headers with the extension's values in the standard fields, as nearly as they fit."""
        blocks = []
        all_exact = True
        for block in self.blocks():
            standard, exact = extension.folded(block.raw, block.order)
            blocks.append(replace(block, raw=standard))
            all_exact &= exact
        if not all_exact:
            warn("the new headers have no extension, so some of its values are rounded or left out")
        return TraceHeaders(blocks.__iter__, min(self._size, h.TRACE_HEADER), self._batch)

    def __getitem__(self, key: Key) -> NDArray[Any]:
        if not self:
            raise UnknownFieldError(f"the traces have no headers to give {key!r}")
        word_of(key, self._size)  # to refuse it before anything is read
        return self.column(lambda block: block.read(key))

    def __contains__(self, key: object) -> bool:
        if not self:
            return False
        try:
            word_of(key, self._size)
        except UnknownFieldError:
            return False
        return True

    def __iter__(self) -> Iterator[str]:
        return iter(h.trace_fields() if self._size else ())

    def __len__(self) -> int:
        return len(h.trace_fields()) if self._size else 0

    def __repr__(self) -> str:
        return f"<{len(self)} header fields of traces {self._batch}>" if self else "{}"
