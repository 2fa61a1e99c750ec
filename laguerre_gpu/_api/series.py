"""Coefficients together with what is needed to use them."""

import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._backends import selecting, to_host
from .._choice.parameters import Settings, resampled
from .._choice.shots import Placing
from .._dispatch import checks, operations
from .._dispatch.arrays import (
    adapter_of,
    apply_along,
    as_rows,
    bare,
    indexed,
    is_lazy,
    located,
    on_host,
)
from .._dispatch.base import Kind, Operation
from .._dispatch.cache import cached
from .._dispatch.directions import Direction
from .._dispatch.engine import Engines
from .._errors import LaguerreError
from .._files.places import Options, named
from .._files.records import Records, chosen_traces
from .._files.segy.headers import Positions
from . import functions, saving
from .gather import Gather
from .plan import Plan

_INTEGRAL_FADE = 256


@dataclass(frozen=True, eq=False, repr=False)
class Series(Generic[Kind]):
    """Laguerre series of traces: ``f(t) = η Σ a_m l_m(ηt)``, with the terms along `axis`.

    Indexing selects traces, and `len` counts them. Series of one `eta` can be added and subtracted,
    with the shorter one padded, and multiplied by numbers.

    Parameters
    ----------
    coefficients
        An array of any kind and shape.
    eta
        The scale η, in 1/s.
    dt
        The step at which `inverse` samples the series, in seconds.
    n_samples
        How many samples it takes.
    axis
        The axis of the terms.
    alpha
        The order of the generalised functions. `conjugate`, `truncate` and `energy` need 0.

    Examples
    --------
    >>> series = lg.Series(np.eye(3), eta=2, dt=0.1, n_samples=50)
    >>> (2 * series[0] - series[1]).coefficients
    array([ 2., -1.,  0.])
    """

    coefficients: Kind
    eta: float
    dt: float
    n_samples: int
    axis: int = -1
    alpha: float = field(default=0.0, kw_only=True)
    _plan: Plan | None = field(default=None, init=False)
    _times: Any = field(default=None, init=False)
    _notes: Mapping[str, Any] | None = field(default=None, kw_only=True)  # as a store keeps them
    _records: Records | None = field(default=None, kw_only=True)

    __array_ufunc__ = None  # so that `numpy.float64(2) * series` comes here

    def __post_init__(self) -> None:
        a, axis = located("coefficients", self.coefficients, self.axis, "term")
        vars(self).update(
            coefficients=a,
            eta=checks.positive("eta", self.eta),
            alpha=checks.alpha(self.alpha),
            dt=checks.positive("dt", self.dt),
            n_samples=checks.count("n_samples", self.n_samples, checks.MAX_SAMPLES),
            axis=axis - a.ndim,
        )
        if self._records and self._records.delay.shape != self._batch:
            vars(self).update(_records=None)  # they were those of other traces

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_records": self._records and self._records.state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _records=(own := state.get("_records")) and Records.restored(own))

    @classmethod
    def _made_by(cls, plan: Plan, coefficients: Kind, axis: int, **private: Any) -> "Series[Kind]":
        """From parts that are checked already. `axis` counts from the end."""
        series = cls.__new__(cls)
        vars(series).update(coefficients=coefficients, axis=axis, _plan=plan, **private)
        vars(series).update(eta=plan.eta, dt=plan.dt, n_samples=plan.n_samples, alpha=plan.alpha)
        return series

    def _with(self, coefficients: Any, **changes: Any) -> "Series[Kind]":
        changes.setdefault("_records", self._records and self._records.floating())
        series = replace(self, coefficients=coefficients, **changes)
        vars(series).update(_plan=self._plan, _times=self._times)
        return series

    def _applied(self, operation: Operation) -> Kind:
        return apply_along(operation, self.coefficients, self.axis % self.coefficients.ndim)

    @property
    def n_terms(self) -> int:
        """Terms in each series."""
        return int(self.coefficients.shape[self.axis])

    @property
    def plan(self) -> Plan | None:
        """The plan that `transform` chose, to transform more traces in just the same way."""
        return self._plan

    @property
    def far_end(self) -> str:
        """How the traces were continued after their last sample, as `Plan` takes it."""
        return str(self._made.get("far_end", "bounded"))

    @property
    def _made(self) -> Mapping[str, Any]:
        return self._notes or (self._plan._settings.notes if self._plan else {})

    @property
    def headers(self) -> Mapping[Any, NDArray[Any]]:
        """As on the `Gather` that it came from, and otherwise empty."""
        return self._records.headers if self._records else {}

    @property
    def positions(self) -> Mapping[str, NDArray[np.float64]]:
        """As on a `Gather`."""
        return Positions(self.headers)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        a = bare("coefficients", self.coefficients)
        return np.array(to_host(a), dtype, copy=copy)

    @property
    def _batch(self) -> tuple[int, ...]:
        shape = list(self.coefficients.shape)
        del shape[self.axis]
        return tuple(shape)

    def __repr__(self) -> str:
        alpha = f", alpha={self.alpha:g}" if self.alpha else ""
        return (
            f"Series(traces={self._batch}, n_terms={self.n_terms}, eta={self.eta:g}, "
            f"dt={self.dt:g}, n_samples={self.n_samples}, dtype={self.coefficients.dtype}{alpha})"
        )

    def inverse(self, n_samples: int | None = None, *, dt: float | None = None) -> Kind:
        """The samples from time zero: as many as there were, or `n_samples`.

        Another `dt` covers the same duration, unless `n_samples` is given. Nothing is filtered.

        Examples
        --------
        >>> series = lg.Series([0.5], eta=2, dt=0.5, n_samples=3)  # exp(−t)
        >>> series.inverse().round(3)
        array([1.   , 0.607, 0.368])
        """
        n_samples, dt = resampled(self.n_samples, self.dt, n_samples, dt)
        with cached(self._engines(n_samples, dt)) as engines:
            traces = self._applied(Direction(engines, "inverse"))
        adapter = adapter_of(traces)
        if adapter and self._times is not None and (n_samples, dt) == (self.n_samples, self.dt):
            return adapter.with_times(traces, self.axis, self._times)
        return traces

    def _engines(self, n_samples: int, dt: float) -> Engines:
        plan = self._plan
        if plan and (plan.n_samples, plan.dt, plan.n_terms) == (n_samples, dt, self.n_terms):
            return plan._engines
        dtype = checks.precision_for(bare("coefficients", self.coefficients).dtype)
        settings = Settings.checked(
            n_samples, dt, eta=self.eta, n_terms=self.n_terms, dtype=dtype, alpha=self.alpha
        )
        settings = replace(settings, gpu_path="once")
        if plan is not None:
            made = plan._settings
            settings = replace(
                settings, device=made.device, workers=made.workers, gpu_path=made.gpu_path
            )
        return settings.with_method(math.prod(self._batch)).engines()

    def to_gather(self) -> Gather:
        """The samples, with the headers and the delays, and each trace at its own times again.

        Examples
        --------
        >>> lg.transform(lg.read_gather("shot.sgy"))[:3].to_gather().headers["offset"]
        array([100, 112, 125])
        """
        records = self._records or Records(None, None, np.zeros(self._batch))
        if (count := self._made.get("recorded_samples")) is None or self._records is None:
            traces: Any = self.inverse()
            if self.axis != -1 and "time" not in getattr(traces, "dims", ()):
                traces = np.moveaxis(bare("traces", traces), self.axis, -1)
            return Gather._of(traces, self.dt, records)
        a, placing = (
            bare("coefficients", self.coefficients),
            Placing(records.delay.ravel(), self.dt),
        )
        with selecting(a), cached(self._engines(placing.length(count), self.dt)) as engines:
            rows = as_rows(np.asarray(a) if is_lazy(a) else a, self.axis % a.ndim)
            traces = placing.back(engines, rows, count).reshape(*self._batch, count)
        return Gather._of(traces, self.dt, records)

    def evaluate(self, t: ArrayLike, *, check: bool = True) -> Kind:
        """The values at any times, in seconds from the first sample.

        Examples
        --------
        >>> series = lg.Series([0.5], eta=2, dt=0.5, n_samples=3)  # exp(−t)
        >>> series.evaluate([0, 0.25]).round(3)
        array([1.   , 0.779])
        """
        return self._through(functions.evaluate, t, check=check)

    def spectrum(self, frequencies: ArrayLike) -> Kind:
        """The Fourier transform at any frequencies, in hertz.

        Examples
        --------
        >>> series = lg.Series([0.5], eta=2, dt=0.5, n_samples=3)  # exp(−t)
        >>> abs(series.spectrum([0, 1])).round(3)
        array([1.   , 0.157])
        """
        return self._through(functions.spectrum, frequencies)

    def energy(self) -> Kind:
        """``∫ f² dt`` of each trace, in float64.

        Examples
        --------
        >>> series = lg.Series([0.5], eta=2, dt=0.5, n_samples=3)  # exp(−t)
        >>> float(series.energy())
        0.5
        """
        functions.refuse_alpha("energy", self.alpha)
        return functions.at_points(operations.Energy(self.eta), self.coefficients, self.axis, ())

    def _mapped(self, function: Any, *arguments: Any, **options: Any) -> "Series[Kind]":
        return self._with(self._through(function, *arguments, **options))

    def _through(self, function: Any, *arguments: Any, **options: Any) -> Kind:
        options |= {"eta": self.eta, "axis": self.axis, "alpha": self.alpha}
        return function(self.coefficients, *arguments, **options)

    def shift(
        self, tau: ArrayLike, n_terms: int | None = None, *, check: bool = True
    ) -> "Series[Kind]":
        """Delayed by `tau` seconds. See `laguerre_gpu.shift`.

        Examples
        --------
        >>> series = lg.transform(np.hanning(101), 0.01)  # a bump on [0, 1]
        >>> int(series.shift(0.1).inverse().argmax())
        60
        """
        return self._mapped(functions.shift, tau, n_terms=n_terms, check=check)

    def conjugate(
        self, tau: ArrayLike, n_terms: int | None = None, *, check: bool = True
    ) -> "Series[Kind]":
        """Reversed in time on ``[0, tau]``.

        Examples
        --------
        >>> series = lg.transform(np.hanning(101), 0.01)  # a bump on [0, 1]
        >>> int(series.conjugate(1.2).inverse().argmax())
        70
        """
        return self._mapped(functions.conjugate, tau, n_terms=n_terms, check=check)

    def truncate(
        self, tau: ArrayLike, n_terms: int | None = None, *, check: bool = True
    ) -> "Series[Kind]":
        """Set to zero after `tau` seconds.

        Examples
        --------
        >>> series = lg.transform(np.hanning(101), 0.01)  # a bump on [0, 1]
        >>> round(float(series.truncate(0.5).energy() / series.energy()), 2)
        0.5
        """
        return self._mapped(functions.truncate, tau, n_terms=n_terms, check=check)

    def derivative(self, initial: ArrayLike | None = None) -> "Series[Kind]":
        """The time derivative. See `laguerre_gpu.derivative`.

        Examples
        --------
        >>> series = lg.Series([0.5], eta=2, dt=0.5, n_samples=3)  # exp(−t)
        >>> series.derivative().inverse().round(3)
        array([-1.   , -0.607, -0.368])
        """
        return self._mapped(functions.derivative, initial=initial)

    def integral(self) -> "Series[Kind]":
        """The integral from time zero.

        The exact terms are followed by 256 that fade out the integral's constant limit, long
        after the last sample. Without them the sum would ring.

        Examples
        --------
        >>> series = lg.transform(np.hanning(101), 0.01)  # a bump on [0, 1]
        >>> round(float(series.integral().inverse()[-1]), 3)
        0.5
        """
        operation = operations.Integral(self.eta, _INTEGRAL_FADE, self.alpha)
        return self._with(self._applied(operation))

    def fade(self) -> "Series[Kind]":
        """With its last terms faded out. See `laguerre_gpu.fade`.

        Examples
        --------
        >>> step = lg.Series((-1.0) ** np.arange(400), eta=2, dt=1, n_samples=3)  # f = 1, for ever
        >>> step.fade().inverse().round(4)
        array([1., 1., 1.])
        """
        return self._with(self._applied(operations.Fade()))

    def convolve(self, other: "Series[Kind]", n_terms: int | None = None) -> "Series[Kind]":
        """The convolution in time, sampled as this series is. See `laguerre_gpu.convolve`.

        Examples
        --------
        >>> series = lg.Series([0.5], eta=2, dt=0.5, n_samples=3)  # exp(−t)
        >>> series.convolve(series, n_terms=2).inverse().round(3)  # t·exp(−t)
        array([0.   , 0.303, 0.368])
        """
        axis = self._shared_axis(other)
        a = functions.convolve(
            self.coefficients, other.coefficients, n_terms=n_terms, axis=axis, alpha=self.alpha
        )
        return self._combined(other, a, axis)

    def _combined(self, other: "Series[Kind]", a: Any, axis: Any) -> "Series[Kind]":
        """With the headers of the first of the two that has them for all traces."""
        own = self._with(a, axis=axis)
        if own._records or not other._records:
            return own
        return self._with(a, axis=axis, _records=other._records.floating(), _notes=other._made)

    def _shared_axis(self, other: "Series[Kind]") -> int:
        if not isinstance(other, Series):
            raise LaguerreError(f"a Series combines with a Series, not a {type(other).__name__}")
        if not math.isclose(self.eta, other.eta, rel_tol=1e-14):
            raise LaguerreError(
                f"the series have different eta ({self.eta!r} and {other.eta!r}); transform both "
                "with the same eta"
            )
        if self.alpha != other.alpha:
            raise LaguerreError(
                f"the series have different alpha ({self.alpha:g} and {other.alpha:g}); transform "
                "both with the same alpha"
            )
        if self.axis != other.axis and self._batch and other._batch:
            raise LaguerreError(f"the terms run along different axes: {self.axis} and {other.axis}")
        return self.axis if self._batch else other.axis

    def __add__(self, other: "Series[Kind]") -> "Series[Kind]":
        if not isinstance(other, Series):
            return NotImplemented
        axis, n_terms = self._shared_axis(other), max(self.n_terms, other.n_terms)
        try:
            np.broadcast_shapes(self._batch, other._batch)
        except ValueError:
            raise LaguerreError(f"the traces differ: {self._batch} and {other._batch}") from None

        origins = {
            "recorded_samples" in s._made
            for s in (self, other)
            if s._records and s._records.delay.any()
        }
        if len(origins) > 1:
            raise LaguerreError(
                "only one of the series counts time from the shot; give both from_shot"
            )

        def aligned(series: "Series[Kind]") -> Any:
            a: Any = series.coefficients
            if series.n_terms < n_terms:
                a = series._applied(operations.Resize(n_terms))
            if series.axis == axis or not hasattr(a, "reshape"):  # labelled arrays align by name
                return a
            return a.reshape((-1,) + (1,) * (-1 - axis))

        with selecting(self.coefficients):
            total = aligned(self) + aligned(other)
        return self._combined(other, total, "term" if hasattr(total, "dims") else axis)

    def __mul__(self, factor: complex) -> "Series[Kind]":
        if not isinstance(factor, numbers.Complex):
            return NotImplemented
        a: Any = self.coefficients
        with selecting(a):
            return self._with(
                a * (float(factor) if isinstance(factor, numbers.Real) else complex(factor))
            )

    __rmul__ = __mul__

    def __neg__(self) -> "Series[Kind]":
        return self * -1

    def __sub__(self, other: "Series[Kind]") -> "Series[Kind]":
        return self + -other if isinstance(other, Series) else NotImplemented

    def __getitem__(self, index: Any) -> "Series[Kind]":
        """Select traces. The index applies to the axes other than the terms', one by one."""
        numbers = chosen_traces(on_host(index), self._batch)
        a, axis = indexed(self.coefficients, self.axis % self.coefficients.ndim, index)
        return self._with(a, axis=axis, _records=self._records and self._records.take(numbers))

    def __len__(self) -> int:
        if not self._batch:
            raise TypeError("a Series of a single trace has no len()")
        return self._batch[0]

    def __bool__(self) -> bool:
        return True

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Options = None,
    ) -> None:
        """Write the values to a Zarr store, as `forward` does, with any headers and labels.

        Examples
        --------
        >>> series = lg.Series([0.5], eta=2, dt=0.5, n_samples=3)  # exp(−t)
        >>> series.save("decay.zarr")
        """
        saving.save(self, named(path, storage_options), overwrite)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, storage_options: Options = None
    ) -> "Series[Any]":
        """Read a whole store into memory. `open_store` reads parts of one.

        Examples
        --------
        >>> lg.Series([0.5], eta=2, dt=0.5, n_samples=3).save("decay.zarr")
        >>> lg.Series.load("decay.zarr").coefficients
        array([0.5])
        """
        return saving.load(cls, named(path, storage_options))
