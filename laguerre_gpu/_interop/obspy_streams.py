"""ObsPy's `Stream` and `Trace`, which hold samples together with their step."""

import sys
from typing import Any

import numpy as np

from .._dispatch.base import ArrayInput
from .._errors import LaguerreError
from .._files.sources.seismograms import common_dt, refuse_gaps, warn_of_starts


def _is_obspy(data: object, class_name: str) -> bool:
    return isinstance(data, getattr(sys.modules.get("obspy"), class_name, ()))


def from_obspy(data: Any, dt_given: bool) -> tuple[ArrayInput, list[float]]:
    """The samples and the steps of a `Stream` or a `Trace`. Anything else comes back as it is."""
    if _is_obspy(data, "Trace"):
        return data.data, [data.stats.delta]
    if not _is_obspy(data, "Stream") or not len(data):
        return data, []
    traces = list(data)
    lengths = {len(trace) for trace in traces}
    # With a dt and one length, the stream counts as a plain array, whose traces may repeat an id.
    if not dt_given or len(lengths) > 1:
        common_dt(traces)  # refuses steps that differ
        refuse_gaps(traces)
    for number, trace in enumerate(traces):
        if np.ma.is_masked(trace.data):
            gap_time = trace.stats.starttime + trace.stats.delta * int(trace.data.mask.argmax())
            raise LaguerreError(f"{trace.id} has a masked gap at {gap_time}; fill it first")
        if len(trace) != len(traces[0]):
            raise LaguerreError(
                f"trace {number} ({trace.id}) has {len(trace)} samples, and trace 0 has "
                f"{len(traces[0])}; trim or pad them to one length"
            )
    warn_of_starts(traces)
    samples = np.array([trace.data for trace in traces])
    steps = [trace.stats.delta for trace in traces]
    return samples, steps
