"""A plan's settings: checked once, with `eta` and `n_terms` filled in."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._algorithms.methods import METHODS
from .._algorithms.problem import Problem
from .._backends import GpuPolicy, create_backend, resolve_device
from .._dispatch import checks
from .._dispatch.engine import Engines
from .._errors import LaguerreError
from .._math.continuation import CONTINUATIONS, FAR_ENDS
from .._math.landing import terms_to_hold
from .._math.sampling import Sampling
from .cost import quickest_method

# What a series must hold of any trace's function to give its samples back in float64.
_TAIL = 112  # samples past the end
_BAND = 1.11  # times Nyquist
# The same for a low-passed function.
_RINGING = 110  # radians of `max_frequency` past the end
_PASSED = 1.215  # times `max_frequency`
_SPARE_TERMS = 6
_STOP_BAND = 1.25  # times `max_frequency`, from where the filter passes nothing

# A band needs the fewest terms where η is twice its top. So the default η is about that, as a
# multiple of the angular frequency of Nyquist, or of `max_frequency`.
_ETA_OVER_NYQUIST = 2.2
_ETA_OVER_MAX_FREQUENCY = 2.25

_MOST_WORKERS = 4096


def default_eta(dt: float, max_frequency: float | None = None) -> float:
    unfiltered = _ETA_OVER_NYQUIST * math.pi / dt
    filtered = _ETA_OVER_MAX_FREQUENCY * 2 * math.pi * (max_frequency or math.inf)
    return min(unfiltered, filtered)


def enough_terms(n_samples: int, dt: float, eta: float, max_frequency: float | None = None) -> int:
    """Terms that hold any data to rounding, or with `max_frequency`, to the filter's own error."""
    lossless = terms_to_hold((n_samples + _TAIL) * dt, _BAND * math.pi / dt, eta)
    if max_frequency is None:
        return lossless
    k = 2 * math.pi * max_frequency
    landing = (n_samples * dt + _RINGING / k) * (eta / 4 + (_PASSED * k) ** 2 / eta)
    filtered = math.ceil(landing) + _SPARE_TERMS
    passes_nyquist = _STOP_BAND * k * dt > math.pi
    return min(filtered, lossless) if passes_nyquist else filtered


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `Plan`, which `checked` completes."""

    n_samples: int
    dt: float
    eta: float
    n_terms: int
    dtype: str
    method: str
    device: str
    workers: int | None
    pieces: int | None
    padding: float | None
    energy_cut: bool
    continuation: str
    far_end: str = "bounded"
    max_frequency: float | None = None
    alpha: float = 0.0
    gpu_policy: GpuPolicy = "measured"
    gpu_fused: bool | None = None  # the outcome of that policy, where it is known beforehand

    @classmethod
    def from_pickle(cls, state: dict[str, Any]) -> "Settings":
        """Rebuild the settings from the fields that a plan saved."""
        renamed = {"gpu_path": "gpu_policy"}  # earlier releases had another name for it
        return cls(**{renamed.get(name, name): value for name, value in state.items()})

    @classmethod
    def checked(
        cls,
        n_samples: object,
        dt: object,
        *,
        eta: object = None,
        n_terms: object = None,
        dtype: object = "float32",
        method: object = "auto",
        device: str = "auto",
        workers: object = None,
        pieces: object = None,
        padding: object = None,
        energy_cut: bool = True,
        continuation: object = "bounded",
        far_end: object = "bounded",
        max_frequency: object = None,
        alpha: object = 0.0,
    ) -> "Settings":
        """Check a user's arguments, and fill in `eta` and `n_terms` where they are left out."""
        n_samples = checks.count("n_samples", n_samples, checks.MAX_SAMPLES)
        dt = checks.positive("dt", dt)
        precision = checks.precision(dtype).name
        alpha = checks.alpha(alpha)
        if alpha and padding is not None:
            raise LaguerreError("padding= is the paper's form, which has no alpha; leave one out")
        hertz = None if max_frequency is None else _max_frequency(max_frequency, dt)
        eta, n_terms = _eta_and_terms(n_samples, dt, eta, n_terms, hertz)
        return cls(
            n_samples=n_samples,
            dt=dt,
            eta=eta,
            n_terms=n_terms,
            dtype=precision,
            method=_method(method, pieces, padding),
            device=device,
            workers=None if workers is None else checks.count("workers", workers, _MOST_WORKERS),
            pieces=None if pieces is None else _pieces(pieces, n_samples),
            padding=None if padding is None else _padding(padding),
            energy_cut=bool(energy_cut),
            continuation=_continuation(continuation, precision),
            far_end=_far_end(far_end),
            max_frequency=hertz,
            alpha=alpha,
        )

    @property
    def holds_any_data(self) -> bool:
        """Whether the series are sure to hold the traces, whatever those contain."""
        if self.padding is not None or self.far_end != "bounded":
            return False
        return self.n_terms >= self.enough_terms(self.eta)

    @property
    def default_eta(self) -> float:
        return default_eta(self.dt, self.max_frequency)

    def enough_terms(self, eta: float) -> int:
        return enough_terms(self.n_samples, self.dt, eta, self.max_frequency)

    def problem(self) -> Problem:
        sampling = Sampling(
            self.n_samples,
            self.dt,
            np.dtype(self.dtype),
            continuation=self.continuation,
            far_end=self.far_end,
            max_frequency=self.max_frequency,
        )
        return Problem(
            sampling,
            self.eta,
            self.n_terms,
            pieces=self.pieces,
            padding=self.padding,
            energy_cut=self.energy_cut,
            alpha=self.alpha,
        )

    def with_method(self, n_traces: int | None = None) -> "Settings":
        """The settings with "auto" replaced by the quickest method for `n_traces`, with set-up."""
        if self.method != "auto":
            return self
        backend = create_backend(resolve_device(self.device), self.workers)
        return replace(self, method=quickest_method(self.problem(), backend, n_traces))

    def engines(self) -> Engines:
        """New engines for these settings. They build no table before they need it."""
        problem = self.problem()
        method = self.with_method().method
        return Engines(problem, method, self.device, self.workers, self.gpu_policy, self.gpu_fused)


def _eta_and_terms(
    n_samples: int, dt: float, asked_eta: object, asked_terms: object, max_frequency: float | None
) -> tuple[float, int]:
    """Check η and the number of terms, and derive whichever of them is None."""
    if not 1e-18 <= dt <= 1e18:
        raise LaguerreError(f"dt is {dt:g}, outside 1e-18 to 1e18; change the unit of time")
    default = default_eta(dt, max_frequency)
    n_terms = None if asked_terms is None else checks.count("n_terms", asked_terms)
    if asked_eta is not None:
        eta = checks.positive("eta", asked_eta)
        if not 1e-9 <= eta * dt <= 1e9:
            raise LaguerreError(
                f"eta·dt is {eta * dt:g}, outside 1e-9 to 1e9; check the units: the default for "
                f"this dt is eta={default:.6g}"
            )
    elif n_terms is None or n_terms >= enough_terms(n_samples, dt, default, max_frequency):
        eta = default
    else:  # too few terms for all frequencies: hold the widest band that they can
        eta = min(default, 2 * n_terms / ((n_samples + _TAIL / 2) * dt))
    if n_terms is None:
        needed = enough_terms(n_samples, dt, eta, max_frequency)
        n_terms = checks.count(f"the lossless n_terms for eta={eta:g}", needed)
    return eta, n_terms


def resampled(
    n_samples: int, dt: float, asked_samples: object, asked_dt: object
) -> tuple[int, float]:
    """The samples and the step that a user asks for, where None keeps what there is.

    Another step keeps the duration, unless the samples are asked for too.
    """
    step = dt if asked_dt is None else checks.positive("dt", asked_dt)
    if asked_samples is None:
        asked_samples = max(1, round(min(n_samples * dt / step, 1e18)))
    return checks.count("n_samples", asked_samples, checks.MAX_SAMPLES), step


def _max_frequency(max_frequency: object, dt: float) -> float:
    hertz = checks.positive("max_frequency", max_frequency)
    nyquist = 0.5 / dt
    if hertz > nyquist * (1 + 1e-12):  # Nyquist itself passes, however it was rounded
        raise LaguerreError(
            f"max_frequency is {hertz:g} Hz, past the Nyquist frequency of {nyquist:g} Hz; "
            "lower it, or leave it out"
        )
    if hertz < 1e-6 * nyquist:
        raise LaguerreError(
            f"max_frequency is {hertz:g} Hz, under a millionth of the Nyquist frequency of "
            f"{nyquist:g} Hz; check the units"
        )
    return hertz


def _method(method: object, pieces: object, padding: object) -> str:
    """Check the method's name. `pieces` or `padding` turns "auto" into the method that takes it."""
    if method not in ("auto", *METHODS):
        raise LaguerreError(f"method must be one of auto, {', '.join(METHODS)}, not {method!r}")
    for name, value, owner in (("pieces", pieces, "split"), ("padding", padding, "padded")):
        if value is not None:
            if method not in ("auto", owner):
                raise LaguerreError(f'{name} belongs to method "{owner}", not to "{method}"')
            method = owner
    return str(method)


def _pieces(pieces: object, n_samples: int) -> int:
    count = checks.count("pieces", pieces)
    if count.bit_count() != 1 or count > n_samples:
        raise LaguerreError(
            f"pieces must be a power of two and at most the {n_samples} samples, not {count}"
        )
    return count


def _padding(padding: object) -> float:
    factor = checks.positive("padding", padding)
    if factor < 1:
        raise LaguerreError(
            f"padding lengthens the interval, so it must be at least 1, not {factor}"
        )
    return factor


def _continuation(continuation: object, dtype: str) -> str:
    if continuation not in tuple(CONTINUATIONS):
        raise LaguerreError(f'continuation must be "bounded" or "smooth", not {continuation!r}')
    if continuation == "smooth" and dtype != "float64":
        raise LaguerreError('continuation "smooth" amplifies rounding a millionfold; use float64')
    return str(continuation)


def _far_end(far_end: object) -> str:
    if far_end not in tuple(FAR_ENDS):
        raise LaguerreError(
            f'far_end must be "bounded" or a series\' own far_end, not {far_end!r}; "auto" goes '
            "only where the data are at hand, with tol"
        )
    return str(far_end)


def first_far_end(asked: object) -> object:
    """The far end that a call starts from, if it may go on to choose one. It is yet unchecked."""
    return "bounded" if asked in (None, "auto") else asked
