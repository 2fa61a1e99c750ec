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
from .._math.fourier import complex_type
from .units import plain

MAX_SAMPLES = 1 << 27
MAX_TERMS = 1 << 29  # keeps every FFT's length within a 32-bit integer


def _scalar(name: str, value: Any) -> Any:
    value = plain(name, value)
    if getattr(value, "requires_grad", False):
        raise LaguerreError(f"{name} must be a constant, which no gradient reaches; pass a number")
    return value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value


def positive(name: str, value: Any) -> float:
    value = _scalar(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise LaguerreError(f"{name} must be a positive, finite number, not {value!r}")
    if not 0 < float(value) < math.inf:
        raise LaguerreError(f"{name} must be a positive, finite number, not {value}")
    return float(value)


def count(name: str, value: Any, most: int = MAX_TERMS) -> int:
    value = _scalar(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise LaguerreError(f"{name} must be a whole number of at least 1, not {value!r}")
    if int(value) > most:
        raise LaguerreError(f"{name} is {int(value):,}, and the limit is {most:,}")
    return int(value)


def alpha(value: Any) -> float:
    value = _scalar("alpha", value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= 8:
        raise LaguerreError(f"alpha must be a number from 0 to 8, not {value!r}")
    return float(value)


def tolerance(tol: Any) -> float:
    value = positive("tol", tol)
    if value >= 1:
        raise LaguerreError(f"tol is a relative error, so it must be below 1, not {value:g}")
    return value


def precision(dtype: Any) -> np.dtype[Any]:
    try:
        if dtype is not None and np.dtype(dtype).isnative and np.dtype(dtype).char in "fdFD":
            return np.finfo(dtype).dtype
    except TypeError:
        pass
    raise LaguerreError(f'dtype must be "float32" or "float64", not {dtype!r}')


def precision_for(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float32 where it holds every value of `dtype`, or both its parts, else float64."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.complex64) else np.float64)


def holding_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """`precision_for`, and complex if `dtype` is."""
    return complex_type(precision_for(dtype)) if dtype.kind == "c" else precision_for(dtype)


def number_array(name: str, values: Any) -> Array:
    """A NumPy or CuPy array of numbers, with no copy if it is one already."""
    if hasattr(values, "coefficients"):  # its η would go unchecked
        raise LaguerreError(f"{name} is a Series; use its own methods, or pass its .coefficients")
    if hasattr(values, "positions") and hasattr(values, "traces"):  # and so would its dt
        raise LaguerreError(f"{name} is a Gather; pass its .traces, or use transform")
    if np.ma.is_masked(values):
        raise LaguerreError(f"{name} has masked values; fill them first, with .filled(0) say")
    if device_of(values) == "cpu":
        try:
            values = np.asarray(values)
        except (TypeError, ValueError) as error:
            raise LaguerreError(f"{name} cannot be read as an array: {error}") from None
    require_numbers(name, values.dtype)
    return values


def require_numbers(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biufc":
        raise LaguerreError(f"{name} must hold complex or real numbers, not {dtype}")


def _real(name: str, values: Array) -> Array:
    if values.dtype.kind == "c":
        raise LaguerreError(f"{name} must be real, not complex ({values.dtype})")
    return values


def parameter(name: str, values: Any, *, signed: bool = False, nan: bool = False) -> NDArray[Any]:
    """Times, arguments or frequencies, as float64 on the host."""
    array = to_host(_real(name, number_array(name, plain(name, values)))).astype(float)
    if not nan and not np.isfinite(array).all():
        raise LaguerreError(f"{name} must be finite, but holds {array[~np.isfinite(array)][0]}")
    if not signed and (array < 0).any():
        raise LaguerreError(f"{name} must not be negative, but holds {array[array < 0][0]}")
    return array


def times(
    name: str, values: Array, *, signed: bool = False, nan: bool = False, check: bool = True
) -> Array:
    """A copy of times or arguments, where they live. Checking those on a GPU waits for it."""
    if device_of(values) == "cpu":
        return parameter(name, values, signed=signed, nan=nan)
    with selecting(values):
        _real(name, values)
        if check:
            sizes = abs(values) if signed else values
            if (sizes < 0 if nan else ~((sizes >= 0) & (sizes < math.inf))).any():
                parameter(name, values, signed=signed, nan=nan)  # names the value
        return values.copy()


def _reals(rows: Array) -> Array:
    if rows.dtype.kind != "c":
        return rows
    return (rows if rows.strides[1] == rows.itemsize else rows.copy()).view(rows.real.dtype)


def require_finite(
    rows: Array, unit: str, first: int = 0, batch: tuple[int, ...] = (), limit: float = math.inf
) -> None:
    """Refuse NaN, infinity, and values past `limit`. `first` is the number of the first row."""
    if rows.dtype.kind not in "fc":
        return
    lying = rows.T if rows.strides[0] == rows.itemsize and len(rows) > 1 else rows
    if float((peaks if isinstance(rows, np.ndarray) else abs)(_reals(lying)).max()) < limit:
        return
    rows, parts = to_host(_reals(rows)), 1 + (rows.dtype.kind == "c")
    with np.errstate(over="ignore"):
        row, column = divmod(int(np.argmin(np.abs(rows.astype(float)) < limit)), rows.shape[1])
    value, trace = rows[row, column], first + row
    index = tuple(map(int, np.unravel_index(trace, batch))) if len(batch) > 1 else trace
    where = f"trace {index}, {unit} {column // parts} (counting from 0)"
    if np.isfinite(value):
        raise LaguerreError(
            f"{where} is {value:.3g}, which would overflow; scale the data down, or use float64"
        )
    kind = "NaN" if np.isnan(value) else f"infinite ({value})"
    option = ', as --nan-policy zero does, or nan_policy="zero" in transform' * (unit == "sample")
    raise LaguerreError(f"{where} is {kind}; repair it or set it to zero{option}")
