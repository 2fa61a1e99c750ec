"""Tables of pandas, in which time usually runs along the other axis."""

import sys
from typing import Any

from .._errors import warn

_TIME_NAMES = "t", "time", "times", "twt", "seconds"


def warn_if_time_runs_down(data: Any) -> None:
    """A table usually has a trace in each column, and the default axis is the last."""
    is_table = isinstance(data, getattr(sys.modules.get("pandas"), "DataFrame", ()))
    if not is_table:
        return

    def likeness(labels: Any) -> tuple[bool, bool, int]:
        named = labels.dtype.kind in "mM" or str(labels.name).lower() in _TIME_NAMES
        return named, labels.dtype.kind == "f", len(labels) * (labels.dtype.kind in "iufmM")

    if likeness(data.index) > likeness(data.columns):
        warn(
            f"this DataFrame is transformed across its {data.shape[1]} columns, but time seems to "
            f"run down its {data.shape[0]} rows; say which with axis=0 or axis=1"
        )
