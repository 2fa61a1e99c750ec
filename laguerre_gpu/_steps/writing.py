"""Writing traces with their headers, block by block."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from numpy.typing import NDArray

from .._files.conversion import Conversion, unfit_time
from .._files.places import Named
from .._files.ragged import cut_warning, file_to_write
from .._files.segy.headers import set_delays
from .._files.segy.samples import Bytes
from .._files.traces import Piece, TraceFile, naming
from .._recording import Recording


@dataclass(frozen=True)
class Output:
    """One file of traces that is being written."""

    name: Named  # the final name, for messages; until it is whole, the file has a temporary name
    file: TraceFile
    conversion: Conversion
    first: int  # the number of its first trace among all that are written
    slack: float  # the error of a round trip, by which a value may be clipped or cut off
    rounds_delays: bool  # whether a delay that the headers cannot hold is only warned of

    @classmethod
    def laid_out(
        cls,
        name: Named,
        path: Named,
        conversion: Conversion,
        recording: Recording,
        *,
        batch: tuple[int, ...],
        height: int,
        slack: float,
        first: int = 0,
        rounds_delays: bool = False,
    ) -> "Output":
        """The output for traces of the shape `batch`, which start at trace `first` of a recording.

        The file is written at `path`, and messages call it `name`. The recording is written in
        blocks of `height` traces, counted from its trace 0.
        """
        stop = first + math.prod(batch)
        second_block = first - first % height + height
        cuts = [first, *range(second_block, stop, height), stop]
        blocks = (recording.span(*span).in_layout_of(conversion.source) for span in pairwise(cuts))
        headers = (block.header_bytes for block in blocks)
        return cls(
            name=name,
            file=file_to_write(path, conversion.target, batch, headers),
            conversion=conversion,
            first=first,
            slack=slack,
            rounds_delays=rounds_delays,
        )

    @property
    def n_traces(self) -> int:
        return self.file.n_traces

    def write(
        self,
        start: int,
        traces: NDArray[Any],
        recording: Recording,
        edges: list[Piece] | None = None,
    ) -> tuple[int, list[str]]:
        """Write a block from the file's trace `start`. Return its checksum, and any warnings.

        `edges` is as for `TraceFile.write`.
        """
        target = self.conversion.target
        recording = recording.in_layout_of(self.conversion.source)
        warnings = self.conversion.warnings(recording.header_bytes)
        with naming(self.name):
            headers = self.conversion.trace_headers(recording.header_bytes, start, len(traces))
            if headers is not None and recording.table.has_separate_delays:
                warnings += self._set_delays(headers, recording)
            values = traces[:, : target.n_samples]
            checksum = self.file.write(start, values, headers, self.slack, edges)
            warnings.append(cut_warning(traces, headers, target, self.slack))
        return checksum, [f"{self.name}: {warning}" for warning in warnings if warning]

    def _set_delays(self, headers: Bytes, recording: Recording) -> list[str]:
        """Write the recording's delays into the trace headers, and return any warning."""
        target = self.conversion.target
        delays = recording.delay
        is_su = target.kind == "su"
        exact = set_delays(headers, delays, target.byte_order, is_su)
        if exact.all():
            return []
        if not self.rounds_delays:
            raise unfit_time(delays[exact.argmin()], target.kind)
        return [
            "some delays do not fit the trace headers, which get the nearest that they hold; the "
            "store keeps them"
        ]
