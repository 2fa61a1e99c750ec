"""Checks of arguments, each with the one message that a user gets.

`name` is always what the message calls the argument. Most checks return the value in plain form.
"""

import math
import numbers
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from .._backends import device_of, selecting, to_host
from .._backends.base import Array
from .._compiled import peaks
from .._errors import LaguerreError
from .._math.fourier import complex_type
from .units import without_unit

MAX_SAMPLES = 1 << 27
MAX_TERMS = 1 << 29  # keeps every FFT's length within a 32-bit integer
_MAX_ALPHA = 8


def _scalar(name: str, value: object) -> object:
    """The value without a unit, and out of any array of no dimensions. A gradient is refused."""
    value = without_unit(name, value)
    if getattr(value, "requires_grad", False):
        raise LaguerreError(f"{name} must be a constant, which no gradient reaches; pass a number")
    return value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value


def positive(name: str, value: object) -> float:
    value = _scalar(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise LaguerreError(f"{name} must be a positive, finite number, not {value!r}")
    if not 0 < float(value) < math.inf:
        raise LaguerreError(f"{name} must be a positive, finite number, not {value}")
    return float(value)


def count(name: str, value: object, most: int = MAX_TERMS) -> int:
    """A whole number from 1 to `most`."""
    value = _scalar(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise LaguerreError(f"{name} must be a whole number of at least 1, not {value!r}")
    if int(value) > most:
        raise LaguerreError(f"{name} is {int(value):,}, and the limit is {most:,}")
    return int(value)


def alpha(value: object) -> float:
    value = _scalar("alpha", value)
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 <= float(value) <= _MAX_ALPHA
    ):
        raise LaguerreError(f"alpha must be a number from 0 to {_MAX_ALPHA}, not {value!r}")
    return float(value)


def tolerance(tol: object) -> float:
    value = positive("tol", tol)
    if value >= 1:
        raise LaguerreError(f"tol is a relative error, so it must be below 1, not {value:g}")
    return value


def precision(dtype: Any) -> np.dtype[Any]:
    """The float32 or float64 that a user's `dtype` asks for. A complex type gives its parts'."""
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
    """The type that holds values of `dtype`: of its `precision_for`, and complex if it is."""
    return complex_type(precision_for(dtype)) if dtype.kind == "c" else precision_for(dtype)


def number_array(name: str, values: object) -> Array:
    """A NumPy or CuPy array of numbers, with no copy if it is one already."""
    if hasattr(values, "coefficients"):  # its η would go unchecked
        raise LaguerreError(f"{name} is a Series; use its own methods, or pass its .coefficients")
    if hasattr(values, "positions") and hasattr(values, "traces"):  # and so would its dt
        raise LaguerreError(f"{name} is a Gather; pass its .traces, or use transform")
    if np.ma.is_masked(values):
        raise LaguerreError(f"{name} has masked values; fill them first, with .filled(0) say")
    if device_of(values) == "cpu":
        try:
            array = np.asarray(values)
        except (TypeError, ValueError) as error:
            raise LaguerreError(f"{name} cannot be read as an array: {error}") from None
    else:
        array = cast(Array, values)
    require_numbers(name, array.dtype)
    return array


def require_numbers(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biufc":
        raise LaguerreError(f"{name} must hold complex or real numbers, not {dtype}")


def _require_real(name: str, values: Array) -> None:
    if values.dtype.kind == "c":
        raise LaguerreError(f"{name} must be real, not complex ({values.dtype})")


def parameter(
    name: str, values: object, *, signed: bool = False, nan: bool = False
) -> NDArray[np.float64]:
    """A checked copy of a real parameter, such as times or frequencies, as float64 on the host.

    Negative values pass only if `signed`, and values that are not finite only with `nan`.
    """
    array = number_array(name, without_unit(name, values))
    _require_real(name, array)
    array = to_host(array).astype(float)
    if not nan and not np.isfinite(array).all():
        raise LaguerreError(f"{name} must be finite, but holds {array[~np.isfinite(array)][0]}")
    if not signed and (array < 0).any():
        raise LaguerreError(f"{name} must not be negative, but holds {array[array < 0][0]}")
    return array


def times(
    name: str, values: Array, *, signed: bool = False, nan: bool = False, check: bool = True
) -> Array:
    """A copy of times or arguments on the device where they live, checked as by `parameter`.

    Looking at values on a GPU waits for the GPU, so without `check` only their type is checked.
    """
    if device_of(values) == "cpu":
        return parameter(name, values, signed=signed, nan=nan)
    with selecting(values):
        _require_real(name, values)
        if check:
            sizes = abs(values) if signed else values
            wrong = sizes < 0 if nan else ~((sizes >= 0) & (sizes < math.inf))
            if wrong.any():
                parameter(name, values, signed=signed, nan=nan)  # raises, and names the value
        return values.copy()


def _as_reals(rows: Array) -> Array:
    """Real rows as they are, and complex rows with the two parts of each value side by side."""
    if rows.dtype.kind != "c":
        return rows
    if rows.strides[1] != rows.itemsize:
        rows = rows.copy()
    return rows.view(rows.real.dtype)


def _peak(rows: Array) -> float:
    """The largest magnitude of any real or imaginary part, or NaN if there is a NaN."""
    if rows.strides[0] == rows.itemsize and len(rows) > 1:
        rows = rows.T  # read the values in the order in which they lie
    reals = _as_reals(rows)
    magnitudes = peaks(reals) if isinstance(reals, np.ndarray) else abs(reals)
    return float(magnitudes.max())


def require_finite(
    rows: Array, unit: str, first: int = 0, batch: tuple[int, ...] = (), limit: float = math.inf
) -> None:
    """Refuse NaN, infinity, and values past `limit`, and say where the first such value stands.

    For that message, `unit` is "sample" or "term", `first` is the number of the first row, and
    `batch` is the shape of all the traces.
    """
    if rows.dtype.kind not in "fc" or _peak(rows) < limit:
        return

    reals = to_host(_as_reals(rows))
    with np.errstate(over="ignore"):
        first_wrong = int(np.argmin(np.abs(reals.astype(float)) < limit))
    row, column = divmod(first_wrong, reals.shape[1])
    value = reals[row, column]
    trace = first + row
    trace_index = tuple(map(int, np.unravel_index(trace, batch))) if len(batch) > 1 else trace
    position = column // 2 if rows.dtype.kind == "c" else column
    where = f"trace {trace_index}, {unit} {position} (counting from 0)"
    if np.isfinite(value):
        raise LaguerreError(
            f"{where} is {value:.3g}, which would overflow; scale the data down, or use float64"
        )
    fault = "NaN" if np.isnan(value) else f"infinite ({value})"
    advice = "repair it or set it to zero"
    if unit == "sample":
        advice += ', as --nan-policy zero does, or nan_policy="zero" in transform'
    raise LaguerreError(f"{where} is {fault}; {advice}")
