"""Signals that are given by a formula: of time, or as a Laplace transform."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike, NDArray

from .._choice.callables import Expansion, Function
from .._choice.tolerance import checked_tolerance
from .._choice.weeks import inverse_laplace
from .._dispatch import checks
from .._errors import LaguerreError
from .series import Series

_LARGEST_EXPONENT = 690  # of exp(sigma·t), which is then 5e299 and still finite in float64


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
        The number of terms, if it is not to be chosen.
    alpha
        As for `Plan`.

    Returns
    -------
    Series
        One trace, with coefficients of shape ``(n_terms,)``. They are complex if `f` is.

    Raises
    ------
    LaguerreError
        If an argument is invalid, `f` returns NaN or infinity, or `tol` cannot be met, as for a
        jump.

    Warns
    -----
    LaguerreWarning
        If the `n_terms` that were given do not meet `tol`.

    Examples
    --------
    >>> series = lg.from_function(lambda t: np.cos(40 * t), 2.0)
    >>> np.allclose(series.evaluate([0, 1.234]), np.cos([0, 40 * 1.234]))
    True
    """
    duration = checks.positive("duration", duration)
    alpha = checks.alpha(alpha)
    expansion = Expansion(
        Function("f", f, batch=False),
        duration,
        tol=checked_tolerance(tol, "float64"),
        eta=None if eta is None else checks.positive("eta", eta),
        n_terms=None if n_terms is None else checks.count("n_terms", n_terms),
        alpha=alpha,
    )
    coefficients, eta, n_steps = expansion.run()
    return Series(
        coefficients.copy(), eta, dt=duration / n_steps, n_samples=n_steps + 1, alpha=alpha
    )


def invert_laplace(
    F: Callable[[Any], ArrayLike],
    t: ArrayLike,
    *,
    tol: float = 1e-10,
    sigma: float = 0.0,
) -> NDArray[Any]:
    """``f(t)`` from ``F(s) = ∫ f(t) exp(-st) dt``, by Weeks's method.

    `f` must be smooth from time zero on.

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
        The values of `f`, with the batch's shape and then that of `t`. They are real if `f` is.

    Raises
    ------
    LaguerreError
        If `t` is empty or negative, `F` returns NaN or infinity, ``exp(sigma·t)`` is too large, or
        the error estimate cannot meet `tol`, as for a jump or a singularity.

    Examples
    --------
    >>> lg.invert_laplace(lambda s: 1 / (s**2 + 1), [1, 600]).round(8)  # sin t
    array([0.84147098, 0.04418245])
    """
    times = checks.parameter("t", t)
    abscissa = checks.parameter("sigma", sigma, signed=True)
    if not times.size:
        raise LaguerreError("there is no time to evaluate at: the array is empty")
    last_time = float(times.max()) or 1.0
    if abscissa.ndim or abscissa * last_time > _LARGEST_EXPONENT:
        raise LaguerreError(
            f"sigma must be one number, with exp(sigma·t) finite up to t={last_time:g}"
        )
    laplace_transform = Function("F", F, batch=True)
    values = inverse_laplace(
        laplace_transform, times.ravel(), float(abscissa), checks.tolerance(tol)
    )
    return values.reshape((*values.shape[:-1], *times.shape))
