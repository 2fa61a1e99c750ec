"""The picture of a gather, its Laguerre spectrum and its residual."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ._api.series import Series
from ._choice.accuracy import relative_errors
from ._errors import LaguerreError
from ._files.places import Named
from ._files.staging import staging_for
from ._math.basis import term_scales

_DECADES = 6
_ROWS = 700  # of the spectrum's image


def draw(
    series: Series[NDArray[Any]], original: NDArray[Any] | None, numbers: range, title: str
) -> Figure:
    """`numbers` are the traces' places in their file. Without `original` there is no residual."""
    back = series.to_gather().traces
    figure = Figure(figsize=(13 if original is not None else 9, 5.2), layout="constrained")
    figure.suptitle(f"{title}: η = {series.eta:.6g} 1/s, {series.n_terms} terms", parse_math=False)
    panels = figure.subplots(1, 2 if original is None else 3)
    across = numbers[0] - numbers.step / 2, numbers[-1] + numbers.step / 2

    def show(panel: Any, values: Any, down: float, label: str, bar: str, **style: Any) -> None:
        image = panel.imshow(values.T, aspect="auto", extent=(*across, down, 0), **style)
        panel.set(xlabel="trace", ylabel=label)
        figure.colorbar(image, ax=panel, label=bar, pad=0.02)

    def show_traces(panel: Any, values: Any, name: str, colours: str) -> None:
        name += ", real part" * np.iscomplexobj(values)
        values = values.real
        clip = float(np.percentile(np.abs(values), 99)) or float(np.abs(values).max()) or 1.0
        duration, label = back.shape[1] * series.dt, "time from the first sample (s)"
        show(panel, values, duration, label, "amplitude", cmap=colours, vmin=-clip, vmax=clip)
        panel.set_title(name)

    if original is None:
        show_traces(panels[0], back, "Gather, from the coefficients", "gray_r")
    else:
        show_traces(panels[0], original, "Gather", "gray_r")
        worst = relative_errors(back, original).max()
        show_traces(panels[2], back - original, f"Residual (worst trace {worst:.1e})", "RdBu_r")

    starts = np.arange(0, series.n_terms, -(-series.n_terms // _ROWS))
    envelope = np.maximum.reduceat(
        np.abs(series.coefficients) / term_scales(series.n_terms, series.alpha), starts, axis=1
    ).astype(float)
    levels = 20 * np.log10(np.maximum(envelope / (envelope.max() or 1), 10.0**-_DECADES))
    show(
        panels[1],
        levels,
        series.n_terms,
        "term m",
        "|coefficient| (dB below the peak)",
        cmap="magma",
    )
    panels[1].set_title("Laguerre spectrum")
    return figure


def picture_format(path: Named) -> str:
    kind = path.suffix.lower().lstrip(".")
    if kind not in ("png", "pdf", "svg", "jpg"):
        raise LaguerreError(f"{path}: a picture's name must end in .png, .pdf, .svg or .jpg")
    return kind


def save(figure: Figure, path: Named, overwrite: bool, source: Named | None = None) -> None:
    kind, staging = picture_format(path), staging_for(path, overwrite, source)
    figure.savefig(picture := io.BytesIO(), format=kind, dpi=100)
    with staging.held(), staging.result.open("wb") as file:
        file.write(picture.getvalue())
