"""The one-shot transform, which may look at the data to choose its plan."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._backends import device_of, selecting, to_host
from .._backends.base import Array
from .._choice.accuracy import Reviewed, warn_if_tail_blows_up
from .._choice.parameters import Settings
from .._choice.tolerance import search_settings
from .._dispatch import checks
from .._dispatch.arrays import (
    adapter_of,
    apply_along,
    as_rows,
    bare,
    batch_of,
    is_lazy,
    located,
    untraced,
)
from .._dispatch.base import ArrayInput, Axis, Kind, Nested, TimeLabels
from .._dispatch.cache import cached
from .._dispatch.directions import Direction
from .._dispatch.wrappers import real_rows
from .._errors import LaguerreError, warn
from .._interop.obspy_streams import from_obspy
from .._interop.pandas_tables import warn_if_time_runs_down
from .._math.continuation import HEAD_SAMPLES, best_continuation
from .._recording import Recording
from .._steps import time_zero
from .._steps.dead import dead_warning, zeroed_where_dead
from .._steps.options import ForwardOptions
from .gather import Gather
from .plan import Plan
from .series import Series

_SAME_STEP = 1e-6  # relative: a `dt` this near to the traces' recorded step gets no warning


@untraced
def transform(
    traces: Kind | Nested | Gather,
    dt: float | None = None,
    *,
    tol: float | None = None,
    eta: float | None = None,
    n_terms: int | None = None,
    axis: Axis = None,
    dim: str | None = None,
    dtype: DTypeLike | None = None,
    method: str = "auto",
    device: str = "auto",
    workers: int | None = None,
    pieces: int | None = None,
    padding: float | None = None,
    continuation: str = "auto",
    check: bool = True,
    max_frequency: float | None = None,
    alpha: float = 0.0,
    far_end: str | None = None,
    from_shot: bool = False,
    nan_policy: str = "raise",
) -> Series[Kind]:
    """Expand traces in Laguerre functions. With no options, the series is lossless.

    Parameters
    ----------
    traces
        A NumPy, CuPy, Torch, Dask or xarray array of any shape, real or complex. Time zero is the
        first sample. Or a `Gather`, or an ObsPy `Stream` or `Trace`.
    dt
        The step in seconds. A `Gather`, a `Stream`, a `Trace` and a time coordinate each give one.
    tol
        A bound on the relative L2 round-trip error of every trace, verified on the data. It
        chooses `eta` and the fewest terms. The series' `plan` repeats the choice. This reads a Dask
        array at once.
    eta
        The scale η, in 1/s.
    n_terms
        The number of terms.
    axis
        The time axis: by default the last, or a "time" dimension.
    dim
        The time axis, by its dimension's name.
    dtype
        The least precision to work in. By default, the one that holds the samples.
    method
        As for `Plan`, and so are `device`, `workers`, `pieces` and `padding`.
    continuation
        As for `Plan`. "auto" takes "smooth" for float64 traces whose first samples show
        that it is safe.
    check
        Whether to look at the data: for `continuation`, for NaN on a GPU, and to warn if `eta`
        and `n_terms` cannot hold it. Looking waits for a GPU.
    max_frequency
        As for `Plan`. Errors are then measured against the filtered traces.
    alpha
        As for `Plan`. With `check`, it warns of a trace that does not start from rest.
    far_end
        As for `Plan`. "auto" lets `tol` choose one that saves terms, which the series then names.
    from_shot
        For a `Gather`: time zero is the shot, and each trace starts at its delay. Samples before
        the shot are dropped. `Series.to_gather` gives each trace its own times again.
    nan_policy
        "zero" sets each trace that holds NaN or infinity to zero, with a warning. This reads a
        Dask array at once.

    Returns
    -------
    Series
        Its coefficients have the kind and the shape of the traces, with `n_terms` in place of the
        samples. ObsPy's traces give a NumPy array.

    Raises
    ------
    LaguerreError
        If `dt` is missing, an option is invalid, a sample is not finite, `tol` cannot be met, or
        the GPU that `device` names cannot be used.

    Warns
    -----
    LaguerreWarning
        If the series does not give the traces back; if traces are set to zero, or samples before
        the shot or a gather's headers are dropped; or if the step or the time axis is in doubt.
        Also as for `Plan.forward`.

    Examples
    --------
    >>> t = 0.004 * np.arange(500)
    >>> trace = np.sin(2 * np.pi * 20 * t) * np.exp(-((t - 1) ** 2) / 0.02)
    >>> lg.transform(trace, 0.004).n_terms
    2220
    >>> lg.transform(trace, 0.004, tol=1e-3).n_terms < 250
    True
    """
    options = ForwardOptions(
        tol=tol,
        eta=eta,
        n_terms=n_terms,
        method=method,
        device=device,
        workers=workers,
        max_frequency=max_frequency,
        alpha=alpha,
        far_end=far_end,
        from_shot=bool(from_shot),
        nan_policy=nan_policy,
        pieces=pieces,
        padding=padding,
        continuation=continuation,
        check=check,
    )
    source = _Traces.of(traces, dt, axis, dim, options.from_shot)
    if options.zeroes_dead:
        source = _without_dead(source)
    if options.from_shot:
        source = _from_the_shot(source, options.check)
    settings = _settings_for(source, options, dtype)
    return _series_of(source, settings, options)


@dataclass(frozen=True)
class _Traces:
    """A user's traces, with all that is known of them."""

    values: Any  # an array of any kind
    axis: int  # of time, from 0
    recording: Recording
    time_labels: TimeLabels | None  # to be put back by the inverse

    @classmethod
    def of(
        cls,
        data: ArrayInput | Gather,
        dt: float | None,
        axis: Axis,
        dim: str | None,
        from_shot: bool,
    ) -> "_Traces":
        """Check the arguments of `transform` that describe the traces."""
        if dim is not None and axis is not None:
            raise LaguerreError("give the time axis once: as axis or as dim")
        if axis is None and dim is None:
            warn_if_time_runs_down(data)
        samples, dt = _samples_and_step(data, dt)
        values, time_axis = located("traces", samples, axis if dim is None else dim, "time")

        adapter = adapter_of(values)
        time_labels = None
        if adapter:
            dt, time_labels = adapter.times(values, time_axis, dt)
        if dt is None:
            raise LaguerreError("dt is missing; pass the step between samples, in seconds")
        dt = checks.positive("dt", dt)

        if from_shot and (not isinstance(data, Gather) or adapter or time_axis != values.ndim - 1):
            raise LaguerreError(
                "from_shot takes a Gather of NumPy or CuPy traces with time last, for its delays"
            )
        recording = Recording.blank(batch_of(values, time_axis), values.shape[time_axis], dt)
        if isinstance(data, Gather):
            try:
                recorded = data._current_recording(time_axis)
                recording = recorded.with_sampling(recorded.n_samples, dt).with_origin(from_shot)
            except LaguerreError as error:
                if from_shot:
                    raise
                warn(f"the series has no headers or delays, since {error}")
        return cls(values, time_axis, recording, time_labels)


def _samples_and_step(
    data: ArrayInput | Gather, dt: float | None
) -> tuple[ArrayInput, float | None]:
    """Unwrap a `Gather` or ObsPy's traces. The step is `dt`, or else the one that they record."""
    if isinstance(data, Gather):
        samples = data.traces
        recorded_steps = [data.dt]
    else:
        samples, recorded_steps = from_obspy(data, dt_given=dt is not None)
    if not recorded_steps:
        return samples, dt
    if dt is None:
        return samples, recorded_steps[0]
    dt = checks.positive("dt", dt)
    differing = [step for step in recorded_steps if abs(step - dt) > _SAME_STEP * dt]
    if differing:
        warn(f"dt={dt:g} is used, but the traces say that theirs is {differing[0]:g} s")
    return samples, dt


def _without_dead(source: _Traces) -> _Traces:
    """Set the traces that hold NaN or infinity to zero, with a warning that names them."""
    values, dead = zeroed_where_dead(source.values, source.axis)
    if dead.any():
        if dead.ndim > 1:
            warn(dead_warning([tuple(place) for place in np.argwhere(dead).tolist()]))
        else:
            warn(dead_warning(np.flatnonzero(dead).tolist()))
    return replace(source, values=values)


def _from_the_shot(source: _Traces, check: bool) -> _Traces:
    """The traces on one grid of samples that starts at the shot."""
    rows = as_rows(source.values, source.axis)
    recording = source.recording
    with selecting(rows):
        if check or device_of(rows) == "cpu":
            checks.require_finite(rows, "sample")
            if time_zero.drops_early_samples(rows, recording):
                warn(time_zero.EARLY_SAMPLES_DROPPED)
    rows = time_zero.placed_on_grid(rows, recording, time_zero.samples_from_time_zero(recording))
    return replace(source, values=rows.reshape(*recording.batch, -1))


def _settings_for(source: _Traces, options: ForwardOptions, dtype: DTypeLike | None) -> Settings:
    """The plan's settings, with what the options leave to the data chosen from them."""
    array = bare("traces", source.values)
    axis = (source.axis - source.values.ndim) % array.ndim  # Torch's vmap hides axes in front
    precision = checks.precision_for(array.dtype) if dtype is None else checks.precision(dtype)
    if array.dtype.kind in "fc":
        precision = np.result_type(precision, checks.precision_for(array.dtype))
    settings = options.settings(array.shape[axis], source.recording.dt, precision)
    settings = replace(settings, gpu_policy="once" if options.check else "unmeasured")

    inspects = options.check and not is_lazy(array)
    with selecting(array):
        if inspects and device_of(array) != "cpu":  # on the CPU, the forward map itself looks
            _inspect_on_gpu(as_rows(array, axis), settings)
        if inspects and settings.far_end != "bounded":
            warn_if_tail_blows_up(settings, as_rows(array, axis))
        may_choose = inspects and options.continuation == "auto" and precision == np.float64
        is_smooth = may_choose and _starts_smoothly(array, axis, settings)
        search = options.search(settings)
        if search:
            settings = search_settings(search, as_rows(array, axis), is_smooth)
        elif is_smooth:
            settings = replace(settings, continuation="smooth")
    n_traces = array.size // settings.n_samples
    return settings.with_method(n_traces)


def _inspect_on_gpu(rows: Array, settings: Settings) -> None:
    """Refuse samples that are not finite, and warn of a trace so small that it loses digits."""
    checks.require_finite(rows, "sample")
    warning = Direction(settings.engines(), "forward").underflow_warning(rows)
    if warning:
        warn(warning)


def _starts_smoothly(array: Array, axis: int, settings: Settings) -> bool:
    """Whether the first samples of all traces show that the smooth continuation is safe."""
    if array.shape[axis] < HEAD_SAMPLES:
        return False
    heads = to_host(as_rows(array[(slice(None),) * axis + (slice(HEAD_SAMPLES),)], axis))
    if not np.isfinite(heads).all():
        return False
    return best_continuation(real_rows(heads), filtered=bool(settings.max_frequency)) == "smooth"


def _series_of(source: _Traces, settings: Settings, options: ForwardOptions) -> Series[Any]:
    """Run the forward map, and wrap its terms with their plan and their recording."""
    recording = source.recording
    is_lossless = settings.holds_any_data
    with cached(settings.engines()) as engines:
        operation = Direction(engines, "forward")
        if options.check and options.tol is None and (settings.alpha or not is_lossless):
            operation = Reviewed(engines, "forward", settings)
        terms = apply_along(operation, source.values, source.axis)
    if recording.from_shot:
        rows = time_zero.without_lateness(as_rows(terms, source.axis), recording, engines)
        terms = rows.reshape(terms.shape)
    if settings.max_frequency or not is_lossless:
        recording = recording.with_float_samples()
    return Series._from_plan(
        Plan._of(settings, engines),
        terms,
        axis=source.axis - source.values.ndim,
        recording=recording,
        time_labels=source.time_labels,
    )
