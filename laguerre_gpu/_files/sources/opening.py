"""Opening a file of traces, whose format is known by its content and never by its name."""

import re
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
from ..segy import mislabelling, samples
from ..segy.content import SAMPLING
from ..segy.probe import Probe, UnknownFormatError, probe, probe_su_of_length
from ..segy.walking import STRIDE
from ..traces import TraceFile, naming
from . import signatures
from .copies import Copy, drain, expand
from .joined import joined
from .plain import Opened, open_headerless, open_npy
from .seismograms import FORMATS, open_seismograms

_ORDERS = {"little": "<", "big": ">"}
_FINER = {"nano": 1e-3, "pico": 1e-6}
_SPELLED = {"ibm32": "IBM floats", "float32": "IEEE floats"}


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What the user says of a file. The numbers have been checked."""

    dt: float | None = None
    sample_format: str | None = None
    n_samples: int | None = None
    byte_order: str | None = None
    allow_truncated: bool = False
    folder: Path | None = None  # for a temporary copy
    shared: bool = False  # whether other machines must see that
    named: bool = False  # whether there may be too many of those to hold open
    scattered: bool = False  # whether a block lies all over the file
    storage_options: StorageOptions = field(default=None, repr=False)

    def __post_init__(self) -> None:
        names = *samples.SEGY_CODES, *samples.COMPLEX_FORMATS * bool(self.n_samples)
        if self.sample_format not in (None, *names):
            raise LaguerreError(
                f"its samples cannot be read as {self.sample_format!r}: the sample format must be "
                f"one of {', '.join(names)}"
            )
        if self.byte_order not in (None, *_ORDERS):
            raise LaguerreError(
                f'the byte order must be "little" or "big", not {self.byte_order!r}'
            )
        if self.byte_order and not self.n_samples:
            raise LaguerreError("a byte order goes with --samples, for a file without headers")

    def copy(self) -> Copy:
        return Copy(self.folder, self.shared or self.named)


def open_traces(given: Any, reading: Reading) -> TraceFile:
    """One file, or a list of them as one."""
    if not is_list(given):
        return _open(place(given, reading.storage_options), reading)
    paths, reading = (
        [place(own, reading.storage_options) for own in given],
        replace(reading, named=True),
    )
    if not paths:
        raise LaguerreError("the list of files is empty")
    last = [_open(paths[0], reading)]

    def one(path: Place) -> TraceFile:
        last[0] = file = _alike(path, last[0], reading) or _open(path, reading)
        return file

    files = [last[0], *paths[0].each(one, paths[1:])]
    return joined(files) if len(files) > 1 else files[0]


def _alike(path: Place, known: TraceFile, reading: Reading) -> TraceFile | None:
    """The file, if its headers and its size repeat the layout that another has proved.

    That takes a tenth of the time of a probe. Each trace's header is still checked as it is read.
    """
    envelope, size = known.envelope, known.envelope.trace_size
    start, plain = len(envelope.prelude), not (envelope.ragged or envelope.trailer or known.copy)
    if not (
        known.proven and plain and start in (0, h.FILE_HEADER) and path.is_file() and _seeks(path)
    ):
        return None
    count, left = divmod(path.size() - start, size)
    if (
        left
        or count < 2
        or (count != known.n_traces and envelope.prelude[h.TRACE_COUNT[0] :][:8].strip(b"\0"))
    ):
        return None
    with path.open("rb") as file:
        prelude, samplings = file.read(start), set()
        for trace in (0, 1, count - 1):
            file.seek(start + trace * size)
            samplings.add(file.read(h.TRACE_HEADER)[SAMPLING])
    if prelude[h.INTERVAL[0] :] != envelope.prelude[h.INTERVAL[0] :] or samplings != {
        known.sampling
    }:
        return None
    source = replace(known, path=path, envelope=replace(envelope, prelude=prelude), batch=(count,))
    with naming(path):
        _warn_of_doubts(source, reading, 2)
    return source


def _seeks(path: Place) -> bool:
    return not is_stream(path) if isinstance(path, Path) else path.seeks()


def _open(path: Place, reading: Reading) -> TraceFile:
    copy, local = None, isinstance(path, Path)
    with naming(path):
        if not isinstance(path, Handle) and path.exists() and not holds_traces(path):
            raise LaguerreError("it is a folder or a device, not a file of traces")
        private = reading.shared and isinstance(path, Handle)
        if private or not _seeks(path) or (reading.scattered and not local):
            drain(path, copy := reading.copy())
        if name := signatures.compression(head := _head(packed := place(copy or path))):
            expanded = reading.copy()
            with packed.open("rb") as file:
                expand(file, packed.size(), name, expanded, reading.allow_truncated)
            copy, head = expanded, _head(place(expanded))
        with (data := place(copy or path)).open("rb") as file:
            source, shortfall = _opened(path, data, head, file, reading)
        if source.fortran and not (local or copy):
            drain(path, copy := reading.copy())
        source = replace(source, copy=source.copy or copy)
        if isinstance(source.copy, Copy) and reading.named:
            source.copy.file.close()

        if shortfall and not (reading.allow_truncated and source.n_traces):
            option = ", or read those with --allow-truncated, or allow_truncated=True in Python"
            remedy = "copy it again" + option * bool(source.n_traces)
            raise LaguerreError(f"it is truncated: {shortfall}; {remedy}")
        if shortfall:
            warn(f"{path}: it is truncated: {shortfall}. Those {source.n_traces} traces are read")
        if reading.dt is not None:
            source = replace(
                source, envelope=replace(source.envelope, dt=reading.dt), dt_given=True
            )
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
        _warn_of_doubts(source, reading, 16)
    return source


def _head(path: Place) -> bytes:
    with path.open("rb") as file:
        return file.read(signatures.HEAD_BYTES)


def _opened(path: Place, data: Place, head: bytes, file: BinaryIO, reading: Reading) -> Opened:
    size = data.size()
    if head.startswith(b"\x93NUMPY"):
        return open_npy(path, file)
    if signatures.compression(head):
        raise LaguerreError("it is compressed twice; expand it once yourself")
    other = signatures.format_of(head, size)
    if reading.n_samples:
        with suppress(LaguerreError):  # its headers would be taken for samples
            if (found := probe(file, None)).proven or found.envelope.text:
                return _seismic(path, found)
        if other is None or other in signatures.WEAK:
            name, order = (
                reading.sample_format or "float32",
                _ORDERS[reading.byte_order or "little"],
            )
            bare, shortfall = open_headerless(path, size, reading.n_samples, name, order)
            if shortfall and (su := probe_su_of_length(file, reading.n_samples)):
                return _seismic(path, su)
            return bare, shortfall
    try:
        found = probe(file, reading.sample_format)
        if found.proven or other is None:
            return _seismic(path, found)
    except UnknownFormatError as error:
        if other is None:
            raise LaguerreError(
                f"{error}. If it is bare samples, give --samples and --dt, or n_samples= and dt= "
                "in Python"
            ) from None
    except LaguerreError:
        if other is None:
            raise
    if other not in FORMATS:
        raise signatures.refusal(other, head)
    return open_seismograms(path, data, other, reading.copy()), None


def _seismic(path: Place, found: Probe) -> Opened:
    if found.doubt:
        warn(f"{path}: {found.doubt}")
    arguments = path, found.envelope, (found.n_traces,), found.dt_claims
    if found.index is None:
        proven = found.proven and not (found.doubt or found.shortfall)
        return TraceFile(*arguments, proven=proven), found.shortfall
    return RaggedFile(
        *arguments, index=found.index, marks=np.arange(0, found.n_traces, STRIDE)
    ), found.shortfall


def _warn_of_doubts(source: TraceFile, reading: Reading, n_traces: int) -> None:
    if reading.dt is None and source.envelope.dt:
        _warn_of_finer_units(source)
    if source.envelope.kind != "npy":
        _warn_if_mislabelled(source, reading, n_traces)


def _warn_of_finer_units(source: TraceFile) -> None:
    """Radar codes write picoseconds or nanoseconds in the fields for microseconds."""
    text = source.envelope.prelude[: h.TEXT]
    if unit := re.search(
        r"(pico|nano)[ -]?sec", (text.decode("latin-1") + text.decode("cp037")).lower()
    ):
        dt = source.required_dt()
        warn(
            f"{source.path}: dt is read as {dt * 1e6:g} µs, but the text header speaks of "
            f"{unit[1]}seconds; if it is in those, use --dt {dt * _FINER[unit[1]]:g}, or "
            "dt= in Python"
        )


def _warn_if_mislabelled(source: TraceFile, reading: Reading, most: int) -> None:
    envelope, name = source.envelope, source.envelope.sample_format
    if samples.sample_size(name) != 4:
        return
    count = max(1, min(source.n_traces, most, (1 << 22) // envelope.trace_size))
    chosen = np.linspace(0, source.n_traces - 1, count).astype(int)
    rows = source.data.each(lambda i: source.raw(i, i + 1), chosen.tolist())
    raw = np.vstack([row[:, envelope.trace_header_size :] for row in rows])
    words = raw.view(envelope.byte_order + "u4").astype(np.uint32).ravel()[: 1 << 18]
    if envelope.kind == "binary" and name == "float32" and mislabelling.looks_swapped(words):
        other = "big" if envelope.byte_order == "<" else "little"
        warn(
            f"{source.path}: the samples look {other}-endian; if so, use --byte-order {other}, or "
            f'byte_order="{other}" in Python'
        )
    elif not reading.sample_format and (suspicion := mislabelling.suspicion(words, name)):
        likelier, reason = suspicion
        warn(
            f"{source.path}: the samples look mislabelled: they are read as "
            f"{_SPELLED.get(name, name)}, but {reason}. For {_SPELLED.get(likelier, likelier)} use "
            f'--sample-format {likelier}, or sample_format="{likelier}" in Python'
        )
