"""The one-shot transform, which may look at the data to choose its plan."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._backends import device_of, selecting, to_host
from .._backends.base import Array
from .._choice.accuracy import Worst, block_height, round_trip_errors, warn_if_lossy
from .._choice.parameters import Settings
from .._choice.tolerance import Search, checked_tolerance, sample_size
from .._dispatch import checks
from .._dispatch.arrays import (
    Axis,
    accepted,
    adapter_of,
    apply,
    as_rows,
    axis_number,
    bare,
    is_lazy,
)
from .._dispatch.cache import cached_plan, trimming
from .._errors import LaguerreError
from .._math.sampling import HEAD, best_continuation
from .plan import Direction, lazy_plan, settings_of
from .series import Series


def transform(
    traces: Any,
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
) -> Series:
    """Expand traces in Laguerre functions. With no options, the series is lossless.

    Parameters
    ----------
    traces
        A NumPy, CuPy, Torch, Dask or xarray array of any shape. Time zero is the first sample.
    dt
        The step in seconds. A `DataArray` takes it from its time coordinate.
    tol
        A bound on the relative L2 round-trip error of every trace, verified on the data. It
        chooses `eta` and the fewest terms. This reads a Dask array at once.
    axis, dim
        The time axis by number or by name: by default the last, or a "time" dimension.
    dtype
        The least precision to work in. By default, the one that holds the samples.
    continuation
        "auto" takes "smooth" for float64 traces whose first samples show that it is safe.
    check
        Whether to look at the data: for `continuation`, for NaN on a GPU, and to warn if `eta`
        and `n_terms` cannot hold it. Looking waits for a GPU.

    The other parameters are those of `Plan`.
    """
    traces = accepted("traces", traces)
    adapter = adapter_of(traces)
    if dim is not None and axis is not None:
        raise LaguerreError("give the time axis once: as axis or as dim")
    number = axis_number("traces", traces, axis if dim is None else dim, "time")
    step, labels = adapter.times(traces, number) if adapter else (None, None)
    if dt is None and step is None:
        raise LaguerreError("dt is missing; pass the step between samples, in seconds")

    array = bare("traces", traces)
    precision = checks.precision_for(array.dtype) if dtype is None else checks.precision(dtype)
    if array.dtype.kind == "f":
        precision = np.result_type(precision, checks.precision_for(array.dtype))
    n_samples = array.shape[number]
    settings = Settings.checked(
        *(n_samples, step if dt is None else dt, eta, n_terms, precision, method, device),
        *(workers, pieces, padding),
        continuation="bounded" if continuation == "auto" else continuation,
    )

    with selecting(array):
        looks = check and not is_lazy(array)
        if looks and device_of(array) != "cpu":
            checks.require_finite(as_rows(array, number), "sample")
        if looks and continuation == "auto" and precision == np.float64 and n_samples >= HEAD:
            heads = to_host(as_rows(array[(slice(None),) * number + (slice(HEAD),)], number))
            if np.isfinite(heads).all():
                settings = replace(settings, continuation=best_continuation(heads.astype(float)))
        if tol is not None:
            tol = checked_tolerance(tol, settings.dtype)
            search = Search(settings, tol, eta is not None, n_terms is not None)
            settings = _fitted(search, as_rows(array, number))

    reviews = check and tol is None and not settings.lossless
    plan = cached_plan(settings, array.size // n_samples)
    with trimming():
        operation = (_Reviewed if reviews else Direction)(plan, "forward")
        coefficients = apply(operation, traces, number)
    series = Series(coefficients, plan.eta, plan.dt, n_samples, number - array.ndim)
    return series._made_by(plan, labels)


@dataclass
class _Reviewed(Direction):
    """The forward map, with a warning if its series do not give the traces back."""

    def review(self, rows: Array, results: Array) -> None:
        errors = round_trip_errors(self.plan, rows, results)
        warn_if_lossy(settings_of(self.plan), float(errors.max()), int(errors.argmax()))


def _fitted(search: Search, rows: Any) -> Settings:
    def loaded(first: int, block: Any) -> Array:
        block = np.asarray(block) if is_lazy(block) else block
        checks.require_finite(block, "sample", first)
        return block

    def check_all(settings: Settings) -> Worst:
        plan = lazy_plan(settings)
        height = 4 * block_height(plan)
        starts = range(0, len(rows), height)
        return reduce(
            Worst.merged, (Worst.of(plan, loaded(i, rows[i : i + height])) for i in starts)
        )

    stride = len(rows) // sample_size(*rows.shape)
    sample = to_host(rows[::stride])
    if not np.isfinite(sample).all():
        loaded(0, rows)  # names the trace by its place among all of them
    return search.run(sample, len(rows), check_all)[0]
