"""Dead traces, which hold NaN or infinity."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._backends import selecting, to_host
from .._dispatch.arrays import bare, zeroed
from .._dispatch.base import Kind

_MOST_NAMED = 20


def zeroed_where_dead(traces: Kind, axis: int) -> tuple[Kind, NDArray[np.bool_]]:
    """The traces with the dead ones set to zero, and which those are. `axis` is that of time."""
    array = bare("traces", traces)
    axis -= traces.ndim  # Torch's vmap hides axes in front
    with selecting(array):
        dead = to_host(~np.isfinite(array).all(axis=axis, keepdims=True))
    return zeroed(traces, dead) if dead.any() else traces, dead.squeeze(axis)


def dead_warning(dead: Sequence[object]) -> str:
    """The warning that names the dead traces, by their numbers or their places."""
    which = ", ".join(map(str, dead[:_MOST_NAMED]))
    if len(dead) > _MOST_NAMED:
        which += f" and {len(dead) - _MOST_NAMED} more"
    how_many = "1 trace holds" if len(dead) == 1 else f"{len(dead)} traces hold"
    return f"{how_many} NaN or infinity, and will count as zeros (numbered from 0): {which}"
