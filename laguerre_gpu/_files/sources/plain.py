"""Files with no trace headers: .npy, and the bare samples that modelling codes write."""

import math
import os
from tokenize import TokenError
from typing import BinaryIO, NamedTuple

import numpy as np

from ..._errors import LaguerreError
from ..layout import Envelope
from ..places import Place
from ..segy import samples
from ..traces import TraceFile


class Opened(NamedTuple):
    """A file whose layout has been read."""

    file: TraceFile  # with its whole traces only
    shortfall: str | None  # what the file holds, if it is cut short


def open_npy(path: Place, file: BinaryIO) -> Opened:
    """Open a .npy file, with time along its last axis."""
    try:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
    except (ValueError, SyntaxError, TypeError, TokenError) as error:
        raise LaguerreError(f"its .npy header is damaged ({error})") from None
    if dtype.name not in (*samples.NUMPY_FORMATS, "float16"):
        raise LaguerreError(f"it holds {dtype} values, and traces must be complex or real numbers")
    if not shape or min(shape) < 1:
        raise LaguerreError(f"it is empty or a single number: its shape is {shape}")
    start = file.tell()
    file.seek(0)
    prelude = file.read(start)
    order = ">" if dtype.str[0] == ">" else "<"
    envelope = Envelope("npy", order, dtype.name, n_samples=shape[-1], dt=None, prelude=prelude)
    room = (file.seek(0, os.SEEK_END) - start) // envelope.trace_size
    fortran = fortran and len(shape) > 1
    if room >= math.prod(shape[:-1]):
        return Opened(TraceFile(path, envelope, shape[:-1], fortran=fortran), shortfall=None)
    n_traces = 0 if fortran else room  # in Fortran order, every trace lacks its end
    shortfall = f"its header claims shape {shape}, and it holds {n_traces} whole traces"
    return Opened(TraceFile(path, envelope, (n_traces,)), shortfall)


def open_headerless(
    path: Place, size: int, n_samples: int, sample_format: str, order: str
) -> Opened:
    """Open a file of `size` bytes that holds nothing but samples."""
    envelope = Envelope("binary", order, sample_format, n_samples, dt=None)
    n_traces, spare_bytes = divmod(size, envelope.trace_size)
    file = TraceFile(path, envelope, (n_traces,), dt_claims="a file without headers has none")
    if n_traces and not spare_bytes:
        return Opened(file, shortfall=None)
    shortfall = (
        f"it holds {n_traces} whole traces of {n_samples} {sample_format} samples, and "
        f"{spare_bytes} bytes more, unless --samples is wrong"
    )
    return Opened(file, shortfall)
