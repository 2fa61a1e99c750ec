"""Trace Header Extension 1 of SEG-Y revision 2: 240 more bytes that follow the standard header.

It holds wider twins of some standard fields. A twin that is not zero overrides its field, and no
scalar applies to it.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import headers as h
from .samples import Bytes

END = 2 * h.TRACE_HEADER  # the offset past the extension, in the whole header of a trace

# For the first byte of a standard field, that of its twin within the extension, and the twin's
# type. Both count from 1, as in the standard's tables.
_TWIN_BYTES = {
    1: (1, "i8"),  # the trace's number in the line
    5: (9, "i8"),  # and in the file
    9: (17, "i8"),  # field record
    21: (25, "i8"),  # ensemble
    41: (33, "f8"),  # receiver's elevation
    45: (49, "f8"),  # surface elevation at the source
    49: (57, "f8"),  # source's depth
    53: (65, "f8"),  # datum at the receiver
    57: (73, "f8"),  # datum at the source
    61: (81, "f8"),  # water depth at the source
    65: (89, "f8"),  # water depth at the receiver
    73: (97, "f8"),  # source's x
    77: (105, "f8"),  # source's y
    81: (113, "f8"),  # receiver's x
    85: (121, "f8"),  # receiver's y
    37: (129, "f8"),  # offset
    115: (137, "u4"),  # samples
    117: (145, "f8"),  # interval, in microseconds
    181: (161, "f8"),  # ensemble's x
    185: (169, "f8"),  # ensemble's y
}
# The receiver's depth, nanoseconds, the cable, the count of extra headers, and the last-trace flag.
_OTHER_BYTES = (41, "f8"), (141, "i4"), (153, "i4"), (157, "u2"), (159, "i2")


def _in_the_whole_header(byte: int, kind: str) -> h.Word:
    return h.TRACE_HEADER + byte - 1, kind


# Each twin, by the offset of its standard field; and all words of the extension.
_TWINS = {byte - 1: _in_the_whole_header(*twin) for byte, twin in _TWIN_BYTES.items()}
WORDS = (*_TWINS.values(), *(_in_the_whole_header(*word) for word in _OTHER_BYTES))


def is_present(headers: Bytes) -> NDArray[np.bool_]:
    """Which trace headers have the extension."""
    if headers.shape[-1] < END:
        return np.zeros(headers.shape[:-1], bool)
    return h.is_named(headers[..., h.TRACE_HEADER : END], "SEG00001")


def twin_of(headers: Bytes, word: h.Word, order: str) -> NDArray[Any] | None:
    """Read the twin of a standard field: 0 where a header has none, and None if all are 0."""
    if headers.shape[-1] < END or word[0] not in _TWINS:
        return None
    values = np.where(is_present(headers), h.field(headers, _TWINS[word[0]], order), 0)
    return values if values.any() else None


def set_twin(headers: Bytes, word: h.Word, values: ArrayLike, order: str) -> None:
    """Set the twin of a standard field, in those headers that have one. Zero clears it."""
    if headers.shape[-1] >= END and word[0] in _TWINS:
        twin = h.field(headers, _TWINS[word[0]], order)
        twin[...] = np.where(is_present(headers), values, twin)


def twin_type(headers: Bytes, word: h.Word) -> str | None:
    """The type of a standard field's twin, if all these headers have one."""
    if word[0] not in _TWINS or not is_present(headers).all():
        return None
    _, kind = _TWINS[word[0]]
    return kind


def scalars_of(headers: Bytes, word: h.Word, order: str) -> NDArray[np.int64]:
    """The scalar that applies to a standard field, and not to its twin."""
    for group in (h.ELEVATIONS, h.COORDINATES):
        if word in group.words:
            return h.field(headers, group.scalar, order).astype(np.int64)
    return np.ones(headers.shape[:-1], np.int64)


def true_values(headers: Bytes, word: h.Word, order: str) -> NDArray[np.float64]:
    """What a standard field stands for: its twin, or else its own value with its scalar applied."""
    values = h.with_scalars(h.field(headers, word, order), scalars_of(headers, word, order))
    twin = twin_of(headers, word, order)
    return values if twin is None else np.where(twin != 0, twin, values)


def folded(headers: Bytes, order: str) -> tuple[Bytes, bool]:
    """The standard headers alone, with the twins written into their fields.

    Also return whether the fields hold all twins exactly.
    """
    standard = headers[:, : h.TRACE_HEADER].copy()
    if not is_present(headers).any():
        return standard, True
    exact = True
    groups = h.ELEVATIONS, h.COORDINATES
    for group in groups:
        if any(twin_of(headers, word, order) is not None for word in group.words):
            values = np.array([true_values(headers, word, order) for word in group.words])
            written_exactly = h.set_scaled(standard, group, values, order, may_round=np.s_[:])
            exact &= bool(written_exactly.all())
    scaled = {word for group in groups for word in group.words}
    for word in set(h.trace_fields().values()) - scaled:
        twin = twin_of(headers, word, order)
        if twin is not None:
            whole = np.rint(twin)
            limits = np.iinfo(word[1])
            fits = (twin != 0) & (whole >= limits.min) & (whole <= limits.max)
            h.field(standard, word, order)[fits] = whole[fits]
            exact &= bool(((twin == 0) | (fits & (whole == twin))).all())
    return standard, exact
