"""Trying a scale η on a few traces, with any far end and any number of terms.

One set of tables serves all of them: a series' first terms do not depend on its length, and a far
end can be laid after the samples beforehand.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._dispatch.directions import run_rows
from .._math.continuation import FAR_ENDS
from .._math.fourier import complex_type
from .accuracy import relative_errors, targets
from .parameters import Settings

# Float32 rounding in a sharper prediction would be a kink of its own.
_LEAST_NOISE = {"float32": 1e-3, "float64": 0.0}


def far_ends(settings: Settings) -> list[str]:
    """Those to choose among, the settings' own first.

    A filter would spread the choice into the traces themselves.
    """
    if settings.max_frequency or settings.padding or settings.far_end != "bounded":
        return [settings.far_end]
    least = _LEAST_NOISE[settings.dtype]
    return [name for name, predictor in FAR_ENDS.items() if predictor.noise >= least]


class Trial:
    """At the settings' η, for up to their number of terms."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        plain = replace(settings, method="fast", device="cpu", pieces=None, padding=None)
        self._spare = max(FAR_ENDS[name].count for name in far_ends(settings))
        self._back = plain.engines()
        longer = plain.n_samples + self._spare + 16
        self._forth = replace(plain, n_samples=longer, far_end="bounded").engines()

    def series(self, traces: NDArray[Any], far_end: str) -> NDArray[Any]:
        after = replace(self._back.problem.sampling, far_end=far_end).after()
        predicted = traces[:, traces.shape[1] - len(after) :] @ after
        zeros = np.zeros((len(traces), self._spare + 16 - after.shape[1]))
        dtype = (
            complex_type(self.settings.dtype) if traces.dtype.kind == "c" else self.settings.dtype
        )
        continued = np.concatenate([traces, predicted, zeros], axis=1, dtype=dtype)
        return run_rows(self._forth, "forward", continued)

    def targets(self, traces: NDArray[Any]) -> NDArray[Any]:
        return targets(self._back, traces)

    def errors(self, series: NDArray[Any], n_terms: int, wanted: NDArray[Any]) -> NDArray[Any]:
        cut = series.copy()
        cut[:, n_terms:] = 0
        return relative_errors(run_rows(self._back, "inverse", cut), wanted)

    def promising(self, traces: NDArray[Any], names: list[str], n_terms: int) -> list[str]:
        """The first far end, and those that do clearly better than it with so many terms."""
        wanted = self.targets(traces)
        errors = [self.errors(self.series(traces, name), n_terms, wanted).max() for name in names]
        return names[:1] + [n for n, e in zip(names, errors, strict=True) if e < 0.8 * errors[0]]
