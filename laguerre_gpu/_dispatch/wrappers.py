"""Steps for complex rows and for α, each from the step for real rows and α = 0."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.base import Array, Backend, Step
from .._math.basis import term_scales
from .._math.fourier import complex_type
from .._threads import Inspect
from .base import Operation
from .cache import cached_tables


def real_rows(rows: NDArray[Any]) -> NDArray[np.float64]:
    """A float64 copy of the rows, in which each part of a complex row is a separate row."""
    parts = [rows.real, rows.imag] if rows.dtype.kind == "c" else [rows]
    return np.concatenate(parts, dtype=float)


def map_rows(
    operation: Operation,
    backend: Backend,
    rows: Array,
    out: Array,
    batch: tuple[int, ...] = (),
    inspect: Inspect | None = None,
) -> None:
    """Fill each row of `out` with the operation's result for that row of `rows`.

    `inspect` sees each block of rows that is on the host.
    """
    precision = np.finfo(out.dtype).dtype
    n_in = rows.shape[1]
    if rows.dtype.kind != "c":
        step = operation.step(backend, precision, batch, n_in)
    else:
        on_real, on_imaginary = operation.of_part(False), operation.of_part(True)
        step = on_real.step(backend, precision, batch, n_in)
        if on_imaginary is not on_real:
            imaginary_step = on_imaginary.step(backend, precision, batch, n_in)
            _map_parts(operation, (step, imaginary_step), backend, rows, out, inspect)
            return
        if not step.takes_complex:
            _map_parts(operation, (step, step), backend, rows, out, inspect)
            return
    if inspect:
        step = replace(step, inspect=inspect)
    backend.map_rows(step, rows, out)


def _map_parts(
    operation: Operation,
    steps: tuple[Step, Step],
    backend: Backend,
    rows: Array,
    out: Array,
    inspect: Inspect | None,
) -> None:
    """Map complex rows by a step for their real parts and a step for their imaginary parts.

    The back end sees real rows of twice the length, in which each value is a pair.
    """
    if not (rows.flags.c_contiguous and rows.dtype.isnative):
        rows = rows.astype(complex_type(rows.dtype), order="C")
    n_in, n_out = rows.shape[1], out.shape[1]
    precision = np.finfo(out.dtype).dtype
    input_type = rows.dtype
    part_result_type = operation.dtype(rows.real.dtype)

    def run(pairs: Array, joined: Array, place: slice) -> None:
        part = backend.empty((len(pairs), n_in), precision)
        results = []
        for offset, step in enumerate(steps):
            part[...] = pairs[:, offset::2]
            result = backend.empty(joined.shape, part_result_type)
            step.run(part, result, place)
            results.append(result)
        operation.join(results[0], results[1], joined)

    def inspect_pairs(pairs: Array, place: slice) -> None:
        if inspect:
            inspect(pairs.view(input_type), place)

    part_bytes = precision.itemsize * n_in
    result_bytes = part_result_type.itemsize * n_out
    row_bytes = 2 * steps[0].row_bytes + part_bytes + 2 * result_bytes
    both_parts = replace(
        steps[0], run=run, row_bytes=row_bytes, fused=None, strided=False, inspect=inspect_pairs
    )
    backend.map_rows(both_parts, rows.view(rows.real.dtype), out)


def with_alpha(
    step: Step, backend: Backend, alpha: float, n_in: int, n_out: int, transposed: bool = False
) -> Step:
    """The step for any α, from the step for α = 0.

    The step must be a time-invariant filter, and so commute with α's filter. The terms are
    unscaled before it and scaled after it. Around a `transposed` step, it is the other way round.
    """
    if not alpha:
        return step
    n_terms = max(n_in, n_out)
    power = -1 if transposed else 1
    scales = cached_tables(
        ("scales", n_terms, alpha, power),
        backend,
        lambda: backend.upload(term_scales(n_terms, alpha) ** power),
    )

    def run(block: Array, out: Array, place: slice) -> None:
        unscaled = (block / scales[:n_in]).astype(block.dtype, copy=False)
        step.run(unscaled, out, place)
        out *= scales[:n_out]

    return replace(step, run=run, row_bytes=step.row_bytes + 16 * n_in)
