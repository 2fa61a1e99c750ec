"""Reading any part of a store."""

import errno
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import LaguerreError
from ..layout import KINDS, Envelope
from ..segy.samples import NUMPY_FORMATS, SEGY_CODES, Bytes, Empty
from ..traces import naming
from . import format as form
from .arrays import StoredArray
from .format import StoreHeader


class StoreReader:
    """Reads any part of a store, and refuses missing or damaged chunks."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if not self.path.exists():
            if Path(f"{path}.partial").exists():
                raise LaguerreError(f"{path}: its run did not finish; complete it with --resume")
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
        with naming(self.path):
            self.attributes = form.read_attributes(self.path)
            version = self.attributes.get("format_version")
            if version not in range(1, form.VERSION + 1):
                raise LaguerreError(
                    f"its format_version is {version!r}, and this release reads up to "
                    f"{form.VERSION}; upgrade laguerre_gpu"
                )
            try:
                self._open()
            except LaguerreError:
                raise
            except (AttributeError, KeyError, TypeError, ValueError, OSError) as error:
                raise LaguerreError(
                    f"the store is damaged: its metadata is missing or wrong ({error!r})"
                ) from None

    def __getstate__(self) -> dict[str, Any]:
        return {"path": self.path}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(StoreReader(state["path"])))

    def _open(self) -> None:
        notes, source = self.attributes, self.attributes.get("source")
        terms = StoredArray(self.path, form.COEFFICIENTS)
        self._arrays, (n_traces, n_terms) = {form.COEFFICIENTS: terms}, terms.shape
        self.saved_again = terms.saved_again
        batch, axis = tuple(map(int, notes["batch_shape"])), int(notes["term_axis"])
        if n_traces < math.prod(batch) or (terms.saved_again and n_traces > math.prod(batch)):
            batch, axis = (n_traces,), 1  # traces were selected, and the attributes were kept
        self.header = header = StoreHeader(
            float(notes["eta"]),
            float(notes["dt"]),
            int(notes["n_samples"]),
            n_terms,
            batch,
            axis,
            self._arrays[form.COEFFICIENTS].dtype.name,
            float(notes["alpha"]) if notes["format_version"] > 1 else 0.0,
        )
        sizes = header.eta, header.dt, header.n_samples, n_terms, *header.batch
        if not all(0 < size < np.inf for size in sizes) or header.n_traces != n_traces:
            raise ValueError("eta, dt, n_samples or the shape")
        if header.dtype not in form.DTYPES or not 0 <= header.axis <= len(header.batch):
            raise ValueError("the dtype or term_axis")

        if not 0 <= header.alpha <= 8:
            raise ValueError("alpha")

        self.source = None
        if source:
            kind, order, name = source["format"], source["byte_order"], source["sample_format"]
            if (
                kind not in KINDS
                or order not in ("<", ">")
                or name not in (*SEGY_CODES, *NUMPY_FORMATS, "float16")
            ):
                raise ValueError("source")
            shapes = {
                form.TRACE_HEADERS: (n_traces, source["trace_header_size"]),
                form.FILE_HEADER: (source["file_header_size"],),
                form.FILE_TRAILER: (source["file_trailer_size"],),
            }
            for array, shape in shapes.items():
                if shape[-1]:
                    self._arrays[array] = StoredArray(self.path, array, terms.saved_again)
                    if self._arrays[array].shape != shape:
                        raise ValueError(f"the shape of {array}")
            prelude, trailer = (
                self._arrays[array].read(slice(None)).tobytes() if array in self._arrays else b""
                for array in (form.FILE_HEADER, form.FILE_TRAILER)
            )
            sampling = header.n_samples, header.dt, source["trace_header_size"]
            kind, ragged = (
                "binary" if source.get("headerless") else kind,
                "variable_length" in source,
            )
            self.source = Envelope(kind, order, name, *sampling, prelude, trailer, ragged)

    @property
    def notes(self) -> dict[str, Any]:
        """How its terms were made, where that is not the default."""
        return {key: self.attributes[key] for key in form.NOTES if key in self.attributes}

    @property
    def chunks(self) -> tuple[int, int]:
        height, width = self._arrays[form.COEFFICIENTS].chunks
        return height, width

    def read(
        self, start: int, stop: int, terms: slice = slice(None), empty: Empty = np.empty
    ) -> NDArray[Any]:
        return self._arrays[form.COEFFICIENTS].read(slice(start, stop), terms, empty=empty)

    def trace_headers(self, start: int, stop: int) -> Bytes | None:
        if form.TRACE_HEADERS not in self._arrays:
            return None
        return self._arrays[form.TRACE_HEADERS].read(slice(start, stop), slice(None))

    def check_complete(self) -> None:
        for array in self._arrays.values():
            array.check_complete()
