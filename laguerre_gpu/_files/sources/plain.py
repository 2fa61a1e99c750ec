"""Files with no trace headers: .npy, and the bare samples that modelling codes write."""

import math
import os
from tokenize import TokenError
from typing import BinaryIO

import numpy as np

from ..._errors import LaguerreError
from ..layout import Envelope
from ..places import Place
from ..segy import samples
from ..traces import TraceFile

Opened = tuple[TraceFile, str | None]  # and what it holds, if it is cut short


def open_npy(path: Place, file: BinaryIO) -> Opened:
    form = np.lib.format
    try:
        old = form.read_magic(file) == (1, 0)
        shape, fortran, dtype = (form.read_array_header_1_0 if old else form.read_array_header_2_0)(
            file
        )
    except (ValueError, SyntaxError, TypeError, TokenError) as error:
        raise LaguerreError(f"its .npy header is damaged ({error})") from None
    if dtype.name not in (*samples.NUMPY_FORMATS, "float16"):
        raise LaguerreError(f"it holds {dtype} values, and traces must be complex or real numbers")
    if not shape or min(shape) < 1:
        raise LaguerreError(f"it is empty or a single number: its shape is {shape}")
    start = file.tell()
    file.seek(0)
    order = ">" if dtype.str[0] == ">" else "<"
    envelope = Envelope("npy", order, dtype.name, shape[-1], None, prelude=file.read(start))
    whole = (file.seek(0, os.SEEK_END) - start) // envelope.trace_size
    fortran = fortran and len(shape) > 1
    if whole >= math.prod(shape[:-1]):
        return TraceFile(path, envelope, shape[:-1], fortran=fortran), None
    held = 0 if fortran else whole  # in Fortran order, every trace lacks its end
    shortfall = f"its header claims shape {shape}, and it holds {held} whole traces"
    return TraceFile(path, envelope, (held,)), shortfall


def open_headerless(path: Place, size: int, n_samples: int, name: str, order: str) -> Opened:
    envelope = Envelope("binary", order, name, n_samples, None)
    whole, left = divmod(size, envelope.trace_size)
    shortfall = (
        f"it holds {whole} whole traces of {n_samples} {name} samples, and {left} bytes more, "
        "unless --samples is wrong"
    )
    file = TraceFile(path, envelope, (whole,), "a file without headers has none")
    return file, shortfall if left or not whole else None
