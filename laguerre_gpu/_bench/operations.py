"""The operations on coefficients, and the other layouts of a transform, as calls to time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._api import functions as f
from .._api.plan import Plan


def calls(plan: Plan, traces: NDArray[Any], a: NDArray[Any]) -> dict[str, Callable[[], Any]]:
    """The operations allocate their results, as they do for a user."""
    duration, times = plan.n_samples * plan.dt, plan.dt * np.arange(plan.n_samples)
    statics, hertz = (
        np.linspace(0, duration / 100, len(a)),
        np.arange(len(times) // 2 + 1) / duration,
    )
    on_terms: dict[str, tuple[Any, ...]] = {
        "shift": (f.shift, statics[-1]),
        "shift, a τ for each trace": (f.shift, statics),
        "conjugate": (f.conjugate, duration),
        "truncate": (f.truncate, duration / 2),
        "derivative": (f.derivative,),
        "integral": (f.integral,),
        "spectrum": (f.spectrum, hertz),
        "evaluate": (f.evaluate, times),
    }
    found: dict[str, Callable[[], Any]] = {
        name: partial(call, a, *more, eta=plan.eta) for name, (call, *more) in on_terms.items()
    }
    found["convolve"] = partial(f.convolve, a, a[0])
    for name, axis, pair in (
        ("time first", 0, (traces.T.copy(), a.T.copy())),
        ("complex", 1, (traces * (1 + 1j), a * (1 + 1j))),
    ):
        found[f"forward, {name}"] = partial(plan.forward, pair[0], axis, pair[1])
        found[f"inverse, {name}"] = partial(plan.inverse, pair[1], axis, np.empty_like(pair[0]))
    return found
