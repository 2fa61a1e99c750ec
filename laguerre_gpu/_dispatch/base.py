"""What can be applied along an axis, and the kinds of array that it can be applied to."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._backends import resolve_device, shared_backend, to_host
from .._backends.base import Array, Backend, Step
from .._math.fourier import complex_type
from . import checks

Axis: TypeAlias = int | str | None


class AnyArray(Protocol):
    """A NumPy, CuPy, Torch, JAX, Dask or xarray array."""

    @property
    def shape(self) -> tuple[Any, ...]: ...

    @property
    def ndim(self) -> int: ...

    @property
    def dtype(self) -> Any: ...


# A result is of the same kind as the array given, and a NumPy array for a list.
if TYPE_CHECKING:
    from typing_extensions import TypeVar

    Kind = TypeVar("Kind", bound=AnyArray, default=NDArray[Any])
else:
    from typing import TypeVar

    Kind = TypeVar("Kind", bound=AnyArray)
Nested: TypeAlias = Sequence[Any]
# What a user may give as an array: an array of any of those libraries, nested lists, or a number.
ArrayInput: TypeAlias = AnyArray | Nested | complex


class Operation(ABC):
    """A linear map from each row to a new row, with its transpose. Instances are picklable.

    Lazy Dask arrays are pickled with their operations, so the names and the fields of released ones
    must go on loading.
    """

    source = "term"  # what the rows run over: "time" or "term"
    target = "term"  # what the results run over: "time", "term" or "frequency"
    dt: float | None = None  # the step that a time coordinate must have
    per_trace = False  # whether it holds a parameter for each trace
    waits = True  # whether its first use may wait for a GPU
    inspects = True  # whether it refuses input that is not finite, where it can see that
    gain = 1.0  # a bound on how it scales amplitudes, apart from sums along a row

    @property
    def name(self) -> str:
        return "traces" if self.source == "time" else "coefficients"

    @abstractmethod
    def n_out(self, n_in: int) -> int:
        """The length of a result. It refuses a wrong `n_in`."""

    @abstractmethod
    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        """The work from rows of `n_in` values to their results, in the real precision `dtype`."""

    @abstractmethod
    def transposed_step(
        self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int
    ) -> Step:
        """The conjugate transpose of that step: from rows of `n_out(n_in)` values to `n_in`.

        `n_in` is the same as for `step`: the length of the operation's own input.
        """

    def linear_part(self) -> "Operation":
        """The operation without any constant that it adds. One that is not linear refuses."""
        return self

    def transposed(self, n_in: int) -> "Operation":
        """The transpose of the linear part, for rows of `n_in`. It carries gradients back."""
        return Transposed(self.linear_part(), n_in)

    def dtype(self, given: np.dtype[Any]) -> np.dtype[Any]:
        """The type of the result for real input."""
        return checks.precision_for(given)

    def result_type(self, given: np.dtype[Any]) -> np.dtype[Any]:
        if given.kind != "c":
            return self.dtype(given)
        return complex_type(self.dtype(checks.precision_for(given)))

    def of_part(self, imaginary: bool) -> "Operation":
        """What is done to one part of complex input."""
        return self

    def join(self, real: Array, imaginary: Array, out: Array) -> None:
        """The result for complex input, from those for its parts."""
        if real.dtype.kind == "c":
            out[...] = real + 1j * imaginary
        else:
            out.real, out.imag = real, imaginary

    def limit(self, dtype: np.dtype[Any]) -> float:
        """The largest input that cannot overflow on its way through."""
        return float(np.finfo(dtype).max) * 1e-8 / max(1.0, self.gain)

    def backend(self, device: str, dtype: np.dtype[Any]) -> Backend:
        """Where to compute, for an array that lives on `device`."""
        return shared_backend(resolve_device(device), self.waits)

    def coordinate(self) -> NDArray[Any] | None:
        """Labels for the result's axis, if not just the terms' numbers."""
        return None

    def review(self, rows: Array, results: Array, batch: tuple[int, ...]) -> None:  # noqa: B027
        """Look over the finished results, and warn if need be."""


class Transposed(Operation):
    """The conjugate transpose of an operation on rows of `length` values."""

    inspects = False  # loss scaling counts on an infinite gradient to pass

    def __init__(self, operation: Operation, length: int) -> None:
        self._operation, self._length = operation, length
        self.source, self.target = operation.target, operation.source
        self.per_trace, self.gain = operation.per_trace, operation.gain

    def n_out(self, n_in: int) -> int:
        assert n_in == self._operation.n_out(self._length)
        return self._length

    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        return self._operation.transposed_step(backend, dtype, batch, self._length)

    def transposed_step(
        self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int
    ) -> Step:
        return self._operation.step(backend, dtype, batch, self._length)

    def dtype(self, given: np.dtype[Any]) -> np.dtype[Any]:
        return self._operation.dtype(given)

    def backend(self, device: str, dtype: np.dtype[Any]) -> Backend:
        return self._operation.backend(device, dtype)


class Adapter(ABC):
    """Lets another library's arrays in and out. It never imports that library first."""

    @abstractmethod
    def owns(self, data: Any) -> bool: ...

    @abstractmethod
    def unwrap(self, data: Any) -> Any:
        """The array inside: NumPy, CuPy, Dask or another adapter's."""

    @abstractmethod
    def apply(self, operation: Operation, data: Any, axis: int) -> Any: ...

    def value_type(self, data: Any) -> np.dtype[Any] | None:
        """The type of the array inside, if that is to be had without unwrapping it."""
        return None

    def tracks(self, data: Any) -> bool:
        """Whether the library follows `data` for a derivative, so that its values would not do."""
        return False

    def label_mismatch(self, data: Any, axis: int | None, other: Any, other_axis: int) -> str:
        """A message, if the two label their traces differently. Each axis is that of any terms."""
        return ""

    def operand(self, data: Any, array: Array) -> Any:
        """A NumPy or CuPy array, as one that `data` can be added to or multiplied by."""
        space = data.__array_namespace__() if hasattr(data, "__array_namespace__") else np
        return space.asarray(to_host(array))

    def times(self, data: Any, axis: int, dt: float | None) -> tuple[float | None, Any]:
        """`dt`, or else the step of the data's time coordinate; and that coordinate's labels."""
        return dt, None

    def zeroed(self, data: Any, where: NDArray[np.bool_]) -> Any:
        """A copy with zeros at a mask on the host, which broadcasts to it."""
        space = data.__array_namespace__() if hasattr(data, "__array_namespace__") else np
        return space.where(space.asarray(where), 0, data)

    def with_times(self, data: Any, axis: int, labels: Any) -> Any:
        """Put such labels back."""
        return data
