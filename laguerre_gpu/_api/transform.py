"""The one-shot transform, which may look at the data to choose its plan."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._backends import device_of, selecting, to_host
from .._choice.accuracy import Reviewed
from .._choice.parameters import Settings, first_far_end
from .._choice.records import from_obspy, warn_if_time_runs_down
from .._choice.shots import DROPPED, Placing, checked_policy, dead_warning
from .._choice.tolerance import Search, checked_tolerance, fitted
from .._dispatch import checks
from .._dispatch.arrays import (
    adapter_of,
    apply_along,
    as_rows,
    bare,
    is_lazy,
    located,
    untraced,
    zeroed,
)
from .._dispatch.base import Axis, Kind, Nested
from .._dispatch.cache import cached
from .._dispatch.directions import Direction
from .._dispatch.wrappers import real_rows
from .._errors import LaguerreError, warn
from .._files.records import Records
from .._math.continuation import HEAD, best_continuation
from .gather import Gather
from .plan import Plan
from .series import Series


def _with_own_dt(traces: Any, dt: float | None) -> tuple[Any, float | None]:
    if isinstance(traces, Gather):
        traces, steps = traces.traces, [traces.dt]
    else:
        traces, steps = from_obspy(traces, dt_given=dt is not None)
    if dt is None or not steps:
        return traces, steps[0] if steps else dt
    dt = checks.positive("dt", dt)
    if others := [own for own in steps if abs(own - dt) > 1e-6 * dt]:
        warn(f"dt={dt:g} is used, but the traces say that theirs is {others[0]:g} s")
    return traces, dt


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
        The step in seconds. Those three bring their own, and so does a time coordinate.
    tol
        A bound on the relative L2 round-trip error of every trace, verified on the data. It
        chooses `eta` and the fewest terms, with which a `Plan` meets it too. This reads a Dask
        array at once.
    eta
        The scale η, in 1/s.
    n_terms
        The number of terms.
    axis
        The time axis: by default the last, or a "time" dimension.
    dim
        The same, by name.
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

    Examples
    --------
    >>> t = 0.004 * np.arange(500)
    >>> trace = np.sin(2 * np.pi * 20 * t) * np.exp(-((t - 1) ** 2) / 0.02)
    >>> lg.transform(trace, 0.004).n_terms
    2220
    >>> lg.transform(trace, 0.004, tol=1e-3).n_terms < 250
    True
    """
    if axis is None and dim is None:
        warn_if_time_runs_down(traces)
    gather = traces if isinstance(traces, Gather) else None
    traces, dt = _with_own_dt(traces, dt)
    if dim is not None and axis is not None:
        raise LaguerreError("give the time axis once: as axis or as dim")
    traces, number = located("traces", traces, axis if dim is None else dim, "time")
    adapter = adapter_of(traces)
    dt, labels = adapter.times(traces, number, dt) if adapter else (dt, None)
    if dt is None:
        raise LaguerreError("dt is missing; pass the step between samples, in seconds")

    if checked_policy(nan_policy):
        traces = _without_dead(traces, number)
    records, notes = _records(gather, traces, number, from_shot), {}
    if from_shot:
        if records is None or adapter or number != traces.ndim - 1:
            raise LaguerreError(
                "from_shot takes a Gather of NumPy or CuPy traces with time last, for its delays"
            )
        placing, rows = (
            Placing(records.delay.ravel(), checks.positive("dt", dt)),
            as_rows(traces, number),
        )
        with selecting(rows):
            if check or device_of(rows) == "cpu":
                checks.require_finite(rows, "sample")
                if placing.drops(rows):
                    warn(DROPPED)
        notes["recorded_samples"] = rows.shape[1]
        placed: Any = placing.on_grid(rows, placing.length(rows.shape[1]))
        traces = placed.reshape(*traces.shape[:-1], -1)

    array = bare("traces", traces)
    precision = checks.precision_for(array.dtype) if dtype is None else checks.precision(dtype)
    if array.dtype.kind in "fc":
        precision = np.result_type(precision, checks.precision_for(array.dtype))
    axis = number - traces.ndim  # Torch's vmap hides axes in front
    n_samples, own = array.shape[axis], axis % array.ndim
    settings = Settings.checked(
        n_samples,
        dt,
        eta=eta,
        n_terms=n_terms,
        dtype=precision,
        method=method,
        device=device,
        workers=workers,
        pieces=pieces,
        padding=padding,
        max_frequency=max_frequency,
        alpha=alpha,
        continuation="bounded" if continuation == "auto" else continuation,
        far_end=first_far_end(far_end),
    )
    settings = replace(settings, gpu_path="once" if check else "unmeasured")

    with selecting(array):
        looks, smooth = check and not is_lazy(array), False
        if looks and device_of(array) != "cpu":
            checks.require_finite(as_rows(array, own), "sample")
            if doubt := Direction(settings.engines(), "forward").faint(as_rows(array, own)):
                warn(doubt)
        if looks and continuation == "auto" and precision == np.float64 and n_samples >= HEAD:
            heads = to_host(as_rows(array[(slice(None),) * own + (slice(HEAD),)], own))
            smooth = np.isfinite(heads).all() and best_continuation(real_rows(heads)) == "smooth"
        if tol is not None:
            tol = checked_tolerance(tol, settings.dtype)
            search = Search(settings, tol, eta is not None, n_terms is not None, far_end)
            settings = fitted(search, as_rows(array, own), smooth)
        elif smooth:
            settings = replace(settings, continuation="smooth")

    settings = settings.with_method(array.size // n_samples)
    with cached(settings.engines()) as engines:
        reviews = check and tol is None and (settings.alpha or not settings.holds_any_data)
        operation = (
            Reviewed(engines, "forward", settings) if reviews else Direction(engines, "forward")
        )
        coefficients = apply_along(operation, traces, number)
    if from_shot:
        rows = placing.to_the_shot(as_rows(coefficients, number), settings.eta, settings.alpha)
        coefficients = rows.reshape(coefficients.shape)
    if records and (settings.max_frequency or not settings.holds_any_data):
        records = records.floating()
    private = {"_times": labels, "_records": records, "_notes": settings.notes | notes}
    return Series._made_by(Plan._of(settings, engines), coefficients, axis, **private)


def _records(gather: Gather | None, traces: Any, number: int, needed: bool) -> Records | None:
    if gather is None:
        return None
    try:
        return gather._records(tuple(traces.shape[:number] + traces.shape[number + 1 :]))
    except LaguerreError as error:
        if needed:
            raise
        warn(f"the series has no headers or delays, since {error}")
        return None


def _without_dead(traces: Any, number: int) -> Any:
    array = bare("traces", traces)
    with selecting(array):
        dead = to_host(~np.isfinite(array).all(axis=number - traces.ndim, keepdims=True))
    if not dead.any():
        return traces
    places = np.argwhere(dead.squeeze(number - traces.ndim)).tolist()
    warn(dead_warning([tuple(p) if len(p) > 1 else sum(p) for p in places]))
    return zeroed(traces, dead)
