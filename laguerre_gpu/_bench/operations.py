"""The operations on coefficients, and the other layouts of a transform, as calls to time."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._api import functions
from .._api.plan import Plan


def torch_backward(
    plan: Plan, terms: NDArray[Any], misfit: NDArray[Any]
) -> Callable[[], object] | None:
    """A call that takes the gradient through `plan.inverse`, or None without Torch.

    The call allocates its result.
    """
    try:
        torch = import_module("torch")
    except ImportError:
        return None
    leaf = torch.from_numpy(terms).requires_grad_()
    traces = plan.inverse(leaf)
    gradient = torch.from_numpy(misfit)
    return partial(torch.autograd.grad, traces, leaf, gradient, retain_graph=True)


def calls(plan: Plan, traces: NDArray[Any], terms: NDArray[Any]) -> dict[str, Callable[[], object]]:
    """The calls by name. The operations allocate their results, as they do for a user."""
    duration = plan.n_samples * plan.dt
    times = plan.dt * np.arange(plan.n_samples)
    hertz = np.arange(plan.n_samples // 2 + 1) / duration
    statics = np.linspace(0, duration / 100, len(terms))
    longest = statics[-1]

    def on_terms(function: Callable[..., object], *parameters: object) -> Callable[[], object]:
        return partial(function, terms, *parameters, eta=plan.eta)

    named_calls: dict[str, Callable[[], object]] = {
        "shift": on_terms(functions.shift, longest),
        "shift, an advance": on_terms(functions.shift, -longest),
        "shift, a τ for each trace": on_terms(functions.shift, statics),
        "shift, a τ of either sign for each": on_terms(functions.shift, statics - longest / 2),
        "conjugate": on_terms(functions.conjugate, duration),
        "truncate": on_terms(functions.truncate, duration / 2),
        "derivative": on_terms(functions.derivative),
        "integral": on_terms(functions.integral),
        "spectrum": on_terms(functions.spectrum, hertz),
        "evaluate": on_terms(functions.evaluate, times),
        "convolve": partial(functions.convolve, terms, terms[0]),
        "correlate": partial(functions.correlate, terms, terms[0]),
    }
    for layout, axis, laid_traces, laid_terms in (
        ("time first", 0, traces.T.copy(), terms.T.copy()),
        ("complex", 1, traces * (1 + 1j), terms * (1 + 1j)),
    ):
        restored = np.empty_like(laid_traces)
        named_calls[f"forward, {layout}"] = partial(plan.forward, laid_traces, axis, laid_terms)
        named_calls[f"inverse, {layout}"] = partial(plan.inverse, laid_terms, axis, restored)
    return named_calls
