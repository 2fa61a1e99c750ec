"""From a user's index to the numbers of traces, and from those to the spans that hold them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._errors import LaguerreError
from .tables import Numbers


def selected_traces(index: Any, batch: tuple[int, ...]) -> Numbers:
    """The numbers of the traces that an index selects, in the shape of the selection.

    The index has a number, a slice, a list or a mask for each axis. Each acts on its axis alone.
    """
    index = index if isinstance(index, tuple) else (index,)
    if len(index) > len(batch) or any(part is None or part is ... for part in index):
        raise IndexError(
            f"it takes one index for each axis of its traces {batch}, and none for time or terms; "
            "index its traces or its coefficients for those"
        )
    is_one_axis = len(batch) == len(index) == 1
    if is_one_axis and isinstance(index[0], int | slice) and not isinstance(index[0], bool):
        selected = range(batch[0])[index[0]]  # a store may be too long to number
        if isinstance(selected, range):
            numbers = np.arange(selected.start, selected.stop, selected.step)
        else:
            numbers = np.array(selected)
    else:
        numbers = np.arange(math.prod(batch)).reshape(batch)
        # The last axis comes first, since a number removes its axis and would shift those after.
        for axis, part in reversed(list(enumerate(index))):
            numbers = np.asarray(numbers[(slice(None),) * axis + (part,)])
    if not numbers.size:
        raise LaguerreError("the index selects no trace, and would leave it empty")
    return numbers


def spans(numbers: Numbers, height: int) -> Iterator[tuple[int, int, Numbers]]:
    """Group trace numbers by the blocks of `height` traces that hold them, counted from trace 0.

    For each such block, yield the lowest of its numbers, one more than the highest, and the places
    where its numbers stand in `numbers`.
    """
    order = np.argsort(numbers, kind="stable")
    if not len(order):
        return
    cuts = np.flatnonzero(np.diff(numbers[order] // height)) + 1
    for places in np.split(order, cuts):
        yield int(numbers[places[0]]), int(numbers[places[-1]]) + 1, places
