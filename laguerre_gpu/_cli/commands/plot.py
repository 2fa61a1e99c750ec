"""The command `plot`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from ..._api.gather import checked_reading, open_source
from ..._api.store import open_store
from ..._api.transform import transform
from ..._dispatch import checks
from ..._errors import LaguerreError
from ..._files.sources.copies import is_stream
from ..._files.sources.opening import Reading
from ..._files.traces import naming
from .. import options as o
from ..console import say

_DRAWN_TRACES, _DRAWN_SAMPLES = 1000, 1 << 22


def plot(
    source: o.TracesOrStore,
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
    sample_format: o.SampleFormat = None,
    samples: o.Samples = None,
    byte_order: o.ByteOrder = None,
    allow_truncated: o.AllowTruncated = False,
    device: o.Device = "auto",
    overwrite: o.Overwrite = False,
) -> None:
    """Draw a gather, its Laguerre spectrum and the residual, for up to 1000 spaced traces."""
    from ... import _plots

    target = target or Path(("stdin" if str(source) == "-" else source.stem) + ".png")
    reading = checked_reading(
        dt,
        samples,
        sample_format=sample_format,
        byte_order=byte_order,
        allow_truncated=allow_truncated,
    )
    if source.is_file() or is_stream(source):
        if original:
            raise LaguerreError("--original goes with a store, and this is a file of traces")
        traces, numbers, step = _spaced_traces(source, reading)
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
            traces, own, _ = _spaced_traces(original, replace(reading, dt=store.dt))
            if (own.stop, traces.shape[1]) != (store.n_traces, store.n_samples):
                raise LaguerreError(
                    f"{original} is not the source of {source}: their shapes differ"
                )
    _plots.save(_plots.draw(series, traces, numbers, source.name), target, overwrite, source)
    say(f"Saved {target}")


def _spaced(n_traces: int, n_samples: int) -> range:
    most = max(1, min(_DRAWN_TRACES, _DRAWN_SAMPLES // n_samples))
    return range(0, n_traces, -(-n_traces // most))


def _spaced_traces(path: Path, reading: Reading) -> tuple[Any, range, float]:
    file, dtype = open_source(path, reading)
    step, rows = file.required_dt(), []
    numbers = _spaced(file.n_traces, file.envelope.n_samples)
    with naming(path):
        for number in numbers:
            rows.append(file.split(file.raw(number, number + 1), number, dtype)[0])
            checks.require_finite(rows[-1], "sample", number)
    return np.vstack(rows), numbers, step
