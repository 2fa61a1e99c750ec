"""Telling from their bits that four-byte samples are not in the format that they claim."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Words = NDArray[np.uint32]

_ENOUGH = 120  # distinct values: so many IEEE floats all miss a digit once in 40,000 times


def suspicion(words: Words, name: str) -> tuple[str, str] | None:
    """The likelier format and the reason, if there is one."""
    words = words[words & 0x7FFFFFFF != 0]
    if name == "ibm32":
        return _ieee_as_ibm(words)
    distinct = _distinct(words & 0x7FFFFFFF)
    exponents = distinct >> 23
    if name == "float32":
        if len(distinct) > 8 and np.mean((exponents == 0) | (exponents == 255)) > 0.9:
            return "int32", "nearly all are NaN or below 1e-38, as integers would be"
        return _ibm_as_ieee(distinct)
    if len(distinct) > max(8, len(words) / 2) and np.mean(abs(exponents - 127.0) < 60) > 0.98:
        return "float32", "nearly all are as huge as floats would be, whether IEEE or IBM"
    return None


def _ieee_as_ibm(words: Words) -> tuple[str, str] | None:
    """One IEEE word in 16 is unnormalised as IBM. IBM writers leave none so, or most."""
    words = words[words & 0xFFFFFF != 0]
    count = np.count_nonzero(words & 0xF00000 == 0)
    if count > 2 and 0.01 < count / len(words) < 0.4:
        return "float32", f"{count / len(words):.0%} are unnormalised, as IEEE floats would be"
    return None


def _ibm_as_ieee(distinct: Words) -> tuple[str, str] | None:
    """A normalised IBM float's first hexadecimal digit is never zero.

    IEEE values that spread over several octaves, and take most other digits, cannot skip that one.
    """
    digits = _distinct(distinct >> 20 & 15)
    if len(distinct) < _ENOUGH or digits[0] == 0 or len(digits) < 12:
        return None
    values = distinct.view(np.float32)
    with np.errstate(invalid="ignore"):
        whole = ((values == np.rint(values)) & (values < 2**24)).all()
    if whole or len(_distinct(distinct >> 24)) < 2:
        return None
    return "ibm32", "every one is a normalised IBM float, which one IEEE float in 16 is not"


def looks_swapped(words: Words) -> bool:
    """Whether floats are far tamer in the other byte order."""
    words = words[words != 0]
    own, other = (np.abs(np.diff((w >> 23 & 255).astype(float))) for w in (words, words.byteswap()))
    return len(own) > 30 and bool(own.mean() > 20 + 4 * other.mean())


def _distinct(words: NDArray[Any]) -> NDArray[Any]:
    """`np.unique` hashes, which takes ten times as long."""
    ordered = np.sort(words)
    return ordered[np.r_[True, ordered[1:] != ordered[:-1]][: len(ordered)]]
