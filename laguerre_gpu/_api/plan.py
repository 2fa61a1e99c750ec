"""The reusable transform."""

from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._backends.base import Array
from .._choice.parameters import Settings
from .._dispatch import checks
from .._dispatch.base import Axis, Kind, Nested
from .._dispatch.directions import run_direction
from .._dispatch.engine import Engines
from .._memory import format_bytes

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


class Plan:
    """The Laguerre transform of traces of one length, with its tables kept for reuse.

    A plan is immutable, picklable, safe to share between threads, and takes batches of any shape.
    It is linear, except with `energy_cut`. It never tests a round trip on the data, so it does not
    warn of too few terms.

    Parameters
    ----------
    n_samples
        Samples in a trace. Time zero is the first.
    dt
        The step between them, in seconds.
    eta
        The scale η, in 1/s. By default it is the one that needs the fewest terms.
    n_terms
        By default, enough to give any data back to rounding. Given without `eta`, they hold the
        widest band that they can.
    dtype
        "float32" or "float64": the least precision. A float64 array gives a float64 result from
        any plan.
    method
        "auto", "fast", "matrix", "split", "direct" or "padded". All agree to rounding.
    device
        "auto", "cpu", "cuda" or "cuda:N".
    workers
        CPU threads: by default, the cores that the process may run on. BLAS is held to one thread
        during a call, and then restored.
    pieces
        For "split": a power of two, at most `n_samples`. By default a piece has 150 to 300 samples.
    padding
        For "padded": the paper's form, on an interval this many times as long. It has no adjoint.
    energy_cut
        With `padding`: whether to end each series at its trace's energy, which is not linear.
    continuation
        How the signal is taken to go on before the first sample: "bounded" is safe on any data,
        and "smooth" is sharper on noise-free float64 data.
    max_frequency
        In hertz. A zero-phase filter keeps what lies below it and removes what lies above 1.25
        times it, both to 2e-4. The default `eta` and `n_terms` then hold just that band.
    alpha
        From 0 to 8: the order of the generalised Laguerre functions. Above 0, signals must start
        from rest.
    far_end
        How the signal is taken to go on after the last sample: "bounded", or the `far_end` of a
        series for which `transform` chose one. That suits only traces as smooth as that series'
        were. Others can come back wrong by many times their size, and a plan does not check.

    Raises
    ------
    LaguerreError
        If a setting is out of range or conflicts with another, the GPU that `device` names cannot
        be used, or the tables do not fit in memory.

    Notes
    -----
    Warm calls on a GPU array never wait for the GPU, so they do not look for NaN or infinity. Such
    a value spoils only its own trace.

    Examples
    --------
    >>> plan = lg.Plan(500, 0.004)
    >>> traces = np.ones((8, 500), np.float32)
    >>> np.allclose(plan.inverse(plan.forward(traces)), traces)
    True
    """

    __slots__ = ("__weakref__", "_engines", "_settings")

    def __init__(
        self,
        n_samples: int,
        dt: float,
        eta: float | None = None,
        n_terms: int | None = None,
        dtype: DTypeLike = "float32",
        method: str = "auto",
        device: str = "auto",
        *,
        workers: int | None = None,
        pieces: int | None = None,
        padding: float | None = None,
        energy_cut: bool = True,
        continuation: str = "bounded",
        max_frequency: float | None = None,
        alpha: float = 0.0,
        far_end: str = "bounded",
    ) -> None:
        self._settings = Settings.checked(
            n_samples,
            dt,
            eta=eta,
            n_terms=n_terms,
            dtype=dtype,
            method=method,
            device=device,
            workers=workers,
            pieces=pieces,
            padding=padding,
            energy_cut=energy_cut,
            continuation=continuation,
            max_frequency=max_frequency,
            alpha=alpha,
            far_end=far_end,
        ).with_method()
        self._engines = self._settings.engines()
        self._engines.for_host.step("forward")  # builds the tables of `forward`

    @classmethod
    def _of(cls, settings: Settings, engines: Engines | None = None) -> "Plan":
        """Make a plan, with no tables yet, from checked settings whose method is chosen."""
        plan = cls.__new__(cls)
        plan._settings = settings
        plan._engines = engines or settings.engines()
        return plan

    def __getstate__(self) -> dict[str, Any]:
        return asdict(self._settings)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._settings = Settings.from_pickle(state)
        self._engines = self._settings.engines()

    @property
    def n_samples(self) -> int:
        """Samples in a trace."""
        return self._settings.n_samples

    @property
    def dt(self) -> float:
        """The step between samples, in seconds."""
        return self._settings.dt

    @property
    def eta(self) -> float:
        """The scale η, in 1/s."""
        return self._settings.eta

    @property
    def n_terms(self) -> int:
        """Terms in a series."""
        return self._settings.n_terms

    @property
    def alpha(self) -> float:
        """The order of the generalised functions."""
        return self._settings.alpha

    @property
    def max_frequency(self) -> float | None:
        """The top of the band that `forward` keeps, in hertz, if it filters."""
        return self._settings.max_frequency

    @property
    def dtype(self) -> np.dtype[Any]:
        """The least precision."""
        return np.dtype(self._settings.dtype)

    @property
    def method(self) -> str:
        """The method in use: never "auto"."""
        return self._settings.method

    @property
    def device(self) -> str:
        """Where host arrays are transformed: "cpu" or "cuda:N"."""
        return self._engines.device

    @property
    def kernel(self) -> str:
        """What runs the fast method on `device`.

        It is "avx512", "avx2" or "baseline" for the compiled kernel, "numpy" without it, and on a
        GPU "cuda-fused" or "cuda". The other methods spend their time in BLAS.
        """
        if self.method == "fast":
            self._engines.for_host.step("forward")  # a GPU chooses when it builds the tables
        return self._engines.for_host.backend.kernel

    @property
    def nbytes(self) -> int:
        """The bytes in the plan's tables. All but those of `forward` are built on first use."""
        return self._engines.nbytes

    def __repr__(self) -> str:
        options = ""
        if self.max_frequency:
            options += f"max_frequency={self.max_frequency:g}, "
        if self.alpha:
            options += f"alpha={self.alpha:g}, "
        if self._settings.far_end != "bounded":
            options += f"far_end={self._settings.far_end!r}, "
        return (
            f"Plan(n_samples={self.n_samples}, dt={self.dt:g}, eta={self.eta:g}, "
            f"n_terms={self.n_terms}, {options}dtype='{self.dtype}', method='{self.method}', "
            f"device='{self.device}', memory={format_bytes(self.nbytes)})"
        )

    def forward(self, traces: Kind | Nested, axis: Axis = None, out: Kind | None = None) -> Kind:
        """Coefficients from samples.

        Parameters
        ----------
        traces
            Real or complex, of any shape, with `n_samples` along `axis`.
        axis
            A number, or a dimension's name. By default the last, or a "time" dimension.
        out
            A NumPy or CuPy array to fill and return.

        Returns
        -------
        array
            Of the kind and the shape of `traces`, with `n_terms` along `axis`. It is `out`, if that
            is given.

        Raises
        ------
        LaguerreError
            If the traces have another length, a sample is not finite or would overflow, `out` does
            not match the result, or a time coordinate states another step.

        Warns
        -----
        LaguerreWarning
            If `alpha` is above 4 in float32, a time coordinate without units has another step, or a
            trace is so small that a GPU loses digits.

        Examples
        --------
        >>> lg.Plan(100, 0.004, n_terms=900).forward(np.ones((3, 100))).shape
        (3, 900)
        """
        return run_direction(self._engines, "forward", traces, axis, out)

    def inverse(
        self, coefficients: Kind | Nested, axis: Axis = None, out: Kind | None = None
    ) -> Kind:
        """The series at the samples' times, for any coefficients. See `forward` for the options.

        Returns
        -------
        array
            Of the kind and the shape of `coefficients`, with `n_samples` along `axis`. It is `out`,
            if that is given.

        Raises
        ------
        LaguerreError
            If there are not `n_terms` terms, a term is not finite or would overflow, or `out` does
            not match the result.

        Examples
        --------
        >>> lg.Plan(3, 0.5, eta=2, n_terms=1).inverse([1.0]).round(3)  # 2·exp(−t)
        array([2.   , 1.213, 0.736])
        """
        return run_direction(self._engines, "inverse", coefficients, axis, out)

    def adjoint(
        self, coefficients: Kind | Nested, axis: Axis = None, out: Kind | None = None
    ) -> Kind:
        """The exact conjugate transpose of `forward`, with the same options.

        Returns
        -------
        array
            Of the kind and the shape of `coefficients`, with `n_samples` along `axis`. It is `out`,
            if that is given.

        Raises
        ------
        LaguerreError
            As for `inverse`, and if the plan has `padding`.

        Examples
        --------
        >>> plan = lg.Plan(50, 0.004)
        >>> x, a = np.arange(50.0), np.ones(plan.n_terms)
        >>> np.allclose(plan.forward(x) @ a, x @ plan.adjoint(a))
        True
        """
        return run_direction(self._engines, "adjoint", coefficients, axis, out)

    def inverse_adjoint(
        self, traces: Kind | Nested, axis: Axis = None, out: Kind | None = None
    ) -> Kind:
        """The exact conjugate transpose of `inverse`: coefficients from samples.

        It takes a misfit on the samples back to the terms, and does not undo `inverse`. The options
        are those of `forward`.

        Returns
        -------
        array
            Of the kind and the shape of `traces`, with `n_terms` along `axis`. It is `out`, if that
            is given.

        Raises
        ------
        LaguerreError
            As for `forward`.

        Warns
        -----
        LaguerreWarning
            If a time coordinate without units has another step.

        Examples
        --------
        >>> plan = lg.Plan(50, 0.004)
        >>> x, a = np.arange(50.0), np.ones(plan.n_terms)
        >>> np.allclose(plan.inverse(a) @ x, a @ plan.inverse_adjoint(x))
        True
        """
        return run_direction(self._engines, "inverse_adjoint", traces, axis, out)

    def as_linear_operator(self, n_traces: int = 1, *, inverse: bool = False) -> "LinearOperator":
        """`forward` and `adjoint` as a SciPy `LinearOperator`, on `n_traces` traces end to end.

        With ``inverse=True``, the operator applies `inverse` and `inverse_adjoint` instead.

        Returns
        -------
        LinearOperator
            Of shape ``(n_traces * n_terms, n_traces * n_samples)``, or the reverse with
            ``inverse=True``.

        Raises
        ------
        LaguerreError
            If `n_traces` is not a whole number of at least 1.

        Examples
        --------
        >>> lg.Plan(100, 0.004, n_terms=900).as_linear_operator(2).shape
        (1800, 200)
        >>> lg.Plan(100, 0.004, n_terms=900).as_linear_operator(2, inverse=True).shape
        (200, 1800)
        """
        from scipy.sparse.linalg import LinearOperator

        n_traces = checks.count("n_traces", n_traces)
        n_terms = n_traces * self.n_terms
        n_samples = n_traces * self.n_samples
        if inverse:
            shape = n_samples, n_terms
            product = _on_columns(self.inverse, n_traces)
            adjoint_product = _on_columns(self.inverse_adjoint, n_traces)
        else:
            shape = n_terms, n_samples
            product = _on_columns(self.forward, n_traces)
            adjoint_product = _on_columns(self.adjoint, n_traces)
        return LinearOperator(
            shape,
            matvec=product,
            rmatvec=adjoint_product,
            matmat=product,
            rmatmat=adjoint_product,
            dtype=self.dtype,
        )


def _on_columns(method: Callable[..., Array], n_traces: int) -> Callable[[ArrayLike], Array]:
    """Adapt a plan's method to a vector, or a matrix's columns, of `n_traces` traces end to end."""

    def multiply(operand: ArrayLike) -> Array:
        columns = checks.number_array("the vector", operand)
        by_trace = columns.reshape(n_traces, len(columns) // n_traces, -1)
        return method(by_trace, axis=1).reshape(-1, *columns.shape[1:])

    return multiply
