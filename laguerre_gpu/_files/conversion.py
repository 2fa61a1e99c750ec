"""The layout and the headers of an output file, from those of its source."""

import math
from dataclasses import dataclass, replace
from io import BytesIO

import numpy as np

from .._errors import LaguerreError, warn
from .layout import KINDS, SEISMIC_NAMES, Envelope
from .places import Named
from .segy import extension
from .segy import headers as h
from .segy.samples import COMPLEX_FORMATS, NUMPY_FORMATS, SEGY_CODES, Bytes, holding_precision

SUFFIXES = {".sgy": "segy", ".segy": "segy", ".su": "su", ".npy": "npy"}

# SU's own fields, after those that it shares with SEG-Y: six floats, a count, and short integers.
_SU_WORDS = [(offset, "i4") for offset in range(h.FORMATS_DIVERGE, 208, 4)]
_SU_WORDS += [(offset, "i2") for offset in range(208, h.TRACE_HEADER, 2)]

# The sample formats that each kind of file can hold.
_SAMPLE_FORMATS = {
    "segy": tuple(SEGY_CODES),
    "su": ("float32",),
    "npy": NUMPY_FORMATS,
    "binary": (*SEGY_CODES, *COMPLEX_FORMATS),
}


def output_kind(path: Named, asked: str | None, source: Envelope | None) -> str:
    """The kind of file to write: as asked, or else by the suffix, or else that of the source."""
    if path.suffix.lower() == ".zarr":
        raise LaguerreError(f"{path}: traces are not written as Zarr; use .sgy, .su or .npy")
    kind = asked or SUFFIXES.get(path.suffix.lower())
    if kind is None and source is not None:
        kind = source.kind
    if kind not in KINDS:
        raise LaguerreError(
            f"{path}: the format must be segy, su, npy or binary, not {kind or 'unknown'}; "
            "give it, or end the name in .sgy, .su or .npy"
        )
    return str(kind)


def npy_envelope(shape: tuple[int, ...], sample_format: str) -> Envelope:
    """The envelope of a new .npy file, little-endian and in C order."""
    prelude = BytesIO()
    description = np.dtype(sample_format).newbyteorder("<").str
    header = {"descr": description, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(prelude, header)
    return Envelope("npy", "<", sample_format, shape[-1], dt=None, prelude=prelude.getvalue())


@dataclass(frozen=True)
class Conversion:
    """The way from the envelope that traces came in, if any, to the one they are written in."""

    source: Envelope | None
    target: Envelope

    @classmethod
    def to(
        cls,
        kind: str,
        source: Envelope | None,
        shape: tuple[int, ...],
        dt: float,
        precision: str,
        sample_format: str | None,
    ) -> "Conversion":
        """Work out the target: a file of this kind for traces of this shape and `precision`.

        Unless a `sample_format` is asked for, a source of the same kind keeps its own.
        """
        _check_sample_format(kind, precision, sample_format)
        sample_format = sample_format or _kept_sample_format(source, kind, precision)
        if kind == "npy":
            return cls(source, npy_envelope(shape, sample_format or precision))
        if kind == "binary":
            order = source.byte_order if source is not None and source.kind == kind else "<"
            target = Envelope(kind, order, sample_format or precision, shape[-1], dt=None)
            return cls(source, target)
        if source is not None and source.kind == kind:
            target = with_count(source, math.prod(shape[:-1]))
        else:
            target = new_envelope(kind, _new_byte_order(kind, source), shape, dt)
        return cls(source, _with_sampling(target, sample_format or "float32", shape[-1], dt))

    def trace_headers(self, headers: Bytes | None, start: int, count: int) -> Bytes | None:
        """The target's headers for a block of traces: the source's wherever they still hold."""
        source, target = self.source, self.target
        if not target.trace_header_size:
            return None
        if headers is None or source is None:
            headers = h.new_headers(start, count, target.byte_order)
        elif source.kind != target.kind:
            headers = _in_another_format(headers, source, target)
        else:
            headers = headers.copy()
            if (source.n_samples, source.dt) == (target.n_samples, target.dt):
                return headers
        set_sampling(headers, target.n_samples, target.dt or 0, target.byte_order)
        return headers

    def warnings(self, headers: Bytes | None) -> list[str]:
        """What the source's headers lose, or how they change their meaning, on the way."""
        source = self.source
        if headers is None or source is None or {source.kind, self.target.kind} != {"segy", "su"}:
            return []
        standard, exact = extension.folded(headers, source.byte_order)
        warnings = []
        if not exact:
            warnings.append(
                "SU has no Trace Header Extension 1, and its own fields cannot hold all of its "
                "values, so some are rounded or left out; SEG-Y would keep them"
            )
        h.field(standard, h.TIMES.scalar, source.byte_order)[:] = 0  # it is converted, not copied
        if standard[:, h.FORMATS_DIVERGE :].any():
            warnings.append(
                "bytes 181–240 of the trace headers are copied field by field, but SEG-Y and SU "
                "have other fields there: an inline number becomes SU's d2, say. Reset those that "
                "you will use, in a gather read from the new file"
            )
        return warnings


def _check_sample_format(kind: str, precision: str, sample_format: str | None) -> None:
    """Refuse a sample format that the kind of file lacks, or an output that cannot be complex."""
    allowed = _SAMPLE_FORMATS[kind]
    if sample_format is not None and sample_format not in allowed:
        raise LaguerreError(
            f"the sample format of {kind} must be one of {', '.join(allowed)}, "
            f"not {sample_format!r}"
        )
    output_is_real = kind in SEISMIC_NAMES or sample_format not in (None, *COMPLEX_FORMATS)
    if precision in COMPLEX_FORMATS and output_is_real:
        output = SEISMIC_NAMES.get(kind, sample_format)
        raise LaguerreError(f"{output} cannot hold complex traces; write a complex .npy")


def _kept_sample_format(source: Envelope | None, kind: str, precision: str) -> str | None:
    """The source's sample format, if an output of this kind can keep it."""
    if source is None or source.kind != kind or source.sample_format not in _SAMPLE_FORMATS[kind]:
        return None
    was_complex = source.sample_format in COMPLEX_FORMATS
    is_complex = precision in COMPLEX_FORMATS
    return source.sample_format if was_complex == is_complex else None


def _new_byte_order(kind: str, source: Envelope | None) -> str:
    """The byte order of SEG-Y or SU that is written from another kind of source, or from none."""
    if kind == "segy":
        return ">"
    # SU keeps the order of a SEG-Y file that was read. Headers that were made in memory have no dt.
    if source is not None and source.kind == "segy" and source.dt:
        return source.byte_order
    return "<"


def _in_another_format(headers: Bytes, source: Envelope, target: Envelope) -> Bytes:
    """SEG-Y's trace headers as SU's, or the other way round."""
    order = target.byte_order
    times = h.times(headers, source.byte_order, su=source.kind == "su")
    headers, _ = extension.folded(headers, source.byte_order)
    if source.byte_order != order:
        headers = byte_swapped(headers, source.kind)
    h.field(headers, h.TIMES.scalar, order)[:] = 0
    exact = h.set_scaled(headers, h.TIMES, times, order, has_scalar=target.kind != "su")
    if not exact.all():
        milliseconds = times[h.TIMES.words.index(h.DELAY), exact.argmin()]
        raise unfit_time(milliseconds / 1000, target.kind)
    return headers


def unfit_time(delay: float, kind: str) -> LaguerreError:
    """The refusal of a trace whose times a header of this kind cannot hold."""
    holds = (
        "whole milliseconds up to 32767; write SEG-Y"
        if kind == "su"
        else "up to 32767 times a power of ten; round it"
    )
    return LaguerreError(
        f"a trace's delay of {1000 * delay:.9g} ms, or another of its times, does not fit its "
        f"header, which holds {holds}"
    )


def byte_swapped(headers: Bytes, kind: str) -> Bytes:
    """Trace headers in the other byte order. A vendor's extra headers stay as they are."""
    words = list(h.trace_fields().values())
    if kind == "su":
        shared = [word for word in words if word[0] < h.FORMATS_DIVERGE]
        return h.reversed_words(headers, shared + _SU_WORDS)
    result = h.reversed_words(headers, words)
    named = h.is_named(headers, "SEG00000")
    result[named, h.NAME] = headers[named, h.NAME]  # a name is text, which has no byte order
    extended = extension.is_present(headers)
    if extended.any():
        result[extended] = h.reversed_words(result[extended], extension.WORDS)
    return result


def set_sampling(headers: Bytes, n_samples: int, dt: float, order: str) -> None:
    """Write the count and the interval of the samples into trace headers."""
    h.field(headers, h.TRACE_SAMPLES, order)[:] = _short_count(n_samples)
    h.field(headers, h.TRACE_INTERVAL, order)[:] = _short_interval(dt)
    for word, value in ((h.TRACE_SAMPLES, n_samples), (h.TRACE_INTERVAL, dt * 1e6)):
        if extension.twin_of(headers, word, order) is not None:
            extension.set_twin(headers, word, value, order)


def with_count(envelope: Envelope, n_traces: int, joined: bool = False) -> Envelope:
    """Update revision 2's counts of traces and trailers, of which only some may be left.

    The count of traces is raised only for files that are `joined`, and only if there is one.
    """
    prelude = _editable_prelude(envelope)
    order = envelope.byte_order
    if envelope.kind == "segy" and h.is_revision_2(prelude, order):
        claimed = h.field(prelude, h.TRACE_COUNT, order)
        if claimed > n_traces or (joined and claimed != 0):
            h.field(prelude, h.TRACE_COUNT, order)[...] = n_traces
        if h.field(prelude, h.TRAILERS, order) > 0 and not envelope.trailer:
            h.field(prelude, h.TRAILERS, order)[...] = 0
    return replace(envelope, prelude=prelude.tobytes())


def without_length_unit(envelope: Envelope) -> Envelope:
    """The envelope with no claim that positions are in metres or in feet."""
    prelude = _editable_prelude(envelope)
    if envelope.kind == "segy":
        h.field(prelude, h.LENGTH_UNIT, envelope.byte_order)[...] = 0
    return replace(envelope, prelude=prelude.tobytes())


def in_floats(envelope: Envelope, sample_format: str | None = None) -> Envelope:
    """The envelope with floats in place of integers, or with `sample_format` in place of any."""
    if sample_format is None and "int" not in envelope.sample_format:
        return envelope
    sample_format = sample_format or holding_precision(envelope.sample_format)
    prelude = _editable_prelude(envelope)
    if envelope.kind == "segy":
        h.field(prelude, h.FORMAT, envelope.byte_order)[...] = SEGY_CODES[sample_format]
    return replace(envelope, sample_format=sample_format, prelude=prelude.tobytes())


def _editable_prelude(envelope: Envelope) -> Bytes:
    return np.frombuffer(envelope.prelude, np.uint8).copy()


def _short_count(n_samples: int) -> int:
    """The count for a field of 16 bits, which is 0 if it does not fit."""
    return n_samples if n_samples < h.SHORT_RANGE else 0


def _short_interval(dt: float) -> int:
    """The nearest number of microseconds that a field of 16 bits holds, other than 0."""
    return min(max(round(dt * 1e6), 1), h.SHORT_RANGE - 1)


def _short_fields_misfit(n_samples: int, dt: float) -> str | None:
    """What the fields of 16 bits cannot hold of a sampling, in the words of a message."""
    interval = _short_interval(dt)
    if abs(interval - dt * 1e6) > h.INTERVAL_TOLERANCE * interval:
        return f"dt = {dt:g} s"
    if not _short_count(n_samples):
        return f"{n_samples} samples a trace"
    return None


def new_envelope(
    kind: str, order: str, shape: tuple[int, ...], dt: float | None = None
) -> Envelope:
    """The layout of new SEG-Y or SU, whose sampling and sample format are filled in later."""
    return Envelope(
        kind,
        order,
        sample_format="",
        n_samples=0,
        dt=None,
        trace_header_size=h.TRACE_HEADER,
        prelude=_new_prelude(shape, dt) if kind == "segy" else b"",
    )


def _new_prelude(shape: tuple[int, ...], dt: float | None) -> bytes:
    """A big-endian file header of revision 1, with its text in EBCDIC."""
    lines = [""] * (h.TEXT // h.TEXT_LINE)
    lines[0] = "Written by laguerre_gpu"
    if dt:
        lines[1] = f"{shape[-1]} samples a trace, at {dt:.9g} s"
    lines[-1] = "END TEXTUAL HEADER"
    numbered = (f"C{number:2} {line}" for number, line in enumerate(lines, 1))
    text = "".join(line.ljust(h.TEXT_LINE) for line in numbered)
    prelude = np.zeros(h.FILE_HEADER, np.uint8)
    prelude[: h.TEXT] = np.frombuffer(text.encode("cp037"), np.uint8)
    n_traces = int(np.prod(shape[:-1]))
    in_an_ensemble = n_traces if n_traces < h.SIGNED_SHORT_RANGE else 1
    h.field(prelude, h.ENSEMBLE_TRACES, ">")[...] = in_an_ensemble
    h.field(prelude, h.REVISION, ">")[...] = 1
    h.field(prelude, h.FIXED_LENGTH, ">")[...] = 1
    return prelude.tobytes()


def _with_sampling(envelope: Envelope, sample_format: str, n_samples: int, dt: float) -> Envelope:
    """The envelope of SEG-Y or SU with this sample format, length and dt.

    Only those bytes of the file header change that no longer hold.
    """
    resampled = (envelope.n_samples, envelope.dt) != (n_samples, dt)
    misfit = _short_fields_misfit(n_samples, dt)
    prelude = _editable_prelude(envelope)
    if envelope.kind == "segy":
        if sample_format != envelope.sample_format:
            h.field(prelude, h.FORMAT, envelope.byte_order)[...] = SEGY_CODES[sample_format]
        if resampled:
            _set_file_sampling(prelude, envelope.byte_order, n_samples, dt, extended=bool(misfit))

    if resampled and misfit:
        if envelope.kind == "su":
            raise LaguerreError(
                f"SU cannot hold {misfit}: its fields are whole numbers up to 65535, with dt in "
                "microseconds; write SEG-Y or .npy"
            )
        warn(
            f"only the extended fields of SEG-Y revision 2 hold {misfit}; a reader that ignores "
            "them will not get it right"
        )
    elif resampled and _short_interval(dt) >= h.SIGNED_SHORT_RANGE:
        warn(
            f"dt = {dt:g} s is over 32767 µs; a reader that takes that field as signed will miss it"
        )
    return replace(
        envelope,
        ragged=envelope.ragged and not resampled,
        sample_format=sample_format,
        n_samples=n_samples,
        dt=dt,
        prelude=prelude.tobytes(),
    )


def _set_file_sampling(
    prelude: Bytes, order: str, n_samples: int, dt: float, *, extended: bool
) -> None:
    """Write a sampling into a SEG-Y file header. If `extended`, the header becomes revision 2."""

    def put(word: h.Word, value: float) -> None:
        h.field(prelude, word, order)[...] = value

    put(h.INTERVAL, _short_interval(dt))
    put(h.SAMPLES, _short_count(n_samples))
    put(h.LONG_SAMPLES, n_samples if extended else 0)
    put(h.LONG_INTERVAL, dt * 1e6 if extended else 0)
    if extended:
        if 2 not in prelude[h.REVISION_BYTES]:
            # Earlier revisions leave these bytes unassigned, so they may hold anything.
            prelude[h.EXTRA_HEADERS : h.span_of(h.TRAILERS).stop] = 0
        put(h.REVISION, 2)
        put(h.BYTE_ORDER, h.BYTE_ORDER_MARK)
