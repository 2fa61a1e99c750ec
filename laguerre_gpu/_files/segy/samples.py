"""Sample formats: from a file's bytes to floats, and back."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import _compiled
from ..._errors import LaguerreError

Bytes = NDArray[np.uint8]
Empty = Callable[[tuple[int, ...], Any], NDArray[Any]]  # gives the memory to read into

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
NUMPY_FORMATS = *(n for n in SEGY_CODES if n not in ("ibm32", "int24", "uint24")), *COMPLEX_FORMATS

_CACHE_VALUES = 1 << 15
_ROUNDING_SLACK = 1e-2
_REMEDY = "write float32 or float64 instead (--sample-format, or sample_format= in Python)"


def sample_size(name: str) -> int:
    return int(name.lstrip("abcdefghijklmnopqrstuvwxyz")) // 8


def holding_precision(name: str) -> str:
    """The smaller float that holds every digit of the format."""
    single = name in ("ibm32", "float32", "complex64") or sample_size(name) < 4
    return "float32" if single else "float64"


def value_type(name: str, precision: Any) -> np.dtype[Any]:
    """What samples of the format are read as."""
    return np.result_type(precision, np.complex64 if name in COMPLEX_FORMATS else precision)


def decode(raw: Bytes, name: str, order: str, dtype: Any, empty: Empty = np.empty) -> NDArray[Any]:
    """Samples from rows of bytes. What `dtype` cannot hold becomes infinite."""
    out = empty((len(raw), raw.shape[1] // sample_size(name)), value_type(name, dtype))
    if _by_kernel("decode", raw, out, name, order):
        return out
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        if name == "ibm32":
            height = max(1, _CACHE_VALUES // out.shape[1])
            for start in range(0, len(raw), height):
                words = raw[start : start + height].view(order + "u4").astype(np.uint32)
                _from_ibm(words, out[start : start + height])
        elif sample_size(name) == 3:
            wide = np.zeros((*out.shape, 4), np.uint8)
            wide[..., slice(0, 3) if order == ">" else slice(1, 4)] = raw.reshape(*out.shape, 3)
            out[...] = wide.view(order + name[0] + "4")[..., 0] >> 8
        else:
            out[...] = raw.view(order + np.dtype(name).str[1:])
    return out


def _by_kernel(work: str, given: NDArray[Any], out: NDArray[Any], name: str, order: str) -> bool:
    """Convert between float32 and a format of four bytes in the compiled kernel, if it can."""
    floats, raw = (out, given) if work == "decode" else (given, out)
    fits = name in ("ibm32", "float32") and floats.dtype == np.float32 and raw.strides[1] == 1
    if not fits or not _compiled.takes(floats) or (kernel := _compiled.chosen_kernel()) == "numpy":
        return False
    swap = order != ("<" if sys.byteorder == "little" else ">")
    getattr(_compiled.module(), work)(kernel, given, out, name == "ibm32", swap)
    return True


def _from_ibm(words: NDArray[np.uint32], out: NDArray[Any]) -> None:
    """±fraction·16^(exponent − 64), whether or not the fraction is normalised."""
    out[...] = (words & 0xFFFFFF).view(np.int32)
    if out.dtype == np.float64:
        np.ldexp(out, (words >> 22 & 0x1FC).view(np.int32) - 280, out=out)
        np.negative(out, out=out, where=words >= 0x80000000)
        return
    # The square root of the scale is a power of two that float32 holds: build it from its bits.
    root = np.maximum(words & 0x7F000000, 7 << 24) - (13 << 23)
    out *= root.view(np.float32)
    out *= (root | words & 0x80000000).view(np.float32)


def encode(
    values: NDArray[Any], out: Bytes, name: str, order: str, first: int, slack: float
) -> None:
    """Fill rows of bytes with finite samples. `first` is the number of the first trace.

    Integers may overshoot their range by `slack` times their trace's norm, as a round trip's
    error does, and are then clipped.
    """
    if name in COMPLEX_FORMATS:
        pairs = np.ascontiguousarray(values, np.result_type(values, np.complex64))
        encode(pairs.view(pairs.real.dtype), out, holding_precision(name), order, first, slack)
        return
    if _by_kernel("encode", values, out, name, order):  # both formats hold any float32
        return
    if name == "ibm32":
        _refuse(np.abs(values) > np.float64(16.0**63 * (1 - 2.0**-24)), values, name, first)
        _refuse_vanishing(values, 16.0**-65, name, first)
        stored = _to_ibm(values.astype(np.float64)).astype(order + "u4")
    elif name.startswith("float"):
        limits = np.finfo(name)
        if values.dtype.itemsize > limits.dtype.itemsize:
            _refuse(np.abs(values.astype(np.float64)) > limits.max, values, name, first)
            _refuse_vanishing(values, float(limits.tiny), name, first)
        stored = values.astype(order + np.dtype(name).str[1:], order="C")
    else:
        size = sample_size(name)
        whole = _to_integers(values.astype(np.float64), name, first, slack)
        stored = whole.astype(f"{order}{name[0]}{4 if size == 3 else size}", order="C")
        if size == 3:
            words = stored.view(np.uint8).reshape(*values.shape, 4)
            stored = words[..., 1:] if order == ">" else words[..., :3]
    out[...] = np.ascontiguousarray(stored).view(np.uint8).reshape(len(values), -1)


def _to_ibm(values: NDArray[np.float64]) -> NDArray[np.uint32]:
    magnitude = np.abs(values)
    # Rounding can carry into the next hexadecimal digit, so take the exponent after it.
    exponent = np.maximum((np.frexp(magnitude * (1 + 2.0**-25))[1] + 3) >> 2, -64)
    fraction = np.minimum(np.rint(np.ldexp(magnitude, 24 - 4 * exponent)), 0xFFFFFF)
    head = (exponent + 64 + 128 * (values < 0)).astype(np.uint32) << 24
    return np.where(fraction > 0, head | fraction.astype(np.uint32), np.uint32(0))


def _to_integers(values: NDArray[np.float64], name: str, first: int, slack: float) -> NDArray[Any]:
    bits = 8 * sample_size(name)
    low, past = (0.0, 2.0**bits) if name[0] == "u" else (-(2.0 ** (bits - 1)), 2.0 ** (bits - 1))
    norms = np.linalg.norm(values, axis=1, keepdims=True)
    rounded = np.rint(values)
    whole: NDArray[Any] = np.clip(rounded, low, np.floor(np.nextafter(past, 0)))
    _refuse(np.abs(whole - rounded) > slack * norms, values, name, first)
    change = np.abs(rounded - values)
    spoilt = np.linalg.norm(change, axis=1, keepdims=True) > max(slack, _ROUNDING_SLACK) * norms
    _refuse(spoilt & (change == change.max(axis=1, keepdims=True)), values, name, first)
    return whole


def _refuse_vanishing(values: NDArray[Any], smallest: float, name: str, first: int) -> None:
    peaks = np.abs(values).max(axis=1, keepdims=True).astype(np.float64)
    if ((peaks > 0) & (peaks < smallest)).any():
        _refuse((peaks < smallest) & (values != 0), values, name, first)


def _refuse(unfit: NDArray[np.bool_], values: NDArray[Any], name: str, first: int) -> None:
    if unfit.any():
        trace, sample = divmod(int(unfit.argmax()), unfit.shape[1])
        raise LaguerreError(
            f"trace {first + trace}, sample {sample} is {values[trace, sample]:.8g}, which {name} "
            f"cannot hold; {_REMEDY}"
        )
