"""The operations on coefficients, as `Operation`s. `functions` is their public face."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _compiled
from .._algorithms import calculus, synthesis
from .._algorithms.algebra import TimeOperator
from .._algorithms.evaluation import evaluator
from .._backends import device_of, shared_backend, to_host
from .._backends.base import Array, Backend, Step
from .._errors import LaguerreError, warn
from .._math.basis import term_scales
from .._math.fourier import complex_type
from .._math.landing import fading
from .._math.nufft import Grid
from . import checks
from .base import Operation
from .cache import kept
from .wrappers import with_alpha


def _for_each_trace(name: str, values: Array, batch: tuple[int, ...], xp: Any = np) -> Array:
    """`values` of shape (..., n) as one row for all traces, or one row for each."""
    width = values.shape[-1]
    if values.size == width:
        return values.reshape(1, width)
    try:
        return xp.broadcast_to(values, (*batch, width)).reshape(-1, width)
    except ValueError:
        raise LaguerreError(
            f"{name} must be one for all traces or one for each: its shape is "
            f"{values.shape[:-1]} and the traces' is {batch}"
        ) from None


def _placed(values: Array, backend: Backend) -> Array:
    """A parameter in float64 on the back end's device. It is not moved if it lives there."""
    here = device_of(values) == backend.name
    return backend.xp.asarray(values if here else to_host(values), np.float64)


def _rows(values: Array, place: slice) -> Array:
    return values if len(values) == 1 else values[place]


def _step(run: Any, row_bytes: int, backend: Backend, pairs: bool = True) -> Step:
    """For work that only hands its rows to the back end's maps and sums."""
    return Step(run, row_bytes, strided=backend.strided, pairs=backend.strided and pairs)


def energies(rows: Array) -> Array:
    """Σa² of each row, in float64."""
    if isinstance(rows, np.ndarray):
        return _compiled.energies(rows)
    if rows.dtype.kind == "c":
        return energies(rows.real) + energies(rows.imag)
    return (rows.astype(np.float64) ** 2).sum(axis=1)


@dataclass
class Timed(Operation):
    """S, Q or Q², with one τ or one for each trace."""

    kind: type[TimeOperator]
    tau: Array
    eta: float
    n_terms: int | None
    warns: bool = False
    alpha: float = 0.0

    def __post_init__(self) -> None:
        self.per_trace = self.tau.size != 1

    def n_out(self, n_in: int) -> int:
        return self.n_terms or n_in

    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        shared, each, sizes = None, None, (n_in, self.n_out(n_in), dtype)
        if self.per_trace or device_of(self.tau) != "cpu":
            tau = _placed(self.tau, backend)[..., None]
            each = self.eta * _for_each_trace("tau", tau, batch, backend.xp)[:, 0]
        else:
            shared = self.eta * self.tau.item()
        work = kept(
            (self.kind, shared, *sizes), backend, lambda: self.kind(shared, *sizes, backend)
        )

        def run(block: Array, out: Array, place: slice) -> None:
            work(block, out, None if each is None else _rows(each, place))

        step = _step(run, work.row_bytes, backend)
        return with_alpha(step, backend, self.alpha, n_in, self.n_out(n_in))

    def _unscaled(self, a: Array) -> Array:
        if not self.alpha:
            return a
        scales = term_scales(a.shape[1], self.alpha)
        return a / shared_backend(device_of(a)).xp.asarray(scales)

    def review(self, rows: Array, results: Array) -> None:
        if not self.warns:
            return
        before, after = (to_host(energies(self._unscaled(a))) for a in (rows, results))
        lost = (before - after) / np.where(before > 0, before, 1)
        worst = int(lost.argmax())
        if lost[worst] > (3e-6 if results.real.dtype == np.float32 else 1e-10):
            warn(
                f"the shift pushes {lost[worst]:.1e} of the energy of trace {worst} past the "
                f"last of {results.shape[1]} terms; pass a larger n_terms to keep it"
            )


@dataclass
class Evaluate(Operation):
    times: Array
    eta: float
    alpha: float = 0.0
    target = "time"

    def __post_init__(self) -> None:
        self.gain = self.eta

    def n_out(self, n_in: int) -> int:
        return self.times.size

    def coordinate(self) -> NDArray[Any]:
        return to_host(self.times).astype(float).ravel()

    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        with np.errstate(over="ignore"):
            x = self.eta * _placed(self.times, backend).ravel()
        sums = evaluator(backend, n_in, len(x), math.prod(batch), dtype, self.alpha)
        return Step(
            lambda block, out, place: sums(block, x, self.eta, out),
            sums.row_bytes(len(x)),
            gemm=sums.gemm,
            strided=sums.strided,
        )


@dataclass
class Spectrum(Operation):
    hertz: NDArray[np.float64]
    eta: float
    alpha: float = 0.0
    target = "frequency"

    def n_out(self, n_in: int) -> int:
        return len(self.hertz)

    def dtype(self, given: np.dtype[Any]) -> np.dtype[Any]:
        return complex_type(checks.precision_for(given))

    def coordinate(self) -> NDArray[Any]:
        return self.hertz

    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        spectrum = kept(
            ("spectrum", self.hertz.tobytes(), self.eta, self.alpha, n_in, dtype),
            backend,
            lambda: synthesis.Spectrum(
                self.hertz, self.eta, self.alpha, Grid(n_in, dtype), backend
            ),
        )
        return _step(lambda block, out, _: spectrum(block, out), spectrum.row_bytes, backend, False)


@dataclass
class Derivative(Operation):
    eta: float
    initial: NDArray[Any] | None
    alpha: float = 0.0

    def __post_init__(self) -> None:
        self.gain = self.eta
        self.per_trace = self.initial is not None and self.initial.size != 1

    def n_out(self, n_in: int) -> int:
        return n_in

    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        starts = None
        if self.initial is not None and self.initial.dtype.kind == "c":
            raise LaguerreError("initial is complex, and the coefficients are real")
        if self.initial is not None:
            starts = backend.upload(
                _for_each_trace("initial", self.initial[..., None], batch)[:, 0]
            )
        work = kept(
            ("derivative", n_in, self.eta),
            backend,
            lambda: calculus.Derivative(n_in, self.eta, backend),
        )

        def run(block: Array, out: Array, place: slice) -> None:
            work(block, out, None if starts is None else _rows(starts, place))

        return with_alpha(_step(run, 40 * n_in, backend), backend, self.alpha, n_in, n_in)

    def of_part(self, imaginary: bool) -> Operation:
        if self.initial is None:
            return self
        return replace(self, initial=self.initial.imag if imaginary else self.initial.real)


@dataclass
class Integral(Operation):
    eta: float
    fade: int
    alpha: float = 0.0

    def __post_init__(self) -> None:
        self.gain = 1 / self.eta

    def n_out(self, n_in: int) -> int:
        return n_in + self.fade

    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        sizes, n_out = (n_in, self.fade, self.eta), self.n_out(n_in)
        work = kept(("integral", *sizes), backend, lambda: calculus.Integral(*sizes, backend))
        step = _step(lambda block, out, place: work(block, out), 48 * n_out, backend)
        return with_alpha(step, backend, self.alpha, n_in, n_out)


@dataclass
class Convolve(Operation):
    """With `other`, whose terms run along its last axis."""

    other: Array
    n_terms: int | None
    alpha: float = 0.0

    def __post_init__(self) -> None:
        self.per_trace = math.prod(self.other.shape[:-1]) != 1

    def n_out(self, n_in: int) -> int:
        return self.n_terms or max(n_in, int(self.other.shape[-1]))

    def dtype(self, given: np.dtype[Any]) -> np.dtype[Any]:
        return np.result_type(checks.precision_for(given), checks.holding_type(self.other.dtype))

    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        if device_of(self.other) not in ("cpu", backend.name):
            raise LaguerreError(
                f"the two series are on {backend.name} and {device_of(self.other)}; move one"
            )
        n_b, n_out = self.other.shape[-1], self.n_out(n_in)
        if (
            self.per_trace
            or self.alpha
            or self.other.dtype.kind == "c"
            or device_of(self.other) != "cpu"
        ):
            return with_alpha(
                self._with_each(backend, dtype, batch, n_in), backend, self.alpha, n_in, n_out
            )
        b, sizes = self.other.ravel().astype(float), (n_in, n_b, n_out, dtype)
        work = kept(
            ("convolve", b.tobytes(), *sizes), backend, lambda: calculus.Product(b, *sizes, backend)
        )
        return _step(lambda block, out, place: work(block, out), work.row_bytes, backend)

    def _with_each(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        """The second factor goes to the back end block by block, and one part at a time."""
        n_b, n_out = self.other.shape[-1], self.n_out(n_in)
        other = _for_each_trace("b", backend.xp.asarray(self.other), batch, backend.xp)
        # One factor's filter is all that the product should have.
        plain = calculus.WithoutAlpha(self.alpha, n_b, n_out, backend) if self.alpha else None
        # Without it that factor's terms are large beside the product's, so it takes float64.
        precision = np.dtype(np.float64) if plain else dtype
        sizes = n_in, n_out if plain else n_b, n_out, precision
        work = kept(("convolve", *sizes), backend, lambda: calculus.Product(None, *sizes, backend))

        def real_product(block: Array, second: Array, out: Array) -> None:
            direct = out.dtype == precision and (backend.strided or out.flags.c_contiguous)
            own = out if direct else backend.empty(out.shape, precision)
            work(block.astype(precision, copy=False), own, plain(second) if plain else second)
            if not direct:
                out[...] = own

        def run(block: Array, out: Array, place: slice) -> None:
            second = _rows(other, place)
            real_product(block, second.real, out.real)
            if second.dtype.kind == "c":
                real_product(block, second.imag, out.imag)

        return _step(run, work.row_bytes + 24 * n_out * bool(plain), backend, pairs=False)


class Fade(Operation):
    def n_out(self, n_in: int) -> int:
        return n_in

    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        gains = backend.upload(fading(n_in), dtype)
        return Step(lambda block, out, place: backend.xp.multiply(block, gains, out=out), 4 * n_in)


class Energy(Operation):
    """∫f² = η·Σa², as a row of one value."""

    def __init__(self, eta: float) -> None:
        self.eta = eta

    def n_out(self, n_in: int) -> int:
        return 1

    def dtype(self, given: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.float64)

    result_type = dtype

    def join(self, real: Array, imaginary: Array, out: Array) -> None:
        out[...] = real + imaginary

    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        def run(block: Array, out: Array, place: slice) -> None:
            out[:, 0] = self.eta * energies(block)

        return Step(run, 24 * n_in)


@dataclass
class Resize(Operation):
    """Zeros added after the last term."""

    n_terms: int

    def n_out(self, n_in: int) -> int:
        return self.n_terms

    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        def run(block: Array, out: Array, place: slice) -> None:
            out[:, :n_in], out[:, n_in:] = block, 0

        return Step(run, 8 * n_in)
