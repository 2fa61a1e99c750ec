"""Term-major .npy files: the first term of all traces, then the second, and so on."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import LaguerreError
from .segy.samples import Bytes, Empty, decode, sample_size
from .traces import Piece, TraceFile


@dataclass(frozen=True)
class TransposedFile(TraceFile):
    """Its traces run down the array's first axis. A block of them is one piece of every row."""

    @classmethod
    def of(cls, plain: TraceFile) -> TraceFile:
        n_values, *batch = *plain.batch, plain.envelope.n_samples
        if plain.fortran and len(batch) > 1:
            raise LaguerreError(f"{plain.path}: a term-major file must be in C order; save it so")
        envelope = replace(plain.envelope, n_samples=n_values)
        return (TraceFile if plain.fortran else cls)(
            plain.path, envelope, tuple(batch), copy=plain.copy
        )

    @property
    def _value(self) -> np.dtype[np.void]:
        return np.dtype(f"V{sample_size(self.envelope.sample_format)}")

    def _offsets(self, start: int) -> range:
        size, first = self._value.itemsize, len(self.envelope.prelude)
        return range(first + start * size, self._offset(self.n_traces), self.n_traces * size)

    def raw(self, start: int, stop: int) -> Bytes:
        """As they lie in the file: one row for each term."""
        pieces = np.empty((self.envelope.n_samples, stop - start), self._value)
        with self.data.open("rb", buffering=0) as file:
            for offset, piece in zip(self._offsets(start), pieces, strict=True):
                file.seek(offset)
                if file.readinto(piece.view(np.uint8).data) != piece.nbytes:
                    raise LaguerreError("it has become shorter since it was opened")
        return pieces.view(np.uint8)

    def split(
        self, raw: Bytes, start: int, dtype: Any, empty: Empty = np.empty
    ) -> tuple[NDArray[Any], Bytes | None]:
        return decode(
            raw, self.envelope.sample_format, self.envelope.byte_order, dtype, empty
        ).T, None

    def _encoded(
        self, start: int, values: NDArray[Any], headers: Bytes | None, slack: float
    ) -> Bytes:
        """The terms are written in their own type."""
        return np.ascontiguousarray(values.T, values.dtype.newbyteorder("<")).view(np.uint8)

    def _pieces(self, start: int, raw: Bytes) -> Iterable[Piece]:
        return zip(self._offsets(start), raw, strict=True)
