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
from .. import options
from ..console import say, say_fields

# To count the shots at a URL is to fetch the whole file, so that is done only up to this size.
_MOST_BYTES_FETCHED = 4 << 20


def info(
    source: options.TracesOrStore,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    dt: options.Dt = None,
    sample_format: options.SampleFormat = None,
    samples: options.Samples = None,
    byte_order: options.ByteOrder = None,
    allow_truncated: options.AllowTruncated = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Describe a file of traces or a store of coefficients."""
    reading = checked_reading(
        dt,
        samples,
        sample_format=sample_format,
        byte_order=byte_order,
        allow_truncated=allow_truncated,
    )
    path = named(source, options.parse_storage_options(storage_options))
    facts = _file_facts(path, reading) if holds_traces(path) else _store_facts(path)
    if as_json:
        say(json.dumps(facts, indent=2))
    else:
        _say_facts(facts)


def _say_facts(facts: dict[str, Any]) -> None:
    """Print the facts for a person: those that are known as a table, then the textual header."""
    text = facts.pop("text")
    if facts["dt"] is None:
        facts["dt"] = f"unknown: {facts['dt_note']}; give --dt"
    facts.pop("dt_note", None)
    if sizes := facts["shot_sizes"]:
        least, most = min(sizes), max(sizes)
        facts["shot_sizes"] = f"{least} traces" if least == most else f"{least} to {most} traces"
    say_fields({name: value for name, value in facts.items() if value is not None})
    if text:
        say("\n" + text)


def _shot_facts(recording: Recording, may_read_headers: bool = True) -> dict[str, object]:
    """The number of shots and the traces in each, or None for both if they cannot be counted."""
    if not may_read_headers or not recording.has_headers:
        return {"n_shots": None, "shot_sizes": None}
    sizes = shot_sizes(recording)
    return {"n_shots": len(sizes), "shot_sizes": sizes}


def _file_facts(path: Named, reading: Reading) -> dict[str, object]:
    file = open_traces(path, reading)
    envelope = file.envelope
    recording = Recording.of_file(file)
    with naming(path):
        delay = recording.span(0, 1).delay[0]
        is_cheap_to_read = isinstance(file.data, Path) or file.data.size() <= _MOST_BYTES_FETCHED
        shots = _shot_facts(recording, may_read_headers=is_cheap_to_read)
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


def _store_facts(path: Named) -> dict[str, object]:
    store = StoreReader(path)
    store.check_complete()
    if store.has_file_table:
        store.entries()  # which refuses a damaged table
    header = store.header
    source = store.source
    recording = Recording.of_store(store)
    return {
        "format": "store",
        "format_version": store.attributes["format_version"],
        "n_traces": header.n_traces,
        "n_samples": header.n_samples,
        "dt": header.dt,
        "first_delay": float(recording.span(0, 1).delay[0]),
        **_shot_facts(recording),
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
        "source_format": source.kind if source else None,
        "sample_format": source.sample_format if source else None,
        "text": source.text if source else "",
    }
