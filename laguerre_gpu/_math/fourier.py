"""The lengths and the types of FFTs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike


def fast_length(at_least: int) -> int:
    """Round up to a multiple of 4 with no prime factor above 5, which every FFT takes quickly."""
    quarter = -(-int(at_least) // 4)
    # Double each odd part until it reaches the quarter, and keep the least result.
    return 4 * min(odd << ((quarter - 1) // odd).bit_length() for odd in _odd_parts(quarter))


def round_length(at_least: int) -> int:
    """A fast length that is a multiple of 32, so that its FFT can start with a large radix."""
    return 8 * fast_length(-(-int(at_least) // 8))


def _odd_parts(quarter: int) -> Iterator[int]:
    """Yield every product of threes and fives below twice `quarter`."""
    fives = 1
    while fives < 2 * quarter:
        odd = fives
        while odd < 2 * quarter:
            yield odd
            odd *= 3
        fives *= 5


def complex_type(dtype: DTypeLike) -> np.dtype[Any]:
    return np.result_type(dtype, np.complex64)
