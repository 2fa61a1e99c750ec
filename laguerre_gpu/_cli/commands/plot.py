"""The commands `info`, `plot` and `demo`."""

import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from ..._api.gather import delays_of, open_source
from ..._api.store import open_store
from ..._api.transform import transform
from ..._demo import write_shot
from ..._dispatch import checks
from ..._errors import LaguerreError
from ..._files.staging import Staging
from ..._files.store.reader import StoreReader
from ..._files.traces import naming, open_traces
from .. import options as o
from ..console import say, say_fields
from . import forward as convert

_DRAWN_TRACES, _DRAWN_SAMPLES = 1000, 1 << 22


def info(
    source: Annotated[Path, Argument(metavar="FILE", help="A SEG-Y, SU or .npy file, or a store.")],
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    dt: o.Dt = None,
) -> None:
    """Describe a file of traces or a store of coefficients."""
    facts = _file_facts(source, dt) if source.is_file() else _store_facts(source)
    if as_json:
        say(json.dumps(facts, indent=2))
        return
    text = facts.pop("text")
    if facts["dt"] is None:
        facts["dt"] = f"unknown: {facts['dt_note']}; give --dt"
    facts.pop("dt_note", None)
    say_fields({name: value for name, value in facts.items() if value is not None})
    if text:
        say("\n" + text)


def _file_facts(path: Path, dt: float | None) -> dict[str, Any]:
    file = open_traces(path, None if dt is None else checks.positive("dt", dt))
    envelope = file.envelope
    with naming(path):
        headers = file.split(file.raw(0, 1), 0, np.float64)[1]
    return {
        "format": envelope.kind,
        "n_traces": file.n_traces,
        "n_samples": envelope.n_samples,
        "dt": envelope.dt,
        "dt_note": None if envelope.dt else file.dt_claims,
        "first_delay": float(delays_of(envelope, headers, 1)[0]),
        "sample_format": envelope.sample_format,
        "byte_order": "big" if envelope.byte_order == ">" else "little",
        "text": envelope.text,
    }


def _store_facts(path: Path) -> dict[str, Any]:
    store = StoreReader(path)
    store.check_complete()
    header, source = store.header, store.source
    return {
        "format": "store",
        "format_version": store.attributes["format_version"],
        "n_traces": header.n_traces,
        "n_samples": header.n_samples,
        "dt": header.dt,
        "first_delay": float(delays_of(source, store.trace_headers(0, 1), 1)[0]),
        "eta": header.eta,
        "n_terms": header.n_terms,
        "dtype": header.dtype,
        "tol": store.attributes.get("tol"),
        "round_trip_error": store.attributes.get("round_trip_error"),
        "source_format": source and source.kind,
        "sample_format": source and source.sample_format,
        "text": source.text if source else "",
    }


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
        series = transform(traces, step, tol=tol, eta=eta, n_terms=terms, device=device)
    else:
        store, traces = open_store(source), None
        if (dt, tol, eta, terms) != (None,) * 4:
            raise LaguerreError(
                "a store holds its settings; leave out --dt, --tol, --eta and --terms"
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


def demo(
    folder: Annotated[Path, Argument(help="Where to put the files.")] = Path("laguerre-demo"),
    device: o.Device = "auto",
    overwrite: o.Overwrite = False,
) -> None:
    """Make a synthetic shot gather, take it both ways, and draw it."""
    if folder.exists() and not folder.is_dir():
        raise LaguerreError(f"{folder} is not a folder; choose another name")
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / name for name in ("shot.sgy", "shot.zarr", "back.sgy", "shot.png")]
    for path in paths:
        Staging(path, overwrite)  # refuse before anything is written
    shot, store, back, picture = paths
    write_shot(shot, overwrite)
    convert.forward(shot, store, device=device, overwrite=overwrite)
    convert.inverse(store, back, device=device, overwrite=overwrite)
    plot(store, picture, original=shot, overwrite=overwrite)
