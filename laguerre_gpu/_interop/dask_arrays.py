"""Dask arrays, which stay lazy."""

import sys
from typing import Any, TypeAlias

import numpy as np

from .._backends.base import Array
from .._dispatch import checks
from .._dispatch.arrays import apply, operand_for
from .._dispatch.base import Adapter, AnyArray, Operation
from .._errors import LaguerreError

DaskArray: TypeAlias = Any  # Dask has no types here


def _apply_to_chunk(chunk: Array, operation: Operation, axis: int, block_info: Any = None) -> Array:
    """The task for one chunk, which pickled graphs name. Dask fills in `block_info`."""
    try:
        return apply(operation, chunk, axis)
    except LaguerreError as error:
        corner = tuple(int(start) for start, _ in block_info[0]["array-location"])
        raise type(error)(f"in the Dask chunk that starts at {corner}: {error}") from None


class DaskAdapter(Adapter):
    """Adds an operation to a Dask array's graph, with whole traces in each chunk."""

    def owns(self, data: object) -> bool:
        return isinstance(data, getattr(sys.modules.get("dask.array"), "Array", ()))

    def unwrap(self, data: DaskArray) -> DaskArray:
        return data

    def operand(self, data: DaskArray, array: Array) -> AnyArray:
        return operand_for(data._meta, array)

    def apply(self, operation: Operation, data: DaskArray, axis: int) -> DaskArray:
        from dask.delayed import delayed

        checks.require_numbers(operation.name, data.dtype)
        if operation.per_trace:
            raise LaguerreError(
                "a Dask array takes one parameter for all traces; for one each, use map_blocks"
            )
        n_out = operation.n_out(data.shape[axis])
        dtype = operation.result_type(data.dtype)
        data = data.rechunk({axis: -1})
        return data.map_blocks(
            _apply_to_chunk,
            # As a separate task, the operation reaches each worker once, with its plan.
            delayed(operation, traverse=False),
            axis,
            chunks=(*data.chunks[:axis], (n_out,), *data.chunks[axis + 1 :]),
            dtype=dtype,
            meta=np.empty_like(data._meta, dtype),
        )
