"""Sample formats: from a file's bytes to floats, and back."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ... import _compiled
from ..._errors import LaguerreError

Bytes = NDArray[np.uint8]
# Like `np.empty`: given a shape and a type, it returns the memory to read into.
Empty = Callable[[tuple[int, ...], np.dtype[Any]], NDArray[Any]]

# By their codes in the binary header.
SEGY_FORMATS = {
    1: "ibm32",
    2: "int32",
    3: "int16",
    5: "float32",
    6: "float64",
    7: "int24",
    8: "int8",
    9: "int64",
    10: "uint32",
    11: "uint16",
    12: "uint64",
    15: "uint24",
    16: "uint8",
}
SEGY_CODES = {name: code for code, name in SEGY_FORMATS.items()}
COMPLEX_FORMATS = "complex64", "complex128"
_NOT_IN_NUMPY = "ibm32", "int24", "uint24"
NUMPY_FORMATS = *(name for name in SEGY_CODES if name not in _NOT_IN_NUMPY), *COMPLEX_FORMATS

_IBM_BLOCK_VALUES = 1 << 15  # decoded at once, so that the steps between stay in the cache
_MOST_ROUNDING = 1e-2  # the share of a trace's norm by which rounding to integers may change it
_REMEDY = "write float32 or float64 instead (--sample-format, or sample_format= in Python)"

# An IBM float is a sign bit, 7 bits of exponent and a fraction of 24 bits. Its value is
# ±(fraction / 2²⁴)·16^(exponent − 64). It is normalised if the fraction's first 4 bits are not 0.
SIGN_BIT = 0x80000000
IBM_FRACTION = 0xFFFFFF
_IBM_EXPONENT = 0x7F000000
_IBM_BIAS = 64
_IBM_LARGEST = 16.0**63 * (1 - 2.0**-24)
_IBM_SMALLEST = 16.0**-65  # of the normalised ones

_NATIVE_ORDER = "<" if sys.byteorder == "little" else ">"


def sample_size(sample_format: str) -> int:
    """The bytes of one sample. Each format's name ends in its number of bits."""
    return int(sample_format.lstrip("abcdefghijklmnopqrstuvwxyz")) // 8


def holding_precision(sample_format: str) -> str:
    """The smaller of float32 and float64 that holds every digit of a format."""
    single = sample_format in ("ibm32", "float32", "complex64") or sample_size(sample_format) < 4
    return "float32" if single else "float64"


def value_type(sample_format: str, precision: DTypeLike) -> np.dtype[Any]:
    """The type that samples of a format are read as: `precision`, made complex if they are."""
    is_complex = sample_format in COMPLEX_FORMATS
    return np.result_type(precision, np.complex64 if is_complex else precision)


def float32_exponents(words: NDArray[np.uint32]) -> NDArray[np.float64]:
    """The biased exponents of words that are taken for IEEE floats."""
    return (words >> 23 & 0xFF).astype(float)


def decode(
    raw: Bytes, sample_format: str, order: str, dtype: DTypeLike, empty: Empty = np.empty
) -> NDArray[Any]:
    """Read samples from rows of bytes. What `dtype` cannot hold becomes infinite."""
    size = sample_size(sample_format)
    out = empty((len(raw), raw.shape[1] // size), value_type(sample_format, dtype))
    is_ibm = sample_format == "ibm32"
    kernel = _kernel_for(out, raw, sample_format)
    if kernel is not None:
        _compiled.module().decode(kernel, raw, out, is_ibm, order != _NATIVE_ORDER)
        return out
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        if is_ibm:
            n_rows = max(1, _IBM_BLOCK_VALUES // out.shape[1])
            for start in range(0, len(raw), n_rows):
                words = raw[start : start + n_rows].view(order + "u4").astype(np.uint32)
                _from_ibm(words, out[start : start + n_rows])
        elif size == 3:
            # Put the three bytes at the high end of four, so that the shift extends the sign.
            high_bytes = slice(0, 3) if order == ">" else slice(1, 4)
            wide = np.zeros((*out.shape, 4), np.uint8)
            wide[..., high_bytes] = raw.reshape(*out.shape, 3)
            out[...] = wide.view(_integer_type(sample_format, order))[..., 0] >> 8
        else:
            out[...] = raw.view(order + np.dtype(sample_format).str[1:])
    return out


def _kernel_for(values: NDArray[Any], raw: Bytes, sample_format: str) -> str | None:
    """The compiled kernel that converts between these values and bytes, if one can.

    The kernels convert only between float32 and the two formats of four-byte floats.
    """
    if sample_format not in ("ibm32", "float32") or values.dtype != np.float32:
        return None
    if raw.strides[1] != 1 or not _compiled.has_adjacent_reals(values):
        return None
    kernel = _compiled.chosen_kernel()
    return None if kernel == "numpy" else kernel


def _integer_type(sample_format: str, order: str) -> str:
    """NumPy's type for an integer format. It has none of three bytes, so those take four."""
    size = sample_size(sample_format)
    kind = "u" if sample_format.startswith("u") else "i"
    return f"{order}{kind}{4 if size == 3 else size}"


def _from_ibm(words: NDArray[np.uint32], out: NDArray[Any]) -> None:
    """Decode IBM floats, normalised or not, as ±fraction·2^(4·exponent − 280)."""
    out[...] = (words & IBM_FRACTION).view(np.int32)
    if out.dtype == np.float64:
        # A shift by 22 and not by 24 leaves four times the exponent.
        np.ldexp(out, (words >> 22 & 0x1FC).view(np.int32) - 280, out=out)
        np.negative(out, out=out, where=words >= SIGN_BIT)
        return
    # The square root of the scale is a power of two that float32 holds: build it from its bits.
    # Its biased exponent is 2·exponent − 13, which is positive from an exponent of 7 on. Up to
    # there, the result is zero in float32 anyway.
    root = np.maximum(words & _IBM_EXPONENT, 7 << 24) - (13 << 23)
    out *= root.view(np.float32)
    out *= (root | words & SIGN_BIT).view(np.float32)


def encode(
    values: NDArray[Any], out: Bytes, sample_format: str, order: str, first_trace: int, slack: float
) -> None:
    """Fill rows of bytes with finite samples. A refusal numbers the rows from `first_trace`.

    Integers may overshoot their range by `slack` times their trace's norm, as a round trip's
    error does, and are then clipped.
    """
    if sample_format in COMPLEX_FORMATS:
        contiguous = np.ascontiguousarray(values, np.result_type(values, np.complex64))
        parts = contiguous.view(contiguous.real.dtype)
        encode(parts, out, holding_precision(sample_format), order, first_trace, slack)
        return
    is_ibm = sample_format == "ibm32"
    kernel = _kernel_for(values, out, sample_format)
    if kernel is not None:  # both of its formats hold any float32, so nothing is checked
        _compiled.module().encode(kernel, values, out, is_ibm, order != _NATIVE_ORDER)
        return
    if is_ibm:
        _refuse(np.abs(values) > np.float64(_IBM_LARGEST), values, sample_format, first_trace)
        _refuse_vanishing(values, _IBM_SMALLEST, sample_format, first_trace)
        stored = _to_ibm(values.astype(np.float64)).astype(order + "u4")
    elif sample_format.startswith("float"):
        limits = np.finfo(sample_format)
        if values.dtype.itemsize > limits.dtype.itemsize:
            too_large = np.abs(values.astype(np.float64)) > limits.max
            _refuse(too_large, values, sample_format, first_trace)
            _refuse_vanishing(values, float(limits.tiny), sample_format, first_trace)
        stored = values.astype(order + np.dtype(sample_format).str[1:], order="C")
    else:
        whole = _to_integers(values.astype(np.float64), sample_format, first_trace, slack)
        stored = whole.astype(_integer_type(sample_format, order), order="C")
        if sample_size(sample_format) == 3:
            low_bytes = slice(1, 4) if order == ">" else slice(0, 3)
            stored = stored.view(np.uint8).reshape(*values.shape, 4)[..., low_bytes]
    out[...] = np.ascontiguousarray(stored).view(np.uint8).reshape(len(values), -1)


def _to_ibm(values: NDArray[np.float64]) -> NDArray[np.uint32]:
    magnitude = np.abs(values)
    # Rounding can carry into the next hexadecimal digit, so take the exponent after it.
    binary_exponent = np.frexp(magnitude * (1 + 2.0**-25))[1]
    exponent = np.maximum((binary_exponent + 3) >> 2, -_IBM_BIAS)  # a quarter, rounded up
    fraction = np.minimum(np.rint(np.ldexp(magnitude, 24 - 4 * exponent)), IBM_FRACTION)
    sign = (values < 0).astype(np.uint32) << 31
    high_byte = sign | (exponent + _IBM_BIAS).astype(np.uint32) << 24
    return np.where(fraction > 0, high_byte | fraction.astype(np.uint32), np.uint32(0))


def _to_integers(
    values: NDArray[np.float64], sample_format: str, first_trace: int, slack: float
) -> NDArray[np.float64]:
    """Round and clip samples for an integer format, unless that changes a trace too much."""
    bits = 8 * sample_size(sample_format)
    if sample_format.startswith("u"):
        lowest, past_highest = 0.0, 2.0**bits
    else:
        lowest, past_highest = -(2.0 ** (bits - 1)), 2.0 ** (bits - 1)
    highest = np.floor(np.nextafter(past_highest, 0))  # at 64 bits, taking 1 off would do nothing
    norms = np.linalg.norm(values, axis=1, keepdims=True)
    rounded = np.rint(values)
    clipped: NDArray[np.float64] = np.clip(rounded, lowest, highest)
    _refuse(np.abs(clipped - rounded) > slack * norms, values, sample_format, first_trace)

    change = np.abs(rounded - values)
    spoilt = np.linalg.norm(change, axis=1, keepdims=True) > max(slack, _MOST_ROUNDING) * norms
    changes_most = change == change.max(axis=1, keepdims=True)
    _refuse(spoilt & changes_most, values, sample_format, first_trace)
    return clipped


def _refuse_vanishing(
    values: NDArray[Any], smallest: float, sample_format: str, first_trace: int
) -> None:
    """Refuse a trace that is not zero, but lies wholly below the format's `smallest` number."""
    peaks = np.abs(values).max(axis=1, keepdims=True).astype(np.float64)
    if ((peaks > 0) & (peaks < smallest)).any():
        _refuse((peaks < smallest) & (values != 0), values, sample_format, first_trace)


def _refuse(
    unfit: NDArray[np.bool_], values: NDArray[Any], sample_format: str, first_trace: int
) -> None:
    """Refuse the first sample that `unfit` marks, if it marks any."""
    if unfit.any():
        trace, sample = divmod(int(unfit.argmax()), unfit.shape[1])
        raise LaguerreError(
            f"trace {first_trace + trace}, sample {sample} is {values[trace, sample]:.8g}, which "
            f"{sample_format} cannot hold; {_REMEDY}"
        )
