"""Files whose traces differ in length. In memory, each is padded with zeros to the longest."""

import os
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

_CUT_WARNING = (
    "some traces are not zero past their own lengths, and are cut there; a .npy would hold all"
)


def _sample_counts(headers: Bytes, envelope: Envelope) -> NDArray[np.int64]:
    counts = h.field(headers, h.TRACE_SAMPLES, envelope.byte_order).astype(np.int64)
    if (counts > envelope.n_samples).any():
        raise LaguerreError(f"a trace header counts more than the {envelope.n_samples} samples")
    return counts


def _trace_sizes(headers: Bytes, envelope: Envelope) -> NDArray[np.int64]:
    """The bytes that each trace takes in the file, with its header."""
    width = sample_size(envelope.sample_format)
    return envelope.trace_header_size + width * _sample_counts(headers, envelope)


@dataclass(frozen=True)
class RaggedFile(TraceFile):
    """A file in which each header gives the length of its trace.

    Only some traces' offsets are kept. The others are reached from those, header by header.
    """

    index: NDArray[np.int64] = field(kw_only=True)  # the offsets of `marks`, and the traces' end
    marks: NDArray[np.int64] = field(kw_only=True)  # the numbers of the traces in the index

    def _offset(self, trace: int) -> int:
        """The offset of a trace that is in the index, or of the end of the traces."""
        return int(self.index[np.searchsorted(self.marks, trace)])

    def raw(self, start: int, stop: int) -> Bytes:
        envelope = self.envelope
        header_size = envelope.trace_header_size
        width = sample_size(envelope.sample_format)
        previous_mark = int(self.marks[np.searchsorted(self.marks, start, "right") - 1])
        raw = np.zeros((stop - start, envelope.trace_size), np.uint8)
        with self.data.open("rb") as file:
            file.seek(self._offset(previous_mark))
            for trace in range(previous_mark, stop):
                header = np.frombuffer(file.read(header_size), np.uint8)
                if len(header) == header_size:
                    n_bytes = width * int(h.field(header, h.TRACE_SAMPLES, envelope.byte_order))
                else:
                    n_bytes = -1  # the file ends within the header
                if trace < start:
                    file.seek(n_bytes, os.SEEK_CUR)
                    continue
                row = raw[trace - start]
                sample_bytes = row[header_size : header_size + n_bytes]
                if n_bytes < 0 or file.readinto(sample_bytes.data) != n_bytes:
                    raise LaguerreError("it has changed since it was opened")
                row[:header_size] = header
        return raw

    def _pieces(self, start: int, raw: Bytes) -> Iterable[Piece]:
        kept = np.arange(raw.shape[1]) < _trace_sizes(raw, self.envelope)[:, None]
        raw *= kept  # clear the rest in place, so that the checksum is that of what is read back
        return [(self._offset(start), raw[kept])]


def file_to_write(
    path: Named, envelope: Envelope, batch: tuple[int, ...], headers: Iterable[Any]
) -> TraceFile:
    """Lay out a file that is yet to be written.

    `headers` gives the trace headers of each block to come. It is read only if the lengths vary.
    """
    if not envelope.ragged:
        return TraceFile(path, envelope, batch)
    offsets = {}  # by the number of each block's first trace
    end = len(envelope.prelude)
    n_traces = 0
    for block in headers:
        offsets[n_traces] = end
        end += int(_trace_sizes(block, envelope).sum())
        n_traces += len(block)
    index = np.array([*offsets.values(), end])
    return RaggedFile(path, envelope, batch, index=index, marks=np.array(list(offsets)))


def cut_warning(
    values: NDArray[Any], headers: Bytes | None, envelope: Envelope, slack: float
) -> str:
    """A warning if traces hold more than a round trip's error past their own lengths, or else "".

    That error is `slack` times a trace's norm.
    """
    lengths: NDArray[np.int64] | int
    if headers is not None and envelope.ragged:
        lengths = _sample_counts(headers, envelope)[:, None]
    elif values.shape[1] != envelope.n_samples:
        lengths = envelope.n_samples
    else:
        return ""
    is_cut = np.arange(values.shape[1]) >= lengths
    sizes = abs(values).astype(float)
    lost_norms = np.linalg.norm(np.where(is_cut, sizes, 0), axis=1)
    norms = np.linalg.norm(sizes, axis=1)
    return _CUT_WARNING if (lost_norms > slack * norms).any() else ""
