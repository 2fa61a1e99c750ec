"""Host arrays through a GPU in blocks, with upload, compute and download overlapping."""

from collections.abc import Iterator
from typing import Any

import cupy
import cupyx
import numpy as np
from numpy.typing import NDArray

from ..._threads import copy_rows, inspect_rows
from ..base import Step
from .card import Card


def is_pinned(array: NDArray[Any], dtype: np.dtype[Any]) -> bool:
    """Whether the bus can take the array where it lies."""
    if array.dtype != dtype or not array.flags.c_contiguous:
        return False
    ends = array.ctypes.data, array.ctypes.data + array.nbytes - 1
    return all(map(cupy.cuda.pinned_memory.is_memory_pinned, ends))


def _host_buffer(array: NDArray[Any], height: int, dtype: np.dtype[Any]) -> NDArray[Any] | None:
    """Pinned memory for `height` rows of an array, or None if the bus can take the array itself."""
    if is_pinned(array, dtype):
        return None
    return cupyx.empty_pinned((height, array.shape[1]), dtype)


class _Slot:
    """The buffers for one block in flight.

    The bus needs pinned memory, so an input or an output that is not pinned gets a host buffer too.
    """

    def __init__(self, height: int, rows: NDArray[Any], out: NDArray[Any], workers: int) -> None:
        real = out.real.dtype
        self.device_in = cupy.empty((height, rows.shape[1]), real)
        self.device_out = cupy.empty((height, out.shape[1]), out.dtype)
        self.host_in = _host_buffer(rows, height, real)
        self.host_out = _host_buffer(out, height, out.dtype)
        # The place of the block in flight, and the event that follows its download.
        self.pending: tuple[slice, cupy.cuda.Event] | None = None
        self._workers = workers

    def staged(self, block: NDArray[Any]) -> NDArray[Any]:
        """A block of the input in pinned memory, copied there if need be."""
        if self.host_in is None:
            return block
        copy_rows(self.host_in[: len(block)], block, self._workers)
        return self.host_in[: len(block)]

    def landing(self, block: NDArray[Any]) -> NDArray[Any]:
        """The pinned memory that receives the download for a block of the output."""
        return block if self.host_out is None else self.host_out[: len(block)]

    def retire(self, out: NDArray[Any]) -> Iterator[int]:
        """Wait for any block in flight, deliver it, and yield the number of rows now finished.

        All the slot's buffers are free afterwards.
        """
        if self.pending:
            place, downloaded = self.pending
            downloaded.synchronize()
            if self.host_out is not None:
                copy_rows(out[place], self.landing(out[place]), self._workers)
            self.pending = None
            yield place.stop


def stream_blocks(
    card: Card,
    workers: int,
    step: Step,
    rows: NDArray[Any],
    out: NDArray[Any],
    start: int,
    height: int,
) -> Iterator[int]:
    """Transform `rows[start:]`, and yield the number of rows finished after each block.

    The compute stream must be current. Two slots take turns: while the device works on one, the
    host's threads empty and refill the other.
    """
    starts = range(start, len(rows), height)
    slots = [_Slot(height, rows, out, workers) for _ in starts[:2]]
    try:
        for turn, first in enumerate(starts):
            slot = slots[turn % 2]
            place = slice(first, min(first + height, len(rows)))
            count = place.stop - first
            yield from slot.retire(out)
            if step.inspect:
                inspect_rows(step.inspect, rows[place], first, workers)
            block, result = slot.device_in[:count], slot.device_out[:count]

            block.set(slot.staged(rows[place]), card.upload)
            card.compute.wait_event(card.upload.record())
            step.run(block, result, place)
            card.download.wait_event(card.compute.record())
            result.get(card.download, out=slot.landing(out[place]), blocking=False)
            slot.pending = place, card.download.record()
        for turn in (len(starts), len(starts) + 1):  # the last two blocks, in their order
            yield from slots[turn % len(slots)].retire(out)
    finally:  # no buffer may return to a pool while a stream still uses it
        for stream in (card.upload, card.compute, card.download):
            stream.synchronize()
