"""Whole gathers in memory, from and to files."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._backends import to_host
from .._choice.accuracy import BOUNDS
from .._dispatch import checks
from .._dispatch.arrays import as_rows, bare, indexed, located, on_host
from .._dispatch.units import plain
from .._errors import LaguerreError, warn
from .._files.conversion import Conversion, output_kind
from .._files.layout import Envelope
from .._files.places import Options, named
from .._files.ragged import dropped, file_to_write
from .._files.records import Records, chosen_traces, groups, headers_of, set_delays
from .._files.remote.objects import Remote
from .._files.remote.staging import staging_for
from .._files.segy import headers as h
from .._files.segy.samples import Bytes, holding_precision, value_type
from .._files.sources.opening import Reading, open_traces
from .._files.store.format import block_height
from .._files.traces import TraceFile, is_padded, naming
from .._memory import require_memory

Source = str | os.PathLike[str] | bytes | IO[bytes] | Sequence[Any]


@dataclass(frozen=True, eq=False, init=False)
class Gather:
    """Traces of shape (trace, sample), `dt` in seconds, and each trace's delay in seconds.

    `headers` sets fields by segyio's names, to one whole number or one for each trace. Indexing
    selects traces with their headers. ``dataclasses.replace(gather, traces=new)`` keeps them too.

    Examples
    --------
    >>> gather = lg.Gather(np.zeros((24, 500)), dt=0.004, headers={"offset": 25 * np.arange(24)})
    >>> gather[gather.headers["offset"] < 100]
    Gather(shape=(4, 500), dt=0.004)
    """

    traces: Any = field(repr=False)
    dt: float
    delay: Any = field(default=0.0, repr=False)
    _envelope: Envelope | None = field(default=None, repr=False, kw_only=True)
    _headers: Bytes | None = field(default=None, repr=False, kw_only=True)

    def __init__(
        self,
        traces: Any,
        dt: float,
        delay: Any = 0.0,
        *,
        headers: Mapping[Any, Any] | None = None,
        _envelope: Envelope | None = None,
        _headers: Bytes | None = None,
    ) -> None:
        vars(self).update(traces=traces, dt=plain("dt", dt), delay=plain("delay", delay))
        vars(self).update(_envelope=_envelope, _headers=_headers)
        if headers is not None and not isinstance(headers, Mapping):
            raise LaguerreError(
                f"headers must map names to values, not be a {type(headers).__name__}"
            )
        if headers:
            before = self._records()
            records = before.with_fields({key: to_host(values) for key, values in headers.items()})
            if (
                _headers is None
                and before.delay.any()
                and not np.allclose(before.delay, records.delay)
            ):
                raise LaguerreError(
                    "delay and the header field DelayRecordingTime differ; give one"
                )
            vars(self).update(vars(Gather._of(traces, self.dt, records)))

    @classmethod
    def _of(cls, traces: Any, dt: float, records: Records) -> "Gather":
        raw = records.shaped((-1,)).raw
        return cls(traces, dt, records.delay, _envelope=records.envelope, _headers=raw)

    @property
    def _batch(self) -> tuple[int, ...]:
        traces, axis = located("traces", self.traces, None, "time")
        return tuple(traces.shape[:axis] + traces.shape[axis + 1 :])

    def _records(self, batch: tuple[int, ...] | None = None) -> Records:
        """For traces of this shape. It refuses headers or delays that do not match them."""
        batch = self._batch if batch is None else batch
        count, given = math.prod(batch), self._headers
        if given is not None and len(given) != count:
            raise LaguerreError(
                f"the gather has {count} traces and {len(given)} trace headers; index the gather "
                "to keep them in step, or write Gather(traces, dt) for new headers"
            )
        delay = checks.parameter("delay", self.delay, signed=True).ravel()
        if len(delay) != count and (delay != delay[:1]).any():
            raise LaguerreError(f"the gather has {count} traces and {len(delay)} delays")
        return Records(self._envelope, given, np.resize(delay, count)).shaped(batch)

    @property
    def headers(self) -> Mapping[Any, NDArray[Any]]:
        """Trace header fields by segyio's names, such as ``headers["offset"]``. Read-only."""
        raw, batch = self._headers, np.shape(self.traces)[:-1]
        if raw is not None and math.prod(batch) == len(raw):
            raw = raw.reshape(*batch, -1)
        return Records(self._envelope, raw, np.zeros(0)).headers

    @property
    def positions(self) -> Mapping[str, NDArray[np.float64]]:
        """`source_x`, `_y` and `_z`, and the same for `receiver`, with their scalars applied.

        They are in the file's own unit. z is the elevation, so a source's depth lowers it.
        """
        return h.Positions(self.headers)

    def __getitem__(self, index: Any) -> "Gather":
        """Select traces by a number, a slice, a list or a mask."""
        traces, axis = located("traces", self.traces, None, "time")
        records = self._records().take(chosen_traces(on_host(index), self._batch))
        return Gather._of(indexed(traces, axis, index)[0], self.dt, records)

    def __len__(self) -> int:
        if not self._batch:
            raise TypeError("a Gather of a single trace has no len()")
        return self._batch[0]

    def __bool__(self) -> bool:
        return True

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(to_host(bare("traces", self.traces)), dtype, copy=copy)

    @property
    def text(self) -> str:
        """A SEG-Y file's text header, as plain lines."""
        return self._envelope.text if self._envelope else ""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_envelope": self._envelope and asdict(self._envelope)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(self._envelope, dict):
            vars(self)["_envelope"] = Envelope(**state["_envelope"])

    def __repr__(self) -> str:
        return f"Gather(shape={np.shape(self.traces)}, dt={self.dt:g})"


def checked_reading(dt: Any, n_samples: Any, **options: Any) -> Reading:
    dt = None if dt is None else checks.positive("dt", dt)
    if n_samples is not None:
        n_samples = checks.count("n_samples", n_samples, checks.MAX_SAMPLES)
    return Reading(dt=dt, n_samples=n_samples, **options)


def open_source(
    path: Any, reading: Reading, dtype: DTypeLike | None = None
) -> tuple[TraceFile, np.dtype[Any]]:
    """A trace file, and the precision to read it in."""
    source = open_traces(path, reading)
    natural = holding_precision(source.envelope.sample_format)
    return source, checks.precision(natural if dtype is None else dtype)


def read_gather(
    path: Source,
    dt: float | None = None,
    *,
    dtype: DTypeLike | None = None,
    sample_format: str | None = None,
    n_samples: int | None = None,
    byte_order: str | None = None,
    allow_truncated: bool = False,
    storage_options: Options = None,
) -> Gather:
    """Read a file of traces, whose format is detected from its content.

    Parameters
    ----------
    path
        A path, a URL, an open binary file, bytes, or "-" for standard input. It may be compressed.
        A list of them is read as one.
    dt
        In seconds. It overrides the headers, and is required where they give none.
    dtype
        By default float32, or float64 for samples with more digits.
    sample_format
        It overrides a wrong SEG-Y format code. For a file without headers the default is "float32".
    n_samples
        The samples in a trace, for a file without headers.
    byte_order
        For such a file: "little", which is the default, or "big".
    allow_truncated
        Whether to read the whole traces of a file that is cut short, with a warning.
    storage_options
        For a URL: fsspec's options, such as credentials.

    Examples
    --------
    >>> gather = lg.read_gather("shot.sgy")
    >>> gather.traces.shape, gather.dt, gather.headers["offset"][:3]
    ((240, 1000), 0.004, array([100, 112, 125]))
    """
    reading = checked_reading(
        dt,
        n_samples,
        sample_format=sample_format,
        byte_order=byte_order,
        allow_truncated=allow_truncated,
        storage_options=storage_options,
    )
    source, precision = open_source(path, reading, dtype)
    return read_traces(source, np.arange(source.n_traces), precision)


def read_gathers(
    path: Source,
    field: str = "FieldRecord",
    *,
    dt: float | None = None,
    dtype: DTypeLike | None = None,
    sample_format: str | None = None,
    n_samples: int | None = None,
    byte_order: str | None = None,
    allow_truncated: bool = False,
    storage_options: Options = None,
) -> Iterator[tuple[int, Gather]]:
    """Each value of a header field with its traces, in order of first appearance.

    The file need not be sorted, and one gather is in memory at a time. The options are those of
    `read_gather`.

    Examples
    --------
    >>> for shot, gather in lg.read_gathers("shot.sgy", "FieldRecord"):
    ...     print(gather)
    Gather(shape=(240, 1000), dt=0.004)
    """
    options: Any = {"sample_format": sample_format, "byte_order": byte_order}
    options["storage_options"] = storage_options
    reading = checked_reading(dt, n_samples, allow_truncated=allow_truncated, **options)
    source, precision = open_source(path, reading, dtype)
    source.required_dt()
    with naming(source.path):
        found = groups(headers_of(source), field)
    return ((value, read_traces(source, numbers, precision)) for value, numbers in found.items())


def read_traces(source: TraceFile, numbers: NDArray[np.intp], precision: np.dtype[Any]) -> Gather:
    """Those of these rising numbers."""
    envelope, dt, count = source.envelope, source.required_dt(), len(numbers)
    kind, parts, done = value_type(envelope.sample_format, precision), [], 0
    with naming(source.path):
        needed = count * (2 * envelope.trace_header_size + envelope.n_samples * kind.itemsize)
        require_memory(needed, "reading it whole", "stream it with forward_file or read_gathers")
    traces, height = (
        np.empty((count, envelope.n_samples), kind),
        block_height(count, envelope.trace_size),
    )
    for run in np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1):
        for start in range(run[0], run[-1] + 1, height):
            stop = min(start + height, int(run[-1]) + 1)
            traces[done : done + stop - start], raw, _ = source.read(start, stop, precision)
            parts.append(Records.read(source, start, stop, raw))
            done += stop - start
    for file in source.narrowed(numbers[0], numbers[-1] + 1).files:
        if isinstance(file.data, Remote):
            file.data.confirm()
    own = replace(envelope, n_samples=0) if is_padded(source.files) else envelope
    return Gather._of(traces, dt, replace(Records.joined(parts), envelope=own))


def write_gather(
    path: str | os.PathLike[str],
    gather: Gather,
    *,
    format: str | None = None,
    sample_format: str | None = None,
    overwrite: bool = False,
    storage_options: Options = None,
) -> None:
    """Write a gather as "segy", "su", "npy" or "binary": by default as the name's suffix says.

    A gather read from that format keeps its sample format and, byte for byte, its headers. Others
    are written as float32, or in their own precision to .npy.

    Examples
    --------
    >>> lg.write_gather("shot.su", lg.read_gather("shot.sgy"))
    """
    if not isinstance(gather, Gather):
        raise LaguerreError(
            f"write_gather takes a Gather(traces, dt), not a {type(gather).__name__}"
        )
    staging = staging_for(named(path, storage_options), overwrite)
    with naming(staging.name):
        traces, axis = located("traces", gather.traces, None, "time")
        traces = np.moveaxis(to_host(bare("traces", traces)), axis, -1)
        rows, precision = as_rows(traces, traces.ndim - 1), checks.precision_for(traces.dtype)
        checks.require_finite(rows, "sample")
        records = gather._records((len(rows),))
        source, given, delay = records.envelope, records.raw, records.delay

        kind, dt = output_kind(staging.name, format, source), checks.positive("dt", gather.dt)
        held = checks.holding_type(traces.dtype).name
        conversion = Conversion.to(kind, source, traces.shape, dt, held, sample_format)
        target, height = conversion.target, block_height(len(rows), 8 * rows.shape[1])
        slack, doubts = BOUNDS[precision.name], {""}
        with staging.held():
            blocks = np.split(given, range(height, len(rows), height)) if given is not None else ()
            file = file_to_write(staging.result, target, traces.shape[:-1], blocks)
            file.create()
            for start in range(0, len(rows), height):
                part = slice(start, start + height)
                own = None if given is None else given[part]
                headers = conversion.trace_headers(own, start, len(rows[part]))
                if headers is not None:
                    set_delays(headers, target, delay[part])
                file.write(start, rows[part], headers, slack)
                doubts |= {conversion.doubt(own), dropped(rows[part], headers, target, slack)}
    for doubt in sorted(doubts - {""}):
        warn(f"{staging.name}: {doubt}")
