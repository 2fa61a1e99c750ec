"""CRC-32C, the checksum of Zarr's `crc32c` codec."""

from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray


def checksum(values: NDArray[Any], previous: int = 0) -> int:
    """The checksum of an array's bytes in C order, continued from a `previous` checksum."""
    flat = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    return int(google_crc32c.extend(previous, flat))
