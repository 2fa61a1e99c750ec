"""Reading any part of a store."""

import errno
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import LaguerreError
from ..._threads import cached_property
from ..conversion import byte_swapped
from ..places import Named, named
from ..remote.objects import Remote
from ..segy import headers as h
from ..segy.samples import Bytes, Empty
from ..traces import naming
from . import format as form
from .arrays import StoredArray
from .files import Entry, envelope_of, swaps_as_segy, unpacked
from .format import StoreHeader

_MOST_ALPHA = 8  # that the format allows


@contextmanager
def _damage_named(path: Named) -> Iterator[None]:
    """Report any error in making sense of the metadata as damage to the store."""
    with naming(path):
        try:
            yield
        except LaguerreError:
            raise
        except (
            AttributeError,
            KeyError,
            OverflowError,
            TypeError,
            ValueError,
            FileNotFoundError,
            NotADirectoryError,
        ) as error:
            raise LaguerreError(
                f"the store is damaged: its metadata is missing or wrong ({error!r})"
            ) from None


def _attributes(path: Named) -> dict[str, Any]:
    """A store's attributes, or an error that tells an unfinished store from a missing one."""
    try:
        return form.read_attributes(path)
    except LaguerreError:
        is_bucket_or_host = isinstance(path, Remote) and path.is_bucket_or_host
        if not is_bucket_or_host and (path.partial / form.MARKER).exists():
            result = path.partial / form.RESULT
            advice = "unless its run is still going, it did not finish; complete it with --resume"
            if (result / form.ROOT).is_file():
                advice += f", or open the new store where it lies whole, in {result}"
            if not (path / form.ROOT).exists():
                raise LaguerreError(advice) from None
        if path.exists():
            raise
    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))


def _header_of(attributes: dict[str, Any], terms: StoredArray) -> StoreHeader:
    n_traces, n_terms = terms.shape
    batch = tuple(map(int, attributes["batch_shape"]))
    axis = int(attributes["term_axis"])
    # Another tool may have selected traces, and xarray may have joined some, with the attributes
    # kept. More traces in a store that we wrote last are damage.
    if n_traces < math.prod(batch) or (terms.saved_again and n_traces > math.prod(batch)):
        batch = (n_traces,)
        axis = 1
    header = StoreHeader(
        eta=float(attributes["eta"]),
        dt=float(attributes["dt"]),
        n_samples=int(attributes["n_samples"]),
        n_terms=n_terms,
        batch=batch,
        axis=axis,
        dtype=terms.dtype.name,
        alpha=float(attributes["alpha"]) if attributes["format_version"] > 1 else 0.0,
        max_frequency=attributes.get("max_frequency"),
        far_end=str(attributes.get("far_end", "bounded")),
    )
    sizes = header.eta, header.dt, header.n_samples, n_terms, *batch
    if not all(0 < size < np.inf for size in sizes) or header.n_traces != n_traces:
        raise ValueError("eta, dt, n_samples or the shape")
    if header.dtype not in form.DTYPES or not 0 <= axis <= len(batch):
        raise ValueError("the dtype or term_axis")
    if not 0 <= header.alpha <= _MOST_ALPHA:
        raise ValueError("alpha")
    return header


class StoreReader:
    """Reads any part of a store, and refuses missing or damaged chunks.

    An array that xarray saved again with a fill value of 0 may lack chunks, which read as zeros.

    Each read refuses a store that has been replaced, except `trace_headers` and `separate_delays`.
    Those are read together, so their caller puts both within one `unchanged`.
    """

    # The revision of the metadata. An open reader lacks it only if an earlier release pickled it.
    _revision: tuple[object, ...] | None = None

    def __init__(self, path: Named) -> None:
        self.path = path
        with naming(self.path):
            # The revision comes first, so that a replacement during the rest is noticed by a read.
            try:
                self._revision = self._revision_now()
            except OSError:
                if not isinstance(path, Path):  # on a disk, `_attributes` names the cause
                    raise
            try:
                self._read_attributes()
                with _damage_named(self.path):
                    self._open()
            except (LaguerreError, FileNotFoundError):
                self._require_unchanged()  # a replacement can make a store seem damaged or absent
                raise

    def _read_attributes(self) -> None:
        """Read the attributes, and refuse a format that is newer than this release."""
        self.attributes = _attributes(self.path)
        if self._revision is None:  # it was absent or unreadable a moment ago
            raise self._changed()
        version = self.attributes.get("format_version")
        if version not in range(1, form.VERSION + 1):
            raise LaguerreError(
                f"its format_version is {version!r}, and this release reads up to "
                f"{form.VERSION}; upgrade laguerre_gpu"
            )

    def _revision_now(self) -> tuple[object, ...] | None:
        for name in (form.ROOT, form.OLD_ROOT):
            with suppress(FileNotFoundError):
                return (self.path / name).revision()
        return None

    def is_replaced(self) -> bool:
        """Whether another store now lies where this one was opened. False if none does."""
        return self._revision is not None and self._revision_now() not in (None, self._revision)

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """On leaving, raise if the store has been replaced or removed since it was opened.

        That error takes the place of any other, such as a chunk that seems to be damaged.
        """
        try:
            yield
        except Exception:  # but not an interrupt
            self._require_unchanged()
            raise
        self._require_unchanged()

    def _require_unchanged(self) -> None:
        if self._revision is not None and self._revision != self._revision_now():
            raise self._changed()

    def _changed(self) -> LaguerreError:
        return LaguerreError(
            f"{self.path}: it changed while it was being read; open it, or run this, again"
        )

    def __getstate__(self) -> dict[str, Any]:
        """On a disk, pickle just which store it is. At a URL, opening again would cost requests."""
        if isinstance(self.path, Path):
            return {"path": self.path, "_revision": self._revision}
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.keys() <= {"path", "_revision"}:
            StoreReader.__init__(self, named(state["path"]))
            # With the pickled revision, a read refuses a store that has replaced that one.
            self._revision = state.get("_revision", self._revision)
        else:
            vars(self).update(state)

    def _open(self) -> None:
        """Open the arrays, and check them against the attributes. A `ValueError` names a misfit."""
        terms = StoredArray(self.path, form.COEFFICIENTS)
        self._arrays = {form.COEFFICIENTS: terms}
        self.saved_again = terms.saved_again
        self.header = header = _header_of(self.attributes, terms)
        self.n_traces = header.n_traces
        self.recorded_samples = int(self.attributes.get("recorded_samples", header.n_samples))
        if self.recorded_samples < 1:
            raise ValueError("recorded_samples")
        if "own_delays" in self.attributes:
            self._open_array(form.DELAYS, self.n_traces)

        self.source = None
        if source := self.attributes.get("source"):
            self._open_array(form.TRACE_HEADERS, self.n_traces, source["trace_header_size"])
            self._open_array(form.FILE_HEADER, source["file_header_size"])
            self._open_array(form.FILE_TRAILER, source["file_trailer_size"])
            prelude, trailer = (
                self._arrays[name].read(slice(None)).tobytes() if name in self._arrays else b""
                for name in (form.FILE_HEADER, form.FILE_TRAILER)
            )
            # The headers of padded traces state their old lengths. A length of 0 here matches no
            # output's, so the conversion to a file writes the length into each header anew.
            n_samples = 0 if source.get("padded") else self.recorded_samples
            self.source = envelope_of(source, n_samples, header.dt, prelude, trailer)

    def _open_array(self, name: str, *shape: int) -> None:
        """Open an array and check its shape. One that would be empty is not stored."""
        if shape[-1]:
            self._arrays[name] = StoredArray(self.path, name, self.saved_again)
            if self._arrays[name].shape != shape:
                raise ValueError(f"the shape of {name}")

    @property
    def from_shot(self) -> bool:
        """Whether time zero of the series is the shot."""
        return "recorded_samples" in self.attributes

    @property
    def has_file_table(self) -> bool:
        """Whether the store has a table of several files that still matches its traces."""
        return "n_files" in self.attributes and not self.saved_again

    @property
    def knows_file_names(self) -> bool:
        """Whether the store says which file each trace came from."""
        return self.has_file_table or "name" in (self.attributes.get("source") or ())

    def entries(self) -> list[Entry]:
        """The files that the store was made from. Without a table, it counts as one."""
        if self.source is None or (self.saved_again and "n_files" in self.attributes):
            raise LaguerreError(
                f"{self.path}: it does not know the files of its traces; write them as one file, "
                "or group them by a header field"
            )
        if "n_files" not in self.attributes:
            name = self.attributes["source"].get("name", f"{self.path.stem}.{self.source.kind}")
            return [Entry(str(name), self.n_traces, self.source)]
        with self.unchanged(), _damage_named(self.path):
            table = StoredArray(self.path, form.FILE_TABLE).read(slice(None)).tobytes()
            around = b""  # each file's header and trailer
            if self.source.kind == "segy":
                around = StoredArray(self.path, form.FILE_BYTES).read(slice(None)).tobytes()
            entries = unpacked(table, around, self.header.dt)
            n_listed = sum(entry.n_traces for entry in entries)
            sizes = {entry.envelope.trace_header_size for entry in entries}
            if n_listed != self.n_traces or sizes != {self.source.trace_header_size}:
                raise ValueError("the table of files")
        return entries

    @property
    def has_separate_delays(self) -> bool:
        return form.DELAYS in self._arrays

    def separate_delays(self, start: int, stop: int) -> NDArray[np.float64] | None:
        """The delays in seconds, if the store keeps them apart from the headers."""
        return (
            self._arrays[form.DELAYS].read(slice(start, stop)) if self.has_separate_delays else None
        )

    @property
    def chunks(self) -> tuple[int, int]:
        height, width = self._arrays[form.COEFFICIENTS].chunks
        return height, width

    def read(
        self, start: int, stop: int, terms: slice = slice(None), empty: Empty = np.empty
    ) -> NDArray[Any]:
        """The coefficients of some traces, unless another store has taken this one's place."""
        with self.unchanged():
            return self._arrays[form.COEFFICIENTS].read(slice(start, stop), terms, empty=empty)

    def trace_headers(self, start: int, stop: int) -> Bytes | None:
        if form.TRACE_HEADERS not in self._arrays:
            return None
        headers = self._arrays[form.TRACE_HEADERS].read(slice(start, stop), slice(None))
        headers = np.ascontiguousarray(headers)
        for first, last in self._swapped_as_segy:
            rows = headers[max(0, first - start) : max(0, last - start)]
            if len(rows) and self.source:
                as_in_file = h.reversed_words(rows, h.trace_fields().values())
                rows[...] = byte_swapped(as_in_file, self.source.kind)
        return headers

    @cached_property
    def _swapped_as_segy(self) -> list[tuple[int, int]]:
        """The spans of traces whose headers a version before 4 put in the wrong byte order.

        Those versions swapped SEG-Y's standard fields alone, even in SU and beside an extension.
        """
        if self.attributes["format_version"] >= 4 or not self.has_file_table or not self.source:
            return []
        if swaps_as_segy(self.source):  # as nearly all do, and then the table need not be read
            return []
        entries = self.entries()
        stops = accumulate(entry.n_traces for entry in entries)
        return [
            (stop - entry.n_traces, stop)
            for entry, stop in zip(entries, stops, strict=True)
            if entry.envelope.byte_order != self.source.byte_order
        ]

    def check_complete(self) -> None:
        with self.unchanged():
            for array in self._arrays.values():
                array.check_complete()
