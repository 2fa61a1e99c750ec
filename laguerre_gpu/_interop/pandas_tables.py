"""Tables of pandas, in which time usually runs along the other axis."""

import sys
from typing import Any, NamedTuple

from .._errors import warn

_TIME_NAMES = "t", "time", "times", "twt", "seconds"


class _TimeLikeness(NamedTuple):
    """How much a table's labels look like times. In a comparison, an earlier field decides."""

    is_declared: bool  # by a type of dates or durations, or by the name
    is_float: bool
    n_numbers: int  # 0 if the labels are neither numbers nor times


def _time_likeness(labels: Any) -> _TimeLikeness:
    """Judge a pandas `Index`."""
    kind = labels.dtype.kind
    return _TimeLikeness(
        is_declared=kind in "mM" or str(labels.name).lower() in _TIME_NAMES,
        is_float=kind == "f",
        n_numbers=len(labels) if kind in "iufmM" else 0,
    )


def warn_if_time_runs_down(data: Any) -> None:
    """Warn if `data` is a `DataFrame` whose index looks more like times than its columns do.

    A table usually has a trace in each column, and the default axis is the last.
    """
    is_table = isinstance(data, getattr(sys.modules.get("pandas"), "DataFrame", ()))
    if is_table and _time_likeness(data.index) > _time_likeness(data.columns):
        warn(
            f"this DataFrame is transformed across its {data.shape[1]} columns, but time seems to "
            f"run down its {data.shape[0]} rows; say which with axis=0 or axis=1"
        )
