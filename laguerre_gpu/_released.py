"""The private names in pickles of released versions, and where they lead now."""

import sys
from functools import partial
from types import ModuleType
from typing import Any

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


def _lazy_plan(settings: Settings) -> plan.Plan:
    return plan.Plan._of(settings)


class _Direction(Direction):
    """As it stands in the graph of a lazy Dask array."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        Direction.__init__(self, state["plan"]._engines, state["direction"])


class _Convolve(operations.Product):
    """As it stands in the graph of a lazy Dask array. It took α, and had a default length."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__init__("plain", state["other"], state["n_terms"])
        self.alpha = state.get("alpha", 0.0)

    def n_out(self, n_in: int) -> int:
        return self.n_terms or max(n_in, self.other.shape[-1])

    def step(self, backend: Backend, dtype: Any, batch: tuple[int, ...], n_in: int) -> Step:
        def run(block: Array, out: Array, place: slice) -> None:
            factor, n_terms = self.other.ravel(), out.shape[1]
            out[...] = functions.convolve(block, factor, n_terms=n_terms, alpha=self.alpha)

        return Step(run, 32 * self.n_out(n_in))


class _TraceHeaders(TraceHeaders):
    """A gather's `headers`, pickled apart from it."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_raw" not in state:  # it has been loaded and pickled again
            vars(self).update(state)
            return
        raw = state["_raw"]
        blocks = [HeaderBlock(raw.reshape(-1, raw.shape[-1]), state["_order"])]
        TraceHeaders.__init__(self, partial(iter, blocks), raw.shape[-1], raw.shape[:-1])


def register() -> None:
    moved: dict[str, dict[str, Any]] = {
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
    for name, members in moved.items():
        path = f"{__package__}.{name}"
        module = sys.modules.setdefault(path, ModuleType(path))
        vars(module).update({key: value for key, value in members.items() if callable(value)})
