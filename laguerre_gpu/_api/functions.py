"""The public functions on Laguerre functions and on coefficients.

Each works along `axis`, by default the last or a "term" dimension, where its input lives. Torch's
gradients pass through the coefficients. Every other argument is a constant.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._algorithms.algebra import Conjugation, TimeOperator, Truncation, functions
from .._arithmetic.products import product
from .._backends import device_of, resolve_device, selecting, shared_backend, to_host
from .._backends.base import Array
from .._dispatch import checks, operations
from .._dispatch.arrays import (
    apply,
    apply_along,
    constant,
    is_lazy,
    label_mismatch,
    located,
    untraced,
)
from .._dispatch.base import Axis, Kind, Nested, Operation
from .._errors import LaguerreError, warn
from .._memory import refusing_exhaustion, require_memory


@untraced
def laguerre_functions(n_terms: int, x: ArrayLike, *, alpha: float = 0.0) -> NDArray[np.float64]:
    """``l_m(x) = exp(-x/2) L_m(x)`` in float64, of shape ``x.shape + (n_terms,)``.

    With `alpha` they are ``√(m!/Γ(m+α+1)) x^(α/2) exp(-x/2) L_m^α(x)``.
    The absolute error is below 1e-12 at any order. NaN gives NaN, and negative `x` is refused.

    Examples
    --------
    >>> lg.laguerre_functions(3, 2.0).round(3)
    array([ 0.368, -0.368, -0.368])
    """
    n_terms, alpha = checks.count("n_terms", n_terms), checks.alpha(alpha)
    values = _times("x", x, nan=True)
    if not values.size:
        return np.empty_like(values, float, shape=(*values.shape, n_terms))
    backend = shared_backend(resolve_device(device_of(values)))
    if backend.name == "cpu":
        what = f"a table of {values.size:,} × {n_terms:,} functions"
        require_memory(8 * values.size * n_terms, what, "evaluate() sums a series without one")
    with backend.selected(), refusing_exhaustion():
        return functions(backend, n_terms, values.astype(float, copy=False).ravel(), alpha).reshape(
            *values.shape, n_terms
        )


def _times(name: str, given: Any, **allowed: bool) -> Array:
    return checks.times(name, constant(name, given), **allowed)


@untraced
def evaluate(
    a: Kind | Nested,
    t: ArrayLike,
    *,
    eta: float,
    axis: Axis = None,
    alpha: float = 0.0,
    check: bool = True,
) -> Kind:
    """The series ``η Σ a_m l_m(ηt)`` at any times ``t >= 0``, in bounded memory.

    The shape of `t` takes the place of the terms' axis. A NaN time gives NaN.

    Parameters
    ----------
    a
        Coefficients, as an array of any kind. The result is of that kind, on the same device.
    t
        Seconds from time zero, in any order.
    eta
        The series' scale η, in 1/s.
    axis
        The axis of the terms: by default the last, or a "term" dimension.
    alpha
        The series' α. The sum then has the factor ``(ηt)^(α/2)``.
    check
        Whether to refuse a negative time that lives on a GPU, which waits for it. Unchecked, such
        a time gives NaN.

    Examples
    --------
    >>> lg.evaluate([0.5], [0, 1], eta=2).round(3)  # exp(−t)
    array([1.   , 0.368])
    """
    times = _times("t", t, nan=True, check=check)
    operation = operations.Evaluate(times, checks.positive("eta", eta), checks.alpha(alpha))
    return at_points(operation, a, axis, times.shape)


@untraced
def spectrum(
    a: Kind | Nested, frequencies: ArrayLike, *, eta: float, axis: Axis = None, alpha: float = 0.0
) -> Kind:
    """The series' Fourier transform ``∫ f(t) exp(-2πiνt) dt`` at any frequencies ν, in hertz.

    The shape of `frequencies` takes the place of the terms' axis.

    Examples
    --------
    >>> lg.spectrum([0.5], [1 / (2 * np.pi)], eta=2).round(3)  # of exp(−t)
    array([0.5-0.5j])
    """
    hertz = checks.parameter("frequencies", constant("frequencies", frequencies), signed=True)
    operation = operations.Spectrum(hertz.ravel(), checks.positive("eta", eta), checks.alpha(alpha))
    return at_points(operation, a, axis, hertz.shape)


def at_points(operation: Operation, a: Any, axis: Axis, shape: tuple[int, ...]) -> Any:
    """Apply an operation whose results along the axis are a flattened `shape`."""
    if math.prod(shape) == 0:
        raise LaguerreError(f"there is no {operation.target} to evaluate at: the array is empty")
    a, number = located("coefficients", a, axis, "term")
    if len(shape) > 1 and not hasattr(a, "reshape"):
        raise LaguerreError(f"a {type(a).__name__} takes a vector of points, not shape {shape}")
    result = apply_along(operation, a, number)
    if not shape:
        return result[(slice(None),) * number + (0,)]
    if len(shape) == 1:
        return result
    with selecting(result):
        return result.reshape((*result.shape[:number], *shape, *result.shape[number + 1 :]))


def _apply_for_each(operation: Operation, a: Any, axis: Axis, parameter: Any) -> Any:
    """Apply an operation whose parameter goes to the traces by position, whatever its labels."""
    a, number = located("coefficients", a, axis, "term")
    if mismatch := label_mismatch(parameter, None, a, number):
        warn(f"a parameter goes to the traces in the order that it has, but {mismatch}")
    return apply_along(operation, a, number)


def _timed(
    kind: type[TimeOperator], tau: ArrayLike, eta: float, n_terms: int | None, check: bool
) -> operations.Timed:
    delays = _times("tau", tau, check=check)
    operation = operations.Timed(kind, delays, checks.positive("eta", eta), _length(n_terms))
    operation.waits = check
    return operation


def refuse_alpha(name: str, alpha: float) -> None:
    if checks.alpha(alpha):
        raise LaguerreError(
            f"{name} is defined only for alpha=0, not alpha={alpha:g}; transform the traces with "
            "alpha=0 for it"
        )


def _length(n_terms: int | None) -> int | None:
    return None if n_terms is None else checks.count("n_terms", n_terms)


@untraced
def shift(
    a: Kind | Nested,
    tau: ArrayLike,
    *,
    eta: float,
    n_terms: int | None = None,
    axis: Axis = None,
    alpha: float = 0.0,
    check: bool = True,
) -> Kind:
    """The coefficients of ``f(t - tau)``, for one `tau` or one for each trace, of either sign.

    A positive `tau` delays the signal. Every term returned is exact, but a delayed signal needs
    more terms: ask for `n_terms`. A negative `tau` advances it, and what moves before time zero is
    dropped. For ``alpha=0``, an advance is the transpose of the delay. With another `alpha`, the
    result must start from rest.

    With `check`, it warns of energy pushed past the last term and of an advance that does not start
    from rest, and refuses a `tau` on a GPU that is not finite. All that waits for the GPU.

    Examples
    --------
    >>> a = lg.transform(np.hanning(101), 0.01, eta=600).coefficients  # a bump on [0, 1]
    >>> lg.evaluate(lg.shift(a, 0.1, eta=600), [0.6], eta=600).round(3)
    array([1.])
    >>> lg.evaluate(lg.shift(a, -0.1, eta=600), [0.4], eta=600).round(3)
    array([1.])
    """
    times, eta = _times("tau", tau, signed=True, check=check), checks.positive("eta", eta)
    operation = operations.Timed.shift(times, eta, _length(n_terms), checks.alpha(alpha))
    operation.warns = operation.waits = check
    return _apply_for_each(operation, a, axis, tau)


@untraced
def conjugate(
    a: Kind | Nested,
    tau: ArrayLike,
    *,
    eta: float,
    n_terms: int | None = None,
    axis: Axis = None,
    alpha: float = 0.0,
    check: bool = True,
) -> Kind:
    """The coefficients of ``f(tau - t)`` on ``[0, tau]``, and zero after it.

    The options are those of `shift`, but `tau` must not be negative. `check` looks only at a `tau`
    on a GPU: nothing warns of energy past the last term, so ask for the terms that reach `tau`.

    Examples
    --------
    >>> a = lg.transform(np.hanning(101), 0.01, eta=600).coefficients  # a bump on [0, 1]
    >>> lg.evaluate(lg.conjugate(a, 1.2, eta=600), [0.7], eta=600).round(3)
    array([1.])
    """
    refuse_alpha("conjugate", alpha)
    return _apply_for_each(_timed(Conjugation, tau, eta, n_terms, check), a, axis, tau)


@untraced
def truncate(
    a: Kind | Nested,
    tau: ArrayLike,
    *,
    eta: float,
    n_terms: int | None = None,
    axis: Axis = None,
    alpha: float = 0.0,
    check: bool = True,
) -> Kind:
    """The coefficients of ``f`` on ``[0, tau]``, and zero after it.

    The options are those of `conjugate`.

    Examples
    --------
    >>> lg.truncate([0.5], 1.0, eta=2).round(3)  # ∫ exp(−2t) dt up to 1
    array([0.432])
    """
    refuse_alpha("truncate", alpha)
    return _apply_for_each(_timed(Truncation, tau, eta, n_terms, check), a, axis, tau)


@untraced
def derivative(
    a: Kind | Nested,
    *,
    eta: float,
    initial: ArrayLike | None = None,
    axis: Axis = None,
    alpha: float = 0.0,
) -> Kind:
    """The coefficients of ``f'`` for ``t > 0``.

    `initial` is ``f(0)``, one or one for each trace. By default it is the series' own value.

    Examples
    --------
    >>> lg.derivative([0.5], eta=2)  # of exp(−t)
    array([-0.5])
    """
    start, alpha = None, checks.alpha(alpha)
    if initial is not None or alpha:
        start = to_host(np.asarray(0.0) if initial is None else _initial(initial))
        parts = [checks.parameter("initial", p, signed=True) for p in (start.real, start.imag)]
        start = np.asarray(parts[0] + 1j * parts[1]) if parts[1].any() else parts[0]
        if alpha and start.any():
            raise LaguerreError(
                f"a series with alpha={alpha:g} starts from rest; leave initial out"
            )
    operation = operations.Derivative(checks.positive("eta", eta), start, alpha)
    return _apply_for_each(operation, a, axis, initial)


def _initial(given: Any) -> Array:
    values = constant("initial", given)
    return np.asarray(values) if is_lazy(values) else values


def integral(a: Kind | Nested, *, eta: float, axis: Axis = None, alpha: float = 0.0) -> Kind:
    """The coefficients of the integral of ``f`` from zero to ``t``.

    Every term is exact, but unless the whole integral is zero the terms never decay, and their
    sum converges slowly. `Series.integral` adds a faded tail, which cures that.

    Examples
    --------
    >>> lg.integral([0.5, 0, 0], eta=2)  # 1 − exp(−t)
    array([ 0.5, -1. ,  1. ])
    """
    return apply(operations.Integral(checks.positive("eta", eta), 0, checks.alpha(alpha)), a, axis)


def fade(a: Kind | Nested, *, axis: Axis = None, alpha: float = 0.0) -> Kind:
    """The coefficients with their last eighth, and at least 64 of them, faded out smoothly.

    A solver's waves go on after the record ends, so its terms do not decay, and an abrupt last term
    rings through the whole trace. Fading removes only the latest times. In a series with few
    terms those are part of the record, which `Series.fade` can tell and this function cannot.

    Examples
    --------
    >>> lg.fade(np.ones(100))[[0, 68, 99]].round(3)
    array([1. , 0.5, 0. ])
    """
    checks.alpha(alpha)  # the gains are the same for any
    return apply(operations.Fade(), a, axis)


@untraced
def convolve(
    a: Kind | Nested,
    b: Kind | Nested,
    *,
    n_terms: int | None = None,
    axis: Axis = None,
    alpha: float = 0.0,
) -> Kind:
    """The coefficients of ``∫ f(s) g(t - s) ds``, for two series of the same `eta`.

    One of the two may be a single series, or have a batch shape that broadcasts to the other's.
    The result has as many terms as the longer, or `n_terms`. For ``alpha=0``, ``n_a + n_b`` terms
    hold all of it.

    Examples
    --------
    >>> lg.convolve([0.5], [0.5], n_terms=2).round(3)  # t·exp(−t)
    array([ 0.25, -0.25])
    """
    return product("plain", a, b, _length(n_terms), axis, checks.alpha(alpha))


@untraced
def correlate(
    a: Kind | Nested,
    b: Kind | Nested,
    *,
    n_terms: int | None = None,
    axis: Axis = None,
    alpha: float = 0.0,
) -> Kind:
    """The coefficients of ``∫ f(t + s) g(s) ds`` at the lags ``t >= 0``.

    `a` and `b` are the series of ``f`` and ``g``, and the options are those of `convolve`. As many
    terms as `a` has hold all of the result. For ``alpha=0`` it is the transpose of `convolve` in
    its first factor.

    Notes
    -----
    A series goes on past its last sample, as predicted from the samples there. To match a sum over
    samples, taper a pilot and let 30 zeros follow it.

    The lag ``-t`` is the lag ``t`` of ``correlate(b, a)``. A complex `b` is not conjugated, as it
    is by `numpy.correlate`. With `alpha` above 0 the result must start from rest. Otherwise it is
    wrong up to about ``t = 100/eta``, and gets a warning.

    Examples
    --------
    >>> lg.correlate([0.5], [0.5]).round(3)  # exp(−t)/2
    array([0.25])
    """
    return product("transposed", a, b, _length(n_terms), axis, checks.alpha(alpha))
