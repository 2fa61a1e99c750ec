"""The table of the files that a store was made from, so that each can be given back."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Any

from ..conversion import SUFFIXES
from ..layout import KINDS, Envelope
from ..segy import headers as h
from ..segy.samples import NUMPY_FORMATS, SEGY_CODES
from ..traces import TraceFile


@dataclass(frozen=True)
class Entry:
    """One file of a survey."""

    name: str
    n_traces: int
    envelope: Envelope


def described(envelope: Envelope) -> dict[str, Any]:
    """An envelope as the store's attribute `source` gives it."""
    flags = {"headerless": envelope.kind == "binary", "variable_length": envelope.ragged}
    return {
        "format": "npy" if envelope.kind == "binary" else envelope.kind,
        "byte_order": envelope.byte_order,
        "sample_format": envelope.sample_format,
        "trace_header_size": envelope.trace_header_size,
        "file_header_size": len(envelope.prelude) if envelope.kind == "segy" else 0,
        "file_trailer_size": len(envelope.trailer),
    } | {name: True for name, on in flags.items() if on}


def envelope_of(
    facts: dict[str, Any], n_samples: int, dt: float, prelude: bytes, trailer: bytes
) -> Envelope:
    """The envelope that `described` gave these facts for."""
    kind = facts["format"]
    order = facts["byte_order"]
    sample_format = facts["sample_format"]
    is_known = sample_format in (*SEGY_CODES, *NUMPY_FORMATS, "float16")
    if kind not in KINDS or order not in ("<", ">") or not is_known:
        raise ValueError("source")
    return Envelope(
        kind="binary" if facts.get("headerless") else kind,
        byte_order=order,
        sample_format=sample_format,
        n_samples=n_samples,
        dt=dt,
        trace_header_size=int(facts["trace_header_size"]),
        prelude=prelude,
        trailer=trailer,
        ragged="variable_length" in facts,
    )


def _name_of(file: TraceFile) -> str:
    """A file's name without its folder, and without the suffix of a compression."""
    name = re.sub(r"\.(gz|bz2|xz)$", "", file.path.name)
    return f"{name}.npy" if file.origin else name  # what ObsPy has read is written back as .npy


def entries_of(survey: TraceFile) -> list[Entry]:
    """The files of a survey. If one has no trace headers, the survey keeps those of none."""
    size = survey.envelope.trace_header_size
    return [
        Entry(_name_of(file), file.n_traces, replace(file.envelope, trace_header_size=size))
        for file in survey.files
    ]


def swaps_as_segy(envelope: Envelope) -> bool:
    """Whether a change of byte order touches only SEG-Y's standard fields in these headers."""
    return envelope.kind != "su" and envelope.trace_header_size <= h.TRACE_HEADER


def needs_version_4(entries: Sequence[Entry]) -> bool:
    """Whether files of both byte orders have SU or extended headers, which version 3 scrambles."""
    orders = {entry.envelope.byte_order for entry in entries}
    return len(orders) > 1 and not swaps_as_segy(entries[0].envelope)


def packed(entries: Sequence[Entry]) -> tuple[bytes, bytes]:
    """The table as JSON, and each file's header and trailer end to end."""
    table = [
        described(e.envelope)
        | {"name": e.name, "n_traces": e.n_traces, "n_samples": e.envelope.n_samples}
        for e in entries
    ]
    around = (e.envelope.prelude + e.envelope.trailer for e in entries if e.envelope.kind == "segy")
    return json.dumps(table).encode(), b"".join(around)


def safe_names(names: Iterable[str], suffix: str | None = None) -> list[str]:
    """Turn the names in a store into plain file names, no two of which differ only in case.

    With `suffix`, a name that does not end in one of that format gets it.
    """
    taken: dict[str, str] = {}
    counts: dict[str, int] = {}
    for name in names:
        last = re.sub(r'[\x00-\x1f:*?"<>|]', "_", re.split(r"[/\\]", name)[-1])[-100:]
        path = PurePosixPath(last.strip(". ") or "traces")
        keeps = suffix is None or SUFFIXES.get(path.suffix.lower()) == SUFFIXES.get(suffix)
        ending = path.suffix if keeps else suffix
        unique = plain = f"{path.stem}{ending}"
        while unique.casefold() in taken:
            counts[plain] = counts.get(plain, 1) + 1
            unique = f"{path.stem}-{counts[plain]}{ending}"
        taken[unique.casefold()] = unique
    return list(taken.values())


def unpacked(table: bytes, around: bytes, dt: float) -> list[Entry]:
    """The files that `packed` gave this table and these headers and trailers for."""
    entries = []
    start = 0
    for facts in json.loads(table):
        middle = start + facts["file_header_size"]
        stop = middle + facts["file_trailer_size"]
        prelude, trailer = around[start:middle], around[middle:stop]
        envelope = envelope_of(facts, int(facts["n_samples"]), dt, prelude, trailer)
        start = stop
        entries.append(Entry(str(facts["name"]), int(facts["n_traces"]), envelope))
    if start != len(around) or min(min(e.n_traces, e.envelope.n_samples) for e in entries) < 1:
        raise ValueError("the table of files")
    return entries
