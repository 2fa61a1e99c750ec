"""The plans of the last few one-shot calls, so that a repeated call builds no table."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .._api.plan import Plan, lazy_plan, settings_of
from .._choice.parameters import Settings
from .._compiled import chosen_kernel
from .._errors import DeviceError

_MOST_PLANS, _MOST_BYTES = 8, 64 << 20

_plans: dict[object, Plan] = {}  # the latest comes last
_lock = threading.Lock()


def cached_plan(settings: Settings, n_traces: int) -> Plan:
    """Use it under `trimming`, since only use shows how large its tables are."""
    plan = lazy_plan(settings, n_traces)
    device = None
    with suppress(DeviceError):  # with a Dask array, the device need only exist on the workers
        device = plan.device
    key = settings_of(plan), device, chosen_kernel(), os.environ.get("LAGUERRE_GPU_FUSED")
    with _lock:
        plan = _plans[key] = _plans.pop(key, plan)
    return plan


@contextmanager
def trimming() -> Iterator[None]:
    try:
        yield
    finally:
        _trim()


def _trim() -> None:
    """Drop any plan that is too large alone, and then the oldest."""
    with _lock:
        sizes = {key: plan.nbytes for key, plan in _plans.items()}
        for key in sorted(sizes, key=lambda key: sizes[key] <= _MOST_BYTES):
            if len(sizes) > _MOST_PLANS or sum(sizes.values()) > _MOST_BYTES:
                del _plans[key], sizes[key]


def clear() -> None:
    with _lock:
        _plans.clear()
