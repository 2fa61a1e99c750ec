"""The cost model behind `method="auto"`.

The fast method wins unless traces are short. Then a GEMM does: "matrix", or "split" in one piece.
"direct" and "padded" lost at every size measured.
"""

import math

from .._algorithms.methods.fast import cheapest_form
from .._algorithms.methods.split import default_pieces
from .._algorithms.problem import Problem
from .._backends.base import Backend

_LARGEST_MATRIX_BYTES = 256 << 20
_LONG_RUN = 100_000  # traces, for a plan whose batch is unknown

# Set-up on the host, in nanoseconds: for each entry of M̌, each harmonic, and each term.
_ENTRY, _HARMONIC, _TERM = 20, 900, 60


def quickest_method(problem: Problem, backend: Backend, n_traces: int | None) -> str:
    """The method with the least time for set-up and `n_traces` traces."""
    n, short, size = problem.n_terms, problem.short_period, problem.dtype.itemsize
    if short * n * size > _LARGEST_MATRIX_BYTES:
        return "fast"
    rates, traces = backend.rates, n_traces or _LONG_RUN
    share = traces / min(backend.workers, traces)

    def through_fft(length: int, itemsize: int) -> float:
        return length * (rates.fft * math.log2(length) + rates.move) * itemsize / 4

    gemm = short * n * rates.multiply_add * (rates.double_gemm if size == 8 else 1)
    matrix = _ENTRY * short * (n + 100) + share * (through_fft(short, size) + gemm)

    form = cheapest_form(problem)
    size = size if form.one_chain else 8
    ffts = sum(through_fft(length, size) for length in form.fft_lengths)
    trace = form.passes * (ffts + rates.move * 2 * form.n_nodes * form.width * size / 4)
    setup = _HARMONIC * form.n_nodes + _TERM * n
    fast = setup + share * trace * (rates.fused if form.one_chain else 1)
    times = {"fast": fast, "matrix": matrix}
    if default_pieces(problem.sampling.n_samples) == 1:
        trace = (
            gemm * problem.sampling.n_samples / short + rates.move * n * problem.dtype.itemsize / 4
        )
        times["split"] = 3 * _ENTRY * short * (n + 100) + share * trace
    return min(times, key=times.__getitem__)
