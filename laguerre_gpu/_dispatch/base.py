"""What can be applied along an axis, and the kinds of array that it can be applied to."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._backends import resolve_device, shared_backend, to_host
from .._backends.base import Array, Backend, Step
from .._math.fourier import complex_type
from . import checks

# An axis by its number or by its name. None asks for the default.
Axis: TypeAlias = int | str | None
# The name of a labelled array's time dimension, and the coordinates along that dimension by name.
TimeLabels: TypeAlias = tuple[Hashable, dict[Hashable, object]]

# The share of the largest float that an input may reach. The rest is room for sums along a row.
_LARGEST_SHARE = 1e-8


class AnyArray(Protocol):
    """A NumPy, CuPy, Torch, JAX, Dask or xarray array."""

    @property
    def shape(self) -> tuple[Any, ...]: ...

    @property
    def ndim(self) -> int: ...

    @property
    def dtype(self) -> Any: ...  # Torch's types are not NumPy's

    def __getitem__(self, index: Any, /) -> Any: ...


# A result is of the same kind as the array given, and a NumPy array for a list. Signatures say
# that as `Kind | Nested -> Kind`, in which a list leaves `Kind` at its default.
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
    waits = True  # whether the first use may wait for a GPU, to check a fused kernel
    inspects = True  # whether it refuses input that is not finite, where it can see that
    keeps_unit = True  # whether the result's signal is in the unit of the input's
    gain = 1.0  # a bound on how it scales amplitudes, apart from sums along a row

    @property
    def name(self) -> str:
        """What messages call the input."""
        return "traces" if self.source == "time" else "coefficients"

    @abstractmethod
    def n_out(self, n_in: int) -> int:
        """The length of the result for a row of `n_in` values. A wrong `n_in` is refused."""

    @abstractmethod
    def step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        """The work from rows of `n_in` values to their results, in the real precision `dtype`.

        `batch` is the shape of the traces, to which a parameter for each trace must broadcast.
        """

    @abstractmethod
    def transposed_step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        """The conjugate transpose of `step`: from rows of `n_out(n_in)` values to `n_in`.

        `n_in` is the same as for `step`: the length of the operation's own input.
        """

    def linear_part(self) -> "Operation":
        """The operation without any constant that it adds. A nonlinear operation refuses."""
        return self

    def transposed(self, n_in: int) -> "Operation":
        """The transpose of the linear part, for rows of `n_in`. It carries gradients back."""
        return Transposed(self.linear_part(), n_in)

    def dtype(self, input_type: np.dtype[Any]) -> np.dtype[Any]:
        """The type of the result for real input."""
        return checks.precision_for(input_type)

    def result_type(self, input_type: np.dtype[Any]) -> np.dtype[Any]:
        """The type of the result for real or complex input."""
        if input_type.kind != "c":
            return self.dtype(input_type)
        return complex_type(self.dtype(checks.precision_for(input_type)))

    def of_part(self, imaginary: bool) -> "Operation":
        """The operation to apply to the real or to the imaginary part of complex input."""
        return self

    def join(self, real: Array, imaginary: Array, out: Array) -> None:
        """Fill `out` with the result for complex input, from the results for the two parts."""
        if real.dtype.kind == "c":
            out[...] = real + 1j * imaginary
        else:
            out.real, out.imag = real, imaginary

    def limit(self, dtype: np.dtype[Any]) -> float:
        """The largest input that cannot overflow on its way through."""
        return float(np.finfo(dtype).max) * _LARGEST_SHARE / max(1.0, self.gain)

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

    inspects = False  # Torch's GradScaler finds an overflow by the infinity that it leaves

    def __init__(self, operation: Operation, length: int) -> None:
        self._operation = operation
        self._length = length
        self.source, self.target = operation.target, operation.source
        self.per_trace = operation.per_trace
        self.gain = operation.gain

    def n_out(self, n_in: int) -> int:
        assert n_in == self._operation.n_out(self._length)
        return self._length

    def step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        return self._operation.transposed_step(backend, dtype, batch, self._length)

    def transposed_step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        return self._operation.step(backend, dtype, batch, self._length)

    def dtype(self, input_type: np.dtype[Any]) -> np.dtype[Any]:
        return self._operation.dtype(input_type)

    def backend(self, device: str, dtype: np.dtype[Any]) -> Backend:
        return self._operation.backend(device, dtype)


class Adapter(ABC):
    """Lets another library's arrays in and out, without being the first to import that library.

    In every method but `owns`, `data` is an array that the adapter owns.
    """

    @abstractmethod
    def owns(self, data: object) -> bool:
        """Whether `data` is an array of this adapter's library."""

    @abstractmethod
    def unwrap(self, data: AnyArray) -> AnyArray:
        """The array inside: NumPy, CuPy, Dask or another adapter's."""

    @abstractmethod
    def apply(self, operation: Operation, data: Kind, axis: int) -> Kind:
        """Apply the operation along an axis, and return an array of the same library."""

    def value_type(self, data: AnyArray) -> np.dtype[Any] | None:
        """The type of the array inside, if that is to be had without unwrapping it."""
        return None

    def tracks(self, data: AnyArray) -> bool:
        """Whether the library follows `data` for a derivative, so that its values would not do."""
        return False

    def label_mismatch(
        self, data: AnyArray, axis: int | None, other: AnyArray, other_axis: int
    ) -> str:
        """An error message if two arrays label their traces differently, and otherwise "".

        Each array's axis is that of its terms, or None if it has one value for each trace.
        """
        return ""

    def operand(self, data: AnyArray, array: Array) -> AnyArray:
        """Convert a NumPy or CuPy array, so that `data` can be added to it or multiplied by it."""
        return _namespace(data).asarray(to_host(array))

    def zeroed(self, data: Kind, where: NDArray[np.bool_]) -> Kind:
        """A copy of `data` with zeros where a mask is true. The mask is on the host."""
        xp = _namespace(data)
        return xp.where(xp.asarray(where), 0, data)

    def times(
        self, data: AnyArray, axis: int, dt: float | None
    ) -> tuple[float | None, TimeLabels | None]:
        """The step and the labels of the time axis. A `dt` wins over the coordinate's step."""
        return dt, None

    def with_times(self, data: Kind, axis: int, labels: TimeLabels) -> Kind:
        """Label the time axis of `data` with the labels that `times` took from the traces."""
        return data


def _namespace(data: AnyArray) -> ModuleType:
    """The module of functions for an array, by the array API standard, or else NumPy."""
    return data.__array_namespace__() if hasattr(data, "__array_namespace__") else np
