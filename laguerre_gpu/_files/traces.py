"""Reading and writing blocks of traces in SEG-Y, SU and .npy files.

Nothing stays open or mapped between blocks, so memory stays flat, and threads and processes can
work on different blocks of one file.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from .. import _compiled
from .._errors import LaguerreError, warn
from .checksum import checksum
from .flushing import start_flush
from .layout import Envelope
from .segy import headers as h
from .segy import samples
from .segy.probe import Probe, lined_up, probe
from .segy.samples import Bytes, Empty


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of a refusal."""
    try:
        yield
    except LaguerreError as error:
        if str(error).startswith(f"{path}"):
            raise
        raise type(error)(f"{path}: {error}") from None


def _read_bytes(path: Path, offset: int, shape: tuple[int, ...]) -> Bytes:
    raw = np.empty(shape, np.uint8)
    with path.open("rb") as file:
        file.seek(offset)
        if file.readinto(raw.data) != raw.size:
            raise LaguerreError("it has become shorter since it was opened")
    return raw


@dataclass(frozen=True)
class TraceFile:
    """A file of `batch` traces, in order."""

    path: Path
    envelope: Envelope
    batch: tuple[int, ...]
    dt_claims: str = "a .npy file has no header for it"
    dt_given: bool = False
    fortran: bool = False

    @property
    def n_traces(self) -> int:
        return math.prod(self.batch)

    def required_dt(self) -> float:
        if self.envelope.dt is None:
            raise LaguerreError(
                f"{self.path}: dt is missing or ambiguous ({self.dt_claims}); give it in seconds "
                "with --dt, or dt= in Python"
            )
        return self.envelope.dt

    def _offset(self, trace: int) -> int:
        return len(self.envelope.prelude) + trace * self.envelope.trace_size

    def raw(self, start: int, stop: int) -> Bytes:
        """The bytes of each trace, header included."""
        envelope = self.envelope
        if not self.fortran:
            return _read_bytes(self.path, self._offset(start), (stop - start, envelope.trace_size))
        where = np.unravel_index(np.arange(start, stop), self.batch)
        return np.ascontiguousarray(np.load(self.path, mmap_mode="r")[where]).view(np.uint8)

    def split(
        self, raw: Bytes, start: int, dtype: Any, empty: Empty = np.empty
    ) -> tuple[NDArray[Any], Bytes | None]:
        """The samples and the headers of the traces from `start`."""
        envelope, size = self.envelope, self.envelope.trace_header_size
        name, order = envelope.sample_format, envelope.byte_order
        if size:
            self._check_headers(raw[:, : h.TRACE_HEADER], start)
        values = samples.decode(raw[:, size:], name, order, dtype, empty)
        if name in ("ibm32", "float64", "complex128") and values.real.dtype == np.float32:
            self._check_range(raw[:, size:], values, start)
        return values, raw[:, :size].copy() if size else None

    def _check_headers(self, headers: Bytes, start: int) -> None:
        first = _read_bytes(self.path, self._offset(0), (h.TRACE_HEADER,))
        good = lined_up(headers, first, self.envelope)
        if not good.all():
            raise LaguerreError(
                f"it is damaged, or its traces differ in length: the header of trace "
                f"{start + good.argmin()} is not where it should be; get an intact copy"
            )
        if self.envelope.dt is not None and not self.dt_given and first.any():
            order, used = self.envelope.byte_order, round(self.envelope.dt * 1e6)
            claims = h.field(headers, h.TRACE_INTERVAL, order).astype(int)
            known = (0, used, int(h.field(first, h.TRACE_INTERVAL, order)))
            differs = ~np.isin(claims, known) & ((claims < 2**15) | (used >= 2**15))
            if differs.any():
                raise LaguerreError(
                    f"dt is {used} µs, but the header of trace {start + differs.argmax()} says "
                    f"{claims[differs.argmax()]} µs; if one dt is right for all traces, give it "
                    "in seconds with --dt, or dt= in Python"
                )

    def _check_range(self, raw: Bytes, values: NDArray[Any], start: int) -> None:
        """Refuse traces that float32 would turn into infinity or lose altogether."""
        peaks = _compiled.peaks(values.view(np.float32))
        rows = np.flatnonzero((peaks == np.inf) | (peaks < np.finfo(np.float32).tiny))
        if len(rows):
            envelope = self.envelope
            wide = samples.decode(raw[rows], envelope.sample_format, envelope.byte_order, float)
            true_peaks = np.abs(wide).max(axis=1)
            lost = np.isfinite(true_peaks) & (true_peaks > 0)
            if lost.any():
                row = lost.argmax()
                raise LaguerreError(
                    f"trace {start + rows[row]} peaks at {true_peaks[row]:.3g}, "
                    "outside the range of float32; use float64 (--dtype, or dtype= in Python)"
                )

    def create(self) -> None:
        """Start the file: all but its traces."""
        with self.path.open("wb") as file:
            file.write(self.envelope.prelude)
            file.seek(self._offset(self.n_traces))
            file.write(self.envelope.trailer)

    def write(self, start: int, values: NDArray[Any], headers: Bytes | None, slack: float) -> int:
        """Write finite traces in their place, and return the checksum of their bytes."""
        envelope = self.envelope
        raw, size = (
            np.empty((len(values), envelope.trace_size), np.uint8),
            envelope.trace_header_size,
        )
        name, order = envelope.sample_format, envelope.byte_order
        samples.encode(values, raw[:, size:], name, order, start, slack)
        if headers is not None:
            raw[:, :size] = headers
        self._put(start, raw)
        return checksum(raw)

    def _put(self, start: int, raw: Bytes) -> None:
        with self.path.open("r+b") as file:
            file.seek(self._offset(start))
            file.write(raw.data)
            start_flush(file, self._offset(start), raw.size)

    def checksum(self, start: int, stop: int) -> int:
        return checksum(self.raw(start, stop))


def open_traces(
    path: str | os.PathLike[str], dt: float | None = None, sample_format: str | None = None
) -> TraceFile:
    """Detect a file's format from its content. `dt` and `sample_format` override its headers."""
    path = Path(path)
    with naming(path):
        if path.exists() and not path.is_file():
            raise LaguerreError("it is a folder or a device, not a SEG-Y, SU or .npy file")
        with path.open("rb") as file:
            is_npy = file.read(6) == b"\x93NUMPY"
            file.seek(0)
            source = _open_npy(path, file) if is_npy else _open_seismic(path, probe(file))
        if dt is not None:
            source = replace(source, envelope=replace(source.envelope, dt=dt), dt_given=True)
        if sample_format is not None:
            return _relabelled(source, sample_format)
        if source.envelope.sample_format == "ibm32":
            _warn_if_ieee(source)
    return source


def _open_seismic(path: Path, found: Probe) -> TraceFile:
    return TraceFile(path, found.envelope, (found.n_traces,), found.dt_claims)


def _open_npy(path: Path, file: BinaryIO) -> TraceFile:
    form = np.lib.format
    try:
        old = form.read_magic(file) == (1, 0)
        shape, fortran, dtype = (form.read_array_header_1_0 if old else form.read_array_header_2_0)(
            file
        )
    except (ValueError, SyntaxError, TypeError, TokenError) as error:
        raise LaguerreError(f"its .npy header is damaged ({error})") from None
    if dtype.name not in (*samples.NUMPY_FORMATS, "float16"):
        raise LaguerreError(f"it holds {dtype} values, and traces must be complex or real numbers")
    if not shape or min(shape) < 1:
        raise LaguerreError(f"it is empty or a single number: its shape is {shape}")
    start = file.tell()
    file.seek(0)
    order = ">" if dtype.str[0] == ">" else "<"
    envelope = Envelope("npy", order, dtype.name, shape[-1], None, prelude=file.read(start))
    whole = (os.fstat(file.fileno()).st_size - start) // envelope.trace_size
    if whole < math.prod(shape[:-1]):
        raise LaguerreError(
            f"it is truncated: its header claims shape {shape}, and it holds {whole} whole traces; "
            "copy it again"
        )
    return TraceFile(path, envelope, shape[:-1], fortran=fortran and len(shape) > 1)


def _relabelled(source: TraceFile, name: str) -> TraceFile:
    size = samples.sample_size(source.envelope.sample_format)
    fitting = [other for other in samples.SEGY_CODES if samples.sample_size(other) == size]
    if source.envelope.kind != "segy" or name not in fitting:
        raise LaguerreError(
            f"its samples cannot be read as {name!r}: only SEG-Y can be relabelled, and to a "
            f"format of the same size ({', '.join(fitting)})"
        )
    return replace(source, envelope=replace(source.envelope, sample_format=name))


def _warn_if_ieee(source: TraceFile) -> None:
    """One IEEE word in 16 is unnormalised as IBM. IBM writers leave none so, or most."""
    envelope = source.envelope
    count = max(1, min(source.n_traces, 16, (1 << 22) // envelope.trace_size))
    chosen = np.linspace(0, source.n_traces - 1, count).astype(int)
    raw = np.vstack([source.raw(i, i + 1) for i in chosen.tolist()])
    share = samples.unnormalised_share(raw[:, envelope.trace_header_size :], envelope.byte_order)
    if 0.01 < share < 0.4:
        warn(
            f"{source.path}: the samples look mislabelled: the header says IBM floats, but "
            f"{share:.0%} are unnormalised, as IEEE floats would be. They are read as IBM; for "
            'IEEE use --sample-format float32, or sample_format="float32" in Python'
        )
