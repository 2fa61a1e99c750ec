"""Opening the formats that ObsPy reads, and checking the traces of its streams."""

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

Trace = Any  # ObsPy's, which has no types here

# ObsPy's name for each format that `signatures` recognises and that is read.
OBSPY_FORMATS = {"SEG-2": "SEG2", "miniSEED": "MSEED", "SAC": "SAC", "Fairfield RG16": "RG16"}
# In these, each trace is a record of a shot, and not a piece of a continuous record.
_SHOT_FORMATS = "SEG2", "RG16", "SEGY", "SU"
_READ_OPTIONS = {"SAC": {"round_sampling_interval": False}}
_NO_ID = "..."  # that of a trace with no network, station, location or channel
_DT_TOLERANCE = 1e-6  # the relative difference up to which traces have the same dt
_QUOTED_CHARACTERS = 200  # of an error of ObsPy's
# ObsPy's warnings that do not bear on what we read: of every SEG-2 file, its delay, and dates.
_HARMLESS = (
    "Many companies use",
    "Non-zero value found in Trace's 'DELAY'",
    "Unable to parse date",
    "SAC file with 2-digit year",
)


def open_seismograms(path: Place, data: Place, format_name: str, copy: Copy) -> TraceFile:
    """Have ObsPy read a whole file, and write its traces to `copy`, to be read in blocks.

    `path` is what the user named, and `data` is where its bytes are.
    """
    traces = _read(data, format_name)
    dt = common_dt(traces)
    refuse_gaps(traces)
    lengths = [len(trace.data) for trace in traces]
    n_samples = max(lengths)
    dtype = np.result_type(*(trace.data.dtype for trace in traces))
    if dtype.name not in NUMPY_FORMATS or not n_samples:
        raise LaguerreError(f"it is {format_name}, but holds no numeric samples")
    if min(lengths) < n_samples:
        warn(
            f"{path}: its traces differ in length, from {min(lengths)} to {n_samples} samples; "
            "each is padded with zeros to the longest"
        )

    headers = None
    length_unit = None
    if format_name == "SEG-2":
        strings = [trace.stats.seg2 for trace in traces]
        headers = seg2.trace_headers(path, strings, n_samples, dt)
        length_unit = seg2.length_unit(strings[0])
    for number, trace in enumerate(traces):
        if headers is not None:
            copy.file.write(headers[number].data)
        padded = np.pad(trace.data, (0, n_samples - lengths[number]))
        copy.file.write(padded.astype(dtype.newbyteorder("<")).data)
    copy.file.flush()

    delays = _delays(traces, format_name)
    if format_name == "miniSEED":
        warn_of_starts(traces, f"{path}: ")
    header_size = 0 if headers is None else h.TRACE_HEADER
    return TraceFile(
        path,
        Envelope("npy", "<", dtype.name, n_samples, dt, trace_header_size=header_size),
        (len(traces),),
        copy=copy,
        origin=format_name,
        delays=delays,
        origin_length_unit=length_unit,
    )


def _read(data: Place, format_name: str) -> list[Trace]:
    """Read a file with ObsPy, and pass on those of its warnings that matter."""
    try:
        import obspy
    except ImportError:
        raise LaguerreError(
            f"it is {format_name}, which needs ObsPy; install the extra: "
            "pip install 'laguerre_gpu[obspy]'"
        ) from None
    # Left to guess the format, ObsPy could unpickle the file. Given a name, it would take it for a
    # pattern or an address.
    obspy_format = OBSPY_FORMATS[format_name]
    options = _READ_OPTIONS.get(format_name, {})
    opened = data.open("rb") if isinstance(data, Path) else io.BytesIO(data.fetch(0, data.size()))
    with opened as file, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            traces = list(obspy.read(file, format=obspy_format, check_compression=False, **options))
        except Exception as error:
            cause = _on_one_line(error)[:_QUOTED_CHARACTERS]
            raise LaguerreError(
                f"it looks like {format_name}, but ObsPy cannot read it ({cause})"
            ) from None
    for warning in caught:  # of records that it skips, say
        message = _on_one_line(warning.message)
        if issubclass(warning.category, UserWarning) and not message.startswith(_HARMLESS):
            warn(f"ObsPy says: {message}")
    if format_name == "SAC":  # take the shortest decimal that the header's float32 stands for
        traces[0].stats.delta = float(str(np.float32(traces[0].stats.sac.delta)))
    return traces


def _on_one_line(message: object) -> str:
    return " ".join(str(message).split())


def _delays(traces: list[Trace], format_name: str) -> NDArray[np.float64]:
    """The time of each trace's first sample, in seconds."""
    if format_name == "SEG-2":
        return np.array([float(trace.stats.seg2.get("DELAY", 0)) for trace in traces])
    if format_name == "miniSEED":
        return _starts(traces)
    return np.zeros(len(traces))


def _starts(traces: list[Trace]) -> NDArray[np.float64]:
    """The seconds by which each trace starts after the earliest."""
    earliest = min(trace.stats.starttime for trace in traces)
    return np.array([trace.stats.starttime - earliest for trace in traces])


def warn_of_starts(traces: list[Trace], prefix: str = "") -> None:
    """Warn if continuous records start more than half a sample apart."""
    starts = _starts(traces)
    stats = traces[0].stats
    if starts.max() > stats.delta / 2 and stats.get("_format") not in _SHOT_FORMATS:
        warn(
            f"{prefix}trace {starts.argmax()} starts {starts.max():g} s after the earliest; by "
            "default, time zero of each series is its own first sample"
        )


def common_dt(traces: list[Trace]) -> float:
    """The dt that all traces share. Mixed rates are refused."""
    dt = float(traces[0].stats.delta)
    for number, trace in enumerate(traces):
        if abs(trace.stats.delta - dt) > _DT_TOLERANCE * dt or not dt > 0:
            raise LaguerreError(
                f"the sampling rates are mixed or zero: trace {number} ({trace.id}) has a dt of "
                f"{trace.stats.delta:g} s, and trace 0 of {dt:g} s; resample them in ObsPy"
            )
    return dt


def refuse_gaps(traces: list[Trace]) -> None:
    """Refuse a gap or an overlap between the pieces of one channel's continuous record."""
    ends: dict[str, Any] = {}  # for each channel, the time at which its next piece should start
    for trace in sorted(traces, key=lambda trace: trace.stats.starttime):
        stats = trace.stats
        is_shot_record = stats.get("_format") in _SHOT_FORMATS
        is_made_by_hand = trace.id == _NO_ID and "_format" not in stats
        if is_shot_record or is_made_by_hand:
            continue
        previous_end = ends.get(trace.id)
        if previous_end is not None:
            gap = stats.starttime - previous_end
            if abs(gap) > stats.delta / 2:
                raise LaguerreError(
                    f"{trace.id} has {'a gap' if gap > 0 else 'an overlap'} of {abs(gap):g} s at "
                    f"{min(previous_end, stats.starttime)}; close it with ObsPy's Stream.merge"
                )
        ends[trace.id] = stats.endtime + stats.delta
