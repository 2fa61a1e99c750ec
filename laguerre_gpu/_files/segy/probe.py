"""Working out the layout of a SEG-Y or SU file: the content decides among the claims."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..._errors import LaguerreError
from ..layout import Envelope
from . import extension
from . import headers as h
from .claims import OVERFLOWED_COUNT, Claims, overflowed, own_count, su_layouts, wrapped
from .content import SAMPLING, Content, resembles
from .fitting import Evidence, Fit, Layout, fit
from .samples import SEGY_CODES, SEGY_FORMATS, Bytes, sample_size
from .walking import Walk, walk

_ALWAYS_WALKED = 4096  # traces
_MOST_PADDING = 1 << 16  # bytes that need no word
_PAIRS_SWAPPED = b"\2\1\4\3", b"\3\4\1\2"
_UNKNOWN = "its format is not known"


class UnknownFormatError(LaguerreError):
    """Nothing in the file speaks for SEG-Y or SU."""


@dataclass(frozen=True)
class Probe:
    """`envelope.dt` is None where the headers give no `dt`, and `dt_claims` then says why."""

    envelope: Envelope
    n_traces: int
    dt_claims: str
    proven: bool  # by several trace headers
    shortfall: str | None  # what a file that is cut short holds
    doubt: str | None
    index: NDArray[np.int64] | None  # as in `Walk`, if the traces differ in length


def probe(file: BinaryIO, sample_format: str | None) -> Probe:
    """`sample_format` overrides the header's."""
    content = Content(file)
    if content.size < h.TRACE_HEADER:
        raise UnknownFormatError(f"it holds {content.size} bytes, too few for SEG-Y, SU or .npy")
    head = content.at(0, h.FILE_HEADER)
    text = h.decoded(head[: h.TRACE_HEADER].tobytes())
    has_text = sum(c.isascii() and c.isprintable() for c in text) > 0.8 * len(text)
    order = _segy_order(head, sample_format is not None and has_text)
    su_format = sample_format if sample_format and sample_size(sample_format) == 4 else "float32"
    su = None if has_text else _su(content, su_format)
    if su and su.proven:
        return su
    if order is not None:
        try:
            return _segy(content, Claims(content, head, order), sample_format)
        except LaguerreError as error:
            if su is None and not content.is_text(0):  # any two bytes can spell a format code
                raise UnknownFormatError(f"{_UNKNOWN}. If it is SEG-Y, {error}") from None
            if su is None:
                raise
    if su and su.shortfall and not su.n_traces:
        raise UnknownFormatError(f"{_UNKNOWN}. If it is SU, it is truncated: {su.shortfall}")
    if su:
        return su
    if has_text and len(head) == h.FILE_HEADER:
        raise UnknownFormatError(
            "it is not SEG-Y, SU or .npy: it starts with text, but its SEG-Y sample format code "
            f"would be {h.field(head, h.FORMAT, '>')}, which is not defined"
        )
    layout = su_layouts(content, su_format)[0]
    if not has_text and layout.n_samples and _starts_as_su(content, layout):
        raise UnknownFormatError(_damaged(content, layout))
    raise UnknownFormatError("it is not SEG-Y, SU or .npy, or it is cut short within its headers")


def probe_su_of_length(file: BinaryIO, n_samples: int) -> Probe | None:
    """The file as SU of this length, if its headers then line up, whatever they count."""
    content = Content(file)
    found = fit(content, replace(su_layouts(content, "float32")[0], n_samples=n_samples))
    if found is None or not found.evidence or found.left or found.padding:
        return None
    return _found(content, found, _trace_interval(content, found), "the trace headers say 0")


def _starts_as_su(content: Content, layout: Layout) -> bool:
    """Whether another header like the first one follows soon, even if it is out of place."""
    first, window = content.at(0, h.TRACE_HEADER), content.at(h.TRACE_HEADER, 4 * layout.trace_size)
    place = window.tobytes().find(first[SAMPLING].tobytes(), SAMPLING.start) - SAMPLING.start
    other = window[max(0, place) :][: h.TRACE_HEADER]
    found = place >= 0 and len(other) == len(first) and first[SAMPLING][2:].any()
    return bool(found and resembles(other, first))


def _segy_order(head: Bytes, any_code: bool) -> str | None:
    if len(head) < h.FILE_HEADER:
        return None
    codes = {order: int(h.field(head, h.FORMAT, order)) for order in "><"}
    known = [order for order, code in codes.items() if code in (4, *SEGY_FORMATS)]
    return known[0] if known else min(codes, key=codes.__getitem__) if any_code else None


def _rank(found: Fit) -> tuple[object, ...]:
    whole, filled = not found.left, found.headers[0].any()
    return (
        found.evidence,
        not found.strays,
        found.framed,
        whole,
        found.counted,
        filled,
        not found.padding,
    )


def _su(content: Content, sample_format: str) -> Probe | None:
    layouts = su_layouts(content, sample_format)
    fits = [found for layout in layouts if (found := fit(content, layout))]
    if not any(found.evidence for found in fits):
        longer = (fit(content, other) for layout in layouts for other in wrapped(content, layout))
        fits += [found for found in longer if found and (found.evidence or not found.left)]
    if not any(found.evidence for found in fits):
        spaced = overflowed(content, layouts[0])
        if spaced and (found := fit(content, spaced)):
            fits.append(found)
    # One header proves nothing, so it must be in the likelier order, and a cut one rather empty.
    fits = [
        found
        for found in fits
        if found.headers[0].any()
        and (found.evidence or found.layout.order == layouts[0].order or found.padding > 1)
        and (found.evidence or not found.left or np.mean(found.headers[0] == 0) > 0.5)
    ]
    best = max(fits, key=_rank, default=None)
    chosen = _walked(content, best, layouts) or best
    if chosen is None:
        return None
    interval = _trace_interval(content, chosen)
    return _found(content, chosen, interval, "the trace headers say 0")


def _walked(content: Content, best: Fit | None, layouts: list[Layout]) -> Walk | None:
    """Traces of several lengths can look like traces of one, from a few of their headers."""
    if best and best.evidence and best.n_traces > _ALWAYS_WALKED and not best.left:
        counts = h.field(best.headers, h.TRACE_SAMPLES, best.layout.order)
        if (counts == counts[0]).all():
            return None
    walks = [found for layout in layouts if (found := walk(content, layout))]
    found = max(walks, key=lambda found: (not found.left, found.n_traces), default=None)
    # A wrong count in the last header makes a walk too, but one that stops short.
    return None if found and found.left and best and not (best.left or best.strays) else found


def _segy(content: Content, claims: Claims, sample_format: str | None) -> Probe:
    if claims.head[h.BYTE_ORDER[0] :][:4].tobytes() in _PAIRS_SWAPPED:
        raise LaguerreError(
            "its byte-order marker is 0x02010403: the bytes of each pair are swapped, which is not "
            "read; have it written again as big-endian or little-endian"
        )
    if claims[h.FORMAT] == 4 and sample_format is None:
        raise LaguerreError(
            "its sample format is code 4, fixed point with gain, which is obsolete and not read; "
            "convert it to IBM or IEEE floats"
        )
    declared = claims.declared(sample_format or SEGY_FORMATS[claims[h.FORMAT]])
    if h.FILE_HEADER + declared.trace_size - declared.header_size + h.TRACE_HEADER > content.size:
        _name_a_fitting_size(content, declared)
        raise LaguerreError(
            f"it is truncated or damaged: it holds 0 whole traces of {declared.n_samples} samples"
        )
    chosen = _chosen(content, claims, declared)
    _refuse_joined(content, chosen, declared)
    if chosen is None or (chosen.left and not _is_proven(chosen)):
        _name_a_fitting_size(content, declared)
    if chosen is None:
        if not declared.n_samples:
            raise LaguerreError(
                "neither its binary header nor its trace header gives a sample count"
            )
        raise LaguerreError(_damaged(content, declared))

    binary, trace = claims[h.INTERVAL], _trace_interval(content, chosen)
    exact = float(h.field(claims.head, h.LONG_INTERVAL, claims.order))
    has_exact = claims.modern and _is_interval(exact)
    interval = exact if has_exact else _agreed_interval(binary, trace)
    said = f"the binary header says {binary} µs and the trace header says {trace} µs"
    first = content.at(chosen.layout.start, chosen.layout.header_size)
    twin = extension.twin_of(first, h.TRACE_INTERVAL, claims.order)
    if twin is None or not _is_interval(float(twin)):
        return _found(content, chosen, interval, said, claims, declared)
    found = _found(content, chosen, float(twin), said, claims, declared)
    # The binary header may round the extension's interval, or repeat the field that it overrides.
    stated = exact if has_exact else binary
    if stated in (0, trace) or abs(stated - twin) < (1e-7 * stated if has_exact else 1):
        return found
    conflict = (
        f"dt is read as {twin:.9g} µs from Trace Header Extension 1, but the binary header says "
        f"{stated:.9g} µs; if that is right, give it in seconds with --dt, or dt= in Python"
    )
    return replace(found, doubt=found.doubt or conflict)


def _is_interval(microseconds: float) -> bool:
    """Whether a field of revision 2 holds an interval, and not zero or stray bytes."""
    return 1e-9 < microseconds < 1e15


def _refuse_joined(content: Content, chosen: Fit | Walk | None, declared: Layout) -> None:
    """A second file would pass for a trailer, or for a trace that is cut short."""
    if chosen is None:
        ends = range(declared.start, content.size, declared.trace_size)[:_ALWAYS_WALKED]
    else:
        ends = range(_end(chosen), _end(chosen) + chosen.layout.trailer + 1, h.TEXT)
    for end in ends:
        if content.opens_text(end) and content.opens_file(end):
            raise LaguerreError(
                f"it is several SEG-Y files joined end to end: a second file header starts at byte "
                f"{end}; use the separate files, or split it there"
            )


def _end(chosen: Fit | Walk) -> int:
    """Of the last whole trace."""
    if isinstance(chosen, Walk):
        return int(chosen.index[-1])
    return chosen.layout.start + chosen.n_traces * chosen.layout.trace_size


def _chosen(content: Content, claims: Claims, declared: Layout) -> Fit | Walk | None:
    frames = list(claims.frames(declared))
    own = (replace(f, n_samples=own_count(content, f.start, f.order)) for f in frames)
    fits = [found for layout in dict.fromkeys([*frames, *own]) if (found := fit(content, layout))]
    if not any(found.evidence for found in fits):
        longer = (fit(content, layout) for frame in frames for layout in wrapped(content, frame))
        fits += filter(None, longer)
    # What the header does not declare needs proof, or else to fill the file.
    fits = [
        found
        for found in fits
        if found.evidence
        or replace(found.layout, trailer=declared.trailer) == declared
        or (
            not found.left
            and found.layout.start < content.solid
            and (found.counted or not (found.padding or _are_full(found)))
        )
    ]
    best = max(fits, key=_rank, default=None)
    fixed = (
        claims[h.FIXED_LENGTH] == 1
        and best is not None
        and best.evidence
        and not best.left
        and not best.strays
    )
    if not fixed and (ragged := _walked(content, best, frames)):
        return ragged
    for other in fits:  # the declared one comes first, and so wins a tie that its count confirms
        if best and not best.counted and _rank(other) == _rank(best) and _differ(best, other):
            raise LaguerreError(
                f"two layouts fit it: {best.n_traces} {best.layout}, or {other.n_traces} "
                f"{other.layout}; correct its binary header"
            )
    return best


def _are_full(found: Fit) -> bool:
    """Whether its trace headers could as well be samples."""
    return bool((np.count_nonzero(found.headers, axis=1) > h.TRACE_HEADER // 2).any())


def _differ(first: Fit, second: Fit) -> bool:
    """Whether they give other traces."""
    same = replace(first.layout, trailer=0) == replace(second.layout, trailer=0)
    return not same or first.n_traces != second.n_traces


def _is_proven(chosen: Fit | Walk) -> bool:
    return isinstance(chosen, Walk) or chosen.evidence > Evidence.NONE


def _other_sizes(content: Content, declared: Layout) -> Iterator[list[str]]:
    """The sample formats of each other size under which the declared layout fits."""
    for size in {1, 2, 3, 4, 8} - {sample_size(declared.sample_format)}:
        names = [name for name in SEGY_CODES if sample_size(name) == size]
        found = fit(content, replace(declared, sample_format=names[0]))
        if found and (found.evidence or not (found.left or found.padding)):
            yield names


def _name_a_fitting_size(content: Content, declared: Layout) -> None:
    for names in _other_sizes(content, declared):
        size = sample_size(names[0])
        raise LaguerreError(
            f"its samples are not {declared.sample_format}, or else it is truncated: its "
            f"traces fit samples of {size} byte{'s' * (size > 1)}. Say which with "
            f"--sample-format, or sample_format= in Python: {', '.join(names)}"
        )


def _damaged(content: Content, layout: Layout) -> str:
    whole = (content.size - layout.start - layout.trailer) // layout.trace_size
    return (
        f"it is damaged: read as {'SU' if layout.kind == 'su' else 'SEG-Y'} with "
        f"{layout.n_samples} samples a trace, it has room for {whole} whole traces, but their "
        "headers do not line up; get an intact copy"
    )


def _found(
    content: Content,
    chosen: Fit | Walk,
    interval: float,
    dt_claims: str,
    claims: Claims | None = None,
    declared: Layout | None = None,
) -> Probe:
    layout, n_traces, shortfall, doubt = chosen.layout, chosen.n_traces, None, None
    claimed, binary_count = (
        (claims[h.TRACE_COUNT] * claims.modern, claims[h.SAMPLES]) if claims else (0, 0)
    )
    if isinstance(chosen, Walk):
        index, end = chosen.index, _end(chosen)
        doubt = (
            f"its traces differ in length, from {chosen.shortest} to {layout.n_samples} samples; "
            "each is padded with zeros to the longest"
        )
    else:
        if 0 < claimed - n_traces <= chosen.padding // layout.trace_size and not layout.trailer:
            n_traces = claimed  # blank traces, which the header vouches for
        index, end = None, layout.start + n_traces * layout.trace_size
        doubt = _doubt(content, chosen, binary_count, declared or layout, n_traces)
    if chosen.left:
        shortfall = (
            f"it holds {n_traces} whole traces of {layout.n_samples} samples, and {chosen.left} "
            "bytes of the next"
        )
    elif claimed > n_traces:
        shortfall = f"it holds {n_traces} whole traces, and its header claims {claimed}"
    envelope = Envelope(
        layout.kind,
        layout.order,
        layout.sample_format,
        layout.n_samples,
        interval / 1e6 or None,
        layout.header_size,
        prelude=content.at(0, layout.start).tobytes(),
        trailer=content.at(end, layout.trailer).tobytes(),
        ragged=index is not None,
    )
    return Probe(envelope, n_traces, dt_claims, _is_proven(chosen), shortfall, doubt, index)


def _doubt(
    content: Content, found: Fit, binary_count: int, declared: Layout, n_traces: int
) -> str | None:
    layout, low = found.layout, found.layout.n_samples % 2**16
    counts = h.field(found.headers, h.TRACE_SAMPLES, layout.order)
    name = content.at(layout.start + layout.header_size - 8, 8)
    if found.strays:
        cause = f"the header of trace {found.strays[0]} is unlike the first"
    elif found.counted and len(others := counts[(counts != low) & (counts != 0)]):
        cause = f"a trace header counts {others[0]} samples"
    elif layout.kind == "su" and not found.evidence and counts[0] == OVERFLOWED_COUNT != low:
        cause = "its only trace header gives −9999 as the count"
    elif (
        not found.evidence
        and binary_count not in (0, low)
        and layout.n_samples != declared.n_samples
    ):
        cause = f"its binary header counts {binary_count} samples"
    elif not found.evidence and replace(declared, n_samples=layout.n_samples) != layout:
        cause = "it is not laid out as its binary header says"
    elif (
        not found.evidence
        and found.counted
        and layout.header_size > h.TRACE_HEADER
        and not name.all()
    ):
        cause = "its last extra trace header has no name"
    elif layout != declared and (names := next(_other_sizes(content, declared), None)):
        cause = f"its binary header would also fit samples of {' or '.join(names)}"
    elif n_traces > found.n_traces:
        cause = "its last traces are wholly blank, headers and all"
    elif found.padding > (_MOST_PADDING if found.evidence else 1):
        cause = f"its last {found.padding} bytes are taken for padding"
    else:
        return None
    return f"{cause}; check that it holds {n_traces} {layout}"


def _trace_interval(content: Content, chosen: Fit | Walk) -> int:
    headers = chosen.headers if isinstance(chosen, Fit) else content.headers([chosen.layout.start])
    intervals = h.field(headers, h.TRACE_INTERVAL, chosen.layout.order)
    return int(intervals[(intervals > 0).argmax()]) if headers[0].any() else 0


def _agreed_interval(binary: int, trace: int) -> int:
    """Zero if the two conflict. A value that could be a negative one yields to a plain one."""
    claims = {binary, trace} - {0}
    if len(claims) > 1:
        claims = {claim for claim in claims if claim < 2**15}
    return claims.pop() if len(claims) == 1 else 0
