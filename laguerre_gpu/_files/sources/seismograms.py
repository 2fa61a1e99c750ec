"""Formats that ObsPy reads, and its streams."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import LaguerreError, warn
from ..layout import Envelope
from ..places import Place
from ..segy import headers as h
from ..segy.samples import NUMPY_FORMATS
from ..traces import TraceFile
from . import seg2
from .copies import Copy

FORMATS = {"SEG-2": "SEG2", "miniSEED": "MSEED", "SAC": "SAC", "Fairfield RG16": "RG16"}
_OF_SHOTS = "SEG2", "RG16", "SEGY", "SU"  # whose traces are records of their own
_OPTIONS = {"SAC": {"round_sampling_interval": False}}
# ObsPy's warnings that do not bear on what we read: of every SEG-2 file, its delay, and dates.
_HARMLESS = (
    "Many companies use",
    "Non-zero value found in Trace's 'DELAY'",
    "Unable to parse date",
    "SAC file with 2-digit year",
)


def open_seismograms(path: Place, data: Place, name: str, copy: Copy) -> TraceFile:
    """ObsPy reads the file whole, and its samples go to the copy, each after any header."""
    traces = _read(data, name)
    dt = common_dt(traces)
    refuse_gaps(traces)
    lengths = [len(trace.data) for trace in traces]
    dtype = np.result_type(*(trace.data.dtype for trace in traces))
    if dtype.name not in NUMPY_FORMATS or not max(lengths):
        raise LaguerreError(f"it is {name}, but holds no numeric samples")
    if min(lengths) < max(lengths):
        warn(
            f"{path}: its traces differ in length, from {min(lengths)} to {max(lengths)} samples; "
            "each is padded with zeros to the longest"
        )
    is_seg2 = name == "SEG-2"
    headers = seg2.trace_headers(path, traces, max(lengths), dt) if is_seg2 else None
    for number, trace in enumerate(traces):
        if headers is not None:
            copy.file.write(headers[number].data)
        padded = np.pad(trace.data, (0, max(lengths) - lengths[number]))
        copy.file.write(padded.astype(dtype.newbyteorder("<")).data)
    copy.file.flush()
    delays = _delays(traces, name)
    if name == "miniSEED":
        warn_of_starts(traces, f"{path}: ")
    header_size = 0 if headers is None else h.TRACE_HEADER
    return TraceFile(
        path,
        Envelope("npy", "<", dtype.name, max(lengths), dt, header_size),
        (len(traces),),
        copy=copy,
        origin=name,
        delays=delays,
        origin_length_unit=seg2.length_unit(traces) if is_seg2 else None,
    )


def _read(data: Place, name: str) -> list[Any]:
    try:
        import obspy
    except ImportError:
        raise LaguerreError(
            f"it is {name}, which needs ObsPy; install the extra: pip install 'laguerre_gpu[obspy]'"
        ) from None
    # Left to guess the format, ObsPy could unpickle the file. Given a name, it would take it for a
    # pattern or an address.
    opened = data.open("rb") if isinstance(data, Path) else io.BytesIO(data.fetch(0, data.size()))
    with opened as file, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            options = {"format": FORMATS[name], "check_compression": False}
            traces = list(obspy.read(file, **options | _OPTIONS.get(name, {})))
        except Exception as error:
            cause = " ".join(str(error).split())[:200]
            raise LaguerreError(
                f"it looks like {name}, but ObsPy cannot read it ({cause})"
            ) from None
    for warning in caught:  # of records that it skips, say
        said = " ".join(str(warning.message).split())
        if issubclass(warning.category, UserWarning) and not said.startswith(_HARMLESS):
            warn(f"ObsPy says: {said}")
    if name == "SAC":  # the shortest decimal that the header's float32 stands for
        traces[0].stats.delta = float(str(np.float32(traces[0].stats.sac.delta)))
    return traces


def _delays(traces: list[Any], name: str) -> NDArray[np.float64]:
    if name == "SEG-2":
        return np.array([float(trace.stats.seg2.get("DELAY", 0)) for trace in traces])
    return _starts(traces) * (name == "miniSEED")


def _starts(traces: list[Any]) -> NDArray[np.float64]:
    earliest = min(trace.stats.starttime for trace in traces)
    return np.array([trace.stats.starttime - earliest for trace in traces])


def warn_of_starts(traces: list[Any], prefix: str = "") -> None:
    starts, stats = _starts(traces), traces[0].stats
    if starts.max() > stats.delta / 2 and stats.get("_format") not in _OF_SHOTS:
        warn(
            f"{prefix}trace {starts.argmax()} starts {starts.max():g} s after the earliest; time "
            "zero of each series is its own first sample"
        )


def common_dt(traces: list[Any]) -> float:
    dt = float(traces[0].stats.delta)
    for number, trace in enumerate(traces):
        if abs(trace.stats.delta - dt) > 1e-6 * dt or not dt > 0:
            raise LaguerreError(
                f"the sampling rates are mixed or zero: trace {number} ({trace.id}) has a dt of "
                f"{trace.stats.delta:g} s, and trace 0 of {dt:g} s; resample them in ObsPy"
            )
    return dt


def refuse_gaps(traces: list[Any]) -> None:
    """Between the pieces of one channel's continuous record."""
    ends: dict[str, Any] = {}
    for trace in sorted(traces, key=lambda trace: trace.stats.starttime):
        stats = trace.stats
        if stats.get("_format") in _OF_SHOTS or (trace.id == "..." and "_format" not in stats):
            continue
        if trace.id in ends and abs(gap := stats.starttime - ends[trace.id]) > stats.delta / 2:
            raise LaguerreError(
                f"{trace.id} has {'a gap' if gap > 0 else 'an overlap'} of {abs(gap):g} s at "
                f"{min(ends[trace.id], stats.starttime)}; close it with ObsPy's Stream.merge"
            )
        ends[trace.id] = stats.endtime + stats.delta
