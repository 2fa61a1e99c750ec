"""Coefficients together with what is needed to use them."""

import cmath
import math
import numbers
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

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
    index_on_host,
    indexed,
    is_lazy,
    is_tracked,
    located,
    untraced,
    value_type,
)
from .._dispatch.base import AnyArray, Axis, Kind, Operation, TimeLabels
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

_INTEGRAL_FADE = 256  # the terms that `Series.integral` adds, to fade out the integral's limit
_SAME_ETA = 1e-14  # relative: two series whose η differ by no more than this can be combined


def _holds_arithmetic(terms: AnyArray) -> bool:
    """Whether an array has single or double precision. Integers and halves overflow in a sum."""
    dtype = value_type(terms)
    if dtype.newbyteorder("=") != checks.holding_type(dtype):
        return False
    return bool(dtype.itemsize == terms.dtype.itemsize)


def _require_in_range(number: complex, divides: bool, precision: np.dtype[Any]) -> None:
    """Refuse a number that rounds to infinity in this precision, or a divisor that rounds to 0."""
    with np.errstate(over="ignore", under="ignore"):
        rounded = np.array([number.real, number.imag]).astype(precision)
    if np.isinf(rounded).any() or (divides and not rounded.any()):
        raise LaguerreError(f"{number:g} is outside the range of {precision}; use float64 terms")


def _relabelled(terms: Any, before: Recording, after: Recording) -> Any:
    """Update the coordinates of an xarray that gave the delays or the headers of `before`."""
    differing = after.differing_labels(terms.coords)
    unrelated = before.differing_labels({name: terms[name] for name in differing})
    updated = {
        name: terms[name].variable.copy(data=values)
        for name, values in differing.items()
        if name not in unrelated
    }
    return terms.assign_coords(updated) if updated else terms


@dataclass(frozen=True, eq=False, repr=False)
class Series(Generic[Kind]):
    """Laguerre series of traces: ``f(t) = η Σ a_m l_m(ηt)``, with the terms along `axis`.

    Indexing selects traces, and `len` counts them. Series of one `eta` can be added and subtracted,
    with the shorter one padded, or given to `sum`. They can be multiplied and divided by a number,
    or by an array with one weight for each trace. Those are first rounded to the terms' precision,
    so in float32 one below 1e-38 loses digits or becomes zero. A series of a `Gather` or a `Store`
    keeps the traces' headers and times through all of that.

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

    Raises
    ------
    LaguerreError
        If the coefficients are empty or have no such axis, or a number is out of range. In
        arithmetic, if two series differ in `eta` or `alpha`, weights do not match the traces or are
        not finite, or a divisor is zero.

    Warns
    -----
    LaguerreWarning
        If two series with different delays or labels are added.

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
    _times: TimeLabels | None = field(default=None, init=False)  # for `inverse` to put back
    _max_frequency: float | None = field(default=None, kw_only=True)
    _far_end: str = field(default="bounded", kw_only=True)
    _recording: Recording = field(default=Recording.blank(), kw_only=True)

    __array_ufunc__ = None  # so that `numpy.float64(2) * series` comes here
    __pandas_priority__ = 5000  # and a pandas column times a series: a DataFrame has 4000

    def __post_init__(self) -> None:
        terms, axis = located("coefficients", self.coefficients, self.axis, "term")
        object.__setattr__(self, "coefficients", terms)
        object.__setattr__(self, "eta", checks.positive("eta", self.eta))
        object.__setattr__(self, "alpha", checks.alpha(self.alpha))
        object.__setattr__(self, "dt", checks.positive("dt", self.dt))
        n_samples = checks.count("n_samples", self.n_samples, checks.MAX_SAMPLES)
        object.__setattr__(self, "n_samples", n_samples)
        object.__setattr__(self, "axis", axis - terms.ndim)  # always from the end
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
        # Earlier releases kept the recording in the two attributes that are left out here.
        vars(self).update(
            {name: state[name] for name in state if name not in ("_records", "_notes")}
        )
        recording = pickles.recording_of_series(state)
        object.__setattr__(self, "_recording", recording.shaped(self._batch))
        if "_far_end" not in state:
            # An earlier release kept the band and the far end in its notes, or in its plan.
            notes = state.get("_notes")
            if not notes:
                notes = vars(self._plan._settings) if self._plan else {}
            object.__setattr__(self, "_max_frequency", notes.get("max_frequency"))
            object.__setattr__(self, "_far_end", notes.get("far_end", "bounded"))

    @classmethod
    def _from_plan(
        cls,
        plan: Plan,
        coefficients: Kind,
        *,
        axis: int,
        recording: Recording,
        time_labels: TimeLabels | None,
    ) -> "Series[Kind]":
        """Make a series from parts that are checked already. `axis` counts from the end."""
        settings = plan._settings
        series = cls.__new__(cls)
        set_field = object.__setattr__
        set_field(series, "coefficients", coefficients)
        set_field(series, "eta", settings.eta)
        set_field(series, "dt", settings.dt)
        set_field(series, "n_samples", settings.n_samples)
        set_field(series, "axis", axis)
        set_field(series, "alpha", settings.alpha)
        set_field(series, "_plan", plan)
        set_field(series, "_times", time_labels)
        set_field(series, "_max_frequency", settings.max_frequency)
        set_field(series, "_far_end", settings.far_end)
        set_field(series, "_recording", recording)
        return series

    @untraced
    def _with_terms(self, terms: Kind, **changes: Any) -> "Series[Kind]":
        """Copy the series with other terms, and with `changes` to its other fields.

        Unless `changes` has a recording, the traces count as changed, and are written as floats.
        """
        changes.setdefault("_recording", self._recording.with_float_samples())
        series = replace(self, coefficients=terms, **changes)
        object.__setattr__(series, "_plan", self._plan)  # `replace` skips these two
        object.__setattr__(series, "_times", self._times)
        return series

    def with_coefficients(self, coefficients: Any, *, axis: Axis = None) -> "Series[Any]":
        """Other terms for the same traces, such as a solver's, with this series' headers and times.

        Parameters
        ----------
        coefficients
            An array of any kind, with any number of terms at this series' `eta` and `alpha`.
        axis
            The axis of its terms: by default a "term" dimension, or else as in this series.

        Returns
        -------
        Series
            It holds `coefficients`, in the shape that they have.

        Raises
        ------
        LaguerreError
            If the array holds another count of traces.

        Warns
        -----
        LaguerreWarning
            If the array's coordinates for `delay` or a header field differ from those of the
            series.

        Examples
        --------
        >>> data = lg.transform(lg.read_gather("shot.sgy"), max_frequency=30)
        >>> solved = np.zeros((data.n_terms, 240))
        >>> data.with_coefficients(solved, axis=0).headers["offset"][:3]
        array([100, 112, 125])
        """
        if axis is None and "term" not in getattr(coefficients, "dims", ()):
            axis = max(self.axis, -accepted("coefficients", coefficients).ndim)
        terms, term_axis = located("coefficients", coefficients, axis, "term")
        batch = batch_of(terms, term_axis)
        # Traces in one row may take any shape, and traces of any shape may be laid in one row.
        either_is_flat = min(len(batch), len(self._batch)) <= 1
        is_reshaped = either_is_flat and math.prod(batch) == math.prod(self._batch)
        if batch != self._batch and not is_reshaped:
            raise LaguerreError(
                f"the series has the traces {self._batch}, and these coefficients of shape "
                f"{tuple(terms.shape)} have {batch}, with their terms along axis {term_axis}; give "
                "the axis of the terms, or index the series to match"
            )
        recording = self._recording.with_float_samples().shaped(batch)
        if not recording.is_blank:
            differing = recording.differing_labels(getattr(terms, "coords", {}))
            if differing:
                name = next(iter(differing))
                warn(
                    f"the coordinate {name!r} of the coefficients differs from the series' own; if "
                    "they are other traces, or in another order, index the series in the same way"
                )
        return self._with_terms(terms, axis=term_axis, _recording=recording)

    def _applied(self, operation: Operation) -> Kind:
        """Apply an operation along the terms' axis, and return the resulting array."""
        return apply_along(operation, self.coefficients, self.axis % self.coefficients.ndim)

    @property
    def n_terms(self) -> int:
        """Terms in each series."""
        return int(self.coefficients.shape[self.axis])

    @property
    def plan(self) -> Plan | None:
        """The plan that `transform` chose, or None. It transforms more traces in the same way."""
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
        """The trace header fields, as on the `Gather` that gave the series, or else empty."""
        return self._sampled_recording.headers

    @property
    def positions(self) -> Mapping[str, NDArray[np.float64]]:
        """The positions of the sources and the receivers, as on a `Gather`."""
        return self._recording.positions

    @property
    def _sampled_recording(self) -> Recording:
        """The recording of the traces that `to_gather` gives."""
        return self._recording.for_series(self.n_samples, self.dt)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        terms = bare("coefficients", self.coefficients)
        return np.array(to_host(terms), dtype, copy=copy)

    @property
    def _batch(self) -> tuple[int, ...]:
        """The shape of the traces, without the terms."""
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

        Returns
        -------
        array
            Of the coefficients' kind and shape, with the samples in place of the terms.

        Raises
        ------
        LaguerreError
            If a coefficient is not finite, or `n_samples` or `dt` is out of range.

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
        """The engines that sample the series at these times: the plan's, if they fit."""
        plan = self._plan
        if plan and (plan.n_samples, plan.dt, plan.n_terms) == (n_samples, dt, self.n_terms):
            return plan._engines
        dtype = checks.precision_for(value_type(self.coefficients))
        settings = Settings.checked(
            n_samples, dt, eta=self.eta, n_terms=self.n_terms, dtype=dtype, alpha=self.alpha
        )
        settings = replace(settings, gpu_policy="once")
        if plan is not None:
            settings = replace(
                settings,
                device=plan._settings.device,
                workers=plan._settings.workers,
                gpu_policy=plan._settings.gpu_policy,
            )
        return settings.with_method(math.prod(self._batch)).engines()

    @untraced
    def to_gather(self) -> Gather:
        """The samples, with the headers and the delays, and each trace at its own times again.

        With `from_shot`, each trace lasts as long as it was recorded, whatever `n_samples` is.

        Returns
        -------
        Gather
            Its traces have the shape of the series' traces, and then the samples. An xarray keeps
            the order of its dimensions.

        Raises
        ------
        LaguerreError
            If a coefficient is not finite.

        Examples
        --------
        >>> lg.transform(lg.read_gather("shot.sgy"))[:3].to_gather().headers["offset"]
        array([100, 112, 125])
        """
        recording = self._sampled_recording
        if recording.from_shot:
            traces = self._samples_at_recorded_times(recording)
        else:
            traces = self._samples_with_time_last()
        return Gather._of(traces, self.dt, recording)

    def _samples_with_time_last(self) -> AnyArray:
        """The result of `inverse`, which keeps its kind and labels unless an axis has to move."""
        traces: Any = self.inverse()
        if self.axis == -1 or "time" in getattr(traces, "dims", ()):
            return traces
        if is_tracked(traces):
            return traces.movedim(self.axis, -1)
        return np.moveaxis(bare("traces", traces), self.axis, -1)

    def _samples_at_recorded_times(self, recording: Recording) -> AnyArray:
        """Sample series that count from the shot, each from its trace's delay on."""
        terms: Any = self.coefficients
        n_samples = time_zero.samples_from_time_zero(recording)
        with cached(self._engines(n_samples, self.dt)) as engines:
            if is_tracked(terms):
                rows = terms.movedim(self.axis, -1).reshape(recording.n_traces, self.n_terms)
                traces = time_zero.tensor_at_recorded_times(rows, recording, engines)
                return traces.reshape(*self._batch, -1)
            terms = bare("coefficients", terms)
            with selecting(terms):
                if is_lazy(terms):
                    terms = np.asarray(terms)
                rows = as_rows(terms, self.axis % terms.ndim)
                return time_zero.at_recorded_times(rows, recording, engines).reshape(
                    *self._batch, -1
                )

    def evaluate(self, t: ArrayLike, *, check: bool = True) -> Kind:
        """The values at any times, in seconds from time zero.

        Returns
        -------
        array
            Of the coefficients' kind, with the shape of `t` in place of the terms' axis.

        Raises
        ------
        LaguerreError
            As for `laguerre_gpu.evaluate`.

        Examples
        --------
        >>> series = lg.Series([0.5], eta=2, dt=0.5, n_samples=3)  # exp(−t)
        >>> series.evaluate([0, 0.25]).round(3)
        array([1.   , 0.779])
        """
        return functions.evaluate(
            self.coefficients, t, eta=self.eta, axis=self.axis, alpha=self.alpha, check=check
        )

    def spectrum(self, frequencies: ArrayLike) -> Kind:
        """The Fourier transform at any frequencies, in hertz.

        Returns
        -------
        array
            Complex and of the coefficients' kind, with the shape of `frequencies` in place of the
            terms' axis.

        Raises
        ------
        LaguerreError
            As for `laguerre_gpu.spectrum`.

        Examples
        --------
        >>> series = lg.Series([0.5], eta=2, dt=0.5, n_samples=3)  # exp(−t)
        >>> abs(series.spectrum([0, 1])).round(3)
        array([1.   , 0.157])
        """
        return functions.spectrum(
            self.coefficients, frequencies, eta=self.eta, axis=self.axis, alpha=self.alpha
        )

    def energy(self) -> Kind:
        """The energy ``∫ f² dt`` of each trace.

        Returns
        -------
        array
            In float64, of the coefficients' kind and shape without the terms' axis.

        Raises
        ------
        LaguerreError
            If a coefficient is not finite, or `alpha` is not 0.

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

    def shift(
        self, tau: ArrayLike, n_terms: int | None = None, *, check: bool = True
    ) -> "Series[Kind]":
        """The series delayed by `tau` seconds, or advanced where `tau` is negative.

        The signal moves within its record, so `delay` stays. What moves before time zero is
        dropped. See `laguerre_gpu.shift`.

        Returns
        -------
        Series
            The same traces, with `n_terms` terms or else as many as before.

        Raises
        ------
        LaguerreError
            As for `laguerre_gpu.shift`.

        Warns
        -----
        LaguerreWarning
            As for `laguerre_gpu.shift`.

        Examples
        --------
        >>> series = lg.transform(np.hanning(101), 0.01)  # a bump on [0, 1]
        >>> int(series.shift(0.1).inverse().argmax())
        60
        """
        terms = functions.shift(
            self.coefficients,
            tau,
            eta=self.eta,
            n_terms=n_terms,
            axis=self.axis,
            alpha=self.alpha,
            check=check,
        )
        return self._with_terms(terms)

    def conjugate(
        self, tau: ArrayLike, n_terms: int | None = None, *, check: bool = True
    ) -> "Series[Kind]":
        """The series reversed in time on ``[0, tau]``. See `laguerre_gpu.conjugate`.

        Returns
        -------
        Series
            The same traces, with `n_terms` terms or else as many as before.

        Raises
        ------
        LaguerreError
            As for `laguerre_gpu.conjugate`.

        Warns
        -----
        LaguerreWarning
            As for `laguerre_gpu.conjugate`.

        Examples
        --------
        >>> series = lg.transform(np.hanning(101), 0.01)  # a bump on [0, 1]
        >>> int(series.conjugate(1.2).inverse().argmax())
        70
        """
        terms = functions.conjugate(
            self.coefficients,
            tau,
            eta=self.eta,
            n_terms=n_terms,
            axis=self.axis,
            alpha=self.alpha,
            check=check,
        )
        return self._with_terms(terms)

    def truncate(
        self, tau: ArrayLike, n_terms: int | None = None, *, check: bool = True
    ) -> "Series[Kind]":
        """The series set to zero after `tau` seconds. See `laguerre_gpu.truncate`.

        Returns
        -------
        Series
            The same traces, with `n_terms` terms or else as many as before.

        Raises
        ------
        LaguerreError
            As for `laguerre_gpu.truncate`.

        Warns
        -----
        LaguerreWarning
            As for `laguerre_gpu.truncate`.

        Examples
        --------
        >>> series = lg.transform(np.hanning(101), 0.01)  # a bump on [0, 1]
        >>> round(float(series.truncate(0.5).energy() / series.energy()), 2)
        0.5
        """
        terms = functions.truncate(
            self.coefficients,
            tau,
            eta=self.eta,
            n_terms=n_terms,
            axis=self.axis,
            alpha=self.alpha,
            check=check,
        )
        return self._with_terms(terms)

    def derivative(self, initial: ArrayLike | None = None) -> "Series[Kind]":
        """The time derivative. See `laguerre_gpu.derivative`.

        Returns
        -------
        Series
            The same traces, with as many terms.

        Raises
        ------
        LaguerreError
            As for `laguerre_gpu.derivative`.

        Warns
        -----
        LaguerreWarning
            As for `laguerre_gpu.derivative`.

        Examples
        --------
        >>> series = lg.Series([0.5], eta=2, dt=0.5, n_samples=3)  # exp(−t)
        >>> series.derivative().inverse().round(3)
        array([-1.   , -0.607, -0.368])
        """
        terms = functions.derivative(
            self.coefficients, initial=initial, eta=self.eta, axis=self.axis, alpha=self.alpha
        )
        return self._with_terms(terms)

    def integral(self) -> "Series[Kind]":
        """The integral from time zero.

        The exact terms are followed by 256 that fade out the integral's constant limit, long
        after the last sample. Without them the sum would ring.

        Returns
        -------
        Series
            The same traces, with ``n_terms + 256`` terms.

        Raises
        ------
        LaguerreError
            If a coefficient is not finite.

        Examples
        --------
        >>> series = lg.transform(np.hanning(101), 0.01)  # a bump on [0, 1]
        >>> round(float(series.integral().inverse()[-1]), 3)
        0.5
        """
        operation = operations.Integral(self.eta, _INTEGRAL_FADE, self.alpha)
        return self._with_terms(self._applied(operation))

    def fade(self, *, check: bool = True) -> "Series[Kind]":
        """The series with its last terms faded out. See `laguerre_gpu.fade`.

        `check` tests whether fading changes the record. That costs three inverses, and waits for a
        GPU. It is skipped if the series has enough terms for any data in its band.

        Returns
        -------
        Series
            The same traces, with as many terms.

        Raises
        ------
        LaguerreError
            If a coefficient is not finite.

        Warns
        -----
        LaguerreWarning
            With `check`, if the faded terms hold part of the record, as they can after `tol`.

        Examples
        --------
        >>> step = lg.Series((-1.0) ** np.arange(400), eta=2, dt=1, n_samples=3)  # f = 1, for ever
        >>> step.fade().inverse().round(4)
        array([1., 1., 1.])
        """
        if not check or self._holds_any_data:
            return self._with_terms(self._applied(operations.Fade()))
        with cached(self._engines(self.n_samples, self.dt)) as engines:
            return self._with_terms(self._applied(CheckedFade(engines)))

    @property
    def _holds_any_data(self) -> bool:
        """Whether the terms are enough for any traces of this sampling and band."""
        return self.n_terms >= enough_terms(self.n_samples, self.dt, self.eta, self._max_frequency)

    @untraced
    def convolve(self, other: "Series[Kind]", n_terms: int | None = None) -> "Series[Kind]":
        """The convolution in time, sampled as this series is. See `laguerre_gpu.convolve`.

        The delays of two series that count from their first samples add. If the factor with more
        traces counts from the shot, so does the result, and what falls before that is dropped.

        Returns
        -------
        Series
            The traces of the factor that has more, with `n_terms` terms or else as many as the
            longer factor.

        Raises
        ------
        LaguerreError
            If `other` is not a `Series` with the same `eta`, `alpha` and axis of terms. Also as for
            `laguerre_gpu.convolve`.

        Warns
        -----
        LaguerreWarning
            If `alpha` is above 0, and the result does not start from rest at the shot.

        Examples
        --------
        >>> series = lg.Series([0.5], eta=2, dt=0.5, n_samples=3)  # exp(−t)
        >>> series.convolve(series, n_terms=2).inverse().round(3)  # t·exp(−t)
        array([0.   , 0.303, 0.368])
        """
        axis = self._shared_axis(other)
        result = combining.of_convolution(self._sampled_recording, other._sampled_recording)
        has_lag = result.lag.any()
        # A negative lag brings later terms forward, so the whole convolution is computed first.
        n_computed = self.n_terms + other.n_terms if has_lag else n_terms
        terms = functions.convolve(
            self.coefficients, other.coefficients, n_terms=n_computed, axis=axis, alpha=self.alpha
        )
        if has_lag:
            n_kept = self._product_terms(other, n_terms)
            shift = operations.ShiftFromRest.shift(result.lag, self.eta, n_kept, self.alpha)
            terms = apply_along(shift, terms, axis % terms.ndim)
        return self._combined(other, terms, axis, result)

    @untraced
    def correlate(self, other: "Series[Kind]", n_terms: int | None = None) -> "Series[Kind]":
        """The correlation with `other`, sampled as this series is. See `laguerre_gpu.correlate`.

        The result starts at this series' delay less that of `other`. If the factor with more
        traces counts from the shot, `inverse` starts at lag zero whatever the delays are, and
        `to_gather` cuts the lags to each trace's recorded times. Where this series must be delayed
        to align the two, the default `n_terms` grows to hold that delay.

        Returns
        -------
        Series
            The traces of the factor that has more, with `n_terms` terms or else at least as many as
            the longer factor.

        Raises
        ------
        LaguerreError
            If `other` is not a `Series` with the same `eta`, `alpha` and axis of terms. Also as for
            `laguerre_gpu.correlate`.

        Warns
        -----
        LaguerreWarning
            As for `laguerre_gpu.correlate`.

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
        terms = self.coefficients
        if result.lag.any():
            # A delay uncovers negative lags, so it comes first, with all the terms that they need.
            n_needed = n_terms + other.n_terms
            terms = self._applied(
                operations.Timed.shift(result.lag, self.eta, n_needed, self.alpha)
            )
        terms = functions.correlate(
            terms, other.coefficients, n_terms=n_terms, axis=axis, alpha=self.alpha
        )
        correlation = self._combined(other, terms, axis, result)
        object.__setattr__(correlation, "_times", None)  # an xarray's times are not these lags
        return correlation

    def _product_terms(self, other: "Series[Kind]", n_terms: int | None) -> int:
        """The terms in a product: `n_terms`, or as many as the longer factor has."""
        longer = max(self.n_terms, other.n_terms)
        return longer if n_terms is None else checks.count("n_terms", n_terms)

    def _combined(
        self, other: "Series[Kind]", terms: Kind, axis: Axis, result: combining.Combined
    ) -> "Series[Kind]":
        """Wrap the terms of a sum or a product. The operand that gives the times gives the band."""
        leader = other if result.second_leads else self
        if hasattr(terms, "coords"):
            terms = _relabelled(terms, leader._recording, result.recording)
        return self._with_terms(
            terms,
            axis=axis,
            _recording=result.recording,
            _max_frequency=leader._max_frequency,
            _far_end=leader._far_end,
        )

    def _shared_axis(self, other: "Series[Kind]") -> int:
        """Check that two series can be combined, and return the axis of the result's terms."""
        if not isinstance(other, Series):
            raise LaguerreError(f"a Series combines with a Series, not a {type(other).__name__}")
        if not math.isclose(self.eta, other.eta, rel_tol=_SAME_ETA):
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
        axis = self._shared_axis(other)
        n_terms = max(self.n_terms, other.n_terms)
        result = combining.of_sum(self._recording, other._recording)

        first = self._summand(n_terms, axis)
        second = other._summand(n_terms, axis)
        if is_tracked(first) or (is_tensor(first) and not adapter_of(second)):
            second = tensor_beside(first, second)
        elif is_tracked(second) or (is_tensor(second) and not adapter_of(first)):
            first = tensor_beside(second, first)
        with selecting(first):
            terms = first + second

        total = self._combined(other, terms, "term" if hasattr(terms, "dims") else axis, result)
        if math.prod(total._batch) != result.recording.n_traces:
            warn(
                f"the two series label their traces differently, so xarray made {total._batch} of "
                f"{self._batch} and {other._batch}; align them first"
            )
        wider_band = None  # no limit is known, unless both series have one
        if self._max_frequency and other._max_frequency:
            wider_band = max(self._max_frequency, other._max_frequency)
        object.__setattr__(total, "_max_frequency", wider_band)
        if wider_band != self._max_frequency:  # this series' plan would filter the sum
            object.__setattr__(total, "_plan", other._plan)
        return total

    def _summand(self, n_terms: int, axis: int) -> Any:
        """The coefficients ready for a sum: as floats, padded to `n_terms`, and along `axis`."""
        terms: Any = self.coefficients
        if self.n_terms < n_terms or not _holds_arithmetic(terms):
            terms = self._applied(operations.Resize(n_terms))
        if self.axis == axis or not hasattr(terms, "reshape"):  # labelled arrays align by name
            return terms
        # Only a single trace can have another axis. It broadcasts over the axes after `axis`.
        n_later_axes = -1 - axis
        return terms.reshape((-1,) + (1,) * n_later_axes)

    def __radd__(self, start: int) -> "Series[Kind]":
        """Let `sum` add series, which it does starting from the number zero."""
        return self if isinstance(start, int) and start == 0 else NotImplemented

    def __mul__(self, factor: ArrayLike) -> "Series[Kind]":
        return self._scaled(factor, divides=False)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "Series[Kind]":
        return self._scaled(divisor, divides=True)

    @untraced
    def _scaled(self, factor: ArrayLike, divides: bool) -> Any:
        """The series times or over a number or weights, or NotImplemented for anything else."""
        # NumPy counts a duration among the integers. As a weight, it is refused for its unit.
        if isinstance(factor, numbers.Complex) and not isinstance(factor, np.timedelta64):
            number = float(factor) if isinstance(factor, numbers.Real) else complex(factor)
            return self._scaled_by_number(number, divides)
        if isinstance(factor, list | tuple) or hasattr(factor, "shape"):
            axis = self.axis % self.coefficients.ndim
            return self._with_terms(weighted(self.coefficients, axis, factor, divides))
        return NotImplemented

    def _scaled_by_number(self, number: complex, divides: bool) -> "Series[Kind]":
        if divides and number == 0:
            raise LaguerreError("a series cannot be divided by zero")
        if not cmath.isfinite(number):
            raise LaguerreError(f"a series can be scaled only by a finite number, not {number}")
        terms: Any = self.coefficients
        if value_type(terms).kind in "fc":
            _require_in_range(number, divides, checks.precision_for(value_type(terms)))
            if not _holds_arithmetic(terms):
                terms = self._applied(operations.Resize(self.n_terms))  # for its change of type
        with selecting(terms):
            return self._with_terms(terms / number if divides else terms * number)

    def __neg__(self) -> "Series[Kind]":
        return self * -1

    def __sub__(self, other: "Series[Kind]") -> "Series[Kind]":
        return self + -other if isinstance(other, Series) else NotImplemented

    def __getitem__(self, index: Any) -> "Series[Kind]":
        """Select traces. The index applies to the axes other than the terms', one by one.

        Returns
        -------
        Series
            The selected traces, with all their terms. A number drops its axis.

        Raises
        ------
        LaguerreError
            If the index selects no trace.
        IndexError
            If it is out of range, or has more axes than the traces.
        """
        recording = self._recording.take(selected_traces(index_on_host(index), self._batch))
        terms, axis = indexed(self.coefficients, self.axis % self.coefficients.ndim, index)
        return self._with_terms(terms, axis=axis, _recording=recording)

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
        """Write the series to a Zarr store, as `forward_file` does, with any headers and labels.

        Returns
        -------
        None
            The store appears only when it is whole.

        Raises
        ------
        LaguerreError
            If `path` exists and `overwrite` is not set, its folder does not exist, or a coefficient
            is not finite.
        OSError
            If the store cannot be written.

        Warns
        -----
        LaguerreWarning
            If an xarray's attribute can be saved only as text, or a label will not load as it is.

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

        Returns
        -------
        Series
            With NumPy coefficients in the shape that was saved, within an xarray if labels were
            saved too.

        Raises
        ------
        LaguerreError
            If `path` is not a store, is damaged, or does not fit in memory.
        FileNotFoundError
            If nothing is at `path`.

        Warns
        -----
        LaguerreWarning
            If the labels are left out: without xarray, or from a server that lists no folders.

        Examples
        --------
        >>> lg.Series([0.5], eta=2, dt=0.5, n_samples=3).save("decay.zarr")
        >>> lg.Series.load("decay.zarr").coefficients
        array([0.5])
        """
        return saving.load(cls, named(path, storage_options))
