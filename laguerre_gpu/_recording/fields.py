"""Trace header fields as users name, read and set them."""

import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._errors import LaguerreError, ReadOnlyError, warn
from .._files.segy import extension
from .._files.segy import headers as h
from .._files.segy.samples import Bytes

# segyio's name, its `TraceField` number, or any word's first byte from 1 with its NumPy type.
Key: TypeAlias = str | int | tuple[int, Any]
_LARGEST_HEADER = 1 << 32  # bytes


def is_word(key: object) -> bool:
    """Whether a key gives a byte and a type, and not a named field."""
    if not (isinstance(key, tuple) and len(key) == 2 and isinstance(key[0], numbers.Integral)):
        return False
    return not isinstance(key[1], numbers.Number) and _named_word(key[1]) is None


def _named_word(key: object) -> h.Word | None:
    fields = h.trace_fields()
    if isinstance(key, str):
        return fields.get(key)
    if isinstance(key, numbers.Real):
        return next((word for word in fields.values() if word[0] + 1 == key), None)
    return None


def word_of(key: Any, header_size: int = _LARGEST_HEADER) -> h.Word:
    """Where a field lies. A key that names none is refused."""
    if is_word(key):
        return _word_at(key[0], key[1], header_size)
    if word := _named_word(key):
        return word
    from difflib import get_close_matches

    names = {name.lower(): name for name in h.trace_fields()}
    close = get_close_matches(str(key).lower(), names, 1) or ["fieldrecord"]
    raise LaguerreError(
        f"there is no header field {key!r}; the names are segyio's, such as {names[close[0]]}"
    )


def _word_at(byte: int, kind: Any, header_size: int) -> h.Word:
    dtype = None
    with suppress(TypeError):
        dtype = None if kind is None else np.dtype(kind)
    if dtype is None or dtype.kind not in "iuf" or dtype.itemsize > 8:
        raise LaguerreError(
            f'a header word has an integer or float type, such as "i2" or "f4", not {kind!r}'
        )
    if not dtype.isnative or (isinstance(kind, str) and kind[0] in "<>"):
        raise LaguerreError(
            f"a header word is read in its file's byte order; give {dtype.str[1:]!r}, not {kind!r}"
        )
    if not 1 <= byte <= header_size - dtype.itemsize + 1:
        raise LaguerreError(
            f"a word of {dtype.itemsize} bytes at byte {byte} is not within the trace header, "
            f"whose bytes count from 1 to {header_size}"
        )
    return int(byte) - 1, dtype.str[1:]


def read_field(headers: Bytes, key: Any, order: str) -> NDArray[Any]:
    """A copy of one field of each header.

    Where the extension overrides a named field, the value is the one that the field would need
    under its scalar. That need not be a whole number.
    """
    word = word_of(key, headers.shape[-1])
    if is_word(key):
        return h.field(headers, word, order).astype(word[1])
    values = h.field(headers, word, order).astype(np.int64)
    twin = extension.twin_of(headers, word, order)
    if twin is None:
        return values
    if twin.dtype.kind == "f":
        twin = h.with_scalars(twin, -extension.scalars_of(headers, word, order))
    return np.where(twin != 0, twin, values)


def write_fields(headers: Bytes, fields: Mapping[Any, Any], order: str) -> None:
    """Set fields of headers that have the traces' shape, and then the bytes."""
    if isinstance(fields, TraceHeaders) and not extension.is_present(headers).all():
        fields = fields.without_extension()
    scalars = h.ELEVATIONS.scalar, h.COORDINATES.scalar  # first, as a twin's value depends on them
    for key in sorted(fields, key=lambda key: word_of(key) not in scalars):
        _write_field(headers, key, np.asarray(fields[key]), order)


def _write_field(headers: Bytes, key: Any, values: NDArray[Any], order: str) -> None:
    word = word_of(key, headers.shape[-1])
    target = h.field(headers, word, order)
    if values.dtype.kind not in "biuf" or values.shape not in ((), target.shape):
        raise LaguerreError(
            f"the header field {key} takes one number, or one for each trace {target.shape}, not "
            f"{values.dtype} of shape {values.shape}"
        )
    twin_type = None if is_word(key) else extension.twin_type(headers, word)
    widest = twin_type or word[1]
    if not (fits := _holds(widest, values)).all():
        raise LaguerreError(
            f"the header field {key} holds {_range_of(widest)}, and trace {fits.argmin()} has "
            f"{values.flat[fits.argmin()]}; round it, or use a scalar"
        )
    if twin_type is None:
        target[...] = values
        if not is_word(key):
            extension.set_twin(headers, word, 0, order)
        return
    # The twin takes what the standard field cannot hold, and that gets the nearest, if any.
    exact = _holds(word[1], values)
    nearest = np.rint(values.astype(float))
    target[...] = np.where(_holds(word[1], nearest), nearest, 0)
    if twin_type == "f8":
        values = h.with_scalars(values, extension.scalars_of(headers, word, order))
    extension.set_twin(headers, word, np.where(exact, 0, values), order)


def _holds(kind: str, values: NDArray[Any]) -> NDArray[np.bool_]:
    floats = values.astype(float)
    if kind[0] == "f":
        return np.abs(floats) <= np.finfo(kind).max
    limits = np.iinfo(kind)
    return (floats >= limits.min) & (floats < limits.max + 1) & (floats == np.rint(floats))


def _range_of(kind: str) -> str:
    if kind[0] == "f":
        return f"finite numbers up to {np.finfo(kind).max:.3g}"
    return f"whole numbers from {np.iinfo(kind).min} to {np.iinfo(kind).max}"


class ReadOnlyFields(Mapping[Any, NDArray[Any]]):
    """A mapping that says how to change a header when it is assigned to."""

    def __setitem__(self, key: Any, values: Any) -> NoReturn:
        raise ReadOnlyError(
            "headers and positions cannot be changed in place; make a new gather with "
            'dataclasses.replace(gather, headers={"offset": values}), and so for any field'
        )


class TraceHeaders(ReadOnlyFields):
    """Each field's value for all traces, read when it is asked for. It is empty without headers."""

    def __init__(
        self, blocks: Callable[[], Iterable[Bytes]] | None, order: str, batch: tuple[int, ...]
    ) -> None:
        """`blocks` gives the header bytes, some rows at a time."""
        self._blocks = blocks
        self.order = order
        self._batch = batch

    def blocks(self) -> Iterable[Bytes]:
        return self._blocks() if self._blocks else ()

    def column(self, read: Callable[[Bytes], NDArray[Any]]) -> NDArray[Any]:
        """What `read` gives for each block, in the traces' shape."""
        return np.concatenate([read(block) for block in self.blocks()]).reshape(self._batch)

    def without_extension(self) -> "TraceHeaders":
        """The headers with the extension's values in the standard fields, as nearly as they fit."""
        folded = [extension.folded(block, self.order) for block in self.blocks()]
        if not all(exact for _, exact in folded):
            warn("the new headers have no extension, so some of its values are rounded or left out")
        return TraceHeaders(lambda: (block for block, _ in folded), self.order, self._batch)

    def __getitem__(self, key: Key) -> NDArray[Any]:
        if not self or not (is_word(key) or key in self):
            raise KeyError(key)
        return self.column(lambda block: read_field(block, key, self.order))

    def __contains__(self, key: object) -> bool:
        return bool(self) and (is_word(key) or _named_word(key) is not None)

    def __iter__(self) -> Iterator[str]:
        return iter(h.trace_fields() if self._blocks else ())

    def __len__(self) -> int:
        return len(h.trace_fields()) if self._blocks else 0

    def __repr__(self) -> str:
        return f"<{len(self)} header fields of traces {self._batch}>" if self else "{}"
