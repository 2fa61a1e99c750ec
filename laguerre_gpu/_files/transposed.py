"""Term-major .npy files: the first term of all traces, then the second, and so on."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._errors import LaguerreError
from .segy.samples import Bytes, Empty, decode, sample_size
from .traces import Piece, TraceFile


@dataclass(frozen=True)
class TransposedFile(TraceFile):
    """A .npy file whose traces run down the first axis.

    A block of traces is one piece of every row.
    """

    @classmethod
    def of(cls, plain: TraceFile) -> TraceFile:
        """Take the traces of a .npy file along its first axis, instead of its last."""
        shape = *plain.batch, plain.envelope.n_samples
        batch = shape[1:]
        if plain.fortran and len(batch) > 1:
            raise LaguerreError(f"{plain.path}: a term-major file must be in C order; save it so")
        envelope = replace(plain.envelope, n_samples=shape[0])
        if plain.fortran:  # each column lies in one piece, like the trace of a plain file
            return TraceFile(plain.path, envelope, batch, copy=plain.copy)
        return cls(plain.path, envelope, batch, copy=plain.copy)

    def _row_offsets(self, start: int) -> range:
        """The offset of trace `start` in each row."""
        width = sample_size(self.envelope.sample_format)
        in_first_row = len(self.envelope.prelude) + start * width
        return range(in_first_row, self._offset(self.n_traces), self.n_traces * width)

    def raw(self, start: int, stop: int) -> Bytes:
        """The bytes of these traces as they lie in the file: one row for each term."""
        width = sample_size(self.envelope.sample_format)
        pieces = np.empty((self.envelope.n_samples, (stop - start) * width), np.uint8)
        with self.data.open("rb", buffering=0) as file:
            for offset, piece in zip(self._row_offsets(start), pieces, strict=True):
                file.seek(offset)
                if file.readinto(piece.data) != piece.nbytes:
                    raise LaguerreError("it has become shorter since it was opened")
        return pieces

    def split(
        self, raw: Bytes, start: int, dtype: DTypeLike, empty: Empty = np.empty
    ) -> tuple[NDArray[Any], Bytes | None]:
        terms = decode(raw, self.envelope.sample_format, self.envelope.byte_order, dtype, empty)
        return terms.T, None

    def _encoded(
        self, start: int, values: NDArray[Any], headers: Bytes | None, slack: float
    ) -> Bytes:
        """The bytes of the terms, with one row for each. They keep their type, unchecked."""
        return np.ascontiguousarray(values.T, values.dtype.newbyteorder("<")).view(np.uint8)

    def _pieces(self, start: int, raw: Bytes) -> Iterable[Piece]:
        return zip(self._row_offsets(start), raw, strict=True)
