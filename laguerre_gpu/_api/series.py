"""Coefficients together with what is needed to use them."""

import cmath
import math
import numbers
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._arithmetic.products import tensor_beside
from .._arithmetic.weights import weighted
from .._backends import selecting, to_host
from .._choice.parameters import Settings, enough_terms, resampled
from .._dispatch import checks, operations
from .._dispatch.arrays import (
    accepted,
    adapter_of,
    apply_along,
    as_rows,
    bare,
    batch_of,
    indexed,
    is_lazy,
    is_tracked,
    located,
    on_host,
    untraced,
    value_type,
)
from .._dispatch.base import Axis, Kind, Operation
from .._dispatch.cache import cached
from .._dispatch.directions import Direction
from .._dispatch.engine import Engines
from .._errors import LaguerreError, warn
from .._files.places import StorageOptions, named
from .._interop import gradients
from .._interop.tensor_values import is_tensor
from .._recording import Recording, combining, pickles
from .._recording.selection import selected_traces
from .._steps import time_zero
from .._steps.fading import CheckedFade
from . import functions, saving
from .gather import Gather
from .plan import Plan

_INTEGRAL_FADE = 256


def _holds_arithmetic(a: Any) -> bool:
    """Whether an array has single or double precision. Integers and halves overflow in a sum."""
    dtype = value_type(a)
    return bool(
        dtype.newbyteorder("=") == checks.holding_type(dtype) and dtype.itemsize == a.dtype.itemsize
    )


@dataclass(frozen=True, eq=False, repr=False)
class Series(Generic[Kind]):
    """Laguerre series of traces: ``f(t) = η Σ a_m l_m(ηt)``, with the terms along `axis`.

    Indexing selects traces, and `len` counts them. Series of one `eta` can be added and subtracted,
    with the shorter one padded, or given to `sum`. They can be multiplied and divided by a number,
    or by an array with one weight for each trace. A series of a `Gather` or a `Store` keeps the
    traces' headers and times through all of that.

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
    _max_frequency: float | None = field(default=None, kw_only=True)
    _far_end: str = field(default="bounded", kw_only=True)
    _recording: Recording = field(default=Recording.blank(), kw_only=True)

    __array_ufunc__ = None  # so that `numpy.float64(2) * series` comes here
    __pandas_priority__ = 5000  # and a pandas column times a series: a DataFrame has 4000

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
        recording = self._recording
        if recording.batch != self._batch:
            if recording.has_headers or recording.has_delays:
                warn(
                    f"the series had the traces {recording.batch} and now has {self._batch}, so it "
                    "loses their headers and delays; with_coefficients(a, axis=...) keeps them"
                )
            object.__setattr__(self, "_recording", Recording.blank(self._batch))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recording": pickles.state_of(self._recording)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            {name: state[name] for name in state if name not in ("_records", "_notes")}
        )
        recording = pickles.recording_of_series(state)
        object.__setattr__(self, "_recording", recording.shaped(self._batch))
        if "_far_end" not in state:  # an earlier release kept these two in its notes, or its plan
            notes = state.get("_notes") or (vars(self._plan._settings) if self._plan else {})
            object.__setattr__(self, "_max_frequency", notes.get("max_frequency"))
            object.__setattr__(self, "_far_end", notes.get("far_end", "bounded"))

    @classmethod
    def _made_by(
        cls, plan: Plan, coefficients: Kind, axis: int, recording: Recording, times: Any
    ) -> "Series[Kind]":
        """The series from parts that are checked already. `axis` counts from the end."""
        series, settings = cls.__new__(cls), plan._settings
        vars(series).update(
            coefficients=coefficients,
            eta=settings.eta,
            dt=settings.dt,
            n_samples=settings.n_samples,
            axis=axis,
            alpha=settings.alpha,
            _plan=plan,
            _times=times,
            _max_frequency=settings.max_frequency,
            _far_end=settings.far_end,
            _recording=recording,
        )
        return series

    @untraced
    def _with(self, coefficients: Any, **changes: Any) -> "Series[Kind]":
        changes.setdefault("_recording", self._recording.with_float_samples())
        series = replace(self, coefficients=coefficients, **changes)
        vars(series).update(_plan=self._plan, _times=self._times)
        return series

    def with_coefficients(self, coefficients: Any, *, axis: Axis = None) -> "Series[Any]":
        """Other terms for the same traces, such as a solver's, with this series' headers and times.

        Parameters
        ----------
        coefficients
            An array of any kind, with any number of terms at this series' `eta` and `alpha`.
        axis
            The axis of its terms: by default a "term" dimension, or else as in this series.

        Raises
        ------
        LaguerreError
            If the array holds another count of traces. Coordinates for `delay` or a header field
            that differ from the series' own get a warning.

        Examples
        --------
        >>> data = lg.transform(lg.read_gather("shot.sgy"), max_frequency=30)
        >>> solved = np.zeros((data.n_terms, 240))
        >>> data.with_coefficients(solved, axis=0).headers["offset"][:3]
        array([100, 112, 125])
        """
        if axis is None and "term" not in getattr(coefficients, "dims", ()):
            axis = max(self.axis, -accepted("coefficients", coefficients).ndim)
        a, number = located("coefficients", coefficients, axis, "term")
        batch = batch_of(a, number)
        in_a_row = min(len(batch), len(self._batch)) <= 1
        if batch != self._batch and not (in_a_row and math.prod(batch) == math.prod(self._batch)):
            raise LaguerreError(
                f"the series has the traces {self._batch}, and these coefficients of shape "
                f"{tuple(a.shape)} have {batch}, with their terms along axis {number}; give the "
                "axis of the terms, or index the series to match"
            )
        recording = self._recording.with_float_samples().shaped(batch)
        if not recording.is_blank and (name := recording.differing_label(getattr(a, "coords", {}))):
            warn(
                f"the coordinate {name!r} of the coefficients differs from the series' own; if "
                "they are other traces, or in another order, index the series in the same way"
            )
        return self._with(a, axis=number, _recording=recording)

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
        return self._far_end

    @property
    def delay(self) -> NDArray[np.float64]:
        """The time from the shot to each trace's first sample as it was recorded, in seconds."""
        delay = self._recording.delay
        delay.flags.writeable = False
        return delay

    @property
    def from_shot(self) -> bool:
        """Whether time zero is the shot. Otherwise it is each trace's first sample."""
        return self._recording.from_shot

    @property
    def headers(self) -> Mapping[Any, NDArray[Any]]:
        """As on the `Gather` that it came from, and otherwise empty."""
        return self._sampled_recording.headers

    @property
    def positions(self) -> Mapping[str, NDArray[np.float64]]:
        """As on a `Gather`."""
        return self._recording.positions

    @property
    def _sampled_recording(self) -> Recording:
        """The recording of the traces that `to_gather` gives."""
        return self._recording.for_series(self.n_samples, self.dt)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        a = bare("coefficients", self.coefficients)
        return np.array(to_host(a), dtype, copy=copy)

    @property
    def _batch(self) -> tuple[int, ...]:
        return batch_of(self.coefficients, self.axis)

    def __repr__(self) -> str:
        alpha = f", alpha={self.alpha:g}" if self.alpha else ""
        return (
            f"Series(traces={self._batch}, n_terms={self.n_terms}, eta={self.eta:g}, "
            f"dt={self.dt:g}, n_samples={self.n_samples}, dtype={self.coefficients.dtype}{alpha})"
        )

    @untraced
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
        dtype = checks.precision_for(value_type(self.coefficients))
        settings = Settings.checked(
            n_samples, dt, eta=self.eta, n_terms=self.n_terms, dtype=dtype, alpha=self.alpha
        )
        settings = replace(settings, gpu_policy="once")
        if plan is not None:
            made = plan._settings
            settings = replace(
                settings, device=made.device, workers=made.workers, gpu_policy=made.gpu_policy
            )
        return settings.with_method(math.prod(self._batch)).engines()

    @untraced
    def to_gather(self) -> Gather:
        """The samples, with the headers and the delays, and each trace at its own times again.

        With `from_shot`, each trace lasts as long as it was recorded, whatever `n_samples` is.

        Examples
        --------
        >>> lg.transform(lg.read_gather("shot.sgy"))[:3].to_gather().headers["offset"]
        array([100, 112, 125])
        """
        recording = self._sampled_recording
        if not recording.from_shot:  # `inverse` keeps the array's kind and its labels
            traces: Any = self.inverse()
            if self.axis != -1 and "time" not in getattr(traces, "dims", ()):
                if is_tracked(traces):
                    traces = traces.movedim(self.axis, -1)
                else:
                    traces = np.moveaxis(bare("traces", traces), self.axis, -1)
            return Gather._of(traces, self.dt, recording)
        with cached(self._engines(time_zero.samples_from_time_zero(recording), self.dt)) as engines:
            traces = self._at_own_times(recording, engines)
        return Gather._of(traces, self.dt, recording)

    def _at_own_times(self, recording: Recording, engines: Engines) -> Any:
        a: Any = self.coefficients
        if is_tracked(a):
            rows = a.movedim(self.axis, -1).reshape(recording.n_traces, self.n_terms)
            return time_zero.tensor_at_own_times(rows, recording, engines).reshape(*self._batch, -1)
        a = bare("coefficients", a)
        with selecting(a):
            rows = as_rows(np.asarray(a) if is_lazy(a) else a, self.axis % a.ndim)
            return time_zero.at_own_times(rows, recording, engines).reshape(*self._batch, -1)

    def evaluate(self, t: ArrayLike, *, check: bool = True) -> Kind:
        """The values at any times, in seconds from time zero.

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
        if is_tracked(self.coefficients):
            return gradients.energy(self.coefficients, self.axis, self.eta)
        return functions.at_points(operations.Energy(self.eta), self.coefficients, self.axis, ())

    def _mapped(self, function: Any, *arguments: Any, **options: Any) -> "Series[Kind]":
        return self._with(self._through(function, *arguments, **options))

    def _through(self, function: Any, *arguments: Any, **options: Any) -> Kind:
        options |= {"eta": self.eta, "axis": self.axis, "alpha": self.alpha}
        return function(self.coefficients, *arguments, **options)

    def shift(
        self, tau: ArrayLike, n_terms: int | None = None, *, check: bool = True
    ) -> "Series[Kind]":
        """Delayed by `tau` seconds, or advanced where that is negative. See `laguerre_gpu.shift`.

        The signal moves within its record, so `delay` stays. What moves before time zero is
        dropped.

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

    def fade(self, *, check: bool = True) -> "Series[Kind]":
        """The series with its last terms faded out. See `laguerre_gpu.fade`.

        With `check`, it warns if those terms hold part of the record, as they do after `tol`.
        Unless the terms are enough for any data, that takes three inverses, and waits for a GPU.

        Examples
        --------
        >>> step = lg.Series((-1.0) ** np.arange(400), eta=2, dt=1, n_samples=3)  # f = 1, for ever
        >>> step.fade().inverse().round(4)
        array([1., 1., 1.])
        """
        if not check or self.n_terms >= self._enough_terms:
            return self._with(self._applied(operations.Fade()))
        with cached(self._engines(self.n_samples, self.dt)) as engines:
            return self._with(self._applied(CheckedFade(engines)))

    @property
    def _enough_terms(self) -> int:
        return enough_terms(self.n_samples, self.dt, self.eta, self._max_frequency)

    @untraced
    def convolve(self, other: "Series[Kind]", n_terms: int | None = None) -> "Series[Kind]":
        """The convolution in time, sampled as this series is. See `laguerre_gpu.convolve`.

        The delays of two series that count from their first samples add. If the series that gives
        the traces counts from the shot, so does the result, and what falls before that is dropped.

        Examples
        --------
        >>> series = lg.Series([0.5], eta=2, dt=0.5, n_samples=3)  # exp(−t)
        >>> series.convolve(series, n_terms=2).inverse().round(3)  # t·exp(−t)
        array([0.   , 0.303, 0.368])
        """
        axis = self._shared_axis(other)
        result = combining.of_convolution(self._sampled_recording, other._sampled_recording)
        moves = result.lag.any()
        # A negative lag brings later terms forward, so the whole convolution is computed first.
        wanted = self.n_terms + other.n_terms if moves else n_terms
        a = functions.convolve(
            self.coefficients, other.coefficients, n_terms=wanted, axis=axis, alpha=self.alpha
        )
        if moves:
            kept = self._product_terms(other, n_terms)
            shift = operations.Timed.shift(result.lag, self.eta, kept, self.alpha)
            a = apply_along(shift, a, axis % a.ndim)
        return self._combined(other, a, axis, result)

    @untraced
    def correlate(self, other: "Series[Kind]", n_terms: int | None = None) -> "Series[Kind]":
        """The correlation with `other`, sampled as this series is. See `laguerre_gpu.correlate`.

        The result starts at this series' delay less that of `other`. If the series that gives the
        traces counts from the shot, `inverse` starts at lag zero whatever the delays are, and
        `to_gather` cuts the lags to each trace's recorded times. If that delays the terms, there
        are by default as many more as it takes.

        Examples
        --------
        >>> bump = lg.transform(np.hanning(101), 0.01)
        >>> int(bump.shift(0.2, 1000).correlate(bump).inverse().argmax())
        20
        """
        axis = self._shared_axis(other)
        result = combining.of_correlation(self._sampled_recording, other._sampled_recording)
        if n_terms is None and (result.lag > 0).any():
            steps = math.ceil(result.lag.max() / self.dt)
            for_delay = enough_terms(steps, self.dt, self.eta, self._max_frequency)
            n_terms = max(self.n_terms + for_delay, other.n_terms)
        n_terms = self._product_terms(other, n_terms)
        a = self.coefficients
        if result.lag.any():
            # A delay uncovers negative lags, so it comes first, with all the terms that they need.
            needed = n_terms + other.n_terms
            a = self._applied(operations.Timed.shift(result.lag, self.eta, needed, self.alpha))
        a = functions.correlate(a, other.coefficients, n_terms=n_terms, axis=axis, alpha=self.alpha)
        correlation = self._combined(other, a, axis, result)
        object.__setattr__(correlation, "_times", None)  # an xarray's times are not these lags
        return correlation

    def _product_terms(self, other: "Series[Kind]", n_terms: int | None) -> int:
        longer = max(self.n_terms, other.n_terms)
        return longer if n_terms is None else checks.count("n_terms", n_terms)

    def _combined(
        self, other: "Series[Kind]", a: Any, axis: Axis, result: combining.Combined
    ) -> "Series[Kind]":
        """The result of two series. The one that gives the times also gives the band."""
        leader = other if result.second_leads else self
        return self._with(
            a,
            axis=axis,
            _recording=result.recording,
            _max_frequency=leader._max_frequency,
            _far_end=leader._far_end,
        )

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

    @untraced
    def __add__(self, other: "Series[Kind]") -> "Series[Kind]":
        if not isinstance(other, Series):
            return NotImplemented
        axis, n_terms = self._shared_axis(other), max(self.n_terms, other.n_terms)
        result = combining.of_sum(self._recording, other._recording)

        def aligned(series: "Series[Kind]") -> Any:
            a: Any = series.coefficients
            if series.n_terms < n_terms or not _holds_arithmetic(a):
                a = series._applied(operations.Resize(n_terms))
            if series.axis == axis or not hasattr(a, "reshape"):  # labelled arrays align by name
                return a
            return a.reshape((-1,) + (1,) * (-1 - axis))

        first, second = aligned(self), aligned(other)
        if is_tracked(first) or (is_tensor(first) and not adapter_of(second)):
            second = tensor_beside(first, second)
        elif is_tracked(second) or (is_tensor(second) and not adapter_of(first)):
            first = tensor_beside(second, first)
        with selecting(first):
            total = first + second
        found = self._combined(other, total, "term" if hasattr(total, "dims") else axis, result)
        if math.prod(found._batch) != result.recording.n_traces:
            warn(
                f"the two series label their traces differently, so xarray made {found._batch} of "
                f"{self._batch} and {other._batch}; align them first"
            )
        bands = self._max_frequency, other._max_frequency
        if bands[0] and bands[1]:
            object.__setattr__(found, "_max_frequency", max(bands[0], bands[1]))
        return found

    def __radd__(self, start: int) -> "Series[Kind]":
        """Only for `sum`, which starts from zero."""
        return self if isinstance(start, int) and start == 0 else NotImplemented

    def __mul__(self, factor: ArrayLike) -> "Series[Kind]":
        return self._scaled(factor, divides=False)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "Series[Kind]":
        return self._scaled(divisor, divides=True)

    @untraced
    def _scaled(self, by: Any, divides: bool) -> Any:
        """The series times or over a number or weights, or NotImplemented for anything else."""
        a: Any = self.coefficients
        if isinstance(by, numbers.Complex):
            number = float(by) if isinstance(by, numbers.Real) else complex(by)
            if divides and number == 0:
                raise LaguerreError("a series cannot be divided by zero")
            if not cmath.isfinite(number):
                raise LaguerreError(f"a series can be scaled only by a finite number, not {number}")
            if value_type(a).kind in "fc" and not _holds_arithmetic(a):
                a = self._applied(operations.Resize(self.n_terms))
            with selecting(a):
                return self._with(a / number if divides else a * number)
        if isinstance(by, list | tuple) or hasattr(by, "shape"):
            return self._with(weighted(a, self.axis % a.ndim, by, divides))
        return NotImplemented

    def __neg__(self) -> "Series[Kind]":
        return self * -1

    def __sub__(self, other: "Series[Kind]") -> "Series[Kind]":
        return self + -other if isinstance(other, Series) else NotImplemented

    def __getitem__(self, index: Any) -> "Series[Kind]":
        """Select traces. The index applies to the axes other than the terms', one by one."""
        recording = self._recording.take(selected_traces(on_host(index), self._batch))
        a, axis = indexed(self.coefficients, self.axis % self.coefficients.ndim, index)
        return self._with(a, axis=axis, _recording=recording)

    def __len__(self) -> int:
        if not self._batch:
            raise TypeError("a Series of a single trace has no len()")
        return self._batch[0]

    def __iter__(self) -> Iterator["Series[Kind]"]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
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
        cls, path: str | os.PathLike[str], *, storage_options: StorageOptions = None
    ) -> "Series[Any]":
        """Read a whole store into memory. `open_store` reads parts of one.

        Examples
        --------
        >>> lg.Series([0.5], eta=2, dt=0.5, n_samples=3).save("decay.zarr")
        >>> lg.Series.load("decay.zarr").coefficients
        array([0.5])
        """
        return saving.load(cls, named(path, storage_options))
