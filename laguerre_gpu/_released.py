"""Loading the pickles of released versions.

A pickle names each class by its module. `register` makes the private names in released pickles lead
to the present classes, or to a subclass here that converts the state which was saved.
"""

import sys
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from ._api import functions, gather, plan, series, store
from ._backends.base import Array, Backend, Step
from ._choice.parameters import Settings
from ._dispatch import operations
from ._dispatch.directions import Direction
from ._files import layout
from ._files.store import format as store_format
from ._jobs import running
from ._recording.fields import HeaderBlock, TraceHeaders
from ._recording.positions import Positions

_SCRATCH_BYTES_PER_TERM = 32  # what `_Convolve` tells the back end, which sizes its blocks by it


def _lazy_plan(settings: Settings) -> plan.Plan:
    """Rebuild a pickled plan from its settings, without its tables."""
    return plan.Plan._of(settings)


class _Direction(Direction):
    """A `Direction` from a released Dask graph, whose state holds a plan in place of engines."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        Direction.__init__(self, state["plan"]._engines, state["direction"])


class _Convolve(operations.Product):
    """The convolution in a released Dask graph. Unlike `Product`, it has α and a default length."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__init__("plain", state["other"], state["n_terms"])
        self.alpha = state.get("alpha", 0.0)

    def n_out(self, n_in: int) -> int:
        return self.n_terms or max(n_in, self.other.shape[-1])

    def step(
        self, backend: Backend, dtype: np.dtype[Any], batch: tuple[int, ...], n_in: int
    ) -> Step:
        def run(block: Array, out: Array, place: slice) -> None:
            factor = self.other.ravel()
            n_terms = out.shape[1]
            out[...] = functions.convolve(block, factor, n_terms=n_terms, alpha=self.alpha)

        return Step(run, row_bytes=_SCRATCH_BYTES_PER_TERM * self.n_out(n_in))


class _TraceHeaders(TraceHeaders):
    """The `headers` of a released gather, where they were pickled without the gather."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_raw" not in state:  # an instance of this class, pickled after it was converted
            vars(self).update(state)
            return
        header_bytes = state["_raw"]
        batch, header_size = header_bytes.shape[:-1], header_bytes.shape[-1]
        blocks = [HeaderBlock(header_bytes.reshape(-1, header_size), state["_order"])]
        TraceHeaders.__init__(self, partial(iter, blocks), header_size, batch)


def register() -> None:
    """Put each released name into its module, and make a stand-in for a module that is gone."""
    released_names: dict[str, dict[str, object]] = {
        "_interface.plan": {"lazy_plan": _lazy_plan, "Direction": _Direction},
        "_interface.transform": {"_Reviewed": _Direction},
        "_interface.parameters": {"Settings": Settings},
        "_interface.series": {"Series": series.Series},
        "_dispatch.operations": {"Convolve": _Convolve},
        "_interface.operations": vars(operations) | {"Convolve": _Convolve},
        "_jobs.gather": {"Gather": gather.Gather},
        "_jobs.stored": {"Store": store.Store},
        "_jobs.survey": {"Report": running.Report},
        "_files.envelope": {"Envelope": layout.Envelope},
        "_files.headers": {"TraceHeaders": _TraceHeaders},
        "_files.segy.headers": {"TraceHeaders": _TraceHeaders, "Positions": Positions},
        "_files.store_format": {"StoreHeader": store_format.StoreHeader},
    }
    for name, members in released_names.items():
        path = f"{__package__}.{name}"
        module = sys.modules.setdefault(path, ModuleType(path))
        vars(module).update({key: value for key, value in members.items() if callable(value)})
