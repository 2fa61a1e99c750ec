"""Algorithm 1: a longer interval and, in the paper's form, the energy cut."""

import math

from ..._backends.base import Array, Backend
from ..problem import Ends, Problem
from .energy_cut import EnergyCut
from .main_sum import MainSum


class Padded:
    """The method "padded": the main sum over a period that zeros make longer than the trace.

    Without `padding`, the next period lies past the reach and nothing is left to cut.
    """

    gemm = True

    def __init__(self, problem: Problem, backend: Backend) -> None:
        period = problem.long_period
        if problem.padding is not None:
            even_length = 2 * math.ceil(problem.padding * problem.sampling.n_samples / 2)
            period = max(problem.short_period, even_length)
        self.row_bytes = 8 * (5 * period + 6 * problem.n_terms)
        self._backend = backend
        self._sum = MainSum(problem, period, backend)
        self._ends = Ends(problem.sampling, period, backend)
        cuts = problem.padding is not None and problem.energy_cut
        self._cut = EnergyCut(problem, period, backend) if cuts else None

    def forward(self, traces: Array, out: Array) -> None:
        extended = self._ends.extend(traces)
        spectra = self._backend.rfft(extended)
        self._sum(spectra, out)
        if self._cut:
            with self._backend.stage("energy cut"):
                self._cut(extended, spectra, out)
