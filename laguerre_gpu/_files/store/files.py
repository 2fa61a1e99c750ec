"""The table of the files that a store was made from, so that each can be given back."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..layout import KINDS, Envelope
from ..segy.samples import NUMPY_FORMATS, SEGY_CODES
from ..traces import TraceFile


@dataclass(frozen=True)
class Entry:
    name: str
    n_traces: int
    envelope: Envelope


def described(envelope: Envelope) -> dict[str, Any]:
    """As the attribute `source`."""
    flags = {"headerless": envelope.kind == "binary", "variable_length": envelope.ragged}
    return {
        "format": "npy" if envelope.kind == "binary" else envelope.kind,
        "byte_order": envelope.byte_order,
        "sample_format": envelope.sample_format,
        "trace_header_size": envelope.trace_header_size,
        "file_header_size": len(envelope.prelude) * (envelope.kind == "segy"),
        "file_trailer_size": len(envelope.trailer),
    } | {name: True for name, on in flags.items() if on}


def envelope_of(
    facts: dict[str, Any], n_samples: int, dt: float, prelude: bytes, trailer: bytes
) -> Envelope:
    kind, order, name = facts["format"], facts["byte_order"], facts["sample_format"]
    known = name in (*SEGY_CODES, *NUMPY_FORMATS, "float16")
    if kind not in KINDS or order not in ("<", ">") or not known:
        raise ValueError("source")
    kind, size = "binary" if facts.get("headerless") else kind, int(facts["trace_header_size"])
    return Envelope(
        kind, order, name, n_samples, dt, size, prelude, trailer, "variable_length" in facts
    )


def name_of(file: TraceFile) -> str:
    """Without its folder, or the suffix of what it was expanded from."""
    return re.sub(r"\.(gz|bz2|xz)$", "", file.path.name) + ".npy" * bool(file.origin)


def packed(files: Sequence[TraceFile]) -> tuple[bytes, bytes]:
    """The table as JSON, and each file's header and trailer end to end."""
    table = [
        described(f.envelope)
        | {"name": name_of(f), "n_traces": f.n_traces, "n_samples": f.envelope.n_samples}
        for f in files
    ]
    around = (f.envelope.prelude + f.envelope.trailer for f in files if f.envelope.kind == "segy")
    return json.dumps(table).encode(), b"".join(around)


def unpacked(table: bytes, around: bytes, dt: float) -> list[Entry]:
    entries, place = [], 0
    for facts in json.loads(table):
        middle = place + facts["file_header_size"]
        prelude, place = around[place:middle], middle + facts["file_trailer_size"]
        envelope = envelope_of(facts, int(facts["n_samples"]), dt, prelude, around[middle:place])
        entries.append(Entry(str(facts["name"]), int(facts["n_traces"]), envelope))
    if place != len(around) or min(min(e.n_traces, e.envelope.n_samples) for e in entries) < 1:
        raise ValueError("the table of files")
    return entries
