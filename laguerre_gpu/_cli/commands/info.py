"""The command `info`."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..._api.gather_files import checked_reading
from ..._files.places import Named, holds_traces, named
from ..._files.sources.opening import Reading, open_traces
from ..._files.store.reader import StoreReader
from ..._files.traces import naming
from ..._recording import Recording
from ..._recording.gathers import shot_sizes
from .. import options as o
from ..console import say, say_fields

_SMALL = 4 << 20


def info(
    source: o.TracesOrStore,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    dt: o.Dt = None,
    sample_format: o.SampleFormat = None,
    samples: o.Samples = None,
    byte_order: o.ByteOrder = None,
    allow_truncated: o.AllowTruncated = False,
    storage_options: o.StorageOptions = None,
) -> None:
    """Describe a file of traces or a store of coefficients."""
    reading = checked_reading(
        dt,
        samples,
        sample_format=sample_format,
        byte_order=byte_order,
        allow_truncated=allow_truncated,
    )
    path = named(source, o.parsed(storage_options))
    facts = _file_facts(path, reading) if holds_traces(path) else _store_facts(path)
    if as_json:
        say(json.dumps(facts, indent=2))
        return
    text = facts.pop("text")
    if facts["dt"] is None:
        facts["dt"] = f"unknown: {facts['dt_note']}; give --dt"
    facts.pop("dt_note", None)
    if sizes := facts["shot_sizes"]:
        facts["shot_sizes"] = " to ".join(map(str, sorted({min(sizes), max(sizes)}))) + " traces"
    say_fields({name: value for name, value in facts.items() if value is not None})
    if text:
        say("\n" + text)


def _shots(recording: Recording, counts: bool = True) -> dict[str, Any]:
    sizes = shot_sizes(recording) if counts and recording.has_headers else None
    return {"n_shots": sizes and len(sizes), "shot_sizes": sizes}


def _file_facts(path: Named, reading: Reading) -> dict[str, Any]:
    file = open_traces(path, reading)
    envelope, recording = file.envelope, Recording.of_file(file)
    with naming(path):
        delay = recording.span(0, 1).delay[0]
        # To count the shots at a URL is to fetch the whole file.
        shots = _shots(recording, isinstance(file.data, Path) or file.data.size() <= _SMALL)
    return {
        "format": file.origin or envelope.kind,
        "n_traces": file.n_traces,
        "n_samples": envelope.n_samples,
        "dt": envelope.dt,
        "dt_note": None if envelope.dt else file.dt_claims,
        "first_delay": float(delay),
        **shots,
        "sample_format": envelope.sample_format,
        "byte_order": "big" if envelope.byte_order == ">" else "little",
        "text": envelope.text,
    }


def _store_facts(path: Named) -> dict[str, Any]:
    store = StoreReader(path)
    store.check_complete()
    header, source, recording = store.header, store.source, Recording.of_store(store)
    return {
        "format": "store",
        "format_version": store.attributes["format_version"],
        "n_traces": header.n_traces,
        "n_samples": header.n_samples,
        "dt": header.dt,
        "first_delay": float(recording.span(0, 1).delay[0]),
        **_shots(recording),
        "n_files": store.attributes.get("n_files"),
        "from_shot": recording.from_shot or None,
        "eta": header.eta,
        "alpha": header.alpha,
        "n_terms": header.n_terms,
        "dtype": header.dtype,
        "max_frequency": store.attributes.get("max_frequency"),
        "far_end": store.attributes.get("far_end"),
        "tol": store.attributes.get("tol"),
        "round_trip_error": store.attributes.get("round_trip_error"),
        "source_format": source and source.kind,
        "sample_format": source and source.sample_format,
        "text": source.text if source else "",
    }
