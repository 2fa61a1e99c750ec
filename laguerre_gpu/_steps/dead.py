"""Dead traces, which hold NaN or infinity."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._backends import selecting, to_host
from .._dispatch.arrays import bare, zeroed
from .._dispatch.base import Kind

_MOST_NAMED = 20  # a warning lists this many dead traces, and counts the rest


def zeroed_where_dead(traces: Kind, axis: int) -> tuple[Kind, NDArray[np.bool_]]:
    """Return the traces with dead traces set to zero, and a mask of the dead. Time is `axis`."""
    array = bare("traces", traces)
    axis -= traces.ndim  # Torch's vmap hides axes in front
    with selecting(array):
        dead = to_host(~np.isfinite(array).all(axis=axis, keepdims=True))
    if dead.any():
        traces = zeroed(traces, dead)
    return traces, dead.squeeze(axis)


def dead_warning(dead: Sequence[object]) -> str:
    """The warning that names the dead traces, by their numbers or their places."""
    listed = ", ".join(map(str, dead[:_MOST_NAMED]))
    if len(dead) > _MOST_NAMED:
        listed += f" and {len(dead) - _MOST_NAMED} more"
    subject = "1 trace holds" if len(dead) == 1 else f"{len(dead)} traces hold"
    return f"{subject} NaN or infinity, and will count as zeros (numbered from 0): {listed}"
