"""The command `plot`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from ..._api.gather import open_source
from ..._api.store import open_store
from ..._api.transform import transform
from ..._dispatch import checks
from ..._errors import LaguerreError
from ..._files.traces import naming
from .. import options as o
from ..console import say

_DRAWN_TRACES, _DRAWN_SAMPLES = 1000, 1 << 22


def plot(
    source: Annotated[Path, Argument(metavar="IN", help="A SEG-Y, SU or .npy file, or a store.")],
    target: Annotated[
        Path | None, Argument(metavar="[OUT]", help="The picture. Default: IN's name with .png.")
    ] = None,
    original: Annotated[
        Path | None, Option(metavar="FILE", help="For a store: its source, to draw the residual.")
    ] = None,
    dt: o.Dt = None,
    tol: o.Tol = None,
    eta: o.Eta = None,
    terms: o.Terms = None,
    max_frequency: o.MaxFrequency = None,
    alpha: o.Alpha = 0.0,
    device: o.Device = "auto",
    overwrite: o.Overwrite = False,
) -> None:
    """Draw a gather, its Laguerre spectrum and the residual, for up to 1000 spaced traces."""
    from ... import _plots

    target = target or Path(source.stem + ".png")
    if source.is_file():
        if original:
            raise LaguerreError("--original goes with a store, and this is a file of traces")
        traces, numbers, step = _spaced_traces(source, dt)
        series = transform(
            traces,
            step,
            tol=tol,
            eta=eta,
            n_terms=terms,
            max_frequency=max_frequency,
            alpha=alpha,
            device=device,
        )
    else:
        store, traces = open_store(source), None
        if (dt, tol, eta, terms, max_frequency) != (None,) * 5 or alpha:
            raise LaguerreError(
                "a store holds its settings; leave out --dt, --tol, --eta, --terms, "
                "--alpha and --max-frequency"
            )
        numbers = _spaced(store.n_traces, store.n_samples)
        series = store[:: numbers.step]
        if original:
            traces, own, _ = _spaced_traces(original, store.dt)
            if (own.stop, traces.shape[1]) != (store.n_traces, store.n_samples):
                raise LaguerreError(
                    f"{original} is not the source of {source}: their shapes differ"
                )
    _plots.save(_plots.draw(series, traces, numbers, source.name), target, overwrite, source)
    say(f"Saved {target}")


def _spaced(n_traces: int, n_samples: int) -> range:
    most = max(1, min(_DRAWN_TRACES, _DRAWN_SAMPLES // n_samples))
    return range(0, n_traces, -(-n_traces // most))


def _spaced_traces(path: Path, dt: float | None) -> tuple[Any, range, float]:
    file, dtype = open_source(path, dt, None, None)
    step, rows = file.required_dt(), []
    numbers = _spaced(file.n_traces, file.envelope.n_samples)
    with naming(path):
        for number in numbers:
            rows.append(file.split(file.raw(number, number + 1), number, dtype)[0])
            checks.require_finite(rows[-1], "sample", number)
    return np.vstack(rows), numbers, step
