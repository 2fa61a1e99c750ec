"""The geometry in the free-form strings of a SEG-2 file, as SEG-Y trace headers."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..._errors import warn
from ..conversion import set_sampling
from ..places import Place
from ..segy import headers as h
from ..segy.samples import Bytes

Strings = Mapping[str, object]  # those of one trace, by their keywords

# For each keyword, the fields of SEG-Y that take its numbers.
_LOCATIONS = {
    "SOURCE_LOCATION": ("SourceX", "SourceY", "SourceSurfaceElevation"),
    "RECEIVER_LOCATION": ("GroupX", "GroupY", "ReceiverGroupElevation"),
}
_NUMBERS = {"SHOT_SEQUENCE_NUMBER": "FieldRecord", "CHANNEL_NUMBER": "TraceNumber"}
_LARGEST = np.iinfo(np.int32).max  # that these fields hold


def length_unit(strings: Strings) -> str | None:
    """The unit of a trace's locations, if that is "metres" or "feet"."""
    unit = str(strings.get("UNITS", "")).strip().upper()
    return {"METERS": "metres", "METRES": "metres", "FEET": "feet"}.get(unit)


def trace_headers(path: Place, strings: list[Strings], n_samples: int, dt: float) -> Bytes | None:
    """Little-endian headers from each trace's strings, or None if no trace has a location."""
    if not any(keyword in texts for texts in strings for keyword in _LOCATIONS):
        return None
    words = h.trace_fields()
    headers = h.new_headers(0, len(strings), "<")
    set_sampling(headers, n_samples, dt, "<")
    for keyword, name in _NUMBERS.items():
        numbers = [_numbers(texts.get(keyword)) or [0] for texts in strings]
        h.field(headers, words[name], "<")[:] = [first for first, *_ in numbers]

    values: dict[h.Word, NDArray[np.float64]] = {}
    for keyword, names in _LOCATIONS.items():
        for name, column in zip(names, _locations(path, strings, keyword).T, strict=True):
            values[words[name]] = column
    for group in (h.COORDINATES, h.ELEVATIONS):
        rows = np.array([values.get(word, np.zeros(len(strings))) for word in group.words])
        if not h.set_scaled(headers, group, rows, "<", may_round=np.s_[:]).all():
            warn(f"{path}: some locations are rounded, to four decimals or nine digits")

    along = values[words["GroupX"]] - values[words["SourceX"]]
    across = values[words["GroupY"]] - values[words["SourceY"]]
    offsets = np.copysign(np.hypot(along, across), along)
    h.field(headers, words["offset"], "<")[:] = np.rint(offsets).clip(-_LARGEST, _LARGEST)
    return headers


def _locations(path: Place, strings: list[Strings], keyword: str) -> NDArray[np.float64]:
    """Each trace's x, y and z. A string may give only x, or x and y."""
    locations = np.zeros((len(strings), 3))
    unread = []
    for trace, texts in enumerate(strings):
        numbers = _numbers(texts.get(keyword))
        if 1 <= len(numbers) <= 3:
            locations[trace, : len(numbers)] = numbers
        else:
            unread.append(trace)
    if unread:
        text = strings[unread[0]].get(keyword)
        fault = "is missing" if text is None else f"is {text!r}, not one to three numbers"
        warn(f"{path}: the {keyword} of trace {unread[0]} {fault}, so that position is read as 0")
    return locations


def _numbers(text: object) -> list[float]:
    """The numbers in a string, or none if it holds anything else."""
    try:
        numbers = [float(word) for word in str(text).split()]
    except ValueError:
        return []
    return numbers if all(abs(number) <= _LARGEST for number in numbers) else []
