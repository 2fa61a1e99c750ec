"""Times and frequencies that carry a unit: they are converted, or refused."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import LaguerreError

# Of each argument that has one. The others are pure numbers.
_UNITS = dict.fromkeys(["dt", "tau", "t", "duration", "delay"], "s")
_UNITS |= dict.fromkeys(["eta", "sigma", "max_frequency", "frequencies"], "1/s")

_SPELLED = {
    "s": {"ps": 1e-12, "ns": 1e-9, "us": 1e-6, "\u03bcs": 1e-6, "ms": 1e-3, "msec": 1e-3, "s": 1.0}
    | {"picosecond": 1e-12, "nanosecond": 1e-9, "microsecond": 1e-6, "millisecond": 1e-3}
    | {"sec": 1.0, "second": 1.0, "min": 60.0, "minute": 60.0, "h": 3600.0, "hour": 3600.0},
    "1/s": {"1/s": 1.0, "hz": 1.0, "hertz": 1.0, "khz": 1e3, "ghz": 1e9},  # mHz or MHz is left out
    "": {"": 1.0, "1": 1.0},
}
_UNIT_KEYS = "units", "unit"
_BARE = int, float, np.floating, type(None)


def scale_of(text: object, unit: str) -> float | None:
    """What a `units` attribute is in `unit`."""
    # Folding also turns the micro sign into the Greek letter, U+03BC, which looks the same.
    word, known = str(text).strip().casefold(), _SPELLED[unit]
    return known.get(word, known.get(word.removesuffix("s")) if len(word) > 2 else None)


def stated_unit(attributes: Mapping[Any, Any]) -> object | None:
    """The attribute that gives a labelled array's unit: "units" or "unit", in any case."""
    if "units" in attributes:
        return attributes["units"]
    return next((attributes[key] for key in attributes if str(key).lower() in _UNIT_KEYS), None)


def has_unit(value: Any) -> bool:
    """Whether a value carries a unit, and so is no pure number."""
    try:
        _converted(value, "")
    except (TypeError, ValueError, KeyError):
        return True
    return False


def plain(name: str, value: Any) -> Any:
    """The argument in seconds or in 1/s, as its name asks. Without a unit, it is as it came."""
    if isinstance(value, _BARE):
        return value
    unit = _UNITS.get(name, "")
    try:
        return _converted(value, unit)
    except (TypeError, ValueError, KeyError) as error:
        wanted = {"s": "a time", "1/s": "in hertz or 1/s", "": "a pure number"}[unit]
        raise LaguerreError(
            f"{name} must be {wanted}, and its unit does not convert ({error}); give a plain number"
        ) from None


def _converted(value: Any, unit: str) -> Any:
    if isinstance(value, list | tuple):
        bare = all(isinstance(item, _BARE) for item in value)
        return value if bare else [_converted(item, unit) for item in value]
    if isinstance(attributes := getattr(value, "attrs", None), dict):  # xarray or pandas
        if (stated := stated_unit(attributes)) is not None and value.dtype.kind != "m":
            if (scale := scale_of(stated, unit)) is None:
                raise ValueError(repr(stated))
            return scale * np.asarray(value, float)
        inner = getattr(value, "data", None) if hasattr(value, "dims") else np.asarray(value)
        return value if (found := _converted(inner, unit)) is inner else found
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
    if (own := getattr(value, "units", None) or getattr(value, "unit", None)) is not None:
        raise ValueError(own)
    return value


def _duration(value: Any, unit: str) -> Any:
    if unit != "s":
        raise ValueError("it is a time")
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(seconds=1)
    steps = np.asarray(value)
    if np.datetime_data(steps.dtype)[0] in ("generic", "Y", "M"):
        raise ValueError(f"{steps.dtype} has no fixed length")
    return steps / np.timedelta64(1, "s")
