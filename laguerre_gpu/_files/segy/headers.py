"""Where the fields of SEG-Y and SU headers lie, and how their bytes are read and written.

`headers` is an array of bytes with one header along its last axis, and `order` is "<" or ">".
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .samples import Bytes

Word = tuple[int, str]  # a field's offset from zero, and its NumPy type

# Sizes in bytes:
TEXT = 3200  # the text header, and each block of extended text or of the trailer
TEXT_LINE = 80
FILE_HEADER = 3600  # the text header and the binary header
TRACE_HEADER = 240

TEXT_CODECS = "latin-1", "cp037"  # ASCII, in a form that decodes any byte, and EBCDIC
SHORT_RANGE = 2**16  # a field of two bytes holds the numbers below this
SIGNED_SHORT_RANGE = 2**15  # and from this one on, some readers take them for negative
INTERVAL_TOLERANCE = 1e-7  # the relative difference up to which two values of dt are the same

# In the file header, with intervals in microseconds:
ENSEMBLE_TRACES = 3212, "i2"
INTERVAL = 3216, "u2"
SAMPLES = 3220, "u2"
FORMAT = 3224, "u2"
LENGTH_UNIT = 3254, "i2"
REVISION = 3500, "u1"
REVISION_BYTES = slice(3500, 3502)  # the major and the minor number, which some writers swap
FIXED_LENGTH = 3502, "u2"
EXTENDED_TEXTS = 3504, "i2"
# There from revision 2 on:
LONG_SAMPLES = 3268, "u4"
LONG_INTERVAL = 3272, "f8"
BYTE_ORDER = 3296, "u4"
BYTE_ORDER_MARK = 0x01020304  # what that field holds
EXTRA_HEADERS = 3506  # only an offset, as the type differs between revisions 2.0 and 2.1
TRACE_COUNT = 3512, "u8"
DATA_OFFSET = 3520, "u8"
TRAILERS = 3528, "i4"

# In a trace header:
NUMBER_IN_LINE = 0, "i4"
NUMBER_IN_FILE = 4, "i4"
TRACE_KIND = 28, "i2"
DELAY = 108, "i2"
TRACE_SAMPLES = 114, "u2"
TRACE_INTERVAL = 116, "u2"
FORMATS_DIVERGE = 180  # from this offset on, SEG-Y and SU have different fields
NAME = slice(232, 240)  # revision 2 may name each header here

SCALARS = (1, -10, -100, -1000, -10000, 10, 100, 1000, 10000)  # all that the standard allows
_SEISMIC_DATA = 1  # a value of `TRACE_KIND`
_NEARLY_ZERO = 1e-9  # a zero may be the sum of two delays that cancel


@dataclass(frozen=True)
class Scaled:
    """Fields that share a scalar. A positive scalar multiplies them, and a negative one divides."""

    words: tuple[Word, ...]
    scalar: Word
    precision: float = 1e-14  # the relative error of a value that still counts as exact

    def is_whole(self, values: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which values the fields hold without rounding, if they are in range."""
        whole = np.rint(values)
        return np.abs(values - whole) <= self.precision * np.abs(whole) + _NEARLY_ZERO


ELEVATIONS = Scaled(tuple((offset, "i4") for offset in range(40, 68, 4)), (68, "i2"))
COORDINATES = Scaled(tuple((offset, "i4") for offset in (72, 76, 80, 84, 180, 184)), (70, "i2"))
# In milliseconds. The precision allows for a delay that was given in float32.
TIMES = Scaled(tuple((offset, "i2") for offset in range(94, 114, 2)), (214, "i2"), precision=1e-6)
_DELAY_ROW = TIMES.words.index(DELAY)


def size_of(word: Word) -> int:
    return int(word[1][1:])


def span_of(word: Word) -> slice:
    """The bytes of a header that a field takes."""
    return slice(word[0], word[0] + size_of(word))


def field(headers: Bytes, word: Word, order: str) -> NDArray[Any]:
    """A view of one field of a header, or of each header in a row."""
    offset, kind = word
    return headers[..., offset : offset + size_of(word)].view(order + kind)[..., 0]


@cache
def trace_fields() -> dict[str, Word]:
    """The fields of a SEG-Y trace header, by segyio's names."""
    from segyio.tracefield import keys

    # segyio gives each field's first byte, counted from 1. A field lasts until the next one.
    bounds = pairwise([*sorted(keys.values()), TRACE_HEADER + 1])
    words = {start: (start - 1, f"i{stop - start}") for start, stop in bounds}
    words |= {word[0] + 1: word for word in (TRACE_SAMPLES, TRACE_INTERVAL)}  # unsigned
    return {name: words[start] for name, start in keys.items()}


def is_revision_2(head: Bytes, order: str) -> bool:
    """Whether a file header is of revision 2. Older ones may hold anything in its fields."""
    revision = head[REVISION_BYTES].tolist()
    marked = field(head, BYTE_ORDER, order) == BYTE_ORDER_MARK
    return revision in ([2, 0], [2, 1], [0, 2], [1, 2]) or bool(marked)


def is_named(headers: Bytes, name: str) -> NDArray[np.bool_]:
    """Which headers of 240 bytes end in this name, in ASCII or EBCDIC."""
    in_ascii, in_ebcdic = (np.frombuffer(name.encode(codec), np.uint8) for codec in TEXT_CODECS)
    names = headers[..., NAME]
    return (names == in_ascii).all(axis=-1) | (names == in_ebcdic).all(axis=-1)


def reversed_words(headers: Bytes, words: Iterable[Word]) -> Bytes:
    """A copy of the headers, with the bytes of each of these words in the other order."""
    columns = np.arange(headers.shape[1])
    for word in words:
        span = span_of(word)
        columns[span] = columns[span][::-1].copy()
    return headers.take(columns, axis=1)


def new_headers(start: int, count: int, order: str) -> Bytes:
    """Make headers that only number the traces. `start` is the first trace, counted from 0."""
    headers = np.zeros((count, TRACE_HEADER), np.uint8)
    for word in (NUMBER_IN_LINE, NUMBER_IN_FILE):
        field(headers, word, order)[:] = np.arange(start, start + count) + 1
    field(headers, TRACE_KIND, order)[:] = _SEISMIC_DATA
    return headers


def with_scalars(values: NDArray[Any], scalars: NDArray[Any]) -> NDArray[np.float64]:
    """What the values of scaled fields stand for. A scalar of 0 counts as 1."""
    scalars = scalars.astype(float)
    return values * np.maximum(scalars, 1) / np.maximum(-scalars, 1)


def set_scaled(
    headers: Bytes,
    group: Scaled,
    values: NDArray[np.float64],
    order: str,
    *,
    has_scalar: bool = True,
    may_round: int | slice | None = None,
) -> NDArray[np.bool_]:
    """Write `values`, of shape (field, trace), with a scalar for each trace that suits them.

    Return which traces were written exactly. For the others, the rows `may_round` of `values` lose
    as few digits as they must. A trace that does not fit even so is left as it was.
    """
    exact = _set_where_exact(headers, group, values, order, has_scalar)
    pending = np.flatnonzero(~exact)
    for digits in range(4, -5, -1):  # the decimals that the scalars give, from -10000 to 10000
        if may_round is None or not len(pending):
            break
        rows = headers[pending]
        rounded = values[:, pending]
        rounded[may_round] = rounded[may_round].round(digits)
        written = _set_where_exact(rows, group, rounded, order, has_scalar)
        headers[pending] = rows
        pending = pending[~written]
    return exact


def _set_where_exact(
    headers: Bytes, group: Scaled, values: NDArray[np.float64], order: str, has_scalar: bool
) -> NDArray[np.bool_]:
    """Write the traces whose values some scalar holds exactly, and return which those are."""
    limits = np.iinfo(group.words[0][1])
    pending = np.ones(len(headers), bool)
    for scalar in SCALARS if has_scalar else SCALARS[:1]:
        scaled = values / scalar if scalar > 0 else values * -scalar
        whole = np.rint(scaled)
        holds = group.is_whole(scaled) & (whole >= limits.min) & (whole <= limits.max)
        fits = pending & holds.all(axis=0)
        for word, row in zip(group.words, whole, strict=True):
            field(headers, word, order)[fits] = row[fits]
        if has_scalar:
            field(headers, group.scalar, order)[fits] = 0 if scalar == 1 else scalar
        pending &= ~fits
        if not pending.any():
            break
    return ~pending


def time_scalars(headers: Bytes, order: str, su: bool) -> NDArray[np.int64]:
    """The scalar of each header's times. SU has none."""
    if su:
        return np.ones(headers.shape[:-1], np.int64)
    scalars = field(headers, TIMES.scalar, order).astype(np.int64)
    # Revision 0 files may hold anything there, so only a power of ten counts.
    return np.where(np.isin(scalars, SCALARS), scalars, 1)


def _milliseconds(headers: Bytes, word: Word, order: str, su: bool) -> NDArray[np.float64]:
    return with_scalars(field(headers, word, order), time_scalars(headers, order, su))


def delays(headers: Bytes, order: str, su: bool) -> NDArray[np.float64]:
    """The time of each trace's first sample, in seconds."""
    return _milliseconds(headers, DELAY, order, su) / 1000


def times(headers: Bytes, order: str, su: bool) -> NDArray[np.float64]:
    """All fields of `TIMES` in milliseconds, of shape (field, trace)."""
    return np.array([_milliseconds(headers, word, order, su) for word in TIMES.words])


def set_delays(
    headers: Bytes, seconds: NDArray[np.float64], order: str, su: bool
) -> NDArray[np.bool_]:
    """Write the delays as nearly as the headers hold them, and return which are exact.

    The other times keep their values. A header that gives its delay already is not touched.
    """
    exact = delays(headers, order, su) == seconds
    stale = np.flatnonzero(~exact)
    if len(stale):
        rows = headers[stale]
        values = times(rows, order, su)
        values[_DELAY_ROW] = 1000 * seconds[stale]
        # Write the largest value first. It remains only if no scalar fits.
        field(rows, DELAY, order)[:] = np.sign(seconds[stale]) * np.iinfo(DELAY[1]).max
        exact[stale] = set_scaled(
            rows, TIMES, values, order, has_scalar=not su, may_round=_DELAY_ROW
        )
        headers[stale] = rows
    return exact


def decoded(text: bytes) -> str:
    """Decode text as ASCII or as EBCDIC, whichever gives more letters, digits and spaces."""
    return max((text.decode(codec) for codec in TEXT_CODECS), key=_count_legible)


def _count_legible(text: str) -> int:
    return sum(c == " " or (c.isascii() and c.isalnum()) for c in text)


def plain_text(text: bytes) -> str:
    """A text header as lines of printable characters."""
    printable = "".join(c if c.isprintable() else " " for c in decoded(text))
    lines = (printable[start : start + TEXT_LINE] for start in range(0, len(text), TEXT_LINE))
    return "\n".join(line.rstrip() for line in lines).rstrip()
