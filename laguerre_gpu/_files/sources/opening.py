"""Opening a file of traces, whose format is known by its content and never by its name."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..._errors import LaguerreError, warn
from ..places import Place, StorageOptions, holds_traces, is_list, is_stream, place
from ..ragged import RaggedFile
from ..remote.ranges import Handle
from ..segy import headers as h
from ..segy import samples
from ..segy.content import SAMPLING
from ..segy.probe import Probe, UnknownFormatError, probe, probe_su_of_length
from ..segy.walking import INDEX_STRIDE
from ..traces import TraceFile, naming
from . import signatures
from .copies import Copy, drain, expand
from .joined import joined
from .mislabelling import warn_if_mislabelled, warn_of_finer_units
from .plain import Opened, open_headerless, open_npy
from .seismograms import OBSPY_FORMATS, open_seismograms

_BYTE_ORDERS = {"little": "<", "big": ">"}
# How many traces are searched for mislabelled samples: in a file that is probed, and in one that
# repeats the layout of another.
_SEARCHED_IF_PROBED = 16
_SEARCHED_IF_ALIKE = 2


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read a file: what the user says of it, and what the job needs of it.

    The caller has checked the numbers.
    """

    dt: float | None = None
    sample_format: str | None = None
    n_samples: int | None = None
    byte_order: str | None = None
    allow_truncated: bool = False
    folder: Path | None = None  # for a temporary copy
    shared: bool = False  # whether other machines must see that copy
    # Whether copies are closed and kept by name, so that a long list does not hold too many open.
    named: bool = False
    scattered: bool = False  # whether the bytes of one block of traces lie all over the file
    storage_options: StorageOptions = field(default=None, repr=False)

    def __post_init__(self) -> None:
        formats = list(samples.SEGY_CODES)
        if self.n_samples:  # only a file without headers can be said to be complex
            formats += samples.COMPLEX_FORMATS
        if self.sample_format not in (None, *formats):
            raise LaguerreError(
                f"its samples cannot be read as {self.sample_format!r}: the sample format must be "
                f"one of {', '.join(formats)}"
            )
        if self.byte_order not in (None, *_BYTE_ORDERS):
            raise LaguerreError(
                f'the byte order must be "little" or "big", not {self.byte_order!r}'
            )
        if self.byte_order and not self.n_samples:
            raise LaguerreError("a byte order goes with --samples, for a file without headers")

    def new_copy(self) -> Copy:
        return Copy(self.folder, keeps_name=self.shared or self.named)


def open_traces(source: Any, reading: Reading) -> TraceFile:
    """Open a path, a URL, an open file or bytes. A list of those is opened as one survey."""
    if not is_list(source):
        return _open(place(source, reading.storage_options), reading)
    paths = [place(item, reading.storage_options) for item in source]
    if not paths:
        raise LaguerreError("the list of files is empty")
    reading = replace(reading, named=True)
    first = _open(paths[0], reading)
    latest = first

    def open_next(path: Place) -> TraceFile:
        nonlocal latest
        file = _open_if_alike(path, latest, reading) or _open(path, reading)
        latest = file
        return file

    files = [first, *paths[0].each(open_next, paths[1:])]
    return joined(files) if len(files) > 1 else first


def _open_if_alike(path: Place, known: TraceFile, reading: Reading) -> TraceFile | None:
    """Open a file without a probe, if its headers and its size repeat a proven file's layout.

    That takes a tenth of the time of a probe. Each trace's header is still checked as it is read.
    """
    envelope = known.envelope
    start = len(envelope.prelude)
    has_only_usual_parts = start in (0, h.FILE_HEADER) and not (envelope.ragged or envelope.trailer)
    can_be_a_model = known.proven and has_only_usual_parts and not known.copy
    if not (can_be_a_model and path.is_file()) or _needs_copy(path, reading):
        return None
    n_traces, spare_bytes = divmod(path.size() - start, envelope.trace_size)
    header_counts_traces = any(envelope.prelude[h.span_of(h.TRACE_COUNT)])
    if spare_bytes or n_traces < 2 or (header_counts_traces and n_traces != known.n_traces):
        return None

    samplings = set()
    with path.open("rb") as file:
        prelude = file.read(start)
        for trace in (0, 1, n_traces - 1):
            file.seek(start + trace * envelope.trace_size)
            samplings.add(file.read(h.TRACE_HEADER)[SAMPLING])
    layout_fields = slice(h.INTERVAL[0], None)  # the text and the fields before these may differ
    if prelude[layout_fields] != envelope.prelude[layout_fields] or samplings != {known.sampling}:
        return None

    envelope = replace(envelope, prelude=prelude)
    alike = replace(known, path=path, envelope=envelope, batch=(n_traces,))
    with naming(path):
        _warn_of_misreading(alike, reading, _SEARCHED_IF_ALIKE)
    return alike


def _needs_copy(path: Place, reading: Reading) -> bool:
    """Whether a file cannot be read at random where it is, by all who will read it."""
    if isinstance(path, Path):
        return is_stream(path)
    is_hidden_from_workers = reading.shared and isinstance(path, Handle)
    return is_hidden_from_workers or reading.scattered or not path.seeks()


def _open(path: Place, reading: Reading) -> TraceFile:
    with naming(path):
        if not isinstance(path, Handle) and path.exists() and not holds_traces(path):
            raise LaguerreError("it is a folder or a device, not a file of traces")
        copy, head = _made_readable(path, reading)
        data = place(copy or path)
        with data.open("rb") as file:
            source, shortfall = _open_by_content(path, data, head, file, reading)
        if source.fortran and copy is None and not isinstance(path, Path):
            copy = _copy_of(path, reading)  # Fortran order is read through a memory map
        source = replace(source, copy=source.copy or copy)
        if isinstance(source.copy, Copy) and reading.named:
            source.copy.file.close()

        if shortfall:
            _refuse_or_warn_of_truncation(source, shortfall, reading)
        if reading.dt is not None:
            envelope = replace(source.envelope, dt=reading.dt)
            source = replace(source, envelope=envelope, dt_given=True)
        _refuse_unmet_options(source, reading)
        _warn_of_misreading(source, reading, _SEARCHED_IF_PROBED)
    return source


def _made_readable(path: Place, reading: Reading) -> tuple[Copy | None, bytes]:
    """Copy or expand a file that cannot be read at random where it is.

    Return the copy, if one is needed, and the first bytes of the content.
    """
    copy = _copy_of(path, reading) if _needs_copy(path, reading) else None
    data = place(copy or path)
    head = _head(data)
    compression = signatures.compression(head)
    if compression is None:
        return copy, head
    expanded = reading.new_copy()
    with data.open("rb") as file:
        expand(file, data.size(), compression, expanded, reading.allow_truncated)
    return expanded, _head(place(expanded))


def _copy_of(path: Place, reading: Reading) -> Copy:
    copy = reading.new_copy()
    drain(path, copy)
    return copy


def _head(path: Place) -> bytes:
    with path.open("rb") as file:
        return file.read(signatures.HEAD_BYTES)


def _open_by_content(
    path: Place, data: Place, head: bytes, file: BinaryIO, reading: Reading
) -> Opened:
    """Tell the format, and open the file in that.

    `path` is what the user named. `data` is that or its copy, which `file` has open.
    """
    size = data.size()
    if head.startswith(b"\x93NUMPY"):
        return open_npy(path, file)
    if signatures.compression(head):
        raise LaguerreError("it is compressed twice; expand it once yourself")
    other_format = signatures.format_of(head, size)

    if reading.n_samples:
        # Even so it may be SEG-Y or SU, whose headers must not be taken for samples.
        if probed := _probe_if_it_has_headers(file):
            if reading.sample_format in samples.SEGY_CODES:
                probed = probe(file, reading.sample_format)
            return _open_probed(path, probed)
        if other_format is None or other_format in signatures.WEAK:
            return _open_bare_samples(path, file, size, reading.n_samples, reading)

    # SEG-Y or SU wins over another format's signature only if several trace headers prove it.
    try:
        probed = probe(file, reading.sample_format)
        if probed.proven or other_format is None:
            return _open_probed(path, probed)
    except UnknownFormatError as error:
        if other_format is None:
            raise LaguerreError(
                f"{error}. If it is bare samples, give --samples and --dt, or n_samples= and dt= "
                "in Python"
            ) from None
    except LaguerreError:
        if other_format is None:
            raise
    if other_format not in OBSPY_FORMATS:
        raise signatures.refusal(other_format, head)
    return Opened(open_seismograms(path, data, other_format, reading.new_copy()), shortfall=None)


def _probe_if_it_has_headers(file: BinaryIO) -> Probe | None:
    """A file's probe, if several trace headers or a text header show it to be SEG-Y or SU."""
    with suppress(LaguerreError):
        probed = probe(file, None)
        if probed.proven or probed.envelope.text:
            return probed
    return None


def _open_bare_samples(
    path: Place, file: BinaryIO, size: int, n_samples: int, reading: Reading
) -> Opened:
    """Open a file without headers. If its size does not fit, it may be SU with a wrong count."""
    sample_format = reading.sample_format or "float32"
    order = _BYTE_ORDERS[reading.byte_order or "little"]
    bare = open_headerless(path, size, n_samples, sample_format, order)
    su = probe_su_of_length(file, n_samples) if bare.shortfall else None
    return bare if su is None else _open_probed(path, su)


def _open_probed(path: Place, probed: Probe) -> Opened:
    """Open SEG-Y or SU as its probe lays it out, and give the probe's warning."""
    if probed.warning:
        warn(f"{path}: {probed.warning}")
    batch = (probed.n_traces,)
    if probed.index is None:
        proven = probed.proven and not (probed.warning or probed.shortfall)
        file = TraceFile(path, probed.envelope, batch, dt_claims=probed.dt_claims, proven=proven)
    else:
        file = RaggedFile(
            path,
            probed.envelope,
            batch,
            dt_claims=probed.dt_claims,
            index=probed.index,
            marks=np.arange(0, probed.n_traces, INDEX_STRIDE),
        )
    return Opened(file, probed.shortfall)


def _refuse_or_warn_of_truncation(source: TraceFile, shortfall: str, reading: Reading) -> None:
    if not source.n_traces:
        raise LaguerreError(f"it is truncated: {shortfall}; copy it again")
    if not reading.allow_truncated:
        raise LaguerreError(
            f"it is truncated: {shortfall}; copy it again, or read those with --allow-truncated, "
            "or allow_truncated=True in Python"
        )
    warn(f"{source.path}: it is truncated: {shortfall}. Those {source.n_traces} traces are read")


def _refuse_unmet_options(source: TraceFile, reading: Reading) -> None:
    """Refuse a sample format or a length that the user gave, and that the file overrules."""
    if reading.sample_format not in (None, source.envelope.sample_format):
        raise LaguerreError(
            f"its samples cannot be read as {reading.sample_format!r}: only SEG-Y can be "
            "relabelled freely, and SU to another format of four bytes"
        )
    if reading.n_samples not in (None, source.envelope.n_samples):
        raise LaguerreError(
            f"it has headers, which give {source.envelope.n_samples} samples a trace; leave "
            "--samples out"
        )


def _warn_of_misreading(source: TraceFile, reading: Reading, most_traces: int) -> None:
    if reading.dt is None and source.envelope.dt:
        warn_of_finer_units(source)
    if source.envelope.kind != "npy":
        warn_if_mislabelled(source, most_traces, format_is_given=bool(reading.sample_format))
