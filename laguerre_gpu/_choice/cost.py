"""The cost model behind `method="auto"`.

The fast method wins unless traces are short. Then a GEMM does: "matrix", or "split" in one piece.
"direct" and "padded" lost at every size measured.
"""

import math
from typing import NamedTuple

from .._algorithms.methods.fast import cheapest_form
from .._algorithms.methods.split import default_pieces
from .._algorithms.problem import Problem
from .._backends.base import Backend, Rates

_LARGEST_MATRIX_BYTES = 256 << 20
_LONG_RUN = 100_000  # traces, for a plan whose batch is unknown

# Set-up on the host, in nanoseconds.
_ENTRY_SETUP = 20  # for each entry of M̌
_HARMONIC_SETUP = 900
_TERM_SETUP = 60
_ROW_OVERHEAD = 100  # what each row of M̌ costs beyond its entries, in entries
_SPLIT_SETUP = 3  # times that of "matrix"


class _Cost(NamedTuple):
    """A method's cost in nanoseconds."""

    setup: float
    per_trace: float  # with its stages run apart
    fused: float = 1.0  # the share of that time which a fused kernel takes

    def total(self, traces_per_worker: float) -> float:
        return self.setup + traces_per_worker * self.per_trace * self.fused


def quickest_method(problem: Problem, backend: Backend, n_traces: int | None) -> str:
    """The method with the least time for set-up and `n_traces` traces."""
    period = problem.short_period
    if period * problem.n_terms * problem.dtype.itemsize > _LARGEST_MATRIX_BYTES:
        return "fast"
    costs = {
        "fast": _fast_cost(problem, backend.rates),
        "matrix": _matrix_cost(problem, period, backend.rates),
    }
    if default_pieces(problem.sampling.n_samples) == 1:
        costs["split"] = _one_piece_cost(problem, period, backend.rates)
    n_traces = n_traces or _LONG_RUN
    traces_per_worker = n_traces / min(backend.workers, n_traces)
    return min(costs, key=lambda method: costs[method].total(traces_per_worker))


def _fast_cost(problem: Problem, rates: Rates) -> _Cost:
    form = cheapest_form(problem)
    itemsize = problem.dtype.itemsize if form.one_chain else 8
    ffts = sum(_fft_time(length, itemsize, rates) for length in form.fft_lengths)
    stencil = rates.move * 2 * form.n_nodes * form.width * itemsize / 4
    return _Cost(
        setup=_HARMONIC_SETUP * form.n_nodes + _TERM_SETUP * problem.n_terms,
        per_trace=form.passes * (ffts + stencil),
        fused=rates.fused if form.one_chain else 1,
    )


def _matrix_cost(problem: Problem, period: int, rates: Rates) -> _Cost:
    fft = _fft_time(period, problem.dtype.itemsize, rates)
    gemm = _gemm_time(problem, period, rates)
    return _Cost(_matrix_setup(problem, period), per_trace=fft + gemm)


def _one_piece_cost(problem: Problem, period: int, rates: Rates) -> _Cost:
    """The cost of "split" in one piece, whose GEMM has a row for each sample and needs no FFT."""
    gemm = _gemm_time(problem, period, rates) * problem.sampling.n_samples / period
    output = rates.move * problem.n_terms * problem.dtype.itemsize / 4
    return _Cost(_SPLIT_SETUP * _matrix_setup(problem, period), per_trace=gemm + output)


def _matrix_setup(problem: Problem, period: int) -> int:
    return _ENTRY_SETUP * period * (problem.n_terms + _ROW_OVERHEAD)


def _gemm_time(problem: Problem, period: int, rates: Rates) -> float:
    """The time that one trace takes in the GEMM with M̌."""
    slowdown = rates.double_gemm if problem.dtype.itemsize == 8 else 1
    return period * problem.n_terms * rates.multiply_add * slowdown


def _fft_time(length: int, itemsize: int, rates: Rates) -> float:
    return length * (rates.fft * math.log2(length) + rates.move) * itemsize / 4
