"""Whole gathers in memory, from and to files."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._backends import to_host
from .._choice.accuracy import BOUNDS
from .._dispatch import checks
from .._dispatch.arrays import as_rows, bare, located
from .._dispatch.units import plain
from .._errors import LaguerreError, warn
from .._files.conversion import Conversion, output_kind
from .._files.layout import Envelope
from .._files.ragged import dropped, file_to_write
from .._files.segy import headers as h
from .._files.segy.samples import Bytes, holding_precision, value_type
from .._files.sources.opening import Reading, open_traces
from .._files.staging import Staging
from .._files.store.format import block_height
from .._files.traces import TraceFile, naming
from .._memory import require_memory


@dataclass(frozen=True, eq=False)
class Gather:
    """Traces of shape (trace, sample), `dt` in seconds, and each trace's delay in seconds.

    ``dataclasses.replace(gather, traces=new)`` keeps the headers for `write_gather`.

    Examples
    --------
    >>> lg.Gather(np.zeros((24, 500)), dt=0.004)
    Gather(shape=(24, 500), dt=0.004)
    """

    traces: Any = field(repr=False)
    dt: float
    delay: Any = field(default=0.0, repr=False)
    _envelope: Envelope | None = field(default=None, repr=False, kw_only=True)
    _headers: Bytes | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        vars(self).update(dt=plain("dt", self.dt), delay=plain("delay", self.delay))

    @property
    def headers(self) -> Mapping[Any, NDArray[Any]]:
        """Trace header fields by segyio's names, such as ``headers["offset"]``. Read-only."""
        if self._headers is None or self._envelope is None:
            return {}
        return h.TraceHeaders(self._headers, self._envelope.byte_order)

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


def delays_of(envelope: Envelope | None, headers: Bytes | None, count: int) -> NDArray[np.float64]:
    if envelope is None or headers is None:
        return np.zeros(count)
    return h.delays(headers, envelope.byte_order, envelope.kind == "su")


def checked_reading(dt: Any, n_samples: Any, **options: Any) -> Reading:
    dt = None if dt is None else checks.positive("dt", dt)
    if n_samples is not None:
        n_samples = checks.count("n_samples", n_samples, checks.MAX_SAMPLES)
    return Reading(dt=dt, n_samples=n_samples, **options)


def open_source(
    path: str | os.PathLike[str], reading: Reading, dtype: DTypeLike | None = None
) -> tuple[TraceFile, np.dtype[Any]]:
    """A trace file, and the precision to read it in."""
    source = open_traces(path, reading)
    natural = holding_precision(source.envelope.sample_format)
    return source, checks.precision(natural if dtype is None else dtype)


def read_gather(
    path: str | os.PathLike[str],
    dt: float | None = None,
    *,
    dtype: DTypeLike | None = None,
    sample_format: str | None = None,
    n_samples: int | None = None,
    byte_order: str | None = None,
    allow_truncated: bool = False,
) -> Gather:
    """Read a file of traces, whose format is detected from its content.

    Parameters
    ----------
    path
        The file, a named pipe, or "-" for standard input. It may be compressed.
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
    )
    source, precision = open_source(path, reading, dtype)
    envelope, count, step = source.envelope, source.n_traces, source.required_dt()
    size = envelope.trace_header_size
    with naming(source.path):
        kind = value_type(envelope.sample_format, precision)
        needed = count * (size + envelope.n_samples * kind.itemsize)
        require_memory(needed, "reading it whole", "stream it with forward_file")
        traces = np.empty((count, envelope.n_samples), kind)
        headers = np.empty((count, size), np.uint8) if size else None
        height = block_height(count, envelope.trace_size)
        for start in range(0, count, height):
            stop = min(start + height, count)
            traces[start:stop], block = source.split(source.raw(start, stop), start, precision)
            if headers is not None and block is not None:
                headers[start:stop] = block
    delay = delays_of(envelope, headers, count) if source.delays is None else source.delays
    return Gather(traces, step, delay, _envelope=envelope, _headers=headers)


def write_gather(
    path: str | os.PathLike[str],
    gather: Gather,
    *,
    format: str | None = None,
    sample_format: str | None = None,
    overwrite: bool = False,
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
    staging = Staging(path, overwrite)
    with naming(staging.name):
        traces, axis = located("traces", gather.traces, None, "time")
        traces = np.moveaxis(to_host(bare("traces", traces)), axis, -1)
        rows, precision = as_rows(traces, traces.ndim - 1), checks.precision_for(traces.dtype)
        checks.require_finite(rows, "sample")
        source, given = gather._envelope, gather._headers
        if given is not None and len(given) != len(rows):
            raise LaguerreError(
                f"the gather has {len(rows)} traces and {len(given)} trace headers; write "
                "Gather(traces, dt) for new headers"
            )
        delay = checks.parameter("delay", gather.delay, signed=True).ravel()
        if len(delay) != len(rows) and (delay != delay[:1]).any():
            raise LaguerreError(f"the gather has {len(rows)} traces and {len(delay)} delays")
        delay = np.resize(delay, len(rows))

        kind, dt = output_kind(Path(path), format, source), checks.positive("dt", gather.dt)
        held = checks.holding_type(traces.dtype).name
        conversion = Conversion.to(kind, source, traces.shape, dt, held, sample_format)
        target, height = conversion.target, block_height(len(rows), 8 * rows.shape[1])
        slack, doubts = BOUNDS[precision.name], {""}
        with staging.held():
            blocks = np.split(given, range(height, len(rows), height)) if given is not None else ()
            file = file_to_write(staging.result, target, traces.shape[:-1], height, blocks)
            file.create()
            for start in range(0, len(rows), height):
                part = slice(start, start + height)
                own = None if given is None else given[part]
                headers = conversion.trace_headers(own, start, len(rows[part]))
                if headers is not None:
                    _set_delays(headers, target, delay[part])
                file.write(start, rows[part], headers, slack)
                doubts |= {conversion.doubt(own), dropped(rows[part], headers, target, slack)}
    for doubt in sorted(doubts - {""}):
        warn(f"{path}: {doubt}")


def _set_delays(headers: Bytes, envelope: Envelope, delay: NDArray[np.float64]) -> None:
    if not np.array_equal(delays_of(envelope, headers, len(delay)), delay):
        order, su = envelope.byte_order, envelope.kind == "su"
        times = h.get_times(headers, order, su)
        times[h.TIMES.index(h.DELAY)] = 1000 * delay
        h.set_times(headers, times, order, su)
