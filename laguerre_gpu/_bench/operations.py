"""The operations on coefficients, and the other layouts of a transform, as calls to time."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._api import functions as f
from .._api.plan import Plan


def torch_backward(
    plan: Plan, terms: NDArray[Any], misfit: NDArray[Any]
) -> Callable[[], Any] | None:
    """The gradient through `plan.inverse`, if Torch is installed. It allocates its result."""
    try:
        torch = import_module("torch")
    except ImportError:
        return None
    leaf = torch.from_numpy(terms).requires_grad_()
    traces, gradient = plan.inverse(leaf), torch.from_numpy(misfit)
    return partial(torch.autograd.grad, traces, leaf, gradient, retain_graph=True)


def calls(plan: Plan, traces: NDArray[Any], a: NDArray[Any]) -> dict[str, Callable[[], Any]]:
    """The operations allocate their results, as they do for a user."""
    duration, times = plan.n_samples * plan.dt, plan.dt * np.arange(plan.n_samples)
    statics, hertz = (
        np.linspace(0, duration / 100, len(a)),
        np.arange(len(times) // 2 + 1) / duration,
    )
    on_terms: dict[str, tuple[Any, ...]] = {
        "shift": (f.shift, statics[-1]),
        "shift, an advance": (f.shift, -statics[-1]),
        "shift, a τ for each trace": (f.shift, statics),
        "shift, a τ of either sign for each": (f.shift, statics - statics[-1] / 2),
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
    found["correlate"] = partial(f.correlate, a, a[0])
    for name, axis, pair in (
        ("time first", 0, (traces.T.copy(), a.T.copy())),
        ("complex", 1, (traces * (1 + 1j), a * (1 + 1j))),
    ):
        found[f"forward, {name}"] = partial(plan.forward, pair[0], axis, pair[1])
        found[f"inverse, {name}"] = partial(plan.inverse, pair[1], axis, np.empty_like(pair[0]))
    return found
