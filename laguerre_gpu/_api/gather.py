"""Whole gathers in memory, from and to files."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._backends import to_host
from .._choice.accuracy import BOUNDS
from .._dispatch import checks
from .._dispatch.arrays import as_rows, bare, indexed, located, on_host
from .._dispatch.units import has_unit, plain
from .._errors import LaguerreError, warn
from .._files.conversion import Conversion, output_kind
from .._files.places import Options, named
from .._files.remote.objects import Remote
from .._files.remote.staging import staging_for
from .._files.segy import headers as h
from .._files.segy.samples import holding_precision, value_type
from .._files.sources.opening import Reading, open_traces
from .._files.store.files import entries_of
from .._files.store.format import block_height
from .._files.traces import TraceFile, naming
from .._memory import require_memory
from .._recording import Recording
from .._recording.fields import is_word, word_of
from .._recording.gathers import Grouping, gathers_of
from .._recording.selection import selected_traces
from .._steps.writing import Output

Source = str | os.PathLike[str] | bytes | IO[bytes] | Sequence[Any]


@dataclass(frozen=True, eq=False, init=False)
class Gather:
    """Traces of shape (trace, sample), `dt` in seconds, and each trace's delay in seconds.

    The delay is the time from the shot to the first sample. `headers` sets fields by segyio's
    names, to one number or one for each trace. Indexing selects traces with their headers.
    ``dataclasses.replace`` changes `traces`, `dt`, `delay` or some `headers`, and keeps the rest.

    Examples
    --------
    >>> gather = lg.Gather(np.zeros((24, 500)), dt=0.004, headers={"offset": 25 * np.arange(24)})
    >>> gather[gather.headers["offset"] < 100]
    Gather(shape=(4, 500), dt=0.004)
    """

    traces: Any = field(repr=False)
    dt: float
    delay: Any = field(default=0.0, repr=False)
    # What the gather came with. The fields above may have been replaced since, so ask `_recorded`.
    _recording: Recording = field(default=Recording.blank(), repr=False, kw_only=True)

    def __init__(
        self,
        traces: Any,
        dt: float,
        delay: Any = 0.0,
        *,
        headers: Mapping[Any, Any] | None = None,
        _recording: Recording | None = None,
    ) -> None:
        if headers is not None and not isinstance(headers, Mapping):
            raise LaguerreError(
                f"headers must map names to values, not be a {type(headers).__name__}"
            )
        object.__setattr__(self, "traces", traces)
        object.__setattr__(self, "dt", plain("dt", dt))
        object.__setattr__(self, "delay", plain("delay", delay))
        object.__setattr__(self, "_recording", _recording or Recording.blank())
        if headers:
            recording = self._with_headers(headers)
            object.__setattr__(self, "delay", recording.delay)
            object.__setattr__(self, "_recording", recording)
        elif self._recording.has_headers:
            with suppress(LaguerreError):  # traces that do not match are refused when they are used
                object.__setattr__(self, "_recording", self._recorded())

    @classmethod
    def _of(cls, traces: Any, dt: float, recording: Recording) -> "Gather":
        return cls(traces, dt, recording.delay, _recording=recording)

    def _with_headers(self, headers: Mapping[Any, Any]) -> Recording:
        """The gather's recording with these fields set. A delay among them becomes the gather's."""
        before = self._recorded()
        after = _with_fields(before, headers)
        if not np.allclose(before.delay, after.delay):
            conflict = "delay and the header field DelayRecordingTime differ"
            if not before.has_headers and before.has_delays:
                raise LaguerreError(f"{conflict}; give one")
            if before.has_headers and (before.delay.ravel() != self._recording.delay.ravel()).any():
                warn(f"{conflict}, and the field is used; give one")
        return after

    def _recorded(self, axis: int | None = None) -> Recording:
        """The recording of the traces as they are now, with time along `axis`.

        It refuses headers or delays that do not match the traces.
        """
        traces, axis = located("traces", self.traces, axis, "time")
        batch = tuple(traces.shape[:axis] + traces.shape[axis + 1 :])
        count, recording = math.prod(batch), self._recording
        if recording.has_headers and recording.n_traces != count:
            raise LaguerreError(
                f"the gather has {count} traces and {recording.n_traces} trace headers; index the "
                "gather to keep them in step, or write Gather(traces, dt) for new headers"
            )
        delay = checks.parameter("delay", self.delay, signed=True).ravel()
        if len(delay) != count and (delay != delay[:1]).any():
            raise LaguerreError(f"the gather has {count} traces and {len(delay)} delays")
        recording = recording.shaped(batch).with_sampling(traces.shape[axis], self.dt)
        return recording.with_delay(np.resize(delay, count).reshape(batch))

    def _recorded_or_as_it_came(self) -> Recording:
        """Headers can be read even where they no longer match the traces."""
        with suppress(LaguerreError):
            return self._recorded()
        return self._recording

    @property
    def _batch(self) -> tuple[int, ...]:
        traces, axis = located("traces", self.traces, None, "time")
        return tuple(traces.shape[:axis] + traces.shape[axis + 1 :])

    @property
    def headers(self) -> Mapping[Any, NDArray[Any]]:
        """Trace header fields by segyio's names, such as ``headers["offset"]``.

        ``headers[201, "f4"]`` is any word, by its first byte from 1 and its NumPy type. Each field
        is a copy; ``dataclasses.replace(gather, headers={...})`` gives a gather with new values.
        """
        return self._recorded_or_as_it_came().headers

    @property
    def positions(self) -> Mapping[str, NDArray[np.float64]]:
        """`source_x`, `_y` and `_z`, and the same for `receiver`, with their scalars applied.

        They are in the file's own unit. z is the elevation, so a source's depth lowers it. It
        warns of a scalar that the standard does not allow, and of coordinates that are angles.
        """
        return self._recorded_or_as_it_came().positions

    def __getitem__(self, index: Any) -> "Gather":
        """Select traces by a number, a slice, a list or a mask."""
        traces, axis = located("traces", self.traces, None, "time")
        recording = self._recorded()
        selected = recording.take(selected_traces(on_host(index), recording.batch))
        return Gather._of(indexed(traces, axis, index)[0], self.dt, selected)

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
        envelope = self._recording.envelope
        return envelope.text if envelope else ""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recording": self._recording.state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        recording = Recording.of_pickled_gather(state)
        Gather.__init__(self, state["traces"], state["dt"], state["delay"], _recording=recording)

    def __repr__(self) -> str:
        return f"Gather(shape={np.shape(self.traces)}, dt={self.dt:g})"


def _with_fields(recording: Recording, headers: Mapping[Any, Any]) -> Recording:
    """Set a user's header fields. A delay with a unit is converted, and any other unit refused."""
    if isinstance(headers, type(recording.headers)):  # another gather's, which have no units
        return recording.with_fields(headers)
    fields, delay = {}, None
    for key, values in headers.items():
        if not has_unit(values):
            fields[key] = to_host(plain("a header field", values))
        elif word_of(key) == h.DELAY and not is_word(key):
            delay = checks.parameter("delay", values, signed=True)
        else:
            raise LaguerreError(
                f"the header field {key} holds plain numbers, in the file's own unit and under its "
                "scalar, and these have a unit; convert them, and give the numbers alone"
            )
    recording = recording.with_fields(fields)
    if delay is None:
        return recording
    if delay.shape not in ((), recording.batch):
        raise LaguerreError(f"the gather has {recording.n_traces} traces and {delay.size} delays")
    return recording.with_delay(delay)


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
    field: Grouping = "FieldRecord",
    *,
    dt: float | None = None,
    dtype: DTypeLike | None = None,
    sample_format: str | None = None,
    n_samples: int | None = None,
    byte_order: str | None = None,
    allow_truncated: bool = False,
    storage_options: Options = None,
) -> Iterator[tuple[Any, Gather]]:
    """Each gather of a file with its key, in order of first appearance.

    `field` says which traces belong together, as for `Store.gathers`. The file need not be sorted,
    and one gather is in memory at a time. The options are those of `read_gather`.

    Examples
    --------
    >>> for shot, gather in lg.read_gathers("shot.sgy", "FieldRecord"):
    ...     print(gather)
    Gather(shape=(240, 1000), dt=0.004)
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
    source.required_dt()
    with naming(source.path):
        gathers = gathers_of(Recording.of_file(source), field, entries_of(source))
    return ((key, read_traces(source, numbers, precision)) for key, numbers in gathers.items())


def read_traces(source: TraceFile, numbers: NDArray[np.intp], precision: np.dtype[Any]) -> Gather:
    """Read the traces with the given numbers, which must be in rising order."""
    envelope, dt, count = source.envelope, source.required_dt(), len(numbers)
    kind = value_type(envelope.sample_format, precision)
    with naming(source.path):
        needed = count * (2 * envelope.trace_header_size + envelope.n_samples * kind.itemsize)
        require_memory(needed, "reading it whole", "stream it with forward_file or read_gathers")
    traces = np.empty((count, envelope.n_samples), kind)
    recording, height = Recording.of_file(source), block_height(count, envelope.trace_size)
    parts: list[Recording] = []
    done = 0
    for run in np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1):
        for start in range(run[0], run[-1] + 1, height):
            stop = min(start + height, int(run[-1]) + 1)
            traces[done : done + stop - start], headers, _ = source.read(start, stop, precision)
            parts.append(recording.span_from(headers, start, stop))
            done += stop - start
    for file in source.narrowed(numbers[0], numbers[-1] + 1).files:
        if isinstance(file.data, Remote):
            file.data.confirm()
    return Gather._of(traces, dt, Recording.stacked(parts))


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
        recording = gather._recorded()

        kind = output_kind(staging.name, format, recording.envelope)
        dt, held = checks.positive("dt", gather.dt), checks.holding_type(traces.dtype).name
        conversion = Conversion.to(kind, recording.envelope, traces.shape, dt, held, sample_format)
        height, warnings = block_height(len(rows), 8 * rows.shape[1]), set()
        with staging.held():
            output = Output.laid_out(
                staging.name,
                staging.result,
                conversion,
                recording,
                batch=traces.shape[:-1],
                height=height,
                slack=BOUNDS[precision.name],
            )
            output.file.create()
            for start in range(0, len(rows), height):
                block = rows[start : start + height]
                warnings.update(
                    output.write(start, block, recording.span(start, start + height))[1]
                )
    for warning in sorted(warnings):
        warn(warning)
