"""Algorithm 3: the main sum with M, then the periodicity removed from each trace's series."""

from ..._backends.base import Array, Backend
from ..periodicity import OnePeriod
from ..problem import Problem
from .main_sum import MainSum


class Direct:
    """The method "direct": `OnePeriod` around the paper's main sum."""

    gemm = True

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self._backend = backend
        self._one_period = OnePeriod(problem, backend)
        self._sum = MainSum(self._one_period.problem, self._one_period.period, backend)
        self.row_bytes = self._one_period.row_bytes

    def forward(self, traces: Array, out: Array) -> None:
        self._one_period.forward(traces, self._main_sum, out)

    def _main_sum(self, periods: Array, out: Array) -> None:
        self._sum(self._backend.rfft(periods), out)
