"""The files of traces that an inverse writes: one, or each of those that a store was made from."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import PurePosixPath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import LaguerreError
from .._files.checksum import checksum
from .._files.conversion import SUFFIXES, Conversion
from .._files.places import Named
from .._files.ragged import dropped, file_to_write
from .._files.records import Headed, Records, set_delays
from .._files.segy import headers as h
from .._files.sources.joined import Spans
from .._files.traces import Piece, naming


@dataclass(frozen=True)
class Output:
    name: Named  # for messages
    conversion: Conversion
    file: Any
    first: int  # its first trace among all

    @classmethod
    def of(
        cls,
        name: Named,
        path: Named,
        conversion: Conversion,
        batch: tuple[int, ...],
        first: int,
        headed: Headed | None,
        height: int,
    ) -> "Output":
        output = cls(name, conversion, None, first)
        last = first + int(np.prod(batch))
        cuts = [first, *range(first - first % height + height, last, height), last]
        headers = (output.headers(Records.read(headed, *span)) for span in pairwise(cuts) if headed)
        return replace(output, file=file_to_write(path, conversion.target, batch, headers))

    @property
    def n_traces(self) -> int:
        return int(self.file.n_traces)

    def headers(self, records: Records) -> Any:
        """As they were in this file's source."""
        source = self.conversion.source
        if records.raw is None or not (source and records.envelope):
            return None
        return (
            records.raw
            if source.byte_order == records.envelope.byte_order
            else h.swapped(records.raw)
        )


@dataclass(frozen=True)
class Outputs:
    spans: Spans
    slack: float  # of a round trip

    def create(self) -> None:
        for output in self.spans.files:
            output.file.create()

    def write(
        self, start: int, traces: NDArray[Any], records: Records, edges: list[Any] | None
    ) -> tuple[int, list[str]]:
        """Return the checksum of what it has written, and any warnings."""
        sums, doubts = [], []
        for output, first, last, place in self.spans.over(start, start + len(traces)):
            own, target = records.take(np.arange(place.start, place.stop)), output.conversion.target
            values, given = traces[place, : target.n_samples], output.headers(own)
            pieces: list[Piece] | None = None if edges is None else []
            with naming(output.name):
                headers = output.conversion.trace_headers(given, first, last - first)
                found = [_unfit_delays(headers, target, own.delay), output.conversion.doubt(given)]
                sums.append(output.file.write(first, values, headers, self.slack, pieces))
                found.append(dropped(traces[place], headers, target, self.slack))
            doubts += [f"{output.name}: {doubt}" for doubt in found if doubt]
            if edges is not None and pieces:
                edges.append((output.first, pieces))
        return _joined(sums), doubts

    def put(self, edges: Iterable[tuple[int, list[Piece]]]) -> None:
        for first, pieces in edges:
            next(self.spans.over(first, first + 1))[0].file.put(pieces)

    def checksum(self, start: int, stop: int) -> int:
        return _joined([o.file.checksum(a, b) for o, a, b, _ in self.spans.over(start, stop)])

    def narrowed(self, start: int, stop: int) -> "Outputs":
        return replace(self, spans=self.spans.narrowed(start, stop))


def _joined(sums: list[int]) -> int:
    return sums[0] if len(sums) == 1 else checksum(np.array(sums))


def _unfit_delays(headers: Any, envelope: Any, delays: NDArray[np.float64]) -> str:
    if headers is None:
        return ""
    try:
        set_delays(own := headers.copy(), envelope, delays)
    except LaguerreError:
        return "some delays do not fit the trace headers, and are left out; the store keeps them"
    headers[...] = own
    return ""


def safe_names(names: Iterable[str], suffix: str | None) -> list[str]:
    """A store may hold any names. These lie within one folder, and differ even without case."""
    taken: dict[str, str] = {}
    counts: dict[str, int] = {}
    for name in names:
        last = re.sub(r'[\x00-\x1f:*?"<>|]', "_", re.split(r"[/\\]", name)[-1])[-100:]
        path = PurePosixPath(last.strip(". ") or "traces")
        keeps = suffix is None or SUFFIXES.get(path.suffix.lower()) == SUFFIXES.get(suffix)
        ending = path.suffix if keeps else suffix
        own = first = f"{path.stem}{ending}"
        while own.casefold() in taken:
            counts[first] = counts.get(first, 1) + 1
            own = f"{path.stem}-{counts[first]}{ending}"
        taken[own.casefold()] = own
    return list(taken.values())
