"""The series of a signal that is given as a formula."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike, NDArray

from .._choice.callables import Expansion, Function
from .._choice.tolerance import checked_tolerance
from .._dispatch import checks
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
