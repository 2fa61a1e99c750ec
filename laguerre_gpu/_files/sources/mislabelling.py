"""Warnings that a file's samples, or its dt, are not what its headers say."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._errors import warn
from ..segy import headers as h
from ..segy.samples import IBM_FRACTION, float32_exponents, sample_size
from ..traces import TraceFile

Words = NDArray[np.uint32]  # the bits of four-byte samples

_IN_MICROSECONDS = {"nano": 1e-3, "pico": 1e-6}
_SPELLED = {"ibm32": "IBM floats", "float32": "IEEE floats"}

# No more than this is read of a file, and no more than this is looked at.
_MOST_BYTES = 1 << 22
_MOST_WORDS = 1 << 18

_MAGNITUDE = 0x7FFFFFFF  # all bits but the sign
_IBM_FIRST_DIGIT = 0xF00000  # of the fraction, in hexadecimal

# Integers are told from floats only among more than this many distinct values.
_FEW_VALUES = 8
_EXTREME_SHARE = 0.9  # floats of which more are NaN, infinite or subnormal are taken for integers
_ORDINARY_OCTAVES = 60  # an ordinary float lies within this many of 1
_ORDINARY_SHARE = 0.98  # integers of which more would be ordinary floats are taken for floats

# One IEEE word in 16 is unnormalised as IBM. IBM writers leave none so, or most.
_LEAST_UNNORMALISED = 3
_UNNORMALISED_SHARES = 0.01, 0.4  # between these, the words are taken for IEEE floats

# Distinct ones. Of IEEE floats that spread over some octaves, about one in 12 has a first digit of
# zero as IBM, so these many all lack one only once in 40,000 times.
_ENOUGH_VALUES = 120
_ENOUGH_DIGITS = 12  # of the 16

# Floats look swapped if their exponent's mean jump from one sample to the next is more than
# `_WILD_OCTAVES` plus `_WILD_FACTOR` times that in the other byte order.
_FEW_JUMPS = 30
_WILD_OCTAVES = 20
_WILD_FACTOR = 4


class _Suspicion(NamedTuple):
    likelier_format: str
    reason: str


def warn_of_finer_units(file: TraceFile) -> None:
    """Warn if the text header speaks of picoseconds or nanoseconds.

    Radar codes write those in the fields for microseconds.
    """
    text_header = file.envelope.prelude[: h.TEXT]
    text = "".join(text_header.decode(codec) for codec in h.TEXT_CODECS)
    match = re.search(r"(pico|nano)[ -]?sec", text.lower())
    if match:
        prefix = match[1]
        dt = file.required_dt()
        warn(
            f"{file.path}: dt is read as {dt * 1e6:g} µs, but the text header speaks of "
            f"{prefix}seconds; if it is in those, use --dt {dt * _IN_MICROSECONDS[prefix]:g}, or "
            "dt= in Python"
        )


def warn_if_mislabelled(file: TraceFile, most_traces: int, *, format_is_given: bool) -> None:
    """Warn if the bits of four-byte samples speak for another format or byte order."""
    envelope = file.envelope
    sample_format = envelope.sample_format
    if sample_size(sample_format) != 4:
        return
    words = _some_words(file, most_traces)
    if envelope.kind == "binary" and sample_format == "float32" and _looks_swapped(words):
        other = "big" if envelope.byte_order == "<" else "little"
        warn(
            f"{file.path}: the samples look {other}-endian; if so, use --byte-order {other}, or "
            f'byte_order="{other}" in Python'
        )
        return
    suspicion = None if format_is_given else _suspicion(words, sample_format)
    if suspicion is not None:
        likelier, reason = suspicion
        warn(
            f"{file.path}: the samples look mislabelled: they are read as "
            f"{_SPELLED.get(sample_format, sample_format)}, but {reason}. For "
            f"{_SPELLED.get(likelier, likelier)} use --sample-format {likelier}, or "
            f'sample_format="{likelier}" in Python'
        )


def _some_words(file: TraceFile, most_traces: int) -> Words:
    """Read the samples of some traces that are spread over the file."""
    envelope = file.envelope
    count = max(1, min(file.n_traces, most_traces, _MOST_BYTES // envelope.trace_size))
    traces = np.linspace(0, file.n_traces - 1, count).astype(int)
    rows = file.data.each(lambda trace: file.raw(trace, trace + 1), traces.tolist())
    raw = np.vstack([row[:, envelope.trace_header_size :] for row in rows])
    return raw.view(envelope.byte_order + "u4").astype(np.uint32).ravel()[:_MOST_WORDS]


def _suspicion(words: Words, sample_format: str) -> _Suspicion | None:
    words = words[words & _MAGNITUDE != 0]
    if sample_format == "ibm32":
        return _ieee_read_as_ibm(words)
    magnitudes = _distinct(words & _MAGNITUDE)
    if sample_format == "float32":
        return _integers_read_as_ieee(magnitudes) or _ibm_read_as_ieee(magnitudes)
    return _floats_read_as_integers(magnitudes, len(words))


def _integers_read_as_ieee(magnitudes: Words) -> _Suspicion | None:
    exponents = magnitudes >> 23
    is_extreme = (exponents == 0) | (exponents == 255)
    if len(magnitudes) > _FEW_VALUES and np.mean(is_extreme) > _EXTREME_SHARE:
        return _Suspicion("int32", "nearly all are NaN or below 1e-38, as integers would be")
    return None


def _floats_read_as_integers(magnitudes: Words, n_words: int) -> _Suspicion | None:
    are_mostly_distinct = len(magnitudes) > max(_FEW_VALUES, n_words / 2)
    if not are_mostly_distinct:
        return None
    octaves = (magnitudes >> 23) - 127.0
    if np.mean(abs(octaves) < _ORDINARY_OCTAVES) > _ORDINARY_SHARE:
        reason = "nearly all are as huge as floats would be, whether IEEE or IBM"
        return _Suspicion("float32", reason)
    return None


def _ieee_read_as_ibm(words: Words) -> _Suspicion | None:
    words = words[words & IBM_FRACTION != 0]
    n_unnormalised = np.count_nonzero(words & _IBM_FIRST_DIGIT == 0)
    if n_unnormalised < _LEAST_UNNORMALISED:
        return None
    share = n_unnormalised / len(words)
    least, most = _UNNORMALISED_SHARES
    if least < share < most:
        return _Suspicion("float32", f"{share:.0%} are unnormalised, as IEEE floats would be")
    return None


def _ibm_read_as_ieee(magnitudes: Words) -> _Suspicion | None:
    """Notice that the first hexadecimal digit is never zero, as in normalised IBM floats.

    IEEE values that spread over several octaves, and take most other digits, cannot skip that one.
    """
    first_digits = _distinct(magnitudes >> 20 & 15)
    if len(magnitudes) < _ENOUGH_VALUES:
        return None
    skips_zero = first_digits[0] != 0 and len(first_digits) >= _ENOUGH_DIGITS
    if not skips_zero:
        return None
    values = magnitudes.view(np.float32)
    with np.errstate(invalid="ignore"):
        are_whole_numbers = ((values == np.rint(values)) & (values < 2**24)).all()
    if are_whole_numbers:
        return None
    ibm_exponents = _distinct(magnitudes >> 24)
    if len(ibm_exponents) < 2:
        return None
    reason = "every one is a normalised IBM float, which one IEEE float in 16 is not"
    return _Suspicion("ibm32", reason)


def _looks_swapped(words: Words) -> bool:
    """Whether floats are far tamer in the other byte order."""
    words = words[words != 0]
    jumps = np.abs(np.diff(float32_exponents(words)))
    if len(jumps) <= _FEW_JUMPS:
        return False
    swapped_jumps = np.abs(np.diff(float32_exponents(words.byteswap())))
    return bool(jumps.mean() > _WILD_OCTAVES + _WILD_FACTOR * swapped_jumps.mean())


def _distinct(words: NDArray[Any]) -> NDArray[Any]:
    """The distinct words in rising order. `np.unique` hashes, which takes ten times as long."""
    ordered = np.sort(words)
    is_new = np.ones(len(ordered), bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_new]
