"""Fields of SEG-Y and SU headers, under segyio's names."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..._errors import LaguerreError
from .samples import Bytes

TEXT, FILE_HEADER, TRACE_HEADER = 3200, 3600, 240

# Offsets from zero, and types. In the file header:
INTERVAL, SAMPLES, FORMAT = (3216, "u2"), (3220, "u2"), (3224, "u2")
LONG_SAMPLES, LONG_INTERVAL, BYTE_ORDER = (3268, "u4"), (3272, "f8"), (3296, "u4")
REVISION, FIXED_LENGTH, EXTENDED_TEXTS = (3500, "u1"), (3502, "u2"), (3504, "i2")
TRACE_COUNT, DATA_OFFSET, TRAILERS = (3512, "u8"), (3520, "u8"), (3528, "i4")
EXTRA_HEADERS = 3506
# In a trace header:
DELAY, TRACE_SAMPLES, TRACE_INTERVAL = (108, "i2"), (114, "u2"), (116, "u2")
TIME_SCALAR = (214, "i2")
TIMES = [(offset, "i2") for offset in range(94, 114, 2)]  # the fields that the scalar applies to

_SCALARS = (1, -10, -100, -1000, -10000, 10, 100, 1000, 10000)


def field(headers: Bytes, where: tuple[int, str], order: str) -> NDArray[Any]:
    """A view of one field of a header, or of each header in a row."""
    offset, kind = where
    return headers[..., offset : offset + int(kind[1:])].view(order + kind)[..., 0]


def is_modern(head: Bytes, order: str) -> bool:
    """Whether a file header is of revision 2. Older ones may hold anything in its fields."""
    revision = head[REVISION[0] : REVISION[0] + 2].tolist()  # some writers swap the two bytes
    marked = field(head, BYTE_ORDER, order) == 0x01020304
    return revision in ([2, 0], [2, 1], [0, 2], [1, 2]) or bool(marked)


def _milliseconds(headers: Bytes, where: tuple[int, str], order: str, su: bool) -> NDArray[Any]:
    """A time field with its scalar applied. SU leaves those bytes unassigned."""
    scalars = field(headers, TIME_SCALAR, order).astype(float)
    # Revision 0 files may hold anything there, so only a power of ten counts.
    scalars = np.where(np.isin(scalars, _SCALARS) & (not su), scalars, 1)
    values = field(headers, where, order)
    return np.where(scalars > 0, values * scalars, values / -scalars)


def delays(headers: Bytes, order: str, su: bool) -> NDArray[np.float64]:
    """The time of each trace's first sample, in seconds."""
    return _milliseconds(headers, DELAY, order, su) / 1000


def get_times(headers: Bytes, order: str, su: bool) -> NDArray[np.float64]:
    """All time fields, as `set_times` takes them."""
    return np.array([_milliseconds(headers, where, order, su) for where in TIMES])


def set_times(headers: Bytes, times: NDArray[np.float64], order: str, su: bool) -> None:
    """Store `times`, (field, trace) in milliseconds, under a scalar that holds them all."""
    pending = np.ones(len(headers), bool)
    for scalar in _SCALARS[:1] if su else _SCALARS:
        scaled = times / scalar if scalar > 0 else times * -scalar
        whole = np.rint(scaled)
        exact = (np.abs(scaled - whole) <= 1e-6 * np.abs(whole)) & (np.abs(whole + 0.5) < 2**15)
        fits = pending & exact.all(axis=0)
        for where, values in zip(TIMES, whole, strict=True):
            field(headers, where, order)[fits] = values[fits]
        field(headers, TIME_SCALAR, order)[fits] = 0 if scalar == 1 else scalar
        pending &= ~fits
    if pending.any():
        delay = times[TIMES.index(DELAY), pending.argmax()]
        holds = "whole milliseconds up to 32767; write SEG-Y" if su else "five digits; round it"
        raise LaguerreError(
            f"a trace's delay of {delay:.9g} ms, or another of its times, does not fit its header, "
            f"which holds {holds}"
        )


@cache
def trace_fields() -> dict[str, tuple[int, str]]:
    from segyio.tracefield import keys

    bytes_ = pairwise([*sorted(keys.values()), TRACE_HEADER + 1])
    places = {start: (start - 1, f"i{stop - start}") for start, stop in bytes_}
    places |= {where[0] + 1: where for where in (TRACE_SAMPLES, TRACE_INTERVAL)}
    return {name: places[start] for name, start in keys.items()}


def swapped(headers: Bytes) -> Bytes:
    """Trace headers in the other byte order. Any extra headers stay as they are."""
    order = np.arange(headers.shape[1])
    for offset, kind in trace_fields().values():
        span = slice(offset, offset + int(kind[1:]))
        order[span] = order[span][::-1].copy()
    return headers.take(order, axis=1)


def new_headers(start: int, count: int, order: str) -> Bytes:
    headers = np.zeros((count, TRACE_HEADER), np.uint8)
    for offset in (0, 4):  # the trace's number in the line and in the file
        field(headers, (offset, "i4"), order)[:] = np.arange(start, start + count) + 1
    field(headers, (28, "i2"), order)[:] = 1  # seismic data
    return headers


def place_of(key: Any) -> tuple[int, str]:
    """Of a field, by segyio's name or `segyio.TraceField` number."""
    for name, where in trace_fields().items():
        if key in (name, where[0] + 1):
            return where
    raise KeyError(key)


def checked_place(key: Any) -> tuple[int, str]:
    try:
        return place_of(key)
    except KeyError:
        from difflib import get_close_matches

        names = {name.lower(): name for name in trace_fields()}
        close = get_close_matches(str(key).lower(), names, 1) or ["fieldrecord"]
        raise LaguerreError(
            f"there is no header field {key!r}; the names are segyio's, such as {names[close[0]]}"
        ) from None


def set_field(headers: Bytes, key: Any, given: Any, order: str) -> None:
    """Refuse what the field cannot hold. `headers` has the traces' shape, and then the bytes."""
    target, values = field(headers, checked_place(key), order), np.asarray(given)
    if values.dtype.kind not in "biuf" or values.shape not in ((), target.shape):
        raise LaguerreError(
            f"the header field {key} takes one number, or one for each trace {target.shape}, not "
            f"{values.dtype} of shape {values.shape}"
        )
    limits, numbers = np.iinfo(target.dtype.name), values.astype(float)
    unfit = ~((numbers >= limits.min) & (numbers <= limits.max) & (numbers == np.rint(numbers)))
    if unfit.any():
        raise LaguerreError(
            f"the header field {key} holds whole numbers from {limits.min} to {limits.max}, and "
            f"trace {unfit.argmax()} has {values.flat[unfit.argmax()]}; round it, or use a scalar"
        )
    target[...] = values


class TraceHeaders(Mapping[Any, NDArray[Any]]):
    """Each field's value for all traces, by segyio's name or `segyio.TraceField` number."""

    def __init__(self, raw: Bytes, order: str) -> None:
        self._raw, self._order = raw, order

    def __getitem__(self, key: Any) -> NDArray[Any]:
        return field(self._raw, place_of(key), self._order).astype(np.int64)

    def __contains__(self, key: Any) -> bool:
        return any(key in (name, where[0] + 1) for name, where in trace_fields().items())

    def __iter__(self) -> Iterator[str]:
        return iter(trace_fields())

    def __len__(self) -> int:
        return len(trace_fields())


class StreamedHeaders(TraceHeaders):
    """The same for headers that are read block by block."""

    def __init__(self, blocks: Callable[[], Iterable[Bytes]], order: str) -> None:
        self._blocks, self._order = blocks, order

    def __getitem__(self, key: Any) -> NDArray[Any]:
        place_of(key)
        return np.concatenate([TraceHeaders(raw, self._order)[key] for raw in self._blocks()])


class Positions(Mapping[str, NDArray[np.float64]]):
    """Coordinates and elevations in the file's own unit, with their scalars applied."""

    # The field of each, any that is subtracted from it, and their scalar.
    _FIELDS: ClassVar = {
        "source_x": ("SourceX", None, "SourceGroupScalar"),
        "source_y": ("SourceY", None, "SourceGroupScalar"),
        "source_z": ("SourceSurfaceElevation", "SourceDepth", "ElevationScalar"),
        "receiver_x": ("GroupX", None, "SourceGroupScalar"),
        "receiver_y": ("GroupY", None, "SourceGroupScalar"),
        "receiver_z": ("ReceiverGroupElevation", None, "ElevationScalar"),
    }

    def __init__(self, headers: Mapping[Any, NDArray[Any]]) -> None:
        self._headers = headers

    def __getitem__(self, key: str) -> NDArray[np.float64]:
        name, less, scalar = self._FIELDS[key]
        values = self._headers[name] - (self._headers[less] if less else 0)
        scalars = self._headers[scalar]
        return values * np.maximum(scalars, 1) / np.maximum(-scalars, 1)

    def __iter__(self) -> Iterator[str]:
        return iter(self._FIELDS if self._headers else ())

    def __len__(self) -> int:
        return len(self._FIELDS) * bool(self._headers)


def decoded(text: bytes) -> str:
    """ASCII or EBCDIC, whichever gives more letters, digits and spaces."""
    readings = text.decode("latin-1"), text.decode("cp037")
    return max(readings, key=lambda s: sum(c == " " or (c.isascii() and c.isalnum()) for c in s))


def plain_text(text: bytes) -> str:
    """A text header as lines of printable characters."""
    printable = "".join(c if c.isprintable() else " " for c in decoded(text))
    return "\n".join(printable[i : i + 80].rstrip() for i in range(0, len(text), 80)).rstrip()
