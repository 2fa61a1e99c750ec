"""The files of traces that an inverse writes: one, or each of those that a store was made from."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._files.checksum import checksum
from .._files.places import Named
from .._files.sources.joined import Spans
from .._files.traces import Piece
from .._recording import Recording

# The bytes that a block left unwritten in one file, after the number of that file's first trace.
FileEdges: TypeAlias = tuple[int, list[Piece]]


@dataclass(frozen=True)
class Outputs:
    """Several output files, addressed as one run of traces."""

    spans: Spans  # of `Output` objects
    folder: Named | None  # to create for the files; None if the output is a lone file

    def create(self) -> None:
        if self.folder is not None:
            self.folder.mkdir(exist_ok=True)
        for output in self.spans.files:
            output.file.create()

    def write(
        self, start: int, traces: NDArray[Any], recording: Recording, edges: list[FileEdges] | None
    ) -> tuple[int, list[str]]:
        """Write a block, and return its checksum and any warnings.

        With `edges`, bytes that share a page with another block go there, for one process to `put`.
        """
        checksums = []
        warnings = []
        for output, start_in_file, _, rows in self.spans.over(start, start + len(traces)):
            pieces: list[Piece] | None = None if edges is None else []
            part = recording.span(rows.start, rows.stop)
            written, file_warnings = output.write(start_in_file, traces[rows], part, pieces)
            checksums.append(written)
            warnings += file_warnings
            if edges is not None and pieces:
                edges.append((output.first, pieces))
        return _joined_checksum(checksums), warnings

    def put(self, edges: Iterable[FileEdges]) -> None:
        """Write the bytes that `write` left in its `edges`."""
        for first_trace, pieces in edges:
            output, *_ = next(self.spans.over(first_trace, first_trace + 1))
            output.file.put(pieces)

    def checksum(self, start: int, stop: int) -> int:
        """Read a block back, and return what `write` returned if the block is still intact."""
        checksums = [
            output.file.checksum(start_in_file, stop_in_file)
            for output, start_in_file, stop_in_file, _ in self.spans.over(start, stop)
        ]
        return _joined_checksum(checksums)

    def narrowed(self, start: int, stop: int) -> "Outputs":
        """The outputs that hold these traces, to be sent to a worker."""
        return replace(self, spans=self.spans.narrowed(start, stop))


def _joined_checksum(checksums: list[int]) -> int:
    """The checksum of a block, from those of its parts in each file."""
    return checksums[0] if len(checksums) == 1 else checksum(np.array(checksums))
