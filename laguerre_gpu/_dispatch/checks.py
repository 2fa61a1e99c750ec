"""Checks of arguments, each with the one message that a user gets."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends import device_of, selecting, to_host
from .._backends.base import Array
from .._compiled import peaks
from .._errors import LaguerreError

MAX_SAMPLES = 1 << 27
MAX_TERMS = 1 << 29  # keeps every FFT's length within a 32-bit integer


def _scalar(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value


def positive(name: str, value: Any) -> float:
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise LaguerreError(f"{name} must be a positive, finite number, not {value!r}")
    if not 0 < float(value) < math.inf:
        raise LaguerreError(f"{name} must be a positive, finite number, not {value}")
    return float(value)


def count(name: str, value: Any, most: int = MAX_TERMS) -> int:
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise LaguerreError(f"{name} must be a whole number of at least 1, not {value!r}")
    if int(value) > most:
        raise LaguerreError(f"{name} is {int(value):,}, and the limit is {most:,}")
    return int(value)


def precision(dtype: Any) -> np.dtype[Any]:
    try:
        if dtype is not None and np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise LaguerreError(f'dtype must be "float32" or "float64", not {dtype!r}')


def precision_for(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float32 where it holds every value of `dtype`, else float64."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def real_array(name: str, values: Any) -> Array:
    """A NumPy or CuPy array of real numbers, with no copy if it is one already."""
    if np.ma.is_masked(values):
        raise LaguerreError(f"{name} has masked values; fill them first, with .filled(0) say")
    if device_of(values) == "cpu":
        try:
            values = np.asarray(values)
        except (TypeError, ValueError) as error:
            raise LaguerreError(f"{name} cannot be read as an array: {error}") from None
    require_real(name, values.dtype)
    return values


def require_real(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise LaguerreError(
            f"{name} must be real, not complex ({dtype}); pass the real and imaginary parts apart"
        )
    if dtype.kind not in "biuf":
        raise LaguerreError(f"{name} must hold real numbers, not {dtype}")


def parameter(name: str, values: Any, *, signed: bool = False, nan: bool = False) -> NDArray[Any]:
    """Times, arguments or frequencies, as float64 on the host."""
    array = to_host(real_array(name, values)).astype(float)
    if not nan and not np.isfinite(array).all():
        raise LaguerreError(f"{name} must be finite, but holds {array[~np.isfinite(array)][0]}")
    if not signed and (array < 0).any():
        raise LaguerreError(f"{name} must not be negative, but holds {array[array < 0][0]}")
    return array


def times(name: str, values: Array, *, nan: bool = False, check: bool = True) -> Array:
    """Times or arguments, as float64 where they live. Checking those on a GPU waits for it."""
    if device_of(values) == "cpu":
        return parameter(name, values, nan=nan)
    with selecting(values):
        values = values.astype(float, copy=False)
        if check and (values < 0 if nan else ~((values >= 0) & (values < math.inf))).any():
            parameter(name, values, nan=nan)  # names the value
    return values


def require_finite(
    rows: Array, unit: str, first: int = 0, batch: tuple[int, ...] = (), limit: float = math.inf
) -> None:
    """Refuse NaN, infinity, and values past `limit`. `first` is the number of the first row."""
    if rows.dtype.kind != "f":
        return
    if float((peaks(rows) if isinstance(rows, np.ndarray) else abs(rows)).max()) < limit:
        return
    rows = to_host(rows)
    with np.errstate(over="ignore"):
        row, column = divmod(int(np.argmin(np.abs(rows.astype(float)) < limit)), rows.shape[1])
    value, trace = rows[row, column], first + row
    index = tuple(map(int, np.unravel_index(trace, batch))) if len(batch) > 1 else trace
    where = f"trace {index}, {unit} {column} (counting from 0)"
    if np.isfinite(value):
        raise LaguerreError(
            f"{where} is {value:.3g}, which would overflow; scale the data down, or use float64"
        )
    kind = "NaN" if np.isnan(value) else f"infinite ({value})"
    raise LaguerreError(f"{where} is {kind}; repair it or set it to zero")
