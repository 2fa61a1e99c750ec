"""Coefficients together with what is needed to use them."""

import math
import numbers
import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._backends import selecting, to_host
from .._choice.parameters import Settings
from .._dispatch import checks, operations
from .._dispatch.arrays import accepted, adapter_of, apply, as_rows, axis_number, bare
from .._dispatch.cache import cached_plan, trimming
from .._errors import LaguerreError
from .._files.store.format import StoreHeader
from .._files.store.reader import StoreReader, save_store
from .._memory import require_memory
from . import functions
from .plan import Plan, settings_of

_INTEGRAL_FADE = 256


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """Laguerre series of traces: ``f(t) = η Σ a_m l_m(ηt)``, with the terms along `axis`.

    `dt` and `n_samples` say where `inverse` samples them. Indexing selects traces. Series of one
    `eta` can be added, subtracted and convolved, and multiplied by numbers.
    """

    coefficients: Any
    eta: float
    dt: float
    n_samples: int
    axis: int = -1
    _plan: Plan | None = field(default=None, init=False)
    _times: Any = field(default=None, init=False)

    __array_ufunc__ = None  # so that `numpy.float64(2) * series` comes here

    def __post_init__(self) -> None:
        a = accepted("coefficients", self.coefficients)
        vars(self).update(
            coefficients=a,
            eta=checks.positive("eta", self.eta),
            dt=checks.positive("dt", self.dt),
            n_samples=checks.count("n_samples", self.n_samples, checks.MAX_SAMPLES),
            axis=axis_number("coefficients", a, self.axis, "term") - a.ndim,
        )

    def _made_by(self, plan: Plan | None, times: Any) -> "Series":
        vars(self).update(_plan=plan, _times=times)
        return self

    def _with(self, coefficients: Any, **changes: Any) -> "Series":
        return replace(self, coefficients=coefficients, **changes)._made_by(self._plan, self._times)

    @property
    def n_terms(self) -> int:
        return int(self.coefficients.shape[self.axis])

    @property
    def _batch(self) -> tuple[int, ...]:
        shape = list(self.coefficients.shape)
        del shape[self.axis]
        return tuple(shape)

    def __repr__(self) -> str:
        return (
            f"Series(traces={self._batch}, n_terms={self.n_terms}, eta={self.eta:g}, "
            f"dt={self.dt:g}, n_samples={self.n_samples}, dtype={self.coefficients.dtype})"
        )

    def inverse(self, n_samples: int | None = None) -> Any:
        """The samples again, or another number of them at the same step."""
        n_samples = self.n_samples if n_samples is None else n_samples
        plan = self._plan
        if plan is None or (plan.n_samples, plan.n_terms) != (n_samples, self.n_terms):
            dtype = checks.precision_for(bare("coefficients", self.coefficients).dtype)
            settings = Settings.checked(n_samples, self.dt, self.eta, self.n_terms, dtype)
            if plan is not None:
                made = settings_of(plan)
                settings = replace(settings, device=made.device, workers=made.workers)
            plan = cached_plan(settings, math.prod(self._batch))
        with trimming():
            traces = plan.inverse(self.coefficients, self.axis)
        adapter = adapter_of(traces)
        if adapter and self._times is not None and n_samples == self.n_samples:
            return adapter.with_times(traces, self.axis, self._times)
        return traces

    def evaluate(self, t: ArrayLike) -> Any:
        """The values at any times, in seconds from the first sample."""
        return functions.evaluate(self.coefficients, t, eta=self.eta, axis=self.axis)

    def spectrum(self, frequencies: ArrayLike) -> Any:
        """The Fourier transform at any frequencies, in hertz."""
        return functions.spectrum(self.coefficients, frequencies, eta=self.eta, axis=self.axis)

    def energy(self) -> Any:
        """``∫ f² dt`` of each trace, in float64."""
        return functions.at_points(operations.Energy(self.eta), self.coefficients, self.axis, ())

    def _mapped(self, function: Any, *arguments: Any, **options: Any) -> "Series":
        a = function(self.coefficients, *arguments, eta=self.eta, axis=self.axis, **options)
        return self._with(a)

    def shift(self, tau: ArrayLike, n_terms: int | None = None, *, check: bool = True) -> "Series":
        """Delayed by `tau` seconds. See `laguerre_gpu.shift`."""
        return self._mapped(functions.shift, tau, n_terms=n_terms, check=check)

    def conjugate(self, tau: ArrayLike, n_terms: int | None = None) -> "Series":
        """Reversed in time on ``[0, tau]``."""
        return self._mapped(functions.conjugate, tau, n_terms=n_terms)

    def truncate(self, tau: ArrayLike, n_terms: int | None = None) -> "Series":
        """Set to zero after `tau` seconds."""
        return self._mapped(functions.truncate, tau, n_terms=n_terms)

    def derivative(self, initial: ArrayLike | None = None) -> "Series":
        """The time derivative. See `laguerre_gpu.derivative`."""
        return self._mapped(functions.derivative, initial=initial)

    def integral(self) -> "Series":
        """The integral from time zero.

        The exact terms are followed by 256 that fade out the integral's constant limit, long
        after the last sample. Without them the sum would ring.
        """
        operation = operations.Integral(self.eta, _INTEGRAL_FADE)
        return self._with(apply(operation, self.coefficients, self.axis))

    def convolve(self, other: "Series", n_terms: int | None = None) -> "Series":
        """The convolution in time, sampled as this series is. See `laguerre_gpu.convolve`."""
        axis = self._shared_axis(other)
        a = functions.convolve(self.coefficients, other.coefficients, n_terms=n_terms, axis=axis)
        return self._with(a, axis=axis)

    def _shared_axis(self, other: "Series") -> int:
        if not isinstance(other, Series):
            raise LaguerreError(f"a Series combines with a Series, not a {type(other).__name__}")
        if not math.isclose(self.eta, other.eta, rel_tol=1e-14):
            raise LaguerreError(
                f"the series have different eta ({self.eta!r} and {other.eta!r}); transform both "
                "with the same eta"
            )
        if self.axis != other.axis and self._batch and other._batch:
            raise LaguerreError(f"the terms run along different axes: {self.axis} and {other.axis}")
        return self.axis if self._batch else other.axis

    def __add__(self, other: "Series") -> "Series":
        if not isinstance(other, Series):
            return NotImplemented
        axis, n_terms = self._shared_axis(other), max(self.n_terms, other.n_terms)
        try:
            np.broadcast_shapes(self._batch, other._batch)
        except ValueError:
            raise LaguerreError(f"the traces differ: {self._batch} and {other._batch}") from None

        def aligned(series: Series) -> Any:
            a = series.coefficients
            if series.n_terms < n_terms:
                a = apply(operations.Resize(n_terms), a, series.axis)
            if series.axis == axis or not hasattr(a, "reshape"):  # labelled arrays align by name
                return a
            return a.reshape((-1,) + (1,) * (-1 - axis))

        with selecting(self.coefficients):
            total = aligned(self) + aligned(other)
        return self._with(total, axis="term" if hasattr(total, "dims") else axis)

    def __mul__(self, factor: float) -> "Series":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        with selecting(self.coefficients):
            return self._with(self.coefficients * float(factor))

    __rmul__ = __mul__

    def __neg__(self) -> "Series":
        return self * -1

    def __sub__(self, other: "Series") -> "Series":
        return self + -other if isinstance(other, Series) else NotImplemented

    def __getitem__(self, index: Any) -> "Series":
        """Select traces. The index applies to the axes other than the terms', one by one."""
        index = index if isinstance(index, tuple) else (index,)
        if len(index) > len(self._batch) or any(part is None or part is ... for part in index):
            raise IndexError(
                f"a Series takes one index for each axis of its traces {self._batch}; "
                "index .coefficients to select terms"
            )
        a, axis = self.coefficients, self.axis % self.coefficients.ndim
        for place, part in reversed(list(enumerate(index))):
            place += place >= axis
            before = a.ndim
            with selecting(a):
                a = a[(slice(None),) * place + (part,)]
            axis += (a.ndim - before) * (place < axis)
        return self._with(a, axis=axis)

    def __len__(self) -> int:
        if not self._batch:
            raise TypeError("a Series of a single trace has no len()")
        return self._batch[0]

    def __bool__(self) -> bool:
        return True

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the values to a Zarr store, as the `forward` command does. Labels are not kept."""
        a = bare("coefficients", self.coefficients)
        axis = self.axis % a.ndim
        with selecting(a):
            rows, dtype = as_rows(a, axis), checks.precision_for(a.dtype)

        def block(start: int, stop: int) -> Any:
            values = to_host(rows[start:stop])
            checks.require_finite(values, "term", start)
            return values

        sizes = self.n_samples, self.n_terms, self._batch, axis
        save_store(path, StoreHeader(self.eta, self.dt, *sizes, dtype.name), block, overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Series":
        """Read a whole store into memory. `open_store` reads parts of one."""
        store = StoreReader(path)
        header = store.header
        size = header.n_traces * header.n_terms * np.dtype(header.dtype).itemsize
        require_memory(size, f"loading {store.path}", "read parts of it with open_store")
        a = store.read(0, header.n_traces).reshape(*header.batch, header.n_terms)
        a = np.moveaxis(a, -1, header.axis)
        return cls(a, header.eta, header.dt, header.n_samples, header.axis)
