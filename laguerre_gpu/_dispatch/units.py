"""Times and frequencies that carry a unit: they are converted, or refused."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import LaguerreError

# The unit of each argument that has one, by the argument's name. The others are pure numbers.
_UNITS = {
    "dt": "s",
    "tau": "s",
    "t": "s",
    "duration": "s",
    "delay": "s",
    "eta": "1/s",
    "sigma": "1/s",
    "max_frequency": "1/s",
    "frequencies": "1/s",
}

# For each of our units, the size of the units that an attribute may name, in lower case.
_SCALES = {
    "s": {
        "ps": 1e-12,
        "picosecond": 1e-12,
        "ns": 1e-9,
        "nanosecond": 1e-9,
        "us": 1e-6,
        "\u03bcs": 1e-6,
        "microsecond": 1e-6,
        "ms": 1e-3,
        "msec": 1e-3,
        "millisecond": 1e-3,
        "s": 1.0,
        "sec": 1.0,
        "second": 1.0,
        "min": 60.0,
        "minute": 60.0,
        "h": 3600.0,
        "hour": 3600.0,
    },
    # mHz and MHz are left out, since in lower case they are the same.
    "1/s": {"1/s": 1.0, "hz": 1.0, "hertz": 1.0, "khz": 1e3, "ghz": 1e9},
    "": {"": 1.0, "1": 1.0},
}
_UNIT_KEYS = "units", "unit"
_UNITLESS_TYPES = int, float, np.floating, type(None)


def scale_of(text: object, unit: str) -> float | None:
    """The factor from the unit that `text` names to `unit`, or None if that name is unknown."""
    # Folding also turns the micro sign into the Greek letter, U+03BC, which looks the same.
    word = str(text).strip().casefold()
    scales = _SCALES[unit]
    if word in scales:
        return scales[word]
    if len(word) > 2:  # a plural, such as "seconds". In a symbol such as "hs", the s is no plural
        return scales.get(word.removesuffix("s"))
    return None


def stated_unit(attributes: Mapping[Any, object]) -> object | None:
    """The attribute that gives a labelled array's unit: "units" or "unit", in any case."""
    if "units" in attributes:
        return attributes["units"]
    return next((attributes[key] for key in attributes if str(key).lower() in _UNIT_KEYS), None)


def other_than_unit(attributes: Mapping[Any, object]) -> dict[Any, object]:
    """A labelled array's attributes, less any that gives its unit."""
    return {key: value for key, value in attributes.items() if str(key).lower() not in _UNIT_KEYS}


def has_unit(value: object) -> bool:
    """Whether a value carries a unit, and so is no pure number."""
    try:
        _converted(value, "")
    except (TypeError, ValueError, KeyError):
        return True
    return False


def without_unit(name: str, value: object) -> Any:
    """An argument in seconds or in 1/s, as its name asks. A value with no unit is unchanged."""
    if isinstance(value, _UNITLESS_TYPES):
        return value
    unit = _UNITS.get(name, "")
    try:
        return _converted(value, unit)
    except (TypeError, ValueError, KeyError) as error:
        wanted = {"s": "a time", "1/s": "in hertz or 1/s", "": "a pure number"}[unit]
        raise LaguerreError(
            f"{name} must be {wanted}, and its unit does not convert ({error}); give a plain number"
        ) from None


def _converted(value: Any, unit: str) -> object:
    """The value as plain numbers in `unit`, or the very same object if it carries no unit.

    The libraries are told by their attributes, so that none is imported. A unit that does not
    convert raises TypeError, ValueError or KeyError, depending on the library.
    """
    if isinstance(value, list | tuple):
        if all(isinstance(item, _UNITLESS_TYPES) for item in value):
            return value
        return [_converted(item, unit) for item in value]
    if isinstance(getattr(value, "attrs", None), dict):
        return _converted_labelled(value, unit)
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if isinstance(value, datetime.timedelta) or kind == "m":
        return _duration(value, unit)
    if hasattr(value, "to_value"):  # astropy
        return value.to_value(unit)
    if hasattr(value, "m_as"):  # pint, to which a radian is 1, so that rad/s would pass for hertz
        if "radian" in dict(value.to_root_units().unit_items()):
            raise ValueError(f"{value.units} holds an angle")
        return value.m_as(unit)
    if kind == "O":
        return _converted(np.asarray(value).tolist(), unit)
    unknown_unit = getattr(value, "units", None) or getattr(value, "unit", None)
    if unknown_unit is not None:
        raise ValueError(unknown_unit)
    return value


def _converted_labelled(value: Any, unit: str) -> object:
    """Convert an array of xarray or pandas, whose unit is in its attributes or in its values."""
    stated = stated_unit(value.attrs)
    if stated is not None and value.dtype.kind != "m":
        scale = scale_of(stated, unit)
        if scale is None:
            raise ValueError(repr(stated))
        return scale * np.asarray(value, complex if value.dtype.kind == "c" else float)
    inner = getattr(value, "data", None) if hasattr(value, "dims") else np.asarray(value)
    converted = _converted(inner, unit)
    return value if converted is inner else converted


def _duration(value: object, unit: str) -> object:
    """Convert a timedelta of Python or of NumPy to seconds."""
    if unit != "s":
        raise ValueError("it is a time")
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(seconds=1)
    steps = np.asarray(value)
    if np.datetime_data(steps.dtype)[0] in ("generic", "Y", "M"):
        raise ValueError(f"{steps.dtype} has no fixed length")
    return steps / np.timedelta64(1, "s")
