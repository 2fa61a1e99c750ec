"""Signals that are given by a formula: of time, or as a Laplace transform."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike, NDArray

from .._choice.callables import Expansion, Function
from .._choice.tolerance import checked_tolerance
from .._choice.weeks import inverted
from .._dispatch import checks
from .._errors import LaguerreError
from .series import Series


def from_function(
    f: Callable[[Any], ArrayLike],
    duration: float,
    *,
    tol: float = 1e-10,
    eta: float | None = None,
    n_terms: int | None = None,
    alpha: float = 0.0,
) -> Series[NDArray[Any]]:
    """The series of a callable on ``[0, duration]``, in float64.

    Parameters
    ----------
    f
        It takes an array of times from 0 to ``1.25 * duration``, and returns a real or complex
        value for each. Past `duration` it is tapered to zero. One that takes only a number, as
        with `math`, is called point by point.
    duration
        In seconds. The series' `dt` and `n_samples` span it, finely enough to resolve `f`.
    tol
        The relative L2 error allowed, verified between the samples. It chooses `eta` and the terms.
    eta
        The scale η, in 1/s, if it is not to be chosen.
    n_terms
        The number of terms, likewise. It warns if they do not meet `tol`.
    alpha
        As for `Plan`.

    Examples
    --------
    >>> series = lg.from_function(lambda t: np.cos(40 * t), 2.0)
    >>> np.allclose(series.evaluate([0, 1.234]), np.cos([0, 40 * 1.234]))
    True
    """
    duration, alpha = checks.positive("duration", duration), checks.alpha(alpha)
    a, chosen, steps = Expansion(
        Function("f", f, batch=False),
        duration,
        tol=checked_tolerance(tol, "float64"),
        eta=None if eta is None else checks.positive("eta", eta),
        n_terms=None if n_terms is None else checks.count("n_terms", n_terms),
        alpha=alpha,
    ).run()
    return Series(a.copy(), chosen, duration / steps, steps + 1, alpha=alpha)


def invert_laplace(
    F: Callable[[Any], ArrayLike],
    t: ArrayLike,
    *,
    tol: float = 1e-10,
    sigma: float = 0.0,
) -> NDArray[Any]:
    """``f(t)`` from ``F(s) = ∫ f(t) exp(-st) dt``, by Weeks's method.

    `f` must be smooth from time zero on. If the error estimate cannot be met, as for a jump or a
    singularity, it raises a `LaguerreError`.

    Parameters
    ----------
    F
        It takes a vector of complex `s`, and returns a value for each along its last axis. Any axes
        before that are a batch of transforms. One that takes only a number, as with `cmath` or
        mpmath, is called point by point.
    t
        Times from zero on, of any shape.
    tol
        The error allowed at every time, as a share of the peak of `f` up to the last time.
    sigma
        `F` must have no singularity whose real part is larger. Raise it for a signal that grows
        exponentially.

    Returns
    -------
    ndarray
        Of the batch's shape and then that of `t`. It is real if `f` is.

    Examples
    --------
    >>> lg.invert_laplace(lambda s: 1 / (s**2 + 1), [1, 600]).round(8)  # sin t
    array([0.84147098, 0.04418245])
    """
    times, shift = checks.parameter("t", t), checks.parameter("sigma", sigma, signed=True)
    if not times.size:
        raise LaguerreError("there is no time to evaluate at: the array is empty")
    last = float(times.max()) or 1.0
    if shift.ndim or shift * last > 690:
        raise LaguerreError(f"sigma must be one number, with exp(sigma·t) finite up to t={last:g}")
    values = inverted(
        Function("F", F, batch=True), times.ravel(), float(shift), checks.tolerance(tol)
    )
    return values.reshape((*values.shape[:-1], *times.shape))
