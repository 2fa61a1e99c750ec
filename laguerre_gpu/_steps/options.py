"""What a user asks of a forward transform, before the traces are known."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._choice.parameters import Settings, first_far_end
from .._choice.tolerance import Search, checked_tolerance
from .._errors import LaguerreError


@dataclass(frozen=True, kw_only=True)
class ForwardOptions:
    """The options of `transform` and `forward_file`. The docstring of `transform` describes them.

    Only `nan_policy` is checked at once. The methods `settings` and `search` check the numbers,
    whose ranges depend on the traces.
    """

    tol: float | None
    eta: float | None
    n_terms: int | None
    method: str
    device: str
    workers: int | None
    max_frequency: float | None
    alpha: float
    far_end: str | None
    from_shot: bool
    nan_policy: str
    pieces: int | None = None
    padding: float | None = None
    continuation: str = "auto"
    check: bool = True

    def __post_init__(self) -> None:
        zeroes_dead(self.nan_policy)  # refuses an unknown policy

    @property
    def zeroes_dead(self) -> bool:
        """Whether traces that hold NaN or infinity are set to zero, instead of refused."""
        return zeroes_dead(self.nan_policy)

    def settings(self, n_samples: int, dt: float, precision: np.dtype[Any]) -> Settings:
        """The settings for traces of this sampling, before any look at their values."""
        return Settings.checked(
            n_samples,
            dt,
            eta=self.eta,
            n_terms=self.n_terms,
            dtype=precision,
            method=self.method,
            device=self.device,
            workers=self.workers,
            pieces=self.pieces,
            padding=self.padding,
            max_frequency=self.max_frequency,
            alpha=self.alpha,
            continuation="bounded" if self.continuation == "auto" else self.continuation,
            far_end=first_far_end(self.far_end),
        )

    def search(self, settings: Settings) -> Search | None:
        """The search for the fewest terms that meet `tol`, or None without a `tol`."""
        if self.tol is None:
            return None
        return Search(
            settings,
            checked_tolerance(self.tol, settings.dtype),
            fixed_eta=self.eta is not None,
            fixed_terms=self.n_terms is not None,
            far_end=self.far_end,
        )


def zeroes_dead(nan_policy: object) -> bool:
    """Whether a policy sets traces that hold NaN or infinity to zero. It refuses an unknown one."""
    if nan_policy not in ("raise", "zero"):
        raise LaguerreError(f'nan_policy must be "raise" or "zero", not {nan_policy!r}')
    return nan_policy == "zero"
