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

# A far end with a lower floor of noise would amplify float32 rounding into a kink.
_LEAST_NOISE = {"float32": 1e-3, "float64": 0.0}
_TRAILING_ZEROS = 16  # after the longest far end: as many as the bounded one predicts from
_CLEARLY_BETTER = 0.8  # of the first far end's error, which another must get below


def far_ends(settings: Settings) -> list[str]:
    """The names of the far ends to choose among, with that of the settings first.

    With a filter there is no choice, since it would spread the predicted samples into the traces.
    """
    if settings.max_frequency or settings.padding or settings.far_end != "bounded":
        return [settings.far_end]
    least = _LEAST_NOISE[settings.dtype]
    return [name for name, predictor in FAR_ENDS.items() if predictor.noise >= least]


class Trial:
    """Round trips at the settings' η, with any far end, and with up to their number of terms."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        on_host = replace(settings, method="fast", device="cpu", pieces=None, padding=None)
        longest_far_end = max(FAR_ENDS[name].count for name in far_ends(settings))
        self._n_appended = longest_far_end + _TRAILING_ZEROS
        self._inverse = on_host.engines()
        n_continued = on_host.n_samples + self._n_appended
        self._forward = replace(on_host, n_samples=n_continued, far_end="bounded").engines()

    def series(self, traces: NDArray[Any], far_end: str) -> NDArray[Any]:
        """All the terms of the traces, continued by the named far end."""
        after = replace(self._inverse.problem.sampling, far_end=far_end).after()
        predicted = traces[:, traces.shape[1] - len(after) :] @ after
        zeros = np.zeros((len(traces), self._n_appended - after.shape[1]))
        precision = self.settings.dtype
        dtype = complex_type(precision) if traces.dtype.kind == "c" else precision
        continued = np.concatenate([traces, predicted, zeros], axis=1, dtype=dtype)
        return run_rows(self._forward, "forward", continued)

    def targets(self, traces: NDArray[Any]) -> NDArray[Any]:
        return targets(self._inverse, traces)

    def errors(self, series: NDArray[Any], n_terms: int, wanted: NDArray[Any]) -> NDArray[Any]:
        """The relative error with which the first `n_terms` of each series give `wanted` back."""
        cut = series.copy()
        cut[:, n_terms:] = 0
        return relative_errors(run_rows(self._inverse, "inverse", cut), wanted)

    def promising(self, traces: NDArray[Any], names: list[str], n_terms: int) -> list[str]:
        """The first of the named far ends, and all that do clearly better with `n_terms` terms."""
        wanted = self.targets(traces)
        errors = [self.errors(self.series(traces, name), n_terms, wanted).max() for name in names]
        limit = _CLEARLY_BETTER * errors[0]
        better = [name for name, error in zip(names, errors, strict=True) if error < limit]
        return names[:1] + better
