"""The public Laguerre functions, and the public operations on arrays of coefficients.

Each works along `axis`, by default the last or a "term" dimension, where its input lives. Torch's
gradients pass through the coefficients. Every other argument is a constant.
"""

import math
from typing import Any, cast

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
    """The Laguerre functions ``l_m(x) = exp(-x/2) L_m(x)`` for each order ``m`` below `n_terms`.

    With `alpha` they are ``√(m!/Γ(m+α+1)) x^(α/2) exp(-x/2) L_m^α(x)``.
    The absolute error is below 1e-12 at any order. NaN gives NaN.

    Returns
    -------
    ndarray
        In float64, of shape ``x.shape + (n_terms,)``.

    Raises
    ------
    LaguerreError
        If `x` is negative, `n_terms` or `alpha` is out of range, or the table does not fit in
        memory.

    Examples
    --------
    >>> lg.laguerre_functions(3, 2.0).round(3)
    array([ 0.368, -0.368, -0.368])
    """
    n_terms = checks.count("n_terms", n_terms)
    alpha = checks.alpha(alpha)
    values = _checked_times("x", x, nan=True)
    if not values.size:
        return np.empty_like(values, float, shape=(*values.shape, n_terms))
    backend = shared_backend(resolve_device(device_of(values)))
    if backend.name == "cpu":
        what = f"a table of {values.size:,} × {n_terms:,} functions"
        require_memory(8 * values.size * n_terms, what, "evaluate() sums a series without one")
    with backend.selected(), refusing_exhaustion():
        table = functions(backend, n_terms, values.astype(float, copy=False).ravel(), alpha)
        return table.reshape(*values.shape, n_terms)


def _checked_times(
    name: str, values: ArrayLike, *, signed: bool = False, nan: bool = False, check: bool = True
) -> Array:
    """A checked copy of the times, on their own device. `signed` and `nan` allow such values."""
    return checks.times(name, constant(name, values), signed=signed, nan=nan, check=check)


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

    A NaN time gives NaN.

    Parameters
    ----------
    a
        Coefficients, as an array of any kind.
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

    Returns
    -------
    array
        Of the kind of `a` and on its device, with the shape of `t` in place of the terms' axis.

    Raises
    ------
    LaguerreError
        If a coefficient is not finite, or `t` is empty or negative. For an xarray, also if `t` has
        several axes.

    Examples
    --------
    >>> lg.evaluate([0.5], [0, 1], eta=2).round(3)  # exp(−t)
    array([1.   , 0.368])
    """
    times = _checked_times("t", t, nan=True, check=check)
    operation = operations.Evaluate(times, checks.positive("eta", eta), checks.alpha(alpha))
    return at_points(operation, a, axis, times.shape)


@untraced
def spectrum(
    a: Kind | Nested, frequencies: ArrayLike, *, eta: float, axis: Axis = None, alpha: float = 0.0
) -> Kind:
    """The series' Fourier transform ``∫ f(t) exp(-2πiνt) dt`` at any frequencies ν, in hertz.

    The other arguments are those of `evaluate`.

    Returns
    -------
    array
        Complex and of the kind of `a`, with the shape of `frequencies` in place of the terms' axis.

    Raises
    ------
    LaguerreError
        If a coefficient or a frequency is not finite, or there is no frequency. For an xarray, also
        if `frequencies` has several axes.

    Examples
    --------
    >>> lg.spectrum([0.5], [1 / (2 * np.pi)], eta=2).round(3)  # of exp(−t)
    array([0.5-0.5j])
    """
    hertz = checks.parameter("frequencies", constant("frequencies", frequencies), signed=True)
    operation = operations.Spectrum(hertz.ravel(), checks.positive("eta", eta), checks.alpha(alpha))
    return at_points(operation, a, axis, hertz.shape)


def at_points(operation: Operation, a: Kind | Nested, axis: Axis, shape: tuple[int, ...]) -> Kind:
    """Apply an operation that gives a value at each point, and put `shape` in place of the terms.

    `shape` is that of the times or frequencies. The operation itself holds them flattened.
    """
    if math.prod(shape) == 0:
        raise LaguerreError(f"there is no {operation.target} to evaluate at: the array is empty")
    terms, term_axis = located("coefficients", a, axis, "term")
    if len(shape) > 1 and not hasattr(terms, "reshape"):
        raise LaguerreError(f"a {type(terms).__name__} takes a vector of points, not shape {shape}")
    result = apply_along(operation, terms, term_axis)
    if not shape:
        return result[(slice(None),) * term_axis + (0,)]
    if len(shape) == 1:
        return result
    with selecting(result):
        before, after = result.shape[:term_axis], result.shape[term_axis + 1 :]
        return cast(Any, result).reshape((*before, *shape, *after))  # checked above


def _apply_per_trace(
    operation: Operation, a: Kind | Nested, axis: Axis, parameter: ArrayLike | None
) -> Kind:
    """Apply an operation whose parameter goes to the traces by position, whatever its labels."""
    terms, term_axis = located("coefficients", a, axis, "term")
    mismatch = label_mismatch(parameter, None, terms, term_axis)
    if mismatch:
        warn(f"a parameter goes to the traces in the order that it has, but {mismatch}")
    return apply_along(operation, terms, term_axis)


def _timed_operation(
    kind: type[TimeOperator], tau: ArrayLike, eta: float, n_terms: int | None, check: bool
) -> operations.Timed:
    """Check the arguments of a conjugation or a truncation, and build the operation."""
    times = _checked_times("tau", tau, check=check)
    operation = operations.Timed(kind, times, checks.positive("eta", eta), _checked_terms(n_terms))
    operation.waits = check
    return operation


def refuse_alpha(name: str, alpha: float) -> None:
    """Refuse any `alpha` but 0, for the function `name`."""
    if checks.alpha(alpha):
        raise LaguerreError(
            f"{name} is defined only for alpha=0, not alpha={alpha:g}; transform the traces with "
            "alpha=0 for it"
        )


def _checked_terms(n_terms: int | None) -> int | None:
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

    `check` turns on the warnings about the result, and the refusal of a `tau` on a GPU that is not
    finite. Both wait for the GPU.

    Returns
    -------
    array
        Of the kind and the shape of `a`, with `n_terms` along `axis` if that is given.

    Raises
    ------
    LaguerreError
        If a coefficient or `tau` is not finite, or `tau` does not match the traces.

    Warns
    -----
    LaguerreWarning
        With `check`, if energy is pushed past the last term, or if an advance with `alpha` above 0
        does not start from rest. Always, if an xarray `tau` labels the traces differently from `a`.

    Examples
    --------
    >>> a = lg.transform(np.hanning(101), 0.01, eta=600).coefficients  # a bump on [0, 1]
    >>> lg.evaluate(lg.shift(a, 0.1, eta=600), [0.6], eta=600).round(3)
    array([1.])
    >>> lg.evaluate(lg.shift(a, -0.1, eta=600), [0.4], eta=600).round(3)
    array([1.])
    """
    times = _checked_times("tau", tau, signed=True, check=check)
    eta = checks.positive("eta", eta)
    operation = operations.Timed.shift(times, eta, _checked_terms(n_terms), checks.alpha(alpha))
    operation.warns = check
    operation.waits = check
    return _apply_per_trace(operation, a, axis, tau)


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

    Returns
    -------
    array
        Of the kind and the shape of `a`, with `n_terms` along `axis` if that is given.

    Raises
    ------
    LaguerreError
        If a coefficient is not finite, `alpha` is not 0, or `tau` is negative, not finite or does
        not match the traces.

    Warns
    -----
    LaguerreWarning
        If an xarray `tau` labels the traces differently from `a`.

    Examples
    --------
    >>> a = lg.transform(np.hanning(101), 0.01, eta=600).coefficients  # a bump on [0, 1]
    >>> lg.evaluate(lg.conjugate(a, 1.2, eta=600), [0.7], eta=600).round(3)
    array([1.])
    """
    refuse_alpha("conjugate", alpha)
    operation = _timed_operation(Conjugation, tau, eta, n_terms, check)
    return _apply_per_trace(operation, a, axis, tau)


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

    Returns
    -------
    array
        Of the kind and the shape of `a`, with `n_terms` along `axis` if that is given.

    Raises
    ------
    LaguerreError
        If a coefficient is not finite, `alpha` is not 0, or `tau` is negative, not finite or does
        not match the traces.

    Warns
    -----
    LaguerreWarning
        If an xarray `tau` labels the traces differently from `a`.

    Examples
    --------
    >>> lg.truncate([0.5], 1.0, eta=2).round(3)  # ∫ exp(−2t) dt up to 1
    array([0.432])
    """
    refuse_alpha("truncate", alpha)
    operation = _timed_operation(Truncation, tau, eta, n_terms, check)
    return _apply_per_trace(operation, a, axis, tau)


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

    `initial` is ``f(0)``: one number, or one for each trace. By default it is the series' value at
    time zero.

    Returns
    -------
    array
        Of the kind and the shape of `a`.

    Raises
    ------
    LaguerreError
        If a coefficient or `initial` is not finite, or if `initial` does not match the traces, is
        complex for real coefficients, or is not zero with `alpha` above 0.

    Warns
    -----
    LaguerreWarning
        If an xarray `initial` labels the traces differently from `a`.

    Examples
    --------
    >>> lg.derivative([0.5], eta=2)  # of exp(−t)
    array([-0.5])
    """
    alpha = checks.alpha(alpha)
    start = None
    if initial is not None:
        start = _checked_initial(initial)
        if alpha and start.any():
            raise LaguerreError(
                f"a series with alpha={alpha:g} starts from rest; leave initial out"
            )
    elif alpha:
        start = np.zeros(())
    operation = operations.Derivative(checks.positive("eta", eta), start, alpha)
    return _apply_per_trace(operation, a, axis, initial)


def _checked_initial(initial: ArrayLike) -> Array:
    """The values of ``f(0)`` on the host. They are complex only if an imaginary part is not 0."""
    values = constant("initial", initial)
    if is_lazy(values):
        values = np.asarray(values)
    values = to_host(values)
    real = checks.parameter("initial", values.real, signed=True)
    imaginary = checks.parameter("initial", values.imag, signed=True)
    return np.asarray(real + 1j * imaginary) if imaginary.any() else real


@untraced
def integral(a: Kind | Nested, *, eta: float, axis: Axis = None, alpha: float = 0.0) -> Kind:
    """The coefficients of the integral of ``f`` from zero to ``t``.

    Every term is exact, but unless the whole integral is zero the terms never decay, and their
    sum converges slowly. `Series.integral` adds a faded tail, which cures that.

    Returns
    -------
    array
        Of the kind and the shape of `a`.

    Raises
    ------
    LaguerreError
        If a coefficient is not finite, or `eta` or `alpha` is out of range.

    Examples
    --------
    >>> lg.integral([0.5, 0, 0], eta=2)  # 1 − exp(−t)
    array([ 0.5, -1. ,  1. ])
    """
    operation = operations.Integral(checks.positive("eta", eta), fade=0, alpha=checks.alpha(alpha))
    return apply(operation, a, axis)


@untraced
def fade(a: Kind | Nested, *, axis: Axis = None, alpha: float = 0.0) -> Kind:
    """The coefficients with their last eighth, and at least 64 of them, faded out smoothly.

    A solver's waves go on after the record ends, so its terms do not decay, and an abrupt last term
    rings through the whole trace. Fading removes only the latest times. In a series with few
    terms those are part of the record, which `Series.fade` can tell and this function cannot.

    Returns
    -------
    array
        Of the kind and the shape of `a`.

    Raises
    ------
    LaguerreError
        If a coefficient is not finite, or `alpha` is out of range.

    Examples
    --------
    >>> lg.fade(np.ones(100))[[0, 68, 99]].round(3)
    array([1. , 0.5, 0. ])
    """
    checks.alpha(alpha)  # only checked: the fade is the same for every alpha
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
    For ``alpha=0``, ``n_a + n_b`` terms hold all of the result.

    Returns
    -------
    array
        Of the kind and the batch shape of the factor with more traces. Along `axis` it has
        `n_terms`, by default as many as the longer factor.

    Raises
    ------
    LaguerreError
        If a coefficient is not finite, neither batch shape broadcasts to the other, or two xarrays
        label their traces differently.

    Examples
    --------
    >>> lg.convolve([0.5], [0.5], n_terms=2).round(3)  # t·exp(−t)
    array([ 0.25, -0.25])
    """
    return product("plain", a, b, _checked_terms(n_terms), axis, checks.alpha(alpha))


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

    Returns
    -------
    array
        Of the kind and the batch shape of the factor with more traces. Along `axis` it has
        `n_terms`, by default as many as the longer factor.

    Raises
    ------
    LaguerreError
        If a coefficient is not finite, neither batch shape broadcasts to the other, or two xarrays
        label their traces differently.

    Warns
    -----
    LaguerreWarning
        If `alpha` is above 0 and the result does not start from rest.

    Notes
    -----
    A series goes on past its last sample, as predicted from the samples there. To match a sum over
    samples, taper a pilot and let 30 zeros follow it. Above 0.9 of the Nyquist frequency the result
    is weaker than that sum, down to half.

    The lag ``-t`` is the lag ``t`` of ``correlate(b, a)``. A complex `b` is not conjugated, as it
    is by `numpy.correlate`. With `alpha` above 0 the result must start from rest. Otherwise it is
    wrong up to about ``t = 100/eta``.

    Examples
    --------
    >>> lg.correlate([0.5], [0.5]).round(3)  # exp(−t)/2
    array([0.25])
    """
    return product("transposed", a, b, _checked_terms(n_terms), axis, checks.alpha(alpha))
