"""A recording within the pickle of a `Gather` or a `Series`, which names no private class."""

from dataclasses import asdict, fields, replace
from typing import Any, TypeAlias

from .._files.layout import Envelope
from .recording import Recording
from .tables import Rows

State: TypeAlias = dict[str, Any]


def state_of(recording: Recording) -> State:
    """A recording as plain values and arrays."""
    state = {field.name: getattr(recording, field.name) for field in fields(recording)}
    rows = recording.table.rows(0, recording.n_traces)
    envelope = asdict(recording.envelope) if recording.envelope else None
    table = {"header_bytes": rows.header_bytes, "own_delays": rows.separate_delays}
    return state | {"table": table, "envelope": envelope}


def recording_of_gather(state: State) -> Recording:
    """The recording in the state of a `Gather`.

    An earlier release kept the envelope and the headers as attributes of the gather itself.
    """
    if "_recording" in state:
        return _restored(state["_recording"])
    envelope = _envelope(state["_envelope"])
    headers = state["_headers"]
    if envelope is None:
        return Recording.blank()
    return Recording(
        table=Rows(headers),
        envelope=envelope,
        batch=() if headers is None else (len(headers),),
        n_samples=envelope.n_samples,
        dt=state["dt"],
    )


def recording_of_series(state: State) -> Recording:
    """The recording in the state of a `Series`.

    An earlier release kept the headers in `_records`. Its `_notes` had the record's length only if
    time counted from the shot.
    """
    if "_recording" in state:
        return _restored(state["_recording"])
    records = state.get("_records")
    notes = state.get("_notes") or {}
    if not records:
        return Recording.blank()
    headers = records["raw"]
    delay = records["delay"]
    return Recording(
        table=Rows(None if headers is None else headers.reshape(delay.size, -1), delay.ravel()),
        envelope=_envelope(records["envelope"]),
        batch=delay.shape,
        n_samples=notes.get("recorded_samples") or state["n_samples"],
        dt=state["dt"],
        from_shot="recorded_samples" in notes,
    )


def _restored(state: State) -> Recording:
    """The recording that `state_of` took apart. "own_delays" is the key of its separate delays."""
    table = Rows(state["table"]["header_bytes"], state["table"]["own_delays"])
    envelope = _envelope(state["envelope"])
    return replace(Recording(**state), table=table, envelope=envelope)


def _envelope(state: Envelope | State | None) -> Envelope | None:
    """An envelope from a pickle, which holds either its fields or the object itself."""
    return Envelope(**state) if isinstance(state, dict) else state
