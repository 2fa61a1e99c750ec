"""Files whose traces differ in length. In memory, each is padded with zeros to the longest."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import LaguerreError
from .layout import Envelope
from .places import Named
from .segy import headers as h
from .segy.samples import Bytes, sample_size
from .traces import Piece, TraceFile


def _counts(headers: Bytes, envelope: Envelope) -> NDArray[np.int64]:
    counts = h.field(headers, h.TRACE_SAMPLES, envelope.byte_order).astype(np.int64)
    if (counts > envelope.n_samples).any():
        raise LaguerreError(f"a trace header counts more than the {envelope.n_samples} samples")
    return counts


def _sizes(headers: Bytes, envelope: Envelope) -> NDArray[np.int64]:
    size = sample_size(envelope.sample_format)
    return envelope.trace_header_size + size * _counts(headers, envelope)


@dataclass(frozen=True)
class RaggedFile(TraceFile):
    """`index` holds where the traces `marks` start, and where the last one ends."""

    index: NDArray[np.int64] = field(kw_only=True)
    marks: NDArray[np.int64] = field(kw_only=True)

    def _offset(self, trace: int) -> int:
        """Of a trace in the index, or of the end."""
        return int(self.index[np.searchsorted(self.marks, trace)])

    def raw(self, start: int, stop: int) -> Bytes:
        envelope, first = (
            self.envelope,
            int(self.marks[np.searchsorted(self.marks, start, "right") - 1]),
        )
        raw, size = (
            np.zeros((stop - start, envelope.trace_size), np.uint8),
            envelope.trace_header_size,
        )
        width = sample_size(envelope.sample_format)
        with self.data.open("rb") as file:
            file.seek(self._offset(first))
            for trace in range(first, stop):
                header = np.frombuffer(file.read(size), np.uint8)
                count = (
                    width * int(h.field(header, h.TRACE_SAMPLES, envelope.byte_order))
                    if len(header) == size
                    else -1
                )
                if trace < start:
                    file.seek(count, 1)
                    continue
                row = raw[trace - start]
                if count < 0 or file.readinto(row[size : size + count].data) != count:
                    raise LaguerreError("it has changed since it was opened")
                row[:size] = header
        return raw

    def _pieces(self, start: int, raw: Bytes) -> Iterable[Piece]:
        kept = np.arange(raw.shape[1]) < _sizes(raw, self.envelope)[:, None]
        raw *= kept  # as it will read back
        return [(self._offset(start), raw[kept])]


def file_to_write(
    path: Named, envelope: Envelope, batch: tuple[int, ...], headers: Iterable[Any]
) -> TraceFile:
    """`headers` gives those of each block to come. It is read only if the lengths vary."""
    if not envelope.ragged:
        return TraceFile(path, envelope, batch)
    starts, end, count = {}, len(envelope.prelude), 0
    for block in headers:
        starts[count] = end
        end, count = end + int(_sizes(block, envelope).sum()), count + len(block)
    return RaggedFile(
        path, envelope, batch, index=np.array([*starts.values(), end]), marks=np.array(list(starts))
    )


def dropped(values: NDArray[Any], headers: Bytes | None, envelope: Envelope, slack: float) -> str:
    """A warning, if traces hold more than a round trip's error past their own lengths."""
    ragged = headers is not None and envelope.ragged
    if not ragged and values.shape[1] == envelope.n_samples:
        return ""
    counts = (
        _counts(headers, envelope)[:, None]
        if headers is not None and ragged
        else envelope.n_samples
    )
    past = np.arange(values.shape[1]) >= counts
    lost, whole = (np.linalg.norm(v.astype(float), axis=1) for v in (values * past, values))
    return (
        "some traces are not zero past their own lengths, and are cut there; a .npy would hold all"
    ) * bool((lost > slack * whole).any())
