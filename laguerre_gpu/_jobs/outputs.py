"""The files of traces that an inverse writes: one, or each of those that a store was made from."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files.checksum import checksum
from .._files.places import Named
from .._files.sources.joined import Spans
from .._files.traces import Piece
from .._recording import Recording


@dataclass(frozen=True)
class Outputs:
    """Several output files, addressed as one run of traces."""

    spans: Spans
    folder: Named | None  # that holds them, if there is one

    def create(self) -> None:
        if self.folder is not None:
            self.folder.mkdir()
        for output in self.spans.files:
            output.file.create()

    def write(
        self, start: int, traces: NDArray[Any], recording: Recording, edges: list[Any] | None
    ) -> tuple[int, list[str]]:
        """Write a block, and return its checksum and any warnings."""
        sums, warnings = [], []
        for output, first, _, place in self.spans.over(start, start + len(traces)):
            pieces: list[Piece] | None = None if edges is None else []
            part = recording.span(place.start, place.stop)
            written, found = output.write(first, traces[place], part, pieces)
            sums.append(written)
            warnings += found
            if edges is not None and pieces:
                edges.append((output.first, pieces))
        return _joined(sums), warnings

    def put(self, edges: Iterable[tuple[int, list[Piece]]]) -> None:
        for first, pieces in edges:
            next(self.spans.over(first, first + 1))[0].file.put(pieces)

    def checksum(self, start: int, stop: int) -> int:
        return _joined([o.file.checksum(a, b) for o, a, b, _ in self.spans.over(start, stop)])

    def narrowed(self, start: int, stop: int) -> "Outputs":
        return replace(self, spans=self.spans.narrowed(start, stop))


def _joined(sums: list[int]) -> int:
    return sums[0] if len(sums) == 1 else checksum(np.array(sums))
