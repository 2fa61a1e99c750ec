"""The layout and the headers of an output file, from those of its source."""

import math
from dataclasses import dataclass, replace
from io import BytesIO

import numpy as np

from .._errors import LaguerreError, warn
from .layout import KINDS, Envelope
from .places import Named
from .segy import extension
from .segy import headers as h
from .segy.samples import COMPLEX_FORMATS, NUMPY_FORMATS, SEGY_CODES, Bytes, holding_precision

SUFFIXES = {".sgy": "segy", ".segy": "segy", ".su": "su", ".npy": "npy"}

# SU's own fields, after those that it shares with SEG-Y: six floats, a count, and short integers.
_SU_WORDS = [(offset, "i4") for offset in range(h.FORMATS_DIVERGE, 208, 4)]
_SU_WORDS += [(offset, "i2") for offset in range(208, h.TRACE_HEADER, 2)]


def output_kind(path: Named, asked: str | None, source: Envelope | None) -> str:
    if path.suffix.lower() == ".zarr":
        raise LaguerreError(f"{path}: traces are not written as Zarr; use .sgy, .su or .npy")
    kind = asked or SUFFIXES.get(path.suffix.lower()) or (source and source.kind)
    if kind not in KINDS:
        raise LaguerreError(
            f"{path}: the format must be segy, su, npy or binary, not {kind or 'unknown'}; "
            "give it, or end the name in .sgy, .su or .npy"
        )
    return str(kind)


def npy_envelope(shape: tuple[int, ...], name: str) -> Envelope:
    prelude = BytesIO()
    description = np.dtype(name).newbyteorder("<").str
    header = {"descr": description, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(prelude, header)
    return Envelope("npy", "<", name, shape[-1], None, prelude=prelude.getvalue())


@dataclass(frozen=True)
class Conversion:
    """From the envelope that traces came in, if any, to the one that they are written in."""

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
        formats = {"segy": tuple(SEGY_CODES), "su": ("float32",), "npy": NUMPY_FORMATS}
        allowed = formats.get(kind, (*SEGY_CODES, *COMPLEX_FORMATS))
        if sample_format is not None and sample_format not in allowed:
            raise LaguerreError(
                f"the sample format of {kind} must be one of {', '.join(allowed)}, "
                f"not {sample_format!r}"
            )
        if precision in COMPLEX_FORMATS and (
            kind in ("segy", "su") or sample_format not in (None, *COMPLEX_FORMATS)
        ):
            form = {"segy": "SEG-Y", "su": "SU"}.get(kind) or sample_format
            raise LaguerreError(f"{form} cannot hold complex traces; write a complex .npy")
        same = source is not None and source.kind == kind and source.sample_format in allowed
        if source and (source.sample_format in COMPLEX_FORMATS) != (precision in COMPLEX_FORMATS):
            same = False
        name = sample_format or (source.sample_format if source and same else None)
        if kind == "npy":
            return cls(source, npy_envelope(shape, name or precision))
        if kind == "binary":
            own = source.byte_order if source and source.kind == kind else "<"
            return cls(source, Envelope(kind, own, name or precision, shape[-1], None))
        name = name or "float32"
        if source is None or source.kind != kind:
            order = ">" if kind == "segy" else "<"
            if source and source.dt and (source.kind, kind) == ("segy", "su"):
                order = source.byte_order  # of a SEG-Y file that was read; new headers have no dt
            target = new_envelope(kind, order, shape, dt)
        else:
            target = with_count(source, math.prod(shape[:-1]))
        return cls(source, _with_sampling(target, name, shape[-1], dt))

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
        source, found = self.source, []
        if headers is None or not source or {source.kind, self.target.kind} != {"segy", "su"}:
            return []
        standard, exact = extension.folded(headers, source.byte_order)
        if not exact:
            found.append(
                "SU has no Trace Header Extension 1, and its own fields cannot hold all of its "
                "values, so some are rounded or left out; SEG-Y would keep them"
            )
        h.field(standard, h.TIMES.scalar, source.byte_order)[:] = 0  # it is converted, not copied
        if standard[:, h.FORMATS_DIVERGE :].any():
            found.append(
                "bytes 181–240 of the trace headers are copied field by field, but SEG-Y and SU "
                "have other fields there: an inline number becomes SU's d2, say. Reset those that "
                "you will use, in a gather read from the new file"
            )
        return found


def _in_another_format(headers: Bytes, source: Envelope, target: Envelope) -> Bytes:
    """SEG-Y's trace headers as SU's, or the other way round."""
    order, to_su = target.byte_order, target.kind == "su"
    times = h.times(headers, source.byte_order, source.kind == "su")
    headers = extension.folded(headers, source.byte_order)[0]
    if source.byte_order != order:
        headers = swapped(headers, source.kind)
    h.field(headers, h.TIMES.scalar, order)[:] = 0
    exact = h.set_scaled(headers, h.TIMES, times, order, has_scalar=not to_su)
    if not exact.all():
        raise unfit_time(times[h.TIMES.words.index(h.DELAY), exact.argmin()] / 1000, target.kind)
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


def swapped(headers: Bytes, kind: str) -> Bytes:
    """Trace headers in the other byte order. A vendor's extra headers stay as they are."""
    words = list(h.trace_fields().values())
    if kind == "su":
        shared = [word for word in words if word[0] < h.FORMATS_DIVERGE]
        return h.reversed_words(headers, shared + _SU_WORDS)
    result = h.reversed_words(headers, words)
    named, extended = h.is_named(headers, "SEG00000"), extension.is_present(headers)
    result[named, h.NAME] = headers[named, h.NAME]
    if extended.any():
        result[extended] = h.reversed_words(result[extended], extension.WORDS)
    return result


def set_sampling(headers: Bytes, n_samples: int, dt: float, order: str) -> None:
    """Write the count and the interval of the samples into trace headers."""
    h.field(headers, h.TRACE_SAMPLES, order)[:] = _short_count(n_samples)
    h.field(headers, h.TRACE_INTERVAL, order)[:] = _short_interval(dt)[0]
    for word, value in ((h.TRACE_SAMPLES, n_samples), (h.TRACE_INTERVAL, dt * 1e6)):
        if extension.twin_of(headers, word, order) is not None:
            extension.set_twin(headers, word, value, order)


def with_count(envelope: Envelope, n_traces: int, joined: bool = False) -> Envelope:
    """Update revision 2's counts of traces and trailers, of which only some may be left."""
    prelude, order = np.frombuffer(envelope.prelude, np.uint8).copy(), envelope.byte_order
    if envelope.kind == "segy" and h.is_modern(prelude, order):
        if (count := h.field(prelude, h.TRACE_COUNT, order)) > n_traces or (joined and count):
            h.field(prelude, h.TRACE_COUNT, order)[...] = n_traces
        if h.field(prelude, h.TRAILERS, order) > 0 and not envelope.trailer:
            h.field(prelude, h.TRAILERS, order)[...] = 0
    return replace(envelope, prelude=prelude.tobytes())


def without_length_unit(envelope: Envelope) -> Envelope:
    """The envelope with no claim that positions are in metres or in feet."""
    prelude = np.frombuffer(envelope.prelude, np.uint8).copy()
    if envelope.kind == "segy":
        h.field(prelude, h.LENGTH_UNIT, envelope.byte_order)[...] = 0
    return replace(envelope, prelude=prelude.tobytes())


def in_floats(envelope: Envelope, name: str | None = None) -> Envelope:
    """With floats in place of an integer format, or with this format in place of any."""
    if name is None and "int" not in envelope.sample_format:
        return envelope
    name = name or holding_precision(envelope.sample_format)
    prelude = np.frombuffer(envelope.prelude, np.uint8).copy()
    if envelope.kind == "segy":
        h.field(prelude, h.FORMAT, envelope.byte_order)[...] = SEGY_CODES[name]
    return replace(envelope, sample_format=name, prelude=prelude.tobytes())


def _short_count(n_samples: int) -> int:
    return n_samples if n_samples < 2**16 else 0


def _short_interval(dt: float) -> tuple[int, bool]:
    """The nearest 16-bit count of microseconds, and whether it is exact."""
    nearest = min(max(round(dt * 1e6), 1), 2**16 - 1)
    return nearest, abs(nearest - dt * 1e6) <= 1e-7 * nearest


def new_envelope(
    kind: str, order: str, shape: tuple[int, ...], dt: float | None = None
) -> Envelope:
    """The layout of a new file, whose sampling and sample format are filled in later."""
    prelude = _new_prelude(shape, dt) if kind == "segy" else b""
    return Envelope(kind, order, "", 0, None, h.TRACE_HEADER, prelude)


def _new_prelude(shape: tuple[int, ...], dt: float | None) -> bytes:
    lines = ["Written by laguerre_gpu", f"{shape[-1]} samples a trace, at {dt:.9g} s" if dt else ""]
    lines += [""] * 37 + ["END TEXTUAL HEADER"]
    text = "".join(f"C{number:2} {line:76}" for number, line in enumerate(lines, 1))
    prelude = np.zeros(h.FILE_HEADER, np.uint8)
    prelude[: h.TEXT] = np.frombuffer(text.encode("cp037"), np.uint8)
    traces = int(np.prod(shape[:-1]))
    h.field(prelude, (3212, "i2"), ">")[...] = traces if traces < 2**15 else 1  # in an ensemble
    h.field(prelude, h.REVISION, ">")[...] = 1
    h.field(prelude, h.FIXED_LENGTH, ">")[...] = 1
    return prelude.tobytes()


def _with_sampling(envelope: Envelope, name: str, n_samples: int, dt: float) -> Envelope:
    """Change only those bytes of the file header that no longer hold."""
    resampled = (envelope.n_samples, envelope.dt) != (n_samples, dt)
    interval, exact = _short_interval(dt)
    misfit = f"dt = {dt:g} s" if not exact else f"{n_samples} samples a trace"
    overflows = resampled and not (exact and _short_count(n_samples))
    if overflows and envelope.kind == "su":
        raise LaguerreError(
            f"SU cannot hold {misfit}: its fields are whole numbers up to 65535, with dt in "
            "microseconds; write SEG-Y or .npy"
        )
    prelude = np.frombuffer(envelope.prelude, np.uint8).copy()

    def put(where: tuple[int, str], value: float) -> None:
        if envelope.kind == "segy":
            h.field(prelude, where, envelope.byte_order)[...] = value

    if name != envelope.sample_format:
        put(h.FORMAT, SEGY_CODES[name])
    if resampled:
        put(h.INTERVAL, interval)
        put(h.SAMPLES, _short_count(n_samples))
        put(h.LONG_SAMPLES, n_samples * overflows)
        put(h.LONG_INTERVAL, dt * 1e6 * overflows)
    if overflows:
        if 2 not in prelude[h.REVISION[0] : h.REVISION[0] + 2]:
            prelude[h.EXTRA_HEADERS : h.TRAILERS[0] + 4] = 0  # unassigned until now
        put(h.REVISION, 2)
        put(h.BYTE_ORDER, 0x01020304)
        warn(
            f"only the extended fields of SEG-Y revision 2 hold {misfit}; a reader that ignores "
            "them will not get it right"
        )
    elif resampled and interval >= 2**15:
        warn(
            f"dt = {dt:g} s is over 32767 µs; a reader that takes that field as signed will miss it"
        )
    ragged = envelope.ragged and not resampled
    return replace(
        envelope,
        ragged=ragged,
        sample_format=name,
        n_samples=n_samples,
        dt=dt,
        prelude=prelude.tobytes(),
    )
