"""Working out how to read a SEG-Y or SU file: which of the two it is, its layout, and its dt.

The headers are only claims, and the content decides among them. A file that no layout fits is
refused with the likeliest cause. A layout that may be wrong comes with a warning.
"""

from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..._errors import LaguerreError
from ..layout import Envelope
from . import extension
from . import headers as h
from .choosing import ALWAYS_WALKED, choose_segy, choose_su
from .claims import OVERFLOWED_COUNT, SU_SAMPLE_SIZE, Claims, su_layouts
from .content import SAMPLING, Content, resembles
from .fitting import Fit, Layout, fit
from .samples import SEGY_CODES, SEGY_FORMATS, Bytes, sample_size
from .walking import Walk

_PRINTABLE_SHARE = 0.8  # with more of its first 240 bytes printable, a file starts with text
_SEARCHED_TRACES = 4  # the lengths within which damaged SU must show a second header
_MOST_SILENT_PADDING = 1 << 16  # bytes after a proven layout that need no warning
_FIXED_POINT = 4  # the code of an obsolete sample format, which is known but not read
_PAIRS_SWAPPED = b"\2\1\4\3", b"\3\4\1\2"  # the byte-order marker, with each pair swapped
_SAMPLE_SIZES = {1, 2, 3, 4, 8}
_LEAST_INTERVAL, _MOST_INTERVAL = 1e-9, 1e15  # µs. Anything beyond is taken for stray bytes.
_UNKNOWN = "its format is not known"


class UnknownFormatError(LaguerreError):
    """Nothing in the file speaks for SEG-Y or SU."""


@dataclass(frozen=True)
class Probe:
    """All that probing has found out about a file."""

    envelope: Envelope
    n_traces: int
    dt_claims: str  # what the headers say of dt, for the refusal if `envelope.dt` is None
    proven: bool  # whether several trace headers confirm the layout
    shortfall: str | None  # what the file holds, if it is cut short
    warning: str | None
    index: NDArray[np.int64] | None  # as in `Walk`, if the traces differ in length


def probe(file: BinaryIO, sample_format: str | None) -> Probe:
    """Probe a file as SEG-Y and as SU. `sample_format` overrides the binary header's format."""
    content = Content(file)
    if content.size < h.TRACE_HEADER:
        raise UnknownFormatError(f"it holds {content.size} bytes, too few for SEG-Y, SU or .npy")
    head = content.at(0, h.FILE_HEADER)
    has_text = _starts_with_text(head)
    su_format = "float32"
    if sample_format and sample_size(sample_format) == SU_SAMPLE_SIZE:
        su_format = sample_format

    # SU that several headers prove comes first, then SEG-Y, and then any other SU.
    su = None if has_text else _probe_su(content, su_format)
    if su is not None and su.proven:
        return su
    order = _segy_order(head, allow_any_code=has_text and sample_format is not None)
    if order is not None:
        try:
            return _probe_segy(content, Claims(content, head, order), sample_format)
        except LaguerreError as error:
            if su is None:
                if content.is_text(0):
                    raise
                # Without a text header it need not be SEG-Y: any two bytes can spell a format code.
                raise UnknownFormatError(f"{_UNKNOWN}. If it is SEG-Y, {error}") from None
    if su is None:
        raise UnknownFormatError(_why_unknown(content, head, has_text, su_format))
    if su.shortfall and not su.n_traces:
        raise UnknownFormatError(f"{_UNKNOWN}. If it is SU, it is truncated: {su.shortfall}")
    return su


def probe_su_of_length(file: BinaryIO, n_samples: int) -> Probe | None:
    """Probe a file as SU with traces of this length, whatever its headers count.

    Return None unless the headers then line up, and the traces fill the file.
    """
    content = Content(file)
    if content.size < h.TRACE_HEADER:
        return None
    likelier = su_layouts(content, "float32")[0]
    chosen = fit(content, replace(likelier, n_samples=n_samples))
    if chosen is None or not chosen.proven or chosen.cut_bytes or chosen.padding:
        return None
    return _describe_su(content, chosen)


def _starts_with_text(head: Bytes) -> bool:
    text = h.decoded(head[: h.TRACE_HEADER].tobytes())
    return sum(c.isascii() and c.isprintable() for c in text) > _PRINTABLE_SHARE * len(text)


def _segy_order(head: Bytes, allow_any_code: bool) -> str | None:
    """The byte order in which the sample format's code is a known one, if there is such an order.

    With `allow_any_code`, the order that gives the smaller code serves instead.
    """
    if len(head) < h.FILE_HEADER:
        return None
    codes = {order: int(h.field(head, h.FORMAT, order)) for order in "><"}
    for order, code in codes.items():
        if code in SEGY_FORMATS or code == _FIXED_POINT:
            return order
    return min(codes, key=lambda order: codes[order]) if allow_any_code else None


def _probe_su(content: Content, sample_format: str) -> Probe | None:
    chosen = choose_su(content, sample_format)
    return None if chosen is None else _describe_su(content, chosen)


def _describe_su(content: Content, chosen: Fit | Walk) -> Probe:
    interval = _trace_interval(content, chosen)
    return _describe(content, chosen, interval, dt_claims="the trace headers say 0")


def _probe_segy(content: Content, claims: Claims, sample_format: str | None) -> Probe:
    _refuse_unread_variants(claims, sample_format)
    declared = claims.declared_layout(sample_format or SEGY_FORMATS[claims[h.FORMAT]])
    chosen = _segy_layout(content, claims, declared)

    # The interval comes from Extension 1, or from revision 2's long field, or from the short ones.
    in_binary_header = claims[h.INTERVAL]
    in_trace_header = _trace_interval(content, chosen)
    in_long_field = _long_interval(claims)
    in_extension = _extension_interval(content, chosen.layout)
    interval = in_extension or in_long_field or _agreed_interval(in_binary_header, in_trace_header)
    dt_claims = (
        f"the binary header says {in_binary_header} µs and the trace header says "
        f"{in_trace_header} µs"
    )
    result = _describe(content, chosen, interval, dt_claims, claims, declared)
    if in_extension is None or result.warning:
        return result

    # The binary header may round the extension's interval, or repeat the field that it overrides.
    stated = in_long_field or in_binary_header
    rounding = h.INTERVAL_TOLERANCE * stated if in_long_field else 1
    if stated in (0, in_trace_header) or abs(stated - in_extension) < rounding:
        return result
    conflict = (
        f"dt is read as {in_extension:.9g} µs from Trace Header Extension 1, but the binary header "
        f"says {stated:.9g} µs; if that is right, give it in seconds with --dt, or dt= in Python"
    )
    return replace(result, warning=conflict)


def _segy_layout(content: Content, claims: Claims, declared: Layout) -> Fit | Walk:
    """Choose the layout of a SEG-Y file, or refuse the file with the likeliest cause."""
    sample_bytes = declared.trace_size - declared.header_size
    if h.FILE_HEADER + h.TRACE_HEADER + sample_bytes > content.size:
        _refuse_if_another_size_fits(content, declared)
        raise LaguerreError(
            f"it is truncated or damaged: it holds 0 whole traces of {declared.n_samples} samples"
        )
    chosen = choose_segy(content, claims, declared)
    _refuse_joined_files(content, chosen, declared)
    if chosen is None or (chosen.cut_bytes and not chosen.proven):
        _refuse_if_another_size_fits(content, declared)
    if chosen is not None:
        return chosen
    if not declared.n_samples:
        raise LaguerreError("neither its binary header nor its trace header gives a sample count")
    raise LaguerreError(_damage_message(content, declared))


# The interval between samples, always in microseconds.


def _trace_interval(content: Content, chosen: Fit | Walk) -> int:
    """The first interval that a probed trace header gives. 0 if the first header is blank."""
    if isinstance(chosen, Fit):
        headers = chosen.headers
    else:
        headers = content.trace_headers([chosen.layout.start])
    if not headers[0].any():
        return 0
    intervals = h.field(headers, h.TRACE_INTERVAL, chosen.layout.order)
    return int(intervals[(intervals > 0).argmax()])


def _long_interval(claims: Claims) -> float | None:
    """The interval in revision 2's extended field of the binary header, if that holds one."""
    interval = float(h.field(claims.head, h.LONG_INTERVAL, claims.order))
    return interval if claims.is_revision_2 and _is_interval(interval) else None


def _extension_interval(content: Content, layout: Layout) -> float | None:
    """The interval in the first trace's Extension 1, if it has that and gives one."""
    first = content.at(layout.start, layout.header_size)
    twin = extension.twin_of(first, h.TRACE_INTERVAL, layout.order)
    return float(twin) if twin is not None and _is_interval(float(twin)) else None


def _is_interval(microseconds: float) -> bool:
    """Whether a field of revision 2 holds an interval, and not zero or stray bytes."""
    return _LEAST_INTERVAL < microseconds < _MOST_INTERVAL


def _agreed_interval(in_binary_header: int, in_trace_header: int) -> int:
    """The interval that the two headers give, or 0 if they conflict.

    A value that could be a negative one yields to one that could not.
    """
    intervals = {in_binary_header, in_trace_header} - {0}
    if len(intervals) > 1:
        intervals = {interval for interval in intervals if interval < h.SIGNED_SHORT_RANGE}
    return intervals.pop() if len(intervals) == 1 else 0


# The result, and its warning.


def _describe(
    content: Content,
    chosen: Fit | Walk,
    interval: float,
    dt_claims: str,
    claims: Claims | None = None,
    declared: Layout | None = None,
) -> Probe:
    """Put the result together. Only SEG-Y has `claims` and a `declared` layout."""
    layout = chosen.layout
    n_traces = chosen.n_traces
    claimed_traces = claims[h.TRACE_COUNT] if claims is not None and claims.is_revision_2 else 0
    warning = None
    if isinstance(chosen, Walk):
        index = chosen.index
        end = chosen.end
        warning = (
            f"its traces differ in length, from {chosen.shortest} to {layout.n_samples} samples; "
            "each is padded with zeros to the longest"
        )
    else:
        # What looks like padding is blank traces, if the binary header vouches for them.
        padding_holds_the_rest = claimed_traces - n_traces <= chosen.padding // layout.trace_size
        if claimed_traces > n_traces and padding_holds_the_rest and not layout.trailer:
            n_traces = claimed_traces
        index = None
        end = layout.offset(n_traces)
        binary_count = 0 if claims is None else claims[h.SAMPLES]
        cause = _cause_for_warning(content, chosen, declared or layout, binary_count, n_traces)
        if cause is not None:
            warning = f"{cause}; check that it holds {n_traces} {layout}"

    shortfall = None
    if chosen.cut_bytes:
        shortfall = (
            f"it holds {n_traces} whole traces of {layout.n_samples} samples, and "
            f"{chosen.cut_bytes} bytes of the next"
        )
    elif claimed_traces > n_traces:
        shortfall = f"it holds {n_traces} whole traces, and its header claims {claimed_traces}"

    envelope = Envelope(
        kind=layout.kind,
        byte_order=layout.order,
        sample_format=layout.sample_format,
        n_samples=layout.n_samples,
        dt=interval / 1e6 if interval else None,
        trace_header_size=layout.header_size,
        prelude=content.at(0, layout.start).tobytes(),
        trailer=content.at(end, layout.trailer).tobytes(),
        ragged=index is not None,
    )
    return Probe(
        envelope=envelope,
        n_traces=n_traces,
        dt_claims=dt_claims,
        proven=chosen.proven,
        shortfall=shortfall,
        warning=warning,
        index=index,
    )


def _cause_for_warning(
    content: Content, chosen: Fit, declared: Layout, binary_count: int, n_traces: int
) -> str | None:
    """The first reason to think that the chosen layout may be wrong, if there is any.

    `binary_count` is the binary header's count of samples, and `n_traces` includes blank traces.
    """
    layout = chosen.layout
    if chosen.strays:
        return f"the header of trace {chosen.strays[0]} is unlike the first"
    counts = h.field(chosen.headers, h.TRACE_SAMPLES, layout.order)
    other_counts = counts[(counts != layout.short_count) & (counts != 0)]
    if chosen.first_count_agrees and len(other_counts):
        return f"a trace header counts {other_counts[0]} samples"
    if not chosen.proven:
        cause = _cause_in_unproven_fit(content, chosen, declared, binary_count)
        if cause is not None:
            return cause
    if layout != declared:
        formats = _formats_of_another_size(content, declared)
        if formats:
            return f"its binary header would also fit samples of {' or '.join(formats)}"
    if n_traces > chosen.n_traces:
        return "its last traces are wholly blank, headers and all"
    silent_padding = _MOST_SILENT_PADDING if chosen.proven else 1  # an end-of-file byte
    if chosen.padding > silent_padding:
        return f"its last {chosen.padding} bytes are taken for padding"
    return None


def _cause_in_unproven_fit(
    content: Content, chosen: Fit, declared: Layout, binary_count: int
) -> str | None:
    """A disagreement with the headers that would not matter if several traces proved the fit."""
    layout = chosen.layout
    first_count = h.field(chosen.headers[0], h.TRACE_SAMPLES, layout.order)
    count_overflowed = first_count == OVERFLOWED_COUNT and layout.short_count != OVERFLOWED_COUNT
    if layout.kind == "su" and count_overflowed:
        return "its only trace header gives −9999 as the count"
    binary_count_differs = binary_count not in (0, layout.short_count)
    if binary_count_differs and layout.n_samples != declared.n_samples:
        return f"its binary header counts {binary_count} samples"
    if replace(declared, n_samples=layout.n_samples) != layout:
        return "it is not laid out as its binary header says"
    has_extra_headers = layout.header_size > h.TRACE_HEADER
    if has_extra_headers and chosen.first_count_agrees:
        name_size = h.NAME.stop - h.NAME.start
        last_name = content.at(layout.start + layout.header_size - name_size, name_size)
        if not last_name.all():
            return "its last extra trace header has no name"
    return None


# Refusals.


def _refuse_unread_variants(claims: Claims, sample_format: str | None) -> None:
    """Refuse the two kinds of SEG-Y that are recognised, but not read."""
    if claims.head[h.span_of(h.BYTE_ORDER)].tobytes() in _PAIRS_SWAPPED:
        raise LaguerreError(
            "its byte-order marker is 0x02010403: the bytes of each pair are swapped, which is not "
            "read; have it written again as big-endian or little-endian"
        )
    if claims[h.FORMAT] == _FIXED_POINT and sample_format is None:
        raise LaguerreError(
            "its sample format is code 4, fixed point with gain, which is obsolete and not read; "
            "convert it to IBM or IEEE floats"
        )


def _refuse_joined_files(content: Content, chosen: Fit | Walk | None, declared: Layout) -> None:
    """Refuse a second file after the first. It would pass for a trailer, or for a cut trace."""
    if chosen is None:
        offsets = range(declared.start, content.size, declared.trace_size)[:ALWAYS_WALKED]
    else:
        offsets = range(chosen.end, chosen.end + chosen.layout.trailer + 1, h.TEXT)
    for offset in offsets:
        if content.opens_text(offset) and content.opens_file(offset):
            raise LaguerreError(
                f"it is several SEG-Y files joined end to end: a second file header starts at byte "
                f"{offset}; use the separate files, or split it there"
            )


def _formats_of_another_size(content: Content, declared: Layout) -> list[str]:
    """The sample formats of another size under which the declared layout fits, if any does."""
    for size in _SAMPLE_SIZES - {sample_size(declared.sample_format)}:
        formats = [name for name in SEGY_CODES if sample_size(name) == size]
        candidate = fit(content, replace(declared, sample_format=formats[0]))
        if candidate is None:
            continue
        fills_the_file = not candidate.cut_bytes and not candidate.padding
        if candidate.proven or fills_the_file:
            return formats
    return []


def _refuse_if_another_size_fits(content: Content, declared: Layout) -> None:
    formats = _formats_of_another_size(content, declared)
    if formats:
        size = sample_size(formats[0])
        raise LaguerreError(
            f"its samples are not {declared.sample_format}, or else it is truncated: its "
            f"traces fit samples of {size} {'bytes' if size > 1 else 'byte'}. Say which with "
            f"--sample-format, or sample_format= in Python: {', '.join(formats)}"
        )


def _why_unknown(content: Content, head: Bytes, has_text: bool, su_format: str) -> str:
    """The message for a file that can be read neither as SEG-Y nor as SU."""
    if has_text and len(head) == h.FILE_HEADER:
        return (
            "it is not SEG-Y, SU or .npy: it starts with text, but its SEG-Y sample format code "
            f"would be {h.field(head, h.FORMAT, '>')}, which is not defined"
        )
    layout = su_layouts(content, su_format)[0]
    if not has_text and layout.n_samples and _starts_as_su(content, layout):
        return _damage_message(content, layout)
    return "it is not SEG-Y, SU or .npy, or it is cut short within its headers"


def _starts_as_su(content: Content, layout: Layout) -> bool:
    """Whether another header like the first one follows soon, even if it is out of place."""
    first = content.at(0, h.TRACE_HEADER)
    window = content.at(h.TRACE_HEADER, _SEARCHED_TRACES * layout.trace_size)
    match = window.tobytes().find(first[SAMPLING].tobytes(), SAMPLING.start)
    has_interval = first[h.span_of(h.TRACE_INTERVAL)].any()
    if match < 0 or not has_interval:
        return False
    start = match - SAMPLING.start
    second = window[start : start + h.TRACE_HEADER]
    return len(second) == len(first) and bool(resembles(second, first))


def _damage_message(content: Content, layout: Layout) -> str:
    room = (content.size - layout.start - layout.trailer) // layout.trace_size
    return (
        f"it is damaged: read as {'SU' if layout.kind == 'su' else 'SEG-Y'} with "
        f"{layout.n_samples} samples a trace, it has room for {room} whole traces, but their "
        "headers do not line up; get an intact copy"
    )
