"""Host arrays through a GPU in blocks, with upload, compute and download overlapping."""

import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

import cupy
import cupyx
from numpy.typing import NDArray

from ..base import Step


class Streams:
    """The library's own streams on one device."""

    def __init__(self) -> None:
        self.tables, self.upload, self.compute, self.download = (
            cupy.cuda.Stream(non_blocking=True) for _ in range(4)
        )
        self.lock = threading.Lock()  # one pipeline at a time already fills the device


@cache
def streams_of(device: int) -> Streams:
    with cupy.cuda.Device(device):
        return Streams()


class _Slot:
    """Buffers for one block in flight: pinned on the host, and their twins on the device."""

    def __init__(self, height: int, n_in: int, out: NDArray[Any]) -> None:
        shapes = ((height, n_in), out.real.dtype), ((height, out.shape[1]), out.dtype)
        self.host_in, self.host_out = (cupyx.empty_pinned(*shape) for shape in shapes)
        self.device_in, self.device_out = (cupy.empty(*shape) for shape in shapes)
        self.pending: tuple[slice, Any] | None = None

    def retire(self, out: NDArray[Any]) -> Iterator[int]:
        """Wait for the slot's block, which frees all four buffers, and deliver it."""
        if self.pending:
            place, downloaded = self.pending
            downloaded.synchronize()
            out[place] = self.host_out[: place.stop - place.start]
            self.pending = None
            yield place.stop


def stream_blocks(
    streams: Streams, step: Step, rows: NDArray[Any], out: NDArray[Any], start: int, height: int
) -> Iterator[int]:
    """Transform `rows[start:]`, and yield the number of rows finished after each block.

    The compute stream must be current. Two slots take turns: while the device works on one, the
    host empties and refills the other.
    """
    starts = range(start, len(rows), height)
    slots = [_Slot(height, rows.shape[1], out) for _ in starts[:2]]
    try:
        for turn, first in enumerate(starts):
            slot, place = slots[turn % 2], slice(first, min(first + height, len(rows)))
            count = place.stop - first
            yield from slot.retire(out)
            if step.inspect:
                step.inspect(rows[place], place)
            slot.host_in[:count] = rows[place]
            block, result = slot.device_in[:count], slot.device_out[:count]

            block.set(slot.host_in[:count], streams.upload)
            streams.compute.wait_event(streams.upload.record())
            step.run(block, result, place)
            streams.download.wait_event(streams.compute.record())
            result.get(streams.download, out=slot.host_out[:count], blocking=False)
            slot.pending = place, streams.download.record()
        for turn in (len(starts), len(starts) + 1):
            yield from slots[turn % len(slots)].retire(out)
    finally:  # no buffer may return to a pool while a stream still uses it
        for stream in (streams.upload, streams.compute, streams.download):
            stream.synchronize()
