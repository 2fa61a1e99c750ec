"""Reading gathers from files into memory, and writing them to files."""

import os
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._backends import to_host
from .._choice.accuracy import BOUNDS
from .._dispatch import checks
from .._dispatch.arrays import as_rows, bare, located
from .._errors import LaguerreError, warn
from .._files.conversion import Conversion, output_kind
from .._files.local import Local
from .._files.places import StorageOptions, named
from .._files.remote.objects import Remote
from .._files.remote.ranges import changed
from .._files.segy.samples import holding_precision, value_type
from .._files.sources.opening import Reading, open_traces
from .._files.staging import staging_for
from .._files.store.files import Entry, entries_of
from .._files.store.format import block_height
from .._files.traces import TraceFile, naming
from .._memory import require_memory
from .._recording import Recording
from .._recording.gathers import Grouping, files_of, gathers_of
from .._steps.writing import Output
from .gather import Gather

# A file's path or URL, its content, an open file, or a list of any of these.
Source = str | os.PathLike[str] | bytes | IO[bytes] | Sequence[Any]

_BYTES_PER_SAMPLE = 8  # as in float64: it sizes the blocks that `write_gather` converts


def checked_reading(dt: float | None, n_samples: int | None, **options: Any) -> Reading:
    """Check what a user says of a file. `options` are the other fields of `Reading`."""
    if dt is not None:
        dt = checks.positive("dt", dt)
    if n_samples is not None:
        n_samples = checks.count("n_samples", n_samples, checks.MAX_SAMPLES)
    return Reading(dt=dt, n_samples=n_samples, **options)


def open_source(
    path: Any, reading: Reading, dtype: DTypeLike | None = None
) -> tuple[TraceFile, np.dtype[Any]]:
    """Open a file of traces. Also return the precision to read it in: `dtype`, or the file's."""
    source = open_traces(path, reading)
    file_precision = holding_precision(source.envelope.sample_format)
    return source, checks.precision(file_precision if dtype is None else dtype)


def read_gather(
    path: Source,
    dt: float | None = None,
    *,
    dtype: DTypeLike | None = None,
    sample_format: str | None = None,
    n_samples: int | None = None,
    byte_order: str | None = None,
    allow_truncated: bool = False,
    storage_options: StorageOptions = None,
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

    Returns
    -------
    Gather
        NumPy traces of shape ``(n_traces, n_samples)``, with the file's headers and delays.

    Raises
    ------
    LaguerreError
        If the file is of no known format, is cut short or does not fit in memory, or if neither it
        nor `dt` gives a step.
    OSError
        If the file cannot be opened.

    Warns
    -----
    LaguerreWarning
        If `allow_truncated` leaves out part of a trace, the samples look mislabelled, the layout
        or the step is in doubt, or traces of different lengths are padded.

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
    storage_options: StorageOptions = None,
) -> Iterator[tuple[Any, Gather]]:
    """Each gather of a file with its key, in order of first appearance.

    `field` says which traces belong together, as for `Store.gathers`. The file need not be sorted,
    and one gather is in memory at a time. The options are those of `read_gather`.

    Yields
    ------
    tuple
        The key, and a `Gather` with traces of shape ``(n_traces, n_samples)``.

    Raises
    ------
    LaguerreError
        As for `read_gather`, and if `field` names no header field of the file or has a wrong number
        of labels.
    OSError
        If the file cannot be opened.

    Warns
    -----
    LaguerreWarning
        As for `read_gather`, and if the traces of one `FieldRecord` come from different sources or
        files.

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
    source.required_dt()  # refuses a file without a step now, and not at the first gather
    # `read_traces` confirms a file at a URL. One on a disk may change between two gathers too.
    revisions = {
        part.data: part.data.revision() for part in source.files if isinstance(part.data, Local)
    }
    with naming(source.path):
        files = entries_of(source)
        gathers = gathers_of(Recording.of_file(source), field, files)

    def read(numbers: NDArray[np.intp], file: Entry | None) -> Gather:
        gather = read_traces(source, numbers, precision, file)
        for part in source.narrowed(numbers[0], numbers[-1] + 1).files:
            if isinstance(part.data, Local) and part.data.revision() != revisions[part.data]:
                raise changed(part.path)
        return gather

    return (
        (key, read(gathers[key], file))
        for key, file in zip(gathers, files_of(gathers, files), strict=True)
    )


def read_traces(
    source: TraceFile,
    numbers: NDArray[np.intp],
    precision: np.dtype[Any],
    file: Entry | None = None,
) -> Gather:
    """Read the traces with the given numbers, which must be in rising order.

    If the source is several files, `file` is the one that holds all of these traces, if known.
    """
    envelope = source.envelope
    dt = source.required_dt()
    count = len(numbers)
    dtype = value_type(envelope.sample_format, precision)
    with naming(source.path):
        # The headers are in memory twice: block by block, and stacked.
        trace_bytes = 2 * envelope.trace_header_size + envelope.n_samples * dtype.itemsize
        advice = "stream it with forward_file or read_gathers"
        require_memory(count * trace_bytes, "reading it whole", advice)

    traces = np.empty((count, envelope.n_samples), dtype)
    recording = Recording.of_file(source)
    blocks: list[Recording] = []
    row = 0
    for start, stop in _consecutive_spans(numbers, block_height(count, envelope.trace_size)):
        traces[row : row + stop - start], headers, _ = source.read(start, stop, precision)
        blocks.append(recording.span_with_headers(headers, start, stop))
        row += stop - start

    for file_read in source.narrowed(numbers[0], numbers[-1] + 1).files:
        if isinstance(file_read.data, Remote):
            file_read.data.confirm()
    return Gather._of(traces, dt, Recording.stacked(blocks).as_in_file(file))


def _consecutive_spans(numbers: NDArray[np.intp], height: int) -> Iterator[tuple[int, int]]:
    """Cut rising trace numbers into gapless spans (start, stop) of at most `height` traces."""
    gaps = np.flatnonzero(np.diff(numbers) != 1) + 1
    for run in np.split(numbers, gaps):
        end = int(run[-1]) + 1
        for start in range(run[0], end, height):
            yield start, min(start + height, end)


def write_gather(
    path: str | os.PathLike[str],
    gather: Gather,
    *,
    format: str | None = None,
    sample_format: str | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Write a gather as "segy", "su", "npy" or "binary": by default as the name's suffix says.

    A gather read from that format keeps its sample format and, byte for byte, its headers. Others
    are written as float32, or in their own precision to .npy.

    Returns
    -------
    None
        The file appears only when it is whole.

    Raises
    ------
    LaguerreError
        If the file exists and `overwrite` is not set, a sample is not finite, or the format cannot
        hold a sample or a delay.
    OSError
        If the file cannot be written.

    Warns
    -----
    LaguerreWarning
        If other programs may misread the file: for example, if only SEG-Y revision 2 holds its
        step.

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
        rows = as_rows(traces, traces.ndim - 1)
        precision = checks.precision_for(traces.dtype)
        checks.require_finite(rows, "sample")
        recording = gather._current_recording()

        kind = output_kind(staging.name, format, recording.envelope)
        dt = checks.positive("dt", gather.dt)
        dtype = checks.holding_type(traces.dtype).name
        conversion = Conversion.to(kind, recording.envelope, traces.shape, dt, dtype, sample_format)
        height = block_height(len(rows), _BYTES_PER_SAMPLE * rows.shape[1])
        warnings: set[str] = set()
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
                stop = start + height
                _, block_warnings = output.write(
                    start, rows[start:stop], recording.span(start, stop)
                )
                warnings.update(block_warnings)
    for warning in sorted(warnings):
        warn(warning)
