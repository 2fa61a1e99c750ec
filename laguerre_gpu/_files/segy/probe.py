"""Working out the layout of a SEG-Y or SU file from its content.

Headers are claims. A layout is accepted when it divides the file into whole traces and the trace
headers line up under it.
"""

import os
import re
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..._errors import LaguerreError
from ..layout import Envelope
from . import headers as h
from .samples import SEGY_FORMATS, Bytes

MAX_EXTENDED_TEXTS = 32767
MAX_HEADER_BYTES = 256 << 20  # before the traces and after them, which are held in memory
_PROBED_TRACES = 16
_END_TEXT = re.compile(r"\(\(\s*seg\s*:\s*endtext\s*\)\)", re.IGNORECASE)


@dataclass(frozen=True)
class Probe:
    """`envelope.dt` is None where the headers give no `dt`, and `dt_claims` then says why."""

    envelope: Envelope
    n_traces: int
    dt_claims: str


class _Content:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.size = os.fstat(file.fileno()).st_size

    def at(self, offset: int, count: int) -> Bytes:
        self._file.seek(offset)
        return np.frombuffer(self._file.read(count), np.uint8)

    def trace_headers(self, envelope: Envelope) -> Bytes:
        """The first few trace headers, and some spread over the rest of the file."""
        start, stop = len(envelope.prelude), self.size - len(envelope.trailer)
        count = (stop - start - h.TRACE_HEADER) // envelope.trace_size + 1
        chosen = sorted({*range(min(count, 4)), *range(0, count, count // _PROBED_TRACES + 1)})
        return np.array([self.at(start + i * envelope.trace_size, h.TRACE_HEADER) for i in chosen])

    def divide(self, envelope: Envelope) -> tuple[int, int]:
        """Whole traces, and bytes left over."""
        return divmod(
            self.size - len(envelope.prelude) - len(envelope.trailer), envelope.trace_size
        )


def lined_up(headers: Bytes, first: Bytes, envelope: Envelope) -> NDArray[np.bool_]:
    """Which rows look like trace headers of the same file as `first`, not like samples."""
    counts = h.field(headers, h.TRACE_SAMPLES, envelope.byte_order)
    agrees: NDArray[np.bool_] = counts == envelope.n_samples
    if envelope.kind == "su":
        return agrees
    sampling = slice(h.TRACE_SAMPLES[0], h.TRACE_SAMPLES[0] + 4)
    agrees |= (headers[:, sampling] == first[sampling]).all(axis=1) & first[sampling].any()
    # Where the first header is blank, samples would fill it in. A wholly blank one tells nothing.
    blank = np.flatnonzero(first == 0)
    agrees |= (headers[:, blank] == 0).sum(axis=1) >= 0.75 * len(blank) * first.any()
    return agrees


def probe(file: BinaryIO) -> Probe:
    content = _Content(file)
    if content.size < h.TRACE_HEADER:
        raise LaguerreError(f"it holds {content.size} bytes, too few for SEG-Y, SU or .npy")
    head = content.at(0, h.FILE_HEADER)
    text = h.decoded(head[: h.TRACE_HEADER].tobytes())
    has_text = sum(c.isascii() and c.isprintable() for c in text) > 0.8 * len(text)
    order = _segy_order(head)
    if not has_text and (su := _su(content, several=order is not None)):
        return su
    if order is not None:
        try:
            return _segy(content, head, order)
        except LaguerreError:
            if not has_text and (su := _su(content, several=False)):
                return su
            if has_text or not _su_candidates(content, cut=True):
                raise
    if has_text and len(head) == h.FILE_HEADER:
        raise LaguerreError(
            "it is not SEG-Y, SU or .npy: it starts with text, but its SEG-Y sample format code "
            f"would be {h.field(head, h.FORMAT, '>')}, which is not defined"
        )
    if not has_text and (cut := _su_candidates(content, cut=True)):
        raise _truncated(content, cut[0])
    raise LaguerreError("it is not SEG-Y, SU or .npy, or it is cut short within its headers")


def _truncated(content: _Content, envelope: Envelope) -> LaguerreError:
    whole, left = content.divide(envelope)
    name = "SU" if envelope.kind == "su" else "SEG-Y"
    headers = content.trace_headers(envelope)
    if not lined_up(headers, headers[0], envelope).all():
        return LaguerreError(
            f"it is damaged, or its traces differ in length: read as {name} with "
            f"{envelope.n_samples} samples a trace, it has room for {whole} whole traces, but "
            "their headers do not line up; get an intact copy, with traces of one length"
        )
    keep = content.size - left
    remedy = f", or keep only its first {keep} bytes" if whole else ""
    return LaguerreError(
        f"it is truncated: it holds {whole} whole traces of {envelope.n_samples} samples, and "
        f"{left} of the next one's {envelope.trace_size} bytes; copy it again{remedy}"
    )


def _su_candidates(content: _Content, cut: bool) -> list[Envelope]:
    """SU layouts, the likelier byte order first. A `cut` one need only begin like SU."""
    first = content.at(0, h.TRACE_HEADER)
    found = []
    for order in "<>":
        n_samples = int(h.field(first, h.TRACE_SAMPLES, order))
        envelope = Envelope("su", order, "float32", n_samples, None, h.TRACE_HEADER)
        found.append((_oddness(content, first, order), envelope))
    likely = []
    for rank, (_, envelope) in enumerate(sorted(found, key=lambda pair: pair[0])):
        whole, left = content.divide(envelope)
        agree = lined_up(content.trace_headers(envelope), first, envelope)
        if cut:
            begins = agree[1:2].any() or (rank == 0 and np.mean(first == 0) > 0.5)
        else:
            begins = not left and agree.all() and (whole > 1 or rank == 0)
        if envelope.n_samples and begins:
            likely.append(envelope)
    return likely


def _oddness(content: _Content, first: Bytes, order: str) -> float:
    """In the wrong byte order, small header values turn large and exponents turn wild."""
    fields = [first[:28].view(order + "i4"), first[28:36].view(order + "i2")]
    fields += [first[36:68].view(order + "i4"), first[88:180].view(order + "i2")]
    oddness = sum(np.log2(1 + np.abs(values.astype(float))).sum() for values in fields)
    fewest = min(int(h.field(first, h.TRACE_SAMPLES, either)) for either in "<>")
    raw = content.at(h.TRACE_HEADER, 4 * fewest)
    words = raw[: len(raw) // 4 * 4].view(order + "u4")
    exponents = (words[words != 0] >> 23 & 0xFF).astype(float)
    return float(oddness + np.abs(np.diff(exponents)).sum() + 30 * np.sum(exponents == 0))


def _su(content: _Content, several: bool) -> Probe | None:
    for envelope in _su_candidates(content, cut=False):
        n_traces = content.divide(envelope)[0]
        if n_traces > 1 or not several:
            interval = _trace_interval(content, envelope)
            dt = interval / 1e6 or None
            return Probe(replace(envelope, dt=dt), n_traces, "the trace headers say 0")
    return None


def _trace_interval(content: _Content, envelope: Envelope) -> int:
    headers = content.trace_headers(envelope)
    intervals = h.field(headers, h.TRACE_INTERVAL, envelope.byte_order)
    return int(intervals[(intervals > 0).argmax()]) if headers[0].any() else 0


def _segy_order(head: Bytes) -> str | None:
    if len(head) == h.FILE_HEADER:
        for order in "><":
            if h.field(head, h.FORMAT, order) in (4, *SEGY_FORMATS):
                return order
    return None


def _segy(content: _Content, head: Bytes, order: str) -> Probe:
    def value(where: tuple[int, str]) -> int:
        return int(h.field(head, where, order))

    if value(h.FORMAT) == 4:
        raise LaguerreError(
            "its sample format is code 4, fixed point with gain, which is obsolete and not read; "
            "convert it to IBM or IEEE floats"
        )
    # Some writers swap the two revision bytes, and older files may hold anything in the fields
    # that revision 2 assigned.
    revision = head[h.REVISION[0] : h.REVISION[0] + 2].tolist()
    modern = revision in ([2, 0], [2, 1], [0, 2], [1, 2]) or value(h.BYTE_ORDER) == 0x01020304
    start = h.FILE_HEADER + h.TEXT * _extended_texts(content, value(h.EXTENDED_TEXTS))
    extra = trailer = 0
    n_samples = value(h.SAMPLES)
    if modern:
        start = max(value(h.DATA_OFFSET), h.FILE_HEADER) if value(h.DATA_OFFSET) else start
        # Revision 2.0 counts extra trace headers in four bytes, and 2.1 in the first two.
        extra = value((h.EXTRA_HEADERS, "u2")) or value((h.EXTRA_HEADERS, "u4"))
        trailer = h.TEXT * max(0, value(h.TRAILERS))
    if (modern and value(h.LONG_SAMPLES)) or value(h.LONG_SAMPLES) % 2**16 == n_samples:
        n_samples = value(h.LONG_SAMPLES)
    header_size = h.TRACE_HEADER * (1 + extra)
    if start + trailer == content.size:
        raise LaguerreError("it holds headers only, and no traces")
    if start + trailer + header_size > content.size:
        raise LaguerreError(
            f"it is truncated or damaged, with 0 whole traces: its headers claim "
            f"{start + trailer + header_size} bytes and the file holds {content.size}"
        )

    if start + trailer > MAX_HEADER_BYTES:
        raise LaguerreError(
            f"its headers claim {start + trailer} bytes outside the traces, and the limit is "
            f"{MAX_HEADER_BYTES}; it is probably damaged"
        )

    prelude, ending = content.at(0, start).tobytes(), content.at(content.size - trailer, trailer)
    name = SEGY_FORMATS[value(h.FORMAT)]
    claimed = Envelope("segy", order, name, n_samples, None, header_size, prelude, ending.tobytes())
    envelope = _trace_length(content, claimed)
    n_traces = content.divide(envelope)[0]
    if modern and value(h.TRACE_COUNT) > n_traces:
        raise LaguerreError(
            f"it is truncated: it holds {n_traces} whole traces, and its header claims "
            f"{value(h.TRACE_COUNT)}; copy it again"
        )
    binary, trace = value(h.INTERVAL), _trace_interval(content, envelope)
    exact = float(h.field(head, h.LONG_INTERVAL, order))
    interval = exact if modern and 1e-9 < exact < 1e15 else _agreed_interval(binary, trace)
    claims = f"the binary header says {binary} µs and the trace header says {trace} µs"
    return Probe(replace(envelope, dt=interval / 1e6 or None), n_traces, claims)


def _extended_texts(content: _Content, declared: int) -> int:
    if declared != -1:
        return max(declared, 0)
    for count in range(1, min(MAX_EXTENDED_TEXTS, (content.size - h.FILE_HEADER) // h.TEXT) + 1):
        text = content.at(h.FILE_HEADER + (count - 1) * h.TEXT, h.TEXT).tobytes()
        if any(_END_TEXT.search(text.decode(codec)) for codec in ("latin-1", "cp037")):
            return count
    raise LaguerreError(
        "it is truncated or damaged: its extended text headers never reach ((SEG: EndText))"
    )


def _trace_length(content: _Content, claimed: Envelope) -> Envelope:
    """The binary header's sample count, unless the trace headers prove their own."""
    first = content.at(len(claimed.prelude), h.TRACE_HEADER)
    own = replace(claimed, n_samples=int(h.field(first, h.TRACE_SAMPLES, claimed.byte_order)))
    if not claimed.n_samples:
        claimed = own
    if not claimed.n_samples:
        raise LaguerreError("neither its binary header nor its trace header gives a sample count")

    whole, left = content.divide(claimed)
    headers = content.trace_headers(claimed)
    lines_up = lined_up(headers, first, claimed).all()
    if whole and own.n_samples and own != claimed:
        own_headers = content.trace_headers(own)
        counts = h.field(own_headers, h.TRACE_SAMPLES, own.byte_order)
        proven = np.count_nonzero(counts == own.n_samples) > max(1, len(counts) / 2)
        # A length that spans several true traces finds true headers too, and proves nothing.
        if proven and (own.trace_size % claimed.trace_size or not lines_up):
            if content.divide(own)[1]:
                raise _truncated(content, own)
            return own
    if left or not lines_up:
        raise _truncated(content, claimed)
    return claimed


def _agreed_interval(binary: int, trace: int) -> int:
    """Zero if the two conflict. A value that could be a negative one yields to a plain one."""
    claims = {binary, trace} - {0}
    if len(claims) > 1:
        claims = {claim for claim in claims if claim < 2**15}
    return claims.pop() if len(claims) == 1 else 0
