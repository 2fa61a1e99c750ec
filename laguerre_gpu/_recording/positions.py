"""The positions of sources and receivers, from trace headers."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .._errors import warn
from .._files.segy import extension
from .._files.segy import headers as h
from .._files.segy.samples import Bytes
from .fields import HeaderBlock, ReadOnlyFields, TraceHeaders

_FIELDS = {
    "source_x": "SourceX",
    "source_y": "SourceY",
    "source_z": "SourceSurfaceElevation",
    "receiver_x": "GroupX",
    "receiver_y": "GroupY",
    "receiver_z": "ReceiverGroupElevation",
}
# Of the fields under each scalar, those that positions are made of.
_SCALED_FIELDS = {
    "SourceGroupScalar": ("SourceX", "SourceY", "GroupX", "GroupY"),
    "ElevationScalar": ("SourceSurfaceElevation", "SourceDepth", "ReceiverGroupElevation"),
}
# The codes of CoordinateUnits for angles: each unit's name, and a whole turn in it.
_ANGULAR_UNITS = {
    2: ("seconds of arc", 360 * 3600),
    3: ("degrees", 360),
    4: ("degrees, minutes and seconds", 360_00_00),
}


def read_position(block: HeaderBlock, name: str) -> NDArray[np.float64]:
    """One coordinate of each trace in the file's unit. z is the elevation."""
    words, headers, order = h.trace_fields(), block.raw, block.order
    values = extension.true_values(headers, words[_FIELDS[name]], order)
    if name == "source_z":
        values -= extension.true_values(headers, words["SourceDepth"], order)
    return values


class Positions(ReadOnlyFields):
    """The six coordinates, each read when it is asked for. It is empty without headers."""

    def __init__(self, headers: TraceHeaders) -> None:
        self._headers = headers

    def __getitem__(self, name: str) -> NDArray[np.float64]:
        if name not in self:
            raise KeyError(name if self else f"{name}: the traces have no headers to give it")
        return self._headers.column(lambda block: read_position(block, name))

    def __contains__(self, name: object) -> bool:
        return bool(self) and name in _FIELDS

    def __iter__(self) -> Iterator[str]:
        return iter(_FIELDS if self._headers else ())

    def __len__(self) -> int:
        return len(_FIELDS) if self._headers else 0


def warn_of_odd_positions(headers: TraceHeaders) -> None:
    """Warn once of each reason why the positions may not be lengths in the file's unit."""
    reasons: dict[str, str] = {}
    for block in headers.blocks():
        reasons = _reasons_for_doubt(block.raw, block.order) | reasons
    for reason in reasons.values():
        warn(reason)


def _reasons_for_doubt(headers: Bytes, order: str) -> dict[str, str]:
    """A message for each field at fault."""
    words, reasons = h.trace_fields(), {}
    for scalar_name, names in _SCALED_FIELDS.items():
        scalars = h.field(headers, words[scalar_name], order)
        odd = ~np.isin(scalars, (0, -1, *h.SCALARS))
        if odd.any() and (odd := odd & _is_scaled(headers, names, order)).any():
            reasons[scalar_name] = _odd_scalar(scalar_name, int(scalars[odd.argmax()]))
    units = h.field(headers, words["CoordinateUnits"], order)
    for code, (unit, turn) in _ANGULAR_UNITS.items():
        # Files of lengths carry these codes too. A coordinate past a whole turn gives them away.
        if (units == code).any() and _largest_coordinate(headers[units == code], order) <= turn:
            reasons["CoordinateUnits"] = (
                f"CoordinateUnits is {code}, so x and y are in {unit}, and not lengths; project "
                "them before you take distances"
            )
    return reasons


def _largest_coordinate(headers: Bytes, order: str) -> float:
    words = (h.trace_fields()[name] for name in _SCALED_FIELDS["SourceGroupScalar"])
    return max(np.abs(extension.true_values(headers, word, order)).max() for word in words)


def _is_scaled(headers: Bytes, names: tuple[str, ...], order: str) -> NDArray[np.bool_]:
    """Which traces have a value among these fields that their scalar changes."""
    found = np.zeros(len(headers), bool)
    for word in (h.trace_fields()[name] for name in names):
        twin = extension.twin_of(headers, word, order)
        found |= (h.field(headers, word, order) != 0) & (True if twin is None else twin == 0)
    return found


def _odd_scalar(name: str, scalar: int) -> str:
    action = "divided" if scalar < 0 else "multiplied"
    message = (
        f"the scalar {name} is {scalar}, where the standard allows only powers of ten; the "
        f"positions are {action} by {abs(scalar)}"
    )
    if abs(scalar) > 4:  # no scalar could stand for so large an exponent
        return f"{message}. Set the right scalar with replace(gather, headers=...)"
    meant = int(np.sign(scalar)) * 10 ** abs(scalar)
    return (
        f"{message}. If it is an exponent, as some modelling programs write it, use "
        f'replace(gather, headers={{"{name}": {meant}}})'
    )
