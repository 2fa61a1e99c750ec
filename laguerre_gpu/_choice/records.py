"""Objects that hold traces together with their sampling: ObsPy's, and pandas tables."""

import sys
from typing import Any

import numpy as np

from .._errors import LaguerreError, warn
from .._files.sources.seismograms import common_dt, refuse_gaps, warn_of_starts

_TIME_NAMES = "t", "time", "times", "twt", "seconds"


def _is(data: Any, module: str, name: str) -> bool:
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def from_obspy(data: Any, dt_given: bool) -> tuple[Any, list[float]]:
    """The samples and the steps of a `Stream` or a `Trace`. Anything else comes back as it is."""
    if _is(data, "obspy", "Trace"):
        return data.data, [data.stats.delta]
    if not _is(data, "obspy", "Stream") or not len(data):
        return data, []
    traces = list(data)
    if not dt_given or len({len(trace) for trace in traces}) > 1:
        common_dt(traces)
        refuse_gaps(traces)
    for number, trace in enumerate(traces):
        if np.ma.is_masked(trace.data):
            where = trace.stats.starttime + trace.stats.delta * int(trace.data.mask.argmax())
            raise LaguerreError(f"{trace.id} has a masked gap at {where}; fill it first")
        if len(trace) != len(traces[0]):
            raise LaguerreError(
                f"trace {number} ({trace.id}) has {len(trace)} samples, and trace 0 has "
                f"{len(traces[0])}; trim or pad them to one length"
            )
    warn_of_starts(traces)
    return np.array([trace.data for trace in traces]), [trace.stats.delta for trace in traces]


def warn_if_time_runs_down(data: Any) -> None:
    """A table usually has a trace in each column, and the default axis is the last."""
    if not _is(data, "pandas", "DataFrame"):
        return

    def likeness(labels: Any) -> tuple[bool, bool, int]:
        named = labels.dtype.kind in "mM" or str(labels.name).lower() in _TIME_NAMES
        return named, labels.dtype.kind == "f", len(labels) * (labels.dtype.kind in "iufmM")

    if likeness(data.index) > likeness(data.columns):
        warn(
            f"this DataFrame is transformed across its {data.shape[1]} columns, but time seems to "
            f"run down its {data.shape[0]} rows; say which with axis=0 or axis=1"
        )
