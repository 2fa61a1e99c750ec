"""The names and attributes of the coefficient store. docs/files.md describes the format."""

import json
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import LaguerreError
from ..places import Named

FORMAT = "laguerre_gpu"
VERSION = 4  # the latest
DTYPES = "float32", "float64", "complex64", "complex128"
COEFFICIENTS = "coefficients"
TRACE_HEADERS = "trace_headers"
FILE_HEADER = "file_header"
FILE_TRAILER = "file_trailer"
ROOT = "zarr.json"  # the metadata of a group or an array
OLD_ROOT = ".zattrs"  # the same in Zarr's version 2, in which xarray may save a store again
LABELS = "labels"
DELAYS = "delays"
FILE_TABLE = "file_table"
FILE_BYTES = "file_bytes"
# In the folder of unfinished work:
MARKER = "laguerre_gpu.lock"
RESULT = "result"

_ENTRIES = {ROOT, COEFFICIENTS, TRACE_HEADERS, FILE_HEADER, FILE_TRAILER, LABELS}
_ENTRIES |= {DELAYS, FILE_TABLE, FILE_BYTES}
_BLOCK_BYTES = 16 << 20
_MOST_TRACES = 16384  # in a block, however short they are
_LANES = 16  # traces that the compiled kernel takes at once
_MOST_COLUMNS = 32  # chunks in a row
_LEAST_WIDTH = 256  # terms in a chunk, roughly


def chunk_key(array: str, place: Iterable[int]) -> str:
    """The path within a store of the chunk at this place in an array's grid of chunks."""
    return "/".join([array, "c", *map(str, place)])


def block_height(n_traces: int, row_bytes: int) -> int:
    """Traces in one block of a job, and so in one chunk. Blocks come out nearly equal."""
    most = max(1, min(_BLOCK_BYTES // row_bytes, _MOST_TRACES))
    n_blocks = math.ceil(n_traces / most)
    height = math.ceil(n_traces / n_blocks)
    if height <= _LANES:
        return height
    return min(n_traces, math.ceil(height / _LANES) * _LANES)


@dataclass(frozen=True)
class StoreHeader:
    """The facts of a store's series.

    `batch` is the shape of the traces before they were laid in rows, with the terms at `axis`.
    The other fields are as on a `Plan`.
    """

    eta: float
    dt: float
    n_samples: int
    n_terms: int
    batch: tuple[int, ...]
    axis: int
    dtype: str
    alpha: float = 0.0
    max_frequency: float | None = None
    far_end: str = "bounded"

    @property
    def n_traces(self) -> int:
        return math.prod(self.batch)

    @property
    def chunks(self) -> tuple[int, int]:
        """The traces and the terms in a chunk. One term of all traces is then cheap to read."""
        size = np.dtype(self.dtype).itemsize
        columns = min(_MOST_COLUMNS, math.ceil(self.n_terms / _LEAST_WIDTH))
        height = block_height(self.n_traces, size * max(self.n_terms, 2 * self.n_samples))
        return height, math.ceil(self.n_terms / columns)

    def attributes(self, version: int) -> dict[str, Any]:
        attributes = {
            "format": FORMAT,
            "format_version": version,
            "eta": self.eta,
            "dt": self.dt,
            "n_samples": self.n_samples,
            "batch_shape": list(self.batch),
            "term_axis": self.axis,
        }
        if version > 1:
            attributes["alpha"] = self.alpha
        if self.max_frequency is not None:
            attributes["max_frequency"] = self.max_frequency
        if self.far_end != "bounded":
            attributes["far_end"] = self.far_end
        return attributes


def read_metadata(node: Named) -> tuple[Any, bool]:
    """The metadata of a group or an array, and whether it is in Zarr's version 2."""
    with suppress(FileNotFoundError):
        return json.loads((node / ROOT).get()), False
    return json.loads((node / OLD_ROOT).get()), True


def read_attributes(path: Named) -> dict[str, Any]:
    """The attributes of one of our stores, of any version."""
    try:
        metadata, old = read_metadata(path)
        attributes = metadata if old else metadata["attributes"]
        ours = attributes["format"] == FORMAT
    except LaguerreError:
        raise
    except (ValueError, KeyError, TypeError):
        ours = False
    except OSError as error:
        if not isinstance(path, Path) and not isinstance(error, FileNotFoundError):
            raise
        ours = False
    if not ours:
        message = "it is not a coefficient store, or its zarr.json is missing or damaged"
        if ".partial" in str(path):
            message += "; an unfinished run is completed by --resume"
        raise LaguerreError(message)
    return dict(attributes)


def foreign_content(path: Named, entries: Iterable[str]) -> str | None:
    """Why a folder is not ours to delete, if it is not."""
    try:
        read_attributes(path)
    except LaguerreError:
        return "is not one of our stores"
    return foreign_entry(entries)


def foreign_entry(entries: Iterable[str]) -> str | None:
    """Why a folder with these entries is not a store's, if any entry is not part of one."""
    others = sorted(set(entries) - _ENTRIES - {".DS_Store"})
    return f"holds {others[0]}, which is not part of a store" if others else None
