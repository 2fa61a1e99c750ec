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
from .cache import kept


def real_rows(rows: NDArray[Any]) -> NDArray[np.float64]:
    """A float64 copy, with the parts of complex rows as rows of their own."""
    return np.concatenate([rows.real, rows.imag] if rows.dtype.kind == "c" else [rows], dtype=float)


def map_rows(
    operation: Operation,
    backend: Backend,
    rows: Array,
    out: Array,
    batch: tuple[int, ...] = (),
    inspect: Inspect | None = None,
) -> None:
    """Apply the operation to each row. A step without `pairs` sees one part at a time."""
    real, n_in = np.finfo(out.dtype).dtype, rows.shape[1]
    is_complex = rows.dtype.kind == "c"
    parts = (operation.of_part(False), operation.of_part(True)) if is_complex else (operation,) * 2
    first = parts[0].step(backend, real, batch, n_in)
    if not is_complex or (first.pairs and parts[1] is parts[0]):
        backend.map_rows(replace(first, inspect=inspect) if inspect else first, rows, out)
        return

    steps = first, first if parts[1] is parts[0] else parts[1].step(backend, real, batch, n_in)
    rows = rows if rows.flags.c_contiguous and rows.dtype.isnative else _plain(rows)
    given, result = rows.dtype, operation.dtype(rows.real.dtype)

    def run(pairs: Array, joined: Array, place: slice) -> None:
        part, results = backend.empty((len(pairs), n_in), real), []
        for index, step in enumerate(steps):
            part[...] = pairs[:, index::2]
            results.append(backend.empty(joined.shape, result))
            step.run(part, results[-1], place)
        operation.join(results[0], results[1], joined)

    def inspect_pairs(pairs: Array, place: slice) -> None:
        if inspect:
            inspect(pairs.view(given), place)

    row_bytes = 2 * first.row_bytes + real.itemsize * n_in + 2 * result.itemsize * out.shape[1]
    step = replace(
        first, run=run, row_bytes=row_bytes, fused=None, strided=False, inspect=inspect_pairs
    )
    backend.map_rows(step, rows.view(rows.real.dtype), out)


def _plain(rows: Array) -> Array:
    return rows.astype(complex_type(rows.dtype), order="C")


def with_alpha(
    step: Step, backend: Backend, alpha: float, n_in: int, n_out: int, transposed: bool = False
) -> Step:
    """For a step that is the same at all times, and so commutes with α's filter.

    The terms are unscaled before it and scaled after it. Around a `transposed` step, it is the
    other way round.
    """
    if not alpha:
        return step
    n, power = max(n_in, n_out), -1 if transposed else 1
    scales = kept(
        ("scales", n, alpha, power), backend, lambda: backend.upload(term_scales(n, alpha) ** power)
    )

    def run(block: Array, out: Array, place: slice) -> None:
        step.run((block / scales[:n_in]).astype(block.dtype, copy=False), out, place)
        out *= scales[:n_out]

    return replace(step, run=run, row_bytes=step.row_bytes + 16 * n_in)
