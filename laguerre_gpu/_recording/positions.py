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
# For each scalar, the fields under it that positions are made of.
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
_LARGEST_EXPONENT = 4  # the standard's scalars end at 10**4, so none stands for a larger exponent


def read_position(block: HeaderBlock, name: str) -> NDArray[np.float64]:
    """One coordinate of each trace in the file's unit. z is the elevation."""
    words = h.trace_fields()
    values = extension.true_values(block.raw, words[_FIELDS[name]], block.order)
    if name == "source_z":
        values -= extension.true_values(block.raw, words["SourceDepth"], block.order)
    return values


class Positions(ReadOnlyFields):
    """A mapping of x, y and z of the sources and the receivers, each read when it is asked for.

    It is empty for traces without headers.
    """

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
    warnings: dict[str, str] = {}
    for block in headers.blocks():
        # For each field, the message of the earliest block stays.
        warnings = _position_warnings(block.raw, block.order) | warnings
    for warning in warnings.values():
        warn(warning)


def _position_warnings(headers: Bytes, order: str) -> dict[str, str]:
    """A warning for each field that makes the positions suspect, under the field's name."""
    words = h.trace_fields()
    warnings = {}
    for scalar_name, names in _SCALED_FIELDS.items():
        scalars = h.field(headers, words[scalar_name], order)
        is_odd = ~np.isin(scalars, (0, -1, *h.SCALARS))
        if not is_odd.any():
            continue
        matters = is_odd & _is_scaled(headers, names, order)
        if matters.any():
            warnings[scalar_name] = _odd_scalar_warning(scalar_name, int(scalars[matters.argmax()]))
    units = h.field(headers, words["CoordinateUnits"], order)
    for code, (unit, turn) in _ANGULAR_UNITS.items():
        # Files of lengths carry these codes too. A coordinate past a whole turn gives them away.
        if (units == code).any() and _largest_coordinate(headers[units == code], order) <= turn:
            warnings["CoordinateUnits"] = (
                f"CoordinateUnits is {code}, so x and y are in {unit}, and not lengths; project "
                "them before you take distances"
            )
    return warnings


def _largest_coordinate(headers: Bytes, order: str) -> float:
    words = (h.trace_fields()[name] for name in _SCALED_FIELDS["SourceGroupScalar"])
    return max(np.abs(extension.true_values(headers, word, order)).max() for word in words)


def _is_scaled(headers: Bytes, names: tuple[str, ...], order: str) -> NDArray[np.bool_]:
    """Which traces have a value among these fields that their scalar changes."""
    is_scaled = np.zeros(len(headers), bool)
    for name in names:
        word = h.trace_fields()[name]
        is_used = h.field(headers, word, order) != 0
        twin = extension.twin_of(headers, word, order)
        if twin is not None:
            is_used &= twin == 0  # a value in the extension overrides the field
        is_scaled |= is_used
    return is_scaled


def _odd_scalar_warning(name: str, scalar: int) -> str:
    action = "divided" if scalar < 0 else "multiplied"
    message = (
        f"the scalar {name} is {scalar}, where the standard allows only powers of ten; the "
        f"positions are {action} by {abs(scalar)}"
    )
    if abs(scalar) > _LARGEST_EXPONENT:
        return f"{message}. Set the right scalar with replace(gather, headers=...)"
    meant = int(np.sign(scalar)) * 10 ** abs(scalar)
    return (
        f"{message}. If it is an exponent, as some modelling programs write it, use "
        f'replace(gather, headers={{"{name}": {meant}}})'
    )
